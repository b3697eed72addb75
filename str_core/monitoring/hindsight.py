"""Scoring a fit's own rows, or later rows without a refit.

A tracker runs through the history to find its incidents and level shifts, and the model is solved again
without them. The fitted rows are then tested against that baseline, which uses the data both before and after
each row.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.base.memory import cached_property
from str_core.base.threads import single_threaded
from str_core.data.sample import Sample
from str_core.modelling.model import FittedModel
from str_core.monitoring.baseline import Baseline
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.events import events_table, find_events, strongest_first
from str_core.monitoring.gaps import longest_habitual_gap
from str_core.monitoring.lone_extremes import without_lone_extreme
from str_core.monitoring.reading import Pattern, Scale, read_new, scored_parts
from str_core.monitoring.rehearsal import Rehearsal, optimism, rehearse
from str_core.monitoring.scores import Scorer, Scores
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.spans import Spans
from str_core.monitoring.tracker import Findings, Inputs, Tracker

MASKING_PASSES = 2
# The tracker only proposes what to leave out, so it runs at this many times the usual rate of alarms.
KEENNESS = 5
# At least this share of a level shift must happen at once. Otherwise it may be a steep stretch of the trend.
LEAST_ABRUPT_SHARE = 0.4


class ScoredSample(NamedTuple):
    sample: Sample
    order: Ints
    """The sample's rows in order of time, which is that of the `scores`."""
    scores: Scores
    sensitivity: Sensitivity
    is_new: bool

    def table(self) -> pd.DataFrame:
        return self.scores.table(np.argsort(self.order), self.sample.index)

    def events(self) -> pd.DataFrame:
        stamps, clock = self.sample.rows.stamps[self.order], self.sample.rows.clock
        least = self.sensitivity.least_steps(clock)
        found = find_events(self.scores, stamps, clock, least, starts_on_time=self.is_new)
        return events_table(sorted((one.event for one in found), key=strongest_first), stamps.dtype)


class Hindsight:
    """A fit's baseline and calibration, which do not depend on the settings. Arrays are in order of time."""

    def __init__(self, fitted: FittedModel) -> None:
        state = without_lone_extreme(fitted)
        self._state, self._scale, rows = state, Scale.of(state), state.sample.rows
        self._order = np.argsort(rows.time, kind="stable")
        self._y = self._scale.forward(state.sample.values[self._order])
        self._used = state.problem.weights[self._order] > 0
        self._spans = Spans.of(rows.take(state.problem.weights > 0))
        self._masked = np.zeros(len(rows), dtype=bool)
        self._shifts: dict[int, float] = {}
        self._last: tuple[float, Findings] | None = None
        with single_threaded():
            self._whole = Baseline.of(state, self._spans)
            self._adopt(self._whole)
            self._learn()

    def score(self, new: Any, sensitivity: Sensitivity) -> ScoredSample:
        rate, sample = sensitivity.rate(self._spans), self._state.sample
        if new is None:
            order, pattern, found = self._order, self._pattern, self._fitted_findings(rate)
        else:
            sample = read_new(self._state, new)
            order = np.argsort(sample.rows.time, kind="stable")
            pattern, found = self._new_findings(sample, order, rate)
        usual = self._pattern.steps[~np.isnan(self._y)]
        habitual = longest_habitual_gap(usual, self._spans.default_rate)
        scorer = Scorer(self._state, self._scale, sensitivity, self._spans.merge_gap, habitual)
        scores = scorer.scores(sample.values[order], pattern, found)
        return ScoredSample(sample, order, scores, sensitivity, new is not None)

    def _adopt(self, baseline: Baseline) -> None:
        self._baseline, rows, order = baseline, self._state.sample.rows, self._order
        parts, variance = baseline.at(rows)
        pattern = Pattern.at(self._state, rows, parts)
        given = self._state.weights_at(rows)
        self._inflation = (pattern.inflation * np.sqrt(given * baseline.residual_variance(variance, given)))[
            order
        ]
        self._pattern, self._expected = (
            pattern.take(order),
            scored_parts(self._state, parts).sum(axis=0)[order],
        )
        self._last = None
        self.__dict__.pop("_calibration", None)

    def _learn(self) -> None:
        # The strongest flags are masked first, because weaker ones may only be their side effects on the fit.
        found = self._test(self._offsets(0), self._spans.default_rate)
        errors = self._y - found.centre
        scores = np.nan_to_num(np.abs(errors) / np.where(errors > 0, found.up, found.down))
        self._mask(scores > max(scores.max() / 2, 1))

        live, used = self._rehearse(self._used, 1.0, KEENNESS), np.flatnonzero(self._used)
        incidents = np.zeros(len(self._y), dtype=bool)
        incidents[used] = live.findings.away != 0
        starts = self._starts_of_shifts(live)
        for start in starts:
            incidents[used[start : start + self._spans.lasting + self._spans.block]] = False
        self._mask(self._masked | incidents)
        self._take_out_shifts(used[starts])
        for _ in range(MASKING_PASSES):
            self._mask(self._test(self._offsets(0), self._spans.default_rate).away != 0)

    def _rehearse(self, rows: Bools, factor: float, keenness: float) -> Rehearsal:
        pattern, barred = self._pattern.take(rows), ~self._used[rows]
        return rehearse(self._y[rows], pattern, barred, self._spans, self._scale.floor, factor, keenness)

    def _starts_of_shifts(self, live: Rehearsal) -> Ints:
        """Find where shifts start among the used rows.

        A small one is noticed late, so least squares locates it.
        """
        if self._state.terms[0].role != "trend":
            return np.empty(0, dtype=int)
        steps, reach = self._pattern.steps[self._used], self._spans.lasting // 2
        level, starts = (self._y - self._pattern.total)[self._used], set()
        for step in [step for shift in live.end.shifts for step in (shift.first, shift.undone)]:
            row = int(np.searchsorted(steps, step))
            if reach <= row <= len(steps) - reach:
                near = level[row - reach : row + reach]
                before, after = np.median(near[:reach]), np.median(near[reach:])
                moved = np.clip((near - before) / (after - before or 1), 0, 1) - 0.5
                row += 1 - reach + int(np.argmin(np.cumsum(moved[:-1])))
                if _abrupt_share(level, row, reach) >= LEAST_ABRUPT_SHARE:
                    starts.add(row)
        return np.array(sorted(starts), dtype=int)

    def _take_out_shifts(self, starts: Ints) -> None:
        """Estimate the shifts' sizes from the residuals, allowing for what the model absorbs of a step."""
        if not len(starts):
            return
        place, kept = np.argsort(self._order), self._used & ~self._masked
        left = np.array([self._baseline.residuals_of(1.0 * (place >= row))[self._order] for row in starts])
        steps = (np.arange(len(kept)) >= starts[:, None])[:, kept]
        residuals = (self._y - self._expected)[kept]
        sizes = np.linalg.lstsq(steps @ left[:, kept].T, steps @ residuals, rcond=None)[0]
        self._shifts = dict(zip(starts.tolist(), sizes.tolist(), strict=True))
        if not self._solve_again(self._masked):
            self._shifts = {}

    def _mask(self, rows: Bools) -> None:
        if not np.array_equal(rows & self._used, self._masked):
            self._solve_again(rows & self._used)

    def _solve_again(self, masked: Bools) -> bool:
        """Solve without the masked rows. If the model needs them, change nothing and return False."""
        place = np.argsort(self._order)
        values = self._scale.transform.inverse(self._y - self._offsets(0))
        try:
            is_whole = not (masked.any() or self._shifts)
            baseline = self._whole if is_whole else self._whole.without(masked[place], values[place])
        except InputError:
            return False
        self._masked = masked
        self._adopt(baseline)
        return True

    def _offsets(self, delay: int) -> Floats:
        """The sum of the shifts at each row, where each takes effect `delay` rows after its start."""
        total = np.zeros(len(self._y))
        for row, size in self._shifts.items():
            total[row + delay :] += size
        return total

    @cached_property
    def _calibration(self) -> Calibration:
        used, expected = self._used, self._expected + self._offsets(0)
        drivers = self._pattern.take(used).drivers((expected - self._pattern.total)[used])
        y, ordinary = self._y[used], ~self._masked[used]
        errors = Errors(
            y, y - expected[used], self._inflation[used], drivers, ordinary, np.zeros(len(y), bool)
        )
        return Calibration.learn(errors, self._spans, self._scale.floor, is_live=False)

    def _test(self, offsets: Floats, rate: float) -> Findings:
        """Test the fitted rows.

        Without shifts the result is cached, because scores and events usually share it.
        """
        if self._shifts or self._last is None or self._last[0] != rate:
            found = self._against(self._y, self._expected + offsets, self._pattern, self._inflation, rate)
            self._last = rate, found
        return self._last[1]

    def _against(
        self, y: Floats, expected: Floats, pattern: Pattern, inflation: Floats, rate: float
    ) -> Findings:
        level = expected - pattern.total
        unit = inflation * self._calibration.spread.at(pattern.drivers(np.nan_to_num(level)))
        inputs = Inputs(y, expected, pattern.steps, unit, np.zeros(len(y), dtype=bool))
        return Tracker(0.0, fixed=True).follow(inputs, self._calibration, rate)._replace(level=level)

    def _fitted_findings(self, rate: float) -> Findings:
        """Test the fitted rows. Only the first rows of a shift are tested against the old level."""
        found = self._test(self._offsets(self._spans.block), rate)
        away, shift = found.away.copy(), found.shift.copy()
        for row, size in self._shifts.items():
            away[row : row + self._spans.block], shift[row : row + self._spans.block] = np.sign(size), 1
        return found._replace(away=away, shift=shift)

    @cached_property
    def _live(self) -> Rehearsal:
        """A tracker that has run over the latest rows, so that a run which began in them continues."""
        latest = np.arange(len(self._y)) >= np.flatnonzero(self._used)[-2 * self._spans.memory :][0]
        return self._rehearse(latest & ~np.isnan(self._y + self._expected), optimism(self._state), 1)

    def _new_findings(self, sample: Sample, order: Ints, rate: float) -> tuple[Pattern, Findings]:
        """The tracker follows the rows after the fitted ones.

        Earlier rows are tested against the baseline.
        """
        parts = self._baseline.parts(sample.rows)
        pattern, y = (
            Pattern.at(self._state, sample.rows, parts).take(order),
            self._scale.forward(sample.values[order]),
        )
        tracker, calibration = self._live.end.copy(), self._live.calibration
        split = int(np.searchsorted(pattern.steps, tracker.step, side="right"))
        among, later = pattern.take(slice(split)), pattern.take(slice(split, None))
        offsets = np.append(0.0, self._offsets(0))[np.searchsorted(self._pattern.steps, among.steps, "right")]
        inside = self._against(
            y[:split],
            scored_parts(self._state, parts).sum(axis=0)[order][:split] + offsets,
            among,
            among.inflation,
            rate,
        )
        unit = later.inflation * calibration.spread.at(later.drivers(tracker.level))
        inputs = Inputs(y[split:], later.total, later.steps, unit, np.zeros(len(unit), dtype=bool))
        after = tracker.follow(inputs, calibration, rate)
        return pattern, Findings._make(map(np.concatenate, zip(inside, after, strict=True)))


def _abrupt_share(level: Floats, row: int, reach: int) -> float:
    """How much of the rise across `row` is left when the slopes on its two sides are taken out."""
    sides, lag = (level[max(row - reach, 0) : row], level[row : row + reach]), reach // 2
    rises = np.concatenate([side[lag:] - side[:-lag] for side in sides])
    whole = np.median(sides[1]) - np.median(sides[0])
    return float(1 - np.median(rises) / lag * reach / whole) if whole and len(rises) else 0.0
