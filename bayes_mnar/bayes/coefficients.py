"""The posterior of a regression's coefficients, from that of the biases in groups of units.

A treatment effect is biased under MAR as far as psi differs between the arms. So each group, such
as an arm, has its own psi and psi_unanswered, and the groups are the "outcomes" of a `BiasModel`.
With b their biases, and T their tilts::

    coefficient = design-based estimate + slope @ (b - estimated b) + error
                  + loadings @ (T(psi + psi_unanswered) - T(psi))

The slope is the regression of the estimate's error on those of the estimated biases, and the
error is what that leaves. The loadings say how far the coefficient moves if those who would not
answer in a group are shifted by 1. The coefficient's bias under MAR follows in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_mnar.bayes import compat
from bayes_mnar.bayes.bias import N_CHAINS_SHOWN, N_DRAWS, BiasModel, Expit
from bayes_mnar.numerics.compiled import Floats


class CoefficientsAndBiases(NamedTuple):
    """Some coefficients and their biases under MAR, along the last axis."""

    coefficient: Floats
    bias: Floats


@dataclass(frozen=True, eq=False)
class CoefficientModel:
    """The coefficients of the terms that share one division of the units into groups."""

    names: tuple[str, ...]
    groups: BiasModel
    """The model of the groups' biases."""
    estimates: Floats
    """The design-based coefficients, and then their biases under MAR."""
    covariance: Floats
    """That of those estimates, and then of the groups' estimated biases."""
    loadings: Floats
    """Of shape (coefficients, groups)."""

    @cached_property
    def slope(self) -> Floats:
        """The regression of the `estimates` on the groups' biases, (estimates, groups)."""
        n_estimates = len(self.estimates)
        among_groups = self.covariance[n_estimates:, n_estimates:]
        with_groups = self.covariance[:n_estimates, n_estimates:]
        return with_groups @ np.linalg.pinv(among_groups, hermitian=True)

    @cached_property
    def error_root(self) -> Floats:
        """A square root of the covariance of the `estimates`, given the groups' biases."""
        contrast = np.hstack([np.eye(len(self.estimates)), -self.slope])
        covariance = contrast @ self.covariance @ contrast.T
        # The coefficients may be in very different units, so each is first divided by its error.
        sd = np.sqrt(np.diag(self.covariance)[: len(self.estimates)])
        eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sd, sd))
        return sd[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))

    def compute_coefficients(
        self,
        psi: Floats,
        psi_unanswered: Floats,
        scores: Floats,
        expit: Expit = special.expit,
        stack: Callable[..., Floats] = np.stack,
    ) -> CoefficientsAndBiases:
        """Evaluate this module's equation, for standard normal `scores` of the errors.

        The last axis of `psi` and `psi_unanswered` runs over the groups. With PyTensor's `expit`
        and `stack`, the arguments may be PyMC variables.
        """
        group_biases = []
        rises = []
        for k, curve in enumerate(self.groups.curves.values()):
            group_biases.append(curve.compute_bias(psi[..., k], expit))
            tilt_of_unanswered = curve.tilt(psi[..., k] + psi_unanswered[..., k], expit)
            rises.append(tilt_of_unanswered - curve.tilt(psi[..., k], expit))
        deviation = stack(group_biases, axis=-1) - self.groups.estimated_bias
        visible = self.estimates + deviation @ self.slope.T + scores @ self.error_root.T
        shift = stack(rises, axis=-1) @ self.loadings.T
        n_coefficients = len(self.names)
        return CoefficientsAndBiases(
            visible[..., :n_coefficients] + shift, visible[..., n_coefficients:] - shift
        )

    def draw(self, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw each variable of `DIMENSIONS`, with a row for each draw."""
        by_group = self.groups.draw(rng)
        psi, psi_unanswered = by_group["psi"], by_group["psi_unanswered"]
        half = rng.standard_normal((N_DRAWS // 2, len(self.estimates)))
        scores = rng.permutation(np.vstack([half, -half]))
        draws = self.compute_coefficients(psi, psi_unanswered, scores)._asdict()
        return draws | {"psi": psi, "psi_unanswered": psi_unanswered}


def list_coordinates(models: Sequence[CoefficientModel]) -> dict[str, list[str]]:
    """Return the labels of the dimensions term and group, for these models' draws side by side."""
    return {
        "term": [name for model in models for name in model.names],
        "group": [group for model in models for group in model.groups.curves],
    }


DIMENSIONS = {"coefficient": "term", "bias": "term", "psi": "group", "psi_unanswered": "group"}
"""The dimension of each variable."""


def build_inference_data(
    models: Sequence[CoefficientModel], draws: Mapping[str, Floats]
) -> "compat.ArvizData":
    """Return the draws for ArviZ, in four chains, with the estimates that they rest on."""
    import xarray

    variables = {
        name: (
            (*compat.SAMPLE_DIMS, DIMENSIONS[name]),
            values.reshape(N_CHAINS_SHOWN, -1, values.shape[1]).copy(),
        )
        for name, values in draws.items()
    }
    labels = list_coordinates(models)
    coords = {"chain": np.arange(N_CHAINS_SHOWN), "draw": np.arange(N_DRAWS // N_CHAINS_SHOWN)}
    estimated_bias = np.concatenate([model.groups.estimated_bias for model in models])
    observed = {"estimated_bias": ("group", estimated_bias)}
    return compat.combine_groups(
        {
            "posterior": xarray.Dataset(variables, coords | labels),
            "observed_data": xarray.Dataset(observed, {"group": labels["group"]}),
        }
    )
