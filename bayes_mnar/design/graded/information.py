"""The information on psi as a function of the recovery rates, maximised through its dual.

It is the minimum over b of a sum that is concave in each unit's r. At rate r a unit's marginal
gain is the sum of weight pi (signal - w'b)^2 / (1 + r odds)^2 over the draws and its possible
outcomes. For fixed b the best rates follow by water-filling, and their value bounds the optimum
from above. Lowering that bound over b closes the gap.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import optimize

from bayes_mnar.design.criteria import algorithm_2
from bayes_mnar.design.graded.allocation import MarginalGain, NodeTable, Tangent, WaterFilling
from bayes_mnar.design.points import Points
from bayes_mnar.numerics.compiled import Floats, Integers, kernel
from bayes_mnar.numerics.matrices import cross_product


@dataclass(frozen=True, eq=False)
class InformationGain:
    """The marginal gain in information, for any units."""

    emphasis: Floats
    """How much a unit of information counts under each draw."""
    slopes: Floats
    """b: each draw's regression of the signal on w."""

    def __call__(self, table: NodeTable) -> Tangent:
        return partial(_tangent, *_arrays(table), self.slopes @ table.w, self.emphasis)


class Information:
    """Each draw's information on the signal's coefficient, times its `scale`."""

    def __init__(self, table: NodeTable, points: Points, even: Floats, scale: Floats) -> None:
        self._arrays, self._points, self._even, self._scale = _arrays(table), points, even, scale
        self._slopes: Floats = np.zeros((len(scale), len(points.w)))
        self._slopes = np.array([slopes for _, slopes in self._regressions(even)])

    def _regressions(self, rates: Floats) -> list[tuple[float, Floats]]:
        """Each draw's information, and how far its best b lies from the current one."""
        w, mass = self._points.w, self._points.mass
        powers = _powers(*self._arrays, self._slopes @ w, rates)
        return [algorithm_2(w, mass, np.zeros(len(mass)), part) for part in powers]

    def values(self, rates: Floats) -> Floats:
        """The value under each draw."""
        return self._scale * [information for information, _ in self._regressions(rates)]

    def maximise(self, emphasis: Floats, filling: WaterFilling) -> tuple[MarginalGain, float]:
        """Minimise the upper bound over b, in coordinates that whiten its Hessian."""
        w, mass, start = self._points.w, self._points.mass, self._slopes
        emphasis = emphasis * self._scale
        even = _powers(*self._arrays, start @ w, self._even)
        sizes, axes = np.linalg.eigh([cross_product(w, mass * part[0]) for part in even])
        sizes = np.maximum(sizes, 1e-9 * sizes.max(axis=1, keepdims=True))
        sizes *= 2 * np.maximum(emphasis, 1e-9 * emphasis.max())[:, None]
        root = axes / np.sqrt(sizes)[:, None, :]

        def slopes(flat: Floats) -> Floats:
            return start + np.einsum("djk,dk->dj", root, flat.reshape(start.shape))

        def upper(flat: Floats) -> tuple[float, Floats]:
            fitted = slopes(flat) @ w
            rates = filling.fill(partial(_tangent, *self._arrays, fitted, emphasis))
            powers = _powers(*self._arrays, fitted, rates)
            gradient = -2 * emphasis[:, None] * ((powers[:, 1] * mass) @ w.T)
            value = float(emphasis @ powers[:, 2] @ mass) + filling.slack
            return value, np.einsum("djk,dj->dk", root, gradient).ravel()

        options = {"maxiter": 200, "ftol": 1e-11, "gtol": 3e-4 / math.sqrt(start.size)}
        found = optimize.minimize(
            upper, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
        )
        self._slopes, bound = slopes(found.x), upper(found.x)[0]
        return InformationGain(emphasis, self._slopes @ self._points.whitening), bound


def _arrays(table: NodeTable) -> tuple[Integers, Floats, Floats, Floats]:
    return table.owner, table.odds, table.mass, table.signal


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
    """For each draw, the information times the powers 0, 1 and 2 of signal - fitted."""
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
