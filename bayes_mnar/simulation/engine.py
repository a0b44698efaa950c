"""Running simulated studies in blocks, and keeping only their sums, so that memory stays constant.

A batch is the studies that are generated at once, and its arrays fit in the cache. A block is
several batches, and is long enough to be worth sending to a worker. Both sizes depend on n alone,
and each block has its own random streams, so the number of workers cannot change a result.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import add
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.workers import DaskClient, make_rng, progress_bar, run_tasks
from bayes_mnar.simulation.batch_tests import BatchResults, WorkingModel
from bayes_mnar.simulation.stages import Effort, Fieldwork, Population

PVALUE_BIN_EDGES = np.linspace(0, 1, 201)
_UNITS_PER_BATCH = 2**16
_BATCHES_PER_BLOCK = 8


def choose_batch_size(n: int) -> int:
    """Return how many studies of `n` units are generated at once."""
    return max(_UNITS_PER_BATCH // n, 1)


class Streams(NamedTuple):
    """One block's random numbers. With two streams, every design meets the same studies."""

    stage_one: np.random.Generator
    fieldwork: np.random.Generator


@dataclass(frozen=True)
class Schedule:
    """How the studies of a simulation are cut into blocks and batches, and seeded."""

    n_studies: int
    n_units: int
    """The size n of each study."""
    seed: int

    @property
    def n_blocks(self) -> int:
        """The number of tasks."""
        return math.ceil(self.n_studies / (choose_batch_size(self.n_units) * _BATCHES_PER_BLOCK))

    def make_streams(self, block: int) -> Streams:
        """Return the random streams of one block."""
        return Streams(
            make_rng(self.seed, "studies", block), make_rng(self.seed, "fieldwork", block)
        )

    def iterate_batches(self, block: int) -> Iterator[range]:
        """Yield the numbers of the studies in each batch of one block."""
        studies_per_batch = choose_batch_size(self.n_units)
        studies_per_block = studies_per_batch * _BATCHES_PER_BLOCK
        block_start = block * studies_per_block
        block_end = min(block_start + studies_per_block, self.n_studies)
        for start in range(block_start, block_end, studies_per_batch):
            yield range(start, min(start + studies_per_batch, block_end))


@dataclass(frozen=True)
class Tally:
    """Sums over studies."""

    n_studies: int
    n_rejected: int
    n_failed: int
    """The studies without a p-value."""
    n_enlarged: int
    n_short: int
    """The studies that could not make all their contacts."""
    n_contacts: int
    histogram: Integers
    """How many p-values lie between neighbouring `PVALUE_BIN_EDGES`."""
    estimate_sums: Floats
    """Rows for the sums of the powers 0, 1 and 2 of the estimates, by coefficient."""
    error_sums: Floats
    """Likewise the powers 0, 1, 2 and 4 of their errors."""

    @classmethod
    def from_studies(
        cls, results: BatchResults, effort: Effort, true_values: Floats, alpha: float
    ) -> Self:
        """Add up some studies. `true_values` has the shape (studies, coefficients)."""
        pvalues = results.pvalue[~np.isnan(results.pvalue)]
        bins = PVALUE_BIN_EDGES[1:-1].searchsorted(pvalues, "right")
        return cls(
            n_studies=len(true_values),
            n_rejected=int((pvalues < alpha).sum()),
            n_failed=len(true_values) - len(pvalues),
            n_enlarged=int(effort.enlarged.sum()),
            n_short=int(effort.short.sum()),
            n_contacts=int(effort.contacted.sum()),
            histogram=np.bincount(bins, minlength=len(PVALUE_BIN_EDGES) - 1),
            estimate_sums=_sum_powers(results.estimates)[:3],
            error_sums=_sum_powers(results.estimates - true_values),
        )

    def __add__(self, other: "Tally") -> "Tally":
        """Add two tallies field by field."""
        return Tally(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Engine:
    """Everything that a worker needs to simulate studies with one outcome and one wave."""

    population: Population
    fieldwork: Fieldwork
    analysis: WorkingModel
    alpha: float
    schedule: Schedule

    def run_block(self, block: int) -> Tally:
        """Generate, follow up and test the studies of one block."""
        # Once it has freed an array this large, glibc keeps smaller ones for reuse. Otherwise each
        # batch's arrays go back to the system, and page faults take a sixth of the time.
        np.empty(2**21)
        streams = self.schedule.make_streams(block)
        results, efforts, draws = [], [], []
        for batch in self.schedule.iterate_batches(block):
            studies = self.population.generate(streams.stage_one, len(batch))
            samples, effort = self.fieldwork.follow_up(studies, streams.fieldwork)
            results.append(self.analysis.run_tests(samples))
            efforts.append(effort)
            draws.append(studies.draw)

        # The batches are joined field by field.
        block_results = BatchResults(*map(np.concatenate, zip(*results, strict=True)))
        block_effort = Effort(*map(np.concatenate, zip(*efforts, strict=True)))
        true_values = self.analysis.true_values[np.concatenate(draws)]
        return Tally.from_studies(block_results, block_effort, true_values, self.alpha)


class _Summable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


TallyT = TypeVar("TallyT", bound=_Summable)


def sum_blocks(
    run_block: Callable[[int], TallyT],
    n_blocks: int,
    *,
    workers: int | None,
    client: DaskClient | None,
    progress: bool | None,
) -> TallyT:
    """Run all the blocks in parallel, and add up their tallies in the order of the blocks."""
    total = None
    with progress_bar("Simulating studies", n_blocks, show=progress) as advance:
        for tally in run_tasks(run_block, range(n_blocks), workers=workers, client=client):
            total = tally if total is None else total + tally
            advance()
    assert total is not None
    return total


def _sum_powers(values: Floats) -> Floats:
    """Return the column sums of the powers 0, 1, 2 and 4, as rows. NaNs are left out."""
    is_known = ~np.isnan(values)
    values = np.where(is_known, values, 0.0)
    squares = values * values
    return np.array([is_known, values, squares, squares * squares]).sum(axis=1)
