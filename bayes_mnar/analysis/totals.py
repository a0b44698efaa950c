"""Reading a population's known totals, and matching their categories to a study's columns.

The result is a `Margin` for each column, to which the estimates and the weights are raked.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data import columns
from bayes_mnar.data.ids import format_ids
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.estimators.raking import Margin
from bayes_mnar.files.labels import ValueLabels, get_value_labels
from bayes_mnar.frames import NOT_RECORDED, require_columns
from bayes_mnar.limits import require_within

PopulationTotals: TypeAlias = Mapping[str, Mapping[Any, float] | pd.Series] | pd.DataFrame | None
"""The argument ``totals=``: each column's totals by category, or a table of them."""

TOTALS_COLUMNS = ("variable", "category", "total")
"""The columns of a table of totals."""
_MAX_CATEGORIES = 2000
_SUM_TOLERANCE = 1e-6
"""The relative difference up to which two columns' totals add up to the same population."""
_EXAMPLE = "{'sex': {'F': 5200, 'M': 4800}}"


def build_raking_margins(phases: Phases, totals: PopulationTotals) -> tuple[Margin, ...]:
    """Check the user's `totals`, and return a raking margin for each of their columns.

    All the margins add up to exactly the same population size, that of the first.
    """
    if totals is None:
        return ()
    totals_by_column = _read_totals(totals)
    names = list(totals_by_column)
    n_categories = sum(len(column_totals) for column_totals in totals_by_column.values())
    require_within(n_categories, _MAX_CATEGORIES, "totals", "Merge categories.")
    _require_known_without_follow_up(phases, names)

    labels = collect_value_labels(phases)
    table = phases.select_columns(names)
    margins = [
        _build_margin(name, table[name], column_totals, labels.get(name, {}))
        for name, column_totals in totals_by_column.items()
    ]
    sizes = np.array([np.nansum(margin.totals) for margin in margins])
    if np.ptp(sizes) > _SUM_TOLERANCE * sizes.max():
        listing = ", ".join(
            f"{size:,.10g} for {name!r}" for name, size in zip(names, sizes, strict=True)
        )
        raise DataError(
            f"The totals contradict each other: they add up to {listing}. Every column must add up "
            "to the same population. If they differ by rounding, scale them to one sum."
        )
    return tuple(
        margin._replace(totals=margin.totals * (sizes[0] / size))
        for margin, size in zip(margins, sizes, strict=True)
    )


def collect_value_labels(phases: Phases) -> ValueLabels:
    """Return the labels of the codes in the study's columns and in the user's other columns."""
    table_labels = {} if phases.data is None else get_value_labels(phases.data)
    return table_labels | phases.study.sample.value_labels


def describe_raking(phases: Phases) -> list[str]:
    """Say what was raked to, and warn if the totals may be those of another population."""
    if not phases.margins:
        return []
    names = format_list(margin.name for margin in phases.margins)
    population_size = np.nansum(phases.margins[0].totals)
    notes = [
        f"The weights were raked to the totals of {names}, which add up to "
        f"{population_size:,.10g} and are taken as exact."
    ]
    if not phases.covered.all():
        message = (
            "The follow-up covers only part of the study, so raking makes that part represent the "
            "rest, which the data cannot check. Give the totals of the covered part, if you have "
            "them."
        )
        notes.append(warn(message))
    return notes


def _require_known_without_follow_up(phases: Phases, names: list[str]) -> None:
    """Refuse totals of an outcome, or of the column that says who responded."""
    studies = phases.follow_up.studies if phases.follow_up else (phases.study,)
    outcome_columns = {study.column for study in studies}
    named_outcomes = [name for name in names if name in outcome_columns]
    if named_outcomes:
        raise DataError(
            f"{format_list(named_outcomes)} is an outcome. Totals are for columns that are known "
            "without the follow-up."
        )
    response_column = phases.study.sample.responded
    if response_column in names:
        raise DataError(
            f"{response_column!r} says who responded to this study, so the population has no "
            "totals of it. The weights already allow for it: leave it out of the totals."
        )


def _read_totals(totals: object) -> dict[str, pd.Series]:
    """Return each column's totals by category, from a dict or from a table of totals."""
    if isinstance(totals, pd.DataFrame):
        require_columns(totals, TOTALS_COLUMNS, "the table of totals")
        variable, category, total = TOTALS_COLUMNS
        groups = totals.groupby(variable, sort=False, dropna=False, observed=True)
        totals = {name: rows.set_index(category)[total] for name, rows in groups}
    if not isinstance(totals, Mapping) or not totals:
        raise DataError(
            f"totals= takes a dict such as {_EXAMPLE}, or a table with the columns "
            f"{format_list(TOTALS_COLUMNS)}."
        )
    return {name: _read_column_totals(name, by_category) for name, by_category in totals.items()}


def _read_column_totals(name: str, totals: object) -> pd.Series:
    """Return one column's totals by category, each of which must be finite and not negative."""
    if isinstance(totals, Real) or not isinstance(totals, Mapping | pd.Series) or not len(totals):
        raise DataError(
            f"The totals of {name!r} need a number for each category, as in {_EXAMPLE}. Cut a "
            "numeric column into bands first."
        )
    cells = [cell for _, cell in totals.items()]
    if any(isinstance(cell, Mapping | pd.Series) for cell in cells):
        raise DataError(
            f"The totals of {name!r} are nested. For the totals of two columns together, cross "
            "them into one column, such as 'sex_by_age', and give a total for each of its "
            "categories."
        )
    categories = pd.Index(list(totals.keys()), dtype=object, tupleize_cols=False)
    values = columns.read_numbers(pd.Series(cells, categories, name=f"totals of {name}"))
    is_invalid = ~(np.isfinite(values) & (values >= 0))
    if is_invalid.any():
        raise DataError(
            f"The total of the category {format_list(categories[is_invalid])} of {name!r} is "
            "empty, negative or infinite. Give the number of the population's units in it."
        )
    return pd.Series(values, categories)


def _build_margin(
    name: str, column: pd.Series, totals: pd.Series, labels: Mapping[Any, str]
) -> Margin:
    """Match one column's `totals` to its values, and find each unit's category.

    The totals may name a category by its code, or by its label in the study's file. A category of
    the data that they do not name gets the total NaN.
    """
    unit_codes, distinct_values = pd.factorize(column, use_na_sentinel=False)
    observed = _format_categories(distinct_values)
    stated = _match_categories(name, _format_categories(totals.index), observed, labels)
    if stated.has_duplicates:
        raise DataError(
            f"The totals of {name!r} have the category {format_list(stated[stated.duplicated()])} "
            "twice. Give each once."
        )
    categories = stated.append(observed.difference(stated))
    if not observed.isin(stated).any():
        raise DataError(
            f"The totals of {name!r} have the categories {format_list(stated)}, and the data have "
            f"{format_list(observed)}. Use the same spelling in both."
        )
    category_totals = totals.set_axis(stated).reindex(categories).to_numpy()
    unit_categories = categories.get_indexer(observed)[unit_codes]
    return Margin(name, categories, category_totals, unit_categories)


def _format_categories(values: Iterable[object]) -> pd.Index:
    """Return categories as text, so that 1, 1.0 and '1' agree. A blank is `NOT_RECORDED`."""
    names = format_ids(pd.Series(list(values), dtype=object))
    return pd.Index([name.removesuffix(".0") or NOT_RECORDED for name in names], dtype=object)


def _match_categories(
    name: str, stated: pd.Index, observed: pd.Index, labels: Mapping[Any, str]
) -> pd.Index:
    """Respell the categories `stated` in the totals as they are `observed` in the data.

    A stated category may be a code, a code's label, or a code with other leading zeros. One that
    matches nothing is left as it is.
    """
    code_by_label = dict(zip(labels.values(), _format_categories(labels), strict=True))
    if not stated.isin(observed).all() and stated.isin([*code_by_label, NOT_RECORDED]).all():
        # All are labels, although some such as "1" may look like another category's code.
        codes = [code_by_label.get(category, category) for category in stated]
        return pd.Index(codes, dtype=object)

    ambiguous = [
        category
        for category in stated
        if category in observed and code_by_label.get(category, category) != category
    ]
    has_label = any(category in code_by_label and category not in observed for category in stated)
    if ambiguous and has_label:
        raise DataError(
            f"In the totals of {name!r}, {format_list(ambiguous)} is the code of one category and "
            "the label of another. Name all its categories by their codes, or all by their labels."
        )

    # One of the two files may have lost the leading zeros of a code.
    numeric_codes = [category for category in observed if category.isdigit()]
    code_by_digits = {code.lstrip("0"): code for code in numeric_codes}
    if len(code_by_digits) < len(numeric_codes):  # The zeros tell some of these codes apart.
        code_by_digits = {}
    matched = []
    for category in stated:
        if category not in observed and category in code_by_label:
            category = code_by_label[category]
        elif category not in observed and category.isdigit():
            category = code_by_digits.get(category.lstrip("0"), category)
        matched.append(category)
    return pd.Index(matched, dtype=object)
