"""Reading a series, frame or array into checked arrays. Nothing is sorted, dropped or filled in here."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.cadence import infer_clock
from str_core.data.clock import is_calendar
from str_core.data.rates import rate_of, reported
from str_core.data.rows import Rows
from str_core.data.tables import as_pandas, column_of, series_keys

MOST_ROWS = 10_000_000


@dataclass(frozen=True, eq=False)
class Sample:
    index: pd.Index
    """The timestamps as they were given. Results are put on it."""
    rows: Rows
    values: Floats
    """On the original scale; NaN where missing."""
    time: Hashable | None = None
    value: Hashable | None = None
    """`time` and `value` name the columns that were read, so that later rows can be read in the same way."""
    keys: tuple[Hashable, ...] = ()
    """Other columns that seem to tell several series apart."""
    per: str | None = None
    """The column of denominators, if the `values` are a rate. They have been divided by it."""

    @classmethod
    def read(
        cls,
        data: Any,
        time: Hashable | None,
        value: Hashable | None,
        columns: Sequence[str],
        timezone: str | None,
        per: str | None = None,
    ) -> "Sample":
        if isinstance(data := as_pandas(data), pd.DataFrame):
            time = time_column(data) if time is None else time
            value = value_column(data, [time, *columns]) if value is None else value
            series = column_of(data, value, "value")
        elif time is not None or value is not None:
            raise InputError(
                "`time` and `value` name the columns of a DataFrame. Leave them out for a series."
            )
        else:
            series = _as_series(data)
            data, value = pd.DataFrame(index=series.index), series.name
        if len(data) > MOST_ROWS:
            raise InputError(
                f"The series has {len(data):,} rows, and the limit is {MOST_ROWS:,}. Aggregate it."
            )
        index = data.index if time is None else pd.Index(column_of(data, time, "time"))
        stamps = _as_stamps(index)
        values = _as_numbers(series, "The series", index)
        if per is not None:
            if per == value:
                raise InputError(
                    f"{per!r} cannot be both the value and `per`. Name the numerator with `value`."
                )
            denominators = _denominators(data, per, index)
            if not (denominators > 0).any():
                raise InputError(
                    f"The denominator {per!r} is never above 0, so the series has no rate to fit."
                )
            values = rate_of(values, denominators)
        if np.isnan(values).all():
            raise InputError("The series has no observed value. A fit needs at least 3.")
        if timezone is not None and not is_calendar(stamps):
            raise InputError("A time zone needs dates, but time is numeric here. Leave `timezone` out.")
        table = {name: _as_column(column_of(data, name, "model's"), index, name == per) for name in columns}
        return cls(
            index,
            Rows.at(stamps, infer_clock(stamps[reported(values, table, per)], timezone), table),
            values,
            time,
            value,
            series_keys(data, stamps, [time, value, *columns]),
            per,
        )

    @property
    def denominators(self) -> Floats:
        assert self.per is not None
        return self.rows.numbers(self.per)

    @property
    def is_reported(self) -> Bools:
        """Whether each row has a value, or else a denominator of 0 to explain why it has none."""
        return reported(self.values, self.rows.columns, self.per)

    def take(self, places: Ints) -> "Sample":
        """These rows as a sample of their own, on the same clock."""
        if np.array_equal(places, np.arange(len(self.values))):
            return self
        rows = Rows.at(self.rows.stamps[places], self.rows.clock, self.rows.take(places).columns)
        return replace(self, index=self.index[places], rows=rows, values=self.values[places])

    def later(self, new: Any, stamps: pd.Index | None = None) -> "Sample":
        """Rows that the fit has not seen, given like the fitted ones. Values and columns may be absent.

        A plain array holds the values that follow the last row. `stamps` overrides the rows' own.
        """
        if isinstance(new := as_pandas(new), pd.Index):
            new = pd.DataFrame(index=new)
        elif not isinstance(new, pd.DataFrame):
            series = _as_series(new)
            index = series.index if isinstance(new, pd.Series) else self.following(len(series))
            new = pd.DataFrame({self.value: series.array}, index=index)
        if stamps is None:
            stamps = self.stamps_in(new)
        given = self.value in new.columns
        values = (
            _as_numbers(column_of(new, self.value, "value"), "The new series", stamps)
            if given
            else np.full(len(new), np.nan)
        )
        if self.per is not None and (self.per in new or not np.isnan(values).all()):
            values = rate_of(values, _denominators(new, self.per, stamps))
        if len(stamps) == 0:
            raise InputError("There are no new rows. Give at least one.")
        table = {
            name: _as_column(column_of(new, name, "model's"), stamps, name == self.per)
            for name in self.rows.columns
            if name in new
        }
        rows = Rows.at(_as_stamps(stamps), self.rows.clock, table, self.rows)
        return Sample(stamps, rows, values, self.time, self.value, per=self.per)

    def stamps_in(self, frame: pd.DataFrame) -> pd.Index:
        """The times of later rows: in the fit's time column, in another column of dates, or the index."""
        time = self.time if self.time in frame.columns else None
        if time is None and self.rows.clock.has_calendar:
            time = time_column(frame)
        return frame.index if time is None else pd.Index(column_of(frame, time, "time"))

    def following(self, count: int) -> pd.Index:
        """The timestamps of the next rows."""
        return self.rows.clock.following(self.rows.stamps[[self.rows.time.argmax()]], count)


def check_timezone(name: object) -> None:
    try:
        ZoneInfo(name)  # type: ignore[arg-type]
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError) as error:
        hint = suggestion(name, available_timezones())
        remedy = hint if hint.startswith("Did") else 'Use a name like "Europe/Paris".'
        raise InputError(f"There is no time zone {name!r}. {remedy}") from error


def _as_series(data: Any) -> pd.Series:
    if isinstance(data, pd.Series):
        return data
    values = data if isinstance(data, np.ndarray) else np.asarray(data, dtype=object)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise InputError(
            f"Expected a Series, a DataFrame or a one-dimensional array, not {type(data).__name__} of shape "
            f"{values.shape}. Give several series to decompose_many(), as a long table."
        )
    return pd.Series(values)


def time_column(frame: pd.DataFrame) -> Hashable | None:
    """The column that holds the times if none is named, or None for the index."""
    if is_calendar(frame.index):
        return None
    dated = [
        name
        for name, column in frame.items()
        if infer_dtype(column) in ("datetime64", "datetime", "date", "period")
    ]
    if len(dated) > 1:
        raise InputError(f"The columns {dated} all hold dates. Choose one with `time=`.")
    return dated[0] if dated else "ds" if "ds" in frame.columns else None


def value_column(frame: pd.DataFrame, taken: Sequence[Hashable | None]) -> Hashable:
    numeric = [name for name, dtype in frame.dtypes.items() if is_numeric_dtype(dtype) and name not in taken]
    if len(numeric) != 1 and "y" not in numeric:
        raise InputError(f"Name the column to decompose with `value=`. The numeric ones are {numeric}.")
    return "y" if "y" in numeric else numeric[0]


def _as_stamps(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        raise InputError(
            f"The index has several levels, {list(index.names)}. Select one series and keep only its "
            "time level, or make the levels columns and use decompose_many()."
        )
    if index.hasnans:
        raise InputError(
            f"Row {np.flatnonzero(index.isna())[0]} (from 0) has no time. Give it one, or remove it."
        )
    if isinstance(index, pd.TimedeltaIndex):
        raise InputError("The times are durations. Add them to a start date, or convert them to numbers.")
    if is_calendar(index):
        return index
    if index.dtype.kind in "iuf":
        if not np.isfinite(index.to_numpy(dtype=float)).all():
            raise InputError("A time is infinite. Correct it, or remove the row.")
        return index if isinstance(index.dtype, np.dtype) else pd.Index(index.to_numpy(), name=index.name)
    try:
        return pd.DatetimeIndex(pd.to_datetime(index.astype(object), format="ISO8601"))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The times, which start with {index[0]!r}, are not numbers, dates or ISO text in one time zone. "
            "Convert them with pandas.to_datetime, giving their format (and utc=True for mixed offsets), or "
            "read the file with str_pipeline.reading.read_table, which also knows quarters and weeks."
        ) from error


def date_layout(times: pd.Index) -> str | None:
    """The format of numbers that spell dates, like 20240131 or 202401, and skip from one year to the next."""
    if times.dtype.kind not in "iuf" or ((numbers := times.to_numpy(float)) % 1).any():
        return None
    for layout, year in (("%Y%m%d", 10_000), ("%Y%m", 100)):
        if 1000 <= numbers.min() // year < numbers.max() // year < 3000:
            dates = pd.to_datetime(numbers.astype(np.int64).astype(str), format=layout, errors="coerce")
            return None if dates.hasnans else layout
    return None


def _as_numbers(series: pd.Series, what: str, index: pd.Index) -> Floats:
    if series.dtype.kind in "mMc":
        raise InputError(f"{what} holds {series.dtype} values. Convert them to real numbers.")
    if not is_numeric_dtype(series.dtype):
        converted = pd.to_numeric(series.astype(object), errors="coerce")
        if len(bad := np.flatnonzero(converted.isna() & series.notna())):
            raise InputError(
                f"{what} has {series.iloc[bad[0]]!r} at {index[bad[0]]}, which is not a number. Correct it, "
                "or make it NaN if it is missing."
            )
        series = converted
    values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if len(bad := np.flatnonzero(np.isinf(values))):
        raise InputError(
            f"{what} is infinite at {index[bad[0]]}. Correct it, or make it NaN if it is missing."
        )
    return values


def _denominators(frame: pd.DataFrame, per: str, index: pd.Index) -> Floats:
    denominators = _as_numbers(column_of(frame, per, "`per`"), f"The denominator {per!r}", index)
    if len(bad := np.flatnonzero(denominators < 0)):
        raise InputError(
            f"The denominator {per!r} is {denominators[bad[0]]:g} at {index[bad[0]]}, and cannot be "
            "negative. Correct it, or make it NaN if it is missing."
        )
    return denominators


def _as_column(series: pd.Series, index: pd.Index, is_numeric: bool) -> np.ndarray:
    """Text and categories become objects, for the terms that take labels. All else becomes floats."""
    labelled = isinstance(series.dtype, pd.CategoricalDtype) or "string" in infer_dtype(series, skipna=True)
    if labelled and not is_numeric and series.notna().any():
        return np.array([None if pd.isna(label) else str(label) for label in series], dtype=object)
    return _as_numbers(series, f"Column {series.name!r}", index)
