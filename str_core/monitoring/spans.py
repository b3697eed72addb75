"""The spans, in rows, over which a series is monitored. They follow from how often it is observed."""

from typing import NamedTuple

import numpy as np

from str_core.data.clock import YEAR_DAYS
from str_core.data.rows import Rows
from str_core.monitoring.tails import REFERENCE_ROWS

FEWEST_BLOCK_ROWS = 4
FEWEST_BLOCKS = 6
MOST_RUN_ROWS = 8192
DEFAULT_ALARMS_PER_YEAR = 2.0
# The default rate is capped, because two alarms a year would be a sixth of the rows of a monthly series.
HIGHEST_DEFAULT_RATE = 1 / 500


class Spans(NamedTuple):
    block: int
    """A stretch whose extremes are nearly independent of the next one's: a day, a week or 4 slower rows."""
    lasting: int
    """How long a new level must hold to be a shift: 3 days, 14 daily rows or 8 slower ones."""
    default_rate: float
    """False alarms per row."""
    rows_per_day: float | None

    @classmethod
    def of(cls, rows: Rows) -> "Spans":
        count, gaps = len(rows), np.diff(np.sort(rows.time))
        if rows.clock.has_calendar and gaps.any():
            days = gaps * rows.clock.step_days
            # Nights and weekends count towards the year; one long outage must not.
            per_day = 1 / float(np.minimum(days, 4 * max(np.median(days[days > 0]), 1)).mean())
            rate = DEFAULT_ALARMS_PER_YEAR / (per_day * YEAR_DAYS)
            block = round(per_day) if per_day > 1.5 else 7 if per_day > 0.5 else FEWEST_BLOCK_ROWS
        else:
            per_day, rate, block = None, 1 / (3 * min(count, 3000)), min(count // 60, 24)
        block = max(min(block, count // FEWEST_BLOCKS), FEWEST_BLOCK_ROWS)
        return cls(block, (3 if block > 7 else 2) * block, min(rate, HIGHEST_DEFAULT_RATE), per_day)

    @property
    def refit(self) -> int:
        """The most rows between refits: a week, 14 daily rows or 8 slower ones."""
        return 7 * self.block if self.block > 7 else self.lasting

    @property
    def memory(self) -> int:
        """The number of rows whose errors set a live threshold: four weeks, or enough to estimate a tail."""
        return max(28 * self.block, REFERENCE_ROWS)

    @property
    def longest_run(self) -> int:
        """The most rows that one test weighs together. A slower change shows as a lag of the level."""
        return min(4 * self.lasting, MOST_RUN_ROWS)

    @property
    def merge_gap(self) -> int:
        """How many ordinary rows may lie in an event without ending it."""
        return self.block // 7
