"""One wave of contacts, and the answers that had come back when it was closed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.fieldwork.dispositions import Status
from bayes_mnar.model.region import Region
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


class Change(NamedTuple):
    """An answer that a later table replaced."""

    id: str
    column: str
    before: str
    after: str


@dataclass(frozen=True, eq=False)
class Answers:
    """All that has come back so far, from any wave and from units that were not drawn."""

    values: Floats
    """A row for each outcome and a column for each unit, with NaN where nothing came back."""
    codes: Integers
    """Each unit's `Status`."""
    corrected: pd.DataFrame
    """The covariates in which any value was corrected."""
    others: pd.DataFrame
    """The contacts' further columns, by position in the study, for outcomes thought of later."""
    changes: tuple[Change, ...] = ()
    notes: tuple[str, ...] = ()
    """How the tables were read."""

    @classmethod
    def none(cls, studies: tuple[Study, ...]) -> "Answers":
        """Before anything has come back."""
        size = len(studies[0])
        values, codes = np.full((len(studies), size), np.nan), np.zeros(size, np.int64)
        return cls(values, codes, pd.DataFrame(index=range(size)), pd.DataFrame())

    def applied(self, studies: tuple[Study, ...]) -> tuple[Study, ...]:
        """The studies with the corrected covariates, and with those who proved respondents."""
        sample, early = studies[0].sample, self.codes == Status.RESPONDENT
        if not (len(self.corrected.columns) or early.any()):
            return studies
        frame = sample.frame.copy(deep=False)
        for name, column in self.corrected.items():
            frame[name] = column
        raws = [
            np.where(early & study.missing, values, study.raw)
            for study, values in zip(studies, self.values, strict=True)
        ]
        settled = early if sample.responded else early & ~np.isnan(raws).any(axis=0)
        sample = replace(sample, frame=frame, contactable=sample.contactable & ~settled)
        pairs = zip(studies, raws, strict=True)
        return tuple(replace(study, sample=sample, raw=raw) for study, raw in pairs)


@dataclass(frozen=True, eq=False)
class Wave:
    """The units of one list, and every unit's chance of being on it or on an earlier one."""

    selected: Flags
    chance: Floats
    planned: Floats
    """Each unit's chance once the planned waves have all gone out, as it stood at this one."""
    region: Region | None
    """The region after any enlargement, or None if the chances are graded."""
    created: str
    spent: float
    """The contacts, or the money, of this wave and those before it."""
    ahead: tuple[float, ...] = ()
    """The same after each planned wave that is still to come."""
    answers: Answers | None = None
    """What had been recorded when the next wave was drawn, or when the follow-up was saved."""

    def __post_init__(self) -> None:
        for values in (self.selected, self.chance, self.planned):
            values.flags.writeable = False

    @property
    def chances_ahead(self) -> tuple[Floats, ...]:
        """The cumulative chances after each planned wave that is still to come."""
        shares = [(end - self.spent) / (self.ahead[-1] - self.spent) for end in self.ahead]
        return tuple(self.chance + share * (self.planned - self.chance) for share in shares)
