"""The plan's JSON format. Every released version stays readable."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.sample import ScreenedOut
from bayes_mnar.data.study import Study
from bayes_mnar.data.study_record import (
    NOTICE,
    restore_column,
    restore_frame,
    restore_outcome,
    restore_study,
    store_column,
    store_frame,
    store_outcome,
    store_study,
)
from bayes_mnar.design.budget import Budget, ByRow, Unrecorded
from bayes_mnar.design.request import Request
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.fieldwork.log import Log, Wave, continue_log
from bayes_mnar.fieldwork.log_file import log_from_json, log_to_json
from bayes_mnar.files.writing import refuse_answers
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.notes import notes_from_json, notes_to_json

FORMAT = "bayes-mnar plan"
FORMAT_VERSION = 4
_UNRECORDED = "by unit, not recorded"
Made = TypeVar("Made")


def write(plan: Any, path: Path) -> None:
    """One entry to a line, with a checksum of them all at the end."""
    digests = {}
    with open(path, "w", encoding="ascii", newline="\n") as stream:
        stream.write("{\n")
        for key, value in _entries(plan):
            text = _canonical(value)
            digests[key] = _digest(text)
            stream.write(f'"{key}":{text},\n')
        stream.write(f'"sha256":"{_digest(_canonical(digests))}"\n}}\n')


def log_to_replace(path: Path, plan: Any) -> Log:
    """Return the log with which `plan` may replace a file. The file's own is a prefix of it.

    A file that holds no answers and one wave may be replaced by any plan.
    """
    if not path.is_file() or not _holds_fieldwork(path, plan.outcome_columns):
        return plan.log
    try:
        stored = read(path, type(plan))
    except FileError as error:
        raise FileError(f"{error} It may hold answers, and was left as it is.") from error
    log = continue_plan(stored, plan)
    if log is None:
        raise FileError(
            f"{path} holds answers or waves that this plan lacks, and was left as it is. Open that "
            "file with load_plan and record the new answers there, or write this plan elsewhere."
        )
    return log


def continue_plan(earlier: Any, later: Any) -> Log | None:
    """Return the log in which a `later` plan carries on an `earlier` one, if it does."""
    if earlier.outcomes != later.outcomes or not earlier.ids.text.equals(later.ids.text):
        return None
    if not set(earlier.state.corrections) <= set(later.study.frame):
        return None
    return continue_log(earlier.log, later.log, later.studies)


def _holds_fieldwork(path: Path, outcome_columns: tuple[str, ...]) -> bool:
    """Return whether a file may be a plan with answers or later waves. Refuse a filled-in sheet."""
    try:
        content = _parse(path)
    except FileError:
        content = None
    if isinstance(content, dict) and content.get("format") == FORMAT:
        if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
            return True
        items = content.get("log", content.get("waves", []))
        return not isinstance(items, list) or len(items) > 1 or '"answers"' in json.dumps(items)
    raw = path.read_bytes()
    if FORMAT.encode() in raw:
        return b'"answers":' in raw
    for name in outcome_columns:
        refuse_answers(path, name, FORMAT)
    return False


def checksum(content: dict[str, Any]) -> str:
    """The digest of the entries' digests, which no change of layout or key order alters."""
    return _digest(_canonical({key: _digest(_canonical(value)) for key, value in content.items()}))


def _canonical(value: Any) -> str:
    return json.dumps(
        value, separators=(",", ":"), sort_keys=True, allow_nan=False, default=_listed
    )


def _listed(values: np.ndarray) -> list[Any]:
    """An array of the record, with null for a gap."""
    gaps = np.isnan(values)
    return (np.where(gaps, np.array(None), values) if gaps.any() else values).tolist()


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _entries(plan: Any) -> Iterator[tuple[str, Any]]:
    yield from {"format": FORMAT, "format_version": FORMAT_VERSION, "notice": NOTICE}.items()
    for name in ("created", "versions", "seed", "psi_from"):
        yield name, getattr(plan, name)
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


def _rows_to_json(rows: pd.DataFrame) -> dict[str, Any]:
    """A table of some units, which its index gives by position."""
    units = rows.index.tolist() if len(rows.columns) else []
    return {"units": units, "columns": store_frame(rows)}


def _rows_from_json(stored: dict[str, Any]) -> pd.DataFrame:
    units = np.array(stored["units"], dtype=np.int64)
    return restore_frame(stored["columns"], len(units)).set_axis(units)


def read(path: Path, make: Callable[..., Made]) -> Made:
    """Check the file's format, version and checksum, and then rebuild the plan with `make`."""
    content = _parse(path)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise FileError(f"{path} is not a plan. Give the plan.json that was saved when planning.")
    version = content.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {version}, from a newer release; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes-mnar."
        )
    stated = content.pop("sha256", None)
    try:
        intact = stated == checksum(content)
    except (ValueError, RecursionError):
        intact = False
    if not intact:
        raise FileError(
            f"{path} was edited or damaged after it was saved: its checksum does not match. The "
            "test is valid only for the plan as it was drawn. Restore the original file."
        )
    try:
        return make(**_fields(content))
    except LimitError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise FileError(
            f"{path} does not hold a whole plan ({type(error).__name__}: {error}). Restore the "
            "original file."
        ) from error


def _parse(path: Path) -> Any:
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


def _request_to_json(request: Request) -> dict[str, Any]:
    """The request's and its budget's fields side by side, with a list for values by unit."""
    stored = vars(request) | vars(request.budget)
    del stored["budget"]
    for name, given in stored.items():
        if callable(given):
            stored[name] = given.values.tolist() if isinstance(given, ByRow) else _UNRECORDED
    return stored


def _request_from_json(stored: dict[str, Any], study: Study) -> Request:
    stored = dict(stored)
    for name in ("cost", "answer_rate"):
        if stored.get(name) == _UNRECORDED:
            stored[name] = Unrecorded(name)
        elif isinstance(stored.get(name), list):
            values = np.array(stored[name], dtype=float).reshape(len(study))
            stored[name] = ByRow(name, study.covariates, values)
    budget = Budget(**{name: stored.pop(name) for name in vars(Budget()) if name in stored})
    base = Request(budget, se_tolerance=stored.pop("se_tolerance"))
    return Request.of(None, base, **stored)


def _old_request(expected: dict[str, Any]) -> dict[str, Any]:
    """What versions 1 and 2 say of the request, in their record of the design.

    They hold the budget in words, and the level only beside a predicted power. They hold no
    floor, tolerance or values by unit.
    """
    words = re.fullmatch(r"(c1|n\*|money) = (\S+?)(?:, answer rate (.+))?", expected["budget"])
    if words is None:
        raise ValueError("its budget cannot be read")
    size, rate = float(words[2].replace(",", "")), words[3] or "1"
    budgets: dict[str, dict[str, Any]] = {
        "c1": {"c1": size},
        "n*": {"n_recover": int(size)},
        "money": {"money": size, "cost": _UNRECORDED},
    }
    return budgets[words[1]] | {
        "answer_rate": _UNRECORDED if rate == "by unit" else float(rate),
        "purpose": expected.get("purpose"),
        "target": expected.get("formula"),
        "alpha": expected.get("alpha"),
        "se_tolerance": Request.se_tolerance,
    }


def _with_screened_out(study: Study, notes: tuple[str, ...]) -> Study:
    """Return the study with its screened-out units, whose number older files hold in words."""
    words = re.search(r"([\d,]+) rows to which the question does not apply", " ".join(notes))
    if words is None:
        return study
    size, survey = int(words[1].replace(",", "")), study.model.survey
    weight = float(size) if survey is None or survey.weights is None else None
    return replace(study, sample=replace(study.sample, screened_out=ScreenedOut(size, weight)))


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    ids = Ids(restore_column(content["ids"]), bool(content["ids"]["from_index"]))
    study, expected = restore_study(content, ids), content["expected"]
    if content["format_version"] < FORMAT_VERSION:
        study = _with_screened_out(study, notes_from_json(content["notes"]))
    further = content.get("further_outcomes", ())
    studies = (study, *(restore_outcome(stored, study.sample) for stored in further))
    log = log_from_json(content, studies)
    waves = [item for item in log if isinstance(item, Wave)]
    copied = content.get("copied") or {
        "units": content["selected"],
        "columns": content["contact_columns"],
    }
    unreachable = np.zeros(len(study), dtype=bool)
    unreachable[content["unreachable"]] = True
    order = np.array(content["respondent_order"], dtype=np.int64)
    known = np.flatnonzero(np.any([~each.missing for each in studies], axis=0))
    whole = (
        len(ids.values) == len(study)
        and np.max(np.sum([wave.selected for wave in waves], axis=0)) == 1
        and (study.model.g.is_logit or np.array_equal(np.sort(order), known))
    )
    if not whole:
        raise ValueError("its parts do not agree")
    return {
        "studies": studies,
        "log": log,
        "request": _request_from_json(content.get("request") or _old_request(expected), study),
        "unreachable": unreachable,
        "order": order,
        "copied": _rows_from_json(copied),
        "priors": priors_from_dict(content["priors"]),
        "notes": notes_from_json(content["notes"]),
        "expected": expected | {"notes": list(notes_from_json(expected["notes"]))},
        **{name: content[name] for name in ("seed", "psi_from", "versions", "created")},
    }
