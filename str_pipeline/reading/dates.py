"""Parses written dates, months, quarters and weeks. The whole column decides the order of day and month."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.calendars import (
    EVERY_MONTH,
    PERIOD_LETTERS,
    WORD,
    Language,
    language_of,
    months_of,
    plain,
)
from str_pipeline.reading.conversions import check_date_styles
from str_pipeline.reading.notes import Notes, quoted
from str_pipeline.reading.periods import Period, slips_among

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_LEAST_FOR_RHYTHM = 13

# A date is split into its numbers and a form: Y is four digits, n one or two, B a month's name, and
# q, w, m and h are those letters. Each form lists what its numbers are: year, month, day, quarter,
# week, weekday (u) or half-year.
_FORMS = {
    "Y": "y",
    "Yn": "ym",
    "nY": "my",
    "Ynn": "ymd",
    "YB": "ym",
    "BY": "my",
    "Bn": "my",
    "YBn": "ymd",
    "YnB": "ydm",
    "nBY": "dmy",
    "BnY": "mdy",
    "nBn": "dmy",
    "Bnn": "mdy",
    "Ymn": "ym",
    "Yqn": "yq",
    "Ynq": "yq",
    "qnY": "qy",
    "nqY": "qy",
    "qnn": "qy",
    "Ywn": "yw",
    "wnY": "wy",
    "Ywnn": "ywu",
    "Yhn": "yh",
    "hnY": "hy",
}
_OPEN_FORMS = {"nnY": ("dmy", "mdy"), "nnn": ("dmy", "mdy", "ymd")}
_PERIODS = {
    "d": Period.DAY,
    "u": Period.DAY,
    "w": Period.WEEK,
    "m": Period.MONTH,
    "q": Period.QUARTER,
    "h": Period.HALF_YEAR,
}
_PLACEHOLDER = 99
# Calendars whose weeks start on Sunday, by the day of January that is always in week 1.
_SUNDAY_CALENDARS = {4: "the CDC's", 1: "the American", 7: "strftime's"}

Split = tuple[str, list[int]]


def read_dates(
    texts: Sequence[str], name: str, order: str | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first day and the `Period` of each of the distinct `texts`. What is not a date gives NaT."""
    written = [plain(text) for text in texts]
    language = language_of(written, name)
    splits = [_split(text, language) for text in written]
    weeks = [numbers for form, numbers in splits if form == "Ywn"]
    if (
        {week for _, week in weeks} == {1, 2, 3, 4}
        and len({year for year, _ in weeks}) > 1
        and "kw" in "".join(written)
    ):
        # KW is a week in German, and a quarter in Dutch.
        splits = [(form.replace("Ywn", "Yqn"), numbers) for form, numbers in splits]
    forms = {form for form, _ in splits}
    is_open = not forms.isdisjoint(_OPEN_FORMS)
    if is_open and order is None:
        order = _infer_order(texts, splits, name, notes)
    days, periods = _read_all(splits, order or "dmy")
    if is_open:
        check_date_styles(texts, days, name, notes)
    days = _with_sunday_weeks(splits, days, periods, name, notes)
    dated = ~np.isnat(days)
    daily = dated & (periods == Period.DAY)
    if (periods[dated] != Period.DAY).any() and (days[daily] == days[daily].astype("datetime64[M]")).all():
        periods[daily] = Period.MONTH  # A spreadsheet saves a month as its first day.
    slips = slips_among([Period(period) for period in periods[dated]])
    days[np.isin(periods, list(slips))] = np.datetime64("NaT", "D")
    known = days[~np.isnat(days) & (periods == periods[~np.isnat(days)].min(initial=Period.YEAR))]
    months = {day.month for day in known.tolist()}
    if "Bn" in forms and months and (len(months) < 2 or _regularity(known) < 0.95):
        example = next(text for text, (form, _) in zip(texts, splits, strict=True) if form == "Bn")
        raise InputError(
            f"{quoted(example)} in {quoted(name)} could be a month and year, or a day without its year. "
            "Write the years in full, or give a pattern such as --time-format %b-%y"
        )
    if len(known) and not forms.isdisjoint(["nnn", "nBn", "Bnn", "Bn", "qnn"]):
        notes.tell(f"Read the two-digit years in {quoted(name)} as {known.min()} to {known.max()}.")
    return days, periods


def _split(text: str, language: Language) -> Split:
    """Split a `plain` date into its form and its numbers, as described at `_FORMS`."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return "Ynn", [int(part) for part in compact.groups()]
    if len(text) > 64 or re.search(r"[^\d\s/.,'-]|^-", re.sub(WORD, "0", text)):
        return "", []
    # French and Spanish write quarters with a T. The US Bureau of Labor Statistics calls the year M13.
    text = re.sub(r"^(\d{4}\W*)t([1-4])$|^t([1-4]\W+\d{4})$", r"\1q\2\3", text)
    text = re.sub(r"(?<=\d{4})\W*(m13|q05)$", "", text)
    form, numbers, tokens = "", [], re.findall(rf"\d+|{WORD}", text)
    for token in tokens:
        if token.isdecimal():
            form += {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
            numbers.append(int(token))
        elif token not in language:
            form += PERIOD_LETTERS.get(token, "?")
        elif language[token] != EVERY_MONTH and "B" not in form:
            months = months_of(language.keys() & tokens, language)
            form += "B" if len(months) == 1 else "?"
            numbers.append(min(months, default=0))
    return form, numbers


def _with_sunday_weeks(
    splits: Sequence[Split], days: np.ndarray, periods: np.ndarray, name: str, notes: Notes
) -> np.ndarray:
    """Read the weeks again if their week 53 falls in the years of a calendar whose weeks start on Sunday.

    They are dated by their Monday, as ISO weeks are, so that in most years the two readings agree.
    """
    weekly = np.flatnonzero(periods == Period.WEEK).tolist()
    parts = pd.DataFrame([dict(zip(_FORMS[splits[i][0]], splits[i][1], strict=True)) for i in weekly])
    if len(weekly) < _LEAST_FOR_RHYTHM or parts["w"].max() != 53:
        return days
    years, weeks = (parts["y"].to_numpy() - 1970).astype("datetime64[Y]"), parts["w"].to_numpy()
    readings = {"ISO": days[weekly]}
    for day, calendar in _SUNDAY_CALENDARS.items():
        first, end = (
            np.busday_offset(year + np.timedelta64(day - 1, "D"), 0, "backward", "Sun")
            for year in (years, years + np.timedelta64(1, "Y"))
        )
        mondays = first + (7 * weeks - 6).astype("timedelta64[D]")
        if ((first < mondays) & (mondays < end)).all():
            readings[calendar] = mondays
    best = max(readings, key=lambda one: (_regularity(readings[one]), ~np.isnat(readings[one]).any()))
    if best != "ISO":
        notes.tell(
            f"{quoted(name)} has the week 53 of {best} calendar, so its weeks start on Sunday. "
            "Each is dated by its Monday."
        )
    days[weekly] = readings[best]
    return days


def _read_all(splits: Sequence[Split], order: str) -> tuple[np.ndarray, np.ndarray]:
    fields = []
    for form, numbers in splits:
        if order in _OPEN_FORMS.get(form, ()) or (form, order) == ("nBn", "ymd"):
            meaning = order
        else:
            meaning = _FORMS.get(form, "")
        fields.append(dict(zip(meaning, numbers, strict=False)))
    short = [parts for parts, (form, _) in zip(fields, splits, strict=True) if parts and "Y" not in form]
    full_years = _full_years({parts["y"] for parts in short})
    for parts in short:
        parts["y"] = full_years[parts["y"]]
    days = np.array([_first_day(parts) for parts in fields], dtype="datetime64[D]")
    return days, np.array([_period(parts) for parts in fields], dtype=np.int8)


def _period(parts: dict[str, int]) -> Period:
    if len(parts) == 2 and _PLACEHOLDER in (parts.get("w"), parts.get("m")):
        return Period.UNKNOWN
    return next((period for part, period in _PERIODS.items() if part in parts), Period.YEAR)


def _full_years(short: set[int]) -> dict[int, int]:
    """Give two-digit years the centuries that keep them together, starting from 1950 to 2049 if possible."""
    if not short:
        return {}
    ordered = sorted(short)
    first = max(enumerate(ordered), key=lambda at: (at[1] - ordered[at[0] - 1]) % 100)[1]
    century = 1900 if first >= 50 or first > ordered[0] or ordered[-1] >= 60 else 2000
    return {year: century + year + (100 if year < first else 0) for year in ordered}


def _first_day(parts: dict[str, int]) -> date | None:
    try:
        if "w" in parts:
            return date.fromisocalendar(parts["y"], parts["w"], parts.get("u", 1))
        month = parts.get("m", 3 * parts["q"] - 2 if "q" in parts else 6 * parts.get("h", 1) - 5)
        return date(parts["y"], month, parts.get("d", 1))
    except (KeyError, ValueError):
        return None


def _regularity(days: np.ndarray) -> float:
    """The share of steps that are the commonest step, counted in days or in months."""
    days = np.unique(days[~np.isnat(days)])
    if len(days) < 2:
        return 0.0
    months = days.astype("datetime64[M]")
    axes = [days, months] if len(np.unique(months)) == len(days) else [days]
    return max(max(Counter(np.diff(axis).tolist()).values()) for axis in axes) / (len(days) - 1)


def _infer_order(texts: Sequence[str], splits: Sequence[Split], name: str, notes: Notes) -> str:
    """Choose the order under which most dates are valid, and refuse a tie that nothing else settles."""
    is_open = np.array([form in _OPEN_FORMS for form, _ in splits])
    examples = np.array(texts, dtype=object)[is_open]
    readings = {order: _read_all(splits, order)[0][is_open] for order in _ORDERS}
    valid = {order: ~np.isnat(days) for order, days in readings.items()}
    most = max(mask.sum() for mask in valid.values())
    orders = [order for order in _ORDERS if valid[order].sum() == most]
    if not most:
        return orders[0]
    regularity = {order: _regularity(readings[order]) for order in _ORDERS}
    if "ymd" in orders and regularity["ymd"] < max(regularity["dmy"], regularity["mdy"]):
        orders = [order for order in orders if order != "ymd"] or ["dmy", "mdy", "ymd"]
    only_day, only_month = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
    if only_day.any() and only_month.any() and "ymd" not in orders:
        raise InputError(
            f"{quoted(name)} mixes day-first dates, such as {quoted(examples[only_day][0])}, with "
            f"month-first ones, such as {quoted(examples[only_month][0])}. Write them one way; "
            "--date-order dmy or --date-order mdy names the rows that differ."
        )

    reason = ""
    even = [order for order in orders if regularity[order] == 1]
    differing = np.flatnonzero(valid[orders[0]] & (readings[orders[0]] != readings[orders[-1]]))
    if len(orders) > 1 and len(differing):
        if len(even) == 1 and most >= _LEAST_FOR_RHYTHM:
            orders, reason = even, ", the only way in which they are evenly spaced"
        elif "dmy" in orders and all(text.count(".") >= 2 for text in examples):
            orders, reason = ["dmy"], ", as is usual with dots"
        else:
            at = differing[0]
            choices = " or ".join(f"--date-order {order} for {readings[order][at]}" for order in orders)
            raise InputError(
                f"The dates in {quoted(name)} are ambiguous: {quoted(examples[at])} and all the others can "
                f"be read {' or '.join(_ORDERS[order] for order in orders)}. Give {choices}."
            )
    notes.tell(f"Read the dates in {quoted(name)} {_ORDERS[orders[0]]}{reason}.")
    notes.date_order = orders[0]
    return orders[0]
