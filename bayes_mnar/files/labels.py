"""Labels, from a file or a data frame: those of a column's codes, and what can be wrong."""

import re
import shlex
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bayes_mnar.errors import format_list
from bayes_mnar.files.grid import MARKERS
from bayes_mnar.files.numerals import is_number
from bayes_mnar.frames import to_plain_level
from bayes_mnar.names import quote_column

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\d{4}([-/])\d\d?\1\d\d?([ T].*)?|(19|20)\d\d-[01]\d|\d\d?([-./])\d\d?\4\d\d(\d\d)?( .*)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?.*|{_MONTH} \d\d?,? \d{{4}}.*|\d\d?:\d\d(:\d\d)?",
    re.IGNORECASE,
)
_MANY = 10
_MARKER_WORDS = ("na", "nan", "null", "none", "missing", "blank", "empty")
_NO_ANSWER = re.compile(
    r"(do ?n.?t|do not|does ?n.?t|does not|did not) (know|answer|remember|recall)\b.*|dk(\W.*)?"
    r"|can(.?t| ?not) (say|choose|remember|recall)|refus(ed|al)\b.*|declined( to .*)?|unknown"
    r"|prefer not to .*|(no|invalid) (valid )?(answer|response|reply)\b.*|(system )?missing( data)?"
    r"|not (answered|ascertained|stated|known|reported)|(item )?non.?response"
    r"|wei(ss|ß) nicht|keine angabe|verweigert|ne sai[st] pas|refus|no (sabe|contesta)\b.*"
)
_NOT_APPLICABLE = re.compile(
    r".*\b(not applicable|inapplicable|(does not|doesn.?t) apply|not in universe|not asked"
    r"|(logical|legitimate|valid) skip|ineligible|not eligible|trifft nicht zu \(filter\)"
    r"|sans objet|no aplica)\b.*|n/a|iap|niu|nap"
)
ValueLabels = dict[str, dict[Any, str]]
"""By column, the label of each code."""
LEFT_OUT_TOTALS = "not_applicable_totals"
"""The key of a frame's `attrs` that holds the totals of the rows that did not apply."""
LEFT_OUT_YES = "not_applicable_yes"
"""The key that holds, by column, how many of those rows said yes."""
VALUE_LABELS, LEFT_OUT = "value_labels", "not_applicable"
"""The keys of a frame's `attrs` that hold its value labels, and how many rows did not apply."""


class _Codebook(dict):
    """pandas copies a frame's `attrs` deeply at every step, which a large survey cannot afford."""

    def __deepcopy__(self, memo: Any) -> "_Codebook":
        return _Codebook(self)


def value_labels(data: Any) -> ValueLabels:
    """The labels that came with a frame or a column. Codes that are numbers come as numbers."""
    return _Codebook(
        (name, {as_code(code): str(label) for code, label in labels.items()})
        for name, labels in data.attrs.get(VALUE_LABELS, {}).items()
    )


def as_code(value: Any) -> Any:
    """A number for text that is written just as that number is, and else the value itself."""
    if isinstance(value, str) and re.fullmatch(r"-?\d{1,15}(\.\d+)?", value):
        return number if str(number := to_plain_level(float(value))) == value else value
    return to_plain_level(value)


def meanings(labels: Mapping[Any, str]) -> str:
    """Codes with their labels, for a message."""
    return format_list((f"{code} = {label}" for code, label in labels.items()), 20)


def wording(label: Any) -> str:
    """A label without its case, spacing, or the code in front, as in "8. Don't know"."""
    text = " ".join(unicodedata.normalize("NFKC", str(label)).casefold().split())
    return re.sub(r"^(\[-?\d+\]|\(-?\d+\)|-?\d+[.:)=]) ?(?=[^\W\d])", "", text)


def means_no_answer(label: Any) -> bool:
    """Whether a label is one such as "Don't know" or "Refused"."""
    return bool(_NO_ANSWER.fullmatch(wording(label).strip("(). ")))


def means_not_applicable(label: Any) -> bool:
    """Whether a label says that the question was not put, as "Logical skip" does."""
    return bool(_NOT_APPLICABLE.fullmatch(wording(label).strip("(). ")))


def looks_like_marker(label: Any) -> bool:
    """Return whether a label is a sign for no value, such as "##N/A##", "<missing>" or "???"."""
    text = str(label).strip()
    letters = re.sub(r"[\W_]", "", text).casefold()
    if not letters:
        return bool(re.fullmatch(r"[?*#_.]+|--+", text))
    # Without punctuation, "Na" and "Nan" are names.
    return text in MARKERS or (letters in _MARKER_WORDS and not text.isalpha())


def declaring(option: str, name: str, codes: Sequence[Any]) -> str:
    """How to declare codes of a column, in Python and on the command line."""
    flag = {"missing_codes": "--missing-code", "not_applicable": "--not-applicable"}[option]
    flags = " ".join(f"{flag} {shlex.quote(f'{name}={code}')}" for code in codes)
    return f"read the file with {option}={ {name: list(map(as_code, codes))} } ({flags})"


def as_categories(name: str) -> str:
    """The advice for a column that is meant as categories."""
    return f"write C({quote_column(name)}) in the formula"


def spelling_faults(levels: Sequence[str]) -> list[str]:
    """Clauses on labels that may be one category, or no value at all."""
    alike: dict[str, list[str]] = {}
    for label in levels:
        key = "".join(unicodedata.normalize("NFKC", label).casefold().split())
        alike.setdefault(key.lstrip("0") if key.isdigit() else key.rstrip("."), []).append(label)
    faults = []
    if twins := [label for group in alike.values() if len(group) > 1 for label in group]:
        faults.append(
            f"has labels that differ only in case, spacing or padding: {format_list(twins)}. They are "
            "read as different categories. Spell them alike if they are the same."
        )
    if markers := [label for label in levels if looks_like_marker(label) or not label.strip()]:
        faults.append(
            f"has {format_list(markers)}, read as a category. If that means no value, set it to NaN."
        )
    return faults


def kind_faults(
    name: str, levels: Sequence[str], show: Callable[[list[str]], str] = format_list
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
