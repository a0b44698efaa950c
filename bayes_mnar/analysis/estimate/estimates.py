"""The estimates that a study publishes, beside those that ignore its follow-up."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimate.result import Estimates
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, FitError, ModelError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.inference.estimators import Distribution, DoubleSample, regression
from bayes_mnar.inference.targets import Target, solve
from bayes_mnar.limits import proportion, require_within
from bayes_mnar.model.basis import independent_rows, require_independent
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import require_finite
from bayes_mnar.names import quoted
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Floats

FEW = 50
"""The effective number of recovered outcomes below which an interval gets a warning."""
_MOST_GROUPS = 200


def estimate(
    plan: Plan | FollowUp | SelectionModel,
    recovered: pd.DataFrame | pd.Series | str | None = None,
    formula: str | None = None,
    *,
    by: str | None = None,
    quantiles: Sequence[float] | float = (),
    link: str | None = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
) -> Estimates:
    """Estimate means, quantiles or a regression, corrected by the follow-up.

    The estimates rest on the known chances of recovery. They hold whatever made the outcomes go
    missing, and the model serves precision alone.

    Parameters
    ----------
    plan : Plan, FollowUp or SelectionModel
        A plan, the result of `external_follow_up`, or the model of a study with no missing outcome.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns. For a model, the complete data.
    formula : str, optional
        A regression to estimate in place of the mean. ``"cost ~ arm"`` gives the differences
        between arms.
    by : str, optional
        A column whose groups each get a mean, and any quantiles.
    quantiles : list of float, optional
        Shares between 0 and 1, such as ``[0.5]`` for the median.
    link : {"identity", "logit"}, optional
        A linear or a logistic regression. The default is logistic for the Bernoulli family.
    data : pandas.DataFrame, optional
        The study's table, if `formula` or `by` names a column that the plan does not hold.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Estimates
        A row for each quantity, with `estimate`, `se`, `low` and `high`, and the answers from the
        `respondents` alone and under `mar`.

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
    if isinstance(recovered, str) and formula is None and not isinstance(plan, Plan):
        recovered, formula = None, recovered
    phases = Phases.of(plan, recovered, data)
    return estimates_of(phases, formula, by, quantiles, link, level)


def estimates_of(
    phases: Phases,
    formula: str | None = None,
    by: str | None = None,
    quantiles: Any = (),
    link: str | None = None,
    level: float = 0.95,
) -> Estimates:
    """`estimate` for a study whose recovered values have been joined to it."""
    level, model = proportion("level", level), phases.study.model
    asked = [] if quantiles is None else np.atleast_1d(quantiles).tolist()
    shares = [proportion("Each of `quantiles`", share) for share in dict.fromkeys(asked)]
    if formula is not None and (by is not None or shares):
        raise ModelError(
            "`by` and `quantiles` go with the mean, and not with a formula. Make two calls, or "
            f"write the groups into the formula, as in '{model.outcome} ~ arm * sex'."
        )
    target = Target.of(model, formula, link)
    notes = [*phases.notes, *phases.coverage_notes(), *phases.answering_notes()]
    if formula is None:
        parts = list(_summaries(phases, target, by, shares, level, notes))
    else:
        parts = [_coefficients(phases, target, level, notes)]
    table = pd.concat(parts).rename_axis("quantity")
    if model.family == "bernoulli" and formula is None:
        table[["low", "high"]] = table[["low", "high"]].clip(0, 1)
    notes += [*_size_notes(table), *_tie_notes(table)]
    return Estimates(phases, target, formula is not None, table, level, tuple(notes))


class _Samples(NamedTuple):
    """The double sample, and the two that it is compared with."""

    own: DoubleSample
    others: dict[str, DoubleSample]

    @classmethod
    def of(cls, phases: Phases, target: Target, terms: Floats, inside: Flags) -> "_Samples":
        own = phases.sample(target.model, terms, inside)
        if phases.follow_up is None:
            return cls(own, {"respondents": own, "mar": own})
        if (own.uncertain & inside).any() and len(own.drawn) < 2:
            raise DataError(
                f"{len(own.drawn)} recovered outcomes cannot stand for the missing ones. An "
                "estimate needs at least 2, and a trustworthy interval many more."
            )
        others = {
            "respondents": phases.respondents(target.model, inside),
            "mar": phases.under_mar(target.model, terms, inside),
        }
        return cls(own, others)


def _summaries(
    phases: Phases, target: Target, by: str | None, shares: list[float], level: float, notes: list
) -> Iterator[pd.DataFrame]:
    """The mean and the quantiles, for everyone and for each group."""
    model, everyone = phases.study.model, {"": np.ones(len(phases.study))}
    groups = everyone | ({} if by is None else _groups(phases, by, notes))
    dummies = np.array(list(groups.values())[1:]).reshape(-1, len(phases.study))
    whole = _Samples.of(phases, target, dummies[:0], phases.covered)
    grouped = _Samples.of(phases, target, dummies, phases.covered) if len(dummies) else whole
    for label, member in groups.items():
        samples = grouped if label else whole
        yield _rows(phases, samples, member[None], [f"mean{label}"], False, level)
        if shares:
            yield _quantiles(phases, samples, member, label, shares, level)
    if model.transform:
        on_scale = Target.of(model, f"{model.transform.name}({quoted(model.outcome)}) ~ 1")
        samples = _Samples.of(phases, on_scale, dummies[:0], phases.covered)
        yield _rows(phases, samples, groups[""][None], [f"mean of {model.response}"], False, level)


def _groups(phases: Phases, by: str, notes: list[str]) -> dict[str, Floats]:
    if not isinstance(by, str):
        raise ModelError(f"`by` is the name of one column, not {by!r}. Join several into one.")
    values = pd.Series(columns.covariate(phases.columns([by])[by], True))
    remedy = "Cut a number into bands first, or use it in a formula."
    require_within(len(values.cat.categories), _MOST_GROUPS, "groups", remedy)
    members = {level: (values == level).to_numpy() for level in values.cat.categories}
    if values.hasnans:
        members[NOT_RECORDED] = values.isna().to_numpy() | members.get(NOT_RECORDED, False)
    known = phases.covered & ~np.isnan(phases.raw)
    if empty := [level for level, member in members.items() if np.sum(member & known) < 2]:
        notes.append(
            warn(
                f"The groups {listing(empty)} of {by!r} have under two known outcomes among the "
                "units covered, and so have no estimate."
            )
        )
    return {f", {by} = {k}": v.astype(float) for k, v in members.items() if k not in empty}


def _coefficients(phases: Phases, target: Target, level: float, notes: list[str]) -> pd.DataFrame:
    model, given = target.model, phases.columns(target.model.covariates)
    usable = np.ones(len(given), dtype=bool)
    for name, column in given.items():
        values = pd.Series(columns.covariate(column, name in model.categorical))
        if (lacking := columns.unusable(values, model)).any():
            usable &= ~lacking
            notes.append(
                warn(f"{lacking.sum():,} rows have no {name!r}. The regression is for the others.")
            )
    inside = usable & phases.covered
    frame = columns.covariate_frame(given[inside], model)
    basis = target.basis(frame)
    terms = np.zeros((len(basis.names), len(inside)))
    terms[:, inside] = basis(frame)
    require_finite(terms, basis.names, phases.study.labels, "Use a transform that is defined.")
    known = inside & ~np.isnan(phases.raw)
    require_independent(terms[:, known], basis.names, "the formula, among the known outcomes")
    if target.logistic and not np.isin(model.to_response(phases.raw[known]), (0, 1)).all():
        raise ModelError("A logistic regression needs outcomes of 0 and 1. Use link='identity'.")
    if any(NOT_RECORDED in name for name in basis.names):
        notes.append(
            f"Gaps in the covariates are a value of their own, '{NOT_RECORDED}'. So these are not "
            "the coefficients of a regression on the unrecorded values."
        )
    samples = _Samples.of(phases, target, terms, inside)
    return _rows(phases, samples, terms, basis.names, target.logistic, level)


def _rows(
    phases: Phases,
    samples: _Samples,
    terms: Floats,
    names: Sequence[str],
    logistic: bool,
    level: float,
) -> pd.DataFrame:
    found, influence = regression(samples.own, phases.study.survey_design, terms, logistic, level)
    table = found._asdict()
    for name, other in samples.others.items():
        table[name] = _compared(other, terms, logistic)
    silent = phases.study.missing * (1 - phases.answering)
    table["per_shift"] = np.abs(influence) @ silent
    table["effective"] = _effective(samples.own, influence)
    return pd.DataFrame(table, index=list(names))


def _compared(sample: DoubleSample, terms: Floats, logistic: bool) -> Floats:
    """An answer that ignores the follow-up, or NaN where stage one alone gives none."""
    known = ~np.isnan(sample.y) & (sample.weights > 0)
    if len(terms) == 1 and not (terms[0] != 0)[known].any():
        return np.full(1, np.nan)
    if len(terms) > 1 and not independent_rows(terms[:, known]).all():
        return np.full(len(terms), np.nan)
    try:
        return solve(terms, sample.completed, sample.weights, logistic)[0]
    except FitError:
        return np.full(len(terms), np.nan)


def _quantiles(
    phases: Phases, samples: _Samples, member: Floats, label: str, shares: list[float], level: float
) -> pd.DataFrame:
    own, rows = Distribution(samples.own, member), []
    for share in shares:
        found, influence = own.intervals(share, phases.study.survey_design, level)
        rows.append(
            pd.DataFrame(found._asdict() | {"effective": _effective(own.sample, influence)})
        )
    table = pd.concat(rows).set_axis([f"quantile {share:g}{label}" for share in shares])
    has_respondents = (member * phases.covered * ~phases.study.missing).any()
    for name, other in samples.others.items():
        table[name] = (
            Distribution(other, member).quantile(np.array(shares)) if has_respondents else np.nan
        )
    return table


def _effective(sample: DoubleSample, influence: Floats) -> Floats:
    """The effective number of recovered outcomes, or infinity where they hardly matter."""
    size = np.abs(influence)
    matters = size @ sample.uncertain > 0.01 * size.sum(axis=1)
    return np.where(matters, sample.effective_size(influence), np.inf)


def _size_notes(table: pd.DataFrame) -> list[Note]:
    few = table["effective"][table["effective"] < FEW]
    if few.empty:
        return []
    which = "" if len(few) == len(table) else f" for {listing(few.index)}"
    return [
        warn(
            f"Allowing for their unequal chances, the recovered outcomes count for as few as "
            f"{few.min():.0f}{which}. With under {FEW}, an interval can cover less often than "
            "stated, above all for a skewed or rare outcome. More contacts, or a design that "
            "is made for this estimate, would mend that."
        )
    ]


def _tie_notes(table: pd.DataFrame) -> list[str]:
    tied = [name for name in table.index[table["low"] == table["high"]] if "quantile" in name]
    text = (
        f"The interval of {listing(tied)} has no width, because many units share that value. It "
        "says that no other value is plausible, and its standard error of 0 has no meaning."
    )
    return [text] if tied else []
