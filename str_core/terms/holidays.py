"""The effects of holidays: what they share, and what is particular to each."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.plain import as_number
from str_core.data.months import weekdays
from str_core.data.rows import Rows
from str_core.seasons import holidays
from str_core.seasons.holidays import HolidaySource, Weekend
from str_core.terms.base import Block, ColumnBlock, Context, Term
from str_core.terms.calendar import count_within, day_spans, without_fixed_part

WORKED_WEEKEND, ON_A_WEEKEND = "worked weekend", ", on a weekend"


class _Column(NamedTuple):
    """A column that counts the days at one offset from a named holiday, or from any holiday."""

    name: str | None
    place: str
    if_working: bool = False
    """Whether it leaves out days that are off anyway."""


BY_WEEKDAY = _Column(None, " by weekday")


@dataclass(frozen=True)
class Holidays(Term, kind="holidays"):
    """The effects of holidays, and of the days around them.

    Each day of the window gets an effect common to all holidays, plus a deviation for each holiday's name.
    Both are shrunk towards zero, so that rare and overlapping holidays can be told apart. A holiday that
    first occurs in a forecast gets the common effect. Its `kind` in plain data is "holidays".

    Rows longer than a day count the window's days in them. Weekly rows get one coefficient for timestamps
    that open their week, and one for timestamps that close it. For monthly and quarterly rows, the part that
    falls in the same month every year is left to the season.

    Parameters
    ----------
    source : str or list of dates
        A code of the `holidays` package ("US", "AU-VIC", "NYSE"), a list of dates, or a column of flags or
        names. A code gives the public holidays, or the categories that follow a colon: "SE:public+de_facto".
    before : int
        The number of days before each holiday that get an effect.
    after : int
        The number of days after each holiday that get an effect.
    weekend : list of int or "calendar", optional
        The days of the weekend, from 0 for Monday, or "calendar" for the weekend that goes with the code. The
        common effect and the deviations then each get a further part on working days. With "calendar",
        weekend days that are worked get an effect too.
    week : list of float, optional
        The usual level of each weekday from Monday on, relative to the others, with a range of about 1. The
        common effect then gets a part in proportion to it, so that a holiday can cancel the weekly pattern.
        It has no effect on rows longer than a day.
    common : float, optional
        The λ that shrinks the common effects. By default it is chosen from the data. With 0 they are not
        shrunk, and with `inf` they are left out.
    individual : float, optional
        The same for the deviations.
    working : float, optional
        The same for the deviations' parts on working days.
    names : list of str, optional
        The holidays that get a deviation. By default all that occur in the data.
    name : str, optional
        The term's label in results.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> sales[["2024-01-15", "2024-02-19"]] -= 30
    >>> fit = str_core.decompose(sales, effects=[str_core.Holidays(["2024-01-15", "2024-02-19"])])
    >>> round(fit.holiday_effects().loc["holidays", "estimate"])
    -30
    """

    source: HolidaySource
    _: KW_ONLY
    before: int = 0
    after: int = 0
    weekend: Weekend | None = None
    week: tuple[float, ...] | None = None
    common: float | None = None
    individual: float | None = None
    working: float | None = None
    names: tuple[str, ...] | None = None

    penalty_names = ("common", "individual", "working")
    is_calendar_effect = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(source=holidays.as_source(self.source))
        self._check_count("before", 0)
        self._check_count("after", 0)
        if self.weekend is not None:
            self._set(weekend=holidays.as_weekend(self.weekend))
        if self.week is not None:
            self._check_list("week")
            if len(levels := tuple(map(as_number, self.week))) != 7 or not np.isfinite(levels).all():
                self._refuse("week", "a list of seven numbers")
            self._set(week=levels)
        if self.names is not None:
            self._check_list("names")

    @property
    def columns(self) -> tuple[str, ...]:
        return holidays.source_columns(self.source)

    @property
    def holiday_sources(self) -> tuple[HolidaySource, ...]:
        return (self.source,)

    def is_known(self, rows: Rows) -> Bools:
        return holidays.is_known(self.source, rows)

    def weekday_levels(self, rows: Rows) -> Floats:
        """Internal: the weekday's level in `week` for the rows on a holiday, and 0 for the others."""
        days = rows.days("Holidays")
        return np.array(self.week)[weekdays(days)] * holidays.is_holiday(self.source, rows, days)

    def _counts(self, rows: Rows, names: Sequence[str | None]) -> dict[_Column, Floats]:
        calendar = holidays.holiday_names(self.source, rows)
        offsets = np.arange(-self.before, self.after + 1)
        spans = day_spans(rows, "Holidays")
        if self.columns and rows.clock.step_days > 1:
            # A flag marks its own row, however long that is.
            spans = {"": (rows.days(""), rows.days("") + 1)}
        windows = {f"{offset:+d}" if offset else "": np.array([offset]) for offset in offsets}
        if rows.clock.step_days > 1:
            windows = {"": offsets}
        near = np.unique(np.array(list(calendar), dtype=int)[:, None] + offsets)
        worked = near[~holidays.is_weekend(self.weekend or (), self.source, rows, near)]
        columns = {}

        def count(name: str | None, window: str, days: Ints, if_working: bool = False) -> None:
            for reading, span in spans.items():
                columns[_Column(name, window + reading, if_working)] = count_within(days, span)

        for name in names:
            days = np.array([day for day, its in calendar.items() if name in (None, its)], dtype=int)
            for window, shifts in windows.items():
                count(name, window, within := (days[:, None] + shifts).ravel())
                if self.weekend is not None:
                    count(name, window, within[np.isin(within, worked)], if_working=True)
        if self.weekend == "calendar":
            count(WORKED_WEEKEND, "", holidays.working_weekends(self.source, rows))
        return columns

    def _label(self, column: _Column) -> str:
        return f"{self.label}[{column.name or 'any'}{column.place}{' if working' * column.if_working}]"

    def bind(self, context: Context) -> Block:
        names = self.names
        if names is None:
            listed = sorted(set(holidays.holiday_names(self.source, context.rows).values()))
            occur = {
                column.name for column, counts in self._counts(context.rows, listed).items() if counts.any()
            }
            names = tuple(name for name in listed if len(listed) > 1 and name in occur)
        seen = self._counts(context.rows, (None, *names))
        common = {column: counts.sum() for column, counts in seen.items() if column.name is None}
        on_working_days = sum(total for column, total in common.items() if column.if_working)
        if not 0 < on_working_days < sum(common.values()) - on_working_days:
            # The two kinds of day can be told apart only if both have had a holiday.
            seen = {column: counts for column, counts in seen.items() if not column.if_working}
        kept = [column for column in seen if column.name != WORKED_WEEKEND or seen[column].any()]
        if by_weekday := self.week is not None and context.rows.clock.step_days <= 1:
            kept.append(BY_WEEKDAY)

        def table(rows: Rows) -> Floats:
            counts = self._counts(rows, (None, *names))
            if by_weekday:
                counts[BY_WEEKDAY] = self.weekday_levels(rows)
            return np.column_stack([counts[column] for column in kept])

        shrunk: dict[str, list[int]] = {name: [] for name in self.penalty_names}
        for place, column in enumerate(kept):
            is_common = column.name in (None, WORKED_WEEKEND)
            shrunk["common" if is_common else "working" if column.if_working else "individual"].append(place)
        labels, values = list(map(self._label, kept)), without_fixed_part(table, context)
        block = ColumnBlock(replace(self, names=names), labels, values, context, shrunk)
        is_fitted = self._label(BY_WEEKDAY) in block.labels
        self._describe(block, seen, bool(names), self.weekday_levels(context.rows) if is_fitted else None)
        return block

    def _describe(
        self, block: ColumnBlock, seen: dict[_Column, Floats], has_names: bool, levels: Floats | None
    ) -> None:
        """Give the block the sums that `Fit.coefficients` and `Fit.holiday_effects` report."""
        own_parts, whole, free_days, shares = {}, {}, {}, {}
        by_weekday = self._label(BY_WEEKDAY)

        def present(parts: list[_Column]) -> list[str]:
            return [label for label in map(self._label, parts) if label in block.labels]

        for column in (column for column in seen if not column.if_working):
            working, kinds = column._replace(if_working=True), [("", [column], seen[column])]
            if working in seen:
                kinds = [
                    ("", [column, working], seen[working]),
                    (ON_A_WEEKEND, [column], seen[column] - seen[working]),
                ]
            for kind, parts, counts in kinds:
                common = [
                    part._replace(name=None) for part in parts if part.name not in (None, WORKED_WEEKEND)
                ]
                if (counts.any() or not kind) and present(parts):
                    own_parts[self._label(column._replace(place=column.place + kind))] = present(parts)
                if counts.any() and (column.name or not has_names) and present(common + parts):
                    name = f"{column.name or self.label}{column.place}{kind}"
                    whole[name] = present(common + parts)
                    if levels is not None and column.name != WORKED_WEEKEND:
                        shares[name] = {by_weekday: float(np.average(levels, weights=counts))}
                    if not column.place and not kind:
                        free_days[name] = whole[name][-1]
        if levels is not None:
            own_parts[by_weekday] = [by_weekday]
        block.shares = shares
        block.reported_sums, block.whole_effects, block.free_days = own_parts, whole, free_days
