"""The reports of a tracing study: the bias report after it, and the page of its budget."""

from collections.abc import Sequence

import numpy as np

from bayes_mnar.analysis.each_outcome import read_column_names
from bayes_mnar.analysis.estimates.risks import RiskEstimates, estimate_risks
from bayes_mnar.analysis.hypothesis.loss_test import LossTest, run_loss_test
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.response_rates import ResponseAnalysis
from bayes_mnar.analysis.totals import PopulationTotals
from bayes_mnar.analysis.wave_information import has_looks, name_what_allows_for_looks
from bayes_mnar.data.timing import EVENT
from bayes_mnar.errors import FitError, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.notes import Kind
from bayes_mnar.report.page import Page, Section, format_estimate_cell, format_percent, join_names
from bayes_mnar.report.response import (
    build_flow_section,
    build_rates_section,
    build_representativeness_section,
)
from bayes_mnar.report.sections import (
    add_interim_tests,
    build_tracing_assumptions_section,
    describe_survey,
    select_funder_notes,
)
from bayes_mnar.workflows.tracing_budget import TracingBudget

_MAX_PLOTTED_GROUPS = 6


def build_tracing_page(
    follow_up: FollowUp,
    by: str | Sequence[str] | None = None,
    totals: PopulationTotals = None,
    test: LossTest | None = None,
) -> Page:
    """Build the page: the corrected risks, the test, who was traced, and the methods.

    The groups of each column of `by` get their risks and their response rates.
    """
    phases = Phases.from_follow_up(follow_up.with_values())
    times = follow_up.times or follow_up.lost_patients.default_times
    risks = estimate_risks(phases, times, totals=totals)
    notes = list(risks.notes)
    if test is None:
        try:
            test = run_loss_test(follow_up, follow_up.alpha)
        except FitError as error:
            notes.append(warn(f"Informative loss could not be tested. {error}", kind=Kind.GENERAL))

    columns = [] if by is None else read_column_names("by", by)
    sections = [_build_curves_section(risks)]
    for column in columns:
        group_risks = estimate_risks(phases, times, column, totals=totals)
        sections.append(_build_group_section(group_risks, column))
        notes += group_risks.notes
    if test is not None:
        sections.append(_build_test_section(test))
        notes += test.notes
    response = ResponseAnalysis(follow_up)
    sections += [
        _build_not_found_section(follow_up, risks),
        build_flow_section(follow_up),
        build_rates_section(response, columns or list(follow_up.study.frame)),
        build_representativeness_section(response),
        build_tracing_assumptions_section(follow_up.study),
        _build_methods_section(follow_up, risks),
    ]
    summary = _build_summary(follow_up, risks, test)
    answer = _state_answer(follow_up, risks, test)
    return Page("Report of a tracing study", answer, summary, select_funder_notes(notes), sections)


def _state_answer(follow_up: FollowUp, risks: RiskEstimates, test: LossTest | None) -> str:
    row = risks.primary_rows.iloc[-1].map(format_percent)
    text = (
        f"Corrected by tracing, the risk of {risks.cohort.timing.name_event(EVENT)} by "
        f"{risks.times[-1]:g} is {row['estimate']} (95% interval {row['low']} to {row['high']}), "
        f"against {row['respondents']} without it."
    )
    if test is not None:
        text += f" {test.headline.capitalize()} ({test.evidence.pvalue_text})."
    n_pending = follow_up.pending.sum()
    return f"Provisional, with {n_pending:,} pending. {text}" if n_pending else text


def _build_summary(follow_up: FollowUp, risks: RiskEstimates, test: LossTest | None) -> Section:
    section = Section("Summary")
    _add_risk_table(
        section, risks, "Use the corrected risks. Brackets hold 95% intervals.", "risks"
    )
    if test is not None:
        section.add_text(test.describe_hazard_ratio(), lead="The lost patients.")
    section.add_text(_describe_fieldwork(follow_up), lead="What was done.")
    return section.add_text(
        "Censoring at loss assumes that the lost fare like the patients in care. The usual "
        "adjustment assumes that only of patients with the same covariates. The corrected risks "
        "use what became of the traced patients instead. The bias is the adjusted risk less the "
        "corrected one.",
        lead="The three figures.",
    )


def _describe_fieldwork(follow_up: FollowUp) -> str:
    sought = "All of them were sought"
    if follow_up.approached.sum() < follow_up.sought.sum():
        sought = (
            f"{follow_up.approached.sum():,} of them were drawn at random, with known "
            "probabilities, and were sought"
        )
    if follow_up.wave > 1:
        sought += f" in {follow_up.wave} waves"
    return (
        f"Of {len(follow_up.study):,} patients, {follow_up.sought.sum():,} were lost to follow-up. "
        f"{sought}. The outcome of {follow_up.recovered.sum():,} was found."
    )


def _add_risk_table(section: Section, risks: RiskEstimates, caption: str, name: str) -> None:
    """Add the three answers and the bias of each row, in percent."""
    table = risks.to_frame()
    texts = table.map(format_percent)

    def format_with_intervals(*columns: str) -> list[str]:
        return [format_estimate_cell(*cells) for cells in texts[list(columns)].to_numpy()]

    shown = texts[["respondents", "mar"]].set_axis(["censored at loss", "usual adjustment"], axis=1)
    shown["corrected by tracing"] = format_with_intervals("estimate", "low", "high")
    shown["bias of the usual adjustment"] = format_with_intervals("bias", "bias_low", "bias_high")
    section.add_table(table, caption, name, shown)


def _build_curves_section(risks: RiskEstimates) -> Section:
    caption = "The corrected risk with its pointwise 95% band, and the risk that censors at loss."
    return Section("The risk over time").add_figure(risks.plot, caption)


def _build_group_section(risks: RiskEstimates, column: str) -> Section:
    section = Section(f"The risks by {column}")
    caption = f"The risks by {column}, and their differences"
    name = "risks_by_" + "".join(letter if letter.isalnum() else "_" for letter in column)
    _add_risk_table(section, risks, caption, name)
    n_groups = len(risks.groups) - 1
    if n_groups <= _MAX_PLOTTED_GROUPS:
        caption = "Each group's corrected risk with its band. Dashed lines censor at loss."
        section.add_figure(risks.plot, caption, height=3.8 + 0.2 * n_groups)
    return section


def _build_test_section(test: LossTest) -> Section:
    section = Section("The test of informative loss").add_text(
        f"At the {test.alpha:.3g} level, {test.headline} ({test.evidence.pvalue_text})."
    )
    section.add_table(test.to_frame(), "The hazard ratio after loss", "test")
    return add_interim_tests(section, test) if has_looks(test.follow_up) else section


def _build_not_found_section(follow_up: FollowUp, risks: RiskEstimates) -> Section:
    section = Section("The patients who could not be traced")
    if not (risks.table["per_shift"] > 0).any():
        return section.add_text("Every patient who was sought was found.")
    section.add_text(
        f"{follow_up.unanswered:,} of the patients who were sought were not found. The corrected "
        "risks assume that such patients fared like those who were found, given the covariates and "
        "the last visit. The table shows what their risk would have to be for the usual adjustment "
        "to be right."
    )
    table = risks.tipping_point()
    needed = (table["risk_if_found"] + table["shift"]).map(format_percent)
    shown = table["risk_if_found"].map(format_percent).to_frame("risk among those found")
    shown["risk needed among the others"] = np.where(table["possible"], needed, "none would do")
    return section.add_table(table, "Tipping points", "tipping_points", shown)


def _build_methods_section(follow_up: FollowUp, risks: RiskEstimates) -> Section:
    study, timing = follow_up.study, risks.cohort.timing
    estimator = "Aalen-Johansen" if len(timing.levels) > 2 else "Kaplan-Meier"
    predictors = [*study.frame, "the time of the last visit", *study.sample.paradata_names]
    sentences = [
        _describe_fieldwork(follow_up),
        f"We estimated risks by the weighted {estimator} method (Frangakis and Rubin 2001). Traced "
        "patients were weighted by the inverse of their probability of being sought and found, and "
        f"calibrated to all the lost patients on {join_names(predictors)}.",
        "Standard errors come from influence functions, and allow for both phases of sampling.",
    ]
    if study.model.survey is not None:
        sentences.append(f"They also allow for {describe_survey(study.model.survey)}.")
    sentences.append(
        "We tested for informative loss by a likelihood ratio test of a time-varying indicator of "
        "loss in a Cox model"
        + (f", adjusted for {join_names(study.frame)}." if len(study.frame.columns) else ".")
    )
    if has_looks(follow_up):
        sentences.append(f"{name_what_allows_for_looks(follow_up)} for a look after each wave.")
    return Section("Methods").add_text(" ".join(sentences))


def build_tracing_budget_page(budget: TracingBudget) -> Page:
    """Build the page with the budget, its curve and its assumptions."""
    first_sentence, _, details = budget.conclusion().partition(". ")
    summary = Section("Budget").add_text(details).add_table(budget.to_frame())
    sections = [
        Section("Other budgets").add_figure(budget.plot, "The prediction at each budget."),
        build_tracing_assumptions_section(budget.problem.study),
    ]
    return Page(budget.title, f"{first_sentence}.", summary, budget.notes, sections)
