"""Whom a rule favours: the selection probability in groups of each covariate.

Designs and plans both show this table, and a sentence that sums it up.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.display import format_number
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags, Floats

_MAX_DISTINCT_VALUES = 7
"""A numeric covariate with more values than this is grouped into fifths."""
_QUINTILES = (0.2, 0.4, 0.6, 0.8)
_NEGLIGIBLE_RANGE = 0.01
"""Selection probabilities that differ by less than this are said to be about the same."""
_RANGE_BEYOND_GROUPS = 3.0
"""If the units' range is this many times that of the groups, the groups do not describe it."""


class Grouping(NamedTuple):
    """The groups of one covariate."""

    codes: np.ndarray
    """The number of each row's group."""
    labels: list[str]
    """Each group in words that can follow the covariate's name, such as "= F" or "up to 40"."""


def tabulate_selection(
    frame: pd.DataFrame, n_missing: Floats, probability: Floats, selected: Flags | None = None
) -> pd.DataFrame:
    """Tabulate the missing units and the contacts in each level, or fifth, of each covariate.

    Parameters
    ----------
    frame : DataFrame
        Rows of covariates.
    n_missing : ndarray
        The number of missing units at each row.
    probability : ndarray
        Each row's selection probability.
    selected : ndarray of bool, optional
        The rows that a plan drew. Without it, the contacts are the number expected.

    Returns
    -------
    DataFrame
        The columns missing, contacts and probability, indexed by covariate and group. The
        covariates between whose groups the probability varies most come first.
    """
    overall_probability = n_missing @ probability / n_missing.sum()
    tables = {
        name: _tabulate_groups(group_covariate(column, n_missing), n_missing, probability, selected)
        for name, column in frame.items()
    }
    if not tables:
        return pd.DataFrame(columns=["missing", "contacts", "probability"])
    sum_of_squares = {
        name: table["missing"] @ (table["probability"] - overall_probability) ** 2
        for name, table in tables.items()
    }
    order = sorted(tables, key=lambda name: -sum_of_squares[name])
    return pd.concat({name: tables[name] for name in order}, names=["covariate", "group"])


def _tabulate_groups(
    grouping: Grouping, n_missing: Floats, probability: Floats, selected: Flags | None
) -> pd.DataFrame:
    """Return the table for one covariate, without the groups that have no missing units."""
    codes, labels = grouping
    group_sizes = np.bincount(codes, n_missing, len(labels))
    expected_contacts = np.bincount(codes, n_missing * probability, len(labels))
    is_occupied = group_sizes > 0
    table = pd.DataFrame({"missing": group_sizes, "contacts": expected_contacts}, index=labels)
    table = table[is_occupied]
    table = table.assign(probability=table["contacts"] / table["missing"])
    if selected is None:
        return table
    n_drawn = np.bincount(codes[selected], minlength=len(labels))
    return table.assign(missing=table["missing"].astype(int), contacts=n_drawn[is_occupied])


def describe_selection_table(table: pd.DataFrame, probabilities: Floats, when: str = "") -> str:
    """Name the groups with the highest and lowest selection probability, in one sentence.

    They are those of the table's first covariate. If the missing units' own `probabilities` differ
    far more, their range is given. `when` qualifies the probability, as " so far".
    """
    range_by_group = 0.0 if table.empty else np.ptp(table["probability"].to_numpy())
    low, high = np.quantile(probabilities, [0.05, 0.95])
    if high - low > max(_RANGE_BEYOND_GROUPS * range_by_group, 2 * _NEGLIGIBLE_RANGE):
        return (
            f"The selection probability{when} lies between {low:.0%} and {high:.0%} for 90% of "
            "the missing units. No single covariate explains that range, because survey weights, "
            "costs and answer rates also affect it."
        )
    if range_by_group < _NEGLIGIBLE_RANGE:
        return "All missing units have about the same selection probability."
    name = table.index[0][0]
    probability = table.loc[name, "probability"]
    return (
        f"The selection probability{when} depends most on {name}: it is {probability.max():.0%} "
        f"for {name} {probability.idxmax()} and {probability.min():.0%} for {name} "
        f"{probability.idxmin()}."
    )


def group_covariate(column: pd.Series, weights: Floats) -> Grouping:
    """Group a covariate by its levels, by its few values, or else into fifths.

    The fifths are those of the rows weighted by `weights`. Missing values of the covariate form a
    group of their own.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        labels = [level if level == NOT_RECORDED else f"= {level}" for level in levels]
        return Grouping(column.cat.codes.to_numpy(), labels)
    is_recorded = column.notna().to_numpy()
    if is_recorded.all():
        return _group_numbers(column.to_numpy(), weights)
    if not is_recorded.any():
        return Grouping(np.full(len(column), 0), [NOT_RECORDED])

    # The small addition keeps the fifths defined if the recorded rows have no weight.
    recorded = _group_numbers(column[is_recorded].to_numpy(), weights[is_recorded] + 1e-12)
    codes = np.full(len(column), len(recorded.labels))
    codes[is_recorded] = recorded.codes
    return Grouping(codes, [*recorded.labels, NOT_RECORDED])


def _group_numbers(values: np.ndarray, weights: Floats) -> Grouping:
    """Group numbers by their distinct values if those are few, and else by weighted quintiles."""
    distinct_values, codes = np.unique(values, return_inverse=True)
    if len(distinct_values) <= _MAX_DISTINCT_VALUES:
        return Grouping(codes, [f"= {value:g}" for value in distinct_values])
    cumulative_shares = np.cumsum(np.bincount(codes, weights)) / weights.sum()
    cuts = np.unique(distinct_values[cumulative_shares.searchsorted(_QUINTILES)])
    texts = [format_number(float(cut)) for cut in cuts]
    if len(set(texts)) < len(texts):  # Rounding has made two cuts look the same.
        texts = [f"{cut:.12g}" for cut in cuts]
    middle = [f"over {low} to {high}" for low, high in pairwise(texts)]
    return Grouping(cuts.searchsorted(values), [f"up to {texts[0]}", *middle, f"over {texts[-1]}"])
