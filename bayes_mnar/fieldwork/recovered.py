"""The follow-up that a plan and its answers make, with notes on how the fieldwork went."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.checks.answering import answer_notes
from bayes_mnar.errors import DataError, listing, warn
from bayes_mnar.fieldwork.answers import read_answers
from bayes_mnar.fieldwork.dispositions import Status
from bayes_mnar.fieldwork.drawn import DrawnPlan
from bayes_mnar.fieldwork.follow_up import FollowUp, Outcome
from bayes_mnar.fieldwork.sampling import order_with
from bayes_mnar.fieldwork.waves import Answers
from bayes_mnar.files import likely_codes
from bayes_mnar.notes import OF_PREDICTIONS, Kind, without
from bayes_mnar.numerics.compiled import Flags
from bayes_mnar.numerics.workers import stream


def join(
    plan: DrawnPlan,
    table: pd.DataFrame | pd.Series | None,
    statuses: Mapping[Any, str] | None = None,
) -> FollowUp:
    """The follow-up in which the plan's contacts gave these answers, and any that it holds."""
    if table is None and not plan.has_answers:
        raise DataError("The plan holds no answers yet. Give a data frame of recovered values.")
    answers = plan.answers if table is None else read_answers(plan, table, statuses)
    number, notes = _waves_answered(plan, answers)
    studies, wave, order = answers.applied(plan.studies), plan.waves[number - 1], plan.order
    contacted = plan.selected_by(number) & studies[0].sample.contactable
    values = np.where([contacted & study.missing for study in studies], answers.values, np.nan)
    if (early := answers.codes == Status.RESPONDENT).any():
        notes.append(
            f"{early.sum():,} units answered before the first wave went out. They count as "
            "respondents, whether they were drawn or not."
        )
        order = order_with(order, early, stream(plan.seed, "early")) if len(order) else order
    notes += fieldwork_notes(plan.ids.text, answers, contacted)
    asked = contacted & (answers.codes != Status.INELIGIBLE)
    notes += answer_notes(studies, values, asked, answers.codes == Status.PENDING)
    notes += _stored_code_notes(plan)
    of_design = without(plan.expected["notes"], *OF_PREDICTIONS)
    kept = [n for n in without(plan.notes, Kind.CHOICE, Kind.THIS_WAVE) if n not in of_design]
    follow_up = FollowUp.of_outcomes(
        list(map(Outcome, studies, values)), probability=wave.chance, contacted=contacted,
        answers=answers, order=order, rule=plan.rule_at(number), unreachable=plan.unreachable,
        notes=(*kept, *answers.notes, *notes), seed=plan.seed, plan=plan, wave=number,
    )  # fmt: skip
    return follow_up if answers.codes[contacted].any() else follow_up.with_values()


def _stored_code_notes(plan: DrawnPlan) -> list[str]:
    """Likely codes among the respondents' outcomes, of which an earlier release did not warn."""
    if any("missing_codes" in note for note in plan.notes):  # Stored notes on codes have no kind.
        return []
    return [
        warn(
            f"The plan holds the values {listing(f'{code:g}' for code in codes)} for respondents' "
            f"{study.model.outcome!r}. They look like missing codes, and are used as outcomes. If "
            "they are codes, read the study with them declared (missing_codes, --missing-code), "
            "and analyse it with external_follow_up (bayes-mnar external)."
        )
        for study in plan.studies
        if (codes := likely_codes(study.raw))
    ]


def _waves_answered(plan: DrawnPlan, answers: Answers) -> tuple[int, list[str]]:
    """A later wave of which nothing has come back is still in the field, and has not refused."""
    number, latest = len(plan.waves), plan.waves[-1].selected
    if number == 1 or (earlier := plan.waves[-2].answers) is None:
        return number, []
    is_open = latest & ~np.isin(earlier.codes, [Status.ANSWERED, Status.INELIGIBLE])
    if not is_open.any() or not np.isin(answers.codes[is_open], [0, Status.PENDING]).all():
        return number, []
    text = (
        f"Provisional: nothing has come back from the {latest.sum():,} contacts of wave {number}, "
        f"so these results are those of wave {number - 1}. If none of them answered, say so in the "
        "column 'status'."
    )
    return number - 1, [warn(text, kind=Kind.PROVISIONAL)]


def fieldwork_notes(ids: pd.Index, answers: Answers, contacted: Flags) -> list[str]:
    """The contacts that are pending or ineligible, the late answers, and those that changed."""
    notes: list[str] = []
    if count := np.sum(contacted & (answers.codes == Status.PENDING)):
        text = (
            f"Provisional: {count:,} of the {contacted.sum():,} contacts are pending. The results "
            "rest on those who have answered so far, and may change once the others are settled."
        )
        notes.append(warn(text, kind=Kind.PROVISIONAL))
    if count := np.sum(contacted & (answers.codes == Status.INELIGIBLE)):
        notes.append(
            f"{count:,} of the {contacted.sum():,} contacts were ineligible. They are not "
            "refusals: the results are for the eligible units, and the contacts show how many of "
            "the missing units those are."
        )
    if (late := ~contacted & (answers.codes == Status.ANSWERED)).any():
        text = (
            f"Late answers: {late.sum():,} units gave an outcome but were never selected: "
            f"{listing(ids[late])}. They are kept on record and left out of the analysis, because "
            "the contacts already stand for them. Check the ids. Give the status 'respondent' to "
            "any that answered before the first wave went out. If they are a later wave's "
            "contacts, use the plan that holds that wave."
        )
        notes.append(warn(text))
    if changes := answers.changes:
        shown = (f"{c.column} of id {c.id} from {c.before} to {c.after}" for c in changes[:8])
        many = "1 answer" if len(changes) == 1 else f"{len(changes):,} answers"
        text = (
            f"{many} changed between two tables: {'; '.join(shown)}"
            f"{' and more' * (len(changes) > 8)}. The later ones are used, and both are on record."
        )
        notes.append(warn(text))
    return notes
