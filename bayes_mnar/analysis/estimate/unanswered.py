"""The tipping points of the test and of the estimate, as a psi of those who did not answer."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.estimate.bias_model import BiasData
from bayes_mnar.analysis.test.mnar_test import mnar_test
from bayes_mnar.analysis.test.verdict import MnarTest
from bayes_mnar.display import Result
from bayes_mnar.errors import MnarError, warn
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoints(Result):
    """The psi nearest to 0 at which each outcome's test, and its estimate, would turn."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return "Tipping points, in log odds of not answering the follow-up per unit of the outcome"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        return self.table.round({"probability": 3})

    def conclusion(self) -> str:
        text = "No psi in the range searched changes a conclusion."
        if self.table["psi"].notna().any():
            row = self.table.iloc[int(np.nanargmin(self.table["per_sd"].abs()))]
            outcome, what = row.name
            text = (
                f"The first to turn is the {what} of {outcome}, if one residual standard deviation "
                f"more of it multiplies the odds of not answering by {np.exp(row['per_sd']):.3g}."
            )
        return (
            f"{text} The test turns where its verdict changes. The estimate turns where an end of "
            "its design-based interval reaches a value that you state, or else where the interval "
            "of its bias reaches 0. The probability is that of a psi beyond the point, on the same "
            "side, under the empirical prior."
        )


def tipping_points(data: BiasData, value: Any) -> TippingPoints:
    """See `PosteriorEstimates.tipping_point`."""
    if data.all_answered:
        raise MnarError("Every contact answered, so the results assume nothing about that.")
    rows, notes = {}, list[str]()
    goals = data.by_outcome(value, None)
    for (name, curve), bias, goal in zip(data.curves.items(), data.bias, goals, strict=True):
        if goal is not None and not (isinstance(goal, Real) and np.isfinite(float(goal))):
            raise MnarError(f"The value to reach must be a number, not {goal!r}.")
        if not curve.unanswered:
            continue
        own, seen = data.design_based.of(name).table.iloc[0], curve.psi(np.array(bias))
        ends = own[["bias_low", "bias_high"]] if goal is None else goal - own[["low", "high"]]
        # The test takes delta off psi. That is a shift of all the missing units' outcomes.
        of_test = curve.tilt(seen - _deltas(data, name, notes)) - curve.tilt(seen)
        for what, shifts in {"test": curve.missing * of_test, "estimate": ends.to_numpy()}.items():
            points = curve.tilt.inverse(curve.tilt(seen) + shifts / curve.unanswered, np.nan) - seen
            psi = min(points[np.isfinite(points)], key=abs, default=np.nan)
            size = psi * curve.spread
            rows[name, what] = {
                "value": np.nan if what == "test" else own["mar"] if goal is None else goal,
                "psi": psi,
                "per_sd": size,
                "probability": special.stdtr(EMPIRICAL_NU, -abs(size) / EMPIRICAL_SCALE),
            }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "result"])
    if table["psi"].hasnans:
        notes.append("An empty row has no tipping point in the range searched.")
    if len(data.follow_up.outcomes) > 1:
        notes.append("Each outcome's test is its own, with no allowance for the other outcomes.")
    return TippingPoints(table, tuple(notes))


def _deltas(data: BiasData, name: str, notes: list[str]) -> Any:
    """The slopes of the log probability of answering at which one outcome's test turns."""
    try:
        test = mnar_test(data.follow_up.of(name))
        assert isinstance(test, MnarTest)
        found = test.tipping_point()
    except MnarError as error:
        notes.append(warn(f"The test of {name!r} has no tipping point. {error}"))
        return np.zeros(0)
    notes += found.notes
    return np.array([delta for delta in (found.lower, found.upper) if delta is not None])
