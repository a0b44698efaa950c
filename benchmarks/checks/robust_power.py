"""The true power of robust designs that are made from stage-one data and the default priors.

In each of four cases, 12 generated studies are fitted, and each one's robust design is applied to
10,000 new studies from the true parameters. The references are the best region for the true
parameters, and the predicted power of random recovery. The cases are regions for Example 1 (c1 =
0.3) and for NLSY A and B (c1 = 0.2), and a graded design for Example 1 (c1 = 0.2).
"""

import numpy as np

import bayes_mnar as bm

STUDIES = 12


def main() -> None:
    cases = [
        ("example1", 0.3, "cuboid"),
        ("nlsy_a", 0.2, "cuboid"),
        ("nlsy_b", 0.2, "cuboid"),
        ("example1", 0.2, "graded"),
    ]
    for name, c1, shape in cases:
        truth, simulated_powers = bm.load_scenario(name), []
        local_design = bm.local_design(truth, c1)
        for seed in range(STUDIES):
            posterior = bm.fit(truth.model, truth.generate(seed=seed)[0], seed=seed)
            design = bm.robust_design(posterior, c1, shape=shape)
            simulated_powers.append(bm.simulate_power(truth, design, seed=seed).power)
        local_power = bm.simulate_power(
            truth, local_design, replicates=STUDIES * 10_000, seed=STUDIES
        ).power
        print(
            f"{name}, c1 = {c1}, {shape}: simulated power {np.mean(simulated_powers):.3f} "
            f"(standard error {np.std(simulated_powers, ddof=1) / STUDIES**0.5:.3f}), "
            f"{np.mean(simulated_powers) / local_power:.1%} of "
            f"the best local cuboid's {local_power:.3f} (predicted {local_design.power:.3f}; "
            f"random recovery {local_design.random.power:.3f})",
            flush=True,
        )


if __name__ == "__main__":
    main()
