"""Linear algebra on a model's terms: finding collinear terms, whitening, and least squares.

Every matrix has a row for each term and a column for each unit. Whitened terms are linear
combinations of the original ones whose mean cross products form the identity matrix. Fits work on
those, so that the units and origins of the data's columns change nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.numerics.compiled import Flags, Floats

_UNITS_PER_BLOCK = 2048
"""A block of so many units stays in the cache."""
_MIN_BLOCKS = 10
_MIN_SIZE_FOR_CHOLESKY = 20_000
"""A matrix with more entries than this is factored through its cross products, if possible."""

# Limits on the smallest eigenvalue of the cosines between terms.
_NEARLY_COLLINEAR_EIGENVALUE = 1e-9
_SECOND_PASS_EIGENVALUE = 1e-2

# Limits on what is left of a term of length 1, after projecting out the terms before it.
_CLEARLY_INDEPENDENT_RESIDUAL = 1e-6
_COLLINEAR_RESIDUAL = 1e-11


class LeastSquaresFit(NamedTuple):
    """An ordinary least squares fit."""

    coefficients: Floats
    residual_sd: float


class IndependentWhitener(NamedTuple):
    """Which terms are linearly independent, and the whitening matrix of those alone."""

    is_independent: Flags
    whitening: Floats


def find_independent_terms(matrix: Floats) -> Flags:
    """Mark the terms (rows) that are not linear combinations of those before them."""
    return _find_independent_columns(_compute_r_factor(matrix))


def require_independent(matrix: Floats, names: tuple[str, ...], model_part: str) -> None:
    """Raise an error that names any collinear terms, and the part of the model that has them."""
    is_independent = find_independent_terms(matrix)
    if not is_independent.all():
        collinear_names = np.array(names)[~is_independent].tolist()
        raise ModelError(
            f"Collinear terms in {model_part}: {format_list(collinear_names)} can be "
            f"computed from earlier terms on these {matrix.shape[1]:,} rows. Remove or merge "
            "the terms that are constant or redundant."
        )


def compute_whitener(matrix: Floats) -> Floats:
    """Return the lower triangular T for which the rows of ``T @ matrix`` are whitened.

    Their mean cross products over the units form the identity matrix. Coefficients c of those rows
    are the coefficients ``T.T @ c`` of the original terms, which must be linearly independent.
    """
    return _invert_r_factor(_compute_r_factor(matrix), n_units=matrix.shape[1])


def whiten_independent_terms(matrix: Floats) -> IndependentWhitener:
    """Find the independent terms and whiten those. One factorisation serves if none is dropped."""
    r_factor = _compute_r_factor(matrix)
    is_independent = _find_independent_columns(r_factor)
    if is_independent.all():
        whitening = _invert_r_factor(r_factor, n_units=matrix.shape[1])
    else:
        whitening = compute_whitener(matrix[is_independent])
    return IndependentWhitener(is_independent, whitening)


def compute_weighted_whitener(matrix: Floats, weights: Floats) -> Floats:
    """Return a matrix that whitens the terms of weighted units, and drops collinear terms.

    Its shape is (independent terms, all terms), with a column of zeros for each dropped term.
    """
    is_independent, reduced_whitening = whiten_independent_terms(
        matrix * np.sqrt(weights / weights.mean())
    )
    whitening = np.zeros((is_independent.sum(), len(matrix)))
    whitening[:, is_independent] = reduced_whitening
    return whitening


def fit_least_squares(x: Floats, y: Floats) -> LeastSquaresFit:
    """Regress y on the independent terms x, of shape (terms, units), by ordinary least squares."""
    whitening = compute_whitener(x)
    beta = whitening.T @ (whitening @ x @ y) / len(y)
    residual_variance = np.sum((y - beta @ x) ** 2) / (len(y) - len(x))
    return LeastSquaresFit(beta, float(np.sqrt(residual_variance)))


def _compute_r_factor(matrix: Floats) -> Floats:
    """Return the upper triangular R of the QR decomposition of ``matrix.T``.

    A large matrix is factored through its cross products if it is well conditioned. Otherwise many
    units are first reduced in blocks that stay in the cache.
    """
    if matrix.size > _MIN_SIZE_FOR_CHOLESKY:
        r_factor = _compute_r_factor_by_cholesky(matrix)
        if r_factor is not None:
            return r_factor
    n_units = matrix.shape[1]
    if n_units > _MIN_BLOCKS * _UNITS_PER_BLOCK:
        starts = range(0, n_units, _UNITS_PER_BLOCK)
        blocks = (matrix[:, start : start + _UNITS_PER_BLOCK].T for start in starts)
        matrix = np.vstack([np.linalg.qr(block, mode="r") for block in blocks]).T
    return np.asarray(np.linalg.qr(matrix.T, mode="r"))


def _compute_r_factor_by_cholesky(matrix: Floats) -> Floats | None:
    """Return R from the terms' cross products, or None if the terms are nearly collinear.

    This is far faster than QR, but cross products square the rounding error. A second pass, on the
    nearly orthonormal terms that the first gives, takes that error away (Yamamoto et al. 2015).
    """
    with np.errstate(all="ignore"):
        cross_products = matrix @ matrix.T
        lengths = np.sqrt(np.diag(cross_products))
        cosines = cross_products / lengths / lengths[:, None]
    if not np.isfinite(cosines).all():
        return None
    smallest_eigenvalue = np.linalg.eigvalsh(cosines)[0]
    if smallest_eigenvalue < _NEARLY_COLLINEAR_EIGENVALUE:
        return None

    lower = np.linalg.cholesky(cosines) * lengths[:, None]
    if smallest_eigenvalue < _SECOND_PASS_EIGENVALUE:
        nearly_orthonormal = solve_triangular(lower, np.eye(len(lower)), lower=True) @ matrix
        lower = lower @ np.linalg.cholesky(nearly_orthonormal @ nearly_orthonormal.T)
    return lower.T


def _find_independent_columns(r_factor: Floats) -> Flags:
    """Mark the columns of R that are not combinations of those before them, by Gram-Schmidt.

    R has a column for each term, with the terms' lengths and angles in far fewer dimensions.
    """
    n_dimensions, n_terms = r_factor.shape
    lengths = np.linalg.norm(r_factor, axis=0)
    unit_columns = r_factor / np.where(lengths > 0, lengths, 1)
    has_large_diagonal = (np.abs(np.diag(unit_columns)) > _CLEARLY_INDEPENDENT_RESIDUAL).all()
    if n_dimensions == n_terms and has_large_diagonal:
        return np.ones(n_terms, dtype=bool)

    orthonormal = np.zeros((n_dimensions, 0))
    is_independent = np.zeros(n_terms, dtype=bool)
    for index, residual in enumerate(unit_columns.T):
        for _ in range(2):  # The second projection removes the rounding error of the first.
            residual = residual - orthonormal @ (orthonormal.T @ residual)
        length = np.linalg.norm(residual)
        if length > _COLLINEAR_RESIDUAL:
            is_independent[index] = True
            orthonormal = np.column_stack([orthonormal, residual / length])
    return is_independent


def _invert_r_factor(r_factor: Floats, n_units: int) -> Floats:
    """Return the whitening matrix sqrt(n) inverse(R)', with its diagonal made positive."""
    scaled = r_factor / np.sqrt(n_units)
    scaled *= np.sign(np.diag(scaled))[:, None]
    return solve_triangular(scaled, np.eye(len(scaled))).T
