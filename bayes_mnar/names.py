"""Column names are data. Inside a parsed formula each is a safe identifier, and nowhere else.

An ordinary name is its own identifier. Any other is spelt out in hexadecimal, so that the same
column has the same identifier in every formula, and no two columns share one.
"""

import ast
import keyword
import re
import unicodedata

from bayes_mnar.errors import ModelError

_ORDINARY = re.compile(r"[^\W\d]\w*")
_SPELT = re.compile(r"\b_c((?:[0-9a-f]{2})*)_\b")
_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*\'"""
_TOKEN = re.compile(
    rf"Q\(\s*(?P<literal>{_STRING})\s*\)|{_STRING}|`(?P<ticked>[^`]*)`|%in%"
    r"|(?P<word>[\w.]+)(?P<after>\s*[(\[]|\s*=(?!=))?|(?P<bracket>[(){}\[\]])",
    re.DOTALL,
)
_CONSTANTS = re.compile(r"True|False|None|np\.(pi|e)|contr\.\w+|[\d.].*")


def to_identifier(name: str) -> str:
    """What stands for a column inside a parsed formula."""
    ordinary = (
        _ORDINARY.fullmatch(name)
        and name.isidentifier()
        and not keyword.iskeyword(name)
        and not _SPELT.fullmatch(name)
        and unicodedata.is_normalized("NFKC", name)  # Python would change any other.
    )
    return name if ordinary else f"_c{name.encode('utf-8', 'surrogatepass').hex()}_"


def to_column_name(code: str) -> str:
    """The inverse of `to_identifier`."""
    spelt = _SPELT.fullmatch(code)
    return bytes.fromhex(spelt[1]).decode("utf-8", "surrogatepass") if spelt else code


def quote_column(name: str) -> str:
    """A column as it is written in a formula."""
    if to_identifier(name) == name:
        return name
    return f"`{name}`" if "`" not in name and name.isprintable() else f"Q({name!r})"


def encode_formula(formula: str) -> str:
    """A user's formula, with every column replaced by its identifier."""
    in_python = [False]

    def replace(token: re.Match[str]) -> str:
        text, word, after = token[0], token["word"], token["after"] or ""
        if token["literal"]:
            return f"Q({to_identifier(_literal(token['literal']))})"
        if token["ticked"] is not None:
            return f" {to_identifier(token['ticked'])} "
        if after.endswith(("(", "[")) or text in ("(", "[", "{"):
            in_python.append(in_python[-1] or text != "(")
        elif token["bracket"] and len(in_python) > 1:
            in_python.pop()
        if not word or after:
            return text
        is_constant = _CONSTANTS.fullmatch(word) if in_python[-1] else not word.strip("0123456789.")
        return text if is_constant else to_identifier(word)

    return _TOKEN.sub(replace, formula)


def decode_formula(code: str) -> str:
    """Parsed code as a user would write it."""
    pattern = rf"{_STRING}|\bQ\((?P<called>\w+)\)|(?P<spelt>{_SPELT.pattern})"

    def replace(token: re.Match[str]) -> str:
        if token["called"]:
            return f"Q({to_column_name(token['called'])!r})"
        return quote_column(to_column_name(token["spelt"])) if token["spelt"] else token[0]

    return re.sub(pattern, replace, code)


def remove_backticks(term: str) -> str:
    """A formula, or a term, without the backticks around its columns' names."""
    return re.sub(r"`([^`]+)`(?![^\[]*\]$)", r"\1", term)


def _literal(text: str) -> str:
    try:
        return str(ast.literal_eval(text))
    except (SyntaxError, ValueError) as error:
        raise ModelError(f"Q({text}) does not hold a column's name as Python text.") from error
