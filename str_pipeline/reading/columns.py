"""Decides which columns are time, values and keys."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells, as_text, fold, is_text
from str_pipeline.reading.notes import Notes, as_options, listed, quoted
from str_pipeline.reading.numeric_time import as_plain_numbers, calendar_meaning, distinct_numbers
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.spills import check_split_numbers
from str_pipeline.reading.stamps import read_stamps
from str_pipeline.reading.time_parts import could_be, counts_through, holds_years, label_parts, names_periods
from str_pipeline.reading.vocabulary import (
    COUNTER_WORDS,
    DATE_WORDS,
    ROW_NUMBER_NAMES,
    SHORT_CLOCK_NAMES,
    Kind,
    count_kinds,
    names_a_date,
    names_a_time,
    part_of_time,
    words_of,
)

# Starts the names of extra columns in the long table, where their own could clash with its other columns.
EXTRA = "extra "
_BOOKKEEPING = {"created", "updated", "modified", "loaded", "exported", "inserted", "ingested"}
# "Data" means date in several languages, but in English it heads the values.
_TIME_HEADINGS = DATE_WORDS - {"data"}
_KEY_WORDS = {"id", "code", "sku", "key"}
_COUNTER_NAMES = {"", "index", "row", "no", "nr", "n", "instant", "column", "unnamed", "obs"}
_CALENDAR_PARTS = ("year", "quarter", "month", "week", "day")
_WAYS_THROUGH_A_YEAR = [("month", "day"), ("day of the year",), ("week",), ("month",), ("quarter",)]


class NoTimeColumn(InputError):
    """No column of the table could be recognised as the time.

    Examples
    --------
    >>> from str_pipeline.reading import NoTimeColumn, ReadOptions, read_table
    >>> content = b"sales\\n5\\n6\\n7\\n"
    >>> try:
    ...     table = read_table(content, ReadOptions())
    ... except NoTimeColumn:
    ...     table = read_table(content, ReadOptions(start="2024-01", freq="month"))
    >>> print(table.frame["ds"].max())
    2024-03-01 00:00:00
    """


@dataclass(frozen=True)
class Roles:
    """The columns of each role, by their names in the table.

    `extras` maps the name that the caller asked for to the name in the table.
    """

    time: tuple[str, ...]
    values: tuple[str, ...]
    keys: tuple[str, ...]
    extras: dict[str, str]


def column_kind(column: pd.Series, zero: Sequence[str] = (), missing: Sequence[str] = ()) -> Kind:
    """The kind of most of the column's cells, from an evenly spaced sample.

    The marks for `zero` count as numbers, and those for `missing` as empty cells.
    """
    if not is_text(column):
        if column.isna().all():
            return Kind.EMPTY
        return {"M": Kind.DATE, "b": Kind.TEXT}.get(column.dtype.kind, Kind.NUMBER)
    marks = {mark.lower(): "" for mark in missing} | {mark.lower(): "0" for mark in zero if mark}
    kinds = count_kinds([marks.get(cell.lower(), cell) for cell in column.iloc[:: len(column) // 40 + 1]])
    if set(kinds) == {Kind.EMPTY}:
        kinds = count_kinds([marks.get(cell.lower(), cell) for cell in column.unique()[:60]])
    kind = max((Kind.DATE, Kind.CLOCK, Kind.NUMBER, Kind.TEXT), key=kinds.__getitem__)
    return kind if kinds[kind] else Kind.EMPTY


def assign_roles(
    cells: Cells, options: ReadOptions, extra_columns: Sequence[str], notes: Notes, *, needs_value: bool
) -> Roles:
    time = cells.require_all(options.time, "time")
    values = cells.require_all(options.value, "value") if needs_value else ()
    keys = cells.require_all(options.id, "id")
    extras = {name: found for name in extra_columns if (found := cells.find(name)) is not None}
    if options.per is not None and (needs_value or cells.find(options.per)):
        extras[options.per] = cells.require(options.per, "per")
        if extras[options.per] in (*time, *values, *keys):
            raise InputError(f"{quoted(options.per)} cannot be --per and also --time, --value or --id.")
    if twice := [name for name, uses in Counter([*time, *values, *keys]).items() if uses > 1]:
        raise InputError(f"{quoted(twice[0])} can be only one of --time, --value and --id.")
    if not keys and (conventional := cells.find("unique_id")) and conventional not in (*time, *values):
        keys = (conventional,)
        notes.tell(f"Took {quoted(conventional)} as the key of the series.")

    taken = {*time, *values, *keys, *extras.values()}
    free = {
        name: column_kind(cells.frame[name], options.zero, options.missing)
        for name in cells.frame.columns
        if name not in taken and fold(name) not in ROW_NUMBER_NAMES
    }
    if not time and options.start is None:
        time = _infer_time(cells, free, needs_value and not values)
        notes.tell(f"Took {' and '.join(map(quoted, time))} as the time.")
    if options.start is not None and Kind.DATE in free.values():
        notes.warn("The table has a column of dates, which --start and --freq override.")
    if needs_value and not values:
        values = _infer_values(
            cells, {n: kind for n, kind in free.items() if n not in time}, time, options, notes
        )
        notes.tell(f"Took {listed(values)} as the value{'s' if len(values) > 1 else ''}.")
    for name in (*time, *values, *keys, *extras.values()):
        if name in cells.absent:
            raise InputError(
                f"{cells.absent[name]} has no column {quoted(name)}, which the other files have."
            )
    check_split_numbers(cells, [*values, *extras.values()], options, notes, [*time, *keys])
    return Roles(time, values, keys, extras)


def _infer_time(cells: Cells, free: dict[str, Kind], needs_value: bool) -> tuple[str, ...]:
    """Find the time columns among the `free` ones, trying the strongest evidence first."""
    frame = cells.frame
    named = ((part_of_time(name), name) for name in reversed(free) if free[name] is not Kind.EMPTY)
    parts = {part: name for part, name in named if part and _holds_part(part, frame[name])}
    dated = [name for name, kind in free.items() if kind is Kind.DATE]
    numeric = [name for name, kind in free.items() if kind is Kind.NUMBER]
    if not dated or all(not _BOOKKEEPING.isdisjoint(words_of(name)) for name in dated):
        dated += [name for name in numeric if _is_numeric_date(name, frame[name])]
    if not dated and (spelled_out := _named_parts(frame, parts) or _unnamed_parts(frame, free, needs_value)):
        return spelled_out
    dated = dated or [name for name in numeric if part_of_time(name) and _calendar_of(frame[name])]
    dated = dated or [name for name in numeric if _holds_years_and_weeks(name, frame[name])]
    dated = dated or [name for name in free if fold(name) in _TIME_HEADINGS or part_of_time(name) == "year"]
    if len(numeric) > needs_value:
        dated = dated or [name for name in numeric[:1] if _runs_like_time(frame[name])]
        dated = dated or [name for name in numeric if _counts_steps(name, frame[name])]
    if not dated:
        raise NoTimeColumn(
            f"Found no time column among {listed(frame.columns)}. Name it with --time; or, if the rows are "
            "equally spaced and in order, give --start and --freq, such as --start 1969-01 --freq month."
        )
    day = _main_time(frame, dated)
    clocks = [name for name, kind in free.items() if kind is Kind.CLOCK and name != day]
    if (hour := parts.get("hour", day)) != day and (
        free[hour] is Kind.CLOCK or len(distinct_numbers(frame[hour])) > 1
    ):
        clocks = [hour]
    if not clocks or not _whole_days(frame[day]) or not frame[day].duplicated().any():
        return (day,)
    if len(clocks) > 1:
        raise InputError(
            f"Several columns hold a time of day: {listed(clocks)}. Give "
            f"{as_options('time', [day, clocks[0]])}, or another."
        )
    is_counted = free[clocks[0]] is Kind.NUMBER
    return (day, clocks[0], *(_within_hour(frame, [day, clocks[0]], parts) if is_counted else ()))


def _within_hour(frame: pd.DataFrame, coarser: list[str], parts: dict[str, str]) -> list[str]:
    """The columns of minutes and seconds that go with the `coarser` ones, of which the last holds hours.

    Their short names are also those of measurements, such as mm of rain. So those must step evenly.
    """
    found: list[str] = []
    for part, short in SHORT_CLOCK_NAMES.items():
        beside = frame.loc[:, [*coarser, *found][-1] :].columns[1:2]
        name = parts.get(part) or next((one for one in beside if fold(one) in short), None)
        name = name or next((one for one in frame if fold(one) == part), None)
        if (
            name is None
            or not could_be(part, frame[name])
            or not _may_refine(frame, [*coarser, *found], name)
        ):
            break
        if fold(name) != part and len(set(np.diff(distinct_numbers(frame[name])))) > 1:
            break
        found.append(name)
    return found


def _may_refine(frame: pd.DataFrame, coarser: list[str], name: str) -> bool:
    """A column that varies where the `coarser` times never repeat is a measurement, like a peak's hour."""
    return frame[name].nunique() == 1 or bool(frame.duplicated(coarser).any())


def _holds_part(part: str, column: pd.Series) -> bool:
    """Whether a column fits the part that its heading names. A day may be written in full, like 20240131."""
    return could_be(part, column) or (part in _CALENDAR_PARTS and _calendar_of(column) is not None)


def _named_parts(frame: pd.DataFrame, parts: dict[str, str]) -> tuple[str, ...]:
    """The columns that are called year, month and so on, from the coarsest part to the finest."""
    coarse = [parts[part] for part in ("year", "month") if part in parts]
    if "week" in parts and len(frame) > 12 and coarse and not frame.duplicated(coarse).any():
        # Each row is a month or a year, so a column like kw holds no weeks.
        parts = {part: name for part, name in parts.items() if part != "week"}
    wanted = next((way for way in _WAYS_THROUGH_A_YEAR if parts.keys() >= set(way)), ())
    finer = [parts[part] for part in wanted]
    if "year" not in parts or not finer or any(_calendar_of(frame[name]) for name in finer):
        return ()
    time = [parts["year"], *finer]
    if wanted[-1].startswith("day") and "hour" in parts and _may_refine(frame, time, parts["hour"]):
        time += [parts["hour"], *_within_hour(frame, [*time, parts["hour"]], parts)]
    return tuple(time)


def _unnamed_parts(frame: pd.DataFrame, free: dict[str, Kind], needs_value: bool) -> tuple[str, ...]:
    """Find a column of years and its neighbours, if their values count through each year like a calendar."""
    names = list(free)
    year = next((i for i, name in enumerate(names[:10]) if holds_years(frame[name])), None)
    if year is None or frame[names[year]].is_unique:
        return ()
    spans = [(year, year + length) for length in (5, 4, 3, 2)]
    spans += [(year - 2, year + 2), (year - 2, year + 1), (year - 1, year + 1)]
    for start, stop in spans:
        chosen = names[max(start, 0) : stop]
        if len(chosen) < stop - start or len(chosen) + needs_value > len(names):
            continue
        parts = label_parts([frame[name] for name in chosen])
        if parts is None or not counts_through(parts):
            continue
        # Numbers from 1 to 4, or from 1 to 12 beside a heading that is understood, may well be a key.
        could_be_key = "quarter" in parts or part_of_time(names[year]) is not None
        if not could_be_key or names_periods(list(parts.values())[1]):
            return tuple(chosen)
    return ()


def _calendar_of(column: pd.Series) -> str | None:
    numbers = distinct_numbers(column)
    return calendar_meaning(numbers) if len(numbers) else None


def _is_numeric_date(name: str, column: pd.Series) -> bool:
    """Whether a column of numbers holds dates, judged by its name and the size of the numbers.

    Measurements such as a response time can be as large as serial dates or years, so those need more
    evidence.
    """
    meaning = names_a_date(name) and _calendar_of(column)
    if meaning in ("excel", "year", "decimal_year") and not {"date", "ds"} & set(words_of(name)):
        return fold(name) in _TIME_HEADINGS or _runs_like_time(column)
    return bool(meaning)


def _holds_years_and_weeks(name: str, column: pd.Series) -> bool:
    """Whether a column like epiweek has numbers like 202453."""
    return "week" in fold(name) and as_text(column).str.fullmatch(r"(19|20)\d\d[0-5]\d").all()


def _runs_like_time(column: pd.Series) -> bool:
    """Whether the numbers are of a size that could be dates, and advance in even steps."""
    steps = np.diff(distinct_numbers(column))
    is_even = len(steps) > 2 and np.isclose(steps, np.median(steps), rtol=0.1).mean() > 0.7
    return is_even and _calendar_of(column) is not None


def _counts_steps(name: str, column: pd.Series) -> bool:
    """Whether a column counts time steps. A month or an hour that starts again is only a part of the time."""
    if fold(name) in COUNTER_WORDS - {"index"}:
        return True
    return names_a_time(name) and column.is_unique and len(set(np.diff(distinct_numbers(column)))) == 1


def _whole_days(column: pd.Series) -> bool:
    text = as_text(column.drop_duplicates().head(500))
    return not text.str.replace(r"[ T]0?0:00(:00)?(\.0+)?$", "", regex=True).str.contains(":").any()


def _main_time(frame: pd.DataFrame, dated: list[str]) -> str:
    """Choose among several time columns, if the others are bookkeeping or coarser versions of one."""
    if len(dated) > 1:
        dated = [name for name in dated if fold(name) == "ds"] or dated
        dated = [name for name in dated if _BOOKKEEPING.isdisjoint(words_of(name))] or dated
    if len(dated) == 1:
        return dated[0]
    counts = {name: frame[name].nunique() for name in dated}
    finest = max(dated, key=counts.__getitem__)
    coarser = all(2 * counts[name] <= counts[finest] for name in dated if name != finest)
    if coarser and len(frame[dated].drop_duplicates()) <= counts[finest] + 1:
        return finest
    raise InputError(f"Several columns could be the time: {listed(dated)}. Choose one with --time.")


def _infer_values(
    cells: Cells, free: dict[str, Kind], time: Sequence[str], options: ReadOptions, notes: Notes
) -> tuple[str, ...]:
    numeric = [name for name, kind in free.items() if kind is Kind.NUMBER]
    measured = [name for name in numeric if not _is_label(name, cells.frame, time, options)]
    if options.wide and measured:
        return tuple(name for name, kind in free.items() if name in measured or kind is Kind.EMPTY)
    if measured:  # Numbers with units cannot be read, but they may be the ones that were meant.
        measured += [
            name for name, kind in free.items() if kind is Kind.TEXT and _has_units(cells.frame[name])
        ]
    if len(measured) == 1:
        return (measured[0],)
    if "y" in measured and [fold(name) for name in time] == ["ds"]:
        return ("y",)
    if measured:
        check_split_numbers(cells, measured, options, notes)  # The second column may be half of the first.
        raise InputError(
            f"Several columns hold numbers: {listed(measured, 20)}. Choose with --value, "
            "or give --wide to take each as a series."
        )
    if empty := [name for name, kind in free.items() if kind is Kind.EMPTY]:
        raise InputError(
            f"Found no numbers: {listed(empty)} is empty in every row. Export the data again; "
            "a workbook's formulas have values only once a spreadsheet has saved it."
        )
    samples = ", ".join(
        f"{quoted(name)} (first {quoted(cells.frame[name].iloc[0])})" for name in list(free)[:8]
    )
    raise InputError(
        f"Found no column of numbers to use as the value, among {samples or 'no other columns'}. Name it "
        "with --value, and write its numbers without units. Name any marks with --missing or --zero."
    )


def _has_units(column: pd.Series) -> bool:
    return as_text(column.head(100)).str.fullmatch(r"-?\d[\d.,]* ?[^\d\s]{1,4}").mean() > 0.8


def names_a_key(name: str) -> bool:
    """Whether a heading is like store_id or Product code."""
    return not _KEY_WORDS.isdisjoint(words_of(name)[-1:])


def _is_label(name: str, frame: pd.DataFrame, time: Sequence[str], options: ReadOptions) -> bool:
    """Whether a column of numbers identifies, counts or dates the rows, and so is not a measurement."""
    if names_a_key(name):
        return True
    words, column = " ".join(words_of(name)), frame[name]
    if len(time) > 1 and _is_decimal_year(column, frame[time[0]]):
        return True
    if part_of_time(name) in _CALENDAR_PARTS and words not in ("mm", "mo", "dd"):
        return _follows_calendar(column, [frame[one] for one in time], options)
    if words not in _COUNTER_NAMES or all(words_of(other) == ["column"] for other in frame):
        return False
    numbers = as_plain_numbers(column)
    return numbers is not None and len(numbers) > 2 and numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()


def _is_decimal_year(column: pd.Series, years: pd.Series) -> bool:
    fractions, whole = as_plain_numbers(column.head(100)), as_plain_numbers(years.head(100))
    return fractions is not None and whole is not None and (np.floor(fractions) == whole).all()


def _follows_calendar(column: pd.Series, time: Sequence[pd.Series], options: ReadOptions) -> bool:
    """Whether a column holds the part of the date that its heading names. Kilowatts and weeks are both kW."""
    part, numbers = str(part_of_time(str(column.name))), as_plain_numbers(column)
    if numbers is None:
        return False
    steps = pd.Series(numbers).dropna().diff().dropna().round(3)
    if not steps.any() or steps[steps != 0].value_counts(normalize=True).max() > 0.7:
        return True
    if not time or not could_be(part, column):
        return False
    stamps = read_stamps(time, options, Notes())["ds"]
    if stamps.dtype.kind != "M":
        return False
    own = stamps.dt.isocalendar().week if part == "week" else getattr(stamps.dt, part)
    # Fiscal years and other numberings differ from the calendar's by one of a few amounts.
    offsets = (numbers - own, numbers - stamps.dt.day_of_week)
    return any(offset.value_counts(normalize=True).head(3).sum() > 0.8 for offset in offsets)
