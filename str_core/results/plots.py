"""Matplotlib figures of a fit. Nothing imports this module until a plot is asked for."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.clock import WEEKDAYS, Clock
from str_core.data.months import HOUR
from str_core.inference import coefficients, forecasting
from str_core.inference.episodes import episodes
from str_core.inference.state import FittedState
from str_core.inference.tables import column_name
from str_core.results.drawing import (
    ABSENT,
    ALARM,
    FORECAST,
    INK,
    MODEL,
    draw_band,
    draw_estimate,
    draw_legend,
    draw_line,
    in_time_order,
    stacked_panels,
    time_axis,
)
from str_core.seasons.cycles import WorkingDays, period
from str_core.seasons.slots import MONTH_NAMES

EVENTS_LABELLED = 3


def decomposition(state: FittedState, level: float, scale: Literal["fit", "original"]) -> Figure:
    x, table = in_time_order(state.sample.rows, state.table(level, scale).frame())
    transformed = state.reported_transform.power is not None
    neutral = float(transformed and scale == "original")
    has_shifts = any(term.is_level and term.role != "trend" for term in state.terms)
    with stacked_panels(len(state.terms) + 2, 1.6) as (figure, (top, *middle, bottom)):
        draw_line(top, x, table["y"], INK, "observed")
        draw_line(top, x, table["fitted"], MODEL, "fitted", alpha=0.8)
        top.set_title(
            _name(state)
            + (f", transformed ({state.reported_transform.name})" if transformed and not neutral else "")
        )
        for axes, term in zip(middle, state.terms, strict=True):
            name, title = column_name(term), f"{term.role.capitalize()}: {term.label}"
            if term.role == "trend":
                name, title = ("level", "Level: the trend with its shifts") if has_shifts else (name, "Trend")
            draw_estimate(axes, x, table, name, MODEL, title, level)
            axes.set_title(title)
        bottom.axhline(neutral, color=ABSENT, linewidth=0.8)
        draw_line(bottom, x, table["remainder"], INK)
        bottom.set_title("Remainder")
        _mark_shocks(state, top)
        draw_legend(top)
    return figure


def _mark_shocks(state: FittedState, axes: Axes) -> None:
    """Dot the spikes, and shade the shocks that moved the trend."""
    x, found, y = time_axis(state.sample.rows), episodes(state), axes.lines[0].get_ydata()
    places = np.argsort(np.argsort(state.sample.rows.time, kind="stable"))
    if spikes := [row for episode in found if episode.kind == "spike" for row in episode.rows]:
        axes.plot(x[spikes], np.asarray(y)[places[spikes]], "o", color=ALARM, markersize=3, label="spike")
    for start, end in (x[episode.rows[[0, -1]]] for episode in found if episode.kind != "spike"):
        axes.axvspan(start, end, color=ALARM, alpha=0.2, linewidth=1.5, zorder=0, label="shock in the trend")


def surface(state: FittedState, name: str | None) -> Figure:
    blocks = {b.term.label: b for b in state.problem.design.blocks if b.season}
    name = _chosen(name, list(blocks), "seasonal surface")
    grid = coefficients.surface(state, name, 95)["estimate"].unstack()
    if len(grid) == 1:
        ends = np.sort(time_axis(state.sample.rows))[[0, -1]]
        grid = pd.concat([grid, grid]).set_axis(ends)
    reach = float(np.abs(grid.to_numpy()).max()) or 1.0
    with stacked_panels(1, 4.5) as (figure, (axes,)):
        axes.grid(False)
        # Nodes are drawn evenly spaced, since the segments of a season graph need not adjoin.
        mesh = axes.pcolormesh(
            grid.index, np.arange(grid.shape[1]), grid.to_numpy().T, cmap="RdBu_r", vmin=-reach, vmax=reach
        )
        axes.set_xlim(*np.sort(time_axis(state.sample.rows))[[0, -1]])
        cycle = getattr(blocks[name].term, "cycle", None)
        axes.set_yticks(*_season_ticks(cycle, grid.columns.to_numpy(), state.sample.rows.clock))
        axes.set_title(f"Seasonal surface: {name}")
        figure.colorbar(mesh, ax=axes, pad=0.02)
    return figure


def coefficient(state: FittedState, name: str | None, level: float) -> Figure:
    names = [term.label for term in state.terms if term.is_covariate]
    names = names if name is None and names else [_chosen(name, names, "covariate")]
    paths = [
        in_time_order(state.sample.rows, coefficients.coefficient_path(state, label, level))
        for label in names
    ]
    with stacked_panels(len(names), 2.6) as (figure, panels):
        for axes, label, (x, path) in zip(panels, names, paths, strict=True):
            axes.axhline(0, color=ABSENT, linewidth=0.8)
            draw_band(axes, x, path["lower"], path["upper"], MODEL)
            draw_line(axes, x, path["estimate"], MODEL)
            axes.set_title(f"Coefficient of {label}, with its {as_number(level):g}% interval")
    return figure


def curve(state: FittedState, name: str | None, level: float) -> Figure:
    blocks = {block.term.label: block for block in coefficients.curve_blocks(state)}
    names = list(blocks) if name is None and blocks else [_chosen(name, list(blocks), "smooth covariate")]
    tables = [coefficients.curve(state, label, None, level) for label in names]
    problem = state.problem
    remainder = (state.working_values - problem.matrix @ state.estimate.coefficients) * problem.scale
    with stacked_panels(len(names), 4.0, share_x=False) as (figure, panels):
        for axes, label, table in zip(panels, names, tables, strict=True):
            term, x = blocks[label].term, table.index.to_numpy()
            shown = (state.estimate.weights > 0) & term.is_active(problem.rows)
            values = term.values(problem.rows)[shown]
            partial = np.interp(values, x, table["estimate"]) + remainder[shown]
            axes.plot(
                values, partial, ".", color=ABSENT, markersize=2, label="with the remainder", rasterized=True
            )
            draw_band(axes, x, table["lower"], table["upper"], MODEL, f"{as_number(level):g}% interval")
            draw_line(axes, x, table["estimate"], MODEL, "effect")
            delay = f", with a mean delay of {term.delay:.2g} steps" if term.delay else ""
            axes.set(title=f"Effect of {label}", xlabel=label + delay)
            draw_legend(axes)
    return figure


def forecast(state: FittedState, horizon: int, future: Any, level: float, damping: float | None) -> Figure:
    ahead = forecasting.Forecast(state, horizon, future, damping).table(level).frame()
    x, past = in_time_order(state.sample.rows, pd.DataFrame({"y": state.sample.values}))
    recent = slice(-max(5 * horizon, 100), None)
    later = time_axis(state.sample.later(ahead.index).rows)
    with stacked_panels(1, 4.0) as (figure, (axes,)):
        draw_line(axes, x[recent], past["y"].iloc[recent], INK, "observed")
        draw_estimate(axes, later, ahead, "forecast", FORECAST, "forecast", level)
        axes.set_title(_name(state))
        draw_legend(axes)
    return figure


def anomalies(state: FittedState, new: Any, scores: pd.DataFrame, events: pd.DataFrame) -> Figure:
    x, scores = in_time_order((state.sample if new is None else state.sample.later(new)).rows, scores)
    flagged = scores["is_anomaly"].to_numpy()
    with stacked_panels(1, 4.0) as (figure, (axes,)):
        draw_line(axes, x, scores["y"], INK, "observed")
        draw_line(axes, x, scores["expected"], MODEL, "expected", alpha=0.8)
        # A side that is not watched has no bound, so the band ends at the expected value.
        lower, upper = (scores[f"expected_{side}"] for side in ("lower", "upper"))
        lower, upper = (bound.where(np.isfinite(bound), scores["expected"]) for bound in (lower, upper))
        draw_band(axes, x, lower, upper, MODEL, "normal range")
        axes.plot(x[flagged], scores["y"][flagged], "o", color=ALARM, markersize=4, label="flagged")
        if state.rate_noise is not None:
            _zoom_to_busy_rows(axes, scores["y"], lower, upper, flagged)
        if len(events):
            _mark_events(axes, state, events)
        axes.set_title(f"{_name(state)}: {len(events)} event{'s' * (len(events) != 1)}")
        draw_legend(axes)
    return figure


def _zoom_to_busy_rows(axes: Axes, y: pd.Series, lower: pd.Series, upper: pd.Series, flagged: Bools) -> None:
    """A rate's quiet rows range so widely that they would flatten all the others."""
    is_busy = upper - lower <= (upper - lower).median()
    shown = pd.concat([y[flagged | is_busy], lower[is_busy], upper[is_busy]])
    if (margin := 0.1 * (shown.max() - shown.min())) > 0:
        axes.set_ylim(shown.min() - margin, shown.max() + margin)


def _mark_events(axes: Axes, state: FittedState, events: pd.DataFrame) -> None:
    starts, ends, peaks = (
        time_axis(state.sample.later(pd.Index(events[k])).rows) for k in ("start", "end", "peak")
    )
    for rank, event in enumerate(events.itertuples()):
        missing = event.kind == "missing"
        axes.axvspan(starts[rank], ends[rank], color=ABSENT if missing else ALARM, alpha=0.15, zorder=0)
        if rank < EVENTS_LABELLED and not missing:
            label, place = event.kind.replace("_", " "), (peaks[rank], event.observed)
            # Labels lean towards the middle, each by another amount, so that they stay inside and apart.
            is_late = axes.convert_xunits(peaks[rank]) > np.mean(axes.get_xlim())
            is_high = event.observed > np.mean(axes.get_ylim())
            axes.annotate(
                label,
                place,
                (-12 if is_late else 12, (8 + 16 * rank) * (-1 if is_high else 1)),
                textcoords="offset points",
                color=ALARM,
                ha="right" if is_late else "left",
                va="center",
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
                arrowprops={"arrowstyle": "-", "color": ALARM, "linewidth": 0.6},
            )


def _name(state: FittedState) -> str:
    if (per := state.sample.per) is not None:
        return f"{'Rate' if state.sample.value == 'y' else state.sample.value} per {per}"
    return "Observed" if state.sample.value in (None, "y") else str(state.sample.value)


def _chosen(name: str | None, names: list[str], what: str) -> str:
    if name is None and not names:
        raise InputError(f"The model has no {what} to plot. Add such a term, or use plot().")
    return names[0] if name is None else name


def _season_ticks(cycle: Any, positions: Floats, clock: Clock) -> tuple[Floats, list[str]]:
    """Return the positions of the ticks among the evenly spaced nodes, and their labels."""
    nodes = np.arange(len(positions), dtype=float)
    if cycle in ("week", "year"):
        names = [WEEKDAYS[day] for day in clock.open_days] if cycle == "week" else list(MONTH_NAMES)
        if cycle == "year" and clock.counts == "month" and clock.step >= 1:
            names = names[int(clock.origin % clock.step) :: int(clock.step)]
        return np.interp(np.arange(len(names)) / len(names) * period(cycle, clock), positions, nodes), names
    marks = nodes[:: -(-len(nodes) // 12)]
    shown = positions[marks.astype(int)]
    if cycle != "day" and not isinstance(cycle, WorkingDays):
        return marks, [f"{position:.4g}" for position in shown]
    opens = clock.open_hours[0] if clock.open_hours and cycle == "day" else clock.phase
    minutes = np.rint((opens + shown * clock.step) / HOUR * 60).astype(int)
    kinds = ("working ", "day off ", "to off ", "to working ") if cycle != "day" else ("",)
    return marks, [f"{kinds[m // 2880]}{m // 60 % 24:02}:{m % 60:02}" for m in minutes]
