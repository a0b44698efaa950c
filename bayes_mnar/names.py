"""Column names inside formulas, where each is replaced by a safe Python identifier.

Column names are data, and may hold any character. The identifiers appear only in parsed formulas.
An ordinary name is its own identifier. Any other is spelt out in hexadecimal, so that the same
column has the same identifier in every formula, and no two columns share one.
"""

import ast
import keyword
import re
import unicodedata

from bayes_mnar.errors import ModelError

_ORDINARY_NAME = re.compile(r"[^\W\d]\w*")
_HEXADECIMAL_NAME = re.compile(r"\b_c((?:[0-9a-f]{2})*)_\b")
"""The identifier of an unusual name, such as ``_c612062_`` for "a b"."""
_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*\'"""
"""A Python string literal, in double or single quotes."""
_TOKEN = re.compile(
    rf"Q\(\s*(?P<literal>{_STRING})\s*\)"  # Q("a column")
    rf"|{_STRING}"
    r"|`(?P<backticked>[^`]*)`"  # `a column`
    r"|%in%"
    # A word, with any sign after it that makes it a function, an indexed object or a keyword.
    r"|(?P<word>[\w.]+)(?P<suffix>\s*[(\[]|\s*=(?!=))?"
    r"|(?P<bracket>[(){}\[\]])",
    re.DOTALL,
)
_PYTHON_CONSTANT = re.compile(r"True|False|None|np\.(pi|e)|contr\.\w+|[\d.].*")
_ENCODED_COLUMN = re.compile(
    rf"{_STRING}|\bQ\((?P<quoted>\w+)\)|(?P<hexadecimal>{_HEXADECIMAL_NAME.pattern})"
)
"""An identifier that has to be decoded. Strings match too, so that their content is passed over."""
_BACKTICKED_NAME = re.compile(r"`([^`]+)`(?![^\[]*\]$)")
"""A name in backticks, unless it is part of the level in square brackets that ends a term."""


def to_identifier(name: str) -> str:
    """Return the identifier that stands for a column inside a parsed formula."""
    is_ordinary = (
        _ORDINARY_NAME.fullmatch(name)
        and name.isidentifier()
        and not keyword.iskeyword(name)
        and not _HEXADECIMAL_NAME.fullmatch(name)
        and unicodedata.is_normalized("NFKC", name)  # Python would change any other.
    )
    return name if is_ordinary else f"_c{name.encode('utf-8', 'surrogatepass').hex()}_"


def to_column_name(code: str) -> str:
    """Return the column that an identifier stands for. This inverts `to_identifier`."""
    match = _HEXADECIMAL_NAME.fullmatch(code)
    return bytes.fromhex(match[1]).decode("utf-8", "surrogatepass") if match else code


def quote_column(name: str) -> str:
    """Return a column's name as a user writes it in a formula: plain, in backticks or in Q()."""
    if to_identifier(name) == name:
        return name
    if "`" not in name and name.isprintable():
        return f"`{name}`"
    return f"Q({name!r})"


def encode_formula(formula: str) -> str:
    """Return a user's formula with every column replaced by its identifier."""
    is_python = [False]
    return _TOKEN.sub(lambda token: _encode_token(token, is_python), formula)


def _encode_token(token: re.Match[str], is_python: list[bool]) -> str:
    """Return one token of a formula, replaced by an identifier if it names a column.

    `is_python` is a stack, which this function keeps up to date. For the top level and for each
    open bracket, it says whether the content is Python code, as in ``log(x + 1)``, and not formula
    syntax, as in ``(a + b):c``. Words such as ``True`` are constants only in Python code.
    """
    if token["literal"]:
        return f"Q({to_identifier(_parse_string_literal(token['literal']))})"
    if token["backticked"] is not None:
        return f" {to_identifier(token['backticked'])} "

    text = token[0]
    word = token["word"]
    suffix = token["suffix"] or ""
    if suffix.endswith(("(", "[")) or text in ("(", "[", "{"):
        only_groups_terms = text == "("
        is_python.append(is_python[-1] or not only_groups_terms)
    elif token["bracket"] and len(is_python) > 1:
        is_python.pop()
    if not word or suffix:
        return text

    is_number = not word.strip("0123456789.")
    is_constant = _PYTHON_CONSTANT.fullmatch(word) if is_python[-1] else is_number
    return text if is_constant else to_identifier(word)


def _parse_string_literal(text: str) -> str:
    try:
        return str(ast.literal_eval(text))
    except (SyntaxError, ValueError) as error:
        raise ModelError(f"Q({text}) does not hold a column's name as Python text.") from error


def decode_formula(code: str) -> str:
    """Return parsed code as a user would write it, with column names for the identifiers."""
    return _ENCODED_COLUMN.sub(_decode_token, code)


def _decode_token(token: re.Match[str]) -> str:
    if token["quoted"]:
        return f"Q({to_column_name(token['quoted'])!r})"
    if token["hexadecimal"]:
        return quote_column(to_column_name(token["hexadecimal"]))
    return token[0]


def remove_backticks(term: str) -> str:
    """Return a formula, or a term, without the backticks around its columns' names."""
    return _BACKTICKED_NAME.sub(r"\1", term)
