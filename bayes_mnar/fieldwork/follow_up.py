"""What came of a follow-up: each unit's chance and status, the answers, and who answers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import silent_groups
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.study import Study
from bayes_mnar.display import Result
from bayes_mnar.errors import DataError, listing
from bayes_mnar.fieldwork.corrections import corrected
from bayes_mnar.frames import as_pandas, require_columns
from bayes_mnar.inference.chances import MOST_ROWS, shrunk_chances
from bayes_mnar.inference.recovery import respondents_kept
from bayes_mnar.model import theory
from bayes_mnar.model.priors import Priors
from bayes_mnar.notes import Note, Severity, as_note
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.fieldwork.plan import Plan


def respondents_used(
    study: Study, eligible: Flags, order: Integers, c2: float | Floats
) -> Integers:
    """The c2 subsample: the first of the eligible respondents in a stored random `order`.

    A smaller c2 takes a part of a larger one, so nothing is drawn after outcomes have been seen.
    With a c2 for each unit, a respondent is kept if it comes within its own share of the order.
    """
    shares, candidates = np.broadcast_to(c2, len(study)), eligible & ~study.missing
    if (shares[candidates] >= 1).all():
        return np.flatnonzero(candidates)
    queue = order[candidates[order]]
    distinct, which = np.unique(shares[queue], return_inverse=True)
    sizes = np.array([respondents_kept(share, len(queue)) for share in distinct])
    return np.sort(queue[np.arange(len(queue)) < sizes[which]])


@dataclass(frozen=True, eq=False, repr=False)
class FollowUp(Result):
    """A study with its recovered outcomes, for the test, the estimates and the imputations.

    `Plan.record` and `external_follow_up` make one. Every analysis takes a unit's chance of being
    recovered from `r`, which is its chance of contact times its chance of `answering`.
    """

    study: Study
    probability: Floats
    """Each unit's chance of being approached if it is missing, up to a common factor."""
    approached: Flags
    values: Floats
    """The recovered outcomes in the units of their column, and NaN for every other unit."""
    order: Integers
    """The respondents in random order. The logit link has no need of it."""
    rule: str
    notes: tuple[str, ...]
    unreachable: Flags
    seed: int | None = None
    """The default seed of an analysis that draws random numbers."""
    plan: "Plan | None" = None
    """The plan that was followed, if it was one of ours."""
    data: pd.DataFrame | None = None
    """The user's table, row for row with the study, if there is one."""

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
    def alpha(self) -> float:
        """The level of the test that was planned."""
        return self.plan.request.alpha if self.plan else 0.05

    @property
    def target(self) -> str | None:
        """The regression that was planned for, or None for the mean."""
        return self.plan.request.target if self.plan else None

    @property
    def priors(self) -> Priors:
        """The priors that were stated for the plan."""
        return self.plan.priors if self.plan else {}

    @property
    def psi_from(self) -> str:
        """What psi learns from in `update`."""
        return self.plan.psi_from if self.plan else "follow-up"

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
    def known(self) -> Floats:
        """Every outcome that is known by now, and NaN for the others."""
        return np.where(self.study.missing, self.values, self.study.raw)

    @cached_property
    def lost(self) -> Flags:
        """The missing units that were marked as unreachable, though others like them were drawn."""
        return self.study.missing & self.unreachable & (self.probability > 0)

    @cached_property
    def approach(self) -> Floats:
        """Each unit's chance of being approached, were it missing and reachable."""
        expected = self.probability[self.study.missing & ~self.lost].sum()
        return np.minimum(self.probability * (self.approached.sum() / expected), 1.0)

    @cached_property
    def prediction(self) -> Floats:
        """The respondents' regression at every unit, within the range that it has for them."""
        study = self.study
        if study.model.outcome_family.is_normal or len(study) > MOST_ROWS:
            fitted = study.regression.fitted
        else:
            fitted = study.units.law(study.fitted_values).mean[0]
        return np.clip(fitted, fitted[~study.missing].min(), fitted[~study.missing].max())

    @cached_property
    def terms(self) -> Floats:
        """The terms of both formulas, without repeats of a name."""
        units, names = self.study.units, self.study.terms.names
        more = [name not in names["beta"] for name in names["lam"]]
        return np.vstack([units.x, units.w[more]])

    @cached_property
    def answering(self) -> Floats:
        """a(x): the chance that a missing unit can be reached and answers, if it is approached."""
        if not (self.unanswered or self.lost.any()):
            return np.ones(len(self.study))
        # An unreachable unit counts as the fraction of a contact that it would have been.
        mass = self.approached + self.lost * self.approach
        return shrunk_chances(np.vstack([self.prediction, self.terms]), self.recovered, mass)

    @cached_property
    def r(self) -> Floats:
        """Each unit's chance of being really recovered if it is missing."""
        relative = self.probability * self.answering
        relative /= relative.max()  # Exactly 1 throughout a region, if all answer alike.
        return relative * (self.recovered.sum() / relative[self.study.missing].sum())

    @cached_property
    def silent(self) -> dict[str, Flags]:
        """The groups of a covariate in which nobody answered, where chance cannot explain that."""
        return silent_groups(self.study.frame, self.approached, self.recovered)

    @cached_property
    def covered(self) -> Flags:
        """The population of an estimate: the units that could have been recovered, if missing."""
        could = np.all([self.probability > 0, *(~group for group in self.silent.values())], axis=0)
        return could | could[self.study.missing].all()

    @cached_property
    def c2(self) -> float:
        """The share of the eligible respondents that the test uses."""
        shares = theory.corollary_1(self.study.model.g, self.r)[0][self.probability > 0]
        return float(shares.mean() if np.ptp(shares) else shares[0])

    def with_data(self, data: pd.DataFrame) -> Self:
        """The same follow-up with the study's whole table, and with any covariates it corrects."""
        rows, planned = _rows_of(self.ids, as_pandas(data)), (self.plan or self).study.frame
        study, notes = corrected(self.study, planned, rows, np.arange(len(rows)), "`data`")
        return replace(self, study=study, data=rows, notes=(*self.notes, *notes))

    @cached_property
    def augmented(self) -> Augmented:
        """The recovered units and the respondents who could have been recovered in their place."""
        c2 = theory.corollary_1(self.study.model.g, self.r)[0]
        kept = respondents_used(self.study, self.probability > 0, self.order, c2)
        rows = np.union1d(kept, np.flatnonzero(self.recovered))
        c_star = theory.corollary_1(self.study.model.g, self.r[rows])[1]
        return Augmented(self.study, rows, self.known[rows], c_star, self.r)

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


def _rows_of(ids: Ids, data: pd.DataFrame) -> pd.DataFrame:
    """The rows of the user's table that belong to these ids, in their order."""
    require_columns(data, [])
    given = replace(ids, values=ids.column_of(data, "`data`").reset_index(drop=True))
    if given.values.equals(ids.values):
        return data
    if not given.text.is_unique:
        repeated = given.text[given.text.duplicated()].unique()
        raise DataError(f"The ids {listing(repeated)} repeat in `data`. Keep one row for each.")
    at = given.text.get_indexer(ids.text)
    if (at < 0).any():
        raise DataError(
            f"`data` lacks the ids {listing(ids.text[at < 0])}. Pass the whole table that the "
            "plan was drawn from, with its ids written as they were."
        )
    return data.take(at)
