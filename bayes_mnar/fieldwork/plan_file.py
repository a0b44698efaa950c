"""The plan's JSON format. Every released version stays readable."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bayes_mnar import limits
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.record import (
    NOTICE,
    restore_column,
    restore_frame,
    restore_study,
    store_column,
    store_frame,
    store_study,
)
from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import Budget, ByRow, Unrecorded
from bayes_mnar.design.request import Request
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.model.region import Region
from bayes_mnar.notes import notes_from_json, notes_to_json

FORMAT = "bayes-mnar plan"
FORMAT_VERSION = 3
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
    yield "region", plan.recovery.to_dict()
    yield "c2", plan.c2
    yield "selected", np.flatnonzero(plan.selected).tolist()
    yield "unreachable", np.flatnonzero(plan.unreachable).tolist()
    yield "respondent_order", plan.order.tolist()
    yield "probability", plan.chance.tolist()
    yield "contact_columns", store_frame(plan.extra)
    yield "ids", store_column(plan.ids.values) | {"from_index": plan.ids.from_index}
    yield from store_study(plan.study)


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
        limits.require_within(size, limits.FILE_BYTES, "bytes in a plan", "Check the path.")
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
    return Request.of(None, Request(budget, se_tolerance=stored.pop("se_tolerance")), **stored)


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


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    ids = Ids(restore_column(content["ids"]), bool(content["ids"]["from_index"]))
    study, expected = restore_study(content, ids), content["expected"]
    size, model = len(study), study.model
    chance = np.array(content["probability"], dtype=float)
    selected, unreachable = np.zeros((2, size), dtype=bool)
    selected[content["selected"]], unreachable[content["unreachable"]] = True, True
    order = np.array(content["respondent_order"], dtype=np.int64)
    whole = (
        len(ids.values) == len(chance) == size
        and ((chance >= 0) & (chance <= 1)).all()
        and (study.sample.contactable & (chance > 0))[selected].all()
        and (model.g.is_logit or np.array_equal(np.sort(order), np.flatnonzero(~study.missing)))
    )
    if not whole:
        raise ValueError("its parts do not agree")
    return {
        "study": study,
        "request": _request_from_json(content.get("request") or _old_request(expected), study),
        "region": None if content["region"] is None else Region.from_dict(content["region"]),
        "chance": chance,
        "selected": selected,
        "unreachable": unreachable,
        "order": order,
        "extra": restore_frame(content["contact_columns"], int(selected.sum())),
        "priors": priors_from_dict(content["priors"]),
        "notes": notes_from_json(content["notes"]),
        "expected": expected | {"notes": list(notes_from_json(expected["notes"]))},
        **{name: content[name] for name in ("seed", "psi_from", "versions", "created")},
    }
