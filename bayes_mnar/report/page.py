"""A page of sections, rendered so that users' text stays text."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import pandas as pd

from bayes_mnar.display import number
from bayes_mnar.notes import Kind, by_severity
from bayes_mnar.version import __version__

GENERATOR = '<meta name="generator" content="bayes-mnar'


@dataclass
class Section:
    """A heading, and under it paragraphs, lists, tables and figures in order."""

    heading: str
    parts: list[tuple[str, Any]] = field(default_factory=list)

    def text(self, paragraph: str) -> "Section":
        self.parts.append(("text", paragraph))
        return self

    def items(self, lines: Sequence[str]) -> "Section":
        self.parts.append(("items", list(lines)))
        return self

    def table(self, frame: pd.DataFrame) -> "Section":
        names = [name or "" for name in frame.index.names]
        keys = [key if isinstance(key, tuple) else (key,) for key in frame.index]
        cells = frame.astype(object).map(number).to_numpy().tolist()
        rows = [([number(part) for part in key], row) for key, row in zip(keys, cells, strict=True)]
        self.parts.append(("table", {"keys": names, "columns": list(frame.columns), "rows": rows}))
        return self

    def figure(self, draw: Callable[[Any], Any], description: str) -> "Section":
        from matplotlib.figure import Figure

        # A bare Figure leaves a notebook's own plots and backend alone.
        figure, image = Figure(figsize=(7.2, 4), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=130, pil_kwargs={"compress_level": 3})
        self.parts.append(("figure", (base64.b64encode(image.getvalue()).decode(), description)))
        return self


@dataclass(frozen=True)
class Page:
    """The answer first, then the warnings and notes, then the sections."""

    title: str
    answer: str
    detail: str
    notes: Sequence[str]
    sections: Sequence[Section]

    def html(self) -> str:
        from jinja2 import Environment, StrictUndefined

        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
        warnings, others = by_severity(self.notes)
        choices = [note for note in others if note.kind == Kind.CHOICE]
        others = [note for note in others if note not in choices]
        return template.render(
            page=self, version=__version__, warnings=warnings, choices=choices, others=others
        )
