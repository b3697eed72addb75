"""Inferring a clock from the stamps of the observed rows, which may be unsorted, repeated or irregular."""

from dataclasses import replace

import numpy as np
import pandas as pd

from str_core.arrays import Floats, Ints
from str_core.seasons.clock import (
    DAY,
    HOUR,
    SECOND,
    Clock,
    is_calendar,
    moments,
    month_numbers,
    month_starts,
    weekdays,
)

_ROUND_STEPS = np.array(
    [unit * count for unit in (SECOND, 60 * SECOND) for count in (1, 2, 5, 10, 15, 20, 30)]
    + [HOUR * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 168, 336)]
)
# Hours or weekdays count as closed only if chance would leave them empty less often than this.
CLOSED_BY_CHANCE = 1e-3


def infer_clock(stamps: pd.Index, timezone: str | None) -> Clock:
    if not is_calendar(stamps):
        times = np.unique(stamps.to_numpy(dtype=float))
        return Clock("number", _numeric_step(times), float(times[0]))
    when = moments(stamps, timezone)
    wall, instant = np.sort(when.wall), np.sort(when.instant)
    if (months := _as_months(np.unique(wall))) is not None:
        return Clock("month", _step(months), int(months[0]), timezone)
    step = _step(instant) if instant[0] < instant[-1] else DAY
    # Clock changes make one of the two axes irregular. The other is the one that the data was logged on.
    hits_wall, hits_instant = (np.count_nonzero(np.diff(axis) == step) for axis in (wall, instant))
    if hits_wall > hits_instant or (hits_wall == hits_instant and step > HOUR):
        clock = Clock("wall", step, int(wall[0]), timezone)
    else:
        clock = Clock("instant", step, int(instant[0]), timezone)
    if step < DAY and DAY % step == 0:
        phase, share = _mode(wall % step)
        clock = replace(clock, phase=phase if share > 0.4 else 0, open_hours=_open_hours(wall, step))
    return replace(clock, open_days=_open_days(clock.trading_day(wall)[0])) if step <= DAY else clock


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


def _as_months(wall: Ints) -> Ints | None:
    """The rows' month numbers, if each falls at about the same place in a month of its own."""
    if len(wall) < 2 or np.diff(wall).min() < 25 * DAY:
        return None
    months, days = month_numbers(wall), wall // DAY
    from_start, from_end = days - month_starts(months), month_starts(months + 1) - days
    spread = min(np.ptp(from_start), np.ptp(from_end))
    whole_weeks = len(np.unique(np.diff(days))) == 1 and (days[1] - days[0]) % 7 == 0
    if np.diff(months).min() < 1 or spread > 3 or (spread > 0 and whole_weeks):
        return None
    return months


def _open_hours(wall: Ints, step: int) -> tuple[int, int] | None:
    """The day less its longest stretch without rows, if that is a closure and not chance."""
    slots = np.unique(wall % DAY)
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
    seen = np.unique(weekdays(days))
    possible = np.count_nonzero(np.isin(weekdays(np.arange(days[0], days[-1] + 1)), seen))
    weeks, filled = (days[-1] - days[0] + 1) // 7, len(days) / possible
    chance = 7 * (1 - filled) ** (weeks * (7 - len(seen)))
    return tuple(seen.tolist()) if weeks >= 1 and chance < CLOSED_BY_CHANCE else tuple(range(7))
