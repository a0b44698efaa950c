"""What the nonresponse report says of each outcome: its estimates, its bias and its test."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.estimate import Estimates, estimates_of
from bayes_mnar.analysis.estimates.rows import BIAS, Part
from bayes_mnar.analysis.hypothesis.mnar_test import JointTest, MnarTest, mnar_test
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import Totals, margins_of
from bayes_mnar.errors import MnarError, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.numerals import is_number
from bayes_mnar.model.selection import SelectionModel, level_names
from bayes_mnar.report.page import cell

ESTIMATES = ["respondents", "mar", "estimate", "se", "low", "high", *BIAS]
FOUND, POSSIBLE, UNCLEAR, UNTESTED = "bias found", "possible bias", "no clear bias", "not tested"


@dataclass(frozen=True, eq=False)
class Findings:
    """A follow-up's test and estimates. One that cannot be made is None, and a note says why."""

    follow_up: FollowUp
    totals: Totals
    test: MnarTest | JointTest | None
    estimates: Estimates | None
    regressions: tuple[Part, ...]
    """The plan's target, for each outcome that has one."""
    notes: tuple[str, ...]

    @classmethod
    def of(cls, follow_up: FollowUp, totals: Totals) -> Self:
        """Run the planned test, and estimate each mean and any planned regression."""
        # Faulty totals are the caller's to correct, and must not read as a finding.
        margins_of(Phases(follow_up.with_values().study, follow_up, follow_up.data), totals)
        test, estimates, notes = None, None, list(follow_up.notes)
        try:
            notes = list((test := mnar_test(follow_up)).notes)
        except MnarError as error:
            notes.append(warn(f"There is no test. {error}"))
        try:
            notes += (estimates := estimates_of(follow_up, totals=totals)).notes
        except MnarError as error:
            notes.append(warn(f"There are no estimates. {error}"))
        regressions: list[Part] = []
        try:
            if follow_up.target is not None:
                notes += (planned := estimates_of(follow_up, planned=True, totals=totals)).notes
                regressions += (part for part in planned.parts if part.is_regression)
        except MnarError as error:
            notes.append(warn(f"The planned regression could not be estimated. {error}"))
        return cls(follow_up, totals, test, estimates, tuple(regressions), tuple(notes))

    @cached_property
    def models(self) -> dict[str, SelectionModel]:
        """Each outcome's model."""
        return {study.model.outcome: study.model for study in self.follow_up.studies}

    def means(self, estimates: Estimates | None) -> pd.DataFrame:
        """A row for each outcome, which is empty where there is no estimate."""
        rows = {part.outcome: part.table.iloc[0] for part in estimates.parts} if estimates else {}
        table = pd.DataFrame.from_dict(rows, orient="index")
        table = table.reindex(index=list(self.models), columns=[*ESTIMATES, "per_shift"])
        return table.astype(float).rename_axis("outcome")

    @cached_property
    def table(self) -> pd.DataFrame:
        """The means, with each outcome's p-values and its `finding` in words."""
        table = self.means(self.estimates).assign(pvalue=np.nan, adjusted_pvalue=np.nan)
        alpha, is_doubted = self.follow_up.alpha, bool(self.test and self.test.is_doubted)
        if self.test is not None:
            table.update(self.test.evidence.by_outcome)
        rejected = table["adjusted_pvalue"] < alpha
        clear = (table["bias_low"] > 0) | (table["bias_high"] < 0)
        cases = [rejected & (not is_doubted), rejected | clear, table["pvalue"].notna()]
        return table.assign(finding=np.select(cases, [FOUND, POSSIBLE, UNCLEAR], UNTESTED))

    @cached_property
    def ranked(self) -> list[str]:
        """The outcomes, with the strongest evidence first."""
        return list(self.table.sort_values(["adjusted_pvalue", "pvalue"], kind="stable").index)

    def is_share(self, outcome: str) -> bool:
        """Whether the outcome's mean is shown as a percentage."""
        return self.models[outcome].family == "bernoulli"

    def label(self, outcome: str) -> str:
        """The outcome's name, with what its figure is."""
        model = self.models[outcome]
        if self.is_share(outcome):
            names = level_names(model, self.follow_up.study.sample.value_labels.get(outcome))
            if names in (["0", "1"], ["False", "True"]):
                return f"{outcome} (%)"
            return f"{outcome} (% {'coded ' * is_number(names[1])}{names[1]})"
        return f"{outcome} (mean{' score' * (model.family == 'ordinal')})"

    def figure(self, outcome: str, value: float, signed: bool = False) -> str:
        """A figure in the outcome's units, to the digits that its standard error supports."""
        scale = 100 if self.is_share(outcome) else 1
        error = scale * self.table.at[outcome, "se"]
        if not (np.isfinite(value) and 1e-9 < error < np.inf):
            return cell(float(scale * value))
        places = max(1 - int(np.floor(np.log10(3 * error))), 0)
        return f"{scale * value:{'+' * signed}z,.{places}f}"

    def interval(self, outcome: str, low: float, high: float, signed: bool = False) -> str:
        """Two such figures, which stay on one line."""
        ends = (self.figure(outcome, end, signed=signed) for end in (low, high))
        return "-" if np.isnan(low) else "\u00a0to\u00a0".join(ends)

    def with_interval(self, outcome: str, row: pd.Series, of: str = "estimate") -> str:
        """The estimate or the bias in a row, followed by its interval."""
        signed = of == "bias"
        low, high = row[["bias_low", "bias_high"] if signed else ["low", "high"]]
        text = self.figure(outcome, row[of], signed=signed)
        return (
            text
            if np.isnan(low)
            else f"{text} ({self.interval(outcome, low, high, signed=signed)})"
        )

    def shown(
        self, table: pd.DataFrame, cells: Callable[[str, pd.Series], dict[str, str]]
    ) -> pd.DataFrame:
        """A table by outcome as it is read, with the `cells` of each row."""
        rows = {self.label(name): cells(name, row) for name, row in table.iterrows()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("outcome")
