"""The spans, in rows, over which a series is monitored. They follow from how often it is observed."""

from dataclasses import dataclass

import numpy as np

from str_core.base.arrays import Floats

DAYS_A_YEAR = 365.25
MIN_BLOCK_ROWS = 4
MIN_BLOCKS = 20
MIN_LASTING_ROWS = 8
DEFAULT_ALARMS_PER_YEAR = 2.0
# Two a year would be a sixth of the rows of a monthly series.
HIGHEST_DEFAULT_RATE = 1 / 500


@dataclass(frozen=True)
class Pace:
    block: int
    """A stretch whose extremes are nearly independent of the next one's."""
    lasting: int
    """How long a new level must hold to be a shift."""
    bandwidth: float
    """The trend of the expected values may bend no faster than this."""
    default_rate: float
    """False alarms per row."""
    rows_per_year: float | None

    @classmethod
    def from_days(cls, days: Floats) -> "Pace":
        """The pace of rows at these sorted times."""
        gaps, rows = np.diff(days), len(days)
        if not gaps.any():
            return cls.without_calendar(rows)
        # Nights and weekends count towards the year; one long outage must not.
        usual = np.sort(gaps[gaps > 0])[np.count_nonzero(gaps) // 2]
        per_day = 1 / float(np.minimum(gaps, 4 * max(usual, 1)).mean())
        per_year = per_day * DAYS_A_YEAR
        rate = min(DEFAULT_ALARMS_PER_YEAR / per_year, HIGHEST_DEFAULT_RATE)
        if per_day < 0.5:
            return cls(MIN_BLOCK_ROWS, MIN_LASTING_ROWS, 3, rate, per_year)
        sub_daily = per_day > 1.5
        block = max(min(round(per_day) if sub_daily else 7, rows // MIN_BLOCKS), MIN_BLOCK_ROWS)
        lasting = max(min(max(round(3 * per_day), 14), rows // 8), MIN_LASTING_ROWS)
        return cls(block, lasting, lasting if sub_daily else 5, rate, per_year)

    @classmethod
    def without_calendar(cls, rows: int) -> "Pace":
        block = min(max(rows // 60, MIN_BLOCK_ROWS), 24)
        rate = min(HIGHEST_DEFAULT_RATE, 1 / (3 * min(max(rows, 1), 3000)))
        return cls(block, 2 * block, 0.75 * block, rate, None)

    @property
    def windows(self) -> tuple[int, ...]:
        """The lengths of the moving means that reveal sustained deviations."""
        short = max(self.block // 8, MIN_BLOCK_ROWS)
        return (short, self.block) if self.block >= 3 * short else (self.block,)

    @property
    def merge_gap(self) -> int:
        """How many ordinary rows may lie between two flags of one event."""
        return self.block // 7
