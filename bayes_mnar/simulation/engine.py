"""Running studies in blocks, and keeping only their sums, so that memory stays constant."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import add
from typing import Any

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import make_rng, run_tasks
from bayes_mnar.simulation.batch_tests import Tests, WorkingModel
from bayes_mnar.simulation.stages import Effort, Fieldwork, Population

# A batch's arrays fit in the cache, and a block is long enough to be worth sending to a worker.
# Both depend on n alone, and each block has its own streams: so workers cannot change a result.
_BATCH_UNITS, BATCHES = 2**16, 8
LEVELS = np.linspace(0, 1, 201)


def batch_size(n: int) -> int:
    """How many studies of `n` units are generated at once."""
    return max(_BATCH_UNITS // n, 1)


@dataclass(frozen=True)
class Tally:
    """Sums over studies."""

    studies: int
    rejected: int
    failed: int
    enlarged: int
    short: int
    contacted: int
    histogram: Integers
    """How many p-values lie between neighbouring `LEVELS`."""
    estimates: Floats
    """For each coefficient, the sums of the powers 0, 1 and 2 of its finite estimates."""
    errors: Floats
    """Likewise the powers 0, 1, 2 and 4 of their errors."""

    @classmethod
    def of(cls, tests: Tests, effort: Effort, truth: Floats, alpha: float) -> "Tally":
        """The sums of one block, in which `truth` has a row for each study."""
        pvalue = tests.pvalue[~np.isnan(tests.pvalue)]
        return cls(
            len(truth),
            int((pvalue < alpha).sum()),
            len(truth) - len(pvalue),
            int(effort.enlarged.sum()),
            int(effort.short.sum()),
            int(effort.contacted.sum()),
            np.bincount(LEVELS[1:-1].searchsorted(pvalue, "right"), minlength=len(LEVELS) - 1),
            _power_sums(tests.estimates)[:3],
            _power_sums(tests.estimates - truth),
        )

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(add, vars(self).values(), vars(other).values()))


def _power_sums(values: Floats) -> Floats:
    known = ~np.isnan(values)
    values = np.where(known, values, 0.0)
    squares = values * values
    return np.array([known, values, squares, squares * squares]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Engine:
    """Everything that a worker needs to run any block of a simulation."""

    population: Population
    fieldwork: Fieldwork
    analysis: WorkingModel
    replicates: int
    alpha: float
    seed: int

    @property
    def _batch(self) -> int:
        return batch_size(self.population.draws.n)

    @property
    def blocks(self) -> int:
        """The number of tasks."""
        return math.ceil(self.replicates / (self._batch * BATCHES))

    def __call__(self, block: int) -> Tally:
        # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise each
        # batch's arrays go back to the system, and page faults take a sixth of the time.
        np.empty(2**21)
        # With a stream of its own for stage one, one seed puts every design to the same studies.
        nature, field = (
            make_rng(self.seed, "studies", block),
            make_rng(self.seed, "fieldwork", block),
        )
        first = block * self._batch * BATCHES
        last = min(first + self._batch * BATCHES, self.replicates)
        batches = []
        for start in range(first, last, self._batch):
            studies = self.population.generate(nature, min(self._batch, last - start))
            samples, effort = self.fieldwork.follow_up(studies, field)
            batches.append((*self.analysis.test(samples), *effort, studies.draw))
        pvalue, estimates, *effort_parts, draw = map(np.concatenate, zip(*batches, strict=True))
        truth = self.analysis.truth[draw]
        return Tally.of(Tests(pvalue, estimates), Effort(*effort_parts), truth, self.alpha)

    def run(self, workers: int | None, client: Any, advance: Callable[[], None]) -> Any:
        """All the blocks, added up in their own order."""
        total = None
        for tally in run_tasks(self, range(self.blocks), workers=workers, client=client):
            total = tally if total is None else total + tally
            advance()
        assert total is not None
        return total
