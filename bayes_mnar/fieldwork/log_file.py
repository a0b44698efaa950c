"""A plan's log as JSON, and the logs of the formats that held a snapshot of the answers instead."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.data.study_record import restore_frame, restore_statuses
from bayes_mnar.fieldwork.log import Cells, Change, Entry, Log, Record, Wave, replay
from bayes_mnar.files.dispositions import WORDS, Status
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.region import Region
from bayes_mnar.notes import notes_from_json, notes_to_json

_CELL_GROUPS = ("values", "covariates", "further")


def log_to_json(log: Log) -> list[dict[str, Any]]:
    """Return an object for each wave and for each entry."""
    return [
        {"wave": _wave_to_json(item)}
        if isinstance(item, Wave)
        else {"answers": _entry_to_json(item)}
        for item in log
    ]


def log_from_json(content: Mapping[str, Any], studies: Sequence[Study]) -> Log:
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


def _wave_to_json(wave: Wave) -> dict[str, Any]:
    return {
        "created": wave.created,
        "spent": wave.spent,
        "ahead": wave.ahead,
        "selected": np.flatnonzero(wave.selected),
        "probability": wave.chance,
        "planned": wave.planned if wave.ahead else None,
        "region": None if wave.region is None else wave.region.to_dict(),
    }


def _wave_from_json(stored: Mapping[str, Any], studies: Sequence[Study]) -> Wave:
    size = len(studies[0])
    selected = np.zeros(size, dtype=bool)
    selected[stored["selected"]] = True
    chance = np.array(stored["probability"], dtype=float)
    planned = np.array(stored.get("planned") or chance, dtype=float)
    is_whole = len(chance) == len(planned) == size and ((chance >= 0) & (chance <= 1)).all()
    if not (is_whole and (studies[0].sample.contactable & (chance > 0))[selected].all()):
        raise ValueError("its parts do not agree")
    return Wave(
        selected,
        chance,
        planned,
        region=None if stored["region"] is None else Region.from_dict(stored["region"]),
        created=stored["created"],
        spent=float(stored.get("spent", selected.sum())),
        ahead=tuple(stored.get("ahead", ())),
    )


def _entry_to_json(entry: Entry) -> dict[str, Any]:
    words = {unit: status.word if status else None for unit, status in entry.statuses.items()}
    stored: dict[str, Any] = {
        group: [
            {"name": name, **_cells_to_json(cells)} for name, cells in getattr(entry, group).items()
        ]
        for group in _CELL_GROUPS
    }
    return stored | {
        "created": entry.created,
        "statuses": _cells_to_json(words),
        "codes": entry.codes.to_dict(),
        "withdraws_codes": entry.withdraws_codes,
        "is_study_table": entry.is_study_table,
        "changes": [change._asdict() for change in entry.changes],
        "notes": notes_to_json(entry.notes),
    }


def _entry_from_json(stored: Mapping[str, Any]) -> Entry:
    values, covariates, further = (
        {column["name"]: _cells_from_json(column) for column in stored[group]}
        for group in _CELL_GROUPS
    )
    words = _cells_from_json(stored["statuses"])
    return Entry(
        values=values,
        statuses={unit: WORDS[word] if word else Status.UNSTATED for unit, word in words.items()},
        covariates=covariates,
        further=further,
        codes=StudyCodes(**stored["codes"]),
        withdraws_codes=stored["withdraws_codes"],
        is_study_table=stored["is_study_table"],
        created=stored["created"],
        changes=tuple(Change(**change) for change in stored["changes"]),
        notes=notes_from_json(stored["notes"]),
    )


def _cells_to_json(cells: Cells) -> dict[str, list[Any]]:
    return {"units": list(cells), "cells": list(cells.values())}


def _cells_from_json(stored: Mapping[str, Any]) -> dict[int, Any]:
    return dict(zip(stored["units"], stored["cells"], strict=True))


def _migrate_snapshots(stored_waves: list[Mapping[str, Any]], studies: Sequence[Study]) -> Log:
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
    snapshot: Mapping[str, Any], record: Record, studies: Sequence[Study], created: str
) -> Entry:
    """Return the entry that takes the `record` to a snapshot of format version 3."""
    size = len(studies[0])
    values = np.full(record.values.shape, np.nan)
    values[:, snapshot["units"]] = np.array(snapshot["values"], dtype=float)
    statuses = restore_statuses(snapshot["status"], size)
    # That format kept the statuses from before a draw. Alone, they are not news of the wave.
    is_old = record.awaited & (statuses == record.before_draw) & (statuses != Status.PENDING)
    if np.isin(statuses[record.awaited & ~is_old], [Status.UNSTATED, Status.PENDING]).all():
        statuses[is_old] = Status.UNSTATED

    value_news = {
        study.model.outcome: _compare_cells(_as_cells(pd.Series(new)), _as_cells(pd.Series(old)))
        for study, new, old in zip(studies, values, record.values, strict=True)
    }
    covariate_news = {}
    for name, column in restore_frame(snapshot["corrected"], size).items():
        differs = column.astype(object) != studies[0].frame[name].astype(object)
        cells = _as_cells(column[differs])
        covariate_news[str(name)] = _compare_cells(cells, record.corrections.get(str(name), {}))
    further_units = snapshot["others"]["units"]
    further = restore_frame(snapshot["others"]["columns"], len(further_units))
    further_news = {
        str(name): _compare_cells(_as_cells(column), record.further.get(str(name), {}))
        for name, column in further.set_axis(further_units).items()
    }
    # The note on corrected covariates is now derived from the corrections that are in force.
    notes = [
        n for n in notes_from_json(snapshot["notes"]) if not n.startswith("Corrected covariates")
    ]
    return Entry(
        values=_without_empty(value_news),
        statuses={
            int(unit): Status(statuses[unit])
            for unit in np.flatnonzero(statuses != record.statuses)
        },
        covariates=_without_empty(covariate_news),
        further=_without_empty(further_news),
        created=created,
        changes=tuple(Change(**change) for change in snapshot["changes"][len(record.changes) :]),
        notes=tuple(note for note in notes if note not in record.notes),
    )


def _as_cells(column: pd.Series) -> dict[int, Any]:
    return {int(unit): to_plain_level(cell) for unit, cell in column.dropna().items()}


def _compare_cells(new: Cells, old: Cells) -> dict[int, Any]:
    return {unit: new.get(unit) for unit in sorted({*new, *old}) if new.get(unit) != old.get(unit)}


def _without_empty(columns: Mapping[str, Cells]) -> dict[str, Cells]:
    return {name: cells for name, cells in columns.items() if cells}
