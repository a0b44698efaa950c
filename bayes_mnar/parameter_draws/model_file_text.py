"""Writing a scenario as the text of a model file, in TOML. `model_file.py` reads it back."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from bayes_mnar.data.covariates import ContinuousMargin, DiscreteMargin, IndependentCovariates
from bayes_mnar.errors import ModelError
from bayes_mnar.model.priors import Priors, priors_to_dict
from bayes_mnar.parameter_draws.draws import Draws

FORMAT_VERSION = 4
_VERSION_WITHOUT_DESIGN_EFFECT = 3
"""Version 4 adds only the key design_effect. Earlier releases can read a file that needs none."""
ROWS_NOT_STORED = (
    "The covariates are rows of data, which a model file never stores. Save them separately, and "
    "read the file with load_scenario(path, covariates=rows)."
)
_BARE_KEY = re.compile(r"[A-Za-z0-9_]+")
"""A key that is written without quotes."""


def has_covariate_rows(draws: Draws) -> bool:
    """Tell whether the model's covariates or survey are rows of data, which stay out of a file."""
    if isinstance(draws.covariates, IndependentCovariates):
        return False
    return bool(draws.model.covariates or draws.model.survey)


def format_model_file(draws: Draws, priors: Priors, name: str) -> str:
    """Return the text of a model file that holds the values of the first draw."""
    margins = (
        draws.covariates.margins if isinstance(draws.covariates, IndependentCovariates) else {}
    )
    tables = {
        "model": draws.model.to_dict(),
        "values": _tabulate_first_draw(draws),
        "covariates": {
            column: _tabulate_distribution(column, margin) for column, margin in margins.items()
        },
        "priors": priors_to_dict(priors),
    }
    top_level: dict[str, object] = {
        "format_version": _VERSION_WITHOUT_DESIGN_EFFECT,
        "name": name or None,
        "n": draws.n,
    }
    if draws.covariates.design_effect != 1:
        top_level["format_version"] = FORMAT_VERSION
        top_level["design_effect"] = draws.covariates.design_effect
    lines = _format_entries(top_level)
    if has_covariate_rows(draws):
        lines.append(f"# {ROWS_NOT_STORED}")
    for heading, table in tables.items():
        if table:
            lines += ["", f"[{heading}]", *_format_entries(table)]
    return "\n".join(lines) + "\n"


def _tabulate_first_draw(draws: Draws) -> dict[str, object]:
    """Return each parameter's value in the first draw: a number, or a table by term."""
    table: dict[str, object] = {}
    for parameter, values in draws.values.items():
        terms = draws.terms.parameters[parameter].terms
        table[parameter] = values[0] if terms is None else dict(zip(terms, values[0], strict=True))
    return table


def _tabulate_distribution(
    name: str, margin: ContinuousMargin | DiscreteMargin
) -> dict[str, object]:
    """Return a covariate's levels with their probabilities, or its SciPy name and arguments."""
    if isinstance(margin, DiscreteMargin):
        levels, probabilities = margin.key
        if all(isinstance(level, str) for level in levels):
            return {"levels": dict(zip(levels, probabilities, strict=True))}
        return {"levels": levels, "probabilities": probabilities}  # A table's keys are always text.

    frozen: Any = margin.law
    family: Any = frozen.dist
    is_from_scipy = type(getattr(scipy.stats, str(family.name), None)) is type(family)
    if not is_from_scipy:
        raise ModelError(
            f"A model file names distributions of scipy.stats, and that of {name!r} is not one of "
            "them. State it as one, or as a dictionary {value: probability}."
        )
    argument_names = [*re.findall(r"\w+", family.shapes or ""), "loc", "scale"]
    positional_arguments = dict(zip(argument_names, frozen.args, strict=False))
    return {"distribution": family.name, **positional_arguments, **frozen.kwds}


def _format_entries(table: Mapping[str, object]) -> list[str]:
    """Return ``key = value`` for each entry that is not None, quoting keys that need it."""
    entries = []
    for key, value in table.items():
        if value is not None:
            written_key = key if _BARE_KEY.fullmatch(key) else _format_value(key)
            entries.append(f"{written_key} = {_format_value(value)}")
    return entries


def _format_value(value: object) -> str:
    """Return a value as TOML spells it on one line, with every digit of a number."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_format_entries(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_format_value, value))}]"
    if isinstance(value, float):
        return repr(value)
    # JSON's spelling serves for the rest, except that TOML also escapes the character DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
