"""The result of `estimate`: its table, its tipping point and its plot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimate.rows import BIAS, Part, level_shares
from bayes_mnar.analysis.estimate.tipping_grid import TippingGrid, tipping_grid
from bayes_mnar.analysis.estimate.wording import in_words
from bayes_mnar.analysis.looks import interval_level
from bayes_mnar.analysis.outcomes import provisional
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.display import Result
from bayes_mnar.errors import MnarError, ModelError, suggestion
from bayes_mnar.inference.intervals import joint_covariance
from bayes_mnar.inference.targets import Target
from bayes_mnar.notes import concerning
from bayes_mnar.plots.estimates import plot_biases, plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = ("estimate", "se", "low", "high", "respondents", "mar", "pvalue", "bias", *BIAS[2:])


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Result):
    """Estimates corrected by a follow-up, beside the respondents' answers and those under MAR."""

    by_outcome: dict[str, list[Part] | MnarError]
    level: float
    notes: tuple[str, ...] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Their names, with any that have no estimate."""
        return tuple(self.by_outcome)

    def of(self, outcome: str) -> "Estimates":
        """The estimates of one outcome, with the rows "mean" and so on."""
        if outcome not in self.by_outcome:
            raise ModelError(f"{outcome!r} is not here. {suggestion(outcome, self.by_outcome)}")
        if isinstance(own := self.by_outcome[outcome], MnarError):
            raise own
        return Estimates({outcome: own}, self.level, concerning(self.notes, outcome))

    @cached_property
    def parts(self) -> list[Part]:
        """The rows of each outcome and target."""
        return [part for own in self.by_outcome.values() if isinstance(own, list) for part in own]

    @property
    def phases(self) -> Phases:
        """Those of the first outcome."""
        return self.parts[0].phases

    @property
    def target(self) -> Target:
        """That of the first rows."""
        return self.parts[0].target

    @property
    def is_regression(self) -> bool:
        """Whether all the rows are coefficients."""
        return self.parts[0].is_regression

    @property
    def _several(self) -> bool:
        return len(self.by_outcome) > 1

    def _labels(self, part: Part) -> list[str]:
        labels = [f"{part.outcome}: " * self._several + label for label in part.table.index]
        return [part.outcome, *labels[1:]] if self._several and not part.is_regression else labels

    @cached_property
    def table(self) -> pd.DataFrame:
        """`to_frame` with the columns that it does not show, such as `bias_se`."""
        tables = [part.table.set_axis(self._labels(part)) for part in self.parts]
        table = pd.concat(tables)
        if self._several:  # An outcome that failed keeps a row.
            first = [name for name in self.outcomes if name in table.index]
            failed = [name for name, own in self.by_outcome.items() if not isinstance(own, list)]
            order = [*self.outcomes, *table.index.drop(first)] if first else [*table.index, *failed]
            table = table.reindex(order)
        return table.rename_axis("quantity")

    @cached_property
    def _shares(self) -> dict[str, pd.DataFrame]:
        each = {part.outcome: part.phases for part in self.parts}
        return {
            name: level_shares(own, interval_level(own.follow_up, self.level))
            for name, own in each.items()
            if own.study.model.family == "ordinal"
        }

    def shares(self) -> pd.DataFrame:
        """The share of the population at each level of each ordinal outcome.

        Returns
        -------
        pandas.DataFrame
            A row for each outcome and level, with the columns of `to_frame`. The shares are for
            all the units, whatever groups or formula were asked for.
        """
        if not self._shares:
            raise ModelError(
                "No outcome here is ordinal. The mean of a binary outcome is its share, and for "
                "any other, name an event, as in outcomes='I(cost > 0)'."
            )
        return pd.concat(self._shares, names=["outcome", "level"]).filter(_SHOWN)

    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the overall means and coefficients, and of their biases.

        Returns
        -------
        pandas.DataFrame
            Its rows and columns are ``("estimate", quantity)`` and ``("bias", quantity)``. It is
            NaN for a quantity that has no standard error.
        """
        pairs = [part.leading() for part in self.parts]
        counts = [len(own.estimate) for own, _ in pairs]
        labels = [k for p, n in zip(self.parts, counts, strict=True) for k in self._labels(p)[:n]]
        found = joint_covariance(pairs)
        bare = np.isnan(self.table.loc[labels, ["se", "bias_se"]].to_numpy().T.ravel())
        found[bare | bare[:, None]] = np.nan
        index = pd.MultiIndex.from_product([["estimate", "bias"], labels])
        shown = [k for k in self.table.index if k in labels or k in self.outcomes]
        order = pd.MultiIndex.from_product([["estimate", "bias"], shown])
        return pd.DataFrame(found, index, index).reindex(index=order, columns=order)

    @property
    def covered(self) -> pd.Series:
        """Which units all the estimates speak of. They are all, unless some had no chance."""
        covered = np.all([part.phases.covered for part in self.parts], axis=0)
        return pd.Series(covered, self.phases.study.labels, name="covered")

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
        goal = pd.Series(value or 0.0, table.index)
        if value is None:
            slopes = [label for p in self.parts if p.is_regression for label in self._labels(p)]
            goal = goal.where(table.index.isin(slopes), table["mar"])
        nearest = np.clip(goal, table["low"], table["high"])
        return pd.DataFrame(
            {
                "value": goal,
                "shift": (goal - table["estimate"]) / table["per_shift"],
                "shift_to_interval": (goal - nearest) / table["per_shift"],
            }
        )

    def tipping_grid(
        self,
        arm: str,
        shifts: Sequence[float] | None = None,
        *,
        quantity: str | None = None,
        value: float = 0.0,
    ) -> TippingGrid:
        """The difference between two arms, if those who did not answer differ in each of them.

        Parameters
        ----------
        arm : str
            The column of arms, which is in the estimates' formula.
        shifts : list of float, optional
            How far they lie from those who answered, at the same covariates, in the outcome's
            units. Each pair is tried. The default spans one standard deviation each way, or three
            if that shows no tipping point, and for a binary outcome every share from 0 to 1.
        quantity : str, optional
            Of three arms or more, the coefficient that is meant. The other arms get no shift.
        value : float, default 0
            The conclusion is whether the interval excludes this, such as a non-inferiority margin.

        Returns
        -------
        TippingGrid
            Its `to_frame()` has the estimate, interval and p-value for each pair, and whether the
            conclusion has `tipped`. It has the `points` at which one arm alone tips it, and `plot`.
        """
        if self._several:
            names = [part.outcome for part in self.parts if part.is_regression] or self.outcomes
            if len(names) > 1:
                raise ModelError(f"The grid is for one outcome. Choose it: .of({names[0]!r}).")
            return self.of(names[0]).tipping_grid(arm, shifts, quantity=quantity, value=value)
        return tipping_grid(self.parts, arm, quantity, shifts, value, self.level, self.notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each estimate with its interval, and the two answers that ignore the follow-up.

        The means of several outcomes make a forest plot of their biases under missing at random.
        That and their coefficients are drawn in standard deviations of each outcome.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        if self._several and not self.is_regression:
            means = [part for part in self.parts if not part.is_regression]
            spread = pd.Series({part.outcome: part.spread for part in means})
            return plot_biases(self.table.loc[list(self.outcomes)], spread, self.level, ax)
        tables = []
        for part in self.parts if self._several else self.parts[:1]:
            table = part.table.set_axis(self._labels(part))
            hidden = part.table.index.str.startswith("mean of ") | (part.table.index == "Intercept")
            scale = part.spread if self._several and not part.target.logistic else 1.0
            tables.append((table if hidden.all() else table[~hidden]) / scale)
        label = "log odds of " * self.target.logistic + self.target.model.response
        if self._several:
            units = ["log odds" if p.target.logistic else "standard deviations" for p in self.parts]
            label = f"Coefficient, in {' or '.join(dict.fromkeys(units))} of each outcome"
        return plot_estimates(pd.concat(tables), label, ax, zero=self.is_regression)

    @property
    def title(self) -> str:
        what = self.target if self.is_regression else self.target.model.outcome
        what = f"{len(self.outcomes)} outcomes" if self._several else what
        how = "" if self.phases.follow_up is None else ", corrected by the follow-up"
        part = "" if self.covered.all() else f" ({self.covered.mean():.0%} of the units)"
        title = f"Estimates for {what}{part}{how}, with {100 * self.level:g}% intervals"
        return provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        return self.table[[name for name in _SHOWN if name in self.table]].copy()

    def brief(self) -> pd.DataFrame:
        table = self.to_frame()
        if self.phases.follow_up is None:
            return table.drop(columns=[*BIAS, "respondents", "mar"], errors="ignore")
        return table.drop(columns=["se", "respondents"]) if self._several else table

    def conclusion(self) -> str:
        return in_words(self)
