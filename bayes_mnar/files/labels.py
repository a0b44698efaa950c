"""Value labels and category labels: what their words mean, and what can be wrong with them.

Stata and SPSS files label numeric codes, as in 8 = "Don't know". A frame carries those labels in
its ``attrs``, under the keys that are defined here.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from bayes_mnar.aliases import Level
from bayes_mnar.errors import format_list
from bayes_mnar.files.grid import MISSING_MARKERS
from bayes_mnar.files.numerals import is_number
from bayes_mnar.frames import to_plain_level
from bayes_mnar.names import quote_column

ValueLabels = dict[str, dict[Any, str]]
"""By column, the label of each code."""

VALUE_LABELS_KEY = "value_labels"
"""The key of a frame's `attrs` that holds its value labels."""
NOT_APPLICABLE_COUNT_KEY = "not_applicable"
"""The key that holds how many rows were left out because the question does not apply to them."""
NOT_APPLICABLE_TOTALS_KEY = "not_applicable_totals"
"""The key that holds, by column, the total of those rows."""
NOT_APPLICABLE_YES_KEY = "not_applicable_yes"
"""The key that holds, by column, how many of those rows said yes."""

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\d{4}([-/])\d\d?\1\d\d?([ T].*)?"  # 2024-03-31, with any time
    r"|(19|20)\d\d-[01]\d"  # 2024-03
    r"|\d\d?([-./])\d\d?\4\d\d(\d\d)?( .*)?"  # 31/03/2024
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?.*"  # 31 Mar 2024
    rf"|{_MONTH} \d\d?,? \d{{4}}.*"  # March 31, 2024
    r"|\d\d?:\d\d(:\d\d)?",  # 14:30
    re.IGNORECASE,
)
"""A date or a time of day, in the common notations."""
_NO_ANSWER = re.compile(
    r"(do ?n.?t|do not|does ?n.?t|does not|did not) (know|answer|remember|recall)\b.*|dk(\W.*)?"
    r"|can(.?t| ?not) (say|choose|remember|recall)|refus(ed|al)\b.*|declined( to .*)?|unknown"
    r"|prefer not to .*|(no|invalid) (valid )?(answer|response|reply)\b.*|(system )?missing( data)?"
    r"|not (answered|ascertained|stated|known|reported)|(item )?non.?response"
    r"|wei(ss|ß) nicht|keine angabe|verweigert|ne sai[st] pas|refus|no (sabe|contesta)\b.*"
)
"""A normalised label for "don't know", "refused" or "missing", in four languages."""
_NOT_APPLICABLE = re.compile(
    r".*\b(not applicable|inapplicable|(does not|doesn.?t) apply|not in universe|not asked"
    r"|(logical|legitimate|valid) skip|ineligible|not eligible|trifft nicht zu \(filter\)"
    r"|sans objet|no aplica)\b.*|n/a|iap|niu|nap"
)
"""A normalised label that says that the question was not asked, in the same languages."""
_NUMERIC_CODE = re.compile(r"-?\d{1,15}(\.\d+)?")
"""A plain number with at most 15 digits before its point."""
_LEADING_CODE = re.compile(r"^(\[-?\d+\]|\(-?\d+\)|-?\d+[.:)=]) ?(?=[^\W\d])")
"""A code in front of a label's words, such as "[8] ", "(8) " or "8. "."""
_PUNCTUATION = re.compile(r"[\W_]")
"""Any character that is neither a letter nor a digit."""
_FILLER = re.compile(r"[?*#_.]+|--+")
"""Signs that only fill an empty cell, such as "???" or "--"."""
_MARKER_WORDS = ("na", "nan", "null", "none", "missing", "blank", "empty")
_MAX_NUMERIC_CATEGORIES = 10
"""More numbers than this, read as categories, may well be a quantity."""


class _ShallowLabels(dict):
    """Value labels that are never copied deeply.

    pandas copies a frame's `attrs` deeply at every step, which a large survey cannot afford.
    """

    def __deepcopy__(self, memo: dict[int, object]) -> "_ShallowLabels":
        return _ShallowLabels(self)


def get_value_labels(data: pd.DataFrame | pd.Series) -> ValueLabels:
    """Return the labels that came with a frame or a column. Numeric codes come as numbers."""
    labels_by_column = _ShallowLabels()
    for name, labels in data.attrs.get(VALUE_LABELS_KEY, {}).items():
        labels_by_column[name] = {as_code(code): str(label) for code, label in labels.items()}
    return labels_by_column


def as_code(value: object) -> Level:
    """Return a code in its standard form: "7" and 7.0 become 7, but "07" and "7.0" stay text."""
    if isinstance(value, str) and _NUMERIC_CODE.fullmatch(value):
        number = to_plain_level(float(value))
        return number if str(number) == value else value
    return to_plain_level(value)


def format_value_labels(labels: Mapping[Any, str]) -> str:
    """List codes with their labels for a message, each as "code = label"."""
    return format_list((f"{code} = {label}" for code, label in labels.items()), 20)


def normalise_label(label: object) -> str:
    """Return a label in lower case, evenly spaced, and without a code in front as in "8. No"."""
    words = unicodedata.normalize("NFKC", str(label)).casefold().split()
    return _LEADING_CODE.sub("", " ".join(words))


def is_no_answer_label(label: object) -> bool:
    """Return whether a label is one such as "Don't know" or "Refused"."""
    return bool(_NO_ANSWER.fullmatch(normalise_label(label).strip("(). ")))


def is_not_applicable_label(label: object) -> bool:
    """Return whether a label says that the question was not asked, as "Logical skip" does."""
    return bool(_NOT_APPLICABLE.fullmatch(normalise_label(label).strip("(). ")))


def is_marker_label(label: object) -> bool:
    """Return whether a label is a sign for no value, such as "##N/A##", "<missing>" or "???"."""
    text = str(label).strip()
    letters = _PUNCTUATION.sub("", text).casefold()
    if not letters:
        return bool(_FILLER.fullmatch(text))
    # Without punctuation, "Na" and "Nan" are names.
    return text in MISSING_MARKERS or (letters in _MARKER_WORDS and not text.isalpha())


def advise_categories(name: str) -> str:
    """Say how to declare that a column holds categories."""
    return f"write C({quote_column(name)}) in the formula"


def describe_spelling_faults(levels: Sequence[str]) -> list[str]:
    """Return clauses on labels that may be one category spelt in two ways, or no value at all.

    Each clause completes a warning that starts with the column's name.
    """
    variants_by_key: dict[str, list[str]] = {}
    for label in levels:
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        key = key.lstrip("0") if key.isdigit() else key.rstrip(".")
        variants_by_key.setdefault(key, []).append(label)
    variants = [label for group in variants_by_key.values() if len(group) > 1 for label in group]
    markers = [label for label in levels if is_marker_label(label) or not label.strip()]

    faults = []
    if variants:
        faults.append(
            "has labels that differ only in case, spacing or padding, and are read as different "
            f"categories. They are {format_list(variants)}. If they are the same category, use one "
            "spelling."
        )
    if markers:
        faults.append(
            f"has {format_list(markers)}, read as a category. If that means no value, set it to "
            "NaN."
        )
    return faults


def describe_type_faults(
    name: str, levels: Sequence[str], format_labels: Callable[[list[str]], str] = format_list
) -> list[str]:
    """Return at most one clause on labels that may be dates or a quantity, and not categories.

    The clause completes a warning that starts with the column's name.
    """
    if levels and all(map(_DATE.fullmatch, levels)):
        return [
            "holds dates or times, which a covariate reads as categories. Use days or years "
            f"instead, or {advise_categories(name)}. In Surv(...), dates can be used directly."
        ]
    numbers = [label for label in levels if is_number(label)]
    if 0 < len(numbers) < len(levels):
        return [
            "is read as categories, but mixes words with numbers. It has "
            f"{format_labels(numbers)}. Correct the words if it is a quantity, or else "
            f"{advise_categories(name)}."
        ]
    if len(numbers) > _MAX_NUMERIC_CATEGORIES:
        return [
            f"has {len(numbers):,} numbers that are read as categories. Make it numeric if it is "
            f"a quantity, or else {advise_categories(name)}."
        ]
    return []
