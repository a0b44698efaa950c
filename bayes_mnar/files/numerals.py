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
_NOT_PLAIN = {mark: re.compile(rf"[^0-9eE+\-{mark}]") for mark in _OTHER}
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
    if not _NOT_PLAIN[mark].search("".join(texts)):
        with suppress(ValueError):
            return np.array([float(text.replace(mark, ".")) for text in texts])
    return np.array([parse(text, mark) for text in texts])


def is_number(text: str) -> bool:
    """Whether `text` is a number with either decimal mark."""
    return not (math.isnan(parse(text, ".")) and math.isnan(parse(text, ",")))


def proofs(texts: Sequence[str]) -> dict[str, str]:
    """For each decimal mark, a text that is a number with that mark only."""
    joined = "".join(texts)
    found: dict[str, str] = {}
    # A mark that is absent can still be proved, by 1.234.567, but that needs the other one twice.
    for mark, other in _OTHER.items():
        candidates = texts if mark in joined else [t for t in texts if t.count(other) > 1]
        for text in candidates if mark in joined or other in joined else ():
            if math.isnan(parse(text, other)) and not math.isnan(parse(text, mark)):
                found[mark] = text
                break
    return found


def decimal_mark(texts: Sequence[str], convention: Convention) -> str:
    """A column's decimal mark. Being wrong is a factor of 1,000, so nothing is guessed."""
    if convention.given:
        return convention.given
    proved = proofs(texts)
    if len(proved) == 2:
        raise UnclearMark("mixes decimal points and decimal commas", *proved.values())
    joined = "".join(texts)
    for mark in proved:
        other = _OTHER[mark]
        grouped = [t for t in texts if other in t and is_number(t)] if other in joined else []
        # Beside 2.5, a lone 1,234 is as likely a slip of the hand as a thousand.
        if grouped and all(map(_EITHER.fullmatch, grouped)):
            raise UnclearMark("has a mark that may be decimal or separate thousands", grouped[0])
        return mark
    unclear = {t[-4]: t for t in reversed(texts) if _EITHER.fullmatch(t)}
    if not unclear:
        return "."
    if len(unclear) == 1:
        (mark,) = unclear
        elsewhere = convention.elsewhere()
        usual = mark == "." and convention.separator != ";" and not _grouped_integers(texts)
        if elsewhere == {mark} or (not elsewhere and usual):
            return mark
    raise UnclearMark("has a mark that may be decimal or separate thousands", *unclear.values())


def _grouped_integers(texts: Sequence[str]) -> bool:
    """950 beside 12.500: a program that writes decimals pads both with zeros, or neither."""
    bare = any(text.isdigit() and len(text) == 3 for text in texts)
    return bare and any(text.endswith("0") and "." in text for text in texts)
