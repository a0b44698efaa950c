"""A report's tables as CSV files and as one LaTeX document."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from bayes_mnar.files import csv_bytes
from bayes_mnar.report.page import PageTable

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
_LINE, _LONGEST = 125, 40
"""The characters that fit a line of the page, and the most that one column takes."""


def files_of(tables: Sequence[PageTable]) -> dict[str, bytes]:
    """By name: a CSV file for each table with its figures in full, and tables.tex with them all."""
    files, seen = {}, Counter[str]()
    for table in tables:
        seen[table.name] += 1
        name = table.name + f"_{seen[table.name]}" * (seen[table.name] > 1)
        keys = [key or "row" for key in table.values.index.names]
        rows = table.values.rename_axis(keys).reset_index(allow_duplicates=True)
        files[f"{name}.csv"] = csv_bytes(rows)
    body = "\n".join(map(_longtable, tables))
    rare = [f"\\orcode{{{sign}}}{{{ord(sign):04X}}}\n" for sign in sorted(set(body)) if sign > "~"]
    document = f"{_PREAMBLE}{''.join(rare)}\\fi\n\\begin{{document}}\n\n{body}\n\\end{{document}}\n"
    return files | {"tables.tex": document.encode()}


def _escaped(text: str) -> str:
    """Text that LaTeX prints as it is, with no command, comment or ligature in it."""
    signs = (
        " " if unicodedata.category(sign)[0] == "C" else _ESCAPES.get(sign, sign)
        for sign in unicodedata.normalize("NFC", text)
    )
    text = re.sub(r"([-,])(?=\1)", r"\1{}", "".join(signs))
    return "{}" * text.lstrip().startswith(("[", "*")) + text  # Either would join the \\ before.


def _longtable(table: PageTable) -> str:
    heading, rows = [*table.keys, *table.columns], [keys + cells for keys, cells in table.rows]
    needed = [
        min(max(map(len, [*cells, *top.split(), top[:12]])), _LONGEST) + 3
        for top, *cells in zip(heading, *rows, strict=True)
    ]
    columns = "".join(
        rf">{{\ragged{'right' if at < len(table.keys) else 'left'}\arraybackslash}}"
        rf"p{{\dimexpr {share:.3f}\linewidth-2\tabcolsep}}"
        for at, share in enumerate(np.array(needed) / max(sum(needed), _LINE))
    )
    top, *lines = (" & ".join(map(_escaped, row)) + r" \\" for row in (heading, *rows))
    return "\n".join(
        [
            rf"\begin{{longtable}}{{{columns}}}",
            rf"\caption{{{_escaped(table.caption)}}} \\",
            *(r"\toprule", top, r"\midrule", r"\endfirsthead"),
            *(r"\toprule", top, r"\midrule", r"\endhead"),
            *lines,
            r"\bottomrule",
            "\\end{longtable}\n",
        ]
    )
