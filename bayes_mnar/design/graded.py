"""The optimal graded rule, found through its dual, which also certifies it.

The information on psi is min over b of a sum that is concave in each unit's r. For fixed b the
best r spends the budget by water-filling, and its value bounds the optimum from above. Lowering
that bound over b closes the gap. A criterion that is not linear in the draws' information enters
through an average of its tangent planes, which bounds it from above too.
"""

import math
from dataclasses import replace
from numbers import Real

import numpy as np
from scipy import optimize

from bayes_mnar.compiled import Floats
from bayes_mnar.design.criteria import algorithm_2
from bayes_mnar.design.grading import Gains, Grading
from bayes_mnar.design.problem import EVERYONE, Problem, quadrature
from bayes_mnar.design.representatives import by_owner, representatives
from bayes_mnar.design.risk import Risk
from bayes_mnar.errors import DesignError
from bayes_mnar.inference.newton import cross_product

_GAP = 1e-5


def refusal(problem: Problem) -> str | None:
    """Why there is no graded design for this problem, if there is none."""
    for group in problem.groups:
        if not group.model.g.is_logit:
            return (
                f"A graded design needs the logit link, not {group.model.link}: only there does a "
                "recovery probability that varies with x become a known offset. Use "
                "shape='cuboid', or link='logit'."
            )
    if len(problem.groups) > 1:
        return (
            "A graded design needs scenarios with the same formulas, covariate distribution and "
            "n. Make them alike, or use shape='cuboid'."
        )
    return None


class GradedSearch:
    """The arrays for one problem, which any number of criteria and weights can share."""

    def __init__(
        self, problem: Problem, algorithm: int, floor: float, every_draw: bool, views: int = 1
    ) -> None:
        if reason := refusal(problem):
            raise DesignError(reason)
        self.problem, self.algorithm, self.floor = problem, algorithm, floor
        (group,) = problem.groups
        self.points = quadrature(group, EVERYONE)
        count = max(min(2**16 // len(self.points.mass), 48), 16, 6 * views)
        self.index, self.owner = representatives(problem, len(problem) if every_draw else count)
        self.draws, self.weights = group.take(self.index), by_owner(self.owner, problem.weights)
        self.gains = Gains(self.draws, self.points.units, self.weights)
        self.price = self.gains.missing * problem.cost(self.points.units.frame)
        expected = by_owner(self.gains.owner, self.gains.mass @ self.points.mass)
        whole = float(self.points.mass @ self.price)
        self.spend = min(float(self.weights @ problem.spend(self.draws, expected)), whole)
        self.share = self.spend / whole
        if not isinstance(floor, Real) or not 0 <= floor <= self.share * (1 + 1e-9):
            raise DesignError(
                f"floor={floor!r} must lie between 0 and {self.share:.4g}, the probability that "
                "the budget gives when it is spread evenly. Lower the floor or raise the budget."
            )
        scalar = group.psi.shape[1] == 1 and algorithm == 1
        self.scale: Floats = self.draws.psi[:, 0] ** 2 if scalar else np.ones(len(self.draws))
        self.r: Floats = np.full(len(self.price), self.share)
        self.level: float = math.inf

    def best(self, risk: Risk) -> Grading:
        """The rule that maximises `risk`."""
        judge = risk.take(self.index, by_owner(self.owner, risk.weights))
        self.r = np.full(len(self.price), self.share)
        merit, slopes = self._merits(np.zeros((len(self.draws), len(self.points.w))))
        plane, height = np.zeros(len(merit)), 0.0
        bound, top = math.inf, -math.inf
        for iteration in range(25 if risk.averages else 150):
            step = 1.0 if iteration == 0 else 0.7 if risk.averages else 2 / (iteration + 3)
            slope = judge.slope(merit)
            plane += step * (slope - plane)
            height += step * (judge.value(merit) - float(slope @ merit) - height)
            emphasis = plane * self.scale
            size = float(plane @ merit)
            if not size > 0:  # The power is 1 under every draw, so any rule is optimal.
                return self.best(replace(risk, criterion="mean"))
            slopes, upper = self._least_upper_bound(slopes, emphasis / size)
            merit = self._merits(slopes)[0]
            bound = min(bound, height + size * upper)
            if (value := judge.value(merit)) > top:
                top, winner = value, (emphasis / size, slopes @ self.points.whitening, self.level)
            if bound - top < (_GAP if risk.averages else 50 * _GAP) * abs(top):
                break
        gap = float(max(bound - top, 0.0) / abs(top))
        cost = self.problem.budget.cost
        return Grading(self.draws, self.weights, *winner, float(self.floor), cost, gap)

    def own_optima(self, risk: Risk) -> Floats:
        """Each draw's merit under the best rule for that draw alone."""
        best, one = np.empty(len(self.problem)), np.ones(1)
        for d in range(len(best)):
            at = np.array([d])
            alone = GradedSearch(self.problem.take(at, one), self.algorithm, 0.0, True)
            alone.floor = min(self.floor, alone.share)
            alone.best(replace(risk.take(at, one), criterion="mean"))
            best[d] = alone._merits(np.zeros((1, len(alone.points.w))))[0][0]
        return best

    def _merits(self, near: Floats) -> tuple[Floats, Floats]:
        """Each draw's merit at the current rates, and its b."""
        w, mass = self.points.w, self.points.mass
        powers = self.gains.powers(near @ w, self.r)
        found = [algorithm_2(w, mass, np.zeros(len(mass)), part) for part in powers]
        return self.scale * [f[0] for f in found], near + np.array([f[1] for f in found])

    def _least_upper_bound(self, start: Floats, emphasis: Floats) -> tuple[Floats, float]:
        """Minimise the upper bound over b, in coordinates where its curvature is near 1."""
        w, mass = self.points.w, self.points.mass
        even = self.gains.powers(start @ w, np.full(len(mass), self.share))
        curvature = np.array([cross_product(w, mass * part[0]) for part in even])
        sizes, axes = np.linalg.eigh(curvature)
        sizes = np.maximum(sizes, 1e-9 * sizes.max(axis=1, keepdims=True))
        sizes *= 2 * np.maximum(emphasis, 1e-9 * emphasis.max())[:, None]
        root = axes / np.sqrt(sizes)[:, None, :]

        def slopes(flat: Floats) -> Floats:
            return start + np.einsum("djk,dk->dj", root, flat.reshape(start.shape))

        def upper(flat: Floats) -> tuple[float, Floats]:
            fitted = slopes(flat) @ w
            self._fill(fitted, emphasis)
            powers = self.gains.powers(fitted, self.r)
            gradient = -2 * emphasis[:, None] * ((powers[:, 1] * mass) @ w.T)
            value = float(emphasis @ powers[:, 2] @ mass)
            return value, np.einsum("djk,dj->dk", root, gradient).ravel()

        options = {"maxiter": 200, "ftol": 1e-11, "gtol": 3e-4 / math.sqrt(start.size)}
        found = optimize.minimize(
            upper, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
        )
        return slopes(found.x), upper(found.x)[0]

    def _fill(self, fitted: Floats, emphasis: Floats) -> None:
        """Water-filling: the rates at which all units gain alike and the budget is spent."""
        if self.share >= 1 - 1e-12 or self.share <= self.floor:
            self.level = math.inf if self.share > self.floor else 0.0
            return
        outlay, root = self.points.mass * self.price, np.sqrt(self.price)
        for _ in range(60):
            height, slope = self.gains.tangent(fitted, emphasis, self.r)
            base, rise = self.r - height / slope, 1 / (root * slope)
            self.level = _water_level(base, rise, outlay, self.spend, self.floor)
            self.r, before = np.clip(base + self.level * rise, self.floor, 1.0), self.r
            if outlay @ np.abs(self.r - before) < 1e-4 * self.spend:
                return


def _water_level(base: Floats, rise: Floats, outlay: Floats, spend: float, floor: float) -> float:
    """The level at which the rates base + level rise, kept within [floor, 1], cost `spend`."""

    def excess(log_level: float) -> float:
        return float(outlay @ np.clip(base + math.exp(log_level) * rise, floor, 1.0)) - spend

    low = math.log(max(np.min((floor - base) / rise), 1e-100)) - 1e-6
    high = math.log(np.max((1 - base) / rise)) + 1e-6
    return math.exp(optimize.brentq(excess, low, high, xtol=1e-13))
