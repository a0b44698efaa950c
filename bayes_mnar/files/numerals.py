"""Numbers as people write them: decimal marks, thousands separators and minus signs."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

_OTHER = {".": ",", ",": "."}
_TIDY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | {
    wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)
}


def _grammar(mark: str) -> re.Pattern[str]:
    groups = rf"[1-9]\d{{0,2}}([{_OTHER[mark]} '])\d{{3}}(?:\1\d{{3}})*"
    plain = rf"(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{plain}|{groups}(?:[{mark}]\d*)?)", re.ASCII)


_NUMBER = {mark: _grammar(mark) for mark in _OTHER}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
OPTION = "pass decimal='.' (--decimal .) or decimal=',' (--decimal ,)"


class UnclearMark(Exception):
    """The text does not settle which mark is decimal. Holds the reason, then the texts at fault."""


@dataclass(frozen=True)
class Convention:
    """What is known about the decimal mark from outside a column."""

    given: str | None
    separator: str | None
    elsewhere: Callable[[], set[str]]


def parse(text: str, mark: str) -> float:
    """The number that `text` spells with this decimal mark, or NaN."""
    found = _NUMBER[mark].fullmatch(text if text.isascii() else text.translate(_TIDY))
    if not found:
        return math.nan
    digits = found[0].replace(found[1], "") if found[1] else found[0]
    return float(digits.replace(mark, "."))


def parse_all(texts: Sequence[str], mark: str) -> np.ndarray:
    """`parse` for many texts."""
    # Within these characters float() has the same grammar, and is several times faster.
    plain = f"0123456789eE+-{mark}".encode()
    if not "".join(texts).encode("ascii", "replace").translate(None, plain):
        pointed = texts if mark == "." else (text.replace(mark, ".") for text in texts)
        with suppress(ValueError):
            return np.fromiter(map(float, pointed), float, len(texts))
    return np.array([parse(text, mark) for text in texts])


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return not (math.isnan(parse(text, ".")) and math.isnan(parse(text, ",")))


def proofs(texts: Sequence[str]) -> dict[str, str]:
    """For each decimal mark, a text that is a number with that mark only."""
    joined = "\n".join(texts)
    found: dict[str, str] = {}
    # A mark that is absent can still be proved, by 1.234.567, but that needs the other one twice.
    for mark, other in _OTHER.items():
        if mark not in joined and not re.search(rf"\{other}\d\d\d\{other}", joined):
            continue
        for text in texts:
            if math.isnan(parse(text, other)) and not math.isnan(parse(text, mark)):
                found[mark] = text
                break
    return found


def decimal_mark(texts: Sequence[str], convention: Convention) -> tuple[str, str | None]:
    """A column's decimal mark, and a text that leaves it in doubt, if one does.

    Being wrong is a factor of 1,000, so nothing is guessed in silence.
    """
    if convention.given:
        return convention.given, None
    proved = proofs(texts)
    if len(proved) == 2:
        raise UnclearMark("mixes decimal points and decimal commas", *proved.values())
    for mark in proved:
        other = _OTHER[mark]
        present = other in "".join(texts)
        grouped = [t for t in texts if other in t and is_number(t)] if present else []
        # Beside 2.5, a lone 1,234 is as likely a slip of the hand as a thousand.
        if grouped and all(map(_EITHER.fullmatch, grouped)):
            raise UnclearMark("has a mark that may be decimal or separate thousands", grouped[0])
        return mark, None
    unclear = {t[-4]: t for t in filter(_EITHER.fullmatch, reversed(texts))}
    if not unclear:
        return ".", None
    if len(unclear) == 1:
        (mark,) = unclear
        elsewhere = convention.elsewhere()
        usual = mark == "." and convention.separator != ";" and not _grouped_integers(texts)
        if elsewhere == {mark}:
            return mark, None
        if not elsewhere and usual:
            # Where the comma is decimal, programs do not separate cells with it.
            return mark, None if convention.separator == "," else unclear[mark]
    raise UnclearMark("has a mark that may be decimal or separate thousands", *unclear.values())


def _grouped_integers(texts: Sequence[str]) -> bool:
    """950 beside 12.500: a program that writes decimals pads both with zeros, or neither."""
    bare = any(text.isdigit() and len(text) == 3 for text in texts)
    return bare and any(text.endswith("0") and "." in text for text in texts)
