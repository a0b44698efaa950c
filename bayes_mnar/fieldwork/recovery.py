"""Each unit's status in a follow-up, its chance of being recovered, and the augmented sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import silent_groups
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, ModelError, listing
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.sampling import respondents_used
from bayes_mnar.files.dispositions import Status
from bayes_mnar.inference.chances import MOST_ROWS, ChanceModel, shrunk_chances
from bayes_mnar.inference.looks import Spending
from bayes_mnar.model import theory
from bayes_mnar.model.priors import Priors
from bayes_mnar.notes import Note, Severity, as_note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


class Outcome(NamedTuple):
    """One outcome's study, and its recovered values."""

    study: Study
    values: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """The figures of a `FollowUp`, which adds its views by outcome and by wave."""

    study: Study
    """That of the primary outcome, or else of the first."""
    values: Floats
    """Its recovered values in the units of their column, and NaN for every other unit."""
    several: tuple[Outcome, ...]
    """All the outcomes, unless there is only one."""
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
    plan: DrawnPlan | None = None
    """The plan that was followed, with these answers in its log, if it was one of ours."""
    plan_as_given: DrawnPlan | None = None
    """The plan on which `record` was called, before these answers joined its log."""
    data: pd.DataFrame | None = None
    """The user's table, row for row with the study, if there is one."""
    wave: int = 1
    """How many waves it covers."""
    share: float | None = None
    """The share approached, if their list is lost and `contacted` holds stand-ins for some."""

    @property
    def parts(self) -> tuple[Outcome, ...]:
        """Each outcome's study and recovered values."""
        return self.several or (Outcome(self.study, self.values),)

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
            names = listing(dict.fromkeys(study.column for study in self.studies))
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
        if self.with_values().several:
            raise ModelError(
                f"This step takes one outcome, and the follow-up has {listing(self.outcomes)}. "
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
