"""Tables from other libraries, and long tables that hold several series."""

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.base.errors import InputError
from str_core.base.plain import suggestion

ID = "unique_id"
# A table is taken for several series if at least this share of its rows repeats a time.
LEAST_REPEATED = 0.2

Result = TypeVar("Result")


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


def split_series(data: Any, id: Hashable, columns: Collection[str]) -> dict[Hashable, pd.DataFrame]:
    """Split a long table by `id`, in order of appearance. The id stays only if it is among `columns`."""
    if not isinstance(data, pd.DataFrame) or not isinstance(id, Hashable):
        raise InputError("`id` is the name of one column of a DataFrame. Leave it out for a single series.")
    if id not in data:
        raise InputError(f"The id column {id!r} is not in the data. {suggestion(id, data.columns)}")
    if data.empty:
        raise InputError("The table has no rows. Give at least one series.")
    if len(unnamed := np.flatnonzero(data[id].isna())):
        raise InputError(f"Row {unnamed[0]} (from 0) has no {id!r}. Give it one, or remove it.")
    kept = data if id in columns else data.drop(columns=[id])
    return dict(iter(kept.groupby(data[id].to_numpy(), sort=False, observed=True)))


def result_or_reason(work: Callable[[pd.DataFrame], Result], rows: pd.DataFrame) -> Result | str:
    """A failure in one series must not cost the others their results."""
    try:
        return work(rows)
    except InputError as error:
        return str(error)
    except (ArithmeticError, RuntimeError, ValueError) as error:
        return f"{type(error).__name__}: {error}"


def long_table(tables: Mapping[Hashable, pd.DataFrame], id: Hashable = ID) -> pd.DataFrame:
    # Empty tables would turn the columns' types to `object`.
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    table = pd.concat(filled, ignore_index=True)
    table.insert(0, id, pd.Series(list(tables)).repeat([len(part) for part in tables.values()]).array)
    return table
