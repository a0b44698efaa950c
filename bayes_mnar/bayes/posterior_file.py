"""A posterior as one netCDF file, which ArviZ opens too. Every released version stays readable."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.atomic import replacing
from bayes_mnar.bayes.posterior import Posterior
from bayes_mnar.bayes.results import labelled
from bayes_mnar.bayes.samplers.sampler_options import Options
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.study import Study
from bayes_mnar.errors import FileError, LimitError
from bayes_mnar.frames import levels_of, plain
from bayes_mnar.model.priors import priors_from_dict, priors_to_dict
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.sources.draws import PARAMETERS, Draws
from bayes_mnar.version import __version__

FORMAT = "bayes-mnar posterior"
FORMAT_VERSION = 1
_NOTICE = "This file holds study data. Store and share it as you do the data."


def save(posterior: Posterior, path: str | os.PathLike[str], overwrite: bool) -> Path:
    """Write the file atomically."""
    import xarray

    study, augmented = posterior.study, posterior.augmented
    index = [_store_level(study.labels.get_level_values(i)) for i in range(study.labels.nlevels)]
    rows = {"outcome": study.raw, "position": study.positions}
    rows |= {f"index_{i}": values for i, (values, _) in enumerate(index)}
    for i, (_, column) in enumerate(study.frame.items()):
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        rows[f"covariate_{i}"] = (column.cat.codes if is_category else column).to_numpy()
    groups = {
        "posterior": labelled.posterior_group(posterior.draws, posterior.options["chains"]),
        "study": xarray.Dataset({name: ("row", values) for name, values in rows.items()}),
    }
    if augmented is not None:
        parts = {name: ("used", getattr(augmented, name)) for name in ("rows", "raw", "c_star")}
        groups["augmented"] = xarray.Dataset(parts)
    if posterior.first_step is not None:
        groups["first_step"] = xarray.Dataset({"standard": (("sample", "j"), posterior.first_step)})
    record = {
        "written_by": __version__,
        "model": study.model.to_dict(),
        "priors": priors_to_dict(posterior.priors),
        "levels": levels_of(study.frame),
        "index": [description for _, description in index],
        "dropped": study.dropped,
        "diagnostics": posterior.diagnostics.reset_index().to_dict("list"),
        **{k: getattr(posterior, k) for k in ("psi_from", "seed", "options", "notes", "own_notes")},
    }
    text = json.dumps(record)
    tree = xarray.DataTree.from_dict(groups)
    tree.attrs = {"format": FORMAT, "format_version": FORMAT_VERSION, "notice": _NOTICE}
    tree.attrs |= {"record": text, "sha256": _checksum(text, groups)}
    with replacing(path, overwrite) as scratch:
        tree.to_netcdf(scratch, engine="h5netcdf")
    return Path(path).expanduser()


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Reopen a saved posterior, with the study's rows. Loading runs no code from the file."""
    import xarray

    source = Path(path).expanduser()
    if not source.is_file():
        raise FileError(f"There is no file {source}. Check the path.")
    try:
        # The attributes say whose file this is before any of its arrays is read.
        with xarray.open_dataset(source, engine="h5netcdf", phony_dims="access") as root:
            attrs = dict(root.attrs)
        _require_format(source, attrs)
        with xarray.open_datatree(source, engine="h5netcdf") as tree:
            size = sum(group.nbytes for group in tree.children.values())
            limits.require_within(size, 8 * limits.FILE_BYTES, "bytes", "Check the path.")
            groups = {name: group.to_dataset().load() for name, group in tree.children.items()}
        if _checksum(attrs["record"], groups) != attrs["sha256"]:
            raise ValueError("its checksum does not match")
        return _rebuild(json.loads(attrs["record"]), groups)
    except (FileError, LimitError):
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise FileError(
            f"{source} is damaged, edited or not a saved posterior ({error}). Restore the file "
            "that Posterior.save wrote, or fit again."
        ) from error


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


def _rebuild(record: dict[str, Any], groups: dict[str, Any]) -> Posterior:
    model, levels = SelectionModel(**record["model"]), record["levels"]
    rows = {name: values.to_numpy() for name, values in groups["study"].items()}
    columns = {name: rows[f"covariate_{i}"] for i, name in enumerate(model.covariates)}
    columns |= {name: pd.Categorical.from_codes(columns[name], own) for name, own in levels.items()}
    frame = pd.DataFrame(columns, index=range(len(rows["outcome"])))
    index = [_restore_level(rows[f"index_{i}"], **own) for i, own in enumerate(record["index"])]
    labels = pd.MultiIndex.from_arrays(index) if len(index) > 1 else index[0]
    study = Study(model, frame, rows["outcome"], labels, rows["position"], record["dropped"])
    stored = groups["posterior"]
    for name, names in study.terms.names.items():
        if tuple(stored[f"{name}_term"].to_numpy()) != names:
            raise ValueError(f"the terms of {name} are not those of its model")
    beta, sigma, lam, psi = (np.concatenate(stored[name].to_numpy()) for name in PARAMETERS)
    augmented = None
    if "augmented" in groups:
        augmented = Augmented(study, **{k: v.to_numpy() for k, v in groups["augmented"].items()})
    Options(**record["options"])
    return Posterior(
        Draws(study.terms, study.covariates, len(study), beta, sigma, lam, psi, study),
        priors_from_dict(record["priors"]),
        record["psi_from"],
        augmented,
        record["seed"],
        record["options"],
        pd.DataFrame(record["diagnostics"]).set_index("step"),
        tuple(record["notes"]),
        tuple(record["own_notes"]),
        groups["first_step"]["standard"].to_numpy() if "first_step" in groups else None,
    )


def _store_level(level: pd.Index) -> tuple[np.ndarray, dict[str, Any]]:
    """One level of the index as numbers, and what it takes to turn them back."""
    description = {"name": None if level.name is None else plain(level.name)}
    if isinstance(level, pd.DatetimeIndex):
        zone = None if level.tz is None else str(level.tz)
        return level.asi8, description | {"time": [level.unit, zone]}
    if isinstance(level.dtype, np.dtype) and level.dtype.kind in "iuf":
        return level.to_numpy(), description
    codes, labels = pd.factorize(level)
    return codes, description | {"labels": [plain(label) for label in labels]}


def _restore_level(
    values: np.ndarray, name: Any, time: list[Any] | None = None, labels: list[Any] | None = None
) -> pd.Index:
    if time is not None:
        moments = pd.DatetimeIndex(values.astype(f"datetime64[{time[0]}]"), name=name)
        return moments if time[1] is None else moments.tz_localize("UTC").tz_convert(time[1])
    if labels is None:
        return pd.Index(values, name=name)
    return pd.Index(np.array([*labels, None], dtype=object)[values].tolist(), name=name)
