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
from str_core.data.transforms import Transform
from str_core.modelling.model import FittedModel
from str_core.monitoring.baseline import Baseline
from str_core.monitoring.calibration import Calibration, Errors, bottom
from str_core.monitoring.events import events_table, find_events, strongest_first
from str_core.monitoring.gaps import longest_habitual_gap
from str_core.monitoring.lone_extremes import without_lone_extreme
from str_core.monitoring.past_shifts import PastShifts, starts_of, without_outages
from str_core.monitoring.reading import Pattern, Scale, read_new, scored_parts
from str_core.monitoring.rehearsal import Rehearsal, optimism, rehearse
from str_core.monitoring.scores import Scorer, Scores
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.spans import Spans
from str_core.monitoring.tracker import Findings, Inputs, Tracker

MASKING_PASSES = 2
# The tracker only proposes what to leave out, so it runs at this many times the usual rate of alarms.
KEENNESS = 5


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
        self._shifts, self._stops = PastShifts(), list[slice]()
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
        found = self._test(self._spans.default_rate)
        errors = self._y - found.centre
        scores = np.nan_to_num(np.abs(errors) / np.where(errors > 0, found.up, found.down))
        self._mask(scores > max(scores.max() / 2, 1))

        live, used = self._rehearse(self._used, 1.0, KEENNESS), np.flatnonzero(self._used)
        incidents = np.zeros(len(self._y), dtype=bool)
        incidents[used] = live.findings.away != 0
        steps, level = self._pattern.steps[used], (self._y - self._pattern.total)[used]
        shifts, outages = without_outages(live.end.shifts, steps)
        has_trend = self._state.terms[0].role == "trend"
        starts = starts_of(shifts if has_trend else [], steps, level, self._spans.lasting // 2)
        for start in starts:
            incidents[used[start : start + self._spans.lasting + self._spans.block]] = False
        incidents[used[outages]] = True
        self._mask(self._masked | incidents)
        self._take_out_shifts(used[starts])
        for _ in range(MASKING_PASSES):
            self._mask(self._test(self._spans.default_rate).away != 0)

    def _rehearse(self, rows: Bools, factor: float, keenness: float) -> Rehearsal:
        pattern, barred = self._pattern.take(rows), ~self._used[rows]
        return rehearse(self._y[rows], pattern, barred, self._spans, self._scale.floor, factor, keenness)

    def _take_out_shifts(self, starts: Ints) -> None:
        if not len(starts):
            return
        state, place = self._state, np.argsort(self._order)
        self._shifts = PastShifts.estimate(
            starts,
            self._y,
            self._used & ~self._masked,
            state.transform if state.has_growth else Transform(),
            lambda values: self._baseline.residuals_of(values[place])[self._order],
        )
        self._stops = self._shifts.stops(self._y - bottom(self._scale.floor), self._spans.lasting)
        if not self._solve_again(self._with_stops(self._masked)):
            self._shifts, self._stops = PastShifts(), []

    def _with_stops(self, rows: Bools) -> Bools:
        """A series that has stopped has no pattern, so those rows would only bend the baseline's."""
        rows = rows.copy()
        for stretch in self._stops:
            rows[stretch] = True
        return rows & self._used

    def _mask(self, rows: Bools) -> None:
        if not np.array_equal(rows := self._with_stops(rows), self._masked):
            self._solve_again(rows)

    def _solve_again(self, masked: Bools) -> bool:
        """Solve without the masked rows. If the model needs them, change nothing and return False."""
        place = np.argsort(self._order)
        values = self._scale.transform.inverse(self._shifts.added_to(self._y, times=-1))
        try:
            is_whole = not (masked.any() or len(self._shifts.starts))
            baseline = self._whole if is_whole else self._whole.without(masked[place], values[place])
        except InputError:
            return False
        self._masked = masked
        self._adopt(baseline)
        return True

    def _shifted(self, delay: int = 0) -> Floats:
        """The expected values, where each shift takes effect `delay` rows after its start."""
        expected = self._shifts.added_to(self._expected, np.arange(len(self._y)) - delay)
        for stretch in self._stops:
            expected[stretch][delay:] = np.nanmedian(self._y[stretch])
        return expected

    @cached_property
    def _calibration(self) -> Calibration:
        used, expected = self._used, self._shifted()
        drivers = self._pattern.take(used).drivers((expected - self._pattern.total)[used])
        y, ordinary = self._y[used], ~self._masked[used]
        errors = Errors(
            y, y - expected[used], self._inflation[used], drivers, ordinary, np.zeros(len(y), bool)
        )
        return Calibration.learn(errors, self._spans, self._scale.floor, is_live=False)

    def _test(self, rate: float, delay: int = 0) -> Findings:
        """Test the fitted rows.

        Without shifts the result is cached, because scores and events usually share it.
        """
        if len(self._shifts.starts) or self._last is None or self._last[0] != rate:
            found = self._against(self._y, self._shifted(delay), self._pattern, self._inflation, rate)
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
        found = self._test(rate, delay=self._spans.block)
        away, shift = found.away.copy(), found.shift.copy()
        for row, size in zip(self._shifts.starts, self._shifts.sizes, strict=True):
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
        rows = np.searchsorted(self._pattern.steps, among.steps, "right") - 1
        inside = self._against(
            y[:split],
            self._shifts.added_to(scored_parts(self._state, parts).sum(axis=0)[order][:split], rows),
            among,
            among.inflation,
            rate,
        )
        unit = later.inflation * calibration.spread.at(later.drivers(tracker.level))
        inputs = Inputs(y[split:], later.total, later.steps, unit, np.zeros(len(unit), dtype=bool))
        after = tracker.follow(inputs, calibration, rate)
        return pattern, Findings._make(map(np.concatenate, zip(inside, after, strict=True)))
