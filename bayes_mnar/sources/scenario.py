"""A scenario: a model with fixed parameter values, as the paper's designs assume."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar import limits
from bayes_mnar.compiled import Floats
from bayes_mnar.data.covariates import Covariates, Rows, as_covariates
from bayes_mnar.display import Result
from bayes_mnar.errors import ModelError, listing
from bayes_mnar.model.basis import Basis, require_independent
from bayes_mnar.model.priors import Priors, by_term, read_priors
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel, require_model
from bayes_mnar.model.terms import Terms, Units, require_finite
from bayes_mnar.sources.draws import Draws
from bayes_mnar.workers import resolve_seed, stream

_REMEDY = "Give the covariate a distribution on which the transform is defined."


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Scenario(Result):
    """A model, values for its parameters, a covariate distribution and a sample size.

    Parameters
    ----------
    beta, lam, psi
        Coefficients of x, w and z: a list in term order (main effects before interactions), or
        a dictionary by term name.
    sigma
        The residual standard deviation.
    covariates
        A data frame of rows, or a dictionary of independent distributions: a frozen SciPy
        distribution, or ``{level: probability}``. Pass correlated covariates as a sample.
    n
        The size of the study. It defaults to the number of rows in a data frame.
    priors
        Priors to keep with the scenario, for `fit` and `prior_draws`.
    """

    draws: Draws
    priors: Priors
    name: str
    notes: tuple[str, ...] = ()

    def __init__(
        self,
        model: SelectionModel,
        beta: Any,
        sigma: float,
        lam: Any,
        psi: Any,
        covariates: Any,
        n: int | None = None,
        *,
        priors: Mapping[str, Any] | None = None,
        name: str = "",
    ) -> None:
        population = as_covariates(covariates, require_model(model))
        (scale,) = coefficients("sigma", sigma, ("sigma",))
        if scale <= 0:
            raise ModelError(f"sigma is a standard deviation and must be positive, not {sigma}.")
        slopes = coefficients("beta", beta, regression_names(model, population))
        terms = population_terms(model, population, slopes, scale)
        draws = Draws(
            terms,
            population,
            study_size(population, n),
            slopes[None],
            np.array([scale]),
            coefficients("lam", lam, terms.names["lam"])[None],
            coefficients("psi", psi, terms.names["psi"])[None],
        )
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
        return self._labelled("beta")

    @property
    def sigma(self) -> float:
        """The residual standard deviation."""
        return float(self.draws.sigma[0])

    @property
    def lam(self) -> pd.Series:
        """The coefficients of w."""
        return self._labelled("lam")

    @property
    def psi(self) -> pd.Series:
        """The coefficients of z."""
        return self._labelled("psi")

    @property
    def p_missing(self) -> float:
        """Pr(M = 1)."""
        frame, weight = self.draws.covariates.quadrature(Region({}), 2**16)
        return float(self.draws.missing_probability(Units(self.draws.terms, frame))[0] @ weight)

    def replace(self, **changes: Any) -> "Scenario":
        """The scenario with some arguments changed, as in ``truth.replace(psi=[0])``."""
        names = ("model", "beta", "sigma", "lam", "psi", "n", "priors")
        arguments = {name: getattr(self, name) for name in names}
        return Scenario(**{"covariates": self.draws.covariates, **arguments, **changes})

    def generate(self, *, seed: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Generate one study: its stage-one data, and the same rows with every outcome.

        Both have an `id` column. Covariates that were given as rows are resampled.
        """
        rng, draws = stream(resolve_seed(seed), "generate"), self.draws
        if isinstance(draws.covariates, Rows):
            rows = draws.covariates.reference
            frame = rows.take(rng.integers(len(rows), size=self.n)).reset_index(drop=True)
        else:
            frame = draws.covariates.sample(rng, self.n)
        y = draws.beta[0] @ draws.terms.regression(frame) + self.sigma * rng.normal(size=self.n)
        w, z = draws.terms.w_and_z(frame, y)
        require_finite(
            z, draws.terms.names["psi"], frame.index, "Use a term that is always finite."
        )
        missing = rng.random(self.n) < self.model.g.probability(draws.lam[0] @ w + draws.psi[0] @ z)
        complete = draws.terms.with_outcome(frame, y).copy()
        if "id" not in complete:
            complete.insert(0, "id", np.arange(1, self.n + 1))
        outcome = self.model.outcome
        return complete.assign(**{outcome: complete[outcome].mask(missing)}), complete

    def _labelled(self, parameter: str) -> pd.Series:
        values = getattr(self.draws, parameter)[0].copy()
        return pd.Series(values, index=list(self.draws.terms.names[parameter]), name=parameter)

    @property
    def title(self) -> str:
        model = self.model
        return (
            f"Scenario{' ' + self.name if self.name else ''}: {model.formula}; "
            f"{model.link} missingness on {model.missingness}; n = {self.n:,}"
        )

    def to_frame(self) -> pd.DataFrame:
        sigma = pd.Series({"": self.sigma})
        parts = {"beta": self.beta, "sigma": sigma, "lam": self.lam, "psi": self.psi}
        return pd.concat(parts, names=["parameter", "term"]).to_frame("value")

    def conclusion(self) -> str:
        kind = "not at random" if self.draws.psi.any() else "at random (psi = 0)"
        return f"{self.p_missing:.1%} of the outcomes are missing, {kind}."


def study_size(population: Covariates, n: int | None) -> int:
    """n, which rows imply and distributions do not."""
    if n is not None:
        return limits.whole_number("n", n, least=2, most=limits.ROWS)
    if isinstance(population, Rows):
        return len(population.reference)
    raise ModelError("Give the size of the study, as in n=1000: power depends on it.")


def regression_names(model: SelectionModel, population: Covariates) -> tuple[str, ...]:
    """The labels of beta."""
    return Basis(model.regression_terms, population.reference).names


def population_terms(
    model: SelectionModel, population: Covariates, beta: Floats, sigma: float
) -> Terms:
    """The model's terms, set up on the covariates and on outcomes that the regression implies."""
    frame = population.reference
    basis = Basis(model.regression_terms, frame)
    x = basis(frame)
    require_finite(x, basis.names, frame.index, _REMEDY)
    require_independent(x, basis.names, "the regression")
    # Multiples of the golden ratio spread the errors evenly, whatever the order of the rows.
    errors = special.ndtri((0.5 + np.arange(len(frame)) * 0.6180339887498949) % 1)
    terms = Terms(model, frame, beta @ x + sigma * errors)
    units = Units(terms, frame)
    units.require_finite(frame.index, _REMEDY)
    both = np.vstack(terms.w_and_z(frame, beta @ x + sigma * errors))
    names = terms.names["lam"] + terms.names["psi"]
    require_independent(both[:, np.isfinite(both).all(axis=0)], names, "the missingness model")
    return terms


def coefficients(parameter: str, given: Any, names: tuple[str, ...]) -> Floats:
    """One finite number for each term, from a list in term order or a dictionary by name."""
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = by_term(parameter, given, names)
        absent = [name for name in names if name not in given]
        if absent:
            raise ModelError(f"{parameter} has no value for {listing(absent)}. Give each term one.")
        given = [given[name] for name in names]
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ModelError(
            f"{parameter} needs {len(names)} finite number(s), for {listing(names, 30)} in that "
            f"order, not {given!r}."
        )
    return values
