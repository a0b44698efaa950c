"""Reading a table of answers by id, and adding it to those that came before."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.ids import texts
from bayes_mnar.data.study import Study
from bayes_mnar.display import number
from bayes_mnar.errors import DataError, for_each, gathered, listing, warn
from bayes_mnar.fieldwork.corrections import corrected
from bayes_mnar.fieldwork.dispositions import Status, read_statuses, unknown_statuses
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.sheet import LACKS
from bayes_mnar.fieldwork.waves import Answers, Change
from bayes_mnar.files.reading import STATUS_COLUMNS
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

_WHAT = "the recovered values"
_LATE_SHARE = 0.25
"""More units that were not drawn than this, while contacts are absent, betray another plan."""


def read_answers(
    plan: DrawnPlan, table: pd.DataFrame | pd.Series, statuses: Mapping[Any, str] | None
) -> Answers:
    """The plan's stored answers with those of `table`. An empty cell takes nothing away."""
    studies, before, table = plan.studies, plan.answers, as_pandas(table)
    if isinstance(table, pd.Series):
        table = table.rename_axis(plan.ids.name).to_frame(plan.study.column)
    require_columns(table, plan.outcome_columns, _WHAT)
    given = pd.Index(texts(plan.ids.column_of(table)), dtype=object)
    by_name = dict(zip(plan.outcomes, studies, strict=True))
    read = for_each(
        by_name, lambda n: by_name[n].read_recovered(table[by_name[n].column].set_axis(given))
    )
    raw = np.array([values for values, _ in read.values()])
    codes, notes = _codes(plan, table, statuses)
    notes += gathered({name: of_values for name, (_, of_values) in read.items()})
    nameless, filled = np.asarray(given == ""), ~np.isnan(raw).all(axis=0) | (codes > 0)
    if (nameless & filled).any():
        raise DataError(
            f"Rows {listing(table.index[nameless & filled])} of {_WHAT} have an outcome but no "
            f"{plan.ids.name!r}. Fill in their ids."
        )
    is_whole = given[~nameless].nunique() > (len(plan.study) + plan.n_recover) / 2
    at = np.full(len(table), -1)
    at[~nameless], of_ids = plan.ids.find(given[~nameless], _WHAT, plan.study.dropped * is_whole)
    table, at, raw, codes = table[at >= 0], at[at >= 0], raw[:, at >= 0], codes[at >= 0]
    notes += [*of_ids, *_other_rows(plan, at, raw, codes, is_whole)]
    raw = np.where([study.recoverable[at] for study in studies], raw, np.nan)
    codes = np.where(plan.study.sample.contactable[at], codes, 0)
    values, codes = _by_unit(plan, at, raw, codes, notes)
    current = replace(before, codes=0 * before.codes).applied(studies)[0]
    study, of_covariates = corrected(current, plan.study.frame, table, at, _WHAT)
    changed = [
        name for name, column in study.frame.items() if not column.equals(plan.study.frame[name])
    ]
    used = (
        *plan.outcome_columns,
        plan.ids.name,
        *study.frame,
        *plan.copied,
        *STATUS_COLUMNS,
        LACKS,
    )
    further = table.loc[:, ~table.columns.isin(used) & ~table.columns.duplicated(keep=False)]
    further = further.set_axis(at)[plan.selected[at]].groupby(level=0).first()
    others = further.combine_first(before.others) if before.others.size else further
    values, codes, changes = _merged(plan, before, values, codes)
    notes = list(dict.fromkeys([*before.notes, *notes, *of_covariates]))
    return Answers(values, codes, study.frame[changed], others, changes, tuple(notes))


def _codes(
    plan: DrawnPlan, table: pd.DataFrame, own: Mapping[Any, str] | None
) -> tuple[Integers, list[str]]:
    """Each row's status. A study's own column of that name is not taken for one."""
    taken, none = (
        (*plan.outcome_columns, *plan.study.frame, *plan.copied),
        np.zeros(len(table), int),
    )
    names = [name for name in table if str(name).casefold() in STATUS_COLUMNS and name not in taken]
    if not names:
        if own:
            raise DataError(f"statuses= was given, but {_WHAT} have no column 'status'. Add it.")
        return none, []
    require_columns(table, names, _WHAT)
    column = table[max(names, key=len)]
    if ((codes := read_statuses(column, own)) >= 0).all():
        return codes, []
    is_sheet = table.columns.isin([*taken, *names, plan.ids.name, LACKS]).all()
    if is_sheet or own or (codes > 0).any():
        raise DataError(unknown_statuses(column, codes))
    return none, [warn(f"No statuses were read. {unknown_statuses(column, codes)}")]


def _other_rows(
    plan: DrawnPlan, at: Integers, raw: Floats, codes: Integers, is_whole: bool
) -> list[str]:
    """Refuse rows that betray another plan. Late answers and the study's own file do not."""
    ids, contact = plan.ids.text[at], plan.selected[at]
    known = np.array([study.raw[at] for study in plan.studies])
    # A spreadsheet or a single-precision file may have rounded the respondents' values.
    differs = (~np.isclose(raw, known, rtol=1e-5, atol=0) & ~np.isnan(raw + known)).any(axis=0)
    if is_whole and (differs & ~contact).any():
        raise DataError(
            f"In {_WHAT}, the outcomes of the respondents {listing(ids[differs].unique())} differ "
            "from those in the plan. Check that this is the right plan, and that the rows were "
            "not sorted apart from their ids."
        )
    has_news = (~np.isnan(raw) & np.isnan(known)).any(axis=0) | (codes > 0)
    late = ~contact & has_news & plan.study.sample.contactable[at]
    absent = np.sum(plan.selected & (plan.answers.codes == 0)) - len(np.unique(at[contact]))
    unasked = np.sum(late & (codes != Status.RESPONDENT) & (plan.answers.codes[at] == 0))
    is_other = unasked > _LATE_SHARE * contact.sum() and absent >= unasked / 2
    if not is_whole and (strange := ~contact & (~late | is_other)).any():
        raise DataError(
            f"These ids in {_WHAT} were never selected by the plan: "
            f"{listing(ids[strange].unique())}. Only the plan's contacts keep the test valid. "
            "Remove the other rows, or check that this is the right plan."
            + " If they answered unasked, give a row for every contact too."
            * bool(is_other)
        )
    notes = []
    if is_whole:
        notes.append(
            f"{_WHAT.capitalize()} came in the whole study's file. Only the contacts' outcomes "
            f"were used; the other {np.sum(~contact & ~late):,} agree with the plan."
        )
    if (differs := differs & contact).any():
        text = (
            f"The contacts {listing(ids[differs].unique())} gave another value for an outcome that "
            "was known at stage one. The first was kept, so that all units are treated alike."
        )
        notes.append(warn(text))
    return notes


def _by_unit(
    plan: DrawnPlan, at: Integers, raw: Floats, codes: Integers, notes: list[str]
) -> tuple[Floats, Integers]:
    """The rows' values and statuses, unit by unit. Whoever has a value has answered."""
    size, ids = len(plan.study), plan.ids.text
    rows = pd.DataFrame(np.vstack([raw, np.where(codes > 0, codes, np.nan)]).T, index=at)
    rows = rows.dropna(how="all")
    if rows.index.has_duplicates:
        groups = rows.groupby(level=0)
        if (conflict := (groups.nunique() > 1).any(axis=1)).any():
            raise DataError(
                f"These ids are repeated with different values in {_WHAT}: "
                f"{listing(ids[conflict.index[conflict]])}. Keep one row for each."
            )
        rows = groups.first()
    if count := len(np.intersect1d(rows.index, at[np.isnan(raw).all(axis=0) & (codes == 0)])):
        notes.append(f"{count:,} ids have several rows in {_WHAT}. The one with a value was used.")
    table = rows.reindex(range(size)).to_numpy().T
    values, codes = table[:-1], np.nan_to_num(table[-1]).astype(np.int64)
    gave = ~np.isnan(values).all(axis=0)
    for bad, fault in (
        (gave & (codes == Status.INELIGIBLE), "are ineligible, but have an outcome"),
        (~gave & (codes == Status.RESPONDENT), "are marked as respondents, but have no outcome"),
    ):
        if bad.any():
            raise DataError(
                f"In {_WHAT}, the ids {listing(ids[bad])} {fault}. Correct the status or the value."
            )
    if (odd := gave & np.isin(codes, [Status.REFUSED, Status.NO_CONTACT])).any():
        text = (
            f"The ids {listing(ids[odd])} have an outcome, and were taken to have answered despite "
            "their status. If such a value only stands for no answer, empty it."
        )
        notes.append(warn(text))
    held = ~np.isnan(plan.answers.values)
    if (odd := ~gave & held.any(axis=0) & (codes == Status.REFUSED)).any():
        text = (
            f"The ids {listing(ids[odd])} are marked as refusals, but answered in an earlier "
            "table. Those answers are still used, since an empty cell takes nothing away."
        )
        notes.append(warn(text))
    lacks = np.isnan(values) & ~held & [study.recoverable for study in plan.studies]
    if (odd := (gave | held.any(axis=0)) & lacks.any(axis=0) & (codes == Status.PENDING)).any():
        text = (
            f"The ids {listing(ids[odd])} were pending with only some of their outcomes, and count "
            "as having answered. Any result is provisional until their other items are settled."
        )
        notes.append(warn(text))
    return values, np.where(gave & (codes != Status.RESPONDENT), Status.ANSWERED, codes)


def _merged(
    plan: DrawnPlan, before: Answers, values: Floats, codes: Integers
) -> tuple[Floats, Integers, tuple[Change, ...]]:
    """The later table counts, and each answer that it replaces is kept as a `Change`."""
    ids, had = plan.ids.text, ~np.isnan(before.values)
    gone: Flags = (codes == Status.INELIGIBLE) & had.any(axis=0)
    same = np.isnan(values) | np.isclose(values, before.values, rtol=1e-6, atol=0)
    changes = [
        Change(ids[unit], study.column, _shown(study, old[unit]), _shown(study, new[unit]))
        for study, old, new, own in zip(
            plan.studies, before.values, values, had & (~same | gone), strict=True
        )
        for unit in np.flatnonzero(own)
    ]
    values = np.where(gone, np.nan, np.where(had & same, before.values, values))
    stays = (codes == 0) | (had.any(axis=0) & ~gone & (codes != Status.RESPONDENT))
    stays |= (codes == Status.PENDING) & (before.codes > 0)
    final = np.isin(before.codes, [Status.REFUSED, Status.INELIGIBLE]) & (before.codes != codes)
    changes += [
        Change(ids[unit], "status", Status(before.codes[unit]).word, Status(codes[unit]).word)
        for unit in np.flatnonzero(final & ~stays)
    ]
    return values, np.where(stays, before.codes, codes), (*before.changes, *changes)


def _shown(study: Study, value: float) -> str:
    if np.isnan(value):
        return Status.INELIGIBLE.word
    if study.category:
        return f"{'' if value else 'not '}{study.category.level}"
    label = study.model.labelled(np.array([value]))[0] if study.model.levels else value
    return f"{label:.10g}" if isinstance(label, float) else number(label)
