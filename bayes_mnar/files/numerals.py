"""Numbers as people write them: decimal marks, thousands separators and minus signs.

A `mark` is the decimal mark, "." or ",". The other of the two may separate thousands.
"""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_mnar.numerics.compiled import Floats

DECIMAL_ADVICE = "pass decimal='.' or decimal=','"

_OTHER_MARK = {".": ",", ",": "."}
_WIDE_TO_ASCII = {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}
_TO_ASCII = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | _WIDE_TO_ASCII
"""Translates typographic minus signs, spaces and apostrophes, and full-width digits and signs."""
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,234 or 12.500, whose one mark may be decimal or separate thousands."""
_AMBIGUOUS_FAULT = "has a mark that may be decimal or separate thousands"


def _compile_number_pattern(mark: str) -> re.Pattern[str]:
    """Return the pattern of a number. Its group 1 is the thousands separator, if there is one."""
    grouped_digits = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]} '])\d{{3}}(?:\1\d{{3}})*"
    ungrouped = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{ungrouped}|{grouped_digits}(?:[{mark}]\d*)?)", re.ASCII)


_NUMBER = {mark: _compile_number_pattern(mark) for mark in _OTHER_MARK}
"""By decimal mark, a signed number with an exponent or with groups of thousands."""
_TWO_SEPARATORS = {mark: re.compile(rf"\{mark}\d\d\d\{mark}") for mark in _OTHER_MARK}
"""By mark, that mark on both sides of three digits, as in 1.234.567."""


class UnclearMarkError(Exception):
    """A column's text does not settle which mark is decimal."""

    def __init__(self, fault: str, examples: Sequence[str]) -> None:
        super().__init__(fault, examples)
        self.fault = fault
        self.examples = examples


@dataclass(frozen=True)
class MarkContext:
    """What is known about the decimal mark from outside a column."""

    stated_mark: str | None
    """The user's ``decimal=``."""
    separator: str | None
    """What separates the file's cells, if it is delimited text."""
    find_marks_in_file: Callable[[], set[str]]
    """Returns the marks that any column proves. That reads the whole file, so it is put off."""


class MarkChoice(NamedTuple):
    """The decimal mark with which a column is read."""

    mark: str
    doubtful_text: str | None = None
    """A cell that could have been read otherwise, if the choice deserves a warning."""


def parse_number(text: str, mark: str) -> float:
    """Return the number that `text` spells with this decimal mark, or NaN."""
    match = _NUMBER[mark].fullmatch(text if text.isascii() else text.translate(_TO_ASCII))
    if not match:
        return math.nan
    number, thousands_separator = match.group(0, 1)
    if thousands_separator:
        number = number.replace(thousands_separator, "")
    return float(number.replace(mark, "."))


def parse_numbers(texts: Sequence[str], mark: str) -> Floats:
    """Apply `parse_number` to many texts."""
    # Within these characters float() has the same grammar, and is several times faster.
    simple_characters = f"0123456789eE+-{mark}".encode()
    other_characters = "".join(texts).encode("ascii", "replace").translate(None, simple_characters)
    if not other_characters:
        with_points = texts if mark == "." else (text.replace(mark, ".") for text in texts)
        with suppress(ValueError):
            return np.fromiter(map(float, with_points), float, len(texts))
    return np.array([parse_number(text, mark) for text in texts])


def is_number(text: str) -> bool:
    """Return whether `text` is a number with either decimal mark."""
    return not (math.isnan(parse_number(text, ".")) and math.isnan(parse_number(text, ",")))


def find_proven_marks(texts: Sequence[str]) -> dict[str, str]:
    """Return each decimal mark that the texts prove, with a text that is a number only under it."""
    joined = "\n".join(texts)
    proof_by_mark: dict[str, str] = {}
    for mark, other_mark in _OTHER_MARK.items():
        # A mark that is absent can still be proved, by 1.234.567, but that needs the other twice.
        if mark not in joined and not _TWO_SEPARATORS[other_mark].search(joined):
            continue
        for text in texts:
            fails_otherwise = math.isnan(parse_number(text, other_mark))
            if fails_otherwise and not math.isnan(parse_number(text, mark)):
                proof_by_mark[mark] = text
                break
    return proof_by_mark


def choose_decimal_mark(texts: Sequence[str], context: MarkContext) -> MarkChoice:
    """Return a column's decimal mark: the user's, or one that its texts prove, or the file's.

    Being wrong is a factor of 1,000, so nothing is guessed without a warning.

    Raises
    ------
    UnclearMarkError
        If the evidence conflicts, or does not settle the mark.
    """
    if context.stated_mark:
        return MarkChoice(context.stated_mark)
    proof_by_mark = find_proven_marks(texts)
    if len(proof_by_mark) == 2:
        fault = "mixes decimal points and decimal commas"
        raise UnclearMarkError(fault, list(proof_by_mark.values()))
    if proof_by_mark:
        (mark,) = proof_by_mark
        _refuse_ambiguous_thousands(texts, _OTHER_MARK[mark])
        return MarkChoice(mark)
    return _choose_mark_without_proof(texts, context)


def _refuse_ambiguous_thousands(texts: Sequence[str], separator: str) -> None:
    """Raise `UnclearMarkError` if every number with this thousands separator could be a decimal.

    Beside 2.5, a lone 1,234 is as likely a typing error as a thousand.
    """
    if separator not in "".join(texts):
        return
    grouped = [text for text in texts if separator in text and is_number(text)]
    if grouped and all(map(_AMBIGUOUS_NUMBER.fullmatch, grouped)):
        raise UnclearMarkError(_AMBIGUOUS_FAULT, grouped[:1])


def _choose_mark_without_proof(texts: Sequence[str], context: MarkContext) -> MarkChoice:
    """Choose the mark of a column whose only marks are in numbers such as 1.234, if it has any.

    That mark is decimal if the file's other columns prove it. If they prove nothing, a point is
    taken as decimal, unless semicolons or the digits themselves suggest otherwise.
    """
    # The mark stands before the last three digits. Read backwards, the first example is kept.
    ambiguous = filter(_AMBIGUOUS_NUMBER.fullmatch, reversed(texts))
    example_by_mark = {text[-4]: text for text in ambiguous}
    if not example_by_mark:
        return MarkChoice(".")
    if len(example_by_mark) == 1:
        (mark,) = example_by_mark
        marks_in_file = context.find_marks_in_file()
        if marks_in_file == {mark}:
            return MarkChoice(mark)
        is_usual = mark == "." and context.separator != ";" and not _has_grouped_integers(texts)
        if is_usual and not marks_in_file:
            # Where the comma is decimal, programs do not separate cells with it.
            return MarkChoice(mark, None if context.separator == "," else example_by_mark[mark])
    raise UnclearMarkError(_AMBIGUOUS_FAULT, list(example_by_mark.values()))


def _has_grouped_integers(texts: Sequence[str]) -> bool:
    """Return whether a column has numbers like 950 and 12.500, whose point separates thousands.

    A program that writes decimals pads both with zeros, or neither.
    """
    has_three_digit_integer = any(text.isdigit() and len(text) == 3 for text in texts)
    return has_three_digit_integer and any(text.endswith("0") and "." in text for text in texts)
