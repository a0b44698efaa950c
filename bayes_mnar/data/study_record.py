"""A study's record as plain values. Plans and posteriors both store this, and nothing else of it.

A column is a dictionary with its `name`, `type` and `values`. Values that are all numbers come as
a NumPy array, which a plan writes as a JSON list and a posterior as a netCDF variable.
"""

import datetime
import re
from collections.abc import Iterator, Mapping
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import Category, scoring_note
from bayes_mnar.data.sample import Sample, ScreenedOut
from bayes_mnar.data.study import Study
from bayes_mnar.data.survey import design_of
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.dispositions import WORDS
from bayes_mnar.files.labels import ValueLabels
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Integers

NOTICE = "This file holds study data. Store and share it as you do the data. Do not edit it."
_NUMERIC = re.compile(r"bool|boolean|[uU]?[iI]nt(8|16|32|64)|[fF]loat(32|64)")


def store_study(study: Study) -> Iterator[tuple[str, Any]]:
    """The entries of a study, one at a time, since each may be large."""
    yield from store_outcome(study).items()
    yield "index", store_frame(study.labels.to_frame(index=False), study.labels.names)
    dropped = {"dropped": study.sample.dropped, "dropped_missing": study.dropped_missing}
    yield "positions", dropped | {"kept": study.positions if study.sample.dropped else None}
    yield (
        "survey",
        None if study.survey_design is None else store_frame(study.survey_design.columns),
    )
    if study.sample.responded or not np.array_equal(study.sample.contactable, study.missing):
        units = np.flatnonzero(study.sample.contactable)
        yield "contactable", {"units": units, "responded": study.sample.responded}
    yield "covariates", store_frame(study.frame)
    if labels := study.sample.value_labels:
        yield "value_labels", [[name, *pair] for name in labels for pair in labels[name].items()]
    if study.sample.statuses is not None:
        yield "stage_one_statuses", store_statuses(study.sample.statuses)
    if study.sample.screened_out.size:
        yield "screened_out", study.sample.screened_out._asdict()
    if study.sample.codes:
        yield "codes", study.sample.codes.to_dict()
    if study.sample.codebook:
        yield "codebook", dict(study.sample.codebook)


def store_statuses(statuses: Integers) -> dict[str, list[int]]:
    """Return the positions of the units that have each status."""
    positions = {word: np.flatnonzero(statuses == status) for word, status in WORDS.items()}
    return {word: units.tolist() for word, units in positions.items() if len(units)}


def restore_statuses(stored: Mapping[str, list[int]], size: int) -> Integers:
    """Return each of so many units' `Status`, from the result of `store_statuses`."""
    statuses = np.zeros(size, np.int64)
    for word, units in stored.items():
        statuses[units] = WORDS[word]
    return statuses


def store_outcome(study: Study) -> dict[str, Any]:
    """What is a study's own, and is not shared with the other outcomes of its sample."""
    own = {"model": study.model.to_dict()}
    own["outcome"] = store_column(pd.Series(study.raw, name=study.model.outcome))
    return own | ({"category": study.category._asdict()} if study.category else {})


def restore_outcome(stored: Mapping[str, Any], sample: Sample, lost: int | None = None) -> Study:
    """The inverse of `store_outcome`."""
    model, raw = SelectionModel.from_dict(stored["model"]), restore_column(stored["outcome"])
    if len(raw) != len(sample) or not set(model.covariates) <= set(sample.frame):
        raise ValueError("its parts do not agree")
    of = stored.get("category")
    category = Category(of["column"], of["level"], tuple(of["levels"])) if of else None
    choices = tuple(filter(None, [scoring_note(model)]))
    return Study(model, sample, raw.to_numpy(float), choices, lost, category)


def restore_study(stored: Mapping[str, Any], ids: Ids | None = None) -> Study:
    """The inverse of `store_study`. Parts that do not agree raise a ValueError."""
    model, raw = SelectionModel.from_dict(stored["model"]), restore_column(stored["outcome"])
    index = [restore_column(part) for part in stored["index"]]
    labels = pd.MultiIndex.from_arrays(index) if len(index) > 1 else pd.Index(index[0])
    kept, dropped = stored["positions"]["kept"], int(stored["positions"]["dropped"])
    positions = np.arange(len(raw)) if kept is None else np.array(kept, dtype=np.int64)
    if not len(labels) == len(positions) == len(raw):
        raise ValueError("its parts do not agree")
    frame = restore_frame(stored["covariates"], len(raw))
    design, lost = None, stored["positions"].get("dropped_missing")
    if model.survey is not None:
        table = restore_frame(stored["survey"], len(raw) + dropped)
        design = design_of(model.survey, table, positions)
    named: ValueLabels = {}
    for name, code, label in stored.get("value_labels", ()):
        named.setdefault(name, {})[code] = label
    contactable, responded = raw.isna().to_numpy(), None
    if stated := stored.get("contactable"):
        contactable, responded = np.isin(np.arange(len(raw)), stated["units"]), stated["responded"]
    statuses = stored.get("stage_one_statuses")
    sample = Sample(
        frame,
        contactable,
        labels,
        positions,
        dropped=dropped,
        survey_design=design,
        ids=ids,
        value_labels=named,
        responded=responded,
        statuses=None if statuses is None else restore_statuses(statuses, len(raw)),
        screened_out=ScreenedOut(**stored.get("screened_out", {})),
        codes=StudyCodes(**stored.get("codes", {})),
        codebook=Codebook(stored.get("codebook", {})),
    )
    return restore_outcome(stored, sample, lost)


def store_frame(frame: pd.DataFrame, names: Any = None) -> list[dict[str, Any]]:
    """The columns, under their own names or others."""
    pairs = zip(frame.items(), frame.columns if names is None else names, strict=True)
    return [store_column(column.rename(name)) for (_, column), name in pairs]


def restore_frame(stored: list[dict[str, Any]], size: int) -> pd.DataFrame:
    """The inverse of `store_frame`."""
    columns = [restore_column(part) for part in stored]
    if any(len(column) != size for column in columns):
        raise ValueError("its columns differ in length")
    return pd.DataFrame({column.name: column for column in columns}, index=range(size))


def store_column(column: pd.Series) -> dict[str, Any]:
    """One column. Types that JSON lacks, other than times, are kept as their text."""
    head, kind = (
        {"name": None if column.name is None else to_plain_level(column.name)},
        str(column.dtype),
    )
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [to_plain_level(level) for level in column.cat.categories]
        return head | {"type": "category", "levels": levels, "values": column.cat.codes.to_numpy()}
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column)
        zone = None if times.tz is None else str(getattr(times.tz, "_filename", times.tz))
        return head | {"type": "time", "unit": times.unit, "zone": zone, "values": times.asi8}
    if _NUMERIC.fullmatch(kind) and not column.isin([np.inf, -np.inf]).any():
        if isinstance(column.dtype, np.dtype):
            return head | {"type": kind, "values": column.to_numpy()}
        cells = column.astype(object).where(column.notna(), None)
        return head | {"type": kind, "values": cells.tolist()}
    pairs = zip(column, column.isna(), strict=True)
    return head | {"type": "text", "values": [None if gap else _cell(v) for v, gap in pairs]}


def _cell(value: Any) -> Any:
    value = to_plain_level(value)
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def restore_column(stored: Mapping[str, Any]) -> pd.Series:
    """The inverse of `store_column`."""
    kind, values, name = stored["type"], stored["values"], stored["name"]
    if kind == "category":
        return pd.Series(pd.Categorical.from_codes(values, stored["levels"]), name=name)
    if kind == "time":
        times = pd.Series(np.array(values, np.int64).astype(f"M8[{stored['unit']}]"), name=name)
        zone = stored["zone"]
        return times if zone is None else times.dt.tz_localize("UTC").dt.tz_convert(_zone(zone))
    # Plans of format version 1 hold times as text.
    if _NUMERIC.fullmatch(kind) or re.fullmatch(r"datetime64\[[mun]?s\]", kind):
        return pd.Series(values, dtype=kind, name=name)
    is_text = all(isinstance(value, str | None) for value in values)
    return pd.Series(values, dtype=None if is_text and values else object, name=name)


def _zone(text: str) -> datetime.tzinfo:
    """The time zone that prints as `text`. UTC stands in for any other: the instants are kept."""
    for pattern, seconds in (
        (r"tzoffset\(.*, (-?\d+)\)", lambda s: int(s)),
        (r"pytz\.FixedOffset\((-?\d+)\)", lambda minutes: 60 * int(minutes)),
        (r"UTC([+-])(\d\d):(\d\d)", lambda s, h, m: int(f"{s}1") * (3600 * int(h) + 60 * int(m))),
    ):
        if found := re.fullmatch(pattern, text):
            return datetime.timezone(datetime.timedelta(seconds=seconds(*found.groups())))
    name = text.removeprefix("tzfile('").removesuffix("')").rpartition("zoneinfo/")[2]
    return ZoneInfo(name) if name != "UTC" and name in available_timezones() else datetime.UTC
