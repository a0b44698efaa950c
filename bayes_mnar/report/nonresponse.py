"""The nonresponse bias report, which a study delivers to its funder.

This file lays out the page and writes its summary. The report prints no note or error of the
analyses, and no unit's id or value: see `limitations`, `analyst_notes` and `disclosure`. Its
"usual adjustment" is the estimate under MAR, and its "known characteristics" are the covariates.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_mnar.analysis.response_rates import STAGES, ResponseAnalysis
from bayes_mnar.analysis.totals import PopulationTotals
from bayes_mnar.display import format_interval
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.report.analyst_notes import NoteCollector
from bayes_mnar.report.disclosure import MIN_KNOWN
from bayes_mnar.report.findings import ESTIMATE_COLUMNS, FINDING_HEADING, POSSIBLE_BIAS, Findings
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.limitations import (
    build_limitations_section,
    is_provisional,
    list_survey_limitations,
)
from bayes_mnar.report.methods import build_methods_section, build_short_methods_section
from bayes_mnar.report.outcomes import (
    build_details_section,
    build_estimates_section,
    build_subgroups_section,
    build_waves_section,
    estimate_subgroups,
)
from bayes_mnar.report.page import Page, PageTable, Section, format_percent
from bayes_mnar.report.regressions import build_regressions_section, summarise_planned_effect
from bayes_mnar.report.response import (
    build_fieldwork_section,
    build_rates_section,
    build_representativeness_section,
)
from bayes_mnar.report.sections import select_main_notes
from bayes_mnar.report.sensitivity import build_bayesian_section, build_unanswered_section
from bayes_mnar.report.subgroups import choose_subgroups, read_by
from bayes_mnar.report.tracing import build_tracing_page


def build_nonresponse_page(
    follow_up: FollowUp,
    by: str | Sequence[str] | None = None,
    totals: PopulationTotals = None,
    *,
    labels: Mapping[str, str] | None = None,
) -> Page:
    """Build the funder's report of a follow-up. The options are those of `write_report`."""
    if follow_up.is_tracing:
        return build_tracing_page(follow_up, by, totals, labels=labels)
    by_columns = read_by(by)
    names = Labels.from_follow_up(follow_up, labels, by_columns)
    response = ResponseAnalysis(follow_up.with_values())
    collector = NoteCollector()

    with collector.capture():
        subgroups = choose_subgroups(follow_up, by_columns, names)
        findings = Findings.from_follow_up(follow_up, totals, names, collector)
        by_subgroup = estimate_subgroups(findings, subgroups, collector)
        answer = _state_answer(findings)
        summary = _build_summary(findings, response)
        fieldwork = build_fieldwork_section(response, _describe_fieldwork(follow_up))
        estimates = build_estimates_section(findings, by_subgroup)
        limitations = list_survey_limitations(findings)
        appendix = [
            build_details_section(findings),
            build_regressions_section(findings),
            build_subgroups_section(findings, by_subgroup),
            build_rates_section(response, by_columns or list(follow_up.study.frame), names),
            build_representativeness_section(response, names),
            build_waves_section(findings, collector),
            build_unanswered_section(findings, collector),
            build_bayesian_section(findings, collector),
            build_methods_section(findings, response),
        ]
    collector.add_choices(follow_up)

    sections = [
        fieldwork,
        estimates,
        build_limitations_section(limitations, collector.notes, findings.notes),
        build_short_methods_section(findings),
    ]
    _rename_rare_categories([summary, *sections, *appendix], findings)
    return Page(
        "Nonresponse bias report",
        answer,
        summary,
        select_main_notes(findings.notes),
        sections,
        appendix=[section for section in appendix if section.parts],
        analyst_notes=collector.notes,
    )


def _rename_rare_categories(sections: Iterable[Section], findings: Findings) -> None:
    """Give the outcomes' rare categories their neutral names in the exported tables too."""
    names = {
        outcome: f"{findings.studies[outcome].column}[{name}]"
        for outcome, name in findings.rare_categories.items()
    }
    for section in sections:
        for position, part in enumerate(section.parts):
            if names and isinstance(part, PageTable) and part.values is not None:
                section.parts[position] = replace(part, values=part.values.rename(index=names))


def _state_answer(findings: Findings) -> str:
    """Say whether there is evidence of bias, and in which outcomes."""
    follow_up = findings.follow_up
    test = findings.test
    adjustment = "the usual adjustment for known characteristics"
    if test is None:
        sentences = ["The follow-up could not be tested for nonresponse bias."]
    elif test.rejected:
        sentences = [
            f"There is evidence of nonresponse bias in {_name_biased_outcomes(findings)}, even "
            f"after {adjustment} ({test.evidence.pvalue_text})."
        ]
        if test.is_doubted:
            sentences.append("This may be a false alarm, as the limitations explain.")
    else:
        evidence = "no clear evidence so far" if follow_up.chances_ahead else "no clear evidence"
        sentences = [
            f"There is {evidence} of nonresponse bias after {adjustment} "
            f"({test.evidence.pvalue_text})."
        ]
    if findings.estimates and not findings.estimates.covered.all():
        share = findings.estimates.covered.mean()
        sentences.append(f"The estimates cover only {share:.0%} of the sample.")
    if is_provisional(follow_up, findings.notes):
        sentences.append("These results are provisional.")
    return " ".join(sentences)


def _name_biased_outcomes(findings: Findings) -> str:
    """Count the outcomes whose test rejects, and name them if they are few."""
    pvalues = findings.table["adjusted_pvalue"]
    rejected = pvalues.index[pvalues < findings.follow_up.alpha]
    n_outcomes = len(findings.columns)
    n_rejected = len({findings.studies[outcome].column for outcome in rejected})
    if n_outcomes == 1:
        return findings.labels.mention(findings.columns[0])
    if n_rejected == n_outcomes:
        return "both outcomes" if n_outcomes == 2 else f"all {n_outcomes} outcomes"
    count = f"{n_rejected} of the {n_outcomes} outcomes"
    return f"{count} ({findings.join_outcomes(rejected)})" if 0 < n_rejected <= 3 else count


def _build_summary(findings: Findings, response: ResponseAnalysis) -> Section:
    """Build the first page: a table of all the outcomes, and a few short paragraphs."""
    section = Section("Summary")
    _add_summary_table(section, findings)
    section.add_text(_describe_size_of_bias(findings), lead="Size of the bias.")
    planned_effect = summarise_planned_effect(findings)
    if planned_effect:
        section.add_text(planned_effect, lead="The planned analysis.")
    section.add_text(_describe_response(response), lead="Response.")
    return section.add_text(_explain_summary_table(findings), lead="How to read the table.")


def _add_summary_table(section: Section, findings: Findings) -> None:
    """Add the three estimates, the bias and the finding of every outcome."""
    shown = findings.format_table(
        findings.table,
        lambda outcome, row: {
            "Respondents alone": findings.format_value(outcome, row["respondents"]),
            "Usual adjustment": findings.format_value(outcome, row["mar"]),
            "Corrected by the follow-up": findings.format_corrected(outcome, row),
            "Bias of the usual adjustment": findings.format_bias(outcome, row),
            FINDING_HEADING: row["finding"],
        },
    )
    values = findings.table[[*ESTIMATE_COLUMNS, "finding"]]
    section.add_table(values, "Summary of the estimates, with 95% intervals", "summary", shown)


def _explain_summary_table(findings: Findings) -> str:
    text = (
        "The usual adjustment weights the respondents to match the whole sample on characteristics "
        "that are known for everyone. It assumes that nonrespondents otherwise resemble "
        "respondents (missing at random). The corrected estimates use the answers of the "
        "nonrespondents who were followed up instead, and are the ones to quote, subject to the "
        "limitations below. The bias is the usual adjustment minus the corrected estimate."
    )
    if (findings.table["finding"] == POSSIBLE_BIAS).any():
        text += (
            " \u201cPossible bias\u201d means that the interval for the bias excludes 0 without "
            "the test confirming it, or that the test is in doubt."
        )
    if findings.rare_categories:
        text += f" A category given by fewer than {MIN_KNOWN} units is not named."
    return text


def _describe_size_of_bias(findings: Findings) -> str:
    """Say how large the bias is, or may be, for the outcome with the strongest evidence."""
    table = findings.table
    measured = [
        name for name in findings.ranked_outcomes if np.isfinite(table.at[name, "bias_low"])
    ]
    if not measured:
        return "The size of the bias could not be estimated."
    outcome = measured[0]
    percent_sign = "%" if findings.is_percentage(outcome) else ""
    under_mar = findings.format_value(outcome, table.at[outcome, "mar"]) + percent_sign
    corrected = findings.format_value(outcome, table.at[outcome, "estimate"]) + percent_sign

    opening = f"For {findings.mention(outcome)},"
    if len(table) > 1 and outcome == findings.ranked_outcomes[0] and findings.test is not None:
        opening += " where the evidence is strongest,"
    return (
        f"{opening} the usual adjustment gives {under_mar}, and the follow-up corrects that to "
        f"{corrected}. The usual adjustment {_describe_bias_interval(findings, outcome)}."
    )


def _describe_bias_interval(findings: Findings, outcome: str) -> str:
    """Return a predicate such as "is about 2 too high (95% interval 1 to 3)", without signs."""
    row = findings.table.loc[outcome]
    unit = " percentage points" if findings.is_percentage(outcome) else ""
    size = findings.format_value(outcome, abs(row["bias"]))
    low = findings.format_value(outcome, abs(row["bias_low"]))
    high = findings.format_value(outcome, abs(row["bias_high"]))
    if row["bias_low"] <= 0 <= row["bias_high"]:
        return f"may be anywhere from {low}{unit} too low to {high} too high"
    if row["bias"] > 0:
        return f"is about {size}{unit} too high (95% interval {format_interval(low, high)})"
    return f"is about {size}{unit} too low (95% interval {format_interval(high, low)})"


def _describe_response(response: ResponseAnalysis) -> str:
    """Say how many contacts answered, and how the response rate rose."""
    follow_up = response.follow_up
    weighted_rates = response.compute_rates().xs("weighted", level=1)
    before, _, after = weighted_rates.loc[list(STAGES), response.quoted_rate_name]
    return (
        f"The study followed up {follow_up.approached.sum():,} of its {follow_up.sought.sum():,} "
        f"nonrespondents, and {follow_up.recovered.sum():,} answered. That took the weighted "
        f"response rate from {format_percent(before)} to {format_percent(after)}."
    )


def _describe_fieldwork(follow_up: FollowUp) -> str:
    """Say how many units were missing, and how the contacts were selected."""
    n_missing = follow_up.sought.sum()
    n_contacts = follow_up.approached.sum()
    state = "did not respond" if follow_up.study.sample.responded else "lacked an outcome"
    contacts = "all of them"
    if n_contacts < n_missing:
        contacts = f"a random sample of {n_contacts:,} of them"
    if follow_up.wave > 1:
        contacts += f" in {follow_up.wave} waves"
    return (
        f"Of the {len(follow_up.study):,} units in the sample, {n_missing:,} {state} at first. "
        f"The study followed up {contacts}, and recovered answers from "
        f"{follow_up.recovered.sum():,}."
    )
