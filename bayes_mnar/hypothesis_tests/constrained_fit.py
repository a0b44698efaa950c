"""The fit of the missingness model, with the last coefficients optionally held at given values.

`likelihood_ratio` uses it three times over: with nothing held for the full model, with psi held at
0 for the null model, and with one coefficient held for a profile interval. The fit runs on whitened
terms, and its results are transformed back.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayes_mnar.errors import FitError
from bayes_mnar.hypothesis_tests.firth import fit_penalised
from bayes_mnar.model.whitening import compute_whitener
from bayes_mnar.numerics.binary_regression import BinaryData, fit_binary
from bayes_mnar.numerics.compiled import Flags, Floats
from bayes_mnar.numerics.links import Link

TOLERANCE = 1e-11
"""The Newton decrement at which the fit of a test stops."""
_NO_INFORMATION = 1e-6
"""An eigenvalue of the whitened information below this marks a direction of separation."""
_NEGLIGIBLE_COSINE = 1e-3
"""A coefficient this nearly orthogonal to all such directions keeps its finite estimate."""


class WhitenedTerms(NamedTuple):
    """Linearly independent terms made orthonormal, and the matrix that does it."""

    whitening: Floats
    """Lower triangular, of shape (terms, terms)."""
    terms: Floats
    """``whitening @ original_terms``, of shape (terms, units)."""

    @classmethod
    def from_terms(cls, terms: Floats) -> Self:
        """Whiten linearly independent terms of shape (terms, units)."""
        whitening = compute_whitener(terms)
        return cls(whitening, whitening @ terms)


@dataclass(frozen=True, eq=False)
class ConstrainedFit:
    """A maximum likelihood fit, in the coefficients of the original terms."""

    coefficients: Floats
    """Those of all the terms, the held ones included."""
    covariance: Floats
    """The inverse of the information."""
    log_likelihood: float
    """At the maximum. That of a penalised fit includes the penalty."""
    is_separated: Flags
    """For each coefficient, whether separation leaves it without a finite estimate."""


class _WhitenedFit(NamedTuple):
    """A fit in the coefficients of the whitened terms."""

    coefficients: Floats
    covariance: Floats
    log_likelihood: float
    is_separated: Flags
    """For each *original* coefficient, whether it has no finite estimate."""
    converged: bool


def fit_constrained(
    link: Link,
    whitened: WhitenedTerms,
    response: Floats,
    offset: Floats,
    *,
    held_values: Floats | None = None,
    is_penalised: bool = False,
    weights: Floats | float = 1.0,
) -> ConstrainedFit:
    """Fit ``g(Pr(response = 1)) = offset + coefficients @ terms`` by maximum likelihood.

    Parameters
    ----------
    link : Link
        The link g.
    whitened : WhitenedTerms
        The terms.
    response, offset : arrays of shape (units,)
        The response is 0 or 1.
    held_values : array, optional
        The values at which to hold the coefficients of the last ``len(held_values)`` original
        terms. By default all coefficients are free.
    is_penalised : bool, default False
        Whether to add Firth's penalty. That fit takes no weights.
    weights : float or array of shape (units,), default 1
        Each unit's weight in the log likelihood.

    Raises
    ------
    FitError
        If the fit does not converge.
    """
    if held_values is None:
        held_values = np.zeros(0)
    whitening = whitened.whitening
    n_terms = len(whitened.terms)
    n_free = n_terms - len(held_values)
    # The whitening is triangular, so the last coefficients depend on the last whitened ones alone.
    held = np.linalg.solve(whitening[n_free:, n_free:].T, held_values).astype(float)

    if is_penalised:
        penalised = fit_penalised(link, whitened.terms, response, offset, held)
        fit = _WhitenedFit(
            penalised.coefficients,
            penalised.covariance,
            penalised.log_likelihood,
            is_separated=np.zeros(n_terms, dtype=bool),
            converged=penalised.converged,
        )
    else:
        fit = _fit_unpenalised(link, whitened, response, offset, held, weights=weights)
    if not fit.converged:
        raise FitError(
            "The fit of the missingness model did not converge. Look for extreme values in the "
            "outcome and the covariates, or use fewer terms in missingness=."
        )
    return ConstrainedFit(
        whitening.T @ fit.coefficients,
        whitening.T @ fit.covariance @ whitening,
        fit.log_likelihood,
        fit.is_separated,
    )


def _fit_unpenalised(
    link: Link,
    whitened: WhitenedTerms,
    response: Floats,
    offset: Floats,
    held: Floats,
    *,
    weights: Floats | float,
) -> _WhitenedFit:
    """Fit the free terms by Newton's method, with the last, `held`, terms moved into the offset."""
    n_free = len(whitened.terms) - len(held)
    free_terms = whitened.terms[:n_free]
    total_offset = offset + held @ whitened.terms[n_free:]
    n_units = len(total_offset)

    # Few units are recovered, so to start at their share saves half of the iterations.
    start_probability = np.clip(response.mean(), 0.01, 0.99) if link.is_logit and n_units else 0.5
    start = free_terms @ (special.logit(start_probability) - total_offset) / n_units
    successes = weights * response
    failures = weights * (1 - response)
    data = BinaryData(link.code, free_terms, successes, failures, total_offset)
    fit = fit_binary(data, start, TOLERANCE)

    is_separated = np.zeros(len(whitened.terms), dtype=bool)
    if fit.is_separated.any() or not fit.is_estimable.all():
        eta = total_offset + fit.coefficients @ free_terms
        free_whitening = whitened.whitening[:n_free, :n_free]
        is_separated[:n_free] = _find_separated_coefficients(link, free_terms, eta, free_whitening)
    return _WhitenedFit(
        coefficients=np.concatenate([fit.coefficients, held]),
        covariance=np.pad(fit.covariance, (0, len(held))),
        log_likelihood=fit.log_likelihood,
        is_separated=is_separated,
        converged=fit.converged,
    )


def _find_separated_coefficients(
    link: Link, whitened_terms: Floats, eta: Floats, whitening: Floats
) -> Flags:
    """Mark the original coefficients that move along a direction without information.

    Under separation the expected information at the fitted linear predictor `eta` is singular, and
    the likelihood is flat along its null space.
    """
    link_terms = link.terms(eta)
    unit_information = -(link_terms.slope_pi * link_terms.slope_complement)
    information = (whitened_terms * unit_information) @ whitened_terms.T
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    flat_directions = eigenvectors[:, eigenvalues < _NO_INFORMATION]
    coefficient_directions = whitening / np.linalg.norm(whitening, axis=0)
    cosines = np.linalg.norm(flat_directions.T @ coefficient_directions, axis=0)
    return cosines > _NEGLIGIBLE_COSINE
