"""A posterior as one netCDF file, which ArviZ opens too. Every released version stays readable."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes.results.named_draws import posterior_group
from bayes_mnar.bayes.samplers import Options
from bayes_mnar.data.augmented_sample import Augmented
from bayes_mnar.data.study_record import NOTICE, restore_study, store_study
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.files.atomic import replacing
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import notes_from_json, notes_to_json
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.version import __version__

if TYPE_CHECKING:
    from bayes_mnar.bayes.posterior import Posterior

FORMAT = "bayes-mnar posterior"
FORMAT_VERSION = 3
Made = TypeVar("Made")


def write(posterior: Posterior, path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write the file atomically."""
    xarray, augmented = _xarray(), posterior.augmented
    arrays: dict[str, np.ndarray] = {}
    record = {
        "written_by": __version__,
        **{key: _without_arrays(value, key, arrays) for key, value in store_study(posterior.study)},
        "priors": priors_to_dict(posterior.priors),
        "diagnostics": posterior.diagnostics.reset_index().to_dict("list"),
        **{name: notes_to_json(getattr(posterior, name)) for name in ("notes", "own_notes")},
        **{name: getattr(posterior, name) for name in ("psi_from", "seed", "options")},
    }
    # A survey's columns have the rows that were left out too.
    rows = {posterior.study.n_rows: "sampled", len(posterior.study): "row"}
    groups = {
        "posterior": posterior_group(posterior.draws, posterior.options["chains"]),
        "study": xarray.Dataset(
            {name: (rows[len(values)], values) for name, values in arrays.items()}
        ),
    }
    if augmented is not None:
        parts = {name: ("used", getattr(augmented, name)) for name in ("rows", "raw", "c_star")}
        groups["augmented"] = xarray.Dataset(parts | {"known_chance": ("row", augmented.chance)})
    if posterior.first_step is not None:
        groups["first_step"] = xarray.Dataset({"standard": (("sample", "j"), posterior.first_step)})
    text = json.dumps(record)
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "notice": NOTICE}
    tree.attrs |= {"record": text, "sha256": _checksum(text, groups)}
    with replacing(path, overwrite=overwrite) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")
    return Path(path).expanduser()


def read(source: Path, make: Callable[..., Made]) -> Made:
    """Check the file's format, version and checksum, and then rebuild the posterior with `make`."""
    xarray = _xarray()
    if not source.is_file():
        raise FileError(f"There is no file {source}. Check the path.")
    try:
        # The attributes say whose file this is before any of its arrays is read.
        with xarray.open_dataset(source, engine="h5netcdf", phony_dims="access") as root:
            attrs = dict(root.attrs)
        _require_format(source, attrs)
        with xarray.open_datatree(source, engine="h5netcdf") as tree:
            size = sum(group.nbytes for group in tree.children.values())
            limits.require_within(size, 8 * limits.MAX_FILE_BYTES, "bytes", "Check the path.")
            groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
        if _checksum(attrs["record"], groups) != attrs["sha256"]:
            raise ValueError("its checksum does not match")
        record = json.loads(attrs["record"])
        rows = {name: values.to_numpy() for name, values in groups["study"].items()}
        migrate = _from_version_1 if attrs["format_version"] == 1 else _with_arrays
        return make(**_fields(migrate(record, rows), groups))
    except (FileError, LimitError):
        raise
    except PermissionError as error:
        raise FileError(f"{source} may not be read. Check its permissions.") from error
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise FileError(
            f"{source} is damaged, edited or not a saved posterior ({error}). Restore the file "
            "that Posterior.save wrote, or fit again."
        ) from error


def _xarray() -> Any:
    """xarray, once the libraries with which it reads netCDF are known to work."""
    for name in ("h5py", "h5netcdf", "xarray"):
        try:
            module = importlib.import_module(name)
        except (ImportError, ValueError) as error:  # The latter from a build for another NumPy.
            raise FileError(
                f"Saving or opening a posterior needs the package {name}, which cannot be imported "
                f"({error}). Install it with: pip install --upgrade {name}"
            ) from error
    return module


def _without_arrays(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value`, with each array moved to `arrays` and its name left behind."""
    if isinstance(value, np.ndarray):
        arrays[place] = value
        return {"variable": place}
    if isinstance(value, dict):
        return {key: _without_arrays(part, place, arrays) for key, part in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_without_arrays(part, f"{place}_{i}", arrays) for i, part in enumerate(value)]
    return value


def _with_arrays(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    def restored(value: Any) -> Any:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return [restored(part) for part in value]
        if not isinstance(value, dict):
            return value
        if set(value) == {"variable"}:
            return arrays[value["variable"]]
        return {key: restored(part) for key, part in value.items()}

    return {key: value if key == "priors" else restored(value) for key, value in record.items()}


def _from_version_1(record: dict[str, Any], rows: dict[str, np.ndarray]) -> dict[str, Any]:
    """The study's entries, from a layout that was the posterior's own."""

    def column(values: np.ndarray, name: Any, time: Any = None, labels: Any = None) -> dict:
        if time is not None:
            return {
                "name": name,
                "type": "time",
                "unit": time[0],
                "zone": time[1],
                "values": values,
            }
        if labels is None:
            return {"name": name, "type": str(values.dtype), "values": values}
        cells = np.array([*labels, None], dtype=object)[values].tolist()
        return {"name": name, "type": "text", "values": cells}

    names = SelectionModel(**record["model"]).covariates
    covariates = [column(rows[f"covariate_{i}"], name) for i, name in enumerate(names)]
    for stored in covariates:
        if stored["name"] in record["levels"]:
            stored |= {"type": "category", "levels": record["levels"][stored["name"]]}
    return record | {
        "index": [column(rows[f"index_{i}"], **own) for i, own in enumerate(record["index"])],
        "positions": {"dropped": record["dropped"], "kept": rows["position"]},
        "outcome": column(rows["outcome"], None),
        "covariates": covariates,
    }


def _require_format(source: Path, attrs: dict[str, Any]) -> None:
    if attrs.get("format") != FORMAT:
        raise FileError(
            f"{source} is not a saved posterior. Give a file that Posterior.save wrote."
        )
    if attrs["format_version"] > FORMAT_VERSION:
        raise FileError(
            f"{source} has format version {attrs['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes-mnar."
        )


def _checksum(text: str, groups: dict[str, Any]) -> str:
    digest = hashlib.sha256(text.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(group.data_vars):
            values = group[name].to_numpy()
            values = values.astype(values.dtype.newbyteorder("<"), order="C")
            digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()


def _bare(labels: Iterable[str]) -> list[str]:
    """Labels of format version 1 keep backticks around a name that needs none."""
    return [label.replace("`", "") for label in labels]


def _fields(record: dict[str, Any], groups: dict[str, Any]) -> dict[str, Any]:
    study, stored = restore_study(record), groups["posterior"]
    for name, parameter in study.terms.parameters.items():
        if parameter.terms and _bare(stored[f"{name}_term"].to_numpy()) != _bare(parameter.terms):
            raise ValueError(f"the terms of {name} are not those of its model")
    values = {name: np.concatenate(stored[name].to_numpy()) for name in study.terms.parameters}
    augmented = None
    if "augmented" in groups:
        augmented = Augmented(study, **{k: v.to_numpy() for k, v in groups["augmented"].items()})
    Options(**record["options"])
    first_step = groups["first_step"]["standard"].to_numpy() if "first_step" in groups else None
    return {
        "draws": Draws(study.terms, study.covariates, len(study), values, study),
        "priors": priors_from_dict(record["priors"]),
        "augmented": augmented,
        "diagnostics": pd.DataFrame(record["diagnostics"]).set_index("step"),
        "first_step": first_step,
        **{name: notes_from_json(record[name]) for name in ("notes", "own_notes")},
        **{name: record[name] for name in ("psi_from", "seed", "options")},
    }
