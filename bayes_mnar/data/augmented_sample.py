"""The augmented sample: recovered units and the respondents that they are compared with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError
from bayes_mnar.model import theory
from bayes_mnar.model.terms import require_finite
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


@dataclass(frozen=True, eq=False)
class Augmented:
    """Rows of `study` that follow the mechanism of Theorem 1. All recovered units are here."""

    study: Study
    rows: Integers
    """Positions in the study, in ascending order."""
    raw: Floats
    """The outcomes of those rows, in the units of their column."""
    c_star: Floats
    """Each row's c*: r or r(x) under the logit link, and 1 under the others."""
    known_chance: Floats | None = None
    """The `chance` of every unit, if it was recorded."""

    def __post_init__(self) -> None:
        if self.missing.all() or not self.missing.any():
            absent = "respondents" if self.missing.any() else "recovered outcomes"
            raise DataError(
                f"The augmented sample has no {absent}, so there is nothing to compare. The test "
                "needs both respondents and recovered units from the same region."
            )

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def missing(self) -> Flags:
        """M_A: whether each row was missing at stage one."""
        return self.study.missing[self.rows]

    @cached_property
    def chance(self) -> Floats:
        """r(x): each unit's chance of being recovered, had it been missing.

        Posteriors of format version 1 did not record it. A respondent's c* if it is in the sample,
        and 0 if not, is r(x) under the logit link and has the expectation r(x) under the others.
        """
        if self.known_chance is not None:
            return self.known_chance
        chance = np.zeros(len(self.study))
        chance[self.rows] = self.c_star
        return chance

    @cached_property
    def y(self) -> Floats:
        """The outcomes on the regression's scale."""
        return self.study.model.to_response(self.raw)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The covariates."""
        return self.study.frame.take(self.rows)

    @cached_property
    def offset(self) -> Floats:
        """log c*. With it in the linear predictor, the coefficients are the original lam."""
        return theory.corollary_2(self.c_star)

    @cached_property
    def w_and_z(self) -> tuple[Floats, Floats]:
        """The mechanism's terms, each matrix with a row for each term."""
        terms = self.study.terms
        w, z = terms.w_and_z(self.frame, self.y)
        remedy = "Check those outcomes, or use a term that is defined for them."
        require_finite(z, terms.names["psi"], self.study.labels[self.rows], remedy)
        return w, z

    @cached_property
    def completed(self) -> Floats:
        """Every outcome of the study on the regression's scale, NaN where it is still missing."""
        y = np.array(self.study.y)
        y[self.rows] = self.y
        return y
