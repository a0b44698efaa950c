"""The two stages of many simulated studies at once: their units, and then their follow-ups.

`Population` generates stage one, and `Fieldwork` draws each study's contacts and augmented sample.
Units are drawn from a pool of rows, so that formulas and designs are evaluated once, on the pool.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import DesignError, require_choice, suggest_name
from bayes_mnar.model.region import EVERYONE, Region, Rule, find_enlargement
from bayes_mnar.model.theory import compute_c2_and_c_star, corollary_2
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, find_positions, kernel, take_into
from bayes_mnar.numerics.links import Link
from bayes_mnar.numerics.unequal_sampling import (
    compute_inclusion_probabilities,
    count_respondents_kept,
    draw_systematic_sample,
    draw_within_money,
)
from bayes_mnar.parameter_draws.draws import DrawSource
from bayes_mnar.parameter_draws.empirical_prior import build_planning_draws

_MIN_POOL_SIZE = 2**15
"""So many equally likely points meet a distribution's CDF within 2e-5, in one dimension."""
_MAX_POOL_SIZE = 2**20
_POOL_ROWS_PER_UNIT = 8
_TIED_RATE = 1e-15
"""Units tied at an invalid scheme's cut-off share only the contacts that those beyond it leave."""


class Studies(NamedTuple):
    """Stage one of some studies, as arrays of shape (studies, units) with units in random order."""

    rows: Integers
    """Each unit's position in the pool."""
    y: Floats
    """Every outcome, including the missing ones."""
    missing: Flags
    draw: Integers
    """The draw of the parameters behind each study, of shape (studies,)."""


class Samples(NamedTuple):
    """The augmented samples of many studies, laid end to end."""

    starts: Integers
    """Where each study's units begin, and where the last one's end."""
    rows: Integers
    """Each unit's position in the pool."""
    y: Floats
    missing: Floats
    """M_A: 1 for a recovered unit, and 0 for a respondent."""
    offset: Floats


class Effort(NamedTuple):
    """What the follow-up of each study came to."""

    contacted: Integers
    """The number of contacts, n*."""
    enlarged: Flags
    """Whether the region had to be enlarged to hold n* missing units."""
    short: Flags
    """Whether fewer missing units could be contacted than the budget asked for."""


class Population:
    """The generator of studies under a `truth`.

    If it is `stratified`, each batch of studies takes one draw from each band of the size of psi.

    Attributes
    ----------
    draws : Draws
        The true parameters. Each study takes one draw.
    pool : pandas.DataFrame
        The covariates that units are drawn from: real rows, or points of a distribution.
    units : Units
        The model's terms on the pool.
    """

    def __init__(self, truth: DrawSource, *, stratified: bool = False) -> None:
        """Choose the pool, and evaluate the model's terms on it."""
        draws = build_planning_draws(truth)
        self.draws = draws
        self._draws_by_effect = None
        if stratified:
            self._draws_by_effect = np.argsort(np.linalg.norm(draws.standardised_psi, axis=1))
        if isinstance(draws.covariates, EmpiricalCovariates):
            self.pool = draws.covariates.reference
        else:
            power_of_two = 2 ** (_POOL_ROWS_PER_UNIT * draws.n).bit_length()
            pool_size = min(max(power_of_two, _MIN_POOL_SIZE), _MAX_POOL_SIZE)
            self.pool = draws.covariates.select_points(pool_size)
        self.units = draws.build_units(self.pool)
        self.units.require_finite(
            self.pool.index, "Use a transform that is defined for every unit."
        )

    def generate(self, rng: np.random.Generator, n_studies: int) -> Studies:
        """Generate `n_studies` studies, each under its own draw of the parameters."""
        draws = self.draws
        rows = EmpiricalCovariates(self.pool, draws.covariates.survey_design).resample(
            rng, n_studies, draws.n
        )
        draw = rng.integers(len(draws), size=n_studies)
        if self._draws_by_effect is not None:  # Study k takes a random rank within the k-th band.
            rank = (np.arange(n_studies) * len(draws) + draw) // n_studies
            draw = self._draws_by_effect[rank]
        study_parameters = draws.take(draw) if len(draws) > 1 else draws
        generated = study_parameters.sample(self.units, rng, rows)
        return Studies(rows, generated.y, generated.missing, draw)


@dataclass(frozen=True)
class InvalidScheme:
    """One of the paper's examples of what not to do. Never use it for a real follow-up.

    ``"highest"`` and ``"lowest"`` are its Schemes 2 and 3: recover the missing units with the
    most extreme `covariate`, and compare them with *all* respondents. ``"unthinned"`` is its
    Table 1: random recovery that keeps all respondents, although the link needs c2 < 1.
    `covariate` can be left out if the model has only one.
    """

    kind: Literal["highest", "lowest", "unthinned"]
    covariate: str | None = None

    def __post_init__(self) -> None:
        """Refuse an unknown `kind`."""
        require_choice("kind", self.kind, ("highest", "lowest", "unthinned"))

    def order(self, pool: pd.DataFrame) -> Floats:
        """Return a sort key for each row. Units are recovered in ascending order of it.

        A row whose covariate is missing comes last.
        """
        if self.kind == "unthinned":
            return np.zeros(len(pool))
        numeric_columns = list(pool.select_dtypes("number"))
        name = self.covariate
        if name is None and len(numeric_columns) == 1:
            name = numeric_columns[0]
        if name not in numeric_columns:
            raise DesignError(
                f"The scheme needs a numeric covariate to rank units by, not {name!r}. "
                f"{suggest_name(name, numeric_columns)}"
            )
        sign = -1 if self.kind == "highest" else 1
        key = pool[name].to_numpy(dtype=float) * sign
        return np.where(np.isnan(key), np.inf, key)

    @property
    def label(self) -> str:
        """The scheme in a few words, like the label of a rule."""
        return str(self)

    def __str__(self) -> str:
        """Describe the scheme, and mark it as invalid."""
        if self.kind == "unthinned":
            return "INVALID: random, without the c2 subsample"
        return f"INVALID: {self.kind} {self.covariate or 'covariate'}, with all respondents"


class Allocation(NamedTuple):
    """How each study spreads its contacts."""

    rate: Floats
    """Each unit's rate, of shape (studies, units)."""
    n_contacted: Integers
    """How many missing units each study can contact."""
    is_enlarged: Flags
    """Whether it enlarged its region."""


class _Contacts(NamedTuple):
    """What is settled about each study's follow-up before its units are picked."""

    rate: Floats
    """Each unit's rate, or under a money budget its selection probability."""
    is_drawn: Flags
    """The contacts that a money budget has drawn already. Without one, the array is empty."""
    n_contacted: Integers
    n_answered: Integers
    """With answer rates by unit, this is still the number contacted."""
    start: Floats
    """The uniform start of each study's systematic sample."""
    answer_uniforms: Floats
    """A uniform number for each contact of each study in turn, unless all contacts answer."""


class _Protocol(NamedTuple):
    """What the follow-ups of all studies have in common."""

    answer_rates: Floats
    """For each row of the pool. The array is empty if all units share one rate."""
    floor: float
    is_valid: bool
    """False for an `InvalidScheme`, which keeps all respondents and has no offset."""
    is_logit: bool


class Fieldwork:
    """A rule for recovery and its budget, set up on the pool of a population."""

    def __init__(
        self, population: Population, rule: Rule | InvalidScheme, budget: Budget, link: Link
    ) -> None:
        """Score each row of the pool: by its rate in a graded design, and else by its distance."""
        pool = population.pool
        self._budget = budget
        self._is_logit = link.is_logit
        self._answer_rates = (
            budget.compute_answer_rates(pool) if callable(budget.answer_rate) else np.zeros(0)
        )
        self._is_valid = not isinstance(rule, InvalidScheme)
        self._is_graded = False
        self._floor = 0.0
        self._cost = None
        # n* by the number missing. Its exact arithmetic is too slow to repeat for each study.
        self._cached_sample_sizes: dict[int, int] = {}

        if isinstance(rule, InvalidScheme):
            # Ranks from 1 serve as distances from an empty region, which then grows to n*.
            _, ranks = np.unique(rule.order(pool), return_inverse=True)
            self._score: Floats = ranks.astype(float) + 1
        elif isinstance(rule, Region):
            rule.check(pool)
            self._score = rule.distance(pool, population.draws.covariates.sd)
            if not (self._score <= 0).any():
                raise DesignError(
                    f"The truth has almost no units in the region ({rule}). Check that its "
                    "bounds are in the units of the truth's covariates."
                )
        else:
            rule.require_link(link)
            self._is_graded = True
            self._score = rule.rate(pool)
            self._floor = float(rule.floor)

        if budget.cost is not None:
            if isinstance(rule, InvalidScheme) or not (self._is_graded or rule == EVERYONE):
                raise DesignError("A money budget needs a graded design. Give n_recover= or c1=.")
            self._is_graded = True
            self._cost = budget.cost(pool)
            self._score = rule.rate(pool)

    def follow_up(self, studies: Studies, rng: np.random.Generator) -> tuple[Samples, Effort]:
        """Contact n* missing units of each study. Return the augmented samples and the effort."""
        score = self._score.take(studies.rows)
        if self._cost is None:
            is_drawn = np.zeros((0, 0), dtype=bool)
            n_wanted = self._compute_sample_sizes(studies.missing)
        else:
            score, is_drawn = self._spend_money(
                score, self._cost[studies.rows], studies.missing, rng
            )
            n_wanted = _count_by_row(is_drawn)
        rate, n_contacted, is_enlarged = self._allocate(score, studies.missing, n_wanted)

        start = rng.random(len(studies.rows))
        answer_rate = self._budget.answer_rate
        n_answered = (
            n_contacted if callable(answer_rate) else rng.binomial(n_contacted, answer_rate)
        )
        answer_uniforms = rng.random(0 if answer_rate == 1 else int(n_contacted.sum()))

        contacts = _Contacts(rate, is_drawn, n_contacted, n_answered, start, answer_uniforms)
        protocol = _Protocol(self._answer_rates, self._floor, self._is_valid, self._is_logit)
        samples = _build_augmented_samples(studies, contacts, protocol)
        return samples, Effort(n_contacted, is_enlarged, short=n_contacted < n_wanted)

    def _spend_money(
        self, rate: Floats, cost: Floats, missing: Flags, rng: np.random.Generator
    ) -> tuple[Floats, Flags]:
        """Draw each study's contacts under a money budget.

        Returns the selection probabilities and who was drawn. All arrays are (studies, units).
        """
        money = float(self._budget.money or 0)
        probability = np.empty(rate.shape)
        is_drawn = np.empty(rate.shape, dtype=bool)
        for study in range(len(rate)):
            probability[study], is_drawn[study] = draw_within_money(
                rate[study], cost[study], missing[study], money, self._floor, rng=rng
            )
        return probability, is_drawn

    def _allocate(self, score: Floats, missing: Flags, n_wanted: Integers) -> Allocation:
        """Turn the units' scores into rates. A region is enlarged until it holds `n_wanted`."""
        if self._is_graded:
            n_contacted = np.minimum(n_wanted, _count_by_row(missing))
            return Allocation(score, n_contacted, is_enlarged=np.zeros(len(score), dtype=bool))
        distance, n_contacted = _enlarge_regions(score, missing, n_wanted)
        rate = (score <= distance[:, None]).astype(float)
        if not self._is_valid:
            rate[score == distance[:, None]] = _TIED_RATE
        return Allocation(rate, n_contacted, is_enlarged=(distance > 0) & self._is_valid)

    def _compute_sample_sizes(self, missing: Flags) -> Integers:
        """Return the n* that the budget asks of each study."""
        if self._budget.n_recover is not None:
            return np.full(len(missing), self._budget.n_recover)
        missing_counts = _count_by_row(missing).tolist()
        for n_missing in set(missing_counts).difference(self._cached_sample_sizes):
            self._cached_sample_sizes[n_missing] = self._budget.count_contacts(n_missing)
        return np.array([self._cached_sample_sizes[n_missing] for n_missing in missing_counts])


@kernel
def _enlarge_regions(
    distance: Floats, missing: Flags, n_wanted: Integers
) -> tuple[Floats, Integers]:
    """Return how far each study enlarges its region, and how many units it can then contact."""
    enlarged_by = np.empty(len(n_wanted))
    n_contacted = n_wanted.copy()
    for study in range(len(n_wanted)):
        enlarged_by[study], n_inside = find_enlargement(
            distance[study], missing[study], n_wanted[study]
        )
        n_contacted[study] = min(n_wanted[study], int(n_inside))
    return enlarged_by, n_contacted


@kernel
def _count_by_row(flags: Flags) -> Integers:
    """Count the flags that are set in each row, several times as fast as NumPy does."""
    counts = np.zeros(len(flags), np.int64)
    for study in range(len(flags)):
        row = flags[study]
        total = 0
        for i in range(len(row)):
            total += row[i]
        counts[study] = total
    return counts


@kernel
def _build_augmented_samples(studies: Studies, contacts: _Contacts, protocol: _Protocol) -> Samples:
    """Draw the contacts as a real plan does, and keep the respondents that Theorem 1 allows.

    A study in which nobody answers has an empty sample.
    """
    n_studies, n_units = studies.rows.shape
    starts = np.zeros(n_studies + 1, np.int64)
    rows = np.empty(n_studies * n_units, np.int64)
    y = np.empty(len(rows))
    response = np.empty(len(rows))
    offset = np.empty(len(rows))
    is_in_sample = np.empty(n_units, np.bool_)
    end = 0
    n_uniforms_used = 0

    for study in range(n_studies):
        n_contacted = contacts.n_contacted[study]
        n_answered = contacts.n_answered[study]
        is_missing = studies.missing[study]
        if n_answered:
            if len(contacts.is_drawn):
                probability = contacts.rate[study]
                is_recovered = contacts.is_drawn[study]
            else:
                probability = compute_inclusion_probabilities(
                    contacts.rate[study], is_missing, n_contacted, protocol.floor
                )
                is_recovered = draw_systematic_sample(
                    probability, is_missing, n_contacted, contacts.start[study]
                )

            # So far all the contacts are marked. Those who do not answer are now unmarked.
            uniforms = contacts.answer_uniforms[n_uniforms_used:]
            if len(protocol.answer_rates):
                n_answered = _thin_by_rates(
                    is_recovered, studies.rows[study], protocol.answer_rates, uniforms
                )
            elif n_answered < n_contacted:
                _thin_to_size(is_recovered, n_contacted, n_answered, uniforms)
            answered_share = n_answered / n_contacted

            _mark_respondents(is_missing, probability, answered_share, protocol, is_in_sample)
            for i in range(len(is_missing)):
                is_in_sample[i] |= is_recovered[i]
            positions = find_positions(is_in_sample)
            first = end
            end += len(positions)
            take_into(studies.rows[study], positions, rows[first:end])
            take_into(studies.y[study], positions, y[first:end])
            take_into(is_missing, positions, response[first:end])
            take_into(probability, positions, offset[first:end])
            _convert_to_offsets(offset[first:end], answered_share, protocol)
        n_uniforms_used += n_contacted
        starts[study + 1] = end
    return Samples(starts, rows[:end], y[:end], response[:end], offset[:end])


@kernel
def _mark_respondents(
    is_missing: Flags, probability: Floats, answered_share: float, protocol: _Protocol, out: Flags
) -> None:
    """Mark in `out` the respondents that one study's test uses.

    They are those that could have been contacted had they been missing. A link other than the logit
    keeps only the share c2 of them (Corollary 1). An invalid scheme keeps every respondent.
    """
    keeps_all = not protocol.is_valid
    for i in range(len(is_missing)):
        out[i] = ~is_missing[i] & ((probability[i] > 0) | keeps_all)
    if keeps_all or protocol.is_logit:
        return
    c2, _ = compute_c2_and_c_star(protocol.is_logit, probability.max() * answered_share)
    respondents = find_positions(out)
    # Units come in random order, so the first respondents are a random sample.
    for i in respondents[count_respondents_kept(c2, len(respondents)) :]:
        out[i] = False


@kernel
def _convert_to_offsets(values: Floats, answered_share: float, protocol: _Protocol) -> None:
    """Replace one study's selection probabilities, in place, by the offsets of its test.

    Under the logit link an offset is log c*, where c* is the probability times the share that
    answered (Corollary 2). Otherwise, and in an invalid scheme, it is 0.
    """
    has_offset = protocol.is_valid and protocol.is_logit
    previous_probability = -1.0
    offset = 0.0
    for i in range(len(values)):
        if has_offset and values[i] != previous_probability:  # Equal ones share a logarithm.
            previous_probability = values[i]
            offset = corollary_2(values[i] * max(answered_share, 1e-9))
        values[i] = offset


@kernel
def _thin_to_size(is_chosen: Flags, n_chosen: int, n_to_keep: int, uniforms: Floats) -> None:
    """Unmark all but a simple random sample of `n_to_keep` among the `n_chosen` marked units."""
    n_visited = 0
    for i in range(len(is_chosen)):
        if is_chosen[i]:
            is_chosen[i] = uniforms[n_visited] * (n_chosen - n_visited) < n_to_keep
            n_to_keep -= is_chosen[i]
            n_visited += 1


@kernel
def _thin_by_rates(is_chosen: Flags, rows: Integers, rates: Floats, uniforms: Floats) -> int:
    """Keep each marked unit with the rate of its row in the pool, and count those that are kept."""
    n_visited = 0
    n_kept = 0
    for i in range(len(is_chosen)):
        if is_chosen[i]:
            is_chosen[i] = uniforms[n_visited] < rates[rows[i]]
            n_kept += is_chosen[i]
            n_visited += 1
    return n_kept
