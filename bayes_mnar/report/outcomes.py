"""The nonresponse report's estimates: overall, by subgroup, in detail, and after each wave."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.analysis.estimates.estimate import Estimates, compute_estimates
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest
from bayes_mnar.analysis.hypothesis.several_outcomes import JointTest
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import format_pvalue
from bayes_mnar.errors import MnarError, hold_warnings
from bayes_mnar.model.scales import score_levels
from bayes_mnar.plots.canvas import escape_label
from bayes_mnar.plots.estimates import plot_biases, plot_estimates_by_wave
from bayes_mnar.report.analyst_notes import NoteCollector
from bayes_mnar.report.disclosure import MIN_KNOWN, SUPPRESSION_RULE, is_rare
from bayes_mnar.report.findings import ESTIMATE_COLUMNS, FINDING_HEADING, MEAN_COLUMNS, Findings
from bayes_mnar.report.page import Section, format_percent, format_percent_cell
from bayes_mnar.report.regressions import add_planned_effects
from bayes_mnar.report.sections import MAX_OUTCOMES_SHOWN, add_interim_tests
from bayes_mnar.report.subgroups import (
    MAX_ESTIMATES_ACROSS,
    EstimateColumn,
    SubgroupEstimates,
    Subgroups,
    tabulate_subgroups,
)
from bayes_mnar.report.table_layout import nest_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_PLOTTED_LABEL = 70
"""A longer label is shortened in a figure."""
_SUBGROUP_CAPTION = "Corrected estimates by subgroup, with 95% intervals"


def estimate_subgroups(
    findings: Findings, requested: list[Subgroups], collector: NoteCollector
) -> SubgroupEstimates:
    """Estimate each outcome's mean in the subgroups of each column, as `estimate` does."""
    rows = {}
    for subgroups in requested:
        follow_up = subgroups.attach_to(findings.follow_up)
        estimates = collector.attempt(
            partial(compute_estimates, follow_up, by=subgroups.by, totals=findings.totals),
            f"There are no estimates by {subgroups.column!r}.",
            context=f"By {subgroups.column}",
        )
        for part in [] if estimates is None else estimates.parts:
            for group, row in tabulate_subgroups(
                subgroups, part.phases, part.table, "mean"
            ).items():
                rows[part.outcome, subgroups.column, group] = row
    return SubgroupEstimates(findings.follow_up, findings.labels, requested, rows)


def build_estimates_section(findings: Findings, by_subgroup: SubgroupEstimates) -> Section:
    """Build the main part's section: a figure, any planned effect, and the main subgroups."""
    section = Section("Estimates")
    if findings.estimates is None:
        return section.add_text("No corrected estimates could be computed.")
    caption = (
        "Each estimate from the respondents alone, with the usual adjustment, and corrected by the "
        "follow-up with its 95% interval."
    )
    latest = pd.concat({findings.follow_up.wave: findings.table[ESTIMATE_COLUMNS]}, names=["wave"])
    _add_estimate_panels(section, findings, latest, caption)
    add_planned_effects(section, findings)

    first_columns, *other_columns = _split_estimate_columns(findings)
    by_subgroup.add_main_table(
        section, first_columns, _write_subgroup_caption(findings), is_all=not other_columns
    )
    return section


def _write_subgroup_caption(findings: Findings) -> str:
    if len(findings.table) > 1:
        return _SUBGROUP_CAPTION
    return f"{findings.format_label(findings.table.index[0])} by subgroup, with 95% intervals"


def _split_estimate_columns(findings: Findings) -> list[list[EstimateColumn]]:
    """Return the columns of the tables of subgroups, in sets that fit across a page."""
    outcomes = list(findings.table.index[findings.table["estimate"].notna()])
    if len(findings.table) == 1:
        outcome = findings.table.index[0]

        def format_mar(row: Mapping[str, float]) -> str:
            return findings.format_value(outcome, row["mar"])

        return [
            [
                EstimateColumn("Usual adjustment", outcome, format_mar),
                EstimateColumn("Corrected", outcome, partial(findings.format_corrected, outcome)),
            ]
        ]
    columns = [
        EstimateColumn(findings.format_label(name), name, partial(findings.format_corrected, name))
        for name in outcomes
    ]
    starts = range(0, max(len(columns), 1), MAX_ESTIMATES_ACROSS)
    return [columns[start : start + MAX_ESTIMATES_ACROSS] for start in starts]


def build_subgroups_section(findings: Findings, by_subgroup: SubgroupEstimates) -> Section:
    """Build the appendix's section with the subgroups and outcomes that the main part lacks."""
    section = Section("Further estimates by subgroup")
    not_in_main = [item for item in by_subgroup.available if item not in by_subgroup.main]
    for position, columns in enumerate(_split_estimate_columns(findings)):
        groupings = by_subgroup.available if position else not_in_main
        if groupings:
            shown = by_subgroup.format_table(groupings, columns)
            section.add_shown_table(shown, _write_subgroup_caption(findings))
    return section.add_text(SUPPRESSION_RULE) if section.parts else section


def build_details_section(findings: Findings) -> Section:
    """Build the appendix's section with every outcome's estimates, bias and test."""
    section = Section("Each outcome's estimates, bias and test").add_text(
        "A bias is an estimate minus the corrected estimate, so a negative bias means that the "
        "estimate is too low. The relative bias is that of the usual adjustment, as a percentage "
        "of the corrected estimate."
    )
    _add_means_table(section, findings)
    _add_bias_table(section, findings)
    if findings.test is not None:
        section.add_text(_explain_test(findings.test))
    if findings.estimates is not None:
        _add_level_shares(section, findings, findings.estimates)
        if len(findings.table) > 1:
            _add_bias_figure(section, findings, findings.estimates)
    return section


def _add_means_table(section: Section, findings: Findings) -> None:
    """Add each outcome's mean among the respondents, under MAR, and as corrected."""
    values = findings.table[MEAN_COLUMNS]
    shown = findings.format_table(
        values,
        lambda outcome, row: {
            "Respondents alone": findings.format_value(outcome, row["respondents"]),
            "Usual adjustment": findings.format_value(outcome, row["mar"]),
            "Corrected (95% interval)": findings.format_corrected(outcome, row),
            "Its standard error": findings.format_value(outcome, row["se"]),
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
            "Bias of respondents alone": findings.format_value(
                outcome, row["respondents_bias"], signed=True
            ),
            "Bias of the usual adjustment": findings.format_bias(outcome, row),
            "Relative bias": format_percent(row["relative_bias"]),
            "p-value": format_pvalue(row["pvalue"]),
            "Adjusted p-value": format_pvalue(row["adjusted_pvalue"]),
            FINDING_HEADING: row["finding"],
        },
    )
    if len(table) == 1:
        shown = shown.drop(columns="Adjusted p-value")
    section.add_table(values, "The bias, with its 95% interval, and the test", "bias", shown)


def _explain_test(test: MnarTest | JointTest) -> str:
    """Say what the test asks, and how that relates to the table of biases."""
    sentences = [
        "The test asks whether the probability of being missing depends on the outcome itself, "
        "given the known characteristics."
    ]
    if isinstance(test, JointTest):
        sentences.append("The adjusted p-values allow for all the comparisons in the table.")
    if not test.rejected:
        sentences.append(
            "A test without clear evidence does not show that there is no bias: the intervals say "
            "how much bias remains possible."
        )
    sentences.append(
        "The test and the interval for the bias are different calculations, and can disagree "
        "when the evidence is borderline."
    )
    if test.evidence.describe_unplanned_looks():
        sentences.append("The table's p-values do not allow for the unplanned waves.")
    return " ".join(sentences)


def _add_level_shares(section: Section, findings: Findings, estimates: Estimates) -> None:
    """Add the three estimates of the share at each level of any ordinal outcomes."""
    if not any(findings.models[part.outcome].family == "ordinal" for part in estimates.parts):
        return
    shares = estimates.shares()
    outcomes = shares.index.unique("outcome")
    is_suppressed = np.concatenate([_mark_rare_levels(findings, name) for name in outcomes])
    shares = shares[~is_suppressed]

    texts = shares[["respondents", "mar"]].map(format_percent)
    texts.columns = ["Respondents alone", "Usual adjustment"]
    texts["Corrected (95% interval)"] = [
        format_percent_cell(*row) for row in shares[["estimate", "low", "high"]].to_numpy()
    ]
    tables = [(findings.labels.name(name), texts.loc[name]) for name in texts.index.unique(0)]
    caption = "The share at each level, from the lowest score up"
    section.add_table(shares, caption, "shares", nest_rows(tables, "Outcome and level"))
    if is_suppressed.any():
        section.add_text(f"Levels given by fewer than {MIN_KNOWN} units are suppressed.")


def _mark_rare_levels(findings: Findings, outcome: str) -> list[bool]:
    """Mark the rows of an ordinal outcome's shares that are the answers of very few units."""
    values = findings.known_values[outcome]
    scores = score_levels(findings.models[outcome].levels or ())
    return [is_rare(score, values) for score in np.union1d(scores, values[~np.isnan(values)])]


def _add_bias_figure(section: Section, findings: Findings, estimates: Estimates) -> None:
    """Plot each outcome's bias in its standard deviations."""
    sds = pd.Series({part.outcome: part.outcome_sd for part in estimates.parts})
    table = findings.table[ESTIMATE_COLUMNS].assign(sd=sds)
    table = table.mul([100 if findings.is_percentage(name) else 1 for name in table.index], axis=0)

    def plot(ax: "Axes") -> None:
        plot_biases(table, table["sd"], estimates.level, ax)
        labels = [escape_label(_wrap_label(findings, name, 36)) for name in table.index]
        ax.set_yticks(range(len(table)), labels, fontsize="small")
        ax.set_xlabel("Bias, in standard deviations")

    caption = "The bias of the usual adjustment. An interval that crosses 0 shows no clear bias."
    section.add_figure(plot, caption, height=min(1.4 + 0.32 * len(table), 9))


def build_waves_section(findings: Findings, collector: NoteCollector) -> Section:
    """Build the appendix's section on the estimates and the test after each wave, if any."""
    follow_up = findings.follow_up
    section = Section("The results after each wave")
    if follow_up.wave > 1:
        by_wave = _estimate_after_each_wave(findings, collector)
        caption = "The uncorrected estimates, and the corrected estimate after each wave."
        _add_estimate_panels(section, findings, by_wave, caption)
        _add_waves_table(section, findings, by_wave)
    if findings.test is not None and has_looks(follow_up):
        # The figure's legend takes its names from the p-values' columns.
        pvalues = findings.test.evidence.pvalues
        names = _shorten_distinctly([findings.format_label(name) for name in pvalues])
        evidence = replace(findings.test.evidence, pvalues=pvalues.set_axis(names, axis=1))
        add_interim_tests(section, replace(findings.test, evidence=evidence))
    return section


def _shorten_distinctly(labels: Sequence[str]) -> list[str]:
    """Wrap labels for a legend, and shorten them if they stay distinct."""
    short = [textwrap.shorten(label, _MAX_PLOTTED_LABEL, placeholder="...") for label in labels]
    distinct = short if len(set(short)) == len(short) else labels
    return [textwrap.fill(label, 28) for label in distinct]


def _add_waves_table(section: Section, findings: Findings, by_wave: pd.DataFrame) -> None:
    waves = range(1, findings.follow_up.wave + 1)
    values = by_wave.swaplevel().loc[[(name, wave) for name in findings.models for wave in waves]]
    tables = []
    for outcome in findings.models:
        rows = {
            f"after wave {wave}": {
                "Corrected": findings.format_corrected(outcome, row),
                "Bias of the usual adjustment": findings.format_bias(outcome, row),
            }
            for wave, row in values.loc[outcome].iterrows()
        }
        table = pd.DataFrame.from_dict(rows, orient="index")
        tables.append((findings.format_label(outcome), table))
    caption = "The estimates after each wave, with 95% intervals"
    section.add_table(values, caption, "waves", nest_rows(tables, "Outcome"))


def _estimate_after_each_wave(findings: Findings, collector: NoteCollector) -> pd.DataFrame:
    """Return the means as they stood after each wave, indexed by wave and outcome."""
    follow_up = findings.follow_up
    tables = {}
    for wave in range(1, follow_up.wave):
        notes: Sequence[str]
        with hold_warnings():  # The estimates keep these among their notes.
            try:
                estimates = compute_estimates(follow_up.after(wave), totals=findings.totals)
                notes = estimates.notes
            except MnarError as error:  # An early wave may have recovered too little.
                estimates = None
                notes = [f"There are no estimates. {error}"]
        collector.add_superseded(notes, f"After wave {wave} (superseded)")
        tables[wave] = findings.tabulate_means(estimates)
    tables[follow_up.wave] = findings.table
    return pd.concat(tables, names=["wave"])[ESTIMATE_COLUMNS]


def _add_estimate_panels(
    section: Section, findings: Findings, by_wave: pd.DataFrame, caption: str
) -> None:
    """Add a figure with a panel for each outcome, or for those with the strongest evidence."""
    has_estimate = findings.table["estimate"].notna()
    estimated = [outcome for outcome in findings.ranked_outcomes if has_estimate[outcome]]
    if not estimated:
        return
    plotted = [outcome for outcome in findings.models if outcome in estimated[:MAX_OUTCOMES_SHOWN]]
    if len(plotted) < len(estimated):
        caption += f" The {len(plotted)} estimates with the strongest evidence of bias are shown."
    panels = [partial(_plot_waves, findings, by_wave, outcome) for outcome in plotted]
    n_waves = len(by_wave.index.unique("wave"))
    section.add_panels(panels, caption, row_height=1.4 + 0.2 * n_waves)


def _plot_waves(findings: Findings, by_wave: pd.DataFrame, outcome: str, ax: "Axes") -> None:
    """Plot one outcome's estimates after each wave. Only the leftmost panels label the steps."""
    scale = 100 if findings.is_percentage(outcome) else 1
    table = by_wave.xs(outcome, level="outcome") * scale
    plot_estimates_by_wave(table, outcome, ax)
    corrected = [f"after wave {wave}" for wave in table.index] if len(table) > 1 else ["corrected"]
    ax.set_yticklabels(["respondents alone", "usual adjustment", *corrected])
    position = ax.get_subplotspec()
    assert position is not None
    n_columns = position.get_gridspec().ncols
    title = _wrap_label(findings, outcome, 80 // n_columns)
    ax.set_title(escape_label(title), fontsize="small")
    ax.ticklabel_format(axis="x", useOffset=False, useMathText=True)
    ax.tick_params(labelleft=position.is_first_col(), labelsize="small")


def _wrap_label(findings: Findings, outcome: str, width: int) -> str:
    """Wrap an outcome's label for a figure. A long one loses its middle, and keeps its measure."""
    label = findings.format_label(outcome)
    if len(label) > _MAX_PLOTTED_LABEL:
        half = _MAX_PLOTTED_LABEL // 2
        label = f"{label[:half].rstrip()} ... {label[5 - half :].lstrip()}"
    return textwrap.fill(label, width)
