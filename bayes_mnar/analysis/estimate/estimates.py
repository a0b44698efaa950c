"""The estimates that a study publishes, beside those that ignore its follow-up."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimate.result import Estimates
from bayes_mnar.analysis.phases import Phases, extreme_notes
from bayes_mnar.checks.answering import silent_groups
from bayes_mnar.data import columns
from bayes_mnar.errors import DataError, FitError, ModelError, listing, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.inference.estimators import Distribution, DoubleSample, regression, unsupported
from bayes_mnar.inference.targets import Target, solve
from bayes_mnar.limits import proportion, require_within
from bayes_mnar.model.basis import independent_rows, require_independent
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.terms import require_finite
from bayes_mnar.names import quoted
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

FEW = 50
"""The effective number of recovered outcomes below which an interval gets a warning."""
_MOST_GROUPS = 200
_EXTREME = "A mean and its interval turn on that. Correct any error, or see `quantiles` as well."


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
        A plan, a follow-up, or the model of a study with no missing outcome.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns. For a model, the complete data.
    formula : str, optional
        A regression to estimate in place of the mean. ``"cost ~ arm"`` gives the differences
        between arms. Without `by` or `quantiles`, the default is the plan's target.
    by : str, optional
        A column whose groups each get a mean, and any quantiles.
    quantiles : list of float, optional
        Shares between 0 and 1, such as ``[0.5]`` for the median.
    link : {"identity", "logit"}, optional
        A linear or a logistic regression. The default is logistic for the Bernoulli family.
    data : pandas.DataFrame, optional
        The study's table, if `formula` or `by` names a column that the plan does not hold. A
        covariate that differs from the plan's is taken as corrected.
    level : float, default 0.95
        The confidence level.

    Returns
    -------
    Estimates
        A row for each quantity, with `estimate`, `se`, `low` and `high`, and the answers from the
        `respondents` alone and under `mar`. A figure that would rest on no data is NaN, and a
        warning says why.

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
    if (
        phases.follow_up
        and formula is None
        and by is None
        and (quantiles is None or not np.size(quantiles))
    ):
        formula = phases.follow_up.target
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
    notes = [*phases.notes, *phases.coverage_notes(), *phases.unreachable_notes()]
    if formula is None:
        parts = list(_summaries(phases, target, by, shares, level, notes))
    else:
        parts = [_coefficients(phases, target, level, notes)]
    table = pd.concat(parts).rename_axis("quantity")
    if model.family == "bernoulli" and formula is None:
        table[["low", "high"]] = table[["low", "high"]].clip(0, 1)
    notes += [*_gap_notes(table), *_size_notes(table), *_tie_notes(table)]
    if phases.follow_up is not None:
        known = np.flatnonzero(phases.covered & ~np.isnan(phases.raw))
        values = target.model.to_response(phases.raw[known])
        notes += extreme_notes(phases.follow_up, known, values, _EXTREME)
    return Estimates(phases, target, formula is not None, table, level, tuple(notes))


class _Samples(NamedTuple):
    """The double sample, and the two that it is compared with."""

    own: DoubleSample
    others: dict[str, DoubleSample]

    @classmethod
    def of(
        cls, phases: Phases, target: Target, terms: Floats, inside: Flags, groups: Any = None
    ) -> "_Samples":
        own = phases.sample(target.model, terms, inside, groups)
        if phases.follow_up is None:
            return cls(own, {"respondents": own, "mar": own})
        if (own.uncertain & inside).any() and len(own.drawn) < 2:
            raise DataError(
                f"{len(own.drawn)} recovered outcomes cannot stand for the missing ones. An "
                "estimate needs at least 2, and a trustworthy interval many more."
            )
        others = {
            "respondents": phases.respondents(target.model, inside),
            "mar": phases.under_mar(own),
        }
        return cls(own, others)


def _summaries(
    phases: Phases, target: Target, by: str | None, shares: list[float], level: float, notes: list
) -> Iterator[pd.DataFrame]:
    """The mean and the quantiles, for everyone and for each group."""
    model, everyone = phases.study.model, np.ones((1, len(phases.study)))

    def rows(samples: _Samples, member: Floats, label: str) -> Iterator[pd.DataFrame]:
        yield _rows(phases, samples, member[None], [f"mean{label}"], False, level)
        if shares:
            yield _quantiles(phases, samples, member, label, shares, level)

    yield from rows(_Samples.of(phases, target, everyone[:0], phases.covered), everyone[0], "")
    if by is not None:
        groups, labels = _groups(phases, by, notes)
        grouped = _Samples.of(phases, target, everyone[:0], phases.covered, groups)
        for code, label in labels.items():
            yield from rows(grouped, (groups == code).astype(float), label)
    if model.transform:
        on_scale = Target.of(model, f"{model.transform.name}({quoted(model.outcome)}) ~ 1")
        samples = _Samples.of(phases, on_scale, everyone[:0], phases.covered)
        yield _rows(phases, samples, everyone, [f"mean of {model.response}"], False, level)


def _groups(phases: Phases, by: str, notes: list[str]) -> tuple[Integers, dict[int, str]]:
    """Each unit's group, and the label of each group that has outcomes."""
    if not isinstance(by, str):
        raise ModelError(f"`by` is the name of one column, not {by!r}. Join several into one.")
    values = pd.Series(columns.covariate(phases.columns([by])[by], True))
    remedy = "Cut a number into bands first, or use it in a formula."
    require_within(len(values.cat.categories), _MOST_GROUPS, "groups", remedy)
    if values.hasnans:
        levels = list(dict.fromkeys([*values.cat.categories, NOT_RECORDED]))
        values = values.cat.set_categories(levels).fillna(NOT_RECORDED)
    codes, names = values.cat.codes.to_numpy(np.int64), values.cat.categories
    enough = np.bincount(codes, phases.covered & ~np.isnan(phases.raw), len(names)) >= 2
    if not enough.all():
        notes.append(
            warn(
                f"The groups {listing(names[~enough])} of {by!r} have under two known outcomes "
                "among the units covered, and so have no estimate."
            )
        )
    if (done := phases.follow_up) is not None:
        asked = done.approached & done.covered
        if silent := silent_groups(values.to_frame(by), asked, done.recovered):
            text = (
                f"None of the contacts with {listing(silent)} answered. The overall figures assume "
                "that the units missing there are like those recovered elsewhere."
            )
            notes.append(warn(text))
    return codes, {int(code): f", {by} = {names[code]}" for code in np.flatnonzero(enough)}


def terms_of(
    phases: Phases, target: Target, covered: Flags, notes: list[str]
) -> tuple[Floats, list[str], Flags]:
    """The target's terms, their names, and the units `covered` that have its covariates."""
    model, given = target.model, phases.columns(target.model.covariates)
    usable = np.ones(len(given), dtype=bool)
    for name, column in given.items():
        values = pd.Series(columns.covariate(column, name in model.categorical))
        if (lacking := columns.unusable(values, model)).any():
            usable &= ~lacking
            notes.append(
                warn(f"{lacking.sum():,} rows have no {name!r}. The regression is for the others.")
            )
    inside = usable & covered
    frame = columns.covariate_frame(given[inside], model)
    for name, column in frame.items():
        if column.nunique() < 2 <= given[name][usable].nunique():
            raise DataError(
                f"{name!r} has one value among the units that the follow-up covers, so its effect "
                "has no corrected estimate. Recover outcomes at its other values, or see `bounds`."
            )
    basis = target.basis(frame)
    terms = np.zeros((len(basis.names), len(inside)))
    terms[:, inside] = basis(frame)
    require_finite(terms, basis.names, phases.study.labels, "Use a transform that is defined.")
    return terms, list(basis.names), inside


def _coefficients(phases: Phases, target: Target, level: float, notes: list[str]) -> pd.DataFrame:
    terms, names, inside = terms_of(phases, target, phases.covered, notes)
    model, known = target.model, inside & ~np.isnan(phases.raw)
    require_independent(terms[:, known], tuple(names), "the formula, among the known outcomes")
    if target.logistic and not np.isin(model.to_response(phases.raw[known]), (0, 1)).all():
        raise ModelError("A logistic regression needs outcomes of 0 and 1. Use link='identity'.")
    if any(NOT_RECORDED in name for name in names):
        notes.append(
            f"Gaps in the covariates are a value of their own, '{NOT_RECORDED}'. So these are not "
            "the coefficients of a regression on the unrecorded values."
        )
    samples = _Samples.of(phases, target, terms, inside)
    return _rows(phases, samples, terms, names, target.logistic, level)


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
    answering = 1.0 if phases.follow_up is None else phases.follow_up.answering
    silent = phases.study.missing * (1 - answering)
    table["per_shift"] = np.abs(influence) @ silent
    table["effective"] = _effective(samples.own, influence)
    rows = _supported(pd.DataFrame(table, index=list(names)), samples.own, terms, influence)
    # Outcomes that are all alike show no variance, though others may differ. A census has none.
    design, size = phases.study.survey_design, np.abs(influence) @ np.abs(samples.own.predicted)
    if design is None or (design.sampled_share[influence.any(axis=0)] < 1).any():
        rows.loc[found.se <= 1e-12 * size, ["se", "low", "high"]] = np.nan
    return rows


def _supported(
    table: pd.DataFrame, sample: DoubleSample, terms: Floats, influence: Floats
) -> pd.DataFrame:
    """The table without the corrected figures that no recovered outcome bears on."""
    unknown = np.flatnonzero(np.isnan(sample.y) & (sample.weights > 0))
    blind = unsupported(terms, influence, sample.drawn, unknown)
    table.loc[blind, table.columns.difference(["respondents", "mar"])] = np.nan
    return table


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
        row = pd.DataFrame(found._asdict() | {"effective": _effective(own.sample, influence)})
        rows.append(_supported(row, own.sample, member[None], influence))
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


def _gap_notes(table: pd.DataFrame) -> list[Note]:
    absent, notes = table["estimate"].isna(), []
    if absent.any():
        notes.append(
            f"There is no corrected estimate for {listing(table.index[absent])}: no outcome was "
            "recovered in a group on which it depends. Merge groups, recover more, or see `bounds`."
        )
    if (bare := table["se"].isna() & ~absent).any():
        notes.append(
            f"There is no interval for {listing(table.index[bare])}, because the data cannot show "
            "its variance: it rests on a single cluster or unit, on strata with one cluster each, "
            "or on outcomes that are all alike. Merge small groups."
        )
    return list(map(warn, notes))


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
