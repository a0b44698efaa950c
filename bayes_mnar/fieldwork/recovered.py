"""Joining recovered values to a plan, by id."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import answering_notes
from bayes_mnar.checks.recovered_values import value_notes
from bayes_mnar.data.ids import texts
from bayes_mnar.errors import DataError, listing
from bayes_mnar.fieldwork.corrections import corrected
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.notes import Kind, without
from bayes_mnar.numerics.compiled import Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

_WHAT = "the recovered values"


def join(plan: "Plan", recovered: pd.DataFrame | pd.Series) -> FollowUp:
    """The follow-up in which the plan's contacts gave these values. The others did not answer."""
    study, outcome, recovered = plan.study, plan.model.outcome, as_pandas(recovered)
    if isinstance(recovered, pd.Series):
        recovered = recovered.rename_axis(plan.ids.name).to_frame(outcome)
    require_columns(recovered, [outcome], _WHAT)
    given = pd.Index(texts(plan.ids.column_of(recovered)), dtype=object)
    raw, of_values = study.read_recovered(recovered[outcome].set_axis(given))
    nameless = np.asarray(given == "")
    if (nameless & ~np.isnan(raw)).any():
        raise DataError(
            f"Rows {listing(recovered.index[nameless & ~np.isnan(raw)])} of {_WHAT} have an "
            f"outcome but no {plan.ids.name!r}. Fill in their ids."
        )
    given, raw = given[~nameless], raw[~nameless]
    is_whole = given.nunique() > (len(study) + plan.n_recover) / 2
    at, notes = plan.ids.find(given, _WHAT, spare=study.dropped if is_whole else 0)
    contact = plan.selected[at] & (at >= 0)
    if not contact.all():
        notes += (_other_rows(plan, given[~contact], at[~contact], raw[~contact], is_whole),)
    rows = recovered[~nameless][at >= 0]
    study, changes = corrected(study, study.frame, rows, at[at >= 0], _WHAT)
    given, at, raw = given[contact], at[contact], raw[contact]
    conflicts = pd.Series(raw).groupby(at).transform("nunique").to_numpy() > 1
    if conflicts.any():
        raise DataError(
            f"These ids are repeated with different values in {_WHAT}: "
            f"{listing(given[conflicts].unique())}. Keep one row for each."
        )
    values, filled = np.full(len(study), np.nan), ~np.isnan(raw)
    values[at[filled]] = raw[filled]
    if (partly := ~filled & ~np.isnan(values[at])).any():
        notes += (
            f"{given[partly].nunique():,} ids have several rows in {_WHAT}. The one with a value "
            "was used.",
        )
    if not np.isnan(values).all():
        notes += value_notes(study, values, plan.ids.text)
        notes += answering_notes(study, plan.selected, ~np.isnan(values))
    of_design = without(plan.expected["notes"], Kind.OVERFITTING)
    kept = [note for note in without(plan.notes, Kind.CHOICE) if note not in of_design]
    return FollowUp(
        study, plan.chance, plan.selected, values, plan.order, plan.rule,
        (*kept, *of_values, *notes, *changes), plan.unreachable, plan.seed, plan,
    )  # fmt: skip


def _other_rows(plan: "Plan", ids: pd.Index, at: Integers, raw: Floats, is_whole: bool) -> str:
    """The note on rows that are not contacts. Only the study's own file may have such rows."""
    before = plan.study.raw[at]
    # A spreadsheet or a single-precision file may have rounded the respondents' values.
    same = (at < 0) | np.isnan(raw) | np.isclose(raw, before, rtol=1e-5, atol=0)
    if (changed := ~same & ~np.isnan(before)).any() and is_whole:
        raise DataError(
            f"In {_WHAT}, the outcomes of the respondents {listing(ids[changed].unique())} differ "
            "from those in the plan. Check that this is the right plan, and that the rows were "
            "not sorted apart from their ids."
        )
    if not (is_whole and same.all()):
        raise DataError(
            f"These ids in {_WHAT} were never selected by the plan: "
            f"{listing(ids[~same | (not is_whole)].unique())}. Only the plan's contacts keep the "
            "test valid. Remove the other rows, or check that this is the right plan."
        )
    return (
        f"{_WHAT.capitalize()} came in the whole study's file. Only the contacts' outcomes were "
        f"used; the other {len(ids):,} agree with the plan."
    )
