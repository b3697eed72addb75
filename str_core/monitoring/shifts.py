"""Finding lasting changes of level: with hindsight in the history, and as they happen in new rows."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from str_core.arrays import Floats
from str_core.monitoring.limits import Limits, Track, rounding_error
from str_core.monitoring.pace import Pace
from str_core.monitoring.spread import median, robust_scale
from str_core.monitoring.tails import Tails

MAX_CANDIDATES = 40
SHARE_OF_FALSE_ALARMS = 0.25
SMALLEST_IN_SDS = 1.5
PARTS = 4


class Shift(NamedTuple):
    row: int
    """The first row at the new level."""
    size: float
    adopted: int
    """The first row whose expected value includes the shift."""


def shifts_in_history(level: Floats, unit: Floats, pace: Pace) -> list[Shift]:
    """Steps in `level`, the series without its seasons and effects, whose rows have the spreads `unit`.

    A jump is the mean of the next `pace.lasting` rows less that of as many before, less the local slope. It
    counts if it is extreme among the series' other jumps and the level holds on both sides of it.
    """
    span, rows = pace.lasting, len(level)
    if rows < 4 * span:
        return []
    found: list[Shift] = []
    level, untried = level.copy(), np.ones(rows - 2 * span + 1, dtype=bool)
    smooth_unit = _running_means(unit, 2 * span)
    tolerance = rounding_error(level)
    despiked, jumps, slopes, noise = _jumps(level, unit, span)
    for _ in range(MAX_CANDIDATES):
        standard = jumps / smooth_unit
        best = int(np.argmax(np.abs(standard) * untried))
        if not untried[best] or abs(standard[best]) <= max(SMALLEST_IN_SDS * noise, tolerance):
            break
        nearby = np.abs(np.arange(len(jumps)) - best) < span
        if np.count_nonzero(~nearby) < span:
            break
        limits = Tails(standard[~nearby], span).thresholds(SHARE_OF_FALSE_ALARMS * pace.default_rate / 2)
        if abs(standard[best]) <= limits.min():
            break
        untried &= np.abs(np.arange(len(jumps)) - best) > span // 2
        if abs(standard[best]) <= limits[int(standard[best] < 0)]:
            continue
        step = _lasting_step(despiked - slopes[best] * np.arange(rows), best + span, span, jumps[best])
        if step is not None:
            row, size = step
            found.append(Shift(row, size, row + min(pace.block, span)))
            level[row:] -= size
            despiked, jumps, slopes, noise = _jumps(level, unit, span)
    return sorted(found)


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


def _running_means(values: Floats, length: int) -> Floats:
    sums = np.concatenate([[0.0], np.cumsum(values)])
    return (sums[length:] - sums[:-length]) / length


def _jumps(level: Floats, unit: Floats, span: int) -> tuple[Floats, Floats, Floats, float]:
    """The level without spikes, the jumps and slopes at rows `span` to `n − span`, and the noise."""
    centre = median_filter(level, span | 1, mode="mirror")
    noise = robust_scale((level - centre) / unit)
    despiked = centre + np.clip(level - centre, -3 * noise * unit, 3 * noise * unit)
    means = _running_means(despiked - despiked[0], span)
    rises = means[span:] - means[:-span]
    usual = median_filter(rises, min(8 * span, len(rises) - 1) | 1, mode="mirror")
    return despiked, rises - usual, usual / span, noise


def _lasting_step(level: Floats, near: int, span: int, jump: float) -> tuple[int, float] | None:
    """The row and size of a step of about `jump`, if every part of the span on each side is on its side."""
    window = level[near - span : near + span]
    middle = (median(window[:span]) + median(window[span:])) / 2
    row = near - span + 1 + int(np.argmin(np.cumsum(np.clip((window - middle) / jump, -0.5, 0.5))))
    if row < span or row + span > len(level):
        return None
    before, after = level[row - span : row], level[row : row + span]
    size = median(after) - median(before)
    middle = median(before) + size / 2
    parts = [*np.array_split(middle - before, PARTS), *np.array_split(after - middle, PARTS)]
    return (row, size) if size * jump > 0 and all(median(part) * jump > 0 for part in parts) else None
