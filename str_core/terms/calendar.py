"""Easter and trading-day effects, and how days are mapped onto rows of any length."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np
from dateutil.easter import easter

from str_core.base.arrays import Floats, Ints
from str_core.base.errors import InputError
from str_core.data.clock import WEEKDAYS
from str_core.data.months import month_numbers, month_starts, weekdays
from str_core.data.rows import Rows
from str_core.seasons import holidays
from str_core.seasons.holidays import HolidaySource
from str_core.terms.base import Block, ColumnBlock, Context, Term

EASTER_YEARS = range(1600, 2400)


def _has_whole_months(rows: Rows) -> bool:
    return rows.clock.counts == "month" and rows.clock.step % 1 == 0


def day_spans(rows: Rows, user: str) -> dict[str, tuple[Ints, Ints]]:
    """Return the first day of each row, and the day after its last.

    A weekly timestamp may open or close its week. Both readings are then returned, and the regression weighs
    them.
    """
    clock, days = rows.clock, rows.days(user)
    if _has_whole_months(rows):
        months, step = month_numbers(rows.wall(user)), int(clock.step)
        first = months - months % step if 12 % step == 0 else months
        return {"": (month_starts(first), month_starts(first + step))}
    length = round(clock.step_days)
    if length <= 1:
        return {"": (days, days + 1)}
    return {" from stamp": (days, days + length), " up to stamp": (days + 1 - length, days + 1)}


def count_within(days: Sequence[int] | Ints, span: tuple[Ints, Ints]) -> Floats:
    ordered = np.sort(days)
    return (np.searchsorted(ordered, span[1]) - np.searchsorted(ordered, span[0])).astype(float)


def without_fixed_part(values: Callable[[Rows], Floats], context: Context) -> Callable[[Rows], Floats]:
    """For monthly and longer rows, subtract each calendar month's mean, which belongs to the season."""
    if not _has_whole_months(context.rows):
        return values
    seen, month = values(context.rows), month_numbers(context.rows.wall("")) % 12
    usual = np.zeros((12, seen.shape[1]))
    for number in np.unique(month):
        usual[number] = seen[month == number].mean(axis=0)
    return lambda rows: np.round(values(rows) - usual[month_numbers(rows.wall("")) % 12], 12)


def _block(term: Term, labels: list[str], values: Callable[[Rows], Floats], context: Context) -> Block:
    # The seventh column of trading days, the leap day, is not shrunk.
    return ColumnBlock(term, labels, values, context, {"shrinkage": range(min(len(labels), 6))})


@lru_cache(maxsize=1)
def _easter_sundays() -> Ints:
    return np.array([easter(year) for year in EASTER_YEARS], dtype="M8[D]").view(np.int64)


@dataclass(frozen=True)
class Easter(Term, kind="easter"):
    """The effect of Easter, in proportion to the share of a window around Easter Sunday that a row holds.

    Weekly rows get one coefficient for timestamps that open their week, and one for timestamps that close it.
    For monthly and quarterly rows, the part that falls in the same month every year is left to the season.
    Its `kind` in plain data is "easter".

    Parameters
    ----------
    before : int
        The number of days before Easter Sunday at which the window starts.
    after : int
        The number of days after Easter Sunday at which it ends.
    shrinkage : float, optional
        The λ that shrinks the effect towards zero. The default, 0, does not. With `None` it is chosen
        from the data.
    name : str, optional
        The term's label in results.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> months = pd.date_range("2015-01-01", periods=120, freq="MS")
    >>> sales = pd.Series(np.random.default_rng(0).normal(100, 1, 120), months)
    >>> list(str_core.decompose(sales, effects=[str_core.Easter(before=3)]).effects)
    ['easter']
    """

    before: int = 7
    after: int = 0
    _: KW_ONLY
    shrinkage: float | None = 0.0

    penalty_names = ("shrinkage",)
    is_calendar_effect = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_count("before", 0)
        self._check_count("after", 0)

    def raw_columns(self, rows: Rows) -> Floats:
        """Internal: the share of the window in each row, for each reading of the timestamps."""
        offsets = np.arange(-self.before, self.after + 1)
        days = (_easter_sundays()[:, None] + offsets).ravel()
        counts = [count_within(days, span) for span in day_spans(rows, "Easter").values()]
        return np.column_stack(counts) / len(offsets)

    def bind(self, context: Context) -> Block:
        readings = list(day_spans(context.rows, "Easter"))
        seen = self.raw_columns(context.rows)
        count = 1 if np.array_equal(seen[:, 0], seen[:, -1]) else 2
        values = without_fixed_part(lambda rows: self.raw_columns(rows)[:, :count], context)
        return _block(self, [self.label + reading for reading in readings[:count]], values, context)


@dataclass(frozen=True)
class TradingDays(Term, kind="trading_days"):
    """The effect of how many of each weekday a month or quarter has, and of the leap day.

    Each coefficient is the effect of one more Monday, Tuesday and so on in place of a Sunday. The part that
    falls in the same month every year is left to the season. Its `kind` in plain data is "trading_days".

    Weeks differ only by their holidays, so for weekly rows the term needs `holidays` and counts the weekdays
    lost. It then has one coefficient for timestamps that open their week, and one for timestamps that close
    it.

    Parameters
    ----------
    holidays : str or list of dates, optional
        A calendar's code such as "US", or a list of dates. These days count as Sundays.
    shrinkage : float, optional
        The λ that shrinks the effects towards zero. The default, 0, does not. With `None` it is chosen
        from the data.
    name : str, optional
        The term's label in results.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> months = pd.date_range("2015-01-01", periods=120, freq="MS")
    >>> sales = pd.Series(np.random.default_rng(0).normal(100, 1, 120), months)
    >>> str_core.decompose(sales, effects=[str_core.TradingDays()]).coefficients().index[0]
    'trading_days[Mon]'
    """

    holidays: HolidaySource | None = None
    _: KW_ONLY
    shrinkage: float | None = 0.0

    penalty_names = ("shrinkage",)
    is_calendar_effect = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.holidays is not None:
            self._set(holidays=holidays.as_source(self.holidays))
            if holidays.source_columns(self.holidays):
                self._refuse("holidays", 'a code like "US" or a list of dates')

    @property
    def holiday_sources(self) -> tuple[HolidaySource, ...]:
        return () if self.holidays is None else (self.holidays,)

    def _days_off(self, rows: Rows) -> Ints:
        return np.array(list(holidays.holiday_names(self.holidays or (), rows)), dtype=int)

    def _lost_weekdays(self, rows: Rows) -> Floats:
        off = self._days_off(rows)
        return np.column_stack(
            [count_within(off[weekdays(off) < 5], span) for span in day_spans(rows, "").values()]
        )

    def raw_columns(self, rows: Rows) -> Floats:
        """Internal: how many more of each weekday than of Sundays a row has, and then its length in days."""
        first, end = span = day_spans(rows, "")[""]
        off = self._days_off(rows)
        counts = np.column_stack(
            [
                (end - first + 6 - (day - weekdays(first)) % 7) // 7
                - count_within(off[weekdays(off) == day], span)
                for day in range(6)
            ]
        )
        sundays = end - first - counts.sum(axis=1)
        return np.column_stack([counts - sundays[:, None], end - first])

    def bind(self, context: Context) -> Block:
        rows = context.rows
        readings = list(day_spans(rows, "TradingDays"))
        if not _has_whole_months(rows):
            if rows.clock.step_days <= 1 or self.holidays is None:
                raise InputError(
                    "TradingDays needs monthly or quarterly rows, or weekly rows and `holidays`. "
                    "For shorter rows use the week cycle and Holidays."
                )
            labels = [f"{self.label}[lost{reading}]" for reading in readings]
            return _block(self, labels, self._lost_weekdays, context)
        contrasts = without_fixed_part(self.raw_columns, context)
        count = 7 if contrasts(rows)[:, 6].any() else 6
        labels = [f"{self.label}[{day}]" for day in (*WEEKDAYS[:6], "leap day")]
        return _block(self, labels[:count], lambda rows: contrasts(rows)[:, :count], context)
