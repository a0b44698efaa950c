"""`estimate` and its result: the figures that a study publishes, beside the uncorrected ones.

This file reads the arguments and loops over the outcomes. `rows.py` computes each outcome's rows,
`row_checks.py` warns of unreliable ones, and `wording.py` writes the conclusion.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.caveats import (
    describe_extreme_values,
    describe_ineligible_contacts,
    warn_of_incomplete_coverage,
    warn_of_unreachable_units,
)
from bayes_mnar.analysis.each_outcome import (
    Outcomes,
    analyse_each_outcome,
    mark_if_provisional,
    read_column_names,
    resolve_source,
)
from bayes_mnar.analysis.estimates.risks import RiskEstimates, estimate_risks
from bayes_mnar.analysis.estimates.row_checks import check_rows
from bayes_mnar.analysis.estimates.rows import (
    BIAS_COLUMNS,
    EstimateRows,
    estimate_coefficients,
    estimate_level_shares,
    estimate_means,
)
from bayes_mnar.analysis.estimates.tipping_grid import TippingGrid, compute_tipping_grid
from bayes_mnar.analysis.estimates.wording import (
    describe_estimates,
    explain_table,
    select_printed_columns,
)
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import PopulationTotals, build_raking_margins, describe_raking
from bayes_mnar.analysis.wave_information import (
    adjust_level_for_looks,
    describe_allowance_for_looks,
    make_pvalue_adjustment,
)
from bayes_mnar.display import Result
from bayes_mnar.errors import (
    DataError,
    MnarError,
    ModelError,
    hold_warnings,
    suggest_name,
    warn,
)
from bayes_mnar.estimators.intervals import compute_joint_covariance
from bayes_mnar.estimators.raking import Margin
from bayes_mnar.estimators.targets import Target, select_outcome_formula, split_formula_by_outcome
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survival import has_survival_outcome, refuse_survival_outcome
from bayes_mnar.notes import Note, select_outcome_notes
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.estimates import plot_biases, plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN_COLUMNS = (
    "estimate",
    "se",
    "low",
    "high",
    "respondents",
    "mar",
    "pvalue",
    "bias",
    "bias_low",
    "bias_high",
)


def estimate(
    plan: Plan | FollowUp | SelectionModel,
    recovered: pd.DataFrame | pd.Series | str | None = None,
    formula: str | None = None,
    *,
    outcomes: Outcomes = None,
    by: str | Sequence[str] | None = None,
    quantiles: Sequence[float] | float = (),
    link: str | None = None,
    totals: PopulationTotals = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
    times: Sequence[float] | float | None = None,
) -> Estimates | RiskEstimates:
    """Estimate means, quantiles, a regression or risks, corrected by the follow-up.

    This is the double-sampling estimator, which uses the known selection probabilities. It is
    consistent whatever made the outcomes go missing, and the model affects only its precision. It
    assumes that answering the follow-up does not depend on the outcome, given the covariates.
    Report it whether or not `mnar_test` rejects.

    Parameters
    ----------
    plan : Plan, FollowUp or SelectionModel
        A plan, a follow-up, or the model of a study with no missing outcome.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns. For a model, the complete data. A cohort in which
        nobody was lost can be given in this way, with `times`.
    formula : str, optional
        A regression to estimate in place of the mean. ``"cost ~ arm"`` gives the differences
        between arms, ``"cost + visits ~ arm"`` those of two outcomes, and ``"~ arm"`` those of
        all. Without `by` or `quantiles`, the default is the plan's target.
    outcomes : str or list of str, optional
        The outcomes to estimate. The default is all that were planned. Here, as on the left of
        `formula`, another column or a function such as ``"I(cost > 0)"`` serves too.
    by : str or list of str, optional
        Columns whose groups each get a mean, and any quantiles. Several columns are crossed, into
        at most 200 groups. It cannot be combined with `formula`.
    quantiles : list of float, optional
        Probabilities between 0 and 1, such as ``[0.5]`` for the median. They cannot be combined
        with `formula`. A warning says if an interval ends at the most extreme known value.
    link : {"identity", "logit"}, optional
        A linear or a logistic regression. The default is logistic for the Bernoulli family.
    totals : dict or pandas.DataFrame, optional
        The population's totals to rake to, as in `weights`. The estimate under MAR is raked too,
        and the column `respondents` is not.
    data : pandas.DataFrame, optional
        The study's table, if an argument names a column that the plan does not hold. A covariate
        that differs from the plan's is used as corrected, with a warning, and the selection
        probabilities stay as drawn.
    level : float, default 0.95
        The confidence level.
    times : list of float, optional
        For a censored outcome, the times by which to give the risk. The default is the plan's. A
        censored outcome takes `by` and `totals`, but not `formula`, `link` or `quantiles`.

    Returns
    -------
    Estimates or RiskEstimates
        A row for each quantity, with the columns that `Estimates.to_frame` describes. A figure that
        the data cannot support is NaN, and a warning says why. A censored outcome has a row for
        each risk and each difference between groups, and `curves`.

    Notes
    -----
    The mean of a binary outcome is the proportion with its second level. That of an ordinal outcome
    is its mean score, and `Estimates.shares` gives the proportion at each level.

    - **Several outcomes.** Each has the figures that it would have alone, with its own model of who
      answers. Each interval is for its own row. An outcome that cannot be estimated has an empty
      row and a warning, and the call fails only if all do. The categories of an unordered outcome
      have rows such as ``party[Green]``, whose proportions add up to 1.
    - **Units with a selection probability of 0** are left out, with the respondents who have the
      same covariates. A warning counts them, and `Estimates.covered` marks the others. The same
      applies to a category of a covariate in which no contact answered, if that is too unlikely to
      be chance (p < 0.01).
    - **A group with missing outcomes but none recovered** has NaN for its mean, its quantiles and
      the coefficients that depend on it.
    - **A group in one cluster, or with identical outcomes,** has no interval.
    - **An effective sample size under 50** gets a warning, since coverage may then fall short. If
      clusters were drawn whole, the errors of both phases are summed by cluster, and that size
      counts clusters.
    - **Rare events.** If under ten recovered outcomes differ from their median, the variance and
      the interval allow for one more event, as in Fay and Feuer (1997).
    - **Extreme values** that lie 20 standard deviations from the rest and account for half of the
      variance are named in a note or warning.
    - **Skipped items.** Similar respondents who gave an item represent those who skipped it. This
      assumes that skipping does not depend on the outcome, given the covariates.
    - **Ineligible contacts.** The estimate is for the eligible units, whose number among the
      nonrespondents is estimated from the contacts. The estimate under MAR cannot exclude the
      others, which is part of its bias.
    - **Units that answered without being drawn** are left out, since the contacts represent them.
    - **Pending contacts** count as not having answered, and the result is marked as provisional.
    - **Waves.** If they stop for evidence, intervals and p-values allow for an interim analysis
      after each planned wave. They are ordinary ones if the waves stop for precision, and after an
      unplanned wave.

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
    if isinstance(recovered, str) and formula is None:  # As in estimate(follow_up, "y ~ x").
        formula = recovered
        recovered = None
    source = resolve_source(plan, recovered, data, choose_outcomes(formula, outcomes))
    has_quantiles = quantiles is not None and np.size(quantiles) > 0
    if source.study.sample.timing is not None:
        if formula is not None or link is not None or has_quantiles:
            raise refuse_survival_outcome("A formula, link= or quantiles=", "For groups, use by=.")
        phases = (
            source if isinstance(source, Phases) else Phases.from_follow_up(source.with_values())
        )
        return estimate_risks(phases, times, by, level=level, totals=totals)
    if times is not None:
        raise ModelError(
            "times= is for a censored outcome, such as Surv(time, dead). Leave it out."
        )
    uses_planned_target = formula is None and by is None and not has_quantiles
    return compute_estimates(
        source,
        formula,
        by,
        quantiles,
        link,
        level=level,
        planned=uses_planned_target,
        totals=totals,
    )


def choose_outcomes(formula: str | None, outcomes: Outcomes) -> Outcomes:
    """Return the outcomes on the left of a formula, or else those of the argument `outcomes`."""
    if has_survival_outcome(formula):
        raise refuse_survival_outcome("A formula", "For groups, use by=.")
    formula_outcomes = [] if formula is None else list(split_formula_by_outcome(formula))
    if formula_outcomes and outcomes is not None:
        raise ModelError(
            "Name the outcomes once: either on the left of the formula, or in outcomes= with a "
            "formula such as '~ arm'."
        )
    return formula_outcomes or outcomes


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Result):
    """Estimates corrected by a follow-up, beside those from the respondents and under MAR.

    `estimate` returns it, and `to_frame` describes its columns.
    """

    by_outcome: dict[str, list[EstimateRows] | MnarError]
    """Each outcome's rows (its means, its coefficients, or both), or why it has none."""
    level: float
    """The confidence level of the intervals."""
    notes: tuple[str, ...] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names, with any that have no estimate."""
        return tuple(self.by_outcome)

    def of(self, outcome: str) -> Estimates:
        """Return the estimates of one outcome, with the rows "mean" and so on."""
        if outcome not in self.by_outcome:
            raise ModelError(
                f"{outcome!r} is not among the estimated outcomes. "
                f"{suggest_name(outcome, self.by_outcome)}"
            )
        parts = self.by_outcome[outcome]
        if isinstance(parts, MnarError):
            raise parts
        # The notes that list the rows of all the outcomes give way to ones on this outcome's rows.
        with hold_warnings():
            notes_on_all_rows = self._check_rows()
            notes_on_its_rows = Estimates({outcome: parts}, self.level)._check_rows()
        other_notes = [
            note
            for note in select_outcome_notes(self.notes, outcome)
            if note not in notes_on_all_rows
        ]
        return Estimates({outcome: parts}, self.level, (*other_notes, *notes_on_its_rows))

    def _check_rows(self) -> list[str]:
        """Warn of the rows that are absent or unreliable, once for each cause."""
        return check_rows([(part, self._label_rows(part)) for part in self.parts])

    @cached_property
    def parts(self) -> list[EstimateRows]:
        """The rows of each outcome and target."""
        successes = [parts for parts in self.by_outcome.values() if isinstance(parts, list)]
        return [part for parts in successes for part in parts]

    @property
    def phases(self) -> Phases:
        """The study and the follow-up of the first outcome that has an estimate."""
        return self.parts[0].phases

    @property
    def target(self) -> Target:
        """What the first rows estimate: the mean, or a regression."""
        return self.parts[0].target

    @property
    def is_regression(self) -> bool:
        """Whether all the rows are coefficients. Any means would come first."""
        return self.parts[0].is_regression

    @property
    def primary_rows(self) -> pd.DataFrame:
        """The rows of one outcome that a design is made for."""
        return self.parts[-1].primary_rows

    @property
    def _has_several_outcomes(self) -> bool:
        return len(self.by_outcome) > 1

    def _label_rows(self, part: EstimateRows) -> list[str]:
        """Return a part's labels in the whole table.

        Of several outcomes, a label starts with the outcome's name, and that of the overall mean is
        the name alone.
        """
        if not self._has_several_outcomes:
            return list(part.table.index)
        labels = [f"{part.outcome}: {label}" for label in part.table.index]
        return labels if part.is_regression else [part.outcome, *labels[1:]]

    @cached_property
    def table(self) -> pd.DataFrame:
        """`to_frame` with the columns that it does not show, such as `bias_se`."""
        table = pd.concat([part.table.set_axis(self._label_rows(part)) for part in self.parts])
        if self._has_several_outcomes:
            # The overall means come first. An outcome that failed keeps an empty row.
            overall_means = [name for name in self.outcomes if name in table.index]
            if overall_means:
                order = [*self.outcomes, *table.index.drop(overall_means)]
            else:
                failed = [
                    name for name, parts in self.by_outcome.items() if isinstance(parts, MnarError)
                ]
                order = [*table.index, *failed]
            table = table.reindex(order)
        return table.rename_axis("quantity")

    @cached_property
    def _level_shares(self) -> dict[str, pd.DataFrame]:
        """The table of shares of each ordinal outcome."""
        phases_by_outcome = {part.outcome: part.phases for part in self.parts}
        tables = {}
        for outcome, phases in phases_by_outcome.items():
            if phases.study.model.family == "ordinal":
                nominal_level = adjust_level_for_looks(phases.follow_up, self.level)
                tables[outcome] = estimate_level_shares(phases, nominal_level)
        return tables

    def shares(self) -> pd.DataFrame:
        """Estimate the share of the population at each level of each ordinal outcome.

        Returns
        -------
        pandas.DataFrame
            A row for each outcome and level, with the columns of `to_frame`. The shares are for
            all the units, whatever groups or formula were asked for.
        """
        if not self._level_shares:
            raise ModelError(
                "shares() needs an ordinal outcome, and there is none. The mean of a binary "
                "outcome is already a proportion. For any other outcome, name an event, as in "
                "outcomes='I(cost > 0)'."
            )
        return pd.concat(self._level_shares, names=["outcome", "level"]).filter(_SHOWN_COLUMNS)

    def covariance(self) -> pd.DataFrame:
        """Compute the joint covariance of the overall means and coefficients, and their biases.

        Returns
        -------
        pandas.DataFrame
            Its rows and columns are ``("estimate", quantity)`` and ``("bias", quantity)``. It is
            NaN for a quantity that has no standard error.
        """
        linearised = [part.linearise() for part in self.parts]
        labels = []
        for part, (estimates, _) in zip(self.parts, linearised, strict=True):
            labels += self._label_rows(part)[: len(estimates.estimate)]
        covariance = compute_joint_covariance(linearised)
        standard_errors = self.table.loc[labels, ["se", "bias_se"]].to_numpy().T.ravel()
        lacks_se = np.isnan(standard_errors)
        covariance[lacks_se | lacks_se[:, None]] = np.nan

        index = pd.MultiIndex.from_product([["estimate", "bias"], labels])
        # The result has the table's order, and an empty row for an outcome that failed.
        shown = [label for label in self.table.index if label in labels or label in self.outcomes]
        order = pd.MultiIndex.from_product([["estimate", "bias"], shown])
        return pd.DataFrame(covariance, index, index).reindex(index=order, columns=order)

    @property
    def covered(self) -> pd.Series:
        """Which units the estimates are for: all, unless some could not have been recovered."""
        covered = np.all([part.phases.covered for part in self.parts], axis=0)
        return pd.Series(covered, self.phases.study.row_labels, name="covered")

    def tipping_point(self, value: float | None = None) -> pd.DataFrame:
        """Find how far those who did not answer must differ to bring each estimate to a value.

        With raking, this uses the unraked proportion who did not answer. It is an error if every
        contact answered.

        Parameters
        ----------
        value : float, optional
            The value to reach. The default is 0 for a coefficient, and for a mean its estimate
            under missing at random.

        Returns
        -------
        pandas.DataFrame
            The `value`, the `shift` that takes the estimate there, and the `shift_to_interval` that
            brings the value inside the interval. A shift is the difference between those who did
            not answer and those who did, at the same covariates, in the outcome's units. For a
            coefficient it takes the least favourable sign in each group. Quantiles have no row.
        """
        table = self.table[self.table["per_shift"] > 0]
        if table.empty:
            raise MnarError("Every contact answered, so there is no tipping point to find.")
        goal = pd.Series(value or 0.0, table.index)
        if value is None:
            regressions = [part for part in self.parts if part.is_regression]
            coefficients = [label for part in regressions for label in self._label_rows(part)]
            goal = goal.where(table.index.isin(coefficients), table["mar"])
        nearest_in_interval = np.clip(goal, table["low"], table["high"])
        return pd.DataFrame(
            {
                "value": goal,
                "shift": (goal - table["estimate"]) / table["per_shift"],
                "shift_to_interval": (goal - nearest_in_interval) / table["per_shift"],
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
        """Estimate the difference between two arms, if those who did not answer differ in each.

        A shift is added to the outcomes of each arm's contacts who did not answer. It also applies
        to unreachable units, and to uncontacted units that would not have answered, whose number is
        estimated from the contacts. It does not apply to items that respondents skipped.

        The estimates must be a regression of one outcome, without raking or a finite population
        correction. Otherwise use `tipping_point`, whose figures differ somewhat because it uses the
        fitted probabilities of answering and a fixed width of the interval.

        Parameters
        ----------
        arm : str
            The column of arms, which is in the estimates' formula.
        shifts : list of float, optional
            From 2 to 201 differences between those who did not answer and those who did, at the
            same covariates, in the outcome's units. Each pair is tried. The default spans one
            standard deviation each way, or three if that shows no tipping point. For a binary
            outcome a shift is in the proportion, such as 0.05 for five percentage points, and the
            default covers every proportion from 0 to 1.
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
        if self._has_several_outcomes:
            names = [part.outcome for part in self.parts if part.is_regression] or self.outcomes
            if len(names) > 1:
                raise ModelError(
                    f"tipping_grid() takes one outcome. Choose it first, as in .of({names[0]!r})."
                )
            return self.of(names[0]).tipping_grid(arm, shifts, quantity=quantity, value=value)
        return compute_tipping_grid(
            self.parts[-1],
            arm,
            quantity=quantity,
            shifts=shifts,
            value=value,
            level=self.level,
            notes=self.notes,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each estimate with its interval, and the two estimates that ignore the follow-up.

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
        if not self._has_several_outcomes:
            axis_label = self.target.model.response
            if self.target.is_logistic:
                axis_label = f"log odds of {axis_label}"
            rows = self._select_plotted_rows(self.parts[0])
            return plot_estimates(rows, axis_label, ax, mark_zero=self.is_regression)

        if not self.is_regression:
            means = [part for part in self.parts if not part.is_regression]
            outcome_sds = pd.Series({part.outcome: part.outcome_sd for part in means})
            return plot_biases(self.table.loc[list(self.outcomes)], outcome_sds, self.level, ax)

        tables = []
        units = []
        for part in self.parts:
            scale = 1.0 if part.target.is_logistic else part.outcome_sd
            tables.append(self._select_plotted_rows(part) / scale)
            units.append("log odds" if part.target.is_logistic else "standard deviations")
        axis_label = f"Coefficient, in {' or '.join(dict.fromkeys(units))} of each outcome"
        return plot_estimates(pd.concat(tables), axis_label, ax, mark_zero=True)

    def _select_plotted_rows(self, part: EstimateRows) -> pd.DataFrame:
        """Leave out an intercept and a transformed mean, unless there is no other row."""
        table = part.table.set_axis(self._label_rows(part))
        is_on_other_scale = part.table.index.isin(["Intercept", part.transformed_mean_label])
        return table if is_on_other_scale.all() else table[~is_on_other_scale]

    @property
    def title(self) -> str:
        """What is estimated, for which share of the units, and at which confidence level."""
        if self._has_several_outcomes:
            title = f"Estimates for {len(self.outcomes)} outcomes"
        elif self.is_regression:
            title = f"Estimates for {self.target}"
        else:
            title = f"Estimates for {self.target.model.outcome}"
        if not self.covered.all():
            title += f" ({self.covered.mean():.0%} of the units)"
        if self.phases.follow_up is not None:
            title += ", corrected by the follow-up"
        return mark_if_provisional(f"{title}, with {100 * self.level:g}% intervals", self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each quantity.

        Returns
        -------
        pandas.DataFrame
            Of several outcomes, the overall means come first, under the outcomes' names. Other rows
            have labels such as ``cost: mean, sex = F`` or ``cost: arm[T.b]``. The columns are:

            - `estimate`, `se`: the corrected estimate and its sandwich standard error.
            - `low`, `high`: Student's interval with Satterthwaite's degrees of freedom, lengthened
              on the side of the longer tail. A quantile has Woodruff's interval, which can have no
              width if values are tied.
            - `respondents`: the estimate from the stage-one respondents alone.
            - `mar`: the estimate from stage one, adjusted as if outcomes were missing at random.
            - `pvalue`: for a coefficient, one minus the level at which its interval reaches 0.
            - `bias`, `bias_low`, `bias_high`: `mar` minus `estimate`, with its interval. A
              quantile's bias has no interval.
        """
        return self.table[[name for name in _SHOWN_COLUMNS if name in self.table]].copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, without the columns that do not fit or apply."""
        table = self.to_frame()
        if self.phases.follow_up is None:
            table = table.drop(columns=[*BIAS_COLUMNS, "respondents", "mar"], errors="ignore")
        elif self._has_several_outcomes:
            table = table.drop(columns=["se", "respondents"])
        return select_printed_columns(table)

    def _list_key_sentences(self) -> list[str]:
        return explain_table(self)

    def conclusion(self) -> str:
        """State the main estimates, their bias under MAR, and what they assume."""
        return describe_estimates(self)


def compute_estimates(
    source: FollowUp | Phases,
    formula: str | None = None,
    by: str | Sequence[str] | None = None,
    quantiles: Sequence[float] | float | None = (),
    link: str | None = None,
    *,
    level: float = 0.95,
    planned: bool = False,
    totals: PopulationTotals = None,
) -> Estimates:
    """Do the work of `estimate` for a follow-up, or for the `Phases` of a complete study.

    With `planned`, an outcome's formula is the plan's target, if it has one.
    """
    level = require_proportion("level", level)
    group_columns = [] if by is None else read_column_names("by", by)
    probabilities = _read_quantiles(quantiles)
    if formula is not None and (group_columns or probabilities):
        raise ModelError(
            "by= and quantiles= cannot be combined with a formula. Make two calls, or write the "
            f"groups into the formula, as in '{source.study.model.outcome} ~ arm * sex'."
        )
    phases = source if isinstance(source, Phases) else Phases.from_follow_up(source)
    estimator = _Estimator(
        follow_up=phases.follow_up,
        formula=formula,
        uses_planned_target=planned,
        link=link,
        by=group_columns,
        quantiles=probabilities,
        level=level,
        nominal_level=adjust_level_for_looks(phases.follow_up, level),
        notes_on_looks=describe_allowance_for_looks(phases.follow_up, level),
        margins=build_raking_margins(phases, totals),
    )
    results = analyse_each_outcome(source, estimator.estimate_outcome, "estimate")
    estimates = Estimates(results.by_outcome, level, results.notes)
    return replace(estimates, notes=(*estimates.notes, *estimates._check_rows()))


@dataclass(frozen=True, eq=False)
class _Estimator:
    """The checked arguments of one call of `estimate`, which are applied to each outcome."""

    follow_up: FollowUp | None
    """That of all the outcomes."""
    formula: str | None
    uses_planned_target: bool
    link: str | None
    by: list[str]
    quantiles: list[float]
    level: float
    nominal_level: float
    """The level at which an interval is computed, so that it has `level` after waves."""
    notes_on_looks: list[str]
    margins: tuple[Margin, ...]

    @cached_property
    def _adjust_pvalues(self) -> Callable[[Floats], Floats]:
        return make_pvalue_adjustment(self.follow_up, self.level)

    def estimate_outcome(self, phases: Phases, notes: list[str]) -> list[EstimateRows]:
        """Return one outcome's means, its coefficients or both, and append to its `notes`."""
        phases = replace(phases, margins=self.margins)
        model = phases.study.model
        formula = self._choose_formula(phases)
        notes += [
            *phases.notes,
            *warn_of_incomplete_coverage(phases),
            *warn_of_unreachable_units(phases),
            *describe_ineligible_contacts(phases),
            *self.notes_on_looks,
            *describe_raking(phases),
        ]

        # Several planned outcomes all get their means, and the link is then for the regressions.
        has_several_outcomes = self.follow_up is not None and self.follow_up.has_several_outcomes
        always_has_mean = self.uses_planned_target and has_several_outcomes
        parts = []
        if formula is None or always_has_mean:
            target = Target.from_formula(model, None, None if always_has_mean else self.link)
            means = estimate_means(
                phases,
                target,
                by=self.by,
                quantiles=self.quantiles,
                level=self.nominal_level,
                notes=notes,
            )
            parts.append(means)
        if formula is not None:
            target = Target.from_formula(model, formula, self.link)
            regression = estimate_coefficients(phases, target, self.nominal_level, notes)
            regression.table["pvalue"] = self._adjust_pvalues(regression.table["pvalue"].to_numpy())
            parts.append(regression)
        notes += _check_estimates(phases, parts)
        return parts

    def _choose_formula(self, phases: Phases) -> str | None:
        """Return this outcome's part of the plan's target or of the user's formula, if any."""
        formula = self.formula
        if self.uses_planned_target and phases.follow_up is not None:
            formula = phases.follow_up.target
        return (
            select_outcome_formula(formula, phases.study.model.outcome, phases.study.column)
            or self.formula
        )


def _read_quantiles(quantiles: Sequence[float] | float | None) -> list[float]:
    """Return the quantiles' probabilities without repeats. Each must lie between 0 and 1."""
    if quantiles is None:
        return []
    distinct = dict.fromkeys(np.atleast_1d(quantiles).tolist())
    return [require_proportion("Each quantile", probability) for probability in distinct]


def _check_estimates(phases: Phases, parts: list[EstimateRows]) -> list[str]:
    """Return the notes on one outcome's raking categories and extreme values."""
    notes: list[str] = [*_warn_of_thin_categories(phases, parts)]
    if phases.follow_up is not None:
        rows = np.flatnonzero(phases.covered & ~np.isnan(phases.known_outcomes))
        values = parts[0].target.model.to_response(phases.known_outcomes[rows])
        notes += describe_extreme_values(phases.follow_up, rows, values)
    return notes


def _warn_of_thin_categories(phases: Phases, parts: list[EstimateRows]) -> list[Note]:
    """Name the raked categories that may be why an estimate or its bias has no interval."""
    if not phases.margins:
        return []
    if not any(part.table.filter(["se", "bias_se"]).isna().any(axis=None) for part in parts):
        return []
    sample = phases.build_mean_sample()
    if sample.raked.leverage.name_thin_categories():
        return [warn(sample.raked.leverage.explain_thin_categories())]
    if phases.follow_up is None:
        return []
    try:
        mar_sample = phases.build_mar_sample(sample, Target.from_formula(phases.study.model).model)
        leverage = mar_sample.raked.leverage
    except DataError:  # A category may have no respondent, and then there is no bias.
        return []
    if not leverage.name_thin_categories():
        return []
    cause = leverage.explain_thin_categories()
    return [warn(f"The bias has no interval, because there are too few respondents. {cause}")]
