"""A graded rule: a recovery probability r(x) for any covariates, under the logit link.

The optimum spends where one more recovered unit adds the most information for its cost. At rate
r a unit's marginal gain is g(r) = sum of weight pi (signal - w'b)^2 / (1 + r odds)^2 over the
draws and its possible outcomes, and r(x) brings g down to a common level.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_mnar.compiled import Floats, Integers, kernel
from bayes_mnar.data.columns import covariate_frame
from bayes_mnar.model.terms import Units
from bayes_mnar.sources.draws import Draws

_CHUNK = 2048
NEGLIGIBLE = 1e-9


class Gains:
    """The mechanism of some units, with a row for each pair of a draw and a quadrature node."""

    def __init__(self, draws: Draws, units: Units, weights: Floats) -> None:
        owners, odds, mass, signals = [], [], [], []
        # One draw at a time, so that each has only the nodes that it needs.
        for d in range(len(draws)):
            for _, nodes in draws.take(slice(d, d + 1)).nodes(units, rough=len(draws) > 1):
                eta = np.clip(nodes.eta[0], -40, 25)
                weight = nodes.weight[:, None] if nodes.weight.ndim == 1 else nodes.weight[0]
                owners.append(np.full(len(eta), d))
                odds.append(np.exp(eta))
                mass.append(weight * odds[-1] / (1 + odds[-1]))
                signals.append(nodes.signal[0])
        self.owner: Integers = np.concatenate(owners)
        self.odds, self.mass, self.signal = np.vstack(odds), np.vstack(mass), np.vstack(signals)
        self.missing: Floats = weights[self.owner] @ self.mass
        """Pr(M = 1 | x), averaged over the draws."""

    def tangent(self, fitted: Floats, emphasis: Floats, r: Floats) -> tuple[Floats, Floats]:
        """g(r)^(-1/2), which is concave and nearly straight, and its slope."""
        return _tangent(self.owner, self.odds, self.mass, self.signal, fitted, emphasis, r)

    def powers(self, fitted: Floats, r: Floats) -> Floats:
        """For each draw, the information times the powers 0, 1 and 2 of signal - fitted."""
        return _powers(self.owner, self.odds, self.mass, self.signal, fitted, r)


@kernel
def _tangent(
    owner: Integers,
    odds: Floats,
    mass: Floats,
    signal: Floats,
    fitted: Floats,
    emphasis: Floats,
    r: Floats,
) -> tuple[Floats, Floats]:
    gain, fall = np.full(len(r), 1e-200), np.full(len(r), 1e-200)
    for j in range(len(owner)):
        weight, fit, odd, chance, row = (
            emphasis[owner[j]],
            fitted[owner[j]],
            odds[j],
            mass[j],
            signal[j],
        )
        for i in range(len(r)):
            shrink = 1 / (1 + r[i] * odd[i])
            part = weight * chance[i] * ((row[i] - fit[i]) * shrink) ** 2
            gain[i] += part
            fall[i] += part * odd[i] * shrink
    for i in range(len(r)):
        height = 1 / np.sqrt(gain[i])
        gain[i], fall[i] = height, height * (fall[i] / gain[i])
    return gain, fall


@kernel
def _powers(
    owner: Integers, odds: Floats, mass: Floats, signal: Floats, fitted: Floats, r: Floats
) -> Floats:
    out = np.zeros((len(fitted), 3, len(r)))
    for j in range(len(owner)):
        fit, odd, chance, row = fitted[owner[j]], odds[j], mass[j], signal[j]
        plain, first, second = out[owner[j], 0], out[owner[j], 1], out[owner[j], 2]
        for i in range(len(r)):
            fisher, gap = r[i] * chance[i] / (1 + r[i] * odd[i]), row[i] - fit[i]
            plain[i] += fisher
            first[i] += fisher * gap
            second[i] += fisher * gap * gap
    return out


@dataclass(frozen=True, eq=False, repr=False)
class Grading:
    """r(x), as the solution of the optimality condition at any x."""

    draws: Draws
    weights: Floats
    emphasis: Floats
    """How much a unit of information counts under each draw."""
    slopes: Floats
    """b: each draw's regression of the signal on w."""
    level: float
    """The common value of (price / g)^(1/2)."""
    floor: float
    cost: Callable[[pd.DataFrame], Floats] | None
    gap: float
    """The duality gap: no rule beats this one by more than this share, on these draws."""

    def rate(self, data: pd.DataFrame) -> Floats:
        """The probability with which each row of `data` is recovered if it is missing."""
        model = self.draws.model
        frame = covariate_frame(data, model.covariates, model.categorical)
        cost = np.ones(len(frame)) if self.cost is None else self.cost(data)
        out, step = np.empty(len(frame)), _CHUNK * max(16 // len(self.draws), 1)
        for start in range(0, len(frame), step):
            part = slice(start, start + step)
            units = Units(self.draws.terms, frame.iloc[part])
            units.require_finite(data.index[part], "Use rows for which the model is defined.")
            out[part] = self._solve(units, cost[part])
        return out

    def _solve(self, units: Units, cost: Floats) -> Floats:
        gains, fitted = Gains(self.draws, units, self.weights), self.slopes @ units.w
        wanted, r = self.level / np.sqrt(gains.missing * cost), np.full(len(units), self.floor)
        for _ in range(100):
            height, slope = gains.tangent(fitted, self.emphasis, r)
            r, before = np.clip(r + (wanted - height) / slope, self.floor, 1.0), r
            if (np.abs(r - before) <= 1e-5 * r).all():
                break
        return np.where(r < NEGLIGIBLE, self.floor, r)

    def __repr__(self) -> str:
        return "a graded r(x)"
