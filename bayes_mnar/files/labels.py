"""What can be wrong with a column of labels, whether it comes from a file or a data frame."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from bayes_mnar.errors import listing
from bayes_mnar.files.markers import MARKERS
from bayes_mnar.files.numerals import is_number
from bayes_mnar.names import quoted

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\d{4}([-/])\d\d?\1\d\d?([ T].*)?|(19|20)\d\d-[01]\d|\d\d?([-./])\d\d?\4\d\d(\d\d)?( .*)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?.*|{_MONTH} \d\d?,? \d{{4}}.*|\d\d?:\d\d(:\d\d)?",
    re.IGNORECASE,
)
_MANY = 10


def as_categories(name: str) -> str:
    """The advice for a column that is meant as categories."""
    return f"write C({quoted(name)}) in the formula"


def spelling_faults(levels: Sequence[str]) -> list[str]:
    """Clauses on labels that may be one category, or no value at all."""
    alike: dict[str, list[str]] = {}
    for label in levels:
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        alike.setdefault(key.lstrip("0") if key.isdigit() else key.rstrip("."), []).append(label)
    faults = []
    if twins := [label for group in alike.values() if len(group) > 1 for label in group]:
        faults.append(
            f"has labels that differ only in case, spacing or padding: {listing(twins)}. They are "
            "read as different categories. Spell them alike if they are the same."
        )
    if markers := [label for label in levels if label.strip() in MARKERS]:
        faults.append(
            f"has {listing(markers)}, read as a category. If that means no value, set it to NaN."
        )
    return faults


def kind_faults(
    name: str, levels: Sequence[str], show: Callable[[list[str]], str] = listing
) -> list[str]:
    """Clauses on labels that may not be categories at all."""
    if levels and all(map(_DATE.fullmatch, levels)):
        return [
            "holds dates or times, which are read as categories. Use days or years instead, or "
            f"{as_categories(name)}."
        ]
    numbers = [label for label in levels if is_number(label)]
    if 0 < len(numbers) < len(levels):
        return [
            f"is read as categories, but mixes words with {show(numbers)}. Correct the words "
            f"if it is a quantity, or else {as_categories(name)}."
        ]
    if len(numbers) > _MANY:
        return [
            f"has {len(numbers):,} numbers that are read as categories. Make it numeric if it is "
            f"a quantity, or else {as_categories(name)}."
        ]
    return []
