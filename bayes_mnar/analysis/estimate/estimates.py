"""The estimates that a study publishes, beside those that ignore its follow-up."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimate.result import Estimates
from bayes_mnar.analysis.estimate.rows import Part, coefficients, summaries
from bayes_mnar.analysis.looks import allowing_for_looks, interval_level, looks_note
from bayes_mnar.analysis.outcomes import Outcomes, each_outcome, names_in, source_of
from bayes_mnar.analysis.phases import Phases, extreme_notes
from bayes_mnar.analysis.totals import Totals, margins_of, raking_notes
from bayes_mnar.errors import DataError, ModelError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.inference.targets import Target, formula_for, outcomes_in
from bayes_mnar.limits import proportion
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Note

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
    return estimates_of(source, formula, by, quantiles, link, level, planned, totals)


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
    level, groups = proportion("level", level), [] if by is None else names_in("by", by)
    asked = [] if quantiles is None else np.atleast_1d(quantiles).tolist()
    shares = [proportion("Each quantile", share) for share in dict.fromkeys(asked)]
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
            parts.append(summaries(phases, mean, groups, shares, wider, notes))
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
            f"There is no corrected estimate for {listing(table.index[absent])}: no outcome was "
            "recovered in a group on which it depends. Merge groups, recover more, or see bounds()."
        )
    if (bare := np.isnan(table["se"].to_numpy()) & ~absent).any():
        notes.append(
            f"There is no interval for {listing(table.index[bare])}, because the data cannot show "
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
    which = part.target if len(few) == len(table) else listing(few.index)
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
        f"The interval of {listing(tied)} has no width, because many units share that value. It "
        "says that no other value is plausible, and its standard error of 0 has no meaning."
    )
    return [text] if tied else []
