"""A forecast for all leaves at once, from the same places in the last few turns of a cycle."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.rates import rate_of

# A trend needs this many rows that can be compared with one a turn before.
FEWEST_FOR_TREND = 4
# A value this many robust deviations from its usual one is left out, as an earlier incident.
OUTLYING = 4.0


class Cycle(NamedTuple):
    steps: Ints
    """Each time, in steps."""
    length: int
    turns: int
    """How many to look back."""
    has_trend: bool
    is_sure: bool
    """False if the history is too short to show that the pattern, or the trend, is more than chance."""


class Forecast(NamedTuple):
    values: Floats
    """(window's times, leaves), and NaN where a leaf has no value at that place in the cycle."""
    squares: Floats
    """For each leaf, `freedom` times the variance of the error of the window's weighted sum."""
    freedom: Floats


def from_turns(values: Floats, weights: Floats, cycle: Cycle, window: slice, are_counts: bool) -> Forecast:
    """The mean of each place in the turns before the window, moved along the leaf's trend.

    `values` and `weights` are (times, leaves), and an unknown value has no weight.
    """
    ahead, phases = np.divmod(cycle.steps - cycle.steps[window.start], cycle.length)
    past = np.flatnonzero(ahead[: window.start] >= -cycle.turns)
    places = np.unique(phases[np.r_[past, window]], return_inverse=True)[1]
    then, now = places[: len(past)], places[len(past) :]
    # These are (turns, places, leaves), with the latest turn first.
    ages = np.arange(max(-ahead[past].min(initial=0), 1))[:, None, None]
    cells, masses = np.zeros((2, len(ages), places.max() + 1, values.shape[1]))
    at = np.maximum(-1 - ahead[past], 0), then
    masses[at], cells[at] = weights[past], np.nan_to_num(values[past])
    cells[masses == 0] = np.nan

    is_signed = (cells < 0).any(axis=(0, 1))
    slopes = np.zeros(cells.shape[1:])
    if cycle.has_trend and len(past) - len(np.unique(then)) >= FEWEST_FOR_TREND:
        slopes = _slopes(cells, masses)
    cells += ages * slopes
    masses *= ~_is_outlying(cells, masses, are_counts)
    usual = _mean(cells, masses)

    forecast = usual[now] + (ahead[window, None] + 1) * slopes[now]
    # A falling line must not take a leaf that was never negative to zero.
    forecast = np.where(is_signed, forecast, np.maximum(forecast, np.maximum(usual[now] / 4, 0)))

    # Each past turn, weighted like the window, shows how far such a sum strays.
    wanted = np.zeros(usual.shape)
    np.add.at(wanted, now, weights[window])
    strays = np.nansum((cells - usual) * np.sqrt(masses * wanted), axis=1)
    turns, visits = (masses * wanted > 0).any(axis=1).sum(axis=0), np.bincount(now).max()
    # All places share the slope, so the window's own have this part in it.
    part = slopes.any(axis=0) * len(np.unique(now)) / len(usual)
    freedom = np.maximum(turns - 1 - part, 0)
    # The error has the window's noise, and that of a fitted line, as in a regression.
    leverage = 1 + part * 3 * (len(ages) + visits) ** 2 / max(len(ages) ** 2 - 1, 1)
    inflation = 1 + visits * leverage / np.maximum(turns, 1)
    return Forecast(forecast, (strays**2).sum(axis=0) * inflation * (freedom > 0), freedom)


def _slopes(cells: Floats, masses: Floats) -> Floats:
    """The median change for each turn, over all pairs of turns. Busier places get more of it."""
    changes = [
        _mean(cells[new] - cells[old], np.minimum(masses[new], masses[old])) / (old - new)
        for new, old in combinations(range(len(cells)), 2)
    ]
    sizes = _mean(np.abs(cells), masses)
    usual = _mean(sizes, masses.sum(axis=0))
    return np.nan_to_num(_median(np.array(changes)) * sizes / np.where(usual > 0, usual, np.nan))


def _is_outlying(cells: Floats, masses: Floats, are_counts: bool) -> Bools:
    middle = _median(cells)
    distances = np.abs(cells - middle) * np.sqrt(masses)
    spread = 1.5 * np.fmax(_median(distances), _median(distances.reshape(-1, cells.shape[2])))
    # Small counts are often all alike, yet have Poisson's noise.
    spread = np.fmax(spread, are_counts * np.sqrt(np.abs(middle) + 1 / np.maximum(masses, 1)))
    return (distances > OUTLYING * spread) & (spread > 0) & ((masses > 0).sum(axis=0) > 2)


def _mean(values: Floats, weights: Floats) -> Floats:
    return rate_of(np.nansum(values * weights, axis=0), weights.sum(axis=0))


def _median(values: Floats) -> Floats:
    """Along the first axis, without the NaN. It is many times faster than `np.nanmedian`."""
    ordered, counts = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0, keepdims=True)
    return np.take_along_axis(ordered, np.concatenate([counts - 1, counts]) // 2, axis=0).mean(axis=0)
