"""The general Newton loop, against maxima that are known in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_mnar.numerics.newton import NewtonStep, Stop, maximise


def make_poisson_steps(counts):
    """Return the step function for the log means of Poisson counts, which peak at log(counts)."""

    def find_step(log_means):
        means = np.exp(np.minimum(log_means, 700))
        gradient = counts - means
        direction = gradient / means
        return NewtonStep(np.sum(counts * log_means - means), direction, gradient @ direction)

    return find_step


@given(st.lists(st.integers(1, 500), min_size=1, max_size=4), st.floats(-5, 5), st.booleans())
def test_the_maximum_is_found_from_a_start_whose_full_step_overshoots(counts, start, has_objective):
    find_step = make_poisson_steps(np.array(counts))
    with np.errstate(over="ignore"):
        maximum = maximise(
            find_step,
            np.full(len(counts), start),
            tolerance=1e-10,
            max_iterations=100,
            objective=(lambda point: find_step(point).value) if has_objective else None,
        )
    assert maximum.converged
    assert maximum.point + maximum.step.direction == pytest.approx(np.log(counts), abs=1e-8)


@pytest.mark.parametrize(
    ("find_step", "reason"),
    [
        (lambda point: NewtonStep(point[0], np.ones(1), 1.0), Stop.OUT_OF_ITERATIONS),
        (lambda point: NewtonStep(-point[0], np.ones(1), 1.0), Stop.NO_ASCENT),
        (lambda point: NewtonStep(0.0, np.full(1, np.nan), 0.0), Stop.NOT_FINITE),
    ],
)
def test_a_search_that_fails_says_why(find_step, reason):
    maximum = maximise(find_step, np.zeros(1), tolerance=1e-10, max_iterations=5)
    assert maximum.stop is reason
    assert not maximum.converged
