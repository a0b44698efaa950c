"""A study's units, apart from any outcome: who they are, and who may be contacted."""

from dataclasses import dataclass, field

import pandas as pd

from bayes_mnar.data.ids import Ids
from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.files.labels import ValueLabels
from bayes_mnar.numerics.compiled import Flags, Integers


@dataclass(frozen=True, eq=False)
class Sample:
    """What all the outcomes of a study share. A `Study` adds one outcome and its model."""

    frame: pd.DataFrame
    """The covariates, with a plain index."""
    contactable: Flags
    """The non-respondents, from whom a follow-up is drawn."""
    labels: pd.Index
    """Each row's label in the user's data."""
    positions: Integers
    """Each row's position in the user's data."""
    dropped: int = 0
    """How many rows were left out for incomplete covariates."""
    survey_design: SurveyDesign | None = None
    """How the rows were sampled, if they come from a survey."""
    ids: Ids | None = None
    """The units' names. Fieldwork needs them, and a fit does not."""
    value_labels: ValueLabels = field(default_factory=dict)
    """The labels that the study's file gave to the codes of its columns."""

    responded: str | None = None
    """The column of who responded, if only the others are contactable."""

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_contactable(self) -> int:
        """How many units a follow-up could draw."""
        return int(self.contactable.sum())
