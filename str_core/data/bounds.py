"""The limits that a series' values cannot pass, and whether they are counts."""

import math
from typing import TypeAlias

import numpy as np

from str_core.base.arrays import Bools, Floats, median
from str_core.base.errors import InputError
from str_core.base.plain import as_number

Bounds: TypeAlias = tuple[float | None, float | None] | str | None
"""(low, high) with None for a side without a limit; None for no limits; or "auto"."""

# Above this median, counts are near enough to continuous.
LARGEST_SPARSE_MEDIAN = 3
FEWEST_SEPARATE_DEMANDS, FEWEST_ACTIVE_ROWS = 8, 5


def as_bounds(given: object) -> Bounds:
    if given is None or (isinstance(given, str) and given == "auto"):
        return given
    if isinstance(given, tuple | list) and len(given) == 2:
        low, high = (
            default if end is None else as_number(end)
            for end, default in zip(given, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low if math.isfinite(low) else None, high if math.isfinite(high) else None
    raise InputError(
        f'`bounds` is {given!r}. Give (low, high) with low below high and None for an open side, or "auto".'
    )


def limits(bounds: Bounds, values: Floats) -> tuple[float, float]:
    """Return the bounds as two numbers. "auto" is a lower limit of 0 if no value is negative."""
    if isinstance(bounds, str):
        return -math.inf if np.any(values < 0) else 0.0, math.inf
    low, high = bounds or (None, None)
    return -math.inf if low is None else low, math.inf if high is None else high


def are_sparse_counts(values: Floats) -> bool:
    lowest = values.min()
    if not 0 <= lowest <= 1 or lowest == values.max():
        return False
    return bool(np.all(values == np.rint(values)) and median(values) <= LARGEST_SPARSE_MEDIAN)


def active_rows(y: Floats) -> Bools:
    """Select all rows, or for an intermittent series only those that differ from its usual value."""
    active = y != np.sort(y)[len(y) // 2]
    count = np.count_nonzero(active)
    if 2 * count < len(y):
        demands = np.count_nonzero(np.diff(active, prepend=False) & active)
        if demands >= FEWEST_SEPARATE_DEMANDS or (
            demands >= 3 and count >= max(len(y) / 20, FEWEST_ACTIVE_ROWS)
        ):
            return active
    return np.ones(len(y), dtype=bool)
