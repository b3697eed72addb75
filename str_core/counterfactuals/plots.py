"""The figure of an impact. Nothing imports this module until a plot is asked for."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from str_core.data.rows import Rows
from str_core.inference.state import FittedState
from str_core.results.drawing import (
    ABSENT,
    INK,
    MODEL,
    draw_estimate,
    draw_legend,
    draw_line,
    stacked_panels,
    time_axis,
)

WINDOWS_OF_HISTORY, FEWEST_ROWS_OF_HISTORY = 2, 24


def impact(state: FittedState, window: Rows, table: pd.DataFrame, level: float, name: str) -> Figure:
    shown = slice(-max(WINDOWS_OF_HISTORY * len(table), FEWEST_ROWS_OF_HISTORY), None)
    before, x = time_axis(state.sample.rows)[shown], time_axis(window)
    observed = pd.Series(np.append(state.sample.values[shown], table["observed"]))
    per = state.sample.per
    titles = {
        "expected": name if per is None else f"{name} per {per}",
        "effect": "Effect at each time",
        "total": "Running total of the effect" if per is None else "Effect on the rate of all rows so far",
    }
    with stacked_panels(len(titles), 2.4) as (figure, panels):
        draw_line(panels[0], np.append(before, x), observed, INK, "observed")
        for axes, (column, title) in zip(panels, titles.items(), strict=True):
            draw_estimate(axes, x, table, column, MODEL, "without the intervention", level)
            axes.axvline(before[-1] + (x[0] - before[-1]) / 2, color=ABSENT, linestyle="--", linewidth=1)
            axes.set_title(title)
        for axes in panels[1:]:
            axes.axhline(0, color=INK, linewidth=0.8)
        draw_legend(panels[0])
    return figure
