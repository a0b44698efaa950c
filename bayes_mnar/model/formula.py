"""Parsing a formula into formulaic terms, with its size and its code checked first.

A formula is a sum of terms, and a term is a product of factors: ``log(x):g`` has the factors
``log(x)`` and ``g``. Each factor is checked and evaluated as an `Expression`.
"""

import ast
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term, Token

from bayes_mnar import limits
from bayes_mnar.errors import MnarError, ModelError
from bayes_mnar.model.expressions import Expression
from bayes_mnar.names import decode_formula, encode_formula

_GROUP_EFFECT = re.compile(r"[~+]\s*\([^()<>=|]*\|[^()<>=]*\)|^\s*\([^()<>=|]*\|")
"""A bar inside brackets that do not belong to a function, and that hold no comparison."""
_POWER_OPERATORS = ("**", "^")
_PRODUCT_OPERATORS = ("*", ":")
_MAX_TERM_BOUND = 20 * limits.MAX_TERMS
"""The limit on the upper bound for a formula's terms, which is checked before it is expanded."""
# These two keep that bound a finite number.
_MAX_COUNTED_POWER = 50
_MAX_COUNTED_TERMS = 1e15


class LostPower(NamedTuple):
    """A power such as ``x**2``, which a formula reads as x itself, and how to write it instead."""

    written: str
    intended: str


def parse_formula(text: str) -> Formula:
    """Parse a formula. The result is cached and shared, so callers must not change it."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula is text such as 'y ~ x', not {text!r}.")
    limits.require_within(
        len(text), limits.MAX_FORMULA_CHARACTERS, "characters in a formula", "Use shorter names."
    )
    return _parse_and_cache(text)


def parse_right_side(text: str) -> SimpleFormula:
    """Parse a formula that has no outcome, with or without its '~', into a list of terms."""
    without_tilde = text.lstrip().removeprefix("~") if isinstance(text, str) else text
    return require_term_list(parse_formula(without_tilde), text)


def require_term_list(parsed: Formula, text: str) -> SimpleFormula:
    """Return the parsed form of `text` if it is a plain list of terms, or else raise an error."""
    if not isinstance(parsed, SimpleFormula) or len(parsed) == 0:
        raise ModelError(
            f"{text!r} must list terms joined by '+'. Only the regression has a '~', and '|' "
            "has no meaning here."
        )
    limits.require_within(len(parsed), limits.MAX_TERMS, "terms in a formula", "Use fewer terms.")
    return parsed


def list_term_factors(term: Term) -> list[Expression]:
    """List the checked factors of one term, without its constants. The intercept has none."""
    return [
        _build_expression(factor.expr)
        for factor in term.factors
        if factor.eval_method.value != "literal"
    ]


def list_factors(terms: Iterable[Term]) -> list[Expression]:
    """List the checked factors of all these terms, with any repeats."""
    return [factor for term in terms for factor in list_term_factors(term)]


def list_columns(terms: Iterable[Term]) -> list[str]:
    """List the data's columns that these terms use, each once, in order of first use."""
    return list(dict.fromkeys(name for factor in list_factors(terms) for name in factor.columns))


def format_term(term: Term) -> str:
    """Write a term as text that parses back to it. Bare arithmetic goes in braces."""
    factor_texts = []
    for factor in term.factors:
        text = decode_formula(factor.expr)
        is_python = factor.eval_method.value == "python"
        if is_python and not isinstance(_build_expression(factor.expr).tree, ast.Call):
            text = f"{{{text}}}"
        factor_texts.append(text)
    return ":".join(factor_texts)


def find_lost_powers(text: str) -> list[LostPower]:
    """Find each power of a single term, as ``x**2`` or ``x:x``, which adds nothing to a formula."""
    return _find_lost_powers_under(_parse_syntax_tree(encode_formula(text)))


def _find_lost_powers_under(node: ASTNode | Token) -> list[LostPower]:
    """Find the lost powers at and below one node of a formula's syntax tree."""
    if not isinstance(node, ASTNode):
        return []
    symbol = node.operator.symbol
    has_simple_operands = not any(isinstance(operand, ASTNode) for operand in node.args)
    if symbol in (*_POWER_OPERATORS, *_PRODUCT_OPERATORS) and has_simple_operands:
        left, right = (decode_formula(operand.token) for operand in node.args)
        if symbol in _PRODUCT_OPERATORS and left == right:
            return [LostPower(f"{left}{symbol}{right}", f"I({left}**2)")]
        if symbol in _POWER_OPERATORS and right != "1":
            return [LostPower(f"{left}{symbol}{right}", f"I({left}**{right})")]
    return [power for operand in node.args for power in _find_lost_powers_under(operand)]


@lru_cache(maxsize=1024)
def _parse_and_cache(text: str) -> Formula:
    """Parse a formula, unless it has a group effect or would expand into too many terms."""
    code = encode_formula(text)
    if _GROUP_EFFECT.search(code):
        raise ModelError(
            f"The formula {text!r} has a group effect such as (1|school), which is not "
            "supported. For a test and estimates that allow for clusters, remove it and pass "
            "survey=Survey(cluster='school'). To design from a hierarchical model, fit that in "
            "Bambi or PyMC and use from_predictive()."
        )
    with _explain_syntax_errors(text):
        # Expanding a*b*c*... takes time that doubles with each factor, so count before expanding.
        term_bound = int(min(_bound_term_count(_parse_syntax_tree(code)), _MAX_COUNTED_TERMS))
        limits.require_within(
            term_bound, _MAX_TERM_BOUND, "terms in a formula", "Use fewer interactions."
        )
        return Formula(code)


@lru_cache(maxsize=1024)
def _parse_syntax_tree(code: str) -> ASTNode | Token:
    """Return a formula's tree of operators, without expanding it into terms."""
    return DefaultFormulaParser().get_ast(code)


@lru_cache(maxsize=4096)
def _build_expression(code: str) -> Expression:
    """Check a factor's code, once for all the formulas that have it."""
    return Expression(code)


def _bound_term_count(node: ASTNode | Token) -> float:
    """Return an upper bound on the number of terms into which a syntax tree expands."""
    if not isinstance(node, ASTNode):
        return 1
    operand_bounds = [_bound_term_count(operand) for operand in node.args]
    symbol = node.operator.symbol
    if symbol in _POWER_OPERATORS:
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdigit():
            return math.inf
        return max(operand_bounds[0], 2) ** min(int(power), _MAX_COUNTED_POWER)
    if symbol == ":":
        return math.prod(operand_bounds)
    if symbol == "*":
        return math.prod(operand_bounds) + sum(operand_bounds)
    return sum(operand_bounds)


@contextmanager
def _explain_syntax_errors(text: str) -> Iterator[None]:
    """Turn the parser's errors into one that quotes the formula and shows how to write one."""
    try:
        yield
    except MnarError:
        raise
    except (FormulaicError, SyntaxError, RecursionError, OverflowError, ValueError) as error:
        first_line = str(error).strip().partition("\n")[0]
        cause = decode_formula(first_line) or "it is malformed."
        if "__formulaic" in cause:
            cause = "'.' for all other columns is not supported."
        raise ModelError(
            f"The formula {text!r} cannot be read: {cause} Write it as 'y ~ x1 + log(x2) + C(g)', "
            "naming every covariate, with backticks around a name that has spaces."
        ) from error
