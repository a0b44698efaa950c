"""A scenario as the text of a model file."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from bayes_mnar.data.covariates import Continuous, Discrete, Distributions
from bayes_mnar.errors import ModelError
from bayes_mnar.model.priors import Priors, priors_to_dict
from bayes_mnar.sources.draws import Draws

FORMAT_VERSION = 3
NEEDS_ROWS = (
    "The covariates are rows of data, which a model file never holds. Keep them beside it, and "
    "read it with load_scenario(path, covariates=rows)."
)


def has_rows(draws: Draws) -> bool:
    """Whether the covariates are data, which stay out of the file."""
    stated = isinstance(draws.covariates, Distributions)
    return not stated and bool(draws.model.covariates or draws.model.survey)


def model_text(draws: Draws, priors: Priors, name: str) -> str:
    """The model file of the first of `draws`."""
    values = {}
    for parameter, (value, *_) in draws.values.items():
        terms = draws.terms.parameters[parameter].terms
        values[parameter] = value if terms is None else dict(zip(terms, value, strict=True))
    margins = draws.covariates.margins if isinstance(draws.covariates, Distributions) else {}
    tables = {
        "model": draws.model.to_dict(),
        "values": values,
        "covariates": {column: _margin(column, margin) for column, margin in margins.items()},
        "priors": priors_to_dict(priors),
    }
    lines = _entries({"format_version": FORMAT_VERSION, "name": name or None, "n": draws.n})
    lines += [f"# {NEEDS_ROWS}"] * has_rows(draws)
    for heading, table in tables.items():
        lines += ["", f"[{heading}]", *_entries(table)] if table else []
    return "\n".join([*lines, ""])


def _margin(name: str, margin: Continuous | Discrete) -> dict[str, Any]:
    if isinstance(margin, Discrete):
        levels, chances = margin.key
        if all(isinstance(level, str) for level in levels):
            return {"levels": dict(zip(levels, chances, strict=True))}
        return {"levels": levels, "probabilities": chances}  # A table's keys are always text.
    law: Any = margin.law
    family: Any = law.dist
    is_named = type(getattr(scipy.stats, str(family.name), None)) is type(family)
    if not is_named:
        raise ModelError(
            f"A model file names distributions of scipy.stats, and that of {name!r} is not one of "
            "them. State it as one, or as a dictionary {value: probability}."
        )
    names = [*re.findall(r"\w+", family.shapes or ""), "loc", "scale"]
    return {"distribution": family.name, **dict(zip(names, law.args, strict=False)), **law.kwds}


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _value(value: Any) -> str:
    """TOML's spelling, with every digit of a number."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entries(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(value)
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
