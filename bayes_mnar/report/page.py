"""A report as a page of sections, and the formats of the numbers and names on it.

The other files of this folder build a `Page`. The template `page.html` reads the attributes of
the classes here by name, and escapes all text that comes from users.
"""

import base64
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from importlib import resources
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from bayes_mnar.display import (
    NO_VALUE,
    NOT_ESTIMABLE,
    PVALUE_COLUMNS,
    format_estimate,
    format_number,
    format_pvalue,
    is_standard_error,
)
from bayes_mnar.notes import Kind, split_by_severity
from bayes_mnar.report.table_layout import TableBlock, TableRow, lay_out_table
from bayes_mnar.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GENERATOR_TAG = '<meta name="generator" content="bayes-mnar'
"""How `page.html` marks a file as one of our reports."""

_TINY_PVALUE = re.compile(r"\bp = (\d(\.\d+)?e-\d+|0(?!\.?\d))")
_EXPONENTS_WRITTEN_OUT = range(-8, 12)
_FIGURE_WIDTH = 7.2
_FIGURE_DPI = 130


@dataclass(frozen=True)
class Paragraph:
    """Text, after any `lead` in bold."""

    kind: ClassVar[str] = "paragraph"
    text: str
    lead: str


@dataclass(frozen=True)
class BulletList:
    """A list with one item for each line."""

    kind: ClassVar[str] = "list"
    lines: list[str]


@dataclass(frozen=True)
class PageFigure:
    """An image that is embedded in the page."""

    kind: ClassVar[str] = "figure"
    png_base64: str
    caption: str


@dataclass(frozen=True, eq=False)
class PageTable:
    """A table's values in full for its CSV file, and its text for the reader."""

    kind: ClassVar[str] = "table"
    name: str
    """The stem of the CSV file's name."""
    caption: str
    values: pd.DataFrame | None
    """None for a table that has no CSV file of its own."""
    label_headings: list[str]
    cell_headings: list[str]
    rows: list[TableRow]
    """Empty for a table that is only exported."""

    @property
    def blocks(self) -> list[TableBlock]:
        """The table as one block, or as several if it is too wide for a page."""
        return lay_out_table(self.label_headings, self.cell_headings, self.rows)


@dataclass
class Section:
    """A heading, and under it paragraphs, lists, tables and figures in order.

    Each method appends one part, and returns the section so that calls can be chained.
    """

    heading: str
    parts: list[Paragraph | BulletList | PageTable | PageFigure] = field(default_factory=list)

    def add_text(self, text: str, lead: str = "") -> Self:
        """Append a paragraph, which opens with any `lead` in bold."""
        self.parts.append(Paragraph(text, lead))
        return self

    def add_list(self, lines: Sequence[str]) -> Self:
        """Append a bulleted list."""
        self.parts.append(BulletList(list(lines)))
        return self

    def add_table(
        self,
        values: pd.DataFrame,
        caption: str = "",
        name: str = "",
        shown: pd.DataFrame | None = None,
    ) -> Self:
        """Append a table, whose `values` go to the CSV file of this `name`.

        The reader sees `shown`, or else the values. The default name comes from the heading.
        """
        if shown is None:
            shown = values
        name = name or re.sub(r"[^a-z]+", "_", self.heading.lower()).strip("_")
        self.parts.append(_make_table(name, caption, values, shown))
        return self

    def add_shown_table(self, shown: pd.DataFrame, caption: str) -> Self:
        """Append a table without a CSV file, since another table's file has its values."""
        self.parts.append(_make_table("", caption, None, shown))
        return self

    def add_csv(self, values: pd.DataFrame, name: str) -> Self:
        """Append a table that is exported as a CSV file, and is not shown."""
        self.parts.append(PageTable(name, "", values, [], [], []))
        return self

    def add_figure(self, draw: Callable[["Axes"], object], caption: str, height: float = 4) -> Self:
        """Append a figure of this height in inches, which `draw` plots on the axes that it gets."""
        return self.add_panels([draw], caption, height)

    def add_panels(
        self, panels: Sequence[Callable[["Axes"], object]], caption: str, row_height: float
    ) -> Self:
        """Append a figure with a panel for each function, in rows of up to three."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        n_columns = 2 if len(panels) == 4 else min(len(panels), 3)
        n_rows = math.ceil(len(panels) / n_columns)
        # A figure made without pyplot leaves a notebook's own plots and backend alone.
        figure = Figure(figsize=(_FIGURE_WIDTH, row_height * n_rows), layout="constrained")
        figure.set_dpi(_FIGURE_DPI)
        canvas = FigureCanvasAgg(figure)
        axes = [figure.add_subplot(n_rows, n_columns, index + 1) for index in range(len(panels))]
        for draw, ax in zip(panels, axes, strict=True):
            draw(ax)
        image = io.BytesIO()
        # `savefig` would draw the figure twice, the first time only to lay it out.
        canvas.print_png(image, pil_kwargs={"compress_level": 3})
        self.parts.append(PageFigure(base64.b64encode(image.getvalue()).decode(), caption))
        return self


@dataclass(frozen=True)
class Page:
    """A report: the answer in a sentence, a summary, the further sections and any appendix."""

    title: str
    answer: str
    summary: Section
    """What is needed at a glance. It is shown without its heading."""
    notes: Sequence[str]
    """The notes of the main analyses. They are printed unless there are `analyst_notes`."""
    sections: Sequence[Section]
    appendix: Sequence[Section] = ()
    study_title: str | None = None
    analyst_notes: Sequence[str] | None = None
    """For a funder's report, all the notes. They go to a separate file, since they can hold ids."""

    @property
    def tables(self) -> list[PageTable]:
        """Every table in order. One without a caption takes its section's heading."""
        return [
            replace(part, caption=part.caption or section.heading)
            for section in (self.summary, *self.sections, *self.appendix)
            for part in section.parts
            if isinstance(part, PageTable)
        ]

    def render_html(self) -> str:
        """Fill in the template, with the notes sorted into warnings, choices and remarks."""
        from jinja2 import Environment, StrictUndefined

        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
        printed_notes = self.notes if self.analyst_notes is None else ()
        warnings, harmless_notes = split_by_severity(printed_notes)
        return template.render(
            page=self,
            version=__version__,
            warnings=warnings,
            choices=[note for note in harmless_notes if note.kind == Kind.CHOICE],
            remarks=[note for note in harmless_notes if note.kind != Kind.CHOICE],
            split_code=_split_code,
        )


def _split_code(prose: str) -> list[str]:
    """Split prose into text and code in turn, and write its tiny p-values as "p < 0.0001".

    Code is what stands between backticks, as the names of arguments do in messages.
    """
    return re.split(r"`([^`]+)`", _TINY_PVALUE.sub("p < 0.0001", prose))


def _make_table(
    name: str, caption: str, values: pd.DataFrame | None, shown: pd.DataFrame
) -> PageTable:
    label_headings = [str(level or "") for level in shown.index.names]
    cell_headings = list(map(str, shown.columns))
    return PageTable(name, caption, values, label_headings, cell_headings, _format_rows(shown))


def _format_rows(table: pd.DataFrame) -> list[TableRow]:
    """Return a table as text. Of several labels, a first that repeats the row above is blank."""
    columns = []
    for heading, column in table.items():
        is_pvalue = heading in PVALUE_COLUMNS and column.dtype == float
        texts = column.astype(object).map(format_pvalue if is_pvalue else format_cell)
        if is_standard_error(heading):
            texts = texts.replace(format_cell(math.inf), NOT_ESTIMABLE)
        columns.append(texts)

    rows = []
    label_above = None
    for key, *cells in zip(table.index, *columns, strict=True):
        levels = key if isinstance(key, tuple) else (key,)
        first_label, *other_labels = map(format_number, levels)
        is_repeat = bool(other_labels) and first_label == label_above
        rows.append(TableRow(["" if is_repeat else first_label, *other_labels], cells))
        label_above = first_label
    return rows


def format_cell(value: object) -> str:
    """Return a table's entry as `format_number` does, but for readers who do not program.

    A flag is "yes" or "no", a count has thousands separators, and no number is in "e" notation.
    """
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    text = format_number(value)
    if not isinstance(value, float) or "e" not in text:
        return text
    mantissa, exponent = text.split("e")
    if int(exponent) in _EXPONENTS_WRITTEN_OUT:
        return np.format_float_positional(float(text), trim="-")
    return f"{mantissa} \u00d7 10^{int(exponent)}"


def format_percent(share: float) -> str:
    """Return a share as a percentage with one decimal."""
    return NO_VALUE if np.isnan(share) else f"{share:z.1%}"


def format_estimate_cell(estimate: str, low: str, high: str) -> str:
    """Join three formatted numbers as `format_estimate` does, with the interval on one line."""
    return keep_interval_together(format_estimate(estimate, low, high))


def format_percent_cell(estimate: float, low: float, high: float) -> str:
    """Return a share with its interval, as percentages."""
    return format_estimate_cell(*map(format_percent, (estimate, low, high)))


def format_count(count: int | np.integer, noun: str) -> str:
    """Return a count with its noun, as in "1 wave" or "2 waves"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def keep_interval_together(text: str) -> str:
    """Put non-breaking spaces into "low to high"."""
    return text.replace(" to ", "\u00a0to\u00a0")


def join_names(
    names: Iterable[object], conjunction: str = "and", max_names: int | None = None
) -> str:
    """List names as in "a, b and c". Two or more beyond `max_names` are only counted."""
    words = list(map(str, names))
    if max_names is not None and len(words) > max_names + 1:
        words = [*words[:max_names], f"{len(words) - max_names} others"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} {conjunction} {words[-1]}"
