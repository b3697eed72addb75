"""Splits a series at its unusual gaps, and tells which of those stretches is the one that is growing.

That is nearly always the last. But rows with a wrong date make a later one, and were they taken for the
series' newest, the rows that truly follow would count as history.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

FEWEST_ROWS_FOR_A_HABIT = 10
# The third longest gap is a habit, such as nights or weekends. One or two may have been outages.
HABITUAL_GAP_RANK = 3
# Rows that lie this far ahead, or that leave the end of a series, are more than a revision.
FEW_STEPS = 7


def usual_gaps(positions: np.ndarray) -> tuple[float, float]:
    """Return the step between these rows, and their longest ordinary gap. Both are 0 for one row."""
    gaps = np.diff(positions)
    gaps = np.sort(gaps[gaps > 0])
    if not len(gaps):
        return 0.0, 0.0
    step = float(gaps[len(gaps) // 2])
    return step, max(step, float(gaps[max(len(gaps) - HABITUAL_GAP_RANK, 0)]))


@dataclass(frozen=True)
class Gap:
    """An unusual gap. `rows` come before it, and `reach` is the longest that would still be no great leap."""

    rows: int
    length: float
    step: float
    reach: float

    @property
    def is_leap(self) -> bool:
        return self.length > self.reach


class Stretches:
    def __init__(self, positions: np.ndarray, habit: float = 0.0) -> None:
        """`positions` are those of a series' values, in order. `habit` is a gap known to be ordinary."""
        self._positions = positions
        self.gaps: list[Gap] = []
        lengths = np.diff(positions)
        step, _ = usual_gaps(positions)
        # Each gap is compared with those before it, so that many wrong dates do not make a habit.
        longest = [max(step, habit)] * HABITUAL_GAP_RANK
        for row in np.flatnonzero(lengths > longest[0]).tolist():
            length, ordinary = float(lengths[row]), longest[0]
            if row + 1 >= FEWEST_ROWS_FOR_A_HABIT and length > ordinary + step / 2:
                self.gaps.append(Gap(row + 1, length, step, max(FEW_STEPS * step, 2 * ordinary)))
            heapq.heappushpop(longest, length)
        self.ends = [float(positions[gap.rows - 1]) for gap in self.gaps] + positions[-1:].tolist()

    def loose_gaps(self, most_rows: float = math.inf) -> list[Gap]:
        """The gaps at the end, latest first, that each skip more steps than there are rows after them."""
        found, count = [], len(self._positions)
        for gap in reversed(self.gaps):
            if count - gap.rows <= most_rows and (count - gap.rows) * gap.step < gap.length:
                found.append(gap)
                count = gap.rows
        return found

    def growing_end(self, earlier_ends: Sequence[float], earlier: float) -> float:
        """The end of the stretch that rows are added to. The arguments are from the run before."""
        if not earlier_ends:
            loose = self.loose_gaps()
            return float(self._positions[loose[-1].rows - 1]) if loose else self.ends[-1]
        for end in (earlier, *reversed(earlier_ends)):
            if self._positions[0] <= end < self._end_after(end):
                return self._end_after(end)
        return self._end_after(earlier)

    def _end_after(self, position: float) -> float:
        """The end of the stretch that holds a position, or of the last one before it."""
        starts = self._positions[[gap.rows for gap in self.gaps]]
        return self.ends[int(np.searchsorted(starts, position, side="right"))]
