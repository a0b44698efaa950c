"""Simulated studies with several outcomes or waves: a test at each look, and estimates at the stop.

Every unit has permanent random numbers, which all outcomes and waves share. The first draws the
list of contacts by Pareto order sampling (Rosen 1997), and the second deals that list into waves.
`WaveFieldwork` does this for one outcome, and `WaveEngine` runs whole studies.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np

from bayes_mnar.design.outcome_importance import (
    compute_row_probabilities,
    has_other_contactable_units,
)
from bayes_mnar.design.request import Request
from bayes_mnar.hypothesis_tests.looks import Looks
from bayes_mnar.model.region import Rule
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.links import Link
from bayes_mnar.numerics.unequal_sampling import compute_inclusion_probabilities
from bayes_mnar.simulation.accuracy import N_ACCURACY_SUMS, Estimator, ObservedStudy
from bayes_mnar.simulation.batch_tests import BatchResults, WorkingModel
from bayes_mnar.simulation.correlated_outcomes import JointPopulation
from bayes_mnar.simulation.engine import Schedule, Tally
from bayes_mnar.simulation.stages import Effort, Fieldwork, Population, Samples, Studies

MAX_ESTIMATED_STUDIES = 2000
"""The estimates cost more than the tests, and come from this many of the first studies."""
_ALPHA_GRID = (0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 0.999)
"""The levels between which a study's overall p-value is interpolated."""
_CONFIDENCE_LEVEL = 0.95


class _PermanentNumbers(NamedTuple):
    """Each unit's uniform numbers, as arrays of shape (studies, units)."""

    selection: Floats
    wave: Floats
    answer: Floats
    skip: Floats


class ContactLists(NamedTuple):
    """One outcome's follow-up in some studies. Arrays by unit have the shape (studies, units)."""

    selection_probability: Floats
    """The probability of being contacted by the last wave."""
    wave: Integers
    """The wave of each contact, from 0. The other units have the number of waves."""
    answers: Flags
    """Whether the unit would answer if it were contacted."""
    skipped: Flags
    """The missing units that skipped the item, and so are not followed up."""
    effort: Effort


class WaveFieldwork(Fieldwork):
    """One outcome's part in the follow-up, which is the contacts that lack it.

    Attributes
    ----------
    budget : Budget
        That of the whole follow-up.
    cumulative_wave_shares : array of shape (waves,)
        The share of the contacts that have been made by the end of each wave.
    budget_share : float
        The share of the budget that goes to units that lack this outcome.
    """

    def __init__(self, population: Population, rule: Rule, request: Request, link: Link) -> None:
        """Set up the rule. If other units are contacted too, take the shares from stage one."""
        super().__init__(population, rule, request.budget, link)
        self.budget = request.budget
        self.cumulative_wave_shares = np.minimum(np.cumsum(request.waves), 1.0)
        self._pool_answer_rates = request.budget.compute_answer_rates(population.pool)
        self.budget_share = 1.0
        self._skipped_share = 0.0
        self._contactable_per_recoverable = None

        study = population.draws.study
        if study is not None and has_other_contactable_units(study):
            rows, probability = compute_row_probabilities(study, request.budget, rule)
            expected_cost = probability * request.budget.compute_costs(study.frame.take(rows))
            total_cost = expected_cost @ study.sample.contactable[rows]
            self.budget_share = float(expected_cost @ study.recoverable[rows] / total_cost)
            self._skipped_share = study.skipped.sum() / study.missing.sum()
            self._contactable_per_recoverable = study.sample.n_contactable / study.recoverable.sum()

    def draw_contact_lists(self, studies: Studies, numbers: Floats) -> ContactLists:
        """Draw each study's contacts, and deal them into waves.

        `numbers` holds each unit's four permanent uniform numbers, of shape (4, studies, units).
        They decide its selection, its wave, whether it answers, and whether it skipped the item.
        """
        uniforms = _PermanentNumbers(*numbers)
        rows = studies.rows
        skipped = studies.missing & (uniforms.skip < self._skipped_share)
        recoverable = studies.missing & ~skipped
        n_wanted = self._compute_outcome_sample_sizes(recoverable)
        rate, n_contacted, is_enlarged = self._allocate(
            self._score.take(rows), recoverable, n_wanted
        )

        probability = np.empty(rows.shape)
        wave = np.full(rows.shape, len(self.cumulative_wave_shares))
        for study, is_candidate in enumerate(recoverable):
            if self._cost is None:
                probability[study] = compute_inclusion_probabilities(
                    rate[study], is_candidate, n_contacted[study], self._floor
                )
            else:  # The money is met on average, and sets the number of contacts.
                money = self.budget_share * (self.budget.money or 0)
                cost = is_candidate * self._cost[rows[study]]
                probability[study] = compute_inclusion_probabilities(
                    rate[study], cost, money, self._floor
                )
                n_wanted[study] = n_contacted[study] = round(probability[study] @ is_candidate)
            contacts = _draw_pareto_sample(
                probability[study], is_candidate, uniforms.selection[study], n_contacted[study]
            )
            shuffled_contacts = contacts[np.argsort(uniforms.wave[study, contacts])]
            wave[study, shuffled_contacts] = self._number_waves(len(contacts))

        answers = uniforms.answer < self._pool_answer_rates[rows]
        effort = Effort(n_contacted, is_enlarged, short=n_contacted < n_wanted)
        return ContactLists(probability, wave, answers, skipped, effort)

    def _number_waves(self, n_contacts: int) -> Integers:
        """Return the wave of each place in a list of contacts, such as 0, 0, 0, 1, 1."""
        wave_ends = np.floor(self.cumulative_wave_shares * n_contacts + 0.5).astype(int)
        wave_sizes = np.diff(wave_ends, prepend=0)
        return np.arange(len(wave_sizes)).repeat(wave_sizes)

    def _compute_outcome_sample_sizes(self, recoverable: Flags) -> Integers:
        """Return how many of each study's contacts are to lack this outcome.

        A money budget sets no number, so all the recoverable units are returned as the limit.
        """
        if self._cost is not None:
            return recoverable.sum(axis=1)
        if self.budget.c1 is None or self._contactable_per_recoverable is None:
            n_contacts = self._compute_sample_sizes(recoverable)
            return np.rint(self.budget_share * n_contacts).astype(np.int64)
        # c1 is a share of all the contactable units, not of those that lack this outcome.
        share = self.budget.c1 * self.budget_share * self._contactable_per_recoverable
        return np.rint(share * recoverable.sum(axis=1)).astype(np.int64)

    def build_augmented_samples(self, studies: Studies, lists: ContactLists, look: int) -> Samples:
        """Build each study's augmented sample from the waves up to this `look`.

        A unit's probability of recovery is its selection probability times the share of the study's
        whole list that has answered so far.
        """
        is_recovered = (lists.wave <= look) & lists.answers
        recovered_share = is_recovered.sum(axis=1) / np.maximum(lists.effort.contacted, 1)
        probability = lists.selection_probability * recovered_share[:, None]

        is_compared = ~studies.missing & (probability > 0)
        if not self._is_logit:
            # The c2 subsample. Units come in random order, so the first are a random sample.
            n_kept = np.floor(probability.max(axis=1) * is_compared.sum(axis=1) + 0.5)
            is_compared &= is_compared.cumsum(axis=1) <= n_kept[:, None]
        is_in_sample = is_compared | is_recovered
        log_probability = np.log(probability[is_in_sample])
        return Samples(
            starts=np.append(0, is_in_sample.sum(axis=1).cumsum()),
            rows=studies.rows[is_in_sample],
            y=studies.y[is_in_sample],
            missing=is_recovered[is_in_sample].astype(float),
            offset=log_probability if self._is_logit else np.zeros(len(log_probability)),
        )

    def observe_study(
        self, studies: Studies, lists: ContactLists, look: int, index: int
    ) -> ObservedStudy:
        """Return what the study with the index `index` has observed by this `look`.

        A unit's probability of recovery is its selection probability, times the share of the list
        that has gone out, times its answer rate. Those rates are scaled to the answers that came.
        """
        rows = studies.rows[index]
        is_contacted = lists.wave[index] <= look
        is_recovered = is_contacted & lists.answers[index]
        answer_rates = self._pool_answer_rates[rows]
        n_expected_answers = max(answer_rates @ is_contacted, 1e-9)
        scaled_answer_rates = answer_rates * (is_recovered.sum() / n_expected_answers)
        n_listed = max(lists.effort.contacted[index], 1)
        contact_probability = lists.selection_probability[index] * is_contacted.sum() / n_listed
        return ObservedStudy(
            rows,
            studies.y[index],
            studies.missing[index],
            lists.skipped[index],
            is_recovered,
            np.minimum(contact_probability * scaled_answer_rates, 1.0),
        )


def _draw_pareto_sample(
    probability: Floats, is_candidate: Flags, uniforms: Floats, sample_size: int
) -> Integers:
    """Return the positions of the candidates with the least odds(uniform) / odds(probability)."""
    candidates = np.flatnonzero(is_candidate & (probability > 0))
    uniform = uniforms[candidates]
    ranking = uniform / (1 - uniform) * (1 / probability[candidates] - 1)
    return candidates[np.argsort(ranking)[:sample_size]]


@dataclass(frozen=True)
class WaveTally:
    """Sums over studies with several outcomes or waves."""

    overall: Tally
    """Those of the test over all outcomes and looks, and of the first outcome's coefficients."""
    n_stopped: Integers
    """How many studies ended at each wave."""
    n_crossed: Integers
    """For each outcome, how many would have crossed the boundary had all waves gone out."""
    n_planned_contacts: int
    """The contacts, had all waves gone out."""
    accuracy_sums: Floats
    """The rows of `AccuracySums`, with a column for each coefficient of each outcome."""

    def __add__(self, other: "WaveTally") -> "WaveTally":
        """Add two tallies field by field."""
        return WaveTally(*map(add, vars(self).values(), vars(other).values()))


class Boundaries(NamedTuple):
    """The boundaries of the planned looks, computed once so that no worker finds them again."""

    alphas: Floats
    """Ascending levels of the whole test, of which the first is practically 0."""
    nominal_levels: Floats
    """Each look's level for each of these, of shape (alphas, looks)."""
    confidence_levels: list[float]
    """For a study that stops at each look, the level at which to compute its 95% intervals."""

    @classmethod
    def from_looks(cls, looks: Looks, alpha: float) -> "Boundaries":
        """Compute the boundaries for a grid of levels that includes `alpha`."""
        alphas = np.unique([1e-300, *_ALPHA_GRID, alpha])
        positive_levels = [looks.compute_nominal_levels(grid_alpha) for grid_alpha in alphas[1:]]
        nominal_levels = np.maximum.accumulate(np.vstack([np.zeros(len(looks)), *positive_levels]))
        confidence_levels = []
        for n_looks in range(1, len(looks) + 1):
            looks_so_far = Looks.from_fractions(looks.fractions[:n_looks], spending=looks.spending)
            confidence_levels.append(looks_so_far.adjust_confidence_level(_CONFIDENCE_LEVEL))
        return cls(alphas, nominal_levels, confidence_levels)

    def get_nominal_levels(self, alpha: float) -> Floats:
        """Return each look's level for an `alpha` that is on the grid."""
        return self.nominal_levels[self.alphas.searchsorted(alpha)]

    def interpolate_overall_pvalues(self, pvalues: Floats) -> Floats:
        """Return the smallest alpha at which each study crosses, or NaN if it had no test.

        `pvalues` has the shape (outcomes, looks, studies).
        """
        smallest_by_look = np.fmin.reduce(pvalues, axis=0)
        crossing_alphas = [
            np.interp(smallest, levels, self.alphas)
            for smallest, levels in zip(smallest_by_look, self.nominal_levels.T, strict=True)
        ]
        return np.fmin.reduce(crossing_alphas)


@dataclass(frozen=True, eq=False)
class WaveEngine:
    """Everything that a worker needs to simulate studies with several outcomes or waves.

    The sequences have an item for each outcome.
    """

    joint_population: JointPopulation
    fieldworks: Sequence[WaveFieldwork]
    analyses: Sequence[WorkingModel]
    estimators: Sequence[Estimator]
    """Empty if the estimates are not wanted."""
    boundaries: Boundaries
    alpha: float
    schedule: Schedule
    stops_at_rejection: bool = True
    """If not, every study takes all its waves, and has ordinary intervals."""

    @property
    def _n_looks(self) -> int:
        return len(self.boundaries.confidence_levels)

    def run_block(self, block: int) -> WaveTally:
        """Generate, follow up, test and estimate in the studies of one block."""
        streams = self.schedule.make_streams(block)
        tallies = []
        for batch in self.schedule.iterate_batches(block):
            studies = self.joint_population.generate(streams.stage_one, len(batch))
            shape = (len(_PermanentNumbers._fields), *studies[0].rows.shape)
            numbers = streams.fieldwork.random(shape)
            n_to_estimate = max(MAX_ESTIMATED_STUDIES - batch.start, 0)
            tallies.append(self._run_batch(studies, numbers, n_to_estimate))
        return sum(tallies[1:], tallies[0])

    def _run_batch(self, studies: list[Studies], numbers: Floats, n_to_estimate: int) -> WaveTally:
        """Test each outcome at each look, and stop each study at its first crossing.

        `studies` holds each outcome's view of the batch. Only the first `n_to_estimate` studies
        also estimate the target.
        """
        lists = [
            fieldwork.draw_contact_lists(outcome_studies, numbers)
            for fieldwork, outcome_studies in zip(self.fieldworks, studies, strict=True)
        ]
        results = [
            self._test_at_each_look(outcome, studies[outcome], lists[outcome])
            for outcome in range(len(studies))
        ]

        # These two have the shape (outcomes, looks, studies).
        pvalues = np.array([[result.pvalue for result in by_look] for by_look in results])
        has_crossed = pvalues < self.boundaries.get_nominal_levels(self.alpha)[:, None]
        rejects = has_crossed.any(axis=0) & self.stops_at_rejection
        stopping_look = np.where(rejects.any(axis=0), rejects.argmax(axis=0), self._n_looks - 1)

        n_planned = self._count_planned_contacts(lists[0].effort)
        n_contacted = np.floor(
            self.fieldworks[0].cumulative_wave_shares[stopping_look] * n_planned + 0.5
        )
        effort = lists[0].effort._replace(contacted=n_contacted.astype(np.int64))
        estimates_by_look = np.array([result.estimates for result in results[0]])
        overall_results = BatchResults(
            self.boundaries.interpolate_overall_pvalues(pvalues),
            estimates_by_look[stopping_look, np.arange(len(stopping_look))],
        )
        true_values = self.analyses[0].true_values[studies[0].draw]
        return WaveTally(
            overall=Tally.from_studies(overall_results, effort, true_values, self.alpha),
            n_stopped=np.bincount(stopping_look, minlength=self._n_looks),
            n_crossed=has_crossed.any(axis=1).sum(axis=1),
            n_planned_contacts=int(n_planned.sum()),
            accuracy_sums=self._sum_accuracy(studies, lists, stopping_look[:n_to_estimate]),
        )

    def _test_at_each_look(
        self, outcome: int, studies: Studies, lists: ContactLists
    ) -> list[BatchResults]:
        """Return one outcome's tests after each wave, as if no study stopped early."""
        fieldwork, analysis = self.fieldworks[outcome], self.analyses[outcome]
        return [
            analysis.run_tests(fieldwork.build_augmented_samples(studies, lists, look))
            for look in range(self._n_looks)
        ]

    def _count_planned_contacts(self, first_effort: Effort) -> Integers:
        """Return each study's contacts over all waves and outcomes, from the first outcome's."""
        fieldwork = self.fieldworks[0]
        scaled_up = np.rint(first_effort.contacted / fieldwork.budget_share).astype(np.int64)
        if fieldwork.budget.n_recover is None:
            return scaled_up
        return np.where(first_effort.short, scaled_up, fieldwork.budget.n_recover)

    def _sum_accuracy(
        self, studies: list[Studies], lists: list[ContactLists], stopping_look: Integers
    ) -> Floats:
        """Add up the errors of the estimates, in as many studies as have a `stopping_look`.

        The result has the rows of `AccuracySums`, and a column for each outcome's coefficients.
        """
        by_outcome = [np.zeros((N_ACCURACY_SUMS, 0))]
        for outcome, estimator in enumerate(self.estimators):
            fieldwork = self.fieldworks[outcome]
            sums = np.zeros((N_ACCURACY_SUMS, len(estimator.names)))
            for index, look in enumerate(stopping_look):
                study = fieldwork.observe_study(studies[outcome], lists[outcome], look, index)
                if study.recovery_probability.all():  # Otherwise no estimate covers all the units.
                    level = _CONFIDENCE_LEVEL
                    if self.stops_at_rejection:
                        level = self.boundaries.confidence_levels[look]
                    sums += estimator.compute_summands(study, studies[outcome].draw[index], level)
            by_outcome.append(sums)
        return np.hstack(by_outcome)
