"""Notes that several analyses share: whom they leave out, what they assume, and extreme values."""

import numpy as np

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.errors import format_list, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.hypothesis_tests.verdict import find_extreme_values
from bayes_mnar.notes import Kind, Note
from bayes_mnar.numerics.compiled import Floats, Integers

MIN_EFFECTIVE_SIZE = 50
"""The effective number of recovered outcomes below which an interval gets a warning."""


def warn_of_incomplete_coverage(phases: Phases) -> list[Note]:
    """Warn if the estimates leave out part of the study.

    They leave out the units whose selection probability was 0, and the groups in which no contact
    answered.
    """
    follow_up = phases.follow_up
    if follow_up is None or phases.covered.all():
        return []
    is_missing = phases.study.recoverable
    n_covered = phases.covered.sum()
    n_never_selected = np.sum(is_missing & (follow_up.probability == 0))
    messages = []
    if n_never_selected:
        where = f"with {follow_up.rule}" if follow_up.has_region else "that could have been drawn"
        messages.append(
            f"{n_never_selected:,} of the {is_missing.sum():,} missing units had no chance of "
            f"follow-up, so nothing is known of them. The estimates cover only the {n_covered:,} "
            f"units {where}, and not all {len(is_missing):,}. For the whole study see bounds() or "
            "the posterior. A design with purpose='both' gives a chance to every unit that "
            "can be reached and paid for."
        )
    if follow_up.silent:
        messages.append(
            f"None of the contacts with {format_list(follow_up.silent)} answered, so nothing is "
            "known of the outcomes missing there. The estimates cover only the "
            f"{n_covered:,} units elsewhere, and not all {len(is_missing):,}. For the "
            "whole study see bounds()."
        )
    return [warn(message) for message in messages]


def describe_ineligible_contacts(phases: Phases) -> list[str]:
    """Say what ineligible contacts mean for the table of estimates, if there were any."""
    if phases.follow_up is None or not phases.follow_up.ineligible.any():
        return []
    message = (
        "An answer that ignores the follow-up cannot leave out the ineligible, which is part "
        "of its bias."
    )
    return [message, *describe_unknown_eligibility(phases)]


def describe_unknown_eligibility(phases: Phases) -> list[str]:
    """Say what is assumed of the contacts who were not reached, if some may be ineligible.

    The note is a warning if it rests on contacts for whom no status was recorded.
    """
    follow_up = phases.follow_up
    if follow_up is None or not follow_up.has_unknown_eligibility:
        return []
    message = (
        "A contact who was not reached counts as eligible at the rate seen among those who "
        "were, given the covariates."
    )
    is_unreached = follow_up.approached & ~follow_up.reached
    n_unstated = np.sum(is_unreached & (follow_up.answers.statuses == Status.UNSTATED))
    if not n_unstated:
        return [message]
    message += (
        f" That includes the {n_unstated:,} contacts with neither an outcome nor a status. "
        "Mark any that are known to be eligible as 'refused'."
    )
    return [warn(message)]


def warn_of_unreachable_units(phases: Phases) -> list[Note]:
    """Warn of what is assumed of the missing units that were marked as unreachable, if any."""
    if phases.follow_up is None or not phases.follow_up.lost.any():
        return []
    message = (
        f"{phases.follow_up.lost.sum():,} missing units were unreachable and had no chance. The "
        "recovered units were weighted to stand for them, which assumes that being "
        "reachable does not depend on the outcome, given the covariates. See the "
        "estimate's tipping point"
    )
    message += "." if phases.follow_up.is_tracing else ", or bounds() for no such assumption."
    return [warn(message, kind=Kind.ANSWERING)]


def describe_extreme_values(
    follow_up: FollowUp, rows: Integers, values: Floats, remedy: str
) -> list[Note]:
    """Name the few outcomes that account for most of the variance, if there are such.

    `values` are the outcomes of the study's `rows`, on the scale of the analysis.
    """
    extreme_rows = rows[find_extreme_values(values)]
    if not len(extreme_rows):
        return []
    listing = ", ".join(
        f"{follow_up.known[row]:,.10g} (id {follow_up.ids.text[row]})" for row in extreme_rows
    )
    outcome = follow_up.study.model.outcome
    message = (
        f"Most of the variance of {outcome} comes from {listing}, far from all the others. {remedy}"
    )
    if follow_up.recovered[extreme_rows].all():
        # A recovered value so far out was warned of when it was recorded.
        return [Note(message)]
    return [warn(message)]
