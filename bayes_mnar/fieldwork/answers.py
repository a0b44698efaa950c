"""From a table of answers to the entry that it adds to a plan's log.

An entry holds only news, so recording a table twice adds nothing. An empty cell takes nothing away.

The column in which a table of answers takes back what earlier tables recorded.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.study import Study
from bayes_mnar.display import format_number
from bayes_mnar.errors import DataError, format_list, suggest_name, warn
from bayes_mnar.fieldwork.answer_rows import WHAT, AnswerRows, read_rows
from bayes_mnar.fieldwork.corrections import (
    Corrections,
    find_corrections,
    is_rounding,
    warn_of_restored,
)
from bayes_mnar.fieldwork.log import Cells, Change, Entry, Record
from bayes_mnar.files.dispositions import OF_AN_ATTEMPT, Status
from bayes_mnar.files.reading import WITHDRAW_COLUMN
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan


STATUS, EVERYTHING, CODES = "status", "all", "codes"


@dataclass(frozen=True)
class Withdrawals:
    """The units whose value, status or correction a table withdraws."""

    by_column: dict[str, list[int]] = field(default_factory=dict)
    """By the name of an outcome's column, a covariate or a further column."""
    statuses: list[int] = field(default_factory=list)
    has_codes: bool = False
    """Whether it withdraws the codes that were declared after the plan was drawn."""

    @classmethod
    def read(cls, table: pd.DataFrame, units: Integers, known: list[str]) -> Self:
        """Read the table's column of withdrawals. Each cell lists some of the `known` columns."""
        if WITHDRAW_COLUMN not in table:
            return cls()
        column = columns.unmarked(table[WITHDRAW_COLUMN])
        is_filled = ~columns.blanks(column)
        by_column: dict[str, list[int]] = {}
        statuses, has_codes = [], False
        for unit, cell in zip(units[is_filled].tolist(), column[is_filled].map(str), strict=True):
            for name in [cell] if cell in known else map(str.strip, re.split("[,;]", cell)):
                word = None if name in known else name.casefold()
                if word not in (None, STATUS, "contact_status", EVERYTHING, CODES):
                    raise DataError(
                        f"The column {WITHDRAW_COLUMN!r} names {name!r}, which the plan does not "
                        f"record. {suggest_name(name, [*known, STATUS, EVERYTHING, CODES])}"
                    )
                for withdrawn in {None: [name], EVERYTHING: known}.get(word, []):
                    by_column.setdefault(withdrawn, []).append(unit)
                if word in (STATUS, "contact_status", EVERYTHING):
                    statuses.append(unit)
                has_codes |= word == CODES
        return cls(by_column, statuses, has_codes)

    def of(self, name: str) -> list[int]:
        """Return the units whose cell of this column is withdrawn."""
        return self.by_column.get(name, [])


_WITHDRAWN = "withdrawn"


def make_entry(plan: Plan, table: pd.DataFrame, declared: StudyCodes) -> Entry:
    """Return what a table adds to the plan's record. The `declared` codes come with the table."""
    record, codes = plan.state, plan.codes.merge(declared)
    rows = read_rows(plan, table, codes)
    recorded_columns = [*plan.outcome_columns, *plan.study.frame, *record.further]
    withdrawals = Withdrawals.read(rows.table, rows.units, recorded_columns)
    new_codes = StudyCodes() if plan.codes.includes(declared) else StudyCodes().merge(declared)

    given, stated = rows.values.copy(), rows.statuses.copy()
    earlier = record.values.copy()
    for position, study in enumerate(plan.studies):
        given[position, withdrawals.of(study.column)] = np.nan
        earlier[position, withdrawals.of(study.column)] = np.nan
    stated[withdrawals.statuses] = Status.UNSTATED
    _apply_new_codes(plan, new_codes, earlier, stated)
    is_repeated = np.array([is_rounding(*pair) for pair in zip(given, earlier, strict=True)])
    values = np.where(np.isnan(given) | is_repeated, earlier, given)

    gave = np.asarray(~np.isnan(given).all(axis=0))
    notes = [*rows.notes, *_check_statuses(plan, stated, gave, values)]
    statuses = _settle_statuses(record, stated, gave, values, withdrawals)
    statuses[_find_stale_statuses(plan, rows, statuses)] = Status.UNSTATED
    covariates, covariate_notes = _find_covariate_news(plan, rows, codes, withdrawals)
    return Entry(
        values=_find_value_news(plan, values),
        statuses={
            int(unit): Status(statuses[unit])
            for unit in np.flatnonzero(statuses != record.statuses)
        },
        covariates=covariates,
        further=_find_further_news(plan, rows, withdrawals, notes),
        codes=new_codes,
        withdraws_codes=withdrawals.has_codes and bool(record.codes),
        changes=_list_changes(plan, values, statuses),
        notes=(*notes, *covariate_notes),
    )


def _apply_new_codes(plan: Plan, codes: StudyCodes, values: Floats, stated: Integers) -> None:
    """Take out the recorded `values` that prove to be codes, and mark those that do not apply."""
    for row, study in zip(values, plan.studies, strict=True):
        if not codes or study.category:
            continue
        column = pd.Series(study.model.labelled(row), name=study.column)
        is_inapplicable = codes.is_not_applicable(column)
        stated[is_inapplicable & (stated == Status.UNSTATED)] = Status.INELIGIBLE
        row[codes.is_missing(column) | is_inapplicable] = np.nan


def _check_statuses(plan: Plan, stated: Integers, gave: Flags, values: Floats) -> list[str]:
    """Refuse a status that contradicts the unit's values, or warn of what was made of it."""
    ids, has_value = plan.ids.text, ~np.isnan(values).all(axis=0)
    for is_faulty, fault in (
        (gave & (stated == Status.INELIGIBLE), "are ineligible, but have an outcome"),
        (
            ~has_value & (stated == Status.RESPONDENT),
            "are marked as respondents, but have no outcome",
        ),
    ):
        if is_faulty.any():
            raise DataError(
                f"In {WHAT}, the ids {format_list(ids[is_faulty])} {fault}. Correct the status or the "
                "value."
            )
    is_unanswered = np.isin(stated, OF_AN_ATTEMPT) & (stated != Status.PENDING)
    lacks_some = (np.isnan(values) & [study.recoverable for study in plan.studies]).any(axis=0)
    doubts = (
        (
            gave & is_unanswered,
            "have an outcome, and were taken to have answered despite their status. If such a "
            "value only stands for no answer, empty it.",
        ),
        (
            ~gave & has_value & (stated == Status.REFUSED),
            "are marked as refusals, but answered in an earlier table. Those answers are still "
            f"used, unless a column {WITHDRAW_COLUMN!r} names them.",
        ),
        (
            has_value & lacks_some & (stated == Status.PENDING),
            "were pending with only some of their outcomes, and count as having answered. Any "
            "result is provisional until their other items are settled.",
        ),
    )
    return [
        warn(f"The ids {format_list(ids[units])} {text}") for units, text in doubts if units.any()
    ]


def _settle_statuses(
    record: Record, stated: Integers, gave: Flags, values: Floats, withdrawals: Withdrawals
) -> Integers:
    """Return each unit's status from now on. The later one counts, and a value is an answer."""
    has_value = ~np.isnan(values).all(axis=0)
    statuses = record.statuses.copy()
    statuses[withdrawals.statuses] = Status.UNSTATED
    has_lost_values = ~has_value & ~np.isnan(record.values).all(axis=0)
    statuses[has_lost_values & (statuses != Status.INELIGIBLE)] = Status.UNSTATED
    statuses[gave & (statuses == Status.INELIGIBLE)] = Status.ANSWERED
    is_overruled = has_value & np.isin(stated, OF_AN_ATTEMPT) & (statuses != Status.INELIGIBLE)
    statuses = np.where((stated > 0) & ~is_overruled, stated, statuses)
    statuses[has_value & np.isin(statuses, [Status.UNSTATED, *OF_AN_ATTEMPT])] = Status.ANSWERED
    return statuses


def _find_stale_statuses(plan: Plan, rows: AnswerRows, statuses: Integers) -> Flags:
    """Return the contacts whose status is from before their draw, in an earlier sheet given again.

    Such a sheet has rows of other units, and nothing else from the wave that is in the field.
    """
    record = plan.state
    is_repeated = record.awaited & (statuses == record.before_draw) & (record.statuses == 0)
    other_statuses = statuses[record.awaited & ~is_repeated]
    is_earlier_sheet = not plan.waves[-1].selected[rows.units].all()
    has_no_news = np.isin(other_statuses, [Status.UNSTATED, Status.PENDING]).all()
    return is_repeated & is_earlier_sheet & has_no_news


def _find_value_news(plan: Plan, values: Floats) -> dict[str, Cells]:
    news: dict[str, Cells] = {}
    for name, new, old in zip(plan.outcomes, values, plan.state.values, strict=True):
        changed = np.flatnonzero((new != old) & ~(np.isnan(new) & np.isnan(old)))
        if len(changed):
            news[name] = {
                int(unit): None if np.isnan(new[unit]) else float(new[unit]) for unit in changed
            }
    return news


def _find_covariate_news(
    plan: Plan, rows: AnswerRows, codes: StudyCodes, withdrawals: Withdrawals
) -> tuple[Corrections, list[str]]:
    sample = replace(plan.current_studies[0].sample, codes=codes)
    table = rows.table.copy(deep=False)
    for name in (name for name in plan.study.frame if name in table and withdrawals.of(name)):
        table[name] = table[name].mask(np.isin(rows.units, withdrawals.of(name)))
    news, notes = find_corrections(sample, plan.study.frame, table, rows.units, WHAT)
    notes += warn_of_restored(news, WHAT)
    notes += _withdraw_coded_corrections(plan, codes, news)
    return _with_withdrawn(news, plan.state.corrections, withdrawals), list(notes)


def _withdraw_coded_corrections(plan: Plan, codes: StudyCodes, news: Corrections) -> list[Note]:
    """Add to `news` the withdrawal of stored corrections that prove to be missing codes."""
    notes = []
    for name, cells in plan.state.corrections.items():
        column = pd.Series(cells, name=name)
        coded = column.index[codes.is_missing(column)].difference(list(news.get(name, ())))
        if len(coded):
            news.setdefault(name, {}).update(dict.fromkeys(coded.tolist()))
            ids = format_list(plan.ids.text[coded])
            text = f"The corrections of {name!r} for the ids {ids} are missing codes."
            notes.append(warn(f"{text} They were withdrawn."))
    return notes


def _find_further_news(
    plan: Plan, rows: AnswerRows, withdrawals: Withdrawals, notes: list[str]
) -> dict[str, dict[int, Any]]:
    """Return the new cells of the other columns, for the contacts and those who answered late."""
    is_kept = (plan.selected | ~np.isnan(rows.values).all(axis=0))[rows.units]
    units, news = rows.units[is_kept], {}
    for key in rows.further_columns:
        name, column = str(key), rows.table[key]
        if isinstance(column, pd.DataFrame):
            notes.append(warn(f"The column {name!r} is twice in {WHAT}, and was not recorded."))
            continue
        column = column[is_kept].map(_as_plain_cell, na_action="ignore")
        is_filled = ~columns.blanks(column) & ~np.isin(units, withdrawals.of(name))
        # Of two rows for one unit, the first counts.
        cells = dict(
            zip(units[is_filled][::-1].tolist(), column[is_filled].tolist()[::-1], strict=True)
        )
        recorded = plan.state.further.get(name, {})
        if changed := {
            u: to_plain_level(cell) for u, cell in cells.items() if cell != recorded.get(u)
        }:
            news[name] = dict(sorted(changed.items()))
        if again := sorted(plan.state.withdrawn.get(name, frozenset()).intersection(changed)):
            ids = format_list(plan.ids.text[again])
            notes.append(warn(f"The ids {ids} have {name!r} again, after it was withdrawn."))
    return _with_withdrawn(news, plan.state.further, withdrawals)


def _as_plain_cell(value: Any) -> Any:
    value = to_plain_level(value)
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _with_withdrawn(
    news: dict[str, dict[int, Any]], recorded: Mapping[str, Cells], withdrawals: Withdrawals
) -> dict[str, dict[int, Any]]:
    for name, cells in recorded.items():
        for unit in withdrawals.of(name):
            if unit in cells:
                news.setdefault(name, {})[unit] = None
    return news


def _list_changes(plan: Plan, values: Floats, statuses: Integers) -> tuple[Change, ...]:
    """Return the answers in use, and the final statuses, that the table replaces."""
    ids, before, changes = plan.ids.text, plan.answers, []
    is_ineligible = statuses == Status.INELIGIBLE
    for study, old, new in zip(plan.studies, before.values, values, strict=True):
        for unit in np.flatnonzero(~np.isnan(old) & ((new != old) | is_ineligible)):
            after = Status.INELIGIBLE.word if is_ineligible[unit] else show_value(study, new[unit])
            changes.append(Change(ids[unit], study.column, show_value(study, old[unit]), after))
        for unit in np.array(sorted(before.withdrawn.get(study.model.outcome, ())), dtype=int):
            if not np.isnan(new[unit]):
                changes.append(
                    Change(ids[unit], study.column, _WITHDRAWN, show_value(study, new[unit]))
                )
    was_final = np.isin(before.codes, [Status.REFUSED, Status.INELIGIBLE, Status.RESPONDENT])
    for unit in np.flatnonzero(was_final & (statuses != before.codes)):
        after = Status(statuses[unit]).word if statuses[unit] else _WITHDRAWN
        changes.append(Change(ids[unit], "status", Status(before.codes[unit]).word, after))
    return tuple(changes)


def show_value(study: Study, value: float) -> str:
    """Return a recorded value as its column writes it."""
    if np.isnan(value):
        return _WITHDRAWN
    if study.category:
        return str(study.category.level) if value else f"not {study.category.level}"
    label = study.model.labelled(np.array([value]))[0] if study.model.levels else value
    return f"{label:.10g}" if isinstance(label, float) else format_number(label)
