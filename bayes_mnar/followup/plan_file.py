"""The plan's JSON format. Every released version stays readable."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.frames import plain
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel

FORMAT = "bayes-mnar plan"
FORMAT_VERSION = 1
_NOTICE = "This file holds study data. Store and share it as you do the data. Do not edit it."
_NUMERIC = re.compile(r"bool|boolean|[uU]?[iI]nt(8|16|32|64)|[fF]loat(32|64)")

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
    return json.dumps(value, separators=(",", ":"), sort_keys=True, allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _entries(plan: Any) -> Iterator[tuple[str, Any]]:
    study = plan.study
    yield from {"format": FORMAT, "format_version": FORMAT_VERSION, "notice": _NOTICE}.items()
    for name in ("created", "versions", "seed", "psi_from", "expected", "notes"):
        yield name, getattr(plan, name)
    yield "model", plan.model.to_dict()
    yield "priors", priors_to_dict(plan.priors)
    yield "region", None if plan.region is None else plan.region.to_dict()
    yield "c2", plan.c2
    yield "selected", np.flatnonzero(plan.selected).tolist()
    yield "unreachable", np.flatnonzero(plan.unreachable).tolist()
    yield "respondent_order", plan.order.tolist()
    yield "probability", plan.chance.tolist()
    yield "contact_columns", _store_frame(plan.extra)
    yield "ids", _store(plan.ids.values) | {"from_index": plan.ids.from_index}
    yield "index", _store_frame(study.labels.to_frame(index=False), study.labels.names)
    yield (
        "positions",
        {"dropped": study.dropped, "kept": study.positions.tolist() if study.dropped else None},
    )
    yield "outcome", _store(pd.Series(study.raw, name=plan.model.outcome))
    yield "covariates", _store_frame(study.frame)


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


def _fields(content: dict[str, Any]) -> dict[str, Any]:
    model, raw = SelectionModel(**content["model"]), _restore(content["outcome"]).to_numpy(float)
    size, index = len(raw), [_restore(part) for part in content["index"]]
    labels = pd.MultiIndex.from_arrays(index) if len(index) > 1 else pd.Index(index[0])
    kept, dropped = content["positions"]["kept"], content["positions"]["dropped"]
    positions = np.arange(size) if kept is None else np.array(kept, dtype=np.int64)
    frame = _restore_frame(content["covariates"], size)
    study = Study(model, frame[list(model.covariates)], raw, labels, positions, int(dropped))
    ids = Ids(_restore(content["ids"]), bool(content["ids"]["from_index"]))
    chance = np.array(content["probability"], dtype=float)
    selected, unreachable = np.zeros((2, size), dtype=bool)
    selected[content["selected"]], unreachable[content["unreachable"]] = True, True
    order = np.array(content["respondent_order"], dtype=np.int64)
    whole = (
        len(labels) == len(positions) == len(ids.values) == len(chance) == size
        and ((chance >= 0) & (chance <= 1)).all()
        and (study.missing & (chance > 0))[selected].all()
        and (model.g.is_logit or np.array_equal(np.sort(order), np.flatnonzero(~study.missing)))
    )
    if not whole:
        raise ValueError("its parts do not agree")
    return {
        "study": study,
        "ids": ids,
        "region": None if content["region"] is None else Region.from_dict(content["region"]),
        "chance": chance,
        "selected": selected,
        "unreachable": unreachable,
        "order": order,
        "extra": _restore_frame(content["contact_columns"], int(selected.sum())),
        "priors": priors_from_dict(content["priors"]),
        "notes": tuple(map(str, content["notes"])),
        **{name: content[name] for name in ("seed", "psi_from", "expected", "versions", "created")},
    }


def _store_frame(frame: pd.DataFrame, names: Any = None) -> list[dict[str, Any]]:
    pairs = zip(frame.items(), frame.columns if names is None else names, strict=True)
    return [_store(column.rename(name)) for (_, column), name in pairs]


def _restore_frame(stored: list[dict[str, Any]], size: int) -> pd.DataFrame:
    columns = [_restore(part) for part in stored]
    if any(len(column) != size for column in columns):
        raise ValueError("its columns differ in length")
    return pd.DataFrame({column.name: column for column in columns}, index=range(size))


def _store(column: pd.Series) -> dict[str, Any]:
    """A column as JSON, with null for a gap. Types that JSON lacks are kept as their text."""
    name = None if column.name is None else plain(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [plain(level) for level in column.cat.categories]
        return {
            "name": name,
            "type": "category",
            "levels": levels,
            "values": column.cat.codes.tolist(),
        }
    kind = str(column.dtype)
    if _NUMERIC.fullmatch(kind) and not column.isin([np.inf, -np.inf]).any():
        values = column.astype(object).where(column.notna(), None) if column.hasnans else column
        return {"name": name, "type": kind, "values": values.tolist()}
    cells = [
        None if gap else _cell(value) for value, gap in zip(column, column.isna(), strict=True)
    ]
    return {
        "name": name,
        "type": kind if kind.startswith("datetime64") and "," not in kind else "text",
        "values": cells,
    }


def _cell(value: Any) -> Any:
    value = plain(value)
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def _restore(stored: dict[str, Any]) -> pd.Series:
    kind, values, name = stored["type"], stored["values"], stored["name"]
    if kind == "category":
        return pd.Series(pd.Categorical.from_codes(values, stored["levels"]), name=name)
    if _NUMERIC.fullmatch(kind) or re.fullmatch(r"datetime64\[[mun]?s\]", kind):
        return pd.Series(values, dtype=kind, name=name)
    is_text = all(isinstance(value, str | None) for value in values)
    return pd.Series(values, dtype=None if is_text and values else object, name=name)
