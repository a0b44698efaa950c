"""The true power of robust designs made from stage-one data and default priors alone."""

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
        truth, simulated = bm.load_scenario(name), []
        best = bm.local_design(truth, c1)
        for seed in range(STUDIES):
            posterior = bm.fit(truth.model, truth.generate(seed=seed)[0], seed=seed)
            design = bm.robust_design(posterior, c1, shape=shape)
            simulated.append(bm.simulate_power(truth, design, seed=seed).power)
        known = bm.simulate_power(truth, best, replicates=STUDIES * 10_000, seed=STUDIES).power
        print(
            f"{name}, c1 = {c1}, {shape}: simulated power {np.mean(simulated):.3f} (standard error "
            f"{np.std(simulated, ddof=1) / STUDIES**0.5:.3f}), {np.mean(simulated) / known:.1%} of "
            f"the best local cuboid's {known:.3f} (predicted {best.power:.3f}; random recovery "
            f"{best.random.power:.3f})",
            flush=True,
        )


if __name__ == "__main__":
    main()
