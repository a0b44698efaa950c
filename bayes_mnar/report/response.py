"""The sections of a funder's report on who answered: the flow, the rates and representativeness."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_mnar.analysis.response_rates import STAGES, Disposition, ResponseAnalysis
from bayes_mnar.display import NO_VALUE
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.files.numerals import is_number
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.report.disclosure import MIN_KNOWN, MIN_UNITS, SUPPRESSION_RULE
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.page import Section, format_cell, format_count, format_percent, join_names
from bayes_mnar.report.subgroups import Subgroups, mark_known
from bayes_mnar.report.table_layout import INDENT, nest_rows, stack_rows

_NOTABLE_DIFFERENCE = 0.1
"""The standardised difference from which a covariate is named."""
_MAX_COVARIATE_VALUES = 7
"""A numeric covariate with more values than this gets response rates by its fifths."""
_STAGE_NAMES = dict(
    zip(STAGES, ("Before the follow-up", "Among the contacts", "After the follow-up"), strict=True)
)

# The exported table keeps its labels. These are shown in their place.
_DISPOSITION_NAMES = {
    "contacted": "selected for contact",
    "not drawn": "not selected for contact",
    "had no chance of being drawn": "outside the groups that were sampled",
}
_TRACING_DISPOSITION_NAMES = _DISPOSITION_NAMES | {
    "sample": "patients in the cohort",
    "responded": "not lost to follow-up",
    "did not respond": "lost to follow-up",
    "contacted": "selected for tracing",
    "not drawn": "not selected for tracing",
    "answered": "outcome found",
    "answered, but gave no outcome": "found, but without an outcome",
    "no answer, reason not recorded": "not found, reason not recorded",
    "answered late, and not used": "returned unprompted, and not used",
}


def build_fieldwork_section(response: ResponseAnalysis, introduction: str) -> Section:
    """Build the main part's section on what was done, with the flow and the response rates."""
    follow_up = response.follow_up
    sentences = [introduction]
    study = follow_up.study
    if study.sample.screened_out.size:
        count = format_count(study.sample.screened_out.size, "unit")
        sentences.append(f"These counts exclude {count} screened out as ineligible at the start.")
    if study.n_dropped:
        count = format_count(study.n_dropped, "record")
        sentences.append(f"The analysis leaves out {count} with incomplete characteristics.")
    section = Section("What was done").add_text(" ".join(sentences))
    _add_flow(section, follow_up)
    _add_rates(section, response)
    return section


def _add_flow(section: Section, follow_up: FollowUp) -> None:
    """Count the units with each disposition."""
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

    names = _TRACING_DISPOSITION_NAMES if follow_up.is_tracing else _DISPOSITION_NAMES
    rows = []
    for step, units_by_disposition in units_by_step.items():
        lines = [
            (names.get(disposition, disposition), int(counts[step, disposition]))
            for disposition in units_by_disposition
        ]
        if step == "Not followed up" and len(lines) > 1:  # The others start with their totals.
            lines.insert(0, (step, sum(count for _, count in lines)))
        for position, (name, count) in enumerate(lines):
            label = INDENT + name if position else name.capitalize()
            rows.append((label, {"Number": format_cell(count)}))
    section.add_table(table, "The flow of participants", "flow", stack_rows(rows, ""))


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


def _list_rate_names(counts: pd.DataFrame) -> list[str]:
    """Return those of AAPOR's rates that differ in this study."""
    has_partial_answers = counts["partial"].any()
    names = ["RR1", "RR2"] if has_partial_answers else ["RR1"]
    if counts["ineligible"].any():
        names += ["RR3", "RR4"] if has_partial_answers else ["RR3"]
    return names


def _add_rates(section: Section, response: ResponseAnalysis) -> None:
    """Show AAPOR's response rates at each stage. The cases behind them are in the appendix."""
    counts = response.count_dispositions()
    rates = response.compute_rates()
    rate_names = _list_rate_names(counts)
    rows = []
    for name in rate_names:
        for weighting in ("unweighted", "weighted"):
            by_stage = rates[name].xs(weighting, level="weighting").map(format_percent)
            rows.append((f"{name}, {weighting}", by_stage.rename(_STAGE_NAMES).to_dict()))
    section.add_table(rates.join(counts), "Response rates", "rates", stack_rows(rows, "Rate"))
    section.add_text(_define_rates(rate_names, is_tracing=response.follow_up.is_tracing))


def _define_rates(rate_names: list[str], *, is_tracing: bool) -> str:
    """Define the rates that are shown."""
    response = "whose outcome is known" if is_tracing else "that gave every outcome"
    sentences = [
        "The rates follow the Standard Definitions of the American Association for Public Opinion "
        f"Research (AAPOR). RR1 is the share {response}, among all not known to be ineligible."
    ]
    if "RR2" in rate_names:
        sentences.append("RR2 also counts partial answers.")
    adjusted_names = [name for name in rate_names if name in ("RR3", "RR4")]
    if adjusted_names:
        sentences.append(
            f"In {join_names(adjusted_names)}, cases of unknown eligibility count as eligible at "
            "the rate seen among the others."
        )
    sentences.append(
        "After the follow-up, the weighted rate is the one to quote, because it lets each contact "
        "represent those who were not selected."
    )
    return " ".join(sentences)


def build_rates_section(response: ResponseAnalysis, columns: list[str], labels: Labels) -> Section:
    """Build the appendix's section with the cases behind the rates, and the rates by subgroup."""
    follow_up = response.follow_up
    counts = response.count_dispositions()
    cases = counts.loc[:, counts.any()].round().astype(int).map(format_cell)
    cases = cases.rename(columns={"non_contact": "no contact", "unknown": "other nonresponse"})
    cases = cases.rename(columns=str.capitalize)
    shown = nest_rows([(name, cases.loc[stage]) for stage, name in _STAGE_NAMES.items()], "Stage")
    section = Section("Response in detail")
    section.add_shown_table(shown, "The cases behind the response rates")

    text = "Other nonresponse has no recorded reason, or is pending, and is of unknown eligibility."
    screened_out = follow_up.study.sample.screened_out
    if screened_out.size:
        text += " The screened-out units count as ineligible in these rates, and in no subgroup."
        if screened_out.weight is None:
            text += " Their weights were not recorded, so each has the mean weight of the others."
    section.add_text(text)

    if len(follow_up.parts) > 1 or follow_up.study.skipped.any():
        answers = _count_answers(follow_up)
        shown = answers.rename(index=labels.name, columns=str.capitalize).rename_axis("Outcome")
        section.add_table(answers, "The answers to each outcome", "items", shown)
    if columns:
        rate_name = response.quoted_rate_name if counts["partial"].any() else "RR1"
        _add_subgroup_rates(section, tabulate_subgroup_rates(response, columns), rate_name, labels)
    return section


def tabulate_subgroup_rates(response: ResponseAnalysis, columns: list[str]) -> pd.DataFrame:
    """Tabulate the quoted response rate in each subgroup of these columns that may be shown."""
    follow_up = response.follow_up
    has_contact_list = follow_up.share is None
    is_known = mark_known(follow_up)
    rows = {}
    for column in columns:
        subgroups = Subgroups.from_column(follow_up, column, _MAX_COVARIATE_VALUES)
        for group, is_member in subgroups.select_publishable(is_known).items():
            rates = response.compute_rates(is_member)[response.quoted_rate_name]
            n_contacts = np.sum(is_member & follow_up.approached)
            rows[column, group] = {
                "units": is_member.sum(),
                "contacts": n_contacts if has_contact_list else np.nan,
                "recovered": np.sum(is_member & follow_up.recovered),
                **{f"{stage}, {weighting}": rate for (stage, weighting), rate in rates.items()},
            }
    index = pd.MultiIndex.from_tuples(list(rows), names=["covariate", "group"])
    return pd.DataFrame(list(rows.values()), index)


def _add_subgroup_rates(
    section: Section, groups: pd.DataFrame, rate_name: str, labels: Labels
) -> None:
    """Add the response rates of the subgroups, before and after the follow-up.

    The weighted rate at stage one is shown only if it differs from the unweighted one.
    """
    if groups.empty:
        section.add_text(f"{SUPPRESSION_RULE} That leaves no subgroup with a response rate.")
        return
    stage_one, _, both_stages = STAGES
    unweighted_before = groups[f"{stage_one}, unweighted"]
    weighted_before = groups[f"{stage_one}, weighted"]
    texts = groups[["units", "contacts", "recovered"]].dropna(axis=1).map(format_cell)
    texts = texts.rename(columns=str.capitalize)
    texts["Before, unweighted"] = unweighted_before.map(format_percent)
    if not np.allclose(unweighted_before, weighted_before):
        texts["Before, weighted"] = weighted_before.map(format_percent)
    texts["After, unweighted"] = groups[f"{both_stages}, unweighted"].map(format_percent)
    texts["After, weighted"] = groups[f"{both_stages}, weighted"].map(format_percent)

    tables = [
        (labels.name(column), texts.loc[column].rename(partial(labels.name_level, column)))
        for column in texts.index.unique("covariate")
    ]
    caption = f"Response rates ({rate_name}) by subgroup, before and after the follow-up"
    section.add_table(groups, caption, "rates_by_subgroup", nest_rows(tables, "Subgroup"))
    section.add_text(
        "A weighted rate after the follow-up is imprecise where few outcomes were recovered. "
        f"{SUPPRESSION_RULE}"
    )


def build_representativeness_section(response: ResponseAnalysis, labels: Labels) -> Section:
    """Compare the respondents and the recovered units with the sample, and give the R-indicator."""
    section = Section("How those who answered compare with the whole sample")
    if response.follow_up.study.frame.columns.empty:
        return section.add_text("The study has no known characteristics on which to compare them.")
    comparison = _compare_covariates(response)
    if not comparison.empty:
        differences = _describe_differences(comparison["standardised difference"], labels)
        section.add_text(
            f"{differences} The recovered units are weighted for their selection probabilities, "
            "and should resemble the nonrespondents. The column for both stages adds them to the "
            "respondents. The last column is the respondents' figure minus the whole sample's, in "
            f"standard deviations (SD). Categories with under {MIN_UNITS} units are suppressed."
        )
        shown = _format_comparison(comparison, labels)
        caption = "The known characteristics of each group"
        section.add_table(comparison, caption, "covariates", shown)

    indicators = response.compute_r_indicators()
    before, after = indicators["R-indicator"]
    section.add_text(
        f"The R-indicator is {before:.2f} before the follow-up and {after:.2f} after it. It is 1 "
        "if all units are equally likely to answer, and falls as their response probabilities "
        "vary. It uses only the known characteristics, so a high value does not rule out bias in "
        "the outcomes."
    )
    shown = indicators.map("{:.3f}".format).rename(index=_STAGE_NAMES, columns=str.capitalize)
    caption = "The variation in response probabilities"
    return section.add_table(indicators, caption, "r_indicator", shown.rename_axis("Stage"))


def _compare_covariates(response: ResponseAnalysis) -> pd.DataFrame:
    """Return the comparison of covariates, without rare categories or means of very few units."""
    follow_up = response.follow_up
    frame = follow_up.study.frame
    comparison = response.compare_covariate_means()
    is_respondent = response.stage_one_dispositions <= (
        Disposition.PARTIAL if follow_up.study.sample.responded else Disposition.COMPLETE
    )
    members_by_group = {
        "respondents": is_respondent,
        "non-respondents": ~is_respondent,
        "recovered": follow_up.recovered,
    }
    rare_rows = []
    for row in comparison.index:
        covariate, figure = row
        column = frame[covariate]
        if _count_units_behind(column, figure) < MIN_UNITS:
            rare_rows.append(row)
        for group, is_member in members_by_group.items():
            if column[is_member].count() < MIN_KNOWN:
                comparison.loc[row, group] = np.nan
    return comparison.drop(index=rare_rows)


def _count_units_behind(column: pd.Series, figure: str) -> int:
    """Count the units that a covariate's mean rests on, or that are in a share's category."""
    if figure == "mean":
        return column.count()
    level = figure.removeprefix("share ")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.value_counts().rename(str)[level].sum()
    return column.isna().sum() if level == NOT_RECORDED else column.sum()


def _describe_differences(standardised_differences: pd.Series, labels: Labels) -> str:
    """Name the covariates in which respondents differ notably from the sample, largest first."""
    sizes = standardised_differences.abs()
    covariates = sizes[sizes >= _NOTABLE_DIFFERENCE].sort_values(ascending=False).index.unique(0)
    if covariates.empty:
        return (
            f"Respondents lie within {_NOTABLE_DIFFERENCE} standard deviations of the whole sample "
            "on every known characteristic."
        )
    return (
        f"Respondents differ from the whole sample by {_NOTABLE_DIFFERENCE} standard deviations or "
        f"more in {labels.join(covariates, max_names=6)}."
    )


def _format_comparison(comparison: pd.DataFrame, labels: Labels) -> pd.DataFrame:
    """Return the comparison of covariates as text, with means as numbers and shares in percent."""
    tables = []
    for covariate in comparison.index.unique("covariate"):
        rows = {}
        for figure, row in comparison.loc[covariate].iterrows():
            difference = row.pop("standardised difference")
            cells = row.map(format_cell if figure == "mean" else format_percent)
            cells["Difference (SD)"] = NO_VALUE if np.isnan(difference) else f"{difference:z.2f}"
            rows[_name_figure(covariate, figure, labels)] = cells
        tables.append((labels.name(covariate), pd.DataFrame.from_dict(rows, orient="index")))
    shown = nest_rows(tables, "Characteristic")
    return shown.rename(
        columns={
            "whole sample": "Whole sample",
            "respondents": "Respondents",
            "non-respondents": "Nonrespondents",
            "recovered": "Recovered",
            "both stages": "Both stages",
        }
    )


def _name_figure(covariate: str, figure: str, labels: Labels) -> str:
    """Name a row of the comparison: "mean", or the category whose share it gives."""
    name = labels.name_level(covariate, figure.removeprefix("share "))
    return f"coded {name}" if is_number(name) else name
