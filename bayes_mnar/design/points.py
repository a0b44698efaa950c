"""The covariate values over which a design's criteria are summed."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.design.budget import Budget
from bayes_mnar.errors import DesignError
from bayes_mnar.model.basis import spanning
from bayes_mnar.model.region import Region
from bayes_mnar.model.terms import Units
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.parameter_draws.draws import Draws

MAX_DESIGN_ROWS, _ROUGH_ROWS = 20_000, 2_500
MANY = 64
"""Beyond this many draws, Monte Carlo error dwarfs that of the coarser quadrature rules."""


class Points(NamedTuple):
    """Covariate values, their terms, and the expected number of units at each."""

    units: Units
    mass: Floats
    whitening: Floats
    w: Floats
    """`whitening @ units.w`: orthonormal, without the terms that repeat others here."""

    @classmethod
    def of(cls, draws: Draws, frame: pd.DataFrame, probability: Floats) -> "Points":
        units = draws.units_at(frame)
        whitening = spanning(units.w, probability)
        return cls(units, draws.n * probability, whitening, whitening @ units.w)


def by_covariates(draws: Draws, budget: Budget) -> bool:
    """Whether nothing but their covariates tells rows apart, so that equal ones can be merged."""
    own = draws.origin, draws.covariates.survey_design, budget.cost
    return all(part is None for part in own) and not callable(budget.answer_rate)


def kinds_of(frame: pd.DataFrame, *others: Floats) -> tuple[Integers, Integers]:
    """The first of each set of rows that are equal, in any `others` too, and each row's set."""
    kind = np.zeros(len(frame), dtype=np.int64)
    for column in (*(column for _, column in frame.items()), *others):
        codes, values = pd.factorize(column, use_na_sentinel=False)
        kind, kinds = pd.factorize(kind * len(values) + codes)
        if len(kinds) == len(frame):
            return kind, kind
    return np.unique(kind, return_index=True)[1], kind


def merged(frame: pd.DataFrame, probability: Floats) -> tuple[pd.DataFrame, Floats]:
    """The first of each set of equal rows, with the probability of them all."""
    first, kind = kinds_of(frame)
    if len(first) == len(frame):
        return frame, probability
    return frame.take(first), np.asarray(np.bincount(kind, probability), dtype=float)


def quadrature(draws: Draws, region: Region, rough: bool = False, merge: bool = False) -> Points:
    """Points that integrate over `region`. Real rows repeat, and to `merge` them saves time."""
    if isinstance(draws.covariates, Rows):
        most = _ROUGH_ROWS if rough else MAX_DESIGN_ROWS
    else:
        size = len(draws.model.covariates)
        few = rough or len(draws) > MANY
        most = (64, 1024, 2048)[min(size, 3) - 1] if few else (512, 4096, 16384)[min(size, 3) - 1]
    frame, probability = draws.covariates.quadrature(region, most)
    if not len(frame):
        raise DesignError(f"No units lie in the region ({region}). Widen it, and check its units.")
    if merge and isinstance(draws.covariates, Rows):
        frame, probability = merged(frame, probability)
    return Points.of(draws, frame, probability)
