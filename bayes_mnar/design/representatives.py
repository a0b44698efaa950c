"""A few draws that stand for many while a design is searched for.

The draws are stratified by what a design depends on, and the central draw of each stratum
represents it. A search then computes its objective under the representatives only.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.objective import Risk
from bayes_mnar.design.problem import Problem
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.stratification import find_central_draws, split_into_strata


class Representatives(NamedTuple):
    """Some of a problem's draws, and which of them stands for each of the others."""

    positions: Integers
    """The representatives' positions among all the draws, in ascending order."""
    assignment: Integers
    """For every draw, the number of its representative."""

    def sum_by_representative(self, values: Floats) -> Floats:
        """Sum `values` over the draws that each representative stands for."""
        return np.asarray(np.bincount(self.assignment, values), dtype=float)


def choose_representatives(problem: Problem, n_wanted: int) -> Representatives:
    """Choose about `n_wanted` draws to stand for all of a problem's.

    Each source of draws in each group gets strata in proportion to its weight, and at least one.
    """
    if len(problem) <= n_wanted:
        return Representatives(np.arange(len(problem)), np.arange(len(problem)))
    # A sweep over priors weights each source alone, so a draw must not stand for those of another
    # source. That is given up if there are too many sources.
    source_index = problem.source_index
    if len(np.unique(source_index)) > n_wanted / 2:
        source_index = np.zeros_like(source_index)
    cache = problem.cache_for_any_budget
    if "features" not in cache:
        cache["features"] = [_compute_features(group) for group in problem.groups]

    representative = np.empty(len(problem), dtype=np.int64)
    group_start = 0
    for group, group_features in zip(problem.groups, cache["features"], strict=True):
        group_sources = source_index[group_start : group_start + len(group)]
        for source in np.unique(group_sources):
            features = group_features[group_sources == source]
            positions = group_start + np.flatnonzero(group_sources == source)
            weights = problem.weights[positions]
            n_strata = math.ceil(n_wanted * weights.sum() - 1e-9) or 1
            cells = split_into_strata(features, n_strata, weights)
            for cell, central_draw in zip(cells, find_central_draws(features, cells), strict=True):
                representative[positions[cell]] = positions[central_draw]
        group_start += len(group)
    return Representatives(*np.unique(representative, return_inverse=True))


def _compute_features(draws: Draws) -> Floats:
    """Return what a design depends on, with a row for each draw.

    That is psi, and the two main ways in which Pr(M = 1 | x) varies between the draws: the first
    two principal components of the mean linear predictor at some typical units. The columns of
    psi come before each of the two.
    """
    mean_eta = np.empty((len(draws), len(draws.typical_units)))
    for batch, nodes in draws.nodes(draws.typical_units, rough=True):
        mean_eta[batch] = nodes.mean(nodes.eta)
    centred = mean_eta - mean_eta.mean(axis=0)
    left_vectors, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    first_two = [0, min(1, len(singular_values) - 1)]
    components = (left_vectors * singular_values)[:, first_two]
    components *= np.where(components[0] < 0, -1, 1)  # The sign of a component is arbitrary.
    psi = draws.standardised_psi
    return np.column_stack([psi, components[:, 0], psi, components[:, 1]])


@dataclass(frozen=True, eq=False)
class ScaledRisk:
    """A criterion over all the draws, each valued at a fixed multiple of its representative."""

    risk: Risk
    representatives: Representatives
    multiple: Floats
    """For every draw, its value over that of its representative."""

    def compute_robust_criterion(self, values: Floats) -> float:
        """Compute the robust criterion from the values of the representatives."""
        return self.risk.compute_robust_criterion(self._expand(values))

    def compute_gradient(self, values: Floats) -> Floats:
        """Return the derivative of that criterion in each representative's value."""
        gradient = self.risk.compute_gradient(self._expand(values))
        return self.representatives.sum_by_representative(gradient * self.multiple)

    def _expand(self, values: Floats) -> Floats:
        """Return the value of every draw, from those of the representatives."""
        return values[self.representatives.assignment] * self.multiple


def reduce_risk(
    problem: Problem, risk: Risk, representatives: Representatives
) -> Risk | ScaledRisk:
    """Return `risk` as a function of the values of the representatives alone.

    As a rule each representative just takes the weight of the draws that it stands for. But mean
    power is decided by the draws whose psi is small, and may be 1 at every representative. So
    there each draw keeps its own value under random recovery, and borrows only the factor by
    which a rule improves on that.
    """
    positions, assignment = representatives
    if risk.criterion != "power" or len(positions) == len(assignment):
        return risk.take(positions, representatives.sum_by_representative(risk.weights))
    random_values = np.maximum(risk.objective.compute_values(problem, EVERYONE), 1e-12)
    return ScaledRisk(risk, representatives, random_values / random_values[positions][assignment])
