"""A plan's log as a table for people to read.

One wave of contacts.

The record of the fieldwork: an append-only log of what was drawn and what came back.

A log is a sequence of waves and entries. Nothing in it is ever changed: an answer is replaced or
withdrawn by a later entry. `replay` derives each unit's current values, status and covariates.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.corrections import Corrections, apply_corrections
from bayes_mnar.files.dispositions import OF_AN_ATTEMPT, Status
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Wave:
    """The units of one list, and every unit's chance of being on it or on an earlier one."""

    selected: Flags
    chance: Floats
    planned: Floats
    """Each unit's chance once the planned waves have all gone out, as it stood at this one."""
    region: Region | None
    """The region after any enlargement, or None if the chances are graded."""
    created: str
    spent: float
    """The contacts, or the money, of this wave and those before it."""
    ahead: tuple[float, ...] = ()
    """The same after each planned wave that is still to come."""

    def __post_init__(self) -> None:
        for values in (self.selected, self.chance, self.planned):
            values.flags.writeable = False

    @property
    def chances_ahead(self) -> tuple[Floats, ...]:
        """The cumulative chances after each planned wave that is still to come."""
        shares = [(end - self.spent) / (self.ahead[-1] - self.spent) for end in self.ahead]
        return tuple(self.chance + share * (self.planned - self.chance) for share in shares)

    def is_same_draw(self, other: "Wave") -> bool:
        """Return whether both drew the same units with the same chances, at whatever time."""
        return np.array_equal(self.selected, other.selected) and np.allclose(
            self.chance, other.chance
        )


Cells = Mapping[int, Any]
"""Some units' cells of one column, by position in the study. None withdraws a cell."""


class Change(NamedTuple):
    """An answer that a later table replaced."""

    id: str
    column: str
    before: str
    after: str


def timestamp() -> str:
    """Return the time as a log holds it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Entry:
    """What one table added to the record. Two entries are equal if they record the same."""

    values: Mapping[str, Cells] = field(default_factory=dict)
    """By outcome, as `Study.raw` holds them."""
    statuses: Mapping[int, Status] = field(default_factory=dict)
    covariates: Mapping[str, Cells] = field(default_factory=dict)
    further: Mapping[str, Cells] = field(default_factory=dict)
    """The table's other columns, for outcomes that are thought of later."""
    codes: StudyCodes = field(default_factory=StudyCodes)
    withdraws_codes: bool = False
    """Whether the codes of earlier entries no longer hold."""
    is_study_table: bool = False
    """Whether the table was the study's own, given as ``data=``, and not one of answers."""
    created: str = field(default_factory=timestamp, compare=False)
    changes: tuple[Change, ...] = field(default=(), compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    """How the table was read."""

    @property
    def is_empty(self) -> bool:
        """Whether the table had no news."""
        return self == Entry(is_study_table=self.is_study_table)


Log = tuple[Wave | Entry, ...]


@dataclass(frozen=True, eq=False)
class Answers:
    """All that has come back by some point, from any wave and from units that were not drawn."""

    values: Floats
    """A row for each outcome and a column for each unit, with NaN where nothing came back."""
    codes: Integers
    """Each unit's `Status`."""
    corrected: pd.DataFrame
    """The covariates in which any value was corrected."""
    others: pd.DataFrame
    """The contacts' further columns, by position in the study, for outcomes thought of later."""
    before_draw: Integers
    """The `Status` that each contact had when it was drawn, if it came from an earlier attempt."""
    study_codes: StudyCodes = field(default_factory=StudyCodes)
    """Those that were declared after the plan was drawn."""
    changes: tuple[Change, ...] = ()
    notes: tuple[str, ...] = ()
    """How the tables were read."""
    withdrawn: Mapping[str, frozenset[int]] = field(default_factory=dict)
    """By outcome or further column, the units whose cell was withdrawn and not given again."""

    @classmethod
    def none(cls, studies: Sequence[Study]) -> "Answers":
        """Return the answers before anything has come back."""
        return Record(studies).answers()

    def applied(self, studies: tuple[Study, ...]) -> tuple[Study, ...]:
        """Return the studies with the corrections, the later codes and the early respondents."""
        sample, is_early = studies[0].sample, self.codes == Status.RESPONDENT
        if not (len(self.corrected.columns) or is_early.any() or self.study_codes):
            return studies
        frame = sample.frame.copy(deep=False)
        for name, column in self.corrected.items():
            frame[name] = column
        outcomes = [
            np.where(is_early & study.missing, values, study.raw)
            for study, values in zip(studies, self.values, strict=True)
        ]
        is_settled = is_early if sample.responded else is_early & ~np.isnan(outcomes).any(axis=0)
        sample = replace(
            sample,
            frame=frame,
            contactable=sample.contactable & ~is_settled,
            codes=sample.codes.merge(self.study_codes),
        )
        pairs = zip(studies, outcomes, strict=True)
        return tuple(replace(study, sample=sample, raw=raw) for study, raw in pairs)


class Record:
    """The state of the fieldwork after some of its log. Only `replay` changes one."""

    def __init__(self, studies: Sequence[Study]) -> None:
        size = len(studies[0])
        self._planned = studies[0].frame
        self._outcomes = [study.model.outcome for study in studies]
        self.values: Floats = np.full((len(studies), size), np.nan)
        """With those of units that are ineligible, which count again if that is withdrawn."""
        self.statuses: Integers = np.zeros(size, np.int64)
        self.before_draw: Integers = np.zeros(size, np.int64)
        self.corrections: Corrections = {}
        self.from_study_table: dict[str, set[int]] = {}
        """By covariate, the units whose correction came from the study's own table."""
        self.further: dict[str, dict[int, Any]] = {}
        self.withdrawn: dict[str, frozenset[int]] = {}
        self.codes = StudyCodes()
        self.changes: list[Change] = []
        self.notes: list[str] = []
        self.n_waves = 0
        self.awaited: Flags = np.zeros(size, dtype=bool)
        """The latest wave's contacts, but for those whose answer was known when it was drawn."""

    def add_wave(self, wave: Wave) -> None:
        """Start a new attempt at the wave's contacts, for which an earlier one's status is void."""
        was_attempted = wave.selected & np.isin(self.statuses, OF_AN_ATTEMPT)
        self.before_draw[was_attempted] = self.statuses[was_attempted]
        self.statuses[was_attempted] = Status.UNSTATED
        self.awaited = wave.selected & (self.statuses == Status.UNSTATED)
        self.n_waves += 1

    def add_entry(self, entry: Entry) -> None:
        """Put the entry's cells in the place of any earlier ones."""
        for name, cells in entry.values.items():
            row = self.values[self._outcomes.index(name)]
            row[list(cells)] = np.array(list(cells.values()), dtype=float)
        self.statuses[list(entry.statuses)] = list(entry.statuses.values())
        _update(self.corrections, entry.covariates)
        _update(self.further, entry.further)
        for name, cells in {**entry.values, **entry.further}.items():
            emptied = {unit for unit, cell in cells.items() if cell is None}
            self.withdrawn[name] = self.withdrawn.get(name, frozenset()).difference(cells) | emptied
        for name, cells in entry.covariates.items():
            units = self.from_study_table.get(name, set())
            self.from_study_table[name] = (
                units | set(cells) if entry.is_study_table else units - set(cells)
            )
        self.codes = (StudyCodes() if entry.withdraws_codes else self.codes).merge(entry.codes)
        self.changes += entry.changes
        self.notes += entry.notes

    @property
    def is_waiting(self) -> bool:
        """Whether nothing has come back from the latest wave, which is then still in the field."""
        statuses = self.statuses[self.awaited]
        return bool(len(statuses) and np.isin(statuses, [Status.UNSTATED, Status.PENDING]).all())

    @property
    def n_waves_answered(self) -> int:
        """How many waves the results cover. The first counts as soon as it is drawn."""
        return max(self.n_waves - self.is_waiting, 1)

    def answers(self) -> Answers:
        """Return what the analyses use."""
        further = {name: pd.Series(cells, dtype=object) for name, cells in self.further.items()}
        return Answers(
            values=np.where(self.statuses == Status.INELIGIBLE, np.nan, self.values),
            codes=self.statuses.copy(),
            corrected=apply_corrections(self._planned, self.corrections),
            others=pd.DataFrame(further),
            before_draw=self.before_draw.copy(),
            study_codes=self.codes,
            changes=tuple(self.changes),
            notes=tuple(dict.fromkeys(self.notes)),
            withdrawn=dict(self.withdrawn),
        )

    def is_same(self, other: "Record") -> bool:
        """Return whether both hold the same for every unit, whatever their history."""
        return (
            np.array_equal(self.values, other.values, equal_nan=True)
            and np.array_equal(self.statuses, other.statuses)
            and (self.corrections, self.further) == (other.corrections, other.further)
        )


def _update(columns: dict[str, dict[int, Any]], news: Mapping[str, Cells]) -> None:
    for name, cells in news.items():
        merged = {**columns.pop(name, {}), **cells}
        if kept := {unit: cell for unit, cell in merged.items() if cell is not None}:
            columns[name] = kept


def replay(log: Sequence[Wave | Entry], studies: Sequence[Study]) -> Record:
    """Return the state after all of a log."""
    record = Record(studies)
    for item in log:
        _add(record, item)
    return record


def _add(record: Record, item: Wave | Entry) -> None:
    if isinstance(item, Wave):
        record.add_wave(item)
    else:
        record.add_entry(item)


def log_until_look(log: Log, studies: Sequence[Study], wave: int) -> Log:
    """Return the log as it stood before anything came back from the wave after this one."""
    record, length = Record(studies), 0
    for position, item in enumerate(log, 1):
        _add(record, item)
        if record.n_waves_answered <= wave:
            length = position
    return log[:length]


def continue_log(stored: Log, ours: Log, studies: Sequence[Study]) -> Log | None:
    """Return a log that starts with the `stored` one and ends in the state of `ours`, or None.

    That is ours, if the stored log is a prefix of it. There is one other case. A sheet that grows
    may be recorded against the same plan again and again. Our log then lacks some stored entries,
    but repeats all that they say, and its own entries are appended to them.
    """
    if len(stored) <= len(ours) and all(map(_is_same_item, stored, ours)):
        return ours
    stored_parts, our_parts = _split_by_wave(stored), _split_by_wave(ours)
    if len(stored_parts) > len(our_parts):
        return None
    continued: list[Wave | Entry] = []
    our_log_so_far: list[Wave | Entry] = []
    for number, (wave, our_entries) in enumerate(our_parts):
        stored_wave, stored_entries = (
            stored_parts[number] if number < len(stored_parts) else (wave, [])
        )
        our_log_so_far += [wave, *our_entries]
        our_state = replay(our_log_so_far, studies)
        lacking = _subtract(stored_entries, our_entries)
        new = _subtract(our_entries, stored_entries)
        if not wave.is_same_draw(stored_wave) or (new and number + 1 < len(stored_parts)):
            return None
        for entry in lacking:
            if not replay([*our_log_so_far, _settled_part(entry, our_state)], studies).is_same(
                our_state
            ):
                return None
        continued += [wave, *stored_entries, *new]
        if not replay(continued, studies).is_same(our_state):
            return None
    return tuple(continued)


def _is_same_item(one: Wave | Entry, other: Wave | Entry) -> bool:
    if isinstance(one, Wave) and isinstance(other, Wave):
        return one.is_same_draw(other)
    return one == other


def _split_by_wave(log: Log) -> list[tuple[Wave, list[Entry]]]:
    """Return each wave with the entries between its draw and the next."""
    parts: list[tuple[Wave, list[Entry]]] = []
    for item in log:
        if isinstance(item, Wave):
            parts.append((item, []))
        else:
            parts[-1][1].append(item)
    return parts


def _subtract(entries: list[Entry], others: list[Entry]) -> list[Entry]:
    """Return the entries that are left when each of the `others` has cancelled one."""
    left = list(entries)
    for entry in others:
        if entry in left:
            left.remove(entry)
    return left


def _settled_part(entry: Entry, later: Record) -> Entry:
    """Return the entry without the interim statuses that the `later` state has gone beyond."""
    interim = (Status.PENDING, Status.NO_CONTACT)
    statuses = {
        unit: status
        for unit, status in entry.statuses.items()
        if status not in interim or later.statuses[unit] in (Status.UNSTATED, Status.PENDING)
    }
    return replace(entry, statuses=statuses)


def tabulate_log(log: Log, studies: Sequence[Study]) -> pd.DataFrame:
    """Return a row for each unit drawn and for each cell recorded, in the order of the log."""
    ids, rows, n_waves = studies[0].ids.values.tolist(), [], 0
    for number, item in enumerate(log, 1):
        if isinstance(item, Wave):
            n_waves += 1
            units = np.flatnonzero(item.selected).tolist()
            cells = [(unit, "drawn", "wave", n_waves) for unit in units]
        else:
            cells = list(_list_cells(item, studies))
        rows += [(number, item.created, ids[unit], *cell) for unit, *cell in cells]
    return pd.DataFrame(rows, columns=["entry", "time", "id", "event", "column", "value"])


def _list_cells(entry: Entry, studies: Sequence[Study]) -> Iterator[tuple[int, str, str, Any]]:
    for study in studies:
        for unit, value in entry.values.get(study.model.outcome, {}).items():
            if value is not None:
                value = study.model.labelled(np.array([value]))[0]
            yield unit, _name_event(value, "recorded"), study.model.outcome, value
    for unit, status in entry.statuses.items():
        word = status.word if status else None
        yield unit, _name_event(word, "recorded"), "status", word
    for columns, event in ((entry.covariates, "corrected"), (entry.further, "recorded")):
        for name, cells in columns.items():
            for unit, value in cells.items():
                yield unit, _name_event(value, event), name, value


def _name_event(value: Any, event: str) -> str:
    return "withdrawn" if value is None else event
