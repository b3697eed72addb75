"""Clock changes in series that name no time zone: a daily pattern that moves, and an hour that is skipped."""

import datetime
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.months import HOUR

# A row's squared error counts up to this, so that one incident does not decide.
LARGEST_LOSS = 36.0
# Over a day, the moved pattern must leave at most this share of the loss, and this much for each row.
LOSS_LEFT, ORDINARY_LOSS = 0.45, 2.5
LEAST_GAIN = 45.0
# The start of a move is sought in this many days.
DAYS_OF_A_MOVE = 7
# Clocks go forward in the small hours.
LATEST_CHANGE = 3


class Move(NamedTuple):
    """From the position `first` on, the pattern comes later by `delay`. That was known at `noticed`."""

    first: float
    delay: float
    noticed: float


def find_move(at: Floats, y: Floats, expected: Floats, unit: Floats, day: int, new: int) -> Move | None:
    """The first move to show in the last `new` rows: a `day` of rows that fit the pattern of another hour."""

    def losses(delay: float) -> Floats:
        places = np.minimum(np.searchsorted(at, at - delay), len(at) - 1)
        errors = np.where(at[places] == at - delay, (y - expected[places]) / unit, np.nan)
        return np.minimum(errors**2, LARGEST_LOSS)

    # A row can be compared only once the row an hour after it has come.
    ends = np.searchsorted(at, at[-new:] - HOUR, side="right")
    own, found = losses(0), []
    for delay in (HOUR, -HOUR) if np.nansum(own[max(ends[0] - day, 0) :]) > LEAST_GAIN else ():
        moved = losses(delay)
        sums = np.cumsum(np.where(np.isnan(own + moved), 0.0, [own, moved]), axis=1)
        sums = np.hstack([np.zeros((2, 1)), sums])
        before, after = sums[:, ends] - sums[:, np.maximum(ends - day, 0)]
        fits = (after < LOSS_LEFT * before) & (after < ORDINARY_LOSS * day) & (before - after > LEAST_GAIN)
        for row in np.flatnonzero(fits & (ends >= day))[:1]:
            earliest = max(len(at) - new + row + 1 - DAYS_OF_A_MOVE * day, 0)
            first = earliest + np.argmin((sums[0] - sums[1])[earliest : ends[row] + 1])
            found.append(Move(float(at[first]), float(delay), float(at[-new:][row])))
    return min(found, key=lambda move: move.noticed, default=None)


@lru_cache(maxsize=256)
def is_skipped_somewhere(hour: datetime.datetime) -> bool:
    """Whether the clocks of any time zone go forward over the hour that starts at this naive time."""
    if hour.hour > LATEST_CHANGE or hour.minute:
        return False
    inside = hour + datetime.timedelta(minutes=30)
    zones = map(ZoneInfo, available_timezones())
    return any(zone.utcoffset(inside) < zone.utcoffset(inside.replace(fold=1)) for zone in zones)  # type: ignore[operator]
