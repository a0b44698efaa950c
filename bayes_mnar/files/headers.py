"""Finding the header row among a file's first rows, and the wanted columns in it."""

import re
import statistics
import unicodedata
from collections.abc import Collection, Sequence

from bayes_mnar.errors import DataError, format_list, suggest_name
from bayes_mnar.files.grid import MISSING_MARKERS, Cell
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.safe_csv import clean_text

Row = tuple[int, Sequence[Cell]]
"""A row's number in the file, and its cells. It is a plain tuple, as there may be millions."""
HEAD_ROWS = 100
"""How many rows are searched for the header."""

_MAX_CHARACTERS_SHOWN = 40
_ACCENT = re.compile("[\u0300-\u036f]")
"""A combining accent."""
_WORD_BREAK = re.compile(r"[\s_]+")
"""A run of spaces or underscores."""
_QUALTRICS_PREFIX = '{"ImportId"'
"""The start of each cell in the last header row of a Qualtrics export."""


def normalise_name(name: str) -> str:
    """Return a name without case and accents, and with each break between words as one space."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return _WORD_BREAK.sub(" ", _ACCENT.sub("", letters)).strip()


def to_texts(cells: Sequence[Cell]) -> list[str]:
    """Return cells as trimmed text."""
    return [clean_text(str(cell)) for cell in cells]


def list_filled(cells: Sequence[Cell]) -> list[str]:
    """Return the trimmed text of the cells that are not empty."""
    return [text for text in to_texts(cells) if text]


def quote_rows(rows: Sequence[Row]) -> str:
    """List rows for a message, each with its first cells, as in "row 9 ('Total', '12')"."""
    quoted = []
    for number, cells in rows:
        beginnings = (text[:_MAX_CHARACTERS_SHOWN] for text in list_filled(cells))
        quoted.append(f"row {number} ({format_list(beginnings, 3)})")
    return ", ".join(quoted)


def has_only_numbers(cells: Sequence[Cell]) -> bool:
    """Return whether every filled cell of a row is a number, which is true of no header."""
    return all(map(is_number, list_filled(cells)))


def count_matches(cells: Sequence[Cell], names: Collection[str]) -> int:
    """Count the `names` that a row holds, ignoring case, accents and spacing."""
    if not names:
        return 0
    return len(set(map(normalise_name, names)) & set(map(normalise_name, list_filled(cells))))


def find_header(head: Sequence[Row], names: Collection[str]) -> int:
    """Return the position of the header among the first rows of a file.

    It is the row with the most of the wanted `names`, preferring one with several cells. If no row
    has any, it is the first that is as full as a typical row and is not a comment.
    """
    n_filled = [len(list_filled(cells)) for _, cells in head]
    n_matches = [count_matches(cells, names) for _, cells in head]
    if any(n_matches):
        return max(range(len(head)), key=lambda row: (n_matches[row], n_filled[row] > 1))

    n_typical = statistics.median_low([count for count in n_filled if count] or [0])
    n_needed = max(n_typical, min(2, max(n_filled)))
    for row, (_, cells) in enumerate(head):
        if not n_filled[row]:
            continue
        first_text = clean_text(str(cells[0]))
        # R and pandas leave the header of the row names empty.
        lacks_only_first = not first_text and n_filled[row] == len(cells) - 1
        n_names = len(cells) if lacks_only_first else n_filled[row]
        if n_names >= n_needed and not first_text.startswith("# "):
            return row
    return n_filled.index(max(n_filled))


def count_further_header_rows(rows: Sequence[Row], id_position: int | None) -> int:
    """Count the filled rows under a header that belong to it: questions, units or export ids."""
    table = [to_texts(cells) for _, cells in rows if list_filled(cells)]
    for count, cells in enumerate(table[:3], 1):
        if all(text.startswith(_QUALTRICS_PREFIX) for text in list_filled(cells)):
            return count
    has_enough_rows = len(table) >= 4
    if has_enough_rows and _is_second_header(table[0], table[1:], id_position or 0):
        return 1
    return 0


def _is_second_header(first_row: list[str], later_rows: list[list[str]], id_position: int) -> bool:
    """Return whether the first row describes the columns, with words above columns of numbers.

    One word among numbers may be a fault in a unit's own row, which must not be skipped. So it
    takes two such words, or one in a row without an id.
    """
    if any(map(is_number, list_filled(first_row))):
        return False
    has_id = id_position < len(first_row) and first_row[id_position] != ""
    n_words_above_numbers = 0
    for position, text in enumerate(first_row):
        cells_below = [cells[position] for cells in later_rows if position < len(cells)]
        values_below = [cell for cell in cells_below if cell not in MISSING_MARKERS]
        if text in MISSING_MARKERS or not values_below:
            continue
        if all(map(is_number, values_below)):
            n_words_above_numbers += 1
        # A text that recurs below is a unit's label, or a word such as "refused". In a row without
        # an id that proves nothing, since an answer can head its own column.
        elif has_id and text in values_below:
            return False
    return n_words_above_numbers >= (2 if has_id else 1)


def has_row_names(header: Sequence[Cell], rows: Sequence[Row]) -> bool:
    """Return whether each row starts with a distinct name that has no header, as R writes them."""
    are_one_longer = all(len(cells) == len(header) + 1 for _, cells in rows)
    first_cells = {cells[0] for _, cells in rows if cells}
    are_first_cells_distinct = len(first_cells) == len(rows) > 1
    # If the last cells are all empty, the rows merely end in a separator.
    return (
        are_one_longer
        and are_first_cells_distinct
        and any(list_filled(cells[-1:]) for _, cells in rows)
    )


def locate_columns(
    headers: Sequence[str], names: Collection[str], optional: Collection[str], hint: str = ""
) -> dict[str, int]:
    """Return the position of each name: that of its exact header, or else of its loose match.

    A loose match ignores case, accents and spacing. A name without a match is left out if it is
    `optional`, and else refused with the `hint`. An ambiguous match is always refused.
    """
    by_header: dict[str, list[int]] = {}
    by_normalised_header: dict[str, list[int]] = {}
    for position, header in enumerate(headers):
        by_header.setdefault(header, []).append(position)
        if header and header not in names:
            by_normalised_header.setdefault(normalise_name(header), []).append(position)

    name_by_position: dict[int, str] = {}
    for name in names:
        matches = by_header.get(name) or by_normalised_header.get(normalise_name(name), [])
        if len(matches) > 1:
            raise DataError(
                f"More than one column could be {name!r}: "
                f"{format_list(headers[position] for position in matches)} (columns "
                f"{format_list(position + 1 for position in matches)}). Rename or delete all but "
                "one."
            )
        if not matches:
            if name in optional:
                continue
            suggestion = suggest_name(name, filter(None, headers))
            raise DataError(f"There is no column {name!r} in the file. {suggestion}{hint}")
        (position,) = matches
        first_name = name_by_position.setdefault(position, name)
        if first_name != name:
            raise DataError(
                f"Both {first_name!r} and {name!r} match the column {headers[position]!r}. Spell "
                "the name one way."
            )
    return {name: position for position, name in name_by_position.items()}
