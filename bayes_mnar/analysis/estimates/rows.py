"""One outcome's rows in the table of estimates: means and quantiles, or coefficients."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import labels_of
from bayes_mnar.checks.answering import silent_groups
from bayes_mnar.data import columns
from bayes_mnar.display import format_number
from bayes_mnar.errors import DataError, FitError, ModelError, format_list, warn
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import Distribution, Regression, unsupported
from bayes_mnar.estimators.targets import Target, solve
from bayes_mnar.files.labels import as_code, meanings
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.limits import require_within
from bayes_mnar.model.basis import independent_rows, require_independent
from bayes_mnar.model.scales import scores
from bayes_mnar.model.selection import level_names
from bayes_mnar.model.terms import require_finite
from bayes_mnar.names import quote_column
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

BIAS = ("bias", "bias_se", "bias_low", "bias_high")
_MOST_GROUPS = 200
_UNCORRECTED = ("respondents", "mar")


class Part(NamedTuple):
    """The rows for one outcome and one target."""

    phases: Phases
    target: Target
    table: pd.DataFrame
    terms: Floats | None
    """Those of a regression, and None for the mean."""
    inside: Flags

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.phases.study.model.outcome

    @property
    def is_regression(self) -> bool:
        """Whether the rows are coefficients."""
        return self.terms is not None

    @property
    def spread(self) -> float:
        """The standard deviation of the known outcomes."""
        return float(np.nanstd(self.target.model.to_response(self.phases.raw)))

    @property
    def aimed_at(self) -> pd.DataFrame:
        """The rows that a design serves: the mean, or the coefficients of the first term."""
        if not (self.is_regression and self.target.model.covariates):
            return self.table.iloc[:1]
        basis = self.target.basis(self.phases.columns(self.target.model.covariates))
        first = next(owner for owner in basis.owners if owner.degree)
        pairs = zip(basis.names, basis.owners, strict=True)
        return self.table.reindex([name for name, owner in pairs if owner == first])

    def leading(self) -> tuple[Linearised, Linearised]:
        """The overall mean or the coefficients, and their biases. They are too large to keep."""
        one = np.ones((1, len(self.inside)))
        wanted, terms = (one[:0], one) if self.terms is None else (self.terms, self.terms)
        samples = _Samples.of(self.phases, self.target, wanted, self.inside)
        return _with_bias(self.phases, samples, terms, logistic=self.target.logistic)[1:]


class _Samples(NamedTuple):
    """The double sample, and the two that it is compared with."""

    own: DoubleSample
    respondents: DoubleSample
    mar: DoubleSample

    @classmethod
    def of(
        cls, phases: Phases, target: Target, terms: Floats, inside: Flags, groups: Any = None
    ) -> "_Samples":
        own = phases.sample(target.model, terms, inside, groups)
        if (own.uncertain & inside).any() and len(own.answered) < 2:
            raise DataError(
                f"{len(own.answered)} recovered outcomes cannot stand for the missing ones. An "
                "estimate needs at least 2, and a trustworthy interval many more."
            )
        if own.margins:
            own.raked.leverage.require_variance()
        if phases.follow_up is None:
            return cls(own, own, own)
        return cls(
            own, phases.respondents(target.model, inside), phases.under_mar(own, target.model)
        )


def summaries(
    phases: Phases, target: Target, by: list[str], shares: list[float], level: float, notes: list
) -> Part:
    """The mean and the quantiles, for everyone and for each group."""
    model, everyone = phases.study.model, np.ones((1, len(phases.study)))

    def rows(samples: _Samples, member: Floats, label: str) -> Iterator[pd.DataFrame]:
        yield _rows(phases, samples, member[None], [f"mean{label}"], level)
        if shares:
            yield _quantiles(phases, samples, member, label, shares, level=level, notes=notes)

    tables = [*rows(_Samples.of(phases, target, everyone[:0], phases.covered), everyone[0], "")]
    if by:
        groups, labels = _groups(phases, by, notes)
        notes += _label_notes(phases, by, signed=False)
        grouped = _Samples.of(phases, target, everyone[:0], phases.covered, groups)
        for code, label in labels.items():
            tables += rows(grouped, (groups == code).astype(float), label)
    if model.transform:
        on_scale = Target.of(model, f"{model.transform.name}({quote_column(model.outcome)}) ~ 1")
        samples = _Samples.of(phases, on_scale, everyone[:0], phases.covered)
        tables.append(_rows(phases, samples, everyone, [f"mean of {model.response}"], level))
    table = pd.concat(tables) if len(tables) > 1 else tables[0]
    if model.family == "bernoulli":
        table[["low", "high"]] = np.clip(table[["low", "high"]].to_numpy(), 0, 1)
    return Part(phases, target, table, None, phases.covered)


def level_shares(phases: Phases, level: float) -> pd.DataFrame:
    """The share at each level of an ordinal outcome. With its scores they give its mean."""
    study, everyone = phases.study, np.ones((1, len(phases.study)))
    samples = _Samples.of(phases, Target.of(study.model), everyone[:0], phases.covered)
    values = scores(study.model.levels or ())
    names = dict(zip(values, level_names(study.model, study.value_labels), strict=True))
    rows = []
    for value in np.union1d(values, phases.raw[~np.isnan(phases.raw)]):
        own = samples.own.with_outcome(at := 1.0 * (phases.raw == value))
        others = (replace(one, y=np.where(one.known, at, one.y)) for one in samples[1:])
        name = names.get(value, format_number(float(value)))
        rows.append(_rows(phases, _Samples(own, *others), everyone, [name], level))
    table = pd.concat(rows)
    table[["low", "high"]] = np.clip(table[["low", "high"]].to_numpy(), 0, 1)
    return table


def _groups(phases: Phases, by: list[str], notes: list[str]) -> tuple[Integers, dict[int, str]]:
    """Each unit's cell in the columns `by`, and the label of each cell that has outcomes."""
    codes, names = np.zeros(len(phases.study), np.int64), [""]
    for name, column in phases.columns(by).items():
        values = pd.Series(columns.covariate(column, categorical=True))
        if values.hasnans:
            levels = list(dict.fromkeys([*values.cat.categories, NOT_RECORDED]))
            values = values.cat.set_categories(levels).fillna(NOT_RECORDED)
        own = values.cat.categories
        codes, cells = pd.factorize(codes * len(own) + values.cat.codes.to_numpy(), sort=True)
        remedy = "Cut a number into bands first, or use it in a formula."
        require_within(len(cells), _MOST_GROUPS, "groups", remedy)
        names = [f"{names[k // len(own)]}, {name} = {own[k % len(own)]}" for k in cells]
    plain = pd.Index([name[2:] for name in names])
    enough = np.bincount(codes, phases.covered & ~np.isnan(phases.raw), len(names)) >= 2
    if not enough.all():
        notes.append(
            warn(
                f"The groups {format_list(plain[~enough])} have under two known outcomes among the "
                "units covered, and so have no estimate."
            )
        )
    if (done := phases.follow_up) is not None:
        asked = done.approached & done.covered & ~done.ineligible
        cell = pd.DataFrame({"": pd.Categorical.from_codes(codes, plain)})
        if silent := [name[3:] for name in silent_groups(cell, asked, done.recovered)]:
            text = (
                f"None of the contacts with {format_list(silent)} answered. The overall figures assume "
                "that the units missing there are like those recovered elsewhere."
            )
            notes.append(warn(text))
    return codes, {int(code): names[code] for code in np.flatnonzero(enough)}


def terms_of(
    phases: Phases, target: Target, covered: Flags, notes: list[str]
) -> tuple[Floats, list[str], Flags]:
    """The target's terms, their names, and the units `covered` that have its covariates."""
    model, given = target.model, phases.columns(target.model.covariates)
    usable = np.ones(len(given), dtype=bool)
    for name, column in given.items():
        values = pd.Series(columns.covariate(column, categorical=name in model.categorical))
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
                "has no corrected estimate. Recover outcomes at its other values, or see bounds()."
            )
    basis = target.basis(frame)
    terms = np.zeros((len(basis.names), len(inside)))
    terms[:, inside] = basis(frame)
    require_finite(terms, basis.names, phases.study.labels, "Use a transform that is defined.")
    return terms, list(basis.names), inside


def coefficients(phases: Phases, target: Target, level: float, notes: list[str]) -> Part:
    """The target's regression."""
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
    notes += _label_notes(phases, model.covariates, signed=True)
    samples = _Samples.of(phases, target, terms, inside)
    return Part(
        phases,
        target,
        _rows(phases, samples, terms, names, level, regression=target),
        terms,
        inside,
    )


def _label_notes(phases: Phases, covariates: Sequence[str], signed: bool) -> Iterator[str]:
    """Rows are named by a file's codes, whose order decides a coefficient that is `signed`."""
    labels = labels_of(phases)
    for name, column in phases.columns([name for name in covariates if name in labels]).items():
        codes = sorted(map(as_code, column.dropna().unique()), key=str)
        if all(code in labels[name] for code in codes):
            text = f"In {name!r}, {meanings({code: labels[name][code] for code in codes})}."
            if signed and len(codes) == 2 and not isinstance(column.dtype, pd.CategoricalDtype):
                low, high = (labels[name][code] for code in sorted(codes))
                text += f" As a number, it sets {high} against {low}."
            yield text


def _with_bias(
    phases: Phases, samples: _Samples, terms: Floats, logistic: bool
) -> tuple[Floats, Linearised, Linearised]:
    """Each outcome's influence, the estimates, and how far the answers under MAR lie from them."""
    design = phases.study.survey_design
    own = Regression(samples.own, design, terms, logistic=logistic)
    found, mar, parts = own.linearised, np.full(len(terms), np.nan), own.parts
    has_hidden_variance = np.zeros(len(terms), dtype=bool)
    if _identified(samples.mar, terms):
        with suppress(FitError, DataError):  # A category to rake to may have no respondent.
            other = Regression(samples.mar, design, terms, logistic=logistic)
            mar, parts = other.estimate, other.parts
            has_hidden_variance = other.has_hidden_variance
    bias = found.bias_of(mar, parts)
    return own.influence, found, replace(bias, bare=bias.bare | has_hidden_variance)


def _rows(
    phases: Phases,
    samples: _Samples,
    terms: Floats,
    names: Sequence[str],
    level: float,
    regression: Target | None = None,
) -> pd.DataFrame:
    logistic, own = regression is not None and regression.logistic, samples.own
    influence, found, bias = _with_bias(phases, samples, terms, logistic=logistic)
    table, size = found.intervals(level)._asdict(), np.abs(influence)
    if regression is not None:
        table["pvalue"] = found.pvalues()
    table["respondents"] = _uncorrected(samples.respondents, terms, logistic=logistic)
    table["mar"] = found.estimate + bias.estimate
    table |= dict(zip(BIAS, bias.intervals(level), strict=False))
    done = phases.follow_up
    silent = 0.0 if done is None else done.eligibility * (1 - done.answering)
    table["per_shift"] = size @ (phases.study.recoverable * silent)
    table["effective"] = _effective(own, influence)
    # Outcomes that are all alike show no variance, though others may differ. A census has none.
    design, bare = phases.study.survey_design, np.zeros(len(terms), dtype=bool)
    if design is None or (design.sampled_share[influence.any(axis=0)] < 1).any():
        bare = found.se <= 1e-12 * (size @ np.abs(own.predicted))
    for name in table.keys() & {"se", "low", "high", "pvalue", *BIAS[1:]}:
        table[name] = np.where(bare, np.nan, table[name])
    return _supported(table, names, own, terms, influence)


def _supported(
    table: dict[str, Any], names: Sequence[str], own: DoubleSample, terms: Floats, influence: Floats
) -> pd.DataFrame:
    """The table without the corrected figures that no recovered outcome bears on."""
    blind = np.zeros(len(terms), dtype=bool)
    for part in own.outcome_strata:
        unknown = np.flatnonzero(np.isnan(part.y) & part.uncertain & (part.weights > 0))
        blind |= unsupported(terms, influence, part.answered, unknown)
    values = [np.where(blind & (k not in _UNCORRECTED), np.nan, v) for k, v in table.items()]
    return pd.DataFrame(np.transpose(values), list(names), list(table))


def _identified(sample: DoubleSample, terms: Floats) -> bool:
    """Whether stage one alone gives an answer."""
    known = sample.known & (sample.weights > 0)
    if len(terms) == 1:
        return bool((known & (terms[0] != 0)).any())
    return bool(independent_rows(terms[:, known]).all())


def _uncorrected(sample: DoubleSample, terms: Floats, logistic: bool) -> Floats:
    if _identified(sample, terms):
        with suppress(FitError):
            return solve(terms, sample.y, sample.weights, logistic=logistic)[0]
    return np.full(len(terms), np.nan)


def _quantiles(
    phases: Phases,
    samples: _Samples,
    member: Floats,
    label: str,
    shares: list[float],
    level: float,
    notes: list[str],
) -> pd.DataFrame:
    own, rows = Distribution(samples.own, member), []
    for share in shares:
        found, influence = own.intervals(share, phases.study.survey_design, level)
        row = found._asdict() | {"effective": _effective(own.sample, influence)}
        names = [f"quantile {share:g}{label}"]
        rows.append(_supported(row, names, own.sample, member[None], influence))
        if own.is_cut_short(found):
            text = (
                f"The interval of {names[0]!r} ends at the most extreme value that is known, and "
                "the true one may lie beyond it. Take a less extreme quantile, or a larger group."
            )
            notes.append(warn(text))
    table = pd.concat(rows)
    has_respondents = (member * phases.covered * ~phases.study.missing).any()
    for name, other in zip(_UNCORRECTED, samples[1:], strict=True):
        table[name] = np.nan
        with suppress(DataError):  # A category to rake to may have no respondent.
            if has_respondents:
                table[name] = Distribution(other, member).quantile(np.array(shares))
    return table.assign(bias=table["mar"] - table["estimate"])


def _effective(sample: DoubleSample, influence: Floats) -> Floats:
    """The effective number of recovered outcomes, or infinity where they hardly matter."""
    size = np.abs(influence)
    matters = size @ sample.uncertain > 0.01 * size.sum(axis=1)
    return np.where(matters, sample.effective_size(influence), np.inf)
