"""What the nonresponse report says of each outcome: its estimates, its bias and its test.

`Findings` computes them once for all the report's sections, and formats them in each outcome's
own units. The analyses treat each category of a categorical outcome as an outcome of its own, and
so does `Findings.table`. The report's sentences count and name the outcome's column once.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.estimate import Estimates, compute_estimates
from bayes_mnar.analysis.estimates.rows import BIAS_COLUMNS, EstimateRows
from bayes_mnar.analysis.hypothesis.loss_test import LossTest
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest, mnar_test
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import PopulationTotals, build_raking_margins
from bayes_mnar.data.study import Study
from bayes_mnar.display import NO_VALUE, format_interval
from bayes_mnar.estimators.targets import select_outcome_formula
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.numerals import is_number
from bayes_mnar.model.selection import SelectionModel, name_levels
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.report.analyst_notes import NoteCollector
from bayes_mnar.report.disclosure import is_rare
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.page import format_cell, format_estimate_cell, keep_interval_together
from bayes_mnar.report.table_layout import INDENT, stack_rows

MEAN_COLUMNS = ["respondents", "mar", "estimate", "se", "low", "high"]
"""The respondents' mean, the estimate under MAR, and the corrected one with its error."""
ESTIMATE_COLUMNS = [*MEAN_COLUMNS, *BIAS_COLUMNS]

# The four values of the column "finding".
BIAS_FOUND = "bias found"
POSSIBLE_BIAS = "possible bias"
NO_CLEAR_BIAS = "no clear bias"
NOT_TESTED = "not tested"
_FINDINGS_BY_STRENGTH = (BIAS_FOUND, POSSIBLE_BIAS, NO_CLEAR_BIAS, NOT_TESTED)

FINDING_HEADING = "Finding"
_NEGLIGIBLE = 1e-6
"""A bias below this share of the standard error is rounding error."""


@dataclass(frozen=True, eq=False)
class Findings:
    """A follow-up's test and estimates. One that cannot be made is None, and a note says why."""

    follow_up: FollowUp
    totals: PopulationTotals
    """The population's totals to which the estimates are raked, if any."""
    test: MnarTest | JointTest | None
    estimates: Estimates | None
    """Each outcome's mean."""
    regressions: tuple[EstimateRows, ...]
    """The plan's target, for each outcome that has one."""
    notes: tuple[str, ...]
    """Those of the test, the means and the regressions."""
    labels: Labels

    @classmethod
    def from_follow_up(
        cls, follow_up: FollowUp, totals: PopulationTotals, labels: Labels, collector: NoteCollector
    ) -> Self:
        """Run the planned test, and estimate each mean and any planned regression."""
        # Faulty totals raise an error here. They must not read as a finding about the study.
        build_raking_margins(Phases.from_follow_up(follow_up.with_values()), totals)

        test = collector.attempt(lambda: mnar_test(follow_up), "There is no test.")
        assert not isinstance(test, LossTest)  # A tracing study has a report of its own.
        if test is None:
            collector.add(follow_up.notes)
        estimates = collector.attempt(
            lambda: compute_estimates(follow_up, totals=totals), "There are no estimates."
        )
        planned = None
        if follow_up.target is not None:
            planned = collector.attempt(
                lambda: compute_estimates(follow_up, planned=True, totals=totals),
                "The planned regression could not be estimated.",
            )
        parts = [] if planned is None else planned.parts
        regressions = tuple(part for part in parts if part.is_regression)
        return cls(follow_up, totals, test, estimates, regressions, collector.notes, labels)

    @cached_property
    def studies(self) -> dict[str, Study]:
        """Each outcome's stage-one data."""
        return {study.model.outcome: study for study in self.follow_up.studies}

    @cached_property
    def models(self) -> dict[str, SelectionModel]:
        """Each outcome's model."""
        return {outcome: study.model for outcome, study in self.studies.items()}

    @cached_property
    def columns(self) -> list[str]:
        """The outcomes as a reader counts them, with a categorical outcome once."""
        return list(dict.fromkeys(study.column for study in self.follow_up.studies))

    @cached_property
    def known_values(self) -> dict[str, Floats]:
        """Each outcome's observed and recovered values, and NaN for the other units."""
        return {
            study.model.outcome: np.where(study.missing, recovered_values, study.raw)
            for study, recovered_values in self.follow_up.parts
        }

    @cached_property
    def rare_categories(self) -> dict[str, str]:
        """A neutral name for each category of a categorical outcome that very few units gave."""
        rare = [
            outcome
            for outcome, study in self.studies.items()
            if study.category and is_rare(1, self.known_values[outcome])
        ]
        return {outcome: f"rare category {number}" for number, outcome in enumerate(rare, 1)}

    @property
    def lacks_planned_regression(self) -> bool:
        """Whether the plan has a regression for some outcome that could not be estimated."""
        estimated = {regression.outcome for regression in self.regressions}
        return any(
            select_outcome_formula(self.follow_up.target, outcome, study.column)
            for outcome, study in self.studies.items()
            if outcome not in estimated
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of `tabulate_means`, with each outcome's p-values and its "finding" in words.

        Bias is found if the test rejects for the outcome, and no diagnostic puts the test in doubt.
        It is possible if a test in doubt rejects, or if the interval for the bias excludes 0.
        """
        table = self.tabulate_means(self.estimates).assign(pvalue=np.nan, adjusted_pvalue=np.nan)
        if self.test is not None:
            table.update(self.test.evidence.by_outcome)
        is_trusted = self.test is None or not self.test.is_doubted
        is_rejected = table["adjusted_pvalue"] < self.follow_up.alpha
        excludes_zero = (table["bias_low"] > 0) | (table["bias_high"] < 0)
        finding = np.select(
            [is_rejected & is_trusted, is_rejected | excludes_zero, table["pvalue"].notna()],
            [BIAS_FOUND, POSSIBLE_BIAS, NO_CLEAR_BIAS],
            default=NOT_TESTED,
        )
        return table.assign(finding=finding)

    @cached_property
    def ranked_outcomes(self) -> list[str]:
        """The outcomes, with the strongest evidence against MAR first."""
        return list(self.table.sort_values(["adjusted_pvalue", "pvalue"], kind="stable").index)

    @property
    def rests_on_assumption(self) -> bool:
        """Whether any estimate rests on an assumption about units that gave no value."""
        return bool((self.table["per_shift"] > 0).any())

    def tabulate_means(self, estimates: Estimates | None) -> pd.DataFrame:
        """Return each outcome's row of `estimates`, with NaN for an outcome that has none.

        The column "per_shift" is the share of the estimate that rests on the assumption about the
        units that gave no value.
        """
        parts = () if estimates is None else estimates.parts
        rows = {part.outcome: part.table.iloc[0] for part in parts}
        table = pd.DataFrame.from_dict(rows, orient="index")
        table = table.reindex(index=list(self.models), columns=[*ESTIMATE_COLUMNS, "per_shift"])
        return table.astype(float).rename_axis("outcome")

    def is_percentage(self, outcome: str) -> bool:
        """Return whether the outcome is binary, so that its mean is shown as a percentage."""
        return self.models[outcome].family == "bernoulli"

    def join_outcomes(self, outcomes: Iterable[str], max_names: int | None = None) -> str:
        """List outcomes in a sentence, with the categories of one column named once."""
        return self.labels.join((self.studies[name].column for name in outcomes), max_names)

    def mention(self, outcome: str) -> str:
        """Name one outcome in a sentence, with its category if it is one."""
        study = self.studies[outcome]
        name = self.labels.mention(study.column)
        return f"{name} ({self._name_category(outcome)})" if study.category else name

    def _name_category(self, outcome: str) -> str:
        category = self.studies[outcome].category
        assert category is not None
        if outcome in self.rare_categories:
            return self.rare_categories[outcome]
        return self.labels.name_level(category.column, category.level)

    def format_label(self, outcome: str) -> str:
        """Return the outcome's label with what its figure is: "cost (mean)" or "smokes (% yes)"."""
        study = self.studies[outcome]
        name = self.labels.name(study.column)
        if study.category:
            return f"{name} (% {self._name_category(outcome)})"
        if study.model.family == "ordinal":
            return f"{name} (mean score)"
        if not self.is_percentage(outcome):
            return f"{name} (mean)"
        levels = name_levels(study.model, study.value_labels)
        if levels in (["0", "1"], ["False", "True"]):
            return f"{name} (%)"
        event = levels[1]
        return f"{name} (% coded {event})" if is_number(event) else f"{name} (% {event})"

    def format_value(self, outcome: str, value: float, *, signed: bool = False) -> str:
        """Return a value in the outcome's units, to the decimals that its standard error supports.

        Those give three standard errors two significant digits. `signed` writes any plus sign,
        and enough decimals to show that sign rightly.
        """
        scale = 100 if self.is_percentage(outcome) else 1
        standard_error = scale * self.table.at[outcome, "se"]
        if not (np.isfinite(value) and 1e-9 < standard_error < np.inf):
            return format_cell(float(scale * value))
        n_decimals = max(1 - int(np.floor(np.log10(3 * standard_error))), 0)
        # An interval that ends just short of 0 must not seem to reach it.
        size = abs(scale * value)
        if signed and size > _NEGLIGIBLE * standard_error and not round(size, n_decimals):
            n_decimals = -int(np.floor(np.log10(size)))
        sign = "+" if signed else ""
        return f"{scale * value:{sign}z,.{n_decimals}f}"

    def format_range(self, outcome: str, low: float, high: float) -> str:
        """Return "low to high" in the outcome's units."""
        if np.isnan(low):
            return NO_VALUE
        ends = [self.format_value(outcome, end) for end in (low, high)]
        return keep_interval_together(format_interval(*ends))

    def format_corrected(self, outcome: str, row: Mapping[str, float]) -> str:
        """Return a row's corrected estimate, with its interval."""
        texts = [self.format_value(outcome, row[name]) for name in ("estimate", "low", "high")]
        return format_estimate_cell(*texts)

    def format_bias(self, outcome: str, row: Mapping[str, float]) -> str:
        """Return a row's bias under MAR, with its interval."""
        values = [row[name] for name in ("bias", "bias_low", "bias_high")]
        texts = [self.format_value(outcome, value, signed=True) for value in values]
        return format_estimate_cell(*texts)

    def format_table(
        self, table: pd.DataFrame, format_row: Callable[[str, pd.Series], dict[str, str]]
    ) -> pd.DataFrame:
        """Return a table by outcome as text. ``format_row(outcome, row)`` gives a row's cells.

        A categorical outcome has one heading, with the strongest of its categories' findings, and
        an indented row for each category.
        """
        rows: list[tuple[str, dict[str, str]]] = []
        for column in self.columns:
            outcomes = [name for name in table.index if self.studies[name].column == column]
            cells = {outcome: format_row(outcome, table.loc[outcome]) for outcome in outcomes}
            if not any(self.studies[outcome].category for outcome in outcomes):
                rows += [(self.format_label(outcome), cells[outcome]) for outcome in outcomes]
                continue
            heading_cells = {}
            if FINDING_HEADING in cells[outcomes[0]]:
                findings = [row.pop(FINDING_HEADING) for row in cells.values()]
                heading_cells = dict.fromkeys(cells[outcomes[0]], "")
                heading_cells[FINDING_HEADING] = min(findings, key=_FINDINGS_BY_STRENGTH.index)
            rows.append((f"{self.labels.name(column)} (%)", heading_cells))
            rows += [(INDENT + self._name_category(name), cells[name]) for name in outcomes]
        return stack_rows(rows, "Outcome")
