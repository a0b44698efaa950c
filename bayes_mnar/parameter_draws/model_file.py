"""Reading model files: a model with its parameter values and its priors, in TOML.

A file has the tables [model], [values], [covariates] and [priors]. `model_file_text.py` writes one.
"""

import codecs
import inspect
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scipy

from bayes_mnar import limits
from bayes_mnar.aliases import FilePath, JsonObject
from bayes_mnar.errors import FileError, MnarError, ModelError, suggest_name
from bayes_mnar.model.families import PARAMETERS
from bayes_mnar.model.priors import Priors, priors_from_dict
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.parameter_draws.model_file_text import FORMAT_VERSION
from bayes_mnar.parameter_draws.scenario import Scenario, StatedCovariates

_TOP_LEVEL = ""
_ALLOWED_KEYS = {
    _TOP_LEVEL: (
        *("format_version", "name", "description", "n", "design_effect"),
        *("model", "values", "covariates", "priors"),
    ),
    "model": tuple(inspect.signature(SelectionModel).parameters),
    "values": PARAMETERS,
}
"""By the heading of a table."""


@dataclass(frozen=True)
class ModelFile:
    """The model and the priors of a model file, as `load_model` returns them.

    Attributes
    ----------
    model : SelectionModel
        The model in the table ``[model]``.
    priors : dict
        The priors in the table ``[priors]``, for `fit`. It is empty if the file has none.
    """

    model: SelectionModel
    priors: Priors


def load_model(source: FilePath) -> ModelFile:
    """Read the model and the priors of a model file.

    Only the table ``[model]`` is required, so the file needs no parameter values.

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
    path = _resolve_path(source)
    content = _read_toml(path)
    with _name_file_in_errors(path):
        _check_keys(_TOP_LEVEL, content, required=("model",))
        return _read_model_and_priors(content)


def load_scenario(source: FilePath, *, covariates: StatedCovariates | None = None) -> Scenario:
    """Read a scenario from a model file: a model with its parameter values and covariates.

    Parameters
    ----------
    source : str or path
        A TOML file of at most 1 MiB, with the tables ``[model]``, ``[values]``, ``[covariates]``
        and optionally ``[priors]``. Or one of these bundled names:

        - The paper's examples: ``example1``, ``example1_probit``, ``example2``, ``example3``,
          ``example4``, ``nlsy_a``, ``nlsy_b``, ``mar_scenario1`` and ``mar_scenario2``.
          ``example1_cloglog`` is a variant that the paper does not have.
        - A template for each family, with generated values: ``student_t``, ``bernoulli``,
          ``ordinal``, ``negative_binomial``, ``gamma``, ``hurdle_gamma`` and ``normal_spread``.
    covariates : pandas.DataFrame or dict, optional
        Your own rows or distributions, in place of the file's. They are required for a scenario
        that was saved with rows as its covariates, since the file does not contain those.

    Returns
    -------
    Scenario
        The model with fixed values.

    Examples
    --------
    >>> load_scenario("example1").psi.to_dict()
    {'y': -0.15}
    """
    path = _resolve_path(source)
    content = _read_toml(path)
    with _name_file_in_errors(path):
        _check_keys(_TOP_LEVEL, content, required=("model", "values"))
        model_file = _read_model_and_priors(content)
        _check_keys("values", content["values"], required=("beta", "lam", "psi"))
        if covariates is None:
            covariates = _read_covariates(content, model_file.model)
        return Scenario(
            model_file.model,
            **content["values"],
            covariates=covariates,
            n=content.get("n"),
            design_effect=content.get("design_effect"),
            priors=model_file.priors,
            name=str(content.get("name", path.stem)),
        )


def find_bundled_models() -> dict[str, Path]:
    """Find the model files that ship with the package, by name.

    They are inside an installed package, and beside the package in a clone.
    """
    package = Path(__file__).resolve().parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _resolve_path(source: FilePath) -> Path:
    """Return the path of the bundled model of this name, or else the path that `source` is."""
    bundled_path = find_bundled_models().get(source) if isinstance(source, str) else None
    return bundled_path or Path(source).expanduser()


def _read_toml(path: Path) -> JsonObject:
    """Parse a model file in UTF-8 or UTF-16, and check its size and its format version."""
    if not path.is_file():
        raise FileError(
            f"{str(path)!r} is neither a file nor a bundled model. "
            f"{suggest_name(path, find_bundled_models())}"
        )
    size = path.stat().st_size
    limits.require_within(
        size, limits.MAX_MODEL_FILE_BYTES, "bytes in a model file", "Check the path."
    )
    try:
        raw = path.read_bytes()
        is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        content = tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except (OSError, UnicodeError, RecursionError, tomllib.TOMLDecodeError) as error:
        raise FileError(f"{path} cannot be read as TOML in UTF-8: {error}. Fix it.") from error
    if content.get("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise FileError(
            f"{path} has format_version {content['format_version']!r}, and this release reads "
            f"up to {FORMAT_VERSION}. Upgrade bayes-mnar."
        )
    return content


@contextmanager
def _name_file_in_errors(path: Path) -> Iterator[None]:
    """Put the file's name before the message of any of the package's errors."""
    try:
        yield
    except MnarError as error:
        raise type(error)(f"In {path.name}: {error}") from error


def _read_model_and_priors(content: JsonObject) -> ModelFile:
    """Read the table [model], and [priors] if there is one."""
    _check_keys("model", content["model"], required=("formula",))
    model = SelectionModel.from_dict(content["model"])
    priors = priors_from_dict(_require_table("priors", content.get("priors", {})))
    return ModelFile(model, priors)


def _read_covariates(content: JsonObject, model: SelectionModel) -> dict[str, object]:
    """Read each covariate's distribution from [covariates], which a model with any must have."""
    if model.covariates and "covariates" not in content:
        raise ModelError(
            "'covariates' is needed in the file. Give their distributions there, or pass "
            "their rows as in load_scenario(path, covariates=rows)."
        )
    table = _require_table("covariates", content.get("covariates", {}))
    return {name: _read_distribution(name, entry) for name, entry in table.items()}


def _read_distribution(name: str, entry: object) -> object:
    """Read a covariate's entry as ``{level: probability}``, or as a frozen SciPy distribution."""
    arguments = dict(_require_table(f"covariates.{name}", entry))
    if set(arguments) == {"levels"}:
        return arguments["levels"]
    if set(arguments) == {"levels", "probabilities"}:
        levels = arguments["levels"]
        with suppress(TypeError, ValueError):
            if isinstance(levels, list) and len(set(levels)) == len(levels):
                return dict(zip(levels, map(float, arguments["probabilities"]), strict=True))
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
        shape_names = f"{family.shapes}, " if family.shapes else ""
        raise ModelError(
            f"scipy.stats.{family.name} cannot take {arguments} for {name!r}. Its arguments are "
            f"{shape_names}loc and scale."
        ) from error


def _require_table(heading: str, value: object) -> Mapping[str, Any]:
    """Return `value` if it is a TOML table, or else raise an error that names its heading."""
    if not isinstance(value, Mapping):
        raise ModelError(f"{heading} must be a table, headed [{heading}].")
    return value


def _check_keys(heading: str, value: object, *, required: tuple[str, ...]) -> None:
    """Raise an error unless `value` is a table with the `required` keys and no unknown one."""
    table = _require_table(heading, value)
    allowed = _ALLOWED_KEYS[heading]
    place = "the file" if heading == _TOP_LEVEL else f"[{heading}]"
    for key in table:
        if key not in allowed:
            raise ModelError(f"{key!r} has no meaning in {place}. {suggest_name(key, allowed)}")
    for key in required:
        if key not in table:
            raise ModelError(f"{key!r} is needed in {place}. See the bundled example1.toml.")
