"""The descriptions that go with a study's columns into a weighted or an imputed file.

A study's stage-one data, checked against a model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import Rows
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import Category, recovered_values
from bayes_mnar.data.sample import Sample
from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.errors import format_list
from bayes_mnar.files.codebook import NUMBER, Codebook, ColumnInfo, read_codebook, without_originals
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.model.basis import least_squares
from bayes_mnar.model.families import Scaling
from bayes_mnar.model.families.regression import fitted_scalings
from bayes_mnar.model.selection import Labels, SelectionModel
from bayes_mnar.model.terms import Terms, Units
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


class LeastSquares(NamedTuple):
    """Every unit's fitted outcome, and the residual standard deviation."""

    fitted: Floats
    spread: float

    def scores(self, y: Floats) -> Floats:
        """The residuals of an outcome for each unit, in standard deviations."""
        return (y - self.fitted) / self.spread


@dataclass(frozen=True, eq=False)
class Study:
    """One outcome of a sample, with its model."""

    model: SelectionModel
    sample: Sample
    raw: Floats
    """The outcome in the units of its column, NaN where it was missing at stage one."""
    choices: tuple[str, ...] = ()
    """Notes on how the columns were taken, and on the family and levels that they led to."""
    dropped_missing: int | None = None
    """How many of the rows left out had a missing outcome. Files of version 1 do not say."""
    category: Category | None = None
    """The unordered category of a column for which this outcome is 1, if it stands for one."""

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def column(self) -> str:
        """The column of the user's tables that holds the outcome."""
        return self.category.column if self.category else self.model.outcome

    @property
    def value_labels(self) -> Labels:
        """The labels that the study's file gave the outcome's codes, if it gave any."""
        return self.sample.value_labels.get(self.model.outcome)

    @property
    def frame(self) -> pd.DataFrame:
        """The sample's covariates."""
        return self.sample.frame

    @property
    def labels(self) -> pd.Index:
        """Each row's label in the user's data."""
        return self.sample.labels

    @property
    def positions(self) -> Integers:
        """Each row's position in the user's data."""
        return self.sample.positions

    @property
    def dropped(self) -> int:
        """How many rows were left out for incomplete covariates."""
        return self.sample.dropped - self.sample.screened_out.in_table

    @property
    def n_rows(self) -> int:
        """How many rows the user's table has, with those that were left out."""
        return len(self) + self.sample.dropped

    @property
    def survey_design(self) -> SurveyDesign | None:
        """How the rows were sampled, if the model has a survey."""
        return self.sample.survey_design

    @property
    def ids(self) -> Ids:
        """The units' names, for a study that was read with them."""
        assert self.sample.ids is not None
        return self.sample.ids

    @cached_property
    def y(self) -> Floats:
        """The outcome on the regression's scale."""
        return self.model.to_response(self.raw)

    @cached_property
    def missing(self) -> Flags:
        """M, the indicator of a missing outcome."""
        return np.isnan(self.raw)

    @cached_property
    def recoverable(self) -> Flags:
        """The units whose missing outcome a follow-up could recover."""
        return self.missing & self.sample.contactable

    @cached_property
    def skipped(self) -> Flags:
        """The respondents who left this item out, and who are not contacted for it."""
        return self.missing & ~self.sample.contactable

    @cached_property
    def terms(self) -> Terms:
        """The model's terms, set up on these rows."""
        return Terms(self.model, self.frame, self.y)

    @cached_property
    def units(self) -> Units:
        """The terms of every row."""
        return Units(self.terms, self.frame)

    @cached_property
    def covariates(self) -> Rows:
        """The rows as a covariate distribution."""
        return Rows(self.frame, self.survey_design)

    @cached_property
    def regression(self) -> LeastSquares:
        """The respondents' linear regression, which sets the outcome's centre and scale."""
        beta, spread = least_squares(self.units.x[:, ~self.missing], self.y[~self.missing])
        if self.model.family == "bernoulli" and not np.ptp(self.y[~self.missing]):
            share = 0.5 / (np.sum(~self.missing) + 1)  # Half an event, as under Jeffreys's prior.
            spread = float(np.sqrt(share * (1 - share)))
        return LeastSquares(beta @ self.units.x, spread)

    @cached_property
    def scalings(self) -> dict[str, Scaling]:
        """The unit-free form and the default prior of each of the family's parameters."""
        family, parameters = self.model.outcome_family, self.terms.parameters
        return fitted_scalings(family, parameters, self.units.matrices, self.y)

    @cached_property
    def fitted_values(self) -> dict[str, Floats]:
        """The family's parameters as one draw, fitted to the respondents as if under MAR."""
        parameters = self.terms.parameters
        return {name: parameters[name].of(s.origin[None]) for name, s in self.scalings.items()}

    @cached_property
    def residuals(self) -> Floats:
        """The respondents' residuals, in standard deviations."""
        return self.regression.scores(self.y)[~self.missing]

    def read_recovered(self, column: pd.Series) -> tuple[Floats, tuple[str, ...]]:
        """A follow-up's outcomes as `raw` holds the respondents', with notes on their reading."""
        labels = self.sample.value_labels.get(self.column, {})
        if self.category:
            return self.category.recovered(column, labels)
        return recovered_values(self.model, labels, self.raw[~self.missing], column)

    def same_as(self, other: "Study | None") -> bool:
        """Whether both have the same covariates and outcomes, row for row."""
        return (
            other is not None
            and self.frame.equals(other.frame)
            and np.array_equal(self.raw, other.raw, equal_nan=True)
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What every result from these rows has to mention."""
        notes = [*self.choices, *(self.survey_design.notes if self.survey_design else ())]
        return (
            *filter(None, [self.dropped_note]),
            *notes,
            *filter(None, [self._gaps_note(), self._skipped_note()]),
        )

    @property
    def dropped_note(self) -> Note | None:
        """How many rows were left out, if any were."""
        if not self.dropped:
            return None
        text = f"{self.dropped:,} rows with incomplete covariates were left out."
        if self.dropped_missing is not None:
            total = self.dropped_missing + self.missing.sum()
            text += f" With them went {self.dropped_missing:,} of the {total:,} missing outcomes."
            text += " gaps='keep' (--gaps keep) would keep them." * (self.model.gaps != "keep")
        return Note(text, severity=Severity.WARNING)

    def _skipped_note(self) -> str | None:
        if not (count := int(self.skipped.sum())):
            return None
        return Note(
            f"{count:,} of those who responded skipped {self.column!r}, and are not contacted for "
            "it. The test leaves them out. The estimates assume that skipping does not depend on "
            "the outcome, among respondents with the same covariates.",
            Kind.SKIPPED,
        )

    def _gaps_note(self) -> Note | None:
        if self.model.gaps != "keep":
            return None
        gaps = self.frame.isna() | self.frame.isin([NOT_RECORDED])
        if not (count := int(gaps.any(axis=1).sum())):
            return None
        rows, were = ("row", "was") if count == 1 else ("rows", "were")
        return Note(
            f"{count:,} {rows} with gaps in {format_list(gaps.columns[gaps.any()])} {were} kept, with "
            f"'{NOT_RECORDED}' as a value of its own. So the hypothesis tested is that being "
            "missing does not depend on the outcome, given all that was recorded and which "
            "covariates were not. Coefficients are not those of a regression on the unrecorded "
            "values.",
            Kind.HYPOTHESIS,
        )


def collect_codebook(studies: Sequence[Study], data: pd.DataFrame | None) -> Codebook:
    """Return the codebook of the user's table, completed by the one that the study holds."""
    sample = studies[0].sample
    of_data = Codebook() if data is None else read_codebook(data)
    own_columns = [*sample.frame, *(study.column for study in studies)]
    if sample.survey_design is not None:
        own_columns += list(sample.survey_design.columns)
    # The study holds codes and ids as labels. Unless they are known to be text, they were numbers.
    codebook = Codebook(
        (name, sample.codebook.get(name, ColumnInfo(type=NUMBER)))
        for name in own_columns
        if data is None or name not in data or name not in sample.frame
    )
    if sample.ids is not None:
        codebook[sample.ids.name] = sample.codebook.get(sample.ids.name, ColumnInfo(type=NUMBER))
    codebook.update(of_data)
    for study in studies:  # Whether an outcome is missing is now a matter of both stages.
        codebook[study.column] = without_originals(codebook[study.column])
    return codebook
