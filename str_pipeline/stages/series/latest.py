"""The scores of a series' latest rows, which a pipeline with totals keeps to break their events down."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from str_core.data.tables import Table
from str_pipeline.stages.series.task import Task
from str_pipeline.storage import formats

# So many rows are kept before those that are new in a run, and at most so many in all.
EARLIER_ROWS, MOST_ROWS = 48, 1000
# A normal range reaches about this many standard deviations.
RANGE_IN_SDS = 4.0
BLOCKS_REMEMBERED = 3


class Summed(NamedTuple):
    """Sums over some rows: numbers for one series, or arrays for several. A rate gives its numerators."""

    observed: Any
    expected: Any
    variance: Any
    per: Any
    usual_per: Any
    expected_at_usual_per: Any


class Latest(NamedTuple):
    """The rows that have a score. Without a denominator, `per` and `usual_per` are 1."""

    at: np.ndarray
    y: np.ndarray
    expected: np.ndarray
    deviation: np.ndarray
    per: np.ndarray
    usual_per: np.ndarray

    @classmethod
    def after(cls, task: Task, scores: Table, block: int) -> "Latest":
        at = task.at[task.recent]
        new = np.count_nonzero(at > task.before.last) if task.before.fit_rows else 0
        every = cls.of(at, task.per[task.recent], scores.columns, block)
        return cls(*(column[-min(EARLIER_ROWS + new, MOST_ROWS) :] for column in every))

    @classmethod
    def of(cls, at: np.ndarray, per: np.ndarray, columns: Mapping[str, np.ndarray], block: int) -> "Latest":
        """`block` is the number of rows after which denominators are much the same again, as a day's."""
        # A rate without traffic has no value, but its absence changes the mix of its totals.
        y = np.where(per == 0, columns["expected"], columns["y"])
        rows = np.flatnonzero(~np.isnan(y - columns["expected"]))
        # One side of the range may be open, cut off by a bound, or drawn in during an event.
        sides = np.abs(
            [columns[name][rows] - columns["expected"][rows] for name in ("expected_lower", "expected_upper")]
        )
        reach = np.where(np.isfinite(sides), sides, 0.0).max(axis=0, initial=0.0)
        earlier = np.maximum(rows - block * np.arange(1, BLOCKS_REMEMBERED + 1)[:, None], 0)
        usual = np.median(np.nan_to_num(per[earlier]), axis=0)
        return cls(at[rows], y[rows], columns["expected"][rows], reach / RANGE_IN_SDS, per[rows], usual)

    @classmethod
    def load(cls, content: bytes) -> "Latest":
        columns = formats.from_stream(content).columns if content else np.zeros((len(cls._fields), 0))
        return cls(*map(np.asarray, columns))

    def saved(self) -> bytes:
        return formats.to_stream(pa.table(self._asdict()))

    def scored_between(self, first: float, last: float) -> np.ndarray:
        return self.at[(self.at >= first) & (self.at <= last) & (self.per > 0)]

    def summed(self, at: np.ndarray) -> Summed:
        _, y, expected, deviation, per, usual = (column[np.isin(self.at, at)] for column in self)
        return Summed(
            y @ per, expected @ per, deviation**2 @ per**2, per.sum(), usual.sum(), expected @ usual
        )
