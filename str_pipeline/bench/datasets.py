"""Reads the real series and scorers from a folder that the user names. None ships with the package."""

import runpy
from pathlib import Path
from typing import Any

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


def load_scorer(folder: Path, *data_files: str) -> dict[str, Any]:
    """Check that the folder holds the data files, run its `score.py`, and return what that defines."""
    needed = ("score.py", *data_files)
    for name in needed:
        if not (folder / name).is_file():
            raise InputError(
                f"{folder} has no {name}. Name a folder with the series and {', '.join(needed)}."
            )
    return runpy.run_path(str(folder / "score.py"))
