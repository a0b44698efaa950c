"""A follow-up: each unit's status and probability of recovery, and the augmented sample.

Every analysis takes a `FollowUp`. The models behind its probabilities are in `recovery_models`, and
the work of its views by wave, by outcome and with new data is in `follow_up_views`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_mnar.aliases import FilePath
from bayes_mnar.checks.answering import find_groups_without_answers
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.studies import find_outcome_positions
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, DesignError, ModelError, format_list, warn
from bayes_mnar.estimators.lost_patients import TYPICAL_PSI, LostPatients
from bayes_mnar.estimators.response_models import MAX_RESPONSE_MODEL_ROWS, ResponseModel
from bayes_mnar.fieldwork import follow_up_views, recovery_models
from bayes_mnar.fieldwork.corrections import align_rows
from bayes_mnar.fieldwork.log import Answers
from bayes_mnar.fieldwork.next_wave import draw_next_wave
from bayes_mnar.fieldwork.recovered_outcome import RecoveredOutcome
from bayes_mnar.fieldwork.respondent_order import subsample_respondents
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.looks import Spending
from bayes_mnar.limits import require_whole_number
from bayes_mnar.model import theory
from bayes_mnar.model.priors import Priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Note, Severity, as_note, select_outcome_notes
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan
    from bayes_mnar.fieldwork.recording import AnswerTables

_DEFAULT_ALPHA = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp(Result):
    """A study with its recovered outcomes, for the test, the estimates and the imputations.

    `Plan.record` and `external_follow_up` make one. Unless stated otherwise, an array has a value
    for each unit of the study, and a group of units is an array of booleans. With several outcomes,
    ``follow_up.of(name)`` gives each outcome's own values and probabilities.

    Attributes
    ----------
    outcomes : tuple of str
        The names of the outcomes.
    wave : int
        The number of waves that the results cover. A later wave from which nothing has been
        recorded is left out, with a warning.
    status : pandas.Series
        Each unit's status, by id.
    history : pandas.DataFrame
        The plan's log, as in `Plan.history`.
    approached, recovered, pending, ineligible, late : array of bool
        The contacts who lacked an outcome, those who gave one, those who may yet answer, those
        outside the population, and the units that answered without being drawn.
    values : array of float
        The recovered values, with NaN for every other unit.
    r : array of float
        Each unit's probability of being recovered if it is missing and eligible: its selection
        probability times its estimated probability of answering. Every analysis uses it.

    Notes
    -----
    The estimates are for the eligible units. A contact who was not reached is taken to be eligible
    with the probability seen among the contacts who were, given the covariates. This assumes that
    being reached does not depend on being eligible. A refusal at stage one shows eligibility,
    unless any such unit later proves ineligible. The test allows for ineligible nonrespondents in
    its offset, so even after a census it differs slightly from a plain logistic regression.
    """

    parts: tuple[RecoveredOutcome, ...]
    """Each outcome's study and recovered values."""
    probability: Floats
    """Each unit's selection probability if it is missing, up to a common factor."""
    contacted: Flags
    """The units that were selected, whichever outcomes they lacked."""
    answers: Answers
    """All that came back, late answers too."""
    order: Integers
    """The respondents in random order, for the c2 subsample. The logit link has no need of it."""
    rule: str
    """How the contacts were selected, in words."""
    has_region: bool
    """Whether they were drawn at random from a region, and not with graded probabilities."""
    notes: tuple[str, ...]
    unreachable: Flags
    """The units that were marked, before the draw, as ones that cannot be contacted."""
    seed: int | None = None
    """The default seed of an analysis that draws random numbers."""
    plan: Plan | None = None
    """The plan that was followed, with these answers in its log, if there is a plan."""
    plan_as_given: Plan | None = None
    """The plan on which `record` was called, before these answers joined its log."""
    data: pd.DataFrame | None = None
    """The user's table, row for row with the study, if there is one."""
    wave: int = 1
    """How many waves it covers."""
    share: float | None = None
    """The share of the nonrespondents that was approached, if their list is lost. In `contacted`,
    nonrespondents with similar covariates then substitute for the unsuccessful contacts."""
    known_exits: Floats | None = None
    """In a tracing study, the column of exits as observed or traced, and NaN for the other lost."""
    _views: dict[str | int, FollowUp] = field(default_factory=dict, init=False)
    """The results of `of` and `after`, by outcome or wave, which keep their fitted models."""

    # The outcomes

    @property
    def studies(self) -> tuple[Study, ...]:
        """The stage-one data of each outcome."""
        return tuple(part.study for part in self.parts)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names. Each category of an unordered column is one."""
        return tuple(study.model.outcome for study in self.studies)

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
    def ids(self) -> Ids:
        """The units' ids."""
        return self.study.ids

    @cached_property
    def known(self) -> Floats:
        """Every outcome that is known by now, and NaN for the others."""
        self._require_one_outcome()
        return np.where(self.study.missing, self.values, self.study.raw)

    def with_values(self) -> Self:
        """Return the follow-up itself, or raise an error if no outcome was recovered."""
        if self.recovered.any():
            return self
        names = self._format_columns()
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

    def _require_one_outcome(self) -> None:
        if self.with_values().has_several_outcomes:
            raise ModelError(
                f"This step takes one outcome, and the follow-up has {format_list(self.outcomes)}. "
                f"Choose one, as in follow_up.of({self.outcomes[0]!r})."
            )

    def _format_columns(self) -> str:
        """Return the names of the outcomes' columns, for a message."""
        return format_list(dict.fromkeys(study.column for study in self.studies))

    # A censored outcome

    @property
    def is_tracing(self) -> bool:
        """Whether the outcome is a time to an event."""
        return self.study.sample.timing is not None

    def require_uncensored(self, step: str) -> None:
        """Raise an error that names a `step`, if the outcome is a time to an event."""
        if self.is_tracing:
            raise refuse_survival_outcome(step)

    @property
    def times(self) -> tuple[float, ...] | None:
        """The times by which the risk was planned to be estimated, if any."""
        return self.plan.request.times if self.plan else None

    @cached_property
    def lost_patients(self) -> LostPatients:
        """What the time under observation predicts of the lost."""
        return LostPatients(self.study)

    @cached_property
    def exit_times(self) -> Floats:
        """Each patient's time to the event or to censoring: as traced, or else as observed."""
        timing = self.lost_patients.timing
        assert self.known_exits is not None
        return np.where(self.recovered, timing.to_time(self.known_exits), timing.observed_time)

    @cached_property
    def predicted_risks(self) -> Floats:
        """Of shape (times, lost): the risk between the last visit and each planned time."""
        times = self.times or self.lost_patients.default_times
        return self.lost_patients.forecast_at_mode(TYPICAL_PSI, times).risk[0]

    @cached_property
    def expected_events(self) -> Floats:
        """Each lost patient's probability of a traceable event, at the hazard of those in care."""
        return self.lost_patients.forecast_at_mode(0.0, ()).n_events[0]

    # What was planned

    @property
    def alpha(self) -> float:
        """The level of the test that was planned."""
        return self.plan.request.alpha if self.plan else _DEFAULT_ALPHA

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
    def stops_for_precision(self) -> bool:
        """Whether the plan's waves stop for the estimates' precision, and not for the test."""
        return self.plan is not None and self.plan.request.stops_for_precision

    @property
    def chances_ahead(self) -> tuple[Floats, ...]:
        """Each unit's cumulative selection probability after each planned wave still to come."""
        return self.plan.waves[self.wave - 1].chances_ahead if self.plan else ()

    @property
    def clusters(self) -> Integers | None:
        """Each unit's cluster, if the members of a cluster were drawn together."""
        return self.plan.clusters if self.plan else None

    @property
    def whole_clusters(self) -> bool:
        """Whether the members of a cluster were drawn together."""
        return self.clusters is not None

    # The units' statuses

    @cached_property
    def sought(self) -> Flags:
        """The units that lack one of these outcomes, and that a follow-up could ask for it."""
        return np.any([study.recoverable for study in self.studies], axis=0)

    @cached_property
    def approached(self) -> Flags:
        """The contacts who lacked one of these outcomes."""
        return self.contacted & self.sought

    @cached_property
    def recovered(self) -> Flags:
        """The units that were approached and answered. Of several outcomes, any one will do."""
        return np.any([~np.isnan(part.values) for part in self.parts], axis=0)

    @property
    def unanswered(self) -> int:
        """The number of units that were approached, were not ineligible, and have not answered."""
        return int(np.sum(self.approached & ~self.ineligible & ~self.recovered))

    @cached_property
    def pending(self) -> Flags:
        """The contacts who may yet answer."""
        return self.approached & (self.answers.statuses == Status.PENDING)

    @cached_property
    def late(self) -> Flags:
        """The units that answered without being drawn, and that no analysis uses."""
        return self.sought & ~self.contacted & (self.answers.statuses == Status.ANSWERED)

    @cached_property
    def lost(self) -> Flags:
        """The missing units that the design could have selected, had they not been unreachable."""
        return self.sought & self.unreachable & (self.probability > 0)

    @cached_property
    def ineligible(self) -> Flags:
        """The contacts who proved to be outside the population, whichever outcomes they lacked."""
        return self.contacted & (self.answers.statuses == Status.INELIGIBLE)

    @cached_property
    def refused_at_first(self) -> Flags:
        """The units that are known to be eligible because they refused at stage one.

        If any of them proved ineligible later, such a refusal shows nothing, and none counts.
        """
        statuses = self.study.sample.statuses
        if statuses is None:
            return np.zeros(len(self.study), dtype=bool)
        refused = self.sought & (statuses == Status.REFUSED)
        if self.ineligible[refused].any():
            return np.zeros(len(self.study), dtype=bool)
        return refused

    @cached_property
    def reached(self) -> Flags:
        """The contacts whose eligibility is known: they answered, refused or were ineligible."""
        conclusive = [Status.ANSWERED, Status.REFUSED, Status.INELIGIBLE]
        is_known = np.isin(self.answers.statuses, conclusive) | self.refused_at_first
        return self.recovered | (self.contacted & is_known)

    @cached_property
    def has_unknown_eligibility(self) -> bool:
        """Whether some contacts were ineligible, and others, who were not reached, may be."""
        is_unreached = (self.approached & ~self.reached) | (self.lost & ~self.refused_at_first)
        return bool(self.ineligible[self.approached].any() and is_unreached.any())

    @cached_property
    def unverified(self) -> Flags:
        """The units that gave these outcomes and lacked others, if any of them proved ineligible.

        Their outcomes are known, but whether they belong to the population is learnt only by
        contact. So their contacts represent them, as those of the missing units do.
        """
        lacks_other_outcome = self.study.sample.contactable & ~self.sought & (self.probability > 0)
        if not self.ineligible[lacks_other_outcome].any():
            return np.zeros(len(self.study), dtype=bool)
        return lacks_other_outcome

    @property
    def status(self) -> pd.Series:
        """By id: a contact's status (see `Plan.record`), "respondent", "late" or "not drawn".

        If the list of contacts is lost, a nonrespondent who gave no answer is "not recorded".
        """
        # A contact without a stated status was not reached.
        words = [status.word if status else Status.NO_CONTACT.word for status in Status]
        labels = np.where(self.sought, "not drawn", "respondent")
        labels = np.where(self.late, "late", labels)
        labels = np.where(self.approached, np.array(words, object)[self.answers.statuses], labels)
        labels[self.ineligible] = Status.INELIGIBLE.word
        if self.share is not None:
            labels[self.sought & ~self.recovered] = "not recorded"
        return pd.Series(labels, pd.Index(self.ids.values), name="status")

    @cached_property
    def silent(self) -> dict[str, Flags]:
        """The levels of covariates at which no contact answered, if that is unlikely by chance."""
        return find_groups_without_answers(
            self.study.frame, self.approached & ~self.ineligible, self.recovered
        )

    @cached_property
    def covered(self) -> Flags:
        """The population of an estimate: the units that could have been recovered, if missing.

        If that is true of all the missing units, it is the whole study.
        """
        is_recoverable = self.probability > 0
        for group in self.silent.values():
            is_recoverable &= ~group
        if is_recoverable[self.sought].all():
            return np.ones(len(self.study), dtype=bool)
        return is_recoverable

    # The probability of being recovered

    @cached_property
    def approach(self) -> Floats:
        """Each unit's selection probability, were it missing and reachable.

        It is `probability`, scaled so that the expected number approached is the actual number.
        """
        n_expected = self.probability[self.sought & ~self.lost].sum()
        return np.minimum(self.probability * (self.approached.sum() / n_expected), 1.0)

    @cached_property
    def prediction(self) -> Floats:
        """Each unit's outcome as the respondents' regression predicts it, within their range.

        That regression is in the outcome's family, or by least squares in a very large study. For
        a lost patient it is the risk by the last planned time.
        """
        study = self.study
        if self.is_tracing:
            risk = np.full(len(study), self.predicted_risks[-1].mean())
            risk[study.missing] = self.predicted_risks[-1]
            return risk
        if study.model.outcome_family.is_normal or len(study) > MAX_RESPONSE_MODEL_ROWS:
            fitted = study.regression.fitted
        else:
            fitted = study.units.build_law(study.fitted_parameters).mean[0]
        respondents_fitted = fitted[~study.missing]
        return np.clip(fitted, respondents_fitted.min(), respondents_fitted.max())

    @cached_property
    def terms(self) -> Floats:
        """The covariate terms of both formulas, each name once, of shape (terms, units)."""
        units = self.study.units
        names = self.study.terms.names
        is_only_in_w = [name not in names["beta"] for name in names["lam"]]
        return np.vstack([units.x, units.w[is_only_in_w]]) if any(is_only_in_w) else units.x

    @cached_property
    def nonrespondent_terms(self) -> Floats:
        """The scaled terms that only nonrespondents have, of shape (terms, units)."""
        return recovery_models.build_nonrespondent_terms(self)

    @cached_property
    def answer_models(self) -> tuple[ResponseModel, ...]:
        """The models whose probabilities multiply to `answering`. There is none if all answered."""
        return recovery_models.build_answer_models(self)

    @cached_property
    def answering(self) -> Floats:
        """a(x): the probability that an eligible missing unit is reached and answers, if drawn."""
        return recovery_models.estimate_answer_probability(self)

    @cached_property
    def reaching(self) -> Floats:
        """The probability that an ineligible missing unit is found to be so, if it is drawn."""
        return recovery_models.estimate_reach_probability(self)

    @cached_property
    def eligibility(self) -> Floats:
        """The probability that a missing unit is eligible, as seen among the contacts reached."""
        return recovery_models.estimate_eligibility(self)

    @cached_property
    def verifying_models(self) -> tuple[ResponseModel, ...]:
        """The model of which `unverified` contacts were reached, unless they all were."""
        return recovery_models.build_verification_models(self)

    @cached_property
    def verifying(self) -> Floats:
        """The probability that an `unverified` unit is drawn and reached, and 1 for the others."""
        return recovery_models.estimate_verification_probability(self)

    @cached_property
    def r(self) -> Floats:
        """Each unit's probability of being really recovered if it is missing and eligible."""
        self._require_one_outcome()
        return recovery_models.estimate_r(self)

    @cached_property
    def recovery_rate(self) -> Floats:
        """Each unit's probability of being recovered if it is missing, given the covariates alone.

        The test takes its offset from this. Unlike `r`, it allows for being ineligible: the
        missingness model was checked with the ineligible units, so they thin the sample too.
        """
        if self.study.sample.paradata is None:
            return self._rate_given_paradata
        return recovery_models.smooth_over_paradata(self, self._rate_given_paradata)

    @cached_property
    def _rate_given_paradata(self) -> Floats:
        return recovery_models.estimate_recovery_rate(self)

    @cached_property
    def test_weights(self) -> Floats | None:
        """Each unit's weight in the test, if its probability of recovery may depend on paradata.

        With these weights the recovered units are as if drawn at the `recovery_rate`.
        """
        if self.study.sample.paradata is None:
            return None
        own_rate = np.where(self.recovered, self._rate_given_paradata, 1.0)
        return np.where(self.recovered, self.recovery_rate / own_rate, 1.0)

    # The test's sample

    @cached_property
    def c2(self) -> float:
        """The share of the eligible respondents that the test uses, on average."""
        c2, _ = theory.corollary_1(self.study.model.g, self.recovery_rate)
        shares = c2[self.probability > 0]
        return float(shares.mean() if np.ptp(shares) else shares[0])

    @cached_property
    def augmented(self) -> AugmentedSample:
        """The recovered units and the respondents who could have been recovered in their place.

        This is the paper's augmented sample. Corollary 1 gives the share c2 of those respondents
        that it keeps, and each row's c*.
        """
        self.require_uncensored("The augmented sample")
        r = self.recovery_rate
        link = self.study.model.g
        c2, _ = theory.corollary_1(link, r)
        is_comparable = (self.probability > 0) & ~self.ineligible
        respondents = subsample_respondents(self.study, is_comparable, self.order, c2)
        rows = np.sort(np.concatenate([respondents, np.flatnonzero(self.recovered)]))
        _, c_star = theory.corollary_1(link, r[rows])
        return AugmentedSample(self.study, rows, self.known[rows], c_star, r)

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The notes that put the test's level in doubt."""
        return tuple(note for note in map(as_note, self.notes) if note.severity is Severity.SERIOUS)

    # Views by outcome, by wave and with new data

    def of(self, name: str) -> FollowUp:
        """Return the follow-up of one outcome, or of the categories of one unordered column."""
        parts = tuple(
            self.parts[position] for position in find_outcome_positions(self.studies, name)
        )
        if len(parts) == len(self.parts):
            return self.with_values()
        if name not in self._views:
            notes = select_outcome_notes(self.notes, *(part.study.model.outcome for part in parts))
            self._views[name] = replace(self, parts=parts, notes=notes)
        return self._views[name].with_values()

    def after(self, wave: int) -> FollowUp:
        """Return the follow-up as of this wave, counted from 1, with any later corrections."""
        wave = require_whole_number("wave", wave)
        if wave > self.wave:
            raise DesignError(f"There is no wave {wave}. The follow-up ends at wave {self.wave}.")
        if wave == self.wave or self.plan is None:
            return self
        if wave not in self._views:
            self._views[wave] = follow_up_views.restrict_to_wave(self, self.plan, wave)
        return self._views[wave]

    def with_outcomes(
        self, outcomes: str | Sequence[str], data: pd.DataFrame | None = None
    ) -> FollowUp:
        """Return the follow-up of just these outcomes, whether they were planned or not.

        The selection probabilities hold for any outcome. A note says which were not planned. A
        tracing study cannot take further outcomes.

        Parameters
        ----------
        outcomes : str or list of str
            Columns, or expressions of them such as ``"I(cost > 0)"``. The family of a new outcome
            is chosen from the data.
        data : pandas.DataFrame, optional
            The study's table, for a column that the plan lacks. The contacts' values come from
            their recorded answers, or else from this table. The column counts as missing for all
            the plan's nonrespondents, because the table may hold both stages. It keeps its own
            pattern of missing values only if the plan has no ``responded=`` and the recorded
            answers hold values that the table lacks.

        Returns
        -------
        FollowUp
            The same contacts, with these outcomes.
        """
        self.require_uncensored("outcomes=")
        return follow_up_views.select_outcomes(self, outcomes, data)

    def with_data(self, data: pd.DataFrame) -> FollowUp:
        """Return the follow-up with the study's whole table, and any covariates that it corrects.

        The corrections join the plan's record. A cell that still has the plan's value does not
        undo a correction that came with the answers.
        """
        return follow_up_views.attach_study_table(self, data)

    # For the user's own PyMC model

    def list_columns(self) -> list[str]:
        """Return the names of the plan's covariates, and of the columns of any attached table."""
        attached = () if self.data is None else self.data.columns
        return list(dict.fromkeys([*self.study.frame.columns, *attached]))

    def read_for_model(self, model: SelectionModel) -> tuple[AugmentedSample, tuple[str, ...]]:
        """Return the augmented sample with its study under another model, and the notes on it."""
        self.require_selection_model("A selection model in PyMC")
        return follow_up_views.read_for_model(self, model)

    def require_selection_model(self, step: str) -> None:
        """Raise an error that names a `step`, unless the selection model's likelihood holds."""
        self.require_uncensored(step)
        if self.study.sample.paradata is not None:
            raise ModelError(
                f"{step} requires selection to depend on the covariates alone, but this follow-up "
                "has paradata. For a posterior, use posterior_estimate()."
            )

    # Further fieldwork

    def next_wave(
        self,
        n_recover: int | None = None,
        *,
        money: float | None = None,
        data: pd.DataFrame | None = None,
    ) -> Plan:
        """Draw the next wave of contacts. The same follow-up always gives the same list.

        The wave is drawn from the units that no earlier wave drew, and every analysis uses the
        cumulative selection probabilities. Recovered outcomes never affect the draw. If the latest
        wave has no recorded answers or statuses yet, no further wave is drawn.

        Parameters
        ----------
        n_recover : int, optional
            The number of contacts, for a wave that was not planned or in place of the planned size.
            The test keeps its level only if a changed size does not depend on the results so far.
        money : float, optional
            The wave's budget, in place of `n_recover`. The plan must hold each unit's cost.
        data : pandas.DataFrame, optional
            The study's table. A plan of one wave holds copied columns, such as phone numbers, only
            for its own contacts. Without `data` the new contacts have those empty, with a warning.

        Returns
        -------
        Plan
            A plan with all the waves and answers so far. Its `contacts` are those of the new wave.

        Notes
        -----
        If the answer rate has varied with the covariates, a graded design moves towards the best
        one for those rates. A region stays as it is, but is enlarged uniformly if it runs out of
        units. If its categories run out, the wave takes the units that are left, with a warning.
        Money that a wave leaves unspent passes to the next planned wave.
        """
        plan = self.stored_plan()
        is_drawn_already = len(plan.waves) > self.wave
        if is_drawn_already:
            if n_recover is not None or money is not None:
                warn(
                    f"Wave {len(plan.waves)} has been drawn already, so the requested size was "
                    f"ignored. This is the same list of {plan.waves[-1].selected.sum():,} "
                    "contacts. Record its answers before drawing another."
                )
            return plan
        if plan.state.is_waiting and not self.answers.statuses[self.contacted].any():
            raise DesignError(
                "No answers or statuses are recorded for the first wave. Record them before "
                "drawing another. If no contact answered, give their statuses in the column "
                "'status'."
            )
        table = self.data if data is None else align_rows(self.ids, as_pandas(data))
        answer_rate = recovery_models.estimate_answer_rate_so_far(self, plan)
        return draw_next_wave(plan, answer_rate, n_recover, money, table)

    def record(
        self, answers: AnswerTables | None, *, statuses: Mapping[Any, str] | None = None
    ) -> FollowUp:
        """Return the follow-up with further answers, which are given as in `Plan.record`."""
        return self.stored_plan().record(answers, statuses=statuses)

    @property
    def history(self) -> pd.DataFrame:
        """Every draw, value, status, correction and withdrawal, in the order of their recording."""
        return self.stored_plan().history

    def save(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write the plan with all the answers so far, as `Plan.save` does.

        ``load_plan(path).record()`` restores the follow-up.
        """
        return self.stored_plan().save(path, overwrite=overwrite)

    def stored_plan(self) -> Plan:
        """Return the plan with all the answers so far, or raise an error if there is none."""
        if self.plan is None:
            raise DesignError(
                "This follow-up was read by external_follow_up(), so it has no plan to save or "
                "extend."
            )
        if self.plan.state.n_waves_answered > self.wave:
            raise DesignError(
                f"This is the follow-up as of wave {self.wave}, but its plan has gone on to wave "
                f"{len(self.plan.waves)}. Use the latest follow-up."
            )
        return self.plan

    # The printout

    @property
    def title(self) -> str:
        """The outcomes, the wave if it is not the first, and the rule."""
        when = f" after wave {self.wave}" if self.wave > 1 else ""
        return f"Follow-up of {self._format_columns()}{when}: {self.rule}"

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers of units at each step, from stage one to the test.

        The one column is ``count``. The rows are ``units``, ``missing at first``, ``approached``,
        ``recovered`` and ``did not answer``, and then ``pending``, ``ineligible`` and
        ``late answers`` if there are any. One outcome has ``respondents compared``, the respondents
        in the augmented sample. Several outcomes each have a row such as ``recovered: cost``.
        """
        counts = {
            "units": len(self.study),
            "missing at first": self.sought.sum(),
            "approached": self.approached.sum(),
            "recovered": self.recovered.sum(),
            "did not answer": self.unanswered - self.pending.sum(),
        }
        rare_groups = {
            "pending": self.pending,
            "ineligible": self.ineligible,
            "late answers": self.late,
        }
        counts |= {name: group.sum() for name, group in rare_groups.items() if group.any()}
        if self.has_several_outcomes:
            for study, values in self.parts:
                counts[f"recovered: {study.column}"] = np.sum(~np.isnan(values))
        elif self.recovered.any() and not self.is_tracing:
            counts["respondents compared"] = (~self.augmented.missing).sum()
        return pd.Series(counts).to_frame("count")

    def conclusion(self) -> str:
        """Say how many contacts answered, and whether more waves are planned."""
        text = f"{self.recovered.sum():,} of the {self.approached.sum():,} contacts answered."
        if self.recovered.any() and not (self.has_several_outcomes or self.is_tracing):
            text += f" The augmented sample has {len(self.augmented):,} rows."
        return " ".join([text, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        """Say how to go on, if more waves are planned."""
        n_waves_ahead = len(self.chances_ahead)
        if not n_waves_ahead:
            return []
        subject = "One more wave is" if n_waves_ahead == 1 else f"{n_waves_ahead} more waves are"
        return [f"{subject} planned.", "If you have not decided to stop, mnar_test() advises you."]
