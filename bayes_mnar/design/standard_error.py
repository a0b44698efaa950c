"""The variance of a double-sampling estimate, as a function of the recovery probabilities.

It is the variance that complete data would leave, plus for each unit::

    influence^2 Pr(M = 1 | x) Var(y | x, M = 1) (1 / p - 1)

where p is the probability that the unit's outcome is recovered if it is missing. The moments come
from `design.target_moments`, and `design.estimate_objective` minimises the sum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.target_moments import OutcomeMoments, compute_outcome_moments
from bayes_mnar.errors import DesignError, format_list
from bayes_mnar.estimators.targets import Target, fit_weighted_regression
from bayes_mnar.model.basis import Basis
from bayes_mnar.model.selection import describe_mean
from bayes_mnar.model.terms import Units, require_finite
from bayes_mnar.model.whitening import require_independent
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

_MIN_RESPONSE_PROBABILITY = 0.1
"""Limits the weight with which a respondent's residual stands for missing ones."""
_MIN_DESIGN_EFFECT = 0.02
"""Strata and clusters are taken to leave at least this share of independent units' variance."""


def build_target(draws: Draws, formula: str | None) -> Target:
    """Return the target that `formula` names, and refuse one with covariates that `draws` lack."""
    target = Target.from_formula(draws.model, formula)
    unknown = [name for name in target.model.covariates if name not in draws.model.covariates]
    if unknown:
        raise DesignError(
            f"The target uses {format_list(unknown)}, which the model does not. Add every "
            "covariate of target= to the model's formula."
        )
    return target


class SkippedShares(NamedTuple):
    """The units that responded but skipped this outcome, which no follow-up recovers."""

    of_missing: float
    """As a share of the units that lack the outcome."""
    of_respondents: float
    """As a share of the units that responded."""


@dataclass(frozen=True, eq=False)
class Estimand:
    """The mean, or the coefficients of a formula's first term, and each unit's influence on it."""

    draws: Draws
    target: Target
    basis: Basis
    """What builds the terms of the target's regression."""
    inverse_information_rows: Floats
    """The rows of that regression's inverse information that belong to the coefficients."""
    names: tuple[str, ...]
    """The names of the coefficients."""

    def compute_influence(self, frame: pd.DataFrame) -> Floats:
        """Return each coefficient's derivative in one unit's outcome, as (coefficients, rows)."""
        unweighted = self.inverse_information_rows @ self.basis(frame)
        return unweighted * self.draws.covariates.get_relative_weights(frame)

    def compute_second_phase_variance(
        self, units: Units, moments: OutcomeMoments | None = None
    ) -> Floats:
        """Return what multiplies each unit's ``1 / p - 1`` in the variance, as (draws, units).

        That is ``influence^2 Pr(M = 1 | x) Var(y | x, M = 1)``, averaged over the coefficients,
        for the share of the missing values that were not skipped by respondents.
        """
        moments = moments or compute_outcome_moments(self.draws, units, self.target)
        squared_influence = np.mean(self.compute_influence(units.frame) ** 2, axis=0)
        return moments.missing_variance * squared_influence * (1 - self.skipped.of_missing)

    @property
    def skipped(self) -> SkippedShares:
        """The shares of units that responded but skipped this outcome. Without data they are 0."""
        study = self.draws.study
        if study is None:
            return SkippedShares(0.0, 0.0)
        n_skipped = int(study.skipped.sum())
        return SkippedShares(
            of_missing=n_skipped / study.missing.sum(),
            of_respondents=n_skipped / (n_skipped + np.sum(~study.missing)),
        )

    def __str__(self) -> str:
        """Return the estimand in words, such as "the coefficient of arm"."""
        if self.target.model.covariates:
            noun = "coefficients" if len(self.names) > 1 else "coefficient"
            return f"the {noun} of {', '.join(self.names)}"
        if self.draws.model.outcome_family.is_discrete and not self.target.model.transform:
            return f"the {describe_mean(self.draws.model, self.draws.value_labels)}"
        return str(self.target)


class _TargetFit(NamedTuple):
    """The target's regression, fitted to the outcome's mean over all the draws."""

    terms: Floats
    """Of shape (terms, points). The vectors have a value for each point."""
    weights: Floats
    """The expected number of units, times their survey weight."""
    fitted: Floats
    information: Floats
    """The weights, times the variance function if the regression is logistic."""
    inverse_information: Floats

    def compute_residuals(self, errors: Floats, extra_weights: Floats | float = 1.0) -> Floats:
        """Return what is left of `errors` once one scoring step has moved the fit towards them."""
        score = (errors * extra_weights * self.weights) @ self.terms.T
        change_in_predictor = score @ self.inverse_information @ self.terms
        return errors - change_in_predictor * (self.information / self.weights)


def _fit_target(target: Target, terms: Floats, mean: Floats, weights: Floats) -> _TargetFit:
    """Regress the outcome's `mean` at each point on the target's `terms`."""
    _, fitted, _ = fit_weighted_regression(terms, mean, weights, logistic=target.is_logistic)
    information = weights * (fitted * (1 - fitted) if target.is_logistic else 1.0)
    # The matrix is inverted with a unit diagonal, so that the terms' units do not matter.
    scale = np.sqrt(terms**2 @ information)[:, None]
    scaled_terms = terms / scale
    inverse = np.linalg.inv((scaled_terms * information) @ scaled_terms.T) / scale / scale.T
    return _TargetFit(terms, weights, fitted, information, inverse)


def _build_estimand(draws: Draws, target: Target, basis: Basis, fit: _TargetFit) -> Estimand:
    """Pick the coefficients of the target's first term, or its intercept if it has no other."""
    first_term = next((term for term in basis.column_terms if term.degree), basis.column_terms[0])
    is_wanted = np.array([term == first_term for term in basis.column_terms])
    names = tuple(name for name, wanted in zip(basis.names, is_wanted, strict=True) if wanted)
    return Estimand(draws, target, basis, fit.inverse_information[is_wanted], names)


class VarianceTable:
    """The parts of an estimate's variance under each of `draws`, with `mass` units at `units`.

    For a term with several coefficients it is the mean of their variances.

    Attributes
    ----------
    estimand : Estimand
        What `formula` asks for.
    missing_probability : ndarray of shape (draws, points)
        Pr(M = 1 | x).
    second_phase_variance : ndarray of shape (draws, points)
        The second-phase variance: what multiplies each unit's ``1 / p - 1``.
    complete_data_variance : ndarray of shape (draws,)
        The variance if no outcome were missing.
    design_effect : ndarray of shape (draws,)
        That variance, over what it would be for independent units with the same weights.
    moments : OutcomeMoments
        The outcome's moments at the points.
    misfit : ndarray of shape (draws, points)
        The distance of E[y | x] from the target's regression.
    skipped_variance : ndarray of shape (draws,)
        What the items that respondents skipped add, whatever the follow-up does.
    """

    def __init__(self, draws: Draws, units: Units, mass: Floats, formula: str | None) -> None:
        """Fit the target's regression to the outcome's means, and compute the parts."""
        frame = units.frame
        target = build_target(draws, formula)
        basis = target.build_basis(frame)
        moments = compute_outcome_moments(draws, units, target)
        terms = basis(frame)
        weights = mass * draws.covariates.get_relative_weights(frame)
        require_finite(terms, basis.names, frame.index, "Use a transform that is defined.")
        require_independent(terms, basis.names, "the target")
        fit = _fit_target(target, terms, moments.mean.mean(axis=0), weights)

        self.estimand = _build_estimand(draws, target, basis, fit)
        self.mass = mass
        self.missing_probability = moments.missing_probability
        self.second_phase_variance = self.estimand.compute_second_phase_variance(units, moments)
        self.moments = moments
        # Each draw has coefficients of its own, which one scoring step finds.
        self.misfit = fit.compute_residuals(moments.mean - fit.fitted)
        squared_influence = np.mean(self.estimand.compute_influence(frame) ** 2, axis=0)
        by_point = (moments.variance + self.misfit**2) * squared_influence * mass
        self.complete_data_variance = self._compute_complete_data_variance(frame, by_point, fit)
        self.design_effect = self.complete_data_variance / np.maximum(by_point.sum(axis=1), 1e-300)
        # The other respondents substitute for those who skipped the item.
        of_missing, of_respondents = self.estimand.skipped
        self.skipped_variance = (
            self.second_phase_variance @ mass * of_missing / (1 - of_missing) / (1 - of_respondents)
        )

    def compute_variance(self, recovery_probability: Floats) -> Floats:
        """Return the variance under each draw, given each point's recovery probability.

        It is infinite if a point that matters has the probability 0.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            odds_against = np.where(
                self.second_phase_variance * self.mass > 0, 1 / recovery_probability - 1, 0.0
            )
        return (
            self.complete_data_variance
            + self.skipped_variance
            + (self.second_phase_variance * odds_against) @ self.mass
        )

    def _compute_complete_data_variance(
        self, frame: pd.DataFrame, by_point: Floats, fit: _TargetFit
    ) -> Floats:
        """Return the variance under each draw if no outcome were missing.

        For independent units it is the sum of `by_point`, ``influence^2 (Var(y | x) + misfit^2)``.
        A survey adds a finite population correction. Its strata and clusters act through the
        products of different units' errors.
        """
        covariates = self.estimand.draws.covariates
        if not isinstance(covariates, EmpiricalCovariates) or covariates.survey_design is None:
            return covariates.design_effect * by_point.sum(axis=1)

        survey = covariates.survey_design
        rows = covariates.require_positions(frame, "The design's survey weights")
        errors = self._add_observed_residuals(self.misfit.mean(axis=0), rows, self.moments, fit)
        influence = self.estimand.compute_influence(frame)
        contributions = influence * errors * self.mass  # Of shape (coefficients, points).
        unsampled_share = 1 - survey.sampling_fraction[rows]
        design_based = np.sum(survey.compute_deviations(contributions, rows) ** 2)
        between_units = design_based - np.sum(contributions**2 @ unsampled_share)
        return np.maximum(
            by_point @ unsampled_share + between_units / len(contributions),
            _MIN_DESIGN_EFFECT * by_point @ unsampled_share,
        )

    def _add_observed_residuals(
        self, misfit: Floats, rows: Integers, moments: OutcomeMoments, fit: _TargetFit
    ) -> Floats:
        """Add the respondents' residuals, weighted up to all units, to each row's `misfit`.

        They show how alike the errors within strata and clusters are. Without observed outcomes,
        the misfit is returned as it is.
        """
        draws = self.estimand.draws
        outcomes = draws.known_outcomes
        if outcomes is None:
            return misfit
        y = self.estimand.target.model.to_response(draws.model.from_response(outcomes[rows]))
        if np.isnan(outcomes).any():
            expected_y = moments.respondent_mean.mean(axis=0)
            response_probability = 1 - moments.missing_probability.mean(axis=0)
        else:
            expected_y = moments.mean.mean(axis=0)
            response_probability = np.ones(len(y))
        weights = ~np.isnan(y) / np.maximum(response_probability, _MIN_RESPONSE_PROBABILITY)
        # Informative weights put the weighted fit, about which errors count, off the model's.
        residuals = fit.compute_residuals(np.nan_to_num(y - expected_y), weights)
        return misfit + residuals * weights
