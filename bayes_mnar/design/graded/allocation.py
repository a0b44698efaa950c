"""Water-filling: spending a budget so that its last share gains the same at every unit.

A unit's *marginal gain* g(r) is the derivative of a concave objective in its recovery rate r. Its
*price* is what one more unit of rate costs: Pr(M = 1 | x) times the cost of a contact. At the
optimum, g / price is the same for all units whose rate lies strictly between the floor and 1.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayes_mnar.design.moments import get_node_weights
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

_MIN_LOG_ODDS = -40
_MAX_LOG_ODDS = 25
_MAX_NEWTON_STEPS = 60
_SPEND_TOLERANCE = 1e-4
"""The filling ends when a step moves less than this share of the budget."""


class NodeRows(NamedTuple):
    """The logit mechanism, with a row for each pair of a draw and a quadrature node.

    The last three fields have shape (rows, units). A contact must answer to be recovered, so
    `odds` and `mass` are multiplied by the unit's answer rate.
    """

    draw: Integers
    """The draw that each row belongs to."""
    odds: Floats
    """pi / (1 - pi)."""
    mass: Floats
    """pi, times the node's weight."""
    signal: Floats


class NodeTable:
    """What the marginal gains of some `units` are computed from, under draws with these `weights`.

    Attributes
    ----------
    w : ndarray of shape (terms, units)
        The covariate terms of the missingness model, not whitened.
    missing_probability : ndarray of shape (units,)
        Pr(M = 1 | x), averaged over the draws.
    units_by_outcome : list of Units
        The units with the terms of each outcome's model. Here there is one outcome.
    """

    def __init__(self, draws: Draws, units: Units, weights: Floats, answer_rates: Floats) -> None:
        self.draws = draws
        self.units_by_outcome = [units]
        self.w = units.w
        self.answer_rates = answer_rates
        rows = _tabulate_nodes(draws, units)
        self.missing_probability: Floats = weights[rows.draw] @ rows.mass
        rows.odds[:] *= answer_rates
        rows.mass[:] *= answer_rates
        self._node_rows = rows

    @property
    def node_rows(self) -> NodeRows:
        """The mechanism at every draw's quadrature nodes."""
        return self._node_rows


def _tabulate_nodes(draws: Draws, units: Units) -> NodeRows:
    """Return the mechanism at the nodes of all draws, as if every contact answered."""
    parts = []
    # One draw at a time, so that each has only the nodes that it needs.
    for draw in range(len(draws)):
        for _, nodes in draws.take(slice(draw, draw + 1)).nodes(units, rough=len(draws) > 1):
            odds = np.exp(np.clip(nodes.eta[0], _MIN_LOG_ODDS, _MAX_LOG_ODDS))
            mass = get_node_weights(nodes)[0] * odds / (1 + odds)
            parts.append(NodeRows(np.full(len(odds), draw), odds, mass, nodes.signal[0]))
    return stack_node_rows(parts)


def stack_node_rows(parts: list[NodeRows]) -> NodeRows:
    """Put the rows of several tables for the same units end to end."""
    return NodeRows(
        draw=np.concatenate([part.draw for part in parts]),
        odds=np.vstack([part.odds for part in parts]),
        mass=np.vstack([part.mass for part in parts]),
        signal=np.vstack([part.signal for part in parts]),
    )


class Tangent(NamedTuple):
    """The tangent of g(r)^(-1/2) at each unit's current rate, where g is its marginal gain.

    In this form a gain is nearly a straight line in r, so Newton's method needs few steps.
    """

    height: Floats
    slope: Floats


TangentFunction = Callable[[Floats], Tangent]
"""The marginal gains of some fixed units, as a function of their rates."""
MarginalGain = Callable[[NodeTable], TangentFunction]
"""An objective's marginal gain for any units, with which a rule finds their rates."""


class Optimum(NamedTuple):
    """What is left of a maximisation over the rates, besides the rates themselves."""

    gain: MarginalGain
    """The marginal gain that was equalised."""
    upper_bound: float
    """A bound on the maximum."""


class WaterFilling:
    """Rates for points of this `mass` and `price`, which start equal and always cost `spend`.

    Attributes
    ----------
    rates : ndarray of shape (points,)
        The current rates, which lie between `floor` and 1.
    level : float
        The common value of (price / g)^(1/2) among the rates that are not at a limit. So the
        budget's Lagrange multiplier is 1 / level^2.
    """

    def __init__(self, mass: Floats, price: Floats, spend: float, floor: float) -> None:
        self.mass = mass
        self.price = price
        self.spend = spend
        self.floor = floor
        self._full_cost = mass * price  # What each point costs at the rate 1.
        self._root_price = np.sqrt(price)
        self._even_rate = spend / float(mass @ price)
        self.rates: Floats = np.full(len(price), self._even_rate)
        self.level: float = math.inf

    def fill(self, compute_tangent: TangentFunction) -> Floats:
        """Move the rates to the optimum for these marginal gains, and return them.

        Each Newton step replaces every g^(-1/2) by its tangent. The optimality condition
        ``g^(-1/2) = level / price^(1/2)`` then makes each rate linear in the level, and the level
        is set to spend the budget.
        """
        if self._even_rate >= 1 - 1e-12 or self._even_rate <= self.floor:  # There is no choice.
            self.level = math.inf if self._even_rate > self.floor else 0.0
            return self.rates
        for _ in range(_MAX_NEWTON_STEPS):
            previous_rates = self.rates
            tangent = compute_tangent(previous_rates)
            intercept = previous_rates - tangent.height / tangent.slope
            rate_per_level = 1 / (self._root_price * tangent.slope)
            self.level = self._solve_level(intercept, rate_per_level)
            self.rates = np.clip(intercept + self.level * rate_per_level, self.floor, 1.0)
            spend_moved = self._full_cost @ np.abs(self.rates - previous_rates)
            if spend_moved < _SPEND_TOLERANCE * self.spend:
                break
        return self.rates

    @property
    def slack(self) -> float:
        """What the Lagrangian adds to the objective, for constraints met only to rounding."""
        unspent = self.spend - float(self._full_cost @ self.rates)
        return unspent / self.level**2 if self.level > 0 else 0.0

    def add_constraint_gain(self, gain: MarginalGain) -> MarginalGain:
        """Return the gain that was equalised: the objective's, as the budget is the only limit."""
        return gain

    def _solve_level(self, intercept: Floats, rate_per_level: Floats) -> float:
        """Find the level at which these linear rates, kept within [floor, 1], cost the budget."""

        def compute_overspend(log_level: float) -> float:
            rates = np.clip(intercept + math.exp(log_level) * rate_per_level, self.floor, 1.0)
            return float(self._full_cost @ rates) - self.spend

        all_at_floor = max(np.min((self.floor - intercept) / rate_per_level), 1e-100)
        all_at_one = np.max((1 - intercept) / rate_per_level)
        low = math.log(all_at_floor) - 1e-6
        high = math.log(all_at_one) + 1e-6
        return math.exp(optimize.brentq(compute_overspend, low, high, xtol=1e-13))
