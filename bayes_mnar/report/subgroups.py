"""The subgroups of a funder's report: which there are, which may be shown, and their estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_mnar.analysis.each_outcome import read_column_names
from bayes_mnar.analysis.estimates.rows import BIAS_COLUMNS
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data.columns import read_covariate
from bayes_mnar.design.favoured import group_covariate
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.report.disclosure import (
    MIN_KNOWN,
    SUPPRESSION_RULE,
    describe_cut_points,
    is_publishable,
)
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.page import Section, format_cell
from bayes_mnar.report.table_layout import nest_rows

MAX_ESTIMATES_ACROSS = 3
"""A table of subgroups has no more columns of estimates than this."""

_MAX_DEFAULT_LEVELS = 8
"""A categorical covariate with more levels gets estimates only if `by` names it."""
_MAX_COVARIATE_VALUES = 20
_MAX_CODES = 60
"""A numeric covariate, and any other numeric column, is cut into fifths if it has more values."""
_MAX_MAIN_COLUMNS = 2
_MAX_MAIN_SUBGROUPS = 14

_FIGURES = ["respondents", "mar", "estimate", "se", "low", "high", *BIAS_COLUMNS]
_FIGURES_OF_RESPONDENTS = ["respondents", "mar", *BIAS_COLUMNS]
_FIGURES_OF_INTERVALS = ["se", "low", "high", "pvalue", "bias_se", "bias_low", "bias_high"]
_NOT_SHOWN = "not shown"


@dataclass(frozen=True, eq=False)
class Subgroups:
    """The subgroups of one column: its levels, or else its fifths."""

    column: str
    values: pd.Series
    """Each unit's subgroup, as a category. Missing values are a category of their own."""
    is_banded: bool

    @classmethod
    def from_column(
        cls, follow_up: FollowUp, column: str, max_covariate_values: int = _MAX_COVARIATE_VALUES
    ) -> Self:
        """Form the subgroups. A numeric covariate with more values than stated gets fifths."""
        raw = Phases.from_follow_up(follow_up).select_columns([column])[column]
        max_values = max_covariate_values if column in follow_up.study.frame else _MAX_CODES
        values = pd.Series(read_covariate(raw, categorical=raw.nunique() <= max_values))
        is_banded = not isinstance(values.dtype, pd.CategoricalDtype)
        if is_banded:
            values = _cut_into_fifths(values)
        if values.hasnans:
            categories = list(dict.fromkeys([*values.cat.categories, NOT_RECORDED]))
            values = values.cat.set_categories(categories).fillna(NOT_RECORDED)
        return cls(column, values, is_banded)

    def __len__(self) -> int:
        return len(self.values.cat.categories)

    def select_publishable(self, is_known: Flags, among: Flags | None = None) -> dict[str, Flags]:
        """Return the members of each subgroup that may be shown, counting only those `among`."""
        codes = self.values.cat.codes.to_numpy()
        if among is not None:
            codes = np.where(among, codes, -1)
        groups = {}
        for code, level in enumerate(self.values.cat.categories):
            is_member = codes == code
            if is_publishable(is_member, is_known):
                groups[str(level)] = is_member
        return groups

    @property
    def by(self) -> str:
        """The column to pass as `by`, with the follow-up of `attach_to`."""
        return f"{self.column} in fifths" if self.is_banded else self.column

    def attach_to(self, follow_up: FollowUp) -> FollowUp:
        """Return a follow-up that has the column `by`."""
        if not self.is_banded:
            return follow_up
        data = follow_up.data
        if data is None:
            data = pd.DataFrame(index=range(len(self.values)))
        return replace(follow_up, data=data.assign(**{self.by: self.values.array}))

    def format_condition(self, group: str) -> str:
        """Return what names a subgroup in the rows of `estimate`, such as "sex = F"."""
        return f"{self.by} = {group}"


def _cut_into_fifths(values: pd.Series) -> pd.Series:
    """Return numbers as the categories of their fifths. Ties can leave fewer than five."""
    is_recorded = values.notna().to_numpy()
    recorded = values[is_recorded]
    fifths = group_covariate(recorded, np.ones(len(recorded))).codes
    cuts = recorded.groupby(fifths).max().to_numpy()[:-1]
    texts = describe_cut_points(cuts, recorded.to_numpy())
    names = ["recorded"]
    if texts:
        middle = [_name_band(low, high) for low, high in pairwise(texts)]
        names = [f"up to {texts[0]}", *middle, f"over {texts[-1]}"]
    codes = np.where(is_recorded, cuts.searchsorted(values), -1)
    return pd.Series(pd.Categorical.from_codes(codes, names))


def _name_band(low: str, high: str) -> str:
    """Name the band between two cut points, and say only once that they are rounded."""
    if low.startswith("about "):
        high = high.removeprefix("about ")
    return f"over {low} to {high}"


def read_by(by: str | Sequence[str] | None) -> list[str]:
    """Return the columns that the user named for subgroups, if any."""
    return [] if by is None else read_column_names("by", by)


def choose_subgroups(follow_up: FollowUp, by: Sequence[str], labels: Labels) -> list[Subgroups]:
    """Return the subgroups that get estimates: those of `by`, or of the categorical covariates."""
    columns = by or [
        name
        for name, column in follow_up.study.frame.items()
        if _has_few_categories(column, is_labelled=name in labels.by_code)
    ]
    return [Subgroups.from_column(follow_up, column) for column in columns]


def _has_few_categories(column: pd.Series, *, is_labelled: bool) -> bool:
    """Return whether a covariate has a few categories. Numbers count if binary or labelled."""
    n_levels = column.nunique()
    is_categorical = is_labelled or n_levels == 2 or isinstance(column.dtype, pd.CategoricalDtype)
    return is_categorical and 2 <= n_levels <= _MAX_DEFAULT_LEVELS


def mark_known(follow_up: FollowUp) -> Flags:
    """Mark the units for which some outcome is known, from either stage."""
    was_observed = np.any([~study.missing for study in follow_up.studies], axis=0)
    return was_observed | follow_up.recovered


def censor_figures(figures: pd.Series, is_member: Flags, follow_up: FollowUp) -> pd.Series:
    """Blank the figures of a subgroup that too few units support. The follow-up has one outcome.

    The estimates that ignore the follow-up need enough respondents. An interval needs a recovered
    outcome, unless there was none to recover.
    """
    figures = figures.copy()
    if np.sum(is_member & ~follow_up.study.missing) < MIN_KNOWN:
        figures[figures.index.isin(_FIGURES_OF_RESPONDENTS)] = np.nan
    if follow_up.sought[is_member].any() and not follow_up.recovered[is_member].any():
        figures[figures.index.isin(_FIGURES_OF_INTERVALS)] = np.nan
    return figures


def tabulate_subgroups(
    subgroups: Subgroups, phases: Phases, table: pd.DataFrame, quantity: str
) -> dict[str, dict[str, float]]:
    """Return the counts and estimates of each subgroup that may be shown, for one quantity.

    `table` is that of `estimate` with ``by=subgroups.by``, and `quantity` is the label of its
    overall row, such as "mean".
    """
    follow_up = phases.follow_up
    assert follow_up is not None
    is_known = mark_known(follow_up)
    rows = {}
    for group, is_member in subgroups.select_publishable(is_known, phases.covered).items():
        figures = table.loc[f"{quantity}, {subgroups.format_condition(group)}", _FIGURES]
        rows[group] = {
            "units": is_member.sum(),
            "known": np.sum(is_member & is_known),
            "recovered": np.sum(is_member & follow_up.recovered),
            **censor_figures(figures, is_member, follow_up),
        }
    return rows


class EstimateColumn(NamedTuple):
    """A column of a table of subgroups."""

    heading: str
    outcome: str
    format_figures: Callable[[Mapping[str, float]], str]


@dataclass(frozen=True, eq=False)
class SubgroupEstimates:
    """The estimates that may be shown, for the subgroups of several columns."""

    follow_up: FollowUp
    labels: Labels
    requested: list[Subgroups]
    rows: dict[tuple[str, str, str], dict[str, float]]
    """The counts and figures by outcome, column and subgroup."""

    @property
    def available(self) -> list[Subgroups]:
        """The columns that have an estimate for some subgroup."""
        columns = {column for _, column, _ in self.rows}
        return [subgroups for subgroups in self.requested if subgroups.column in columns]

    @property
    def main(self) -> list[Subgroups]:
        """The first one or two columns that together fit in the main part of the report."""
        chosen: list[Subgroups] = []
        for subgroups in self.available:
            n_subgroups = sum(map(len, chosen)) + len(subgroups)
            if len(chosen) < _MAX_MAIN_COLUMNS and n_subgroups <= _MAX_MAIN_SUBGROUPS:
                chosen.append(subgroups)
        return chosen

    def to_frame(self) -> pd.DataFrame:
        """Return the exported table."""
        table = pd.DataFrame.from_dict(self.rows, orient="index")
        return table.rename_axis(["outcome", "covariate", "group"])

    def format_table(
        self, groupings: Sequence[Subgroups], columns: Sequence[EstimateColumn]
    ) -> pd.DataFrame:
        """Return a table of text, with a row for each subgroup and these columns of estimates."""
        tables = [
            (self.labels.name(subgroups.column), self._format_subgroups(subgroups, columns))
            for subgroups in groupings
        ]
        return nest_rows(tables, "Subgroup")

    def _format_subgroups(
        self, subgroups: Subgroups, columns: Sequence[EstimateColumn]
    ) -> pd.DataFrame:
        follow_up = self.follow_up
        rows = {}
        for group, is_member in subgroups.select_publishable(mark_known(follow_up)).items():
            cells = {
                "Units": format_cell(is_member.sum()),
                "Recovered": format_cell(np.sum(is_member & follow_up.recovered)),
            }
            for heading, outcome, format_figures in columns:
                figures = self.rows.get((outcome, subgroups.column, group))
                cells[heading] = _NOT_SHOWN if figures is None else format_figures(figures)
            rows[self.labels.name_level(subgroups.column, group)] = cells
        return pd.DataFrame.from_dict(rows, orient="index")

    def add_main_table(
        self, section: Section, columns: Sequence[EstimateColumn], caption: str, *, is_all: bool
    ) -> None:
        """Add the main part's table, with its explanation and the CSV file of all the subgroups.

        `is_all` says whether `columns` leaves no outcome to the appendix.
        """
        if not self.requested:
            return
        sentences = []
        if self.rows:
            section.add_csv(self.to_frame(), "estimates_by_subgroup")
        if self.main:
            section.add_shown_table(self.format_table(self.main, columns), caption)
            sentences.append(
                "An estimate is less reliable where few outcomes were recovered. Where none of "
                "the missing outcomes was recovered, no interval is given."
            )
        if self.available and not (is_all and self.main == self.available):
            sentences.append("The appendix has further estimates by subgroup.")
        unavailable = [item.column for item in self.requested if item not in self.available]
        if unavailable:
            sentences.append(f"No estimates can be shown by {self.labels.join(unavailable)}.")
        section.add_text(" ".join([*sentences, self._describe_suppression()]))

    def _describe_suppression(self) -> str:
        is_known = mark_known(self.follow_up)
        n_suppressed = sum(
            len(subgroups) - len(subgroups.select_publishable(is_known))
            for subgroups in self.requested
        )
        if not n_suppressed:
            return SUPPRESSION_RULE
        subject = "1 subgroup is" if n_suppressed == 1 else f"{n_suppressed:,} subgroups are"
        return f"{SUPPRESSION_RULE} {subject} left out for that reason."
