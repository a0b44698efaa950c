"""A study as a sample in two phases: who could be recovered, and with what chance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, Made, format_list, suggest_name, warn
from bayes_mnar.estimators.double_sample import DoubleSample, scaled
from bayes_mnar.estimators.raking import Margin
from bayes_mnar.estimators.response_models import ChanceModel, fitted_chances
from bayes_mnar.estimators.targets import Target
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import as_pandas
from bayes_mnar.hypothesis_tests.verdict import find_extreme_values
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import PREDICTION_KINDS, Kind, Note, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_OF_THE_TEST = (
    *PREDICTION_KINDS,
    Kind.LACK_OF_FIT,
    Kind.HYPOTHESIS,
    Kind.FAMILY,
    Kind.TEST_ONLY,
    Kind.INELIGIBLE_RESPONDENTS,
)


def follow_up_of(plan: Any, recovered: Any, data: Any = None) -> FollowUp:
    """The follow-up that the arguments of an analysis describe."""
    if isinstance(plan, Plan) and (recovered is not None or plan.has_answers):
        plan, recovered = plan.record(recovered), None
    if not isinstance(plan, FollowUp) or recovered is not None:
        raise DataError(
            "Give a plan (from draw_plan or load_plan) with a data frame of recovered values, or "
            "the result of plan.record or external_follow_up alone."
        )
    return plan if data is None else plan.with_data(data)


def extreme_notes(follow_up: FollowUp, rows: Integers, values: Floats, remedy: str) -> list[Note]:
    """Name the outcomes among `rows` whose `values`, on an analysis's scale, swamp the others."""
    if not len(far := rows[find_extreme_values(values)]):
        return []
    named = ", ".join(f"{follow_up.known[i]:,.10g} (id {follow_up.ids.text[i]})" for i in far)
    outcome = follow_up.study.model.outcome
    text = f"Most of the variance of {outcome} comes from {named}, far from all the others."
    # A recovered value so far out was warned of when it was recorded.
    return [(Note if follow_up.recovered[far].all() else warn)(f"{text} {remedy}")]


@dataclass(frozen=True, eq=False)
class Phases:
    """A follow-up as the estimators take it. Without a follow-up, no outcome was missing."""

    study: Study
    follow_up: FollowUp | None
    data: pd.DataFrame | None
    """The user's table, row for row with the study, if there is one."""
    shared: dict[Any, Any] = field(default_factory=dict)
    """Work that the outcomes of one follow-up have in common."""
    margins: tuple[Margin, ...] = ()
    """The population's totals, if the estimates are raked to any."""

    @classmethod
    def of(cls, plan: Any, recovered: Any, data: Any = None) -> "Phases":
        """From a plan with its recovered values, a follow-up, or a model with complete data."""
        if isinstance(plan, SelectionModel):
            whole = as_pandas(data if recovered is None else recovered)
            return cls(read_study(plan, whole, check=_require_complete), None, whole)
        follow_up = follow_up_of(plan, recovered, data)
        return cls(follow_up.study, follow_up, follow_up.data)

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Covariates of the model, columns of the survey, or other columns of the user's table."""
        study = self.study
        tables = [
            study.frame,
            self.data,
            study.survey_design.columns if study.survey_design else None,
        ]
        found = {}
        for name in names:
            table = next((t for t in tables if t is not None and name in t), None)
            if table is None:
                known = [column for t in tables if t is not None for column in t]
                raise DataError(
                    f"There is no column {name!r} here. {suggest_name(name, known)}"
                    + " A plan holds the model's columns alone: pass the study's table as data= "
                    "(--data), or use follow_up.with_data(data)." * (self.data is None)
                )
            column = table[name] if len(table) == len(study) else table[name].take(study.positions)
            if table is self.data and name not in (
                study.model.survey.columns if study.model.survey else ()
            ):
                column = study.sample.codes.blank(column)
            found[name] = column.reset_index(drop=True)
        return pd.DataFrame(found, index=range(len(study)))

    @property
    def raw(self) -> Floats:
        """Every outcome that is known by now."""
        return self.study.raw if self.follow_up is None else self.follow_up.known

    @cached_property
    def weights(self) -> Floats:
        """The survey's weights, or ones."""
        design = self.study.survey_design
        return np.ones(len(self.study)) if design is None else design.weights

    @cached_property
    def covered(self) -> Flags:
        """The population of an estimate."""
        if (done := self.follow_up) is None:
            return ~self.study.missing
        return self._once((done.sought.tobytes(), done.recovered.tobytes()), lambda: done.covered)

    def sample(
        self, target: SelectionModel, terms: Floats, inside: Flags, groups: Integers | None = None
    ) -> DoubleSample:
        """The double sample of the units `inside`, for a `target` with these `terms`."""
        if self.margins:  # The totals are those of everybody, and one raking serves all groups.
            inside, groups = self.covered, None
        if (follow_up := self.follow_up) is None:
            return replace(
                self.respondents(target, inside),
                margins=self.margins,
                design=self.study.survey_design,
            )
        study, y, weights = self.study, self._outcomes(target), self.weights * inside
        uncertain, ineligible = study.recoverable, follow_up.ineligible & inside
        chance = np.where(inside & uncertain, np.minimum(follow_up.r, 1.0), 1.0)
        if ineligible.any():
            y = np.where(ineligible, 0.0, y)
            chance[ineligible] = (follow_up.approach * follow_up.reaching)[ineligible]
        further = np.vstack([scaled(terms), self.scaled_terms]) if len(terms) else self.scaled_terms
        guess, skipping = self.guess(follow_up, target), None
        if study.skipped.any():
            own, responded = np.where(study.missing, np.nan, y), ~study.sample.contactable
            skipping = DoubleSample(
                own, responded, self._giving_item, weights, guess, further, len(terms), groups
            )
        unverified = self.unverified_sample(target, inside, further, len(terms), groups)
        if unverified is not None:
            y = np.where(unverified.uncertain, unverified.y, y)
        return DoubleSample(
            y,
            uncertain,
            chance,
            weights,
            guess,
            further,
            wanted=len(terms),
            groups=groups,
            ineligible=ineligible if ineligible.any() else None,
            clusters=follow_up.clusters,
            skipping=skipping,
            margins=self.margins,
            design=study.survey_design,
            unverified=unverified,
        )

    def unverified_sample(
        self,
        target: SelectionModel,
        inside: Flags,
        further: Floats,
        wanted: int = 0,
        groups: Integers | None = None,
    ) -> DoubleSample | None:
        """Return the sample of the units that gave the outcome and may be ineligible, if any did.

        The contacts who were reached show the outcome times being eligible. Its prediction is the
        outcome itself, so that the outcomes of the other units are not wasted.
        """
        follow_up = self.follow_up
        assert follow_up is not None
        units = follow_up.unverified
        ineligible = units & follow_up.ineligible
        if not (ineligible & inside).any():
            return None
        outcome = np.nan_to_num(target.to_response(self.study.raw))
        return DoubleSample(
            np.where(units & follow_up.reached, outcome * ~ineligible, np.nan),
            units,
            follow_up.verifying,
            self.weights * inside,
            outcome,
            further,
            wanted=wanted,
            groups=groups,
            ineligible=ineligible,
            clusters=follow_up.clusters,
        )

    def mean_sample(self) -> DoubleSample:
        """Return the double sample from which `estimate` finds the outcome's mean."""
        no_terms = np.zeros((0, len(self.study)))
        return self.sample(Target.of(self.study.model).model, no_terms, self.covered)

    def under_mar(self, sample: DoubleSample, target: SelectionModel) -> DoubleSample:
        """Stage one alone, with the respondents as a sample whose chances depend on x."""
        y = np.where(self.study.missing, np.nan, self._outcomes(target))
        everyone = np.ones(len(self.study), bool)
        return replace(
            sample,
            y=y,
            uncertain=everyone,
            chance=self.responding,
            wanted=len(sample.further),
            ineligible=None,
            clusters=None,
            skipping=None,
            unverified=None,
        )

    def respondents(self, target: SelectionModel, inside: Flags) -> DoubleSample:
        """The respondents as if they were the whole sample."""
        missing = self.study.missing
        y, weights = np.where(missing, 0, self._outcomes(target)), self.weights * inside * ~missing
        return DoubleSample.complete(y, weights)

    def _once(self, what: Any, make: Callable[[], Made]) -> Made:
        """`make()`, or its result for an earlier outcome with the same terms."""
        names = self.study.terms.names
        if (key := (what, *names["beta"], "~", *names["lam"])) not in self.shared:
            self.shared[key] = make()
        return self.shared[key]

    @cached_property
    def scaled_terms(self) -> Floats:
        """The terms of both formulas, on one scale."""
        follow_up = self.follow_up
        assert follow_up is not None
        return self._once("terms", lambda: scaled(follow_up.terms))

    @cached_property
    def responding(self) -> Floats:
        """Each unit's chance of giving this outcome at stage one."""
        known, mass = ~self.study.missing, self.weights / self.weights.mean()
        return self._once(
            known.tobytes(),
            lambda: fitted_chances(
                np.vstack([np.ones(len(known)), self.scaled_terms]), known, mass
            ),
        )

    @cached_property
    def _giving_item(self) -> Floats:
        """A respondent's chance of not skipping this item."""
        return self.item_model.fit()

    @property
    def item_model(self) -> ChanceModel:
        """The terms, the event and the units' weights to which that chance is fitted."""
        known, mass = ~self.study.missing, self.weights * ~self.study.sample.contactable
        terms = self.scaled_terms if len(self.scaled_terms) else np.zeros((1, len(known)))
        return ChanceModel(terms, known, mass / mass[mass > 0].mean())

    def _outcomes(self, target: SelectionModel) -> Floats:
        y = target.to_response(self.raw)
        if (undefined := ~np.isfinite(y) & ~np.isnan(self.raw)).any():
            raise DataError(
                f"{target.response} is undefined in rows {format_list(self.study.labels[undefined])}. "
                "Estimate the outcome as it is, or use a transform that is defined there."
            )
        return y

    def guess(self, follow_up: FollowUp, target: SelectionModel) -> Floats:
        """The respondents' prediction of each outcome, on the scale of the `target`."""
        if self.study.category:  # With one set of weights for all, the shares add up to 1.
            return np.zeros(len(self.study))
        guess = target.to_response(self.study.model.from_response(follow_up.prediction))
        return guess if np.isfinite(guess).all() else follow_up.prediction

    @property
    def notes(self) -> tuple[str, ...]:
        """What was said of the data and the follow-up, but for what concerns the test alone."""
        return drop_notes((self.follow_up or self.study).notes, *_OF_THE_TEST)

    def coverage_notes(self) -> list[Note]:
        """Whom an estimate leaves out, if anybody."""
        if (follow_up := self.follow_up) is None or self.covered.all():
            return []
        missing, rule, notes = self.study.recoverable, follow_up.rule, []
        if count := np.sum(missing & (follow_up.probability == 0)):
            where = "that could have been drawn" if "chances" in rule else f"with {rule}"
            notes.append(
                f"{count:,} of the {missing.sum():,} missing units had no chance of follow-up, so "
                f"nothing is known of them. The estimates cover only the {self.covered.sum():,} "
                f"units {where}, and not all {len(missing):,}. For the whole study see bounds() or "
                "the posterior. A design with purpose='both' gives a chance to every unit that "
                "can be reached and paid for."
            )
        if follow_up.silent:
            notes.append(
                f"None of the contacts with {format_list(follow_up.silent)} answered, so nothing is "
                "known of the outcomes missing there. The estimates cover only the "
                f"{self.covered.sum():,} units elsewhere, and not all {len(missing):,}. For the "
                "whole study see bounds()."
            )
        return list(map(warn, notes))

    def eligibility_notes(self) -> list[str]:
        """What ineligible contacts mean for the table, if there were any."""
        if (done := self.follow_up) is None or not done.ineligible.any():
            return []
        text = (
            "An answer that ignores the follow-up cannot leave out the ineligible, which is part "
            "of its bias."
        )
        return [text, *self.unreached_notes()]

    def unreached_notes(self) -> list[str]:
        """What is assumed of the contacts whose eligibility is unknown, if it matters."""
        follow_up = self.follow_up
        if follow_up is None or not follow_up.has_unknown_eligibility:
            return []
        text = (
            "A contact who was not reached counts as eligible at the rate seen among those who "
            "were, given the covariates."
        )
        is_unreached = follow_up.approached & ~follow_up.reached
        n_unstated = np.sum(is_unreached & (follow_up.answers.codes == Status.UNSTATED))
        if not n_unstated:
            return [text]
        text += (
            f" That includes the {n_unstated:,} contacts with neither an outcome nor a status. "
            "Mark any that are known to be eligible as 'refused'."
        )
        return [warn(text)]

    def unreachable_notes(self) -> list[Note]:
        """What is assumed of the units that could not be reached, if there are any."""
        if self.follow_up is None or not self.follow_up.lost.any():
            return []
        text = (
            f"{self.follow_up.lost.sum():,} missing units were unreachable and had no chance. The "
            "recovered units were weighted to stand for them, which assumes that being "
            "reachable does not depend on the outcome, given the covariates. See the "
            "estimate's tipping point, or bounds() for no such assumption."
        )
        return [warn(text, kind=Kind.ANSWERING)]


def _require_complete(study: Study) -> None:
    if study.missing.any() or len(study) < 2:
        raise DataError(
            f"{study.missing.sum():,} of the {len(study):,} outcomes are missing, and a model "
            "with data alone serves a complete study. Give a plan with its recovered values, or "
            "the result of external_follow_up. Before a follow-up, see Posterior.corrected."
        )
