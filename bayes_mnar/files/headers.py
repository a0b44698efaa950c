"""Finding the header row, and the wanted columns in it."""

import re
import statistics
import unicodedata
from collections.abc import Collection, Sequence

from bayes_mnar.errors import DataError, format_list, suggest_name
from bayes_mnar.files.grid import MARKERS, Cell
from bayes_mnar.files.numerals import is_number
from bayes_mnar.files.safe_csv import restore

# A row's number in the file, and its cells.
Row = tuple[int, Sequence[Cell]]
HEAD_ROWS = 100


def loose(name: str) -> str:
    """A name without case and accents, and with any run of spaces or underscores as one space."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return re.sub(r"[\s_]+", " ", re.sub("[\u0300-\u036f]", "", letters)).strip()


def texts(cells: Sequence[Cell]) -> list[str]:
    """A row's cells as trimmed text."""
    return [restore(str(value)) for value in cells]


def filled(cells: Sequence[Cell]) -> list[str]:
    """The text of the cells that are not empty."""
    return [text for text in texts(cells) if text]


def matches(cells: Sequence[Cell], names: Collection[str]) -> int:
    """How many of `names` a row holds."""
    return len({loose(name) for name in names} & set(map(loose, filled(cells)))) if names else 0


def header_index(head: Sequence[Row], names: Collection[str]) -> int:
    """Which of the first rows is the header: the one with the wanted names, else by its shape."""
    counts = [len(filled(cells)) for _, cells in head]
    scores = [(matches(row[1], names), n > 1) for row, n in zip(head, counts, strict=True)]
    if max(scores)[0]:
        return scores.index(max(scores))
    usual = statistics.median_low([count for count in counts if count] or [0])
    needed = max(usual, min(2, max(counts)))
    for index, (_, cells) in enumerate(head):
        if counts[index] and not (first := texts(cells[:1])[0]).startswith("# "):
            # R and pandas leave the header of the row names empty.
            unnamed = not first and counts[index] == len(cells) - 1
            if counts[index] + unnamed >= needed:
                return index
    return counts.index(max(counts))


def continuation(rows: Sequence[Row], id_position: int | None) -> int:
    """How many of the first `rows` under a header belong to it: questions, units or export ids."""
    table = [texts(cells) for _, cells in rows if filled(cells)]
    for count, cells in enumerate(table[:3], 1):
        if all(text.startswith('{"ImportId"') for text in filled(cells)):  # From Qualtrics.
            return count
    if len(table) < 4 or any(map(is_number, filled(table[0]))):
        return 0
    first, worded = table[0], set()
    nameless = not any(first[id_position or 0 :][:1])
    for position, text in enumerate(first):
        below = [c[position] for c in table[1:] if c[position:] and c[position] not in MARKERS]
        if text in MARKERS or not below:
            continue
        if nameless and not all(map(is_number, below)):  # An answer can head its own column.
            continue
        if text in below:  # A unit's label, or a word such as "refused".
            return 0
        if all(map(is_number, below)):
            worded.add(position)
    # One word among numbers may be a unit's own fault, which must not be skipped.
    return int(len(worded) + (nameless and bool(worded)) > 1)


def has_row_names(header: Sequence[Cell], rows: Sequence[Row]) -> bool:
    """Whether every row has one more cell than the header, and a first cell of its own."""
    longer = all(len(cells) == len(header) + 1 for _, cells in rows)
    distinct = len({cells[0] for _, cells in rows if cells}) == len(rows) > 1
    return longer and distinct and any(filled(cells[-1:]) for _, cells in rows)


def all_numbers(cells: Sequence[Cell]) -> bool:
    """Whether a row is numbers only, as no header is."""
    return all(map(is_number, filled(cells)))


def locate(
    headers: Sequence[str], names: Collection[str], optional: Collection[str], hint: str = ""
) -> dict[str, int]:
    """The position of each name: that of its exact header, or else of its loose match."""
    exact: dict[str, list[int]] = {}
    near: dict[str, list[int]] = {}
    for position, header in enumerate(headers):
        exact.setdefault(header, []).append(position)
        if header and header not in names:
            near.setdefault(loose(header), []).append(position)
    owners: dict[int, str] = {}
    for name in names:
        found = exact.get(name) or near.get(loose(name), [])
        if len(found) > 1:
            raise DataError(
                f"More than one column could be {name!r}: {format_list(headers[p] for p in found)} "
                f"(columns {format_list(p + 1 for p in found)}). Rename or delete all but one."
            )
        if not found:
            if name in optional:
                continue
            known = suggest_name(name, filter(None, headers))
            raise DataError(f"There is no column {name!r} in the file. {known}{hint}")
        if owners.setdefault(found[0], name) != name:
            raise DataError(
                f"Both {owners[found[0]]!r} and {name!r} match the column "
                f"{headers[found[0]]!r}. Spell the name one way."
            )
    return {name: position for position, name in owners.items()}
