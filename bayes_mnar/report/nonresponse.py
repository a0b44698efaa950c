"""The nonresponse bias report, which a study delivers to its funder.

This file lays out the page, and writes its summary and its sections on the outcomes. `response`,
`sensitivity` and `methods` write the other sections. The report's "usual adjustment" is the
estimate under MAR.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.each_outcome import read_column_names
from bayes_mnar.analysis.estimates.estimate import compute_estimates
from bayes_mnar.analysis.estimates.rows import EstimateRows
from bayes_mnar.analysis.estimates.wording import format_odds_ratio
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.response_rates import STAGES, ResponseAnalysis
from bayes_mnar.analysis.totals import PopulationTotals
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import format_interval, format_pvalue
from bayes_mnar.errors import MnarError, ModelError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.names import remove_backticks
from bayes_mnar.notes import split_by_severity
from bayes_mnar.plots.estimates import plot_estimates_by_wave
from bayes_mnar.report.findings import ESTIMATE_COLUMNS, MEAN_COLUMNS, POSSIBLE_BIAS, Findings
from bayes_mnar.report.methods import build_methods_section
from bayes_mnar.report.page import (
    Page,
    Section,
    format_cell,
    format_estimate_cell,
    format_percent,
    join_names,
)
from bayes_mnar.report.response import (
    build_flow_section,
    build_rates_section,
    build_representativeness_section,
)
from bayes_mnar.report.sections import (
    MAX_OUTCOMES_SHOWN,
    add_estimates_table,
    add_interim_tests,
    select_funder_notes,
)
from bayes_mnar.report.sensitivity import build_bayesian_section, build_unanswered_section
from bayes_mnar.report.tracing import build_tracing_page

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def build_nonresponse_page(
    follow_up: FollowUp, by: str | Sequence[str] | None = None, totals: PopulationTotals = None
) -> Page:
    """Build the page: the findings, who answered, the outcomes, the assumptions and the methods.

    `by` and `totals` are those of `write_report`.
    """
    if follow_up.is_tracing:
        return build_tracing_page(follow_up, by, totals)
    response = ResponseAnalysis(follow_up.with_values())
    subgroup_columns = list(follow_up.study.frame) if by is None else read_column_names("by", by)
    sections = [
        build_flow_section(follow_up),
        build_rates_section(response, subgroup_columns),
        build_representativeness_section(response),
    ]
    findings = Findings.from_follow_up(follow_up, totals)
    sections += [_build_outcomes_section(findings), _build_waves_section(findings)]
    unanswered_section, notes_on_bounds = build_unanswered_section(findings)
    sections += [
        unanswered_section,
        build_bayesian_section(findings),
        build_methods_section(findings, response),
    ]
    return Page(
        "Nonresponse bias report",
        _state_answer(findings),
        _build_summary(findings, response),
        select_funder_notes([*findings.notes, *notes_on_bounds]),
        sections,
    )


def _state_answer(findings: Findings) -> str:
    """Say whether there is evidence of bias, and in which outcomes."""
    follow_up = findings.follow_up
    test = findings.test
    if test is None:
        text = "The follow-up could not be tested for nonresponse bias: see the warning below"
    elif test.rejected:
        pvalues = findings.table.loc[findings.ranked_outcomes, "adjusted_pvalue"]
        outcomes = join_names(pvalues.index[pvalues < test.alpha], max_names=4)
        text = (
            f"There is evidence of nonresponse bias in {outcomes}, even after the usual "
            f"adjustment for known characteristics ({test.evidence.pvalue_text})"
        )
        if test.is_doubted:
            text += ", but it may be a false alarm: see the warning below"
    else:
        evidence = "no clear evidence so far" if follow_up.chances_ahead else "no clear evidence"
        text = (
            f"There is {evidence} of nonresponse bias after the usual adjustment for known "
            f"characteristics ({test.evidence.pvalue_text})"
        )
    if findings.estimates and not findings.estimates.covered.all():
        text += f". The figures cover only {findings.estimates.covered.mean():.0%} of the sample"
    n_pending = follow_up.pending.sum()
    return f"Provisional, with {n_pending:,} pending. {text}." if n_pending else f"{text}."


def _build_summary(findings: Findings, response: ResponseAnalysis) -> Section:
    """Build the first screen: a table of the outcomes, and a few short paragraphs."""
    section = Section("Summary")
    _add_summary_table(section, findings)
    section.add_text(_describe_size_of_bias(findings), lead="How large.")
    planned_analysis = " ".join(map(_describe_regression, findings.regressions))
    if planned_analysis:
        section.add_text(planned_analysis, lead="The planned analysis.")
    section.add_text(_describe_fieldwork(findings.follow_up, response), lead="What was done.")

    explanation = (
        "The usual adjustment weights the respondents to match the sample on what is known of "
        "everybody (the covariates). It assumes that non-respondents are otherwise like "
        "respondents, or missing at random. The corrected figures use the non-respondents' own "
        "answers instead."
    )
    if findings.rests_on_assumption:
        largest_share = findings.table["per_shift"].max()
        explanation += (
            " They still assume that those whom the follow-up could not get an answer from are "
            f"like those who gave one, and up to {largest_share:.0%} of a figure rests on that."
        )
    return section.add_text(explanation, lead="The three figures.")


def _add_summary_table(section: Section, findings: Findings) -> None:
    """Add the three estimates, the bias and the finding of the outcomes with the most evidence."""
    table = findings.table
    caption = "Use the corrected figures"
    warnings, _ = split_by_severity(select_funder_notes(findings.notes))
    if warnings:
        caption += ", after reading the warnings below"
    caption += ". Brackets hold 95% intervals."
    if len(table) > MAX_OUTCOMES_SHOWN:
        caption += (
            f" These {MAX_OUTCOMES_SHOWN} of the {len(table)} outcomes have the strongest evidence."
        )
        table = table.loc[findings.ranked_outcomes[:MAX_OUTCOMES_SHOWN]]
    shown = findings.format_table(
        table,
        lambda outcome, row: {
            "respondents alone": findings.format_value(outcome, row["respondents"]),
            "usual adjustment": findings.format_value(outcome, row["mar"]),
            "corrected by the follow-up": findings.format_corrected(outcome, row),
            "bias of the usual adjustment": findings.format_bias(outcome, row),
            "finding": row["finding"],
        },
    )
    section.add_table(table[[*ESTIMATE_COLUMNS, "finding"]], caption, shown=shown)


def _describe_size_of_bias(findings: Findings) -> str:
    """Say how large the bias is, or may be, for the outcome with the strongest evidence."""
    outcome = findings.ranked_outcomes[0]
    table = findings.table
    row = table.loc[outcome]
    if np.isnan(row["bias_low"]):
        return f"The bias of {outcome} could not be measured: see the warning."
    percent_sign = "%" if findings.is_percentage(outcome) else ""
    under_mar = findings.format_value(outcome, row["mar"]) + percent_sign
    corrected = findings.format_value(outcome, row["estimate"]) + percent_sign

    sentences = []
    if len(table) > 1:
        sentences.append(f"The evidence is strongest for {outcome}.")
    sentences += [
        f"The usual adjustment gives {under_mar}, and the follow-up corrects that to {corrected}.",
        f"The adjusted figure {_describe_bias_interval(findings, outcome)}.",
    ]
    test = findings.test
    if test is not None and not test.is_doubted and (table["finding"] == POSSIBLE_BIAS).any():
        sentences.append(
            "A possible bias has an interval without 0, but the test does not confirm it."
        )
    return " ".join(sentences)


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


def _describe_regression(regression: EstimateRows) -> str:
    """Give the first term of a planned regression, such as a treatment's effect, and its bias."""
    target = regression.target
    sentences = []
    for name, row in regression.primary_rows.iterrows():
        term = remove_backticks(str(name))
        if not np.isfinite(row["se"]):
            sentences.append(f"In {target}, {term} has no interval: see the warning.")
            continue
        texts = row.map(format_cell)
        coefficient = (
            f"In {target}, the corrected coefficient of {term} is {texts['estimate']} "
            f"(95% interval {format_interval(texts['low'], texts['high'])})"
        )
        if target.is_logistic:
            coefficient += f", which is an odds ratio of {format_odds_ratio(row)}"
        bias_interval = format_interval(texts["bias_low"], texts["bias_high"])
        verb = "differs" if row["bias_low"] > 0 or row["bias_high"] < 0 else "does not differ"
        sentences += [
            f"{coefficient}.",
            f"The usual adjustment gives {texts['mar']}.",
            f"Its bias is {texts['bias']} ({bias_interval}), which {verb} clearly from 0.",
        ]
    return " ".join(sentences)


def _describe_fieldwork(follow_up: FollowUp, response: ResponseAnalysis) -> str:
    """Say how many units were missing, contacted and recovered, and how the response rate rose."""
    n_missing = follow_up.sought.sum()
    n_contacts = follow_up.approached.sum()
    state = "did not respond" if follow_up.study.sample.responded else "lacked an outcome"
    contacts = f"{'all' if n_contacts == n_missing else 'a random'} {n_contacts:,} of them"
    if follow_up.wave > 1:
        contacts += f" in {follow_up.wave} waves"
    weighted_rates = response.compute_rates().xs("weighted", level=1)
    before, _, after = weighted_rates.loc[list(STAGES), response.quoted_rate_name]
    text = (
        f"{n_missing:,} of the {len(follow_up.study):,} units in the sample {state} at first. "
        f"The study went back to {contacts}, and {follow_up.recovered.sum():,} answered. That took "
        f"the weighted response rate from {format_percent(before)} to {format_percent(after)}."
    )
    if follow_up.chances_ahead:
        text += f" {len(follow_up.chances_ahead)} of the planned waves have yet to go out."
    return text


def _build_outcomes_section(findings: Findings) -> Section:
    """Show every outcome's estimates, bias and test, and any planned regression."""
    section = Section("Each outcome's estimates, bias and test").add_text(
        "A bias is a figure less the corrected one, so a negative bias means that it is too low. "
        "The relative bias is that of the usual adjustment, as a share of the corrected figure."
    )
    _add_means_table(section, findings)
    _add_bias_table(section, findings)
    if findings.test is not None:
        section.add_text(_explain_test(findings.test))

    estimates = findings.estimates
    n_outcomes = len(findings.table)
    if estimates is not None:
        with suppress(ModelError):  # No outcome that has an estimate is ordinal.
            _add_level_shares(section, estimates.shares())
        if n_outcomes > 1:
            caption = "Each outcome's bias on one scale. A line that crosses 0 shows no clear bias."
            section.add_figure(estimates.plot, caption, height=max(2.6, 1.2 + 0.25 * n_outcomes))
    for regression in findings.regressions:
        caption = f"The planned regression, {regression.target}"
        if regression.target.is_logistic:
            caption += ", in log odds"
        add_estimates_table(section, regression.table, caption, "regression")
    return section


def _add_means_table(section: Section, findings: Findings) -> None:
    """Add each outcome's mean among the respondents, under MAR, and as corrected."""
    values = findings.table[MEAN_COLUMNS]
    shown = findings.format_table(
        values,
        lambda outcome, row: {
            "respondents alone": findings.format_value(outcome, row["respondents"]),
            "usual adjustment": findings.format_value(outcome, row["mar"]),
            "corrected (95% interval)": findings.format_corrected(outcome, row),
            "standard error": findings.format_value(outcome, row["se"]),
        },
    )
    section.add_table(values, "Three estimates of each outcome", "estimates", shown)


def _add_bias_table(section: Section, findings: Findings) -> None:
    """Add each outcome's biases and p-values.

    The relative bias is given only if the corrected estimate's interval excludes 0.
    """
    table = findings.table
    nonzero_estimate = table["estimate"].abs().where(table["low"] * table["high"] > 0)
    values = table.drop(columns=[*MEAN_COLUMNS, "per_shift"]).assign(
        respondents_bias=table["respondents"] - table["estimate"],
        relative_bias=table["bias"] / nonzero_estimate,
    )
    shown = findings.format_table(
        values,
        lambda outcome, row: {
            "bias of respondents alone": findings.format_value(
                outcome, row["respondents_bias"], signed=True
            ),
            "bias of the usual adjustment (95% interval)": findings.format_bias(outcome, row),
            "relative bias": format_percent(row["relative_bias"]),
            "p-value": format_pvalue(row["pvalue"]),
            "p-value, allowing for all outcomes": format_pvalue(row["adjusted_pvalue"]),
            "finding": row["finding"],
        },
    )
    if len(table) == 1:
        shown = shown.drop(columns="p-value, allowing for all outcomes")
    section.add_table(values, "The bias, and the test", "bias", shown)


def _explain_test(test: MnarTest | JointTest) -> str:
    """Say what the test asks and what it found, and how that relates to the table of biases."""
    text = (
        "The test asks whether the chance of being missing depends on the outcome itself, "
        f"given the covariates. At the {test.alpha:.3g} level, {test.headline} "
        f"({test.evidence.pvalue_text})."
    )
    if not test.rejected:
        text += (
            " That does not show the data to be missing at random: the intervals say how much "
            "bias remains possible."
        )
    text += (
        " The test and the interval for the bias are different calculations, and can disagree "
        "when the evidence is near the line."
    )
    if test.evidence.describe_unplanned_looks():
        text += " The table's p-values do not allow for the unplanned waves."
    return text


def _add_level_shares(section: Section, shares: pd.DataFrame) -> None:
    """Add the three estimates of the share at each level of the ordinal outcomes."""
    texts = shares.map(format_percent)
    shown = texts[["respondents", "mar"]].set_axis(
        ["respondents alone", "usual adjustment"], axis=1
    )
    shown["corrected (95% interval)"] = [
        format_estimate_cell(estimate, low, high)
        for estimate, low, high in texts[["estimate", "low", "high"]].to_numpy()
    ]
    section.add_table(shares, "The share at each level, from the lowest score up", "shares", shown)


def _build_waves_section(findings: Findings) -> Section:
    """Show how the estimates moved from the respondents' means through each wave."""
    follow_up = findings.follow_up
    n_waves = follow_up.wave
    section = Section(
        f"How the estimates moved with {'each wave' if n_waves > 1 else 'the follow-up'}"
    )
    by_wave = _estimate_after_each_wave(findings)
    leading_outcomes = findings.ranked_outcomes[:MAX_OUTCOMES_SHOWN]
    panels = [
        partial(_plot_waves, findings, by_wave, outcome)
        for outcome in findings.models
        if outcome in leading_outcomes
    ]
    caption = "The respondents alone, the usual adjustment, and the correction with its interval."
    section.add_panels(panels, caption, row_height=1.7 + 0.2 * n_waves)

    if n_waves > 1:
        keys = [(outcome, wave) for outcome in findings.models for wave in range(1, n_waves + 1)]
        values = by_wave.swaplevel().loc[keys]
        rows = {
            (findings.format_label(outcome), wave): {
                "corrected (95% interval)": findings.format_corrected(outcome, row),
                "bias of the usual adjustment": findings.format_bias(outcome, row),
            }
            for (outcome, wave), row in values.iterrows()
        }
        shown = pd.DataFrame.from_dict(rows, orient="index").rename_axis(values.index.names)
        section.add_table(values, "The estimates after each wave", "waves", shown)
    if findings.test is not None and has_looks(follow_up):
        add_interim_tests(section, findings.test)
    return section


def _estimate_after_each_wave(findings: Findings) -> pd.DataFrame:
    """Return the means as they stood after each wave, indexed by wave and outcome."""
    follow_up = findings.follow_up
    tables = {}
    for wave in range(1, follow_up.wave):
        try:
            estimates = compute_estimates(follow_up.after(wave), totals=findings.totals)
        except MnarError:  # An early wave may have recovered too little.
            estimates = None
        tables[wave] = findings.tabulate_means(estimates)
    tables[follow_up.wave] = findings.table
    return pd.concat(tables, names=["wave"])[ESTIMATE_COLUMNS]


def _plot_waves(findings: Findings, by_wave: pd.DataFrame, outcome: str, ax: "Axes") -> None:
    """Plot one outcome's estimates after each wave. Only the leftmost panels label the steps."""
    scale = 100 if findings.is_percentage(outcome) else 1
    plot_estimates_by_wave(
        by_wave.xs(outcome, level="outcome") * scale, findings.format_label(outcome), ax
    )
    position = ax.get_subplotspec()
    ax.tick_params(labelleft=position is None or position.is_first_col())
