"""The seasonal naive forecast, and the scale that makes errors comparable between series.

Both follow Hyndman and Athanasopoulos, Forecasting: Principles and Practice, with gaps allowed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_core.inference.tables import Curve
from str_core.seasons.cycles import USUAL_CYCLES, Cycle, steps_per_turn


def usual_season_length(clock: Clock, fitted_cycles: Sequence[Cycle]) -> int:
    """The rows in the shortest cycle, or 1 if there is none.

    With dates it does not depend on the model, so that the scaled errors of different models compare.
    """
    cycles = USUAL_CYCLES if clock.has_calendar else fitted_cycles
    lengths = [round(steps_per_turn(cycle, clock)) for cycle in cycles]
    return min((length for length in lengths if length > 1), default=1)


def seasonal_naive(history: Rows, values: Floats, ahead: Rows, season_length: int) -> tuple[Curve, float]:
    """The forecast with its standard error, and the history's mean absolute seasonal difference.

    Each row gets the latest value of its season. If that is k turns old, the standard error is √k times
    the root mean square seasonal difference. A history without two such differences counts as having no
    seasons, and a season that was never observed gets the last value.
    """
    past = pd.Series(values).groupby(_slots(history, history)).mean()
    slots = np.maximum(_slots(ahead, history), 1)
    changes = (past - past.reindex(past.index - season_length).to_numpy()).dropna().to_numpy()
    if len(changes) < 2:
        season_length, changes = 1, np.diff(values[np.argsort(history.time, kind="stable")])
    latest = past.index.to_series().groupby(past.index % season_length).max()
    sources = latest.reindex(slots % season_length, fill_value=0).to_numpy()
    turns = np.ceil((slots - sources) / season_length)
    forecast = Curve(past.loc[sources].to_numpy(), np.sqrt(turns * np.mean(changes**2)))
    return forecast, float(np.abs(changes).mean())


def _slots(rows: Rows, history: Rows) -> Ints:
    """Count whole steps from the history's last row. Breaks count, so every open day is equally long."""
    clock = replace(history.clock, breaks=())
    last = clock.open_steps(history.time, history.local).max()
    return np.floor(clock.open_steps(rows.time, rows.local) - last + 0.5).astype(np.int64)
