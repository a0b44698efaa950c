"""What all plots share: axes, colours, and labels that show users' text as it is."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the Okabe-Ito palette, which readers with colour blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#D55E00"
GREEN = "#009E73"
PINK = "#CC79A7"
SKY = "#56B4E9"
AMBER = "#E69F00"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, AMBER)

GREY = "#8A8A8A"
LIGHT_GREY = "#D5D5D5"


def prepare_axes(ax: Axes | None) -> Axes:
    """Return the user's axes, or new ones, without their top and right borders."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(7, 4.2), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def escape_label(text: object) -> str:
    """Return a label that Matplotlib neither reads as mathematics nor hides from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
