"""The power of the one test over all outcomes and all waves, and the contacts that it takes.

Each outcome's score is normal about the root of its noncentrality, and grows with the information.
The test's own boundaries are applied to a fixed sample of such paths.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special

from bayes_mnar.design.points import MAX_DESIGN_ROWS
from bayes_mnar.design.problem import Problem
from bayes_mnar.hypothesis_tests.joint_scores import JointScores, critical_score
from bayes_mnar.hypothesis_tests.looks import Looks, score_information
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.unequal_sampling import inclusion
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.posteriors import score_correlation

_JOINT_DRAWS = 512
_PATHS, _FEW_SCORES = 2**17, 8
"""The Monte Carlo error of a power is then about 0.002, and twice that with more scores."""


class Forecast(NamedTuple):
    """What the whole study's test does under some draws."""

    by_draw: pd.DataFrame
    """The power, the summed noncentrality, the share of the budget spent, and the weight."""
    crossing: Floats
    """Each outcome's chance of crossing the boundary, if all the waves go out."""

    def mean_of(self, name: str) -> float:
        """The weighted mean of a column."""
        return float(self.by_draw["weight"].to_numpy() @ self.by_draw[name].to_numpy())


def forecast(problem: Problem, rule: Rule, weights: Sequence[Floats]) -> Forecast:
    """For a study that stops at its first rejection. Each outcome's draws have their `weights`."""
    key = ("forecast", rule, *(each.tobytes() for each in weights))
    if key not in problem.by_rule:
        problem.by_rule[key] = _forecast(problem, rule, weights)
    return problem.by_rule[key]


def _forecast(problem: Problem, rule: Rule, weights: Sequence[Floats]) -> Forecast:
    parts, law = problem.outcomes, joint_law(problem)
    signed = [_signed_roots(part, rule) for part in parts]
    if problem.has_several_outcomes:
        means = _coupled(parts, signed, weights, law)
        index, mass = (
            pd.RangeIndex(_JOINT_DRAWS, name="draw"),
            np.full(_JOINT_DRAWS, 1 / _JOINT_DRAWS),
        )
    else:
        means, index, mass = np.array(signed), problem.labels, weights[0]
    crossed = _crossed(problem, rule, means)
    stopped = crossed.any(axis=1).mean(axis=2)
    shares = np.array(problem.request.waves)
    columns = {
        "power": stopped[-1],
        "noncentrality": np.sum(means**2, axis=0),
        "spent": 1 - shares[1:] @ stopped[:-1],
        "weight": mass,
    }
    return Forecast(pd.DataFrame(columns, index), crossed[-1].mean(axis=2) @ mass)


def power_by_noncentrality(problem: Problem, rule: Rule, grid: Floats, outcome: int = 0) -> Floats:
    """The whole study's power over a fine `grid` for one outcome, while any others are MAR."""
    means = np.zeros((len(problem.outcomes), len(grid)))
    means[outcome] = np.sqrt(grid)
    power = _crossed(problem, rule, means)[-1].any(axis=0).mean(axis=1)
    return np.maximum.accumulate(ndimage.uniform_filter1d(power, 21, mode="nearest"))


def joint_law(problem: Problem) -> JointScores:
    """The law of the outcomes' scores. Of a vector psi, the first terms are the correlated ones."""
    sizes = [max(group.psi.shape[1] for group in part.groups) for part in problem.outcomes]
    correlation, firsts = np.eye(sum(sizes)), np.cumsum([0, *sizes[:-1]])
    if problem.has_several_outcomes:
        if "correlation" not in problem.shared:
            problem.shared["correlation"] = score_correlation(problem.studies)
        correlation[np.ix_(firsts, firsts)] = problem.shared["correlation"]
    return JointScores(correlation, np.repeat(np.arange(len(sizes)), sizes))


def information_fractions(problem: Problem, rule: Rule) -> Floats:
    """The share of the whole budget's information that each planned look has."""
    if len(problem.request.waves) == 1:
        return np.ones(1)
    group, budget = problem.groups[0], problem.budget
    frame = group.covariates.points(MAX_DESIGN_ROWS if problem.rows else 4096)
    if "by row" not in problem.shared:
        some = group.take(group.spaced(4))
        problem.shared["by row"] = some.missing_probability(some.units_at(frame), rough=True)
    missing = problem.shared["by row"].mean(axis=0)
    expected = missing * group.n / len(frame)
    spend = float(problem.spend(group.take(slice(1)), expected.sum(keepdims=True), rule)[0])
    rate, price = rule.rate(frame), expected * budget.costs(frame)
    chance = inclusion(rate, price, spend, rule.floor) * budget.answering(frame) * (rate > 0)
    weights, is_logit = group.covariates.weights(frame), group.model.g.is_logit
    information = [
        score_information(missing, share * chance, weights, is_logit=is_logit)
        for share in accumulate(problem.request.waves)
    ]
    return np.array(information) / information[-1]


def _signed_roots(problem: Problem, rule: Rule) -> Floats:
    sign = np.where(problem.gather(lambda group: group.psi[:, 0]) < 0, -1.0, 1.0)
    return sign * np.sqrt(problem.metrics(rule)["noncentrality"].to_numpy())


def _coupled(
    parts: Sequence[Problem], values: Sequence[Floats], weights: Sequence[Floats], law: JointScores
) -> Floats:
    """Joint draws in which each psi keeps its prior, and like outcomes have like effects.

    Independent priors would count two measures of the same thing as two chances of an effect.
    """
    shares = special.ndtr(law.draws(0)[law.blocks[0], :_JOINT_DRAWS])
    rows = []
    for part, own, mass, share in zip(parts, values, weights, shares, strict=True):
        order = np.argsort(part.groups[0].psi[:, 0])
        even = (np.argsort(np.argsort(share)) + 0.5) / _JOINT_DRAWS
        rows.append(own[order[np.cumsum(mass[order])[:-1].searchsorted(even)]])
    return np.array(rows)


def _crossed(problem: Problem, rule: Rule, means: Floats) -> np.ndarray:
    """Whether a boundary has been crossed so far: by look, outcome, draw and path."""
    law, fractions = joint_law(problem), information_fractions(problem, rule)
    levels = Looks.at(fractions, law, problem.request.spending).levels(problem.alpha)
    if survey := problem.groups[0].covariates.survey_design:  # A t reference costs this much.
        loss = critical_score(levels[-1]) ** 2 / (2 * survey.degrees_of_freedom())
        means = means / np.sqrt(1 + loss)
    (starts, sizes), count = law.blocks, means.shape[1]
    paths = (_PATHS if len(law.outcome) <= _FEW_SCORES else _PATHS // 4) // count
    values, axes = np.linalg.eigh(law.correlation)
    root = ((axes * np.sqrt(np.maximum(values, 0))) @ axes.T).astype(np.float32)
    total = np.zeros((len(root), count, paths), np.float32)
    out = np.empty((len(levels), len(starts), count, paths), dtype=bool)
    for look, step in enumerate(np.maximum(np.diff(fractions, prepend=0.0), 0.0).tolist()):
        noise = np.dot(root * step**0.5, _noise(look, len(root))[:, : count * paths])
        total += noise.reshape(total.shape)
        total[starts] += (means * step).astype(np.float32)[:, :, None]
        squares = total * total
        squares = np.add.reduceat(squares, starts) if sizes.max() > 1 else squares
        critical = special.chdtri(sizes, max(levels[look], 1e-300)) * fractions[look]
        out[look] = squares > critical.astype(np.float32)[:, None, None]
        out[look] |= out[max(look - 1, 0)]
    return out


@lru_cache(maxsize=10)
def _noise(look: int, rows: int) -> np.ndarray:
    """The same numbers for every rule and budget, so that their differences are exact."""
    paths = _PATHS if rows <= _FEW_SCORES else _PATHS // 4
    return make_rng(look, "forecast").standard_normal((rows, paths), np.float32)
