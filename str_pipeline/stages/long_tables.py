"""Frames of several series, with `unique_id`, `ds` and `y`, in order of series and time."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd


def rows_by_series(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    return frame.groupby("unique_id", sort=False).indices


def series_with_values(frame: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Give each series that has a value: its name, its rows with values, and all its rows."""
    has_value = frame["y"].notna().to_numpy()
    for name, rows in rows_by_series(frame).items():
        if len(valued := rows[has_value[rows]]):
            yield name, valued, rows


def up_to_last_value(rows: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """A series' rows without the empty ones at their end. `has_value` is of the whole frame."""
    return rows[: np.flatnonzero(has_value[rows]).max(initial=-1) + 1]


def model_data(frame: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """The times, the values, and those of a model's `columns` that the frame has."""
    return frame[list(dict.fromkeys(["ds", "y", *(name for name in columns if name in frame)]))]


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join the frames, sorted by series and otherwise in the order given.

    Empty frames do not set the types.
    """
    frames = list(frames)
    whole = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    return whole.sort_values("unique_id", kind="stable", ignore_index=True)
