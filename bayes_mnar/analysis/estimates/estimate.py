"""The estimates that a study publishes, beside those that ignore its follow-up.

The result of `estimate`: its table, its tipping point and its plot.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.analysis.each_outcome import (
    Outcomes,
    each_outcome,
    names_in,
    provisional,
    source_of,
)
from bayes_mnar.analysis.estimates.rows import BIAS, Part, coefficients, level_shares, summaries
from bayes_mnar.analysis.estimates.tipping_grid import TippingGrid, tipping_grid
from bayes_mnar.analysis.estimates.wording import in_words
from bayes_mnar.analysis.phases import Phases, extreme_notes
from bayes_mnar.analysis.totals import Totals, margins_of, raking_notes
from bayes_mnar.analysis.wave_information import allowing_for_looks, interval_level, looks_note
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, MnarError, ModelError, format_list, suggest_name, warn
from bayes_mnar.estimators.intervals import joint_covariance
from bayes_mnar.estimators.targets import Target, formula_for, outcomes_in
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Note, select_outcome_notes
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
            raise ModelError(f"{outcome!r} is not here. {suggest_name(outcome, self.by_outcome)}")
        if isinstance(own := self.by_outcome[outcome], MnarError):
            raise own
        return Estimates({outcome: own}, self.level, select_outcome_notes(self.notes, outcome))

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
        return tipping_grid(
            self.parts, arm, quantity, shifts, value, level=self.level, notes=self.notes
        )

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


FEW = 50
"""The effective number of recovered outcomes below which an interval gets a warning."""
_EXTREME = "A mean and its interval turn on that. Correct any error, or see quantiles= as well."


def estimate(
    plan: Plan | FollowUp | SelectionModel,
    recovered: pd.DataFrame | pd.Series | str | None = None,
    formula: str | None = None,
    *,
    outcomes: Outcomes = None,
    by: str | Sequence[str] | None = None,
    quantiles: Sequence[float] | float = (),
    link: str | None = None,
    totals: Totals = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
) -> Estimates:
    """Estimate means, quantiles or a regression, corrected by the follow-up.

    The estimates rest on the known chances of recovery. They hold whatever made the outcomes go
    missing, and the model serves precision alone.

    Parameters
    ----------
    plan : Plan, FollowUp or SelectionModel
        A plan, a follow-up, or the model of a study with no missing outcome.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns. For a model, the complete data.
    formula : str, optional
        A regression to estimate in place of the mean. ``"cost ~ arm"`` gives the differences
        between arms, ``"cost + visits ~ arm"`` those of two outcomes, and ``"~ arm"`` those of
        all. Without `by` or `quantiles`, the default is the plan's target.
    outcomes : str or list of str, optional
        The outcomes to estimate. The default is all that were planned. Here, as on the left of
        `formula`, another column or a function such as ``"I(cost > 0)"`` serves too.
    by : str or list of str, optional
        Columns whose groups each get a mean, and any quantiles. Several columns are crossed.
    quantiles : list of float, optional
        Shares between 0 and 1, such as ``[0.5]`` for the median.
    link : {"identity", "logit"}, optional
        A linear or a logistic regression. The default is logistic for the Bernoulli family.
    totals : dict or pandas.DataFrame, optional
        The population's totals to rake to, as in `weights`. The `respondents` are not raked.
    data : pandas.DataFrame, optional
        The study's table, if an argument names a column that the plan does not hold. A
        covariate that differs from the plan's is taken as corrected.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Estimates
        A row for each quantity, with `estimate`, `se`, `low` and `high`, the answers from the
        `respondents` alone and under `mar`, and the latter's `bias`, from `bias_low` to
        `bias_high`. A regression has a `pvalue`. Several outcomes have their means first, under
        their names. A figure that would rest on no data is NaN, and a warning says why.

    References
    ----------
    Hansen and Hurwitz (1946), "The problem of non-response in sample surveys", JASA 41.

    Sarndal, Swensson and Wretman (1992), *Model Assisted Survey Sampling*, chapters 9 and 15.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> recovered = complete.loc[plan.contacts.index, ["id", "y"]]
    >>> list(bm.estimate(plan, recovered, quantiles=[0.5]).to_frame().index)
    ['mean', 'quantile 0.5']
    >>> list(bm.estimate(plan, recovered, "y ~ x").to_frame().index)
    ['Intercept', 'x']
    """
    if isinstance(recovered, str) and formula is None:
        recovered, formula = None, recovered
    sides = {} if formula is None else outcomes_in(formula)
    if sides and outcomes is not None:
        raise ModelError(
            "Name the outcomes once: on the left of the formula, or in outcomes= (--outcome) with "
            "a formula such as '~ arm'."
        )
    source = source_of(plan, recovered, data, list(sides) or outcomes)
    planned = formula is None and by is None and (quantiles is None or not np.size(quantiles))
    return estimates_of(
        source, formula, by, quantiles, link, level=level, planned=planned, totals=totals
    )


def estimates_of(
    source: FollowUp | Phases,
    formula: str | None = None,
    by: Any = None,
    quantiles: Any = (),
    link: str | None = None,
    level: float = 0.95,
    planned: bool = False,
    totals: Totals = None,
) -> Estimates:
    """`estimate` for a follow-up. With `planned`, an outcome's formula is the plan's target."""
    level, groups = require_proportion("level", level), [] if by is None else names_in("by", by)
    asked = [] if quantiles is None else np.atleast_1d(quantiles).tolist()
    shares = [require_proportion("Each quantile", share) for share in dict.fromkeys(asked)]
    if formula is not None and (groups or shares):
        raise ModelError(
            "by= and quantiles= go with the mean, and not with a formula. Make two calls, or "
            f"write the groups into the formula, as in '{source.study.model.outcome} ~ arm * sex'."
        )
    follow_up = source.follow_up if isinstance(source, Phases) else source
    several = isinstance(source, FollowUp) and len(source.outcomes) > 1
    wider, of_looks = interval_level(follow_up, level), looks_note(follow_up, level)
    adjusted = cache(lambda: allowing_for_looks(follow_up, level))
    whole = source if isinstance(source, Phases) else Phases(source.study, source, source.data)
    margins = margins_of(whole, totals)

    def work(phases: Phases, notes: list[str]) -> list[Part]:
        phases = replace(phases, margins=margins)
        model, parts = phases.study.model, []
        stated = phases.follow_up.target if planned and phases.follow_up else formula
        own = formula_for(stated, model.outcome, phases.study.column) or formula
        notes += [*phases.notes, *phases.coverage_notes(), *phases.unreachable_notes()]
        notes += [*phases.eligibility_notes(), *of_looks, *raking_notes(phases)]
        if own is None or (planned and several):
            mean = Target.of(model, None, None if planned and several else link)
            parts.append(summaries(phases, mean, groups, shares, wider, notes=notes))
        if own is not None:
            parts.append(part := coefficients(phases, Target.of(model, own, link), wider, notes))
            part.table["pvalue"] = adjusted()(part.table["pvalue"].to_numpy())
        for part in parts:
            notes += [*_gap_notes(part.table), *_size_notes(part), *_tie_notes(part.table)]
        notes += _warn_of_thin_categories(phases, parts)
        if phases.follow_up is not None:
            known = np.flatnonzero(phases.covered & ~np.isnan(phases.raw))
            values = parts[0].target.model.to_response(phases.raw[known])
            notes += extreme_notes(phases.follow_up, known, values, _EXTREME)
        return parts

    made, notes = each_outcome(source, work, "estimate")
    return Estimates(made, level, notes)


def _gap_notes(table: pd.DataFrame) -> list[Note]:
    absent, notes = np.isnan(table["estimate"].to_numpy()), []
    if absent.any():
        notes.append(
            f"There is no corrected estimate for {format_list(table.index[absent])}: no outcome was "
            "recovered in a group on which it depends. Merge groups, recover more, or see bounds()."
        )
    if (bare := np.isnan(table["se"].to_numpy()) & ~absent).any():
        notes.append(
            f"There is no interval for {format_list(table.index[bare])}, because the data cannot show "
            "its variance: it rests on a single cluster or unit, on strata with one cluster each, "
            "or on outcomes that are all alike. Merge small groups."
        )
    return list(map(warn, notes))


def _warn_of_thin_categories(phases: Phases, parts: list[Part]) -> list[Note]:
    """Name the raked categories that may be why an estimate or its bias has no interval."""
    if not phases.margins:
        return []
    if not any(part.table.filter(["se", "bias_se"]).isna().any(axis=None) for part in parts):
        return []
    sample = phases.mean_sample()
    if sample.raked.leverage.name_thin_categories():
        return [warn(sample.raked.leverage.explain_thin_categories())]
    if phases.follow_up is None:
        return []
    with suppress(DataError):  # A category may have no respondent, and then there is no bias.
        leverage = phases.under_mar(sample, Target.of(phases.study.model).model).raked.leverage
        if leverage.name_thin_categories():
            cause = leverage.explain_thin_categories()
            return [warn(f"The bias has no interval, for lack of respondents. {cause}")]
    return []


def _size_notes(part: Part) -> list[Note]:
    table = part.table
    few = table["effective"][table["effective"] < FEW]
    if few.empty:
        return []
    which = part.target if len(few) == len(table) else format_list(few.index)
    return [
        warn(
            f"For {which}, the recovered outcomes count for as few as {few.min():.0f} drawn at "
            f"random from a large population. With under {FEW}, an interval can cover less often "
            "than stated, above all for a skewed or rare outcome. More answers, or a design that "
            "is made for this estimate, would help."
        )
    ]


def _tie_notes(table: pd.DataFrame) -> list[str]:
    tied = [name for name in table.index[table["low"] == table["high"]] if "quantile" in name]
    text = (
        f"The interval of {format_list(tied)} has no width, because many units share that value. It "
        "says that no other value is plausible, and its standard error of 0 has no meaning."
    )
    return [text] if tied else []
