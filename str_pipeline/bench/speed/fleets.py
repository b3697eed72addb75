"""Fleets of real monthly series, as long tables."""

from itertools import count, islice
from pathlib import Path

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.bench.real.corpus import FORECASTS, Corpus

FLEET_FILE = FORECASTS.series_file
SERIES, MONTHS = 1000, 120


def of_many_lengths(folder: Path) -> pd.DataFrame:
    """The group `monthly` of the real series."""
    table = Corpus(folder, ["monthly"]).series(FORECASTS)[["unique_id", "ds", "y"]]
    if table.empty:
        raise InputError(f"{folder / FLEET_FILE} has no group 'monthly'. Add one, or leave these rows out.")
    return table


def of_equal_stamps(folder: Path) -> pd.DataFrame:
    """Ten-year windows of the series that are long enough, a year apart, and all moved to the same dates."""
    series = [y.to_numpy() for _, y in of_many_lengths(folder).groupby("unique_id", sort=False)["y"]]
    if not (series := [y for y in series if len(y) >= MONTHS]):
        raise InputError(f"No monthly series in {folder / FLEET_FILE} has {MONTHS} rows. Add a longer one.")
    windows = (y[12 * year % (len(y) - MONTHS + 1) :][:MONTHS] for year in count() for y in series)
    return pd.DataFrame(
        {
            "unique_id": np.repeat(np.arange(SERIES), MONTHS),
            "ds": np.tile(pd.date_range("2010-01-01", periods=MONTHS, freq="MS"), SERIES),
            "y": np.concatenate(list(islice(windows, SERIES))),
        }
    )
