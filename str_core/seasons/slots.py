"""Named places in a calendar cycle, such as "02:30", "day 25" or "last business day", that one row fills.

A naming gives each row a number for its slot, and spells the numbers out. Rows that it does not cover get −1.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from dateutil.easter import easter

from str_core.base.arrays import Bools, Ints
from str_core.data.clock import WEEKDAYS, Clock
from str_core.data.months import DAY, SECOND, month_numbers, month_starts, weekdays
from str_core.data.rows import Rows

MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
ORDINALS = ("first", "second", "third", "fourth", "fifth")
FROM_THE_END = ("last", "second last", "third last")
EASTER_DAYS = range(-3, 2)


class Naming(NamedTuple):
    names: tuple[str, ...]
    numbers: Callable[[Ints], Ints]
    """From microseconds on the local clock to places in `names`."""


def namings(cycle: str, clock: Clock) -> list[Naming]:
    """The namings that suit this cycle and cadence, the simplest first."""
    if clock.counts not in ("wall", "instant") or not SECOND <= clock.step <= DAY or DAY % clock.step:
        return []
    if cycle == "month":
        return _OF_MONTH
    if cycle == "year":
        return [] if clock.is_sub_daily else _OF_YEAR
    return [_clock_times(cycle, clock)] if cycle in ("day", "week") and clock.is_sub_daily else []


def rows_in(slot: str, cycle: str, rows: Rows) -> Bools | None:
    """Mark the rows in a slot. Return None if the cycle has no slot of this name."""
    for names, numbers in namings(cycle, rows.clock):
        if slot in names:
            return numbers(rows.wall("")) == names.index(slot)
    return None


@lru_cache(maxsize=8)
def _clock_times(cycle: str, clock: Clock) -> Naming:
    step = int(clock.step)
    seconds = (np.arange(clock.phase, DAY, step) // SECOND).tolist()
    times = [f"{s // 3600:02}:{s // 60 % 60:02}" + (f":{s % 60:02}" if s % 60 else "") for s in seconds]
    names = times if cycle == "day" else [f"{day} {time}" for day in WEEKDAYS for time in times]
    # The first day of 1970 was a Thursday.
    return Naming(tuple(names), lambda wall: (wall + 3 * DAY - clock.phase + step // 2) // step % len(names))


def _within_month(wall: Ints) -> tuple[Ints, Ints, Ints]:
    """Each row's day number, and those of its month's first day and of the next month's."""
    months = month_numbers(wall)
    return wall // DAY, month_starts(months), month_starts(months + 1)


def day_of_month(wall: Ints) -> Ints:
    days, first, _ = _within_month(wall)
    return days - first


def _days_to_end(wall: Ints) -> Ints:
    days, _, end = _within_month(wall)
    return _below(end - 1 - days, len(FROM_THE_END))


def _business_days(wall: Ints, *, from_end: bool) -> Ints:
    days, first, end = (numbers.astype("M8[D]") for numbers in _within_month(wall))
    passed = np.busday_count(days + 1, end) if from_end else np.busday_count(first, days)
    return np.where(np.is_busday(days), _below(passed, len(FROM_THE_END if from_end else ORDINALS)), -1)


def _payday(day: int, roll: str) -> Naming:
    """A day of the month that moves to the business day before or after when it falls on a weekend."""

    def numbers(wall: Ints) -> Ints:
        first, last = month_numbers(np.array([wall.min(), wall.max()]))
        dates = (month_starts(np.arange(first - 1, last + 2)) + day - 1).astype("M8[D]")
        return np.isin(wall // DAY, np.busday_offset(dates, 0, roll).astype(np.int64)) - 1  # type: ignore[call-overload]

    return Naming((f"business day on or {'before' if roll == 'backward' else 'after'} day {day}",), numbers)


def _date(wall: Ints) -> Ints:
    return month_numbers(wall) % 12 * 31 + day_of_month(wall)


def _weekday_of_month(wall: Ints, *, last: bool) -> Ints:
    days, first, end = _within_month(wall)
    slot = month_numbers(wall) % 12 * 7 + weekdays(days)
    return np.where(end - days <= 7, slot, -1) if last else _below((days - first) // 7 * 84 + slot, 4 * 84)


def _around_easter(wall: Ints) -> Ints:
    years, place = np.unique(1970 + month_numbers(wall) // 12, return_inverse=True)
    sundays = np.array([easter(year) for year in years.tolist()], dtype="M8[D]").astype(np.int64)
    return _below(np.maximum(wall // DAY - sundays[place] - EASTER_DAYS[0], -1), len(EASTER_DAYS))


def _below(numbers: Ints, limit: int) -> Ints:
    return np.where(numbers < limit, numbers, -1)


_WEEKDAYS_OF_MONTHS = [f"{day} of {month}" for month in MONTH_NAMES for day in WEEKDAYS]
_OF_MONTH = [
    Naming(tuple(f"day {day}" for day in range(1, 32)), day_of_month),
    Naming(tuple(f"{place} day" for place in FROM_THE_END), _days_to_end),
    Naming(
        tuple(f"{place} business day" for place in ORDINALS),
        lambda wall: _business_days(wall, from_end=False),
    ),
    Naming(
        tuple(f"{place} business day" for place in FROM_THE_END),
        lambda wall: _business_days(wall, from_end=True),
    ),
    *(_payday(day, roll) for day in range(2, 29) for roll in ("backward", "forward")),
]
_OF_YEAR = [
    Naming(tuple(f"{day} {month}" for month in MONTH_NAMES for day in range(1, 32)), _date),
    Naming(
        tuple(f"{place} {name}" for place in ORDINALS[:4] for name in _WEEKDAYS_OF_MONTHS),
        lambda wall: _weekday_of_month(wall, last=False),
    ),
    Naming(
        tuple(f"last {name}" for name in _WEEKDAYS_OF_MONTHS), lambda wall: _weekday_of_month(wall, last=True)
    ),
    Naming(tuple(f"Easter{day:+d}".removesuffix("+0") for day in EASTER_DAYS), _around_easter),
]
