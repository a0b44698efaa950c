"""The power of the one test over all outcomes and all waves, and the contacts that it takes.

Each outcome's score is normal about the square root of its noncentrality, and from look to look it
grows with the information, in independent increments. The test's own boundaries are applied to a
fixed sample of such paths. With one outcome and one look, `design.criteria` gives the power
directly.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import NDArray
from scipy import special

from bayes_mnar.design.points import MAX_DESIGN_ROWS, N_SUMMARY_POINTS
from bayes_mnar.design.problem import Problem
from bayes_mnar.hypothesis_tests.joint_scores import JointScores, compute_critical_score
from bayes_mnar.hypothesis_tests.looks import Looks, compute_score_information
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.posteriors import estimate_score_correlation

_N_JOINT_DRAWS = 512
"""The draws of all outcomes' psi together, which are made from each outcome's own."""
_N_PATHS = 2**17
"""Over all the draws. The Monte Carlo error of a power is then about 0.002."""
_FEW_SCORES = 8
"""With more scores there are a quarter as many paths, and the error is twice as large."""
_SMOOTHING_WINDOW = 21
"""The neighbouring points of a grid over which a simulated power is averaged."""
_N_DRAWS_FOR_FRACTIONS = 4


class Forecast(NamedTuple):
    """What the whole study's test does under some draws."""

    by_draw: pd.DataFrame
    """The columns power, noncentrality (summed over the outcomes), spent (the expected share of
    the budget) and weight."""
    adjusted_power: Floats
    """Each outcome's probability of crossing the joint boundary, if all the waves go out."""

    def average_column(self, name: str) -> float:
        """Return the weighted mean of a column of `by_draw`."""
        return float(self.by_draw["weight"].to_numpy() @ self.by_draw[name].to_numpy())


def forecast_study(problem: Problem, rule: Rule, weights: Sequence[Floats]) -> Forecast:
    """Predict the test of a study that stops at its first rejection. The result is cached.

    `weights` holds, for each outcome, the probabilities of its draws.
    """
    key = ("forecast", rule, *(outcome_weights.tobytes() for outcome_weights in weights))
    if key not in problem.cache_by_rule:
        problem.cache_by_rule[key] = _compute_forecast(problem, rule, weights)
    return problem.cache_by_rule[key]


def _compute_forecast(problem: Problem, rule: Rule, weights: Sequence[Floats]) -> Forecast:
    """Simulate the scores' paths under each draw, and count those that cross a boundary."""
    joint_scores = build_joint_scores(problem)
    means_by_outcome = [_compute_score_means(outcome, rule) for outcome in problem.outcomes]
    if problem.has_several_outcomes:
        score_means = _couple_draws(problem.outcomes, means_by_outcome, weights, joint_scores)
        labels: pd.Index = pd.RangeIndex(_N_JOINT_DRAWS, name="draw")
        draw_weights: Floats = np.full(_N_JOINT_DRAWS, 1 / _N_JOINT_DRAWS)
    else:
        score_means = np.array(means_by_outcome)
        labels = problem.labels
        draw_weights = weights[0]

    has_crossed = _simulate_crossings(problem, rule, score_means)
    share_stopped = has_crossed.any(axis=1).mean(axis=2)  # Of shape (looks, draws).
    later_waves = np.array(problem.request.waves[1:])
    columns = {
        "power": share_stopped[-1],
        "noncentrality": np.sum(score_means**2, axis=0),
        "spent": 1 - later_waves @ share_stopped[:-1],
        "weight": draw_weights,
    }
    adjusted_power = has_crossed[-1].mean(axis=2) @ draw_weights
    return Forecast(pd.DataFrame(columns, labels), adjusted_power)


def compute_study_power_curve(
    problem: Problem, rule: Rule, grid: Floats, outcome: int = 0
) -> Floats:
    """Return the whole study's power over a fine `grid` of one outcome's noncentrality.

    Any other outcomes are MAR. The simulated curve is smoothed, and made to rise.
    """
    score_means = np.zeros((len(problem.outcomes), len(grid)))
    score_means[outcome] = np.sqrt(grid)
    by_last_look = _simulate_crossings(problem, rule, score_means)[-1]
    power = by_last_look.any(axis=0).mean(axis=1)
    smoothed = scipy.ndimage.uniform_filter1d(power, _SMOOTHING_WINDOW, mode="nearest")
    return np.maximum.accumulate(smoothed)


def build_joint_scores(problem: Problem) -> JointScores:
    """Return the joint distribution of the outcomes' scores, with one score for each term of psi.

    Only the first terms of different outcomes are correlated, as the respondents' residuals are.
    """
    n_terms = [max(group.psi.shape[1] for group in part.groups) for part in problem.outcomes]
    correlation = np.eye(sum(n_terms))
    if problem.has_several_outcomes:
        cache = problem.cache_for_any_budget
        if "correlation" not in cache:
            cache["correlation"] = estimate_score_correlation(problem.studies)
        first_terms = np.cumsum([0, *n_terms[:-1]])
        correlation[np.ix_(first_terms, first_terms)] = cache["correlation"]
    outcome_of_score = np.repeat(np.arange(len(n_terms)), n_terms)
    return JointScores(correlation, outcome_of_score)


def compute_information_fractions(problem: Problem, rule: Rule) -> Floats:
    """Return the share of the whole budget's information that each planned look has.

    At a look, every unit has had that share of its selection probability which the waves so far
    have of the budget. The information is that of the primary outcome's score test.
    """
    if len(problem.request.waves) == 1:
        return np.ones(1)
    group = problem.groups[0]
    frame = choose_summary_rows(problem)
    cache = problem.cache_for_any_budget
    if "by row" not in cache:
        draws = group.take(group.space_evenly(_N_DRAWS_FOR_FRACTIONS))
        cache["by row"] = draws.compute_missing_probability(draws.build_units(frame), rough=True)
    missing_probability = cache["by row"].mean(axis=0)

    n_missing = missing_probability * group.n / len(frame)
    spend = float(
        problem.compute_spend(group.take(slice(1)), n_missing.sum(keepdims=True), rule)[0]
    )
    rates = rule.rate(frame)
    price = n_missing * problem.budget.compute_costs(frame)
    selection_probability = compute_inclusion_probabilities(rates, price, spend, rule.floor)
    recovery_probability = (
        selection_probability * problem.budget.compute_answer_rates(frame) * (rates > 0)
    )

    weights = group.covariates.get_relative_weights(frame)
    is_logit = group.model.g.is_logit
    information = [
        compute_score_information(
            missing_probability, share * recovery_probability, weights, is_logit=is_logit
        )
        for share in accumulate(problem.request.waves)
    ]
    return np.array(information) / information[-1]


def choose_summary_rows(problem: Problem) -> pd.DataFrame:
    """Return rows of covariates, of equal weight, that stand for the first group's population."""
    max_rows = MAX_DESIGN_ROWS if problem.n_rows else N_SUMMARY_POINTS
    return problem.groups[0].covariates.select_points(max_rows)


def _compute_score_means(problem: Problem, rule: Rule) -> Floats:
    """Return the score's mean under each draw: the root of the noncentrality, signed as psi."""
    sign = np.where(problem.gather_by_draw(lambda group: group.psi[:, 0]) < 0, -1.0, 1.0)
    return sign * np.sqrt(problem.get_metrics(rule)["noncentrality"].to_numpy())


def _couple_draws(
    outcomes: Sequence[Problem],
    values: Sequence[Floats],
    weights: Sequence[Floats],
    joint_scores: JointScores,
) -> Floats:
    """Pair up the outcomes' draws, and return their `values` as (outcomes, joint draws).

    Each psi keeps its prior, and the outcomes' ranks of psi are those of a sample of the correlated
    scores, so similar outcomes have similar effects. Independent priors would count two measures
    of the same thing as two opportunities for an effect.
    """
    first_terms, _ = joint_scores.blocks
    uniforms = special.ndtr(joint_scores.get_fixed_sample(index=0)[first_terms, :_N_JOINT_DRAWS])
    rows = []
    for k, outcome in enumerate(outcomes):
        ranks = np.argsort(np.argsort(uniforms[k]))
        quantile_levels = (ranks + 0.5) / _N_JOINT_DRAWS
        by_psi = np.argsort(outcome.groups[0].psi[:, 0])
        cumulative_weights = np.cumsum(weights[k][by_psi])[:-1]
        selected_draws = by_psi[cumulative_weights.searchsorted(quantile_levels)]
        rows.append(values[k][selected_draws])
    return np.array(rows)


def _simulate_crossings(problem: Problem, rule: Rule, score_means: Floats) -> Flags:
    """Simulate paths of the scores, and mark where each has crossed its boundary so far.

    `score_means` has shape (outcomes, draws), and holds for the last look. A look that adds the
    share t of the information adds t times that mean, and noise with variance t. The result has
    shape (looks, outcomes, draws, paths).
    """
    joint_scores = build_joint_scores(problem)
    fractions = compute_information_fractions(problem, rule)
    levels = Looks.from_fractions(
        fractions, joint_scores, problem.request.spending
    ).compute_nominal_levels(problem.alpha)
    survey = problem.groups[0].covariates.survey_design
    if survey:  # A t reference costs this much.
        loss = compute_critical_score(levels[-1]) ** 2 / (2 * survey.count_degrees_of_freedom())
        score_means = score_means / np.sqrt(1 + loss)

    first_terms, n_terms = joint_scores.blocks
    root = _compute_matrix_root(joint_scores.correlation).astype(np.float32)
    n_scores = len(root)
    n_draws = score_means.shape[1]
    n_paths = _count_paths(n_scores) // n_draws
    scores = np.zeros((n_scores, n_draws, n_paths), np.float32)
    has_crossed = np.empty((len(levels), len(first_terms), n_draws, n_paths), dtype=bool)
    increments = np.maximum(np.diff(fractions, prepend=0.0), 0.0).tolist()
    for look, increment in enumerate(increments):
        noise = _get_standard_normals(look, n_scores)[:, : n_draws * n_paths]
        scores += np.dot(root * increment**0.5, noise).reshape(scores.shape)
        scores[first_terms] += (score_means * increment).astype(np.float32)[:, :, None]
        statistics = scores * scores
        if n_terms.max() > 1:  # An outcome's statistic is the sum over its terms.
            statistics = np.add.reduceat(statistics, first_terms)
        critical = special.chdtri(n_terms, max(levels[look], 1e-300)) * fractions[look]
        has_crossed[look] = statistics > critical.astype(np.float32)[:, None, None]
        if look > 0:
            has_crossed[look] |= has_crossed[look - 1]
    return has_crossed


def _compute_matrix_root(correlation: Floats) -> Floats:
    """Return the symmetric square root of a correlation matrix, which may be singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T


def _count_paths(n_scores: int) -> int:
    return _N_PATHS if n_scores <= _FEW_SCORES else _N_PATHS // 4


@lru_cache(maxsize=10)
def _get_standard_normals(look: int, n_scores: int) -> NDArray[np.float32]:
    """Return one look's noise, as (scores, paths).

    It is the same for every rule and budget, so that their differences are exact.
    """
    shape = (n_scores, _count_paths(n_scores))
    return make_rng(look, "forecast").standard_normal(shape, np.float32)
