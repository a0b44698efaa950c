"""Narrowing the printed table of a design, a budget or a comparison to the width of a terminal."""

from collections.abc import Iterable

import pandas as pd

from bayes_mnar.display import format_cells

_MAX_WIDTH = 100


def narrow_table(table: pd.DataFrame, optional_columns: Iterable[str]) -> pd.DataFrame:
    """Drop the optional columns, in their order, until the printed table fits in 100 columns."""
    for column in optional_columns:
        if _measure_width(table) <= _MAX_WIDTH:
            break
        table = table.drop(columns=column, errors="ignore")
    return table


def _measure_width(table: pd.DataFrame) -> int:
    return max(map(len, format_cells(table).to_string().splitlines()))
