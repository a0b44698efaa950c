"""A study's units, apart from any outcome: who they are, and who may be contacted."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.ids import Ids
from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.data.timing import Timing
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.labels import ValueLabels
from bayes_mnar.files.study_codes import StudyCodes
from bayes_mnar.numerics.compiled import Flags, Integers


class ScreenedOut(NamedTuple):
    """The units that were found to be ineligible at stage one, and so are not in the study."""

    size: int = 0
    """How many there are."""
    weight: float | None = None
    """The total of their design weights, if that is known."""
    in_table: int = 0
    """How many of them are rows of the user's table. `read_data` left out the others."""


@dataclass(frozen=True, eq=False)
class Sample:
    """What all the outcomes of a study share. A `Study` adds one outcome and its model."""

    frame: pd.DataFrame
    """The covariates, indexed from 0."""
    contactable: Flags
    """Whether each unit is a nonrespondent, whom a follow-up may select."""
    row_labels: pd.Index
    """Each row's label in the user's data."""
    positions: Integers
    """Each row's position in the user's data."""
    n_dropped: int = 0
    """How many rows of that table were left out, as incomplete or as screened out."""
    survey_design: SurveyDesign | None = None
    """How the rows were sampled, if they come from a survey."""
    ids: Ids | None = None
    """The units' ids. Fieldwork needs them, and a fit does not."""
    value_labels: ValueLabels = field(default_factory=dict)
    """The labels that the study's file gave to the codes of its columns."""

    responded: str | None = None
    """The name of the column that says who responded, if only the others are contactable."""
    statuses: Integers | None = None
    """Each unit's `Status` at stage one, if that column held dispositions."""
    screened_out: ScreenedOut = field(default_factory=ScreenedOut)
    codes: StudyCodes = field(default_factory=StudyCodes)
    """The codes with which the study's file was read."""
    codebook: Codebook = field(default_factory=Codebook)
    """The types and variable labels of that file's columns."""
    timing: Timing | None = None
    """The patients' times, if the outcome is censored."""
    paradata: pd.DataFrame | None = None
    """The columns that are known only for the contactable units, and are blank for the others."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_contactable(self) -> int:
        """The number of units that a follow-up could select."""
        return int(self.contactable.sum())

    @property
    def paradata_names(self) -> list[str]:
        """The columns of any paradata."""
        return [] if self.paradata is None else list(self.paradata)

    @property
    def selection_frame(self) -> pd.DataFrame:
        """All that selection may depend on: the covariates, any paradata and any last visit.

        So that every row has a group, the respondents' rows repeat one nonrespondent's paradata.
        """
        frames = [self.frame]
        if self.paradata is not None:
            rows = np.where(self.contactable, np.arange(len(self)), self.contactable.argmax())
            frames.append(self.paradata.take(rows).reset_index(drop=True))
        if self.timing is not None:
            frames.append(pd.DataFrame({"last visit": self.timing.observed_time}))
        return pd.concat(frames, axis=1)
