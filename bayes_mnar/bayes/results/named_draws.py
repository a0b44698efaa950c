"""Draws with their names, for tables and plots."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.display import Result
from bayes_mnar.errors import require_choice
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.priors import match_term_names
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.plots.densities import plot_densities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING_ERROR = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class UserPosterior(Result):
    """Draws that rest on a model which the user fitted."""

    draws: Draws

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link, with a term for each kind of group that has effects."""
        return self.draws.model

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Return each term's mean, standard deviation and equal-tailed interval."""
        return summarise_draws(self.draws.to_frame(), level)

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, with psi first."""
        return move_psi_first(self.to_frame())

    def plot(self, ax: Axes | None = None, parameter: str = "psi", term: str | None = None) -> Axes:
        """Plot the distribution of one term."""
        values, label = select_term_draws(self.draws, parameter, term)
        return plot_densities({"draws": values}, label, ax)


def summarise_draws(sample: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return each column's mean, standard deviation and equal-tailed interval, as a row."""
    tail = (1 - require_proportion("level", level)) / 2
    interval = {f"{100 * share:.4g}%": sample.quantile(share) for share in (tail, 1 - tail)}
    sd = sample.std().where(sample.nunique() > 1, 0.0)
    mean = sample.mean()
    # Symmetric quantiles of a prior average to rounding error, which would print as 1e-19.
    mean = mean.where(mean.abs() > _ROUNDING_ERROR * sd, 0.0)
    return pd.DataFrame({"mean": mean, "sd": sd, **interval})


def move_psi_first(table: pd.DataFrame) -> pd.DataFrame:
    """Put the rows of psi first, since a printout may cut a long table short in the middle."""
    is_other_parameter = table.index.get_level_values(0) != "psi"
    return table.iloc[np.argsort(is_other_parameter, kind="stable")]


def resolve_term(parameter: str, term: str | None, terms: tuple[str, ...]) -> str:
    """Return the model's spelling of `term`, or the first of its `terms` if none is named."""
    if term is None:
        return terms[0]
    return next(iter(match_term_names(parameter, {term: None}, terms)))


def select_term_draws(draws: Draws, parameter: str, term: str | None) -> tuple[Floats, str]:
    """Return the draws of one term, and an axis label that gives their units."""
    require_choice("parameter", parameter, draws.terms.parameters)
    description = draws.terms.parameters[parameter]
    values = draws.values[parameter]
    label = f"{parameter}: {description.meaning.format(outcome=draws.model.response)}"
    if description.terms is None:
        return values, label
    term = resolve_term(parameter, term, description.terms)
    units = "intercept" if term == "Intercept" else f"per unit of {term}"
    return values[:, description.terms.index(term)], f"{label}, {units}"


def plot_posterior_term(
    draws: Draws, prior_of_psi: Floats, ax: Axes | None, parameter: str, term: str | None
) -> Axes:
    """Plot the posterior of one term. A term of psi is drawn beside its prior."""
    values, label = select_term_draws(draws, parameter, term)
    samples = {"posterior": values}
    if parameter == "psi":
        terms = draws.terms.names["psi"]
        samples["prior"] = prior_of_psi[:, terms.index(resolve_term("psi", term, terms))]
    return plot_densities(samples, label, ax)
