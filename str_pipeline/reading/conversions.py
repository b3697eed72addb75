"""Finds columns of dates that a program set to another country has converted only in part.

Such a program converts the dates that fit its own order of day and month, which are those up to the
12th, and so swaps their day and month. It leaves the others as they were.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.notes import Notes, quoted
from str_pipeline.reading.vocabulary import SERIAL, Kind, kind_of

_REMEDY = "Download the data again, and read it without saving it from a spreadsheet."
_DAY_AND_MONTH_FIRST = re.compile(r"(\d\d?)(\D+)(\d\d?)\D+(\d\d|\d{4})")
_LEAST_DAYS = 13
# Weekends and holidays make some steps between days several times as long as others.
_MOST_UNEVEN = 10


def refuse_serials_among_dates(text: pd.Series, name: str) -> None:
    """Stop if the distinct `text` of a column has both written dates and a spreadsheet's numbers for them."""
    is_serial = text.str.fullmatch(SERIAL.pattern)
    if is_serial.sum() > 1:
        written = [cell for cell in text[~is_serial].head(100) if kind_of(cell) is Kind.DATE]
        if len(written) > 1:
            raise InputError(_two_styles(name, written[0], text[is_serial].iloc[0]))


def check_date_styles(texts: Sequence[str], days: np.ndarray, name: str, notes: Notes) -> None:
    """Stop if the dates after the 12th are written in one style and the others in another.

    Args:
        texts: The distinct dates of a column, in the order of the file.
        days: The day that each was read as.
        name: The column's name.
        notes: Gets a warning in place of the error, if both styles may have been read correctly.
    """
    known = ~np.isnat(days)
    styles: dict[tuple[str, int] | None, list[int]] = {}
    late = set()
    for at in np.flatnonzero(known).tolist():
        parts = _DAY_AND_MONTH_FIRST.fullmatch(texts[at])
        styles.setdefault(parts and (parts[2], len(parts[4])), []).append(at)
        if parts and max(int(parts[1]), int(parts[3])) > 12:
            late.add(at)
    if len(styles) < 2 or _is_even(days[known]):
        return
    for left in filter(late.issuperset, styles.values()):
        converted = np.setdiff1d(np.flatnonzero(known), left)
        read = pd.DatetimeIndex(days[converted])
        # A conversion takes the day for the month, or else the month for the year.
        if (read.day <= 12).all() or (read.year % 100 <= 12).all():
            finding = _two_styles(name, texts[left[0]], texts[converted[0]])
            # If only zeros or separators differ, day and month may not have been swapped.
            if None in styles or (read.day > 12).any():
                raise InputError(finding)
            notes.warn(finding)


def refuse_swapped_days(stamps: pd.DatetimeIndex, name: str) -> None:
    """Stop if a column's distinct `stamps` are out of order just because day and month are swapped."""
    days = stamps.dropna().tz_localize(None).normalize().unique()
    if len(days) < _LEAST_DAYS or _in_order(days.to_numpy()) or days.day.max() <= 12:
        return
    early = days.day <= 12
    restored = 10_000 * days.year + np.where(early, 100 * days.day + days.month, 100 * days.month + days.day)
    if _in_order(restored.to_numpy()):
        example = days[early & (days.day != days.month)][0]
        raise InputError(
            f"The dates in {quoted(name)} are in order only if those up to the 12th, such as "
            f"{example.date()}, have day and month swapped. A program has probably converted them wrongly. "
            f"{_REMEDY}"
        )


def _is_even(days: np.ndarray) -> bool:
    steps = abs(np.diff(days).astype(np.int64))
    return _in_order(days) and steps.max() <= _MOST_UNEVEN * max(1, steps.min())


def _in_order(values: np.ndarray) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _two_styles(name: str, left: str, converted: str) -> str:
    return (
        f"{quoted(name)} has dates in two styles, such as {quoted(left)} and {quoted(converted)}. A "
        "spreadsheet has probably converted only the days up to the 12th, and swapped day and month or "
        f"year in them. {_REMEDY}"
    )
