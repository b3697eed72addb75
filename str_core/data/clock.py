"""A series' cadence: how its timestamps turn into elapsed time, and which timestamps come next."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.data.months import DAY, EVERY_DAY, HOUR, SECOND, Monthly, weekdays

YEAR_DAYS = 365.2425
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class Moments(NamedTuple):
    """Microseconds since 1970, as they elapse and on the local clock."""

    instant: Ints
    wall: Ints


def moments(stamps: pd.Index, timezone: str | None) -> Moments:
    """Naive timestamps are local. Of two equal ones in an hour that repeats, the first is earlier."""
    if isinstance(stamps, pd.PeriodIndex):
        stamps = stamps.to_timestamp()
    if stamps.tz is None:
        wall = _microseconds(stamps)
        return Moments(wall if timezone is None else _microseconds(_localised(stamps, timezone)), wall)
    local = stamps if timezone is None else stamps.tz_convert(timezone)
    return Moments(_microseconds(stamps), _microseconds(local.tz_localize(None)))


def _microseconds(stamps: pd.DatetimeIndex) -> Ints:
    return stamps.asi8.view(f"M8[{stamps.unit}]").astype("M8[us]").view(np.int64)


def _localised(stamps: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    return stamps.tz_localize(zone, ambiguous=~stamps.duplicated(), nonexistent="shift_forward")


def is_calendar(stamps: pd.Index) -> bool:
    return isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex)


@dataclass(frozen=True)
class Clock:
    """Time is counted in steps from the first observation. Numeric times keep their own unit instead."""

    counts: Literal["number", "instant", "wall", "month"]
    """What `step` and `origin` count: the user's numbers, elapsed or local microseconds, or months."""
    step: float
    origin: int | float
    timezone: str | None = None
    phase: int = 0
    """Microseconds past a whole step of the day at which rows fall, so that season nodes can meet them."""
    open_days: tuple[int, ...] = EVERY_DAY
    open_hours: tuple[int, int] | None = None
    """Microseconds after midnight of the first and last row of a day, which may be past the next midnight."""
    breaks: tuple[int, ...] = ()
    """The steps within the week's open hours that never have rows, such as a lunch break or a half day."""
    lead: int = 0
    """Microseconds added to the local clock, so that rows just before midnight count for the next day."""
    month_anchors: tuple[int, ...] = (0,)
    month_weekdays: tuple[int, ...] = EVERY_DAY
    ceased: tuple[int, ...] = ()
    """The steps of the whole week that had rows once, but have had none lately. Forecasts skip them."""

    @property
    def monthly(self) -> Monthly:
        return Monthly(self.month_anchors, self.month_weekdays)

    @property
    def has_calendar(self) -> bool:
        return self.counts != "number"

    @property
    def unit(self) -> float:
        """One step, in the unit of time."""
        return 1.0 if self.has_calendar else self.step

    @property
    def step_days(self) -> float:
        return self.step * YEAR_DAYS / 12 if self.counts == "month" else self.step / DAY

    @property
    def is_sub_daily(self) -> bool:
        return self.has_calendar and self.step_days < 1

    @property
    def is_always_open(self) -> bool:
        return len(self.open_days) == 7 and self.open_hours is None

    def elapsed(self, when: Moments) -> Floats:
        if self.counts == "month":
            return (self.monthly.position(when.wall + self.lead) - self.origin) / self.step
        return ((when.wall if self.counts == "wall" else when.instant) - self.origin) / self.step

    def trading_day(self, wall: Ints) -> tuple[Ints, Ints]:
        """Each row's day number, and the microseconds since that day opened."""
        if not self.is_sub_daily:
            return wall // DAY, np.zeros_like(wall)
        return np.divmod(wall - (self.open_hours[0] if self.open_hours else self.phase), DAY)

    def is_open(self, wall: Ints) -> Bools:
        days, since = self.trading_day(wall)
        opened = np.isin(weekdays(days), self.open_days)
        return opened & (since <= self.open_hours[1] - self.open_hours[0]) if self.open_hours else opened

    def ticks(self, time: Floats, wall: Ints | None) -> Floats:
        """Steps as the remainder counts them: in daily data without weekends, Monday follows Friday."""
        if wall is None:
            return (time - self.origin) / self.step
        if self.is_sub_daily or self.is_always_open:
            return time
        weeks, weekday = np.divmod(wall // DAY + 3, 7)
        closed = ~np.isin(weekday, self.open_days)
        return weeks * len(self.open_days) + np.searchsorted(self.open_days, weekday) - 0.5 * closed

    @property
    def steps_a_day(self) -> float:
        """The number of steps in a day's open hours, for a sub-daily series."""
        return (
            (self.open_hours[1] - self.open_hours[0]) / self.step + 1 if self.open_hours else DAY / self.step
        )

    def place_in_week(self, wall: Ints) -> tuple[Ints, Floats]:
        """For a sub-daily series, return each row's week and its step within that week's open hours."""
        days, since = self.trading_day(wall)
        weeks, weekday = np.divmod(days + 3, 7)
        within_day = np.minimum(since / self.step, self.steps_a_day - 0.5)
        return weeks, np.searchsorted(self.open_days, weekday) * self.steps_a_day + within_day

    def step_in_week(self, wall: Ints) -> tuple[Ints, Ints]:
        """Each row's week, and its step from Monday's start. Closed times count too."""
        step = round(self.step)
        shift = step // 2 - self.phase if self.is_sub_daily else self.lead
        return np.divmod((wall + 3 * DAY + shift) // step, 7 * DAY // step)

    def open_steps(self, time: Floats, wall: Ints | None) -> Floats:
        """As `ticks`, but they also stop during closed hours and breaks."""
        if wall is None or not self.is_sub_daily or self.is_always_open:
            return self.ticks(time, wall)
        weeks, place = self.place_in_week(wall)
        steps_a_week = len(self.open_days) * self.steps_a_day - len(self.breaks)
        return weeks * steps_a_week + place - np.searchsorted(self.breaks, place)

    def _has_rows(self, wall: Ints) -> Bools:
        opened = self.is_open(wall + self.lead)
        if self.ceased:
            opened &= ~np.isin(self.step_in_week(wall)[1], self.ceased)
        return opened & ~np.isin(np.rint(self.place_in_week(wall)[1]), self.breaks) if self.breaks else opened

    def duration(self, length: float | str, what: str) -> float:
        """A number, or a text like "14D", in the unit of time."""
        if not isinstance(length, str):
            return float(length)
        try:
            days = pd.Timedelta(length) / pd.Timedelta(days=1)
        except ValueError:
            days = np.nan
        if not days > 0:
            raise InputError(
                f'{what} is {length!r}. Give a number of steps, or a duration like "14D" or "6h".'
            )
        if not self.has_calendar:
            raise InputError(f"{what} is the duration {length!r}, but time is numeric here. Give a number.")
        return float(days / self.step_days)

    def following(self, last: pd.Index, count: int) -> pd.Index:
        """The next `count` timestamps at which data can occur, of the same type as the one in `last`."""
        ahead = np.arange(1, count + 1)
        if not self.has_calendar:
            step = int(self.step) if last.dtype.kind in "iu" and self.step % 1 == 0 else self.step
            return pd.Index(last[0] + ahead * step, name=last.name)
        now, step = moments(last, self.timezone), round(self.step)
        if self.counts == "month":
            local = now.wall + self.lead
            days = self.monthly.days(self.monthly.position(local) + ahead * self.step)
            return self._like(last, wall=days * DAY + local % DAY - self.lead)
        if self.counts == "instant" and self.is_always_open and not self.ceased:
            return self._like(last, instant=now.instant[0] + ahead * step)
        if self.counts == "instant" and step > HOUR:
            return self._on_elapsed_grid(last, count)
        # Where the clocks change, zoned rows that are up to an hour apart skip an hour or repeat one.
        own_zone = getattr(last, "tz", None)
        is_zoned = own_zone is not None and SECOND <= step <= HOUR
        enough = count + len(self.breaks) + len(self.ceased) + (HOUR // step if is_zoned else 0)
        found: Ints = np.empty(0, dtype=np.int64)
        reach = 8
        while len(found) < count:
            candidates = now.wall[0] + step * self._steps_to_try(now.wall, reach, enough)
            found, reach = candidates[self._has_rows(candidates)], 2 * reach
            if is_zoned:
                found = self._instants_at(found, self.timezone or own_zone)
                found = found[found > now.instant[0]]
        return self._like(last, instant=found[:count]) if is_zoned else self._like(last, wall=found[:count])

    def _on_elapsed_grid(self, last: pd.Index, count: int) -> pd.Index:
        """The next open steps of rows that ignore clock changes, and so move on the local clock."""
        first, found, reach = moments(last, self.timezone).instant[0], last[:0], count
        while len(found) < count:
            stamps = self._like(last, instant=first + round(self.step) * np.arange(1, 2 * reach + 1))
            found, reach = stamps[self._has_rows(moments(stamps, self.timezone).wall)], 2 * reach
        return found[:count]

    def _instants_at(self, wall: Ints, zone: Any) -> Ints:
        """When these local times occur, in order. An hour that repeats counts twice in elapsed time."""
        stamps = pd.DatetimeIndex(wall.view("M8[us]"))
        passes = [
            stamps.tz_localize(zone, ambiguous=np.full(len(wall), is_first), nonexistent="NaT").dropna()
            for is_first in ((True, False) if self.counts == "instant" else (True,))
        ]
        return np.unique(np.concatenate([_microseconds(one) for one in passes]))

    def _steps_to_try(self, now: Ints, reach: int, count: int) -> Ints:
        """The steps after `now` within `reach` days, up to `count` a day; or `reach` steps of a day or more.

        Closed hours are skipped without being listed, since they can hold millions of steps.
        """
        if not self.is_sub_daily:
            return np.arange(1, reach + 1)
        until_opening = DAY * np.arange(reach) - self.trading_day(now + self.lead)[1]
        firsts = np.maximum(-(-until_opening // round(self.step)), 1)
        each_day = min(math.ceil(self.steps_a_day), count)
        return np.unique(firsts[:, None] + np.arange(each_day))

    def _like(self, model: pd.Index, *, wall: Ints | None = None, instant: Ints | None = None) -> pd.Index:
        given = wall if instant is None else instant
        stamps = pd.DatetimeIndex(np.asarray(given, dtype=np.int64).view("M8[us]"), name=model.name)
        own_zone = getattr(model, "tz", None)
        if own_zone is not None:
            zoned = _localised(stamps, "UTC" if wall is None else self.timezone or own_zone)
            stamps = zoned.tz_convert(own_zone)
        elif wall is None and self.timezone:
            stamps = stamps.tz_localize("UTC").tz_convert(self.timezone).tz_localize(None)
        if isinstance(model, pd.PeriodIndex):
            return stamps.to_period(model.freq)
        # Nanosecond timestamps end in 2262.
        return stamps if model.unit == "ns" and stamps[-1].year > 2261 else stamps.as_unit(model.unit)

    def describe(self) -> str:
        if not self.has_calendar:
            return f"numeric time, step {self.step:g}"
        sizes = {"month": 1, "half-month": 0.5} if self.counts == "month" else _UNITS
        name, size = next((item for item in sizes.items() if self.step % item[1] == 0), ("second", SECOND))
        text = f"every {name}" if self.step == size else f"every {self.step / size:g} {name}s"
        if len(self.open_days) < 7:
            text += " on " + ", ".join(WEEKDAYS[day] for day in self.open_days)
        if self.open_hours:
            first, last = (
                f"{end // HOUR % 24:02}:{end % HOUR // (60 * SECOND):02}" for end in self.open_hours
            )
            text += f" from {first} to {last}"
        if self.ceased:
            days = ", ".join(
                WEEKDAYS[day] for day in sorted({int(one * self.step // DAY) for one in self.ceased})
            )
            text += f", but lately {'at fewer times ' if self.is_sub_daily else 'not '}on {days}"
        return text + (f", on the clock of {self.timezone}" if self.timezone else "")


_UNITS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": 60 * SECOND}
