"""The look that all figures of a fit share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from str_core.base.plain import as_number
from str_core.data.rows import Rows

INK, MODEL, ALARM, FORECAST, ABSENT = "#1c2430", "#2166ac", "#c9302c", "#1b7f5c", "#8a94a0"
WIDTH = 10.0
MOST_BAND_POINTS = 4000
STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlelocation": "left",
    "axes.titlesize": "medium",
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "grid.color": "#e3e7ec",
    "legend.frameon": False,
    "date.converter": "concise",
    "text.parse_math": False,  # Names may hold dollar signs.
}


@contextmanager
def stacked_panels(
    panels: int, height: float, *, share_x: bool = True
) -> Iterator[tuple[Figure, list[Axes]]]:
    with plt.rc_context(STYLE):
        figure, grid = plt.subplots(
            panels, sharex=share_x, squeeze=False, figsize=(WIDTH, height * panels), layout="constrained"
        )
        yield figure, list(grid[:, 0])


def time_axis(rows: Rows) -> np.ndarray:
    """Dates on the local clock, or numbers."""
    return rows.time if rows.local is None else rows.local.view("M8[us]")


def in_time_order(rows: Rows, table: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    order = np.argsort(rows.time, kind="stable")
    return time_axis(rows)[order], table.iloc[order]


def draw_legend(axes: Axes) -> None:
    """Each label is listed once, above the panel."""
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    axes.legend(entries.values(), entries, ncols=4, fontsize="small", **place)


def draw_line(
    axes: Axes, x: np.ndarray, values: pd.Series, colour: str, label: str = "", alpha: float = 1
) -> None:
    width = 1.2 if len(x) < 500 else 0.7
    axes.plot(x, values.to_numpy(), color=colour, linewidth=width, label=label, alpha=alpha)
    known = np.pad(values.notna().to_numpy(), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        axes.plot(x[alone], values.to_numpy()[alone], ".", color=colour, markersize=3)


def draw_band(
    axes: Axes, x: np.ndarray, lower: pd.Series, upper: pd.Series, colour: str, label: str = ""
) -> None:
    """Long bands are drawn as their envelope: Matplotlib simplifies lines, but not filled shapes."""
    if len(x) == 1:
        axes.vlines(x, lower, upper, color=colour, alpha=0.2, linewidth=6, label=label)
        return
    firsts = np.arange(0, len(x), -(-len(x) // MOST_BAND_POINTS))
    low, high = np.fmin.reduceat(lower.to_numpy(), firsts), np.fmax.reduceat(upper.to_numpy(), firsts)
    axes.fill_between(x[firsts], low, high, color=colour, alpha=0.2, linewidth=0, label=label)


def draw_estimate(
    axes: Axes, x: np.ndarray, table: pd.DataFrame, column: str, colour: str, label: str, level: float
) -> None:
    """A column as a line, and its `_lower` and `_upper` as a band."""
    draw_line(axes, x, table[column], colour, label)
    lower, upper = table[f"{column}_lower"], table[f"{column}_upper"]
    draw_band(axes, x, lower, upper, colour, f"{as_number(level):g}% interval")
