"""The spans, in rows, over which a series is monitored. They follow from how often it is observed."""

from dataclasses import dataclass

import numpy as np

DAY = 86_400.0
YEAR = 365.25 * DAY
MIN_BLOCK_ROWS = 4
MIN_BLOCKS = 20
DEFAULT_ALARMS_PER_YEAR = 1.0
DEFAULT_MAX_ALARMS_PER_ROW = 1 / 500


@dataclass(frozen=True)
class Pace:
    """A `block` has extremes nearly independent of the next one's. A shift must hold for `lasting` rows."""

    block: int
    lasting: int
    rows_per_year: float | None

    @classmethod
    def from_seconds(cls, seconds: np.ndarray) -> "Pace":
        """The pace of rows at these sorted times."""
        steps = np.diff(seconds)
        if not steps.any():
            return cls.without_calendar(len(seconds))
        # Nights and weekends count towards the year; one long outage must not.
        rows_per_year = YEAR / np.minimum(steps, max(4 * DAY, 4 * np.median(steps[steps > 0]))).mean()
        rows_per_day = rows_per_year * DAY / YEAR
        if rows_per_day > 1.5:
            return cls._sized(
                len(seconds), round(rows_per_day), max(round(3 * rows_per_day), 14), rows_per_year
            )
        block, lasting = (7, 14) if rows_per_day > 0.5 else (MIN_BLOCK_ROWS, 8)
        return cls._sized(len(seconds), block, lasting, rows_per_year)

    @classmethod
    def without_calendar(cls, rows: int) -> "Pace":
        block = min(max(rows // 60, MIN_BLOCK_ROWS), 24)
        return cls._sized(rows, block, 2 * block, None)

    @classmethod
    def _sized(cls, rows: int, block: int, lasting: int, rows_per_year: float | None) -> "Pace":
        """Shortens the spans where the history holds too few of them to learn from."""
        block = max(min(block, rows // MIN_BLOCKS), MIN_BLOCK_ROWS)
        return cls(block, max(min(lasting, rows // 8), 8), rows_per_year)

    @property
    def windows(self) -> tuple[int, ...]:
        """The lengths of the moving means that reveal sustained deviations."""
        short = max(self.block // 8, MIN_BLOCK_ROWS)
        return (short, self.block) if self.block >= 3 * short else (self.block,)

    @property
    def merge_gap(self) -> int:
        """How many ordinary rows may lie between two flags of one event."""
        return self.block // 7

    @property
    def default_rate(self) -> float:
        """False alarms per row. One a year would be one row in twelve of a monthly series, hence the cap."""
        if self.rows_per_year is None:
            return DEFAULT_MAX_ALARMS_PER_ROW / max(self.block / MIN_BLOCK_ROWS, 1) ** 1.5
        return min(DEFAULT_ALARMS_PER_YEAR / self.rows_per_year, DEFAULT_MAX_ALARMS_PER_ROW)
