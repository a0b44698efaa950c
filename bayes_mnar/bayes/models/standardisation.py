"""Coordinates that do not depend on the units or the origin of any column."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_mnar.compiled import Floats, Integers
from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError, listing
from bayes_mnar.model.basis import whitener
from bayes_mnar.model.outcomes import Panels, panels
from bayes_mnar.model.terms import Units
from bayes_mnar.sources.draws import Draws

ORDER = ("psi", "lam", "beta", "sigma")
"""psi comes first because step 2 holds it fixed, then lam because step 1 needs nothing more."""


class Parts(NamedTuple):
    """Standard values by parameter, with sigma in the respondents' residual deviations."""

    psi: Floats
    lam: Floats
    beta: Floats
    sigma: Floats


class Standardisation:
    """The parameters as coefficients of centred, whitened terms.

    The outcome is its residual from the respondents' regression, in standard deviations. x and w
    are orthonormal. z is centred on what that regression expects of it, and scaled so that one
    standard deviation of the outcome moves it by 1. In users' units the parameters, with
    log sigma for sigma, are `origin + matrix @ standard`.
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.names = {name: study.terms.names.get(name, ("sigma",)) for name in ORDER}
        ends = np.cumsum([len(names) for names in self.names.values()]).tolist()
        self.at = dict(zip(ORDER, map(slice, [0, *ends], ends), strict=False))
        self.size: int = ends[-1]
        units, (beta, self.spread) = study.units, study.regression
        self.fitted: Floats = beta @ units.x
        whitening_x, whitening_w = whitener(units.x), whitener(units.w)
        self.x, self.w = whitening_x @ units.x, whitening_w @ units.w
        expected, variance = self._moments_of_z()
        self.whitening_z = _inverse_root(variance, self.names["psi"])
        self._z_on_w = expected @ self.w.T / len(study)
        self.matrix = linalg.block_diag(
            self.whitening_z.T, whitening_w.T, self.spread * whitening_x.T, 1.0
        )
        self.matrix[self.at["lam"], self.at["psi"]] = -(
            self.whitening_z @ self._z_on_w @ whitening_w
        ).T
        self.origin = np.concatenate([np.zeros(ends[1]), beta, [np.log(self.spread)]])

    def _moments_of_z(self) -> tuple[Floats, Floats]:
        """E[z | x] of each unit, and Var[z | x] on average, under the respondents' regression."""
        study = self.study
        if study.model.is_linear:
            slope = study.units.z_slope * self.spread
            return study.units.z(self.fitted), slope @ slope.T / len(study)
        count = len(self.names["psi"])
        expected, variance = np.empty((count, len(study))), np.zeros((count, count))
        for rows, grid in self.grids(np.arange(len(study)), 6, 8):
            weight = grid.weights(self.fitted[rows], np.array(self.spread))
            expected[:, rows] = np.einsum("ki,ksi->si", weight, grid.z)
            centred = grid.z - expected[:, rows]
            variance += np.einsum("ksi,kti->st", centred * weight[:, None], centred)
        return expected, variance / len(study)

    def grids(self, rows: Integers, reach: float, count: int) -> Iterator[tuple[Integers, Panels]]:
        """z on panels about the respondents' regression, for a block of `rows` at a time."""
        for block in np.array_split(rows, len(rows) // 10_000 + 1):
            units = Units(self.study.terms, self.study.frame.take(block))
            yield block, panels(units, self.fitted[block], np.array(self.spread), reach, count)

    def z(self, z: Floats, rows: Integers) -> Floats:
        """The standard form of z, which has the shape (..., terms, rows)."""
        return self.whitening_z @ (z - self._z_on_w @ self.w[:, rows])

    def split(self, values: Floats) -> Parts:
        """Standard values, of shape (..., size), by parameter."""
        psi, lam, beta = (values[..., self.at[name]] for name in ORDER[:3])
        return Parts(psi, lam, beta, np.exp(values[..., -1]))

    def natural(self, values: Floats) -> Floats:
        """The leading standard values in users' units, with log sigma for sigma."""
        size = values.shape[-1]
        return self.origin[:size] + values @ self.matrix[:size, :size].T

    def to_draws(self, values: Floats) -> Draws:
        """Standard values as draws in users' units."""
        psi, lam, beta, sigma = map(np.ascontiguousarray, self.split(self.natural(values)))
        study = self.study
        return Draws(study.terms, study.covariates, len(study), beta, sigma, lam, psi, study)

    def from_draws(self, draws: Draws) -> Floats:
        """The inverse of `to_draws`."""
        natural = np.column_stack([draws.psi, draws.lam, draws.beta, np.log(draws.sigma)])
        natural -= self.origin
        values = np.zeros_like(natural)
        for at in self.at.values():
            rest = natural[:, at] - values @ self.matrix[at].T
            values[:, at] = linalg.solve_triangular(self.matrix[at, at], rest.T).T
        return values


def _inverse_root(variance: Floats, names: tuple[str, ...]) -> Floats:
    try:
        root = np.linalg.cholesky(variance)
    except np.linalg.LinAlgError:
        raise ModelError(
            f"The terms {listing(names)} do not vary separately over the outcomes that the "
            "regression expects. Remove a term from `missingness`, or move its threshold to "
            "where there are outcomes."
        ) from None
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)
