"""A study's figures."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from str_pipeline.bench.document import COLOURS, Picture, picture
from str_pipeline.bench.study.sections import Task
from str_pipeline.bench.study.statistics import ALL, groups_of


def scores_plot(name: str, task: Task, table: pd.DataFrame, summary: pd.DataFrame) -> Picture:
    """A panel for each score that is compared, and in it a row for each method in each group."""
    scores = [score for score in task.scores(table) if score.better and table[score.column].notna().any()]
    groups = {group: rows for group, _, rows in groups_of(task, table) if group != (ALL,)}
    labels = [", γ = ".join(task.titles(*group).values()) for group in groups]
    methods = list(table["method"].unique())
    means = summary.set_index([*task.groups, "method", "score"])["mean"]
    file = "errors" if name == "decomposition" else name
    height = 1.2 + len(groups) * (0.2 + 0.14 * len(methods))
    note = "Each dot is one series, one draw, or one origin of a lone series. The bar is the table's mean."
    with picture(file, f"{name.capitalize()}: series by series", note, height) as (figure, made):
        panels = figure.subplots(1, len(scores), sharey=True, squeeze=False)[0]
        for axes, score in zip(panels, scores, strict=True):
            for row, (group, rows) in enumerate(groups.items()):
                axes.axhspan(row - 0.5, row + 0.5, color="#f3f5f8", zorder=0, visible=row % 2 == 0)
                for method, own in rows.dropna(subset=score.column).groupby("method", sort=False):
                    place = methods.index(method)
                    y = row + 0.8 * ((place + 0.5) / len(methods) - 0.5)
                    colour = COLOURS[place % len(COLOURS)]
                    values = own[score.column] ** (0.5 if score.mean == "root" else 1)
                    axes.plot(values, np.full(len(own), y), ".", color=colour, alpha=0.4, markersize=5)
                    mean = means[*group, method, score.column]
                    axes.plot(mean, y, "|", color=colour, ms=10, mew=2, label=f" {task.label(method)}")
            if score.better == "lower" and 0 < 10 * axes.dataLim.x0 < axes.dataLim.x1:
                _use_logarithms(axes)
            axes.set_yticks(range(len(groups)), labels)
            axes.set(ylim=(len(groups) - 0.5, -0.5), title=score.title, xmargin=0.05)
            axes.grid(False, axis="y")
    return made


def _use_logarithms(axes: Axes) -> None:
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if axes.dataLim.x1 < 150 * axes.dataLim.x0 else (1,)))
    axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
