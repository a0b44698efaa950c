"""The moments of the outcome given x, on the scale of the target that is to be estimated.

`design.standard_error` predicts an estimate's variance from them. With a study's data, two
corrections keep a poor fit from deciding the design: extreme means under a log link are capped,
and the variance is moved towards the one that the respondents show.
"""

from typing import NamedTuple

import numpy as np

from bayes_mnar.data.study import Study
from bayes_mnar.design.points import find_equal_rows
from bayes_mnar.errors import DesignError, format_list
from bayes_mnar.estimators.targets import Target
from bayes_mnar.model.families.log_link import LogLink
from bayes_mnar.model.families.student_t import MAX_NU_WITHOUT_VARIANCE
from bayes_mnar.model.outcome_integral import Nodes
from bayes_mnar.model.terms import Units
from bayes_mnar.notes import Note, Severity
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

_TRANSFORM_STEEPNESS = 3.0
"""Asks for more nodes. Under a transform such as the log, the squared outcome is far from a
polynomial in them."""
_CAP_QUANTILE = 0.9
_CAP_MULTIPLE = 10.0
"""A mean is capped at this multiple of the `_CAP_QUANTILE` of typical units' means."""
_MIN_SHARE_KEPT = 0.9
_MIN_SHARE_OF_DRAWS = 0.05
"""The caps get a note if, in this share of the draws, they leave less than `_MIN_SHARE_KEPT` of
the sum of the squared means."""
# The draws on which that is checked: about so many rows times draws, within these limits.
_MAX_CELLS_CHECKED = 2_000_000
_MIN_DRAWS_CHECKED = 10
_MAX_DRAWS_CHECKED = 100
_MIN_MISSING_PROBABILITY = 1e-6


class OutcomeMoments(NamedTuple):
    """Moments of the outcome given x, on the target's scale. Each has shape (draws, units)."""

    mean: Floats
    variance: Floats
    missing_probability: Floats
    """Pr(M = 1 | x)."""
    missing_variance: Floats
    """Pr(M = 1 | x) Var(y | x, M = 1)."""
    respondent_mean: Floats
    """E[y | x, M = 0]."""
    respondent_variance: Floats
    """Var(y | x, M = 0)."""

    @property
    def missing_mean(self) -> Floats:
        """E[y | x, M = 1]."""
        probability = np.maximum(self.missing_probability, _MIN_MISSING_PROBABILITY)
        return self.respondent_mean + (self.mean - self.respondent_mean) / probability


def compute_outcome_moments(draws: Draws, units: Units, target: Target) -> OutcomeMoments:
    """Compute the outcome's moments at `units` under each draw, with the module's corrections."""
    if draws.covariates.survey_design is not None and draws.outcome_source is None:
        # A survey's equal rows have not been merged, and each set needs only one integral.
        first_rows, set_of_row = find_equal_rows(units.frame)
        if len(first_rows) < len(units):
            by_set = compute_outcome_moments(draws, units.take(first_rows), target)
            return OutcomeMoments(*np.take(by_set, set_of_row, axis=2))
    study = draws.study
    if study is None:
        return _integrate_moments(draws, units, target)

    has_log_link = isinstance(draws.model.outcome_family, LogLink)
    if has_log_link:
        moments = _integrate_capped_moments(draws, units, target)
    else:
        moments = _integrate_moments(draws, units, target)
    if draws.outcome_source is not None or draws.model.response != target.model.response:
        return moments
    is_weighted = study.survey_design is not None and np.ptp(study.survey_design.weights) > 0
    dispersion = _estimate_dispersion(study) if has_log_link or is_weighted else 1.0
    return moments._replace(
        variance=dispersion * moments.variance,
        missing_variance=dispersion * moments.missing_variance,
        respondent_variance=dispersion * moments.respondent_variance,
    )


def _integrate_moments(draws: Draws, units: Units, target: Target) -> OutcomeMoments:
    """Compute the moments as the model has them, by quadrature over the outcome."""
    is_rescaled = draws.model.response != target.model.response
    table = np.empty((len(OutcomeMoments._fields), len(draws), len(units)))

    def fill_batch(batch: Integers, nodes: Nodes) -> None:
        pi = draws.model.g.probability(nodes.eta)
        y = nodes.outcome.y
        if is_rescaled:
            y = _convert_to_target_scale(y, draws, target)
        table[:, batch] = _sum_over_nodes(nodes, np.broadcast_to(y, pi.shape), pi)

    margin = _TRANSFORM_STEEPNESS if is_rescaled else 0.0
    draws.integrate(units, fill_batch, rough=True, margin=margin)
    return OutcomeMoments(*table)


def _convert_to_target_scale(y: Floats, draws: Draws, target: Target) -> Floats:
    """Undo the model's transform of the outcome, and apply the target's."""
    converted = target.model.to_response(draws.model.from_response(y))
    if not np.isfinite(converted[np.isfinite(y)]).all():
        raise DesignError(
            f"{target.model.response} is undefined for outcomes that the model expects. Use "
            "the same transform in the model's formula and in the target."
        )
    return converted


def _sum_over_nodes(nodes: Nodes, y: Floats, pi: Floats) -> OutcomeMoments:
    """Return the moments, from y and Pr(M = 1 | x, y) of shape (draws, nodes, units)."""
    mean = nodes.mean(y)
    missing_probability = np.clip(nodes.mean(pi), 1e-300, 1 - 1e-12)
    deviation = y - mean[:, None]
    covariance_with_m = nodes.mean(pi * deviation)
    squares_of_missing = nodes.mean(pi * deviation * deviation)
    missing_variance = squares_of_missing - covariance_with_m**2 / missing_probability
    variance = nodes.mean(deviation * deviation)
    respondent_shift = covariance_with_m / (1 - missing_probability)
    squares_of_respondents = (variance - squares_of_missing) / (1 - missing_probability)
    return OutcomeMoments(
        mean=mean,
        variance=variance,
        missing_probability=missing_probability,
        missing_variance=np.maximum(missing_variance, 0.0),
        respondent_mean=mean - respondent_shift,
        respondent_variance=np.maximum(squares_of_respondents - respondent_shift**2, 0.0),
    )


def _integrate_capped_moments(draws: Draws, units: Units, target: Target) -> OutcomeMoments:
    """Compute the moments, each capped at a multiple of a large value among typical units.

    Under a log link, a unit in a rare category or far out in a covariate can get an absurd mean
    from a fit, and would decide the whole design.
    """
    with np.errstate(all="ignore"):
        moments = _integrate_moments(draws, units, target)
        typical = _integrate_moments(draws, draws.typical_units, target)
    large = OutcomeMoments(*np.nanquantile(np.abs(typical), _CAP_QUANTILE, axis=2, keepdims=True))
    is_undefined = np.isnan(moments.missing_probability)
    probability = np.where(is_undefined, large.missing_probability, moments.missing_probability)
    return OutcomeMoments(
        mean=_cap(moments.mean, large.mean * _CAP_MULTIPLE),
        variance=_cap(moments.variance, large.variance * _CAP_MULTIPLE**2),
        missing_probability=_cap(probability, 1.0),
        missing_variance=_cap(moments.missing_variance, large.missing_variance * _CAP_MULTIPLE**2),
        respondent_mean=_cap(moments.respondent_mean, large.respondent_mean * _CAP_MULTIPLE),
        respondent_variance=_cap(
            moments.respondent_variance, large.respondent_variance * _CAP_MULTIPLE**2
        ),
    )


def _cap(values: Floats, limit: Floats | float) -> Floats:
    """Hold `values` between -limit and limit. A NaN becomes the limit."""
    return np.fmax(np.fmin(values, limit), -limit)


def _estimate_dispersion(study: Study) -> float:
    """Return the respondents' variance over the fitted one, moved a standard error towards 1.

    A family's one shape is set by the small values. The negative binomial then has far too long a
    tail for counts such as cigarettes a day, and the gamma far too short a one for costs.
    Under a survey the units count as they do in the variance, by their squared weights.
    """
    law = study.units.build_law(study.fitted_parameters)
    fitted_mean = law.mean[0]
    # One absurd mean, far out in a covariate, would be all of both sums. Planning caps those.
    is_used = ~study.missing & (fitted_mean <= np.nanmax(study.y))
    weights = np.ones(len(study)) if study.survey_design is None else study.survey_design.weights
    weights = weights[is_used]
    residuals = (study.y - fitted_mean)[is_used]
    fitted_sd = np.broadcast_to(law.sd[0], len(study))[is_used]

    # The fit is unweighted, and informative weights move the estimate's centre away from it.
    observed = (weights * (residuals - np.average(residuals, weights=weights))) ** 2
    expected = (weights * fitted_sd) ** 2
    log_ratio = np.log(observed.sum() / expected.sum())
    standard_error = np.linalg.norm(observed / observed.sum() - expected / expected.sum())
    return float(np.exp(np.sign(log_ratio) * max(abs(log_ratio) - standard_error, 0.0)))


def note_infinite_variance(draws: Draws) -> tuple[str, ...]:
    """Return a warning if, under many draws, a Student-t outcome has no variance."""
    if "nu" not in draws.values:
        return ()
    share = np.mean(draws.nu <= MAX_NU_WITHOUT_VARIANCE)
    if share < _MIN_SHARE_OF_DRAWS:
        return ()
    text = (
        f"The outcome {draws.model.outcome!r} has no finite variance in {share:.0%} of the draws, "
        f"where nu is {MAX_NU_WITHOUT_VARIANCE:g} or less. The predicted standard error is then "
        "unreliable, and the predicted power can be too high. Check them with simulate_power(), "
        "or transform the outcome."
    )
    return (Note(text, severity=Severity.WARNING, outcomes=[draws.model.outcome]),)


def note_capped_means(draws: Draws) -> tuple[str, ...]:
    """Return a note if capping extreme means alters what a design expects, and else nothing.

    The caps are those of this module and of `build_planning_draws`. They matter if they take a
    tenth off the sum of the squared means, in one draw of twenty.
    """
    study = draws.study
    if study is None or draws.outcome_source is not None:
        return ()
    if not isinstance(draws.model.outcome_family, LogLink):
        return ()
    n_draws = max(min(_MAX_CELLS_CHECKED // len(study), _MAX_DRAWS_CHECKED), _MIN_DRAWS_CHECKED)
    beta = draws.beta[draws.space_evenly(n_draws)]
    large_log_mean = np.quantile(beta @ draws.typical_units.x, _CAP_QUANTILE, axis=1, keepdims=True)
    planning_cap = np.inf if draws.max_log_mean is None else draws.max_log_mean
    log_cap = np.minimum(large_log_mean + np.log(_CAP_MULTIPLE), planning_cap)

    log_excess = beta @ study.units.x - log_cap  # Of shape (draws, units).
    squared_means = np.exp(2 * log_excess.clip(-100, 100))  # As multiples of the squared cap.
    capped_sum = np.minimum(squared_means, 1).sum(axis=1)
    is_altered = capped_sum < _MIN_SHARE_KEPT * squared_means.sum(axis=1)
    if is_altered.mean() < _MIN_SHARE_OF_DRAWS:
        return ()

    rows = study.row_labels[(log_excess[is_altered] > 0).any(axis=0)]
    noun = "rows" if len(rows) > 1 else "row"
    text = (
        f"Under some draws the model gives {draws.model.outcome!r} an extreme mean in {noun} "
        f"{format_list(rows, 4)}. This can happen in a category with few respondents, or at an "
        "extreme covariate value. Those means were capped for planning, but not for the test or "
        "the estimates. If they are real, the units' selection probabilities and the predicted "
        "standard error are too small. Merge rare categories, or transform the covariate."
    )
    return (Note(text, severity=Severity.WARNING, outcomes=[draws.model.outcome]),)
