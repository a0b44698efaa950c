"""A plan's log as JSON, for `plan_file`.

Format versions 1 to 3 had no log. Version 3 held a snapshot of all the answers with each wave, and
the second half of this module turns those snapshots into entries.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.data.study import Study
from bayes_mnar.data.study_record import restore_frame, restore_statuses
from bayes_mnar.fieldwork.log import Cells, Change, Entry, Log, Record, Wave, replay
from bayes_mnar.files.dispositions import STATUS_BY_WORD, Status
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.region import Region
from bayes_mnar.notes import notes_from_json, notes_to_json
from bayes_mnar.numerics.compiled import Integers


def log_to_json(log: Log) -> list[JsonObject]:
    """Return an object for each wave and for each entry."""
    return [
        {"wave": _wave_to_json(item)}
        if isinstance(item, Wave)
        else {"answers": _entry_to_json(item)}
        for item in log
    ]


def log_from_json(content: JsonObject, studies: Sequence[Study]) -> Log:
    """Return the log of a plan of any format version."""
    if "log" not in content:
        # Versions 1 and 2 hold their one wave's entries beside the others.
        return _migrate_snapshots(content.get("waves", [content]), studies)
    log = tuple(
        _wave_from_json(item["wave"], studies)
        if "wave" in item
        else _entry_from_json(item["answers"])
        for item in content["log"]
    )
    replay(log, studies)  # An entry that does not fit the study fails here, and not at first use.
    return log


def _wave_to_json(wave: Wave) -> JsonObject:
    """Return a wave as the file holds it. `plan_file` turns its arrays into lists."""
    return {
        "created": wave.created,
        "spent": wave.spent,
        "ahead": wave.totals_ahead,
        "selected": np.flatnonzero(wave.selected),
        "probability": wave.probability,
        "planned": wave.final_probability if wave.totals_ahead else None,
        "region": None if wave.region is None else wave.region.to_dict(),
    }


def _wave_from_json(stored: JsonObject, studies: Sequence[Study]) -> Wave:
    """Rebuild a wave, and refuse one that could not have been drawn from this study."""
    n_units = len(studies[0])
    selected = np.zeros(n_units, dtype=bool)
    selected[stored["selected"]] = True
    probability = np.array(stored["probability"], dtype=float)
    planned_probability = np.array(stored.get("planned") or probability, dtype=float)
    is_consistent = (
        len(probability) == len(planned_probability) == n_units
        and ((probability >= 0) & (probability <= 1)).all()
        and (studies[0].sample.contactable & (probability > 0))[selected].all()
    )
    if not is_consistent:
        raise ValueError("its parts do not agree")
    return Wave(
        selected,
        probability,
        planned_probability,
        region=None if stored["region"] is None else Region.from_dict(stored["region"]),
        created=stored["created"],
        spent=float(stored.get("spent", selected.sum())),
        totals_ahead=tuple(stored.get("ahead", ())),
    )


def _entry_to_json(entry: Entry) -> JsonObject:
    """Return an entry as the file holds it, with words for the statuses."""
    words = {unit: status.word if status else None for unit, status in entry.statuses.items()}
    return {
        "values": _columns_to_json(entry.values),
        "covariates": _columns_to_json(entry.covariates),
        "further": _columns_to_json(entry.further),
        "created": entry.created,
        "statuses": _cells_to_json(words),
        "codes": entry.codes.to_dict(),
        "withdraws_codes": entry.withdraws_codes,
        "is_study_table": entry.is_study_table,
        "changes": [change._asdict() for change in entry.changes],
        "notes": notes_to_json(entry.notes),
    }


def _entry_from_json(stored: JsonObject) -> Entry:
    """Invert `_entry_to_json`."""
    values = _columns_from_json(stored["values"])
    covariates = _columns_from_json(stored["covariates"])
    further = _columns_from_json(stored["further"])
    words = _cells_from_json(stored["statuses"])
    return Entry(
        values=values,
        statuses={
            unit: STATUS_BY_WORD[word] if word else Status.UNSTATED for unit, word in words.items()
        },
        covariates=covariates,
        further=further,
        codes=StudyCodes(**stored["codes"]),
        withdraws_codes=stored["withdraws_codes"],
        is_study_table=stored["is_study_table"],
        created=stored["created"],
        changes=tuple(Change(**change) for change in stored["changes"]),
        notes=notes_from_json(stored["notes"]),
    )


def _columns_to_json(columns: Mapping[str, Cells]) -> list[JsonObject]:
    return [{"name": name, **_cells_to_json(cells)} for name, cells in columns.items()]


def _columns_from_json(stored: list[JsonObject]) -> dict[str, Cells]:
    return {column["name"]: _cells_from_json(column) for column in stored}


def _cells_to_json(cells: Cells) -> dict[str, list[Any]]:
    return {"units": list(cells), "cells": list(cells.values())}


def _cells_from_json(stored: JsonObject) -> dict[int, Any]:
    return dict(zip(stored["units"], stored["cells"], strict=True))


def _migrate_snapshots(stored_waves: list[JsonObject], studies: Sequence[Study]) -> Log:
    """Return the log whose state after each wave is that wave's snapshot of all the answers."""
    log: list[Wave | Entry] = []
    snapshot = None
    for stored in stored_waves:
        log.append(_wave_from_json(stored, studies))
        # A wave without a snapshot may have pending contacts, which the one before it holds.
        snapshot = stored.get("answers") or snapshot
        if snapshot:
            entry = _compare_snapshot(snapshot, replay(log, studies), studies, stored["created"])
            if not entry.is_empty:
                log.append(entry)
    return tuple(log)


def _compare_snapshot(
    snapshot: JsonObject, record: Record, studies: Sequence[Study], created: str
) -> Entry:
    """Return the entry that takes the `record` to a snapshot of format version 3."""
    values = _compare_outcomes(snapshot, record, studies)
    statuses = _restore_snapshot_statuses(snapshot, record)
    covariates = _compare_covariates(snapshot, record, studies[0])
    further = _compare_further_columns(snapshot, record)
    # The note on corrected covariates is now derived from the corrections that are in force.
    notes = [
        note
        for note in notes_from_json(snapshot["notes"])
        if not note.startswith("Corrected covariates") and note not in record.notes
    ]
    new_changes = snapshot["changes"][len(record.changes) :]
    return Entry(
        values=_drop_empty_columns(values),
        statuses=record.find_changed_statuses(statuses),
        covariates=_drop_empty_columns(covariates),
        further=_drop_empty_columns(further),
        created=created,
        changes=tuple(Change(**change) for change in new_changes),
        notes=tuple(notes),
    )


def _compare_outcomes(
    snapshot: JsonObject, record: Record, studies: Sequence[Study]
) -> dict[str, Cells]:
    """Return, by outcome, the snapshot's values that differ from the record's."""
    values = np.full(record.values.shape, np.nan)
    values[:, snapshot["units"]] = np.array(snapshot["values"], dtype=float)
    return {
        study.model.outcome: _compare_cells(_as_cells(pd.Series(new)), _as_cells(pd.Series(old)))
        for study, new, old in zip(studies, values, record.values, strict=True)
    }


def _restore_snapshot_statuses(snapshot: JsonObject, record: Record) -> Integers:
    """Return each unit's status in a snapshot.

    That format kept the statuses from before a draw. If the latest wave's contacts have no others,
    nothing has come back from that wave, and those statuses are dropped.
    """
    statuses = restore_statuses(snapshot["status"], len(record.statuses))
    is_from_before_draw = (
        record.awaited & (statuses == record.statuses_before_draw) & (statuses != Status.PENDING)
    )
    other_statuses = statuses[record.awaited & ~is_from_before_draw]
    if np.isin(other_statuses, [Status.UNSTATED, Status.PENDING]).all():
        statuses[is_from_before_draw] = Status.UNSTATED
    return statuses


def _compare_covariates(snapshot: JsonObject, record: Record, study: Study) -> dict[str, Cells]:
    """Return, by covariate, the snapshot's corrections that differ from the record's."""
    changed = {}
    for name, column in restore_frame(snapshot["corrected"], len(study)).items():
        is_corrected = column.astype(object) != study.frame[name].astype(object)
        corrections = _as_cells(column[is_corrected])
        changed[str(name)] = _compare_cells(corrections, record.corrections.get(str(name), {}))
    return changed


def _compare_further_columns(snapshot: JsonObject, record: Record) -> dict[str, Cells]:
    """Return, by further column, the snapshot's cells that differ from the record's."""
    units = snapshot["others"]["units"]
    table = restore_frame(snapshot["others"]["columns"], len(units)).set_axis(units)
    return {
        str(name): _compare_cells(_as_cells(column), record.further.get(str(name), {}))
        for name, column in table.items()
    }


def _as_cells(column: pd.Series) -> Cells:
    """Return the filled cells of a column whose index holds the units' positions."""
    return {int(unit): to_plain_level(cell) for unit, cell in column.dropna().items()}


def _compare_cells(new: Cells, old: Cells) -> Cells:
    """Return the `new` cells that differ from the `old`, with None for each that has gone."""
    return {unit: new.get(unit) for unit in sorted({*new, *old}) if new.get(unit) != old.get(unit)}


def _drop_empty_columns(columns: Mapping[str, Cells]) -> dict[str, Cells]:
    return {name: cells for name, cells in columns.items() if cells}
