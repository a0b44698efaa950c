"""The covariate values over which a design's criteria are summed.

Each of these *points* stands for an expected number of units. They are a study's own rows, or
quadrature nodes if the covariates are given as distributions.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import DesignError
from bayes_mnar.model.region import Region
from bayes_mnar.model.terms import Units
from bayes_mnar.model.whitening import compute_weighted_whitener
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

MAX_DESIGN_ROWS = 20_000
"""The criteria of a larger study are computed on a random sample of this many rows."""
N_SUMMARY_POINTS = 4096
"""The points that stand for covariate distributions in summaries of a rule."""
MANY_DRAWS = 64
"""Beyond this many draws, Monte Carlo error dwarfs that of the coarser quadrature rules."""

_MAX_ROUGH_ROWS = 2_500
# For distributions of one, of two, and of three or more covariates.
_MAX_NODES = (512, 4096, 16384)
_MAX_ROUGH_NODES = (64, 1024, 2048)


class Points(NamedTuple):
    """Covariate values, their terms, and the expected number of units at each."""

    units: Units
    mass: Floats
    """The expected number of units at each point."""
    whitening: Floats
    """The matrix that turns `units.w` into `w`."""
    w: Floats
    """The covariate terms of the missingness model, of shape (terms, points). They are
    orthonormal, and lack the terms that repeat others at these points."""

    @classmethod
    def from_frame(cls, draws: Draws, frame: pd.DataFrame, probability: Floats) -> "Points":
        """Build the points at the rows of `frame`, which have these shares of the population."""
        units = draws.build_units(frame)
        whitening = compute_weighted_whitener(units.w, probability)
        return cls(units, draws.n * probability, whitening, whitening @ units.w)


def build_points(
    draws: Draws, region: Region, *, rough: bool = False, merge: bool = False
) -> Points:
    """Return points that integrate over the covariates within `region`.

    With `rough` there are fewer of them. Real rows repeat, and to `merge` equal ones saves time.
    """
    frame, probability = draws.covariates.build_quadrature(
        region, _choose_max_points(draws, rough=rough)
    )
    if not len(frame):
        raise DesignError(f"No units lie in the region ({region}). Widen it, and check its units.")
    if merge and isinstance(draws.covariates, EmpiricalCovariates):
        frame, probability = merge_equal_rows(frame, probability)
    return Points.from_frame(draws, frame, probability)


def _choose_max_points(draws: Draws, *, rough: bool) -> int:
    """Return the largest number of rows, or of quadrature nodes, that an integral may use."""
    if isinstance(draws.covariates, EmpiricalCovariates):
        return _MAX_ROUGH_ROWS if rough else MAX_DESIGN_ROWS
    limits = _MAX_ROUGH_NODES if rough or len(draws) > MANY_DRAWS else _MAX_NODES
    return limits[min(len(draws.model.covariates), len(limits)) - 1]


def can_merge_rows(draws: Draws, budget: Budget) -> bool:
    """Tell whether rows differ in nothing but their covariates, so that equal ones can be merged.

    The user's own predictions, a survey design, costs and answer rates can each tell them apart.
    """
    return (
        draws.outcome_source is None
        and draws.covariates.survey_design is None
        and budget.cost is None
        and not callable(budget.answer_rate)
    )


def merge_equal_rows(frame: pd.DataFrame, probability: Floats) -> tuple[pd.DataFrame, Floats]:
    """Return the first of each set of equal rows, and the total probability of each set."""
    first_rows, set_of_row = find_equal_rows(frame)
    if len(first_rows) == len(frame):
        return frame, probability
    return frame.take(first_rows), np.asarray(np.bincount(set_of_row, probability), dtype=float)


def find_equal_rows(frame: pd.DataFrame, *extra_columns: Floats) -> tuple[Integers, Integers]:
    """Sort the rows into sets that are equal in `frame` and in any `extra_columns`.

    Returns the position of each set's first row, and for each row the number of its set.
    """
    columns = [column for _, column in frame.items()]
    set_of_row = np.zeros(len(frame), dtype=np.int64)
    for column in (*columns, *extra_columns):
        codes, distinct_values = pd.factorize(column, use_na_sentinel=False)
        set_of_row, sets = pd.factorize(set_of_row * len(distinct_values) + codes)
        if len(sets) == len(frame):  # Every row is its own set.
            return set_of_row, set_of_row
    _, first_rows = np.unique(set_of_row, return_index=True)
    return first_rows, set_of_row
