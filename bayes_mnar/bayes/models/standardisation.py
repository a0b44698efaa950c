"""The parameters in a form that does not depend on the units or the origin of any column."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from bayes_mnar.data.study import Study
from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.model.basis import whitener
from bayes_mnar.model.outcome_integral import z_at_nodes
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.differences import Predictor
from bayes_mnar.parameter_draws.draws import Draws


class Standardisation:
    """The parameters as one vector of *standard values*: coefficients of whitened terms.

    w is orthonormal. z is centred on what the respondents' regression expects of it, and scaled so
    that one residual standard deviation of the outcome moves it by 1. The family scales its own
    parameters. In users' units, with a positive parameter as its logarithm, the parameters are
    `origin + matrix @ standard`.
    """

    def __init__(self, study: Study) -> None:
        self.study, scalings = study, study.scalings
        # psi is first because step 2 holds it fixed, then lam because step 1 needs nothing more.
        self.parameters = {name: study.terms.parameters[name] for name in ("psi", "lam", *scalings)}
        self.names = {name: parameter.labels for name, parameter in self.parameters.items()}
        ends = np.cumsum([len(names) for names in self.names.values()]).tolist()
        self.at = dict(zip(self.names, map(slice, [0, *ends], ends), strict=False))
        self.size: int = ends[-1]
        self.fitted, self.spread = study.regression
        whitening_w = whitener(study.units.w)
        self.w = whitening_w @ study.units.w
        expected, variance = self._moments_of_z()
        self.whitening_z = _inverse_root(variance, self.names["psi"])
        self._z_on_w = expected @ self.w.T / len(study)
        blocks = (scaling.matrix for scaling in scalings.values())
        self.matrix = linalg.block_diag(self.whitening_z.T, whitening_w.T, *blocks)
        shift = self.whitening_z @ self._z_on_w @ whitening_w
        self.matrix[self.at["lam"], self.at["psi"]] = -shift.T
        self.origin = np.concatenate([np.zeros(ends[1]), *(s.origin for s in scalings.values())])

    def _moments_of_z(self) -> tuple[Floats, Floats]:
        """E[z | x] of each unit, and Var[z | x] on average, under the respondents' regression."""
        study = self.study
        if study.model.is_linear:
            slope = study.units.z_slope * self.spread
            return study.units.z(self.fitted), slope @ slope.T / len(study)
        count = len(self.names["psi"])
        expected, variance = np.empty((count, len(study))), np.zeros((count, count))
        for rows, units in self.blocks(np.arange(len(study))):
            rule = units.law(study.fitted_values).piecewise(study.model.thresholds, rough=False)
            rule, (z,) = z_at_nodes(units, rule)
            weight = rule.weight[0][:, None]
            expected[:, rows] = np.sum(weight * z, axis=0)
            centred = z - expected[:, rows]
            variance += np.einsum("ksi,kti->st", centred * weight, centred)
        return expected, variance / len(study)

    @property
    def log_odds(self) -> Predictor:
        """w'lam of every unit."""
        return Predictor(self.at["lam"], np.zeros(len(self.study)), self.w)

    def blocks(self, rows: Integers) -> Iterator[tuple[Integers, Units]]:
        """`rows` in blocks that are small enough for z at every node to fit in memory."""
        for block in np.array_split(rows, len(rows) // 10_000 + 1):
            yield block, self.study.units.take(block)

    def z(self, z: Floats, rows: Integers) -> Floats:
        """The standard form of z, which has the shape (..., terms, rows)."""
        return self.whitening_z @ (z - self._z_on_w @ self.w[:, rows])

    def natural(self, values: Floats) -> Floats:
        """The leading standard values in users' units, with a positive parameter as its log."""
        size = values.shape[-1]
        return self.origin[:size] + values @ self.matrix[:size, :size].T

    def to_draws(self, values: Floats) -> Draws:
        """Standard values as draws in users' units."""
        natural, study = self.natural(values), self.study
        psi = natural[:, self.at["psi"]]  # A term that its prior puts at 0 has rounding error here.
        psi[np.abs(psi) < 1e-13 * np.abs(self.whitening_z).sum(axis=0)] = 0.0
        by_name = {k: p.of(natural[:, self.at[k]]) for k, p in study.terms.parameters.items()}
        return Draws(study.terms, study.covariates, len(study), by_name, study)

    def from_draws(self, draws: Draws) -> Floats:
        """The inverse of `to_draws`."""
        parts = [p.unconstrained(draws.values[name]) for name, p in self.parameters.items()]
        natural = np.hstack(parts) - self.origin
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
            f"The terms {format_list(names)} do not vary separately over the outcomes that the "
            "regression expects. Remove a term from missingness=, or move its threshold to "
            "where there are outcomes."
        ) from None
    return linalg.solve_triangular(root, np.eye(len(root)), lower=True)
