"""The paper's two objectives: the noncentrality (Algorithm 1) and the variance of psi (2)."""

from collections.abc import Mapping

import numpy as np

from bayes_mnar.design.criteria import algorithm_1, algorithm_2
from bayes_mnar.design.graded.allocation import NodeTable
from bayes_mnar.design.graded.information import Information
from bayes_mnar.design.moments import INFORMATION, VARIANCE, WITHIN
from bayes_mnar.design.objective import Allocation, Criterion, CuboidObjective
from bayes_mnar.design.points import Points
from bayes_mnar.design.problem import Problem
from bayes_mnar.design.region.moment_table import Arrays, MomentTable, augmented_sample, columns
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.model.region import EVERYONE, Rule
from bayes_mnar.model.theory import corollary_2
from bayes_mnar.numerics.compiled import Floats, Integers, kernel
from bayes_mnar.parameter_draws.draws import Draws


class Noncentrality(CuboidObjective):
    """Algorithm 1. A graded design maximises Wald's form of it, which is concave in the rates."""

    name, algorithm, needs_psi = "noncentrality", 1, True
    graded_form = ", in Wald's form,"
    moments = slice(WITHIN, INFORMATION)

    def check(self, problem: Problem, criterion: Criterion) -> None:
        null = problem.gather(lambda group: ~group.psi.any(axis=1))
        if not problem.sampled:  # So small a psi is lost in rounding.
            metrics = problem.metrics(EVERYONE)
            null = null | (metrics["wald"] < 1e-10 * metrics["recovered"]).to_numpy()
        if null.all() or (null.any() and criterion not in ("mean", "power")):
            raise DesignError(
                "With psi = 0 every region has noncentrality 0, so Algorithm 1 cannot choose. Give "
                "psi the value that you want to detect, or use algorithm=2 with a single psi."
            )

    def values(self, problem: Problem, rule: Rule) -> Floats:
        return problem.metrics(rule)["wald"].to_numpy()

    def allocation(self, table: NodeTable, points: Points, even: Floats) -> Allocation:
        return Information(table, points, even, self.scale(table.draws))

    def scale(self, draws: Draws) -> Floats:
        # The signal of a vector psi already holds psi.
        return draws.psi[:, 0] ** 2 if draws.psi.shape[1] == 1 else np.ones(len(draws))

    def region_values(self, metrics: Mapping[str, Floats]) -> Floats:
        return np.asarray(metrics["noncentrality"])

    def tabulated(self, table: MomentTable, inside: Integers) -> Floats:
        w = columns(table.points.w, inside)
        return _noncentralities(table.link, table.arrays, inside, w, table.log_odds, table.start)


class Precision(CuboidObjective):
    """Algorithm 2: one over the variance of the estimate of a single psi."""

    name, algorithm = "variance", 2
    moments = slice(INFORMATION, INFORMATION + 3)

    def check(self, problem: Problem, criterion: Criterion) -> None:
        if (df := max(group.psi.shape[1] for group in problem.groups)) > 1:
            raise DesignError(
                f"Algorithm 2 minimises the variance of a single psi, but z has {df} terms. "
                "Use algorithm=1, or keep one term with the outcome in missingness=."
            )

    def values(self, problem: Problem, rule: Rule) -> Floats:
        return self.region_values(problem.metrics(rule))

    def allocation(self, table: NodeTable, points: Points, even: Floats) -> Allocation:
        return Information(table, points, even, self.scale(table.draws))

    def utility(self, values: Floats) -> Floats:
        return -1 / np.maximum(values, 1e-300)

    def to_noncentrality(self, problem: Problem) -> Floats:
        return problem.gather(lambda group: group.psi[:, 0] ** 2)

    def region_values(self, metrics: Mapping[str, Floats]) -> Floats:
        return 1 / np.asarray(metrics["variance"])

    def tabulated(self, table: MomentTable, inside: Integers) -> Floats:
        w = columns(table.points.w, inside)
        return _precisions(table.link, table.arrays, inside, w, table.centre)


NONCENTRALITY, PRECISION = Noncentrality(), Precision()


def objective_of(algorithm: int) -> CuboidObjective:
    """The objective that the argument `algorithm` names."""
    require_choice("algorithm", algorithm, (1, 2))
    return NONCENTRALITY if algorithm == 1 else PRECISION


@kernel
def _noncentralities(
    link: int, arrays: Arrays, inside: Integers, w: Floats, log_odds: Floats, start: Floats
) -> Floats:
    out, log_odds = np.empty((2, len(start))), columns(log_odds, inside)
    c_star, offset = np.empty(len(inside)), np.empty(len(inside))
    for d in range(len(start)):
        out[1, d], share, mass, parts = augmented_sample(link, arrays, d, inside)
        c_star[:], offset[:] = share, corollary_2(share)
        out[0, d] = algorithm_1(
            link,
            w,
            mass,
            log_odds[d],
            c_star,
            offset,
            parts[WITHIN],
            parts[VARIANCE],
            start[d],
            1e-9,
        )[0]
    return out


@kernel
def _precisions(link: int, arrays: Arrays, inside: Integers, w: Floats, centre: Floats) -> Floats:
    out, centre = np.empty((2, len(centre))), columns(centre, inside)
    for d in range(len(centre)):
        out[1, d], _, mass, parts = augmented_sample(link, arrays, d, inside)
        out[0, d] = algorithm_2(w, mass, centre[d], parts)[0]
    return out
