"""The study's figures."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from str_core.results.drawing import ABSENT, INK
from str_pipeline.bench.document import COLOURS, Picture, picture
from str_pipeline.bench.study.plan import Cell
from str_pipeline.bench.study.scenarios import COMPONENTS, SIGNALS
from str_pipeline.bench.study.tables import Results

DAYS_OF_WEEKLY = 35


def errors_plot(results: Results) -> Picture:
    note = "Each dot is one draw's RMSE, and the bar is the RMSE over all of them. The scale is logarithmic."
    with picture("errors", "Errors, draw by draw", note, _height(results, 0.11)) as (figure, made):
        for axes, component in zip(figure.subplots(1, 4, sharey=True), COMPONENTS, strict=True):
            for (*cell, method), draws in results.fits.groupby(["scenario", "gamma", "method"], sort=False):
                if len(mse := draws[f"mse_{component}"].dropna()) and mse.mean() > 0:
                    y, colour = _row(results, Cell(*cell), method), _colour(results, method)
                    axes.plot(np.sqrt(mse), np.full(len(mse), y), ".", color=colour, alpha=0.4, markersize=4)
                    bar = {"markersize": 8, "markeredgewidth": 2, "label": results.label(method)}
                    axes.plot(np.sqrt(mse.mean()), y, "|", color=colour, **bar)
            axes.set_xscale("log")
            low, high = axes.get_xlim()
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if high / low < 150 else (1,)))
            axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axes.xaxis.set_minor_formatter(NullFormatter())
            _label_cells(results, axes, component)
    return made


def coverage_plot(results: Results) -> Picture:
    note = "The percentage of rows covered by 95% intervals, ± two standard errors."
    with picture("coverage", "Coverage", note, _height(results, 0.06)) as (figure, made):
        for axes, component in zip(figure.subplots(1, 3, sharey=True), SIGNALS, strict=True):
            axes.axvline(95, color=INK, linewidth=0.8)
            for row in results.coverage[results.coverage["component"] == component].itertuples():
                y = _row(results, Cell(row.scenario, row.gamma), row.method)
                colour, label = _colour(results, row.method), results.label(row.method)
                axes.plot(100 * row.coverage, y, "o", markersize=4, color=colour, label=label)
                reach = np.clip(row.coverage + 2 * row.standard_error * np.array([-1, 1]), 0, 1)
                axes.plot(100 * reach, [y, y], color=colour, linewidth=1)
            _label_cells(results, axes, component)
    return made


def example_plots(results: Results, examples: pd.DataFrame) -> list[Picture]:
    """For each scenario, the first draw at its middle γ."""
    pictures = []
    for name, scenario in results.plan.scenarios.items():
        cells = [cell for cell in results.plan.cells if cell.scenario == name]
        cell = cells[len(cells) // 2]
        truth = results.plan.draw(cell, 0).truth
        estimates = examples[(examples["scenario"] == name) & (examples["gamma"] == cell.gamma)]
        title = f"{scenario.label}: the first draw at γ = {cell.gamma:g}"
        file = "example-" + re.sub(r"\W", "-", scenario.label.lower())
        with picture(file, title, "", 5.5) as (figure, made):
            panels = figure.subplot_mosaic([["series", "trend"], ["weekly", "yearly"]])
            panels["series"].plot(truth.sum(axis=1, skipna=False), color=ABSENT, linewidth=0.5)
            panels["series"].set_title("Series")
            for component in SIGNALS:
                axes, days = panels[component], slice(DAYS_OF_WEEKLY if component == "weekly" else None)
                for method, rows in estimates.groupby("method", sort=False):
                    style: dict[str, Any] = {
                        "color": _colour(results, method),
                        "label": results.label(method),
                    }
                    # The noisier methods come later, and would hide the others.
                    order = -_methods(results).index(method) / 100
                    axes.plot(rows[component].to_numpy()[days], linewidth=1, zorder=3 + order, **style)
                axes.plot(truth[component].to_numpy()[days], ":", color=INK, label="truth", zorder=4)
                axes.set_title(component.capitalize() + (", first five weeks" if days.stop else ""))
        pictures.append(made)
    return pictures


def _methods(results: Results) -> list[str]:
    return list(dict.fromkeys([*results.plan.methods, *results.times["method"]]))


def _colour(results: Results, method: str) -> str:
    return COLOURS[_methods(results).index(method) % len(COLOURS)]


def _row(results: Results, cell: Cell, method: str) -> float:
    methods = _methods(results)
    return results.plan.cells.index(cell) + 0.8 * ((methods.index(method) + 0.5) / len(methods) - 0.5)


def _height(results: Results, per_method: float) -> float:
    return 1.2 + len(results.plan.cells) * max(0.35, per_method * len(_methods(results)))


def _label_cells(results: Results, axes: Axes, component: str) -> None:
    cells = results.plan.cells
    labels = [f"{results.plan.scenarios[name].label}, γ = {gamma:g}" for name, gamma in cells]
    axes.set_yticks(range(len(cells)), labels)
    axes.set(ylim=(len(cells) - 0.5, -0.5), title=component.capitalize())
    axes.margins(x=0.05)
    axes.grid(False, axis="y")
    for stripe in range(0, len(cells), 2):
        axes.axhspan(stripe - 0.5, stripe + 0.5, color="#f3f5f8", zorder=0)
