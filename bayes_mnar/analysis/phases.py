"""A study and its follow-up as a two-phase sample, in the form that the estimators take.

The first phase is the study. The second is the follow-up, which recovers missing outcomes with
known probabilities. `Phases` builds the `DoubleSample` behind every estimate, weight and
imputation, and the two samples that ignore the follow-up, with which the estimates are compared.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from bayes_mnar.data.cohort import read_cohort
from bayes_mnar.data.stage_one import read_study
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, format_list, suggest_name
from bayes_mnar.estimators.double_sample import DoubleSample, scale_terms
from bayes_mnar.estimators.raking import Margin
from bayes_mnar.estimators.response_models import ResponseModel, fit_probabilities
from bayes_mnar.estimators.targets import Target
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.frames import as_pandas
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import PREDICTION_KINDS, Kind, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_Value = TypeVar("_Value")

_TEST_NOTE_KINDS = (
    *PREDICTION_KINDS,
    Kind.LACK_OF_FIT,
    Kind.HYPOTHESIS,
    Kind.FAMILY,
    Kind.TEST_ONLY,
    Kind.INELIGIBLE_RESPONDENTS,
)
"""The kinds of note that concern the MNAR test, and not the estimates."""


def resolve_follow_up(
    plan: object, recovered: pd.DataFrame | pd.Series | None, data: pd.DataFrame | None = None
) -> FollowUp:
    """Return the follow-up that the first arguments of an analysis describe.

    They are a follow-up alone, a plan with its `recovered` values, or a plan that already holds
    answers. The study's table `data` is attached to the follow-up, if it is given.
    """
    if isinstance(plan, Plan) and (recovered is not None or plan.has_answers):
        follow_up = plan.record(recovered)
    elif isinstance(plan, FollowUp) and recovered is None:
        follow_up = plan
    else:
        raise DataError(
            "Give either a plan (from draw_plan() or load_plan()) with a data frame of recovered "
            "values, or only the result of plan.record() or external_follow_up()."
        )
    return follow_up if data is None else follow_up.with_data(data)


@dataclass(frozen=True, eq=False)
class Phases:
    """One outcome's study and follow-up. Without a follow-up, no outcome was missing.

    Every array has a value for each unit of the study, and matrices of terms have the shape
    (terms, units). A `target` is the model of what is estimated, and gives the outcome's scale.
    """

    study: Study
    follow_up: FollowUp | None
    data: pd.DataFrame | None
    """The user's table, row for row with the study, if there is one."""
    shared_cache: dict[Hashable, Any] = field(default_factory=dict)
    """Results that the outcomes of one follow-up have in common, so that they are computed once."""
    margins: tuple[Margin, ...] = ()
    """The population's totals, if the estimates are raked to any."""

    @classmethod
    def from_follow_up(cls, follow_up: FollowUp) -> Self:
        """Return the two phases of a follow-up's primary outcome."""
        return cls(follow_up.study, follow_up, follow_up.data)

    @classmethod
    def from_complete_data(cls, model: SelectionModel, data: pd.DataFrame | None) -> Self:
        """Read a study in which no outcome is missing, and which so has no second phase."""
        table = as_pandas(data)
        if model.survival is None:
            return cls(read_study(model, table, check=_require_complete), None, table)
        study, _ = read_cohort(model, table, needs_losses=False)
        _require_complete(study)
        return cls(study, None, table)

    @property
    def known_outcomes(self) -> Floats:
        """The observed and the recovered outcomes in their column's units, and NaN elsewhere."""
        return self.study.raw if self.follow_up is None else self.follow_up.known

    @cached_property
    def design_weights(self) -> Floats:
        """The survey's weights, or ones without a survey."""
        design = self.study.survey_design
        return np.ones(len(self.study)) if design is None else design.weights

    @cached_property
    def covered(self) -> Flags:
        """The units that an estimate is for: those that could have been recovered, if missing."""
        follow_up = self.follow_up
        if follow_up is None:
            return ~self.study.missing
        key = (follow_up.sought.tobytes(), follow_up.recovered.tobytes())
        return self._compute_once(key, lambda: follow_up.covered)

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the data and the follow-up, except those that concern the test alone."""
        return drop_notes((self.follow_up or self.study).notes, *_TEST_NOTE_KINDS)

    @cached_property
    def scaled_terms(self) -> Floats:
        """The covariate terms of the outcome model and the missingness model, on one scale."""
        follow_up = self.follow_up
        assert follow_up is not None
        return self._compute_once("terms", lambda: scale_terms(follow_up.terms))

    @property
    def nonrespondent_terms(self) -> Floats:
        """The terms of any paradata and last visits, which serve only the follow-up's phase."""
        if self.follow_up is None:
            return np.zeros((0, len(self.study)))
        return self.follow_up.nonrespondent_terms

    @cached_property
    def response_probability(self) -> Floats:
        """Each unit's probability of giving this outcome at stage one, by logistic regression."""
        is_observed = ~self.study.missing
        relative_weights = self.design_weights / self.design_weights.mean()

        def fit_response_model() -> Floats:
            terms = np.vstack([np.ones(len(is_observed)), self.scaled_terms])
            return fit_probabilities(terms, is_observed, relative_weights)

        return self._compute_once(is_observed.tobytes(), fit_response_model)

    @property
    def item_response_model(self) -> ResponseModel:
        """The logistic model of giving this item, among the stage-one respondents."""
        is_observed = ~self.study.missing
        weights = self.design_weights * ~self.study.sample.contactable
        terms = self.scaled_terms if len(self.scaled_terms) else np.zeros((1, len(is_observed)))
        return ResponseModel(terms, is_observed, weights / weights[weights > 0].mean())

    @cached_property
    def _item_response_probability(self) -> Floats:
        """A respondent's probability of not skipping this item."""
        return self.item_response_model.fit()

    def select_columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Return these columns, with a row for each unit of the study and a default index.

        Each is a covariate of the model, another column of the user's table, or a column of the
        survey design, and is looked for in that order.
        """
        study = self.study
        survey_columns = study.model.survey.columns if study.model.survey else ()
        columns = {}
        for name in names:
            table = self._find_table_with(name)
            column = table[name] if len(table) == len(study) else table[name].take(study.positions)
            if table is self.data and name not in survey_columns:
                column = study.sample.codes.blank_missing(column)  # Missing-value codes become NaN.
            columns[name] = column.reset_index(drop=True)
        return pd.DataFrame(columns, index=range(len(study)))

    def _find_table_with(self, name: str) -> pd.DataFrame:
        """Return the first table with this column: the covariates, the user's, or the survey's."""
        design = self.study.survey_design
        candidates = (self.study.frame, self.data, design.columns if design else None)
        tables = [table for table in candidates if table is not None]
        for table in tables:
            if name in table:
                return table

        known_names = [column for table in tables for column in table]
        message = f"There is no column {name!r} here. {suggest_name(name, known_names)}"
        if self.data is None:
            message += " A plan holds only the model's columns. Pass the study's table as data=."
        raise DataError(message)

    def build_double_sample(
        self,
        target: SelectionModel,
        terms: Floats,
        is_included: Flags,
        groups: Integers | None = None,
    ) -> DoubleSample:
        """Return the double sample from which a `target` is estimated.

        Parameters
        ----------
        target : SelectionModel
            The model of what is estimated.
        terms : array of shape (terms, units)
            The terms of its regression, and none for a mean. They join the assisting regression
            m(x) of the estimator.
        is_included : array of bool
            The units that the estimate is for. The others get the weight 0.
        groups : array of int, optional
            Each unit's group, if m(x) is to have an intercept for each.
        """
        if self.margins:  # The totals are those of everybody, and one raking serves all groups.
            is_included = self.covered
            groups = None
        study, follow_up = self.study, self.follow_up
        if follow_up is None:
            complete_sample = self.build_respondent_sample(target, is_included)
            return replace(complete_sample, margins=self.margins, design=study.survey_design)

        y = self._transform_outcomes(target)
        weights = self.design_weights * is_included
        recovery_probability = _compute_recovery_probability(follow_up, is_included)
        is_ineligible = follow_up.ineligible & is_included
        if is_ineligible.any():  # Such a unit counts as recovered, with the outcome 0.
            y = np.where(is_ineligible, 0.0, y)

        assisting_terms = self.scaled_terms
        if len(terms):
            assisting_terms = np.vstack([scale_terms(terms), self.scaled_terms])
        prediction = self.predict_outcomes(follow_up, target)

        item_sample = None
        if study.skipped.any():  # The respondents who gave the item represent those who skipped it.
            item_sample = DoubleSample(
                np.where(study.missing, np.nan, y),
                ~study.sample.contactable,
                self._item_response_probability,
                weights,
                prediction,
                assisting_terms,
                n_target_terms=len(terms),
                groups=groups,
            )
        unverified_sample = self.build_unverified_sample(
            target, is_included, assisting_terms, len(terms), groups
        )
        if unverified_sample is not None:
            y = np.where(unverified_sample.in_second_phase, unverified_sample.y, y)
        if len(self.nonrespondent_terms):
            assisting_terms = np.vstack([assisting_terms, self.nonrespondent_terms])
        return DoubleSample(
            y,
            study.recoverable,
            recovery_probability,
            weights,
            prediction,
            assisting_terms,
            n_target_terms=len(terms),
            groups=groups,
            is_ineligible=is_ineligible if is_ineligible.any() else None,
            clusters=follow_up.clusters,
            skipped_sample=item_sample,
            margins=self.margins,
            design=study.survey_design,
            unverified_sample=unverified_sample,
        )

    def build_unverified_sample(
        self,
        target: SelectionModel,
        is_included: Flags,
        assisting_terms: Floats,
        n_target_terms: int = 0,
        groups: Integers | None = None,
    ) -> DoubleSample | None:
        """Return the sample of the units that gave the outcome but may be ineligible.

        Such units were followed up for another outcome. It is None unless one proved ineligible.
        The contacts who were reached show the outcome times being eligible. Its prediction is the
        outcome itself, so that the outcomes of the other units are not wasted.
        """
        follow_up = self.follow_up
        assert follow_up is not None
        is_unverified = follow_up.unverified
        is_ineligible = is_unverified & follow_up.ineligible
        if not (is_ineligible & is_included).any():
            return None
        outcome = np.nan_to_num(target.to_response(self.study.raw))
        return DoubleSample(
            np.where(is_unverified & follow_up.reached, outcome * ~is_ineligible, np.nan),
            is_unverified,
            follow_up.verifying,
            self.design_weights * is_included,
            outcome,
            assisting_terms,
            n_target_terms=n_target_terms,
            groups=groups,
            is_ineligible=is_ineligible,
            clusters=follow_up.clusters,
        )

    def build_mean_sample(self) -> DoubleSample:
        """Return the double sample from which `estimate` finds the outcome's mean."""
        no_terms = np.zeros((0, len(self.study)))
        return self.build_double_sample(
            Target.from_formula(self.study.model).model, no_terms, self.covered
        )

    def build_mar_sample(self, sample: DoubleSample, target: SelectionModel) -> DoubleSample:
        """Return the counterpart of a double `sample` that ignores the follow-up and assumes MAR.

        The respondents take the place of the second phase: they count as a sample from all the
        units, drawn with their fitted probabilities of responding given the covariates.
        """
        n_terms = len(sample.extra_terms) - len(self.nonrespondent_terms)
        return replace(
            sample,
            extra_terms=sample.extra_terms[:n_terms],
            y=np.where(self.study.missing, np.nan, self._transform_outcomes(target)),
            in_second_phase=np.ones(len(self.study), bool),
            probability=self.response_probability,
            n_target_terms=n_terms,
            is_ineligible=None,
            clusters=None,
            skipped_sample=None,
            unverified_sample=None,
        )

    def build_respondent_sample(self, target: SelectionModel, is_included: Flags) -> DoubleSample:
        """Return the complete-case sample: the respondents, as if nobody else had been sampled."""
        is_missing = self.study.missing
        y = np.where(is_missing, 0, self._transform_outcomes(target))
        weights = self.design_weights * is_included * ~is_missing
        return DoubleSample.from_complete_data(y, weights)

    def predict_outcomes(self, follow_up: FollowUp, target: SelectionModel) -> Floats:
        """Predict each outcome from the respondents' regression, on the scale of the `target`.

        Any prediction leaves an estimate consistent, so the outcome model's own scale serves where
        the target's transform is undefined.
        """
        if self.study.category:  # With one set of weights for all categories, the shares sum to 1.
            return np.zeros(len(self.study))
        prediction = target.to_response(self.study.model.from_response(follow_up.prediction))
        return prediction if np.isfinite(prediction).all() else follow_up.prediction

    def _transform_outcomes(self, target: SelectionModel) -> Floats:
        """Return the known outcomes on the scale of the `target`, where they must be finite."""
        y = target.to_response(self.known_outcomes)
        is_undefined = ~np.isfinite(y) & ~np.isnan(self.known_outcomes)
        if is_undefined.any():
            rows = format_list(self.study.row_labels[is_undefined])
            raise DataError(
                f"{target.response} is undefined in rows {rows}. "
                "Estimate the outcome as it is, or use a transform that is defined there."
            )
        return y

    def _compute_once(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """Return `compute()`, or its result for an earlier outcome with the same key and terms."""
        term_names = self.study.terms.names
        full_key = (key, *term_names["beta"], "~", *term_names["lam"])
        if full_key not in self.shared_cache:
            self.shared_cache[full_key] = compute()
        return self.shared_cache[full_key]


def _compute_recovery_probability(follow_up: FollowUp, is_included: Flags) -> Floats:
    """Return each included missing unit's probability of being recovered, and 1 for the others.

    An ineligible contact has its probability of being drawn and reached, since it need not answer.
    """
    is_in_pool = is_included & follow_up.study.recoverable
    probability = np.where(is_in_pool, np.minimum(follow_up.r, 1.0), 1.0)
    is_ineligible = is_included & follow_up.ineligible
    if is_ineligible.any():
        probability[is_ineligible] = (follow_up.approach * follow_up.reaching)[is_ineligible]
    return probability


def _require_complete(study: Study) -> None:
    """Refuse a study without a follow-up if it has a missing outcome, or under two units."""
    if study.missing.any() or len(study) < 2:
        raise DataError(
            "A model with data but no follow-up needs a complete study, and "
            f"{study.missing.sum():,} of the {len(study):,} outcomes are missing. Give a plan with "
            "its recovered values, or the result of external_follow_up(). Before a follow-up, use "
            "the posterior's corrected()."
        )
