"""Draws with their names: for tables and plots, and as the groups that ArviZ and PyMC read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.models.joint_prior import free_values
from bayes_mnar.display import Result
from bayes_mnar.errors import require_choice
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.priors import by_term
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.plots.densities import plot_densities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayes_mnar.bayes.posterior import Posterior

POINTWISE = 20_000_000
"""The most draws times units for which `idata` has a log_likelihood group."""
_SAMPLE = ("chain", "draw")


@dataclass(frozen=True, eq=False, repr=False)
class OwnPosterior(Result):
    """Draws that rest on a model which the user fitted."""

    draws: Draws

    @property
    def model(self) -> SelectionModel:
        """The formulas and the link, with a term for each kind of group that has effects."""
        return self.draws.model

    def plot(self, ax: Axes | None = None, parameter: str = "psi", term: str | None = None) -> Axes:
        """The distribution of one term."""
        values, name = one_column(self.draws, parameter, term)
        return plot_densities({"draws": values}, name, ax)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """Each term's mean, standard deviation and equal-tailed interval."""
        return describe(self.draws.to_frame(), level)

    def brief(self) -> pd.DataFrame:
        return psi_first(self.to_frame())


def psi_first(table: pd.DataFrame) -> pd.DataFrame:
    """A posterior's table for printing, which may cut a long one short in the middle."""
    return table.iloc[np.argsort(table.index.get_level_values(0) != "psi", kind="stable")]


def describe(sample: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each column's mean, standard deviation and equal-tailed interval."""
    tail = (1 - require_proportion("level", level)) / 2
    ends = {f"{100 * share:.4g}%": sample.quantile(share) for share in (tail, 1 - tail)}
    mean, sd = sample.mean(), sample.std().where(sample.nunique() > 1, 0.0)
    # Symmetric quantiles of a prior average to rounding error, which would print as 1e-19.
    return pd.DataFrame({"mean": mean.where(mean.abs() > 1e-12 * sd, 0.0), "sd": sd, **ends})


def one_term(parameter: str, term: str | None, names: tuple[str, ...]) -> str:
    """The model's spelling of `term`, or the first term if none is named."""
    return names[0] if term is None else next(iter(by_term(parameter, {term: None}, names)))


def one_column(draws: Draws, parameter: str, term: str | None) -> tuple[Floats, str]:
    """The draws of one term, and an axis label that gives their units."""
    require_choice("parameter", parameter, draws.terms.parameters)
    described, values = draws.terms.parameters[parameter], draws.values[parameter]
    label = f"{parameter}: {described.meaning.format(outcome=draws.model.response)}"
    if described.terms is None:
        return values, label
    term = one_term(parameter, term, described.terms)
    per = "intercept" if term == "Intercept" else f"per unit of {term}"
    return values[:, described.terms.index(term)], f"{label}, {per}"


def plot_term(draws: Draws, prior_of_psi: Floats, ax: Any, parameter: str, term: str | None) -> Any:
    """The posterior of one term. One of psi is drawn beside its prior."""
    values, name = one_column(draws, parameter, term)
    samples = {"posterior": values}
    if parameter == "psi":
        names = draws.terms.names["psi"]
        samples["prior"] = prior_of_psi[:, names.index(one_term("psi", term, names))]
    return plot_densities(samples, name, ax)


def posterior_group(draws: Draws, chains: int) -> Any:
    """The draws as an xarray dataset."""
    labels = {f"{k}_term": list(p.terms) for k, p in draws.terms.parameters.items() if p.terms}
    return _by_chain(draws.values, chains, "{}_term").assign_coords(labels)


def inference_data(posterior: Posterior) -> Any:
    """The groups posterior, log_prior and, if it is affordable, log_likelihood.

    PyMC draws any free variable that the posterior group lacks from its prior, so all are there.
    """
    chains, values = posterior.options["chains"], posterior.values
    free = free_values(posterior.prior, posterior.ridge_slope, values)
    sample = posterior_group(posterior.draws, chains).copy(deep=True)
    groups = {
        "posterior": sample.merge(_by_chain(free, chains, "{}_dim_0")),
        "log_prior": _by_chain(posterior.prior.by_parameter(values), chains),
    }
    groups["posterior"].attrs = {
        "psi_from": posterior.psi_from,
        "convergence": "Posterior.diagnostics describes the chains that were run.",
    }
    if len(values) * len(posterior.study) <= POINTWISE:
        each = _by_chain({"unit": posterior.likelihood.pointwise(values)}, chains, "row")
        groups["log_likelihood"] = each.assign_coords(row=posterior.study.positions)
    else:
        groups["posterior"].attrs["log_likelihood"] = (
            f"Left out: it would hold over {POINTWISE:,} values. Refit with fewer draws to have it."
        )
    return compat.inference_data(groups)


def is_intact(idata: Any, posterior: Posterior) -> bool:
    """Whether each unit's log likelihood is there still. PyMC puts its own parts in its place."""
    affordable = len(posterior.draws) * len(posterior.study) <= POINTWISE
    return not affordable or "unit" in getattr(idata, "log_likelihood", ())


def _by_chain(arrays: Mapping[str, Floats], chains: int, dimension: str = "") -> Any:
    import xarray

    variables = {
        name: (
            (*_SAMPLE, dimension.format(name))[: array.ndim + 1],
            array.reshape(chains, -1, *array.shape[1:]),
        )
        for name, array in arrays.items()
    }
    group = xarray.Dataset(variables)
    return group.assign_coords({name: np.arange(group.sizes[name]) for name in _SAMPLE})
