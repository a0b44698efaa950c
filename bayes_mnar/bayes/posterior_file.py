"""A posterior as one netCDF file, which ArviZ opens too. Every released version stays readable.

The file's attributes give its format, a JSON *record* of all that is not an array, and a checksum.
Its groups are:

posterior
    The draws, by chain and draw.
study
    The study's columns. The record refers to each as ``{"variable": name}``.
augmented, first_step
    After a follow-up: the augmented sample, and the draws of step 1 of the cut posterior.
"""

from __future__ import annotations

import hashlib
import importlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.aliases import FilePath, JsonObject
from bayes_mnar.bayes.results.inference_data import build_posterior_group
from bayes_mnar.bayes.samplers import SamplerOptions
from bayes_mnar.bayes.samplers.sampling import PosteriorFields
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.study import Study
from bayes_mnar.data.study_record import CONFIDENTIALITY_NOTICE, restore_study, store_study
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.files.atomic import replace_atomically
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.notes import notes_from_json, notes_to_json
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.version import __version__

if TYPE_CHECKING:
    from xarray import Dataset

    from bayes_mnar.bayes.posterior import Posterior

FORMAT = "bayes-mnar posterior"
FORMAT_VERSION = 3

Arrays = dict[str, np.ndarray]
"""The variables of the group "study", by name."""


# Writing.


def write_posterior(posterior: Posterior, path: FilePath, *, overwrite: bool) -> Path:
    """Write the file atomically, and return its path."""
    xarray = _import_xarray()
    record, arrays = _build_record(posterior)
    groups = _build_groups(posterior, arrays)
    record_text = json.dumps(record)
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "notice": CONFIDENTIALITY_NOTICE,
        "record": record_text,
        "sha256": _compute_checksum(record_text, groups),
    }
    with replace_atomically(path, overwrite=overwrite) as temporary_path:
        tree.to_netcdf(temporary_path, engine="h5netcdf")
    return Path(path).expanduser()


def _build_record(posterior: Posterior) -> tuple[JsonObject, Arrays]:
    """Return the JSON record, and the study's arrays that it refers to."""
    arrays: Arrays = {}
    study_entries = {
        key: _extract_arrays(entry, key, arrays) for key, entry in store_study(posterior.study)
    }
    record = {
        "written_by": __version__,
        **study_entries,
        "priors": priors_to_dict(posterior.priors),
        "diagnostics": posterior.diagnostics.reset_index().to_dict("list"),
        "notes": notes_to_json(posterior.notes),
        "own_notes": notes_to_json(posterior.own_notes),
        "psi_from": posterior.psi_from,
        "seed": posterior.seed,
        "options": posterior.options,
    }
    return record, arrays


def _extract_arrays(entry: object, name: str, arrays: Arrays) -> object:
    """Return `entry` with each array in it moved to `arrays`, and a reference left in its place."""
    if isinstance(entry, np.ndarray):
        arrays[name] = entry
        return {"variable": name}
    if isinstance(entry, dict):
        return {key: _extract_arrays(part, name, arrays) for key, part in entry.items()}
    if isinstance(entry, list) and entry and isinstance(entry[0], dict):
        return [_extract_arrays(part, f"{name}_{i}", arrays) for i, part in enumerate(entry)]
    return entry


def _build_groups(posterior: Posterior, arrays: Arrays) -> dict[str, Dataset]:
    """Return the file's groups, by name."""
    from xarray import Dataset

    # A survey's columns have the rows that were left out too.
    dimension_by_length = {posterior.study.n_rows: "sampled", len(posterior.study): "row"}
    columns = {name: (dimension_by_length[len(array)], array) for name, array in arrays.items()}
    groups = {
        "posterior": build_posterior_group(posterior.draws, posterior.options["chains"]),
        "study": Dataset(columns),
    }
    augmented = posterior.augmented
    if augmented is not None:
        groups["augmented"] = Dataset(
            {
                "rows": ("used", augmented.rows),
                "raw": ("used", augmented.raw),
                "c_star": ("used", augmented.c_star),
                "known_chance": ("row", augmented.recovery_probability),
            }
        )
    if posterior.first_step is not None:
        groups["first_step"] = Dataset({"standard": (("sample", "j"), posterior.first_step)})
    return groups


# Reading.


def read_posterior_fields(path: Path) -> PosteriorFields:
    """Check a file's format, version and checksum, and return the fields of its `Posterior`."""
    xarray = _import_xarray()
    if not path.is_file():
        raise FileError(f"There is no file {path}. Check the path.")
    try:
        # The attributes say whose file this is before any of its arrays is read.
        with xarray.open_dataset(path, engine="h5netcdf", phony_dims="access") as root:
            attrs = dict(root.attrs)
        _require_format(path, attrs)
        with xarray.open_datatree(path, engine="h5netcdf") as tree:
            n_bytes = sum(group.nbytes for group in tree.children.values())
            limits.require_within(n_bytes, 8 * limits.MAX_FILE_BYTES, "bytes", "Check the path.")
            groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
        if _compute_checksum(attrs["record"], groups) != attrs["sha256"]:
            raise ValueError("its checksum does not match")

        record = json.loads(attrs["record"])
        arrays = {name: variable.to_numpy() for name, variable in groups["study"].items()}
        if attrs["format_version"] == 1:
            record = _migrate_version_1(record, arrays)
        else:
            record = _restore_record(record, arrays)
        return _restore_fields(record, groups)
    except (FileError, LimitError):
        raise
    except PermissionError as error:
        raise FileError(f"{path} cannot be read. Check its permissions.") from error
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise FileError(
            f"{path} is damaged, edited or not a saved posterior ({error}). Restore the file "
            "that save() wrote, or fit again."
        ) from error


def _require_format(path: Path, attrs: JsonObject) -> None:
    """Refuse a file that is not a saved posterior, or that a later release wrote."""
    if attrs.get("format") != FORMAT:
        raise FileError(f"{path} is not a saved posterior. Give a file that save() wrote.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {attrs['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade bayes-mnar."
        )


def _restore_record(record: JsonObject, arrays: Arrays) -> JsonObject:
    """Put the arrays back in the record. The priors hold none, and are keyed by users' terms."""
    return {
        key: entry if key == "priors" else _insert_arrays(entry, arrays)
        for key, entry in record.items()
    }


def _insert_arrays(entry: object, arrays: Arrays) -> object:
    """Return `entry` with each reference replaced by its array: undo `_extract_arrays`."""
    if isinstance(entry, list) and entry and isinstance(entry[0], dict):
        return [_insert_arrays(part, arrays) for part in entry]
    if not isinstance(entry, dict):
        return entry
    if set(entry) == {"variable"}:
        return arrays[entry["variable"]]
    return {key: _insert_arrays(part, arrays) for key, part in entry.items()}


def _restore_fields(record: JsonObject, groups: Mapping[str, Dataset]) -> PosteriorFields:
    """Rebuild the fields of a `Posterior` from the record, with its arrays, and the groups."""
    study = restore_study(record)
    draws = _restore_draws(study, groups["posterior"])
    augmented = None
    if "augmented" in groups:
        columns = {name: variable.to_numpy() for name, variable in groups["augmented"].items()}
        augmented = AugmentedSample(study, **columns)
    SamplerOptions(**record["options"])  # This raises if they are not valid.
    first_step = groups["first_step"]["standard"].to_numpy() if "first_step" in groups else None
    return PosteriorFields(
        draws=draws,
        priors=priors_from_dict(record["priors"]),
        augmented=augmented,
        diagnostics=pd.DataFrame(record["diagnostics"]).set_index("step"),
        first_step=first_step,
        notes=notes_from_json(record["notes"]),
        own_notes=notes_from_json(record["own_notes"]),
        psi_from=record["psi_from"],
        seed=record["seed"],
        options=record["options"],
    )


def _restore_draws(study: Study, group: Dataset) -> Draws:
    """Check that the stored terms are the model's, and join the chains of each parameter."""
    for name, parameter in study.terms.parameters.items():
        if not parameter.terms:
            continue
        stored_terms = group[f"{name}_term"].to_numpy()
        if _remove_backticks(stored_terms) != _remove_backticks(parameter.terms):
            raise ValueError(f"the terms of {name} are not those of its model")
    values = {name: np.concatenate(group[name].to_numpy()) for name in study.terms.parameters}
    return Draws(study.terms, study.covariates, len(study), values, study)


def _remove_backticks(terms: Iterable[str]) -> list[str]:
    """Remove backticks, which format version 1 keeps around a name that needs none."""
    return [term.replace("`", "") for term in terms]


def _migrate_version_1(record: JsonObject, arrays: Arrays) -> JsonObject:
    """Add the entries that `restore_study` reads to a record of version 1, which had its own."""
    covariates = []
    for i, name in enumerate(SelectionModel(**record["model"]).covariates):
        column = _migrate_column(arrays[f"covariate_{i}"], name)
        if name in record["levels"]:
            column |= {"type": "category", "levels": record["levels"][name]}
        covariates.append(column)
    index = [
        _migrate_column(arrays[f"index_{i}"], **description)
        for i, description in enumerate(record["index"])
    ]
    return record | {
        "index": index,
        "positions": {"dropped": record["dropped"], "kept": arrays["position"]},
        "outcome": _migrate_column(arrays["outcome"], None),
        "covariates": covariates,
    }


def _migrate_column(
    values: np.ndarray, name: object, time: list[str] | None = None, labels: list | None = None
) -> JsonObject:
    """Return a column of version 1 as `restore_column` reads it.

    Times have their unit and zone in `time`. Text is stored as codes for its `labels`, with -1 for
    a blank.
    """
    if time is not None:
        return {"name": name, "type": "time", "unit": time[0], "zone": time[1], "values": values}
    if labels is None:
        return {"name": name, "type": str(values.dtype), "values": values}
    cells = np.array([*labels, None], dtype=object)[values].tolist()
    return {"name": name, "type": "text", "values": cells}


# What writing and reading share.


def _import_xarray() -> ModuleType:
    """Return xarray, once the libraries with which it reads netCDF are known to work."""
    for name in ("h5py", "h5netcdf", "xarray"):
        try:
            module = importlib.import_module(name)
        except (ImportError, ValueError) as error:  # The latter from a build for another NumPy.
            raise FileError(
                f"Saving or opening a posterior needs the package {name}, which cannot be imported "
                f"({error}). Install it with: pip install --upgrade {name}"
            ) from error
    return module


def _compute_checksum(record_text: str, groups: Mapping[str, Dataset]) -> str:
    """Return the SHA-256 of the record and of every array, whatever the machine's byte order."""
    digest = hashlib.sha256(record_text.encode())
    for _, group in sorted(groups.items()):
        for name in sorted(group.data_vars):
            values = group[name].to_numpy()
            values = values.astype(values.dtype.newbyteorder("<"), order="C")
            digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    return digest.hexdigest()
