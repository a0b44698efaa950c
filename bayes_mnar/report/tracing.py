"""The funder's report of a tracing study.

It has the layout of the nonresponse bias report, and keeps to the same rules: it prints no note of
the analyses, and no patient's id or value.
"""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.risks import WHOLE_COHORT, RiskEstimates, estimate_risks
from bayes_mnar.analysis.hypothesis.loss_test import LossTest, run_loss_test
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.response_rates import ResponseAnalysis
from bayes_mnar.analysis.totals import PopulationTotals
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.data.timing import EVENT, Timing
from bayes_mnar.display import NOT_ESTIMABLE, format_estimate, format_number, format_pvalue
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.numerals import is_number
from bayes_mnar.plots.canvas import COLOURS, GREY, escape_label, prepare_axes
from bayes_mnar.report.analyst_notes import NoteCollector
from bayes_mnar.report.disclosure import MIN_KNOWN, SUPPRESSION_RULE, round_down
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.limitations import (
    Limitation,
    build_limitations_section,
    describe_coverage,
    describe_few_recovered,
    is_provisional,
    list_study_limitations,
)
from bayes_mnar.report.methods import (
    describe_interim_analyses,
    describe_software,
    describe_weighting,
)
from bayes_mnar.report.page import (
    Page,
    Section,
    format_count,
    format_percent,
    format_percent_cell,
    join_names,
)
from bayes_mnar.report.response import (
    build_fieldwork_section,
    build_rates_section,
    build_representativeness_section,
)
from bayes_mnar.report.sections import add_interim_tests, select_main_notes
from bayes_mnar.report.subgroups import (
    MAX_ESTIMATES_ACROSS,
    EstimateColumn,
    SubgroupEstimates,
    Subgroups,
    censor_figures,
    choose_subgroups,
    mark_known,
    read_by,
    tabulate_subgroups,
)
from bayes_mnar.report.table_layout import nest_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNIT_OF_TIME = re.compile(r"(?<![a-z])(day|week|month|year)s(?![a-z])")
_UNITS_BY_DAYS = {1: "day", 7: "week", 30: "month", 365: "year"}
_FRANGAKIS_AND_RUBIN = (
    "Frangakis and Rubin (2001). Addressing an idiosyncrasy in estimating survival curves using "
    "double sampling in the presence of self-selected right censoring. Biometrics 57."
)


@dataclass(frozen=True, eq=False)
class _Tracing:
    """A tracing study's risks and test, and the words for its events and times."""

    follow_up: FollowUp
    risks: RiskEstimates
    test: LossTest | None
    notes: tuple[str, ...]
    """Those of the risks and the test."""
    labels: Labels

    @property
    def timing(self) -> Timing:
        return self.risks.cohort.timing

    @cached_property
    def unit_of_time(self) -> str | None:
        """The unit of the times, if the dates imply it or the time's label names exactly one."""
        columns = self.timing.columns
        if self.timing.has_dates:
            return _UNITS_BY_DAYS.get(int(columns.divisor))
        units = set(_UNIT_OF_TIME.findall(self.labels.name(columns.exit).lower()))
        return units.pop() if len(units) == 1 and columns.divisor == 1 else None

    def format_time(self, time: float) -> str:
        """Return a time with its unit if that is known, such as "5 years"."""
        text = f"{time:,.10g}"
        if self.unit_of_time is None:
            return text
        return f"{text} {self.unit_of_time}" if time == 1 else f"{text} {self.unit_of_time}s"

    def name_event(self, event: int = EVENT) -> str:
        """Name an event by the label of its column if it is the only one, or else of its code."""
        column = self.timing.columns.event
        is_only_event = len(self.timing.levels) == 2
        level = self.timing.levels[event]
        name = self.labels.name_level(column, level)
        is_code = isinstance(level, bool) or is_number(name)
        if is_only_event and (is_code or column in self.labels.by_column):
            return self.labels.mention(column)
        return f"{self.labels.mention(column)} (code {name})" if is_code else name

    def name_risk(self, event: int, time: float) -> str:
        """Name a row or a column of risks. The event is named only if there are several."""
        if len(self.timing.levels) == 2:
            return f"Risk by {self.format_time(time)}"
        return f"Risk of {self.name_event(event)} by {self.format_time(time)}"

    def name_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table of the whole cohort's risks with the reader's names for its rows."""
        rows = [self.risks.rows[label] for label in table.index]
        return table.set_axis([self.name_risk(row.event, row.time) for row in rows])


def build_tracing_page(
    follow_up: FollowUp,
    by: str | Sequence[str] | None = None,
    totals: PopulationTotals = None,
    test: LossTest | None = None,
    *,
    labels: Mapping[str, str] | None = None,
) -> Page:
    """Build the funder's report of a tracing study, with its `test` if that has been run.

    The other options are those of `write_report`.
    """
    by_columns = read_by(by)
    names = Labels.from_follow_up(follow_up, labels, by_columns)
    response = ResponseAnalysis(follow_up.with_values())
    collector = NoteCollector()

    with collector.capture():
        subgroups = choose_subgroups(follow_up, by_columns, names)
        tracing = _analyse(follow_up, totals, test, names, collector)
        risks_by_column = _estimate_subgroups(tracing, subgroups, totals, collector)
        answer = _state_answer(tracing)
        summary = _build_summary(tracing)
        fieldwork = build_fieldwork_section(response, _describe_fieldwork(follow_up))
        estimates = _build_estimates_section(tracing, subgroups, risks_by_column)
        limitations = _list_limitations(tracing)
        appendix = [
            *(_build_group_section(tracing, *item) for item in risks_by_column.items()),
            _build_test_section(tracing),
            _build_not_found_section(tracing),
            build_rates_section(response, by_columns or list(follow_up.study.frame), names),
            build_representativeness_section(response, names),
            _build_methods_section(tracing),
        ]
    collector.add_choices(follow_up)

    sections = [
        fieldwork,
        estimates,
        build_limitations_section(limitations, collector.notes, tracing.notes),
        _build_short_methods_section(tracing),
    ]
    return Page(
        "Report of a tracing study",
        answer,
        summary,
        select_main_notes(tracing.notes),
        sections,
        appendix=[section for section in appendix if section.parts],
        analyst_notes=collector.notes,
    )


def _analyse(
    follow_up: FollowUp,
    totals: PopulationTotals,
    test: LossTest | None,
    labels: Labels,
    collector: NoteCollector,
) -> _Tracing:
    """Estimate the whole cohort's risks, and run the test unless it is given."""
    # The default times are quantiles of the events' times, and so can be single patients' values.
    times = follow_up.times or sorted(set(map(round_down, follow_up.lost_patients.default_times)))
    risks = estimate_risks(Phases.from_follow_up(follow_up), times, totals=totals)
    collector.add(risks.notes)
    if test is None:
        test = collector.attempt(
            lambda: run_loss_test(follow_up, follow_up.alpha),
            "Informative loss could not be tested.",
        )
    collector.add(follow_up.notes if test is None else test.notes)
    return _Tracing(follow_up, risks, test, collector.notes, labels)


def _estimate_subgroups(
    tracing: _Tracing, requested: list[Subgroups], totals: PopulationTotals, notes: NoteCollector
) -> dict[Subgroups, RiskEstimates]:
    """Estimate the risks in the subgroups of each column, as `estimate` does."""
    risks_by_column = {}
    for subgroups in requested:
        phases = Phases.from_follow_up(subgroups.attach_to(tracing.follow_up))
        risks = notes.attempt(
            partial(estimate_risks, phases, tracing.risks.times, subgroups.by, totals=totals),
            f"There are no risks by {subgroups.column!r}.",
            context=f"By {subgroups.column}",
        )
        if risks is not None:
            risks_by_column[subgroups] = risks
    return risks_by_column


# The main part


def _state_answer(tracing: _Tracing) -> str:
    risks = tracing.risks
    row = risks.primary_rows.iloc[-1]
    texts = row.map(format_percent)
    subject = f"risk of {tracing.name_event()} by {tracing.format_time(risks.times[-1])}"
    if np.isnan(row["estimate"]):
        sentences = [f"The {subject} could not be corrected by tracing."]
    else:
        estimate = texts["estimate"]
        if not np.isnan(row["low"]):
            estimate += f" (95% interval {texts['low']} to {texts['high']})"
        sentences = [
            f"Corrected by tracing, the {subject} is {estimate}, against {texts['respondents']} "
            "without tracing."
        ]
    if tracing.test is not None:
        sentences.append(_state_verdict(tracing.test))
    covered = risks.cohort.phases.covered
    if not covered.all():
        sentences.append(f"The estimates cover only {covered.mean():.0%} of the cohort.")
    if is_provisional(tracing.follow_up, tracing.notes):
        sentences.append("These results are provisional.")
    return " ".join(sentences)


def _state_verdict(test: LossTest) -> str:
    evidence = "evidence"
    if not test.rejected:
        evidence = (
            "no clear evidence so far" if test.follow_up.chances_ahead else "no clear evidence"
        )
    text = (
        f"There is {evidence} that lost patients fared differently from similar patients in care "
        f"({test.evidence.pvalue_text})."
    )
    if test.rejected and test.is_doubted:
        text += " This may be a false alarm, as the limitations explain."
    return text


def _build_summary(tracing: _Tracing) -> Section:
    table = tracing.risks.to_frame()
    shown = tracing.name_rows(_format_risks(table))
    section = Section("Summary")
    section.add_table(table, "Summary of the risks, with 95% intervals", "risks", shown)
    if tracing.test is not None:
        section.add_text(_describe_hazard_ratio(tracing, tracing.test), lead="The lost patients.")
    explanation = (
        "The first column counts lost patients only until their last visit, and so assumes that "
        "they fared as patients in care did. The usual adjustment compares only patients "
        "with the same known characteristics. The corrected risks use the outcomes of the traced "
        "patients instead, and are the ones to quote, subject to the limitations below. The bias "
        "is the usual adjustment minus the corrected risk."
    )
    columns = tracing.timing.columns
    is_plain_time = columns.entry is None and columns.divisor == 1
    if tracing.unit_of_time is None and is_plain_time and columns.exit in tracing.labels.by_column:
        explanation += f" Times are in the units of {tracing.labels.mention(columns.exit)}."
    return section.add_text(explanation, lead="How to read the table.")


def _format_risks(table: pd.DataFrame) -> pd.DataFrame:
    """Return the three estimates and the bias of each row, in percent."""

    def format_with_intervals(*columns: str) -> list[str]:
        return [format_percent_cell(*row) for row in table[list(columns)].to_numpy()]

    return pd.DataFrame(
        {
            "Without tracing": table["respondents"].map(format_percent),
            "Usual adjustment": table["mar"].map(format_percent),
            "Corrected by tracing": format_with_intervals("estimate", "low", "high"),
            "Bias of the usual adjustment": format_with_intervals("bias", "bias_low", "bias_high"),
        }
    )


def _format_hazard_ratio(test: LossTest) -> str:
    figures = test.to_frame().iloc[0][["estimate", "low", "high"]]
    if not 0 < figures["estimate"] < np.inf:
        return NOT_ESTIMABLE
    return format_estimate(*(format_number(value, digits=3) for value in figures))


def _describe_hazard_ratio(tracing: _Tracing, test: LossTest) -> str:
    spells = test.test.spells
    n_after_loss = int(np.sum(spells.had_event & spells.is_lost))
    n_in_care = np.sum(spells.had_event & ~spells.is_lost)
    return (
        f"The hazard ratio of {tracing.name_event()} after loss, compared with similar patients in "
        f"care, is {_format_hazard_ratio(test)}. It rests on {format_count(n_after_loss, 'event')} "
        f"among {tracing.follow_up.recovered.sum():,} traced patients, and {n_in_care:,} events "
        "among patients in care."
    )


def _describe_fieldwork(follow_up: FollowUp) -> str:
    n_lost = follow_up.sought.sum()
    n_sought = follow_up.approached.sum()
    sought = "all of them" if n_sought == n_lost else f"a random sample of {n_sought:,} of them"
    if follow_up.wave > 1:
        sought += f" in {follow_up.wave} waves"
    return (
        f"Of {len(follow_up.study):,} patients, {n_lost:,} were lost to follow-up. The study tried "
        f"to trace {sought}, and found the outcome of {follow_up.recovered.sum():,}."
    )


def _build_estimates_section(
    tracing: _Tracing, requested: list[Subgroups], by_column: Mapping[Subgroups, RiskEstimates]
) -> Section:
    """Plot the whole cohort's risk, and tabulate the risks of the main subgroups."""
    curves = {"corrected by tracing": tracing.risks.curves().loc[WHOLE_COHORT]}
    caption = (
        "The corrected risk over time with its pointwise 95% band, and the risk without tracing."
    )
    section = Section("Estimates")
    section.add_figure(partial(_plot_curves, tracing, curves), caption, height=3)

    rows = {}
    for subgroups, risks in by_column.items():
        for quantity in tracing.risks.rows:
            table = tabulate_subgroups(subgroups, risks.cohort.phases, risks.table, quantity)
            for group, row in table.items():
                rows[quantity, subgroups.column, group] = row
    columns = [
        EstimateColumn(tracing.name_risk(EVENT, time), quantity, _format_corrected_risk)
        for quantity, time in tracing.risks.primary_rows["time"].tail(MAX_ESTIMATES_ACROSS).items()
    ]
    by_subgroup = SubgroupEstimates(tracing.follow_up, tracing.labels, requested, rows)
    caption = "Corrected risks by subgroup, with 95% intervals"
    by_subgroup.add_main_table(section, columns, caption, is_all=False)
    return section


def _format_corrected_risk(row: Mapping[str, float]) -> str:
    return format_percent_cell(row["estimate"], row["low"], row["high"])


def _plot_curves(tracing: _Tracing, curves: Mapping[str, pd.DataFrame], ax: "Axes") -> None:
    """Plot risks on a regular grid of times. A step at each event would show a patient's time."""
    ax = prepare_axes(ax)
    for (name, curve), colour in zip(curves.items(), COLOURS, strict=False):
        percent = 100 * curve
        label = escape_label(textwrap.fill(name, 40))
        ax.plot(curve.index, percent["estimate"], color=colour, label=label)
        ax.fill_between(
            curve.index, percent["low"], percent["high"], color=colour, alpha=0.15, lw=0
        )
        ax.plot(curve.index, percent["respondents"], color=colour, linestyle="--", lw=1)
    ax.plot([], [], color=GREY, linestyle="--", lw=1, label="without tracing")
    unit = tracing.unit_of_time
    ax.set(xlabel=f"{unit}s".capitalize() if unit else "Time", xlim=(0, None), ylim=(0, None))
    ax.set_ylabel(escape_label(textwrap.fill(f"Risk of {tracing.name_event()} (%)", 30)))
    ax.legend(frameon=False, loc="upper left", fontsize="small")


def _list_limitations(tracing: _Tracing) -> list[Limitation]:
    follow_up, risks = tracing.follow_up, tracing.risks
    limitations = list_study_limitations(follow_up, tracing.test, tracing.notes, tracing.labels)
    is_absent_by_sentence = {
        "Some risks, shown by a dash, could not be estimated.": risks.table["estimate"].hasnans,
        "Some risks have no interval.": risks.table.dropna(subset="estimate")["low"].hasnans,
        "Lost patients could not be compared with those in care.": tracing.test is None,
    }
    for sentence, is_absent in is_absent_by_sentence.items():
        if is_absent:
            limitations.append(("Results that are not available.", sentence))
    limitations += describe_coverage(risks.cohort.phases.covered, "patients")
    effective_size = min(map(risks.groups[WHOLE_COHORT].compute_effective_size, risks.times))
    limitations += describe_few_recovered(effective_size)

    sentences = []
    if follow_up.unanswered:
        n_sought = np.sum(follow_up.approached & ~follow_up.ineligible)
        sentences.append(
            f"{follow_up.unanswered:,} of the {n_sought:,} patients selected for tracing were not "
            "found."
        )
    if follow_up.lost.any():
        count = format_count(follow_up.lost.sum(), "lost patient")
        sentences.append(f"{count} could not be sought at all.")
    if sentences:
        sentences.append(
            "The corrected risks assume that such patients fared as similar patients who were "
            "found did, which the data cannot check. The appendix shows how much it could matter."
        )
    limitations += [("Unsuccessful tracing.", sentence) for sentence in sentences]
    measurement = (
        "The correction assumes that tracing gives each event and its time as they would have been "
        "recorded in care."
    )
    return [*limitations, ("Measurement.", measurement)]


def _name_estimator(tracing: _Tracing) -> str:
    return "Aalen-Johansen" if len(tracing.timing.levels) > 2 else "Kaplan-Meier"


def _build_short_methods_section(tracing: _Tracing) -> Section:
    covariates = list(tracing.follow_up.study.frame)
    sentences = []
    if covariates:
        sentences.append(f"The known characteristics are {tracing.labels.join(covariates, 8)}.")
    sentences.append(
        f"The corrected risks are weighted {_name_estimator(tracing)} estimates, in which each "
        "traced patient is weighted by the inverse of the probability of being selected and found."
    )
    if tracing.test is not None:
        sentences.append(
            "The test compares the traced patients with patients in care in a Cox model, at the "
            f"{100 * tracing.test.alpha:.3g}% significance level."
        )
    sentences += describe_weighting(tracing.risks.cohort.phases, tracing.labels)
    sentences.append("The appendix gives the methods and assumptions in full.")
    return Section("Methods").add_text(" ".join(sentences))


# The appendix


def _build_group_section(tracing: _Tracing, subgroups: Subgroups, risks: RiskEstimates) -> Section:
    """Show the risks of one column's subgroups that may be shown, and their differences."""
    follow_up = tracing.follow_up
    column = subgroups.column
    section = Section(f"The risks by {tracing.labels.mention(column)}")
    groups = subgroups.select_publishable(mark_known(follow_up), risks.cohort.phases.covered)
    if not groups:
        return section
    names = {
        subgroups.format_condition(group): tracing.labels.name_level(column, group)
        for group in groups
    }
    table = _select_publishable_risks(follow_up, risks, list(names))

    texts = _format_risks(table)
    labels_by_risk: dict[str, dict[str, str]] = {}
    for label in table.index:
        time, event, group, reference = risks.rows[label]
        name = names.get(group, "whole cohort")
        if reference is not None:
            name = f"{name} minus {names[reference]}"
        labels_by_risk.setdefault(tracing.name_risk(event, time), {})[label] = name
    tables = [(risk, texts.loc[list(rows)].rename(rows)) for risk, rows in labels_by_risk.items()]
    stem = "".join(letter if letter.isalnum() else "_" for letter in column)
    caption = f"The risks by {tracing.labels.mention(column)} and their differences"
    section.add_table(table, caption, f"risks_by_{stem}", nest_rows(tables, "Subgroup"))
    if len(groups) < len(subgroups):
        section.add_text(SUPPRESSION_RULE)

    if len(names) <= len(COLOURS):
        curves = _tabulate_group_curves(follow_up, risks, names)
        caption = "Each subgroup's corrected risk with its pointwise 95% band."
        section.add_figure(partial(_plot_curves, tracing, curves), caption, height=3.2)
    return section


def _select_publishable_risks(
    follow_up: FollowUp, risks: RiskEstimates, conditions: list[str]
) -> pd.DataFrame:
    """Return the rows that concern only the whole cohort and the subgroups of these conditions."""
    rows = {}
    for label, figures in risks.to_frame().iterrows():
        row = risks.rows[label]
        groups = [row.group] if row.reference is None else [row.group, row.reference]
        if set(groups) <= {WHOLE_COHORT, *conditions}:
            for group in groups:
                figures = censor_figures(figures, risks.groups[group].is_member, follow_up)
            rows[label] = figures
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")


def _tabulate_group_curves(
    follow_up: FollowUp, risks: RiskEstimates, names: Mapping[str, str]
) -> dict[str, pd.DataFrame]:
    """Return the curve of each subgroup by its name. `names` maps its condition to that name."""
    all_curves = risks.curves()
    curves = {}
    for condition, name in names.items():
        curve = all_curves.loc[condition]
        n_in_care = np.sum(risks.groups[condition].is_member & ~follow_up.study.missing)
        curves[name] = curve if n_in_care >= MIN_KNOWN else curve.assign(respondents=np.nan)
    return curves


def _build_test_section(tracing: _Tracing) -> Section:
    section = Section("The test of informative loss")
    test = tracing.test
    if test is None:
        return section
    section.add_text(
        "Loss is informative if lost patients differ in hazard from patients in care, at the "
        f"same time and with the same known characteristics. {_state_verdict(test)}"
    )
    cells = {
        f"Estimate ({100 * (1 - test.alpha):g}% interval)": _format_hazard_ratio(test),
        "p-value": format_pvalue(test.pvalue),
    }
    shown = pd.DataFrame(cells, ["Hazard ratio after loss"])
    section.add_table(test.to_frame(), "The hazard ratio after loss", "test", shown)
    if has_looks(test.follow_up):
        # The figure's legend takes its name from the p-values' column.
        pvalues = test.evidence.pvalues.set_axis(["test statistic"], axis=1)
        add_interim_tests(section, replace(test, evidence=replace(test.evidence, pvalues=pvalues)))
    return section


def _build_not_found_section(tracing: _Tracing) -> Section:
    section = Section("Sensitivity to the patients who were not found")
    if not (tracing.risks.table["per_shift"] > 0).any():
        return section.add_text("Every patient who was sought was found.")
    section.add_text(
        "The corrected risks assume that patients who were not found fared as those who were found "
        "did, given the known characteristics and the last visit. The table shows what their risk "
        "would have to be for the usual adjustment to be right. Each row concerns the patients "
        "who were lost before that time."
    )
    table = tracing.risks.tipping_point()
    cohort = tracing.risks.groups[WHOLE_COHORT]
    for label in table.index:
        is_lost = cohort.mark_lost_by(tracing.risks.rows[label].time)
        if np.sum(is_lost & tracing.follow_up.recovered) < MIN_KNOWN:
            table.loc[label, "risk_if_found"] = np.nan

    needed = (table["risk_if_found"] + table["shift"]).map(format_percent)
    shown = table["risk_if_found"].map(format_percent).to_frame("Risk among those found")
    shown["Risk needed among the others"] = np.where(
        table["possible"], needed, "no risk would suffice"
    )
    return section.add_table(table, "Tipping points", "tipping_points", tracing.name_rows(shown))


def _build_methods_section(tracing: _Tracing) -> Section:
    follow_up, labels = tracing.follow_up, tracing.labels
    study = follow_up.study
    predictors = [
        *map(labels.mention, study.frame),
        "the time of the last visit",
        *map(labels.mention, study.sample.paradata_names),
    ]
    sentences = [
        _describe_fieldwork(follow_up),
        f"We estimated risks by the weighted {_name_estimator(tracing)} method (Frangakis and "
        "Rubin 2001). Traced patients were weighted by the inverse of their probability of being "
        f"selected and found, and calibrated to all the lost patients on {join_names(predictors)}.",
        "Standard errors come from influence functions, and allow for both phases of sampling.",
        *describe_weighting(tracing.risks.cohort.phases, labels),
    ]
    if tracing.test is not None:
        model = "a Cox model"
        if len(study.frame.columns):
            model += f", adjusted for {labels.join(study.frame)}"
        sentences.append(
            "We tested for informative loss by a likelihood ratio test of a time-varying indicator "
            f"of loss in {model}."
        )
    sentences += [*describe_interim_analyses(follow_up), describe_software(follow_up)]

    assumptions = [
        "Tracing gives the time and the event as they would have been recorded in care.",
        "Whether a patient is found does not depend on the outcome, given what was known before "
        "the tracing.",
        "The planned end of follow-up does not depend on the outcome.",
        "Patients, or any clusters in which they were sampled, are independent of each other.",
        "For the test only: the known characteristics have proportional hazards.",
    ]
    section = Section("Methods in full").add_text(" ".join(sentences))
    section.add_text("The analysis makes these assumptions.").add_list(assumptions)
    return section.add_text(_FRANGAKIS_AND_RUBIN, lead="Reference.")
