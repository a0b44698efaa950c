"""One test over several outcomes and several looks: alpha spending, and step-down p-values.

A look is the analysis after one wave of the follow-up. The boundaries come from Lan and DeMets's
spending functions, for scores that have independent increments in their information. Each look's
boundary rests only on what was known at that look, so a later wave never changes an earlier
verdict.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import optimize, special

from bayes_mnar.hypothesis_tests.joint_scores import (
    MIN_PROBABILITY,
    Crossing,
    CrossingProbability,
    JointScores,
    compute_critical_score,
)
from bayes_mnar.numerics.compiled import Flags, Floats

Spending = Literal["linear", "obrien-fleming", "pocock"]

SPENDING: dict[str, Callable[[float, Floats], Floats]] = {
    "linear": lambda alpha, t: alpha * t,
    "obrien-fleming": lambda alpha, t: 4 * special.ndtr(special.ndtri(alpha / 4) / np.sqrt(t)),
    "pocock": lambda alpha, t: alpha * np.log1p((np.e - 1) * t),
}
"""The part of a two-sided `alpha` that is spent by the fraction t of the information."""

_MIN_INFORMATION_RATIO = 1.001
"""A look that adds no information is taken to add this little, which keeps its boundary finite."""
_MAX_INTERIM_FRACTION = 0.999
"""Keeps a future interim look from counting as the final one."""
_INTEGRATION_TOLERANCE = 1e-9
"""The relative tolerance of a level, where crossing probabilities are integrated."""
_SAMPLING_TOLERANCE = 1e-4
"""The relative tolerance of a level, where they are sampled."""


@dataclass(frozen=True, eq=False)
class Looks:
    """The looks so far. Methods take p-values of shape (looks, outcomes), with NaN for no test.

    The first look whose fraction is 1 spends all the alpha that is left. A look after it was not
    planned: it is tested at the whole level, and `compute_type_one_error` says what that costs.
    """

    information: Floats
    """At each look, in any unit."""
    fractions: Floats
    """The share of the planned information that each look had."""
    scores: Sequence[JointScores]
    """The distribution of the scores at each look, without the outcomes that it could not test."""
    spending: Spending = "linear"

    @classmethod
    def from_fractions(
        cls,
        fractions: Sequence[float] | Floats = (1.0,),
        scores: JointScores | None = None,
        spending: Spending = "linear",
    ) -> Self:
        """Build looks at known fractions of the information, by default of a single score."""
        information = np.asarray(fractions, dtype=float)
        distribution = scores or JointScores.for_one_outcome()
        return cls(information, information, [distribution] * len(information), spending)

    def __len__(self) -> int:
        """Return the number of looks."""
        return len(self.information)

    @cached_property
    def n_planned(self) -> int:
        """The number of looks that share alpha: those up to the first with all the information."""
        n_interim = int(np.sum(np.maximum.accumulate(self.fractions) < 1))
        return min(n_interim + 1, len(self))

    @property
    def _is_single_final_look(self) -> bool:
        return len(self) == 1 and bool(self.fractions[0] >= 1)

    def _compute_spent_alpha(self, alpha: float) -> Floats:
        """Return the cumulative Type I error at each planned look."""
        fractions = np.minimum(_make_increasing(self.fractions[: self.n_planned]), 1.0)
        return SPENDING[self.spending](alpha, fractions)

    @cached_property
    def _crossings(self) -> list[Crossing]:
        """For each look, its probability of a first crossing, given the earlier levels."""
        information = _make_increasing(self.information)
        return [
            scores.build_crossing(information[: look + 1]) if scores.n_outcomes else _never_cross
            for look, scores in enumerate(self.scores)
        ]

    @cached_property
    def _tolerance(self) -> float:
        is_integrated = all(len(scores.outcome) == 1 for scores in self.scores)
        return _INTEGRATION_TOLERANCE if is_integrated else _SAMPLING_TOLERANCE

    def compute_nominal_levels(self, alpha: float) -> Floats:
        """Return each look's nominal level. It rejects MAR if some outcome's p-value is below that.

        Look by look, the level is the one at which the probability of a first crossing equals the
        alpha that the look may spend. It lies between Bonferroni's level and all the alpha spent so
        far. A look without any test has the level 0.
        """
        nominal_levels: list[float] = []
        spent = np.concatenate([[0.0], self._compute_spent_alpha(alpha)])
        for look, scores in enumerate(self.scores):
            if not scores.n_outcomes:
                nominal_levels.append(0.0)
                continue
            if look < self.n_planned:
                crossing_probability = self._crossings[look](tuple(nominal_levels))
                to_spend = spent[look + 1] - spent[look]
                max_level = spent[look + 1]
            else:
                crossing_probability = scores.build_crossing(np.ones(1))(())
                to_spend = max_level = alpha
            min_level = to_spend / scores.n_outcomes
            nominal_levels.append(
                _solve_rising(crossing_probability, to_spend, min_level, max_level, self._tolerance)
            )
        return np.array(nominal_levels)

    def compute_boundaries(self, alpha: float) -> Floats:
        """Return the looks' nominal levels as absolute standard normal scores."""
        return compute_critical_score(self.compute_nominal_levels(alpha))

    def has_crossed(self, pvalues: Floats, alpha: float) -> Flags:
        """Return, for each look, whether some outcome is beyond its boundary."""
        return self._find_smallest_pvalues(pvalues) < self.compute_nominal_levels(alpha)

    def compute_type_one_error(self, alpha: float) -> float:
        """Return the probability under MAR that some look so far crosses, planned or not."""
        total = float(self._compute_spent_alpha(alpha)[-1])
        if self.n_planned < len(self):
            nominal_levels = self.compute_nominal_levels(alpha).tolist()
            for look in range(self.n_planned, len(self)):
                crossing_probability = self._crossings[look](nominal_levels[:look])
                total += crossing_probability(nominal_levels[look])
        return min(total, 1.0)

    def _find_smallest_pvalues(self, pvalues: Floats) -> Floats:
        """Return each look's smallest p-value, which is 1 if it had no test."""
        table = np.nan_to_num(np.reshape(pvalues, (len(self), -1)), nan=1.0)
        return np.maximum(table.min(axis=1), MIN_PROBABILITY)

    def compute_overall_pvalue(self, pvalues: Floats) -> float:
        """Return the overall p-value: the smallest alpha at which some look so far crosses.

        It is valid whenever the study stops.
        """
        smallest = self._find_smallest_pvalues(pvalues)
        if smallest.min() >= 1:
            return 1.0
        if self._is_single_final_look:
            if self.scores[0].n_outcomes == 1:
                return float(np.nanmin(pvalues))
            crossing_probability = self._crossings[0](())
            return crossing_probability(float(smallest[0]))

        def compute_largest_ratio(alpha: float) -> float:
            """Return the largest ratio of level to p-value, which passes 1 when a look crosses."""
            return float(np.max(self.compute_nominal_levels(alpha) / smallest))

        return _solve_rising(
            compute_largest_ratio, 1.0, float(smallest.min()), 1.0, self._tolerance
        )

    def with_future_looks(self, growth: Floats) -> Self:
        """Add the planned looks to come, which have `growth` times the latest one's information."""
        if not len(growth):
            return self
        future_information = max(self.information[-1], 1e-12) * growth
        interim_fractions = np.minimum(growth[:-1] / growth[-1], _MAX_INTERIM_FRACTION)
        return replace(
            self,
            information=np.append(self.information, future_information),
            fractions=np.concatenate([self.fractions, interim_fractions, [1.0]]),
            scores=[*self.scores, *[self.scores[-1]] * len(growth)],
        )

    def select_outcomes(self, outcomes: Sequence[int]) -> Self:
        """Return the same looks at these outcomes alone."""
        return replace(self, scores=[scores.select_outcomes(outcomes) for scores in self.scores])

    def adjust_pvalues(self, pvalues: Floats) -> Floats:
        """Return each outcome's step-down p-value, or NaN if no look tested it.

        The outcome that crosses first gets the overall p-value. It is then removed, and the rest
        are tested in the same way, with no p-value below an earlier one.
        """
        table = np.reshape(pvalues, (len(self), -1))
        adjusted_pvalues = np.where(np.isnan(table).all(axis=0), np.nan, 1.0)
        remaining = np.flatnonzero(adjusted_pvalues == 1).tolist()
        running_max = 0.0
        while remaining and running_max < 1:
            looks = self.select_outcomes(remaining)
            remaining_pvalues = np.nan_to_num(table[:, remaining], nan=1.0)
            overall_pvalue = looks.compute_overall_pvalue(remaining_pvalues)
            nominal_levels = (
                looks.compute_nominal_levels(overall_pvalue) if len(self) > 1 else np.ones(1)
            )
            ratios = remaining_pvalues / np.maximum(nominal_levels, MIN_PROBABILITY)[:, None]
            first_to_cross = remaining.pop(int(np.argmin(np.min(ratios, axis=0))))
            running_max = max(running_max, overall_pvalue)
            adjusted_pvalues[first_to_cross] = running_max
        return adjusted_pvalues

    def adjust_confidence_level(self, level: float) -> float:
        """Return the confidence level at which to compute an ordinary interval at the last look.

        Such repeated intervals cover at all planned looks at once with the probability `level`, and
        so wherever the study stops. They are for one quantity, as an ordinary interval is.
        """
        if self._is_single_final_look:
            return level
        one_score = replace(self, scores=[JointScores.for_one_outcome()] * len(self))
        return 1 - max(float(one_score.compute_nominal_levels(1 - level)[-1]), 1e-15)


def compute_score_information(
    missing_probability: Floats,
    recovery_probability: Floats,
    weights: Floats | float = 1.0,
    *,
    is_logit: bool = True,
) -> float:
    """Return the variance of the score, up to a factor that all looks share.

    With p for `missing_probability` and r for `recovery_probability`, a unit is missing with
    probability p, and is then recovered with probability r. It adds ``weight^2 r p (1 - p)``. Under
    the logit link that is divided by ``r p + 1 - p``: all respondents serve from the first look, so
    later contacts add less.

    No recovered outcome enters, so the timing of the looks cannot depend on the statistic.
    """
    unit_information = recovery_probability * missing_probability * (1 - missing_probability)
    if is_logit:
        unit_information = unit_information / np.maximum(
            recovery_probability * missing_probability + 1 - missing_probability, MIN_PROBABILITY
        )
    return float(np.sum(weights**2 * unit_information))


def draw_future_scores(
    distribution: JointScores, scores: Floats, log_prior: Callable[[Floats], Floats], growth: Floats
) -> list[Floats]:
    """Draw the standardised scores at later looks from their predictive distribution.

    Each score's mean has its own posterior, and their draws are tied by the scores' correlation.

    Parameters
    ----------
    distribution : JointScores
        The distribution of the scores about their means.
    scores : array of shape (scores,)
        Their values at the latest look.
    log_prior : callable
        Gives the log prior density of their means at that look, on a grid with a row for each.
    growth : array of shape (later looks,)
        Each later look's information, as a multiple of the latest one's.

    Returns
    -------
    list of arrays of shape (scores, draws)
        One for each later look.
    """
    grid = scores[:, None] + np.linspace(-8, 8, 1601)
    log_posterior = log_prior(grid) - 0.5 * (grid - scores[:, None]) ** 2
    mass = np.exp(log_posterior - log_posterior.max(axis=1, keepdims=True))
    posterior_cdf = (np.cumsum(mass, axis=1) - mass / 2) / mass.sum(axis=1, keepdims=True)
    uniforms = special.ndtr(distribution.get_fixed_sample(index=0))
    means = np.array(list(map(np.interp, uniforms, posterior_cdf, grid)))

    increments = np.diff(_make_increasing(np.append(1.0, growth)))
    cumulative_score = scores[:, None]
    paths = []
    for look, increment in enumerate(increments):
        noise = distribution.get_fixed_sample(index=look + 1) * np.sqrt(increment)
        cumulative_score = cumulative_score + means * increment + noise
        paths.append(cumulative_score / np.sqrt(max(growth[look], 1.0)))
    return paths


def _never_cross(earlier_levels: Sequence[float]) -> CrossingProbability:
    """Return the crossing probability of a look that tested no outcome."""
    return lambda level: 0.0


def _make_increasing(information: Floats) -> Floats:
    """Return a copy that is positive and strictly increasing, by raising values where needed."""
    increasing = np.maximum(information, 1e-12)
    for look in range(1, len(increasing)):
        increasing[look] = max(increasing[look], increasing[look - 1] * _MIN_INFORMATION_RATIO)
    return increasing


def _solve_rising(
    function: Callable[[float], float], target: float, low: float, high: float, tolerance: float
) -> float:
    """Return where an increasing function reaches `target`, or else the nearer of `low` and `high`.

    The search is on the log scale of both axes, so `tolerance` is relative.
    """
    if low >= high or target < MIN_PROBABILITY:
        return max(low, 0.0)
    evaluated: dict[float, float] = {}

    def compute_log_excess(log_x: float) -> float:
        if log_x not in evaluated:
            evaluated[log_x] = np.log(max(function(np.exp(log_x)) / target, 1e-30))
        return evaluated[log_x]

    log_low, log_high = np.log(low), np.log(high)
    if compute_log_excess(log_low) >= 0:
        return low
    if compute_log_excess(log_high) <= 0:
        return high
    return float(np.exp(optimize.brentq(compute_log_excess, log_low, log_high, xtol=tolerance)))
