"""The Python inside a formula term: what it may hold, what it says of its columns, and its value.

Formulas arrive in plans and model files, so no code in them is ever run. An expression is held to
arithmetic on columns and the listed functions, and its tree is then evaluated here.
"""

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import LimitError, ModelError
from bayes_mnar.model.functions import BASES, CODINGS, FUNCTIONS, LEARNING, LISTED, NUMPY, SHIFTS
from bayes_mnar.names import decode_formula, to_column_name

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Pow: operator.pow,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

State = dict[str, dict[str, Any]]
"""For each call that learns from the data, what it has learnt."""


class Expression:
    """One factor of a formula, checked. Its `code` has identifiers in place of column names."""

    def __init__(self, code: str) -> None:
        self.code, self.source = code, decode_formula(code)
        try:
            self.tree: ast.expr = ast.parse(code, mode="eval").body
        except (SyntaxError, RecursionError, ValueError) as error:
            raise ModelError(f"The term {self.source!r} is not a valid expression.") from error
        self.text = to_column_name(code) if isinstance(self.tree, ast.Name) else self.source
        """The label: a column's own name, or the expression as it is written."""
        self.columns = tuple(dict.fromkeys(self._check(self.tree)))

    @property
    def in_backticks(self) -> str:
        """A label that no other factor or product of factors can have."""
        return f"`{self.text}`" if isinstance(self.tree, ast.Name) else self.text

    def column_of(self, node: ast.expr) -> str | None:
        """The column, if `node` is nothing but a column."""
        match node:
            case ast.Name(code) | ast.Call(ast.Name("Q"), [ast.Name(code)], []):
                return to_column_name(code)
        return None

    def evaluate(self, frame: pd.DataFrame, state: State) -> Any:
        """The factor's value for these rows. A call that is not in `state` yet learns from them."""

        def of(node: ast.expr) -> Any:
            if (column := self.column_of(node)) is not None:
                return frame[column]
            match node:
                case ast.Constant(value):
                    return value
                case ast.List(items) | ast.Tuple(items):
                    return [of(item) for item in items]
                case ast.Attribute(attr=name):
                    return getattr(np, name)
                case ast.UnaryOp(op, operand):
                    return _OPERATORS[type(op)](of(operand))
                case ast.BinOp(left, op, right):
                    return _OPERATORS[type(op)](of(left), of(right))
                case ast.Compare(first, ops, others):
                    sides = [of(side) for side in (first, *others)]
                    steps = zip(ops, sides, sides[1:], strict=False)
                    return reduce(operator.and_, [_OPERATORS[type(o)](a, b) for o, a, b in steps])
            assert isinstance(node, ast.Call)
            name, coding = ast.unparse(node.func), _coding(node)

            def argument(part: ast.expr) -> Any:
                return FUNCTIONS[ast.unparse(part)] if part is coding else of(part)

            options = {str(keyword.arg): argument(keyword.value) for keyword in node.keywords}
            if name in LEARNING:
                options["_state"] = state.setdefault(ast.unparse(node), {})
            return FUNCTIONS[name](*map(argument, node.args), **options)

        return of(self.tree)

    def call_on_column(self) -> tuple[str, str] | None:
        """The function and the column, if this is one function of one column."""
        if isinstance(self.tree, ast.Call) and self.tree.args and _called(self.tree) != "Q":
            column = self.column_of(self.tree.args[0])
            if column is not None:
                return _called(self.tree), column
        return None

    def degree(self, outcome: str, transform: str | None) -> float:
        """The degree as a polynomial in `transform(outcome)`: infinite if it is none."""

        def of(node: ast.expr) -> float:
            if outcome not in self._check(node):
                return 0
            match node:
                case ast.Call(args=[inner]) if _called(node) == transform:
                    return 1 if self.column_of(inner) == outcome else math.inf
                case ast.Call(args=[inner, *_]) if _called(node) in SHIFTS:
                    return of(inner)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                    return of(node.operand)
                case ast.BinOp(op=ast.Add() | ast.Sub()):
                    return max(of(node.left), of(node.right))
                case ast.BinOp(op=ast.Mult()):
                    return of(node.left) + of(node.right)
                case ast.BinOp(op=ast.Div()) if of(node.right) == 0:
                    return of(node.left)
            return 1 if transform is None and self.column_of(node) == outcome else math.inf

        return of(self.tree)

    def arithmetic_parts(self, outcome: str) -> list[str]:
        """The largest parts that compute on covariates alone and learn nothing from the data."""

        def within(node: ast.expr) -> list[str]:
            calls = {_called(part) for part in ast.walk(node)} - {""}
            columns = self._check(node, literal_ok=True) if _called(node) not in CODINGS else []
            if not columns or self.column_of(node):
                return []
            if outcome not in columns and calls <= {*NUMPY, "expit", "I", "Q"}:
                return [decode_formula(ast.unparse(node))]
            children = node.args[:1] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
            return [t for child in children if isinstance(child, ast.expr) for t in within(child)]

        return within(self.tree)

    def thresholds(self) -> set[float]:
        """The numbers at which the expression may jump or bend, as 3 in `I(y > 3)`."""
        found: set[float] = set()
        for node in ast.walk(self.tree):
            sharp = ("abs", "absolute", "sign", "maximum", "minimum", "clip")
            if isinstance(node, ast.Compare) or _called(node) in sharp:
                found.add(0.0)
                for part in ast.walk(node):
                    if isinstance(part, ast.Constant) and isinstance(part.value, int | float):
                        found |= {float(part.value), -float(part.value)}
        return found

    def _check(self, node: ast.expr, literal_ok: bool = False) -> list[str]:
        """The columns under `node`, all of which is checked on the way."""
        if (column := self.column_of(node)) is not None:
            return [column]
        match node:
            case ast.Constant(int() | float() | None):
                return []
            case ast.Constant(str()) if literal_ok:
                return []
            case ast.List() | ast.Tuple() if literal_ok:
                return [name for item in node.elts for name in self._check(item, literal_ok=True)]
            case ast.Attribute(ast.Name("np"), "pi" | "e"):
                return []
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return self._check(node.operand)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                columns = self._check(node.left) + self._check(node.right)
                if isinstance(node.op, ast.Pow) and not columns:
                    self._check_small(node.right, "an exponent")
                    self._check_small(node.left, "the base of a power", 1e6)
                return columns
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                sides = [node.left, *node.comparators]
                return [name for side in sides for name in self._check(side, literal_ok=True)]
            case ast.Call() if _called(node) != "Q":
                return self._check_call(node)
        raise self._refusal(ast.unparse(node))

    def _check_call(self, node: ast.Call) -> list[str]:
        if ast.unparse(node.func) not in FUNCTIONS:
            raise self._refusal(ast.unparse(node.func))
        name = _called(node)
        options = {keyword.arg: keyword.value for keyword in node.keywords}
        if any(key is None or key.startswith("_") or key == "out" for key in options):
            raise self._refusal(ast.unparse(node))
        function = getattr(np, name, None) if name in NUMPY else None
        if isinstance(function, np.ufunc) and len(node.args) != function.nin:
            # One more argument would be the array that NumPy writes into.
            raise ModelError(f"In {self.text!r}, {name} takes {function.nin} argument(s).")
        if name in BASES:
            sizes = [*node.args[1:], *(options[key] for key in ("df", "degree") if key in options)]
            for size in sizes:
                if not isinstance(size, ast.List | ast.Tuple):
                    self._check_small(size, "the size of a basis")
        parts = [*node.args, *options.values()]
        return [
            c
            for part in parts
            if part is not _coding(node)
            for c in self._check(part, literal_ok=True)
        ]

    def _check_small(self, node: ast.expr, what: str, most: float = limits.MAX_TERMS) -> None:
        value = node.operand if isinstance(node, ast.UnaryOp) else node
        size = value.value if isinstance(value, ast.Constant) else math.inf
        if size is not None and not (isinstance(size, int | float) and size <= most):
            raise LimitError(f"In {self.text!r}, write {what} as a plain number up to {most:g}.")

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"The term {self.text!r} uses {decode_formula(what)!r}, which formulas may not. They may "
            "use columns, numbers, arithmetic, comparisons and these transforms: "
            f"{', '.join(LISTED)}. "
            "Compute any other covariate as a column of the data; put a column name with spaces "
            "or signs in backticks."
        )


def _called(node: ast.AST) -> str:
    return ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""


def _coding(call: ast.Call) -> ast.expr | None:
    """The bare name of a coding, as in ``C(g, Sum)``. Anywhere else that name is a column."""
    given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "contrasts")]
    named = (part for part in given if isinstance(part, ast.Name | ast.Attribute))
    codings = (*CODINGS, *(f"contr.{name.lower()}" for name in CODINGS))
    return next((p for p in named if _called(call) == "C" and ast.unparse(p) in codings), None)
