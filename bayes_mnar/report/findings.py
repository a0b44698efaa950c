"""What the nonresponse report says of each outcome: its estimates, its bias and its test.

`Findings` computes them once for all the report's sections, and formats them in each outcome's
own units.
"""

from collections.abc import Callable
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
from bayes_mnar.display import NO_VALUE, format_interval
from bayes_mnar.errors import MnarError, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.numerals import is_number
from bayes_mnar.model.selection import SelectionModel, name_levels
from bayes_mnar.report.page import format_cell, format_estimate_cell, keep_interval_together

MEAN_COLUMNS = ["respondents", "mar", "estimate", "se", "low", "high"]
"""The respondents' mean, the estimate under MAR, and the corrected one with its error."""
ESTIMATE_COLUMNS = [*MEAN_COLUMNS, *BIAS_COLUMNS]

# The four values of the column "finding".
BIAS_FOUND = "bias found"
POSSIBLE_BIAS = "possible bias"
NO_CLEAR_BIAS = "no clear bias"
NOT_TESTED = "not tested"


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

    @classmethod
    def from_follow_up(cls, follow_up: FollowUp, totals: PopulationTotals) -> Self:
        """Run the planned test, and estimate each mean and any planned regression."""
        # Faulty totals raise an error here. They must not read as a finding about the study.
        build_raking_margins(
            Phases(follow_up.with_values().study, follow_up, follow_up.data), totals
        )

        test = None
        try:
            test = mnar_test(follow_up)
            notes = list(test.notes)
        except MnarError as error:
            notes = [*follow_up.notes, warn(f"There is no test. {error}")]

        estimates = None
        try:
            estimates = compute_estimates(follow_up, totals=totals)
            notes += estimates.notes
        except MnarError as error:
            notes.append(warn(f"There are no estimates. {error}"))

        regressions: tuple[EstimateRows, ...] = ()
        try:
            if follow_up.target is not None:
                planned = compute_estimates(follow_up, planned=True, totals=totals)
                notes += planned.notes
                regressions = tuple(part for part in planned.parts if part.is_regression)
        except MnarError as error:
            notes.append(warn(f"The planned regression could not be estimated. {error}"))
        assert not isinstance(test, LossTest)  # A tracing study has a report of its own.
        return cls(follow_up, totals, test, estimates, regressions, tuple(notes))

    @cached_property
    def models(self) -> dict[str, SelectionModel]:
        """Each outcome's model."""
        return {study.model.outcome: study.model for study in self.follow_up.studies}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The table of `tabulate_means`, with each outcome's p-values and its "finding" in words.

        Bias is found if the test rejects for the outcome, and no check puts its level in doubt.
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

    def format_label(self, outcome: str) -> str:
        """Return the outcome's name with what its figure is: "cost (mean)" or "smokes (% yes)"."""
        model = self.models[outcome]
        if model.family == "ordinal":
            return f"{outcome} (mean score)"
        if not self.is_percentage(outcome):
            return f"{outcome} (mean)"
        levels = name_levels(model, self.follow_up.study.sample.value_labels.get(outcome))
        if levels in (["0", "1"], ["False", "True"]):
            return f"{outcome} (%)"
        event = levels[1]
        return f"{outcome} (% coded {event})" if is_number(event) else f"{outcome} (% {event})"

    def format_value(self, outcome: str, value: float, *, signed: bool = False) -> str:
        """Return a value in the outcome's units, to the decimals that its standard error supports.

        Those give three standard errors two significant digits. `signed` writes any plus sign.
        """
        scale = 100 if self.is_percentage(outcome) else 1
        standard_error = scale * self.table.at[outcome, "se"]
        if not (np.isfinite(value) and 1e-9 < standard_error < np.inf):
            return format_cell(float(scale * value))
        n_decimals = max(1 - int(np.floor(np.log10(3 * standard_error))), 0)
        sign = "+" if signed else ""
        return f"{scale * value:{sign}z,.{n_decimals}f}"

    def format_range(self, outcome: str, low: float, high: float) -> str:
        """Return "low to high" in the outcome's units."""
        if np.isnan(low):
            return NO_VALUE
        ends = [self.format_value(outcome, end) for end in (low, high)]
        return keep_interval_together(format_interval(*ends))

    def format_corrected(self, outcome: str, row: pd.Series) -> str:
        """Return a row's corrected estimate, with its interval."""
        values = row[["estimate", "low", "high"]]
        return format_estimate_cell(*(self.format_value(outcome, value) for value in values))

    def format_bias(self, outcome: str, row: pd.Series) -> str:
        """Return a row's bias under MAR, with its interval."""
        values = row[["bias", "bias_low", "bias_high"]]
        texts = [self.format_value(outcome, value, signed=True) for value in values]
        return format_estimate_cell(*texts)

    def format_table(
        self, table: pd.DataFrame, format_row: Callable[[str, pd.Series], dict[str, str]]
    ) -> pd.DataFrame:
        """Return a table by outcome as text. ``format_row(outcome, row)`` gives a row's cells."""
        rows = {
            self.format_label(outcome): format_row(outcome, row)
            for outcome, row in table.iterrows()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("outcome")
