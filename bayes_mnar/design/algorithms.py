"""Algorithms 1 and 2 as objectives that the searches can maximise.

`Noncentrality` is Algorithm 1, and `Precision` is Algorithm 2. Their formulas are `algorithm_1`
and `algorithm_2` in `design.criteria`. The classes here say which problems each can serve, and
connect it to the search over regions and to the search over graded rules.
"""

from collections.abc import Mapping

import numpy as np

from bayes_mnar.design.criteria import ExpectedSample, algorithm_1, algorithm_2
from bayes_mnar.design.graded.allocation import NodeTable
from bayes_mnar.design.graded.information import InformationAllocation
from bayes_mnar.design.moments import InformationMoments, LikelihoodMoments
from bayes_mnar.design.objective import Allocation, Criterion, CuboidObjective, TabulatedValues
from bayes_mnar.design.points import Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.moment_table import (
    MomentArrays,
    MomentTable,
    compute_variance_given_x,
    interpolate_region,
    take_columns,
)
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.model.theory import corollary_2
from bayes_mnar.numerics.compiled import Floats, Integers, kernel
from bayes_mnar.parameter_draws.draws import Draws

_NEGLIGIBLE_NONCENTRALITY = 1e-10
"""For each contact. A psi that gives less is lost in rounding, and counts as 0."""
_SEARCH_TOLERANCE = 1e-9
"""The null fit's tolerance, for each recovered unit, while regions are compared."""


class Noncentrality(CuboidObjective):
    """Algorithm 1: the noncentrality q + Delta - tr(A) of the test.

    A graded design maximises Wald's form of it, which is concave in the rates.
    """

    name = "noncentrality"
    algorithm = 1
    needs_psi = True
    graded_qualifier = ", in Wald's form,"
    moments = "likelihood"

    def check_problem(self, problem: Problem, criterion: Criterion) -> None:
        """Refuse psi = 0 under every draw, or under any if `criterion` is not a plain mean."""
        is_null = problem.gather_by_draw(lambda group: ~group.psi.any(axis=1))
        if not problem.is_sampled:
            metrics = problem.get_metrics(EVERYONE)
            is_negligible = metrics["wald"] < _NEGLIGIBLE_NONCENTRALITY * metrics["recovered"]
            is_null = is_null | is_negligible.to_numpy()
        if is_null.all() or (is_null.any() and criterion not in ("mean", "power")):
            raise DesignError(
                "With psi = 0 every region has noncentrality 0, so Algorithm 1 cannot choose. Give "
                "psi the value that you want to detect, or use algorithm=2 with a single psi."
            )

    def compute_values(self, problem: Problem, rule: Rule) -> Floats:
        """Return Wald's form of the noncentrality under each draw."""
        return problem.get_metrics(rule)["wald"].to_numpy()

    def build_allocation(self, table: NodeTable, points: Points, start_rates: Floats) -> Allocation:
        """Return Wald's form of the noncentrality as a function of the rates."""
        scale = self.compute_information_scale(table.draws)
        return InformationAllocation(table, points, start_rates, scale)

    def compute_information_scale(self, draws: Draws) -> Floats:
        """Return psi squared for a scalar psi, and 1 for a vector, whose signal holds psi."""
        if draws.psi.shape[1] == 1:
            return draws.psi[:, 0] ** 2
        return np.ones(len(draws))

    def get_region_values(self, metrics: Mapping[str, Floats]) -> Floats:
        """Return q + Delta - tr(A) under each draw."""
        return np.asarray(metrics["noncentrality"])

    def interpolate_values(self, table: MomentTable, inside: Integers) -> TabulatedValues:
        """Return q + Delta - tr(A) under each draw, for the region of the points `inside`."""
        w = take_columns(table.points.w, inside)
        return _compute_noncentralities(table.arrays, inside, w, table.log_odds, table.null_start)


class Precision(CuboidObjective):
    """Algorithm 2: one over the variance of the estimate of a single psi."""

    name = "variance"
    algorithm = 2
    moments = "information"

    def check_problem(self, problem: Problem, criterion: Criterion) -> None:
        """Refuse a psi with more than one term."""
        n_terms = max(group.psi.shape[1] for group in problem.groups)
        if n_terms > 1:
            raise DesignError(
                f"Algorithm 2 minimises the variance of a single psi, but z has {n_terms} terms. "
                "Use algorithm=1, or keep one term with the outcome in missingness=."
            )

    def compute_values(self, problem: Problem, rule: Rule) -> Floats:
        """Return 1 / Var(psi_hat) under each draw."""
        return self.get_region_values(problem.get_metrics(rule))

    def build_allocation(self, table: NodeTable, points: Points, start_rates: Floats) -> Allocation:
        """Return 1 / Var(psi_hat) as a function of the rates."""
        scale = self.compute_information_scale(table.draws)
        return InformationAllocation(table, points, start_rates, scale)

    def compute_utility(self, values: Floats) -> Floats:
        """Return minus the variances, so that it is their mean that is minimised."""
        return -1 / np.maximum(values, 1e-300)

    def compute_noncentrality_factor(self, problem: Problem) -> Floats:
        """Return psi squared, since Wald's noncentrality is psi^2 / Var(psi_hat)."""
        return problem.gather_by_draw(lambda group: group.psi[:, 0] ** 2)

    def get_region_values(self, metrics: Mapping[str, Floats]) -> Floats:
        """Return 1 / Var(psi_hat) under each draw."""
        return 1 / np.asarray(metrics["variance"])

    def interpolate_values(self, table: MomentTable, inside: Integers) -> TabulatedValues:
        """Return 1 / Var(psi_hat) under each draw, for the region of the points `inside`."""
        w = take_columns(table.points.w, inside)
        return _compute_precisions(table.arrays, inside, w, table.mean_signal)


NONCENTRALITY = Noncentrality()
PRECISION = Precision()


def get_objective(algorithm: int) -> CuboidObjective:
    """Return the objective that the user's argument `algorithm` names."""
    require_choice("algorithm", algorithm, (1, 2))
    return NONCENTRALITY if algorithm == 1 else PRECISION


@kernel
def _compute_noncentralities(
    arrays: MomentArrays, inside: Integers, w: Floats, log_odds: Floats, null_start: Floats
) -> TabulatedValues:
    """Apply `algorithm_1` under each draw of a table to the region of the points `inside`.

    `w` holds those points alone. `log_odds` has shape (draws, all points), and `null_start`
    (draws, terms).
    """
    n_draws = len(null_start)
    noncentralities, needed_rates = np.empty(n_draws), np.empty(n_draws)
    log_odds_inside = take_columns(log_odds, inside)
    missing_probability = take_columns(arrays.missing_probability, inside)
    c_star, offset = np.empty(len(inside)), np.empty(len(inside))
    for draw in range(n_draws):
        region = interpolate_region(arrays, draw, inside)
        c_star[:] = region.c_star
        offset[:] = corollary_2(region.c_star)
        sample = ExpectedSample(arrays.link, w, region.mass, log_odds_inside[draw], c_star, offset)
        variance = compute_variance_given_x(missing_probability[draw], region.c_star)
        for i in range(len(variance)):
            variance[i] += region.moments[1, i]
        moments = LikelihoodMoments(region.moments[0], variance)
        fit = algorithm_1(sample, moments, null_start[draw], _SEARCH_TOLERANCE)
        noncentralities[draw] = fit.noncentrality
        needed_rates[draw] = region.needed_rate
    return TabulatedValues(noncentralities, needed_rates)


@kernel
def _compute_precisions(
    arrays: MomentArrays, inside: Integers, w: Floats, mean_signal: Floats
) -> TabulatedValues:
    """Apply `algorithm_2` under each draw of a table to the region of the points `inside`.

    `w` holds those points alone. `mean_signal` has shape (draws, all points).
    """
    n_draws = len(mean_signal)
    precisions, needed_rates = np.empty(n_draws), np.empty(n_draws)
    mean_signal_inside = take_columns(mean_signal, inside)
    for draw in range(n_draws):
        region = interpolate_region(arrays, draw, inside)
        moments = InformationMoments(region.moments[0], region.moments[1], region.moments[2])
        fit = algorithm_2(w, region.mass, mean_signal_inside[draw], moments)
        precisions[draw] = fit.information
        needed_rates[draw] = region.needed_rate
    return TabulatedValues(precisions, needed_rates)
