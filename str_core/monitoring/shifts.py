"""Lasting changes of level, and recognising them in new rows as they happen."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.monitoring.limits import Limits, Track
from str_core.monitoring.pace import Pace
from str_core.robust.spread import median

SMALLEST_IN_SDS = 1.5
PARTS = 4
"""A level must hold in each of this many parts of its span."""


class Shift(NamedTuple):
    row: int
    """The first row at the new level."""
    size: float
    adopted: int
    """The first row whose expected value includes the shift."""


def shifts_in_new_rows(track: Track, first: int, limits: Limits, pace: Pace) -> list[Shift]:
    """Alarms from row `first` on that last `pace.lasting` rows. Each takes effect only after those."""
    found: list[Shift] = []
    span, unit = pace.lasting, limits.unit(track)
    while True:
        residuals = track.residuals
        flagged = np.flatnonzero(limits.judge(track, pace.default_rate).score > 1)
        for row in flagged[(flagged >= first) & (flagged <= len(unit) - span)]:
            away = np.sign(residuals[row]) * residuals[row : row + span] / unit[row : row + span]
            least = max(SMALLEST_IN_SDS * limits.single.scale, median(away) / 2, limits.slack)
            if all(median(part) > least for part in np.array_split(away, PARTS)):
                break
        else:
            return found
        first = int(row) + span
        found.append(Shift(int(row), median(residuals[row:first]), first))
        track = track.raised(offsets(found[-1:], len(unit)))


def offsets(shifts: list[Shift], rows: int, *, hindsight: bool = False) -> Floats:
    """The sum of the shifts at each row: from when each was adopted, or with hindsight from when it began."""
    total = np.zeros(rows)
    for shift in shifts:
        total[shift.row if hindsight else shift.adopted :] += shift.size
    return total
