"""Parsing a formula into terms, with its size and its code checked first."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from bayes_mnar import limits
from bayes_mnar.errors import MnarError, ModelError
from bayes_mnar.model.expressions import Expression


def parse(text: str) -> Any:
    """The formulaic formula of `text`."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula is text such as 'y ~ x', not {text!r}.")
    limits.require_within(
        len(text), limits.FORMULA_CHARACTERS, "characters in a formula", "Use shorter names."
    )
    with _readable_errors(text):
        # Expanding a*b*c*... takes time that doubles with each factor, so count before expanding.
        bound = _most_terms(DefaultFormulaParser().get_ast(text))
        limits.require_within(
            int(min(bound, 1e15)),
            20 * limits.TERMS,
            "terms in a formula",
            "Use fewer interactions.",
        )
        return Formula(text)


def expressions(term: Any) -> list[Expression]:
    """The checked factors of a formulaic term, without its constants."""
    return [
        Expression(factor.expr, is_column=factor.eval_method.value == "lookup")
        for factor in term.factors
        if factor.eval_method.value != "literal"
    ]


def source(term: Any) -> str:
    """Text that parses back to `term`."""
    parts = []
    for factor in term.factors:
        text, kind = factor.expr, factor.eval_method.value
        if kind == "lookup" and not text.isidentifier():
            text = f"`{text}`"
        elif kind == "python" and Expression(text).call_on_column() is None:
            text = text if text.startswith("I(") and text.count("(") == 1 else f"{{{text}}}"
        parts.append(text)
    return ":".join(parts)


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
        cause = str(error).strip().splitlines()[0] if str(error).strip() else "it is malformed"
        if "__formulaic" in cause:
            cause = "'.' for all other columns is not supported."
        raise ModelError(
            f"The formula {text!r} cannot be read: {cause} Write it as 'y ~ x1 + log(x2) + C(g)', "
            "naming every covariate, with backticks around a name that has spaces."
        ) from error
