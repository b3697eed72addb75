"""A series' forecast, and the log of earlier ones from which its accuracy is measured."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.spec.sections import Forecast
from str_pipeline.stages.stamps import positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Cell

BOUNDED = ("forecast", "forecast_lower", "forecast_upper")
LOGGED = ("origin", "horizon", "position", *BOUNDED, "level", "y")
# The log follows this many horizons at most, spaced ever wider, and this many outcomes of each.
HORIZONS_LOGGED = 12
OUTCOMES_LOGGED = 50

Forecaster = Callable[[int, pd.DataFrame | None, float], pd.DataFrame]
"""The `forecast` method of a fit or a monitor."""


def forecast(forecaster: Forecaster, settings: Forecast, unseen: pd.DataFrame, last: float) -> pd.DataFrame:
    """Forecast the steps after the position `last`. `unseen` are the rows after the forecaster's own."""
    future = unseen if unseen.shape[1] > 2 else None
    if future is not None and future.empty:
        columns = ", ".join(future.columns[2:])
        raise InputError(f"It needs the future of {columns}. Add rows with those after its last value.")
    steps = settings.horizon + int((positions(unseen["ds"]) <= last).sum())
    while True:
        table = forecaster(steps, future, settings.level)
        ahead = int((positions(table.index) > last).sum())
        if ahead >= settings.horizon:
            return table.iloc[steps - ahead :].head(settings.horizon)
        # The new rows have gaps, so there are more steps to cross than rows.
        steps += settings.horizon - ahead + (0 if ahead else steps // 2)


def logged(log: Cell, rows: pd.DataFrame, newest: pd.DataFrame | None, level: float) -> bytes:
    """Update the log with the values that `rows` now have, and add the `newest` forecast from their end."""
    at, values = positions(rows["ds"]), rows["y"].to_numpy(float)
    stored = formats.from_stream(log) if log else None
    old = {name: stored[name].to_numpy().copy() if stored else np.empty(0) for name in LOGGED}
    found = np.minimum(np.searchsorted(at, old["position"]), len(at) - 1)
    is_read = old["position"] >= at[0]
    old["y"][is_read] = np.where(at[found] == old["position"], values[found], np.nan)[is_read]

    new = dict.fromkeys(LOGGED, np.empty(0))
    if newest is not None:
        horizons = np.unique(np.geomspace(1, len(newest), HORIZONS_LOGGED).round())
        chosen = newest.iloc[horizons.astype(int) - 1]
        constants = {"origin": at[-1], "level": level, "y": np.nan}
        new = {name: np.full(len(chosen), value) for name, value in constants.items()}
        new |= {"horizon": horizons, "position": positions(chosen.index)}
        new |= {name: chosen[name].to_numpy(float) for name in BOUNDED}
    is_kept = old["origin"] < at[-1]  # A forecast from the same origin is replaced.
    for horizon in np.unique(old["horizon"]):
        past = np.flatnonzero((old["horizon"] == horizon) & (old["position"] <= at[-1]))
        is_kept[past[:-OUTCOMES_LOGGED]] = False
    return formats.to_stream(pa.table({name: np.append(old[name][is_kept], new[name]) for name in LOGGED}))
