"""Makes stamps for data without a time column, by counting equal steps from a start."""

import re

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from str_core import InputError
from str_pipeline.reading.cells import TEXT
from str_pipeline.reading.notes import Notes, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.stamps import read_stamps

_UNITS = {
    spelling: unit
    for unit, spellings in {
        "YS": "y a ys ye year yearly annual",
        "QS": "q qs qe quarter quarterly",
        "MS": "m ms me month monthly",
        "W": "w week weekly",
        "D": "d day daily",
        "B": "b weekday",
        "h": "h hour hourly",
        "min": "t min minute",
        "s": "s sec second",
    }.items()
    for spelling in spellings.split()
}
_MONTHS_IN = {"YS": 12, "QS": 3, "MS": 1}


def counted_stamps(positions: np.ndarray, options: ReadOptions, notes: Notes) -> pd.Series:
    """The stamps of rows that are `positions` steps of `freq` after `start`."""
    start, freq = options.start or "", (options.freq or "").strip()
    if re.fullmatch(r"[1-9]\d{0,8}", freq):
        if not re.fullmatch(r"-?\d{1,9}", start):
            raise InputError(
                f"--freq {freq} needs a unit, such as {freq}D or month, or a whole number as --start."
            )
        return pd.Series(int(start) + int(freq) * positions)
    first = read_stamps([pd.Series([start], dtype=TEXT, name="--start")], options, Notes())["ds"][0]
    if not isinstance(first, pd.Timestamp):
        raise InputError(f"--start {quoted(start)} is not a date. Write it like 1969-01 or 2024-01-31 08:00.")
    try:
        stamps = _range(first, freq, int(positions.max()) + 1)
        if stamps[-1].year > 9999 or not stamps.is_monotonic_increasing or not stamps.is_unique:
            raise ValueError("the stamps do not run forward within the calendar")
    except (ValueError, ArithmeticError) as error:
        raise InputError(
            f"Cannot count {positions.max() + 1:,} rows from {start} with --freq {quoted(freq)}. "
            "Use a step such as year, quarter, month, week, day, weekday, hour or 15min."
        ) from error
    notes.tell(f"Counted the rows from {stamps[0]} to {stamps[-1]}.")
    return pd.Series(stamps.as_unit("us").take(positions))


def _range(first: pd.Timestamp, freq: str, length: int) -> pd.DatetimeIndex:
    count, word = re.findall(r"(?s)^(\d*)\s*(.*)$", freq)[0]
    if word == "ms" or (word == "m" and count):
        raise ValueError("m and ms could be months, minutes or milliseconds")
    unit = _UNITS.get(word.lower()) or _UNITS.get(word.lower().removesuffix("s"))
    steps = int(count or 1)
    if unit in _MONTHS_IN:
        months = steps * _MONTHS_IN[unit]
        if first.is_month_end:
            return pd.date_range(first, periods=length, freq=pd.offsets.MonthEnd(months), unit="us")
        stamps = [first + pd.DateOffset(months=months * i) for i in range(length)]
        # pandas 2 would choose nanoseconds, which reach only from 1677 to 2262.
        return pd.DatetimeIndex(stamps, dtype=pd.DatetimeTZDtype("us", first.tz) if first.tz else "M8[us]")
    # pandas would move a weekly start to the next Sunday.
    step = f"{7 * steps}D" if unit == "W" else f"{steps}{unit}" if unit else freq
    return pd.date_range(first, periods=length, freq=to_offset(step), unit="us")
