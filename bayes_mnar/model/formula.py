"""Parsing a formula into terms, with its size and its code checked first."""

import ast
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.formula import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from bayes_mnar import limits
from bayes_mnar.errors import MnarError, ModelError
from bayes_mnar.model.expressions import Expression
from bayes_mnar.names import decode_formula, encode_formula

# A bar inside brackets that do not belong to a function, and that hold no comparison.
_GROUP_EFFECT = re.compile(r"[~+]\s*\([^()<>=|]*\|[^()<>=]*\)|^\s*\([^()<>=|]*\|")


def parse(text: str) -> Any:
    """The formulaic formula of `text`."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula is text such as 'y ~ x', not {text!r}.")
    limits.require_within(
        len(text), limits.MAX_FORMULA_CHARACTERS, "characters in a formula", "Use shorter names."
    )
    return _parsed(text)


@lru_cache(maxsize=1024)
def _parsed(text: str) -> Any:
    """Callers share the result, and must not change it."""
    code = encode_formula(text)
    if _GROUP_EFFECT.search(code):
        raise ModelError(
            f"The formula {text!r} has a group effect such as (1|school), which is not fitted "
            "here. For a test and estimates that allow for clusters, take it out and pass "
            "survey=Survey(cluster='school') (--cluster). To design from a hierarchical model, fit "
            "that in Bambi or PyMC and use from_predictive."
        )
    with _readable_errors(text):
        # Expanding a*b*c*... takes time that doubles with each factor, so count before expanding.
        bound = _most_terms(_tree(code))
        limits.require_within(
            int(min(bound, 1e15)),
            20 * limits.MAX_TERMS,
            "terms in a formula",
            "Use fewer interactions.",
        )
        return Formula(code)


@lru_cache(maxsize=1024)
def _tree(code: str) -> Any:
    return DefaultFormulaParser().get_ast(code)


def one_sided(parsed: Any, text: str) -> Any:
    """`parsed`, if it is a plain list of terms."""
    if not isinstance(parsed, SimpleFormula) or len(parsed) == 0:
        raise ModelError(
            f"{text!r} must list terms joined by '+'. Only the regression has a '~', and '|' "
            "has no meaning here."
        )
    limits.require_within(len(parsed), limits.MAX_TERMS, "terms in a formula", "Use fewer terms.")
    return parsed


def right_side(text: str) -> Any:
    """The terms of a formula that has no outcome, with or without its '~'."""
    return one_sided(
        parse(text.lstrip().removeprefix("~") if isinstance(text, str) else text), text
    )


def factors(terms: Any) -> list[Expression]:
    """The factors of all these terms."""
    return [factor for term in terms for factor in expressions(term)]


def columns(terms: Any) -> list[str]:
    """The columns that these terms use, each once."""
    return list(dict.fromkeys(name for factor in factors(terms) for name in factor.columns))


def expressions(term: Any) -> list[Expression]:
    """The checked factors of a formulaic term, without its constants."""
    return [_expression(f.expr) for f in term.factors if f.eval_method.value != "literal"]


_expression = lru_cache(maxsize=4096)(Expression)


def source(term: Any) -> str:
    """Text that parses back to `term`."""
    parts = []
    for factor in term.factors:
        text = decode_formula(factor.expr)
        is_call = factor.eval_method.value != "python" or isinstance(
            _expression(factor.expr).tree, ast.Call
        )
        parts.append(text if is_call else f"{{{text}}}")
    return ":".join(parts)


def lost_powers(text: str) -> list[tuple[str, str]]:
    """Each power of a single term, which a formula reads as the term itself, and its remedy."""

    def within(node: Any) -> list[tuple[str, str]]:
        if not isinstance(node, ASTNode):
            return []
        symbol = node.operator.symbol
        if symbol in ("**", "^", "*", ":") and not any(isinstance(a, ASTNode) for a in node.args):
            left, right = (decode_formula(argument.token) for argument in node.args)
            power = right if symbol in ("**", "^") else "2" if left == right else "1"
            if power != "1":
                return [(f"{left}{symbol}{right}", f"I({left}**{power})")]
        return [found for argument in node.args for found in within(argument)]

    return within(_tree(encode_formula(text)))


def _most_terms(node: Any) -> float:
    if not isinstance(node, ASTNode):
        return 1
    sizes = [_most_terms(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        power = str(getattr(node.args[1], "token", ""))
        return max(sizes[0], 2) ** min(int(power), 50) if power.isdigit() else math.inf
    if symbol in ("*", ":"):
        return math.prod(sizes) + (sum(sizes) if symbol == "*" else 0)
    return sum(sizes)


@contextmanager
def _readable_errors(text: str) -> Iterator[None]:
    try:
        yield
    except MnarError:
        raise
    except (FormulaicError, SyntaxError, RecursionError, OverflowError, ValueError) as error:
        cause = decode_formula(str(error).strip().partition("\n")[0]) or "it is malformed"
        if "__formulaic" in cause:
            cause = "'.' for all other columns is not supported."
        raise ModelError(
            f"The formula {text!r} cannot be read: {cause} Write it as 'y ~ x1 + log(x2) + C(g)', "
            "naming every covariate, with backticks around a name that has spaces."
        ) from error
