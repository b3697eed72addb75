"""The figure of a fit's diagnostics, which shows the evidence behind each test."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.inference.diagnostics import FEWEST_ROWS, Diagnosis, correlations
from str_core.results.drawing import ABSENT, ALARM, INK, MODEL, STYLE, WIDTH, draw_line, in_time_order

SPREAD_BINS = 10


def diagnostics(diagnosis: Diagnosis) -> Figure:
    if not diagnosis.checks:
        raise InputError(f"There is nothing to test: that takes {FEWEST_ROWS} rows with some noise in them.")
    state, white = diagnosis.state, diagnosis.whitened[diagnosis.tested]
    with plt.rc_context(STYLE):
        layout: list[Any] = [["time", "time"], ["lags", "level"], ["tails", "tests"]]
        figure, panels = plt.subplot_mosaic(layout, figsize=(WIDTH, 8.5), layout="constrained")
        x, table = in_time_order(state.sample.rows, pd.DataFrame({"white": diagnosis.whitened}))
        draw_line(panels["time"], x, table["white"], INK)
        panels["time"].set_title("Whitened remainder, in standard deviations")
        _autocorrelations(panels["lags"], white, diagnosis.lags)
        _by_level(
            panels["level"], white, state.transform.inverse(state.at_fitted_rows.total()[diagnosis.tested])
        )
        _against_normal(panels["tails"], white)
        _test_results(panels["tests"], diagnosis)
    return figure


def _autocorrelations(axes: Axes, white: Floats, count: int) -> None:
    lags, margin = np.arange(1, count + 1), ndtri(0.975) / np.sqrt(len(white))
    axes.axhspan(-margin, margin, color=MODEL, alpha=0.2, linewidth=0)
    axes.bar(lags, correlations(white, lags), width=0.4, color=INK)
    axes.locator_params(axis="x", integer=True)
    axes.set(title="Autocorrelation, and the band that holds 95% by chance", xlabel="lag")


def _by_level(axes: Axes, white: Floats, fitted: Floats) -> None:
    axes.plot(fitted, white, ".", color=ABSENT, markersize=3, rasterized=True)
    bins = np.array_split(np.argsort(fitted), min(SPREAD_BINS, len(white) // 10))
    spread = np.array([2 * np.sqrt(np.mean(white[rows] ** 2)) for rows in bins])
    axes.plot([fitted[rows].mean() for rows in bins], np.outer(spread, [-1, 1]), color=MODEL)
    axes.set(title="Spread by level: two deviations to each side", xlabel="fitted value")


def _against_normal(axes: Axes, white: Floats) -> None:
    axes.axline((0, 0), slope=1, color=MODEL)
    expected = ndtri((np.arange(len(white)) + 0.5) / len(white))
    axes.plot(expected, np.sort(white), ".", color=INK, markersize=3, rasterized=True)
    axes.set(title="Tails", xlabel="normal quantile")


def _test_results(axes: Axes, diagnosis: Diagnosis) -> None:
    lines = [(("test", "size", "p", ""), ABSENT)] + [
        ((c.name, f"{c.size:z.2f}", c.p_in_words, "flagged" * c.is_flagged), ALARM if c.is_flagged else INK)
        for c in diagnosis.checks
    ]
    axes.set(title="Tests", ylim=(max(len(lines), 10), -1))
    axes.set_axis_off()
    for row, (cells, colour) in enumerate(lines):
        for x, side, cell in zip(
            (0, 0.55, 0.77, 0.82), ("left", "right", "right", "left"), cells, strict=True
        ):
            axes.text(x, row, cell, color=colour, ha=side, va="center")
