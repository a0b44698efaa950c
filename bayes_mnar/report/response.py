"""The nonresponse report's sections on who answered: the flow, the rates and representativeness."""

import numpy as np
import pandas as pd

from bayes_mnar.analysis.response_rates import STAGES, ResponseAnalysis
from bayes_mnar.display import NO_VALUE
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.files.labels import as_code
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.report.page import Section, format_cell, format_percent, join_names

_NOTABLE_DIFFERENCE = 0.1
"""The standardised difference from which a covariate is named."""
_SHARE_PREFIX = "% with "
"""What stands before a category in the table of covariates."""


def build_flow_section(follow_up: FollowUp) -> Section:
    """Count the units with each disposition, and the answers to each outcome."""
    units_by_step = {
        "Stage one": _classify_stage_one(follow_up),
        "Follow-up": _classify_contacts(follow_up),
        "Not followed up": _classify_uncontacted(follow_up),
    }
    counts = {
        (step, disposition): units.sum()
        for step, units_by_disposition in units_by_step.items()
        for disposition, units in units_by_disposition.items()
    }
    table = pd.Series(counts).to_frame("units").rename_axis(["step", "disposition"])
    section = Section("The flow of units").add_table(table, "What became of every unit", "flow")

    study = follow_up.study
    n_screened_out = study.sample.screened_out.size
    if n_screened_out:
        section.add_text(
            f"Another {n_screened_out:,} units were screened out as ineligible at stage one."
        )
    if study.n_dropped:
        section.add_text(f"Another {study.n_dropped:,} rows lacked a covariate, and are left out.")
    if follow_up.share is not None:
        section.add_text(
            "The list of contacts was not kept. Their number follows from the stated share, "
            f"{follow_up.share:.1%} of the non-respondents."
        )
    if len(follow_up.parts) > 1 or study.skipped.any():
        section.add_table(_count_answers(follow_up), "The answers to each outcome", "items")
    return section


def _classify_stage_one(follow_up: FollowUp) -> dict[str, Flags]:
    """Mark the whole sample, and those who did and did not respond at stage one."""
    is_missing = follow_up.sought
    sample = np.ones(len(is_missing), bool)
    if follow_up.has_several_outcomes and not follow_up.study.sample.responded:
        return {
            "sample": sample,
            "gave every outcome": ~is_missing,
            "lacked an outcome": is_missing,
        }
    return {"sample": sample, "responded": ~is_missing, "did not respond": is_missing}


def _classify_contacts(follow_up: FollowUp) -> dict[str, Flags]:
    """Mark the contacts, those who answered, and each other disposition that occurs among them."""
    status = follow_up.answers.statuses
    is_unrecovered = follow_up.approached & ~follow_up.recovered
    unsuccessful = {
        "answered, but gave no outcome": is_unrecovered & (status == Status.ANSWERED),
        "refused": is_unrecovered & (status == Status.REFUSED),
        "no contact made": is_unrecovered & (status == Status.NO_CONTACT),
        "eligibility unknown": is_unrecovered & (status == Status.UNKNOWN_ELIGIBILITY),
        "no answer, reason not recorded": is_unrecovered & (status == Status.UNSTATED),
        "pending": follow_up.pending,
        "ineligible": follow_up.ineligible & follow_up.approached,
    }
    return {
        "contacted": follow_up.approached,
        "answered": follow_up.recovered,
        **_drop_empty(unsuccessful),
    }


def _classify_uncontacted(follow_up: FollowUp) -> dict[str, Flags]:
    """Mark the missing units that were not contacted, by each reason that occurs."""
    is_uncontacted = follow_up.sought & ~follow_up.approached
    is_still_missing = is_uncontacted & ~follow_up.late
    could_be_drawn = follow_up.probability > 0
    return _drop_empty(
        {
            "not drawn": is_still_missing & could_be_drawn & ~follow_up.lost,
            "unreachable": is_still_missing & follow_up.lost,
            "had no chance of being drawn": is_still_missing & ~could_be_drawn,
            "answered late, and not used": is_uncontacted & follow_up.late,
        }
    )


def _drop_empty(units_by_disposition: dict[str, Flags]) -> dict[str, Flags]:
    return {name: units for name, units in units_by_disposition.items() if units.any()}


def _count_answers(follow_up: FollowUp) -> pd.DataFrame:
    """Count for each outcome the values that were given, skipped, recovered or stay unknown."""
    counts = {}
    for study, recovered_values in follow_up.parts:
        is_recovered = ~np.isnan(recovered_values)
        counts[study.column] = {
            "given at stage one": np.sum(~study.missing),
            "skipped by respondents": study.skipped.sum(),
            "recovered": np.sum(is_recovered),
            "still unknown": np.sum(study.missing & ~is_recovered & ~follow_up.ineligible),
        }
    table = pd.DataFrame(counts).T.rename_axis("outcome")
    if follow_up.ineligible.any():
        table["ineligible"] = follow_up.ineligible.sum()
    return table


def build_rates_section(response: ResponseAnalysis, subgroup_columns: list[str]) -> Section:
    """Show AAPOR's response rates with the cases behind them, overall and by subgroup."""
    counts = response.count_dispositions()
    rates = response.compute_rates()
    has_partial_answers = bool(counts["partial"].any())
    # RR3 and RR4 are RR1 and RR2 with an estimate of how many unknown cases are eligible.
    rate_names = ["RR1", "RR2"] if has_partial_answers else ["RR1"]
    adjusted_names = []
    if counts["ineligible"].any():
        adjusted_names = ["RR3", "RR4"] if has_partial_answers else ["RR3"]
    section = Section("Response rates")
    section.add_text(_define_rates(adjusted_names, has_partial_answers=has_partial_answers))

    cases = counts.loc[:, counts.any()].round().astype(int)
    cases = cases.rename(columns={"non_contact": "no contact", "unknown": "other nonresponse"})
    shown = rates[rate_names + adjusted_names].map(format_percent).join(cases)
    section.add_table(
        rates.join(counts), "Response rates, and the cases behind them", "rates", shown
    )
    section.add_text(
        "Other nonresponse has no recorded reason, or is pending, and is of unknown eligibility."
    )
    screened_out = response.follow_up.study.sample.screened_out
    if screened_out.size:
        text = "The screened-out units count as ineligible in these rates, and in no subgroup."
        if screened_out.weight is None:
            text += " Their weights were not recorded, so each has the mean weight of the others."
        section.add_text(text)
    if subgroup_columns:
        rate_name = response.quoted_rate_name if has_partial_answers else "RR1"
        _add_subgroup_rates(section, response, subgroup_columns, rate_name)
    return section


def _define_rates(adjusted_names: list[str], *, has_partial_answers: bool) -> str:
    """Define the rates that are shown. `adjusted_names` are those that estimate eligibility."""
    text = (
        "The rates follow the Standard Definitions of the American Association for Public Opinion "
        "Research (AAPOR). RR1 is the share that gave every outcome, among all units not known to "
        "be ineligible."
    )
    if has_partial_answers:
        text += " RR2 also counts partial answers, which lack an outcome."
    if adjusted_names:
        text += (
            f" In {join_names(adjusted_names)}, the cases of unknown eligibility count as "
            "eligible at the rate seen among the others."
        )
    return (
        f"{text} Where only a sample of the non-respondents is followed up, the rate to quote for "
        "both stages is the weighted one. In it, each contact stands for the non-respondents that "
        "it was drawn from."
    )


def _add_subgroup_rates(
    section: Section, response: ResponseAnalysis, columns: list[str], rate_name: str
) -> None:
    """Add the response rates before and after the follow-up, in the groups of each column.

    The weighted rate at stage one is shown only if it differs from the unweighted one.
    """
    groups = response.tabulate_rates_by_group(columns)
    stage_one, _, both_stages = STAGES
    unweighted_before = groups[f"{stage_one}, unweighted"]
    weighted_before = groups[f"{stage_one}, weighted"]
    shown = groups[["units", "contacts", "recovered"]].dropna(axis=1)
    shown["before, unweighted"] = unweighted_before.map(format_percent)
    if not np.allclose(unweighted_before, weighted_before):
        shown["before, weighted"] = weighted_before.map(format_percent)
    shown["after, unweighted"] = groups[f"{both_stages}, unweighted"].map(format_percent)
    shown["after, weighted"] = groups[f"{both_stages}, weighted"].map(format_percent)

    caption = f"Response rates ({rate_name}) by subgroup, before and after the follow-up"
    section.add_table(groups, caption, "rates_by_subgroup", _apply_value_labels(shown, response))
    section.add_text("A weighted rate after the follow-up is rough where few were recovered.")


def build_representativeness_section(response: ResponseAnalysis) -> Section:
    """Compare the respondents and the recovered units with the sample, and give the R-indicator."""
    section = Section("How those who answered compare with the whole sample")
    if response.follow_up.study.frame.columns.empty:
        return section.add_text("The study has no covariates on which to compare them.")
    comparison = response.compare_covariate_means()
    indicators = response.compute_r_indicators()
    section.add_text(
        f"{_describe_differences(comparison['standardised difference'])} The recovered units are "
        "weighted by their chances of contact, and should resemble the non-respondents. The column "
        "for both stages adds them to the respondents."
    )
    shown = _apply_value_labels(_format_comparison(comparison), response, _SHARE_PREFIX)
    section.add_table(comparison, "The covariates in each group", "covariates", shown)

    before, after = indicators["R-indicator"]
    section.add_text(
        f"The R-indicator is {before:.2f} at stage one and {after:.2f} after the follow-up. It is "
        "1 if every kind of unit is as likely to answer, and falls as their chances spread. It "
        "sees the covariates alone, so a high value does not rule out bias in the outcomes."
    )
    shown = indicators.map("{:.3f}".format)
    return section.add_table(
        indicators, "How much the chance of response varies", "r_indicator", shown
    )


def _describe_differences(standardised_differences: pd.Series) -> str:
    """Name the covariates in which respondents differ notably from the sample, largest first."""
    sizes = standardised_differences.abs()
    covariates = sizes[sizes >= _NOTABLE_DIFFERENCE].sort_values(ascending=False).index.unique(0)
    if covariates.empty:
        return (
            f"Respondents lie within {_NOTABLE_DIFFERENCE} standard deviations of the whole sample "
            "on every covariate."
        )
    return (
        f"Respondents differ from the whole sample by {_NOTABLE_DIFFERENCE} standard deviations or "
        f"more in {join_names(covariates, max_names=6)}."
    )


def _format_comparison(comparison: pd.DataFrame) -> pd.DataFrame:
    """Return the comparison of covariates as text, with means as numbers and shares in percent."""
    by_group = comparison.drop(columns="standardised difference")
    rows = [
        row.map(format_cell if statistic == "mean" else format_percent)
        for (_covariate, statistic), row in by_group.iterrows()
    ]
    shown = pd.DataFrame(rows, comparison.index)
    shown = shown.rename(lambda statistic: statistic.replace("share ", _SHARE_PREFIX, 1), level=1)
    shown["respondents less whole, in SD"] = [
        NO_VALUE if np.isnan(difference) else f"{difference:z.2f}"
        for difference in comparison["standardised difference"]
    ]
    return shown


def _apply_value_labels(
    table: pd.DataFrame, response: ResponseAnalysis, prefix: str = ""
) -> pd.DataFrame:
    """Replace the codes in a table's index by any labels that the study's file gave them.

    The index has two levels: the covariate, and its code after any `prefix`.
    """
    value_labels = response.follow_up.study.sample.value_labels
    keys = []
    for covariate, text in table.index:
        code = as_code(text.removeprefix(prefix))
        label = value_labels.get(covariate, {}).get(code)
        keys.append((covariate, text if label is None else prefix + label))
    return table.set_axis(pd.MultiIndex.from_tuples(keys, names=table.index.names))
