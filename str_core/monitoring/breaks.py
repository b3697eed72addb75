"""Finding, with hindsight, where a series' level broke: for good, or for the length of an incident.

A smooth trend bends towards both, which blurs them in the residuals. So they are sought in the *level*: the
series without its seasons and effects, whose rows have the spreads `unit`.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from str_core.base.arrays import Bools, Floats
from str_core.monitoring.limits import rounding_error
from str_core.monitoring.pace import Pace
from str_core.monitoring.shifts import PARTS, SMALLEST_IN_SDS
from str_core.monitoring.tails import Tails
from str_core.robust.spread import median, robust_scale

MAX_CANDIDATES = 20
# Of the default rate of false alarms, for each side of each of the two searches.
SHARE_OF_FALSE_ALARMS = 0.1
LEAST_SHARP_JUMP_IN_SDS = 3.5
LEAST_ABRUPT_SHARE = 0.4
SIZE_REFINEMENTS = 12


class Breaks(NamedTuple):
    shifts: dict[int, float]
    """Sizes, by the first row at the new level."""
    incidents: Bools


def find_breaks(level: Floats, unit: Floats, pace: Pace) -> Breaks:
    """Sharp jumps first, since they show however many there are. Then steps that only long means reveal."""
    breaks, level = Breaks({}, np.zeros(len(level), dtype=bool)), level.copy()
    if len(level) >= 3 * pace.lasting:
        _take_out_sharp_jumps(level, unit, pace, breaks)
    if len(level) >= 4 * pace.lasting:
        _take_out_small_steps(level, unit, pace, breaks)
    return breaks


def refined_sizes(level: Floats, rows: list[int], responses: Floats, span: int) -> Floats:
    """The sizes of the steps at `rows`, where `responses[k]` is what a unit step k adds to the level.

    That is not quite a step, because the seasons take up a part of it.
    """
    sizes = np.zeros(len(rows))
    for _ in range(SIZE_REFINEMENTS):
        for k, row in enumerate(rows):
            sizes[k] += _step_size(level - sizes @ responses, row, span)
    return sizes


def worth_keeping(residuals: Floats, explained: Floats) -> list[int]:
    """The steps that bring the baseline nearer the data, where step k takes `explained[k]` off the residuals.

    A jump that soon fades is no shift: a stiff trend could not undo it, and would be wrong for long after.
    """
    kept, left = list(range(len(explained))), residuals - explained.sum(axis=0)
    while kept:
        errors_without = np.abs(left + explained[kept]).sum(axis=1)
        if errors_without.min() > np.abs(left).sum():
            break
        left = left + explained[kept.pop(int(errors_without.argmin()))]
    return kept


def _take_out_sharp_jumps(level: Floats, unit: Floats, pace: Pace, breaks: Breaks) -> None:
    """A jump between short medians opens a shift if the level stays, and otherwise an incident."""
    short, span = (pace.windows[0] - 1) | 1, pace.lasting
    smooth = median_filter(level, short, mode="mirror")
    rises = smooth[short:] - smooth[:-short]
    rises -= median_filter(rises, 8 * short + 1, mode="mirror")
    jumps = rises / _running_means(unit, short + 1)
    least = max(LEAST_SHARP_JUMP_IN_SDS * robust_scale(jumps), rounding_error(level))
    if np.abs(jumps).max() <= least:
        return
    up, down = np.maximum(
        Tails(jumps, pace.block).thresholds(SHARE_OF_FALSE_ALARMS * pace.default_rate), least
    )
    free_from = short
    for start in np.flatnonzero((jumps > up) | (jumps < -down)).tolist():
        if start < free_from:
            continue
        place = start + int(np.argmax(np.sign(jumps[start]) * jumps[start : start + short]))
        row, length, height = _plateau(level, place, rises[place], short, span)
        if length >= span - 2 and span <= row <= len(level) - span and _holds(level, row, span, height):
            breaks.shifts[row] = _step_size(level, row, span)
            level[row:] -= breaks.shifts[row]
            free_from = row + short
        else:
            breaks.incidents[row : row + length] = True
            level[row : row + length] -= height
            free_from = row + length + short


def _plateau(level: Floats, place: int, jump: float, short: int, span: int) -> tuple[int, int, float]:
    """The first row after a jump near `place`, how many of the next `span` stay there, and their height."""
    first = max(place - 3 * short, 0)
    stretch = level[first : place + short + span]
    stretch = stretch - _slope(level, place, span, 3 * span) * np.arange(len(stretch))
    heights = stretch[place - first :] - median(stretch[: place - first + 1])
    # The jump was picked for being large, so the plateau is measured again from its own height.
    for _ in range(2):
        moved = np.clip(heights / jump - 0.5, -0.5, 0.5)
        skipped = 1 + int(np.argmin(np.cumsum(moved[:-1][: 2 * short])))
        length = 1 + int(np.argmax(np.cumsum(moved[skipped:][:span])))
        jump = median(heights[skipped : skipped + length]) or jump
    return place + skipped, length, jump


def _take_out_small_steps(level: Floats, unit: Floats, pace: Pace, breaks: Breaks) -> None:
    """A step counts if it is extreme among the other differences of means over `pace.lasting` rows."""
    span = pace.lasting
    smooth_unit, tolerance = _running_means(unit, 2 * span), rounding_error(level)
    untried, places = np.ones(len(smooth_unit), dtype=bool), np.arange(len(smooth_unit))
    despiked, rises, noise = _long_rises(level, unit, span)
    for _ in range(MAX_CANDIDATES):
        jumps = rises / smooth_unit
        best = int(np.argmax(np.abs(jumps) * untried))
        size, elsewhere = abs(jumps[best]), jumps[np.abs(places - best) >= span]
        if not untried[best] or size <= max(SMALLEST_IN_SDS * noise, tolerance) or len(elsewhere) < span:
            return
        limits = Tails(elsewhere, span).thresholds(SHARE_OF_FALSE_ALARMS * pace.default_rate)
        if size <= limits.min():
            return
        untried &= np.abs(places - best) > span // 2
        window = despiked[best : best + 2 * span]
        moved = (window - (median(window[:span]) + median(window[span:])) / 2) / rises[best]
        row = best + 1 + int(np.argmin(np.cumsum(np.clip(moved, -0.5, 0.5))))
        apart = (
            all(abs(row - other) > span // 2 for other in breaks.shifts) and span <= row <= len(level) - span
        )
        if size > limits[int(jumps[best] < 0)] and apart and _holds(despiked, row, span, rises[best]):
            breaks.shifts[row] = _step_size(despiked, row, span)
            level[row:] -= breaks.shifts[row]
            despiked, rises, noise = _long_rises(level, unit, span)


def _running_means(values: Floats, length: int) -> Floats:
    sums = np.concatenate([[0.0], np.cumsum(values)])
    return (sums[length:] - sums[:-length]) / length


def _long_rises(level: Floats, unit: Floats, span: int) -> tuple[Floats, Floats, float]:
    """The level without spikes; the rises of its means at rows `span` on, less the usual rise; the noise."""
    centre = median_filter(level, span | 1, mode="mirror")
    noise = robust_scale((level - centre) / unit)
    despiked = centre + np.clip(level - centre, -3 * noise * unit, 3 * noise * unit)
    means = _running_means(despiked - despiked[0], span)
    rises = means[span:] - means[:-span]
    return despiked, rises - median_filter(rises, min(8 * span, len(rises) - 1) | 1, mode="mirror"), noise


def _slope(level: Floats, row: int, span: int, reach: int) -> float:
    """Within `reach` on each side of `row`, never across it."""
    lag, stretches = span // 2, (level[max(row - reach, 0) : row], level[row : row + reach])
    return median(np.concatenate([stretch[lag:] - stretch[:-lag] for stretch in stretches])) / lag


def _sides(level: Floats, row: int, span: int, reach: int) -> tuple[Floats, Floats]:
    """The `span` rows before and from `row`, less the slope within `reach` of it."""
    flat = level[row - span : row + span] - _slope(level, row, span, reach) * np.arange(2 * span)
    return flat[:span], flat[span:]


def _step_size(level: Floats, row: int, span: int) -> float:
    before, after = _sides(level, row, span, 3 * span)
    return median(after) - median(before)


def _holds(level: Floats, row: int, span: int, jump: float) -> bool:
    """Whether each part of both sides keeps to its level, and no steep stretch of trend explains it."""
    near_before, near_after = _sides(level, row, span, span)
    if (median(near_after) - median(near_before)) / jump < LEAST_ABRUPT_SHARE:
        return False
    before, after = _sides(level, row, span, 3 * span)
    middle = (median(before) + median(after)) / 2
    parts = [*np.array_split(middle - before, PARTS), *np.array_split(after - middle, PARTS)]
    return all(median(part) * jump > 0 for part in parts)
