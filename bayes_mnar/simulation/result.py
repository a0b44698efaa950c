"""What became of many simulated studies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.design.budget import Budget
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.designs import plot_rejections
from bayes_mnar.simulation.engine import LEVELS, Tally
from bayes_mnar.simulation.waves import WaveTally

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """What became of many simulated studies. Standard errors are Monte Carlo errors.

    `bias`, `mse` and their standard errors are numbers for a scalar psi, and otherwise series by
    term. They are NaN if the analysis model has no coefficient that stands for the true psi.
    """

    design: str
    budget: Budget
    alpha: float
    seed: int
    valid: bool
    """False for an `InvalidScheme`, whose test does not hold its level."""
    null_is_true: bool
    """Whether the truth has psi = 0, so that `power` is the Type I error."""
    notes: tuple[str, ...]
    _tally: Tally
    _terms: pd.MultiIndex
    outcomes: tuple[str, ...] = ()
    """The first is the one whose psi is described."""
    _of_waves: WaveTally | None = None
    _accuracy: Callable[[], pd.DataFrame] | None = None

    @property
    def replicates(self) -> int:
        """The number of studies."""
        return self._tally.studies

    @property
    def power(self) -> float:
        """The share of *all* studies that rejected psi = 0. A failed fit rejects nothing."""
        return self._tally.rejected / self.replicates

    @property
    def power_se(self) -> float:
        """The standard error of `power`."""
        return _error(self.power, self.replicates)

    @property
    def failed(self) -> int:
        """How many studies had no test, because `mnar_test` would refuse them."""
        return self._tally.failed

    @property
    def enlarged(self) -> float:
        """The share of studies whose region had to be enlarged to hold n* missing units."""
        return self._tally.enlarged / self.replicates

    @property
    def short(self) -> float:
        """The share of studies with fewer missing units to contact than the budget asked for."""
        return self._tally.short / self.replicates

    @property
    def contacted(self) -> float:
        """The mean of n*, or with waves of the contacts made until the study stopped."""
        return self._tally.contacted / self.replicates

    @property
    def most_contacted(self) -> float:
        """The mean of n*, had all the waves gone out."""
        return self.contacted if self._of_waves is None else self._of_waves.most / self.replicates

    @property
    def stopped(self) -> pd.Series:
        """The share of the studies that ended at each wave."""
        shares = [1.0] if self._of_waves is None else self._of_waves.stopped / self.replicates
        return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="wave"), name="stopped")

    @property
    def by_outcome(self) -> pd.Series:
        """Each outcome's share of studies beyond the joint boundary, had all waves gone out."""
        own = [self.power] if self._of_waves is None else self._of_waves.crossed / self.replicates
        return pd.Series(own, pd.Index(self.outcomes, name="outcome"), name="adjusted power")

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """Each estimate's bias, standard error and coverage, over at most 2,000 of the studies.

        A study whose rule gave some units no chance has no estimate.
        """
        if self._accuracy is None:
            raise DesignError(
                "An invalid scheme gives no estimates. Simulate a design or a region."
            )
        return self._accuracy()

    @property
    def estimates(self) -> pd.DataFrame:
        """The mean, bias and MSE of each of lam and psi, over the studies that estimated it."""
        count, total, squares = self._tally.estimates
        known, error, second, fourth = self._tally.errors
        columns = {
            **_mean_and_error("mean", count, total, squares),
            **_mean_and_error("bias", known, error, second),
            **_mean_and_error("mse", known, second, fourth),
        }
        return pd.DataFrame(columns | {"studies": count.astype(int)}, index=self._terms)

    def _of_psi(self, column: str) -> Any:
        values = self.estimates.loc["psi", column]
        return float(values.iloc[0]) if len(values) == 1 else values

    @property
    def bias(self) -> Any:
        """The mean of psi_hat - psi."""
        return self._of_psi("bias")

    @property
    def bias_se(self) -> Any:
        """The standard error of `bias`."""
        return self._of_psi("bias_se")

    @property
    def mse(self) -> Any:
        """The mean of (psi_hat - psi)^2."""
        return self._of_psi("mse")

    @property
    def mse_se(self) -> Any:
        """The standard error of `mse`."""
        return self._of_psi("mse_se")

    @property
    def measure(self) -> str:
        """What the share of rejections is called under this truth."""
        return "Type I error" if self.null_is_true else "power"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The share of studies that reject, against the level of the test."""
        shares = np.append(0, self._tally.histogram.cumsum()) / self.replicates
        return plot_rejections(LEVELS, shares, (self.alpha, self.power), self.design, ax)

    @property
    def title(self) -> str:
        return f"{self.replicates:,} simulated studies: {self.design}; {self.budget}"

    def to_frame(self) -> pd.DataFrame:
        rows = {self.measure: (self.power, self.power_se)}
        if len(self.outcomes) > 1:
            for name, share in self.by_outcome.items():
                rows[f"{name}: adjusted {self.measure}"] = share, _error(share, self.replicates)
        for term, row in self.estimates.loc["psi"].iterrows():
            rows[f"bias of psi[{term}]"] = row["bias"], row["bias_se"]
            rows[f"MSE of psi[{term}]"] = row["mse"], row["mse_se"]
        rows["units contacted, mean"] = self.contacted, np.nan
        if len(self.stopped) > 1:
            rows["units contacted, at most"] = self.most_contacted, np.nan
        for (outcome, name), row in self.accuracy.dropna().iterrows() if self._of_waves else ():
            what = f"the mean of {outcome}" if name == "mean" else f"{name} for {outcome}"
            rows[f"bias of {what}"] = row["bias"], row["bias_se"]
            rows[f"standard error of {what}"] = row["se"], np.nan
            rows[f"coverage of {what}"] = row["coverage"], _error(row["coverage"], row["studies"])
        rows["share of regions enlarged"] = self.enlarged, np.nan
        rows["failed fits"] = self.failed, np.nan
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "standard error"])

    def conclusion(self) -> str:
        verdict = "raised a false alarm" if self.null_is_true else "detected MNAR"
        text = (
            f"At the {100 * self.alpha:g}% level, the test {verdict} in {self.power:.1%} of the "
            f"studies (standard error {100 * self.power_se:.2g} points)."
        )
        if len(self.stopped) > 1:
            text += (
                f" A study made {self.contacted:,.0f} contacts on average, of "
                f"{self.most_contacted:,.0f} at most."
            )
        return text


def _error(share: float, count: float) -> float:
    return math.sqrt(share * (1 - share) / count)


def _mean_and_error(name: str, count: Floats, total: Floats, squares: Floats) -> dict[str, Floats]:
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        variance = np.maximum(squares / count - mean**2, 0) / np.where(count > 1, count - 1, np.nan)
    return {name: mean, f"{name}_se": np.sqrt(variance)}
