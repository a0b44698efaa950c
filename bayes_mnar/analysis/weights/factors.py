"""Replicates of a follow-up's weights, each of which goes through every step again.

A follow-up's one set of weights, step by step: contact, answering, calibration and trimming.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.errors import DataError
from bayes_mnar.estimators import replicates
from bayes_mnar.estimators.calibration import Calibration, standing_for_all
from bayes_mnar.estimators.double_sample import DoubleSample
from bayes_mnar.estimators.intervals import Linearised
from bayes_mnar.estimators.population_estimates import restored_share
from bayes_mnar.estimators.raking import Raking
from bayes_mnar.estimators.raking_leverage import RakingLeverage
from bayes_mnar.estimators.replicates import Multipliers, Shifts
from bayes_mnar.estimators.response_models import ChanceModel, refitted_ratios
from bayes_mnar.estimators.targets import Target
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.numerics.compiled import Floats, Integers


class Group(NamedTuple):
    """Units that stand for others, as the recovered do for the missing."""

    calibration: Calibration
    chance_models: tuple[ChanceModel, ...]
    """The models of who answers. Each is a factor in the chance of the units that had its event."""


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights of a follow-up, and the steps that its replicates have to repeat."""

    phases: Phases
    follow_up: FollowUp
    trim: float | None

    @cached_property
    def base(self) -> Floats:
        """The design weights, and 0 for the units that the follow-up does not cover."""
        return self.phases.weights * self.phases.covered

    @cached_property
    def groups(self) -> tuple[Group, ...]:
        """The recovered units first."""
        done, phases = self.follow_up, self.phases
        if (count := np.sum(done.recovered & phases.covered)) < 2:
            raise DataError(
                f"{count} recovered outcomes cannot stand for the missing ones. Weights need at "
                "least 2, and a trustworthy interval many more."
            )
        if done.has_several_outcomes:
            groups = [Group(_shared(done, self.base), done.answer_models)]
            mean = Target.of(done.study.model).model
            unverified = phases.unverified_sample(mean, phases.covered, phases.scaled_terms)
        else:
            sample = phases.mean_sample()
            groups = [Group(sample.calibration, done.answer_models)]
            if sample.skipping is not None:
                groups.append(Group(sample.skipping.calibration, (phases.item_model,)))
            unverified = sample.unverified
        if unverified is not None:
            groups.append(Group(unverified.calibration, done.verifying_models))
        return tuple(groups)

    @cached_property
    def calibrated(self) -> Floats:
        """Every unit's weight before any trimming and raking."""
        weights = standing_for_all(self.base, (group.calibration for group in self.groups))
        return weights * ~self.follow_up.ineligible

    @cached_property
    def rows(self) -> Integers:
        """The units that have a weight."""
        return np.flatnonzero(self.calibrated > 0)

    @cached_property
    def raking(self) -> Raking | None:
        """That of the `rows`, if there are totals."""
        return Raking.of(self.phases.margins, self.rows) if self.phases.margins else None

    def to_totals(self, weights: Floats, sums: Floats | float) -> Floats:
        """What takes the rows' `weights` to the known totals, or else back to these `sums`."""
        return self.raking.factors(weights) if self.raking else sums / weights.sum(axis=0)

    @cached_property
    def trimming(self) -> Floats:
        """What cuts each row's weight, so that none ends above `trim` times the mean."""
        weights, cut = self.calibrated[self.rows], np.ones(len(self.rows))
        if self.trim is None:
            return cut
        for _ in range(1000):
            now = weights * cut * self.to_totals(weights * cut, weights.sum())
            if now.max() <= (cap := self.trim * now.mean()):
                return cut
            cut = np.minimum(cut * cap * (1 - 1e-9) / now, 1.0)
            if cut.min() < 1e-12:
                break
        raise DataError(
            f"No weights of at most {self.trim:g} times their mean meet the totals. Raise trim "
            "(--trim), or merge the categories that have few units for their total."
        )

    @cached_property
    def final(self) -> Floats:
        """The rows' weights."""
        weights = self.calibrated[self.rows]
        return weights * self.trimming * self.to_totals(weights * self.trimming, weights.sum())

    @cached_property
    def leverage(self) -> RakingLeverage | None:
        """How much variance the raking hides, if there are totals."""
        if self.raking is None:
            return None
        weights = np.zeros(len(self.base))
        weights[self.rows] = self.final
        is_second_phase = np.zeros(len(self.base), dtype=bool)
        for calibration, _ in self.groups:
            is_second_phase[calibration.drawn] = calibration.chance[calibration.drawn] < 1
        design = self.phases.study.survey_design
        return RakingLeverage.compute(self.raking, self.rows, weights, design, is_second_phase)

    def factors(self) -> dict[str, Floats]:
        """The final weight is the first of these over the second, times all the others."""
        done, rows, chance = self.follow_up, self.rows, np.ones(len(self.base))
        for calibration, _ in self.groups:
            chance[calibration.drawn] = calibration.chance[calibration.drawn]
        contact = np.where(done.recovered | done.unverified, done.approach, 1.0)[rows]
        found = {
            "base_weight": self.base[rows],
            "contact_chance": contact,
            "answer_factor": contact / chance[rows],
            "calibration_factor": self.final / self.trimming / (self.base / chance)[rows],
        }
        return found if self.trim is None else found | {"trim_factor": self.trimming}


def _shared(follow_up: FollowUp, base: Floats) -> Calibration:
    """One calibration for several outcomes, on the terms that the estimate of each would use.

    A unit that lacked some outcomes has no weight unless it was recovered. The recovered units are
    made to match the outcomes that it did give, so that those are not lost to the means.
    """
    sought, gave = follow_up.sought & (base > 0), follow_up.recovered | follow_up.ineligible
    chance = follow_up.approach * np.where(
        follow_up.ineligible, follow_up.reaching, follow_up.answering
    )
    lead = Phases(follow_up.study, follow_up, None)
    sample = DoubleSample(
        np.where(gave, 0.0, np.nan), sought, chance, base, np.zeros(len(base)), lead.scaled_terms
    )
    more: dict[bytes, Floats] = {}
    for study, values in follow_up.parts:
        if np.isnan(values).all():
            continue
        own, lacks = follow_up.of(study.model.outcome), study.missing
        guess = replace(lead, study=study).guess(own, Target.of(study.model).model)
        terms = [guess]
        if (sought & ~lacks).any():
            terms = [
                lacks * (guess - guess[lacks].mean()),
                lacks.astype(float),
                np.where(lacks, guess, study.raw),
            ]
        for term in (term.astype(float) for term in terms):
            if (spread := term[sought].std()) > 1e-9 * np.abs(term).max():
                more[term.tobytes()] = (term - term[sought].mean()) / spread
    # A few are left nearly free, as in an estimate. Many would fit the few recovered units.
    pull = (10 * len(more) / len(sample.drawn)) ** 2
    own_terms = sample.calibration
    return replace(
        own_terms,
        terms=np.vstack([own_terms.terms, *more.values()]),
        shrinkage=np.append(own_terms.shrinkage, np.full(len(more), pull)),
    )


_MOST_LEVERAGE = 0.75
_USUAL_DAMPING = 0.5
_DAMPING_IN_SMALL_CATEGORIES = 0.15
"""The mean of a few units is far from linear in their weights, which larger moves would show."""
_AT_ONCE = 100_000
"""The replicates are fitted in blocks of about this many weights, which stay in the cache."""


def replicated(
    weighting: Weighting, means: Sequence[Linearised], count: int, rng: np.random.Generator
) -> tuple[Floats, float]:
    """A column of the rows' weights for each replicate, and the damping of their spread.

    Both phases vary with the first phase's clusters. That leaves out the part of the second phase
    which a finite population correction takes away, and the part which the calibration hides. So
    the drawn units get a piece of their own for those two.
    """
    phases, rows = weighting.phases, weighting.rows
    design, size = phases.study.survey_design, len(phases.study)
    spread, whole = np.zeros(size), weighting.follow_up.clusters
    share = np.zeros(size) if design is None else restored_share(design, whole)
    for calibration, _ in weighting.groups:
        left = 1 - np.minimum(calibration.chance[at := calibration.drawn], 1.0)
        leverage = np.minimum(calibration.leverage, _MOST_LEVERAGE)
        spread[at] = np.sqrt(left * share[at] + left**2 * leverage / (1 - leverage))
    together = np.arange(size) if whole is None else whole
    pieces = np.union1d(together[spread > 0], together[:1])
    errors = np.vstack([_errors(mean, pieces) for mean in means])
    clusters = size if design is None else len(design.stages[0].stratum)
    chosen = replicates.assigned(errors, clusters, count - 1, rng)
    table = np.vstack([own := replicates.orthogonal_rows(count), -own])
    first = replicates.first_phase(design, chosen, table, phases.covered)
    piece = np.minimum(pieces.searchsorted(together), len(pieces) - 1)
    both = Shifts([*first.parts, (spread, chosen[-len(pieces) :][piece], table)])
    most_damping = _USUAL_DAMPING
    if (raking_leverage := weighting.leverage) is not None:
        inflation = raking_leverage.inflation(raking_leverage.weights[None])[0]
        first, both = first.inflated(inflation), both.inflated(inflation)
        if inflation.max() > 1:
            most_damping = _DAMPING_IN_SMALL_CATEGORIES
    # No weight may reach 0.
    damping = min(most_damping, np.floor(95 / max(both.reach(), 1)) / 100)
    of_pool, of_drawn = first.damped(damping), both.damped(damping)
    weights = of_pool.of(rows, weighting.base[rows])
    for group in weighting.groups:
        _recalibrate(weights, rows, group, of_pool, of_drawn)
    if weighting.raking or weighting.trim is not None:
        sums = weights.sum(axis=0)
        if weighting.trim is not None:
            weights *= weighting.trimming[:, None]
        weights *= weighting.to_totals(weights, sums)
    return weights, float(damping)


def _errors(mean: Linearised, pieces: Integers) -> Floats:
    restored = mean.restored[:, pieces] if mean.restored.size else np.zeros((1, len(pieces)))
    return np.hstack([mean.parts, restored])


def _recalibrate(
    weights: Floats, rows: Integers, group: Group, of_pool: Multipliers, of_drawn: Multipliers
) -> None:
    """Put a group's replicate weights in place, with the chance of answering fitted anew."""
    calibration, drawn = group.calibration, group.calibration.drawn
    totals = of_pool.totals(calibration.summands, calibration.pool)
    plain = np.ascontiguousarray(of_drawn.of(drawn, calibration.plain).T)
    kept = np.isin(drawn, rows)  # The ineligible are calibrated with the others, and then left out.
    step = max(_AT_ONCE // len(drawn), 1)
    blocks = [slice(start, start + step) for start in range(0, len(plain), step)]
    for model in group.chance_models:
        asked = np.flatnonzero(model.mass > 0)
        ratios = refitted_ratios(model.terms, model.event, model.mass)
        shifted = of_drawn.of(asked).T
        had_event = (model.event & (model.mass > 0))[drawn]
        at = asked.searchsorted(drawn[had_event])
        for block in blocks:
            plain[block, had_event] /= ratios(np.ascontiguousarray(shifted[block]))[:, at]
    for block in blocks:
        plain[block] = calibration.replicated(plain[block], totals[block])
    weights[rows.searchsorted(drawn[kept])] = plain.T[kept]
