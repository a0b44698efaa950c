"""An amount with zeros, in two parts: logit Pr(y = 0 | x) = x'zero, and else a gamma amount."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import (
    FamilyLaw,
    Parameter,
    Quadrature,
    Scaling,
    coefficients_about,
)
from bayes_mnar.model.families.gamma import GammaLaw
from bayes_mnar.model.families.log_link import LogLink
from bayes_mnar.model.families.ordinal import WIDE
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import LINKS, log_expit


@dataclass(frozen=True)
class HurdleGammaLaw(FamilyLaw):
    """Each rule is that of the positive `amount`, after one node at 0."""

    amount: GammaLaw
    log_odds: Floats
    """Of a zero."""

    @cached_property
    def _positive(self) -> Floats:
        return LINKS["logit"].probability(-self.log_odds)

    @property
    def mean(self) -> Floats:
        return self._positive * self.amount.mean

    @property
    def sd(self) -> Floats:
        positive = self._positive
        return self.amount.mean * np.sqrt(positive * (1 / self.amount.shape + 1 - positive))

    @property
    def tail_scale(self) -> Floats:
        return self.amount.tail_scale

    def quantile(self, share: Floats) -> Floats:
        within = 1 - (1 - share) / self._positive
        return np.where(within > 0, self.amount.quantile(np.maximum(within, 0)), 0.0)

    def sample(self, rng: np.random.Generator) -> Floats:
        return self.amount.sample(rng) * (rng.random(self.log_odds.shape) < self._positive)

    def steepness(self, slope: Floats, at_zero: Floats) -> float:
        return self.amount.steepness(slope, at_zero)

    def _with_zero(self, rule: Quadrature) -> Quadrature:
        positive, shares = self._positive[:, None], rule.weight
        shares = shares[:, None] if shares.ndim == 1 else shares
        weight = np.empty((len(positive), shares.shape[-2] + 1, positive.shape[2]))
        weight[:, :1] = 1 - positive
        np.multiply(positive, shares, out=weight[:, 1:])
        score = np.concatenate([np.zeros_like(rule.score[:, :1]), rule.score], axis=1)
        return rule._replace(score=score, weight=weight)

    def quadrature(self, steepness: float, rough: bool) -> Quadrature:
        return self._with_zero(self.amount.quadrature(steepness, rough=rough))

    def piecewise(self, breaks: Floats, rough: bool) -> Quadrature:
        return self._with_zero(self.amount.piecewise(breaks, rough=rough))

    def random_nodes(self, rng: np.random.Generator, smooth: bool) -> Quadrature:
        return self._with_zero(self.amount.random_nodes(rng, smooth=smooth))

    def log_density(self, y: Floats) -> Floats:
        of_amount = self.amount.log_density(np.where(y > 0, y, 1.0))
        of_part = log_expit(self.log_odds[:, None] * np.where(y > 0, -1.0, 1.0))
        return of_part + np.where(y > 0, of_amount, 0.0)

    def tails(self, y: Floats) -> tuple[Floats, Floats]:
        (below, above), positive = self.amount.tails(y), self._positive
        return (y > 0) * (1 - positive + positive * below), positive * above

    def fixed_nodes(self, breaks: Floats) -> tuple[Floats, Floats]:
        (y, width), first = self.amount.fixed_nodes(breaks), ((1, 0), (0, 0))
        return np.pad(y, first), np.pad(width, first, constant_values=1.0)


@dataclass(frozen=True)
class HurdleGamma(LogLink):
    """A two-part regression, for costs and incomes. Both parts have the regression's terms."""

    name = "hurdle-gamma"
    linear_predictor = "log of the mean of a positive {outcome}"
    own_parameters = (*LogLink.own_parameters, Parameter("zero", "log odds that {outcome} is 0"))
    second_regression = "zero"

    def parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        beta, shape, zero = super().parameters(names)
        return beta, shape, replace(zero, terms=names["beta"])

    def law(self, predictors: Mapping[str, Floats]) -> HurdleGammaLaw:
        amount = GammaLaw(predictors["beta"], predictors["shape"])
        return HurdleGammaLaw(amount, predictors["zero"])

    def distribution(self, predictors: Mapping[str, Any], xp: Any) -> tuple[str, dict[str, Any]]:
        shape, positive = predictors["shape"], xp.sigmoid(-predictors["zero"])
        rate = shape * xp.exp(-predictors["beta"])
        return "HurdleGamma", {"psi": positive, "alpha": shape, "beta": rate}

    def default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        share = (np.sum(y == 0) + 0.5) / (np.count_nonzero(~np.isnan(y)) + 1)
        zero = coefficients_about(matrices["zero"], special.logit(share), WIDE)
        return super().default_priors(matrices, y[y > 0]) | {"zero": zero}

    def out_of_range(self, y: Floats) -> tuple[Flags, str]:
        return y < 0, (
            "An amount is 0 or above. Correct those values, or use the normal family if they are "
            "real."
        )

    @property
    def notable_values(self) -> tuple[float, ...]:
        return (0.0,)
