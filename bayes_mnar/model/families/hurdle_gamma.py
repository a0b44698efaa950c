"""The family of an amount that can be 0: a logistic regression for the zeros, and else a gamma.

logit Pr(y = 0 | x) = x'zero, and a positive amount is gamma with the mean exp(x'beta).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import numpy as np
from scipy import special

from bayes_mnar.model.families.family import (
    WIDE_PRIOR_SD,
    FamilyLaw,
    Grid,
    Parameter,
    PymcDistribution,
    Quadrature,
    RangeCheck,
    Scaling,
    Tails,
    Tensor,
    build_coefficient_prior,
)
from bayes_mnar.model.families.gamma import GammaLaw
from bayes_mnar.model.families.log_link import LogLink
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import LINKS, log_expit


@dataclass(frozen=True)
class HurdleGammaLaw(FamilyLaw):
    """Mixtures of a point mass at 0 and a gamma amount.

    Each quadrature is that of the positive `amount`, after a first node at 0.
    """

    amount: GammaLaw
    """The distribution of y given that it is positive."""
    log_odds_of_zero: Floats
    """Of shape (draws, units)."""

    @cached_property
    def _p_positive(self) -> Floats:
        """Pr(y > 0 | x)."""
        return LINKS["logit"].probability(-self.log_odds_of_zero)

    @property
    def mean(self) -> Floats:
        """E[y | x]: Pr(y > 0) times the mean of a positive amount."""
        return self._p_positive * self.amount.mean

    @property
    def sd(self) -> Floats:
        """The standard deviation given x, with the zeros included."""
        p_positive = self._p_positive
        return self.amount.mean * np.sqrt(p_positive * (1 / self.amount.shape + 1 - p_positive))

    @property
    def tail_scale(self) -> Floats:
        """The scale of the positive amount's upper tail."""
        return self.amount.tail_scale

    def quantile(self, probability: Floats) -> Floats:
        """Return 0 for a probability up to Pr(y = 0), and beyond it a quantile of the amount."""
        among_positive = 1 - (1 - probability) / self._p_positive
        amount = self.amount.quantile(np.maximum(among_positive, 0))
        return np.where(among_positive > 0, amount, 0.0)

    def sample(self, rng: np.random.Generator) -> Floats:
        """Draw an amount for each draw and unit, and set it to 0 with probability Pr(y = 0)."""
        amount = self.amount.sample(rng)
        is_positive = rng.random(self.log_odds_of_zero.shape) < self._p_positive
        return amount * is_positive

    def measure_steepness(self, slope: Floats, intercept: Floats) -> float:
        """Return the steepness for the positive amount, since the node at 0 is exact."""
        return self.amount.measure_steepness(slope, intercept)

    def build_quadrature(self, steepness: float, *, rough: bool) -> Quadrature:
        """Build the amount's quadrature for smooth functions, after a node at 0."""
        return self._prepend_zero(self.amount.build_quadrature(steepness, rough=rough))

    def build_piecewise_quadrature(self, breaks: Floats, *, rough: bool) -> Quadrature:
        """Build the amount's quadrature that is split at `breaks`, after a node at 0."""
        return self._prepend_zero(self.amount.build_piecewise_quadrature(breaks, rough=rough))

    def build_random_quadrature(self, rng: np.random.Generator, *, smooth: bool) -> Quadrature:
        """Build the amount's randomly shifted nodes, after a node at 0."""
        return self._prepend_zero(self.amount.build_random_quadrature(rng, smooth=smooth))

    def compute_log_density(self, y: Floats) -> Floats:
        """Return log Pr(y = 0) at a zero, and else log Pr(y > 0) plus the amount's log density."""
        is_positive = y > 0
        amount_log_density = self.amount.compute_log_density(np.where(is_positive, y, 1.0))
        sign = np.where(is_positive, -1.0, 1.0)
        hurdle_log_probability = log_expit(self.log_odds_of_zero[:, None] * sign)
        return hurdle_log_probability + np.where(is_positive, amount_log_density, 0.0)

    def compute_tails(self, y: Floats) -> Tails:
        """Return Pr(Y < y) and Pr(Y > y). The zeros lie below every positive y."""
        amount_tails = self.amount.compute_tails(y)
        p_positive = self._p_positive
        below = (y > 0) * (1 - p_positive + p_positive * amount_tails.below)
        return Tails(below, p_positive * amount_tails.above)

    def build_fixed_grid(self, breaks: Floats) -> Grid:
        """Build the amount's grid of shape (nodes, units), after a node of width 1 at 0."""
        grid = self.amount.build_fixed_grid(breaks)
        first_row = ((1, 0), (0, 0))
        return Grid(np.pad(grid.y, first_row), np.pad(grid.width, first_row, constant_values=1.0))

    def _prepend_zero(self, rule: Quadrature) -> Quadrature:
        """Put a node at 0 before the amount's nodes, and scale their weights by Pr(y > 0).

        The weights of the result have the shape (draws, nodes + 1, units).
        """
        p_positive = self._p_positive[:, None]
        n_draws, _, n_units = p_positive.shape
        amount_weight = rule.weight[:, None] if rule.weight.ndim == 1 else rule.weight
        weight = np.empty((n_draws, amount_weight.shape[-2] + 1, n_units))
        weight[:, :1] = 1 - p_positive
        np.multiply(p_positive, amount_weight, out=weight[:, 1:])
        score = np.concatenate([np.zeros_like(rule.score[:, :1]), rule.score], axis=1)
        return rule._replace(score=score, weight=weight)


@dataclass(frozen=True)
class HurdleGamma(LogLink):
    """A two-part regression for costs and incomes: E[y | x] = expit(-x'zero) exp(x'beta).

    Both parts have the regression's terms.
    """

    name = "hurdle-gamma"
    linear_predictor = "log of the mean of a positive {outcome}"
    extra_parameters = (
        *LogLink.extra_parameters,
        Parameter("zero", "log odds that {outcome} is 0"),
    )
    second_regression = "zero"

    def list_parameters(self, names: Mapping[str, tuple[str, ...]]) -> tuple[Parameter, ...]:
        """List beta, the shape, and the coefficients `zero`, which have the terms of beta."""
        beta, shape, zero = super().list_parameters(names)
        return beta, shape, replace(zero, terms=names["beta"])

    def build_law(self, predictors: Mapping[str, Floats]) -> HurdleGammaLaw:
        """Build mixtures of a zero, with the log odds x'zero, and a gamma amount."""
        amount = GammaLaw(predictors["beta"], predictors["shape"])
        return HurdleGammaLaw(amount, predictors["zero"])

    def describe_pymc_distribution(
        self, predictors: Mapping[str, Tensor], xp: ModuleType
    ) -> PymcDistribution:
        """Describe PyMC's hurdle gamma. Its psi is Pr(y > 0), alpha the shape and beta the rate."""
        shape = predictors["shape"]
        p_positive = xp.sigmoid(-predictors["zero"])
        rate = shape * xp.exp(-predictors["beta"])
        return PymcDistribution("HurdleGamma", {"psi": p_positive, "alpha": shape, "beta": rate})

    def build_default_priors(self, matrices: Mapping[str, Floats], y: Floats) -> dict[str, Scaling]:
        """Centre the amount's priors on the positive outcomes, and `zero` on the zeros' share."""
        n_respondents = np.count_nonzero(~np.isnan(y))
        # Half a count for each part keeps the log odds finite.
        log_odds = special.logit((np.sum(y == 0) + 0.5) / (n_respondents + 1))
        zero = build_coefficient_prior(matrices["zero"], centre=log_odds, sd=WIDE_PRIOR_SD)
        return super().build_default_priors(matrices, y[y > 0]) | {"zero": zero}

    def find_out_of_range(self, y: Floats) -> RangeCheck:
        """Find the negative outcomes."""
        remedy = (
            "An amount is 0 or above. Correct those values, or use family='normal' if they are "
            "genuine."
        )
        return RangeCheck(y < 0, remedy)

    @property
    def notable_values(self) -> tuple[float, ...]:
        """The outcome 0, whose frequency a check of fit compares with its prediction."""
        return (0.0,)
