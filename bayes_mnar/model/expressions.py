"""The Python code inside a formula's factor: what it may contain, and how it is evaluated.

Formulas arrive in plans and model files, so no code in them is ever run. An expression is held to
arithmetic on columns and the functions of `model.functions`, and its syntax tree is then evaluated
here, node by node.
"""

import ast
import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.errors import LimitError, ModelError
from bayes_mnar.model.functions import (
    ALLOWED_NAMES,
    BASIS_FUNCTIONS,
    CODINGS,
    FUNCTIONS,
    LINEAR_FUNCTIONS,
    NUMPY_FUNCTIONS,
    STATEFUL_FUNCTIONS,
)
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
_STATELESS_FUNCTIONS = {*NUMPY_FUNCTIONS, "expit", "I", "Q"}
_NONSMOOTH_FUNCTIONS = ("abs", "absolute", "sign", "maximum", "minimum", "clip")
_CODING_SPELLINGS = (*CODINGS, *(f"contr.{name.lower()}" for name in CODINGS))
_MAX_BASE_OF_POWER = 1e6

State = dict[str, dict[str, Any]]
"""For each call that learns from the data, by its code, what it has learnt."""


class ColumnCall(NamedTuple):
    """A function that is applied directly to a column, as in ``log(y)``."""

    function: str
    column: str


class Expression:
    """One factor of a formula, such as ``x`` or ``log(x + 1)``. Creating it checks its code."""

    def __init__(self, code: str) -> None:
        """Parse `code`, and raise an error if it has anything that formulas may not use."""
        self.code = code
        """The code as it was parsed, with safe identifiers in place of column names."""
        self.source = decode_formula(code)
        """The code as a user would write it."""
        try:
            self.tree: ast.expr = ast.parse(code, mode="eval").body
        except (SyntaxError, RecursionError, ValueError) as error:
            raise ModelError(f"The term {self.source!r} is not a valid expression.") from error
        self.text = to_column_name(code) if isinstance(self.tree, ast.Name) else self.source
        """The label: a column's own name, or the expression as it is written."""
        self.columns = tuple(dict.fromkeys(self._check_and_list_columns(self.tree)))
        """The data's columns that the expression uses, each once."""

    @property
    def quoted_text(self) -> str:
        """The label with a column's name in backticks, so that no other term can have it."""
        return f"`{self.text}`" if isinstance(self.tree, ast.Name) else self.text

    def get_column_name(self, node: ast.expr) -> str | None:
        """Return the column's name if `node` is nothing but a column, and else None."""
        match node:
            case ast.Name(code) | ast.Call(ast.Name("Q"), [ast.Name(code)], []):
                return to_column_name(code)
        return None

    def get_column_call(self) -> ColumnCall | None:
        """Return the function and the column, if this is a call with a column as first argument."""
        if not isinstance(self.tree, ast.Call) or not self.tree.args:
            return None
        function = _get_function_name(self.tree)
        column = self.get_column_name(self.tree.args[0])
        if function == "Q" or column is None:  # Q only quotes a column's name.
            return None
        return ColumnCall(function, column)

    def evaluate(self, frame: pd.DataFrame, state: State) -> Any:
        """Compute the factor on these rows. A call that is not in `state` yet learns from them."""
        return self._evaluate_node(self.tree, frame, state)

    def compute_degree(self, outcome: str, transform: str | None) -> float:
        """Return the degree as a polynomial in ``transform(outcome)``, or infinity if it is none.

        Without a transform it is the degree in the outcome itself. Only sums, products and linear
        functions are followed, so a power such as ``y**2`` gives infinity too.
        """
        return self._compute_node_degree(self.tree, outcome, transform)

    def list_covariate_transforms(self, outcome: str) -> list[str]:
        """List the largest parts that compute on covariates alone and learn nothing from the data.

        For ``spline(log(x))`` that is ``log(x)``.
        """
        return self._list_transforms_under(self.tree, outcome)

    def find_thresholds(self) -> set[float]:
        """Find the numbers at which the expression may jump or bend, as 3 in ``I(y > 3)``.

        They are 0 and, with both signs, every number inside a comparison or a nonsmooth function.
        """
        thresholds: set[float] = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Compare) or _get_function_name(node) in _NONSMOOTH_FUNCTIONS:
                thresholds.add(0.0)
                for inner in ast.walk(node):
                    if isinstance(inner, ast.Constant) and isinstance(inner.value, int | float):
                        thresholds |= {float(inner.value), -float(inner.value)}
        return thresholds

    def _evaluate_node(self, node: ast.expr, frame: pd.DataFrame, state: State) -> Any:
        """Compute one node of the checked syntax tree from the nodes below it."""
        column = self.get_column_name(node)
        if column is not None:
            return frame[column]
        match node:
            case ast.Constant(value):
                return value
            case ast.List(items) | ast.Tuple(items):
                return [self._evaluate_node(item, frame, state) for item in items]
            case ast.Attribute(attr=name):  # np.pi or np.e.
                return getattr(np, name)
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](self._evaluate_node(operand, frame, state))
            case ast.BinOp(left, op, right):
                left_value = self._evaluate_node(left, frame, state)
                right_value = self._evaluate_node(right, frame, state)
                return _OPERATORS[type(op)](left_value, right_value)
            case ast.Compare():
                return self._evaluate_comparison(node, frame, state)
        assert isinstance(node, ast.Call)
        return self._evaluate_call(node, frame, state)

    def _evaluate_comparison(self, node: ast.Compare, frame: pd.DataFrame, state: State) -> Any:
        """Compute a comparison row by row. In a chain such as ``0 < x < 1``, all must hold."""
        sides = [self._evaluate_node(side, frame, state) for side in (node.left, *node.comparators)]
        comparisons = [
            _OPERATORS[type(op)](left, right)
            for op, (left, right) in zip(node.ops, pairwise(sides), strict=True)
        ]
        return reduce(operator.and_, comparisons)

    def _evaluate_call(self, call: ast.Call, frame: pd.DataFrame, state: State) -> Any:
        """Call an allowed function on its evaluated arguments, with its state if it learns."""
        name = ast.unparse(call.func)
        coding = _find_coding_argument(call)

        def evaluate_argument(argument: ast.expr) -> Any:
            if argument is coding:
                return FUNCTIONS[ast.unparse(argument)]
            return self._evaluate_node(argument, frame, state)

        options = {str(keyword.arg): evaluate_argument(keyword.value) for keyword in call.keywords}
        if name in STATEFUL_FUNCTIONS:
            options["_state"] = state.setdefault(ast.unparse(call), {})
        return FUNCTIONS[name](*map(evaluate_argument, call.args), **options)

    def _compute_node_degree(self, node: ast.expr, outcome: str, transform: str | None) -> float:
        """Return the degree of one node as a polynomial in the transformed outcome."""

        def compute_inner_degree(inner: ast.expr) -> float:
            return self._compute_node_degree(inner, outcome, transform)

        if outcome not in self._check_and_list_columns(node):
            return 0
        match node:
            case ast.Call(args=[argument]) if _get_function_name(node) == transform:
                return 1 if self.get_column_name(argument) == outcome else math.inf
            case ast.Call(args=[argument, *_]) if _get_function_name(node) in LINEAR_FUNCTIONS:
                return compute_inner_degree(argument)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                return compute_inner_degree(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return max(compute_inner_degree(node.left), compute_inner_degree(node.right))
            case ast.BinOp(op=ast.Mult()):
                return compute_inner_degree(node.left) + compute_inner_degree(node.right)
            case ast.BinOp(op=ast.Div()) if compute_inner_degree(node.right) == 0:
                return compute_inner_degree(node.left)
        is_untransformed_outcome = transform is None and self.get_column_name(node) == outcome
        return 1 if is_untransformed_outcome else math.inf

    def _list_transforms_under(self, node: ast.expr, outcome: str) -> list[str]:
        """List the largest stateless transforms of covariates at or below one node, as text."""
        if _get_function_name(node) in CODINGS:
            return []
        columns = self._check_and_list_columns(node, allow_text=True)
        if not columns or self.get_column_name(node):
            return []
        functions = {_get_function_name(inner) for inner in ast.walk(node)} - {""}
        if outcome not in columns and functions <= _STATELESS_FUNCTIONS:
            return [decode_formula(ast.unparse(node))]

        children = node.args[:1] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        transforms = []
        for child in children:
            if isinstance(child, ast.expr):
                transforms += self._list_transforms_under(child, outcome)
        return transforms

    def _check_and_list_columns(self, node: ast.expr, *, allow_text: bool = False) -> list[str]:
        """Raise an error if anything under `node` is not allowed, and list the columns there.

        Text and lists are allowed only with `allow_text`, as in arguments and comparisons.
        """
        column = self.get_column_name(node)
        if column is not None:
            return [column]
        if _is_allowed_constant(node, allow_text=allow_text):
            return []
        match node:
            case ast.List() | ast.Tuple() if allow_text:
                return self._check_arguments(node.elts)
            case ast.UnaryOp() if type(node.op) in _OPERATORS:
                return self._check_and_list_columns(node.operand)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._check_arithmetic(node)
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                return self._check_arguments([node.left, *node.comparators])
            case ast.Call() if _get_function_name(node) != "Q":
                return self._check_call(node)
        raise self._build_refusal(node)

    def _check_arguments(self, nodes: Iterable[ast.expr]) -> list[str]:
        """Check nodes that may also be text or lists, and list their columns."""
        return [
            column
            for node in nodes
            for column in self._check_and_list_columns(node, allow_text=True)
        ]

    def _check_arithmetic(self, node: ast.BinOp) -> list[str]:
        """Check both operands, and list their columns. A power of constants must be small."""
        columns = self._check_and_list_columns(node.left) + self._check_and_list_columns(node.right)
        if isinstance(node.op, ast.Pow) and not columns:
            self._require_small_number(node.right, "an exponent")
            self._require_small_number(node.left, "the base of a power", _MAX_BASE_OF_POWER)
        return columns

    def _check_call(self, call: ast.Call) -> list[str]:
        """Check a call's function, keywords and arguments, and list the columns in them."""
        if ast.unparse(call.func) not in FUNCTIONS:
            raise self._build_refusal(call.func)
        name = _get_function_name(call)
        options = {keyword.arg: keyword.value for keyword in call.keywords}
        # A key of None stands for **options.
        if any(key is None or key.startswith("_") or key == "out" for key in options):
            raise self._build_refusal(call)

        function = getattr(np, name, None) if name in NUMPY_FUNCTIONS else None
        if isinstance(function, np.ufunc) and len(call.args) != function.nin:
            # One more argument would be the array that NumPy writes into.
            raise ModelError(f"In {self.text!r}, {name} takes {function.nin} argument(s).")
        if name in BASIS_FUNCTIONS:
            named_sizes = [options[key] for key in ("df", "degree") if key in options]
            for size in [*call.args[1:], *named_sizes]:
                if not isinstance(size, ast.List | ast.Tuple):
                    self._require_small_number(size, "the size of a basis")

        coding = _find_coding_argument(call)
        arguments = [*call.args, *options.values()]
        return self._check_arguments(argument for argument in arguments if argument is not coding)

    def _require_small_number(
        self, node: ast.expr, role: str, limit: float = limits.MAX_TERMS
    ) -> None:
        """Raise an error unless `node` is None or a plain number up to `limit`, with any sign."""
        unsigned = node.operand if isinstance(node, ast.UnaryOp) else node
        size = unsigned.value if isinstance(unsigned, ast.Constant) else math.inf
        is_small_number = isinstance(size, int | float) and size <= limit
        if size is not None and not is_small_number:
            raise LimitError(f"In {self.text!r}, write {role} as a plain number up to {limit:g}.")

    def _build_refusal(self, node: ast.expr) -> ModelError:
        """Build the error for a piece of code that formulas may not use."""
        return ModelError(
            f"The term {self.text!r} uses {decode_formula(ast.unparse(node))!r}, which formulas "
            "may not contain. They may use columns, numbers, arithmetic, comparisons and these "
            f"transforms: {', '.join(ALLOWED_NAMES)}. Compute any other covariate as a column of "
            "the data. Put a column name with spaces or symbols in backticks."
        )


def _is_allowed_constant(node: ast.expr, *, allow_text: bool) -> bool:
    """Tell whether `node` is a number, None, np.pi or np.e, or text where that is allowed."""
    match node:
        case ast.Constant(int() | float() | None) | ast.Attribute(ast.Name("np"), "pi" | "e"):
            return True
        case ast.Constant(str()):
            return allow_text
    return False


def _get_function_name(node: ast.AST) -> str:
    """Return the name of the function that `node` calls, without "np.", or "" if it is no call."""
    return ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else ""


def _find_coding_argument(call: ast.Call) -> ast.expr | None:
    """Find the bare name of a coding, as in ``C(g, Sum)``. Anywhere else that name is a column."""
    by_keyword = [keyword.value for keyword in call.keywords if keyword.arg == "contrasts"]
    for argument in [*call.args[1:2], *by_keyword]:
        if (
            isinstance(argument, ast.Name | ast.Attribute)
            and _get_function_name(call) == "C"
            and ast.unparse(argument) in _CODING_SPELLINGS
        ):
            return argument
    return None
