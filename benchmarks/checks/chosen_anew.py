"""Type I error when every study chooses its own region, or r(x), from its stage-one data."""

import argparse
from functools import partial

import numpy as np
from repeated import repeated, without_guards

import bayes_mnar as bm

CASES = {
    "example1": ["cuboid", "graded"],
    "example1_probit": ["cuboid"],
    "example3": ["cuboid", "graded"],
}


def rejects(truth: bm.Scenario, shapes: list[str], c1: float, seed: int) -> list[float]:
    """Fit, design, plan and test one generated study, as a user does. NaN if there is no test."""
    data, complete = truth.generate(seed=seed)
    posterior, found = bm.fit(truth.model, data, draws=50, seed=seed), []
    for shape in shapes:
        plan = bm.draw_plan(bm.robust_design(posterior, c1, shape=shape), data, id="id", seed=seed)
        try:
            found.append(bm.mnar_test(plan, complete.loc[plan.contacts.index]).pvalue < 0.05)
        except bm.MnarError:
            found.append(np.nan)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--only", nargs="*", default=CASES, choices=CASES)
    options = parser.parse_args()
    studies, c1 = options.studies, 0.3
    without_guards()
    for name in options.only:
        scenario, shapes = bm.load_scenario(name), CASES[name]
        truth = scenario.replace(psi=0 * scenario.psi)
        found = repeated(partial(rejects, truth, shapes, c1), studies).to_numpy(float)
        for shape, column in zip(shapes, found.T, strict=True):
            rate = np.nanmean(column)
            print(
                f"{name} with psi = 0, {shape}, c1 = {c1}: {rate:.4f} (standard error "
                f"{np.sqrt(rate * (1 - rate) / studies):.4f}), {np.isnan(column).sum()} failed",
                flush=True,
            )


if __name__ == "__main__":
    main()
