"""The result of `estimate`: its table, its wording, its tipping point and its plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.display import Result, number
from bayes_mnar.errors import MnarError
from bayes_mnar.inference.targets import Target
from bayes_mnar.plots.designs import plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Result):
    """Estimates corrected by a follow-up, beside the respondents' answers and those under MAR."""

    phases: Phases
    target: Target
    is_regression: bool
    table: pd.DataFrame
    level: float
    notes: tuple[str, ...] = ()

    @property
    def covered(self) -> pd.Series:
        """Which units the estimates speak of. They are all, unless some had no chance."""
        return pd.Series(self.phases.covered, self.phases.study.labels, name="covered")

    def tipping_point(self, value: float | None = None) -> pd.DataFrame:
        """How far those who did not answer would have to differ, to bring each estimate to a value.

        Parameters
        ----------
        value : float, optional
            The value to reach. The default is 0 for a coefficient, and for a mean its answer under
            missing at random.

        Returns
        -------
        pandas.DataFrame
            The `shift` that takes the estimate there, and the `shift_to_interval` that brings the
            value inside the interval. A shift is how far those who did not answer lie from those
            who did, at the same covariates, in the outcome's units. For a coefficient it takes
            the least favourable sign in each group. Quantiles have no row.
        """
        table = self.table[self.table["per_shift"] > 0]
        if table.empty:
            raise MnarError("Every contact answered, so the estimates assume nothing about that.")
        goal = table["mar"] if value is None and not self.is_regression else value or 0.0
        nearest = np.clip(goal, table["low"], table["high"])
        return pd.DataFrame(
            {
                "value": goal,
                "shift": (goal - table["estimate"]) / table["per_shift"],
                "shift_to_interval": (goal - nearest) / table["per_shift"],
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each estimate with its interval, and the two answers that ignore the follow-up.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table = self.to_frame()
        table = table.drop("Intercept", errors="ignore") if len(table) > 1 else table
        if not self.is_regression:
            table = table[~table.index.str.startswith("mean of ")]
        label = self.target.model.response
        return plot_estimates(table, f"log odds of {label}" if self.target.logistic else label, ax)

    @property
    def title(self) -> str:
        what = self.target if self.is_regression else self.target.model.outcome
        how = "" if self.phases.follow_up is None else ", corrected by the follow-up"
        part = (
            "" if self.phases.covered.all() else f" ({self.phases.covered.mean():.0%} of the units)"
        )
        return f"Estimates for {what}{part}{how}, with {100 * self.level:g}% intervals"

    def to_frame(self) -> pd.DataFrame:
        return self.table[["estimate", "se", "low", "high", "respondents", "mar"]].copy()

    def conclusion(self) -> str:
        study, follow_up = self.phases.study, self.phases.follow_up
        parts = [self._headline()]
        if follow_up is not None:
            parts.append(
                f"The correction rests on {follow_up.recovered.sum():,} outcomes recovered with "
                "known chances, and on no model of why outcomes went missing."
            )
        if study.survey_design is not None:
            parts.append(f"Estimates and intervals allow for {study.survey_design.survey!r}.")
        if not self.is_regression and self.table["per_shift"].iloc[0] > 0:
            parts.append(self._tipping())
        return " ".join(parts)

    def _headline(self) -> str:
        model = self.phases.study.model
        if self.is_regression:
            odds = "The coefficients are log odds. link='identity' gives differences in shares. "
            return (
                odds * self.target.logistic + "`respondents` uses stage one's outcomes alone, and "
                "`mar` corrects those as if the others were missing at random."
            )
        row = self.table.iloc[0].map(number)
        what = f"The mean of {model.outcome}"
        if model.family == "bernoulli":
            what = f"The share with {model.outcome} = {(model.levels or (0, 1))[1]}"
        among = "" if self.phases.covered.all() else ", among the units covered,"
        text = f"{what}{among} is {row['estimate']} ({row['low']} to {row['high']})."
        if self.phases.follow_up is None:
            return text
        return (
            f"{text} The respondents alone give {row['respondents']}, and a correction that "
            f"assumes missing at random gives {row['mar']}."
        )

    def _tipping(self) -> str:
        slope, tip = self.table["per_shift"].iloc[0], self.tipping_point().iloc[0]
        text = (
            f"If those who did not answer differ by 1 in {self.target.model.outcome} from like "
            f"units who did, the mean moves by {slope:.2g}."
        )
        if tip["shift_to_interval"] == 0:
            return text
        return (
            f"{text} The tipping point is a difference of {tip['shift_to_interval']:+.3g}, which "
            "would bring the answer under missing at random inside the interval."
        )
