"""Tables from other libraries, and long tables that hold several series."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.column_order import merged_order

ID = "unique_id"
# A table is taken for several series if at least this share of its rows repeats a time.
LEAST_REPEATED = 0.2
# What NumPy, SciPy and the solvers raise when a series' numbers defeat them.
NUMERICAL_ERRORS = (ArithmeticError, RuntimeError, ValueError)

Result = TypeVar("Result")
Id: TypeAlias = Hashable | list[Any]
"""The column that tells series apart, or a list of them. With a list, the series' names are tuples."""


class Table(NamedTuple):
    """Columns of numbers on an index. Building a frame would be much of a short series' cost."""

    rows: pd.Index
    columns: dict[str, Any]

    @classmethod
    def joined(cls, tables: Sequence["Table"]) -> "Table":
        """One table under another. A column that some of them lack is NaN there."""
        if len(tables) == 1:
            return tables[0]
        columns = {
            name: np.concatenate(
                [own[name] if name in own else np.full(len(rows), np.nan) for rows, own in tables]
            )
            for name in merged_order(table.columns for table in tables)
        }
        return cls(tables[0].rows.append([table.rows for table in tables[1:]]), columns)

    def take(self, rows: slice) -> "Table":
        if range(len(self.rows))[rows] == range(len(self.rows)):
            return self
        return Table(self.rows[rows], {name: cells[rows] for name, cells in self.columns.items()})

    def frame(self) -> pd.DataFrame:
        """For columns of floats. The frame shares nothing that could be changed through it."""
        values = np.array(list(self.columns.values()), dtype=float)
        return pd.DataFrame(values.T, self.rows.view(), _labels(*self.columns).copy(deep=True), copy=False)


@lru_cache(maxsize=64)
def _labels(*names: str) -> pd.Index:
    """An index of text takes longer to build than the rest of a short series' table."""
    return pd.Index(names)


def as_pandas(data: Any) -> Any:
    """Converts the tables and columns of Polars, Arrow and all else that offers Arrow's interface."""
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):
        data = data.collect()
    is_arrow = any(hasattr(type(data), name) for name in ("__arrow_c_stream__", "__arrow_c_array__"))
    if isinstance(data, pd.DataFrame | pd.Series) or not is_arrow:
        return data
    if not hasattr(data, "to_pandas"):
        data = pa.table(data)
    converted = data.to_pandas()
    # A bare column has no times, like an array.
    return converted.to_numpy() if isinstance(converted, pd.Series) else converted


def column_of(frame: pd.DataFrame, name: Hashable, role: str) -> pd.Series:
    if not isinstance(name, Hashable):
        raise InputError(f"The {role} column is given by its name, not by a {type(name).__name__}.")
    if name not in frame.columns:
        remedy = suggestion(name, frame.columns) if len(frame.columns) else "Pass a DataFrame that has it."
        raise InputError(f"The {role} column {name!r} is not in the data. {remedy}")
    if isinstance(column := frame[name], pd.DataFrame):
        raise InputError(f"The data has several columns named {name!r}. Rename all but one.")
    return column


def series_keys(frame: pd.DataFrame, times: pd.Index, taken: Collection[Hashable]) -> tuple[Hashable, ...]:
    """The columns that tell apart the rows at each time, if there are many such rows and columns that do."""
    if times.is_unique or times.duplicated().mean() < LEAST_REPEATED:
        return ()
    codes = {
        name: pd.factorize(column.astype(str))[0]
        for name, column in frame.items()
        if name not in taken and column.dtype.kind not in "fcmM"
    }
    labels = sorted(
        (name for name in codes if 0 < codes[name].max() < len(frame) / 2), key=lambda name: codes[name].max()
    )
    for keys in [*((name,) for name in labels), tuple(labels)]:
        if keys and pd.MultiIndex.from_arrays([times, *map(codes.get, keys)]).duplicated().mean() < 0.01:
            return keys
    return ()


def key_columns(id: Id) -> list[Hashable]:
    return id if isinstance(id, list) else [id]


def split_series(data: Any, id: Id, columns: Collection[str]) -> dict[Hashable, pd.DataFrame]:
    """Split a long table by `id`, in order of appearance. A key stays only if it is among `columns`."""
    if not isinstance(data, pd.DataFrame):
        raise InputError("`id` is the name of one column of a DataFrame. Leave it out for a single series.")
    keys = key_columns(id)
    if not keys or not all(isinstance(key, Hashable) for key in keys) or len(set(keys)) < len(keys):
        raise InputError(f"`id` is the name of a column, or a list of different ones, not {id!r}.")
    for key in keys:
        if len(unnamed := np.flatnonzero(column_of(data, key, "id").isna())):
            raise InputError(f"Row {unnamed[0]} (from 0) has no {key!r}. Give it one, or remove it.")
    if data.empty:
        raise InputError("The table has no rows. Give at least one series.")
    kept = data.drop(columns=[key for key in keys if key not in columns])
    cells = [data[key].to_numpy() for key in keys]
    return dict(iter(kept.groupby(cells if isinstance(id, list) else cells[0], sort=False, observed=True)))


def result_or_reason(work: Callable[[pd.DataFrame], Result], rows: pd.DataFrame) -> Result | str:
    """A failure in one series must not cost the others their results."""
    try:
        return work(rows)
    except InputError as error:
        return str(error)
    except NUMERICAL_ERRORS as error:
        return f"{type(error).__name__}: {error}"


def long_table(tables: Mapping[Hashable, pd.DataFrame], id: Id = ID) -> pd.DataFrame:
    return with_ids(stacked(tables.values()), id, {name: len(part) for name, part in tables.items()})


def stacked(tables: Collection[pd.DataFrame]) -> pd.DataFrame:
    """One table under another. A column that some of them lack is NaN there."""
    # Empty tables would turn the columns' types to `object`.
    filled = [table for table in tables if len(table)] or list(tables)[:1]
    return pd.concat(filled, ignore_index=True)[merged_order(table.columns for table in filled)]


def with_ids(table: pd.DataFrame, id: Id, counts: Mapping[Any, int]) -> pd.DataFrame:
    """Put the key columns in front of a table that has this many rows of each series."""
    for place, key in reversed(list(enumerate(key_columns(id)))):
        cells = [name[place] for name in counts] if isinstance(id, list) else list(counts)
        with_key(table, key, pd.Series(cells).repeat(list(counts.values())).array)
    return table


def with_key(table: pd.DataFrame, name: Hashable, values: Any) -> pd.DataFrame:
    if name in table.columns:
        raise InputError(f"The results have a column {name!r} of their own. Rename that column of the data.")
    table.insert(0, name, values)
    return table
