"""A sample in a saved file: a table of its rows, and the keys that restore its timestamps."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.data.clock import Clock
from str_core.data.rows import Calendar, Rows
from str_core.data.sample import Sample
from str_core.formats.files import as_tuples


def encode(sample: Sample, calendars: Sequence[Calendar]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keys for the JSON member, and the columns for the Parquet one."""
    stamps = sample.rows.stamps
    names = {"time": sample.time, "value": sample.value, "index": sample.index.name}
    keys = {
        "clock": asdict(sample.rows.clock),
        "names": {role: _name(name) for role, name in names.items()},
        "period_frequency": stamps.freqstr if isinstance(stamps, pd.PeriodIndex) else None,
        "stamp_unit": getattr(stamps, "unit", None),
        "calendars": [calendar._asdict() for calendar in calendars],
    }
    columns = {
        "stamp": stamps.to_timestamp() if isinstance(stamps, pd.PeriodIndex) else stamps,
        "value": sample.values,
    }
    if sample.index.dtype != stamps.dtype:
        columns["index"] = sample.index.astype(str) if sample.index.inferred_type == "mixed" else sample.index
    return keys, columns | {f"column:{name}": values for name, values in sample.rows.columns.items()}


def decode(keys: dict[str, Any], table: pa.Table, column_names: Sequence[str], per: str | None) -> Sample:
    names = as_tuples(keys["names"])
    stamps = pd.Index(table["stamp"].to_pandas()).rename(names["index"])
    if zone := getattr(table["stamp"].type, "tz", None):
        stamps = stamps.tz_convert(zone)  # Under pandas 2, Arrow has its own type of fixed offset.
    if keys["stamp_unit"] is not None:
        stamps = stamps.as_unit(keys["stamp_unit"])
    if keys["period_frequency"] is not None:
        stamps = stamps.to_period(keys["period_frequency"])
    index = stamps
    if "index" in table.column_names:
        index = pd.Index(table["index"].to_pandas()).rename(names["index"])
    columns = {name: table[f"column:{name}"].to_numpy() for name in column_names}
    rows = Rows.at(stamps, Clock(**as_tuples(keys["clock"])), columns)
    rows = replace(rows, calendars=tuple(Calendar(**as_tuples(one)) for one in keys.get("calendars", ())))
    return Sample(index, rows, table["value"].to_numpy(), names["time"], names["value"], per=per)


def _name(name: object) -> object:
    if isinstance(name, tuple):
        return [_name(part) for part in name]
    name = name.item() if isinstance(name, np.generic) else name
    return name if name is None or isinstance(name, str | int | float) else str(name)
