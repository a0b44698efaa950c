"""What a finite sample of draws does to a design's figures.

It gives a mean over the draws a Monte Carlo error. And where psi was held at a few quantiles, it
leaves out the tails of the prior, which an interval needs.
"""

import numpy as np

from bayes_mnar.design.criteria import compute_chi_square_power
from bayes_mnar.design.joint_power import compute_study_power_curve
from bayes_mnar.design.problem import Problem
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.sampling import HeldPsi, remove_stratified_part

_MIN_WALD_FOR_RATIO = 1e-3
"""Below this, the noncentrality is taken to equal Wald's form of it."""
_NONCENTRALITY_GRID = np.geomspace(1e-3, 200, 400)


def compute_monte_carlo_error(problem: Problem, values: Floats, weights: Floats) -> float:
    """Return the standard deviation of ``weights @ values`` over repeated samples of the draws.

    Each source adds the variance of the mean of all its draws, which stratification lowers and
    autocorrelation raises. If they were thinned, it adds that of a systematic sample along psi too.
    """
    standardised_psi = problem.gather_by_draw(lambda group: group.standardised_psi[:, 0])
    variance = 0.0
    first_draw = 0
    for source, sampling in enumerate(problem.sampling):
        is_from_source = problem.source_index == source
        positions = problem.labels[is_from_source].to_numpy() - first_draw
        first_draw += sampling.n_draws
        squared_weights = weights[is_from_source] ** 2
        if len(positions) < 2 or not squared_weights.any():
            continue
        source_values = values[is_from_source]
        share_kept = len(positions) / sampling.n_draws

        residuals = remove_stratified_part(source_values, sampling.stratified[positions])
        variance += sampling.inefficiency * share_kept * (squared_weights @ residuals**2)
        if share_kept < 1:
            residuals = remove_stratified_part(
                source_values, standardised_psi[is_from_source, None]
            )
            variance += (1 - share_kept) * (squared_weights @ residuals**2)
    return float(np.sqrt(variance))


def get_held_psi(problem: Problem) -> HeldPsi | None:
    """Return how a single source held psi at a few values, for the problem's own draws."""
    if len(problem.sampling) != 1 or problem.has_several_outcomes:
        return None
    held = problem.sampling[0].held_psi
    if held is None or held.spread is None:
        return held
    return held._replace(spread=held.spread[problem.labels.to_numpy()])


def compute_power_at_other_psi(problem: Problem, rule: Rule, psi: Floats) -> Floats:
    """Return each draw's power if its scalar psi were moved a little, to these values.

    Near a draw, the noncentrality is proportional to psi squared.
    """
    metrics = problem.get_metrics(rule)
    at_unit_psi = 1 / metrics["variance"].to_numpy()
    own_psi = problem.groups[0].psi[:, 0]
    is_informative = at_unit_psi * own_psi**2 > _MIN_WALD_FOR_RATIO
    exact_ratio = metrics["noncentrality"].to_numpy() / np.where(is_informative, own_psi**2, 1.0)
    noncentrality = np.where(is_informative, exact_ratio, at_unit_psi) * psi**2
    if len(problem.request.waves) > 1:
        curve = compute_study_power_curve(problem, rule, _NONCENTRALITY_GRID)
        return np.interp(noncentrality, _NONCENTRALITY_GRID, curve)
    survey = problem.groups[0].covariates.survey_design
    design_df = survey.count_degrees_of_freedom() if survey else None
    return compute_chi_square_power(noncentrality, 1, problem.alpha, design_df)
