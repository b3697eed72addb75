"""Parses one or several time columns into stamps. Each distinct cell is parsed once."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.reading.cells import TEXT, as_text, is_text
from str_pipeline.reading.conversions import refuse_serials_among_dates, refuse_swapped_days
from str_pipeline.reading.dates import read_dates
from str_pipeline.reading.marks import without_note_marks, without_text_marks
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.numeric_time import MEANINGS, as_plain_numbers, read_numeric_time
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.periods import Period
from str_pipeline.reading.sequences import refuse_fiscal_years, with_midnights_that_end_days
from str_pipeline.reading.time_parts import CLOCK_PARTS, label_parts, written_clock, written_day
from str_pipeline.reading.vocabulary import ZONE_HOURS, Kind, kind_of, part_of_time, words_of
from str_pipeline.reading.zones import zoned

_DATE_AND_CLOCK = (
    r"(?is)^(.*?)(?:(?:[\s,_]+|T)("
    r"\d{1,2}[:h]\d\d.*|\d{1,2} ?[ap]m"
    r"|(?<=\dT)\d\d(?:\d\d){0,2}(?:Z|[-+][\d:]+)?|(?<=\d[./]\d{4} )\d\d?\.\d\d"
    r"))?$"
)
_CLOCK = re.compile(
    r"(?a)(?P<hour>\d\d?)(?:[:h.]?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,4})?"
    r"\s*(?:(?P<sign>[-+])(?P<offset_hours>\d\d?)(?::?(?P<offset_minutes>[0-5]\d))?)?"
    r"(?:\s*\[[\w/+-]+\]|\s*\([\w ]+\)| utc)?"
)
_UNITS = {"week": "week|woche", "quarter": "quart|qtr|trimest|k[vw]arta", "half": "semest|half|halb"}
_NAT = np.datetime64("NaT", "us")


def read_stamps(columns: Sequence[pd.Series], options: ReadOptions, notes: Notes) -> pd.DataFrame:
    """The stamps that one column holds, or that several make together.

    `ds` has datetimes, or numbers where there is no calendar, and is null where a cell cannot be read.
    `period` has the `Period` that each names, where the way it is written shows one, and otherwise `DAY`.
    """
    column = columns[0] if len(columns) == 1 else _joined(columns, options, notes)
    codes, distinct = pd.factorize(column, use_na_sentinel=False)
    cells, name = pd.Series(distinct), str(column.name)
    stamps = _read_distinct(cells, name, options, notes)
    if isinstance(stamps, pd.Index):
        stamps = pd.DataFrame({"ds": stamps, "period": np.int8(Period.DAY)})
    if stamps["ds"].dtype.kind == "M":
        refuse_swapped_days(pd.DatetimeIndex(stamps["ds"]), name)
        if options.time_format is None and cells.dtype.kind != "M":
            months = pd.DatetimeIndex(stamps["ds"][stamps["period"] == Period.MONTH])
            refuse_fiscal_years(months, name, has_repeats=len(cells) < len(column))
            stamps["ds"] = with_midnights_that_end_days(stamps["ds"], name, notes)
    return stamps.take(codes).reset_index(drop=True)


def elapsed(stamps: pd.Series) -> np.ndarray:
    """Known stamps as numbers, for sorting and measuring."""
    return (stamps.astype(np.int64) if stamps.dtype.kind == "M" else stamps).to_numpy()


def _read_distinct(
    cells: pd.Series, name: str, options: ReadOptions, notes: Notes
) -> pd.Index | pd.DataFrame:
    time_format = options.time_format
    if cells.dtype.kind == "M":
        return pd.Index(cells.dt.as_unit("us").where(cells.dt.year.between(1, 9999)))
    if time_format is not None and time_format not in MEANINGS:
        return _read_pattern(as_text(cells), time_format, name, options, notes)
    if is_text(cells):
        if time_format is None and (iso := _read_plain_iso(cells)) is not None:
            return iso
        cells = without_note_marks(cells, name, notes)
        refuse_serials_among_dates(cells, name)
    if time_format is None:
        cells = _with_unit_spelled_out(cells, name, notes)
    numbers = as_plain_numbers(cells)
    if numbers is not None and (time_format is not None or not _has_dates(cells[np.isnan(numbers)])):
        if is_text(cells) and cells.str.fullmatch(r"\d[.,]\d{1,5}E\+(09|1\d)").mean() > 0.5:
            raise InputError(
                f"A spreadsheet has rounded the times in {quoted(name)} to the likes of "
                f"{quoted(cells.iloc[0])}. Export them again with all their digits."
            )
        return read_numeric_time(numbers, name, time_format, notes)
    if time_format is not None:
        raise InputError(
            f"--time-format {time_format} is for numbers, but {quoted(name)} holds text. "
            "Give a pattern such as %d/%m/%Y, or leave the option out."
        )
    return _read_written(as_text(cells), name, options, notes)


def _has_dates(cells: pd.Series) -> bool:
    """Whether the cells that are not numbers are dates, such as the quarters of a few among many years."""
    return sum(kind_of(cell) is Kind.DATE for cell in as_text(cells.head(100))) > 1


def _with_unit_spelled_out(cells: pd.Series, name: str, notes: Notes) -> pd.Series:
    """Rewrite cells like 2024-03 or 2024.3 where they mean a week, a quarter, a month or a fiscal year."""
    pattern = r"((?:19|20)\d\d)([-/.: ]?)(\d\d?)"
    words = " ".join(words_of(name))
    unit = next((unit for unit, named in _UNITS.items() if re.search(named, words)), part_of_time(name))
    if len(cells) > 10_000:
        return cells
    text = as_text(cells)
    if unit in _UNITS:
        text = text.str.replace(r"^(\d\d?)([-/. ])(\d{4})$", r"\3\2\1", regex=True)
    if not text.head(1).str.fullmatch(pattern).all():
        return cells
    parts = text.str.extract(f"^{pattern}$").dropna()
    years, marks, numbers = parts[0], set(parts[1]), set(parts[2])
    if (
        len(parts) > 2
        and marks <= {"-", "/"}
        and ((years.astype(int) + 1) % 100 == parts[2].astype(int)).all()
    ):
        meaning, spelled = "the first of two years", years
    elif unit == "week":
        meaning, spelled = "year and week", years + " W" + parts[2]
    elif {int(n) for n in numbers} == {1, 2, 3, 4} and (
        unit == "quarter"
        or (numbers == set("1234") and marks != {""} and years.nunique() > 1 and "month" not in words)
    ):
        meaning, spelled = "year and quarter", years + " Q" + parts[2]
    elif unit == "half" and {int(n) for n in numbers} == {1, 2}:
        meaning, spelled = "year and half-year", years + " H" + parts[2]
    elif marks == {"."} and {"9", "11"} <= numbers <= {str(month) for month in range(1, 13)}:
        if "10" not in numbers:
            raise InputError(
                f"{quoted(name)} has lost the 0 of October, as in 2020.10. Write months like 2020-10."
            )
        meaning, spelled = "year and month", years + "-" + parts[2]
    else:
        return cells
    notes.tell(f"Read {quoted(name)} as {meaning}; --time-format changes that.")
    return spelled.reindex(cells.index, fill_value="?")


def _read_plain_iso(text: pd.Series) -> pd.DatetimeIndex | None:
    """Parse quickly with Arrow. Return None unless all are ISO stamps, either all naive or all in UTC."""
    in_utc = text.str.endswith(("Z", "+00:00")).all()
    try:
        stamps = pa.array(text).cast(pa.timestamp("us", "UTC" if in_utc else None))
    except pa.ArrowInvalid:
        return None
    return None if text.str.startswith("0000").any() else pd.DatetimeIndex(stamps.to_pandas())


def _read_pattern(text: pd.Series, pattern: str, name: str, options: ReadOptions, notes: Notes) -> pd.Index:
    if not re.search("%[YyGcxDF]", pattern):
        raise InputError(
            f"--time-format {quoted(pattern)} must be a pattern with a year, such as %d/%m/%Y, "
            f"or one of {', '.join(MEANINGS)}."
        )
    if re.fullmatch("(%[YymdHMS])+", pattern):  # Stored as a number, 01022024 has lost its first digit.
        text = text.str.zfill(len(pattern) + 2 * ("%Y" in pattern))
    if re.search("%[UVW]", pattern) and not re.search("%[uwaA]", pattern):
        # pandas can misdate a day of week 0 that is in the year before, so count back from the last day.
        last_days = text + (" 6" if "%U" in pattern else " 0")
        return _read_pattern(last_days, pattern + " %w", name, options, notes) - np.timedelta64(6, "D")
    text = text.mask(text.isin(["now", "today"]), "")  # pandas would read these as the present.
    has_offset = "%z" in pattern or "%Z" in pattern
    try:
        stamps = pd.DatetimeIndex(pd.to_datetime(text, format=pattern, errors="coerce", utc=has_offset))
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format {quoted(pattern)} cannot be used: {error}") from None
    if has_offset and options.timezone is None:
        notes.tell(f"Converted {quoted(name)} to UTC; give --timezone for seasons on a local clock.")
    return stamps.as_unit("us")


def _read_written(text: pd.Series, name: str, options: ReadOptions, notes: Notes) -> pd.DataFrame:
    text = text.mask(text.str.len() > 100, "").str.replace("[\xa0\u202f]", " ", regex=True)
    text = without_text_marks(text)
    starts = text.str.replace(r"^(.*\d:\d\d) [-–] \d.*\d:\d\d$", r"\1", regex=True)
    if (starts != text).any():
        notes.tell(f"Took the start of each interval in {quoted(name)}.")
    text = starts.str.replace("[–\u2011−]", "-", regex=True)
    # The C library puts the year last: Wed Jan 31 14:05:00 2024.
    text = text.str.replace(r"^(\D+\d\d?) (\d\d:\d\d.*) (\d{4})$", r"\1 \3 \2", regex=True)
    parts = text.str.extract(_DATE_AND_CLOCK).fillna("")
    date_codes, dates = pd.factorize(parts[0])
    clock_codes, clocks = pd.factorize(parts[1])
    days, periods = (found[date_codes] for found in read_dates(list(dates), name, options.date_order, notes))
    seconds, offsets = np.array([_read_clock(clock) for clock in clocks])[clock_codes].T

    has_offset = ~np.isnan(offsets)
    known = ~np.isnat(days) & ~np.isnan(seconds)
    with_offsets = 2 * (known & has_offset).sum() > known.sum()
    # If only some stamps have an offset, the minority is invalid, since its clock is unknown.
    known &= has_offset == with_offsets
    local = days + np.round(np.nan_to_num(seconds) * 1e6).astype("timedelta64[us]")
    local = np.where(
        known & (days < np.datetime64("9999-12-30")) & (days > np.datetime64("0001-01-02")), local, _NAT
    )
    minutes = np.nan_to_num(offsets).astype(np.int64)
    stamps = zoned(local, minutes, name, options.timezone, notes) if with_offsets else local
    return pd.DataFrame({"ds": stamps, "period": periods})


def _read_clock(text: str) -> tuple[float, float]:
    """Return the seconds since midnight (NaN if unreadable) and minutes ahead of UTC (NaN if unstated)."""
    unreadable = np.nan, np.nan
    if not (clock := _CLOCK.fullmatch(text.lower() or "0")):
        return unreadable
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            return unreadable
        hour = hour % 12 + (12 if clock["half"] == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > 86_400:
        return unreadable
    if clock["sign"]:
        offset = 60 * int(clock["offset_hours"]) + int(clock["offset_minutes"] or 0)
        return (seconds, offset if clock["sign"] == "+" else -offset) if offset <= 14 * 60 else unreadable
    if clock["zone"]:
        return (seconds, 60 * ZONE_HOURS[clock["zone"]]) if clock["zone"] in ZONE_HOURS else unreadable
    return seconds, np.nan


def _joined(columns: Sequence[pd.Series], options: ReadOptions, notes: Notes) -> pd.Series:
    """Join several time columns into one of text: a date or its parts, then a clock time or its parts."""
    names = [str(column.name) for column in columns]
    texts = [as_text(column).str.replace(r"^(\d+)\.0$", r"\1", regex=True) for column in columns]
    if options.time_format is not None and options.time_format not in MEANINGS:
        return texts[0].str.cat(texts[1:], sep=" ").rename(" + ".join(names))
    if parts := label_parts(texts):
        if any(part_of_time(str(column.name)) != part for part, column in parts.items()):
            meanings = ", ".join(f"{quoted(column.name)} as the {part}" for part, column in parts.items())
            notes.tell(f"Read {meanings}; --time-format changes that.")
        day, clock = written_day(parts), [parts[part] for part in CLOCK_PARTS if part in parts]
    else:
        day, clock = _day_before_clock(columns, options, notes), texts[1:]
    written = day + " " + written_clock(clock, notes) if clock else day
    return written.astype(TEXT).rename(" + ".join(names))


def _day_before_clock(columns: Sequence[pd.Series], options: ReadOptions, notes: Notes) -> pd.Series:
    """The first column as written days. Hours can be added to days only, not to years or months."""
    stamps = read_stamps(columns[:1], options, notes)
    days = stamps["ds"].dropna()
    if (
        len(columns) > 1 + len(CLOCK_PARTS)
        or days.dtype.kind != "M"
        or (days != days.dt.normalize()).any()
        or (stamps["period"][days.index] != Period.DAY).any()
        or as_text(columns[0][days.index[:1]]).str.fullmatch(r"\d{4}(\d\d)?").any()
    ):
        raise InputError(
            f"Cannot combine {listed(column.name for column in columns)} into one time. Give --time a date "
            "and then an hour, or a year and then its month, day and hour. For other parts, "
            "add --time-format for the cells joined by spaces, such as '%G %V' for a year and a week."
        )
    return as_text(stamps["ds"].dt.tz_localize(None))
