"""A study's record as plain values. Plans and posteriors both store this, and nothing else of it.

Each `store_` function has a `restore_` function as its inverse. The keys, and their order, are
part of the file formats.

A column is a dictionary with its `name`, `type` and `values`. Values that are all numbers come as
a NumPy array, which a plan writes as a JSON list and a posterior as a netCDF variable.
"""

import datetime
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject, Level
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import Category
from bayes_mnar.data.outcome_levels import describe_scoring
from bayes_mnar.data.sample import Sample, ScreenedOut
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import build_survey_design
from bayes_mnar.data.timing import Timing
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.dispositions import STATUS_BY_WORD
from bayes_mnar.files.labels import ValueLabels
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Integers

CONFIDENTIALITY_NOTICE = (
    "This file holds study data. Store and share it as you do the data. Do not edit it."
)

_NUMERIC_DTYPE = re.compile(r"bool|boolean|[uU]?[iI]nt(8|16|32|64)|[fF]loat(32|64)")
"""The name of a boolean, integer or float type, NumPy's or pandas' nullable one."""
_DATETIME_DTYPE = re.compile(r"datetime64\[[mun]?s\]")
"""The name of a type of times without a zone."""
_DATEUTIL_OFFSET = re.compile(r"tzoffset\(.*, (?P<seconds>-?\d+)\)")
"""A fixed offset as dateutil prints it, such as tzoffset(None, 3600)."""
_PYTZ_OFFSET = re.compile(r"pytz\.FixedOffset\((?P<minutes>-?\d+)\)")
"""A fixed offset as pytz prints it, such as pytz.FixedOffset(60)."""
_UTC_OFFSET = re.compile(r"UTC(?P<sign>[+-])(?P<hours>\d\d):(?P<minutes>\d\d)")
"""A fixed offset as the standard library prints it, such as UTC+01:00."""


def store_study(study: Study) -> Iterator[tuple[str, Any]]:
    """Yield the keys and values of a study's record one at a time, since each may be large."""
    sample = study.sample
    design = study.survey_design
    yield from store_outcome(study).items()
    yield "index", store_frame(study.row_labels.to_frame(index=False), study.row_labels.names)
    positions = {
        "dropped": sample.n_dropped,
        "dropped_missing": study.dropped_missing,
        "kept": study.positions if sample.n_dropped else None,
    }
    yield "positions", positions
    yield "survey", None if design is None else store_frame(design.columns)
    if sample.responded or not np.array_equal(sample.contactable, study.missing):
        units = np.flatnonzero(sample.contactable)
        yield "contactable", {"units": units, "responded": sample.responded}
    yield "covariates", store_frame(study.frame)
    if sample.value_labels:
        yield "value_labels", _store_value_labels(sample.value_labels)
    if sample.statuses is not None:
        yield "stage_one_statuses", store_statuses(sample.statuses)
    if sample.screened_out.size:
        yield "screened_out", sample.screened_out._asdict()
    if sample.codes:
        yield "codes", sample.codes.to_dict()
    if sample.codebook:
        yield "codebook", dict(sample.codebook)
    if sample.timing is not None:
        yield "timing", _store_timing(sample.timing)
    if sample.paradata is not None:
        yield "paradata", store_frame(sample.paradata)


def restore_study(stored: Mapping[str, Any], ids: Ids | None = None) -> Study:
    """Rebuild a study from the entries of `store_study`. Raise a ValueError if they disagree."""
    model = SelectionModel.from_dict(stored["model"])
    raw = restore_column(stored["outcome"])
    n_units = len(raw)
    row_labels = _restore_index(stored["index"])
    kept = stored["positions"]["kept"]
    n_dropped = int(stored["positions"]["dropped"])
    positions = np.arange(n_units) if kept is None else np.array(kept, dtype=np.int64)
    if not len(row_labels) == len(positions) == n_units:
        raise ValueError("its parts do not agree")
    frame = restore_frame(stored["covariates"], n_units)

    design = None
    if model.survey is not None:
        survey_columns = restore_frame(stored["survey"], n_units + n_dropped)
        design = build_survey_design(model.survey, survey_columns, positions)
    is_contactable = raw.isna().to_numpy()
    responded = None
    if stored.get("contactable"):
        is_contactable = np.isin(np.arange(n_units), stored["contactable"]["units"])
        responded = stored["contactable"]["responded"]
    statuses = None
    if stored.get("stage_one_statuses") is not None:
        statuses = restore_statuses(stored["stage_one_statuses"], n_units)

    sample = Sample(
        frame=frame,
        contactable=is_contactable,
        row_labels=row_labels,
        positions=positions,
        n_dropped=n_dropped,
        survey_design=design,
        ids=ids,
        value_labels=_restore_value_labels(stored.get("value_labels", ())),
        responded=responded,
        statuses=statuses,
        screened_out=ScreenedOut(**stored.get("screened_out", {})),
        codes=StudyCodes(**stored.get("codes", {})),
        codebook=Codebook(stored.get("codebook", {})),
        timing=_restore_timing(stored["timing"], n_units) if "timing" in stored else None,
        paradata=restore_frame(stored["paradata"], n_units) if "paradata" in stored else None,
    )
    return restore_outcome(stored, sample, stored["positions"].get("dropped_missing"))


def _store_timing(timing: Timing) -> JsonObject:
    return {
        "model": timing.model.to_dict(),
        "exit": timing.exit,
        "entry": timing.entry,
        "has_dates": timing.has_dates,
    }


def _restore_timing(stored: Mapping[str, Any], n_units: int) -> Timing:
    exit = np.array(stored["exit"], dtype=float).reshape(n_units)
    entry = None if stored["entry"] is None else np.array(stored["entry"], float).reshape(n_units)
    return Timing(SelectionModel.from_dict(stored["model"]), exit, entry, stored["has_dates"])


def store_outcome(study: Study) -> JsonObject:
    """Return the entries that a study does not share with the other outcomes of its sample."""
    stored = {
        "model": study.model.to_dict(),
        "outcome": store_column(pd.Series(study.raw, name=study.model.outcome)),
    }
    if study.category:
        stored["category"] = study.category._asdict()
    return stored


def restore_outcome(
    stored: Mapping[str, Any], sample: Sample, n_dropped_missing: int | None = None
) -> Study:
    """Rebuild the study of one outcome of `sample`, from the result of `store_outcome`."""
    model = SelectionModel.from_dict(stored["model"])
    raw = restore_column(stored["outcome"])
    if len(raw) != len(sample) or not set(model.covariates) <= set(sample.frame):
        raise ValueError("its parts do not agree")
    category = None
    if stored.get("category"):
        fields = stored["category"]
        category = Category(fields["column"], fields["level"], tuple(fields["levels"]))
    scoring = describe_scoring(model)
    notes = (scoring,) if scoring else ()
    return Study(model, sample, raw.to_numpy(float), notes, n_dropped_missing, category)


def store_statuses(statuses: Integers) -> dict[str, list[int]]:
    """Return the positions of the units that have each status."""
    positions = {
        word: np.flatnonzero(statuses == status) for word, status in STATUS_BY_WORD.items()
    }
    return {word: units.tolist() for word, units in positions.items() if len(units)}


def restore_statuses(stored: Mapping[str, list[int]], n_units: int) -> Integers:
    """Return each unit's `Status`, from the result of `store_statuses`."""
    statuses = np.zeros(n_units, np.int64)
    for word, units in stored.items():
        statuses[units] = STATUS_BY_WORD[word]
    return statuses


def store_frame(frame: pd.DataFrame, names: Sequence[Hashable] | None = None) -> list[JsonObject]:
    """Return a frame's columns as plain values, under their own names or else under `names`."""
    stored_names = frame.columns if names is None else names
    return [
        store_column(column.rename(name))
        for (_, column), name in zip(frame.items(), stored_names, strict=True)
    ]


def restore_frame(stored: list[JsonObject], n_rows: int) -> pd.DataFrame:
    """Rebuild a frame from the result of `store_frame`."""
    columns = [restore_column(stored_column) for stored_column in stored]
    if any(len(column) != n_rows for column in columns):
        raise ValueError("its columns differ in length")
    return pd.DataFrame({column.name: column for column in columns}, index=range(n_rows))


def store_column(column: pd.Series) -> JsonObject:
    """Return a column as plain values. Types that JSON lacks, other than times, become text."""
    name = None if column.name is None else to_plain_level(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [to_plain_level(level) for level in column.cat.categories]
        codes = column.cat.codes.to_numpy()
        return {"name": name, "type": "category", "levels": levels, "values": codes}
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        # A zone that dateutil read from a file is known by that file's name.
        zone = None if times.tz is None else str(getattr(times.tz, "_filename", times.tz))
        ticks = times.asi8
        return {"name": name, "type": "time", "unit": times.unit, "zone": zone, "values": ticks}

    dtype = str(column.dtype)
    if _NUMERIC_DTYPE.fullmatch(dtype) and not column.isin([np.inf, -np.inf]).any():
        if isinstance(column.dtype, np.dtype):
            return {"name": name, "type": dtype, "values": column.to_numpy()}
        nullable_values = column.astype(object).where(column.notna(), None).tolist()
        return {"name": name, "type": dtype, "values": nullable_values}
    cells = [
        None if is_missing else _to_json_value(value)
        for value, is_missing in zip(column, column.isna(), strict=True)
    ]
    return {"name": name, "type": "text", "values": cells}


def restore_column(stored: Mapping[str, Any]) -> pd.Series:
    """Rebuild a column from the result of `store_column`."""
    stored_type = stored["type"]
    values = stored["values"]
    name = stored["name"]
    if stored_type == "category":
        return pd.Series(pd.Categorical.from_codes(values, stored["levels"]), name=name)
    if stored_type == "time":
        times = pd.Series(np.array(values, np.int64).astype(f"M8[{stored['unit']}]"), name=name)
        if stored["zone"] is None:
            return times
        return times.dt.tz_localize("UTC").dt.tz_convert(_parse_time_zone(stored["zone"]))
    # Plans of format version 1 hold times as text.
    if _NUMERIC_DTYPE.fullmatch(stored_type) or _DATETIME_DTYPE.fullmatch(stored_type):
        return pd.Series(values, dtype=stored_type, name=name)
    is_text = all(isinstance(value, str | None) for value in values)
    return pd.Series(values, dtype=None if is_text and values else object, name=name)


def _store_value_labels(labels_by_column: ValueLabels) -> list[list[Level]]:
    """Return a [column, code, label] for each label, since the keys of JSON cannot be numbers."""
    return [
        [name, code, label]
        for name, labels in labels_by_column.items()
        for code, label in labels.items()
    ]


def _restore_value_labels(stored: Sequence[tuple[str, Level, str]]) -> ValueLabels:
    labels_by_column: ValueLabels = {}
    for name, code, label in stored:
        labels_by_column.setdefault(name, {})[code] = label
    return labels_by_column


def _restore_index(stored: list[JsonObject]) -> pd.Index:
    levels = [restore_column(stored_level) for stored_level in stored]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])


def _to_json_value(value: object) -> Level:
    """Return a cell as JSON can hold it. JSON has no infinity, which therefore becomes text."""
    level = to_plain_level(value)
    if isinstance(level, float) and not np.isfinite(level):
        return str(level)
    return level


def _parse_time_zone(text: str) -> datetime.tzinfo:
    """Return the time zone that prints as `text`. An unknown one is UTC: the instants are kept."""
    offset = _parse_fixed_offset(text)
    if offset is not None:
        return datetime.timezone(offset)
    file_name = text.removeprefix("tzfile('").removesuffix("')")
    _, _, name = file_name.rpartition("zoneinfo/")
    if name != "UTC" and name in available_timezones():
        return ZoneInfo(name)
    return datetime.UTC


def _parse_fixed_offset(text: str) -> datetime.timedelta | None:
    """Return the offset from UTC that a zone's text states, or None if it names a place."""
    if match := _DATEUTIL_OFFSET.fullmatch(text):
        return datetime.timedelta(seconds=int(match["seconds"]))
    if match := _PYTZ_OFFSET.fullmatch(text):
        return datetime.timedelta(minutes=int(match["minutes"]))
    if match := _UTC_OFFSET.fullmatch(text):
        offset = datetime.timedelta(hours=int(match["hours"]), minutes=int(match["minutes"]))
        return -offset if match["sign"] == "-" else offset
    return None
