"""Type I error when every study chooses its own design from its stage-one data.

Each of 1,000 generated studies with psi = 0 is fitted with 200 draws, finds its robust design for
c1 = 0.3, draws its plan and is tested at the 5% level. The scenarios are Example 1, its probit
version and Example 3. Each gets a region, and under the logit link also a graded design.
`simulate_power` cannot check this, because it keeps one design for all its studies.
"""

import argparse
from functools import partial

import numpy as np
from repeated import disable_checks, repeat_studies

import bayes_mnar as bm

CASES = {
    "example1": ["cuboid", "graded"],
    "example1_probit": ["cuboid"],
    "example3": ["cuboid", "graded"],
}


def simulate_study(truth: bm.Scenario, shapes: list[str], c1: float, seed: int) -> list[float]:
    """Fit, design, plan and test one generated study, as a user does. NaN if there is no test."""
    data, complete = truth.generate(seed=seed)
    posterior, rejections = bm.fit(truth.model, data, draws=50, seed=seed), []
    for shape in shapes:
        plan = bm.draw_plan(bm.robust_design(posterior, c1, shape=shape), data, id="id", seed=seed)
        try:
            rejections.append(bm.mnar_test(plan, complete.loc[plan.contacts.index]).pvalue < 0.05)
        except bm.MnarError:
            rejections.append(np.nan)
    return rejections


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--only", nargs="*", default=CASES, choices=CASES)
    options = parser.parse_args()
    n_studies, c1 = options.studies, 0.3
    disable_checks()
    for name in options.only:
        scenario, shapes = bm.load_scenario(name), CASES[name]
        truth = scenario.replace(psi=0 * scenario.psi)
        rejections = repeat_studies(partial(simulate_study, truth, shapes, c1), n_studies).to_numpy(
            float
        )
        for shape, column in zip(shapes, rejections.T, strict=True):
            rate = np.nanmean(column)
            print(
                f"{name} with psi = 0, {shape}, c1 = {c1}: {rate:.4f} (standard error "
                f"{np.sqrt(rate * (1 - rate) / n_studies):.4f}), {np.isnan(column).sum()} failed",
                flush=True,
            )


if __name__ == "__main__":
    main()
