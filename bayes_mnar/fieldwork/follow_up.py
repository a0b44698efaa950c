"""What came of a follow-up: all of it, or one outcome or one wave; and the next wave.

Each unit's status in a follow-up, its chance of being recovered, and the augmented sample.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import answer_notes, silent_groups
from bayes_mnar.checks.model_checks import run_model_checks
from bayes_mnar.data.augmented_sample import Augmented
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.stage_one import check_stage_one
from bayes_mnar.data.studies import named
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import (
    DataError,
    DesignError,
    ModelError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.estimators.response_models import MOST_ROWS, ChanceModel, shrunk_chances
from bayes_mnar.fieldwork.contact_list import order_with, respondents_used
from bayes_mnar.fieldwork.corrections import (
    apply_corrections,
    describe_corrections,
    find_corrections,
    rows_of,
    warn_of_restored,
)
from bayes_mnar.fieldwork.log import Answers, Entry
from bayes_mnar.fieldwork.next_wave import with_next_wave
from bayes_mnar.fieldwork.unplanned import unplanned_outcome
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.limits import require_whole_number
from bayes_mnar.model import theory
from bayes_mnar.model.priors import Priors
from bayes_mnar.notes import Kind, Note, Severity, as_note, drop_notes, select_outcome_notes
from bayes_mnar.numerics.compiled import Flags, Floats, Integers
from bayes_mnar.numerics.workers import make_rng

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan


class RecoveredOutcome(NamedTuple):
    """One outcome's study, and its recovered values."""

    study: Study
    values: Floats


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp(Result):
    """A study with its recovered outcomes, for the test, the estimates and the imputations.

    `Plan.record` and `external_follow_up` make one. Every analysis takes a unit's chance of being
    recovered from `r`, which is its chance of contact times its chance of `answering`. Of several
    outcomes, each has its own, in ``follow_up.of(name)``.
    """

    parts: tuple[RecoveredOutcome, ...]
    """Each outcome's study and recovered values."""
    probability: Floats
    """Each unit's chance of being approached if it is missing, up to a common factor."""
    contacted: Flags
    answers: Answers
    """All that came back, late answers too."""
    order: Integers
    """The respondents in random order. The logit link has no need of it."""
    rule: str
    notes: tuple[str, ...]
    unreachable: Flags
    seed: int | None = None
    """The default seed of an analysis that draws random numbers."""
    plan: Plan | None = None
    """The plan that was followed, if it was one of ours."""
    data: pd.DataFrame | None = None
    """The user's table, row for row with the study, if there is one."""
    wave: int = 1
    """How many waves it covers."""
    share: float | None = None
    """The share approached, if their list is lost and `contacted` holds stand-ins for some."""
    _views: dict[Any, Any] = field(default_factory=dict, init=False)

    @property
    def has_several_outcomes(self) -> bool:
        """Whether there is more than one outcome. Each category of an unordered column is one."""
        return len(self.parts) > 1

    @cached_property
    def _primary(self) -> RecoveredOutcome:
        """The plan's primary outcome, or the first if that one is not here."""
        name = self.plan.study.model.outcome if self.plan else None
        matches = (part for part in self.parts if part.study.model.outcome == name)
        return next(matches, self.parts[0])

    @property
    def study(self) -> Study:
        """The stage-one data of the primary outcome, or else of the first."""
        return self._primary.study

    @property
    def values(self) -> Floats:
        """That outcome's recovered values, in its column's units, and NaN for every other unit."""
        if self.has_several_outcomes:
            name = self.study.model.outcome
            warn(
                f"This follow-up has several outcomes, and these are the values of {name!r} alone. "
                f"Name the outcome, as in follow_up.of({name!r}).values."
            )
        return self._primary.values

    @property
    def studies(self) -> tuple[Study, ...]:
        """One for each outcome."""
        return tuple(part.study for part in self.parts)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names. Each category of an unordered column is one."""
        return tuple(study.model.outcome for study in self.studies)

    def with_values(self) -> Self:
        """Itself, or an error if nothing was recovered."""
        if not self.recovered.any():
            names = format_list(dict.fromkeys(study.column for study in self.studies))
            if self.approached.any() and self.ineligible[self.approached].all():
                raise DataError(
                    f"All {self.approached.sum():,} contacts who lacked {names} were ineligible, "
                    "so no missing outcome was recovered. The eligible units may all have "
                    "responded. Check the statuses, or draw another wave to look for eligible "
                    "nonrespondents."
                )
            raise DataError(
                f"None of the {self.approached.sum():,} units approached has a value for {names}. "
                "Fill in the recovered outcomes, then run the test."
            )
        return self

    @property
    def ids(self) -> Ids:
        """The units' names."""
        return self.study.ids

    @property
    def alpha(self) -> float:
        """The level of the test that was planned."""
        return self.plan.request.alpha if self.plan else 0.05

    @property
    def target(self) -> str | None:
        """The regression that was planned for, or None for the mean."""
        return self.plan.request.target if self.plan else None

    @property
    def priors(self) -> Priors:
        """The priors that were stated for the plan."""
        return self.plan.priors if self.plan else {}

    @property
    def psi_from(self) -> str:
        """What psi learns from in `update`."""
        return self.plan.psi_from if self.plan else "follow-up"

    @property
    def spending(self) -> Spending:
        """How the test's level is spent over the waves."""
        return self.plan.request.spending if self.plan else "linear"

    @property
    def chances_ahead(self) -> tuple[Floats, ...]:
        """Each unit's cumulative chance of contact after each planned wave that is to come."""
        return self.plan.waves[self.wave - 1].chances_ahead if self.plan else ()

    @property
    def clusters(self) -> Integers | None:
        """Each unit's cluster, if the members of a cluster were drawn together."""
        return self.plan.clusters if self.plan else None

    @property
    def whole_clusters(self) -> bool:
        """Whether the members of a cluster were drawn together."""
        return self.clusters is not None

    @cached_property
    def sought(self) -> Flags:
        """The units that lack an outcome here, and that a follow-up could be asked for it."""
        return np.any([study.recoverable for study in self.studies], axis=0)

    @cached_property
    def approached(self) -> Flags:
        """The contacts who lacked an outcome here."""
        return self.contacted & self.sought

    @cached_property
    def recovered(self) -> Flags:
        """Who was approached and answered. Of several outcomes, any one will do."""
        return np.any([~np.isnan(part.values) for part in self.parts], axis=0)

    @cached_property
    def ineligible(self) -> Flags:
        """The contacts who proved to be outside the population, whichever outcomes they lacked."""
        return self.contacted & (self.answers.codes == Status.INELIGIBLE)

    @cached_property
    def refused_at_first(self) -> Flags:
        """The units that are known to be eligible because they refused at stage one.

        If any of them proved ineligible later, such a refusal shows nothing, and none counts.
        """
        statuses = self.study.sample.statuses
        if statuses is None:
            return np.zeros(len(self.study), dtype=bool)
        refused = self.sought & (statuses == Status.REFUSED)
        return refused & (not self.ineligible[refused].any())

    @cached_property
    def reached(self) -> Flags:
        """The contacts whose eligibility is known: they answered, refused or were ineligible."""
        conclusive = [Status.ANSWERED, Status.REFUSED, Status.INELIGIBLE]
        is_known = np.isin(self.answers.codes, conclusive) | self.refused_at_first
        return self.recovered | (self.contacted & is_known)

    @cached_property
    def has_unknown_eligibility(self) -> bool:
        """Whether some contacts were ineligible, and others, who were not reached, may be."""
        is_unreached = (self.approached & ~self.reached) | (self.lost & ~self.refused_at_first)
        return bool(self.ineligible[self.approached].any() and is_unreached.any())

    @cached_property
    def pending(self) -> Flags:
        """The contacts who may yet answer."""
        return self.approached & (self.answers.codes == Status.PENDING)

    @cached_property
    def late(self) -> Flags:
        """The units that answered without being drawn, and that no analysis uses."""
        return self.sought & ~self.contacted & (self.answers.codes == Status.ANSWERED)

    @property
    def status(self) -> pd.Series:
        """By id: a contact's status, "respondent", "late" or "not drawn"."""
        words = np.array([Status.NO_CONTACT.word, *(s.word for s in Status if s)], dtype=object)
        others = np.where(self.late, "late", np.where(self.sought, "not drawn", "respondent"))
        status = np.where(self.approached, words[self.answers.codes], others)
        status[self.ineligible] = Status.INELIGIBLE.word
        if self.share is not None:
            status[self.sought & ~self.recovered] = "not recorded"
        return pd.Series(status, pd.Index(self.ids.values), name="status")

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The notes that put the test's level in doubt."""
        return tuple(note for note in map(as_note, self.notes) if note.severity is Severity.SERIOUS)

    @property
    def unanswered(self) -> int:
        """How many were approached, were not ineligible, and have not answered."""
        return int(np.sum(self.approached & ~self.ineligible & ~self.recovered))

    @cached_property
    def known(self) -> Floats:
        """Every outcome that is known by now, and NaN for the others."""
        self._require_one()
        return np.where(self.study.missing, self.values, self.study.raw)

    @cached_property
    def lost(self) -> Flags:
        """The missing units that were marked as unreachable, though others like them were drawn."""
        return self.sought & self.unreachable & (self.probability > 0)

    @cached_property
    def approach(self) -> Floats:
        """Each unit's chance of being approached, were it missing and reachable."""
        expected = self.probability[self.sought & ~self.lost].sum()
        return np.minimum(self.probability * (self.approached.sum() / expected), 1.0)

    @cached_property
    def prediction(self) -> Floats:
        """The respondents' regression at every unit, within the range that it has for them."""
        study = self.study
        if study.model.outcome_family.is_normal or len(study) > MOST_ROWS:
            fitted = study.regression.fitted
        else:
            fitted = study.units.law(study.fitted_values).mean[0]
        return np.clip(fitted, fitted[~study.missing].min(), fitted[~study.missing].max())

    @cached_property
    def terms(self) -> Floats:
        """The terms of both formulas, without repeats of a name."""
        units, names = self.study.units, self.study.terms.names
        more = [name not in names["beta"] for name in names["lam"]]
        return np.vstack([units.x, units.w[more]]) if any(more) else units.x

    @cached_property
    def answering(self) -> Floats:
        """a(x): the chance that an eligible missing unit is reached and answers, if it is drawn."""
        chances = np.ones(len(self.study))
        for model in self.answer_models:
            chances = chances * model.fit()
        return np.minimum(chances / (self.share or 1.0), 1.0) if self.answer_models else chances

    @cached_property
    def answer_models(self) -> tuple[ChanceModel, ...]:
        """The models whose chances multiply to `answering`. There is none if all answered.

        If the unreached contacts may be ineligible, they must not all count as eligible ones who
        did not answer. Then one model is of being reached, and another of answering among the
        eligible contacts who were.
        """
        if not (self.unanswered or self.lost.any()):
            return ()
        recovered = self.with_values().recovered
        eligible = self.approached & ~self.ineligible
        if self.has_unknown_eligibility:
            return self._missing_reach_model, *self._list_models_of_known_eligible()
        # An unreachable unit counts as the fraction of a contact that it would have been.
        mass = eligible + self.lost * self.approach
        if self.share is not None:
            mass = (self.sought & (self.probability > 0)).astype(float)
        return (ChanceModel(self._answer_terms, recovered, mass),)

    def _list_models_of_known_eligible(self) -> list[ChanceModel]:
        """Return the models of answering among the contacts who are known to be eligible.

        Those who refused at stage one have a model of their own, because theirs includes being
        reached. If one of the two groups gave no answer, the other has to stand for it.
        """
        recovered, refusers = self.recovered, self.refused_at_first
        known_eligible = self.approached & ~self.ineligible & self.reached
        mass = known_eligible + (self.lost & refusers) * self.approach
        groups = [group for group in (~refusers, refusers) if mass[group].any()]
        if not all(recovered[group].any() for group in groups):
            return [ChanceModel(self._answer_terms, recovered, mass / self.reaching)]
        return [
            ChanceModel(self._answer_terms, recovered, mass * group, group)
            for group in groups
            if mass[group & ~recovered].any()
        ]

    @cached_property
    def _missing_reach_model(self) -> ChanceModel:
        """The model of being reached, for the missing units whose eligibility was unknown."""
        in_doubt = ~self.refused_at_first
        return self._reach_model(self.sought & in_doubt)._replace(applies_to=in_doubt)

    def _reach_model(self, among: Flags) -> ChanceModel:
        """Return the model of being reached, for these contactable units."""
        mass = among * (self.contacted + self.unreachable * self.approach)
        # A unit that gave some outcomes at first may be easier to reach than one that gave none.
        patterns = [study.missing for study in self.studies if np.ptp(1 * study.missing[among])]
        return ChanceModel(np.vstack([self._answer_terms, *patterns]), self.reached, mass)

    @cached_property
    def reaching(self) -> Floats:
        """The chance that an ineligible missing unit is found to be so, if it is drawn."""
        if not self.has_unknown_eligibility:
            return np.ones(len(self.study))
        return self._missing_reach_model.fit()

    @cached_property
    def unverified(self) -> Flags:
        """The units that gave the outcomes here and lacked others, if any proved ineligible.

        Their outcomes are known, but whether they belong to the population is learnt only by
        contact. So their contacts stand for them, as those of the missing units do.
        """
        partial = self.study.sample.contactable & ~self.sought & (self.probability > 0)
        return partial & self.ineligible[partial].any()

    @cached_property
    def verifying_models(self) -> tuple[ChanceModel, ...]:
        """The model of which `unverified` contacts were reached, unless they all were."""
        is_unreached = (self.contacted & ~self.reached) | self.unreachable
        return (self._reach_model(self.unverified),) if is_unreached[self.unverified].any() else ()

    @cached_property
    def verifying(self) -> Floats:
        """The chance that an `unverified` unit is drawn and reached, and 1 for the other units."""
        relative = self.probability
        for model in self.verifying_models:
            relative = relative * model.fit()
        n_reached = np.sum(self.unverified & self.reached)
        chance = relative * n_reached / max(relative[self.unverified].sum(), 1e-300)
        return np.where(self.unverified, np.minimum(chance, 1.0), 1.0)

    @property
    def _answer_terms(self) -> Floats:
        # The categories of one column share their chances, so that their shares add up to 1.
        return np.vstack([*([] if self.study.category else [self.prediction]), self.terms])

    @cached_property
    def eligibility(self) -> Floats:
        """The chance that a missing unit is eligible, as seen among the contacts reached."""
        if not self.ineligible[self.approached].any():
            return np.ones(len(self.study))
        in_doubt = ~self.refused_at_first
        mass = (self.approached & self.with_values().reached & in_doubt).astype(float)
        return ChanceModel(self._answer_terms, ~self.ineligible, mass, in_doubt).fit()

    @cached_property
    def r(self) -> Floats:
        """Each unit's chance of being really recovered if it is missing and eligible."""
        self._require_one()
        if self.ineligible.any() and (self.recovered | self.ineligible)[self.sought].all():
            return (self.probability > 0).astype(float)  # A census needs no fitted chances.
        if self.has_unknown_eligibility and self.refused_at_first.any():
            return self.approach * self.answering  # One group may stand for the other.
        relative = self.probability * self.answering
        relative /= relative.max()  # Exactly 1 throughout a region, if all answer alike.
        return relative * (self.recovered.sum() / (relative * self.eligibility)[self.sought].sum())

    @cached_property
    def recovery_rate(self) -> Floats:
        """Each unit's chance of being recovered if it is missing, given the covariates alone.

        The test takes its offset from this. The model of who is missing was checked with the
        ineligible, so they thin the sample too.
        """
        rate = self.r * self.eligibility
        if not (self.refused_at_first.any() and self.ineligible[self.approached].any()):
            return rate
        # An offset must not depend on a refusal, which no respondent has.
        mass = self.approached + self.lost * self.approach
        rate = self.probability * shrunk_chances(self._answer_terms, self.recovered, mass)
        return rate * (self.recovered.sum() / rate[self.sought].sum())

    def _require_one(self) -> None:
        if self.with_values().has_several_outcomes:
            raise ModelError(
                f"This step takes one outcome, and the follow-up has {format_list(self.outcomes)}. "
                f"Choose one, as in follow_up.of({self.outcomes[0]!r})."
            )

    @cached_property
    def silent(self) -> dict[str, Flags]:
        """The groups of a covariate in which nobody answered, where chance cannot explain that."""
        return silent_groups(self.study.frame, self.approached & ~self.ineligible, self.recovered)

    @cached_property
    def covered(self) -> Flags:
        """The population of an estimate: the units that could have been recovered, if missing."""
        could = np.all([self.probability > 0, *(~group for group in self.silent.values())], axis=0)
        return could | could[self.sought].all()

    @cached_property
    def c2(self) -> float:
        """The share of the eligible respondents that the test uses."""
        shares = theory.corollary_1(self.study.model.g, self.recovery_rate)[0][self.probability > 0]
        return float(shares.mean() if np.ptp(shares) else shares[0])

    @cached_property
    def augmented(self) -> Augmented:
        """The recovered units and the respondents who could have been recovered in their place."""
        r, link = self.recovery_rate, self.study.model.g
        c2 = theory.corollary_1(link, r)[0]
        kept = respondents_used(
            self.study, (self.probability > 0) & ~self.ineligible, self.order, c2
        )
        rows = np.sort(np.concatenate([kept, np.flatnonzero(self.recovered)]))
        return Augmented(
            self.study, rows, self.known[rows], theory.corollary_1(link, r[rows])[1], r
        )

    def of(self, name: str) -> FollowUp:
        """The follow-up of one outcome, or of the categories of one unordered column."""
        parts = [self.parts[at] for at in named(self.studies, name)]
        if name not in self._views and len(parts) < len(self.parts):
            notes = select_outcome_notes(self.notes, *(part.study.model.outcome for part in parts))
            self._views[name] = replace(self, parts=tuple(parts), notes=notes)
        return self._views.get(name, self).with_values()

    def after(self, wave: int) -> FollowUp:
        """The follow-up as it stood after this wave, counted from 1, with any later corrections."""
        if (wave := require_whole_number("wave", wave)) > self.wave:
            raise DesignError(f"The follow-up has {self.wave} wave(s), so it has no wave {wave}.")
        if wave == self.wave or self.plan is None:
            return self
        if wave not in self._views:
            then, contacted = (
                self.plan.waves[wave - 1],
                self.plan.selected_by(wave) & self.contacted,
            )
            answers = self.plan.answers_at(wave)
            had = contacted & (answers.codes == Status.ANSWERED)
            parts = [
                RecoveredOutcome(study, np.where(had, values, np.nan))
                for study, values in self.parts
            ]
            self._views[wave] = replace(
                self,
                parts=tuple(parts),
                probability=then.chance,
                contacted=contacted,
                answers=replace(answers, codes=np.where(had, self.answers.codes, answers.codes)),
                rule=self.plan.rule_at(wave),
                wave=wave,
                notes=drop_notes(self.notes, Kind.PROVISIONAL, Kind.ANSWERING),
            )
        return self._views[wave]

    def next_wave(
        self,
        n_recover: int | None = None,
        *,
        money: float | None = None,
        data: pd.DataFrame | None = None,
    ) -> Plan:
        """Draw the next list of contacts. The same follow-up always gives the same list.

        Parameters
        ----------
        n_recover, money : int or float, optional
            The size of a wave that was not planned. Money needs a plan with costs.
        data : pandas.DataFrame, optional
            The study's table, if the plan lacks the new contacts' copied columns.

        Returns
        -------
        Plan
            A plan that holds all the waves so far with their answers. Its `contacts` are the new.
        """
        if (plan := self.stored_plan()).waves[self.wave :]:  # It is in the field already.
            if n_recover is not None or money is not None:
                warn(
                    f"Wave {len(plan.waves)} has been drawn already, with "
                    f"{plan.waves[-1].selected.sum():,} contacts. This is that list, whatever size "
                    "was asked for. Record its answers before drawing another."
                )
            return plan
        if plan.state.is_waiting and not self.answers.codes[self.contacted].any():
            raise DesignError(
                "Nothing has come back from the contacts of the first wave. Record their answers "
                "before drawing another. If none of them answered, say so in the column 'status'."
            )
        rows = self.data if data is None else rows_of(self.ids, as_pandas(data))
        gave, settled, answering = self.answers.codes == Status.ANSWERED, self._settled, None
        if len(np.unique(gave[settled])) > 1:  # Each outcome's view must draw the same list.
            first = RecoveredOutcome(plan.current_studies[0], self.answers.values[0])
            terms = replace(self, parts=(first,))._answer_terms
            answering = shrunk_chances(terms, gave, settled.astype(float))
        return with_next_wave(plan, answering, n_recover, money, rows)

    def record(self, answers: Any, *, statuses: Mapping[Any, str] | None = None) -> FollowUp:
        """Return the follow-up with further answers, which are given as in `Plan.record`."""
        return self.stored_plan().record(answers, statuses=statuses)

    @property
    def history(self) -> pd.DataFrame:
        """Every draw, value, status, correction and withdrawal, in the order of their recording."""
        return self.stored_plan().history

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the plan with all the answers so far. ``load_plan(path).record()`` restores it."""
        return self.stored_plan().save(path, overwrite=overwrite)

    @property
    def _settled(self) -> Flags:
        """The eligible contacts who are not pending."""
        return self.contacted & ~np.isin(self.answers.codes, [Status.INELIGIBLE, Status.PENDING])

    def stored_plan(self) -> Plan:
        """The plan with all the answers so far."""
        if self.plan is None:
            raise DesignError("This follow-up was done elsewhere, so it has no plan of ours.")
        if self.plan.state.n_waves_answered > self.wave:
            raise DesignError(
                f"This is the follow-up as of wave {self.wave}, but its plan has gone on to wave "
                f"{len(self.plan.waves)}. Use the latest follow-up."
            )
        return self.plan

    def with_outcomes(
        self, outcomes: str | Sequence[str], data: pd.DataFrame | None = None
    ) -> FollowUp:
        """The follow-up of just these outcomes, whether they were planned or not.

        Parameters
        ----------
        outcomes : str or list of str
            Columns, or expressions of them such as ``"I(cost > 0)"``.
        data : pandas.DataFrame, optional
            The study's table, for a column that the plan lacks. The contacts' values of it come
            from their recorded answers, or else from this table.
        """
        whole = self if data is None else self.with_data(data)
        if not (
            names := [outcomes] if isinstance(outcomes, str) else list(dict.fromkeys(outcomes))
        ):
            raise ModelError("outcomes is empty. Name one at least.")
        own = {*self.outcomes, *(study.column for study in self.studies)}
        settled = self._settled

        def read(name: str) -> tuple[list[RecoveredOutcome], list[str]]:
            if name in own:
                return [whole.parts[at] for at in named(whole.studies, name)], []
            made, notes = unplanned_outcome(name, whole.parts, settled, whole.answers, whole.data)
            studies, values = [s for s, _ in made], np.array([v for _, v in made])
            notes += answer_notes(studies, values, settled, ~settled)
            notes += run_model_checks(studies[0], uses_family=False) if len(made) == 1 else ()
            return list(map(RecoveredOutcome, studies, values)), notes

        found = run_for_each_outcome(names, read)
        parts = [part for made, _ in found.values() for part in made]
        of_new = {
            part.study.model.outcome: notes for made, notes in found.values() for part in made
        }
        notes: tuple[str, ...] = select_outcome_notes(whole.notes, *of_new)
        if not own & set(names):  # The notes on a single planned outcome are not marked as such.
            notes = tuple(note for note in notes if note not in self.study.notes)
            notes = drop_notes(
                notes, Kind.FAMILY, Kind.ANSWERING, Kind.LACK_OF_FIT, Kind.OTHER_UNITS
            )
        order, known = self.order, np.any([~part.study.missing for part in parts], axis=0)
        order = order_with(order, known, make_rng(self.seed or 0, "later")) if len(order) else order
        return replace(
            whole,
            parts=tuple(parts),
            order=order,
            notes=(*notes, *merge_outcome_notes(of_new)),
        )

    def with_data(self, data: pd.DataFrame) -> Self:
        """Return the follow-up with the study's whole table, and any covariates that it corrects.

        The corrections join the plan's record. A cell that still has the plan's value does not
        undo a correction that came with the answers.
        """
        rows, plan, sample = rows_of(self.ids, as_pandas(data)), self.plan, self.study.sample
        planned = sample.frame if plan is None else plan.study.frame
        restorable = {} if plan is None else plan.state.from_study_table
        every_unit = np.arange(len(rows))
        news, notes = find_corrections(
            sample, planned, rows, every_unit, "the data", restorable=restorable
        )
        if not news:
            return replace(self, data=rows, notes=(*self.notes, *notes))

        notes += warn_of_restored(news, "the data")
        corrections = news
        if plan is not None:
            plan = plan.with_entry(Entry(covariates=news, is_study_table=True, notes=tuple(notes)))
            corrections = plan.state.corrections
        frame, corrected = sample.frame.copy(deep=False), apply_corrections(planned, corrections)
        for name in news:
            frame[name] = corrected.get(name, planned[name])
        sample = replace(sample, frame=frame)
        parts = [
            RecoveredOutcome(replace(study, sample=sample), values) for study, values in self.parts
        ]
        check_stage_one(parts[0].study)
        notes += map(warn, describe_corrections(corrections))
        all_notes = (*drop_notes(self.notes, Kind.CORRECTED), *notes)
        return replace(self, parts=tuple(parts), plan=plan, data=rows, notes=all_notes)

    @property
    def title(self) -> str:
        names = format_list(dict.fromkeys(study.column for study in self.studies))
        return f"Follow-up of {names}{f' after wave {self.wave}' * (self.wave > 1)}: {self.rule}"

    def to_frame(self) -> pd.DataFrame:
        counts = {
            "units": len(self.study),
            "missing at first": self.sought.sum(),
            "approached": self.approached.sum(),
            "recovered": self.recovered.sum(),
            "did not answer": self.unanswered - self.pending.sum(),
        }
        rare = {"pending": self.pending, "ineligible": self.ineligible, "late answers": self.late}
        counts |= {name: flags.sum() for name, flags in rare.items() if flags.any()}
        for study, values in self.parts if self.has_several_outcomes else ():
            counts[f"recovered: {study.column}"] = np.sum(~np.isnan(values))
        if not self.has_several_outcomes and self.recovered.any():
            counts["respondents compared"] = (~self.augmented.missing).sum()
        return pd.Series(counts).to_frame("count")

    def conclusion(self) -> str:
        text = f"{self.recovered.sum():,} of the {self.approached.sum():,} contacts answered."
        if not self.has_several_outcomes and self.recovered.any():
            text += f" The augmented sample has {len(self.augmented):,} rows."
        ahead = len(self.chances_ahead)
        more = "One more wave is" if ahead == 1 else f"{ahead} more waves are"
        return text + f" {more} planned: see next_wave()." * (ahead > 0)
