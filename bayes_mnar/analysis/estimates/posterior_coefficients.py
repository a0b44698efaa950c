"""A posterior for each coefficient of a regression, such as a treatment effect.

This is what `posterior_estimate` computes for a formula. The model is in `bayes.coefficients`. Each
term divides the units into groups, such as the arms, and every group has its own psi.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from bayes_mnar.analysis.each_outcome import mark_if_provisional
from bayes_mnar.analysis.estimates.bias_model import (
    BiasData,
    build_bias_curve,
    collect_posterior_notes,
    compute_se_inflation,
)
from bayes_mnar.analysis.estimates.estimate import Estimates, compute_estimates
from bayes_mnar.analysis.estimates.posterior_summaries import (
    NEGLIGIBLE_BIAS_IN_SD,
    PRINTED_HEADINGS,
    PUBLISH_DESIGN_BASED,
    describe_priors,
    find_prior_conflicts,
    format_probability,
    summarise_posterior,
    warn_of_heavy_tails,
    warn_of_prior_conflict,
)
from bayes_mnar.analysis.estimates.rows import EstimateRows, compute_unanswered_probability
from bayes_mnar.analysis.estimates.wording import select_printed_columns
from bayes_mnar.bayes.coefficients import (
    DIMENSIONS,
    CoefficientModel,
    build_inference_data,
    list_coordinates,
)
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.data.columns import read_covariate, read_covariate_frame
from bayes_mnar.data.studies import find_outcome_positions
from bayes_mnar.display import Result, format_estimate, format_number
from bayes_mnar.errors import DataError, MnarError, ModelError, format_list, suggest_name, warn
from bayes_mnar.estimators.intervals import compute_joint_covariance
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.model.formula import list_columns
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.estimates import plot_estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_GROUPS = 8
"""A term with more groups has too few recovered outcomes in each, and gets no posterior."""
_SD_OF_LOGISTIC = np.pi / np.sqrt(3)


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorCoefficients(Result):
    """The posterior of each coefficient of a regression, and of its bias under MAR.

    `posterior_estimate` returns it for a formula. Each term divides the units into groups by the
    values of its covariates, with a numeric covariate cut at its median. Each group, such as each
    arm, has its own psi and psi_unanswered. The intercept uses the groups of the first term.

    - Terms with different covariates have separate models, so combine only the draws of one term.
    - A term with over 8 groups, or with a group that has under 2 recovered outcomes, has no
      posterior, and a warning says so.
    - For a numeric covariate, the priors affect only the part of the slope's bias that shows
      between its two halves. The rest comes from the follow-up alone.
    - A logistic regression is linearised, which is rough if those who did not answer change the
      proportion with a rare outcome by much.
    """

    design_based: Estimates
    """The result of `estimate` for the same formula."""
    models: tuple[CoefficientModel, ...]
    """The model of each set of terms that share their covariates."""
    draws: dict[str, Floats]
    """By variable, of shape (draws, terms) or (draws, groups), in the order of the `models`."""
    within: pd.Series
    """The size up to which each coefficient's bias is negligible."""
    notes: tuple[str, ...] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcome's name, as the only element."""
        return self.design_based.outcomes

    @property
    def level(self) -> float:
        """The probability of each interval."""
        return self.design_based.level

    @cached_property
    def idata(self) -> Any:
        """The draws of `coefficient` and `bias` by term, `psi` and `psi_unanswered` by group."""
        return build_inference_data(self.models, self.draws)

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model` whose posterior was drawn."""
        with pymc_session():
            from bayes_mnar.bayes.models.bias_pymc import build_coefficient_pymc_model

            return build_coefficient_pymc_model(self.models)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The posterior summaries, with a row for each coefficient. Intervals have equal tails."""
        terms = list_coordinates(self.models)["term"]
        estimates = self.design_based.table
        coefficients = self.draws["coefficient"]
        columns = summarise_posterior(
            coefficients,
            self.draws["bias"],
            estimates.loc[terms, ["estimate", "mar"]].to_numpy().T,
            self.within[terms].to_numpy(),
            self.level,
        )
        table = pd.DataFrame(columns, terms).assign(positive=np.mean(coefficients > 0, axis=0))
        table = table.reindex(estimates.index)
        return table.assign(design_based=estimates["estimate"], mar=estimates["mar"])

    def tipping_point(self, value: object = None) -> NoReturn:
        """Raise an error: use ``tipping_point()`` or ``tipping_grid()`` of `estimate`."""
        raise MnarError(
            "A coefficient's tipping points do not depend on a prior. Call tipping_point() or "
            "tipping_grid() on the result of estimate() with the same formula."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot each coefficient's posterior, beside the design-based and the MAR estimate."""
        table = self.table.drop("Intercept", errors="ignore") if len(self.table) > 1 else self.table
        target = self.design_based.target
        label = f"Effect on {target.model.response}"
        if target.is_logistic:
            label = f"Effect on the log odds of {target.model.response}"
        return plot_estimates(table, label, ax, mark_zero=True)

    @property
    def title(self) -> str:
        """Which regression, for which share of the units, and the intervals' probability."""
        subject = str(self.design_based.target)
        covered_share = self.design_based.covered.mean()
        if covered_share < 1:
            subject += f" ({covered_share:.0%} of the units)"
        title = f"Posterior of {subject}, with {100 * self.level:g}% intervals"
        return mark_if_provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each coefficient, labelled as in `estimate`.

        The columns are those of `PosteriorEstimates.to_frame` without `psi`, and `positive`, the
        posterior probability that the coefficient is positive.
        """
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        """Return the columns that are printed."""
        table = self.table.drop(columns=["sd", "bias_low", "bias_high", "within"])
        table = table.round({"negligible": 2, "positive": 3}).rename(columns=PRINTED_HEADINGS)
        return select_printed_columns(table, optional=[["mar"], ["bias"]])

    def _list_key_sentences(self) -> list[str]:
        return [PUBLISH_DESIGN_BASED]

    def conclusion(self) -> str:
        """State the posterior of the first term that has one, and name the priors."""
        rows = self.table.dropna(subset="estimate")
        row = (rows.drop("Intercept", errors="ignore") if len(rows) > 1 else rows).iloc[0]
        coefficient = format_estimate(row["estimate"], row["low"], row["high"])
        bias = format_estimate(row["bias"], row["bias_low"], row["bias_high"])
        groups = next(model.groups for model in self.models if row.name in model.names)
        return (
            f"The coefficient of {row.name} is {coefficient}, and is positive with probability "
            f"{format_probability(row['positive'])}. The estimate under missing at random has a "
            f"bias of {bias}. Each of the groups {format_list(groups.curves)} has its own psi. "
            f"{describe_priors(groups, 'groups')}"
        )


def draw_coefficient_posterior(
    follow_up: FollowUp,
    formula: str,
    link: str | None,
    *,
    prior: object,
    unanswered: object,
    negligible: float | Mapping[str, float] | None,
    level: float,
    rng: np.random.Generator,
) -> PosteriorCoefficients:
    """Do the work of `posterior_estimate` for a formula."""
    if follow_up.has_several_outcomes:
        raise ModelError(
            "The posterior of a regression takes one outcome, but this call has "
            f"{format_list(follow_up.outcomes)}. Name one on the left of the formula."
        )
    estimates = compute_estimates(follow_up, formula, link=link, level=level)
    (part,) = estimates.parts
    within = _read_negligible_sizes(part, negligible)
    prior = _select_prior(follow_up, prior)
    unanswered = _select_prior(follow_up, unanswered)

    models = []
    left_out = []
    for covariates, names in _sort_coefficients_by_covariates(part).items():
        data = _prepare_groups(follow_up, estimates, covariates)
        has_errors = part.table.loc[names, ["se", "bias_se"]].gt(0).all(axis=None)
        if data is None or not has_errors:
            left_out += names
            continue
        models.append(data.build_model(names, prior, unanswered))
        prior_data = data.bias_data
    if not models:
        raise DataError(_explain_no_posterior(left_out))

    draws_by_model = [model.draw(rng) for model in models]
    draws = {name: np.hstack([part[name] for part in draws_by_model]) for name in DIMENSIONS}
    notes = prior_data.select_notes([model.groups for model in models])
    notes += _describe_halved_covariates(part)
    if left_out:
        notes.append(warn(_explain_no_posterior(left_out)))
    conflicts = []
    for model, model_draws in zip(models, draws_by_model, strict=True):
        conflicts += find_prior_conflicts(model.groups, model_draws["psi"])
    notes += warn_of_prior_conflict(conflicts)
    notes += warn_of_heavy_tails(list_coordinates(models)["term"], draws["coefficient"])
    return PosteriorCoefficients(estimates, tuple(models), draws, within, tuple(notes))


def _select_prior(follow_up: FollowUp, prior: object) -> object:
    """Return the one outcome's prior from an argument, which may be a dict by outcome."""
    if not isinstance(prior, Mapping) or set(prior) == {"psi"} - set(follow_up.outcomes):
        return prior
    for name in prior:
        find_outcome_positions(follow_up.studies, name)  # This refuses any other name.
    return next(iter(prior.values()), "empirical")


def _describe_halved_covariates(part: EstimateRows) -> list[str]:
    """Say that the priors reach only a part of the bias in the slope of a numeric covariate."""
    model = part.target.model
    covariates = part.phases.select_columns(model.covariates)[part.is_included]
    numeric = read_covariate_frame(covariates, model).select_dtypes("number")
    names = numeric.columns[numeric.nunique() > 2]
    if names.empty:
        return []
    return [
        f"The priors are on the bias in the lower and the upper half of {format_list(names)}. The "
        "part of a slope's bias that arises within those halves has a flat prior, and comes from "
        "the follow-up alone."
    ]


def _explain_no_posterior(names: list[str]) -> str:
    return (
        f"A term has no posterior if it has over {_MAX_GROUPS} groups, or a group with too few "
        f"known outcomes. That applies to {format_list(names)}. Merge small groups, or use "
        "estimate()."
    )


def _sort_coefficients_by_covariates(part: EstimateRows) -> dict[tuple[str, ...], list[str]]:
    """Return the coefficients' names, by the covariates of their term.

    The intercept goes with the first term that has any.
    """
    model = part.target.model
    covariates = part.phases.select_columns(model.covariates)[part.is_included]
    basis = part.target.build_basis(read_covariate_frame(covariates, model))
    columns_by_name = {
        name: tuple(list_columns([term]))
        for name, term in zip(basis.names, basis.column_terms, strict=True)
    }
    first_columns = next((columns for columns in columns_by_name.values() if columns), ())
    names_by_columns: dict[tuple[str, ...], list[str]] = {}
    for name, columns in columns_by_name.items():
        names_by_columns.setdefault(columns or first_columns, []).append(name)
    return names_by_columns


def _label_groups(part: EstimateRows, covariates: tuple[str, ...]) -> pd.Series:
    """Return each included unit's group, such as "arm = 1, age > 40", and NaN for other units."""
    labels = pd.Series("", range(len(part.is_included)), dtype=object)[part.is_included]
    for name, column in part.phases.select_columns(covariates)[part.is_included].items():
        is_declared = name in part.target.model.categorical
        values = pd.Series(read_covariate(column, categorical=is_declared), column.index)
        labels += ", " + _describe_values(str(name), values)
    return labels.str.removeprefix(", ").replace("", "all").reindex(range(len(part.is_included)))


def _describe_values(name: str, values: pd.Series) -> pd.Series:
    """Return a condition that each value meets: its category, or its half of a numeric column."""
    if values.dtype == "category":
        return f"{name} = " + values.astype(object).map(str).where(values.notna(), NOT_RECORDED)
    values = values.fillna(values.median())
    if values.nunique() <= 2:
        return f"{name} = " + values.map("{:.10g}".format)
    # A median that is also the maximum would leave the upper half empty.
    cut = min(values.median(), values[values < values.max()].max())
    conditions = {False: f"{name} <= {format_number(cut)}", True: f"{name} > {format_number(cut)}"}
    return (values > cut).map(conditions)


@dataclass(frozen=True, eq=False)
class _GroupData:
    """What a follow-up says of the coefficients and of some groups' biases, before any prior."""

    part: EstimateRows
    bias_data: BiasData
    """The groups' means and biases, as if each group were an outcome."""
    estimates: Floats
    """All the coefficients, and then their biases."""
    covariance: Floats
    """That of those estimates, and then of the groups' biases."""
    loadings: Floats
    """Of shape (all coefficients, groups)."""

    def build_model(self, names: list[str], prior: object, unanswered: object) -> CoefficientModel:
        """Return the model of the coefficients `names`, under these priors for every group."""
        rows = self.part.table.index.get_indexer(names)
        estimated = np.concatenate([rows, len(self.part.table) + rows])
        kept = np.concatenate([estimated, np.arange(len(self.estimates), len(self.covariance))])
        return CoefficientModel(
            tuple(names),
            self.bias_data.build_model(prior, unanswered),
            self.estimates[estimated],
            self.covariance[np.ix_(kept, kept)],
            self.loadings[rows],
        )


def _prepare_groups(
    follow_up: FollowUp, estimates: Estimates, covariates: tuple[str, ...]
) -> _GroupData | None:
    """Estimate the bias in each group of these covariates, or return None if one has no error."""
    (part,) = estimates.parts
    labels = _label_groups(part, covariates)
    groups = sorted(labels.dropna().unique())
    if len(groups) > _MAX_GROUPS:
        return None
    indicators = np.array([labels == group for group in groups], dtype=float)
    has_respondents = (indicators @ ~follow_up.study.missing >= 2).all()
    if not (has_respondents and (indicators @ follow_up.recovered >= 2).all()):
        return None
    by_group = part.linearise_groups(indicators)
    curves = [build_bias_curve(part, indicator > 0) for indicator in indicators]
    if None in curves or not (by_group.bias.se > 0).all():
        return None

    regression = part.linearise()
    figures = [regression.estimate, by_group.estimate, regression.bias, by_group.bias]
    inflation = np.concatenate([compute_se_inflation(figure) for figure in figures])
    covariance = compute_joint_covariance([regression, by_group]) * np.outer(inflation, inflation)
    # The covariance has the coefficients, the groups' means, and the biases of each in turn.
    positions = np.split(np.arange(len(inflation)), np.cumsum([len(f.estimate) for f in figures]))
    coefficients, means, coefficient_biases, mean_biases, _ = positions
    of_groups = np.concatenate([means, mean_biases])
    of_model = np.concatenate([coefficients, coefficient_biases, mean_biases])

    bias_data = BiasData(
        follow_up,
        estimates,
        {group: curve for group, curve in zip(groups, curves, strict=True) if curve is not None},
        by_group.estimate.estimate,
        by_group.bias.estimate,
        covariance[np.ix_(of_groups, of_groups)],
        collect_posterior_notes(follow_up, estimates),
    )
    shifted_influence = part.compute_influence() * compute_unanswered_probability(part.phases)
    return _GroupData(
        part,
        bias_data,
        estimates=np.concatenate([regression.estimate.estimate, regression.bias.estimate]),
        covariance=covariance[np.ix_(of_model, of_model)],
        loadings=shifted_influence @ indicators.T,
    )


def _read_negligible_sizes(part: EstimateRows, negligible: object) -> pd.Series:
    """Return the largest bias that is negligible for each coefficient: the user's, or a default.

    The default moves the outcome by 0.05 of its standard deviation: between the two values of a
    binary term, or over two standard deviations of any other.
    """
    assert part.terms is not None
    terms = part.terms[:, part.is_included]
    is_binary = [len(np.unique(term)) <= 2 for term in terms]
    ranges = np.where(is_binary, np.ptp(terms, axis=1), 2 * terms.std(axis=1))
    outcome_sd = _SD_OF_LOGISTIC if part.target.is_logistic else part.outcome_sd
    names = part.table.index
    sizes = pd.Series(NEGLIGIBLE_BIAS_IN_SD * outcome_sd / np.where(ranges > 0, ranges, 1), names)
    if negligible is None:
        return sizes
    stated = negligible if isinstance(negligible, Mapping) else dict.fromkeys(names, negligible)
    for name, size in stated.items():
        if name not in names:
            raise ModelError(f"There is no coefficient {name!r}. {suggest_name(name, names)}")
        if not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise MnarError(f"negligible= takes a positive size of bias, not {size!r}.")
        sizes[name] = size
    return sizes
