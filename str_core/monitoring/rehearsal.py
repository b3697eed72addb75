"""Calibrates a detector by running it over a history as if the rows were arriving."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.ndimage import median_filter

from str_core.base.arrays import Bools, Floats, Ints, median
from str_core.inference.state import FittedState
from str_core.monitoring.baseline import Baseline, Pattern, Scale
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.detector import Detector
from str_core.monitoring.sequential import Inputs, SequentialTest, in_departures
from str_core.monitoring.spans import Spans
from str_core.robust.spread import CAP_IN_SDS, robust_scale

HIGHEST_LEVERAGE = 1 / 3
# Even under a tail as heavy as Cauchy's, half of the values beyond a size lie within this factor of it.
TAIL_GAP = 2.0
# The level averages over one of these numbers of blocks: whichever has best foretold the next block.
MEMORIES, HIGHEST_GAIN = (2, 1, 0.5, 0.25), 0.8
# The standard error of a difference in those losses, as a share of them, if there were only one block.
CHANCE_OF_LOSS = 0.5
# A wrong slope does more harm than none, so it counts only beyond this many standard errors.
SLOPE_IN_SDS = 3.0


class Rehearsal(NamedTuple):
    start: Detector
    calibration: Calibration
    """Learnt from the errors of the ordinary rows, enlarged to what they would have been on unseen rows."""
    level: Floats


def optimism(state: FittedState) -> float:
    """How many times larger the pattern's errors are on unseen rows than on those that it was fitted to."""
    blocks = state.problem.design.blocks
    freedom = min(state.estimate.edf, sum(block.size for block in blocks if block.term.role != "trend"))
    leverage = min(freedom / np.count_nonzero(state.problem.weights), HIGHEST_LEVERAGE)
    return float(np.sqrt((1 + leverage) / (1 - leverage)))


def ordinary_rows(state: FittedState) -> Bools:
    """The rows that show how far the series usually strays. Spikes count if they are its own heavy tail."""
    reading, is_kept = state.at_fitted_rows.smoothed, state.estimate.weights > 0
    sizes = np.abs(reading.y - reading.total())
    is_spike = (state.problem.weights > 0) & ~is_kept & np.isnan(state.held_values(state.problem.rows))
    if is_spike.any() and np.median(sizes[is_spike]) < TAIL_GAP * sizes[is_kept].max():
        return is_kept | is_spike
    return is_kept


def slope_of(levels: Floats, steps: Floats, spans: Spans) -> float:
    """The usual change in a step, which shifts do not sway. It is shrunk to zero where it may be chance."""
    if not (lag := min(spans.lasting, len(levels) // 4)):
        return 0.0
    slopes = (levels[lag:] - levels[:-lag]) / np.maximum(steps[lag:] - steps[:-lag], 1)
    slope = median(slopes)
    chance = robust_scale(slopes - slope) ** 2 * lag / len(slopes)
    return slope * max(1 - SLOPE_IN_SDS**2 * chance / slope**2, 0.0) if slope else 0.0


def rehearse(state: FittedState, pattern: Pattern, rows: Ints, scale: Scale, spans: Spans) -> Rehearsal:
    """Run a detector over some of a fit's observed `rows`, in order of time, and calibrate it on its errors.

    The `pattern` is that of all the fit's rows.
    """
    values, pattern, factor = state.sample.values[rows], pattern.take(rows), optimism(state)
    y, used = scale.forward(values), state.problem.weights[rows] > 0
    # The fit gives a first guess at the rows without incidents.
    ordinary = ordinary_rows(state)[rows]
    ordinary = used if np.count_nonzero(ordinary & used) < used.sum() / 2 else ordinary & used
    levels, steps = pattern.levels(y), pattern.steps
    telling = ordinary & ~np.isnan(levels)
    slope = slope_of(levels[telling], steps[telling], spans)
    line = slope * (steps - steps[0])

    def calibrated(level: Floats, centre: Floats, ordinary: Bools, gain: float) -> Calibration:
        errors = factor * (y - np.maximum(centre, scale.floor))
        nowhere = np.zeros(used.sum(), dtype=bool)
        own = Errors(values[used], errors[used], level[used], pattern.take(used), ordinary[used], nowhere)
        return Calibration.learn(own, scale, spans, gain)

    least = 0.0 if pattern.rate is None else median(pattern.rate.deviation[telling])
    smoothed, gain = _smoothed((levels - line)[telling], spans, least)
    level = line + smoothed[np.cumsum(telling) - telling]
    start = Detector(Baseline(float(steps[0]), float(level[0]), slope))
    calibration = calibrated(level, pattern.expected(level), ordinary, gain)
    inputs = Inputs.of(y, pattern, level, calibration, scale)._replace(barred=~used)
    test = SequentialTest(start.copy(), calibration, scale, spans.default_rate)
    found = test.follow(inputs, is_history=True)
    ordinary = ~in_departures(found.onsets_of_flags(y), steps)
    return Rehearsal(start, calibrated(found.level, found.centre, ordinary, gain), found.level)


def _smoothed(levels: Floats, spans: Spans, least_noise: float) -> tuple[Floats, float]:
    """The level before each row, and the gain for following it. A running median stands in for the tests."""
    middle = median_filter(levels, 2 * spans.block + 1, mode="mirror")
    reach = CAP_IN_SDS * max(robust_scale(levels - middle), least_noise)
    levels = middle + np.clip(levels - middle, -reach, reach)

    def smoothed(gain: float) -> Floats:
        # The recursion of exponential smoothing is a triangular system with two bands.
        bands = np.tile([1.0, gain - 1], (len(levels), 1)).T
        return middle[0] + np.append(0.0, dtbsv(1, bands, gain * (levels - middle[0]), lower=1))

    ahead = min(spans.block, len(levels))
    coming = np.convolve(levels, np.full(ahead, 1 / ahead), "valid")
    gains = [min(1 / (share * spans.block), HIGHEST_GAIN) for share in MEMORIES]
    losses = np.array([np.abs(coming - smoothed(gain)[: len(coming)]).mean() for gain in gains])
    # A fast level hides a slow change, so it must be better by more than chance.
    gain = gains[int(np.argmax(losses <= losses.min() * (1 + CHANCE_OF_LOSS * (ahead / len(levels)) ** 0.5)))]
    return smoothed(gain), gain
