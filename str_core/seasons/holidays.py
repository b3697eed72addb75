"""Which days are holidays: from the `holidays` package, a list of dates or a data column."""

import re
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Ints
from str_core.base.errors import InputError
from str_core.data.months import weekdays
from str_core.data.rows import Calendar, Rows, as_when

HolidaySource: TypeAlias = str | tuple[str, ...]
"""A country or market code such as "AU-VIC", "NYSE" or "AT:public+bank", a column name, or dates."""

Weekend: TypeAlias = tuple[int, ...] | str
"""Weekdays from 0 (Monday), or "calendar" for the weekend that goes with the holidays' code."""

USUAL_WEEKEND = (5, 6)
UNNAMED = "holiday"
# The `holidays` package keeps some days on which most of a country stops out of its public holidays. Its
# category "de_facto" always holds such days. What the others hold differs from one country to the next.
DAYS_OFF = {
    "bank": ("AT", "JP", "KR", "LI", "UY"),
    "government": ("CA", "ID"),
    "half_day": ("IS",),
    "optional": ("BR", "DK", "GL", "HK", "MO", "TT"),
}
_CODE = re.compile(r"([A-Z0-9]{2,4})(?:-([^:]+))?(?::(.*))?")
_NO = {"", "0", "0.0", "f", "false", "n", "no", "none"}
_YES = {"1", "1.0", "t", "true", "y", "yes"}


def as_source(given: str | Iterable[object]) -> HolidaySource:
    if isinstance(given, str):
        return given
    if given is False:
        raise InputError("Holidays cannot be False. Leave them out, or for Norway write 'NO' in quotes.")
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
    if not (code := _CODE.fullmatch(text)):
        return False
    import holidays

    entity = code[1]
    return entity in holidays.list_supported_countries() or entity in holidays.list_supported_financial()


@lru_cache(maxsize=2048)
def with_days_off(source: str) -> str:
    """Add to a code that names no categories those of the days on which its country stops."""
    if ":" in source or not _is_code(source):
        return source
    calendar = _from_package(source, range(0))
    country = getattr(calendar, "country", None)
    wanted = ["de_facto", *(category for category, codes in DAYS_OFF.items() if country in codes)]
    added = [category for category in wanted if category in calendar.supported_categories]
    return f"{source}:{'+'.join([calendar.default_category, *added])}" if added else source


def published_holidays(code: str, years: range) -> dict[int, str]:
    return _names_by_day(_from_package(code, years))


def _names_by_day(calendar: Any) -> dict[int, str]:
    return {_day_number(date): calendar.get_list(date)[0] for date in calendar}


@cache
def countries() -> dict[str, list[str]]:
    """The codes of each country's regions. Territories that build on a country's calendar are left out."""
    import holidays

    def is_territory(code: str) -> bool:
        ancestors = type(getattr(holidays, code)()).__mro__
        return any(getattr(ancestor, "country", code) != code for ancestor in ancestors)

    return {
        code: [f"{code}-{region}" for region in regions]
        for code, regions in holidays.list_supported_countries(include_aliases=False).items()
        if not is_territory(code)
    }


def _from_package(code: str, years: range) -> Any:
    import holidays

    entity, subdivision, listed = cast(re.Match[str], _CODE.fullmatch(code)).groups()
    kind, categories = getattr(holidays, entity), None if listed is None else listed.split("+")
    if categories and (unknown := set(categories).difference(offered := kind().supported_categories)):
        raise InputError(f"{entity} has no holiday category {min(unknown)!r}. It has: {', '.join(offered)}.")
    try:
        # Names are part of a saved fit, so they must not follow the machine's locale.
        return kind(subdiv=subdivision, years=years, categories=categories, language="en_US")
    except NotImplementedError as error:
        known = ", ".join(kind().subdivisions) or "none"
        raise InputError(f"{entity} has no subdivision {subdivision!r}. It has: {known}.") from error


@lru_cache(maxsize=32)
def _published(code: str, first_year: int, last_year: int) -> Calendar:
    calendar = _from_package(code, range(first_year, last_year + 1))
    names = tuple(sorted(_names_by_day(calendar).items()))
    days = np.arange(f"{first_year:04}", f"{last_year + 1:04}", dtype="M8[D]")
    weekends = days[[calendar.is_weekend(day) for day in days.tolist()]].astype(int).tolist()
    worked = set(map(_day_number, calendar.weekend_workdays)).intersection(weekends)
    return Calendar(code, first_year, last_year, names, tuple(weekends), tuple(sorted(worked)))


def _day_number(date: object) -> int:
    return int(np.datetime64(str(date), "D").astype(np.int64))


def years_of(days: Ints) -> Ints:
    return 1970 + days.astype("M8[D]").astype("M8[Y]").astype(int)


def _calendar_near(code: str, days: Ints, saved: tuple[Calendar, ...]) -> Calendar:
    first, last = (years_of(np.array([days.min(), days.max()])) + np.array([-1, 1])).tolist()
    own = next((calendar for calendar in saved if calendar.code == code), None)
    if own is not None and own.first_year <= first and last <= own.last_year:
        return own
    published = _published(code, first, last)
    if own is None:
        return published
    start, end = _day_number(f"{own.first_year:04}-01-01"), _day_number(f"{own.last_year:04}-12-31")

    def joined(saved: Iterable[int], todays: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted([*saved, *(day for day in todays if not start <= day <= end)]))

    names = dict(published.days) | dict(own.days)
    return published._replace(
        days=tuple((day, names[day]) for day in joined(dict(own.days), dict(published.days))),
        weekends=joined(own.weekends, published.weekends),
        working_weekends=joined(own.working_weekends, published.working_weekends),
    )


def _calendar_of(source: HolidaySource | None, rows: Rows) -> Calendar | None:
    if not (isinstance(source, str) and _is_code(source)):
        return None
    return _calendar_near(source, rows.days("A holiday calendar"), (rows.history or rows).calendars)


def calendars_to_save(sources: Iterable[HolidaySource], rows: Rows) -> tuple[Calendar, ...]:
    """The calendars that the `holidays` package gave for these rows.

    A later version of it may give others.
    """
    codes = sorted({source for source in sources if isinstance(source, str) and _is_code(source)})
    return tuple(_calendar_near(code, rows.days(""), rows.calendars) for code in codes)


def holiday_names(source: HolidaySource, rows: Rows) -> dict[int, str]:
    """The name of each holiday near these rows, by its number of days since 1970."""
    rows.wall("A holiday calendar")
    if not isinstance(source, str):
        return dict.fromkeys(map(_day_number, source), UNNAMED)
    if calendar := _calendar_of(source, rows):
        return dict(calendar.days)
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


def as_weekend(given: object) -> Weekend:
    if isinstance(given, str) and given == "calendar":
        return given
    days = tuple(given) if isinstance(given, Iterable) else () if given is None else (given,)
    if not all(day in range(7) for day in days):
        raise InputError(
            f'`weekend` is {given!r}. List weekdays from 0 (Monday) to 6 (Sunday), or use "calendar".'
        )
    return tuple(map(int, days))


def is_weekend(weekend: Weekend, source: HolidaySource | None, rows: Rows, days: Ints) -> Bools:
    """Whether these days, near these rows, would be days off even if they were not holidays."""
    if not isinstance(weekend, str):
        return np.isin(weekdays(days), weekend)
    if (calendar := _calendar_of(source, rows)) is None:
        return np.isin(weekdays(days), USUAL_WEEKEND)
    return np.isin(days, calendar.weekends) & ~np.isin(days, calendar.working_weekends)


def working_weekends(source: HolidaySource, rows: Rows) -> Ints:
    calendar = _calendar_of(source, rows)
    return np.array(calendar.working_weekends if calendar else (), dtype=int)


def missing_years(sources: Iterable[HolidaySource], rows: Rows) -> list[str]:
    """A warning for each calendar that lists nothing in some of the rows' years."""
    texts = []
    for calendar in calendars_to_save(sources, rows):
        listed = years_of(np.array([day for day, _ in calendar.days], dtype=int))
        if len(years := np.setdiff1d(years_of(rows.days("")), listed)):
            span = f"{years[0]}" if len(years) == 1 else f"{len(years)} years, from {years[0]} to {years[-1]}"
            texts.append(
                f"The calendar {calendar.code!r} lists no holidays in {span}, so the fit has none there. "
                "Give `holidays` as dates or a column, or leave that time out with `exclude`."
            )
    return texts
