"""One turn of each cycle, as it was at the start of the history, in the middle and at the end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from str_core.data.months import DAY, month_numbers, month_starts
from str_core.data.rows import Rows
from str_core.seasons import cycles
from str_core.seasons.cycles import MONTHS, Cycle, WorkingDays
from str_pipeline.report.encoding import Plain, listed

MINUTES_A_DAY = 24 * 60
# The median of a few turns, so that a holiday is not taken for a change of the pattern.
TURNS_IN_A_LINE = {"day": 7, "week": 3}
MINUTES_IN_A_POINT = {"day": 5, "week": 30, "month": 120, "quarter": 360, "year": MINUTES_A_DAY}
MOST_POINTS = 400
WHOLE_TURN_SHARE = 0.9
LEAP_YEAR_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])


class Season(NamedTuple):
    """A seasonal term, with its component at the fitted rows."""

    label: str
    cycle: Cycle
    values: np.ndarray


class _Fold(NamedTuple):
    """Each row's turn and its place in it, and the width of the places that share a point of the line."""

    turn: np.ndarray
    place: np.ndarray
    width: float


def shapes(seasons: list[Season], rows: Rows, *, are_factors: bool) -> Iterator[Plain]:
    """A chart for each cycle. `unit` is a calendar cycle, whose places are minutes, or else "steps"."""
    x = rows.time if rows.local is None else rows.local / 1000
    days = [season.values for season in seasons if cycles.cycle_name(season.cycle) == "day"]
    for label, cycle, values in seasons:
        name = cycles.cycle_name(cycle)
        unit = name if name in MINUTES_IN_A_POINT and rows.local is not None else "steps"
        if unit == "week":  # Its own term holds only how the days differ, which nobody would recognise.
            values = (np.multiply if are_factors else np.add).reduce([values, *days])
        fold, known = _fold(cycle, unit, rows), np.isfinite(values)
        kinds = {"": known}
        if isinstance(cycle, WorkingDays):
            is_off = cycle.is_day_off(rows, fold.turn)
            kinds = {"working day": known & ~is_off, "day off": known & is_off}
        for kind, chosen in kinds.items():
            if chosen.any():
                own = _Fold(fold.turn[chosen], fold.place[chosen], fold.width)
                lines = _lines(own, x[chosen], values[chosen], TURNS_IN_A_LINE.get(unit, 1))
                yield {"term": label, "kind": kind, "unit": unit, "lines": list(lines)}


def _fold(cycle: Cycle, unit: str, rows: Rows) -> _Fold:
    if unit == "steps":
        period, phase = cycles.period(cycle, rows.clock), cycles.phase(cycle, rows)
        order, turn = np.argsort(rows.time, kind="stable"), np.empty(len(rows), int)
        passed = np.floor(np.diff(rows.time[order]) / period + 1e-9) + (np.diff(phase[order]) < 0)
        turn[order] = np.cumsum(np.append(0, passed))
        steps = cycles.steps_per_turn(cycle, rows.clock)
        return _Fold(turn, phase * steps, steps / MOST_POINTS)
    wall = rows.wall(unit)
    if unit == "day":
        turn, since = np.divmod(wall, DAY)
    elif unit == "week":
        turn, since = np.divmod(wall + 3 * DAY, 7 * DAY)  # 1970 began on a Thursday.
    else:
        months = month_numbers(wall)
        turn = months // MONTHS[unit]
        first = months if unit == "year" else turn * MONTHS[unit]
        since = wall - month_starts(first) * DAY
        if unit == "year":
            since += LEAP_YEAR_MONTH_STARTS[months % 12] * DAY
            # Years end with the newest row, since a calendar year could be eleven months out of date.
            turn += since > since[wall.argmax()]
    return _Fold(turn, since * (MINUTES_A_DAY / DAY), MINUTES_IN_A_POINT[unit])


def _lines(fold: _Fold, x: np.ndarray, values: np.ndarray, most_turns: int) -> Iterator[Plain]:
    """From the earliest to the latest. Turns that lack many rows are passed over."""
    turns, counts = np.unique(fold.turn, return_counts=True)
    whole = turns[counts >= WHOLE_TURN_SHARE * np.sort(counts)[len(counts) * 3 // 4]]
    size = max(min(most_turns, len(whole) // 2), 1)
    last = len(whole) - size
    for first in sorted({0, last // 2 if last >= 4 * size else 0, last}):
        rows = np.flatnonzero((fold.turn >= whole[first]) & (fold.turn <= whole[first + size - 1]))
        points = np.floor(fold.place[rows] / fold.width + 1e-6)
        order = np.lexsort((values[rows], points))
        rows, points = rows[order], points[order]
        edges = np.flatnonzero(np.concatenate([[True], points[1:] != points[:-1], [True]]))
        medians = (
            values[rows[(edges[:-1] + edges[1:] - 1) // 2]] + values[rows[(edges[:-1] + edges[1:]) // 2]]
        ) / 2
        yield {
            "from": float(x[rows].min()),
            "to": float(x[rows].max()),
            "x": listed(np.minimum.reduceat(fold.place[rows], edges[:-1]), 6),
            "y": listed(medians, 6),
        }
