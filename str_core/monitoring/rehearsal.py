"""Calibrates a tracker by running it over a history as if the rows were arriving."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.inference.state import FittedState
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.reading import Pattern
from str_core.monitoring.spans import Spans
from str_core.monitoring.tracker import SLOPE_MEMORY, Findings, Inputs, Tracker

HIGHEST_LEVERAGE = 1 / 3


class Rehearsal(NamedTuple):
    start: Tracker
    end: Tracker
    findings: Findings
    calibration: Calibration
    """Learnt from the errors of the `findings`, enlarged to what they would have been on unseen rows."""


def optimism(state: FittedState) -> float:
    """How many times larger the pattern's errors are on unseen rows than on those that it was fitted to."""
    blocks = state.problem.design.blocks
    freedom = min(state.estimate.edf, sum(block.size for block in blocks if block.term.role != "trend"))
    leverage = min(freedom / np.count_nonzero(state.problem.weights), HIGHEST_LEVERAGE)
    return float(np.sqrt((1 + leverage) / (1 - leverage)))


def rehearse(
    y: Floats, pattern: Pattern, barred: Bools, spans: Spans, floor: float, factor: float
) -> Rehearsal:
    """Run a tracker over observed rows, which must be in order of time, and calibrate it on its errors.

    The errors are multiplied by `factor` (see `optimism`).
    """
    inputs = Inputs(y, pattern.total, pattern.steps, pattern.inflation, barred)
    start, used, nowhere = Tracker.at_start(inputs, spans.lasting), ~barred, np.zeros(len(y), dtype=bool)

    def calibrate(errors: Floats, level: Floats, ordinary: Bools) -> Calibration:
        own = pattern.take(used)
        drivers = own.drivers(level[used])
        return Calibration.learn(
            Errors(y[used], factor * errors[used], own.inflation, drivers, ordinary[used], nowhere[used]),
            spans,
            floor,
        )

    level = _first_levels(y - inputs.pattern, inputs.steps, start, spans)
    # The spread may not depend on the level yet, because the errors around a shift would look like extra
    # noise at that level.
    calibration = calibrate(y - inputs.pattern - level, np.zeros(len(y)), ~nowhere)
    unit = inputs.unit * calibration.spread.at(pattern.drivers(0.0))
    findings = (end := start.copy()).follow(inputs._replace(unit=unit), calibration, spans.default_rate)
    return Rehearsal(start, end, findings, calibrate(y - findings.centre, findings.level, findings.away == 0))


def _first_levels(values: Floats, steps: Floats, start: Tracker, spans: Spans) -> Floats:
    """Follow the level by Holt's method.

    There are no thresholds yet, so a median of three resists outliers.
    """
    padded = np.concatenate([np.full(2, start.level), values])
    steady = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0) + start.slope
    gain, level, slope, levels = 1 / max(spans.block / 4, 2), start.level, start.slope, []
    for value, elapsed in zip(steady.tolist(), np.diff(steps, prepend=start.step).tolist(), strict=True):
        level += slope * min(elapsed, 2 * spans.lasting)
        levels.append(level)
        slope += gain * (value - level) / (SLOPE_MEMORY * spans.lasting)
        level += gain * (value - level)
    return np.array(levels)
