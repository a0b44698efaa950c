"""Draws with their names: as tables, and as the groups that ArviZ reads."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_mnar.bayes import arviz_compat
from bayes_mnar.compiled import Floats
from bayes_mnar.errors import require_choice
from bayes_mnar.limits import proportion
from bayes_mnar.model.priors import by_term
from bayes_mnar.sources.draws import PARAMETERS, Draws

if TYPE_CHECKING:
    from bayes_mnar.bayes.posterior import Posterior

POINTWISE = 20_000_000
"""The most draws times units for which `idata` has a log_likelihood group."""
_SAMPLE = ("chain", "draw")


def columns(draws: Draws) -> pd.DataFrame:
    """A row for each draw, and a column for each (parameter, term)."""
    parts = {
        name: pd.DataFrame(getattr(draws, name), columns=list(draws.terms.names.get(name, [""])))
        for name in PARAMETERS
    }
    return pd.concat(parts, axis=1, names=["parameter", "term"])


def describe(sample: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each column's mean, standard deviation and equal-tailed interval."""
    tail = (1 - proportion("level", level)) / 2
    ends = {f"{100 * share:.4g}%": sample.quantile(share) for share in (tail, 1 - tail)}
    mean, sd = sample.mean(), sample.std().where(sample.nunique() > 1, 0.0)
    # Symmetric quantiles of a prior average to rounding error, which would print as 1e-19.
    return pd.DataFrame({"mean": mean.where(mean.abs() > 1e-12 * sd, 0.0), "sd": sd, **ends})


def one_term(parameter: str, term: str | None, names: tuple[str, ...]) -> str:
    """The model's spelling of `term`, or the first term if none is named."""
    return names[0] if term is None else next(iter(by_term(parameter, {term: None}, names)))


def one_column(draws: Draws, parameter: str, term: str | None) -> tuple[Floats, str]:
    """The draws of one term, and an axis label that gives their units."""
    require_choice("parameter", parameter, PARAMETERS)
    model = draws.model
    if parameter == "sigma":
        return draws.sigma, f"sigma: residual standard deviation of {model.response}"
    names = draws.terms.names[parameter]
    term = one_term(parameter, term, names)
    scale = "log odds" if model.g.is_logit else model.link
    moved = model.response if parameter == "beta" else f"{scale} of being missing"
    per = "intercept" if term == "Intercept" else f"per unit of {term}"
    return getattr(draws, parameter)[:, names.index(term)], f"{parameter}: {moved}, {per}"


def posterior_group(draws: Draws, chains: int) -> Any:
    """The draws as an xarray dataset."""
    group = _by_chain({name: getattr(draws, name) for name in PARAMETERS}, chains, "{}_term")
    return group.assign_coords({f"{k}_term": list(v) for k, v in draws.terms.names.items()})


def inference_data(posterior: "Posterior") -> Any:
    """The groups posterior, log_prior and, if it is affordable, log_likelihood."""
    chains, values = posterior.options["chains"], posterior.values
    groups = {
        "posterior": posterior_group(posterior.draws, chains).copy(deep=True),
        "log_prior": _by_chain(posterior.prior.by_parameter(values), chains),
    }
    groups["posterior"].attrs = {
        "psi_from": posterior.psi_from,
        "convergence": "Posterior.diagnostics describes the chains that were run.",
    }
    if len(values) * len(posterior.study) <= POINTWISE:
        each = _by_chain({"unit": posterior.likelihood.pointwise(values)}, chains, "row")
        groups["log_likelihood"] = each.assign_coords(row=posterior.study.positions)
    return arviz_compat.inference_data(groups)


def _by_chain(arrays: dict[str, Any], chains: int, dimension: str = "") -> Any:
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
