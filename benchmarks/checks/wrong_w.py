"""The guard on w: how often it fires, and the Type I error before and after its proposal."""

import argparse
import warnings
from unittest import mock

import numpy as np
from scipy import stats

import bayes_mnar as bm

PLANNED = bm.SelectionModel("y ~ x")
CURVED = bm.SelectionModel("y ~ x + I(x**2)")


def one_study(truth: bm.Scenario, seed: int) -> list[bool]:
    """Whether the guard fires, and whether the planned and the mended test reject."""
    data, complete = truth.generate(seed=seed)
    check = bm.check(PLANNED, data)
    plan = bm.draw_plan(bm.Region({}), data, model=PLANNED, c1=0.3, id="id", seed=seed)
    recovered = complete.loc[plan.contacts.index]
    mechanisms = (None, check.mended_model.missingness)
    return [
        check.lack_of_fit,
        *(bm.mnar_test(plan, recovered, missingness=m).rejected for m in mechanisms),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    studies = parser.parse_args().studies
    warnings.simplefilter("ignore", bm.MnarWarning)
    for module in ("drawing", "analysis"):  # They would only repeat the check, and warn.
        mock.patch(f"bayes_mnar.followup.{module}.guard_notes", lambda study: ()).start()
    # The outcome is curved in x too. That is how a curve left out of w passes for an effect of y.
    for square in (0.0, 0.15, 0.3):
        truth = bm.Scenario(
            CURVED, [0, 1, 0.5], 1, [-1.2, 0.5, square], [0], {"x": stats.norm()}, 2000
        )
        fires, planned, mended = np.mean(
            [one_study(truth, seed) for seed in range(studies)], axis=0
        )
        print(
            f"MAR with {square} x^2 in the log odds, {studies} studies: the guard fires in "
            f"{fires:.3f}; Type I error {planned:.3f} as planned, {mended:.3f} with the "
            "proposed terms",
            flush=True,
        )


if __name__ == "__main__":
    main()
