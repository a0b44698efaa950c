"""Compiled linear algebra for a few terms and many units, without calls to BLAS.

A matrix of terms has shape (terms, units), so that every inner loop runs along contiguous memory.
The binary regression and the design criteria are built on these kernels.
"""

import numpy as np

from bayes_mnar.numerics.compiled import Flags, Floats, kernel, subroutine

UNITS_PER_BLOCK = 512
"""So many units stay in the processor's cache while they are passed over several times."""


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def cross_product(terms: Floats, weight: Floats) -> Floats:
    """Return ``(terms * weight) @ terms.T``, the weighted sum over units of v v'.

    The lower triangle is summed in tiles of two rows by two columns, so that each pass over a
    block of units serves four entries.
    """
    n_terms, n_units = terms.shape
    product = np.zeros((n_terms, n_terms))
    weighted_rows = np.empty((2, UNITS_PER_BLOCK))
    for start in range(0, n_units, UNITS_PER_BLOCK):
        stop = min(start + UNITS_PER_BLOCK, n_units)
        block_weight = weight[start:stop]
        upper, lower = weighted_rows[0], weighted_rows[1]
        for row in range(0, n_terms, 2):
            next_row = min(row + 1, n_terms - 1)
            upper_term = terms[row, start:stop]
            lower_term = terms[next_row, start:stop]
            for i in range(len(block_weight)):
                upper[i] = block_weight[i] * upper_term[i]
                lower[i] = block_weight[i] * lower_term[i]
            for column in range(0, row + 1, 2):
                left = terms[column, start:stop]
                right = terms[min(column + 1, n_terms - 1), start:stop]
                upper_left = upper_right = lower_left = lower_right = 0.0
                for i in range(len(block_weight)):
                    upper_left += upper[i] * left[i]
                    upper_right += upper[i] * right[i]
                    lower_left += lower[i] * left[i]
                    lower_right += lower[i] * right[i]
                product[row, column] += upper_left
                if column < row:
                    product[row, column + 1] += upper_right
                if next_row > row:
                    product[next_row, column] += lower_left
                    product[next_row, column + 1] += lower_right
    _mirror_lower_triangle(product)
    return product


@subroutine
def _mirror_lower_triangle(matrix: Floats) -> None:
    for row in range(len(matrix)):
        for column in range(row):
            matrix[column, row] = matrix[row, column]


@kernel
def invert_in_place(matrix: Floats, is_kept: Flags, threshold: float) -> None:
    """Invert a symmetric matrix by Gauss-Jordan elimination, leaving out the redundant terms.

    A term is left out if `is_kept` is already false for it, or if its pivot is at most `threshold`
    times the largest diagonal entry. Its row and column then become 0, and `is_kept` false.
    """
    n_terms = len(matrix)
    largest_diagonal = 0.0
    for j in range(n_terms):
        largest_diagonal = max(largest_diagonal, matrix[j, j])
    for j in range(n_terms):
        pivot = matrix[j, j]
        if not (is_kept[j] and pivot > threshold * largest_diagonal):
            is_kept[j] = False
            for k in range(n_terms):
                matrix[j, k] = matrix[k, j] = 0.0
            continue
        matrix[j, j] = 1.0
        for k in range(n_terms):
            matrix[j, k] /= pivot
        for i in range(n_terms):
            if i != j:
                factor = matrix[i, j]
                matrix[i, j] = 0.0
                for k in range(n_terms):
                    matrix[i, k] -= factor * matrix[j, k]


@kernel
def fill_linear_predictor(terms: Floats, coefficients: Floats, offset: Floats, out: Floats) -> None:
    """Fill `out` with ``offset + coefficients @ terms``, adding two terms in each pass."""
    n_terms = len(coefficients)
    if n_terms % 2:
        coefficient, term = coefficients[0], terms[0]
        for i in range(len(out)):
            out[i] = offset[i] + coefficient * term[i]
    else:
        for i in range(len(out)):
            out[i] = offset[i]
    for j in range(n_terms % 2, n_terms, 2):
        coefficient, term = coefficients[j], terms[j]
        next_coefficient, next_term = coefficients[j + 1], terms[j + 1]
        for i in range(len(out)):
            out[i] += coefficient * term[i] + next_coefficient * next_term[i]
