"""The simulated power of the test for MNAR, with which `required_budget` checks a budget.

By default the simulation has the accuracy of a certain number of independent studies, and needs
fewer. Each batch of studies takes its draws by strata of psi, and the draws under which the test
is all but sure to reject get few studies.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_mnar import limits
from bayes_mnar.design import Design
from bayes_mnar.design.problem import Problem
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import DaskClient
from bayes_mnar.parameter_draws.draws import Draws, DrawSource
from bayes_mnar.parameter_draws.empirical_prior import build_planning_draws
from bayes_mnar.simulation.engine import choose_batch_size
from bayes_mnar.simulation.power import simulate_power_only

_MIN_DEFAULT_REPLICATES = 1000
_MAX_DEFAULT_REPLICATES = 20_000
_MAX_SIMULATED_UNITS = 40_000_000
_SURE_POWER = 0.99
"""From this predicted power on, the test counts as sure to reject."""
_VARIANCE_FOR_DOUBT = 0.002
"""However sure the prediction, this share of the studies is expected to go against it."""
_MIN_SHARE_OF_REPLICATES = 0.3
"""Stratifying the batches never cuts the number of studies below this share."""
_ROUGH_ERROR = 0.005
"""A standard error of the simulated power that would move a budget by a tenth or so."""


class Stratum(NamedTuple):
    """Some of the draws, their probability, and the number of studies generated from them."""

    source: DrawSource
    probability: float
    variance: float
    """The variance of one study's rejection indicator, as far as it adds to the error."""
    n_studies: int = 0


class SimulatedPower:
    """A function that simulates the power of any design for one problem.

    Parameters
    ----------
    problem : Problem
        It sets the default number of replicates.
    sources : sequence
        The scenarios or posteriors that the problem was made from.
    probabilities : array of shape (sources,)
        The weight of each.
    replicates : int or None
        The number of studies. None gives the accuracy of a default number, from fewer studies.
    seed, workers, client
        As in `simulate_power`.
    """

    def __init__(
        self,
        problem: Problem,
        sources: Sequence[DrawSource],
        probabilities: Floats,
        replicates: int | None,
        *,
        seed: int,
        workers: int | None,
        client: DaskClient | None,
    ) -> None:
        self._sources = sources
        self._probabilities = probabilities
        self._seed = seed
        self._workers = workers
        self._client = client
        self._may_use_fewer = replicates is None
        if replicates is None:
            replicates = _choose_default_replicates(problem)
        self.replicates = limits.require_whole_number("replicates", replicates, minimum=0)

    def __call__(self, design: Design) -> float:
        """Return the stratified share of studies that reject MAR, or NaN without replicates."""
        if not self.replicates:
            return math.nan
        return sum(
            stratum.probability * self._simulate_stratum(stratum, design)
            for stratum in self._allocate_studies(design)
        )

    def measure_effort(self, design: Design) -> tuple[int, float]:
        """Return the number of studies that are simulated, and the power's standard error."""
        strata = self._allocate_studies(design)
        n_studies = sum(stratum.n_studies for stratum in strata)
        variance = sum(
            stratum.probability**2 * stratum.variance / stratum.n_studies for stratum in strata
        )
        return n_studies, math.sqrt(variance)

    def compute_allowance(self, design: Design) -> float:
        """Return how far the simulated power may fall short without raising the budget.

        That is two standard errors for a default simulation that is rough, and else 0. To chase
        its noise would spend money, and show a false gain of one design over another.
        """
        if not self._may_use_fewer:
            return 0.0
        _, standard_error = self.measure_effort(design)
        return 2 * standard_error if standard_error > _ROUGH_ERROR else 0.0

    def _simulate_stratum(self, stratum: Stratum, design: Design) -> float:
        return simulate_power_only(
            stratum.source,
            design,
            stratum.n_studies,
            seed=self._seed,
            workers=self._workers,
            client=self._client,
        )

    def _allocate_studies(self, design: Design) -> list[Stratum]:
        """Divide the draws into strata, and decide how many studies each gets.

        A single sample of draws is split by the size of psi where that helps. Otherwise each
        source is a stratum, with studies in proportion to its probability.
        """
        problem = design.problem
        power_by_draw, weights = design.by_draw[["power", "weight"]].to_numpy().T
        binomial_variance = max(design.power * (1 - design.power), 1e-9)
        studies_per_batch = choose_batch_size(problem.groups[0].n) if problem.is_sampled else 1
        if problem.has_several_outcomes:
            return [Stratum(self._sources[0], 1.0, binomial_variance, self.replicates)]
        if self._may_use_fewer and len(self._sources) == 1 and problem.is_sampled:
            strata = _split_by_effect(
                build_planning_draws(self._sources[0]), design, studies_per_batch
            )
            if strata:
                return _allocate_by_neyman(strata, self.replicates, binomial_variance)

        variance = _compute_study_variance(power_by_draw, weights, studies_per_batch)
        n_studies = self.replicates
        if self._may_use_fewer:
            share_needed = min(max(variance / binomial_variance, _MIN_SHARE_OF_REPLICATES), 1.0)
            n_studies = math.ceil(n_studies * share_needed)
        return [
            Stratum(source, probability, variance, math.ceil(probability * n_studies))
            for source, probability in zip(self._sources, self._probabilities, strict=True)
            if probability > 0
        ]


def _choose_default_replicates(problem: Problem) -> int:
    """Return the default number of studies, which is smaller for large studies and many tests."""
    draws = problem.groups[0]
    if draws.covariates.survey_design is not None:  # The survey's score test is not compiled.
        return _MIN_DEFAULT_REPLICATES
    n_tests = len(problem.outcomes) * len(problem.request.waves)
    n_affordable = min(_MAX_SIMULATED_UNITS // draws.n, _MAX_DEFAULT_REPLICATES)
    return max(n_affordable // n_tests, _MIN_DEFAULT_REPLICATES)


def _compute_study_variance(
    power_by_draw: Floats, weights: Floats, studies_per_batch: int
) -> float:
    """Return the variance that one study's rejection indicator adds to the simulated power.

    It is the binomial variance given the draw, plus a part of the variance between the draws. A
    batch takes its draws by strata, which removes most of the latter.
    """
    mean_power = float(np.average(power_by_draw, weights=weights))
    within_draws = float(np.average(power_by_draw * (1 - power_by_draw), weights=weights))
    between_draws = mean_power * (1 - mean_power) - within_draws
    return within_draws + between_draws * min(1.5 / studies_per_batch, 1.0)


def _split_by_effect(draws: Draws, design: Design, studies_per_batch: int) -> list[Stratum]:
    """Split the draws at the size of psi above which the test is sure to reject.

    The design knows the power under its own draws, which may be a subset of `draws`. Return the
    strata of small and of large psi, without studies yet, or no strata if either would be empty.
    """
    power_by_draw = design.by_draw["power"].to_numpy()
    weights = design.risk.weights
    design_sizes = np.linalg.norm(design.problem.groups[0].standardised_psi, axis=1)
    all_sizes = np.linalg.norm(draws.standardised_psi, axis=1)
    threshold = design_sizes[power_by_draw < _SURE_POWER].max(initial=0)

    strata = []
    for compare in (np.less_equal, np.greater):
        in_stratum = compare(all_sizes, threshold)
        in_design = compare(design_sizes, threshold)
        if not (in_stratum.any() and in_design.any()):
            return []
        variance = _compute_study_variance(
            power_by_draw[in_design], weights[in_design], studies_per_batch
        )
        stratum_draws = draws.take(np.flatnonzero(in_stratum))
        probability = float(in_stratum.mean())
        strata.append(Stratum(stratum_draws, probability, variance + _VARIANCE_FOR_DOUBT))
    return strata


def _allocate_by_neyman(
    strata: Sequence[Stratum], replicates: int, binomial_variance: float
) -> list[Stratum]:
    """Give each stratum studies in proportion to its probability times its standard deviation.

    Their total makes the variance ``binomial_variance / replicates``, which is that of so many
    independent studies. Before rounding up, it never exceeds `replicates`.
    """
    weighted_sd = np.array(
        [stratum.probability * math.sqrt(stratum.variance) for stratum in strata]
    )
    counts = weighted_sd * weighted_sd.sum() * replicates / binomial_variance
    counts *= min(replicates / counts.sum(), 1.0)
    return [
        stratum._replace(n_studies=math.ceil(count))
        for stratum, count in zip(strata, counts, strict=True)
    ]
