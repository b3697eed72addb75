"""Learns from a fit what is ordinary for its series, then judges its own rows or later ones."""

from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.base.threads import single_threaded
from str_core.data.sample import Sample
from str_core.inference.state import FittedState
from str_core.monitoring import breaks, shifts
from str_core.monitoring.baseline import Baseline, Expectation, phases
from str_core.monitoring.judgement import Judgement
from str_core.monitoring.limits import MIN_ROWS, Limits, Track, Verdict, trailing_sums
from str_core.monitoring.pace import Pace
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.shifts import Shift
from str_core.robust.spread import Spread

MASKING_PASSES = 2
LONE_EXTREME_IN_RANGES = 5
NEGLIGIBLE_PULL_IN_SDS = 0.2
# A value outside the transform's domain, like 0 under the logarithm, is scored as this share of the least.
OUT_OF_DOMAIN_SHARE = 1e-3


class _Scored(NamedTuple):
    sample: Sample
    expectation: Expectation
    order: Ints
    """The sample's rows that can be judged, in order of time."""
    track: Track
    """Those rows. Fitted rows may lead new ones, so that a run which began in them carries on."""
    shifts: list[Shift]
    carried: float = 0.0
    """The sum of the shifts before the sample."""


class Monitor:
    """Nothing that it learns depends on the sensitivity, so every setting has the same expected values."""

    def __init__(self, fit: FittedState) -> None:
        self.fit, sample = fit, fit.sample
        clock, times = sample.rows.clock, np.sort(sample.rows.time[fit.problem.weights > 0])
        self.pace = (
            Pace.from_days(times * clock.step_days)
            if clock.has_calendar
            else Pace.without_calendar(len(times))
        )
        self._last: tuple[Limits, Track, float, Verdict] | None = None
        with single_threaded():
            self._baseline = Baseline.of(fit, self.pace)
            self._expectation = self._baseline.at(sample.rows)
            self._order = _judged_rows(sample, self._expectation)
            self._used = fit.problem.weights[self._order] > 0
            self._shifts: list[Shift] = []
            self._masked = np.zeros(len(self._order), dtype=bool)
            self._track = self._history()
            self._limits = self._learn() if len(times) >= MIN_ROWS else None

    def judge(self, new: Any, sensitivity: Sensitivity) -> Judgement:
        rate = sensitivity.rate(self.pace)
        scored = self._fitted_rows if new is None else self._new_rows(new)
        sample, order, times = scored.sample, scored.order, scored.sample.rows.time
        # Rows without a value get bounds too, from the level in force at their time.
        shifted = np.full(len(times), scored.carried)
        for shift in scored.shifts:
            shifted[times > times[order[shift.adopted - 1]]] += shift.size
        return Judgement(
            fit=self.fit,
            sample=sample,
            order=order,
            parts=scored.expectation.parts,
            shifted=shifted,
            verdict=self._verdict(scored, shifted, rate),
            shifts=scored.shifts,
            sensitivity=sensitivity,
            pace=self.pace,
            is_new=new is not None,
        )

    @property
    def _fitted_rows(self) -> _Scored:
        return _Scored(self.fit.sample, self._expectation, self._order, self._track, self._shifts)

    def _unseen(self, sample: Sample, expectation: Expectation) -> Track:
        """All of a sample's rows, in its order, as if the baseline had not seen them."""
        expected, has_trend = expectation.parts.sum(axis=0), self.fit.terms[0].role == "trend"
        return Track(
            y=self._on_fit_scale(sample.values),
            expected=expected,
            level=expectation.parts[0] if has_trend else np.zeros(len(expected)),
            steps=sample.rows.open_steps,
            inflation=self.fit.weights_at(sample.rows) ** -0.5,
            drift=expectation.variance,
            phases=phases(self.fit, sample.rows),
        )

    def _history(self) -> Track:
        """The fitted rows against the current baseline, with each shift in force from its first row."""
        track = self._unseen(self.fit.sample, self._expectation)
        variance = self._baseline.residual_variance(track.drift, track.inflation**-2)
        track = track._replace(inflation=np.sqrt(variance), drift=np.zeros(len(variance))).take(self._order)
        return track.raised(shifts.offsets(self._shifts, len(self._order), hindsight=True))

    def _learn(self) -> Limits:
        """Take anomalies and shifts out of the baseline, until what is left no longer pulls it."""
        if (lone := _lone_extreme(self._track.y) & (self._baseline.estimate.weights[self._order] > 0)).any():
            self._solve_again(lone)
        # The strongest go first: weaker flags and small breaks may be only their echoes in the fit.
        limits = self._without_flags(self._relearn(), down_to=0.5)
        self._shifts, incidents = self._find_breaks(limits)
        if self._shifts or incidents.any():
            if not self._solve_again(self._masked | incidents) and not self._solve_again(self._masked):
                self._shifts = []
            limits = self._relearn()
        for _ in range(MASKING_PASSES):
            limits = self._without_flags(limits)
        if self._shifts:
            rows = len(self._order)
            adopted, begun = (shifts.offsets(self._shifts, rows, hindsight=known) for known in (False, True))
            self._track = self._track.raised(adopted - begun)
        return limits

    def _relearn(self) -> Limits:
        return Limits.learn(self._track.take(self._used), self.pace)

    def _without_flags(self, limits: Limits, down_to: float = 0.0) -> Limits:
        """Mask the flags of at least `down_to` times the top score, if they pull the baseline."""
        score = self._apply(limits, self._track, self.pace.default_rate).score
        flagged = score > max(down_to * score.max(), 1)
        unmasked = flagged & ~self._masked
        return (
            self._relearn()
            if unmasked.any() and self._pulls(unmasked, limits) and self._solve_again(flagged)
            else limits
        )

    def _find_breaks(self, limits: Limits) -> tuple[list[Shift], Bools]:
        """The shifts, and the rows of incidents that the trend may have bent towards."""
        used, incidents = np.flatnonzero(self._used), np.zeros(len(self._used), dtype=bool)
        if self.fit.terms[0].role != "trend" or limits.active_share < 1:
            return [], incidents
        level = (self._track.residuals + self._track.level)[used]
        spread, drivers = limits.spread, self._track.take(used).drivers
        if spread.varies:
            # The breaks themselves widen the residuals around them, but not the changes from row to row.
            spread = Spread.estimate(np.diff(level, prepend=level[0]), drivers, self.pace.block)
        found = breaks.find_breaks(level, spread.at(drivers), self.pace)
        incidents[used] = found.incidents
        if not (rows := sorted(found.shifts)):
            return [], incidents
        times, places = self.fit.sample.rows.time, self._order[used]
        splits = np.array([self._baseline.split(1.0 * (times >= times[places[row]])) for row in rows])
        in_trend, in_residuals = splits[:, 0, places], splits[:, 1, places]
        sizes = breaks.refined_sizes(level, rows, in_trend + in_residuals, self.pace.lasting)
        kept = breaks.worth_keeping(self._track.residuals[used], sizes[:, None] * in_residuals)
        # With hindsight a shift need not wait to be believed, so only its first rows face the old level.
        delay = min(self.pace.block, self.pace.lasting)
        pairs = [(rows[k], float(sizes[k])) for k in kept]
        return [Shift(int(used[row]), size, int(used[row + delay - 1]) + 1) for row, size in pairs], incidents

    def _pulls(self, flagged: Bools, limits: Limits) -> bool:
        leverage = (self._expectation.variance * self._baseline.estimate.weights)[self._order]
        pull = trailing_sums(flagged * leverage * np.abs(self._track.residuals), self.pace.block)
        return bool(pull.max() > NEGLIGIBLE_PULL_IN_SDS * limits.single.scale)

    def _solve_again(self, flagged: Bools) -> bool:
        """False where the model cannot do without the flagged rows; they are then judged with their pull."""
        count = len(self.fit.sample.values)
        masked, steps = np.zeros(count, dtype=bool), np.zeros(count)
        masked[self._order] = flagged
        steps[self._order] = shifts.offsets(self._shifts, len(self._order), hindsight=True)
        try:
            self._baseline = self._baseline.without(masked, steps)
        except InputError:
            return False
        self._expectation = self._baseline.at(self.fit.sample.rows)
        self._masked, self._track = flagged, self._history()
        return True

    def _read(self, new: Any) -> Sample:
        fitted = self.fit.sample
        columns = getattr(new, "columns", None)
        if columns is not None and fitted.value not in columns:
            raise InputError(
                f"The new rows have no column {fitted.value!r} to score. Name their values like the fitted "
                "ones, or pass them as a Series."
            )
        sample = fitted.later(new)
        for term in self.fit.terms:
            absent = [name for name in term.columns if name not in sample.rows.columns]
            if absent and not term.is_known(sample.rows).all():
                raise InputError(
                    f"The new rows lack the column {absent[0]!r}, which the model reads. Add it."
                )
        return sample

    def _new_rows(self, new: Any) -> _Scored:
        sample = self._read(new)
        expectation = self._baseline.at(sample.rows)
        order, carried = _judged_rows(sample, expectation), sum((shift.size for shift in self._shifts), 0.0)
        track = self._unseen(sample, expectation).take(order).raised(np.full(len(order), carried))
        if self._limits is None or not len(order):
            return _Scored(sample, expectation, order, track, [], carried)
        follows = 0 < track.steps[0] - self._track.steps[-1] <= self.pace.merge_gap + 1.5
        lead = min(self.pace.block, len(self._order)) * bool(follows)
        track = self._track.take(slice(len(self._order) - lead, None)).followed_by(track)
        found = shifts.shifts_in_new_rows(track, lead, self._limits, self.pace)
        track = track.raised(shifts.offsets(found, len(track.y)))
        found = [Shift(row - lead, size, adopted - lead) for row, size, adopted in found]
        return _Scored(sample, expectation, order, track, found, carried)

    def _apply(self, limits: Limits, track: Track, rate: float) -> Verdict:
        """Remembers the last verdict, which learning, `score` and `anomalies` usually share."""
        last = self._last
        if last is None or last[0] is not limits or last[1] is not track or last[2] != rate:
            last = self._last = (limits, track, rate, limits.judge(track, rate))
        return last[3]

    def _verdict(self, scored: _Scored, shifted: Floats, rate: float) -> Verdict:
        """For all of the sample's rows, in its order."""
        count, order = len(shifted), scored.order
        verdict = Verdict(np.full((2, count), np.inf), np.full(count, np.nan), np.zeros(count, dtype=bool))
        verdict.score[order] = 0.0
        if self._limits is None:
            return verdict
        if len(order) < count:
            every_row = self._unseen(scored.sample, scored.expectation).raised(shifted)
            verdict.widths[:] = self._limits.lone_widths(every_row, rate)
        if len(order):
            for whole, judged in zip(verdict, self._apply(self._limits, scored.track, rate), strict=True):
                whole[..., order] = judged[..., -len(order) :]
        return verdict

    def _on_fit_scale(self, values: Floats) -> Floats:
        transform = self.fit.transform
        y = transform.forward(values)
        if (outside := ~np.isfinite(y) & ~np.isnan(values)).any():
            least = self.fit.sample.values[self.fit.problem.weights > 0].min() + transform.shift
            y = np.where(
                outside, transform.forward(np.array(OUT_OF_DOMAIN_SHARE * least - transform.shift)), y
            )
        return y


def _lone_extreme(y: Floats) -> Bools:
    """A value far outside the range of all the others. Least squares may have bent every λ to reach it."""
    ordered = np.sort(y)
    reach = LONE_EXTREME_IN_RANGES * (ordered[-2] - ordered[1])
    return (y > ordered[-2] + reach) | (y < ordered[1] - reach)


def _judged_rows(sample: Sample, expectation: Expectation) -> Ints:
    """The rows with a value and an expectation, in order of time."""
    rows = np.flatnonzero(~np.isnan(sample.values + expectation.parts.sum(axis=0)))
    return rows[np.argsort(sample.rows.time[rows], kind="stable")]
