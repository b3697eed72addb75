"""Numbers that stand for time: years, decimal years, 19580329, epochs and spreadsheet serials."""

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import EXACT_BELOW, as_text
from str_pipeline.reading.notes import Notes, quoted
from str_pipeline.reading.periods import Period
from str_pipeline.reading.vocabulary import COUNTER_WORDS, MISSING, names_a_date, part_of_time, words_of

_MICROSECONDS = {"epoch_s": 1e6, "epoch_ms": 1e3, "epoch_us": 1.0, "epoch_ns": 1e-3}
_DIGIT_PATTERNS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_YEAR_DOT_MONTH = "%Y.%m"
_DAY = 86_400e6
MEANINGS = {
    "number": "plain numbers, with no calendar",
    "year": "years",
    "decimal_year": "decimal years",
    "excel": "spreadsheet serial dates",
    "epoch_s": "seconds since 1970, in UTC",
    "epoch_ms": "milliseconds since 1970, in UTC",
    "epoch_us": "microseconds since 1970, in UTC",
    "epoch_ns": "nanoseconds since 1970, in UTC",
}


def as_plain_numbers(column: pd.Series) -> np.ndarray | None:
    """The column's numbers, if most of its cells are plain ones."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float)
    text = as_text(column)
    plain = text.str.fullmatch(r"-?\d+([.,]\d+)?([eE][-+]?\d+)?")
    if 2 * plain.sum() <= (~text.str.lower().isin(MISSING)).sum():
        return None
    return text.where(plain).str.replace(",", ".").astype(float).to_numpy()


def distinct_numbers(column: pd.Series) -> np.ndarray:
    """The finite numbers in the column's distinct cells, in order of appearance. Text gives none."""
    numbers = as_plain_numbers(column.drop_duplicates())
    return np.array([]) if numbers is None else numbers[np.isfinite(numbers)]


def _mostly(mask: np.ndarray) -> bool:
    """Whether most are true. A few exceptions are reported as faults, and do not change the meaning."""
    return bool(mask.mean() >= 0.8)


def calendar_meaning(numbers: np.ndarray) -> str | None:
    """What distinct, finite numbers would mean as dates, going by their size."""
    whole = _mostly(numbers == np.round(numbers))
    if _mostly((numbers >= 1500) & (numbers < 2200)):
        if whole:
            return "year"
        is_month = np.isin((numbers % 1 * 100).round(6), range(1, 13))
        return _YEAR_DOT_MONTH if is_month.all() else "decimal_year"
    for digits, pattern in _DIGIT_PATTERNS.items():
        years = numbers / 10 ** (digits - 4)
        recent = _mostly((years >= (1500 if digits <= 8 else 1900)) & (years < 2200))
        if whole and recent and _mostly(_from_digits(numbers[:: len(numbers) // 500 + 1], pattern).notna()):
            return pattern
    for meaning, scale in _MICROSECONDS.items():
        if _mostly((numbers >= 1e14 / scale) & (numbers < 4.2e15 / scale)):
            return meaning
    if not _mostly((numbers >= 18_000) & (numbers < 60_000)):  # 1949 to 2064.
        return None
    # Consecutive days written like 020124, month first, have the size of serials but are 100 apart.
    return None if len(numbers) > 2 and np.median(np.diff(np.sort(numbers))) == 100 else "excel"


def read_numeric_time(numbers: np.ndarray, name: str, meaning: str | None, notes: Notes) -> pd.DataFrame:
    """The table of `read_stamps` for distinct numbers. They are kept if they have no calendar."""
    numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    if meaning is None:
        meaning = _infer_meaning(numbers[~np.isnan(numbers)], name)
        described = MEANINGS.get(meaning, f"dates written as {meaning}")
        notes.tell(f"Read the numbers in {quoted(name)} as {described}; --time-format changes that.")
    period = {"year": Period.YEAR, _YEAR_DOT_MONTH: Period.MONTH, "%Y%m": Period.MONTH}.get(
        meaning, Period.DAY
    )
    return pd.DataFrame({"ds": _as_stamps(numbers, meaning), "period": np.int8(period)})


def _as_stamps(numbers: np.ndarray, meaning: str) -> pd.Index:
    if meaning == "number":
        exact = (np.abs(numbers) < EXACT_BELOW).all() and (numbers == np.round(numbers)).all()
        return pd.Index(numbers.astype(np.int64) if exact else numbers)
    numbers = np.where(np.abs(numbers) < 1e19, numbers, np.nan)
    if meaning in _MICROSECONDS:
        return _from_microseconds(numbers * _MICROSECONDS[meaning]).tz_localize("UTC")
    if meaning == "excel":
        return _from_serials(numbers)
    if meaning in ("year", "decimal_year"):
        return _from_years(numbers)
    if meaning == _YEAR_DOT_MONTH:
        return _from_digits(np.round(numbers * 100), "%Y%m")
    return _from_digits(numbers, meaning)


def _infer_meaning(numbers: np.ndarray, name: str) -> str:
    if not len(numbers):
        return "number"
    meaning = calendar_meaning(numbers)
    if meaning is None and part_of_time(name) == "year" and _mostly(numbers > 100):
        return "year"
    large, fractional = np.median(numbers) >= 1e4, (numbers % 1 != 0).any()
    calendar_name = {"date", "datum", "fecha", "month", "week", "quarter"} & set(words_of(name))
    if meaning is None and (
        (calendar_name and (large or fractional)) or (names_a_date(name) and np.median(numbers) >= 1e5)
    ):
        raise InputError(
            f"The numbers in {quoted(name)}, such as {numbers[0]:.15g}, are no known way to write time. Give "
            "--time-format: a pattern such as %d%m%Y or %G%V, epoch_s, epoch_ms, or number for a plain count."
        )
    counts = not COUNTER_WORDS.isdisjoint(words_of(name)) and not names_a_date(name)
    is_count = counts and meaning == "excel" and not _steps_by_the_clock(numbers)
    return "number" if meaning is None or is_count else meaning


def _steps_by_the_clock(serials: np.ndarray) -> bool:
    """Whether the usual step is a whole number of minutes but not a round decimal, like 0.04167 days."""
    step = np.median(np.diff(np.sort(serials))) if len(serials) > 1 else 0.0
    return abs(step * 1440 - round(step * 1440)) < 0.02 and abs(step - round(step, 3)) > 1e-4


def _from_microseconds(microseconds: np.ndarray) -> pd.DatetimeIndex:
    within = (microseconds > -6.2e16) & (microseconds < 2.5e17)  # The years 5 to 9892.
    return pd.DatetimeIndex(np.where(within, microseconds.round(), np.nan).astype("datetime64[us]"))


def _from_digits(numbers: np.ndarray, pattern: str) -> pd.DatetimeIndex:
    length = next(digits for digits, known in _DIGIT_PATTERNS.items() if known == pattern)
    fits = (numbers == np.round(numbers)) & (numbers >= 10 ** (length - 1)) & (numbers < 10**length)
    digits = np.where(fits, numbers, 0).astype(np.int64) * 10 ** (14 - length) + (10**6 if length == 6 else 0)
    year = digits // 10**10
    month, day, hour, minute, second = (digits // 10**k % 100 for k in (8, 6, 4, 2, 0))
    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = first.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    fits &= (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == first)
    seconds = 3600 * hour + 60 * minute + second
    fits &= (seconds <= 86_400) & (minute < 60) & (second < 60)
    stamps = (days + seconds.astype("timedelta64[s]")).astype("datetime64[us]")
    return pd.DatetimeIndex(np.where(fits, stamps, np.datetime64("NaT", "us")))


def _from_serials(serials: np.ndarray) -> pd.DatetimeIndex:
    """Convert serial dates, rounded to the coarsest unit of time that agrees with their few decimals."""
    known = serials[~np.isnan(serials)]
    decimals = next((d for d in range(2, 10) if np.allclose(known, known.round(d), rtol=0, atol=1e-11)), 9)
    microseconds = (serials - 25_569) * _DAY
    for unit in (3600e6, 900e6, 300e6, 60e6, 1e6, 1e3):
        rounded = np.round(microseconds / unit) * unit
        if not (np.abs(rounded - microseconds) > 0.6 * _DAY / 10**decimals).any():
            break
    return _from_microseconds(rounded)


def _from_years(years: np.ndarray) -> pd.DatetimeIndex:
    known, stamps = (years >= 1) & (years < 9999), np.full(len(years), np.datetime64("NaT", "us"))
    if known.any():
        stamps[known] = _calendar_of_years(years[known])
    return pd.DatetimeIndex(stamps)


def _calendar_of_years(years: np.ndarray) -> np.ndarray:
    """Convert decimal years back to the months or days that they were made from, trying the usual rules."""
    since_first = years - years.min()
    months = np.floor(years * 12 + 0.1).astype(np.int64)
    monthly = np.abs(since_first * 12 - np.round(since_first * 12)).max() < 0.15
    if monthly and len(np.unique(months)) == len(np.unique(years)):
        return (months - 1970 * 12).astype("datetime64[M]")

    start = (np.floor(years).astype(np.int64) - 1970).astype("datetime64[Y]")
    first_day = start.astype("datetime64[D]").astype(np.int64)
    next_first_day = (start + np.timedelta64(1, "Y")).astype("datetime64[D]").astype(np.int64)
    days = first_day + years % 1 * (next_first_day - first_day)
    for year_length in (365.25, 7 * 52.18, 365.0):
        elapsed = since_first * year_length
        if np.abs(elapsed - np.round(elapsed)).max() < 0.02:
            return (np.floor(days.min() + 0.01) + np.round(elapsed)).astype(np.int64).astype("datetime64[D]")
    whole_days = np.floor(days + 0.25).astype(np.int64)
    if len(np.unique(whole_days)) == len(np.unique(years)):
        return whole_days.astype("datetime64[D]")
    return np.round(days * 1440).astype(np.int64).astype("datetime64[m]")
