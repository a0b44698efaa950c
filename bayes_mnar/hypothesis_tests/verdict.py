"""Whether a test has a p-value. `mnar_test` and the simulations both decide it here."""

from enum import Enum, auto

import numpy as np

from bayes_mnar.hypothesis_tests.likelihood_ratio import NestedTest
from bayes_mnar.numerics.compiled import Floats, Integers

_CERTAIN_FIT = 1e-3
"""A log likelihood this near to 0 predicts every unit with certainty."""
_MIN_OFF_MEDIAN = 30
"""With fewer values away from the median, they are the events of a rare outcome."""
_MAX_EXTREME_VALUES = 5
_EXTREME_DISTANCE = 20
"""In standard deviations of the other values."""


class Obstacle(Enum):
    """A reason for which an augmented sample has no test."""

    NO_ESTIMABLE_TERM = auto()
    EXTREME_VALUES = auto()
    """A few extreme outcomes separate the recovered units from the respondents."""
    NO_OVERLAP = auto()
    """The covariates alone separate them."""
    SEPARATION = auto()
    """The outcome separates them, in a study whose only test this is."""


def find_obstacle(test: NestedTest, method: str, *, is_one_of_several: bool) -> Obstacle | None:
    """Return the reason that the test's p-value cannot be used, or None if it can.

    Under separation psi has no finite estimate, but the likelihood ratio is still finite. A study
    with a single test is refused, since its user can choose a small-sample method. Among several
    outcomes or looks the ratio stands, because to drop it would lose the clearest evidence.

    Parameters
    ----------
    test : NestedTest
        The test of one outcome at one look.
    method : str
        Its name in `METHODS`.
    is_one_of_several : bool
        Whether the study has other outcomes or looks.

    Raises
    ------
    FitError
        If a fit does not converge.
    """
    if not test.df:
        return Obstacle.NO_ESTIMABLE_TERM
    if method != "lrt" or not is_psi_separated(test):
        return None
    if len(find_extreme_values(test.sample.z[0])):
        return Obstacle.EXTREME_VALUES
    if test.null.log_likelihood > -_CERTAIN_FIT:
        return Obstacle.NO_OVERLAP
    return None if is_one_of_several else Obstacle.SEPARATION


def is_psi_separated(test: NestedTest) -> bool:
    """Return whether separation leaves some coefficient of psi without a finite estimate."""
    return bool(test.full.is_separated[-test.df :].any())


def find_extreme_values(values: Floats) -> Integers:
    """Return the positions of the few values, if any, that hold half of the variance.

    Variance is measured about the median, and the most extreme value comes first.
    """
    squares = (values - np.median(values)) ** 2
    if np.count_nonzero(squares) < _MIN_OFF_MEDIAN:
        return np.zeros(0, np.int64)
    largest = np.argpartition(squares, -_MAX_EXTREME_VALUES)[-_MAX_EXTREME_VALUES:]
    typical_square = np.delete(squares, largest).mean()
    extreme = largest[squares[largest] > _EXTREME_DISTANCE**2 * typical_square]
    if squares[extreme].sum() <= squares.sum() / 2:
        return np.zeros(0, np.int64)
    return extreme[np.argsort(-squares[extreme])]
