"""Cycles: what repeats, the graph that it gets on a given clock, and each row's position on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.base.plain import Plain
from str_core.data.clock import YEAR_DAYS, Clock
from str_core.data.months import DAY, HOUR, month_numbers, month_starts, weekdays
from str_core.data.rows import Rows
from str_core.seasons import holidays as holiday_sources
from str_core.seasons.graph import SeasonGraph
from str_core.seasons.holidays import USUAL_WEEKEND, HolidaySource, Weekend

CALENDAR_DAYS = {"day": 1, "week": 7, "month": YEAR_DAYS / 12, "quarter": YEAR_DAYS / 4, "year": YEAR_DAYS}
NAMED_CYCLES = ("hour", *CALENDAR_DAYS)
MONTHS = {"month": 1, "quarter": 3, "year": 12}
USUAL_CYCLES = ("day", "week", "year")
# Whole turns, less a little slack for leap years and weekly rows.
ONE_TURN, TWO_TURNS = 0.99, 1.98


@dataclass(frozen=True)
class WorkingDays(Plain, kind="working_days"):
    """A daily cycle with one pattern for working days and another for days off, which meet at midnight.

    Use it as the `cycle` of a seasonal term, for rows shorter than a day. Its `kind` in plain data is
    "working_days".

    Parameters
    ----------
    holidays : str or list of dates, optional
        Days off besides the weekend: a calendar's code such as "US", a list of dates, or a column.
    working : str, optional
        In place of `holidays`, a column that is true on working days and false on days off.
    weekend : list of int or "calendar"
        The days of the weekend, from 0 for Monday. "calendar" follows the country that `holidays` names,
        including the weekend days that are worked there.
    transitions : bool
        Whether the second half of a day before a change between work and days off gets a pattern of its own,
        which leads from one daily pattern to the other. This is Figure 1 of the paper.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> hours = pd.date_range("2024-01-01", periods=24 * 14, freq="h")
    >>> is_busy = (hours.day_of_week < 5) & (hours.hour == 9)
    >>> load = pd.Series(np.random.default_rng(0).normal(100 + 20 * is_busy), hours)
    >>> day = str_core.decompose(load, periods=[str_core.WorkingDays()]).seasonal["day"]
    >>> print(round(day["2024-01-05 09:00"] - day["2024-01-06 09:00"], -1))
    20.0
    """

    holidays: HolidaySource | None = None
    working: str | None = None
    weekend: Weekend = USUAL_WEEKEND
    transitions: bool = False

    def __post_init__(self) -> None:
        if self.holidays is not None:
            if self.working is not None:
                raise InputError("Give WorkingDays either `holidays` or the column `working`, not both.")
            self._set(holidays=holiday_sources.as_source(self.holidays))
        self._set(weekend=holiday_sources.as_weekend(self.weekend))
        self._check_flag("transitions")

    def is_day_off(self, rows: Rows, days: Ints) -> Bools:
        """Days that the column does not cover follow the weekend."""
        off = holiday_sources.is_weekend(self.weekend, self.holidays, rows, days)
        off |= holiday_sources.is_holiday(self.holidays, rows, days)
        if self.working is not None:
            for known in filter(None, (rows.history, rows)):
                flags, their_days = known.numbers(self.working), known.days("WorkingDays")
                off = (off | np.isin(days, their_days[flags == 0])) & ~np.isin(days, their_days[flags > 0])
        return off


@dataclass(frozen=True)
class CustomCycle(Plain, kind="custom"):
    """A cycle of any shape, given as a graph on an axis of positions.

    Neighbouring nodes within a segment are joined, and the pattern is interpolated between them. A circle is
    one segment whose two ends share a node. Its `kind` in plain data is "custom".

    Parameters
    ----------
    position : str
        The column that holds each row's position.
    segments : list of (start, end)
        Intervals of positions, which neither overlap nor touch.
    nodes : list of float or of lists of float
        The points at which the pattern has a value. A node that lists several positions joins them into one
        point. Each segment needs a node at both ends.
    period : float, optional
        The time that one turn takes, which orders the seasons and guides the default knots. By default the
        length of the longest segment.

    Raises
    ------
    InputError
        If the segments and nodes do not form such a graph.

    Examples
    --------
    >>> rota = pd.DataFrame({"shift": np.arange(60) % 3})
    >>> rota["y"] = np.random.default_rng(0).normal(100 + 30 * (rota["shift"] == 1))
    >>> circle = str_core.CustomCycle("shift", segments=[(0, 3)], nodes=[(0, 3), 1, 2])
    >>> str_core.decompose(rota, periods=[circle]).seasonal["shift"].iloc[:3].round(-1).tolist()
    [-10.0, 20.0, -10.0]
    """

    position: str
    segments: tuple[tuple[float, ...], ...]
    nodes: tuple[tuple[float, ...], ...]
    period: float | None = None

    def __post_init__(self) -> None:
        graph = SeasonGraph.of(self.segments, self.nodes)
        self._set(segments=graph.segments, nodes=graph.nodes)
        self._check_text("position")
        self._check_positive("period", optional=True)


Cycle: TypeAlias = float | str | WorkingDays | CustomCycle
"""A calendar cycle's name, a duration like "12h25min", a period in units of time, or a topology."""


class Season(NamedTuple):
    """A cycle on a particular clock."""

    graph: SeasonGraph
    positions: Callable[[Rows], Floats]
    """NaN at times when the series is closed."""
    ordinary_positions: Callable[[Rows], Floats] | None = None
    """Where rows would lie if there were no holidays, if that makes a difference."""


def as_cycle(given: object) -> Cycle:
    if isinstance(given, WorkingDays | CustomCycle):
        return given
    if isinstance(given, str) and (given in NAMED_CYCLES or given[:1].isdigit()):
        try:
            return as_cycle(float(given))
        except ValueError:
            return given
    if isinstance(given, int | float | np.integer | np.floating) and 0 < given < math.inf:
        return float(given)
    raise InputError(
        f"{given!r} is not a cycle. Use one of {', '.join(NAMED_CYCLES)}, a positive period, "
        'a duration like "12h", WorkingDays or CustomCycle.'
    )


def cycle_name(cycle: Cycle) -> str:
    if isinstance(cycle, WorkingDays):
        return "day"
    if isinstance(cycle, CustomCycle):
        return cycle.position
    return cycle if isinstance(cycle, str) else f"{cycle:.10g}"


def cycle_columns(cycle: Cycle) -> tuple[str, ...]:
    if isinstance(cycle, WorkingDays):
        return (cycle.working,) if cycle.working else holiday_sources.source_columns(cycle.holidays)
    return (cycle.position,) if isinstance(cycle, CustomCycle) else ()


def is_placed(cycle: Cycle, rows: Rows) -> Bools:
    """The rows that have the inputs needed to find their position in the cycle."""
    if isinstance(cycle, WorkingDays) and cycle.working is None:
        return holiday_sources.is_known(cycle.holidays, rows)
    columns = cycle_columns(cycle)
    return ~np.isnan(rows.numbers(columns[0])) if columns else np.ones(len(rows), dtype=bool)


def _calendar_name(cycle: Cycle) -> str | None:
    if isinstance(cycle, WorkingDays):
        return "day"
    return cycle if isinstance(cycle, str) and cycle in NAMED_CYCLES else None


def period(cycle: Cycle, clock: Clock) -> float:
    """The time that one turn takes."""
    if isinstance(cycle, CustomCycle):
        return cycle.period or max(end - start for start, end in cycle.segments)
    if name := _calendar_name(cycle):
        if not clock.has_calendar:
            raise InputError(
                f"The cycle {name!r} needs dates, but time is numeric here. Give the series a "
                "DatetimeIndex or a column of dates, or give the period as a number."
            )
        if clock.counts == "month" and name in MONTHS:
            return MONTHS[name] / clock.step
        if clock.counts == "month":
            return 1 / clock.step_days
        return (HOUR if name == "hour" else CALENDAR_DAYS[name] * DAY) / clock.step
    assert not isinstance(cycle, WorkingDays)
    length = clock.duration(cycle, "A cycle")
    return length * _time_per_row(clock) if isinstance(cycle, float) else length


def _time_per_row(clock: Clock) -> float:
    """The average time per row. A numeric period counts rows, and so leaves out closed hours and days."""
    if clock.is_always_open:
        return 1.0
    rows_a_week = len(clock.open_days) * (clock.steps_a_day if clock.is_sub_daily else 1) - len(clock.breaks)
    return 7 / clock.step_days / rows_a_week


def steps_per_turn(cycle: Cycle, clock: Clock) -> float:
    """The rows that one turn holds, which leaves out closed hours and days."""
    name = _calendar_name(cycle)
    if name in ("day", "week") and clock.is_sub_daily and not isinstance(cycle, WorkingDays):
        return _open_length(clock) / clock.step * (len(clock.open_days) if name == "week" else 1)
    if name == "week" and not clock.is_always_open:
        return len(clock.open_days)
    return (cycle if isinstance(cycle, float) else period(cycle, clock)) / clock.unit


def turns_covered(cycle: Cycle, rows: Rows, longest_gap: float = 0.5) -> float:
    """A gap counts as `longest_gap` turns at most. Two weeks of weekdays are two turns."""
    clock, length = rows.clock, period(cycle, rows.clock)
    if cycle in ("day", "week") and not clock.is_always_open:
        return float((np.ptp(rows.time) + clock.unit - steps_per_turn(cycle, clock)) / length + 1)
    gaps = np.minimum(np.diff(np.sort(rows.time)), max(longest_gap * length, clock.unit))
    return float((gaps.sum() + clock.unit) / length)


def _open_length(clock: Clock) -> float:
    return clock.steps_a_day * clock.step if clock.open_hours else DAY


def copies_within(longer: Cycle, others: Sequence[Cycle], clock: Clock) -> tuple[int, ...]:
    """How many times each of the other cycles repeats exactly in one turn of `longer`, where it does."""
    counts = set()
    outer = _calendar_name(longer)
    for shorter in [] if isinstance(longer, CustomCycle | WorkingDays) else others:
        inner = _calendar_name(shorter)
        if isinstance(shorter, CustomCycle) or (outer in MONTHS and inner not in MONTHS):
            continue
        ratio = period(longer, clock) / period(shorter, clock)
        if outer not in MONTHS and not clock.is_always_open:
            turn = "day" if inner == "day" else shorter
            by_rows = all(isinstance(cycle, float) or cycle in ("day", "week") for cycle in (longer, turn))
            ratio = steps_per_turn(longer, clock) / steps_per_turn(turn, clock) if by_rows else 0
        if ratio > 1.5 and abs(ratio - round(ratio)) < 1e-9 * ratio:
            counts.add(round(ratio))
    return tuple(sorted(counts))


def season(cycle: Cycle, clock: Clock, nodes: int) -> Season:
    """Positions are in units of time, so a day of half-hours runs from 0 to 48."""
    if isinstance(cycle, CustomCycle):
        column = cycle.position
        return Season(SeasonGraph(cycle.segments, cycle.nodes), lambda rows: rows.numbers(column))
    length = period(cycle, clock)
    if isinstance(cycle, WorkingDays):
        return _working_day_season(cycle, length, nodes)
    if cycle == "day" and clock.open_hours:
        graph = SeasonGraph.path((clock.open_hours[1] - clock.open_hours[0]) / clock.step, nodes)
        return Season(graph, lambda rows: turns("day", rows) * _open_length(clock) / clock.step)
    return Season(SeasonGraph.circle(length, nodes), lambda rows: turns(cycle, rows) * length)


def turns(cycle: float | str, rows: Rows) -> Floats:
    """How far each row is through the cycle, from 0 to 1.

    Every month is a twelfth of the year, so a date keeps its place in leap years and months nest in it.
    """
    clock = rows.clock
    if isinstance(cycle, float) and not clock.is_always_open:
        return np.where(clock.is_open(rows.wall("")), np.mod(rows.open_steps, cycle) / cycle, np.nan)
    if cycle not in NAMED_CYCLES:
        length = period(cycle, clock)
        return np.mod(rows.time - (0 if clock.has_calendar else clock.origin), length) / length
    wall = rows.wall(f"The cycle {cycle!r}")
    if cycle == "hour":
        return (wall - clock.phase) % HOUR / HOUR
    if cycle in MONTHS:
        months, count = month_numbers(wall), MONTHS[str(cycle)]
        if clock.counts == "month":
            return (clock.monthly.position(wall) - clock.origin % clock.step) % count / count
        start = month_starts(months)
        day = wall / DAY if clock.is_sub_daily else wall // DAY
        return (months % count + (day - start) / (month_starts(months + 1) - start)) / count
    days, since = clock.trading_day(wall)
    fraction = since / _open_length(clock)
    if cycle == "week":
        fraction = (np.searchsorted(clock.open_days, weekdays(days)) + fraction) / len(clock.open_days)
    return fraction if clock.is_always_open else np.where(clock.is_open(wall), fraction, np.nan)


def phase(cycle: Cycle, rows: Rows) -> Floats:
    """As `turns`, for any cycle, and 0 where a row has no place in it."""
    if isinstance(cycle, CustomCycle):
        low, high = np.min(cycle.segments), np.max(cycle.segments)
        places = (rows.numbers(cycle.position) - low) / (high - low) % 1
    else:
        places = turns("day" if isinstance(cycle, WorkingDays) else cycle, rows)
    return np.nan_to_num(np.round(places, 6) % 1)


def _working_day_season(cycle: WorkingDays, length: float, nodes: int) -> Season:
    """Segments start every two lengths: working day, day off, working to off, off to working."""
    if cycle.transitions and nodes % 2:
        raise InputError(
            f"Transitions start at noon, so WorkingDays needs an even number of nodes, not {nodes}."
        )

    def at(segment: int, node: int) -> float:
        return (2 * segment + node / nodes) * length

    noon = nodes // 2
    spans = [(0, 0), (1, 0), *([(2, noon), (3, noon)] if cycle.transitions else [])]
    joints: list[tuple[float, ...]] = [(at(0, 0), at(0, nodes), at(1, 0), at(1, nodes))]
    if cycle.transitions:
        joints = [(at(0, 0), at(0, nodes), at(3, nodes)), (at(1, 0), at(1, nodes), at(2, nodes))]
        joints += [(at(0, noon), at(2, noon)), (at(1, noon), at(3, noon))]
    joined = {position for joint in joints for position in joint}
    lone = [at(segment, node) for segment, first in spans for node in range(first, nodes)]
    graph = SeasonGraph(
        tuple((at(segment, first), at(segment, nodes)) for segment, first in spans),
        tuple(sorted(joints + [(position,) for position in lone if position not in joined])),
    )

    def positions(is_off: Callable[[Rows, Ints], Bools], rows: Rows) -> Floats:
        days, since = np.divmod(rows.wall("WorkingDays") - rows.clock.phase, DAY)
        off = is_off(rows, days)
        segment = off.astype(int)
        if cycle.transitions:
            segment += 2 * ((since >= DAY // 2) & (off != is_off(rows, days + 1)))
        return (2 * segment + since / DAY) * length

    is_weekend = partial(holiday_sources.is_weekend, cycle.weekend, cycle.holidays)
    ordinary = None if cycle.holidays is None else partial(positions, is_weekend)
    return Season(graph, partial(positions, cycle.is_day_off), ordinary)
