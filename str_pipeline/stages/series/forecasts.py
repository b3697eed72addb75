"""A series' forecast, and the log of earlier ones from which its accuracy is measured."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_core.data.tables import Table
from str_core.inference.forecasting import forecast_table
from str_core.inference.state import FittedState
from str_pipeline.stages.series import fits
from str_pipeline.stages.series.components import as_stream
from str_pipeline.stages.series.task import Task
from str_pipeline.stages.series.watching import Watch
from str_pipeline.stages.stamps import positions
from str_pipeline.storage import formats

BOUNDED = ("forecast", "forecast_lower", "forecast_upper")
LOGGED = ("origin", "horizon", "position", *BOUNDED, "level", "y")
# The log follows this many horizons at most, spaced ever wider, and this many outcomes of each.
HORIZONS_LOGGED = 12
OUTCOMES_LOGGED = 50

Log = dict[str, np.ndarray]


def made(current: fits.Current, watch: Watch | None) -> Table:
    """Forecast the steps after the last row, or with totals after the last of any series."""
    state, end = _up_to_date(current, watch)
    ahead = partial(_ahead, current.task, end)
    return current.loan.forecast(ahead, None) if current.loan else ahead(None, state)


def _ahead(task: Task, end: float, damping: float | None, state: FittedState) -> Table:
    settings, last, future = (
        task.settings.forecast,
        task.job.last if task.job.front is None else task.job.front,
        None,
    )
    assert settings is not None
    columns = ", ".join(name for name in task.settings.model.future_columns if name in task.given)
    if columns and (future := task.given[positions(task.given["ds"]) > end]).empty:
        raise InputError(f"It needs the future of {columns}. Add rows with those after its last value.")
    steps = settings.horizon + int((task.at > end).sum())
    while True:
        table = forecast_table(state, steps, future, settings.level, damping)
        ahead = int((positions(table.rows) > last).sum())
        if ahead >= settings.horizon:
            return table.take(slice(steps - ahead, steps - ahead + settings.horizon))
        # The empty rows have gaps, so there are more steps to cross than rows.
        steps += settings.horizon - ahead + (0 if ahead else steps // 2)


def _up_to_date(current: fits.Current, watch: Watch | None) -> tuple[FittedState, float]:
    """The series' model on the newest rows, and the position at which those end."""
    task, fit = current.task, current.fit
    if task.job.is_between_refits:
        assert watch is not None
        return watch.monitor.stream.current_fit(with_open_event=True).state, task.last_value
    assert fit is not None
    return (fits.refit(fit.model, task) if len(task.at[current.unseen]) else fit).state, task.job.last


def logged(task: Task, newest: Table | None) -> Log:
    """Update the log with the values that the rows now have, and add the `newest` forecast from their end."""
    if not (settings := task.settings.forecast):
        return {}
    at, stored = task.at, task.before.past_forecasts and formats.from_stream(task.before.past_forecasts)
    old = {name: stored[name].to_numpy().copy() if stored else np.empty(0) for name in LOGGED}
    found = np.minimum(np.searchsorted(at, old["position"]), len(at) - 1)
    is_read = old["position"] >= at[0]
    old["y"][is_read] = np.where(at[found] == old["position"], task.y[found], np.nan)[is_read]
    if task.published is not None:
        places = pd.Index(positions(task.published["ds"])).get_indexer(old["position"])
        was_published = (old["origin"] == task.before.last) & (places >= 0)
        for name in BOUNDED:
            old[name][was_published] = task.published[name].to_numpy()[places[was_published]]

    new = dict.fromkeys(LOGGED, np.empty(0))
    if newest is not None:
        steps = _steps_logged(len(newest.rows))
        constants = {"origin": at[-1], "level": settings.level, "y": np.nan}
        new = {name: np.full(len(steps), value) for name, value in constants.items()}
        new |= {"horizon": steps + 1.0, "position": positions(newest.rows)[steps]}
        new |= {name: newest.columns[name][steps] for name in BOUNDED}
    is_kept = old["origin"] < at[-1]  # A forecast from the same origin is replaced.
    for horizon in np.unique(old["horizon"]) if len(is_kept) > OUTCOMES_LOGGED else ():
        past = np.flatnonzero((old["horizon"] == horizon) & (old["position"] <= at[-1]))
        is_kept[past[:-OUTCOMES_LOGGED]] = False
    return {name: np.append(old[name][is_kept], new[name]) for name in LOGGED}


@cache
def _steps_logged(horizon: int) -> np.ndarray:
    return np.unique(np.geomspace(1, horizon, HORIZONS_LOGGED).round()).astype(int) - 1


def fields(task: Task, forecast: Table | None, log: Log) -> dict[str, Any]:
    cells = {"forecast": b"", "past_forecasts": formats.to_stream(pa.table(log)) if log else b""}
    if forecast:
        horizons = np.arange(1, len(forecast.rows) + 1)
        origins = pa.repeat(pa.array(task.stamps[-1:])[0], len(horizons))
        cells["forecast"] = as_stream(forecast, origin=origins, horizon=horizons)
    return cells
