"""The Python inside a formula term: what it may call, and what it says about its columns.

formulaic evaluates such code, and formulas arrive in plans and model files, so every expression
is held to arithmetic on columns and the listed transforms before formulaic sees any data.
Each transform works row by row once it has been set up, so a term has the same value for a unit
in the study, in the augmented sample and in a simulation.
"""

import ast
import math
import re
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.basis_spline import basis_spline
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.special import expit

from bayes_mnar import limits
from bayes_mnar.errors import LimitError, ModelError

_NUMPY = (
    *("abs", "absolute", "arcsin", "arcsinh", "arctan", "cbrt", "ceil", "clip", "cos", "cosh"),
    *("exp", "exp2", "expm1", "floor", "log", "log10", "log1p", "log2", "logaddexp", "maximum"),
    *("minimum", "power", "reciprocal", "round", "sign", "sin", "sinh", "sqrt", "square", "tan"),
    *("tanh", "where"),
)
_CODINGS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_BASES = ("bs", "cr", "cs", "cc", "poly")
_SHIFTS = ("I", "center", "scale", "standardize")
LISTED = (*_NUMPY, "expit", *_SHIFTS, *_BASES, "C", "Q", *_CODINGS)
_CALLS = {
    *LISTED,
    *(f"np.{name}" for name in _NUMPY),
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly")),
}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    # Recovered outcomes and quadrature nodes fall outside the range that fixed the knots.
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})


CONTEXT = {
    **{name: getattr(np, name) for name in _NUMPY},
    **{name: TRANSFORMS[name] for name in (*_SHIFTS, *_BASES)},
    "expit": expit,
    "bs": _spline,
}


class Expression:
    """One factor of a formula, checked to be safe to evaluate."""

    def __init__(self, text: str, *, is_column: bool = False) -> None:
        self.text = text
        self._aliases: dict[str, str] = {}
        self.tree: ast.expr = ast.Name(text)
        if not is_column:
            try:
                code = sanitize_variable_names(text, {}, self._aliases)
                self.tree = ast.parse(code, mode="eval").body
            except (SyntaxError, RecursionError, ValueError) as error:
                raise ModelError(f"The term {text!r} is not a valid expression.") from error
        self.columns = tuple(dict.fromkeys(self._check(self.tree)))

    def column_of(self, node: ast.expr) -> str | None:
        """The column, if `node` is nothing but a column."""
        if isinstance(node, ast.Name):
            return self._aliases.get(node.id, node.id)
        match node:
            case ast.Call(func=ast.Name("Q"), args=[ast.Constant(str(name))], keywords=[]):
                return name
        return None

    def call_on_column(self) -> tuple[str, str] | None:
        """The function and the column, if this is one function of one column."""
        if isinstance(self.tree, ast.Call) and self.tree.args:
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
                case ast.Call(args=[inner, *_]) if _called(node) in _SHIFTS:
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
            columns = self._check(node, True) if _called(node) not in _CODINGS else []
            if not columns or self.column_of(node):
                return []
            if outcome not in columns and calls <= {*_NUMPY, "expit", "I", "Q"}:
                text = ast.unparse(node)
                for alias, name in self._aliases.items():
                    text = re.sub(
                        rf"\b{re.escape(alias)}\b", f"`{name}`".replace("\\", r"\\"), text
                    )
                return [text]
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
        column = self.column_of(node)
        if column is not None and not column.startswith("__"):
            if not isinstance(node, ast.Name):
                self._check_text(column)
            return [column]
        match node:
            case ast.Constant(int() | float() | None):
                return []
            case ast.Constant(str(text)) if literal_ok:
                self._check_text(text)
                return []
            case ast.List() | ast.Tuple() if literal_ok:
                return [name for item in node.elts for name in self._check(item, True)]
            case ast.Attribute(ast.Name("np"), "pi" | "e"):
                return []
            case ast.UnaryOp() if isinstance(node.op, _OPERATORS):
                return self._check(node.operand)
            case ast.BinOp() if isinstance(node.op, _OPERATORS):
                columns = self._check(node.left) + self._check(node.right)
                if isinstance(node.op, ast.Pow) and not columns:
                    self._check_small(node.right, "an exponent")
                    self._check_small(node.left, "the base of a power", 1e6)
                return columns
            case ast.Compare() if all(isinstance(op, _OPERATORS) for op in node.ops):
                sides = [node.left, *node.comparators]
                return [name for side in sides for name in self._check(side, True)]
            case ast.Call() if _called(node) != "Q":
                return self._check_call(node)
        raise self._refusal(ast.unparse(node))

    def _check_call(self, node: ast.Call) -> list[str]:
        if ast.unparse(node.func) not in _CALLS:
            raise self._refusal(ast.unparse(node.func))
        name = _called(node)
        options = {keyword.arg: keyword.value for keyword in node.keywords}
        if any(key is None or key.startswith("_") or key == "out" for key in options):
            raise self._refusal(ast.unparse(node))
        function = getattr(np, name, None) if name in _NUMPY else None
        if isinstance(function, np.ufunc) and len(node.args) != function.nin:
            # One more argument would be the array that NumPy writes into.
            raise ModelError(f"In {self.text!r}, {name} takes {function.nin} argument(s).")
        if name in _BASES:
            sizes = [*node.args[1:], *(options[key] for key in ("df", "degree") if key in options)]
            for size in sizes:
                if not isinstance(size, ast.List | ast.Tuple):
                    self._check_small(size, "the size of a basis")
        parts = [*node.args, *options.values()]
        if name == "C":
            parts = [p for p in parts if not (isinstance(p, ast.Name) and p.id in _CODINGS)]
        return [column for part in parts for column in self._check(part, True)]

    def _check_small(self, node: ast.expr, what: str, most: float = limits.TERMS) -> None:
        value = node.operand if isinstance(node, ast.UnaryOp) else node
        size = value.value if isinstance(value, ast.Constant) else math.inf
        if size is not None and not (isinstance(size, int | float) and size <= most):
            raise LimitError(f"In {self.text!r}, write {what} as a plain number up to {most:g}.")

    def _check_text(self, text: str) -> None:
        # formulaic pastes a term's source into code of its own, where a quote could end a string.
        if not text.isprintable() or set(text) & set("\"'\\`"):
            raise ModelError(
                f"Text in the term {self.text!r} holds a quote or a backslash. Rename that level "
                "or column, or put a column's name in backticks."
            )

    def _refusal(self, what: str) -> ModelError:
        return ModelError(
            f"The term {self.text!r} uses {what!r}, which formulas may not. They may use columns, "
            f"numbers, arithmetic, comparisons and these transforms: {', '.join(LISTED)}. "
            "Compute any other covariate as a column of the data; put a column name with dots "
            "or spaces in backticks."
        )


def _called(node: ast.AST) -> str:
    return ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""
