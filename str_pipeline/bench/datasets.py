"""Reads the real series from a folder that the user names. None ships with the package."""

from pathlib import Path

import pandas as pd

from str_core import InputError

ELECTRICITY, GROCERY, HOURLY_LOAD = "electricity.csv", "grocery.csv", "AEP_hourly.csv"
# The first column holds the times, and the others numbers or flags.
COLUMNS = {
    ELECTRICITY: ("ds", "demand", "temperature", "working_day"),
    GROCERY: ("month", "turnover"),
    HOURLY_LOAD: ("Datetime", "AEP_MW"),
}


def read_dataset(folder: Path, name: str) -> pd.DataFrame:
    """The file's columns, on a sorted index of its times."""
    path, (time, *values) = folder / name, COLUMNS[name]
    remedy = f"It should be a CSV file with the columns {', '.join(COLUMNS[name])}."
    if not path.is_file():
        raise InputError(f"There is no {path}. {remedy}")
    try:
        table = pd.read_csv(path, usecols=[time, *values])
        stamps = pd.DatetimeIndex(pd.to_datetime(table[time], format="ISO8601"))
        table = table[values].astype(float)
    except ValueError as error:
        raise InputError(f"Cannot read {path}: {str(error).splitlines()[0]} {remedy}") from error
    if table.empty:
        raise InputError(f"{path} has no rows. {remedy}")
    return table.set_axis(stamps).sort_index(kind="stable")


def read_plain(path: Path, columns: list[str]) -> pd.DataFrame:
    """A table that a program wrote, as Parquet or CSV. It must have the `columns`."""
    try:
        names = dict.fromkeys(("group", "unique_id", "method"), str)
        table = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path, converters=names)
        if absent := [name for name in columns if name not in table]:
            raise ValueError(f"it has no column {absent[0]!r}")
    except (OSError, ValueError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"Cannot read {path}: {reason}. It needs the columns {', '.join(columns)}."
        ) from error
    return table.astype({name: str for name in names if name in table})
