"""Reading a population's known totals, and matching their categories to a study's columns."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data import columns
from bayes_mnar.data.ids import texts
from bayes_mnar.errors import DataError, format_list, warn
from bayes_mnar.estimators.raking import Margin
from bayes_mnar.files.labels import ValueLabels, value_labels
from bayes_mnar.frames import NOT_RECORDED, require_columns
from bayes_mnar.limits import require_within

Totals: TypeAlias = Mapping[str, Mapping[Any, float] | pd.Series] | pd.DataFrame | None
TABLE = ("variable", "category", "total")
"""The columns of a table of totals."""
_MOST_CATEGORIES = 2000
_EXAMPLE = "{'sex': {'F': 5200, 'M': 4800}}"


def margins_of(phases: Phases, totals: Totals) -> tuple[Margin, ...]:
    """The `totals` on a study's units, checked against each other."""
    if totals is None:
        return ()
    given = _stated(totals)
    require_within(sum(map(len, given.values())), _MOST_CATEGORIES, "totals", "Merge categories.")
    if outcomes := [name for name in given if name in _outcome_columns(phases)]:
        raise DataError(
            f"{format_list(outcomes)} is an outcome. Totals are for columns that are known without "
            "the follow-up."
        )
    if (responded := phases.study.sample.responded) in given:
        raise DataError(
            f"{responded!r} says who responded to this study, so the population has no totals of "
            "it. The weights already allow for it: leave it out of the totals."
        )
    labels, table = labels_of(phases), phases.columns(list(given))
    margins = [_margin(name, table[name], own, labels.get(name, {})) for name, own in given.items()]
    sums = np.array([np.nansum(margin.totals) for margin in margins])
    if np.ptp(sums) > 1e-6 * sums.max():
        each = ", ".join(f"{total:,.10g} for {n!r}" for n, total in zip(given, sums, strict=True))
        raise DataError(
            f"The totals contradict each other: they add up to {each}. Every column must add up to "
            "the same population. If they differ by rounding, scale them to one sum."
        )
    return tuple(
        m._replace(totals=m.totals * (sums[0] / s)) for m, s in zip(margins, sums, strict=True)
    )


def labels_of(phases: Phases) -> ValueLabels:
    """The labels of the codes in the study's columns, and in the others of the user's table."""
    others = {} if phases.data is None else value_labels(phases.data)
    return others | phases.study.sample.value_labels


def raking_notes(phases: Phases) -> list[str]:
    """What was raked to, with a warning if the totals may be those of another population."""
    if not phases.margins:
        return []
    names, size = format_list(m.name for m in phases.margins), np.nansum(phases.margins[0].totals)
    notes = [
        f"The weights were raked to the totals of {names}, which add up to {size:,.10g} and are "
        "taken as exact."
    ]
    if not phases.covered.all():
        text = (
            "The follow-up covers only a part of the study. If the totals are those of the whole "
            "population, raking makes that part stand for the rest, which the data cannot check."
        )
        notes.append(warn(text))
    return notes


def _outcome_columns(phases: Phases) -> set[str]:
    return {s.column for s in (phases.follow_up.studies if phases.follow_up else [phases.study])}


def _stated(totals: Any) -> dict[str, pd.Series]:
    if isinstance(totals, pd.DataFrame):
        require_columns(totals, TABLE, "the table of totals")
        groups = totals.groupby(TABLE[0], sort=False, dropna=False, observed=True)
        totals = {name: rows.set_index(TABLE[1])[TABLE[2]] for name, rows in groups}
    if not isinstance(totals, Mapping) or not totals:
        raise DataError(
            f"totals takes a dict such as {_EXAMPLE}, or a table with the columns {format_list(TABLE)}."
        )
    found = {}
    for name, own in totals.items():
        if isinstance(own, Real) or not isinstance(own, Mapping | pd.Series) or not len(own):
            raise DataError(
                f"The totals of {name!r} need a number for each category, as in {_EXAMPLE}. Cut a "
                "numeric column into bands first."
            )
        if any(isinstance(total, Mapping | pd.Series) for _, total in own.items()):
            raise DataError(
                f"The totals of {name!r} are nested. For the totals of two columns together, cross "
                "them into one column, such as 'sex_by_age', and give a total for each of its "
                "categories."
            )
        keys = pd.Index(list(own.keys()), dtype=object, tupleize_cols=False)
        values = columns.numbers(
            pd.Series([v for _, v in own.items()], keys, name=f"totals of {name}")
        )
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise DataError(
                f"The total of the category {format_list(keys[bad])} of {name!r} is empty, negative or "
                "infinite. Give the number of the population's units in it."
            )
        found[name] = pd.Series(values, keys)
    return found


def _words(values: Any) -> pd.Index:
    """Categories as text, so that 1, 1.0 and '1' agree."""
    found = texts(pd.Series(list(values), dtype=object))
    return pd.Index([text.removesuffix(".0") or NOT_RECORDED for text in found], dtype=object)


def _match_categories(
    name: str, stated: pd.Index, held: pd.Index, labels: Mapping[Any, str]
) -> pd.Index:
    """Return the `stated` categories as the data hold them, whether named by code or by label."""
    code_of = dict(zip(labels.values(), _words(labels), strict=True))
    if not stated.isin(held).all() and stated.isin([*code_of, NOT_RECORDED]).all():
        # All are labels, although some such as "1" may look like another category's code.
        return pd.Index([code_of.get(category, category) for category in stated], dtype=object)
    colliding = [k for k in stated if k in held and code_of.get(k, k) != k]
    if colliding and any(k in code_of and k not in held for k in stated):
        raise DataError(
            f"In the totals of {name!r}, {format_list(colliding)} is the code of one category and the "
            "label of another. Name all its categories by their codes, or all by their labels."
        )
    # One of the two files may have lost the leading zeros of a code.
    by_digits = {category.lstrip("0"): category for category in held if category.isdigit()}
    if len(by_digits) < sum(category.isdigit() for category in held):
        by_digits = {}
    matched = []
    for category in stated:
        if category not in held and category in code_of:
            category = code_of[category]
        elif category not in held and category.isdigit():
            category = by_digits.get(category.lstrip("0"), category)
        matched.append(category)
    return pd.Index(matched, dtype=object)


def _margin(name: str, column: pd.Series, totals: pd.Series, labels: Mapping[Any, str]) -> Margin:
    """A category is named by its code, or by its label in the study's file."""
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    held, stated = _words(distinct), _words(totals.index)
    stated = _match_categories(name, stated, held, labels)
    if stated.has_duplicates:
        raise DataError(
            f"The totals of {name!r} have the category {format_list(stated[stated.duplicated()])} "
            "twice. Give each once."
        )
    categories = stated.append(held.difference(stated))
    if not held.isin(stated).any():
        raise DataError(
            f"The totals of {name!r} have the categories {format_list(stated)}, and the data have "
            f"{format_list(held)}. Spell them alike."
        )
    known = totals.set_axis(stated).reindex(categories).to_numpy()
    return Margin(name, categories, known, categories.get_indexer(held)[codes])
