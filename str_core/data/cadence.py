"""Inferring a clock from the observed timestamps, which may be unsorted, repeated or irregular."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.base.errors import InputError
from str_core.base.memory import MOST_SHARED_ROWS
from str_core.data.clock import Clock, is_calendar, moments
from str_core.data.months import DAY, EVERY_DAY, HOUR, SECOND, as_monthly, weekdays

_ROUND_STEPS = np.array(
    [unit * count for unit in (SECOND, 60 * SECOND) for count in (1, 2, 5, 10, 15, 20, 30)]
    + [HOUR * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 168, 336)]
)
# Hours or weekdays count as closed only if chance would leave them empty less often than this.
CLOSED_BY_CHANCE = 1e-3
# Holidays can empty a weekday for fewer weeks than this.
FEWEST_CEASED_WEEKS = 4
STRAY_SHARE = 0.1
# Breaks are listed step by step, so they are sought only in weeks of up to this many open steps.
MOST_WEEKLY_STEPS = 7 * DAY // SECOND


def infer_clock(stamps: pd.Index, timezone: str | None) -> Clock:
    if not is_calendar(stamps):
        times = np.unique(stamps.to_numpy(dtype=float))
        return Clock("number", _numeric_step(times), float(times[0]))
    when = moments(stamps, timezone)
    if getattr(stamps, "unit", None) == "ns" and stamps.nunique() > 2 * len(np.unique(when.instant)):
        raise InputError("The rows are less than a microsecond apart. Give their times as plain numbers.")
    infer = _recent_clocks if len(stamps) <= MOST_SHARED_ROWS else _calendar_clock
    return infer(np.sort(when.wall).tobytes(), np.sort(when.instant).tobytes(), timezone)


def _calendar_clock(wall_bytes: bytes, instant_bytes: bytes, timezone: str | None) -> Clock:
    """The clock of sorted microseconds. They come as bytes, so that a fleet's series can share the result."""
    wall, instant = np.frombuffer(wall_bytes, np.int64), np.frombuffer(instant_bytes, np.int64)
    lead = _lead(wall)
    if monthly := as_monthly(np.unique(wall) + lead):
        halves = np.unique(2 * monthly.position(wall + lead)).astype(np.int64)
        clock = Clock("month", _step(halves) / 2, float(halves[0] / 2), timezone, lead=lead)
        return replace(clock, month_anchors=monthly.anchors, month_weekdays=monthly.weekdays)
    step = _step(instant) if instant[0] < instant[-1] else DAY
    # Clock changes make one of the two axes irregular. The other is the one that the data was logged on.
    on_wall, on_instant = _regularity(wall, step), _regularity(instant, step)
    if on_wall > on_instant or (on_wall == on_instant and step > HOUR):
        clock = Clock("wall", step, int(wall[0]), timezone, lead=lead)
    else:
        clock = Clock("instant", step, int(instant[0]), timezone, lead=lead)
    if step < DAY and DAY % step == 0:
        phase, share = _mode(wall % step)
        clock = replace(clock, phase=phase if share > 0.4 else 0, open_hours=_open_hours(wall, step))
    if step > DAY:
        return clock
    clock = replace(clock, open_days=_open_days(clock.trading_day(wall + lead)[0]))
    return replace(clock, breaks=_breaks(clock, wall), ceased=_ceased(clock, wall))


_recent_clocks = lru_cache(maxsize=64)(_calendar_clock)


def _regularity(times: Ints, step: int) -> tuple[int, int]:
    """The gaps of one step, and those of whole steps, which decide if the clocks change on closed days."""
    gaps = np.diff(times)
    return int(np.count_nonzero(gaps == step)), int(np.count_nonzero(gaps % step == 0))


def _mode(values: Ints) -> tuple[int, float]:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()]), float(counts.max() / len(values))


def _common_step(gaps: Ints) -> int | None:
    """The step of the grid that the usual gaps lie on, if there is one."""
    distinct, counts = np.unique(gaps, return_counts=True)
    if counts.max() < 0.25 * len(gaps) or (counts.max() == 1 and len(gaps) > 1):
        return None
    commonest = int(distinct[counts.argmax()])
    divisor = int(np.gcd.reduce(distinct[counts >= 0.2 * len(gaps)]))
    return divisor if 4 * divisor >= commonest else commonest


def _step(ordered: Ints) -> int:
    gaps = np.diff(ordered)
    gaps = gaps[gaps > 0]
    step = _common_step(gaps)
    if step is not None and (step % (60 * SECOND) == 0 or np.mean(gaps == step) > 0.6):
        return step
    typical = step or float(np.median(gaps))
    nearest = _ROUND_STEPS[np.abs(_ROUND_STEPS / typical - 1).argmin()]
    return int(nearest) if abs(nearest / typical - 1) < 0.05 else round(typical)


def _numeric_step(times: Floats) -> float:
    if len(times) < 2:
        return 1.0
    gaps = np.diff(times)
    typical = float(np.sort(gaps)[len(gaps) // 2])
    # Gaps are compared to within rounding, in parts that the common small ratios divide.
    parts = 720
    common = _common_step(np.maximum(np.rint(gaps / typical * parts), 1).astype(np.int64))
    if common is None:
        return typical
    multiples = np.rint(gaps / (typical * common / parts))
    on_grid = (multiples > 0) & (np.abs(gaps / typical * parts - multiples * common) < 1)
    return float(gaps[on_grid].sum() / multiples[on_grid].sum())


def _lead(wall: Ints) -> int:
    """The offset that moves daily rows from just before midnight to the next day, if others fall after it."""
    hour = wall % DAY / HOUR
    straddle = np.any(hour >= 21) and np.any(hour < 3) and np.all((hour >= 21) | (hour < 3))
    return 3 * HOUR if straddle and np.median(np.diff(wall)) > 20 * HOUR else 0


def _usual(values: Ints) -> Ints:
    """The distinct values except rare ones, so that one row on a Saturday does not open all Saturdays."""
    distinct, counts = np.unique(values, return_counts=True)
    usual = counts >= STRAY_SHARE * counts.max()
    return distinct[usual] if counts[~usual].sum() <= 0.01 * len(values) else distinct


def _breaks(clock: Clock, wall: Ints) -> tuple[int, ...]:
    if clock.is_always_open or not clock.is_sub_daily or DAY % clock.step:
        return ()
    steps_a_week = round(len(clock.open_days) * clock.steps_a_day)
    if steps_a_week > MOST_WEEKLY_STEPS:
        return ()
    weeks, place = clock.place_in_week(wall[clock.is_open(wall)])
    seen, count = np.unique(np.rint(place).astype(int)), len(np.unique(weeks))
    unseen = np.setdiff1d(np.arange(steps_a_week), seen)
    filled = min(len(place) / (len(seen) * max(count - 1, 1)), 1.0)
    by_chance = (len(seen) + len(unseen)) * (1 - filled) ** (count - 2) if count > 3 else 1.0
    return tuple(unseen.tolist()) if by_chance < CLOSED_BY_CHANCE else ()


def _ceased(clock: Clock, wall: Ints) -> tuple[int, ...]:
    """The steps of the week whose rows have stopped, for longer than their earlier gaps can explain."""
    if DAY % clock.step or clock.step < 60 * SECOND or np.diff(wall).max(initial=0) < 1.5 * clock.step:
        return ()
    weeks, steps = clock.step_in_week(wall[clock.is_open(wall + clock.lead)])
    # Weeks without any row are an outage, and say nothing about single steps.
    weeks = np.unique(weeks, return_inverse=True)[1]
    size = 7 * DAY // round(clock.step)
    weeks, steps = np.divmod(np.unique(weeks * size + steps), size)
    counts, last = np.bincount(steps, minlength=size), np.zeros(size, dtype=np.int64)
    np.maximum.at(last, steps, weeks)
    seen = np.flatnonzero(counts)
    # The first and the last week are incomplete.
    chances = last[seen] + 1 - (seen < steps[0])
    missed = weeks[-1] - last[seen] - (seen > steps[-1])
    filled = np.minimum(counts[seen] / chances, counts[seen].sum() / chances.sum())
    by_chance = len(seen) * (1 - filled) ** np.maximum(missed, 0)
    has_ceased = (missed >= FEWEST_CEASED_WEEKS) & (by_chance < CLOSED_BY_CHANCE)
    return tuple(seen[has_ceased].tolist())


def _open_hours(wall: Ints, step: int) -> tuple[int, int] | None:
    """Return the open hours: the day without its longest empty stretch, unless that could be chance."""
    slots = _usual(wall % DAY)
    days = len(np.unique(wall // DAY))
    gaps = np.diff(slots, append=slots[0] + DAY)
    longest = int(gaps.argmax())
    closed = (gaps[longest] - step) / DAY
    if days < 3 or len(slots) < 2 or gaps[longest] < max(2 * step, 2 * HOUR):
        return None
    if len(slots) * (1 - closed) ** len(wall) > CLOSED_BY_CHANCE and len(wall) < days * len(slots):
        return None
    opens = int(slots[(longest + 1) % len(slots)])
    return opens, opens + DAY - int(gaps[longest])


def _open_days(days: Ints) -> tuple[int, ...]:
    days = np.unique(days)
    seen = _usual(weekdays(days))
    possible = np.count_nonzero(np.isin(weekdays(np.arange(days[0], days[-1] + 1)), seen))
    weeks, filled = (days[-1] - days[0] + 1) // 7, min(len(days) / possible, 1.0)
    chance = 7 * (1 - filled) ** (weeks * (7 - len(seen)))
    return tuple(seen.tolist()) if weeks >= 1 and chance < CLOSED_BY_CHANCE else EVERY_DAY
