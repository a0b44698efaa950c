"""Spending a budget so that every unit gains alike from its last share of it."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from bayes_mnar.design.moments import node_weights
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws


class NodeTable:
    """The mechanism of some units, with a row for each pair of a draw and a quadrature node.

    `odds` and `mass` are those of being missing and answering, were the unit contacted.
    """

    def __init__(self, draws: Draws, units: Units, weights: Floats, answering: Floats) -> None:
        self.draws, self.units, self.w, self.answering = draws, units, units.w, answering
        owners, odds, mass, signals = [], [], [], []
        # One draw at a time, so that each has only the nodes that it needs.
        for d in range(len(draws)):
            for _, nodes in draws.take(slice(d, d + 1)).nodes(units, rough=len(draws) > 1):
                eta = np.clip(nodes.eta[0], -40, 25)
                owners.append(np.full(len(eta), d))
                odds.append(np.exp(eta))
                mass.append(node_weights(nodes)[0] * odds[-1] / (1 + odds[-1]))
                signals.append(nodes.signal[0])
        self.owner: Integers = np.concatenate(owners)
        self.odds, self.mass, self.signal = np.vstack(odds), np.vstack(mass), np.vstack(signals)
        self.missing: Floats = weights[self.owner] @ self.mass
        """Pr(M = 1 | x), averaged over the draws."""
        self.odds *= answering
        self.mass *= answering


Tangent = Callable[[Floats], tuple[Floats, Floats]]
"""At each unit's rate r: g(r)^(-1/2) and its slope, where g is the unit's marginal gain.

In this form a gain is nearly a straight line in r, so Newton's method needs few steps.
"""
MarginalGain = Callable[[NodeTable], Tangent]
"""For any units: what one more unit of recovery rate adds to the objective."""


class WaterFilling:
    """Rates for points of this `mass` and `price`, which start even and always cost `spend`."""

    def __init__(self, mass: Floats, price: Floats, spend: float, floor: float) -> None:
        self.terms = mass, price, spend, floor
        self._outlay, self._root = mass * price, np.sqrt(price)
        self._spend, self._floor = spend, floor
        self.even = spend / float(mass @ price)
        """The rate when the budget is spread evenly."""
        self.rates: Floats = np.full(len(price), self.even)
        self.level: float = math.inf
        """The common value of (price / g)^(1/2) among the rates that are not at a limit."""

    @property
    def slack(self) -> float:
        """What the Lagrangian adds to the objective, for constraints met only to rounding."""
        unspent = self._spend - float(self._outlay @ self.rates)
        return unspent / self.level**2 if self.level > 0 else 0.0

    def whole_gain(self, gain: MarginalGain) -> MarginalGain:
        """The marginal gain that was filled, when `gain` is the objective's."""
        return gain

    def fill(self, tangent: Tangent) -> Floats:
        """Move the rates to the optimum for these marginal gains."""
        if self.even >= 1 - 1e-12 or self.even <= self._floor:
            self.level = math.inf if self.even > self._floor else 0.0
            return self.rates
        for _ in range(60):
            height, slope = tangent(self.rates)
            base, rise = self.rates - height / slope, 1 / (self._root * slope)
            self.level = self._level(base, rise)
            self.rates, before = np.clip(base + self.level * rise, self._floor, 1.0), self.rates
            if self._outlay @ np.abs(self.rates - before) < 1e-4 * self._spend:
                break
        return self.rates

    def _level(self, base: Floats, rise: Floats) -> float:
        """The level at which base + level rise, kept within [floor, 1], costs the budget."""

        def excess(log_level: float) -> float:
            rates = np.clip(base + math.exp(log_level) * rise, self._floor, 1.0)
            return float(self._outlay @ rates) - self._spend

        low = math.log(max(np.min((self._floor - base) / rise), 1e-100)) - 1e-6
        high = math.log(np.max((1 - base) / rise)) + 1e-6
        return math.exp(optimize.brentq(excess, low, high, xtol=1e-13))
