"""A study as a sample in two phases: who could be recovered, and with what chance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.test.mnar_test import follow_up_of
from bayes_mnar.checks.answering import assumption_notes
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.errors import DataError, listing, suggestion, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.inference.estimators import DoubleSample
from bayes_mnar.model.basis import spanning
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import Kind, Note, without
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import LOGIT
from bayes_mnar.numerics.newton import fit_binary

_MOST_ROWS = 50_000
"""A model that serves precision alone is fitted to no more rows than this."""
_FOR_A_TERM = 10
"""The units that a fit needs for each of its terms."""
_LEAST_CHANCE = 0.02
_OF_THE_TEST = (
    Kind.OVERFITTING,
    Kind.LACK_OF_FIT,
    Kind.ANSWERING,
    Kind.HYPOTHESIS,
    Kind.FAMILY,
    Kind.TEST_ONLY,
)


@dataclass(frozen=True, eq=False)
class Phases:
    """A study's outcomes after its follow-up. Without a follow-up, none was missing."""

    study: Study
    follow_up: FollowUp | None
    data: pd.DataFrame | None
    """The user's table, row for row with the study, if there is one."""

    @classmethod
    def of(cls, plan: Any, recovered: Any, data: Any = None) -> "Phases":
        """From a plan with its recovered values, a follow-up, or a model with complete data."""
        if isinstance(plan, SelectionModel):
            whole = as_pandas(data if recovered is None else recovered)
            return cls(read_study(plan, whole, check=_require_complete), None, whole)
        follow_up = follow_up_of(plan, recovered, None, for_test=False)
        if data is not None:
            return cls(follow_up.study, follow_up, _rows_of(follow_up.ids, as_pandas(data)))
        own = None if follow_up.data is None else follow_up.data.take(follow_up.study.positions)
        return cls(follow_up.study, follow_up, own)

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
                    f"There is no column {name!r} here. {suggestion(name, known)}"
                    + " A plan holds the model's columns alone: pass the study's table as data= "
                    "(--data)." * (self.data is None)
                )
            column = table[name] if len(table) == len(study) else table[name].take(study.positions)
            found[name] = column.reset_index(drop=True)
        return pd.DataFrame(found, index=range(len(study)))

    @cached_property
    def raw(self) -> Floats:
        """Every outcome that is known by now."""
        if self.follow_up is None:
            return self.study.raw
        return np.where(self.study.missing, self.follow_up.values, self.study.raw)

    @cached_property
    def weights(self) -> Floats:
        """The survey's weights, or ones."""
        design = self.study.survey_design
        return np.ones(len(self.study)) if design is None else design.weights

    @cached_property
    def lost(self) -> Flags:
        """The missing units that were marked as unreachable, though others like them were drawn."""
        if (follow_up := self.follow_up) is None:
            return self.study.missing
        return self.study.missing & follow_up.unreachable & (follow_up.probability > 0)

    @cached_property
    def approach(self) -> Floats:
        """Each unit's chance of being approached, were it missing and reachable."""
        if (follow_up := self.follow_up) is None:
            return np.ones(len(self.study))
        expected = follow_up.probability[self.study.missing & ~self.lost].sum()
        return np.minimum(follow_up.probability * (follow_up.approached.sum() / expected), 1.0)

    @cached_property
    def covered(self) -> Flags:
        """The population of an estimate: all units, or those whose like had a chance."""
        has_chance = self.approach > 0
        return has_chance | has_chance[self.study.missing].all()

    @cached_property
    def prediction(self) -> Floats:
        """The respondents' regression at every unit, within the range that it has for them."""
        study = self.study
        if self.follow_up is None:
            return np.zeros(len(study))
        if study.model.outcome_family.is_normal or len(study) > _MOST_ROWS:
            fitted = study.regression.fitted
        else:
            fitted = study.units.law(study.fitted_values).mean[0]
        return np.clip(fitted, fitted[~study.missing].min(), fitted[~study.missing].max())

    @cached_property
    def _terms(self) -> Floats:
        """The terms of both formulas, without repeats of a name."""
        units, names = self.study.units, self.study.terms.names
        more = [name not in names["beta"] for name in names["lam"]]
        return np.vstack([units.x, units.w[more]])

    @cached_property
    def answering(self) -> Floats:
        """a(x): the chance that a missing unit can be reached and answers, if it is approached."""
        follow_up, ones = self.follow_up, np.ones((1, len(self.study)))
        if follow_up is None or not (follow_up.unanswered or self.lost.any()):
            return ones[0]
        # An unreachable unit counts as the fraction of a contact that it would have been.
        mass = follow_up.approached + self.lost * self.approach
        answered = follow_up.recovered
        events = min(answered.sum(), mass.sum() - answered.sum()) / _FOR_A_TERM
        terms = np.vstack([ones, self.prediction]) if events >= 2 else ones
        if events >= len(self._terms):
            terms = np.vstack([terms, self._terms])
        return _chances(terms, answered, mass)

    def sample(self, target: SelectionModel, terms: Floats, inside: Flags) -> DoubleSample:
        """The double sample of the units `inside`, for a `target` with these `terms`."""
        missing, y = self.study.missing, self._outcomes(target)
        drawn, further = np.sum(missing & inside & ~np.isnan(y)), terms[:0]
        if drawn >= _FOR_A_TERM * len(terms):
            further = terms
        if self.follow_up and drawn >= 2 * _FOR_A_TERM * (len(self._terms) + len(further)):
            further = np.vstack([further, self._terms])
        chance = np.where(inside & missing, self.approach * self.answering, 1.0)
        return DoubleSample(y, missing, chance, self.weights * inside, self._guess(target), further)

    def under_mar(self, target: SelectionModel, terms: Floats, inside: Flags) -> DoubleSample:
        """Stage one alone, with the respondents as a sample whose chances depend on x."""
        y = np.where(self.study.missing, np.nan, self._outcomes(target))
        further, weights = np.vstack([terms, self._terms]), self.weights * inside
        everyone = np.ones(len(y), dtype=bool)
        return DoubleSample(y, everyone, self._responding, weights, self._guess(target), further)

    def respondents(self, target: SelectionModel, inside: Flags) -> DoubleSample:
        """The respondents as if they were the whole sample."""
        missing, ones = self.study.missing, np.ones(len(self.study))
        y, weights = np.where(missing, 0, self._outcomes(target)), self.weights * inside * ~missing
        return DoubleSample(y, ones < 0, ones, weights, ones, np.zeros((0, len(y))))

    @cached_property
    def _responding(self) -> Floats:
        terms = np.vstack([np.ones(len(self.study)), self._terms])
        return _chances(terms, ~self.study.missing, self.weights / self.weights.mean())

    def _outcomes(self, target: SelectionModel) -> Floats:
        y = target.to_response(self.raw)
        if (undefined := ~np.isfinite(y) & ~np.isnan(self.raw)).any():
            raise DataError(
                f"{target.response} is undefined in rows {listing(self.study.labels[undefined])}. "
                "Estimate the outcome as it is, or use a transform that is defined there."
            )
        return y

    def _guess(self, target: SelectionModel) -> Floats:
        guess = target.to_response(self.study.model.from_response(self.prediction))
        return guess if np.isfinite(guess).all() else self.prediction

    @property
    def notes(self) -> tuple[str, ...]:
        """What was said of the data and the follow-up, but for what concerns the test alone."""
        return without((self.follow_up or self.study).notes, *_OF_THE_TEST)

    def coverage_notes(self) -> list[Note]:
        """Whom an estimate leaves out, if anybody."""
        if self.follow_up is None or self.covered.all():
            return []
        missing, rule = self.study.missing, self.follow_up.rule
        where = "whose like had a chance" if "chances" in rule else f"with {rule}"
        return [
            warn(
                f"{np.sum(missing & ~self.covered):,} of the {missing.sum():,} missing units had "
                "no chance of follow-up, so nothing is known of them. The estimates cover only "
                f"the {self.covered.sum():,} units {where}, and not all {len(missing):,}. For the "
                "whole study see `bounds` or the posterior. A design with purpose='both' gives "
                "every unit a chance."
            )
        ]

    def answering_notes(self) -> list[Note]:
        """What is assumed of those who gave no outcome, if there are any."""
        if self.follow_up is None:
            return []
        notes = list(assumption_notes(self.follow_up.approached, self.follow_up.recovered))
        if self.lost.any():
            text = (
                f"{self.lost.sum():,} missing units were unreachable and had no chance. The "
                "recovered units were weighted to stand for them, which assumes that being "
                "reachable does not depend on the outcome, given the covariates. See the "
                "estimate's tipping point, or `bounds` for no such assumption."
            )
            notes.append(warn(text, kind=Kind.ANSWERING))
        return notes


def _chances(terms: Floats, event: Flags, mass: Floats) -> Floats:
    """A logistic regression's probabilities at every unit, from units that count for `mass`."""
    at = np.flatnonzero(mass > 0)
    if len(at) > _MOST_ROWS:
        at = np.random.default_rng(0).choice(at, _MOST_ROWS, replace=False)
    whitening = spanning(terms[:, at], mass[at])
    white, ones = whitening @ terms[:, at], mass[at] * event[at]
    start, zero = np.zeros(len(white)), np.zeros(len(at))
    point, *_, converged = fit_binary(LOGIT, white, ones, mass[at] - ones, zero, start, 1e-8)
    if not converged and len(terms) > 1:
        warn("The model of who gives an outcome did not converge, so all got the same chance.")
        return _chances(terms[:1], event, mass)
    least = min(_LEAST_CHANCE, ones.sum() / mass[at].sum() / 5)
    return np.maximum(special.expit((point @ whitening) @ terms), least)


def _rows_of(ids: Ids, data: pd.DataFrame) -> pd.DataFrame:
    """The rows of the user's table that belong to these ids, in their order."""
    require_columns(data, [])
    given = replace(ids, values=ids.column_of(data, "`data`").reset_index(drop=True))
    if given.values.equals(ids.values):
        return data
    if not given.text.is_unique:
        repeated = given.text[given.text.duplicated()].unique()
        raise DataError(f"The ids {listing(repeated)} repeat in `data`. Keep one row for each.")
    at = given.text.get_indexer(ids.text)
    if (at < 0).any():
        raise DataError(
            f"`data` lacks the ids {listing(ids.text[at < 0])}. Pass the whole table that the "
            "plan was drawn from, with its ids written as they were."
        )
    return data.take(at)


def _require_complete(study: Study) -> None:
    if study.missing.any() or len(study) < 2:
        raise DataError(
            f"{study.missing.sum():,} of the {len(study):,} outcomes are missing, and a model "
            "with data alone serves a complete study. Give a plan with its recovered values, or "
            "the result of external_follow_up. Before a follow-up, see Posterior.corrected."
        )
