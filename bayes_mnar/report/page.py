"""A page of sections, in which users' text stays text and figures read as a person writes them."""

import base64
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_mnar.display import PVALUE_COLUMNS, format_number, format_pvalue
from bayes_mnar.notes import Kind, split_by_severity
from bayes_mnar.version import __version__

GENERATOR = '<meta name="generator" content="bayes-mnar'
_TINY_PVALUE = re.compile(r"\bp = (\d(\.\d+)?e-\d+|0(?!\.?\d))")


def cell(value: Any) -> str:
    """A table's entry, without exponents or the names of floating-point values."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    text = format_number(value)
    if not isinstance(value, float) or "e" not in text:
        return text
    digits, power = text.split("e")
    if -9 < int(power) < 12:
        return np.format_float_positional(float(text), trim="-")
    return f"{digits} \u00d7 10^{int(power)}"


def percent(share: float) -> str:
    """A share, to a tenth of a percent."""
    return "-" if np.isnan(share) else f"{share:z.1%}"


def joined(names: Iterable[object], last: str = "and", most: int | None = None) -> str:
    """Names as a sentence lists them."""
    words = list(map(str, names))
    if most is not None and len(words) > most + 1:
        words[most:] = [f"{len(words) - most} others"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


class PageTable(NamedTuple):
    """A table's figures in full, and as a reader sees them."""

    name: str
    caption: str
    values: pd.DataFrame
    keys: list[str]
    """The headings of the columns that name the rows."""
    columns: list[str]
    rows: list[tuple[list[str], list[str]]]
    """Each row's names and cells. A first name that repeats the row above is left empty."""


@dataclass
class Section:
    """A heading, and under it paragraphs, lists, tables and figures in order."""

    heading: str
    parts: list[tuple[str, Any]] = field(default_factory=list)

    def text(self, paragraph: str, lead: str = "") -> "Section":
        self.parts.append(("text", (lead, paragraph)))
        return self

    def items(self, lines: Sequence[str]) -> "Section":
        self.parts.append(("items", list(lines)))
        return self

    def table(
        self,
        values: pd.DataFrame,
        caption: str = "",
        name: str = "",
        shown: pd.DataFrame | None = None,
    ) -> "Section":
        """`values` go to the CSV file of this `name`. The reader sees them, or else `shown`."""
        shown, rows, above = values if shown is None else shown, [], None
        columns = [
            column.astype(object).map(
                format_pvalue if heading in PVALUE_COLUMNS and column.dtype == float else cell
            )
            for heading, column in shown.items()
        ]
        for key, *cells in zip(shown.index, *columns, strict=True):
            first, *others = map(format_number, key if isinstance(key, tuple) else (key,))
            rows.append((["" if others and first == above else first, *others], cells))
            above = first
        keys = [str(key or "") for key in shown.index.names]
        name = name or re.sub(r"[^a-z]+", "_", self.heading.lower()).strip("_")
        self.parts.append(
            ("table", PageTable(name, caption, values, keys, list(shown.columns), rows))
        )
        return self

    def figure(
        self, draw: Callable[[Any], Any], description: str, height: float = 4, panels: int = 0
    ) -> "Section":
        """`draw` takes one axes, or a list of so many `panels`."""
        from matplotlib.figure import Figure

        across = 2 if panels in (2, 4) else min(max(panels, 1), 3)
        down = -(-max(panels, 1) // across)
        # A bare Figure leaves a notebook's own plots and backend alone.
        figure, image = Figure(figsize=(7.2, height * down), layout="constrained"), io.BytesIO()
        axes = [figure.add_subplot(down, across, at + 1) for at in range(max(panels, 1))]
        draw(axes if panels else axes[0])
        figure.savefig(image, format="png", dpi=130, pil_kwargs={"compress_level": 3})
        self.parts.append(("figure", (base64.b64encode(image.getvalue()).decode(), description)))
        return self


@dataclass(frozen=True)
class Page:
    """The answer in a sentence, what is needed at a glance, the warnings, and the sections."""

    title: str
    answer: str
    glance: Section
    notes: Sequence[str]
    sections: Sequence[Section]

    @property
    def tables(self) -> list[PageTable]:
        """Every table in order, each with a caption."""
        return [
            part._replace(caption=part.caption or section.heading)
            for section in (self.glance, *self.sections)
            for kind, part in section.parts
            if kind == "table"
        ]

    def html(self) -> str:
        from jinja2 import Environment, StrictUndefined

        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
        warnings, others = split_by_severity(self.notes)
        choices = [note for note in others if note.kind == Kind.CHOICE]
        others = [note for note in others if note not in choices]
        return template.render(
            page=self,
            version=__version__,
            warnings=warnings,
            choices=choices,
            others=others,
            pieces=_pieces,
        )


def _pieces(prose: str) -> list[str]:
    """Text and code in turn. Messages put the names of arguments between backticks."""
    return re.split(r"`([^`]+)`", _TINY_PVALUE.sub("p < 0.0001", prose))
