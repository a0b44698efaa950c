"""Reading a table of answers by id: each unit's values and status, as that table has them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.data import columns
from bayes_mnar.data.ids import texts
from bayes_mnar.errors import (
    DataError,
    format_list,
    merge_outcome_notes,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.fieldwork.sheet import LACKS
from bayes_mnar.files.dispositions import (
    UNREADABLE,
    Status,
    explain_unreadable,
    find_status_column,
    read_statuses,
    warn_of_unused_statuses,
)
from bayes_mnar.files.reading import WITHDRAW_COLUMN, only_amends
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import require_columns
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

WHAT = "the recovered values"
_LATE_SHARE = 0.25
"""More units that were not drawn than this, while contacts are absent, betray another plan."""


@dataclass(frozen=True, eq=False)
class AnswerRows:
    """One table of answers, checked against its plan."""

    table: pd.DataFrame
    """The rows that belong to units of the study."""
    units: Integers
    """Each row's position in the study."""
    values: Floats
    """Shape (outcomes, units of the study), with NaN where the table has none."""
    statuses: Integers
    """The `Status` that the table states for each unit of the study."""
    further_columns: list[str]
    notes: list[str]


def list_own_columns(plan: Plan) -> list[str]:
    """Return the columns of a table of answers that the plan already has a use for."""
    return [plan.ids.name, *plan.outcome_columns, *plan.study.frame, *plan.copied, LACKS]


def read_rows(plan: Plan, table: pd.DataFrame, codes: StudyCodes) -> AnswerRows:
    """Read a table under the study's `codes`, and refuse one that belongs to another plan."""
    if not only_amends(list(table), plan):
        require_columns(table, plan.outcome_columns, WHAT)
    ids = pd.Index(texts(plan.ids.column_of(table)), dtype=object)
    status_column = find_status_column(table, list_own_columns(plan), codes.statuses)
    statuses, notes = _read_status_column(plan, table, status_column, codes)
    is_inapplicable = _find_inapplicable(table, codes)
    statuses = np.where(is_inapplicable, Status.INELIGIBLE, statuses)
    values = _read_values(plan, table.set_axis(ids), codes, is_inapplicable, notes)

    is_nameless = np.asarray(ids == "")
    is_filled = ~np.isnan(values).all(axis=0) | (statuses > 0) | _withdraws(table)
    if (is_nameless & is_filled).any():
        raise DataError(
            f"Rows {format_list(table.index[is_nameless & is_filled])} of {WHAT} have an outcome but "
            f"no {plan.ids.name!r}. Fill in their ids."
        )
    is_whole_study = ids[~is_nameless].nunique() > (len(plan.study) + plan.n_recover) / 2
    sample = plan.study.sample
    n_outside = plan.study.dropped + sample.screened_out.size if is_whole_study else 0
    units = np.full(len(table), -1)
    units[~is_nameless], id_notes = plan.ids.find(ids[~is_nameless], WHAT, n_outside)
    notes += id_notes

    is_unit = units >= 0
    table, units = table[is_unit], units[is_unit]
    values, statuses = values[:, is_unit], statuses[is_unit]
    if (is_inapplicable := is_inapplicable[is_unit]).any():
        named = format_list(plan.ids.text[units[is_inapplicable]])
        notes.append(
            warn(f"The question does not apply to the ids {named}, so they count as ineligible.")
        )
    if not is_whole_study:
        has_covariates_alone = set(table) <= {plan.ids.name, *plan.study.frame}
        amends = _withdraws(table) | has_covariates_alone
        _refuse_other_plan(plan, units, values, statuses, amends)
    notes += _compare_with_stage_one(plan, units, values, statuses, is_whole_study=is_whole_study)

    values = np.where([study.recoverable[units] for study in plan.studies], values, np.nan)
    statuses = np.where(sample.contactable[units], statuses, Status.UNSTATED)
    values, statuses = _arrange_by_unit(plan, units, values, statuses, notes)
    used = [*list_own_columns(plan), status_column, WITHDRAW_COLUMN]
    remedy = "If it holds the contacts' statuses, name it 'status'."
    notes += warn_of_unused_statuses(table, used, codes.statuses, remedy)
    further = [name for name in dict.fromkeys(table) if name not in used]
    return AnswerRows(table, units, values, statuses, further, notes)


def _withdraws(table: pd.DataFrame) -> Flags:
    if WITHDRAW_COLUMN not in table:
        return np.zeros(len(table), dtype=bool)
    return ~columns.blanks(columns.unmarked(table[WITHDRAW_COLUMN]))


def _find_inapplicable(table: pd.DataFrame, codes: StudyCodes) -> Flags:
    is_inapplicable = np.zeros(len(table), dtype=bool)
    for _, column in table.items():
        is_inapplicable |= codes.is_not_applicable(column)
    return is_inapplicable


def _read_values(
    plan: Plan,
    table: pd.DataFrame,
    codes: StudyCodes,
    is_inapplicable: Flags,
    notes: list[str],
) -> Floats:
    """Return a row of values for each outcome. The table's index holds the ids."""
    cleaned = {}
    for name in plan.outcome_columns:
        if name not in table:
            cleaned[name] = pd.Series(np.nan, table.index, name=name)
            continue
        require_columns(table, [name], WHAT)
        is_coded = codes.is_missing(table[name])
        cleaned[name] = table[name].mask(is_coded | is_inapplicable)
        if is_coded.any():
            notes.append(
                f"{is_coded.sum():,} cells of {name!r} in {WHAT} hold one of the study's missing "
                "codes, and count as no value."
            )
    studies = dict(zip(plan.outcomes, plan.studies, strict=True))
    read = run_for_each_outcome(
        studies, lambda name: studies[name].read_recovered(cleaned[studies[name].column])
    )
    notes += merge_outcome_notes({name: value_notes for name, (_, value_notes) in read.items()})
    return np.array([values for values, _ in read.values()])


def _read_status_column(
    plan: Plan, table: pd.DataFrame, name: str | None, codes: StudyCodes
) -> tuple[Integers, list[str]]:
    """Return each row's status. A study's own column of that name is not taken for one."""
    unstated = np.zeros(len(table), np.int64)
    if name is None:
        return unstated, []
    require_columns(table, [name], WHAT)
    statuses = read_statuses(table[name], codes.statuses)
    if (statuses != UNREADABLE).all():
        return statuses, []
    is_sheet = table.columns.isin([*list_own_columns(plan), name, WITHDRAW_COLUMN]).all()
    if is_sheet or codes.statuses or (statuses > 0).any():
        raise DataError(explain_unreadable(table[name], statuses))
    return unstated, [warn(f"No statuses were read. {explain_unreadable(table[name], statuses)}")]


def _refuse_other_plan(
    plan: Plan, units: Integers, values: Floats, statuses: Integers, amends: Flags
) -> None:
    """Refuse rows that betray another plan. Late answers do not, whether alone or among others."""
    ids, is_contact = plan.ids.text[units], plan.selected[units]
    known = np.array([study.raw[units] for study in plan.studies])
    has_news = (~np.isnan(values) & np.isnan(known)).any(axis=0) | (statuses > 0)
    is_late = ~is_contact & has_news & plan.study.sample.contactable[units]
    is_stray = ~is_contact & ~is_late & ~amends
    advice = "Remove the other rows, or check that this is the right plan."

    recorded = plan.answers.codes
    n_absent = np.sum(plan.selected & (recorded == 0)) - len(np.unique(units[is_contact]))
    n_unasked = np.sum(is_late & (statuses != Status.RESPONDENT) & (recorded[units] == 0))
    n_expected = max(is_contact.sum(), plan.waves[-1].selected.sum())
    if is_contact.any() and n_unasked > _LATE_SHARE * n_expected and n_absent >= n_unasked / 2:
        is_stray = ~is_contact
        advice += " If they answered unasked, give them in a table of their own."
    if is_stray.any():
        raise DataError(
            f"These ids in {WHAT} were never selected by the plan: "
            f"{format_list(ids[is_stray].unique())}. Only the plan's contacts keep the test valid. "
            f"{advice}"
        )


def _compare_with_stage_one(
    plan: Plan, units: Integers, values: Floats, statuses: Integers, is_whole_study: bool
) -> list[str]:
    """Return notes on what a table says of outcomes that were known, and of respondents."""
    ids, is_contact = plan.ids.text[units], plan.selected[units]
    is_contactable = plan.study.sample.contactable[units]
    known = np.array([study.raw[units] for study in plan.studies])
    # A spreadsheet or a single-precision file may have rounded the respondents' values.
    is_close = np.isclose(values, known, rtol=1e-5, atol=0)
    differs = (~is_close & ~np.isnan(values + known)).any(axis=0)
    notes: list[str] = []
    if is_whole_study:
        if (differs & ~is_contact).any():
            raise DataError(
                f"In {WHAT}, the outcomes of the respondents {format_list(ids[differs].unique())} "
                "differ from those in the plan. Check that this is the right plan, and that the "
                "rows were not sorted apart from their ids."
            )
        is_late = is_contactable & (~np.isnan(values) & np.isnan(known)).any(axis=0)
        notes.append(
            f"{WHAT.capitalize()} came in the whole study's file. Only the contacts' outcomes "
            f"were used; the other {np.sum(~is_contact & ~is_late):,} agree with the plan."
        )
    if (differs & is_contact).any():
        text = (
            f"The contacts {format_list(ids[differs & is_contact].unique())} gave another value for an "
            "outcome that was known at stage one. The first was kept, so that all units are "
            "treated alike."
        )
        notes.append(warn(text))
    if (is_marked := ~is_contactable & (statuses == Status.INELIGIBLE)).any():
        notes.append(warn_of_ineligible_respondents(ids[is_marked]))
    return notes


def warn_of_ineligible_respondents(ids: pd.Index) -> str:
    """Warn that a status at the follow-up does not take a respondent out of the study."""
    return warn(
        f"The respondents {format_list(ids)} are marked as ineligible, but still count, because only "
        "the statuses of nonrespondents are read here. To leave them out, give them that status in "
        "the column answered= of external_follow_up."
    )


def _arrange_by_unit(
    plan: Plan, units: Integers, values: Floats, statuses: Integers, notes: list[str]
) -> tuple[Floats, Integers]:
    """Return the rows' values and statuses with a column for every unit of the study."""
    cells = np.vstack([values, np.where(statuses > 0, statuses, np.nan)]).T
    is_empty = np.isnan(cells).all(axis=1)
    rows = pd.DataFrame(cells[~is_empty], index=units[~is_empty])
    if rows.index.has_duplicates:
        groups = rows.groupby(level=0)
        has_conflict = (groups.nunique() > 1).any(axis=1)
        if has_conflict.any():
            raise DataError(
                f"These ids are repeated with different values in {WHAT}: "
                f"{format_list(plan.ids.text[has_conflict.index[has_conflict]])}. Keep one row "
                "for each."
            )
        rows = groups.first()
    if count := len(np.intersect1d(rows.index, units[is_empty])):
        notes.append(f"{count:,} ids have several rows in {WHAT}. The one with a value was used.")
    by_unit = rows.reindex(range(len(plan.study))).to_numpy().T
    return by_unit[:-1], np.nan_to_num(by_unit[-1]).astype(np.int64)
