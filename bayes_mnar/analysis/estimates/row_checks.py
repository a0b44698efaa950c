"""The notes on rows of a table of estimates that are absent or unreliable.

They are written for the whole table, so that one cause gives one warning, however many outcomes,
groups, quantiles or coefficients it concerns.
"""

from collections.abc import Sequence

import numpy as np

from bayes_mnar.analysis.caveats import (
    MAX_ROWS_IN_NOTE,
    MAX_ROWS_IN_WARNING,
    warn_of_small_effective_size,
)
from bayes_mnar.analysis.estimates.rows import EstimateRows
from bayes_mnar.errors import format_list, warn


def check_rows(labelled_parts: Sequence[tuple[EstimateRows, list[str]]]) -> list[str]:
    """Return the notes on a table, which is given as its parts with their rows' labels in it."""
    without_estimate = []
    without_interval = []
    truncated = []
    tied = []
    effective_sizes = {}
    for part, labels in labelled_parts:
        for label, row in zip(labels, part.table.itertuples(), strict=True):
            if np.isnan(row.estimate):
                without_estimate.append(label)
            elif np.isnan(row.se):
                without_interval.append(label)
            if row.Index in part.truncated_labels:
                truncated.append(label)
            if row.Index in part.quantile_labels and row.low == row.high:
                tied.append(label)
            if not np.isnan(row.effective):
                effective_sizes[label] = row.effective
    return [
        *_warn_of_absent_estimates(without_estimate),
        *_warn_of_absent_intervals(without_interval),
        *warn_of_small_effective_size(effective_sizes),
        *_warn_of_truncated_intervals(truncated),
        *_describe_tied_quantiles(tied),
    ]


def _warn_of_absent_estimates(labels: list[str]) -> list[str]:
    if not labels:
        return []
    message = (
        "Some rows have no corrected estimate, because no outcome was recovered in a group on "
        f"which they depend. That applies to {format_list(labels, MAX_ROWS_IN_WARNING)}. Merge "
        "groups, recover more outcomes, or use bounds()."
    )
    return [warn(message)]


def _warn_of_absent_intervals(labels: list[str]) -> list[str]:
    if not labels:
        return []
    message = (
        "Some estimates have no interval, because they are based on one cluster or unit, on strata "
        "with one cluster each, or on identical outcomes. That applies to "
        f"{format_list(labels, MAX_ROWS_IN_WARNING)}. Merge small groups."
    )
    return [warn(message)]


def _warn_of_truncated_intervals(labels: list[str]) -> list[str]:
    """Warn of the quantiles whose interval ends at the most extreme known value."""
    if not labels:
        return []
    message = (
        "Some quantiles' intervals may be too short, because they end at the most extreme known "
        f"value. That applies to {format_list(labels, MAX_ROWS_IN_WARNING)}. Use a less extreme "
        "quantile, or larger groups."
    )
    notes: list[str] = [warn(message)]
    if len(labels) > MAX_ROWS_IN_WARNING:  # The table does not show which they are.
        listing = format_list(labels, MAX_ROWS_IN_NOTE)
        notes.append(f"The quantiles whose intervals may be too short are {listing}.")
    return notes


def _describe_tied_quantiles(labels: list[str]) -> list[str]:
    """Explain the quantiles whose interval is a single value, because of ties in the outcome."""
    if not labels:
        return []
    return [
        "A quantile's interval has no width if many units share its value. No other value is then "
        "plausible, and the standard error of 0 has no meaning. That applies to "
        f"{format_list(labels, MAX_ROWS_IN_WARNING)}."
    ]
