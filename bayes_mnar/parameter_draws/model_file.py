"""Model files: a model with its local values and its priors, in TOML."""

import inspect
import os
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scipy

from bayes_mnar import limits
from bayes_mnar.errors import FileError, MnarError, ModelError, suggest_name
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import Priors, priors_from_dict
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.parameter_draws.scenario import FORMAT_VERSION, Scenario

_KEYS = {
    "": ("format_version", "name", "description", "n", "model", "values", "covariates", "priors"),
    "model": tuple(inspect.signature(SelectionModel).parameters),
    "values": PARAMETERS,
}


@dataclass(frozen=True)
class ModelFile:
    """What a model file says about a study that has its own data."""

    model: SelectionModel
    priors: Priors


def bundled() -> dict[str, Path]:
    """The model files that ship with the package, by name."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_model(source: str | os.PathLike[str]) -> ModelFile:
    """Read the model and the priors of a model file.

    Parameters
    ----------
    source : str or path
        A bundled name such as ``"example1"``, or a TOML file.

    Returns
    -------
    ModelFile
        Its `model` and `priors`.

    Examples
    --------
    >>> load_model("gamma").model.family
    'gamma'
    """
    return _load(source, with_values=False)


def load_scenario(source: str | os.PathLike[str], *, covariates: Any = None) -> Scenario:
    """Read a model file with its values of the parameters.

    Parameters
    ----------
    source : str or path
        A bundled name such as ``"example1"``, or a TOML file.
    covariates : pandas.DataFrame or dict, optional
        Your own rows or distributions, in place of the file's.

    Returns
    -------
    Scenario
        The model with fixed values.

    Examples
    --------
    >>> load_scenario("example1").psi.to_dict()
    {'y': -0.15}
    """
    return _load(source, with_values=True, covariates=covariates)


def _load(source: Any, with_values: bool, covariates: Any = None) -> Any:
    path = bundled().get(source) if isinstance(source, str) else None
    path = path or Path(source).expanduser()
    content = _read(path)
    try:
        _check_keys("", content, ("model", "values") if with_values else ("model",))
        _check_keys("model", content["model"], ("formula",))
        model = SelectionModel.from_dict(content["model"])
        priors = priors_from_dict(_table("priors", content.get("priors", {})))
        if not with_values:
            return ModelFile(model, priors)
        _check_keys("values", content["values"], ("beta", "lam", "psi"))
        if covariates is None and model.covariates and "covariates" not in content:
            raise ModelError(
                "'covariates' is needed in the file. Give their distributions there, or pass "
                "their rows as in load_scenario(path, covariates=rows)."
            )
        if covariates is None:
            stated = _table("covariates", content.get("covariates", {}))
            covariates = {name: _distribution(name, entry) for name, entry in stated.items()}
        values = content["values"] | {"covariates": covariates, "n": content.get("n")}
        return Scenario(model, **values, priors=priors, name=str(content.get("name", path.stem)))
    except MnarError as error:
        raise type(error)(f"In {path.name}: {error}") from error


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileError(
            f"{str(path)!r} is neither a file nor a bundled model. {suggest_name(path, bundled())}"
        )
    size = path.stat().st_size
    limits.require_within(
        size, limits.MAX_MODEL_FILE_BYTES, "bytes in a model file", "Check the path."
    )
    try:
        raw = path.read_bytes()
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        content = tomllib.loads(raw.decode(encoding))
    except (OSError, UnicodeError, RecursionError, tomllib.TOMLDecodeError) as error:
        raise FileError(f"{path} cannot be read as TOML in UTF-8: {error}. Mend it.") from error
    if content.get("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise FileError(
            f"{path} has format_version {content['format_version']!r}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade bayes-mnar."
        )
    return content


def _table(name: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ModelError(f"{name} must be a table, headed [{name}].")
    return value


def _check_keys(name: str, table: Any, required: tuple[str, ...]) -> None:
    where = f"[{name}]" if name else "the file"
    for key in _table(name, table):
        if key not in _KEYS[name]:
            raise ModelError(f"{key!r} has no meaning in {where}. {suggest_name(key, _KEYS[name])}")
    for key in required:
        if key not in table:
            raise ModelError(f"{key!r} is needed in {where}. See the bundled example1.toml.")


def _distribution(name: str, entry: Any) -> Any:
    arguments = dict(_table(f"covariates.{name}", entry))
    if set(arguments) == {"levels"}:
        return arguments["levels"]
    if set(arguments) == {"levels", "probabilities"}:
        levels, chances = arguments["levels"], arguments["probabilities"]
        with suppress(TypeError, ValueError):
            if isinstance(levels, list) and len(set(levels)) == len(levels):
                return dict(zip(levels, map(float, chances), strict=True))
        raise ModelError(f"The covariate {name!r} needs distinct levels, and a number for each.")
    family = getattr(scipy.stats, str(arguments.pop("distribution", "")), None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise ModelError(
            f"The covariate {name!r} needs 'distribution', the name of one in scipy.stats such "
            "as 'norm', or 'levels', a table of probabilities."
        )
    try:
        return family(**{key: float(value) for key, value in arguments.items()})
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"scipy.stats.{family.name} cannot take {arguments} for {name!r}. Its arguments are "
            f"{family.shapes + ', ' if family.shapes else ''}loc and scale."
        ) from error
