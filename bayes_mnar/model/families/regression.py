"""A family's regression in unit-free coordinates, and its fit to the known outcomes.

An ordinal likelihood's derivatives in closed form: differences cost the square of its levels.

With F_k = Pr(y > level k) = expit(eta - cutpoint k), a unit's likelihood is
``v_0 + sum of F_k (v_(k+1) - v_k)``. Here v is 1 at a known outcome and 0 elsewhere, or for an
unknown outcome the chance of being missing at each level.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from bayes_mnar.errors import FitError
from bayes_mnar.model.families.family import Family, FamilyLaw, Parameter, Scaling
from bayes_mnar.model.families.ordinal import Ordinal
from bayes_mnar.numerics.compiled import Floats, Integers, iterate_tiles
from bayes_mnar.numerics.differences import Predictor, Some, UnitSum
from bayes_mnar.numerics.links import LINKS, Link


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinalSum(UnitSum):
    """The predictors are eta, the logs of the steps, and two more if there is a `link`.

    Those are a and b of the mechanism's predictor a + b y. b is held fixed, as psi is.
    """

    scores: Floats
    y: Floats | None = None
    link: Link | None = None

    def take(self, units: Integers) -> dict[str, Any]:
        return super().take(units) | {"y": None if self.y is None else self.y[units]}

    def derivatives(self, point: Floats, first: int = 0) -> tuple[float, Floats, Floats]:
        eta, *inner = self.predictors[: len(self.scores) - 1]
        # How each cutpoint moves with the log of each step, and with the coefficients.
        by_step = np.tri(len(inner) + 1, len(inner), -1)
        by_step = by_step * np.exp([step.of(point[None])[0, 0] for step in inner])
        loadings = np.zeros((len(inner), len(point)))
        for row, step in zip(loadings, inner, strict=True):
            row[step.at] = step.loading[:, 0]
        cutpoints, moves = by_step.sum(axis=1)[:, None], by_step @ loadings
        value, gradient, hessian = 0.0, np.zeros(len(point)), np.zeros((len(point),) * 2)
        for _, at in iterate_tiles(1, self.count, 2 * len(self.scores)):
            each = self.each([p.of(point[None], at) for p in self.predictors], at)[0]
            repeats = np.ones(len(each)) if self.repeats is None else self.repeats[at]
            above = LINKS["logit"].terms(eta.of(point[None], at) - cutpoints)
            share, density = repeats * np.exp(-each), above.curvature_pi
            v, slope_v, bend_v = self._at_levels(point, at)
            # The likelihood's derivatives in each eta - cutpoint, over the likelihood.
            slope = density * np.diff(v, axis=0) * share
            bend = slope * (above.slope_pi + above.slope_complement)
            x, score = eta.loading[:, at], -moves.T @ slope
            score[eta.at] += x * slope.sum(axis=0)
            half = (moves.T * bend.sum(axis=1)) @ moves / 2
            half -= (loadings.T * (slope.sum(axis=1) @ by_step)) @ loadings / 2
            half[eta.at] -= x @ bend.T @ moves
            half[eta.at, eta.at] += (x * bend.sum(axis=0)) @ x.T / 2
            if self.link is not None:
                a = self.predictors[-2]
                w = a.loading[:, at]
                mass = -np.diff(-above.slope_complement, axis=0, prepend=1.0, append=0.0) * share
                cross = density * np.diff(slope_v, axis=0) * share
                score[a.at] += w * (mass * slope_v).sum(axis=0)
                half[a.at] -= w @ cross.T @ moves
                half[a.at, eta.at] += (w * cross.sum(axis=0)) @ x.T
                half[a.at, a.at] += (w * (mass * bend_v).sum(axis=0)) @ w.T / 2
            value += each @ repeats
            gradient += score.sum(axis=1)
            hessian += half + half.T - (score / repeats) @ score.T
        return value, gradient, -hessian

    def _at_levels(self, point: Floats, at: slice) -> tuple[Floats, Floats, Floats]:
        """v at each level, and its first two derivatives in a."""
        if self.link is None:
            assert self.y is not None
            return 1.0 * (self.scores[:, None] == self.y[at]), np.zeros(0), np.zeros(0)
        a, b = (predictor.of(point[None], at) for predictor in self.predictors[-2:])
        terms = self.link.terms(a + b * self.scores[:, None])
        pi = np.exp(terms.log_pi)
        return pi, pi * terms.slope_pi, pi * (terms.slope_pi**2 - terms.curvature_pi)


_ITERATIONS = 200


class OutcomeRegression:
    """The outcome's law at some `rows`, as a function of standard values from `first` on."""

    def __init__(
        self,
        family: Family,
        parameters: Mapping[str, Parameter],
        scalings: Mapping[str, Scaling],
        matrices: Mapping[str, Floats],
        rows: Integers,
        first: int = 0,
    ) -> None:
        self.family, self.count, self.size = family, len(rows), first
        self._matrices, self._rows = matrices, rows
        self.predictors: list[Predictor] = []
        self._parts: list[tuple[Parameter, slice]] = []
        for name, (origin, matrix, *_) in scalings.items():
            at, start = slice(self.size, self.size + len(origin)), len(self.predictors)
            if name in matrices:
                terms = matrices[name][:, rows]
                self.predictors.append(Predictor(at, origin @ terms, matrix.T @ terms))
            else:
                pairs = zip(origin[:, None], matrix[:, :, None], strict=True)
                self.predictors += [Predictor(at, *pair) for pair in pairs]
            self._parts.append((parameters[name], slice(start, len(self.predictors))))
            self.size = at.stop

    def law(self, predictors: list[Floats]) -> FamilyLaw:
        """The law, from the values of `self.predictors` at the head of this list."""
        named = {}
        for parameter, at in self._parts:
            value = predictors[at.start] if at.stop == at.start + 1 else np.hstack(predictors[at])
            named[parameter.name] = np.exp(value) if parameter.positive else value
        return self.family.law(named)

    def likelihood(self, y: Floats) -> UnitSum:
        """The log likelihood of these outcomes, one for each row."""

        def each(predictors: list[Floats], at: Some) -> Floats:
            return self.law(predictors).log_density(y[None, at])[:, 0]

        return self.summed(UnitSum(self.predictors, each, self.size, self.count), y=y)

    def summed(self, plain: UnitSum, **levels: Any) -> UnitSum:
        """The sum with derivatives in closed form, where the family has them."""
        if not isinstance(self.family, Ordinal) or self.count < 2:
            return plain
        return OrdinalSum(**vars(plain), scores=np.array(self.family.scores), **levels)

    def distinct(self, whole: UnitSum, *columns: Floats, by: Floats | None = None) -> UnitSum:
        """The sum with one term for the rows that are equal in their terms and in `columns`."""
        terms = (term[self._rows] for matrix in self._matrices.values() for term in matrix)
        return whole.merged(chain(columns, terms), by)


def fitted_scalings(
    family: Family, parameters: Mapping[str, Parameter], matrices: Mapping[str, Floats], y: Floats
) -> dict[str, Scaling]:
    """The default priors, with the origin moved to the respondents' posterior mode under MAR."""
    scalings = family.default_priors(matrices, y)
    if family.has_exact_origin:
        return scalings
    rows = np.flatnonzero(~np.isnan(y))
    regression = OutcomeRegression(family, parameters, scalings, matrices, rows)
    likelihood = regression.distinct(regression.likelihood(y[rows]), y[rows])
    _, _, means, widths = zip(*scalings.values(), strict=True)
    with np.errstate(all="ignore"):
        mode = _mode(likelihood, np.concatenate(means), np.concatenate(widths))
    if mode is None:
        raise FitError(
            f"The {family.name} regression of the respondents has no best fit. Look for a category "
            "whose few respondents all have the same outcome, and merge it or use fewer terms."
        )
    moves = np.split(mode, np.cumsum([len(mean) for mean in means])[:-1])
    return {
        name: s._replace(origin=s.origin + s.matrix @ move, prior_mean=s.prior_mean - move)
        for (name, s), move in zip(scalings.items(), moves, strict=True)
    }


def _mode(likelihood: UnitSum, mean: Floats, sd: Floats) -> Floats | None:
    """Newton's method under independent normal priors."""

    def height(point: Floats) -> float:
        return likelihood.total(point[None])[0] - np.sum(((point - mean) / sd) ** 2) / 2

    point = np.zeros(len(mean))
    for _ in range(_ITERATIONS):
        _, gradient, information = likelihood.derivatives(point)
        if not np.isfinite(information).all():
            return None
        gradient -= (point - mean) / sd**2
        sizes, directions = np.linalg.eigh(information + np.diag(sd**-2.0))
        step = directions @ (gradient @ directions / np.maximum(np.abs(sizes), 1e-12))
        if gradient @ step < 1e-6:
            return point + step
        step /= max(np.abs(step).max(), 1)
        before = height(point)
        while not height(point + step) >= before:
            step /= 2
            if np.abs(step).max() < 1e-12:
                return point if gradient @ gradient < 1e-3 * sizes.max() else None
        point = point + step
    return None
