"""The rows at which a model is evaluated: their times, and the data columns that terms read."""

import datetime
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.base.memory import MOST_SHARED_ROWS, Memo
from str_core.data.clock import Clock, is_calendar, moments
from str_core.data.months import DAY

T = TypeVar("T")
When: TypeAlias = float | str
"""A point in time within a model: an ISO date or time, or a number on the series' axis of time."""


def as_when(value: object, what: str, *, end: bool = False) -> When:
    """Dates of any type become text, so that a model stays plain data. An `end` takes in a whole period."""
    if isinstance(value, int | float | np.integer | np.floating) and np.isfinite(value):
        return float(value)
    if isinstance(value, pd.Period):
        value = value.end_time.floor("us") if end else value.start_time
    if end and isinstance(value, np.datetime64):
        value = str(value)
    try:
        stamp = pd.Timestamp(value) if isinstance(value, str | datetime.date | np.datetime64) else pd.NaT
    except ValueError:
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise InputError(
            f'{what} is {value!r}, which is not a time. Write it like "2024-03-31" or as a number.'
        )
    if isinstance(value, str) and not value.strip()[:4].isdigit():
        raise InputError(
            f'{what} is {value!r}, which could be misread. Put the year first, like "2024-03-31".'
        )
    is_date = type(value) is datetime.date
    if isinstance(value, str) and ":" not in value:
        # It names a day, month, quarter or year, or else a time of day such as "2024-03-31T12".
        named = pd.Period(value)
        is_date = named.freqstr[0] in "DMQY"
        stamp = named.end_time if is_date and end else stamp
    return stamp.date().isoformat() if is_date else stamp.isoformat()


class Calendar(NamedTuple):
    """The holidays of one country or market, as they were published when a fit was saved."""

    code: str
    first_year: int
    last_year: int
    days: tuple[tuple[int, str], ...]
    """Each holiday's number of days since 1970, and its name."""
    weekends: tuple[int, ...] = ()
    """The days that fall on its weekend, which may have moved over the years."""
    working_weekends: tuple[int, ...] = ()
    """The weekend days that are worked, in exchange for a day off."""


@dataclass(frozen=True, eq=False)
class Rows:
    clock: Clock
    stamps: pd.Index
    time: Floats
    local: Ints | None
    """Microseconds since 1970 on the local clock; None for numeric time."""
    columns: Mapping[str, np.ndarray]
    """Floats, or objects for text. Missing values are NaN or None."""
    history: "Rows | None" = None
    """All the rows that were given to the fit, for lags and holiday windows to look into."""
    calendars: tuple[Calendar, ...] = ()
    """The calendars saved with a loaded fit.

    Within their years they are used instead of the `holidays` package.
    """

    @classmethod
    def at(
        cls, stamps: pd.Index, clock: Clock, columns: Mapping[str, np.ndarray], history: "Rows | None" = None
    ) -> "Rows":
        if is_calendar(stamps) != clock.has_calendar:
            fitted, given = ("dates", "numbers") if clock.has_calendar else ("numbers", "dates")
            raise InputError(
                f"The fit's times are {fitted}, but these rows have {given}. Give them {fitted}."
            )
        if not clock.has_calendar:
            return cls(clock, stamps, stamps.to_numpy(dtype=float), None, columns, history)
        if history is not None:
            stamps = _in_zone_of(stamps, history.stamps, clock.timezone)
        when = moments(stamps, clock.timezone)
        return cls(clock, stamps, clock.elapsed(when), when.wall + clock.lead, columns, history)

    def __len__(self) -> int:
        return len(self.time)

    def take(self, which: Ints | Bools) -> "Rows":
        if which.dtype == bool and which.all():
            return replace(self, history=self.history or self)
        return replace(
            self,
            stamps=self.stamps[which],
            time=self.time[which],
            local=None if self.local is None else self.local[which],
            columns={name: values[which] for name, values in self.columns.items()},
            history=self.history or self,
        )

    @cached_property
    def ticks(self) -> Floats:
        return self.clock.ticks(self.time, self.local)

    @cached_property
    def open_steps(self) -> Floats:
        """Time in rows of the cadence, as lags and numeric periods count it."""
        return self.clock.open_steps(self.time, self.local)

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute once for as long as these rows are in use, unless they are many."""
        return self._memo.get(key, compute) if len(self) <= MOST_SHARED_ROWS else compute()

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def wall(self, user: str) -> Ints:
        if self.local is None:
            raise InputError(
                f"{user} needs dates, but time is numeric here. Give the series a DatetimeIndex or a "
                "column of dates, or use a numeric period."
            )
        return self.local

    def days(self, user: str) -> Ints:
        return self.wall(user) // DAY

    def locate(self, when: When) -> float:
        """A point's place on the axis of time. Naive points are on the local clock."""
        if not isinstance(when, str):
            return when
        self.wall(f"The date {when!r}")
        point = pd.Timestamp(when)
        stamp = pd.date_range(point, periods=1, unit=point.unit)  # pandas 2's default unit starts in 1677.
        if stamp.tz is None and (zone := self.clock.timezone or getattr(self.stamps, "tz", None)):
            stamp = stamp.tz_localize(zone, ambiguous=np.array([True]), nonexistent="shift_forward")
        stamp = _in_zone_of(stamp, self.stamps, self.clock.timezone)
        return float(self.clock.elapsed(moments(stamp, self.clock.timezone))[0])

    def when(self, row: int) -> When:
        """A row's time, as a model holds it."""
        stamp = self.stamps[row]
        stamp = stamp.start_time if isinstance(stamp, pd.Period) else stamp
        is_date = isinstance(stamp, pd.Timestamp) and stamp.tz is None and stamp == stamp.normalize()
        return as_when(stamp.date() if is_date else stamp, "A row's time")

    def between(self, start: When | None, end: When | None) -> Bools:
        """Both ends count, and an end without a time of day takes in that whole day."""
        inside = np.ones(len(self), dtype=bool) if start is None else self.time >= self.locate(start)
        if isinstance(end, str) and "T" not in end:
            end += "T23:59:59.999999"
        return inside if end is None else inside & (self.time <= self.locate(end))

    def raw(self, name: str) -> np.ndarray:
        """Return a column as it is. It is all NaN if it was not supplied, as may happen for future rows."""
        return self.columns.get(name, np.full(len(self), np.nan))

    def numbers(self, name: str) -> Floats:
        values = self.raw(name)
        if values.dtype == object:
            example = next(value for value in values if value is not None)
            raise InputError(f"Column {name!r} must hold numbers, but it has text such as {example!r}.")
        return values

    def past(self, name: str) -> tuple[Floats, Floats]:
        """The open steps at which these rows or their history have the column, in order, and its values."""
        sources = [self] if self.history is None else [self, self.history]
        steps = np.concatenate([rows.open_steps for rows in sources])
        values = np.concatenate([rows.numbers(name) for rows in sources])
        steps, first = np.unique(steps[~np.isnan(values)], return_index=True)
        return steps, values[~np.isnan(values)][first]

    def lagged(self, name: str, lag: int) -> Floats:
        """The column `lag` steps earlier, which is NaN where no row is there."""
        if lag == 0:
            return self.numbers(name)
        ticks, values = self.past(name)
        if len(ticks) == 0:
            return np.full(len(self), np.nan)
        wanted, slack = self.open_steps - lag, 0.25
        nearest = np.minimum(np.searchsorted(ticks, wanted - slack), len(ticks) - 1)
        return np.where(np.abs(ticks[nearest] - wanted) <= slack, values[nearest], np.nan)


def _in_zone_of(stamps: pd.Index, fitted: pd.Index, timezone: str | None) -> pd.Index:
    """Without a model's time zone, the fitted timestamps' own zone is the local clock."""
    given, own = getattr(stamps, "tz", None), getattr(fitted, "tz", None)
    if given is not None and own is not None:
        return stamps.tz_convert(own)
    if (given is None) != (own is None) and (timezone is None or given is None):
        raise InputError(
            "Stamps with a time zone and stamps without one cannot be compared. Give the new ones "
            + (f"the fit's zone, {own}." if own else "no zone, like the fit's.")
        )
    return stamps
