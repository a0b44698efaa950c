"""The estimates of a tracing study: its risks by the stated times, and its curves.

`estimate` hands a censored outcome to `estimate_risks`. `risk_rows.py` computes each risk.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.analysis.caveats import (
    describe_ineligible_contacts,
    warn_of_incomplete_coverage,
    warn_of_small_effective_size,
    warn_of_unreachable_units,
)
from bayes_mnar.analysis.each_outcome import mark_if_provisional, read_column_names
from bayes_mnar.analysis.estimates.risk_rows import GroupRisks, Risk, TracedCohort, subtract_risks
from bayes_mnar.analysis.estimates.rows import BIAS_COLUMNS, describe_codes, form_groups
from bayes_mnar.analysis.estimates.wording import select_printed_columns
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.totals import PopulationTotals, build_raking_margins, describe_raking
from bayes_mnar.analysis.wave_information import (
    adjust_level_for_looks,
    describe_allowance_for_looks,
    make_pvalue_adjustment,
)
from bayes_mnar.data.timing import EVENT
from bayes_mnar.design.request import read_times
from bayes_mnar.display import Result, format_estimate, format_number
from bayes_mnar.errors import MnarError, ModelError, format_list, suggest_name, warn
from bayes_mnar.limits import require_proportion
from bayes_mnar.notes import Note
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.plots.curves import PlottedCurve, plot_risk_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WHOLE_COHORT = "all"

_SHOWN_COLUMNS = (
    *("estimate", "se", "low", "high", "respondents", "mar", "pvalue"),
    *("bias", "bias_low", "bias_high", "time"),
)
_N_BAND_TIMES = 25
_N_COUNTED_TIMES = 6
_MAX_PLOTTED_GROUPS = 6
_MAX_ROWS_NAMED = 4
_COLUMNS_MEANING = (
    "The column mar assumes that loss is noninformative given the covariates, and bias is mar "
    "minus the estimate."
)


class _Row(NamedTuple):
    """What one row of the table estimates."""

    time: float
    event: int
    group: str
    reference: str | None = None
    """For a difference, the group whose risk is subtracted."""


@dataclass(frozen=True, eq=False, repr=False)
class RiskEstimates(Result):
    """Risks corrected by tracing, beside those that censor lost patients at their last visit.

    `estimate` returns it for a censored outcome. The corrected risk is the weighted Aalen-Johansen
    estimate, which without competing events is one minus Kaplan and Meier's. Each competing event
    has its own rows. The risks assume that being found does not depend on the outcome, given the
    covariates and the last visit, and that the planned end of follow-up does not depend on it.
    """

    groups: Mapping[str, GroupRisks]
    """The whole cohort, and then any groups by their labels."""
    rows: Mapping[str, _Row]
    """The time, the event and the groups of each row, by its label."""
    table: pd.DataFrame
    """`to_frame` with the columns that it does not show, such as `bias_se`."""
    level: float
    """The confidence level of the intervals."""
    notes: tuple[str, ...] = ()

    @property
    def cohort(self) -> TracedCohort:
        """The patients with their weights."""
        return self.groups[WHOLE_COHORT].cohort

    @property
    def times(self) -> list[float]:
        """The times of the table's risks."""
        return sorted({row.time for row in self.rows.values()})

    @property
    def primary_rows(self) -> pd.DataFrame:
        """The rows that a design is made for: the whole cohort's risks of the event of interest."""
        return self.table.iloc[: len(self.times)]

    def curves(self, times: Sequence[float] | None = None, *, event: object = None) -> pd.DataFrame:
        """Tabulate the curve of the whole cohort and of each group, with pointwise intervals.

        Parameters
        ----------
        times : list of float, optional
            The default is 25 even steps up to the last time of the table, and the table's times.
        event : optional
            The code of a competing event, in place of the event of interest.

        Returns
        -------
        pandas.DataFrame
            By group and time: `estimate`, `low`, `high`, the `respondents` risk that censors at
            loss, the number `at_risk`, and how many of those are `traced` after their loss.
        """
        code = self._find_event_code(event)
        grid = np.array(read_times(times)) if times is not None else self._choose_band_times()
        tables = {name: self._tabulate_curve(name, grid, code) for name in self.groups}
        return pd.concat(tables, names=["group"])

    def _choose_band_times(self) -> Floats:
        return np.union1d(
            np.linspace(0, self.times[-1], _N_BAND_TIMES + 1)[1:].round(10), self.times
        )

    def _tabulate_curve(self, name: str, times: Floats, event: int) -> pd.DataFrame:
        group = self.groups[name]
        level = adjust_level_for_looks(self.cohort.phases.follow_up, self.level)
        intervals = [group.linearise(time, event).compute_intervals(level) for time in times]
        table = pd.DataFrame(
            [(row.estimate[0], row.low[0], row.high[0]) for row in intervals],
            pd.Index(times, name="time"),
            ["estimate", "low", "high"],
        ).clip(0, 1)
        censored = group.censored_at_loss.compute_risk(times, event)
        is_observed = times <= group.censored_at_loss.time[group.is_member].max()
        table["respondents"] = np.where(is_observed, censored, np.nan)
        return table.join(self._count_at_risk(name, times))

    def _count_at_risk(self, name: str, times: Floats) -> pd.DataFrame:
        """Count a group's patients who are known to be event-free just before each time."""
        is_member = self.groups[name].is_member
        n_members = is_member.sum()
        n_known = n_members - np.sort(self.cohort.time[is_member]).searchsorted(times)
        observed_time = self.cohort.timing.observed_time[is_member]
        n_in_care = n_members - np.sort(observed_time).searchsorted(times)
        return pd.DataFrame({"at_risk": n_known, "traced": n_known - n_in_care}, times)

    def _find_event_code(self, event: object) -> int:
        levels = self.cohort.timing.levels
        if event is None:
            return EVENT
        if event not in levels[EVENT:]:
            raise ModelError(f"There is no event {event!r}. {suggest_name(event, levels[EVENT:])}")
        return levels.index(event)

    def plot(self, ax: Axes | None = None, *, event: object = None) -> Axes:
        """Plot the corrected and uncorrected curves, with bands and the numbers at risk.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.
        event : optional
            The code of a competing event, in place of the event of interest.
        """
        code = self._find_event_code(event)
        names = list(self.groups)[1:] or [WHOLE_COHORT]
        if len(names) > _MAX_PLOTTED_GROUPS:
            raise ModelError(
                f"The plot takes at most {_MAX_PLOTTED_GROUPS} groups, and there are {len(names)}. "
                "Merge some, or draw your own from curves()."
            )
        counted_times = np.linspace(0, self.times[-1], _N_COUNTED_TIMES)
        curves = {name: self._prepare_curve(name, code, counted_times) for name in names}
        timing = self.cohort.timing
        time_label = "Days" if timing.describe_unit() else "Time"
        return plot_risk_curves(curves, time_label, f"Risk of {timing.name_event(code)}", ax)

    def _prepare_curve(self, name: str, event: int, counted_times: Floats) -> PlottedCurve:
        """Return a group's curves at every event's time, as far as its data reach."""
        group = self.groups[name]
        band = self._tabulate_curve(name, self._choose_band_times(), event)
        end = band["estimate"].last_valid_index() or 0.0
        step_times = np.union1d([0.0, self.times[-1]], group.corrected.event_times)
        step_times = np.union1d(step_times[step_times <= self.times[-1]], [end])
        corrected = pd.Series(group.corrected.compute_risk(step_times, event), step_times)
        censored = None
        if self.cohort.phases.follow_up is not None:
            censored = pd.Series(group.censored_at_loss.compute_risk(step_times, event), step_times)
        at_risk = self._count_at_risk(name, counted_times)["at_risk"]
        return PlottedCurve(corrected.loc[:end], band[["low", "high"]], censored, at_risk)

    def tipping_point(self, value: float | None = None) -> pd.DataFrame:
        """Find how far the risk of patients not found must differ to bring each risk to a value.

        Parameters
        ----------
        value : float, optional
            The value to reach. The default is 0 for a difference, and for a risk its estimate under
            missing at random.

        Returns
        -------
        pandas.DataFrame
            The `shift` in their risk that takes the estimate there, and the `shift_to_interval`
            that brings the value inside the interval. For a difference it has opposite signs in
            the two groups. `risk_if_found` is the risk among the traced, which the estimate assumes
            of the others. A shift is `possible` if it leaves that between 0 and 1.
        """
        table = self.table[self.table["per_shift"] > 0]
        if table.empty:
            raise MnarError("Every patient sought was found, so there is no tipping point to find.")
        rows = [self.rows[label] for label in table.index]
        is_difference = np.array([row.reference is not None for row in rows])
        goal = table["mar"].mask(is_difference, 0.0) if value is None else value + 0 * table["time"]
        shift = (goal - table["estimate"]) / table["per_shift"]
        nearest_in_interval = np.clip(goal, table["low"], table["high"])

        def find_risks_if_found(names: list[str]) -> Floats:
            pairs = zip(names, rows, strict=True)
            return np.array(
                [self.groups[name].compute_risk_among_traced(*row[:2]) for name, row in pairs]
            )

        risk_if_found = find_risks_if_found([row.group for row in rows])
        in_reference = find_risks_if_found([row.reference or row.group for row in rows])
        is_possible = (risk_if_found + shift).between(0, 1)
        is_possible &= ~is_difference | (in_reference - shift).between(0, 1)
        return pd.DataFrame(
            {
                "value": goal,
                "shift": shift,
                "shift_to_interval": (goal - nearest_in_interval) / table["per_shift"],
                "risk_if_found": risk_if_found,
                "possible": is_possible,
            }
        )

    @property
    def title(self) -> str:
        """The outcome, the share of the patients that the risks are for, and the level."""
        phases = self.cohort.phases
        title = f"Risks of {self.cohort.timing.name_event(EVENT)}"
        if not phases.covered.all():
            title += f" ({phases.covered.mean():.0%} of the patients)"
        if phases.follow_up is not None:
            title += ", corrected by tracing"
        return mark_if_provisional(f"{title}, with {100 * self.level:g}% intervals", self.notes)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each risk, and for each group's difference from the first group.

        Returns
        -------
        pandas.DataFrame
            The columns are:

            - `estimate`, `se`, `low`, `high`: the risk corrected by tracing.
            - `respondents`: the usual risk, which censors lost patients at their last visit.
            - `mar`: the same, weighted for the dependence of loss on the covariates.
            - `pvalue`: for a difference, the p-value of no difference.
            - `bias`, `bias_low`, `bias_high`: `mar` minus `estimate`, with an interval that takes
              the weights of `mar` as known.
            - `time`: the time that the risk refers to.
        """
        return self.table.filter(_SHOWN_COLUMNS).copy()

    def brief(self) -> pd.DataFrame:
        """Return the table as it is printed, without the columns that do not fit or apply."""
        table = self.to_frame().drop(columns="time")
        if self.cohort.phases.follow_up is None:
            table = table.drop(columns=[*BIAS_COLUMNS, "respondents", "mar"], errors="ignore")
        return select_printed_columns(table)

    def _list_key_sentences(self) -> list[str]:
        return [] if self.cohort.phases.follow_up is None else [_COLUMNS_MEANING]

    def conclusion(self) -> str:
        """State the risk by the last time, and what the estimates without tracing would be."""
        row = self.primary_rows.iloc[-1].map(lambda value: format_number(value, digits=3))
        text = (
            f"The risk of {self.cohort.timing.name_event(EVENT)} by time {self.times[-1]:g} is "
            f"{format_estimate(row['estimate'], row['low'], row['high'])}."
        )
        if self.cohort.phases.follow_up is None:
            return text
        bias = format_estimate(row["bias"], row["bias_low"], row["bias_high"])
        return (
            f"{text} Censoring lost patients at their last visit gives {row['respondents']}. "
            f"Weighting for the covariates as well gives {row['mar']}, with "
            f"a bias of {bias}. {_COLUMNS_MEANING}"
        )


def estimate_risks(
    phases: Phases,
    times: Sequence[float] | float | None = None,
    by: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    totals: PopulationTotals = None,
) -> RiskEstimates:
    """Do the work of `estimate` for a censored outcome."""
    level = require_proportion("level", level)
    follow_up = phases.follow_up
    phases = replace(phases, margins=build_raking_margins(phases, totals))
    cohort = TracedCohort(phases)
    stated_times = read_times(times) or (follow_up.times if follow_up else None)
    if not stated_times:
        raise ModelError("Specify by which times to estimate the risk, as in times=[2, 5].")
    cohort.timing.require_within_follow_up(stated_times)

    notes = [
        *phases.notes,
        *warn_of_incomplete_coverage(phases),
        *warn_of_unreachable_units(phases),
        *describe_ineligible_contacts(phases),
        *describe_allowance_for_looks(follow_up, level),
        *describe_raking(phases),
    ]
    groups = {WHOLE_COHORT: GroupRisks(cohort, phases.covered)}
    if by is not None:
        columns = read_column_names("by", by)
        codes, labels = form_groups(phases, columns, notes)
        notes += describe_codes(phases, columns, in_regression=False)
        for code, label in labels.items():
            groups[label] = GroupRisks(cohort, phases.covered & (codes == code))

    rows = _list_rows(cohort, list(groups), stated_times)
    table = _tabulate(groups, rows, level)
    notes += _explain_absent_figures(groups, rows, table)
    notes += _warn_of_small_effective_size(groups, rows, table)
    return RiskEstimates(groups, rows, table, level, tuple(notes))


def _list_rows(cohort: TracedCohort, groups: list[str], times: Sequence[float]) -> dict[str, _Row]:
    """List the rows by their labels: for each event the risks, and then the groups' differences.

    Each group after the first is compared with the first.
    """
    n_levels = len(cohort.timing.levels)
    rows = {}
    for event in range(EVENT, n_levels):
        of_event = f" of {cohort.timing.name_event(event)}" if event > EVENT else ""
        for group, time in product(groups, times):
            suffix = "" if group == WHOLE_COHORT else f", {group}"
            rows[f"risk{of_event} by {time:.10g}{suffix}"] = _Row(time, event, group)
        for group, time in product(groups[2:], times):
            label = f"difference{of_event} by {time:.10g}, {group} less {groups[1]}"
            rows[label] = _Row(time, event, group, groups[1])
    return rows


def _tabulate(
    groups: Mapping[str, GroupRisks], rows: Mapping[str, _Row], level: float
) -> pd.DataFrame:
    """Compute the rows. A difference follows the two risks that it compares."""
    follow_up = groups[WHOLE_COHORT].cohort.phases.follow_up
    nominal_level = adjust_level_for_looks(follow_up, level)
    risks: dict[tuple[float, int, str], Risk] = {}
    figures = {}
    for label, (time, event, group, reference) in rows.items():
        if reference is None:
            risk = risks[time, event, group] = groups[group].estimate(time, event)
        else:
            risk = subtract_risks(risks[time, event, group], risks[time, event, reference])
        figures[label] = _compute_figures(risk, nominal_level, is_difference=reference is not None)
        figures[label]["time"] = time
    table = pd.DataFrame.from_dict(figures, orient="index").reindex(list(rows))
    if "pvalue" in table:
        table["pvalue"] = make_pvalue_adjustment(follow_up, level)(table["pvalue"].to_numpy())
    return table.rename_axis("quantity")


def _compute_figures(risk: Risk, level: float, *, is_difference: bool) -> dict[str, float]:
    corrected = risk.corrected.compute_intervals(level)
    bias = risk.bias.compute_intervals(level)
    lowest = -1 if is_difference else 0
    figures = {
        "estimate": corrected.estimate,
        "se": corrected.se,
        "low": np.clip(corrected.low, lowest, 1),
        "high": np.clip(corrected.high, lowest, 1),
        "bias": bias.estimate,
        "bias_se": bias.se,
        "bias_low": bias.low,
        "bias_high": bias.high,
    }
    if is_difference:
        figures["pvalue"] = risk.corrected.compute_pvalues()
    uncorrected = {"respondents": risk.respondents, "mar": risk.mar, "per_shift": risk.per_shift}
    return {name: float(values[0]) for name, values in figures.items()} | uncorrected


def _explain_absent_figures(
    groups: Mapping[str, GroupRisks], rows: Mapping[str, _Row], table: pd.DataFrame
) -> list[Note]:
    """Name the cause for each risk that has no estimate or no interval."""
    labels_by_cause: dict[tuple[str, str], list[str]] = {}
    for label, row in rows.items():
        if row.reference is not None or not np.isnan(table.at[label, "se"]):
            continue
        group = groups[row.group]
        if row.time > group.longest_time:
            cause = "no estimate, because the time lies beyond the group's follow-up"
            remedy = "Choose an earlier time."
        elif group.lacks_traced_patients(row.time):
            cause = (
                "no corrected estimate, because no patient lost from the group by then was traced"
            )
            remedy = "Merge groups, or trace more patients."
        elif table.at[label, "estimate"] == 0:
            cause = "no interval, because the group has no events by then"
            remedy = f"Merge groups, or choose a later time.{group.cohort.timing.describe_unit()}"
        else:
            cause = "no interval, because the group lies in one cluster or nobody is left at risk"
            remedy = "Merge groups, or choose an earlier time."
        labels_by_cause.setdefault((cause, remedy), []).append(label)

    notes = []
    for (cause, remedy), labels in labels_by_cause.items():
        listing = format_list(labels, _MAX_ROWS_NAMED)
        notes.append(warn(f"Some risks have {cause}. That applies to {listing}. {remedy}"))
    return notes


def _warn_of_small_effective_size(
    groups: Mapping[str, GroupRisks], rows: Mapping[str, _Row], table: pd.DataFrame
) -> list[str]:
    """Warn of the risks of the event of interest that are based on few traced patients."""
    sizes = {
        label: groups[row.group].compute_effective_size(row.time)
        for label, row in rows.items()
        if row.event == EVENT and row.reference is None and not np.isnan(table.at[label, "se"])
    }
    return warn_of_small_effective_size(sizes)
