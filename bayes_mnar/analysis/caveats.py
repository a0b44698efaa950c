"""Notes that several analyses share: whom they leave out, what they assume, and extreme values."""

from collections.abc import Mapping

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
MAX_ROWS_IN_WARNING = 2
"""A warning names so many rows of a table, and a note names the others."""
MAX_ROWS_IN_NOTE = 50


def warn_of_small_follow_up() -> Note:
    """Warn that the whole follow-up has a small effective sample size.

    The text has no figures of the study, so that every analysis raises the same warning.
    """
    return warn(
        f"The effective sample size of the follow-up is under {MIN_EFFECTIVE_SIZE}, so confidence "
        "intervals may be too short. That matters most for a skewed or rare outcome. Recover more "
        "outcomes if you can, or else report this limitation."
    )


def warn_of_small_effective_size(sizes: Mapping[str, float]) -> list[str]:
    """Return one warning and one note, if some estimates have a small effective sample size.

    `sizes` holds the effective sample size of each estimate, by its label.
    """
    small_sizes = {label: size for label, size in sizes.items() if size < MIN_EFFECTIVE_SIZE}
    if not small_sizes:
        return []
    smallest = min(round(min(small_sizes.values())), MIN_EFFECTIVE_SIZE - 1)
    if len(sizes) == 1:
        return [warn_of_small_follow_up(), f"The effective sample size is {smallest}."]
    if len(small_sizes) == len(sizes):
        return [warn_of_small_follow_up(), f"The smallest effective sample size is {smallest}."]

    message = (
        f"The effective sample size is under {MIN_EFFECTIVE_SIZE} for some estimates, so their "
        "confidence intervals may be too short. That applies to "
        f"{format_list(small_sizes, MAX_ROWS_IN_WARNING)}. Recover more outcomes, or merge groups."
    )
    note = (
        f"The smallest effective sample size is {smallest}, and it is under {MIN_EFFECTIVE_SIZE} "
        f"for {format_list(small_sizes, MAX_ROWS_IN_NOTE)}."
    )
    return [warn(message), note]


def warn_of_incomplete_coverage(phases: Phases) -> list[str]:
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
    coverage = f"The estimates cover only {n_covered:,} of the {len(is_missing):,} units"
    notes: list[str] = []
    if n_never_selected:
        message = (
            f"{coverage}, because {n_never_selected:,} of the {is_missing.sum():,} missing units "
            "had a selection probability of 0. For the whole study, use bounds() or the posterior."
        )
        where = f"with {follow_up.rule}" if follow_up.has_region else "that could have been drawn"
        note = (
            f"The estimates are for the units {where}. A design with purpose='both' gives a "
            "positive selection probability to every unit that can be reached and paid for."
        )
        notes += [warn(message), note]
    if follow_up.silent:
        message = (
            f"{coverage}, because in some groups no contact answered. None of the contacts with "
            f"{format_list(follow_up.silent)} answered. For the whole study, use bounds()."
        )
        notes.append(warn(message))
    return notes


def describe_ineligible_contacts(phases: Phases) -> list[str]:
    """Say what ineligible contacts mean for the table of estimates, if there were any."""
    if phases.follow_up is None or not phases.follow_up.ineligible.any():
        return []
    message = (
        "An estimate that ignores the follow-up cannot exclude the ineligible units, which is part "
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
        "Contacts who were not reached are assumed to be eligible at the same rate as those who "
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
        f"The estimates assume that the {phases.follow_up.lost.sum():,} unreachable missing units "
        "have the same outcomes as recovered units with the same covariates. To see how much that "
        "matters, use tipping_point()"
    )
    message += "." if phases.follow_up.is_tracing else " or bounds()."
    return [warn(message, kind=Kind.ANSWERING)]


def describe_extreme_values(follow_up: FollowUp, rows: Integers, values: Floats) -> list[Note]:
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
        f"A few extreme values account for most of the variance of {outcome}, and dominate the "
        f"results. They are {listing}. Correct any errors. Otherwise test log1p() of the outcome "
        "in missingness=, and estimate quantiles= too."
    )
    if follow_up.recovered[extreme_rows].all():
        # A recovered value so far out was warned of when it was recorded.
        return [Note(message)]
    return [warn(message)]
