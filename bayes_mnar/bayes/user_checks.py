"""Checks that the draws of the user's own PyMC model describe the data, for `from_pymc`.

The draws are read as those of a `SelectionModel`. If the user's model is another, a design from
them would mislead. So the draws must predict stage one, and no variable may be ignored in silence.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import build_theorem_1_likelihood
from bayes_mnar.bayes.samplers.laplace import Density, approximate_posterior
from bayes_mnar.bayes.traces import Trace
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.residuals import describe_influential_departure
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError, format_list, warn
from bayes_mnar.model.families import FAMILIES, PARAMETERS
from bayes_mnar.model.terms import Units
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws

HOW_TO_HOLD_PSI = (
    "To keep psi at its prior, sample pm.do(model, {'psi': [value]}) for several values from the "
    "prior, and pass the list of results to from_pymc()."
)
_N_DRAWS_FOR_MEANS = 20
_MAX_ROWS = 5000
_MISFIT_LEVEL = 1e-6
_MIN_MISFIT = 0.15
"""The root mean square of the systematic errors that matters, in standard deviations."""
_N_REPLICATES = 100
_CLEAR_DEPARTURE = 4.0
"""A statistic departs clearly if it lies so many of the replicates' standard deviations away."""
_MAX_SPREAD_RATIO = 1.1
_TAIL_PROBABILITY = 0.01
_MAX_TAIL_RATIO = 2.0
_N_PRIOR_DRAWS = 1000
_MAX_NAMES_SHOWN = 1000
"""Every unused variable is named."""


def check_draws_against_data(draws: Draws, unused_names: Collection[str]) -> list[Note]:
    """Warn if the draws do not reproduce who is missing, or the respondents' outcomes.

    They are refused if they miss the spread or the tails, and one of the `unused_names` is a
    parameter of another family. They then belong to that family.
    """
    study = draws.study
    assert study is not None
    rows = study.covariates.select_subset(_MAX_ROWS)
    units = study.units.take(rows)
    y = study.y[rows]
    predicted = _predict_stage_one(draws.take(draws.space_evenly(_N_DRAWS_FOR_MEANS)), units)
    notes = _check_means(units, y, predicted)
    departures = _describe_spread_and_tails(draws, units, y, predicted)
    if not departures:
        return notes

    misfit = f"The respondents' outcomes {' and '.join(departures)}"
    foreign = [name for name in unused_names if name in PARAMETERS]
    if foreign:
        raise ModelError(
            f"The draws have {format_list(foreign)}, which family={study.model.family!r} lacks, "
            f"and they do not fit the data without it. {misfit}. {_advise_on_family(foreign)}"
        )
    if notes:  # Wrong means widen the residuals, and that is no second fault.
        return notes
    message = (
        "The draws misfit the outcome's distribution, so the predicted power and standard error "
        f"may be wrong. {misfit}. Match the PyMC model to family={study.model.family!r} and the "
        "formulas, or use from_predictive()."
    )
    return [warn(message)]


def _advise_on_family(parameter_names: Collection[str]) -> str:
    """Say which argument of `SelectionModel` makes use of these parameters."""
    arguments = [
        f"family={name!r}"
        for name, family in FAMILIES.items()
        if set(parameter_names) <= {parameter.name for parameter in family.extra_parameters}
    ]
    if "spread" in parameter_names:
        arguments = ["spread="]
    return (
        f"Give the SelectionModel {' or '.join(arguments) or 'the family of the PyMC model'}. If "
        "the variable is not a parameter of the outcome's distribution, rename it."
    )


class _StageOnePrediction(NamedTuple):
    """For each unit: P(M = 1 | x), and the mean and the variance of y given x and M = 0."""

    missing_probability: Floats
    mean: Floats
    variance: Floats


def _predict_stage_one(draws: Draws, units: Units) -> _StageOnePrediction:
    """Compute each unit's prediction under each draw by quadrature, and average over the draws."""
    n_draws = len(draws)
    missing_probability, mean, variance = np.zeros((3, len(units)))
    with np.errstate(all="ignore"):
        for _, nodes in draws.nodes(units, rough=True):
            y = nodes.outcome.y
            responding_at_nodes = 1 - draws.model.g.probability(nodes.eta) + 1e-100
            response_probability = nodes.mean(responding_at_nodes)
            draw_mean = nodes.mean(responding_at_nodes * y) / response_probability
            squared_errors = (y - draw_mean[:, None]) ** 2
            draw_variance = nodes.mean(responding_at_nodes * squared_errors) / response_probability
            missing_probability += (1 - response_probability).sum(axis=0) / n_draws
            mean += draw_mean.sum(axis=0) / n_draws
            variance += draw_variance.sum(axis=0) / n_draws
    return _StageOnePrediction(missing_probability, mean, variance)


def _check_means(units: Units, y: Floats, predicted: _StageOnePrediction) -> list[Note]:
    """Warn of systematic errors in who is missing or in the outcomes `y`, as in other units."""
    is_missing = np.isnan(y)
    is_respondent = ~is_missing
    failures = []
    probability = predicted.missing_probability
    if _has_systematic_errors(units.w, is_missing - probability, probability * (1 - probability)):
        failures.append("who is missing")
    errors = (y - predicted.mean)[is_respondent]
    if _has_systematic_errors(units.x[:, is_respondent], errors, predicted.variance[is_respondent]):
        failures.append("the respondents' outcomes")
    if not failures:
        return []
    message = (
        f"The draws do not predict {' or '.join(failures)}, so a design from them would mislead. "
        "Check that they come from these data, that the coefficients are for uncentred and "
        "unscaled columns, and that lam and psi model being missing rather than responding."
    )
    return [warn(message)]


def _has_systematic_errors(terms: Floats, errors: Floats, variance: Floats) -> bool:
    """Return whether a score test finds that the errors follow the terms, clearly and by much.

    `terms` has the shape (terms, units). The statistic is the sum of squares that the weighted
    terms explain in the standardised errors, which is chi-squared if the model holds.
    """
    if not np.isfinite(errors + variance).all():
        return True
    sd = np.sqrt(np.maximum(variance, 1e-12 * np.mean(errors**2)))
    weighted_terms = (terms * sd).T
    weighted_terms = weighted_terms / (np.linalg.norm(weighted_terms, axis=0) + 1e-300)
    coefficients, *_ = np.linalg.lstsq(weighted_terms, errors / sd)
    statistic = float(np.sum((weighted_terms @ coefficients) ** 2))
    pvalue = special.chdtrc(len(terms), statistic)
    return pvalue < _MISFIT_LEVEL and statistic > _MIN_MISFIT**2 * len(errors)


def _describe_spread_and_tails(
    draws: Draws, units: Units, y: Floats, predicted: _StageOnePrediction
) -> list[str]:
    """Return a clause for each way in which the respondents' residuals differ from replicated ones.

    The spread is the mean size of the standardised residuals. The tails are the share of them
    beyond the size that 1% of the replicated residuals exceed.
    """
    if not np.isfinite(predicted.mean + predicted.variance).all():
        return []  # The check of the means reports this.
    chosen = np.resize(draws.space_evenly(_N_REPLICATES), _N_REPLICATES)
    with np.errstate(all="ignore"):
        replicates = draws.take(chosen).sample(units, np.random.default_rng(0), strict=False)
    # The study is the first row, and each replicate is another.
    outcomes = np.vstack([y, replicates.y])
    is_respondent = np.vstack([~np.isnan(y), ~replicates.missing])
    if not is_respondent.any(axis=1).all():
        return []
    sizes = np.abs(outcomes - predicted.mean) / np.sqrt(predicted.variance + 1e-300)
    spread = sizes.mean(axis=1, where=is_respondent)
    threshold = np.quantile(sizes[1:][is_respondent[1:]], 1 - _TAIL_PROBABILITY)
    tail_share = np.mean(sizes > threshold, axis=1, where=is_respondent)

    clauses = []
    if _departs_from_replicates(spread, _MAX_SPREAD_RATIO):
        clauses.append(f"have {spread[0] / spread[1:].mean():.2f} times the predicted spread")
    if _departs_from_replicates(tail_share, _MAX_TAIL_RATIO):
        clauses.append(
            f"have {tail_share[0]:.1%} in the tails, against a predicted "
            f"{tail_share[1:].mean():.1%}"
        )
    return clauses


def _departs_from_replicates(statistics: Floats, max_ratio: float) -> bool:
    """Return whether the first statistic differs from the others, clearly and by a large factor."""
    observed, replicated = statistics[0], statistics[1:]
    expected = replicated.mean()
    is_clear = abs(observed - expected) > _CLEAR_DEPARTURE * replicated.std()
    is_large = observed > max_ratio * expected or expected > max_ratio * observed
    return bool(is_clear and is_large)


def describe_unused_variables(
    trace: Trace, study: Study, used_names: Collection[str], group_by_name: Mapping[str, str]
) -> list[Note]:
    """Name every variable that was not used, and warn of those that may belong in the design.

    `group_by_name` gives the column that indexes a variable, where its groups have no effects. A
    single number, such as the spread of some effects, acts through the variables that were used.
    """
    unused_names = trace.list_unused_variables(used_names)
    foreign = [name for name in unused_names if name in PARAMETERS]
    vectors = [
        name
        for name in unused_names
        if name not in (*foreign, *group_by_name) and trace.may_be_effects(name, used_names, study)
    ]
    harmless = [name for name in unused_names if name not in (*foreign, *group_by_name, *vectors)]

    notes = []
    if foreign:
        message = (
            f"The draws have {format_list(foreign)}, which family={study.model.family!r} lacks, so "
            f"it was not used. {_advise_on_family(foreign)}"
        )
        notes.append(warn(message))
    if group_by_name:
        columns = list(dict.fromkeys(group_by_name.values()))
        message = (
            f"The variables {format_list(group_by_name, _MAX_NAMES_SHOWN)} differ by "
            f"{format_list(columns)}, but were not used. Name the effects of those groups "
            f"beta_{columns[0]} in the outcome model and lam_{columns[0]} in the missingness model."
        )
        notes.append(warn(message))
    if vectors:
        message = (
            f"The variables {format_list(vectors, _MAX_NAMES_SHOWN)} were not used. The design "
            "ignores any effect that they have. Write group-specific slopes as formula terms, such "
            "as x:C(site), with their draws in beta or lam. For group effects, add the grouping "
            "column to the data."
        )
        notes.append(warn(message))
    if harmless:
        notes.append(
            Note(f"These variables were not used: {format_list(harmless, _MAX_NAMES_SHOWN)}.")
        )
    return notes


def check_psi(
    draws: Draws, prior: JointPrior, trace: Trace, augmented: AugmentedSample | None
) -> list[Note]:
    """Warn if psi is always 0, or if it was sampled and has learnt from the outcome's shape."""
    if not draws.psi.any():
        message = f"psi is 0 in every draw, which is MAR, so no design has power. {HOW_TO_HOLD_PSI}"
        return [warn(message)]
    if trace.is_psi_held:
        return []
    expected_psi = _draw_psi_without_outcome_model(prior, augmented)
    low, median, high = np.quantile(expected_psi, special.ndtr([-1, 0, 1]), axis=0)
    sd = np.maximum((high - low) / 2, 1e-100)
    departure = describe_influential_departure(prior.standard.study, (draws.psi - median) / sd)
    if not departure:
        return []
    if augmented is None:
        reference = "its prior"
        remedy = "Hold psi at its prior with pm.do()."
    else:
        reference = "what its prior and the follow-up imply"
        remedy = "Compare it with update(), in which only the follow-up informs psi."
    message = (
        "The estimate of psi may be an artefact, because a joint model mistakes non-normal "
        f"residuals for MNAR. It lies far from {reference}, and {departure}. {remedy}"
    )
    explanation = Note(
        "The draws of psi were compared with the prior in priors=, or else with the default prior. "
        "If your model has another prior, pass it in priors=."
    )
    return [warn(message), explanation]


def _draw_psi_without_outcome_model(prior: JointPrior, augmented: AugmentedSample | None) -> Floats:
    """Draw psi from its prior, or from Laplace's approximation given the `augmented` sample."""
    rng = np.random.default_rng(0)
    if augmented is None:
        return prior.draw_psi(_N_PRIOR_DRAWS, rng)
    standard = prior.standard
    if prior.is_mixed:  # A mixture has no single mode, so the default prior stands in.
        prior = JointPrior(standard, {})
    target = Density(prior, build_theorem_1_likelihood(standard, augmented))
    positions = approximate_posterior(target, _N_PRIOR_DRAWS).draw_positions(rng)
    return standard.to_natural(prior.to_standard_values(positions[:, : standard.n_psi_terms]))
