"""Named places in a calendar cycle, such as "02:30", "day 25" or "last business day", that one row fills.

A naming gives each row a number for its slot, and spells the numbers out. Rows that it does not cover get −1.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from dateutil.easter import easter

from str_core.base.arrays import Bools, Ints
from str_core.data.clock import WEEKDAYS, Clock
from str_core.data.months import DAY, HOUR, SECOND, month_numbers, month_starts, weekdays
from str_core.data.rows import Rows

MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
ORDINALS = ("first", "second", "third", "fourth", "fifth")
FROM_THE_END = ("last", "second last", "third last")
EASTER_DAYS = range(-3, 2)
ROLLS: dict[Literal["backward", "forward"], str] = {"backward": "before", "forward": "after"}
# Days of the month that move to the business day before or after when they fall on a weekend.
PAYDAYS = [(day, roll) for day in range(2, 29) for roll in ROLLS]


class Dates:
    """Microseconds on the local clock, with the calendar arithmetic that the namings share."""

    def __init__(self, wall: Ints) -> None:
        self.wall, self.days = wall, wall // DAY

    @cached_property
    def months(self) -> Ints:
        return month_numbers(self.wall)

    @cached_property
    def month_limits(self) -> tuple[Ints, Ints]:
        """The day numbers of the first of each row's month and of the next month."""
        starts = month_starts(np.arange(self.months.min(), self.months.max() + 2))
        return starts[self.months - self.months.min()], starts[1:][self.months - self.months.min()]

    @cached_property
    def paydays(self) -> Bools:
        """For each of `PAYDAYS`, the rows on which it falls."""
        starts = month_starts(np.arange(self.months.min() - 1, self.months.max() + 2))
        falls = np.zeros((len(PAYDAYS), starts[-1] - starts[0] + 31), dtype=bool)
        for roll in ROLLS:
            places, days = np.array([(k, day) for k, (day, way) in enumerate(PAYDAYS) if way == roll]).T
            moved = np.busday_offset((starts + days[:, None] - 1).astype("M8[D]"), 0, roll)
            falls[places[:, None], moved.astype(np.int64) - starts[0]] = True
        return falls[:, self.days - starts[0]]


class Naming(NamedTuple):
    names: tuple[str, ...]
    numbers: Callable[[Dates], Ints]
    """Gives each row's place in `names`."""


def namings(cycle: str, clock: Clock) -> list[Naming]:
    """The namings that suit this cycle and cadence, the simplest first."""
    if clock.counts not in ("wall", "instant") or not SECOND <= clock.step <= DAY or DAY % clock.step:
        return []
    if cycle == "month":
        return _OF_MONTH
    if cycle == "year":
        return [] if clock.is_sub_daily else _OF_YEAR
    if cycle == "hour":
        return [] if HOUR % clock.step else [_clock_times(cycle, clock)]
    return [_clock_times(cycle, clock)] if cycle in ("day", "week") and clock.is_sub_daily else []


def rows_in(slot: str, cycle: str, rows: Rows) -> Bools | None:
    """Mark the rows in a slot. Return None if the cycle has no slot of this name."""
    for names, numbers in namings(cycle, rows.clock):
        if slot in names:
            return numbers(Dates(rows.wall(""))) == names.index(slot)
    return None


@lru_cache(maxsize=8)
def _clock_times(cycle: str, clock: Clock) -> Naming:
    step = int(clock.step)
    seconds = (np.arange(clock.phase, HOUR if cycle == "hour" else DAY, step) // SECOND).tolist()
    times = [f"{s // 3600:02}:{s // 60 % 60:02}" + (f":{s % 60:02}" if s % 60 else "") for s in seconds]
    names = [time[2:] for time in times] if cycle == "hour" else times
    if cycle == "week":
        names = [f"{day} {time}" for day in WEEKDAYS for time in times]
    # The first day of 1970 was a Thursday.
    return Naming(tuple(names), lambda at: (at.wall + 3 * DAY - clock.phase + step // 2) // step % len(names))


def day_of_month(at: Dates) -> Ints:
    return at.days - at.month_limits[0]


def _days_to_end(at: Dates) -> Ints:
    return _below(at.month_limits[1] - 1 - at.days, len(FROM_THE_END))


def _business_days(at: Dates, *, from_end: bool) -> Ints:
    days, first, end = (numbers.astype("M8[D]") for numbers in (at.days, *at.month_limits))
    tomorrow = days + np.timedelta64(1, "D")
    passed = np.busday_count(tomorrow, end) if from_end else np.busday_count(first, days)
    return np.where(np.is_busday(days), _below(passed, len(FROM_THE_END if from_end else ORDINALS)), -1)


def _payday(place: int) -> Naming:
    day, roll = PAYDAYS[place]
    return Naming((f"business day on or {ROLLS[roll]} day {day}",), lambda at: at.paydays[place] - 1)


def _date(at: Dates) -> Ints:
    return at.months % 12 * 31 + day_of_month(at)


def _weekday_of_month(at: Dates, *, last: bool) -> Ints:
    slot = at.months % 12 * 7 + weekdays(at.days)
    if last:
        return np.where(at.month_limits[1] - at.days <= 7, slot, -1)
    return _below(day_of_month(at) // 7 * 84 + slot, 4 * 84)


def _around_easter(at: Dates) -> Ints:
    years, place = np.unique(1970 + at.months // 12, return_inverse=True)
    sundays = np.array([easter(year) for year in years.tolist()], dtype="M8[D]").astype(np.int64)
    return _below(np.maximum(at.days - sundays[place] - EASTER_DAYS[0], -1), len(EASTER_DAYS))


def _below(numbers: Ints, limit: int) -> Ints:
    return np.where(numbers < limit, numbers, -1)


_WEEKDAYS_OF_MONTHS = [f"{day} of {month}" for month in MONTH_NAMES for day in WEEKDAYS]
_OF_MONTH = [
    Naming(tuple(f"day {day}" for day in range(1, 32)), day_of_month),
    Naming(tuple(f"{place} day" for place in FROM_THE_END), _days_to_end),
    Naming(
        tuple(f"{place} business day" for place in ORDINALS),
        lambda at: _business_days(at, from_end=False),
    ),
    Naming(
        tuple(f"{place} business day" for place in FROM_THE_END),
        lambda at: _business_days(at, from_end=True),
    ),
    *map(_payday, range(len(PAYDAYS))),
]
_OF_YEAR = [
    Naming(tuple(f"{day} {month}" for month in MONTH_NAMES for day in range(1, 32)), _date),
    Naming(
        tuple(f"{place} {name}" for place in ORDINALS[:4] for name in _WEEKDAYS_OF_MONTHS),
        lambda at: _weekday_of_month(at, last=False),
    ),
    Naming(
        tuple(f"last {name}" for name in _WEEKDAYS_OF_MONTHS), lambda at: _weekday_of_month(at, last=True)
    ),
    Naming(tuple(f"Easter{day:+d}".removesuffix("+0") for day in EASTER_DAYS), _around_easter),
]
