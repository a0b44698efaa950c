"""The model of the bias under MAR in PyMC. `bayes.bias` gives its equations, and samples it.

This module imports PyMC, so import it only inside `pymc_session`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayes_mnar.bayes.bias import CENTRED, SD_OF_LOG_SCALE, BiasModel
from bayes_mnar.bayes.coefficients import DIMENSIONS, CoefficientModel, list_coordinates
from bayes_mnar.bayes.models.pymc_models import add_stated_variable
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE


def build_bias_pymc_model(source: BiasModel) -> pm.Model:
    """Build the PyMC model of the design-based estimates of the bias.

    The variables mean, bias, psi and psi_unanswered run along the dimension outcome.
    """
    curves = list(source.curves.values())
    with pm.Model(coords={"outcome": list(source.curves)}) as model:
        psi, psi_unanswered, visible_bias = _add_biases(source, "outcome")
        shift = pt.stack(
            [
                curve.compute_unanswered_shift(psi[k], psi_unanswered[k], pt.sigmoid)
                for k, curve in enumerate(curves)
            ]
        )
        level_error = pm.Normal("level_error", shape=len(curves))
        level = source.level.mean + pt.dot(source.level.root, level_error)
        low, high = np.transpose([curve.limits for curve in curves])
        mean = pt.clip(level + source.slope * visible_bias + shift, low, high)
        pm.Deterministic("mean", mean, dims="outcome")
        pm.Deterministic("bias", visible_bias - shift, dims="outcome")
        pm.Deterministic("psi", psi, dims="outcome")
        pm.Deterministic("psi_unanswered", psi_unanswered, dims="outcome")
    return model


def build_coefficient_pymc_model(sources: Sequence[CoefficientModel]) -> pm.Model:
    """Build the PyMC model of a regression's coefficients, with a part for each set of groups.

    The variables coefficient and bias run along the dimension term, and psi and psi_unanswered
    along group.
    """
    with pm.Model(coords=list_coordinates(sources)) as model:
        parts = []
        for number, source in enumerate(sources, 1):
            with pm.Model(name=f"groups_{number}"):
                psi, psi_unanswered, _ = _add_biases(source.groups, None)
                scores = pm.Normal("error", shape=len(source.estimates))
            part = source.compute_coefficients(psi, psi_unanswered, scores, pt.sigmoid, pt.stack)
            parts.append(part._asdict() | {"psi": psi, "psi_unanswered": psi_unanswered})
        for name, dimension in DIMENSIONS.items():
            pm.Deterministic(name, pt.concatenate([part[name] for part in parts]), dims=dimension)
    return model


def _add_biases(
    source: BiasModel, dims: str | None
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Add the priors and the likelihood, and return psi, psi_unanswered and the visible bias."""
    shared_scale = None
    if source.outcomes_sharing_scale:
        shared_scale = pm.LogNormal("scale", np.log(EMPIRICAL_SCALE), SD_OF_LOG_SCALE)
    by_outcome = []
    for k, curve in enumerate(source.curves.values()):
        psi, psi_unanswered = _add_psi(source, k, shared_scale)
        by_outcome.append((psi, psi_unanswered, curve.compute_bias(psi, pt.sigmoid)))
    psi, psi_unanswered, visible_bias = map(pt.stack, zip(*by_outcome, strict=True))
    pm.MvNormal(
        "estimated_bias",
        visible_bias,
        source.bias_covariance,
        observed=source.estimated_bias,
        dims=dims,
    )
    return psi, psi_unanswered, visible_bias


def _add_psi(
    source: BiasModel, k: int, shared_scale: TensorVariable | None
) -> tuple[TensorVariable, TensorVariable]:
    """Add the psi and the psi_unanswered of outcome `k` to the open model, and return them."""
    curve = list(source.curves.values())[k]
    if shared_scale is not None and k in source.outcomes_sharing_scale:
        psi = pm.StudentT(f"psi_{k}", nu=EMPIRICAL_NU, sigma=shared_scale / curve.residual_sd)
    else:
        psi = add_stated_variable(f"psi_{k}", [curve.resolve_prior(source.priors[k])])

    belief = source.unanswered_priors[k]
    if belief is None:
        return psi, pt.zeros(())
    psi_unanswered = add_stated_variable(f"psi_unanswered_{k}", [curve.resolve_prior(belief)])
    if belief == CENTRED:
        return psi, psi_unanswered + psi
    return psi, psi_unanswered
