"""A scenario: a model with fixed parameter values, as the paper's designs assume.

A scenario as the text of a model file.
"""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayes_mnar import limits
from bayes_mnar.data.covariates import (
    Continuous,
    Covariates,
    Discrete,
    Distributions,
    Rows,
    as_covariates,
)
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, warn
from bayes_mnar.files import atomic
from bayes_mnar.frames import with_column
from bayes_mnar.model.basis import Basis, require_independent
from bayes_mnar.model.families import Parameter
from bayes_mnar.model.priors import Priors, by_term, priors_to_dict, read_priors, require_parameters
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Terms, Units, law_of, require_finite
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws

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


_REMEDY = "Give the covariate a distribution on which the transform is defined."


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario(Result):
    """A model, values for its parameters, a covariate distribution and a sample size.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family.
    beta, lam, psi : list or dict
        Coefficients of x, w and z: a list in term order (main effects before interactions), or
        a dictionary by term name.
    sigma : float
        The residual standard deviation, for the normal family without `spread`.
    covariates : pandas.DataFrame or dict
        A data frame of rows, or a dictionary of independent distributions: a frozen SciPy
        distribution, or ``{level: probability}``. Pass correlated covariates as a sample.
    n : int, optional
        The size of the study. It defaults to the number of rows in a data frame.
    priors : dict, optional
        Priors to keep with the scenario, for `fit` and `prior_draws`.
    name : str, optional
        A name for titles and comparisons.
    **parameters
        Those of other families: `shape` for the gamma and the negative binomial, `steps` between
        an ordinal outcome's cutpoints, and the coefficients of `spread`.

    Examples
    --------
    >>> from scipy import stats
    >>> model = SelectionModel("y ~ x", family="bernoulli")
    >>> x = {"x": stats.norm()}
    >>> truth = Scenario(model, beta=[0, 1], lam=[0, 0], psi=[0], covariates=x, n=500)
    >>> round(truth.p_missing, 2)
    0.5
    """

    draws: Draws
    priors: Priors
    name: str
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        model: SelectionModel,
        beta: Any,
        sigma: float | None = None,
        lam: Any = None,
        psi: Any = None,
        covariates: Any = None,
        n: int | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        name: str = "",
        **parameters: Any,
    ) -> None:
        population = as_covariates(covariates, require_model(model))
        given = {"beta": beta, "sigma": sigma, "lam": lam, "psi": psi, **parameters}
        terms, values = stated_values(model, population, lambda p: given.get(p.name))
        require_parameters([k for k, value in given.items() if value is not None], values, model)
        draws = Draws(terms, population, study_size(population, n), values)
        for field, value in (("draws", draws), ("priors", read_priors(priors)), ("name", name)):
            object.__setattr__(self, field, value)

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link."""
        return self.draws.model

    @property
    def n(self) -> int:
        """The size of the study."""
        return self.draws.n

    @property
    def beta(self) -> pd.Series:
        """The regression's coefficients."""
        return self.value_of("beta")

    @property
    def sigma(self) -> float:
        """The residual standard deviation."""
        return self.value_of("sigma")

    @property
    def lam(self) -> pd.Series:
        """The coefficients of w."""
        return self.value_of("lam")

    @property
    def psi(self) -> pd.Series:
        """The coefficients of z."""
        return self.value_of("psi")

    @property
    def p_missing(self) -> float:
        """Pr(M = 1)."""
        frame, weight = self.draws.covariates.quadrature(Region({}), 2**16)
        return float(self.draws.missing_probability(Units(self.draws.terms, frame))[0] @ weight)

    def replace(self, **changes: Any) -> "Scenario":
        """The scenario with some arguments changed, as in ``truth.replace(psi=[0])``."""
        arguments = {"model": self.model, "n": self.n, "priors": self.priors}
        arguments |= {name: self.value_of(name) for name in self.draws.values}
        return Scenario(**{"covariates": self.draws.covariates, **arguments, **changes})

    def generate(self, *, seed: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Generate one study: its stage-one data, and the same rows with every outcome.

        Both have an `id` column. Covariates that were given as rows are resampled, and a
        survey's rows shuffled.
        """
        rng, draws = make_rng(resolve_seed(seed), "generate"), self.draws
        if isinstance(draws.covariates, Rows):
            (rows,) = draws.covariates.resample(rng, 1, self.n)
            frame = draws.covariates.reference.take(rows).reset_index(drop=True)
        else:
            frame = draws.covariates.sample(rng, self.n)
        (y,), (missing,), _ = draws.sample(Units(draws.terms, frame), rng)
        complete = draws.terms.with_outcome(frame, y).copy()
        if (design := draws.covariates.survey_design) is not None:
            for name in design.columns.columns.difference(complete.columns):
                complete[name] = design.columns[name].array.take(rows)
        if "id" not in complete:
            complete.insert(0, "id", np.arange(1, self.n + 1))
        outcome = self.model.outcome
        complete[outcome] = self.model.labelled(complete[outcome].to_numpy())
        return with_column(complete, outcome, complete[outcome].mask(missing)), complete

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a model file, which `load_scenario` reads back with every value and prior.

        Covariates that were given as rows stay out of it, with a warning, since they may be data.
        """
        text = model_text(self.draws, self.priors, self.name)
        written = atomic.write_bytes(path, text.encode(), overwrite=overwrite)
        if has_rows(self.draws):
            warn(NEEDS_ROWS)
        return written

    def value_of(self, parameter: str) -> Any:
        """A parameter's coefficients by term, or its one number."""
        require_parameters([parameter], self.draws.values, self.model)
        value, terms = self.draws.values[parameter][0], self.draws.terms.parameters[parameter].terms
        return float(value) if terms is None else pd.Series(value.copy(), terms, name=parameter)

    @property
    def title(self) -> str:
        model = self.model
        return (
            f"Scenario{' ' + self.name if self.name else ''}: {model.description}; "
            f"{model.link} missingness on {model.missingness}; n = {self.n:,}"
        )

    def to_frame(self) -> pd.DataFrame:
        return self.draws.to_frame().iloc[0].to_frame("value")

    def conclusion(self) -> str:
        kind = "not at random" if self.draws.psi.any() else "at random (psi = 0)"
        return f"{self.p_missing:.1%} of the outcomes are missing, {kind}."


def study_size(population: Covariates, n: int | None) -> int:
    """n, which rows imply and distributions do not."""
    if population.survey_design is not None and n not in (None, len(population.reference)):
        raise ModelError("A survey's size is that of its rows. Leave n= out.")
    if n is not None:
        return limits.require_whole_number("n", n, minimum=2, maximum=limits.MAX_ROWS)
    if isinstance(population, Rows):
        return len(population.reference)
    raise ModelError("Give the size of the study, as in n=1000: power depends on it.")


def stated_values(
    model: SelectionModel, population: Covariates, value_of: Callable[[Parameter], Any]
) -> tuple[Terms, dict[str, Floats]]:
    """The model's terms, and one draw that has `value_of` each parameter.

    The mechanism's terms are set up on outcomes that the regression's values imply.
    """
    frame, family = population.reference, model.outcome_family
    bases = {name: Basis(terms, frame) for name, terms in model.outcome_terms.items()}
    matrices = {name: basis(frame) for name, basis in bases.items()}
    for name, basis in bases.items():
        require_finite(matrices[name], basis.names, frame.index, _REMEDY)
        require_independent(matrices[name], basis.names, "the regression")
    parameters = family.parameters({name: basis.names for name, basis in bases.items()})
    values = {p.name: _checked(p, value_of(p)) for p in parameters}
    # Multiples of the golden ratio spread the quantiles evenly, whatever the order of the rows.
    shares = (0.5 + np.arange(len(frame)) * 0.6180339887498949) % 1
    (y,) = law_of(family, matrices, values).quantile(shares)
    terms = Terms(model, frame, y)
    Units(terms, frame).require_finite(frame.index, _REMEDY)
    both = np.vstack(terms.w_and_z(frame, y))
    names = terms.names["lam"] + terms.names["psi"]
    require_independent(both[:, np.isfinite(both).all(axis=0)], names, "the missingness model")
    for name in ("lam", "psi"):
        values[name] = _checked(terms.parameters[name], value_of(terms.parameters[name]))
    return terms, values


def _checked(parameter: Parameter, given: Any) -> Floats:
    values = coefficients(parameter.name, given, parameter.labels)
    if parameter.positive and (values <= 0).any():
        meaning = parameter.meaning.format(outcome="the outcome")
        raise ModelError(f"{parameter.name} is the {meaning} and must be positive, not {given}.")
    return values if parameter.terms is None else values[None]


def coefficients(parameter: str, given: Any, names: tuple[str, ...]) -> Floats:
    """One finite number for each term, from a list in term order or a dictionary by name."""
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = by_term(parameter, given, names)
        absent = [name for name in names if name not in given]
        if absent:
            raise ModelError(
                f"{parameter} has no value for {format_list(absent)}. Give each term one."
            )
        given = [given[name] for name in names]
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ModelError(
            f"{parameter} needs {len(names)} finite number(s), for {format_list(names, 30)} in that "
            f"order, not {given!r}."
        )
    return values
