"""The left side ``Surv(time, event)`` of a formula: a time to an event, which may be censored.

It is written as in R. `SelectionModel` parses it here, and `data.timing` reads its columns.
"""

import ast
import re
from collections.abc import Iterable
from typing import NamedTuple

from bayes_mnar.errors import ModelError, format_list
from bayes_mnar.frames import to_plain_level
from bayes_mnar.model.scales import MAX_LEVELS, Levels, normalise_level
from bayes_mnar.names import decode_formula, encode_formula, quote_column, to_column_name

SURVIVAL_FAMILY = "survival"

_SURV_CALL = re.compile(r"\bSurv\s*\(")
_FORMS = (
    "Surv(time, event), Surv(exit - entry, event) or Surv((exit - entry) / 365.25, event), with "
    "the names of your columns"
)


class SurvivalColumns(NamedTuple):
    """The columns of a censored outcome. The time is ``(exit - entry) / divisor``."""

    exit: str
    """When the event happened, or when the patient was last known to be free of it."""
    event: str
    entry: str | None = None
    """When follow-up began. Without it, `exit` is the time itself."""
    divisor: float = 1.0
    needs_dates: bool = False
    """Whether it was written Surv(entry, exit, event), which for numbers means late entry."""

    @property
    def time_columns(self) -> tuple[str, ...]:
        """The one or two columns that give the time."""
        return (self.exit,) if self.entry is None else (self.exit, self.entry)


def has_survival_outcome(formula: object) -> bool:
    """Tell whether the left side of a formula calls Surv."""
    if not isinstance(formula, str):
        return False
    left_side, tilde, _ = encode_formula(formula).partition("~")
    return bool(tilde and _SURV_CALL.search(left_side))


def parse_survival_outcome(formula: str) -> SurvivalColumns | None:
    """Return the columns in a formula's ``Surv(...)``, or None if its outcome is not censored."""
    if not has_survival_outcome(formula):
        return None
    left_side, _, _ = encode_formula(formula).partition("~")
    try:
        columns = _match_call(ast.parse(left_side.strip(), mode="eval").body)
    except SyntaxError:
        columns = None
    if columns is None or len({columns.event, *columns.time_columns}) <= len(columns.time_columns):
        raise ModelError(
            f"{decode_formula(left_side).strip()} cannot be read. A censored outcome stands alone "
            f"on the left of the formula, as {_FORMS}. List the event's codes in levels=."
        )
    return columns


def _match_call(call: ast.expr) -> SurvivalColumns | None:
    match call:
        case ast.Call(func=ast.Name("Surv"), args=[time, ast.Name(event)], keywords=[]):
            return _match_time(time, to_column_name(event))
        case ast.Call(
            func=ast.Name("Surv"),
            args=[ast.Name(entry), ast.Name(exit), ast.Name(event)],
            keywords=[],
        ):
            exit, event, entry = map(to_column_name, (exit, event, entry))
            return SurvivalColumns(exit, event, entry, needs_dates=True)
    return None


def _match_time(time: ast.expr, event: str) -> SurvivalColumns | None:
    divisor = 1.0
    match time:
        case ast.BinOp(numerator, ast.Div(), ast.Constant(int(number) | float(number))):
            time, divisor = numerator, float(number)
    if not divisor > 0:
        return None
    match time:
        case ast.Name(exit):
            return SurvivalColumns(to_column_name(exit), event, divisor=divisor)
        case ast.BinOp(ast.Name(exit), ast.Sub(), ast.Name(entry)):
            return SurvivalColumns(to_column_name(exit), event, to_column_name(entry), divisor)
    return None


def replace_left_side(formula: str, column: str) -> str:
    """Return the formula with one column in the place of its left side."""
    _, _, right_side = encode_formula(formula).partition("~")
    return f"{quote_column(column)} ~ {decode_formula(right_side).strip()}"


def read_event_levels(stated_levels: Iterable[object] | None) -> Levels | None:
    """Check the codes of an event's column: no event, the event, and any competing events."""
    if stated_levels is None:
        return None
    is_list = isinstance(stated_levels, Iterable) and not isinstance(stated_levels, str | set)
    levels = tuple(map(to_plain_level, stated_levels)) if is_list else ()
    if not 2 <= len(set(map(normalise_level, levels))) == len(levels) <= MAX_LEVELS:
        raise ModelError(
            "levels= must list the distinct codes of the event column: first no event, then the "
            "event, then any competing events, as in ['alive', 'dead', 'transferred']. It was "
            f"given {format_list(levels) or stated_levels!r}."
        )
    return levels


def refuse_survival_outcome(step: str, remedy: str = "") -> ModelError:
    """Build the error for a `step` that does not apply to a censored outcome."""
    remedy = remedy or (
        "Analyse a tracing study with mnar_test() and estimate(). For other software, write a "
        "weighted file with weights()."
    )
    return ModelError(f"{step} does not apply to a censored outcome, Surv(...). {remedy}")
