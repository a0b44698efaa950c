"""Where a trial's conclusion tips, over a shift in each arm."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_mnar.plots.canvas import BLUE, GREY, ORANGE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_tipping_grid(table: pd.DataFrame, value: float, title: str, ax: "Axes | None") -> "Axes":
    """Shade the shifts at which the interval excludes `value`, under the estimate's contours."""
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    ax = axes(ax)
    estimate, low, high = (table[name].unstack(0) for name in ("estimate", "low", "high"))
    x, y, keys = estimate.columns.to_numpy(), estimate.index.to_numpy(), []
    for side, room, colour in (("below", value - high, BLUE), ("above", low - value, ORANGE)):
        if (room > 0).any(axis=None):
            shade, gap = to_rgba(colour, 0.3), np.ma.masked_invalid(room.to_numpy())
            ax.contourf(x, y, gap, [0, gap.max()], colors=[shade])
            if gap.min() < 0:
                ax.contour(x, y, gap, [0], colors=[colour], linewidths=2)
            keys.append(
                Patch(facecolor=shade, edgecolor=colour, label=f"interval {side} {value:g}")
            )
    keys.append(Patch(facecolor="white", edgecolor=GREY, label=f"interval holds {value:g}"))
    lines = ax.contour(x, y, estimate, 7, colors=GREY, linewidths=0.7, linestyles="dotted")
    ax.clabel(lines, fontsize="small", colors="black")
    (origin,) = ax.plot(0, 0, "o", color="black", label="no shift")
    names = [literal(name[0].upper() + name[1:]) for name in map(str, table.index.names)]
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_title(literal(title), fontsize="medium", loc="left")
    ax.legend(handles=[*keys, origin], frameon=False, fontsize="small", loc=(1.02, 0.7))
    return ax
