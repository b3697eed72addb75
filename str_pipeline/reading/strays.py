"""Finds stamps that lie far from the rest of their series, as a mistyped year does."""

import numpy as np
import pandas as pd

from str_pipeline.reading.cells import Cells
from str_pipeline.reading.notes import Notes
from str_pipeline.reading.stamps import elapsed

_LEAST_ROWS = 6
_VAST_IN_STEPS = 1_000_000
_FAR_IN_SPANS = 5
_FAR_IN_STEPS = 1000
_ALWAYS_TOO_FAR_IN_STEPS = 500_000


def find_strays(long: pd.DataFrame, cells: Cells, notes: Notes) -> dict[int, str]:
    """Return the reason to fail each series that a stray stamp would stretch into a mostly empty grid.

    The bulk of a series is all but the outer 2% of its rows at each end. A stamp that is further from the
    bulk than the bulk is long gets a warning; one that is very much further fails the series.
    """
    series = long["series"].to_numpy()
    starts = np.flatnonzero(np.diff(series, prepend=-1))
    sizes = np.diff(starts, append=len(series))
    reasons = _vast_gaps(long, starts, sizes, cells)
    starts, sizes = starts[sizes >= _LEAST_ROWS], sizes[sizes >= _LEAST_ROWS]
    ends, outer = starts + sizes - 1, np.maximum(1, sizes // 50)
    stamps = long["ds"]
    time = elapsed(stamps).astype(float)
    low, high = time[starts + outer], time[ends - outer]
    before, after = low - time[starts], time[ends] - high
    distance, span = np.maximum(before, after), high - low
    distance[distance < _least_slip(stamps)] = 0
    step = span / (sizes - 2 * outer - 1)

    suspects = np.flatnonzero((span > 0) & ((distance > span) | (distance > _ALWAYS_TOO_FAR_IN_STEPS * step)))
    warned = False
    for i in suspects:
        at = starts[i] if before[i] > after[i] else ends[i]
        bulk = f"{stamps.iloc[starts[i] + outer[i]]} to {stamps.iloc[ends[i] - outer[i]]}"
        finding = (
            f"The time {stamps.iloc[at]} in {cells.where(long['row'].iloc[at])} is far from the rest of its "
            f"series, which is mostly from {bulk}."
        )
        steps = distance[i] / step[i]
        if steps > _ALWAYS_TOO_FAR_IN_STEPS or (
            steps > _FAR_IN_STEPS and distance[i] > _FAR_IN_SPANS * span[i]
        ):
            reasons[int(series[at])] = f"{finding} Is the year mistyped? Correct the row, or delete it."
        elif not warned:
            notes.warn(f"{finding} Check its year.")
            warned = True
    return reasons


def _least_slip(stamps: pd.Series) -> float:
    """The least distance, in microseconds, by which a wrong year moves a stamp. Shorter gaps are ordinary."""
    return 180 * 86_400e6 if stamps.dtype.kind == "M" else 0.0


def _vast_gaps(long: pd.DataFrame, starts: np.ndarray, sizes: np.ndarray, cells: Cells) -> dict[int, str]:
    """Find series with a gap of a million ordinary steps, as when a block of rows has the wrong year."""
    if long.empty:
        return {}
    gaps = np.diff(elapsed(long["ds"]).astype(float), prepend=0)
    gaps[starts] = 0
    widest = np.maximum.reduceat(gaps, starts)
    others = np.add.reduceat(gaps, starts) - widest
    reasons = {}
    for i in np.flatnonzero(
        (others > 0)
        & (widest >= _least_slip(long["ds"]))
        & (sizes > 3)
        & (widest * (sizes - 2) > _VAST_IN_STEPS * others)
    ):
        at = starts[i] + int(np.argmax(gaps[starts[i] : starts[i] + sizes[i]]))
        before, after = (f"{long['ds'].iloc[j]} in {cells.where(long['row'].iloc[j])}" for j in (at - 1, at))
        reasons[int(long["series"].iloc[at])] = (
            f"The time jumps from {before} to {after}, over a million steps. Is a year mistyped? "
            "Correct the rows, or make two series of them."
        )
    return reasons
