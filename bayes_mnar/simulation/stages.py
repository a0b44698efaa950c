"""The two stages of many studies at once: their units, and then their follow-ups.

Units are drawn from a pool of rows, so that formulas and designs are evaluated once, on the pool.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import DesignError, require_choice, suggest_name
from bayes_mnar.model.region import EVERYONE, Region, Rule, enlargement
from bayes_mnar.model.theory import c2_and_c_star, corollary_2
from bayes_mnar.numerics.compiled import Flags, Floats, Integers, find_positions, kernel, take_into
from bayes_mnar.numerics.links import Link
from bayes_mnar.numerics.unequal_sampling import (
    inclusion,
    respondents_kept,
    systematic_sample,
    within_money,
)
from bayes_mnar.parameter_draws.empirical_prior import planning_draws

# Equally likely points stand for a distribution: in one dimension its CDF is met within 2e-5.
_POINTS, _MOST_POINTS = 2**15, 2**20


class Studies(NamedTuple):
    """Arrays of shape (studies, units), with the units of a study in random order."""

    rows: Integers
    """Each unit's position in the pool."""
    y: Floats
    missing: Flags
    draw: Integers
    """The draw of the parameters behind each study."""


class Population:
    """What a truth says about the units of a study.

    If it is `stratified`, each batch of studies takes one draw from each band of the size of psi.
    """

    def __init__(self, truth: Any, stratified: bool = False) -> None:
        self.draws = draws = planning_draws(truth)
        self._order = np.argsort(np.linalg.norm(draws.effect, axis=1)) if stratified else None
        if isinstance(draws.covariates, Rows):
            self.pool = draws.covariates.reference
        else:
            wanted = 2 ** (8 * draws.n).bit_length()
            self.pool = draws.covariates.points(min(max(wanted, _POINTS), _MOST_POINTS))
        self.units = units = draws.units_at(self.pool)
        units.require_finite(self.pool.index, "Use a transform that is defined for every unit.")

    def generate(self, rng: np.random.Generator, count: int) -> Studies:
        """`count` studies, each under its own draw of the parameters."""
        draws = self.draws
        rows = Rows(self.pool, draws.covariates.survey_design).resample(rng, count, draws.n)
        draw = rng.integers(len(draws), size=count)
        if self._order is not None:
            draw = self._order[(np.arange(count) * len(draws) + draw) // count]
        sample = (draws.take(draw) if len(draws) > 1 else draws).sample(self.units, rng, rows)
        return Studies(rows, sample.y, sample.missing, draw)


# Units tied at an invalid scheme's cut-off share only what those beyond it leave.
_TIED = 1e-15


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
        require_choice("kind", self.kind, ("highest", "lowest", "unthinned"))

    def order(self, pool: pd.DataFrame) -> Floats:
        """Units are recovered in ascending order of this."""
        if self.kind == "unthinned":
            return np.zeros(len(pool))
        numeric = list(pool.select_dtypes("number"))
        name = numeric[0] if self.covariate is None and len(numeric) == 1 else self.covariate
        if name not in numeric:
            raise DesignError(
                f"The scheme needs a numeric covariate to rank units by, not {name!r}. "
                f"{suggest_name(name, numeric)}"
            )
        values = pool[name].to_numpy(dtype=float) * (-1 if self.kind == "highest" else 1)
        return np.where(np.isnan(values), np.inf, values)

    @property
    def label(self) -> str:
        """The scheme in a few words, as a rule has them."""
        return str(self)

    def __str__(self) -> str:
        if self.kind == "unthinned":
            return "INVALID: random, without the c2 subsample"
        return f"INVALID: {self.kind} {self.covariate or 'covariate'}, with all respondents"


class Samples(NamedTuple):
    """The augmented samples of many studies, laid end to end."""

    starts: Integers
    """Where each study's units begin, and where the last one's end."""
    rows: Integers
    y: Floats
    missing: Floats
    offset: Floats


class Effort(NamedTuple):
    """What the follow-up of each study came to."""

    contacted: Integers
    enlarged: Flags
    short: Flags
    """Fewer missing units could be contacted than the budget asked for."""


class Fieldwork:
    """A rule for recovery and its budget, set up on the pool of a population."""

    def __init__(
        self, population: Population, rule: Rule | InvalidScheme, budget: Budget, link: Link
    ) -> None:
        pool = population.pool
        self._budget, self._is_logit = budget, link.is_logit
        self._by_unit = budget.answering(pool) if callable(budget.answer_rate) else np.zeros(0)
        self._valid = not isinstance(rule, InvalidScheme)
        self._graded, self._floor = False, 0.0
        self._cost = None
        self._counts: dict[int, int] = {}  # Exact arithmetic is too slow to repeat for each study.
        if isinstance(rule, InvalidScheme):
            # Ranks from 1 serve as distances from an empty region, which then grows to n*.
            ranks = np.unique(rule.order(pool), return_inverse=True)[1]
            self._score: Floats = ranks.astype(float) + 1
        elif isinstance(rule, Region):
            rule.check(pool)
            self._score = rule.distance(pool, population.draws.covariates.sd)
            if not (self._score <= 0).any():
                raise DesignError(
                    f"The truth has next to no units in the region ({rule}). Check that its "
                    "bounds are in the units of the truth's covariates."
                )
        else:
            rule.require_link(link)
            self._graded, self._score, self._floor = True, rule.rate(pool), float(rule.floor)
        if budget.cost is not None:
            if not (self._graded or rule == EVERYONE):
                raise DesignError("A money budget needs a graded design. Give n_recover or c1.")
            self._graded, self._cost = True, budget.cost(pool)
            self._score = rule.rate(pool)  # type: ignore[union-attr]

    def follow_up(self, studies: Studies, rng: np.random.Generator) -> tuple[Samples, Effort]:
        """Contact n* missing units of each study, and gather what its test would use."""
        rows, y, missing, _ = studies
        score, drawn = self._score.take(rows), np.zeros((0, 0), dtype=bool)
        if self._cost is None:
            wanted = self._wanted(missing)
        else:
            money = float(self._budget.money or 0)
            each = zip(score, self._cost[rows], missing, strict=True)
            bought = [within_money(*study, money, self._floor, rng) for study in each]
            score, drawn = map(np.array, zip(*bought, strict=True))
            wanted = _count(drawn)
        rate, contacted, enlarged = self._rates(score, missing, wanted)
        starts = rng.random(len(rows))
        answered, share = contacted, self._budget.answer_rate
        if not callable(share):
            answered = rng.binomial(contacted, share)
        shuffle = rng.random(int(contacted.sum()) if share != 1 else 0)
        samples = _gather(
            (rows, y, missing, rate, drawn),
            (contacted, answered, starts),
            shuffle,
            self._by_unit,
            self._floor,
            self._valid,
            self._is_logit,
        )
        return Samples(*samples), Effort(contacted, enlarged, contacted < wanted)

    def _rates(
        self, score: Floats, missing: Flags, wanted: Integers
    ) -> tuple[Floats, Integers, Flags]:
        """Each unit's rate, how many each study can contact, and whether it enlarged its region."""
        if self._graded:
            return score, np.minimum(wanted, _count(missing)), np.zeros(len(score), dtype=bool)
        amount, contacted = _enlargements(score, missing, wanted)
        rate = (score <= amount[:, None]).astype(float)
        if not self._valid:
            rate[score == amount[:, None]] = _TIED
        return rate, contacted, (amount > 0) & self._valid

    def _wanted(self, missing: Flags) -> Integers:
        """n* for each study."""
        if self._budget.n_recover is not None:
            return np.full(len(missing), self._budget.n_recover)
        totals = _count(missing).tolist()
        for total in set(totals).difference(self._counts):
            self._counts[total] = self._budget.count(total)
        return np.array([self._counts[total] for total in totals])


@kernel
def _enlargements(distance: Floats, missing: Flags, wanted: Integers) -> tuple[Floats, Integers]:
    """How far each study enlarges its region, and how many missing units it can then contact."""
    amount, contacted = np.empty(len(wanted)), wanted.copy()
    for study in range(len(wanted)):
        amount[study], held = enlargement(distance[study], missing[study], wanted[study])
        contacted[study] = min(wanted[study], int(held))
    return amount, contacted


@kernel
def _count(flags: Flags) -> Integers:
    """The number set in each row, several times as fast as NumPy's."""
    out = np.zeros(len(flags), np.int64)
    for study in range(len(flags)):
        row, total = flags[study], 0
        for i in range(len(row)):
            total += row[i]
        out[study] = total
    return out


@kernel
def _gather(
    units: tuple[Integers, Floats, Flags, Floats, Flags],
    plans: tuple[Integers, Integers, Floats],
    shuffle: Floats,
    answer_rates: Floats,
    floor: float,
    valid: bool,
    is_logit: bool,
) -> tuple[Integers, Integers, Floats, Floats, Floats]:
    """Draw the contacts as a real plan does, and keep the respondents that Theorem 1 allows."""
    rows, y, missing, rates, drawn = units
    contacted, answered, uniform = plans
    starts, out_rows = np.zeros(len(rows) + 1, np.int64), np.empty(rows.size, np.int64)
    out_y, out_missing, offset = np.empty(rows.size), np.empty(rows.size), np.empty(rows.size)
    tested, end, used = np.empty(rows.shape[1], np.bool_), 0, 0
    for study in range(len(rows)):
        count, absent = contacted[study], missing[study]
        if answered[study]:
            if len(drawn):  # A money budget has drawn them, and left their chances as the rates.
                chance, chosen = rates[study], drawn[study]
            else:
                chance = inclusion(rates[study], absent, count, floor)
                chosen = systematic_sample(chance, absent, count, uniform[study])
            share = answered[study] / count
            if len(answer_rates):
                share = _keep_by_rate(chosen, rows[study], answer_rates, shuffle[used:]) / count
            elif share < 1:
                _keep_at_random(chosen, count, answered[study], shuffle[used:])
            for i in range(len(absent)):
                tested[i] = ~absent[i] & ((chance[i] > 0) | (not valid))
            if valid and not is_logit:
                # Units come in random order, so the first respondents are a random sample.
                inside, c2 = (
                    find_positions(tested),
                    c2_and_c_star(is_logit, chance.max() * share)[0],
                )
                for i in inside[respondents_kept(c2, len(inside)) :]:
                    tested[i] = False
            for i in range(len(absent)):
                tested[i] |= chosen[i]
            kept, first = find_positions(tested), end
            end += len(kept)
            take_into(rows[study], kept, out_rows[first:end])
            take_into(y[study], kept, out_y[first:end])
            take_into(absent, kept, out_missing[first:end])
            take_into(chance, kept, offset[first:end])
            last, logarithm, shift = -1.0, 0.0, offset[first:end]
            for i in range(len(shift)):
                if valid and is_logit and shift[i] != last:
                    last, logarithm = shift[i], corollary_2(shift[i] * max(share, 1e-9))
                shift[i] = logarithm
        used += count
        starts[study + 1] = end
    return starts, out_rows[:end], out_y[:end], out_missing[:end], offset[:end]


@kernel
def _keep_at_random(chosen: Flags, count: int, keep: int, uniform: Floats) -> None:
    """Leave a simple random sample of `keep` among the `count` units that are chosen."""
    seen = 0
    for i in range(len(chosen)):
        if chosen[i]:
            chosen[i] = uniform[seen] * (count - seen) < keep
            keep -= chosen[i]
            seen += 1


@kernel
def _keep_by_rate(chosen: Flags, rows: Integers, rates: Floats, uniform: Floats) -> int:
    """Leave each chosen unit with its own rate, and count those that are left."""
    seen, kept = 0, 0
    for i in range(len(chosen)):
        if chosen[i]:
            chosen[i] = uniform[seen] < rates[rows[i]]
            kept += chosen[i]
            seen += 1
    return kept
