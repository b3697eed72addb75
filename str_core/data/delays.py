"""Applying a delay to a covariate, by taking a weighted mean of its past."""

import numpy as np
from scipy import special

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.data.rows import Rows

# The share of the weight that is cut off with the oldest lags.
NEGLECTED = 1e-3
MOST_STEPS = 50_000_000


def lag_weights(delay: float, shape: float) -> Floats:
    """The weights of lags 0, 1, ...: a gamma distribution, rounded down so that shape 1 is geometric."""
    scale = (delay + 0.5) / shape
    longest = np.floor(special.gammaincinv(shape, 1 - NEGLECTED) * scale)
    reached = special.gammainc(shape, (np.arange(longest + 1) + 1) / scale)
    return np.diff(reached, prepend=0.0) / reached[-1]


def delayed(rows: Rows, name: str, weights: Floats, lag: int) -> Floats:
    """The column's past is interpolated across gaps. Before its first value it is taken to be steady."""
    steps, values = rows.past(name)
    if len(steps) == 0:
        return np.full(len(rows), np.nan)
    wanted = rows.open_steps - lag
    if np.ptp(wanted) > MOST_STEPS:
        raise InputError(f"The rows span too many steps for a delay of {name!r}. Check their times.")
    grid = np.arange(np.floor(wanted.min()) - len(weights) + 1, np.ceil(wanted.max()) + 1)
    means = np.convolve(np.interp(grid, steps, values), weights, "valid")
    return np.where(
        np.isnan(rows.lagged(name, lag)), np.nan, np.interp(wanted, grid[len(weights) - 1 :], means)
    )
