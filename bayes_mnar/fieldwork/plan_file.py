"""The plan's JSON format: writing it, reading it, and deciding whether a file may be replaced.

A file is one JSON object with a checksum. Every released format version stays readable, and the
functions that migrate the older ones come last.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import JsonObject
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.sample import ScreenedOut
from bayes_mnar.data.study import Study
from bayes_mnar.data.study_record import (
    CONFIDENTIALITY_NOTICE,
    restore_column,
    restore_frame,
    restore_outcome,
    restore_study,
    store_column,
    store_frame,
    store_outcome,
    store_study,
)
from bayes_mnar.design.budget import Budget, UnrecordedValues, ValuesByRow
from bayes_mnar.design.request import Request
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.fieldwork.log import Log, Wave, continue_log
from bayes_mnar.fieldwork.log_file import log_from_json, log_to_json
from bayes_mnar.fieldwork.respondent_order import has_any_outcome
from bayes_mnar.files.writing import refuse_answers
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.notes import notes_from_json, notes_to_json
from bayes_mnar.numerics.compiled import Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan

FORMAT = "bayes-mnar plan"
FORMAT_VERSION = 4
_UNRECORDED = "by unit, not recorded"
"""What a file holds for costs or answer rates that differ by unit and could not be stored."""


def write_plan(plan: Plan, path: Path) -> None:
    """Write a plan with one entry to a line, and a checksum of them all at the end."""
    digests = {}
    with open(path, "w", encoding="ascii", newline="\n") as stream:
        stream.write("{\n")
        for key, value in _iterate_entries(plan):
            text = _to_canonical_json(value)
            digests[key] = _compute_digest(text)
            stream.write(f'"{key}":{text},\n')
        stream.write(f'"sha256":"{_compute_digest(_to_canonical_json(digests))}"\n}}\n')


def read_plan(path: Path, plan_class: type[Plan]) -> Plan:
    """Check the file's format, version and checksum, and then rebuild the plan.

    The class is an argument because its module imports this one.
    """
    content = _parse_file(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise FileError(f"{path} is not a plan. Give the plan.json that was saved when planning.")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {version}, from a newer release; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes-mnar."
        )
    stored_checksum = content.pop("sha256", None)
    try:
        is_intact = stored_checksum == compute_checksum(content)
    except (ValueError, RecursionError):
        is_intact = False
    if not is_intact:
        raise FileError(
            f"{path} was edited or damaged after it was saved: its checksum does not match. The "
            "test is valid only for the plan as it was drawn. Restore the original file."
        )
    try:
        return plan_class(**_restore_fields(content))
    except LimitError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise FileError(
            f"{path} does not hold a whole plan ({type(error).__name__}: {error}). Restore the "
            "original file."
        ) from error


def compute_checksum(content: JsonObject) -> str:
    """Compute the digest of the entries' digests, which no change of layout or key order alters."""
    digests = {key: _compute_digest(_to_canonical_json(value)) for key, value in content.items()}
    return _compute_digest(_to_canonical_json(digests))


def reconcile_with_file(path: Path, plan: Plan) -> Log:
    """Return the log with which `plan` may replace a file, or raise an error if it may not.

    The file's own log is a prefix of that log, so no answer or wave is lost. A file that holds no
    answers and one wave may be replaced by any plan.
    """
    if not path.is_file() or not _has_fieldwork(path, plan.outcome_columns):
        return plan.log
    try:
        stored = read_plan(path, type(plan))
    except FileError as error:
        raise FileError(f"{error} It may hold answers, and was left as it is.") from error
    log = continue_plan(stored, plan)
    if log is None:
        raise FileError(
            f"{path} holds answers or waves that this plan lacks, and was left as it is. Open that "
            "file with load_plan() and record the new answers there, or write this plan elsewhere."
        )
    return log


def continue_plan(earlier: Plan, later: Plan) -> Log | None:
    """Return the log in which a `later` plan carries on an `earlier` one, or else None."""
    if earlier.outcomes != later.outcomes or not earlier.ids.text.equals(later.ids.text):
        return None
    has_every_corrected_column = set(earlier.state.corrections) <= set(later.study.frame)
    if not has_every_corrected_column:
        return None
    return continue_log(earlier.log, later.log, later.studies)


def _has_fieldwork(path: Path, outcome_columns: tuple[str, ...]) -> bool:
    """Return whether a file may be a plan with answers or later waves. Refuse a filled-in sheet."""
    try:
        content = _parse_file(path)
    except FileError:
        content = None
    if isinstance(content, dict) and content.get("format") == FORMAT:
        if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
            return True
        items = content.get("log", content.get("waves", []))
        return not isinstance(items, list) or len(items) > 1 or '"answers"' in json.dumps(items)

    raw = path.read_bytes()
    is_damaged_plan = FORMAT.encode() in raw
    if is_damaged_plan:
        return b'"answers":' in raw
    for name in outcome_columns:
        refuse_answers(path, name, FORMAT)
    return False


def _parse_file(path: Path) -> object:
    """Return a file's content as JSON, or raise a `FileError` that says why it has none."""
    try:
        size = path.stat().st_size
        limits.require_within(size, limits.MAX_FILE_BYTES, "bytes in a plan", "Check the path.")
        if not path.is_file():
            raise FileError(f"{path} is not a file. Give the path of plan.json itself.")
        raw = path.read_bytes()
    except OSError as error:
        raise FileError(f"{path} cannot be opened ({error.strerror}). Check the path.") from error
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise FileError(
            f"{path} is damaged, cut short or not a plan: it is not valid JSON. Give the plan.json "
            "that was saved when planning, or restore it."
        ) from error


def _to_canonical_json(value: object) -> str:
    """Return compact JSON with sorted keys, so that equal values always give the same text."""
    return json.dumps(
        value, separators=(",", ":"), sort_keys=True, allow_nan=False, default=_array_to_list
    )


def _array_to_list(values: np.ndarray) -> list[object]:
    """Return an array as a list, with None for each NaN."""
    is_nan = np.isnan(values)
    if is_nan.any():
        values = np.where(is_nan, np.array(None), values)
    return values.tolist()


def _compute_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _iterate_entries(plan: Plan) -> Iterator[tuple[str, object]]:
    """Yield each key of the file with its value, in the file's order."""
    yield "format", FORMAT
    yield "format_version", FORMAT_VERSION
    yield "notice", CONFIDENTIALITY_NOTICE
    yield "created", plan.created
    yield "versions", plan.versions
    yield "seed", plan.seed
    yield "psi_from", plan.psi_from
    yield "expected", plan.expected | {"notes": notes_to_json(plan.expected["notes"])}
    yield "request", _request_to_json(plan.request)
    yield "notes", notes_to_json(plan.notes)
    yield "priors", priors_to_dict(plan.priors)
    yield "unreachable", np.flatnonzero(plan.unreachable).tolist()
    yield "respondent_order", plan.order.tolist()
    yield "log", log_to_json(plan.log)
    yield "copied", _rows_to_json(plan.copied)
    yield "ids", store_column(plan.ids.values) | {"from_index": plan.ids.from_index}
    yield from store_study(plan.studies[0])
    yield "further_outcomes", [store_outcome(study) for study in plan.studies[1:]]


def _restore_fields(content: JsonObject) -> dict[str, Any]:
    """Return the arguments of `Plan` from a file's content, of any format version."""
    ids = Ids(restore_column(content["ids"]), bool(content["ids"]["from_index"]))
    study = restore_study(content, ids)
    expected = content["expected"]
    if content["format_version"] < FORMAT_VERSION:
        study = _migrate_screened_out(study, notes_from_json(content["notes"]))
    further_outcomes = content.get("further_outcomes", ())
    studies = (study, *(restore_outcome(stored, study.sample) for stored in further_outcomes))
    log = log_from_json(content, studies)
    copied = content.get("copied") or _migrate_copied_columns(content)
    unreachable = np.zeros(len(study), dtype=bool)
    unreachable[content["unreachable"]] = True
    order = np.array(content["respondent_order"], dtype=np.int64)
    if not _is_consistent(ids, studies, log, order):
        raise ValueError("its parts do not agree")
    return {
        "studies": studies,
        "log": log,
        "request": _request_from_json(content.get("request") or _migrate_request(expected), study),
        "unreachable": unreachable,
        "order": order,
        "copied": _rows_from_json(copied),
        "priors": priors_from_dict(content["priors"]),
        "notes": notes_from_json(content["notes"]),
        "expected": expected | {"notes": list(notes_from_json(expected["notes"]))},
        **{name: content[name] for name in ("seed", "psi_from", "versions", "created")},
    }


def _is_consistent(ids: Ids, studies: tuple[Study, ...], log: Log, order: Integers) -> bool:
    """Return whether a stored plan's parts fit each other.

    Each unit has an id, some unit was drawn and none twice, and the respondents' `order` lists each
    of them once. The logit link needs no such order.
    """
    study = studies[0]
    lists = [item.selected for item in log if isinstance(item, Wave)]
    respondents = np.flatnonzero(has_any_outcome(studies))
    return bool(
        len(ids.values) == len(study)
        and np.max(np.sum(lists, axis=0)) == 1
        and (study.model.g.is_logit or np.array_equal(np.sort(order), respondents))
    )


def _rows_to_json(rows: pd.DataFrame) -> JsonObject:
    """Return a table of some units for the file. Its index holds their positions in the study."""
    units = rows.index.tolist() if len(rows.columns) else []
    return {"units": units, "columns": store_frame(rows)}


def _rows_from_json(stored: JsonObject) -> pd.DataFrame:
    units = np.array(stored["units"], dtype=np.int64)
    return restore_frame(stored["columns"], len(units)).set_axis(units)


def _request_to_json(request: Request) -> JsonObject:
    """Return the request's and its budget's fields side by side, with lists for values by unit."""
    stored = vars(request) | vars(request.budget)
    del stored["budget"]
    for name, value in stored.items():
        if callable(value):
            stored[name] = value.values.tolist() if isinstance(value, ValuesByRow) else _UNRECORDED
    return stored


def _request_from_json(stored: JsonObject, study: Study) -> Request:
    """Invert `_request_to_json`, and check the request as if a user had made it."""
    options = dict(stored)
    for name in ("cost", "answer_rate"):
        if options.get(name) == _UNRECORDED:
            options[name] = UnrecordedValues(name)
        elif isinstance(options.get(name), list):
            values = np.array(options[name], dtype=float).reshape(len(study))
            options[name] = ValuesByRow(name, study.covariates, values)
    budget_fields = [name for name in vars(Budget()) if name in options]
    budget = Budget(**{name: options.pop(name) for name in budget_fields})
    base = Request(budget, se_tolerance=options.pop("se_tolerance"))
    return Request.from_arguments(None, base, **options)


def _migrate_request(expected: JsonObject) -> JsonObject:
    """Return what format versions 1 and 2 say of the request, in their record of the design.

    They hold the budget in words, and the level only beside a predicted power. They hold no
    floor, tolerance or values by unit.
    """
    match = re.fullmatch(r"(c1|n\*|money) = (\S+?)(?:, answer rate (.+))?", expected["budget"])
    if match is None:
        raise ValueError("its budget cannot be read")
    budget_kind, size_text, answer_rate = match.groups(default="1")
    size = float(size_text.replace(",", ""))
    budget_by_kind: dict[str, JsonObject] = {
        "c1": {"c1": size},
        "n*": {"n_recover": int(size)},
        "money": {"money": size, "cost": _UNRECORDED},
    }
    return budget_by_kind[budget_kind] | {
        "answer_rate": _UNRECORDED if answer_rate == "by unit" else float(answer_rate),
        "purpose": expected.get("purpose"),
        "target": expected.get("formula"),
        "alpha": expected.get("alpha"),
        "se_tolerance": Request.se_tolerance,
    }


def _migrate_copied_columns(content: JsonObject) -> JsonObject:
    """Return the copied columns of an older file, which holds them for its one list of contacts."""
    return {"units": content["selected"], "columns": content["contact_columns"]}


def _migrate_screened_out(study: Study, notes: tuple[str, ...]) -> Study:
    """Return the study with its screened-out units, whose number older files hold in a note."""
    match = re.search(r"([\d,]+) rows to which the question does not apply", " ".join(notes))
    if match is None:
        return study
    n_rows = int(match[1].replace(",", ""))
    survey = study.model.survey
    is_unweighted = survey is None or survey.weights is None
    screened_out = ScreenedOut(n_rows, float(n_rows) if is_unweighted else None)
    return replace(study, sample=replace(study.sample, screened_out=screened_out))
