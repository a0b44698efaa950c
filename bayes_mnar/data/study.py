"""A study: the stage-one data of one outcome, checked against its model.

`stage_one.read_study` builds it. Plans, posteriors and tests all hold one, and ask it for the
design matrices and the respondents' regression, which it computes once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.data.ids import Ids
from bayes_mnar.data.outcome_column import Category, read_recovered_outcomes
from bayes_mnar.data.sample import Sample
from bayes_mnar.data.survey import SurveyDesign
from bayes_mnar.errors import format_list
from bayes_mnar.files.codebook import NUMBER, Codebook, ColumnInfo, drop_originals, read_codebook
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.model.families import Scaling
from bayes_mnar.model.families.regression import fit_scalings
from bayes_mnar.model.selection import Labels, SelectionModel
from bayes_mnar.model.terms import Terms, Units
from bayes_mnar.model.whitening import fit_least_squares
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Flags, Floats, Integers


class LeastSquares(NamedTuple):
    """The least-squares regression of the outcome on the covariate terms, among respondents."""

    fitted: Floats
    """The fitted outcome of every unit, whether or not it responded."""
    residual_sd: float
    """The residual standard deviation."""

    def standardise_residuals(self, y: Floats) -> Floats:
        """Return the residuals of an outcome `y` for each unit, in standard deviations."""
        return (y - self.fitted) / self.residual_sd


@dataclass(frozen=True, eq=False)
class Study:
    """One outcome of a sample, with its model."""

    model: SelectionModel
    sample: Sample
    raw: Floats
    """The outcome in the units of its column, NaN where it was missing at stage one."""
    reading_notes: tuple[str, ...] = ()
    """Notes on how the columns were read, and on the family and levels that they led to."""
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
    def row_labels(self) -> pd.Index:
        """Each row's label in the user's data."""
        return self.sample.row_labels

    @property
    def positions(self) -> Integers:
        """Each row's position in the user's data."""
        return self.sample.positions

    @property
    def n_dropped(self) -> int:
        """The number of rows that were left out for incomplete covariates."""
        return self.sample.n_dropped - self.sample.screened_out.in_table

    @property
    def n_rows(self) -> int:
        """The number of rows in the user's table, with those that were left out."""
        return len(self) + self.sample.n_dropped

    @property
    def survey_design(self) -> SurveyDesign | None:
        """The design by which the rows were sampled, if the model has a survey."""
        return self.sample.survey_design

    @property
    def ids(self) -> Ids:
        """The units' ids, for a study that was read with them."""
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
        """Whether each unit has a missing outcome that a follow-up could recover."""
        return self.missing & self.sample.contactable

    @cached_property
    def skipped(self) -> Flags:
        """Whether each unit responded but left this item out, and so is not contacted for it."""
        return self.missing & ~self.sample.contactable

    @cached_property
    def terms(self) -> Terms:
        """The model's terms, with their knots, centres and levels fixed on these rows."""
        return Terms(self.model, self.frame, self.y)

    @cached_property
    def units(self) -> Units:
        """The design matrices of all the rows."""
        return Units(self.terms, self.frame)

    @cached_property
    def covariates(self) -> EmpiricalCovariates:
        """The rows as a covariate distribution."""
        return EmpiricalCovariates(self.frame, self.survey_design)

    @cached_property
    def regression(self) -> LeastSquares:
        """The respondents' linear regression, which sets the outcome's centre and scale."""
        is_respondent = ~self.missing
        y = self.y[is_respondent]
        beta, sd = fit_least_squares(self.units.x[:, is_respondent], y)
        has_no_events = self.model.family == "bernoulli" and not np.ptp(y)
        if has_no_events:
            event_rate = 0.5 / (len(y) + 1)  # Half an event, as under Jeffreys's prior.
            sd = float(np.sqrt(event_rate * (1 - event_rate)))
        return LeastSquares(beta @ self.units.x, sd)

    @cached_property
    def scalings(self) -> dict[str, Scaling]:
        """The unit-free form and the default prior of each of the family's parameters."""
        family = self.model.outcome_family
        return fit_scalings(family, self.terms.parameters, self.units.matrices, self.y)

    @cached_property
    def fitted_parameters(self) -> dict[str, Floats]:
        """The family's parameters as one draw, fitted to the respondents as if under MAR."""
        # A scaling is centred on the fit, so its origin is the estimate.
        return {
            name: self.terms.parameters[name].constrain(scaling.origin[None])
            for name, scaling in self.scalings.items()
        }

    @cached_property
    def residuals(self) -> Floats:
        """The respondents' residuals, in standard deviations."""
        return self.regression.standardise_residuals(self.y)[~self.missing]

    def read_recovered(self, column: pd.Series) -> tuple[Floats, tuple[str, ...]]:
        """Return a follow-up's outcomes in the units of `raw`, with notes on how they were read."""
        labels = self.sample.value_labels.get(self.column, {})
        if self.sample.timing is not None:
            return self.sample.timing.read_traced(column, labels), ()
        if self.category:
            return self.category.read_recovered(column, labels)
        return read_recovered_outcomes(self.model, labels, self.raw[~self.missing], column)

    def label(self, raw: Floats) -> pd.Series:
        """Return outcomes as the user's column writes them."""
        if self.sample.timing is not None:
            return self.sample.timing.label(self.column, raw)
        return pd.Series(self.model.labelled(raw))

    def is_same_as(self, other: "Study | None") -> bool:
        """Return whether both have the same covariates and outcomes, row for row."""
        return (
            other is not None
            and self.frame.equals(other.frame)
            and np.array_equal(self.raw, other.raw, equal_nan=True)
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes that every result from these rows has to mention."""
        survey_notes = self.survey_design.notes if self.survey_design else ()
        notes = (
            self.dropped_note,
            *self.reading_notes,
            *survey_notes,
            self._describe_missing_covariates(),
            self._describe_skipped_item(),
        )
        return tuple(note for note in notes if note is not None)

    @property
    def dropped_note(self) -> Note | None:
        """The warning that rows were left out for incomplete covariates, if any were."""
        if not self.n_dropped:
            return None
        text = f"{self.n_dropped:,} rows with incomplete covariates were left out."
        if self.dropped_missing is not None:
            total = self.dropped_missing + self.missing.sum()
            text += f" They include {self.dropped_missing:,} of the {total:,} missing outcomes."
            if self.model.gaps != "keep":
                text += " To keep them, use gaps='keep'."
        return Note(text, severity=Severity.WARNING)

    def _describe_skipped_item(self) -> Note | None:
        """Say what is assumed of respondents who skipped this item, if there are any."""
        n_skipped = int(self.skipped.sum())
        if not n_skipped:
            return None
        return Note(
            f"{n_skipped:,} of those who responded skipped {self.column!r}, and are not contacted "
            "for it. The test leaves them out. The estimates assume that skipping does not depend "
            "on the outcome, among respondents with the same covariates.",
            Kind.SKIPPED,
        )

    def _describe_missing_covariates(self) -> Note | None:
        """Say how keeping rows with missing covariate values changes the hypothesis, if any are."""
        if self.model.gaps != "keep":
            return None
        is_unrecorded = self.frame.isna() | self.frame.isin([NOT_RECORDED])
        n_incomplete = int(is_unrecorded.any(axis=1).sum())
        if not n_incomplete:
            return None
        names = format_list(is_unrecorded.columns[is_unrecorded.any()])
        noun, verb = ("row", "was") if n_incomplete == 1 else ("rows", "were")
        kept = (
            f"{n_incomplete:,} {noun} with missing values of {names} {verb} kept, with "
            f"'{NOT_RECORDED}' as a separate value."
        )
        if self.sample.timing is not None:
            return Note(kept, Kind.HYPOTHESIS)
        return Note(
            f"{kept} The null hypothesis is therefore that being missing does not depend on the "
            "outcome, given the recorded covariate values and which of them are missing. The "
            "coefficients differ from those of a regression on complete covariates.",
            Kind.HYPOTHESIS,
        )


def collect_codebook(studies: Sequence[Study], data: pd.DataFrame | None) -> Codebook:
    """Return the descriptions that go with a study's columns into a weighted or imputed file.

    They are those of the user's table `data`, if there is one, completed by the study's own.
    """
    sample = studies[0].sample
    names = [*sample.frame, *(study.column for study in studies)]
    if sample.survey_design is not None:
        names += list(sample.survey_design.columns)
    if data is not None:  # A covariate that the table has is written from the table.
        names = [name for name in names if not (name in data and name in sample.frame)]
    if sample.ids is not None:
        names.append(sample.ids.name)

    # The study holds codes and ids as labels. Unless they are known to be text, they were numbers.
    codebook = Codebook(
        (name, sample.codebook.get(name, ColumnInfo(type=NUMBER))) for name in names
    )
    if data is not None:
        codebook.update(read_codebook(data))
    # The file's original cells, such as missing codes, must not be written over recovered outcomes.
    for study in studies:
        codebook[study.column] = drop_originals(codebook[study.column])
    if sample.timing is not None:  # The times are written as numbers or dates, however they came.
        exit_name = sample.timing.columns.exit
        label = codebook.get(exit_name, ColumnInfo()).get("label")
        codebook[exit_name] = ColumnInfo(label=label) if label else ColumnInfo()
    return codebook
