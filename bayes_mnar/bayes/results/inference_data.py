"""A posterior as the groups that ArviZ and PyMC read, for `Posterior.idata`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.models.free_variables import FITTED_PART_NAME, list_parts
from bayes_mnar.model.scales import are_numbers
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.parameter_draws.draws import Draws

if TYPE_CHECKING:
    from xarray import Dataset

    from bayes_mnar.bayes.compat import ArvizData
    from bayes_mnar.bayes.posterior import Posterior

MAX_POINTWISE_VALUES = 20_000_000
"""The most draws times units for which `Posterior.idata` has groups with a value for each unit."""
_N_PRIOR_DRAWS = 2000
_N_PREDICTED_VALUES = 200_000
"""The predictive group has about so many values, from between the following numbers of draws."""
_MIN_PREDICTIVE_DRAWS = 20
_MAX_PREDICTIVE_DRAWS = 200


def build_inference_data(posterior: Posterior) -> ArvizData:
    """Build the groups posterior, prior, log_prior and observed_data.

    Unless they would be too large, there are log_likelihood and posterior_predictive too.
    """
    n_chains = posterior.options["chains"]
    prior_values = posterior.prior.draw_values(_N_PRIOR_DRAWS, make_rng(posterior.seed, "prior"))
    log_prior = posterior.prior.compute_log_density_by_parameter(posterior.values)
    groups = {
        "posterior": _build_variables(posterior, posterior.draws, n_chains),
        "prior": _build_variables(posterior, posterior.standard.to_draws(prior_values), 1),
        "log_prior": _split_into_chains(log_prior, n_chains),
        "observed_data": _build_observed_group(posterior),
    }
    groups["posterior"].attrs = {
        "psi_from": posterior.psi_from,
        "convergence": "Posterior.diagnostics describes the chains that were run.",
    }
    if _has_room_for_units(posterior):
        groups["log_likelihood"] = _build_log_likelihood_group(posterior)
        groups["posterior_predictive"] = _build_predictive_group(posterior)
    else:
        groups["posterior"].attrs["log_likelihood"] = (
            f"Left out, with posterior_predictive: it would hold over {MAX_POINTWISE_VALUES:,} "
            "values. Refit with fewer draws to have it."
        )
    return compat.combine_groups(groups)


def restore_log_likelihood(idata: ArvizData, posterior: Posterior) -> ArvizData:
    """Return `idata`, or a copy with each unit's log likelihood if PyMC has put its own there."""
    if not _has_room_for_units(posterior) or "unit" in getattr(idata, "log_likelihood", ()):
        return idata
    groups = compat.split_groups(idata)
    return compat.combine_groups(
        groups | {"log_likelihood": _build_log_likelihood_group(posterior)}
    )


def build_posterior_group(draws: Draws, n_chains: int) -> Dataset:
    """Return the parameters as an xarray dataset, with their terms as coordinates."""
    terms = {
        f"{name}_term": list(parameter.terms)
        for name, parameter in draws.terms.parameters.items()
        if parameter.terms
    }
    return _split_into_chains(draws.values, n_chains, "{}_term").assign_coords(terms)


def _has_room_for_units(posterior: Posterior) -> bool:
    return len(posterior.draws) * len(posterior.study) <= MAX_POINTWISE_VALUES


def _build_variables(posterior: Posterior, draws: Draws, n_chains: int) -> Dataset:
    """Return the parameters, and the parts of any that `Posterior.pymc_model` puts together.

    PyMC draws any free variable that the posterior group lacks from its prior, so all are there.
    """
    group = build_posterior_group(draws, n_chains).copy(deep=True)
    if posterior.prior.has_point_mass:  # There is then no such model.
        return group
    for name, parameter in posterior.standard.parameters.items():
        first = posterior.standard.slices[name].start
        for part in list_parts(posterior.prior, name, FITTED_PART_NAME):
            labels = [parameter.labels[j - first] for j in part.coordinates]
            dimension = f"{name}_term"
            if part.stated is None:
                selected = group[name].sel({dimension: labels})
                group[part.name] = selected.rename({dimension: f"{name}_other_term"})
            else:
                group[part.name] = group[name].sel({dimension: labels[0]}, drop=True)
    return group


def _build_log_likelihood_group(posterior: Posterior) -> Dataset:
    """Return each unit's whole contribution to the log likelihood, as the variable unit."""
    pointwise = {"unit": posterior.likelihood.compute_pointwise(posterior.values)}
    group = _split_into_chains(pointwise, posterior.options["chains"], "row")
    return group.assign_coords(row=posterior.study.positions)


def _build_observed_group(posterior: Posterior) -> Dataset:
    """Return the known outcomes, as the variable outcome of the PyMC model has them."""
    import xarray

    known = posterior.observations.known
    outcomes = _to_column_values(posterior, posterior.observations.y[known])
    coords = {"respondent": posterior.study.positions[known]}
    return xarray.Dataset({"outcome": ("respondent", outcomes)}, coords)


def _build_predictive_group(posterior: Posterior) -> Dataset:
    """Draw the known outcomes again, under some evenly spaced draws of each chain.

    They are drawn given x and given who was missing at stage one. Under MNAR the respondents do
    not follow f(y | x), so draws from that would show a misfit where there is none.
    """
    study = posterior.study
    known = posterior.observations.known
    n_chains = posterior.options["chains"]
    chain_length = len(posterior.draws) // n_chains
    n_wanted = np.clip(
        _N_PREDICTED_VALUES // len(known), _MIN_PREDICTIVE_DRAWS, _MAX_PREDICTIVE_DRAWS
    )
    steps = np.arange(chain_length)[:: max(len(posterior.draws) // n_wanted, 1)]
    positions = (chain_length * np.arange(n_chains)[:, None] + steps).ravel()

    y = posterior.draws.take(positions).sample_given_missingness(
        study.units.take(known), study.missing[known], make_rng(posterior.seed, "predictive")
    )
    predicted = {"outcome": _to_column_values(posterior, y)}
    group = _split_into_chains(predicted, n_chains, "respondent")
    return group.assign_coords(draw=steps, respondent=study.positions[known])


def _to_column_values(posterior: Posterior, y: Floats) -> np.ndarray:
    """Convert outcomes on the regression's scale to the column's numbers, or its labels' scores."""
    model = posterior.model
    values = model.from_response(y)
    if model.levels is not None and are_numbers(model.levels):
        values = model.labelled(values)
    # ArviZ draws a histogram of integers, and a density of anything else.
    has_whole_numbers = model.outcome_family.is_discrete and not (values % 1).any()
    return values.astype(int) if has_whole_numbers else values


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
