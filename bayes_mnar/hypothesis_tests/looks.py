"""One test over several outcomes and several looks: Lan and DeMets's spending, and stepping down.

The scores have independent increments in their information. Each look's boundary rests only on what
was known at that look, so a later wave never changes an earlier verdict.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import optimize, special

from bayes_mnar.hypothesis_tests.joint_scores import SMALLEST, Crossing, JointScores, critical_score
from bayes_mnar.numerics.compiled import Flags, Floats

Spending = Literal["linear", "obrien-fleming", "pocock"]

SPENDING: dict[str, Callable[[float, Floats], Floats]] = {
    "linear": lambda alpha, t: alpha * t,
    "obrien-fleming": lambda alpha, t: 4 * special.ndtr(special.ndtri(alpha / 4) / np.sqrt(t)),
    "pocock": lambda alpha, t: alpha * np.log1p((np.e - 1) * t),
}
"""The part of a two-sided `alpha` that is spent by the fraction t of the information."""

_LEAST_GAIN = 1.001
"""A look that adds no information is taken to add this little, which keeps its boundary finite."""


def score_information(
    missing: Floats, chance: Floats, weights: Floats | float = 1.0, is_logit: bool = True
) -> float:
    """The variance of the score, up to a factor that all looks share.

    Each unit is `missing` with this probability, and is then recovered with this `chance`. No
    recovered outcome enters, so the timing of the looks cannot depend on the statistic. Under the
    logit link all respondents serve from the first look, and later contacts add less.
    """
    each = chance * missing * (1 - missing)
    if is_logit:
        each = each / np.maximum(chance * missing + 1 - missing, SMALLEST)
    return float(np.sum(weights**2 * each))


@dataclass(frozen=True, eq=False)
class Looks:
    """The looks so far. P-values come as an array with a row for each, and a column per outcome.

    The first look whose fraction is 1 spends all that is left. A look after it was not planned:
    it is read at the whole level, and `false_alarm` says what that costs.
    """

    information: Floats
    """At each look, in any unit."""
    fractions: Floats
    """The share of the planned information that each look had."""
    scores: Sequence[JointScores]
    """The law of the scores at each look, without the outcomes that it could not test."""
    spending: Spending = "linear"

    @classmethod
    def at(
        cls,
        fractions: Sequence[float] | Floats = (1.0,),
        scores: JointScores | None = None,
        spending: Spending = "linear",
    ) -> Self:
        """Looks at known fractions of the information, by default of one score."""
        shares = np.asarray(fractions, dtype=float)
        return cls(shares, shares, [scores or JointScores.single()] * len(shares), spending)

    def __len__(self) -> int:
        return len(self.information)

    @cached_property
    def planned(self) -> int:
        """How many of the looks share the level."""
        return min(int(np.sum(np.maximum.accumulate(self.fractions) < 1)) + 1, len(self))

    def spent(self, alpha: float) -> Floats:
        """The chance of a false alarm by each planned look."""
        fractions = np.minimum(_increasing(self.fractions[: self.planned]), 1.0)
        return SPENDING[self.spending](alpha, fractions)

    @cached_property
    def _crossings(self) -> list[Crossing]:
        information = _increasing(self.information)
        return [
            law.crossing(information[: look + 1]) if law.count else _never
            for look, law in enumerate(self.scores)
        ]

    @cached_property
    def _tolerance(self) -> float:
        return 1e-9 if all(len(law.outcome) == 1 for law in self.scores) else 1e-4

    def levels(self, alpha: float) -> Floats:
        """The boundary: a look rejects MAR if some outcome's p-value is below its level."""
        levels: list[float] = []
        spent = np.concatenate([[0.0], self.spent(alpha)])
        for look, law in enumerate(self.scores):
            if not law.count:
                levels.append(0.0)
                continue
            if look < self.planned:
                chance = self._crossings[look](tuple(levels))
                share, most = spent[look + 1] - spent[look], spent[look + 1]
            else:
                chance, share, most = law.crossing(np.ones(1))(()), alpha, alpha
            levels.append(_solve(chance, share, share / law.count, most, self._tolerance))
        return np.array(levels)

    def boundaries(self, alpha: float) -> Floats:
        """The `levels` as absolute standard normal scores."""
        return critical_score(self.levels(alpha))

    def crossed(self, pvalues: Floats, alpha: float) -> Flags:
        """Whether each look is beyond its boundary."""
        return self._least(pvalues) < self.levels(alpha)

    def false_alarm(self, alpha: float) -> float:
        """The chance under MAR that some look so far crosses, the unplanned ones included."""
        total = float(self.spent(alpha)[-1])
        levels = self.levels(alpha).tolist() if self.planned < len(self) else []
        for look in range(self.planned, len(self)):
            total += self._crossings[look](levels[:look])(levels[look])
        return min(total, 1.0)

    def _least(self, pvalues: Floats) -> Floats:
        table = np.nan_to_num(np.reshape(pvalues, (len(self), -1)), nan=1.0)
        return np.maximum(table.min(axis=1), SMALLEST)

    def pvalue(self, pvalues: Floats) -> float:
        """The least alpha at which some look so far crosses. It holds whenever the study stops."""
        least = self._least(pvalues)
        if least.min() >= 1:
            return 1.0
        if len(self) == 1 and self.fractions[0] >= 1:
            if self.scores[0].count == 1:
                return float(np.nanmin(pvalues))
            return self._crossings[0](())(float(least[0]))

        def nearness(alpha: float) -> float:
            return float(np.max(self.levels(alpha) / least))

        return _solve(nearness, 1.0, float(least.min()), 1.0, self._tolerance)

    def extended(self, growth: Floats) -> Self:
        """With the planned looks to come, at `growth` times the latest one's information."""
        if not len(growth):
            return self
        return replace(
            self,
            information=np.append(self.information, max(self.information[-1], 1e-12) * growth),
            fractions=np.concatenate(
                [self.fractions, np.minimum(growth[:-1] / growth[-1], 0.999), [1.0]]
            ),
            scores=[*self.scores, *[self.scores[-1]] * len(growth)],
        )

    def among(self, outcomes: Sequence[int]) -> Self:
        """The same looks at some of the outcomes."""
        return replace(self, scores=[law.among(outcomes) for law in self.scores])

    def adjusted(self, pvalues: Floats) -> Floats:
        """Each outcome's step-down p-value, or NaN if no look tested it. The least is `pvalue`."""
        table = np.reshape(pvalues, (len(self), -1))
        out = np.where(np.isnan(table).all(axis=0), np.nan, 1.0)
        left, running = np.flatnonzero(out == 1).tolist(), 0.0
        while left and running < 1:
            looks, own = self.among(left), np.nan_to_num(table[:, left], nan=1.0)
            pvalue = looks.pvalue(own)
            levels = looks.levels(pvalue) if len(self) > 1 else np.ones(1)
            first = np.argmin(np.min(own / np.maximum(levels, SMALLEST)[:, None], axis=0))
            out[left.pop(int(first))] = running = max(running, pvalue)
        return out

    def interval_level(self, level: float) -> float:
        """The level at which to compute an ordinary interval at the last look.

        Such repeated intervals cover at all planned looks at once with the chance `level`, and so
        wherever the study stops. They are for one quantity, as an ordinary interval is.
        """
        if len(self) == 1 and self.fractions[0] >= 1:
            return level
        alone = replace(self, scores=[JointScores.single()] * len(self))
        return 1 - max(float(alone.levels(1 - level)[-1]), 1e-15)


def future_scores(
    law: JointScores, scores: Floats, prior: Callable[[Floats], Floats], growth: Floats
) -> list[Floats]:
    """Draws of the standard `scores` at later looks, which have `growth` times today's information.

    `prior` gives the log density of the scores' means today, on a grid with a row for each. Each
    mean has its own posterior, and their draws are tied by the scores' correlation.
    """
    grid = scores[:, None] + np.linspace(-8, 8, 1601)
    log_density = prior(grid) - 0.5 * (grid - scores[:, None]) ** 2
    mass = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    below = (np.cumsum(mass, axis=1) - mass / 2) / mass.sum(axis=1, keepdims=True)
    means = np.array(list(map(np.interp, special.ndtr(law.draws(0)), below, grid)))
    total, paths = scores[:, None], []
    for look, step in enumerate(np.diff(_increasing(np.append(1.0, growth)))):
        total = total + means * step + law.draws(look + 1) * np.sqrt(step)
        paths.append(total / np.sqrt(max(growth[look], 1.0)))
    return paths


def _never(earlier: Sequence[float]) -> Callable[[float], float]:
    return lambda level: 0.0


def _increasing(values: Floats) -> Floats:
    out = np.maximum(values, 1e-12)
    for at in range(1, len(out)):
        out[at] = max(out[at], out[at - 1] * _LEAST_GAIN)
    return out


def _solve(
    rising: Callable[[float], float], target: float, low: float, high: float, tolerance: float
) -> float:
    """Where a function reaches `target`, or else the nearer of `low` and `high`."""
    if low >= high or target < SMALLEST:
        return max(low, 0.0)
    known: dict[float, float] = {}

    def excess(log: float) -> float:
        if log not in known:
            known[log] = np.log(max(rising(np.exp(log)) / target, 1e-30))
        return known[log]

    ends = np.log(low), np.log(high)
    if excess(ends[0]) >= 0:
        return low
    if excess(ends[1]) <= 0:
        return high
    return float(np.exp(optimize.brentq(excess, *ends, xtol=tolerance)))
