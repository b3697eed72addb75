"""The tracker tests rows one after another, and follows the series' level through the ordinary ones.

The model supplies the pattern, which is its seasons and effects. Holt's method follows the level under that
pattern. Given the earlier rows, each test is a bound on the latest row, so one range describes all the tests.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints, median
from str_core.monitoring.calibration import COLLAPSED_SHARE, Calibration, bottom
from str_core.robust.spread import CAP_IN_SDS

TESTS = ("size", "jump", "run", "collapse")
COLLAPSE = TESTS.index("collapse")
# The slope's time constant, as a multiple of `Spans.lasting`. A slope that overshoots does more harm than a
# slow one.
SLOPE_MEMORY = 2
# The run test flags only rows at least this many standard deviations out, and the jump test only rows at
# least this share of its threshold out.
NARROWEST_IN_SDS, NARROWEST_JUMP = 2.0, 0.5
# After a flagged row, the jump test's threshold falls to this share, which keeps the alarm going.
HOLDING_SHARE = 2 / 3
# Limits widen once the recent noise is this many times the usual.
NOISE_TOLERANCE = 1.3
# A series must return to its old level for this many steps to undo a shift.
SHORTEST_RETURN = 1.5


class Inputs(NamedTuple):
    """Rows in order of time, on the scale on which they are scored."""

    y: Floats
    """NaN where it is missing."""
    pattern: Floats
    steps: Floats
    """Time, in steps of the cadence."""
    unit: Floats
    """The row's spread, relative to the typical one."""
    barred: Bools
    """The rows of known incidents, which are never learnt from."""


class Findings(NamedTuple):
    centre: Floats
    """The expected value."""
    level: Floats
    up: Floats
    down: Floats
    """The distances from the expected value to the bounds."""
    test: Ints
    """The index in `TESTS` of the test that sets the bound on the row's side."""
    away: Ints
    """1 or -1 for a row that is flagged or within a run, and 0 for an ordinary one."""
    shift: Ints
    """1 for a row at which a shift is adopted."""
    barred: Ints
    """1 for a row of a known incident, or of one that a user has confirmed."""


class Shift(NamedTuple):
    """From the step `first` on, values are `offset` plus `gain` times what they were before."""

    first: float
    adopted: float
    """The last step that was scored against the old level."""
    offset: float
    gain: float
    sure: float
    """From this step on, a return to the old level is a new event instead of the end of this one."""
    undone: float = math.inf
    """The step at which the series came back to its old level."""


@dataclass
class Tracker:
    step: float
    level: float = 0.0
    slope: float = 0.0
    amplitude: float = 1.0
    """The pattern's factor, which a shift may have changed since the model was fitted."""
    held: float = 0.0
    held_step: float = -math.inf
    """The last error that was not flagged by itself, and its time. Jumps are measured from it."""
    before: float = 0.0
    before_step: float = -math.inf
    """The error just before the last incident, and the time of its last flag. A return to it is not a jump.
    """
    last: float = 0.0
    side: int = 0
    """The last error, and its side if it was flagged by itself."""
    run: float = 0.0
    noise: float = 0.0
    """A running median of the error's change from row to row."""
    recent: list[tuple[float, float, float, int]] = field(default_factory=list)
    """The step, expected value, error and side of the latest rows."""
    shifts: list[Shift] = field(default_factory=list)
    other: tuple[float, float, float, float] = (0.0, 0.0, 1.0, 0.0)
    """The level, slope, amplitude and step to switch back to if the last shift is undone or redone."""
    confirmed: bool = False
    """Whether a user has called the present departure an incident, so that it must not become a shift."""
    fixed: bool = False
    """Whether the pattern is the whole expected value, as it is with hindsight."""

    @classmethod
    def at_start(cls, rows: Inputs, lasting: int) -> "Tracker":
        """Start a tracker at the median level and slope of the first rows."""
        known = np.flatnonzero(~np.isnan(rows.y - rows.pattern) & ~rows.barred)[: 6 * lasting]
        levels, steps = (rows.y - rows.pattern)[known], rows.steps[known] - rows.steps[0]
        lag = max(len(known) // 4, 1)
        slopes = (levels[lag:] - levels[:-lag]) / np.maximum(steps[lag:] - steps[:-lag], 1)
        slope = median(slopes) if len(slopes) else 0.0
        return cls(float(rows.steps[0]), median((levels - slope * steps)[: 2 * lasting]), slope)

    def copy(self) -> "Tracker":
        return replace(self, recent=list(self.recent), shifts=list(self.shifts))

    def follow(self, rows: Inputs, calibration: Calibration, rate: float) -> Findings:
        """Test each row at `rate` false alarms per row, and then learn from it."""
        (size_up, size_down), (jump_up, jump_down), (run_up, run_down) = calibration.thresholds(rate)
        block, lasting = calibration.spans.block, calibration.spans.lasting
        slack, floor, run_gain = calibration.slack, calibration.floor, calibration.run_gain
        base = bottom(floor)
        scale, correlation = calibration.size.scale, calibration.size.correlation
        usual, narrowest = calibration.usual_change + slack, NARROWEST_IN_SDS * scale
        # On a logarithmic scale, a collapse lies twice as far down as the series ordinarily goes.
        kept_share = min(calibration.least_share**2, COLLAPSED_SHARE) if size_down < math.inf else 0.0
        # The noise can grow about sevenfold in a day.
        noise_step = 1.0 if self.fixed else math.exp(2 / max(block, 24))
        gain, found = 1 / calibration.level_memory, []
        for y, pattern, step, unit, barred in zip(*(column.tolist() for column in rows), strict=True):
            loud = max(self.noise / (NOISE_TOLERANCE * usual), 1.0)
            spread = unit * loud
            # A slope is not trusted across a long gap.
            elapsed = min(step - self.step, 2 * lasting)
            if self.shifts and self.is_unsure:
                self._undo_if_back(y, pattern, step, min(size_up, size_down) * spread + slack, lasting)
            level = self.level + self.slope * elapsed
            centre = max(level + self.amplitude * pattern, floor)

            kept = correlation ** max(step - self.held_step, 1.0)
            carried, widening = kept * self.held / loud, math.sqrt((1 - kept**2) / (1 - correlation**2))
            before = self.before / loud if step - self.before_step <= block else 0.0
            run = (1 - run_gain) * self.run
            ups = (
                size_up,
                max(
                    jump_up * widening * (HOLDING_SHARE if self.side > 0 else 1) + carried,
                    NARROWEST_JUMP * jump_up + max(before, 0.0),
                ),
                max((run_up - run) / run_gain, narrowest),
            )
            downs = (
                size_down,
                max(
                    jump_down * widening * (HOLDING_SHARE if self.side < 0 else 1) - carried,
                    NARROWEST_JUMP * jump_down - min(before, 0.0),
                ),
                max((run_down + run) / run_gain, narrowest),
            )
            up, down = min(ups) * spread + slack, min(downs) * spread + slack
            collapse = (
                max((1 - kept_share) * (centre - base), scale * spread) + slack if kept_share else math.inf
            )
            down, error = min(down, collapse), y - centre
            if math.isnan(error):
                found.append((centre, level, up, down, 0, 0, 0, barred))
                continue

            side, limits = (error > up) - (-error > down), ups if error > 0 else downs
            alone = abs(error) > min(limits[:2]) * spread + slack
            test = 0 if abs(error) > limits[0] * spread + slack else limits.index(min(limits))
            if side < 0 and not alone and down == collapse:
                test, alone = COLLAPSE, True
            standard = error / unit
            # During an incident the error changes with the pattern, which says nothing about the noise.
            if not (side and side == self.side):
                louder = abs(standard - self.last) > self.noise
                self.noise = max(self.noise * noise_step if louder else self.noise / noise_step, usual / 2)
            self.last, self.level, self.step, self.side = standard, level, step, side * alone
            if alone:
                if step - self.before_step > block:
                    self.before = self.held
                self.before_step = step
            else:
                self.held, self.held_step = standard, step
                # The error is capped, so that a run's alarm does not outlast its cause.
                self.run = run + run_gain * min(max(standard / loud, -size_down / 2), size_up / 2)
            away = side or (self.run > run_up + slack / spread) - (-self.run > run_down + slack / spread)
            adopts = False
            if not self.fixed:
                reach = CAP_IN_SDS * scale * spread + slack
                pull = 0.0 if away or barred else min(max(error, -reach), reach)
                adopts = self._learn((step, centre, error, away), pull, gain, barred, lasting)
            found.append((centre, level, up, down, test, away, adopts, barred or (away and self.confirmed)))
        columns = np.array(found, dtype=float).reshape(-1, len(Findings._fields)).T
        return Findings(*columns[:4], *columns[4:].astype(np.int64))

    def _learn(
        self, row: tuple[float, float, float, int], pull: float, gain: float, barred: bool, lasting: int
    ) -> bool:
        """Update the level and slope. Return whether this row completes a level shift."""
        side = row[3]
        self.level += gain * pull
        self.slope += gain * pull / (SLOPE_MEMORY * lasting)
        self.recent.append(row)
        del self.recent[:-lasting]
        if self.confirmed:
            self.confirmed = any(one[3] for one in self.recent[-(lasting // 3) :])
        elif barred:
            self.recent = []
        elif side and self.recent[0][3] == side and len(self.recent) == lasting:
            return self._adopt_if_lasting(side)
        return False

    def _adopt_if_lasting(self, side: int) -> bool:
        """Adopt a shift if most rows in each third of the recent ones are on that side.

        It may scale the pattern.
        """
        steps, centres, errors, sides = np.array(self.recent).T
        if any(np.mean(part == side) <= 0.5 for part in np.array_split(sides, 3)):
            return False
        offset, gain, swing = median(errors[len(errors) // 3 :]), 1.0, centres - centres.mean()
        if swing.any():
            tilt = max(float(swing @ errors / (swing @ swing)), -1.0)
            rest = errors - tilt * centres
            if 1.5 * np.abs(rest - median(rest)).sum() < np.abs(errors - median(errors)).sum():
                offset, gain = median(rest), 1 + tilt
        # A series that has lost its pattern is in an outage, so its return is never a new event.
        grace = len(steps) if gain > COLLAPSED_SHARE else math.inf
        self.shifts.append(Shift(float(steps[0]), float(steps[-1]), offset, gain, float(steps[-1]) + grace))
        self.other = (offset + gain * self.level, gain * self.slope, gain * self.amplitude, self.step)
        self._change_level()
        return True

    @property
    def is_unsure(self) -> bool:
        """Whether the last shift may yet turn out to be an incident."""
        return bool(self.shifts) and self.step < min(
            self.shifts[-1].sure, self.shifts[-1].undone + SHORTEST_RETURN
        )

    def _undo_if_back(self, y: float, pattern: float, step: float, width: float, lasting: int) -> None:
        """Undo the last shift if this row is ordinary only at the old level, as after an incident."""
        level, slope, amplitude, since = self.other
        level += slope * min(self.step - since, 2 * lasting)
        if abs(y - level - amplitude * pattern) < width < abs(y - self.level - self.amplitude * pattern):
            shift = self.shifts[-1]
            self.shifts[-1] = shift._replace(undone=step if shift.undone == math.inf else math.inf)
            self.other = (level, slope, amplitude, self.step)
            self._change_level()

    def _change_level(self) -> None:
        present = (self.level, self.slope, self.amplitude, self.step)
        (self.level, self.slope, self.amplitude, _), self.other = self.other, present
        self.recent, self.run, self.held = [], 0.0, 0.0
