"""Which days are holidays: from the `holidays` package, a list of dates or a data column."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import TypeAlias

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Ints
from str_core.base.errors import InputError
from str_core.data.rows import Calendar, Rows, as_when

HolidaySource: TypeAlias = str | tuple[str, ...]
"""A country or market code such as "AU-VIC" or "NYSE", a column name, or dates."""

UNNAMED = "holiday"
_NO = {"", "0", "0.0", "f", "false", "n", "no", "none"}
_YES = {"1", "1.0", "t", "true", "y", "yes"}


def as_source(given: str | Iterable[object]) -> HolidaySource:
    if isinstance(given, str):
        return given
    if not isinstance(given, Iterable):
        raise InputError(
            f'Holidays are a code like "AU-VIC", a column name or a list of dates, not {given!r}.'
        )
    if isinstance(given, Mapping) and not given:
        raise InputError('The holiday calendar is empty. Give it `years`, or pass its code, like "US".')
    dates = [as_when(date, "A holiday") for date in given]
    if not all(isinstance(date, str) for date in dates):
        raise InputError(
            'Holidays must be dates like "2024-12-25", not numbers. For flags, name their column.'
        )
    return tuple(sorted({str(date)[:10] for date in dates}))


def source_columns(source: HolidaySource | None) -> tuple[str, ...]:
    return (source,) if isinstance(source, str) and not _is_code(source) else ()


@lru_cache
def _is_code(text: str) -> bool:
    if not re.fullmatch(r"[A-Z0-9]{2,4}(-.+)?", text):
        return False
    import holidays

    entity = text.partition("-")[0]
    return entity in holidays.list_supported_countries() or entity in holidays.list_supported_financial()


@lru_cache(maxsize=32)
def _published(code: str, first_year: int, last_year: int) -> dict[int, str]:
    import holidays

    entity, _, subdivision = code.partition("-")
    kind = getattr(holidays, entity)
    try:
        # Names are part of a saved fit, so they must not follow the machine's locale.
        calendar = kind(subdiv=subdivision or None, years=range(first_year, last_year + 1), language="en_US")
    except NotImplementedError as error:
        known = ", ".join(kind().subdivisions) or "none"
        raise InputError(f"{entity} has no subdivision {subdivision!r}. It has: {known}.") from error
    return {_day_number(date): calendar.get_list(date)[0] for date in calendar}


def _day_number(date: object) -> int:
    return int(np.datetime64(str(date), "D").astype(np.int64))


def _years(days: Ints) -> Ints:
    return 1970 + days.astype("M8[D]").astype("M8[Y]").astype(int)


def _calendar_near(code: str, days: Ints, saved: tuple[Calendar, ...]) -> Calendar:
    first, last = (_years(np.array([days.min(), days.max()])) + np.array([-1, 1])).tolist()
    own = next((calendar for calendar in saved if calendar.code == code), None)
    if own is None:
        return Calendar(code, first, last, tuple(sorted(_published(code, first, last).items())))
    if own.first_year <= first and last <= own.last_year:
        return own
    published = _published(code, first, last)
    pairs = zip(published.items(), _years(np.array(list(published), dtype=int)), strict=True)
    others = [holiday for holiday, year in pairs if not own.first_year <= year <= own.last_year]
    return Calendar(code, first, last, tuple(sorted([*own.days, *others])))


def calendars_to_save(sources: Iterable[HolidaySource | None], rows: Rows) -> tuple[Calendar, ...]:
    """Those that the `holidays` package gave for these rows. A later version of it may give others."""
    codes = sorted({source for source in sources if isinstance(source, str) and _is_code(source)})
    return tuple(_calendar_near(code, rows.days(""), rows.calendars) for code in codes)


def holiday_names(source: HolidaySource, rows: Rows) -> dict[int, str]:
    """The name of each holiday near these rows, by its number of days since 1970."""
    days = rows.days("A holiday calendar")
    if not isinstance(source, str):
        return dict.fromkeys(map(_day_number, source), UNNAMED)
    if _is_code(source):
        return dict(_calendar_near(source, days, (rows.history or rows).calendars).days)
    names: dict[int, str] = {}
    for known in filter(None, (rows.history, rows)):
        for day, value in zip(known.days("A holiday column").tolist(), known.raw(source), strict=True):
            if name := _name_in(value):
                names[day] = name
    fitted = np.unique((rows.history or rows).days(""))
    if len(fitted) >= 14 and np.isin(fitted, list(names)).all():
        raise InputError(
            f"Column {source!r} makes every day a holiday. Leave it empty or false on ordinary days."
        )
    return names


def _name_in(cell: object) -> str | None:
    if not isinstance(cell, str):
        return UNNAMED if cell and not pd.isna(cell) else None
    word = cell.strip().lower()
    return None if word in _NO else UNNAMED if word in _YES else cell


def is_known(source: HolidaySource | None, rows: Rows) -> Bools:
    """An empty cell among holidays' names means an ordinary day. Among flags it is missing."""
    for column in source_columns(source):
        named = (rows.history or rows).raw(column).dtype == object
        return np.full(len(rows), column in rows.columns) if named else ~pd.isna(rows.raw(column))
    return np.ones(len(rows), dtype=bool)


def is_holiday(source: HolidaySource | None, rows: Rows, days: Ints) -> Bools:
    return np.isin(days, [] if source is None else list(holiday_names(source, rows)))
