"""Arithmetic on time columns, which may hold naive or zoned times, or plain numbers."""

import datetime
import re

import numpy as np
import pandas as pd

from str_core import InputError

TICKS_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def is_calendar(stamps: pd.Index | pd.Series) -> bool:
    return stamps.dtype.kind not in "iuf"


def positions(stamps: pd.Index | pd.Series | np.ndarray) -> np.ndarray:
    """Convert times to positions: seconds since 1970 for dates, and the numbers themselves otherwise."""
    if isinstance(stamps.dtype, pd.DatetimeTZDtype):
        stamps = stamps.array.tz_convert(None)  # type: ignore[union-attr]
    values = np.asarray(stamps)
    if values.dtype.kind != "M":
        return values.astype(float)
    return values.view(np.int64) / TICKS_PER_SECOND[np.datetime_data(values.dtype)[0]]


def stamps_at(places: np.ndarray, like: pd.Index) -> pd.Index:
    """Convert positions back to times, of the same kind and zone as those in `like`."""
    if not is_calendar(like):
        return pd.Index(places)
    stamps = pd.DatetimeIndex(np.rint(places * 1e6).astype(np.int64).view("M8[us]"))
    zone = getattr(like, "tz", None)
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(zone)


def parse_as_of(text: str) -> datetime.datetime:
    """The last instant that a run as of `text` may see. A date stands for the whole of that day."""
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is not a date or time such as 2024-03-01 or 2024-03-01T06:00.") from None
    has_time = re.search("[T :]", text)
    return moment if has_time else datetime.datetime.combine(moment, datetime.time.max)


def known_by(stamps: pd.Series, as_of: str, timezone: str | None) -> np.ndarray:
    """Which rows had happened by then."""
    if not is_calendar(stamps):
        raise InputError("A run as of a date needs dates in the time column, but it holds plain numbers.")
    index = pd.Index(stamps)
    limit = pd.Timestamp(parse_as_of(as_of))
    if limit.tz is None:
        index = index if index.tz is None else index.tz_convert(timezone or index.tz).tz_localize(None)
    elif index.tz is None:
        limit = limit.tz_convert(timezone or "UTC").tz_localize(None)
    return np.asarray(index <= limit)


def age(newest: pd.Timestamp, as_of: str | None, timezone: str | None) -> datetime.timedelta:
    """How old a row is at the time of the run. Times without a zone are in `timezone`, or else UTC."""

    def zoned(moment: pd.Timestamp) -> pd.Timestamp:
        return moment if moment.tz else moment.tz_localize(timezone or "UTC", True, "shift_forward")

    timezone = timezone or newest.tz
    now = zoned(pd.Timestamp(parse_as_of(as_of))) if as_of else pd.Timestamp.now("UTC")
    return datetime.timedelta(seconds=round((now - zoned(newest)).total_seconds()))


def clock_time(as_of: str | None, timezone: str | None) -> pd.Timestamp:
    """The time of a run. A date stands for the end of that day, in `timezone` or else UTC."""
    now = pd.Timestamp(parse_as_of(as_of)).ceil("s") if as_of else pd.Timestamp.now("UTC")
    return now if now.tz else now.tz_localize(timezone or "UTC", True, "shift_forward")


def present(stamps: pd.Series, as_of: str | None, timezone: str | None) -> float | None:
    """The position of the time of the run on the axis of these stamps. Plain numbers have none."""
    if not is_calendar(stamps):
        return None
    zone = getattr(stamps.dtype, "tz", None)
    now = clock_time(as_of, timezone or zone)
    return (now if zone else now.tz_convert(timezone or "UTC").tz_localize(None)).timestamp()


def label(stamp: object) -> str:
    return str(stamp).removesuffix(" 00:00:00")


def lies_within(first: str | float, last: str | float, start: str, end: str) -> bool:
    """Whether an event's ends, as plain data, lie in a window. An end that is a date covers that day."""
    if not isinstance(first, str):
        return float(start) <= first and float(last) <= float(end)
    ends = pd.Timestamp(first), pd.Timestamp(last)
    limits = pd.Timestamp(start), pd.Timestamp(end) if ":" in end else pd.Period(end).end_time
    before, after = (
        stamp.tz_localize(None) - limit.tz_localize(None) if None in (stamp.tz, limit.tz) else stamp - limit
        for stamp, limit in zip(ends, limits, strict=True)
    )
    return bool(before >= pd.Timedelta(0) >= after)
