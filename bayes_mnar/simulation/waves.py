"""Whole studies with several outcomes or waves: a test at each look, and estimates at the stop.

Every unit has permanent random numbers, which all outcomes and waves share. The first draws the
list by Pareto order sampling (Rosen 1997), and the second deals that list into waves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.outcome_importance import contact_chances, draws_others
from bayes_mnar.design.request import Request
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.links import Link
from bayes_mnar.numerics.unequal_sampling import inclusion
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.simulation.accuracy import SUMS, Estimator, Gathered
from bayes_mnar.simulation.batch_tests import Tests, WorkingModel
from bayes_mnar.simulation.correlated_outcomes import JointPopulation
from bayes_mnar.simulation.engine import BATCHES, Engine, Tally
from bayes_mnar.simulation.stages import Effort, Fieldwork, Population, Samples, Studies

ESTIMATED = 2000
"""The estimates cost more than the tests, and come from this many of the first studies."""
_GRID = (0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.999)


class Lists(NamedTuple):
    """One outcome's follow-up in some studies. Arrays by unit are (studies, units)."""

    chance: Floats
    """Of contact by the last wave."""
    wave: Integers
    """The wave of each contact, from 0. The other units have the number of waves."""
    answers: Flags
    skipped: Flags
    effort: Effort


class WaveFieldwork(Fieldwork):
    """One outcome's part in the follow-up, which is the contacts that lack it."""

    def __init__(self, population: Population, rule: Rule, request: Request, link: Link) -> None:
        super().__init__(population, rule, request.budget, link)
        self.budget = request.budget
        self.ends = np.minimum(np.cumsum(request.waves), 1.0)
        self._answering = request.budget.answering(population.pool)
        self.part, self._skipping, self._of_contactable = 1.0, 0.0, None
        if (study := population.draws.study) is not None and draws_others(study):
            at, chance = contact_chances(study, request.budget, rule)
            outlay = chance * request.budget.costs(study.frame.take(at))
            whole = outlay @ study.sample.contactable[at]
            self.part = float(outlay @ study.recoverable[at] / whole)
            self._skipping = study.skipped.sum() / study.missing.sum()
            self._of_contactable = study.sample.n_contactable / study.recoverable.sum()

    def lists(self, studies: Studies, numbers: Floats) -> Lists:
        """The contacts of all the waves. Each unit has four uniform `numbers`."""
        rows, skipped = studies.rows, studies.missing & (numbers[3] < self._skipping)
        missing, score = studies.missing & ~skipped, self._score.take(rows)
        wanted = self._wanted_here(missing)
        rate, contacted, enlarged = self._rates(score, missing, wanted)
        chance, wave = np.empty(rows.shape), np.full(rows.shape, len(self.ends))
        for at, own in enumerate(missing):
            if self._cost is None:
                chance[at] = inclusion(rate[at], own, contacted[at], self._floor)
            else:
                money = self.part * (self.budget.money or 0)
                chance[at] = inclusion(rate[at], own * self._cost[rows[at]], money, self._floor)
                wanted[at] = contacted[at] = round(chance[at] @ own)
            units = np.flatnonzero(own & (chance[at] > 0))
            number, odds = numbers[0, at, units], 1 / chance[at, units] - 1
            listed = units[np.argsort(number / (1 - number) * odds)[: contacted[at]]]
            sizes = np.diff(np.floor(self.ends * len(listed) + 0.5).astype(int), prepend=0)
            wave[at, listed[np.argsort(numbers[1, at, listed])]] = np.arange(len(sizes)).repeat(
                sizes
            )
        answers, short = numbers[2] < self._answering[rows], contacted < wanted
        return Lists(chance, wave, answers, skipped, Effort(contacted, enlarged, short))

    def _wanted_here(self, missing: Flags) -> Integers:
        if self._cost is not None:
            return missing.sum(axis=1)
        if self.budget.c1 is None or self._of_contactable is None:
            return np.rint(self.part * self._wanted(missing)).astype(np.int64)
        share = self.budget.c1 * self.part * self._of_contactable
        return np.rint(share * missing.sum(axis=1)).astype(np.int64)

    def so_far(self, lists: Lists, look: int) -> tuple[Flags, Floats]:
        """Who has been recovered by a look, and each unit's chance of that."""
        recovered = (lists.wave <= look) & lists.answers
        share = recovered.sum(axis=1) / np.maximum(lists.effort.contacted, 1)
        return recovered, lists.chance * share[:, None]

    def samples(self, studies: Studies, lists: Lists, look: int) -> Samples:
        """The augmented samples at a look."""
        recovered, chance = self.so_far(lists, look)
        compared = ~studies.missing & (chance > 0)
        if not self._is_logit:  # Units come in random order, so the first are a random sample.
            kept = np.floor(chance.max(axis=1) * compared.sum(axis=1) + 0.5)
            compared &= compared.cumsum(axis=1) <= kept[:, None]
        tested = compared | recovered
        return Samples(
            np.append(0, tested.sum(axis=1).cumsum()),
            studies.rows[tested],
            studies.y[tested],
            recovered[tested].astype(float),
            np.log(chance[tested]) * self._is_logit,
        )

    def gathered(self, studies: Studies, lists: Lists, look: int, at: int) -> Gathered:
        """One of the studies at a look."""
        sought, rates = lists.wave[at] <= look, self._answering[rows := studies.rows[at]]
        recovered, contacted = sought & lists.answers[at], max(lists.effort.contacted[at], 1)
        answering = rates * (recovered.sum() / max(rates @ sought, 1e-9))
        chance = np.minimum(lists.chance[at] * sought.sum() / contacted * answering, 1.0)
        return Gathered(
            rows, studies.y[at], studies.missing[at], lists.skipped[at], recovered, chance
        )


@dataclass(frozen=True)
class WaveTally:
    """Sums over studies, beside those of the whole test and of the first outcome's psi."""

    whole: Tally
    stopped: Integers
    """How many studies ended at each wave."""
    crossed: Integers
    """For each outcome, how many would have crossed the boundary had all waves gone out."""
    most: int
    """The contacts, had all waves gone out."""
    estimates: Floats

    def __add__(self, other: "WaveTally") -> "WaveTally":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return WaveTally(*(own + more for own, more in pairs))


@dataclass(frozen=True, eq=False)
class WaveEngine(Engine):
    """The fields of `Engine` are those of the first outcome."""

    populations: JointPopulation
    fieldworks: Sequence[WaveFieldwork]
    analyses: Sequence[WorkingModel]
    estimators: Sequence[Estimator]
    """None of them if the estimates are not wanted."""
    looks: Looks

    @cached_property
    def _boundaries(self) -> tuple[Floats, Floats]:
        """Some levels of the whole test, its own among them, and each look's level for each."""
        alphas = np.unique([1e-300, *_GRID, self.alpha])
        levels = np.array([self.looks.levels(alpha) for alpha in alphas[1:]])
        return alphas, np.maximum.accumulate(np.vstack([np.zeros(len(self.looks)), levels]))

    @cached_property
    def _interval_levels(self) -> list[float]:
        fractions, spending = self.looks.fractions, self.looks.spending
        ends = range(1, len(fractions) + 1)
        return [Looks.at(fractions[:end], spending=spending).interval_level(0.95) for end in ends]

    def prepared(self) -> "WaveEngine":
        """With the boundaries found, so that no worker finds them again."""
        _ = self._boundaries, self._interval_levels
        return self

    def __call__(self, block: int) -> WaveTally:  # type: ignore[override]
        nature, field = (
            make_rng(self.seed, "studies", block),
            make_rng(self.seed, "fieldwork", block),
        )
        first = block * self._batch * BATCHES
        last = min(first + self._batch * BATCHES, self.replicates)
        batches = []
        for start in range(first, last, self._batch):
            studies = self.populations.generate(nature, min(self._batch, last - start))
            numbers = field.random((4, *studies[0].rows.shape))
            batches.append(self._followed_up(studies, numbers, ESTIMATED - start))
        return sum(batches[1:], batches[0])

    def _followed_up(self, studies: list[Studies], numbers: Floats, estimated: int) -> WaveTally:
        lists = [
            own.lists(each, numbers) for own, each in zip(self.fieldworks, studies, strict=True)
        ]
        tests = [
            [analysis.test(own.samples(each, drawn, look)) for look in range(len(self.looks))]
            for own, analysis, each, drawn in zip(
                self.fieldworks, self.analyses, studies, lists, strict=True
            )
        ]
        pvalues = np.array([[test.pvalue for test in own] for own in tests])
        (alphas, levels), every = self._boundaries, np.arange(pvalues.shape[2])
        crossed = pvalues < levels[alphas.searchsorted(self.alpha)][:, None]
        stop = np.where(
            crossed.any(axis=(0, 1)), crossed.any(axis=0).argmax(axis=0), len(levels.T) - 1
        )
        least = np.fmin.reduce(pvalues, axis=0)
        whole = np.fmin.reduce(
            [np.interp(p, own, alphas) for p, own in zip(least, levels.T, strict=True)]
        )
        first, effort = self.fieldworks[0], lists[0].effort
        most = np.rint(effort.contacted / first.part).astype(np.int64)
        if (planned := first.budget.n_recover) is not None:
            most = np.where(effort.short, most, planned)
        effort = effort._replace(contacted=np.floor(first.ends[stop] * most + 0.5).astype(np.int64))
        of_psi = np.array([test.estimates for test in tests[0]])[stop, every]
        return WaveTally(
            Tally.of(
                Tests(whole, of_psi), effort, self.analysis.truth[studies[0].draw], self.alpha
            ),
            np.bincount(stop, minlength=len(self.looks)),
            crossed.any(axis=1).sum(axis=1),
            int(most.sum()),
            self._estimates(studies, lists, stop[: max(estimated, 0)]),
        )

    def _estimates(self, studies: list[Studies], lists: list[Lists], stop: Integers) -> Floats:
        parts = [np.zeros((SUMS, 0))]
        for estimator, own, each, drawn in zip(
            self.estimators, self.fieldworks, studies, lists, strict=False
        ):
            parts.append(sums := np.zeros((SUMS, len(estimator.names))))
            for at, look in enumerate(stop):
                study = own.gathered(each, drawn, look, at)
                if study.chance.all():  # Otherwise no estimate covers all the units.
                    sums += estimator.sums(study, each.draw[at], self._interval_levels[look])
        return np.hstack(parts)
