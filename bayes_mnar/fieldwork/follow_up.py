"""What came of a follow-up: who was approached, who answered, and the augmented sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError
from bayes_mnar.inference.recovery import respondents_kept
from bayes_mnar.model import theory
from bayes_mnar.model.priors import Priors
from bayes_mnar.notes import Note, Severity, as_note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


def respondents_used(study: Study, eligible: Flags, order: Integers, c2: float) -> Integers:
    """The c2 subsample: the first of the eligible respondents in a stored random `order`.

    A smaller c2 takes a part of a larger one, so nothing is drawn after outcomes have been seen.
    """
    if c2 >= 1:
        return np.flatnonzero(eligible & ~study.missing)
    queue = order[(eligible & ~study.missing)[order]]
    return np.sort(queue[: respondents_kept(c2, len(queue))])


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp(Result):
    """A study with its recovered outcomes, ready for `mnar_test` and `update`."""

    study: Study
    probability: Floats
    """Each unit's chance of being approached if it is missing, up to a common factor."""
    approached: Flags
    values: Floats
    """The recovered outcomes in the units of their column, and NaN for every other unit."""
    order: Integers
    """The respondents in random order. The logit link has no need of it."""
    rule: str
    priors: Priors
    psi_from: str
    notes: tuple[str, ...]
    unreachable: Flags
    data: pd.DataFrame | None = None
    """The user's whole table, where a follow-up came in one."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.recovered.any():
            raise DataError(
                f"None of the {self.approached.sum():,} units approached has a value for "
                f"{self.study.model.outcome!r}. Fill in the recovered outcomes, then run the test."
            )

    @property
    def ids(self) -> Ids:
        """The units' names."""
        return self.study.ids

    @property
    def recovered(self) -> Flags:
        """Who was approached and answered."""
        return ~np.isnan(self.values)

    @property
    def doubts(self) -> tuple[Note, ...]:
        """The notes that put the test's level in doubt."""
        return tuple(note for note in map(as_note, self.notes) if note.severity is Severity.SERIOUS)

    @property
    def unanswered(self) -> int:
        """How many were approached and did not answer."""
        return int(self.approached.sum() - self.recovered.sum())

    @cached_property
    def r(self) -> Floats:
        """Each unit's chance of being really recovered if it is missing."""
        relative = self.probability / self.probability.max()  # Exactly 1 throughout a region.
        return relative * (self.recovered.sum() / relative[self.study.missing].sum())

    @cached_property
    def c2(self) -> float:
        """The share of the eligible respondents that the test uses."""
        return float(theory.corollary_1(self.study.model.g, self.r)[0].max())

    @cached_property
    def augmented(self) -> Augmented:
        """The recovered units and the respondents who could have been recovered in their place."""
        kept = respondents_used(self.study, self.probability > 0, self.order, self.c2)
        rows = np.union1d(kept, np.flatnonzero(self.recovered))
        raw = np.where(self.recovered, self.values, self.study.raw)[rows]
        c_star = theory.corollary_1(self.study.model.g, self.r[rows])[1]
        return Augmented(self.study, rows, raw, c_star, self.r)

    @property
    def title(self) -> str:
        return f"Follow-up of {self.study.model.outcome!r}: {self.rule}"

    def to_frame(self) -> pd.DataFrame:
        counts = {
            "units": len(self.study),
            "missing at first": self.study.missing.sum(),
            "approached": self.approached.sum(),
            "recovered": self.recovered.sum(),
            "did not answer": self.unanswered,
            "respondents compared": (~self.augmented.missing).sum(),
        }
        return pd.Series(counts).to_frame("count")

    def conclusion(self) -> str:
        return f"The augmented sample has {len(self.augmented):,} rows."
