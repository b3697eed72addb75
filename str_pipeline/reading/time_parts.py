"""Reads time that is spread over several columns, such as a year, a month and a day."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.calendars import is_month
from str_pipeline.reading.cells import as_text
from str_pipeline.reading.notes import Notes, quoted
from str_pipeline.reading.numeric_time import as_plain_numbers, distinct_numbers
from str_pipeline.reading.vocabulary import part_of_time

# For each part of a stamp: its least value, one that shows it has run to its end, and its greatest.
_RANGES = {
    "year": (1, 0, 9999),
    "quarter": (1, 4, 5),
    "month": (1, 12, 13),
    "week": (0, 52, 54),
    "day of the year": (1, 358, 366),
    "day": (1, 28, 31),
    "hour": (0, 18, 2400),
    "minute": (0, 30, 59),
    "second": (0, 30, 60),
}
CLOCK_PARTS = ("hour", "minute", "second")
_FINER = {"year": "day", "month": "day", "day": "hour", "day of the year": "hour", "hour": "minute"}
_FINER |= {"minute": "second"}
_BEFORE_NUMBER = {"month": "-", "week": "W", "quarter": "Q"}  # As in 2024-1, 2024 W1 and 2024 Q1.
# Shops are numbered S1 and M1 too, so only some codes show by themselves that they are periods.
_PERIOD_CODE = r"(?i)[mqwhst] ?\d\d?"
_PLAIN_PERIOD_CODE = r"(?i)q0?[1-5]|[mw]\d\d"


def label_parts(columns: Sequence[pd.Series]) -> dict[str, pd.Series] | None:
    """Map each part of a stamp to the column that holds it.

    A column's name tells its part where the name is known. Otherwise its cells and its position do: the parts
    run from the year down, or from the day up. The result is None unless one column is a year and every other
    can be labelled.
    """
    named = [part_of_time(str(column.name)) for column in columns]
    unnamed = (i for i, column in enumerate(columns) if named[i] is None and holds_years(column))
    year = named.index("year") if "year" in named else next(unnamed, None)
    if year is None:
        return None
    before = list(range(year))
    if year != 2 or _largest(columns[1]) <= 12:
        before.reverse()  # Day, month, year.
    parts, last = {"year": columns[year]}, "year"
    for i in [*before, *range(year + 1, len(columns))]:
        part = named[i]
        if part == "month" and last == "hour":
            part = "minute"  # Both are written mm.
        elif part == "day" and len(columns) == 2 and _largest(columns[i]) > 31:
            part = "day of the year"
        elif part is None:
            is_coarsest = last == "year" and "month" not in named
            part = _part_of_year(columns[i]) if is_coarsest else _FINER.get(last)
            if not is_coarsest and (part is None or part in named or not could_be(part, columns[i])):
                return None
        if part is None or part in parts:
            return None
        parts[part], last = columns[i], part
    is_daily = {"month", "day"} <= parts.keys() or "day of the year" in parts
    return parts if is_daily or (len(parts) == 2 and last in ("quarter", "month", "week")) else None


def counts_through(parts: dict[str, pd.Series]) -> bool:
    """Whether labelled columns advance as a calendar does, which keys and measurements do not.

    The finest part must run to the end of its range in even steps.
    """
    if len(parts) == 2 and names_periods(list(parts.values())[1]):
        return True
    numbers = {part: as_plain_numbers(column.head(10_000)) for part, column in parts.items()}
    if any(column is None for column in numbers.values()):
        return False
    times = pd.DataFrame(numbers).dropna().drop_duplicates().sort_values(list(parts))
    *coarser, finest = parts
    steps = times.groupby(coarser)[finest].diff().dropna()
    is_even = len(steps) >= len(times) / 2 and (steps == steps.median()).mean() > 0.7
    return is_even and times[finest].max() >= _RANGES[finest][1]


def holds_years(column: pd.Series) -> bool:
    """Whether nearly all of a column's cells are whole numbers that could be years."""
    numbers = as_plain_numbers(column.head(10_000))
    return numbers is not None and np.isin(numbers, range(1500, 2200)).mean() > 0.8


def names_periods(column: pd.Series, code: str = _PLAIN_PERIOD_CODE) -> bool:
    """Whether most of a column's cells are names of months, or match `code` as M01 and Q1 do."""
    text = as_text(column.drop_duplicates())
    if not 1 < len(text) <= 100:
        return False
    return (text.str.fullmatch(code) | np.array([is_month(cell) for cell in text])).mean() > 0.7


def _largest(column: pd.Series) -> float:
    return max(distinct_numbers(column), default=0)


def _part_of_year(column: pd.Series) -> str | None:
    """Which part of a year the column holds, going by its largest number. Up to 12, it is taken as months."""
    if names_periods(column, _PERIOD_CODE):
        return {"Q": "quarter", "W": "week"}.get(str(column.iloc[0])[:1].upper(), "month")
    numbers = set(distinct_numbers(column))
    if len(numbers) <= 54:
        numbers.discard(99)
    if not numbers or min(numbers) < 1 or any(number % 1 for number in numbers):
        return None
    if numbers == {1, 2, 3, 4} and len(column) > 4:
        return "quarter"
    if numbers == {1, 2} and len(column) > 2:
        return None
    largest = max(numbers)
    if largest <= 12:
        return "month"
    return "week" if largest in (52, 53) else "day of the year" if 53 < largest <= 366 else None


def could_be(part: str, column: pd.Series) -> bool:
    """Whether nearly all the numbers in a column are in the range of this part of a stamp."""
    numbers, (least, _, most) = distinct_numbers(column), _RANGES[part]
    fitting = (
        (numbers >= least) & (numbers <= most) & ((numbers % 1 == 0) | (part in ("year", "hour", "second")))
    )
    return not len(numbers) or fitting.mean() >= 0.75


def written_day(parts: dict[str, pd.Series]) -> pd.Series:
    """Join labelled columns of text into a written day, or a longer period."""
    year = parts["year"].where(parts["year"].str.len() == 4, "?")
    if "day of the year" in parts:
        days = pd.to_datetime(year + " " + parts["day of the year"], format="%Y %j", errors="coerce")
        return as_text(days.where(days.dt.year == pd.to_numeric(year, errors="coerce"))).replace("", "?")
    part = next(part for part in _BEFORE_NUMBER if part in parts)
    period = parts[part]  # Where it is empty, the row is for the whole year.
    if "day" in parts:
        month = period.replace("", "?").str.replace(r"^M(\d)", r"\1", regex=True)
        return year + "-" + month + "-" + parts["day"].replace("", "?")
    return year + " " + period.mask(period.str.isdigit(), _BEFORE_NUMBER[part] + period)


def written_clock(parts: Sequence[pd.Series], notes: Notes) -> pd.Series:
    """Write a clock time from a column of hours or clock times, and perhaps those of minutes and seconds."""
    hour = parts[0]
    if len(parts) > 1:
        padded = [part.replace("", "?").str.replace(r"^(\d)\b", r"0\1", regex=True) for part in parts[1:]]
        return hour.str.cat(padded, sep=":")
    numbers = as_plain_numbers(hour)
    if numbers is None:
        ends = hour.str.extract(r"^\d\d?:\d\d ?[-–] ?(\d\d?:\d\d)$")[0]
        if ends.nunique() > 2:  # More than the two offsets from UTC that a zone has.
            notes.tell(f"Took the start of each interval in {quoted(hour.name)}.")
            hour = hour.str.replace(r" ?[-–].*", "", regex=True)
        return hour.replace("", "?")
    largest = np.nanmax(numbers)
    if largest >= 100:
        return hour.str.zfill(4).str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True).where(hour != "", "?")
    if largest > 25:
        raise InputError(
            f"{quoted(hour.name)} goes up to {largest:g}, so it is not the hour. "
            "Convert it to hours or clock times."
        )
    if largest == 24:
        notes.tell(f"Read hour 24 in {quoted(hour.name)} as midnight at the end of its day.")
    day_fractions, hundredths = 0 < largest < 1, np.round(numbers[~np.isnan(numbers)] % 1 * 100, 6)
    if not day_fractions and (hundredths % 25).any() and np.isin(hundredths, range(60)).all():
        notes.tell(f"Read {quoted(hour.name)} as hours and minutes, as in 08.15.")
        numbers = np.floor(numbers) + numbers % 1 * 100 / 60
    seconds = pd.Series(np.round(numbers * (1440 if day_fractions else 60)) * 60).where(lambda s: s >= 0)
    return as_text(pd.to_timedelta(seconds, unit="s")).replace("", "?")
