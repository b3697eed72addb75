"""The sequential test, which judges rows one after another and follows the level through the ordinary ones.

The model supplies the pattern, which is its seasons and effects. Exponential smoothing follows the level
under that pattern. The test has two states:

- Normally it looks for a departure that began in any of the recent rows. Given the earlier rows, each such
  test is a bound on the latest row, so one range describes them all.
- During a departure the level stays as it was before, and the test looks for evidence of a return.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.monitoring.baseline import Baseline, Pattern, Scale
from str_core.monitoring.calibration import CAP_OF_RUNS, Calibration
from str_core.monitoring.departures import ROUNDING, Departure, short_of_collapse
from str_core.monitoring.detector import Detector
from str_core.monitoring.rates import LEAST_SAY
from str_core.robust.spread import CAP_IN_SDS

TESTS = ("size", "jump", "run", "collapse", "stuck", "rule")
SIZE, JUMP, RUN, COLLAPSE, STUCK, RULE = range(len(TESTS))
# A run flags only a row this many standard deviations out, and a jump only one at this share of its limit.
NARROWEST_RUN, NARROWEST_JUMP = 2.0, 0.5
# Limits widen once the recent noise is this many times the usual.
NOISE_TOLERANCE = 1.3
# In a history, a departure of this many times `Spans.lasting` is the new level even if it has not settled.
PATIENCE = 3
# A repeated value with more surprise than this may be stuck, and so is no sign of a return.
SUSPECT_SURPRISE = 2.0
# The range is narrowed to leave out a stuck value, which gets at least this score.
STUCK_SCORE = 1.1
# With hindsight, this many rows are tested together. Those after the first flagged one are tested again.
ROWS_AT_ONCE = 512


class Inputs(NamedTuple):
    """Rows in order of time, on the scale on which they are scored. `_Row` describes the columns."""

    y: Floats
    loading: Floats
    rest: Floats
    step: Floats
    unit: Floats
    collapse: Floats
    collapse_slope: Floats
    surprise: Floats
    barred: Bools
    lowest: Floats
    highest: Floats
    is_allowed_for: Bools
    say: Floats

    @classmethod
    def of(
        cls, y: Floats, pattern: Pattern, level: Floats | float, calibration: Calibration, scale: Scale
    ) -> "Inputs":
        """No row is barred, and nothing is allowed for. The `level` need only be rough."""
        unit, nothing = calibration.units(pattern, level, scale), np.full(len(y), np.inf)
        collapse = calibration.collapse(pattern, level, scale)
        surprise = calibration.surprises(pattern, level, unit, scale)
        known = (y, pattern.loading, pattern.rest, pattern.steps, unit)
        say = np.ones(len(y)) if pattern.rate is None else pattern.rate.say
        return cls(*known, *collapse, surprise, nothing < 0, nothing, -nothing, nothing < 0, say)


class _Row(NamedTuple):
    y: float
    """NaN where it is missing."""
    loading: float
    rest: float
    step: float
    """These three are as in `Pattern`."""
    unit: float
    """The standard deviation of the row's error."""
    collapse: float
    collapse_slope: float
    """The row has collapsed below `collapse` plus this multiple of its expected value."""
    surprise: float
    """Minus the log of the chance that it repeats the value before."""
    barred: bool
    """Whether it must not be learnt from."""
    lowest: float
    highest: float
    """Values between these are never flagged. They are infinite and crossed if nothing is allowed for."""
    is_allowed_for: bool
    """Whether a departure is to be expected, so that the row does not count towards a run."""
    say: float
    """As in `RateRows`. It is 1 unless the series is a rate."""


class Findings(NamedTuple):
    centre: Floats
    """The expected value."""
    level: Floats
    gain: Floats
    """How many times as far the expected value moves with the level and the pattern, after a shift."""
    up: Floats
    down: Floats
    """The distances from the expected value to the bounds."""
    onset: Floats
    """The step at which the departure began that is under way at this row, or NaN."""
    away: Ints
    """1 or -1 for that departure's side, and 0 without one."""
    test: Ints
    """The index in `TESTS` of the test that sets the bound on the row's side."""
    shift: Ints
    """1 for the last row of a departure that is accepted as the new level."""

    def onsets_of_flags(self, y: Floats) -> Floats:
        return np.where((y - self.centre > self.up) | (self.centre - y > self.down), self.onset, np.nan)


def in_departures(onsets_of_flags: Floats, steps: Floats) -> Bools:
    """The rows from the onset of each departure to its last flagged row."""
    return np.fmin.accumulate(onsets_of_flags[::-1])[::-1] <= steps + 0.25


class SequentialTest:
    """Advances a `detector` through rows, testing each at `rate` false alarms per row."""

    def __init__(self, detector: Detector, calibration: Calibration, scale: Scale, rate: float) -> None:
        self._detector, self._calibration, self._scale = detector, calibration, scale
        self._limits, self._spans, self._floor = calibration.limits(rate), calibration.spans, scale.floor
        self._persistence = calibration.persistence
        # The noise can grow about sevenfold in a day. With hindsight it is taken as steady.
        self._noise_step = math.exp(2 / max(self._spans.block, 24)) if calibration.gain else 1.0
        detector.remember(calibration.weights.shape[1])

    def follow(self, inputs: Inputs, *, is_history: bool = False) -> Findings:
        patience = PATIENCE * self._spans.lasting if is_history else math.inf
        found, place = np.empty((len(inputs.y), len(Findings._fields))), 0
        is_fixed = not self._calibration.gain
        rows = [] if is_fixed else list(zip(*map(np.ndarray.tolist, inputs), strict=True))
        while place < len(found):
            if is_fixed and not self._detector.departure:
                calm = self._until_flagged(Inputs._make(one[place : place + ROWS_AT_ONCE] for one in inputs))
                found[place : (place := place + len(calm))] = calm
                if len(calm) == ROWS_AT_ONCE or place == len(found):
                    continue
            row = [column.item(place) for column in inputs] if is_fixed else rows[place]
            found[place], place = self._judge(_Row._make(row), patience), place + 1
        return Findings(*found.T[:6], *found.T[6:].astype(np.int64))

    def _until_flagged(self, rows: Inputs) -> Floats:
        """What `_judge` gives for the rows before the first flagged one, if the level is not followed.

        Their errors are then known in advance, and so are all their bounds.
        """
        detector, calibration = self._detector, self._calibration
        centre = np.maximum(rows.rest, self._floor)
        errors = (rows.y - centre) / rows.unit
        teaches = ~np.isnan(errors) & (rows.loading != 0)
        earlier = np.cumsum(teaches) - teaches
        steps = np.append(detector.baseline.step, rows.step[teaches])
        learnt = np.append(detector.error, errors[teaches])
        capped = np.append(detector.recent[0], np.clip(learnt[1:], -CAP_OF_RUNS, CAP_OF_RUNS))
        runs = self._limits.completing_each(calibration.sums_of_runs(capped)[:, earlier])
        kept = calibration.size.correlation ** np.maximum(rows.step - steps[earlier], 1.0)
        ups, downs = self._bounds(rows, centre, rows.unit, kept, learnt[earlier], runs, 0.0, np.maximum)
        up, down = (np.array(np.broadcast_arrays(*bounds)) for bounds in (ups, downs))
        table = np.zeros((len(Findings._fields), len(centre)))
        found = Findings(*table)
        found.centre[:], found.gain[:], found.onset[:] = centre, 1.0, np.nan
        found.up[:], found.down[:] = np.fmin.reduce(up) * rows.unit, np.fmin.reduce(down) * rows.unit
        found.test[:] = np.where(errors > 0, up.argmin(axis=0), down.argmin(axis=0) * (errors <= 0))

        is_flagged = (rows.y - centre > found.up) | (centre - rows.y > found.down)
        count = int(is_flagged.argmax()) if is_flagged.any() else len(centre)
        if taught := int(teaches[:count].sum()):
            detector.baseline, detector.error = Baseline(float(steps[taught])), float(learnt[taught])
            new = capped[detector.recent.shape[1] :]
            latest = [new[:taught], steps[1 : taught + 1], np.zeros(taught)]
            detector.recent = np.hstack([detector.recent, latest])[:, taught:]
        if len(seen := rows.y[:count][~np.isnan(errors[:count])]):
            detector.value = float(seen[-1])
        return table.T[:count]

    def _judge(self, row: _Row, patience: float) -> tuple[float, ...]:
        """Return the row of `Findings`, and learn from it if it is ordinary."""
        detector, calibration, spans = self._detector, self._calibration, self._spans
        baseline, departure = detector.baseline, detector.departure
        level, centre, gain = self._expected(baseline, row)
        steps = max(row.step - baseline.step, 1.0)
        doubt = detector.doubt + (calibration.drift and calibration.drift * (steps - 1))
        # A shift that has magnified the pattern is presumed to have magnified the noise.
        loudness = max(detector.noise / (NOISE_TOLERANCE * calibration.usual_change), gain, 1.0)
        spread, error = row.unit * math.sqrt(loudness**2 + doubt), row.y - centre
        kept, runs = calibration.size.correlation**steps, calibration.weights @ detector.recent[0]

        # A slow collapse takes the level with it, so it is measured from the highest of the recent levels.
        fallen = max(np.maximum.reduce(detector.recent[2]).item() - baseline.level, 0.0) * gain
        completing = (math.inf, math.inf) if departure else self._limits.completing(runs)
        ups, downs = self._bounds(row, centre, spread, kept, detector.error, completing, fallen)
        up, down = min(ups) * spread, min(downs) * spread
        height = (centre - self._floor) * row.say**0.5
        if departure:
            # Doubt about the level slows the evidence, but does not make the departure any smaller.
            back, widened = max(departure.side * kept * detector.error, 0.0), spread / row.unit
            reach = min(ups if departure.side > 0 else downs) * widened
            variance = self._persistence * widened**2
            test = departure.test(back, height, reach, self._limits.smallest, variance)
            # A quiet row of a rate cannot show that a departure goes on, unless it is far out itself.
            bound = max(test.bound, (1 - row.say) * min(NARROWEST_RUN, reach)) * row.unit
            up, down = (bound, downs[SIZE] * spread) if departure.side > 0 else (ups[SIZE] * spread, bound)
        is_excused = row.is_allowed_for and abs(error) > CAP_OF_RUNS * row.unit
        is_unusual = error > up or -error > down or is_excused
        former = self._former(row)
        up, down = max(up, row.highest - centre), max(down, centre - row.lowest)
        if former is not None and former > centre:
            up = max(up, former - centre + ups[SIZE] * spread)
        elif former is not None:
            below = min(downs[SIZE] * spread, short_of_collapse(former, self._floor))
            down = max(down, centre - former + below)
        if math.isnan(error):
            return centre, level, gain, up, down, *detector.under_way, 0, 0

        own = ups if error > 0 else downs
        reason = SIZE if abs(error) > own[SIZE] * spread else own.index(min(own))
        is_repeat = detector.note_value(row.y, row.step, row.surprise)
        # A series that was accepted as stopped is expected to repeat its value.
        may_be_stuck = row.say >= LEAST_SAY and not row.is_allowed_for and abs(error) > ROUNDING * row.unit
        if is_stuck := detector.surprise > self._limits.stuck and may_be_stuck:
            reason, reach = STUCK, abs(error) / STUCK_SCORE
            up, down = (min(up, reach), down) if error > 0 else (up, min(down, reach))
        side = (error > up) - (-error > down)
        # A value that stays the same does not change sides, however the pattern moves around it.
        goes_on = departure is not None and side != 0 and (side == departure.side or is_repeat)
        if row.loading and row.say >= LEAST_SAY and not (goes_on or is_stuck):
            self._follow_noise(error / row.unit)
        detector.last_error = error / row.unit

        if side:
            if departure is None or not goes_on:
                departure = self._open(side, error / spread, runs, row, reason)
            if is_stuck:
                departure.onset = min(departure.onset, max(detector.held_since, detector.quiet_since))
            departure.note(row.step, centre, error, spans)
            departure.go_on(abs(error) / row.unit, height, spans, is_stuck and row.y > self._floor)
            may_shift = calibration.gain and not (row.barred or is_stuck)
            if may_shift and (shift := departure.new_level(self._scale, spans, patience)):
                detector.accept(shift, spans)
            is_shift = detector.departure is None
            return centre, level, gain, up, down, departure.onset, departure.side, reason, is_shift
        if departure and not (is_unusual or (is_repeat and row.surprise > SUSPECT_SURPRISE)):
            departure.note(row.step, centre, error, spans, tells_level=row.say >= LEAST_SAY)
            if departure.is_over(test, error / row.unit, spans):
                detector.departure, detector.quiet_since = None, row.step
        elif row.loading and not (departure or row.barred or is_unusual):
            self._learn(row, level, gain * row.loading, error / spread, spread, doubt)
        if former is not None:
            gained = (error**2 - (row.y - former) ** 2) / spread**2 / 2 / self._persistence
            detector.weigh_return(gained, row.step, spans)
        return centre, level, gain, up, down, *detector.under_way, reason, 0

    def _expected(self, baseline: Baseline, row: _Row) -> tuple[float, float, float]:
        """The level at this row, its expected value, and the `gain` of `Findings`."""
        level = baseline.level_at(row.step, self._spans.lasting)
        centre = max(row.loading * level + row.rest, self._floor)
        if (baseline.offset, baseline.gain) == (0, 1):
            return level, centre, 1.0
        scale, before = self._scale, np.array(centre)
        after = scale.shifted(before, baseline.offset, baseline.gain)
        return level, float(after), float(baseline.gain * scale.step_at(after, 1) / scale.step_at(before, 1))

    def _former(self, row: _Row) -> float | None:
        """The value that was expected before a recent shift. A return to it is no new event."""
        detector = self._detector
        if detector.former and row.step > detector.former.step + self._spans.lasting:
            detector.former = None
        return self._expected(detector.former, row)[1] if detector.former else None

    def _bounds(
        self,
        row: _Row | Inputs,
        centre: Any,
        spread: Any,
        kept: Any,
        last_error: Any,
        completing: tuple[Any, Any],
        fallen: float,
        larger: Callable[[Any, float], Any] = max,
    ) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Each test's bound above and below, in multiples of the `spread` and in the order of `TESTS`.

        `kept` is the share of the last ordinary error that is expected to remain. The arguments are numbers,
        or arrays if `larger` takes those.
        """
        limits, (jump_up, jump_down), carried = self._limits, self._limits.jump, kept * last_error
        widening = ((1 - kept**2) / (1 - self._calibration.size.correlation**2)) ** 0.5
        collapse = row.collapse + row.collapse_slope * (centre + row.loading * fallen)
        ups = (
            limits.size[0],
            larger(jump_up * widening + carried, NARROWEST_JUMP * jump_up),
            larger(completing[0], NARROWEST_RUN),
        )
        downs = (
            limits.size[1],
            larger(jump_down * widening - carried, NARROWEST_JUMP * jump_down),
            larger(completing[1], NARROWEST_RUN),
            larger((centre - collapse) / spread, 1.0),
        )
        return ups, downs

    def _follow_noise(self, error: float) -> None:
        detector, step = self._detector, self._noise_step
        is_louder = abs(error - detector.last_error) > detector.noise
        noise = detector.noise * step if is_louder else detector.noise / step
        detector.noise = max(noise, self._calibration.usual_change / 2)

    def _open(self, side: int, error: float, runs: Floats, row: _Row, reason: int) -> Departure:
        """Open a departure, in place of any on the other side."""
        detector, lasting = self._detector, self._spans.lasting
        if detector.departure:
            detector.quiet_since = onset = row.step
        else:
            within = detector.recent.shape[1]
            if reason != COLLAPSE:
                within = self._limits.suspects(runs, side, error)
            onset = detector.go_back(side, error, within, row.step)
        # What has come on slowly takes longer to show that it has stopped.
        due = lasting + 2 * min(round(row.step - onset), lasting)
        detector.departure = Departure(side, onset, due)
        return detector.departure

    def _learn(self, row: _Row, level: float, says: float, error: float, spread: float, doubt: float) -> None:
        """Move the level. The more `doubt` a gap or a departure has left about it, the further it moves.

        The expected value moves `says` times as far.
        """
        detector, gain, news = self._detector, self._calibration.gain, doubt / (doubt + self._persistence)
        pull = min(max(error, -CAP_IN_SDS), CAP_IN_SDS) * spread * says / max(says**2, 1)
        level += (gain + (1 - gain) * news) * pull * row.say
        detector.baseline = Baseline(row.step, level, *detector.baseline[2:])
        detector.error, detector.doubt = error, doubt * (1 - news * row.say)
        if not row.is_allowed_for:
            detector.recent[:, :-1] = detector.recent[:, 1:]
            detector.recent[:, -1] = min(max(error, -CAP_OF_RUNS), CAP_OF_RUNS), row.step, level
