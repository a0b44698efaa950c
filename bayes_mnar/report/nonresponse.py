"""The nonresponse bias report: what a study hands to its funder."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.analysis.each_outcome import names_in
from bayes_mnar.analysis.estimates.estimate import estimates_of
from bayes_mnar.analysis.estimates.rows import Part
from bayes_mnar.analysis.estimates.wording import odds_ratio
from bayes_mnar.analysis.response_rates import STAGES, Response
from bayes_mnar.analysis.totals import Totals
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.display import format_pvalue
from bayes_mnar.errors import MnarError, ModelError
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.names import remove_backticks
from bayes_mnar.notes import Kind, Note, as_note, drop_notes, split_by_severity
from bayes_mnar.plots.estimates import plot_steps
from bayes_mnar.report.findings import ESTIMATES, POSSIBLE, Findings
from bayes_mnar.report.methods import methods
from bayes_mnar.report.page import Page, Section, cell, joined, percent
from bayes_mnar.report.response import flow, rates, representativeness
from bayes_mnar.report.sections import MOST_SHOWN, estimates_table, looks
from bayes_mnar.report.sensitivity import unanswered, under_priors


def nonresponse_page(follow_up: FollowUp, by: Any = None, totals: Totals = None) -> Page:
    """The findings first, then who answered, the outcomes, what is assumed, and the methods."""
    response = Response(follow_up.with_values())
    groups = list(follow_up.study.frame) if by is None else names_in("by", by)
    who = [flow(follow_up), rates(response, groups), representativeness(response)]
    found = Findings.of(follow_up, totals)
    notes = list(found.notes)
    sections = [*who, _outcomes(found), _waves(found), unanswered(found, notes)]
    return Page(
        "Nonresponse bias report",
        _answer(found),
        _glance(found, response),
        _for_a_funder(notes),
        [*sections, under_priors(found), methods(found, response)],
    )


def _for_a_funder(notes: list[str]) -> list[Note]:
    """The notes, less those on the design's efficiency. Not all need to be on the first page."""
    # The summary states what is assumed of answering, and a section is given to it.
    return [
        Note(note, note.kind) if note.kind == Kind.ANSWERING else note
        for note in map(as_note, drop_notes(notes, Kind.CHOICE, Kind.FAMILY))
    ]


def _answer(found: Findings) -> str:
    """Whether there is bias, and in what."""
    done, test, table = found.follow_up, found.test, found.table.loc[found.ranked]
    if test is None:
        text = "The follow-up could not be tested for nonresponse bias: see the warning below"
    elif test.rejected:
        names = joined(table.index[table["adjusted_pvalue"] < test.alpha], most=4)
        text = (
            f"There is evidence of nonresponse bias in {names}, even after the usual "
            f"adjustment for known characteristics ({test.evidence.stated})"
        ) + ", but it may be a false alarm: see the warning below" * test.is_doubted
    else:
        text = (
            f"There is no clear evidence{' so far' * bool(done.chances_ahead)} of nonresponse bias "
            f"after the usual adjustment for known characteristics ({test.evidence.stated})"
        )
    if found.estimates and not found.estimates.covered.all():
        text += f". The figures cover only {found.estimates.covered.mean():.0%} of the sample"
    pending = done.pending.sum()
    return f"Provisional, with {pending:,} pending. {text}." if pending else f"{text}."


def _size(found: Findings) -> str:
    """How large the bias is, or may be, where the evidence is strongest."""
    name, table = found.ranked[0], found.table
    row, is_share = table.loc[name], found.is_share(name)
    if np.isnan(row["bias_low"]):
        return f"The bias of {name} could not be measured: see the warning."
    sign, unit = "%" * is_share, " percentage points" * is_share
    mar, estimate = (found.figure(name, row[key]) + sign for key in ("mar", "estimate"))
    text = (
        f"{f'The evidence is strongest for {name}. ' * (len(table) > 1)}The usual adjustment "
        f"gives {mar}, and the follow-up corrects that to {estimate}. The adjusted figure "
    )
    gap = f"{found.figure(name, abs(row['bias']))}{unit} too {'high' if row['bias'] > 0 else 'low'}"
    low, high = (found.figure(name, abs(row[key])) for key in ("bias_low", "bias_high"))
    if row["bias_low"] <= 0 <= row["bias_high"]:
        text += f"may be anywhere from {low}{unit} too low to {high} too high."
    else:
        ends = (low, high) if row["bias"] > 0 else (high, low)
        text += f"is about {gap} (95% interval {ends[0]} to {ends[1]})."
    if found.test and not found.test.is_doubted and (table["finding"] == POSSIBLE).any():
        text += " A possible bias has an interval without 0, but the test does not confirm it."
    return text


def _planned_analysis(part: Part) -> str:
    """The first term of a planned regression, such as a treatment's effect, and its own bias."""
    sentences = []
    for name, row in part.aimed_at.iterrows():
        own, is_clear = row.map(cell), row["bias_low"] > 0 or row["bias_high"] < 0
        ratio = f", which is an odds ratio of {odds_ratio(row)}" * part.target.logistic
        sentences.append(
            f"In {part.target}, the corrected coefficient of {remove_backticks(str(name))} is "
            f"{own['estimate']} (95% interval {own['low']} to {own['high']}){ratio}. The usual "
            f"adjustment gives {own['mar']}. Its bias is {own['bias']} ({own['bias_low']} to "
            f"{own['bias_high']}), which {'differs' if is_clear else 'does not differ'} clearly "
            "from 0."
            if np.isfinite(row["se"])
            else f"In {part.target}, {remove_backticks(str(name))} has no interval: see the warning."
        )
    return " ".join(sentences)


def _glance(found: Findings, response: Response) -> Section:
    done, table = found.follow_up, found.table
    caption = "Use the corrected figures"
    if split_by_severity(_for_a_funder(list(found.notes)))[0]:
        caption += ", after reading the warnings below"
    caption += ". Brackets hold 95% intervals."
    if len(table) > MOST_SHOWN:
        caption += f" These {MOST_SHOWN} of the {len(table)} outcomes have the strongest evidence."
        table = table.loc[found.ranked[:MOST_SHOWN]]
    shown = found.shown(
        table,
        lambda name, row: {
            "respondents alone": found.figure(name, row["respondents"]),
            "usual adjustment": found.figure(name, row["mar"]),
            "corrected by the follow-up": found.with_interval(name, row),
            "bias of the usual adjustment": found.with_interval(name, row, "bias"),
            "finding": row["finding"],
        },
    )
    before, _, after = response.rates().xs("weighted", level=1).loc[list(STAGES), response.rate]
    drawn = "all" if done.approached.sum() == done.sought.sum() else "a random"
    waves = f" in {done.wave} waves" * (done.wave > 1)
    ahead = f" {len(done.chances_ahead)} of the planned waves have yet to go out."
    rests = found.table["per_shift"].max()
    lacked = "did not respond" if done.study.sample.responded else "lacked an outcome"
    section = Section("Summary").table(table[[*ESTIMATES, "finding"]], caption, shown=shown)
    section.text(_size(found), "How large.")
    if planned := " ".join(map(_planned_analysis, found.regressions)):
        section.text(planned, "The planned analysis.")
    section.text(
        f"{done.sought.sum():,} of the {len(done.study):,} units in the sample {lacked} at first. "
        f"The study went back to {drawn} {done.approached.sum():,} of them{waves}, and "
        f"{done.recovered.sum():,} answered. That took the weighted response rate from "
        f"{percent(before)} to {percent(after)}.{ahead * bool(done.chances_ahead)}",
        "What was done.",
    )
    return section.text(
        "The usual adjustment weights the respondents to match the sample on what is known of "
        "everybody (the covariates). It assumes that non-respondents are otherwise like "
        "respondents, or missing at random. The corrected figures use the non-respondents' own "
        "answers instead."
        + (
            " They still assume that those whom the follow-up could not get an answer from are "
            f"like those who gave one, and up to {rests:.0%} of a figure rests on that."
        )
        * bool(rests > 0),
        "The three figures.",
    )


def _outcomes(found: Findings) -> Section:
    table, test = found.table, found.test
    section = Section("Each outcome's estimates, bias and test").text(
        "A bias is a figure less the corrected one, so a negative bias means that it is too low. "
        "The relative bias is that of the usual adjustment, as a share of the corrected figure."
    )
    values = table.drop(columns="per_shift").assign(
        respondents_bias=table["respondents"] - table["estimate"],
        relative_bias=table["bias"]
        / table["estimate"].abs().where(table["low"] * table["high"] > 0),
    )
    shown = found.shown(
        values,
        lambda name, row: {
            "respondents alone": found.figure(name, row["respondents"]),
            "usual adjustment": found.figure(name, row["mar"]),
            "corrected (95% interval)": found.with_interval(name, row),
            "standard error": found.figure(name, row["se"]),
        },
    )
    section.table(values[ESTIMATES[:6]], "Three estimates of each outcome", "estimates", shown)
    shown = found.shown(
        values,
        lambda name, row: {
            "bias of respondents alone": found.figure(name, row["respondents_bias"], signed=True),
            "bias of the usual adjustment (95% interval)": found.with_interval(name, row, "bias"),
            "relative bias": percent(row["relative_bias"]),
            "p-value": format_pvalue(row["pvalue"]),
            "p-value, allowing for all outcomes": format_pvalue(row["adjusted_pvalue"]),
            "finding": row["finding"],
        },
    )
    shown = shown if len(table) > 1 else shown.drop(columns="p-value, allowing for all outcomes")
    section.table(values.drop(columns=ESTIMATES[:6]), "The bias, and the test", "bias", shown)
    if test is not None:
        section.text(
            "The test asks whether the chance of being missing depends on the outcome itself, "
            f"given the covariates. At the {test.alpha:.3g} level, {test.headline} "
            f"({test.evidence.stated}). "
            + "That does not show the data to be missing at random: the intervals say how much "
            "bias remains possible. "
            * (not test.rejected)
            + "The test and the interval for the bias are different calculations, and can "
            "disagree when the evidence is near the line."
            + " The table's p-values do not allow for the unplanned waves."
            * bool(test.evidence.unplanned())
        )
    if found.estimates:
        with suppress(ModelError):  # No outcome that has an estimate is ordinal.
            _shares(section, found.estimates.shares())
    if found.estimates and len(table) > 1:
        caption = "Each outcome's bias on one scale. A line that crosses 0 shows no clear bias."
        section.figure(found.estimates.plot, caption, height=max(2.6, 1.2 + 0.25 * len(table)))
    for part in found.regressions:
        caption = f"The planned regression, {part.target}" + ", in log odds" * part.target.logistic
        estimates_table(section, part.table, caption, "regression")
    return section


def _shares(section: Section, table: pd.DataFrame) -> None:
    text = table.map(percent)
    interval = (" (" + text["low"] + "\u00a0to\u00a0" + text["high"] + ")").where(
        table["low"].notna(), ""
    )
    shown = text[["respondents", "mar"]].set_axis(["respondents alone", "usual adjustment"], axis=1)
    shown["corrected (95% interval)"] = text["estimate"] + interval
    section.table(table, "The share at each level, from the lowest score up", "shares", shown)


def _waves(found: Findings) -> Section:
    done, tables = found.follow_up, {}
    section = Section(
        f"How the estimates moved with {'each wave' if done.wave > 1 else 'the follow-up'}"
    )
    for wave in range(1, done.wave):
        tables[wave] = found.means(None)
        with suppress(MnarError):  # An early wave may have recovered too little.
            tables[wave] = found.means(estimates_of(done.after(wave), totals=found.totals))
    table = pd.concat(tables | {done.wave: found.table}, names=["wave"])[ESTIMATES]
    names = [name for name in found.models if name in found.ranked[:MOST_SHOWN]]

    def draw(panels: list[Any]) -> None:
        for name, ax in zip(names, panels, strict=True):
            own = table.xs(name, level="outcome") * (100 if found.is_share(name) else 1)
            plot_steps(own, found.label(name), ax)
            ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())

    caption = "The respondents alone, the usual adjustment, and the correction with its interval."
    section.figure(draw, caption, height=1.7 + 0.2 * done.wave, panels=len(names))
    if done.wave > 1:
        keys = [(name, wave) for name in found.models for wave in range(1, done.wave + 1)]
        values = table.swaplevel().loc[keys]
        rows = {
            (found.label(name), wave): {
                "corrected (95% interval)": found.with_interval(name, row),
                "bias of the usual adjustment": found.with_interval(name, row, "bias"),
            }
            for (name, wave), row in values.iterrows()
        }
        shown = pd.DataFrame.from_dict(rows, orient="index").rename_axis(values.index.names)
        section.table(values, "The estimates after each wave", "waves", shown)
    return looks(found.test, section) if found.test and has_looks(done) else section
