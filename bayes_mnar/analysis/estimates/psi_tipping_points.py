"""The tipping points of the test and of the estimate, on one scale: psi for not answering.

That psi is the log odds that a contact does not answer the follow-up, per unit of the outcome. The
estimates take it to be 0, and no data can check that.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.estimates.bias_model import BiasData
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest, mnar_test
from bayes_mnar.bayes.bias import BiasCurve
from bayes_mnar.display import Result
from bayes_mnar.errors import MnarError, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE
from bayes_mnar.numerics.compiled import Floats


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoints(Result):
    """The tipping points of each outcome's test and estimate, on the scale of psi.

    `PosteriorEstimates.tipping_point` returns it. Each point is the psi of not answering the
    follow-up, nearest to 0, at which a conclusion changes. If a proportion a of the contacts
    answer, the delta of `MnarTest.tipping_point` is about ``-(1 - a) psi``, and the shift of
    `Estimates.tipping_point` is about ``psi Var(y | x)``.
    """

    table: pd.DataFrame
    """The figures, as `to_frame` returns them."""
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """The scale of the tipping points."""
        return "Tipping points, in log odds of not answering the follow-up per unit of the outcome"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each outcome's test, and one for its estimate.

        The columns are the `value` that the estimate's interval is to reach, the tipping point
        `psi`, the same `per_sd` (for one residual standard deviation of the outcome), and the
        empirical prior's `probability` beyond the point, on the same side of 0.
        """
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed."""
        headings = {
            "value": "value to reach",
            "per_sd": "psi per sd",
            "probability": "prior probability beyond",
        }
        return self.table.round({"probability": 3}).rename(columns=headings)

    def conclusion(self) -> str:
        """Name the most sensitive result, and say what a tipping point is."""
        if self.table["psi"].notna().any():
            row = self.table.iloc[int(np.nanargmin(self.table["per_sd"].abs()))]
            outcome, result = row.name
            odds_ratio = np.exp(row["per_sd"])
            text = (
                f"The most sensitive result is the {result} of {outcome}, whose conclusion changes "
                "if a rise of one residual standard deviation multiplies the odds of not answering "
                f"by {odds_ratio:.3g}."
            )
        else:
            text = "No psi in the range searched changes a conclusion."
        return (
            f"{text} The test's tipping point is where its verdict changes. The estimate's is "
            "where an end of its design-based interval reaches the value that you specify, or by "
            "default where the interval of its bias reaches 0. The probability is that of a psi "
            "beyond the point, on the same side of 0, under the empirical prior."
        )


def find_tipping_points(data: BiasData, value: float | Mapping[str, float] | None) -> TippingPoints:
    """Do the work of `PosteriorEstimates.tipping_point`.

    Each tipping point is first found as a shift in the outcome's mean, and then as the psi of those
    who did not answer that would bring that shift.
    """
    if data.all_answered:
        raise MnarError("Every contact answered, so there is no tipping point to find.")
    rows = {}
    notes: list[str] = []
    goals = data.expand_by_outcome(value, None)
    for (outcome, curve), bias, goal in zip(data.curves.items(), data.bias, goals, strict=True):
        if goal is not None and not (isinstance(goal, Real) and np.isfinite(float(goal))):
            raise MnarError(f"value= must be a number, not {goal!r}.")
        if not curve.unanswered_share:
            continue
        estimate = data.design_based.of(outcome).table.iloc[0]
        observed_psi = curve.solve_for_psi(np.array(bias))

        # The test takes delta off psi. That is a shift of all the missing units' outcomes.
        deltas = _find_tipping_deltas(data.follow_up, outcome, notes)
        test_shifts = curve.missing_share * (
            curve.tilt(observed_psi - deltas) - curve.tilt(observed_psi)
        )
        rows[outcome, "test"] = _build_row(curve, observed_psi, test_shifts, np.nan)

        if goal is None:
            goal = estimate["mar"]
            mean_shifts = estimate[["bias_low", "bias_high"]].to_numpy()
        else:
            mean_shifts = (goal - estimate[["low", "high"]]).to_numpy()
        rows[outcome, "estimate"] = _build_row(curve, observed_psi, mean_shifts, goal)

    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "result"])
    if table["psi"].hasnans:
        notes.append("An empty row has no tipping point in the range searched.")
    if len(data.follow_up.outcomes) > 1:
        notes.append("Each outcome is tested alone, with no allowance for the other outcomes.")
    return TippingPoints(table, tuple(notes))


def _build_row(
    curve: BiasCurve, observed_psi: Floats, mean_shifts: Floats, goal: object
) -> dict[str, object]:
    """Return the row of the psi for not answering, nearest to 0, that gives one of `mean_shifts`.

    With T the tilt, such a psi shifts the mean by the share who would not answer times
    ``T(observed_psi + psi) - T(observed_psi)``. It is NaN if no psi gives any of the shifts.
    """
    needed_tilts = curve.tilt(observed_psi) + mean_shifts / curve.unanswered_share
    candidates = curve.tilt.invert(needed_tilts, np.nan) - observed_psi
    psi = min(candidates[np.isfinite(candidates)], key=abs, default=np.nan)
    psi_per_sd = psi * curve.residual_sd
    return {
        "value": goal,
        "psi": psi,
        "per_sd": psi_per_sd,
        "probability": special.stdtr(EMPIRICAL_NU, -abs(psi_per_sd) / EMPIRICAL_SCALE),
    }


def _find_tipping_deltas(follow_up: FollowUp, outcome: str, notes: list[str]) -> Floats:
    """Return the slopes of the log probability of answering at which one outcome's test turns.

    There are up to two. The search's notes, or why it failed, are appended to `notes`.
    """
    try:
        test = mnar_test(follow_up.of(outcome))
        assert isinstance(test, MnarTest)
        tipping_point = test.tipping_point()
    except MnarError as error:
        notes.append(warn(f"The test of {outcome!r} has no tipping point. {error}"))
        return np.zeros(0)
    notes += tipping_point.notes
    deltas = (tipping_point.lower, tipping_point.upper)
    return np.array([delta for delta in deltas if delta is not None])
