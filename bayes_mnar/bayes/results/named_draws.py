"""Draws with their names: for tables and plots, and as the groups that ArviZ and PyMC read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.models.free_variables import evaluate_free_variables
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
    from xarray import Dataset

    from bayes_mnar.bayes.compat import ArvizData
    from bayes_mnar.bayes.posterior import Posterior

MAX_POINTWISE_VALUES = 20_000_000
"""The most draws times units for which `Posterior.idata` has a log_likelihood group."""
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


# Tables and plots.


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


# Groups for ArviZ and PyMC.


def build_inference_data(posterior: Posterior) -> ArvizData:
    """Build the groups posterior, log_prior and, unless it is too large, log_likelihood.

    PyMC draws any free variable that the posterior group lacks from its prior, so all are there.
    """
    n_chains = posterior.options["chains"]
    values = posterior.values
    free_variables = evaluate_free_variables(posterior.prior, posterior.ridge_slope, values)
    parameters = build_posterior_group(posterior.draws, n_chains).copy(deep=True)
    groups = {
        "posterior": parameters.merge(_split_into_chains(free_variables, n_chains, "{}_dim_0")),
        "log_prior": _split_into_chains(
            posterior.prior.compute_log_density_by_parameter(values), n_chains
        ),
    }
    groups["posterior"].attrs = {
        "psi_from": posterior.psi_from,
        "convergence": "Posterior.diagnostics describes the chains that were run.",
    }
    if _has_room_for_log_likelihood(posterior):
        pointwise = {"unit": posterior.likelihood.compute_pointwise(values)}
        log_likelihood = _split_into_chains(pointwise, n_chains, "row")
        groups["log_likelihood"] = log_likelihood.assign_coords(row=posterior.study.positions)
    else:
        groups["posterior"].attrs["log_likelihood"] = (
            f"Left out: it would hold over {MAX_POINTWISE_VALUES:,} values. Refit with fewer draws "
            "to have it."
        )
    return compat.combine_groups(groups)


def has_lost_log_likelihood(idata: ArvizData, posterior: Posterior) -> bool:
    """Return whether each unit's log likelihood is gone, as when PyMC puts its own in its place."""
    if not _has_room_for_log_likelihood(posterior):
        return False
    return "unit" not in getattr(idata, "log_likelihood", ())


def _has_room_for_log_likelihood(posterior: Posterior) -> bool:
    return len(posterior.draws) * len(posterior.study) <= MAX_POINTWISE_VALUES


def build_posterior_group(draws: Draws, n_chains: int) -> Dataset:
    """Return the parameters as an xarray dataset, with their terms as coordinates."""
    terms = {
        f"{name}_term": list(parameter.terms)
        for name, parameter in draws.terms.parameters.items()
        if parameter.terms
    }
    return _split_into_chains(draws.values, n_chains, "{}_term").assign_coords(terms)


def _split_into_chains(arrays: Mapping[str, Floats], n_chains: int, dimension: str = "") -> Dataset:
    """Return a dataset in which the first axis of each array has become chain and draw.

    `dimension` names any second axis, with the array's name in place of "{}".
    """
    import xarray

    variables = {}
    for name, array in arrays.items():
        dims = (*compat.SAMPLE_DIMS, dimension.format(name))[: array.ndim + 1]
        variables[name] = (dims, array.reshape(n_chains, -1, *array.shape[1:]))
    group = xarray.Dataset(variables)
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in compat.SAMPLE_DIMS})
