"""`Simulation`, the result of `simulate_power`: rates and errors from sums over studies."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.design.budget import Budget
from bayes_mnar.display import Result
from bayes_mnar.errors import DesignError
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.designs import plot_rejections
from bayes_mnar.simulation.engine import PVALUE_BIN_EDGES, Tally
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
    """The label of the rule for recovery."""
    budget: Budget
    alpha: float
    seed: int
    valid: bool
    """False for an `InvalidScheme`, whose test does not hold its level."""
    null_is_true: bool
    """Whether the truth has psi = 0, so that `power` is the Type I error."""
    notes: tuple[str, ...]
    _tally: Tally
    _coefficient_labels: pd.MultiIndex
    outcomes: tuple[str, ...] = ()
    """The first is the one whose psi is described."""
    _wave_tally: WaveTally | None = None
    _compute_accuracy: Callable[[], pd.DataFrame] | None = None

    @property
    def replicates(self) -> int:
        """The number of studies."""
        return self._tally.n_studies

    @property
    def power(self) -> float:
        """The share of *all* studies that rejected psi = 0. A failed fit rejects nothing."""
        return self._tally.n_rejected / self.replicates

    @property
    def power_se(self) -> float:
        """The standard error of `power`."""
        return _compute_binomial_se(self.power, self.replicates)

    @property
    def failed(self) -> int:
        """How many studies had no test, because `mnar_test` would refuse them."""
        return self._tally.n_failed

    @property
    def enlarged(self) -> float:
        """The share of studies whose region had to be enlarged to hold n* missing units."""
        return self._tally.n_enlarged / self.replicates

    @property
    def short(self) -> float:
        """The share of studies with fewer missing units to contact than the budget asked for."""
        return self._tally.n_short / self.replicates

    @property
    def contacted(self) -> float:
        """The mean of n*, or with waves of the contacts made until the study stopped."""
        return self._tally.n_contacts / self.replicates

    @property
    def most_contacted(self) -> float:
        """The mean of n*, had all the waves gone out."""
        if self._wave_tally is None:
            return self.contacted
        return self._wave_tally.n_planned_contacts / self.replicates

    @property
    def stopped(self) -> pd.Series:
        """The share of the studies that ended at each wave."""
        tally = self._wave_tally
        shares = [1.0] if tally is None else tally.n_stopped / self.replicates
        return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="wave"), name="stopped")

    @property
    def by_outcome(self) -> pd.Series:
        """Each outcome's share of studies beyond the joint boundary, had all waves gone out."""
        tally = self._wave_tally
        shares = [self.power] if tally is None else tally.n_crossed / self.replicates
        return pd.Series(shares, pd.Index(self.outcomes, name="outcome"), name="adjusted power")

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """Each estimate's bias, standard error and coverage, over at most 2,000 of the studies.

        A study whose rule gave some units a selection probability of 0 has no estimate.
        """
        if self._compute_accuracy is None:
            raise DesignError(
                "An invalid scheme gives no estimates. Simulate a design or a region."
            )
        return self._compute_accuracy()

    @property
    def estimates(self) -> pd.DataFrame:
        """The mean, bias and MSE of each of lam and psi, over the studies that estimated it."""
        n_estimates, estimate_total, estimate_squares = self._tally.estimate_sums
        n_errors, error_total, error_squares, error_fourth_powers = self._tally.error_sums
        columns = {
            **_summarise_mean("mean", n_estimates, estimate_total, estimate_squares),
            **_summarise_mean("bias", n_errors, error_total, error_squares),
            **_summarise_mean("mse", n_errors, error_squares, error_fourth_powers),
            "studies": n_estimates.astype(int),
        }
        return pd.DataFrame(columns, index=self._coefficient_labels)

    def _get_psi_column(self, column: str) -> float | pd.Series:
        """Return a column of `estimates` for psi: a number for one term, and else a series."""
        values = self.estimates.loc["psi", column]
        return float(values.iloc[0]) if len(values) == 1 else values

    @property
    def bias(self) -> float | pd.Series:
        """The mean of psi_hat - psi."""
        return self._get_psi_column("bias")

    @property
    def bias_se(self) -> float | pd.Series:
        """The standard error of `bias`."""
        return self._get_psi_column("bias_se")

    @property
    def mse(self) -> float | pd.Series:
        """The mean of (psi_hat - psi)^2."""
        return self._get_psi_column("mse")

    @property
    def mse_se(self) -> float | pd.Series:
        """The standard error of `mse`."""
        return self._get_psi_column("mse_se")

    @property
    def measure(self) -> str:
        """What the share of rejections is called under this truth."""
        return "Type I error" if self.null_is_true else "power"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the share of studies that reject, against the level of the test."""
        shares = np.append(0, self._tally.histogram.cumsum()) / self.replicates
        return plot_rejections(PVALUE_BIN_EDGES, shares, (self.alpha, self.power), self.design, ax)

    @property
    def title(self) -> str:
        """The number of studies, the rule and the budget."""
        return f"{self.replicates:,} simulated studies: {self.design}; {self.budget}"

    def to_frame(self) -> pd.DataFrame:
        """Return each figure of the simulation with any Monte Carlo standard error."""
        rows = {self.measure: (self.power, self.power_se)}
        if len(self.outcomes) > 1:
            for name, share in self.by_outcome.items():
                se = _compute_binomial_se(share, self.replicates)
                rows[f"{name}: adjusted {self.measure}"] = share, se
        for term, row in self.estimates.loc["psi"].iterrows():
            rows[f"bias of psi[{term}]"] = row["bias"], row["bias_se"]
            rows[f"MSE of psi[{term}]"] = row["mse"], row["mse_se"]
        rows["units contacted, mean"] = self.contacted, np.nan
        if len(self.stopped) > 1:
            rows["units contacted, at most"] = self.most_contacted, np.nan
        if self._wave_tally is not None:  # Otherwise the accuracy would need a further simulation.
            rows |= self._list_accuracy_rows()
        rows["share of regions enlarged"] = self.enlarged, np.nan
        rows["failed fits"] = self.failed, np.nan
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "standard error"])

    def _list_accuracy_rows(self) -> dict[str, tuple[float, float]]:
        """Return each estimate's bias, standard error and coverage, as rows for `to_frame`."""
        rows = {}
        for (outcome, name), row in self.accuracy.dropna().iterrows():
            estimate = f"the mean of {outcome}" if name == "mean" else f"{name} for {outcome}"
            coverage_se = _compute_binomial_se(row["coverage"], row["studies"])
            rows[f"bias of {estimate}"] = row["bias"], row["bias_se"]
            rows[f"standard error of {estimate}"] = row["se"], np.nan
            rows[f"coverage of {estimate}"] = row["coverage"], coverage_se
        return rows

    def conclusion(self) -> str:
        """State how often the test rejected, and with waves how many contacts a study made."""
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


def _compute_binomial_se(share: float, n_studies: float) -> float:
    return math.sqrt(share * (1 - share) / n_studies)


def _summarise_mean(name: str, count: Floats, total: Floats, squares: Floats) -> dict[str, Floats]:
    """Return the columns `name` and `name`_se: a mean and its standard error, from its sums."""
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        df = np.where(count > 1, count - 1, np.nan)
        variance_of_mean = np.maximum(squares / count - mean**2, 0) / df
    return {name: mean, f"{name}_se": np.sqrt(variance_of_mean)}
