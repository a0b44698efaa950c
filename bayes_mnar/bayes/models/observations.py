"""What the joint model observes, in standard form. The PyMC and NumPy likelihoods both read it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_mnar.bayes.models.likelihood import Mechanism
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.numerics.compiled import Floats, Integers, tiles
from bayes_mnar.numerics.links import PROBIT


class FixedNodes(NamedTuple):
    """Outcomes at which z is computed once, so that only their weights follow the draw."""

    y: Floats
    """Shape (nodes, units)."""
    width: Floats
    """The length that each node stands for: 0 where z is undefined."""
    z: Floats
    """Shape (nodes, terms, units)."""


class Observations:
    """The units whose outcomes are `known`, and those that are `unknown` still.

    For the latter, a z that is linear in y is `z_fitted + z_slope * residual`, with the residual
    in standard deviations, and nodes follow each draw. Any other z is computed on a `grid`.
    """

    def __init__(self, standard: Standardisation, augmented: Augmented | None) -> None:
        study = standard.study
        self.standard, self.link = standard, study.model.g
        self.y = study.y if augmented is None else augmented.completed
        self.known, self.unknown = (np.flatnonzero(np.isnan(self.y) == k) for k in (False, True))
        z = study.terms.w_and_z(study.frame.take(self.known), self.y[self.known])[1]
        self.mechanism = Mechanism(standard, self.known, z, np.zeros(len(self.known)))
        self.w = standard.w[:, self.unknown]
        self.grid: FixedNodes | None = None
        if study.model.is_linear or not len(self.unknown):
            units, rows = study.units, self.unknown
            slope = units.z_slope[:, rows]
            z = units.z_centre[:, rows] + slope * (standard.fitted[rows] - units.terms.centre)
            self.z_fitted = standard.z(z, rows)
            self.z_slope = standard.whitening_z @ slope * standard.spread
        else:
            self.grid = _fixed_nodes(standard, self.unknown)

    @property
    def pymc_nodes_move(self) -> bool:
        """Whether the PyMC model's nodes follow each draw, which needs a location and a scale."""
        return self.grid is None and self.standard.study.model.outcome_family.is_normal

    @cached_property
    def pymc_grid(self) -> FixedNodes:
        """The PyMC model's nodes, where they do not move."""
        return self.grid or _fixed_nodes(self.standard, self.unknown)

    @property
    def has_closed_form(self) -> bool:
        """Whether E[pi | x] needs no quadrature."""
        return self.pymc_nodes_move and self.link.code == PROBIT

    @property
    def usual_steepness(self) -> float:
        """A steepness that four standard deviations of the default prior of psi stay within."""
        return 2 * self.link.scale * self.link.sharpness

    def steepness(self, values: Floats) -> float:
        """The most that a standard deviation of y moves a linear predictor, under any draw."""
        if not self.pymc_nodes_move or self.has_closed_form:  # There are no nodes to choose.
            return 0.0
        standard, most = self.standard, 0.0
        draws, psi = standard.to_draws(values), values[:, standard.at["psi"]]
        some = np.arange(len(self.unknown))[:: len(self.unknown) // 5000 + 1]
        units = standard.study.units.take(self.unknown[some])
        for index, _ in tiles(len(values), 1, len(some) + 1):
            slope = psi[index] @ self.z_slope[:, some] * draws.take(index).law(units).sd
            most = max(most, np.nan_to_num(np.abs(slope), nan=np.inf).max(initial=0))
        return most / standard.spread * self.link.sharpness

    def beyond_grid(self, values: Floats, in_pymc: bool) -> float:
        """The share of the unknown outcomes that fixed nodes fail to cover or to resolve."""
        moving = self.pymc_nodes_move if in_pymc else self.grid is None
        if moving or not len(self.unknown):
            return 0.0
        study, some = self.standard.study, slice(None, None, len(self.unknown) // 300 + 1)
        units, nodes = study.units.take(self.unknown[some]), self.pymc_grid.y[:, some]
        law = self.standard.to_draws(values).law(units)
        rule = law.piecewise(np.zeros(0), rough=False)
        lost = rule.mean((rule.y < nodes.min(axis=0)) | (rule.y > nodes.max(axis=0)))
        narrow = law.sd < 0.25 * units.law(study.fitted_values).sd
        return float(np.where(narrow & study.model.outcome_family.is_normal, 1.0, lost).mean())


def _fixed_nodes(standard: Standardisation, rows: Integers) -> FixedNodes:
    study, blocks = standard.study, []
    for block, units in standard.blocks(rows):
        y, width = units.law(study.fitted_values).fixed_nodes(study.model.thresholds)
        z = units.z(y)
        defined = np.asarray(np.isfinite(z).all(axis=1))
        z = standard.z(np.where(defined[:, None], z, 0), block)
        blocks.append(FixedNodes(y, width * defined, z))
    # A block has more nodes where it reaches more thresholds. Nodes of no width make up for it.
    most = max(len(block.y) for block in blocks)

    def padded(part: Floats, name: str) -> Floats:
        extra = np.repeat(part[-1:], most - len(part), axis=0)
        return np.concatenate([part, extra * (name != "width")])

    return FixedNodes(
        *(
            np.concatenate([padded(getattr(block, name), name) for block in blocks], axis=-1)
            for name in FixedNodes._fields
        )
    )
