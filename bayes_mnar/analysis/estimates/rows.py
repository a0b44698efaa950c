"""One outcome's rows in the table of estimates: means and quantiles, or coefficients.

Each row has three estimates: from the double sample, from the respondents alone, and under MAR.
The bias is the estimate under MAR minus the first.

A mean is computed as the one coefficient of a regression on its group's indicator. Matrices of
terms have the shape (terms, units). An `influence` has the same shape, and holds the derivative of
each coefficient in each unit's outcome. Functions that take `notes` append to that list.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import collect_value_labels
from bayes_mnar.checks.answering import find_groups_without_answers
from bayes_mnar.data import columns
from bayes_mnar.display import format_number
from bayes_mnar.errors import DataError, FitError, ModelError, format_list, warn
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import (
    Distribution,
    Regression,
    find_unsupported_coefficients,
)
from bayes_mnar.estimators.targets import Target, fit_weighted_regression
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.labels import as_code, format_value_labels
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.limits import require_within
from bayes_mnar.model.scales import score_levels
from bayes_mnar.model.selection import name_levels
from bayes_mnar.model.terms import require_finite
from bayes_mnar.model.whitening import find_independent_terms, require_independent
from bayes_mnar.names import quote_column
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

BIAS_COLUMNS = ("bias", "bias_se", "bias_low", "bias_high")
"""The columns of the bias under MAR, with its standard error and its interval."""
_UNCORRECTED_COLUMNS = ("respondents", "mar")
_VARIANCE_COLUMNS = {"se", "low", "high", "pvalue", "bias_se", "bias_low", "bias_high"}
"""The columns that need an estimate of the variance."""
_MAX_GROUPS = 200
_NEGLIGIBLE_INFLUENCE = 0.01
"""Below this share of an estimate's influence, the missing units hardly matter to it."""


class EstimateAndBias(NamedTuple):
    """Some estimates, and their biases under MAR, each with its errors."""

    estimate: Linearised
    bias: Linearised


class EstimateRows(NamedTuple):
    """The rows of the table of estimates for one outcome and one target."""

    phases: Phases
    target: Target
    table: pd.DataFrame
    """Besides the columns that are shown, it has `effective`, the effective number of recovered
    outcomes, and `per_shift`, how far the estimate moves if the outcomes of those who would not
    answer a contact are all shifted by 1 (for a coefficient, in the least favourable direction)."""
    terms: Floats | None
    """The terms of a regression, and None for means and quantiles."""
    is_included: Flags
    """The units that the rows are for."""
    quantile_labels: tuple[str, ...] = ()
    """The labels of the rows that are quantiles."""
    transformed_mean_label: str | None = None
    """The label of the row with the mean of the transformed outcome, if there is one."""
    truncated_labels: tuple[str, ...] = ()
    """The labels of the quantiles whose interval ends at the most extreme known value."""

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.phases.study.model.outcome

    @property
    def is_regression(self) -> bool:
        """Whether the rows are coefficients."""
        return self.terms is not None

    @property
    def outcome_sd(self) -> float:
        """The standard deviation of the known outcomes, on the scale of the target."""
        return float(np.nanstd(self.target.model.to_response(self.phases.known_outcomes)))

    @property
    def primary_rows(self) -> pd.DataFrame:
        """The rows that a design is made for: the mean, or the coefficients of the first term."""
        if not (self.is_regression and self.target.model.covariates):
            return self.table.iloc[:1]
        basis = self.target.build_basis(self.phases.select_columns(self.target.model.covariates))
        first_term = next(term for term in basis.column_terms if term.degree)  # Not the intercept.
        names = [
            name
            for name, term in zip(basis.names, basis.column_terms, strict=True)
            if term == first_term
        ]
        return self.table.reindex(names)

    def linearise(self) -> EstimateAndBias:
        """Compute the overall mean or the coefficients again, with each unit's part in the error.

        Those parts are too large to keep with the table.
        """
        if self.terms is None:
            samples = _build_mean_samples(self.phases, self.target)
            terms = np.ones((1, len(self.is_included)))
        else:
            samples = _build_samples(self.phases, self.target, self.terms, self.is_included)
            terms = self.terms
        fit = _fit_regression(self.phases, samples, terms, logistic=self.target.is_logistic)
        return EstimateAndBias(fit.estimate, fit.bias)

    def linearise_groups(self, indicators: Floats) -> EstimateAndBias:
        """Compute the means of groups, of shape (groups, units), from a regression's samples."""
        assert self.terms is not None
        samples = _build_samples(self.phases, self.target, self.terms, self.is_included)
        fit = _fit_regression(self.phases, samples, indicators, logistic=False)
        return EstimateAndBias(fit.estimate, fit.bias)

    def compute_influence(self) -> Floats:
        """Return the derivative of each coefficient in each unit's outcome."""
        assert self.terms is not None
        sample = self.phases.build_double_sample(self.target.model, self.terms, self.is_included)
        design = self.phases.study.survey_design
        return Regression(sample, design, self.terms, logistic=self.target.is_logistic).influence


class DesignMatrix(NamedTuple):
    """The terms of a target regression."""

    terms: Floats
    """Of shape (terms, units), and 0 for the units that are not included."""
    names: list[str]
    is_included: Flags


class _Samples(NamedTuple):
    """The double sample, and the two that ignore the follow-up and are compared with it."""

    corrected: DoubleSample
    respondents: DoubleSample
    mar: DoubleSample


class _Domain(NamedTuple):
    """The whole population or one group, for which a mean and some quantiles are estimated."""

    samples: _Samples
    indicator: Floats
    """1 for its units and 0 for the others."""
    suffix: str
    """What follows "mean" in its row's label, such as ", sex = F"."""


class _Groups(NamedTuple):
    """The cells of some crossed columns."""

    codes: Integers
    """Each unit's cell, numbered from 0."""
    labels: dict[int, str]
    """The label of each cell that has enough outcomes for an estimate, such as "sex = F"."""


class _RegressionFit(NamedTuple):
    """The corrected coefficients, their bias under MAR, and each outcome's influence on them."""

    estimate: Linearised
    bias: Linearised
    influence: Floats


def estimate_means(
    phases: Phases,
    target: Target,
    *,
    by: list[str],
    quantiles: list[float],
    level: float,
    notes: list[str],
) -> EstimateRows:
    """Estimate the mean and the `quantiles`, for everyone and for each cell of the columns `by`.

    If the model transforms the outcome, a last row has the mean on that scale.
    """
    model = phases.study.model
    everyone = np.ones(len(phases.study))
    tables: list[pd.DataFrame] = []
    quantile_labels: list[str] = []
    truncated_labels: list[str] = []

    def add_rows(domain: _Domain) -> None:
        label = f"mean{domain.suffix}"
        tables.append(_tabulate(phases, domain.samples, domain.indicator[None], [label], level))
        if quantiles:
            quantile_rows = _tabulate_quantiles(phases, domain, quantiles, level, truncated_labels)
            tables.append(quantile_rows)
            quantile_labels.extend(quantile_rows.index)

    add_rows(_Domain(_build_mean_samples(phases, target), everyone, suffix=""))
    if by:
        groups = form_groups(phases, by, notes)
        notes += describe_codes(phases, by, in_regression=False)
        grouped_samples = _build_mean_samples(phases, target, groups.codes)
        for code, label in groups.labels.items():
            add_rows(_Domain(grouped_samples, (groups.codes == code).astype(float), f", {label}"))

    transformed_label = None
    if model.transform:
        formula = f"{model.transform.name}({quote_column(model.outcome)}) ~ 1"
        samples = _build_mean_samples(phases, Target.from_formula(model, formula))
        transformed_label = f"mean of {model.response}"
        tables.append(_tabulate(phases, samples, everyone[None], [transformed_label], level))

    table = pd.concat(tables) if len(tables) > 1 else tables[0]
    if model.family == "bernoulli":
        _clip_intervals_to_shares(table)
    return EstimateRows(
        phases,
        target,
        table,
        terms=None,
        is_included=phases.covered,
        quantile_labels=tuple(quantile_labels),
        transformed_mean_label=transformed_label,
        truncated_labels=tuple(truncated_labels),
    )


def estimate_coefficients(
    phases: Phases, target: Target, level: float, notes: list[str]
) -> EstimateRows:
    """Estimate the coefficients of the `target`, a linear or a logistic regression."""
    terms, names, is_included = build_design_matrix(phases, target, phases.covered, notes)
    is_known = is_included & ~np.isnan(phases.known_outcomes)
    require_independent(terms[:, is_known], tuple(names), "the formula, among the known outcomes")
    if target.is_logistic:
        y = target.model.to_response(phases.known_outcomes[is_known])
        if not np.isin(y, (0, 1)).all():
            raise ModelError(
                "A logistic regression needs outcomes of 0 and 1. Use link='identity'."
            )
    if any(NOT_RECORDED in name for name in names):
        notes.append(
            f"Missing covariate values form a category of their own, '{NOT_RECORDED}'. So the "
            "coefficients are not those of a regression on the true, unrecorded values."
        )
    notes += describe_codes(phases, target.model.covariates, in_regression=True)
    samples = _build_samples(phases, target, terms, is_included)
    table = _tabulate(phases, samples, terms, names, level, regression=target)
    return EstimateRows(phases, target, table, terms, is_included)


def estimate_level_shares(phases: Phases, level: float) -> pd.DataFrame:
    """Estimate the population's share at each level of an ordinal outcome.

    Each share is the mean of that level's indicator. With the levels' scores, the shares give the
    outcome's estimated mean. `level` is the confidence level.
    """
    study, y = phases.study, phases.known_outcomes
    everyone = np.ones((1, len(study)))
    samples = _build_mean_samples(phases, Target.from_formula(study.model))
    level_scores = score_levels(study.model.levels or ())
    names = dict(zip(level_scores, name_levels(study.model, study.value_labels), strict=True))
    rows = []
    for value in np.union1d(level_scores, y[~np.isnan(y)]):
        indicator = (y == value).astype(float)
        indicator_samples = _Samples(
            samples.corrected.with_outcome(indicator),
            _replace_known_outcomes(samples.respondents, indicator),
            _replace_known_outcomes(samples.mar, indicator),
        )
        name = names.get(value, format_number(float(value)))
        rows.append(_tabulate(phases, indicator_samples, everyone, [name], level))
    table = pd.concat(rows)
    _clip_intervals_to_shares(table)
    return table


def build_design_matrix(
    phases: Phases, target: Target, is_covered: Flags, notes: list[str]
) -> DesignMatrix:
    """Evaluate the terms of the `target`, for the covered units that have all its covariates."""
    model = target.model
    covariates = phases.select_columns(model.covariates)
    is_complete = np.ones(len(covariates), dtype=bool)
    counts = []
    for name, column in covariates.items():
        values = pd.Series(columns.read_covariate(column, categorical=name in model.categorical))
        is_unusable = columns.mark_unusable(values, model)
        if is_unusable.any():
            is_complete &= ~is_unusable
            counts.append(f"{is_unusable.sum():,} rows have no {name!r}")
    if counts:
        message = (
            "The regression leaves out rows with missing covariate values. "
            f"{', and '.join(counts)}. To include them, give the model gaps='keep'."
        )
        notes.append(warn(message))

    is_included = is_complete & is_covered
    frame = columns.read_covariate_frame(covariates[is_included], model)
    for name, column in frame.items():
        if column.nunique() < 2 <= covariates[name][is_complete].nunique():
            raise DataError(
                f"{name!r} has one value among the units that the follow-up covers, so its effect "
                "has no corrected estimate. Recover outcomes at its other values, or see bounds()."
            )
    basis = target.build_basis(frame)
    terms = np.zeros((len(basis.names), len(is_included)))
    terms[:, is_included] = basis(frame)
    require_finite(terms, basis.names, phases.study.row_labels, "Use a transform that is defined.")
    return DesignMatrix(terms, list(basis.names), is_included)


def _build_samples(
    phases: Phases,
    target: Target,
    terms: Floats,
    is_included: Flags,
    groups: Integers | None = None,
) -> _Samples:
    """Build the three samples of the included units, or refuse if there can be no estimate."""
    corrected = phases.build_double_sample(target.model, terms, is_included, groups)
    if (corrected.in_second_phase & is_included).any() and len(corrected.eligible_drawn) < 2:
        raise DataError(
            f"Too few outcomes were recovered ({len(corrected.eligible_drawn)}). An estimate needs "
            "at least 2, and a reliable interval needs many more. Recover more outcomes."
        )
    if corrected.margins:
        corrected.raked.leverage.require_variance()
    if phases.follow_up is None:  # With complete data the three are the same.
        return _Samples(corrected, corrected, corrected)
    return _Samples(
        corrected,
        phases.build_respondent_sample(target.model, is_included),
        phases.build_mar_sample(corrected, target.model),
    )


def _build_mean_samples(phases: Phases, target: Target, groups: Integers | None = None) -> _Samples:
    """Build the three samples for means and quantiles, which have no regression terms."""
    no_terms = np.zeros((0, len(phases.study)))
    return _build_samples(phases, target, no_terms, phases.covered, groups)


def _replace_known_outcomes(sample: DoubleSample, y: Floats) -> DoubleSample:
    return replace(sample, y=np.where(sample.is_known, y, sample.y))


def _clip_intervals_to_shares(table: pd.DataFrame) -> None:
    table[["low", "high"]] = np.clip(table[["low", "high"]].to_numpy(), 0, 1)


def form_groups(phases: Phases, by: list[str], notes: list[str]) -> _Groups:
    """Cross the columns `by`, and warn of the cells that have too few outcomes or no answer."""
    codes = np.zeros(len(phases.study), np.int64)
    conditions_by_cell: list[list[str]] = [[]]
    for name, column in phases.select_columns(by).items():
        values = _read_categories(column)
        categories = values.cat.categories
        # A crossed code is the cell so far times the number of categories, plus the category.
        crossed_codes = codes * len(categories) + values.cat.codes.to_numpy()
        codes, distinct_codes = pd.factorize(crossed_codes, sort=True)
        remedy = "Cut a numeric column into bands first, or use it in a formula."
        require_within(len(distinct_codes), _MAX_GROUPS, "groups", remedy)
        conditions_by_cell = [
            [*conditions_by_cell[cell], f"{name} = {categories[category]}"]
            for cell, category in (divmod(code, len(categories)) for code in distinct_codes)
        ]
    labels = pd.Index([", ".join(conditions) for conditions in conditions_by_cell])

    is_known = phases.covered & ~np.isnan(phases.known_outcomes)
    has_estimate = np.bincount(codes, is_known, len(labels)) >= 2
    if not has_estimate.all():
        message = (
            "Groups with under two known outcomes among the units covered have no estimate. They "
            f"are {format_list(labels[~has_estimate])}. Merge small groups."
        )
        notes.append(warn(message))
    if phases.follow_up is not None:
        notes += _warn_of_groups_without_answers(phases.follow_up, codes, labels)
    return _Groups(codes, {int(code): labels[code] for code in np.flatnonzero(has_estimate)})


def _read_categories(column: pd.Series) -> pd.Series:
    """Return a column as categories, with its missing values as the category `NOT_RECORDED`."""
    values = pd.Series(columns.read_covariate(column, categorical=True))
    if not values.hasnans:
        return values
    categories = list(dict.fromkeys([*values.cat.categories, NOT_RECORDED]))
    return values.cat.set_categories(categories).fillna(NOT_RECORDED)


def _warn_of_groups_without_answers(
    follow_up: FollowUp, codes: Integers, labels: pd.Index
) -> list[str]:
    """Warn of the groups in which no contact answered, if that is too unlikely to be chance."""
    is_contact = follow_up.approached & follow_up.covered & ~follow_up.ineligible
    # A group without answers is named "column = level".
    # With an empty column name, the label is left.
    frame = pd.DataFrame({"": pd.Categorical.from_codes(codes, labels)})
    names = find_groups_without_answers(frame, is_contact, follow_up.recovered)
    unanswered_labels = [name.removeprefix(" = ") for name in names]
    if not unanswered_labels:
        return []
    message = (
        "In some groups no contact answered, so the overall figures assume that their missing "
        "units resemble those recovered elsewhere. The groups are "
        f"{format_list(unanswered_labels)}. To avoid that assumption, use bounds()."
    )
    return [warn(message)]


def describe_codes(phases: Phases, names: Sequence[str], *, in_regression: bool) -> list[str]:
    """Say what the codes of these columns mean, since the rows are named by a file's codes.

    In a regression, the order of two numeric codes decides the coefficient's sign, and the note
    says which is compared with which.
    """
    value_labels = collect_value_labels(phases)
    labelled_columns = phases.select_columns([name for name in names if name in value_labels])
    notes = []
    for name, column in labelled_columns.items():
        labels = value_labels[name]
        codes = sorted(map(as_code, column.dropna().unique()), key=str)
        if not all(code in labels for code in codes):
            continue
        note = f"In {name!r}, {format_value_labels({code: labels[code] for code in codes})}."
        is_numeric = not isinstance(column.dtype, pd.CategoricalDtype)
        if in_regression and len(codes) == 2 and is_numeric:
            low_code, high_code = sorted(codes)
            note += f" Its coefficient compares {labels[high_code]} with {labels[low_code]}."
        notes.append(note)
    return notes


def _tabulate(
    phases: Phases,
    samples: _Samples,
    terms: Floats,
    labels: Sequence[str],
    level: float,
    *,
    regression: Target | None = None,
) -> pd.DataFrame:
    """Return the table's row for each of the `terms`, with intervals at this confidence level.

    Without a `regression`, the one term is a group's indicator, and its mean has no p-value.
    """
    logistic = regression is not None and regression.is_logistic
    estimate, bias, influence = _fit_regression(phases, samples, terms, logistic=logistic)
    figures = estimate.compute_intervals(level)._asdict()
    if regression is not None:
        figures["pvalue"] = estimate.compute_pvalues()
    figures["respondents"] = _fit_complete_cases(samples.respondents, terms, logistic=logistic)
    figures["mar"] = estimate.estimate + bias.estimate
    bias_intervals = bias.compute_intervals(level)
    figures["bias"] = bias_intervals.estimate
    figures["bias_se"] = bias_intervals.se
    figures["bias_low"] = bias_intervals.low
    figures["bias_high"] = bias_intervals.high
    figures["per_shift"] = np.abs(influence) @ compute_unanswered_probability(phases)
    figures["effective"] = _compute_effective_size(samples.corrected, influence)

    lacks_variance = _find_spurious_zero_variance(phases, samples.corrected, estimate.se, influence)
    for column in figures.keys() & _VARIANCE_COLUMNS:
        figures[column] = np.where(lacks_variance, np.nan, figures[column])
    return _blank_unsupported_rows(figures, labels, samples.corrected, terms, influence)


def _fit_regression(
    phases: Phases, samples: _Samples, terms: Floats, *, logistic: bool
) -> _RegressionFit:
    """Fit the corrected regression and the one under MAR. If that fails, the bias is NaN."""
    design = phases.study.survey_design
    corrected_fit = Regression(samples.corrected, design, terms, logistic=logistic)
    estimate = corrected_fit.linearised

    mar_estimate = np.full(len(terms), np.nan)
    mar_error_parts = corrected_fit.pieces
    has_hidden_variance = np.zeros(len(terms), dtype=bool)
    if _is_identified(samples.mar, terms):
        with suppress(FitError, DataError):  # A category to rake to may have no respondent.
            mar_fit = Regression(samples.mar, design, terms, logistic=logistic)
            mar_error_parts = mar_fit.pieces
            mar_estimate = mar_fit.estimate
            has_hidden_variance = mar_fit.has_hidden_variance
    bias = estimate.estimate_bias(mar_estimate, mar_error_parts)
    bias = replace(bias, lacks_variance=bias.lacks_variance | has_hidden_variance)
    return _RegressionFit(estimate, bias, corrected_fit.influence)


def _fit_complete_cases(sample: DoubleSample, terms: Floats, *, logistic: bool) -> Floats:
    """Return the coefficients among the respondents alone, or NaN if they give none."""
    if _is_identified(sample, terms):
        with suppress(FitError):
            coefficients, *_ = fit_weighted_regression(
                terms, sample.y, sample.weights, logistic=logistic
            )
            return coefficients
    return np.full(len(terms), np.nan)


def _is_identified(sample: DoubleSample, terms: Floats) -> bool:
    """Return whether the terms are linearly independent among the sample's known outcomes."""
    is_known = sample.is_known & (sample.weights > 0)
    if len(terms) == 1:
        return bool((is_known & (terms[0] != 0)).any())
    return bool(find_independent_terms(terms[:, is_known]).all())


def compute_unanswered_probability(phases: Phases) -> Floats:
    """Return each missing unit's probability of being eligible and not answering, and else 0."""
    follow_up = phases.follow_up
    if follow_up is None:
        return np.zeros(len(phases.study))
    return phases.study.recoverable * (follow_up.eligibility * (1 - follow_up.answering))


def _compute_effective_size(sample: DoubleSample, influence: Floats) -> Floats:
    """Return each row's effective number of recovered outcomes, or inf if they hardly matter."""
    size = np.abs(influence)
    is_affected = size @ sample.in_second_phase > _NEGLIGIBLE_INFLUENCE * size.sum(axis=1)
    return np.where(is_affected, sample.compute_effective_size(influence), np.inf)


def _find_spurious_zero_variance(
    phases: Phases, sample: DoubleSample, se: Floats, influence: Floats
) -> Flags:
    """Mark the estimates whose standard error is 0, up to rounding, although they are a sample's.

    Identical outcomes show no variance, although others in the population may differ. Only
    a census truly has none.
    """
    design = phases.study.survey_design
    if design is None or (design.sampling_fraction[influence.any(axis=0)] < 1).any():
        return se <= 1e-12 * (np.abs(influence) @ np.abs(sample.predicted))
    return np.zeros(len(se), dtype=bool)


def _blank_unsupported_rows(
    figures: Mapping[str, Floats],
    labels: Sequence[str],
    sample: DoubleSample,
    terms: Floats,
    influence: Floats,
) -> pd.DataFrame:
    """Return the `figures` as a table, with NaN for those that no recovered outcome supports.

    An estimate is unsupported if it depends on a kind of missing unit of which none was recovered.
    The estimates that ignore the follow-up are kept.
    """
    is_unsupported = np.zeros(len(terms), dtype=bool)
    for stratum in sample.outcome_strata:
        unknown = np.flatnonzero(
            np.isnan(stratum.y) & stratum.in_second_phase & (stratum.weights > 0)
        )
        is_unsupported |= find_unsupported_coefficients(
            terms, influence, stratum.eligible_drawn, unknown
        )
    table_columns = [
        values if name in _UNCORRECTED_COLUMNS else np.where(is_unsupported, np.nan, values)
        for name, values in figures.items()
    ]
    return pd.DataFrame(np.transpose(table_columns), list(labels), list(figures))


def _tabulate_quantiles(
    phases: Phases,
    domain: _Domain,
    quantiles: list[float],
    level: float,
    truncated_labels: list[str],
) -> pd.DataFrame:
    """Return the table's row for each quantile in a domain. Their biases have no interval.

    A quantile whose interval ends at the most extreme known value is added to `truncated_labels`.
    """
    samples, indicator = domain.samples, domain.indicator
    distribution = Distribution(samples.corrected, indicator)
    rows = []
    for quantile in quantiles:
        label = f"quantile {quantile:g}{domain.suffix}"
        interval, influence = distribution.estimate_quantile(
            quantile, phases.study.survey_design, level
        )
        figures = interval._asdict()
        figures["effective"] = _compute_effective_size(samples.corrected, influence)
        rows.append(
            _blank_unsupported_rows(figures, [label], samples.corrected, indicator[None], influence)
        )
        if distribution.is_cut_short(interval):
            truncated_labels.append(label)

    table = pd.concat(rows)
    has_respondents = (indicator * phases.covered * ~phases.study.missing).any()
    for column, sample in (("respondents", samples.respondents), ("mar", samples.mar)):
        table[column] = np.nan
        if has_respondents:
            with suppress(DataError):  # A category to rake to may have no respondent.
                table[column] = Distribution(sample, indicator).find_quantiles(np.array(quantiles))
    return table.assign(bias=table["mar"] - table["estimate"])
