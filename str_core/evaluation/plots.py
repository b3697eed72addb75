"""The figure of a backtest. Nothing imports this module until a plot is asked for."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from str_core.evaluation.accuracy import accuracy
from str_core.results.drawing import ABSENT, FORECAST, INK, STYLE, WIDTH, draw_estimate, draw_legend

MOST_MARKED_POINTS = 30
FEWEST_ROWS_SHOWN = 30


def backtest(forecasts: pd.DataFrame, observed: pd.DataFrame | None, level: float, title: str) -> Figure:
    """With `observed`, the forecasts are those of one series, and are drawn above the scores."""
    table = accuracy(forecasts, ["horizon"], level)
    # Errors in the data's units say more about one series, but cannot be averaged over several.
    if observed is None:
        scores = {"scaled_error": "Scaled error", "scaled_interval_score": "Scaled interval score"}
    else:
        scores = {"error": "Mean absolute error", "interval_score": "Interval score"}
    scores["coverage"] = f"Coverage of the {level:g}% interval"
    layout = [list(scores)] if observed is None else [["series"] * len(scores), list(scores)]
    with plt.rc_context(STYLE):
        figure, panels = plt.subplot_mosaic(layout, figsize=(WIDTH, 3.2 * len(layout)), layout="constrained")  # type: ignore[arg-type]
        for name, label in scores.items():
            _scores(panels[name], table, name)
            panels[name].set_title(label)
        panels["coverage"].axhline(level / 100, color=INK, linewidth=0.8, linestyle=":")
        panels["coverage"].set_ylim(0, 1.05)
        panels["coverage"].yaxis.set_major_formatter(PercentFormatter(1))
        panels["coverage"].legend(loc="lower left", fontsize="small")
        if observed is not None:
            _forecasts(panels["series"], forecasts, observed, level)
        figure.suptitle(title, x=0.01, horizontalalignment="left")
    return figure


def _scores(axes: Axes, table: pd.DataFrame, name: str) -> None:
    marker = "." if len(table) <= MOST_MARKED_POINTS else ""
    axes.plot(table[f"baseline_{name}"], color=ABSENT, marker=marker, linewidth=1.2, label="seasonal naive")
    axes.plot(table[name], color=FORECAST, marker=marker, linewidth=1.2, label="STR")
    axes.update_datalim([(table.index[0], 0)])
    axes.set_ylim(bottom=0)
    axes.set_xmargin(0.03)
    axes.set_xlabel("Steps ahead")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def _forecasts(axes: Axes, forecasts: pd.DataFrame, observed: pd.DataFrame, level: float) -> None:
    """Show as many rows before the first origin as there are after it."""
    first, last = (
        int((observed["ds"] <= end).sum()) for end in (forecasts["origin"].min(), forecasts["ds"].max())
    )
    recent = observed.iloc[max(first - max(last - first, FEWEST_ROWS_SHOWN), 0) : last]
    axes.plot(_positions(recent["ds"]), recent["y"], color=INK, linewidth=0.9, label="observed")
    for _, rows in forecasts.groupby("origin"):
        draw_estimate(axes, _positions(rows["ds"]), rows, "forecast", FORECAST, "forecast", level)
        origin = _positions(rows["origin"])[0]
        axes.axvline(origin, color=ABSENT, linewidth=0.8, linestyle="--", label="origin")
    draw_legend(axes)
    axes.set_title("Forecasts from each origin")


def _positions(stamps: pd.Series) -> np.ndarray:
    """Dates on their own clock, or numbers."""
    index = pd.Index(stamps)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    return (index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index).to_numpy()
