"""The record of the fieldwork: an append-only log of what was drawn and what came back.

A log is a sequence of waves and entries. Nothing in it is ever changed: an answer is replaced or
withdrawn by a later entry. `replay` derives each unit's current values, status and covariates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.corrections import Corrections, apply_corrections
from bayes_mnar.files.dispositions import ATTEMPT_STATUSES, Status
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

Cells = Mapping[int, Any]
"""Some units' cells of one column, by position in the study. None withdraws a cell."""


@dataclass(frozen=True, eq=False)
class Wave:
    """One list of contacts. Each array has a value for every unit of the study."""

    selected: Flags
    """The units on this list."""
    probability: Floats
    """The cumulative selection probability: that of being on this list or on an earlier one."""
    final_probability: Floats
    """The cumulative selection probability after all the planned waves, as foreseen at this one."""
    region: Region | None
    """The region after any enlargement, or None if the selection probabilities are graded."""
    created: str
    spent: float
    """The contacts, or the money, of this wave and those before it."""
    totals_ahead: tuple[float, ...] = ()
    """What will have been spent after each planned wave that is still to come."""

    def __post_init__(self) -> None:
        """Make the arrays read-only."""
        for values in (self.selected, self.probability, self.final_probability):
            values.flags.writeable = False

    @property
    def chances_ahead(self) -> tuple[Floats, ...]:
        """The cumulative selection probabilities after each planned wave that is still to come.

        They rise from their present values to their final ones in proportion to what is spent.
        """
        shares = [
            (total - self.spent) / (self.totals_ahead[-1] - self.spent)
            for total in self.totals_ahead
        ]
        return tuple(
            self.probability + share * (self.final_probability - self.probability)
            for share in shares
        )

    def is_same_draw(self, other: "Wave") -> bool:
        """Return whether both drew the same units with the same probabilities, at whatever time."""
        has_same_units = np.array_equal(self.selected, other.selected)
        return has_same_units and np.allclose(self.probability, other.probability)


class Change(NamedTuple):
    """An answer that a later table replaced."""

    id: str
    column: str
    before: str
    after: str


def make_timestamp() -> str:
    """Return the present time as a log holds it."""
    return datetime.now(UTC).isoformat(timespec="seconds")


@dataclass(frozen=True)
class Entry:
    """What one table added to the record. Two entries are equal if they record the same."""

    values: Mapping[str, Cells] = field(default_factory=dict)
    """By outcome, as `Study.raw` holds them."""
    statuses: Mapping[int, Status] = field(default_factory=dict)
    covariates: Mapping[str, Cells] = field(default_factory=dict)
    """The corrections. None restores the value that the plan was drawn with."""
    further: Mapping[str, Cells] = field(default_factory=dict)
    """The table's other columns, for outcomes that are thought of later."""
    codes: StudyCodes = field(default_factory=StudyCodes)
    """The codes that were newly declared with the table."""
    withdraws_codes: bool = False
    """Whether the codes of earlier entries no longer hold."""
    is_study_table: bool = False
    """Whether the table was the study's own, given as ``data=``, and not one of answers."""
    created: str = field(default_factory=make_timestamp, compare=False)
    changes: tuple[Change, ...] = field(default=(), compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)
    """How the table was read."""

    @property
    def is_empty(self) -> bool:
        """Whether the table changed nothing in the record."""
        return self == Entry(is_study_table=self.is_study_table)


Log = tuple[Wave | Entry, ...]


@dataclass(frozen=True, eq=False)
class Answers:
    """All that has come back by some point, from any wave and from units that were not drawn."""

    values: Floats
    """A row for each outcome and a column for each unit, with NaN where nothing came back."""
    statuses: Integers
    """Each unit's `Status`."""
    corrected: pd.DataFrame
    """The covariates in which any value was corrected."""
    further_columns: pd.DataFrame
    """The contacts' further columns, by position in the study, for outcomes thought of later."""
    statuses_before_draw: Integers
    """The `Status` that each contact had when it was drawn, if it came from an earlier attempt."""
    study_codes: StudyCodes = field(default_factory=StudyCodes)
    """The codes that were declared after the plan was drawn."""
    changes: tuple[Change, ...] = ()
    notes: tuple[str, ...] = ()
    """How the tables were read."""
    withdrawn: Mapping[str, frozenset[int]] = field(default_factory=dict)
    """By outcome or further column, the units whose cell was withdrawn and not given again."""

    @classmethod
    def from_empty_log(cls, studies: Sequence[Study]) -> "Answers":
        """Return the answers before anything has come back."""
        return Record(studies).to_answers()

    def apply_to(self, studies: tuple[Study, ...]) -> tuple[Study, ...]:
        """Return the studies with what the answers have changed about stage one.

        That is the corrected covariates, the codes that were declared later, and the outcomes of
        the units that proved to have answered before the first wave went out.
        """
        is_early_respondent = self.statuses == Status.RESPONDENT
        if not (len(self.corrected.columns) or is_early_respondent.any() or self.study_codes):
            return studies

        sample = studies[0].sample
        frame = sample.frame.copy(deep=False)
        for name, column in self.corrected.items():
            frame[name] = column
        outcomes = [
            np.where(is_early_respondent & study.missing, values, study.raw)
            for study, values in zip(studies, self.values, strict=True)
        ]
        needs_no_contact = is_early_respondent
        if not sample.responded:  # Then any unit that lacks an outcome may be contacted.
            needs_no_contact = is_early_respondent & ~np.isnan(outcomes).any(axis=0)
        timing = sample.timing
        if timing is not None:  # A patient who came back was under observation all along.
            timing = replace(timing, exit=np.where(is_early_respondent, outcomes[1], timing.exit))
        sample = replace(
            sample,
            timing=timing,
            frame=frame,
            contactable=sample.contactable & ~needs_no_contact,
            codes=sample.codes.merge(self.study_codes),
        )
        pairs = zip(studies, outcomes, strict=True)
        return tuple(replace(study, sample=sample, raw=raw) for study, raw in pairs)


class Record:
    """The state of the fieldwork after some of its log. Only this module changes one."""

    def __init__(self, studies: Sequence[Study]) -> None:
        """Start with no wave drawn and nothing recorded."""
        n_units = len(studies[0])
        self._planned_covariates = studies[0].frame
        self._outcomes = [study.model.outcome for study in studies]
        self.values: Floats = np.full((len(studies), n_units), np.nan)
        """Of shape (outcomes, units). An ineligible unit keeps its values here, since they count
        again if that status is withdrawn."""
        self.statuses: Integers = np.zeros(n_units, np.int64)
        self.statuses_before_draw: Integers = np.zeros(n_units, np.int64)
        self.corrections: Corrections = {}
        self.corrected_by_study_table: dict[str, set[int]] = {}
        """By covariate, the units whose correction came from the study's own table."""
        self.further: dict[str, dict[int, Any]] = {}
        self.withdrawn: dict[str, frozenset[int]] = {}
        self.codes = StudyCodes()
        self.changes: list[Change] = []
        self.notes: list[str] = []
        self.n_waves = 0
        self.awaited: Flags = np.zeros(n_units, dtype=bool)
        """The latest wave's contacts, but for those whose answer was known when it was drawn."""

    def add(self, item: Wave | Entry) -> None:
        """Take account of the log's next item."""
        if isinstance(item, Wave):
            self._add_wave(item)
        else:
            self._add_entry(item)

    def _add_wave(self, wave: Wave) -> None:
        """Start a new attempt at the wave's contacts, which voids the status of an earlier one."""
        was_attempted = wave.selected & np.isin(self.statuses, ATTEMPT_STATUSES)
        self.statuses_before_draw[was_attempted] = self.statuses[was_attempted]
        self.statuses[was_attempted] = Status.UNSTATED
        self.awaited = wave.selected & (self.statuses == Status.UNSTATED)
        self.n_waves += 1

    def _add_entry(self, entry: Entry) -> None:
        """Put the entry's cells in the place of any earlier ones."""
        for name, cells in entry.values.items():
            outcome_values = self.values[self._outcomes.index(name)]
            outcome_values[list(cells)] = np.array(list(cells.values()), dtype=float)
        self.statuses[list(entry.statuses)] = list(entry.statuses.values())
        _update_columns(self.corrections, entry.covariates)
        _update_columns(self.further, entry.further)

        for name, cells in {**entry.values, **entry.further}.items():
            still_withdrawn = self.withdrawn.get(name, frozenset()).difference(cells)
            newly_withdrawn = {unit for unit, cell in cells.items() if cell is None}
            self.withdrawn[name] = still_withdrawn | newly_withdrawn
        for name, cells in entry.covariates.items():
            units = self.corrected_by_study_table.setdefault(name, set())
            if entry.is_study_table:
                units.update(cells)
            else:
                units.difference_update(cells)

        earlier_codes = StudyCodes() if entry.withdraws_codes else self.codes
        self.codes = earlier_codes.merge(entry.codes)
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
        n_answered = self.n_waves - 1 if self.is_waiting else self.n_waves
        return max(n_answered, 1)

    def to_answers(self) -> Answers:
        """Return a copy of the state, in the form that the analyses use."""
        further = {name: pd.Series(cells, dtype=object) for name, cells in self.further.items()}
        return Answers(
            values=np.where(self.statuses == Status.INELIGIBLE, np.nan, self.values),
            statuses=self.statuses.copy(),
            corrected=apply_corrections(self._planned_covariates, self.corrections),
            further_columns=pd.DataFrame(further),
            statuses_before_draw=self.statuses_before_draw.copy(),
            study_codes=self.codes,
            changes=tuple(self.changes),
            notes=tuple(dict.fromkeys(self.notes)),
            withdrawn=dict(self.withdrawn),
        )

    def find_changed_statuses(self, statuses: Integers) -> dict[int, Status]:
        """Return, by unit, those of the `statuses` that differ from the recorded ones."""
        changed_units = np.flatnonzero(statuses != self.statuses)
        return {int(unit): Status(statuses[unit]) for unit in changed_units}

    def is_same(self, other: "Record") -> bool:
        """Return whether both hold the same for every unit, whatever their history."""
        return (
            np.array_equal(self.values, other.values, equal_nan=True)
            and np.array_equal(self.statuses, other.statuses)
            and (self.corrections, self.further) == (other.corrections, other.further)
        )


def _update_columns(columns: dict[str, dict[int, Any]], updates: Mapping[str, Cells]) -> None:
    """Write new cells into `columns`. None deletes a cell, and a column without cells goes too."""
    for name, cells in updates.items():
        merged = {**columns.pop(name, {}), **cells}
        kept = {unit: cell for unit, cell in merged.items() if cell is not None}
        if kept:
            columns[name] = kept


def replay(log: Sequence[Wave | Entry], studies: Sequence[Study]) -> Record:
    """Return the state after all of a log."""
    record = Record(studies)
    for item in log:
        record.add(item)
    return record


def truncate_log(log: Log, studies: Sequence[Study], wave: int) -> Log:
    """Return the log as it stood before anything came back from the wave after this one."""
    record = Record(studies)
    n_kept = 0
    for n_items, item in enumerate(log, 1):
        record.add(item)
        if record.n_waves_answered <= wave:
            n_kept = n_items
    return log[:n_kept]


def continue_log(stored: Log, ours: Log, studies: Sequence[Study]) -> Log | None:
    """Return a log that starts with the `stored` one and ends in the state of `ours`, or None.

    That is ours, if the stored log is a prefix of it. There is one other case. A sheet that grows
    may be recorded against the same plan again and again. Our log then lacks some stored entries,
    but repeats all that they say, and its own entries are appended to them.
    """
    if len(stored) <= len(ours) and all(map(_is_same_item, stored, ours)):
        return ours
    stored_sections = _split_by_wave(stored)
    our_sections = _split_by_wave(ours)
    if len(stored_sections) > len(our_sections):
        return None

    continued: list[Wave | Entry] = []
    our_log_so_far: list[Wave | Entry] = []
    for index, (wave, our_entries) in enumerate(our_sections):
        is_stored = index < len(stored_sections)
        stored_section = stored_sections[index] if is_stored else _Section(wave, [])
        our_log_so_far += [wave, *our_entries]
        our_state = replay(our_log_so_far, studies)

        new_entries = _subtract_entries(our_entries, stored_section.entries)
        has_later_stored_wave = index + 1 < len(stored_sections)
        if not wave.is_same_draw(stored_section.wave) or (new_entries and has_later_stored_wave):
            return None
        # A stored entry that we lack must say nothing that would change our state.
        for entry in _subtract_entries(stored_section.entries, our_entries):
            final_part = _drop_superseded_statuses(entry, our_state)
            if not replay([*our_log_so_far, final_part], studies).is_same(our_state):
                return None
        continued += [wave, *stored_section.entries, *new_entries]
        if not replay(continued, studies).is_same(our_state):
            return None
    return tuple(continued)


class _Section(NamedTuple):
    """A wave, with the entries between its draw and the next."""

    wave: Wave
    entries: list[Entry]


def _is_same_item(first: Wave | Entry, second: Wave | Entry) -> bool:
    if isinstance(first, Wave) and isinstance(second, Wave):
        return first.is_same_draw(second)
    return first == second


def _split_by_wave(log: Log) -> list[_Section]:
    sections: list[_Section] = []
    for item in log:
        if isinstance(item, Wave):
            sections.append(_Section(item, []))
        else:
            sections[-1].entries.append(item)
    return sections


def _subtract_entries(entries: list[Entry], subtracted: list[Entry]) -> list[Entry]:
    """Return the `entries` that are left when each one `subtracted` has cancelled its equal."""
    remaining = list(entries)
    for entry in subtracted:
        if entry in remaining:
            remaining.remove(entry)
    return remaining


def _drop_superseded_statuses(entry: Entry, later: Record) -> Entry:
    """Return the entry without the interim statuses that the `later` state has gone beyond."""
    interim = (Status.PENDING, Status.NO_CONTACT)
    statuses = {
        unit: status
        for unit, status in entry.statuses.items()
        if status not in interim or later.statuses[unit] in (Status.UNSTATED, Status.PENDING)
    }
    return replace(entry, statuses=statuses)
