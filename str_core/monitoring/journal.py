"""The latest rows of a live series, with their scores and what can be learnt from them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.clock import is_calendar, moments
from str_core.data.rates import reported
from str_core.data.sample import Sample
from str_core.monitoring.scores import Scores


def positions(stamps: pd.Index) -> Floats:
    """Convert timestamps to positions: microseconds since 1970, or numeric times as they are."""
    return (moments(stamps, None).instant if is_calendar(stamps) else stamps.to_numpy()).astype(float)


def stamps_at(places: Sequence[float] | Floats, dtype: Any) -> pd.Index:
    """The inverse of `positions`."""
    if isinstance(dtype, np.dtype) and dtype.kind != "M":
        numbers = pd.Index(places, dtype=float)
        # Later times may have fractions, although those of the history had none.
        return numbers if dtype.kind in "iu" and (numbers.to_numpy() % 1).any() else numbers.astype(dtype)
    stamps = pd.DatetimeIndex(np.array(places, dtype=np.int64).view("M8[us]"))
    if isinstance(dtype, pd.PeriodDtype):
        return stamps.to_period(dtype.freq)
    return (stamps.tz_localize("UTC") if isinstance(dtype, pd.DatetimeTZDtype) else stamps).astype(dtype)


class Batch(NamedTuple):
    """Rows as they were given, in order of time."""

    at: Floats
    """The rows' positions in time."""
    values: Floats
    columns: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, sample: Sample, names: Sequence[str]) -> "Batch":
        """Take the rows in the sample's order. The caller must sort them by time."""
        columns = {name: sample.rows.raw(name) for name in names}
        return cls(positions(sample.rows.stamps), sample.values, columns)

    def take(self, rows: Ints | Bools | slice) -> "Batch":
        columns = {name: one[rows] for name, one in self.columns.items()}
        return Batch(self.at[rows], self.values[rows], columns)

    def followed_by(self, later: "Batch") -> "Batch":
        columns = {name: _joined(one, later.columns[name]) for name, one in self.columns.items()}
        return Batch(np.append(self.at, later.at), np.append(self.values, later.values), columns)

    def is_reported(self, per: str | None) -> Bools:
        return reported(self.values, self.columns, per)

    def find(self, at: Floats) -> Ints:
        """The last row at each of these positions, or -1."""
        rows = np.searchsorted(self.at, at, side="right") - 1
        return np.where(self.at[rows] == at, rows, -1)

    def equals(self, other: "Batch") -> Bools:
        pairs = [(one, other.columns[name]) for name, one in self.columns.items()]
        pairs.append((self.values, other.values))
        return np.all([(one == two) | (pd.isna(one) & pd.isna(two)) for one, two in pairs], axis=0)


class Residuals(NamedTuple):
    """What later refits need from each row, on the scale on which it was scored and whatever the settings."""

    expected: Floats
    level: Floats
    unit: Floats
    error: Floats
    """For a row of the history, the error is enlarged to what it would have been on an unseen row."""
    cleaned: Floats
    """The value in the data's units, drawn in to a few standard deviations so that it cannot bend a refit."""
    onset: Floats
    """For a flagged row, the step at which its departure began. It is NaN for the others."""
    excused: Bools
    """Whether the row is far from expected in a way that was allowed for."""
    barred: Bools
    unseen: Bools
    """As in `Inputs` and `Pattern`."""


class Journal(NamedTuple):
    rows: Batch
    scores: Scores
    residuals: Residuals

    def take(self, which: Ints | Bools | slice) -> "Journal":
        residuals = Residuals._make(values[which] for values in self.residuals)
        return Journal(self.rows.take(which), self.scores.take(which), residuals)

    @classmethod
    def joined(cls, parts: Sequence["Journal"]) -> "Journal":
        rows, scores, residuals = zip(*parts, strict=True)
        columns = map(np.concatenate, zip(*residuals, strict=True))
        return cls(reduce(Batch.followed_by, rows), Scores.joined(scores), Residuals(*columns))

    def until(self, position: float) -> "Journal":
        return self.take(slice(np.searchsorted(self.rows.at, position, side="right")))

    @property
    def observed(self) -> Ints:
        """The rows that had a value and all their inputs."""
        return np.flatnonzero(~np.isnan(self.residuals.error))


def _joined(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Join two columns. A column of labels that is all empty in one batch has been read there as numbers."""
    joined = np.append(earlier, later)
    if earlier.dtype != later.dtype:
        joined[pd.isna(joined)] = None
    return joined
