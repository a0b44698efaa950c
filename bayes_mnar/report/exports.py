"""A report's tables as CSV files and as one LaTeX document."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from bayes_mnar.files import encode_csv
from bayes_mnar.report.page import PageTable
from bayes_mnar.report.table_layout import INDENT

_ESCAPES = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
    "\u2212": "$-$",
    "\u00a0": "~",
    INDENT: r"\hspace*{1em}",
    "\u201c": "``",
    "\u201d": "''",
}
_PREAMBLE = r"""\documentclass{article}
\usepackage[landscape,margin=2cm]{geometry}
\usepackage{array,booktabs,longtable,iftex}
\setlength{\LTcapwidth}{\linewidth}
\ifPDFTeX
\usepackage[T1]{fontenc}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
% A character that pdfLaTeX lacks prints as its code. LuaLaTeX with a font of your own prints it.
\newcommand{\orcode}[2]{\ifcsname u8:\detokenize{#1}\endcsname\else
  \DeclareUnicodeCharacter{#2}{[U+#2]}\fi}
"""
# Widths are counted in characters.
_LINE_WIDTH = 125
_MAX_COLUMN_WIDTH = 40
_COLUMN_PADDING = 3
_UNBROKEN_HEADING_WIDTH = 12
"""A heading of up to this length stays on one line. A longer one may break between words."""


def export_tables(tables: Sequence[PageTable]) -> dict[str, bytes]:
    """Return files by name: each table's values in full as CSV, and ``tables.tex`` with them all.

    A name that has been used already gets the ending "_2", "_3" and so on.
    """
    files = {}
    n_uses = Counter[str]()
    for table in tables:
        if table.values is None:
            continue
        n_uses[table.name] += 1
        stem = table.name if n_uses[table.name] == 1 else f"{table.name}_{n_uses[table.name]}"
        index_names = [name or "row" for name in table.values.index.names]
        rows = table.values.rename_axis(index_names).reset_index(allow_duplicates=True)
        files[f"{stem}.csv"] = encode_csv(rows)
    files["tables.tex"] = _build_document([table for table in tables if table.rows]).encode()
    return files


def _build_document(tables: Sequence[PageTable]) -> str:
    """Return a LaTeX document of the tables, with a fallback for each character beyond ASCII."""
    body = "\n".join(map(_build_longtable, tables))
    non_ascii = [character for character in sorted(set(body)) if character > "~"]
    fallbacks = "".join(
        f"\\orcode{{{character}}}{{{ord(character):04X}}}\n" for character in non_ascii
    )
    return f"{_PREAMBLE}{fallbacks}\\fi\n\\begin{{document}}\n\n{body}\n\\end{{document}}\n"


def _build_longtable(table: PageTable) -> str:
    """Return one table in LaTeX, with its headings repeated on every page."""
    headings = [*table.label_headings, *table.cell_headings]
    rows = [row.labels + row.cells for row in table.rows]
    columns = _specify_columns(headings, rows, n_label_columns=len(table.label_headings))
    header = [r"\toprule", _build_line(headings), r"\midrule"]
    lines = [
        rf"\begin{{longtable}}{{{columns}}}",
        rf"\caption{{{_escape_latex(table.caption)}}} \\",
        *header,
        r"\endfirsthead",
        *header,
        r"\endhead",
        *map(_build_line, rows),
        r"\bottomrule",
        r"\end{longtable}",
    ]
    return "\n".join(lines) + "\n"


def _specify_columns(headings: list[str], rows: list[list[str]], n_label_columns: int) -> str:
    """Return LaTeX's column specification, with labels flush left and figures flush right.

    Each column is as wide as its longest entry, and all shrink alike if they overfill the line.
    """
    widths = []
    for heading, *entries in zip(headings, *rows, strict=True):
        unbroken_texts = [*entries, *heading.split(), heading[:_UNBROKEN_HEADING_WIDTH]]
        longest = max(map(len, unbroken_texts))
        widths.append(min(longest, _MAX_COLUMN_WIDTH) + _COLUMN_PADDING)
    full_width = max(sum(widths), _LINE_WIDTH)

    specification = ""
    for position, width in enumerate(widths):
        ragged_side = "right" if position < n_label_columns else "left"
        specification += rf">{{\ragged{ragged_side}\arraybackslash}}"
        specification += rf"p{{\dimexpr {width / full_width:.3f}\linewidth-2\tabcolsep}}"
    return specification


def _build_line(entries: list[str]) -> str:
    return " & ".join(map(_escape_latex, entries)) + r" \\"


def _escape_latex(text: str) -> str:
    """Return text that LaTeX prints as it is, with no command, comment or ligature in it."""
    pieces = []
    for character in unicodedata.normalize("NFC", text):
        is_control = unicodedata.category(character).startswith("C")
        pieces.append(" " if is_control else _ESCAPES.get(character, character))
    # Doubled hyphens and commas are ligatures, unless an empty group separates them.
    escaped = re.sub(r"([-,])(?=\1)", r"\1{}", "".join(pieces))
    if escaped.lstrip().startswith(("[", "*")):  # Either would join the \\ before it.
        return "{}" + escaped
    return escaped
