"""The augmented sample: the recovered units, and the respondents that they are compared with.

The test for MNAR is a binary regression of the missingness indicator on this sample. A follow-up
builds it, and the tests and the posterior update read it.
"""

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
class AugmentedSample:
    """The rows of `study` that follow the mechanism of Theorem 1, with all the recovered units.

    A posterior's file stores the arrays under the names of these fields.
    """

    study: Study
    rows: Integers
    """Positions in the study, in ascending order."""
    raw: Floats
    """The outcomes of those rows, in the units of their column."""
    c_star: Floats
    """Each row's c*: r or r(x) under the logit link, and 1 under the other links."""
    known_chance: Floats | None = None
    """The recovery probability r(x) of every unit of the study, if it was recorded."""

    def __post_init__(self) -> None:
        if self.missing.all() or not self.missing.any():
            absent_group = "respondents" if self.missing.any() else "recovered outcomes"
            raise DataError(
                f"The augmented sample has no {absent_group}, so there is nothing to compare. The "
                "test needs both respondents and recovered units from the same region."
            )

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def missing(self) -> Flags:
        """M_A: whether each row's outcome was missing at stage one."""
        return self.study.missing[self.rows]

    @cached_property
    def recovery_probability(self) -> Floats:
        """r(x): for each unit of the study, its probability of recovery had it been missing.

        Posteriors of format version 1 did not record it. There a respondent has its c* if it is in
        the augmented sample, and 0 if not. That equals r(x) under the logit link, and has the
        expectation r(x) under the other links.
        """
        if self.known_chance is not None:
            return self.known_chance
        probability = np.zeros(len(self.study))
        probability[self.rows] = self.c_star
        return probability

    @cached_property
    def y(self) -> Floats:
        """The rows' outcomes on the regression's scale."""
        return self.study.model.to_response(self.raw)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The rows' covariates."""
        return self.study.frame.take(self.rows)

    @cached_property
    def offset(self) -> Floats:
        """The offset log c* of Corollary 2, with which the coefficients are the original lam."""
        return theory.corollary_2(self.c_star)

    @cached_property
    def w_and_z(self) -> tuple[Floats, Floats]:
        """The missingness model's covariate terms w and outcome terms z, each (terms, rows)."""
        terms = self.study.terms
        w, z = terms.compute_w_and_z(self.frame, self.y)
        remedy = "Check those outcomes, or use a term that is defined for them."
        require_finite(z, terms.names["psi"], self.study.row_labels[self.rows], remedy)
        return w, z

    @cached_property
    def completed_y(self) -> Floats:
        """Every outcome of the study on the regression's scale, NaN where it is still missing."""
        y = np.array(self.study.y)
        y[self.rows] = self.y
        return y
