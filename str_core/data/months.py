"""Calendar arithmetic, and series whose rows come by the month or half-month.

A row's day of the month is an *anchor*: 0 is the first day, and −1 the last.
"""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
EVERY_DAY = tuple(range(7))


def month_numbers(wall: Ints) -> Ints:
    """Months since January 1970."""
    return wall.view("M8[us]").astype("M8[M]").view(np.int64)


def month_starts(months: Ints) -> Ints:
    """Days since 1970 on which these months begin."""
    return months.astype(np.int64).view("M8[M]").astype("M8[D]").view(np.int64)


def weekdays(days: Ints) -> Ints:
    """Monday is 0."""
    return (days + 3) % 7


class Monthly(NamedTuple):
    anchors: tuple[int, ...]
    """One anchor, or two for a series of half-months."""
    weekdays: tuple[int, ...] = EVERY_DAY
    """A date on another weekday moves to the nearest of these within its month."""

    def position(self, wall: Ints) -> Floats:
        """Each row's position in months since 1970.

        All days of a month, or of a half-month, have the same one.
        """
        months = month_numbers(wall)
        if len(self.anchors) == 1:
            return months.astype(float)
        middle = sum(anchor % 31 for anchor in self.anchors) / 2
        return months + 0.5 * (wall // DAY - month_starts(months) >= middle)

    def days(self, positions: Floats) -> Ints:
        months = np.floor(positions).astype(np.int64)
        anchor = np.where(positions > months, self.anchors[-1], self.anchors[0])
        first, end = month_starts(months), month_starts(months + 1)
        days = np.where(anchor < 0, end + anchor, np.minimum(first + anchor, end - 1))
        for _ in range(7 - len(self.weekdays)):
            days = days + ~np.isin(weekdays(days), self.weekdays) * np.where(anchor < 0, -1, 1)
        return days


def as_monthly(wall: Ints) -> Monthly | None:
    """Recognise sorted, distinct timestamps as monthly, or return None. A few may be off their usual day."""
    days, months = wall // DAY, month_numbers(wall)
    gaps = np.diff(days)
    if len(gaps) == 0 or np.mean(gaps >= 12) < 0.9:
        return None
    from_start, from_end = days - month_starts(months), days - month_starts(months + 1)
    if np.median(gaps) < 27:
        return _as_half_monthly(from_start, from_end) if len(days) >= 6 else None
    anchor, share = _usual_anchor(from_start, from_end)
    if share < 1 and np.ptp(gaps) == 0:
        return None
    steps = np.diff(months)
    one_each = np.mean(steps > 0) >= 0.95
    offsets = from_end if anchor < 0 else from_start
    steady = np.mean(steps == np.median(steps)) >= 0.75 and np.mean(gaps == np.median(gaps)) < 0.8
    if not one_each or not (steady or np.mean(np.abs(offsets - anchor) <= 3) >= 0.8):
        return None
    seen = tuple(np.unique(weekdays(days)).tolist())
    if share < 0.9 and len(days) >= 12 and (len(seen) == 1 or seen[-1] < 5) and np.ptp(offsets) <= 6:
        if from_end.min() >= -7:
            return Monthly((-1,), seen)
        return Monthly((int(from_start.min()),), seen)
    return Monthly((anchor,))


def _usual_anchor(from_start: Ints, from_end: Ints) -> tuple[int, float]:
    """Return the commonest anchor and the share of rows on it.

    Only a month's last three days count from its end.
    """
    anchors, counts = np.unique(np.concatenate([from_start, from_end[from_end >= -3]]), return_counts=True)
    # In a tie, the month's last day comes first, and then a day counted from its start.
    best = np.lexsort((anchors < 0, anchors != -1, -counts))[0]
    return int(anchors[best]), float(counts[best] / len(from_start))


def _as_half_monthly(from_start: Ints, from_end: Ints) -> Monthly | None:
    one, _ = _usual_anchor(from_start, from_end)
    rest = (from_start != one) & (from_end != one)
    if not rest.any():
        return None
    other, share = _usual_anchor(from_start[rest], from_end[rest])
    if share < 0.8 or not 0.3 < rest.mean() < 0.7:
        return None
    return Monthly(tuple(sorted((one, other), key=lambda anchor: anchor % 31)))
