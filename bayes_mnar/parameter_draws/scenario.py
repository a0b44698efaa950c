"""A scenario: a model with fixed parameter values, as the paper's designs assume.

Its `Draws` have a single row. The functions after the class check the values that a user states,
for the other sources of draws too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_mnar import limits
from bayes_mnar.aliases import FilePath
from bayes_mnar.data.covariates import (
    Covariates,
    EmpiricalCovariates,
    apply_design_effect,
    as_covariates,
)
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, format_list, warn
from bayes_mnar.files import atomic
from bayes_mnar.frames import with_column
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.families import Parameter
from bayes_mnar.model.priors import Priors, match_term_names, read_priors, require_parameters
from bayes_mnar.model.region import EVERYONE
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Terms, Units, build_outcome_law, require_finite
from bayes_mnar.model.whitening import require_independent
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.model_file_text import (
    ROWS_NOT_STORED,
    format_model_file,
    has_covariate_rows,
)
from bayes_mnar.parameter_draws.summary_figures import read_summary, solve_parameters

Coefficients: TypeAlias = ArrayLike | Mapping[str, float]
"""How a user states coefficients: a list in term order, or a dictionary by term name."""
StatedCovariates: TypeAlias = pd.DataFrame | Mapping[str, object] | Covariates
"""How a user states the covariates: as rows, or as a distribution for each."""

_N_COVARIATE_POINTS = 2**16
"""The most points at which Pr(M = 1) is integrated over the covariates."""
_GOLDEN_FRACTION = 0.6180339887498949
"""The fractional part of the golden ratio."""
_UNDEFINED_TERM_REMEDY = "Give the covariate a distribution on which the transform is defined."


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario(Result):
    """A model, values for its parameters, a covariate distribution and a sample size.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family. The family cannot be ``"auto"`` or ``"categorical"``,
        and an ordinal one needs its `levels`.
    beta, lam, psi : list or dict
        The coefficients of the regression, of the covariate terms of the missingness model, and
        of its outcome terms. Each is a list in term order (main effects before interactions), or a
        dictionary by term name. psi = 0 is MAR.
    sigma : float
        The residual standard deviation, for the normal family without `spread`. For the
        Student-t family it is the scale.
    covariates : pandas.DataFrame or dict
        A data frame of rows, or a dictionary of independent distributions: a frozen SciPy
        distribution, or ``{level: probability}``. Pass correlated covariates as a sample.
    n : int, optional
        The size of the study. It defaults to the number of rows in a data frame.
    priors : dict, optional
        Priors to keep with the scenario, for `fit` and `prior_draws`.
    name : str, optional
        A name for titles and comparisons.
    design_effect : float, default 1
        The factor by which the survey design multiplies the variance of a complete-data estimate.
        It applies only if the covariates are distributions. The test's power does not depend on it.
    **parameters
        The parameters of other families: ``nu`` for the Student-t, ``shape`` for the gamma and the
        negative binomial, ``shape`` and ``zero`` for the hurdle gamma, ``steps`` between an ordinal
        outcome's cutpoints, and the coefficients of ``spread``.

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

    def __init__(  # noqa: PLR0917
        self,
        model: SelectionModel,
        beta: Coefficients,
        sigma: float | None = None,
        lam: Coefficients | None = None,
        psi: Coefficients | None = None,
        covariates: StatedCovariates | None = None,
        n: int | None = None,
        *,
        priors: Mapping[str, object] | None = None,
        name: str = "",
        design_effect: float | None = None,
        **parameters: object,
    ) -> None:
        """Check the stated values against the model's terms, and keep them as a single draw."""
        population = as_covariates(covariates, require_model(model))
        population = apply_design_effect(population, design_effect)
        stated = {"beta": beta, "sigma": sigma, "lam": lam, "psi": psi, **parameters}
        terms, values = read_stated_values(
            model, population, lambda parameter: stated.get(parameter.name)
        )
        stated_names = [parameter for parameter, value in stated.items() if value is not None]
        require_parameters(stated_names, values, model)
        draws = Draws(terms, population, resolve_study_size(population, n), values)
        object.__setattr__(self, "draws", draws)
        object.__setattr__(self, "priors", read_priors(priors))
        object.__setattr__(self, "name", name)

    @classmethod
    def from_summary(
        cls,
        *,
        n: int,
        response_rate: float,
        prevalence: float | None = None,
        mean: float | None = None,
        sd: float | None = None,
        design_effect: float = 1.0,
        explained: float = 0.0,
        difference: float = 0.0,
        name: str = "",
    ) -> "Scenario":
        """Build a scenario from a few summary figures, for a study that has no data yet.

        Give either `prevalence` or `sd`. In the scenario, being missing depends on the outcome
        alone, through a logit link.

        Parameters
        ----------
        n : int
            The size of the first-phase sample, including nonrespondents.
        response_rate : float
            The share of that sample who will give the outcome without a follow-up.
        prevalence : float, optional
            For a binary outcome, its prevalence in the whole population.
        mean, sd : float, optional
            For a numeric outcome, which is assumed normal, its population mean and standard
            deviation. The default mean is 0, and the mean has no effect on a budget.
        design_effect : float, default 1
            The factor by which clusters, strata and weights multiply the first-phase variance.
        explained : float, default 0
            The share of the outcome's variance that is explained by covariates known for everyone,
            such as those on the sampling frame. One standard normal covariate ``x`` represents
            them.
        difference : float, default 0
            The nonrespondents' mean or prevalence minus the respondents'. An impossible or
            implausibly large difference is refused.
        name : str, optional
            A name for titles and comparisons.

        Returns
        -------
        Scenario
            One with the outcome `y`, whose parameters reproduce these figures.

        Examples
        --------
        >>> study = Scenario.from_summary(n=2000, response_rate=0.6, prevalence=0.3)
        >>> round(study.p_missing, 3)
        0.4
        """
        summary = read_summary(
            response_rate, prevalence, mean, sd, explained=explained, difference=difference
        )
        return cls(**solve_parameters(summary), n=n, design_effect=design_effect, name=name)

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link."""
        return self.draws.model

    @property
    def n(self) -> int:
        """The size of the study."""
        return self.draws.n

    @property
    def design_effect(self) -> float:
        """The design effect that was stated, or else 1."""
        return self.draws.covariates.design_effect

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
        """The coefficients of the covariate terms of the missingness model."""
        return self.value_of("lam")

    @property
    def psi(self) -> pd.Series:
        """The coefficients of the outcome terms of the missingness model."""
        return self.value_of("psi")

    @property
    def p_missing(self) -> float:
        """Pr(M = 1), integrated over the outcome and the covariates."""
        frame, weight = self.draws.covariates.build_quadrature(EVERYONE, _N_COVARIATE_POINTS)
        (p_missing_given_x,) = self.draws.compute_missing_probability(
            Units(self.draws.terms, frame)
        )
        return float(p_missing_given_x @ weight)

    def value_of(self, parameter: str) -> Any:
        """Return a parameter's coefficients as a series by term, or its one number as a float."""
        require_parameters([parameter], self.draws.values, self.model)
        value = self.draws.values[parameter][0]
        terms = self.draws.terms.parameters[parameter].terms
        return float(value) if terms is None else pd.Series(value.copy(), terms, name=parameter)

    def replace(self, **changes: object) -> "Scenario":
        """Return the scenario with some arguments changed, as in ``truth.replace(psi=[0])``.

        The new scenario has no name unless it is given one.
        """
        arguments: dict[str, Any] = {
            "model": self.model,
            "covariates": self.draws.covariates,
            "n": self.n,
            "priors": self.priors,
        }
        arguments |= {parameter: self.value_of(parameter) for parameter in self.draws.values}
        if self.design_effect != 1:
            arguments["design_effect"] = self.design_effect
        arguments |= changes
        return Scenario(**arguments)

    def generate(self, *, seed: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Generate one study: its stage-one data, and the same rows with every outcome.

        Both have an ``id`` column. Covariates that were given as rows are resampled, except that a
        survey's rows are only shuffled. Any `design_effect` is ignored, with a warning.
        """
        rng = make_rng(resolve_seed(seed), "generate")
        population = self.draws.covariates
        if self.design_effect != 1:
            warn("The generated units are independent, so they do not have the design effect.")
        if isinstance(population, EmpiricalCovariates):
            (rows,) = population.resample(rng, 1, self.n)
            frame = population.reference.take(rows).reset_index(drop=True)
        else:
            frame = population.sample(rng, self.n)
        generated = self.draws.sample(Units(self.draws.terms, frame), rng)

        complete = self.draws.terms.join_outcome(frame, generated.y[0]).copy()
        if population.survey_design is not None:  # Only rows have one.
            survey_table = population.survey_design.columns
            for name in survey_table.columns.difference(complete.columns):
                complete[name] = survey_table[name].array.take(rows)
        if "id" not in complete:
            complete.insert(0, "id", np.arange(1, self.n + 1))
        outcome = self.model.outcome
        complete[outcome] = self.model.labelled(complete[outcome].to_numpy())
        stage_one = with_column(complete, outcome, complete[outcome].mask(generated.missing[0]))
        return stage_one, complete

    def save(self, path: FilePath, *, overwrite: bool = False) -> Path:
        """Write a model file, which `load_scenario` reads back with every value and prior.

        Covariates that were given as rows may be confidential, so they are left out, with a
        warning. Pass them again as ``load_scenario(path, covariates=rows)``.
        """
        text = format_model_file(self.draws, self.priors, self.name)
        written_path = atomic.write_bytes(path, text.encode(), overwrite=overwrite)
        if has_covariate_rows(self.draws):
            warn(ROWS_NOT_STORED)
        return written_path

    @property
    def title(self) -> str:
        """The scenario's name, its two models and its size."""
        heading = f"Scenario {self.name}" if self.name else "Scenario"
        return (
            f"{heading}: {self.model.description}; "
            f"{self.model.link} missingness model on {self.model.missingness}; n = {self.n:,}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the value of each parameter and term, in one column."""
        return self.draws.to_frame().iloc[0].to_frame("value")

    def conclusion(self) -> str:
        """Say what share of the outcomes is missing, and whether at random."""
        kind = "not at random" if self.draws.psi.any() else "at random (psi = 0)"
        result = f"In this scenario, {self.p_missing:.1%} of the outcomes are missing {kind}."
        return " ".join([result, *self._list_key_sentences()])

    def _list_key_sentences(self) -> list[str]:
        if self.design_effect == 1:
            return []
        return [f"The design effect is {self.design_effect:g}."]


class StatedValues(NamedTuple):
    """A model's terms, and the checked values of its parameters as a single draw."""

    terms: Terms
    values: dict[str, Floats]


def resolve_study_size(population: Covariates, n: int | None) -> int:
    """Check the size of a study. It defaults to the number of rows, if the covariates are rows."""
    if population.survey_design is not None and n not in (None, len(population.reference)):
        raise ModelError("With a survey, the study's size is its number of rows. Leave n= out.")
    if n is not None:
        return limits.require_whole_number("n", n, minimum=2, maximum=limits.MAX_ROWS)
    if isinstance(population, EmpiricalCovariates):
        return len(population.reference)
    raise ModelError("Give the size of the study, as in n=1000: power depends on it.")


def read_stated_values(
    model: SelectionModel, population: Covariates, get_value: Callable[[Parameter], object]
) -> StatedValues:
    """Fix the model's terms on the population, and check the value stated for each parameter.

    The missingness model's terms may learn knots or centres from the outcomes, and there are no
    data. So they are set up on outcomes that the regression's values imply.
    """
    frame = population.reference
    family = model.outcome_family
    bases = {name: Basis(terms, frame) for name, terms in model.outcome_terms.items()}
    matrices = {name: basis(frame) for name, basis in bases.items()}
    term_names = {name: basis.names for name, basis in bases.items()}
    for name, matrix in matrices.items():
        require_finite(matrix, term_names[name], frame.index, _UNDEFINED_TERM_REMEDY)
        require_independent(matrix, term_names[name], "the regression")
    values = {
        parameter.name: _read_parameter_value(parameter, get_value(parameter))
        for parameter in family.list_parameters(term_names)
    }

    # Multiples of the golden ratio spread the quantiles evenly, whatever the order of the rows.
    probabilities = (0.5 + np.arange(len(frame)) * _GOLDEN_FRACTION) % 1
    (y,) = build_outcome_law(family, matrices, values).quantile(probabilities)
    terms = Terms(model, frame, y)
    _check_mechanism_terms(terms, frame, y)
    for name in ("lam", "psi"):
        parameter = terms.parameters[name]
        values[name] = _read_parameter_value(parameter, get_value(parameter))
    return StatedValues(terms, values)


def _check_mechanism_terms(terms: Terms, frame: pd.DataFrame, y: Floats) -> None:
    """Raise an error if w or z is undefined at the central outcome, or collinear at `y`."""
    Units(terms, frame).require_finite(frame.index, _UNDEFINED_TERM_REMEDY)
    matrix = np.vstack(terms.compute_w_and_z(frame, y))
    is_defined = np.isfinite(matrix).all(axis=0)
    names = terms.names["lam"] + terms.names["psi"]
    require_independent(matrix[:, is_defined], names, "the missingness model")


def _read_parameter_value(parameter: Parameter, stated: object) -> Floats:
    """Check a parameter's stated value, and return it as a single draw: (1,) or (1, terms)."""
    values = read_coefficients(parameter.name, stated, parameter.labels)
    if parameter.is_positive and (values <= 0).any():
        meaning = parameter.meaning.format(outcome="the outcome")
        raise ModelError(f"{parameter.name} is the {meaning} and must be positive, not {stated}.")
    return values if parameter.terms is None else values[None]


def read_coefficients(parameter: str, stated: object, names: tuple[str, ...]) -> Floats:
    """Read one finite number for each term, from a list in term order or a dictionary by name.

    A pandas series counts as a dictionary, unless it has the default index.
    """
    if isinstance(stated, pd.Series) and not isinstance(stated.index, pd.RangeIndex):
        stated = stated.to_dict()
    if isinstance(stated, Mapping):
        value_by_term = match_term_names(parameter, stated, names)
        absent_terms = [name for name in names if name not in value_by_term]
        if absent_terms:
            raise ModelError(
                f"{parameter} has no value for {format_list(absent_terms)}. Give each term one."
            )
        stated = [value_by_term[name] for name in names]
    try:
        values = np.array(stated, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ModelError(
            f"{parameter} needs {len(names)} finite number(s), for {format_list(names, 30)} in "
            f"that order, not {stated!r}."
        )
    return values
