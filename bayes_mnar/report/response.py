"""The nonresponse report's sections on who answered."""

import numpy as np
import pandas as pd

from bayes_mnar.analysis.response_rates import STAGES, Response
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.files.labels import as_code
from bayes_mnar.report.page import Section, cell, joined, percent

_NOTABLE = 0.1
"""The standardised difference from which a covariate is named."""


def flow(follow_up: FollowUp) -> Section:
    """How many units took each path, and how many gave each outcome."""
    done, codes = follow_up, follow_up.answers.codes
    silent = done.approached & ~done.recovered
    left, chance = done.sought & ~done.approached, done.probability > 0
    steps = {
        "Stage one": {"sample": np.ones(len(codes), bool), "responded": ~done.sought},
        "Follow-up": {"contacted": done.approached, "answered": done.recovered},
    }
    if done.has_several_outcomes and not done.study.sample.responded:
        steps["Stage one"]["gave every outcome"] = steps["Stage one"].pop("responded")
        steps["Stage one"]["lacked an outcome"] = done.sought
    else:
        steps["Stage one"]["did not respond"] = done.sought
    rare = {
        "Follow-up": {
            "answered, but gave no outcome": silent & (codes == Status.ANSWERED),
            "refused": silent & (codes == Status.REFUSED),
            "no contact made": silent & (codes == Status.NO_CONTACT),
            "eligibility unknown": silent & (codes == Status.UNKNOWN_ELIGIBILITY),
            "no answer, reason not recorded": silent & (codes == Status.UNSTATED),
            "pending": done.pending,
            "ineligible": done.ineligible & done.approached,
        },
        "Not followed up": {
            "not drawn": left & chance & ~done.lost & ~done.late,
            "unreachable": left & done.lost & ~done.late,
            "had no chance of being drawn": left & ~chance & ~done.late,
            "answered late, and not used": left & done.late,
        },
    }
    for step, kinds in rare.items():
        steps.setdefault(step, {}).update({kind: at for kind, at in kinds.items() if at.any()})
    counts = {(step, kind): at.sum() for step, own in steps.items() for kind, at in own.items()}
    table = pd.Series(counts).to_frame("units").rename_axis(["step", "disposition"])
    section = Section("The flow of units").table(table, "What became of every unit", "flow")
    if screened_out := done.study.sample.screened_out.size:
        section.text(
            f"Another {screened_out:,} units were screened out as ineligible at stage one."
        )
    if done.study.dropped:
        section.text(f"Another {done.study.dropped:,} rows lacked a covariate, and are left out.")
    if done.share is not None:
        section.text(
            "The list of contacts was not kept. Their number follows from the stated share, "
            f"{done.share:.1%} of the non-respondents."
        )
    if len(done.parts) > 1 or done.study.skipped.any():
        items = {
            study.column: {
                "given at stage one": np.sum(~study.missing),
                "skipped by respondents": study.skipped.sum(),
                "recovered": np.sum(~np.isnan(values)),
                "still unknown": np.sum(study.missing & np.isnan(values) & ~done.ineligible),
            }
            for study, values in done.parts
        }
        table = pd.DataFrame(items).T.rename_axis("outcome")
        table = table.assign(ineligible=done.ineligible.sum()) if done.ineligible.any() else table
        section.table(table, "The answers to each outcome", "items")
    return section


def rates(response: Response, by: list[str]) -> Section:
    """AAPOR's rates with the cases behind them, overall and in the groups of the columns `by`."""
    counts, table = response.counts(), response.rates()
    partial, ineligible = (counts[kind].any() for kind in ("partial", "ineligible"))
    names = ["RR1", *["RR2"] * int(partial), *["RR3"] * int(ineligible)]
    names += ["RR4"] * int(partial and ineligible)
    section = Section("Response rates").text(
        "The rates follow the Standard Definitions of the American Association for Public Opinion "
        "Research (AAPOR). RR1 is the share that gave every outcome, among all units not known to "
        "be ineligible."
        + " RR2 also counts partial answers, which lack an outcome." * int(partial)
        + (
            f" In {joined(names[1 + int(partial) :])}, the cases of unknown eligibility count as "
            "eligible at the rate seen among the others."
        )
        * int(ineligible)
        + " Where only a sample of the non-respondents is followed up, the rate to quote for "
        "both stages is the weighted one. In it, each contact stands for the non-respondents that "
        "it was drawn from."
    )
    cases = counts.loc[:, counts.any()].round().astype(int)
    headings = {"non_contact": "no contact", "unknown": "other nonresponse"}
    shown = table[names].map(percent).join(cases.rename(columns=headings))
    section.table(table.join(counts), "Response rates, and the cases behind them", "rates", shown)
    section.text(
        "Other nonresponse has no recorded reason, or is pending, and is of unknown eligibility."
    )
    screened_out = response.follow_up.study.sample.screened_out
    if screened_out.size:
        text = "The screened-out units count as ineligible in these rates, and in no subgroup."
        if screened_out.weight is None:
            text += " Their weights were not recorded, so each has the mean weight of the others."
        section.text(text)
    if not by:
        return section
    groups = response.by_group(by)
    shown = groups[["units", "contacts", "recovered"]].dropna(axis=1)
    for stage, word in ((STAGES[0], "before"), (STAGES[2], "after")):
        plain, weighted = (groups[f"{stage}, {how}"] for how in ("unweighted", "weighted"))
        shown[f"{word}, unweighted"] = plain.map(percent)
        if word == "after" or not np.allclose(plain, weighted):
            shown[f"{word}, weighted"] = weighted.map(percent)
    name = response.rate if partial else "RR1"
    caption = f"Response rates ({name}) by subgroup, before and after the follow-up"
    section.table(groups, caption, "rates_by_subgroup", _labelled(shown, response))
    return section.text("A weighted rate after the follow-up is rough where few were recovered.")


def _labelled(table: pd.DataFrame, response: Response, before: str = "") -> pd.DataFrame:
    """A table by covariate and code, with the labels that the study's file gave the codes."""
    labels = response.follow_up.study.sample.value_labels
    rows = [
        (name, text if word is None else before + word)
        for name, text in table.index
        for word in [labels.get(name, {}).get(as_code(text.removeprefix(before)))]
    ]
    return table.set_axis(pd.MultiIndex.from_tuples(rows, names=table.index.names))


def representativeness(response: Response) -> Section:
    """The groups compared on the covariates, and the R-indicator."""
    section = Section("How those who answered compare with the whole sample")
    if response.follow_up.study.frame.columns.empty:
        return section.text("The study has no covariates on which to compare them.")
    table, indicators = response.comparison(), response.r_indicators()
    gaps = table["standardised difference"]
    notable = gaps[gaps.abs() >= _NOTABLE].abs().sort_values(ascending=False).index.unique(0)
    section.text(
        (
            f"Respondents differ from the whole sample by {_NOTABLE} standard deviations or more "
            f"in {joined(notable, most=6)}."
            if len(notable)
            else f"Respondents lie within {_NOTABLE} standard deviations of the whole sample on "
            "every covariate."
        )
        + " The recovered units are weighted by their chances of contact, and should resemble the "
        "non-respondents. The column for both stages adds them to the respondents."
    )
    shown = pd.DataFrame(
        [
            row.map(cell if figure == "mean" else percent)
            for (_, figure), row in table.iloc[:, :-1].iterrows()
        ],
        table.index,
    ).rename(lambda figure: figure.replace("share ", "% with ", 1), level=1)
    shown["respondents less whole, in SD"] = ["-" if np.isnan(g) else f"{g:z.2f}" for g in gaps]
    shown = _labelled(shown, response, "% with ")
    section.table(table, "The covariates in each group", "covariates", shown)
    before, after = indicators["R-indicator"]
    section.text(
        f"The R-indicator is {before:.2f} at stage one and {after:.2f} after the follow-up. It is "
        "1 if every kind of unit is as likely to answer, and falls as their chances spread. It "
        "sees the covariates alone, so a high value does not rule out bias in the outcomes."
    )
    shown = indicators.map("{:.3f}".format)
    return section.table(indicators, "How much the chance of response varies", "r_indicator", shown)
