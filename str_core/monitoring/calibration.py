"""The calibration of one series: how it ordinarily moves, and the limits that follow for each test."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from str_core.base.arrays import Bools, Floats, Ints, median
from str_core.data.bounds import active_rows
from str_core.monitoring.baseline import Pattern, Scale
from str_core.monitoring.departures import COLLAPSED_SHARE
from str_core.monitoring.runs import Run, learn_runs, ramp_weights
from str_core.monitoring.spans import Spans
from str_core.monitoring.tails import Tails
from str_core.robust.spread import Spread, robust_scale

FEWEST_ROWS = 5
# Each side of the size and jump tests gets this share of the false alarms, and each other test the smaller
# one. The tests overlap, so the shares exceed 1.
SHARE_OF_ALARMS, SMALLER_SHARE = 0.25, 0.12
# In live monitoring, a missed incident raises the threshold for the next, so a tail's growth is limited more.
LIVE_GROWTH, HINDSIGHT_GROWTH = 1.5, 3.0
# An error counts towards a run only up to this, so that one row does not make a run.
CAP_OF_RUNS = 3.0
# A run with this share of its limit may be the beginning of what another test has found.
SUSPECT_SHARE = 0.6
# Flagged falls count as ordinary for the collapse test once this share of the blocks has one, or if other
# rows have kept as little as this share of their expected value.
HABITUAL_SHARE = 0.2
# A count that is expected to be smaller than this can be near zero by chance.
LEAST_TO_COLLAPSE = 20
# No repeat of a value is taken to be rarer than e⁻³.
MOST_SURPRISE = 3.0
MOST_PERSISTENCE = 6.0
# The spread may depend on a level that has moved by this many standard deviations.
LEAST_MOVE = 2.0
NEARLY_NORMAL = 1.2
ACCEPTED_MARGIN = 1.25
# The median size of the difference between two independent standard normal values.
NORMAL_CHANGE = 0.954


class Errors(NamedTuple):
    """Observed rows in order of time. All but the `values` are on the scale on which they are scored."""

    values: Floats
    error: Floats
    level: Floats
    pattern: Pattern
    ordinary: Bools
    """False for the rows of incidents."""
    accepted: Bools
    """The rows that a user has marked as normal."""


class Limits(NamedTuple):
    """Each test's limits above and below zero, in standard deviations."""

    size: tuple[float, float]
    jump: tuple[float, float]
    runs: Floats
    lengths: Ints
    """(2, runs): the limits of the runs' sums; and their numbers of rows."""
    stuck: float
    """The surprise at which a repeated value is stuck."""
    smallest: float
    """The smallest lasting departure that a test would find."""

    def completing(self, sums: Floats) -> tuple[float, float]:
        """The errors at which the next row would take a run beyond its limit, given the earlier `sums`."""
        up = min((self.runs[0] - sums).tolist(), default=math.inf)
        down = min((self.runs[1] + sums).tolist(), default=math.inf)
        return up if up < CAP_OF_RUNS else math.inf, down if down < CAP_OF_RUNS else math.inf

    def completing_each(self, sums: Floats) -> tuple[Floats, Floats]:
        """As `completing`, for `sums` of (runs, rows)."""
        errors = np.min(self.runs[:, :, None] + [-sums, sums], axis=1, initial=np.inf)
        up, down = np.where(errors < CAP_OF_RUNS, errors, np.inf)
        return up, down

    def suspects(self, sums: Floats, side: int, error: float) -> int:
        """The number of earlier rows in the longest run that comes near its limit with this error."""
        is_near = side * sums + min(abs(error), CAP_OF_RUNS) > SUSPECT_SHARE * self.runs[int(side < 0)]
        return int(np.max(self.lengths[is_near], initial=1)) - 1


@dataclass(frozen=True)
class Calibration:
    spans: Spans
    deviation: float
    spread: Spread
    """The typical standard deviation of an error, and how it varies."""
    resolution: float
    """The step of counted or rounded data, or else rounding error. It is in the data's units."""
    size: Tails
    jump: Tails
    """The tails of the standardised errors, and of their jumps."""
    runs: tuple[Run, ...]
    gain: float
    """The share of an error by which the level moves. It is 0 with hindsight."""
    drift: float
    """The variance of the level's move in a step, relative to that of an error."""
    usual_change: float
    """The median change of the standardised error from one row to the next."""
    least_share: float
    """The lowest that a value has ordinarily been, as a share of what the highest recent level gives."""
    repeat_share: float
    """The share of the rows that have the value of the one before."""
    usual_repeats: float
    """The surprise that the repeats of one value have ordinarily added up to."""
    accepted: tuple[float, float]
    """The largest errors above and below zero among the rows that a user has marked as normal."""
    active_share: float
    """The share of the rows that was learnt from. An intermittent series teaches only by those off zero."""
    _limits: dict[float, Limits] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def learn(cls, errors: Errors, scale: Scale, spans: Spans, gain: float) -> "Calibration":
        is_open = (errors.pattern.loading > 0) | (errors.pattern.loading == 0).all()
        active = np.ones(len(is_open), dtype=bool)
        if not (is_rate := errors.pattern.rate is not None):
            active[is_open] = active_rows(errors.values[is_open])
        share = float(active[is_open].mean())
        # If most rows are flagged, they are not incidents, and all count as ordinary.
        ordinary = errors.ordinary | errors.accepted | (errors.ordinary[is_open].mean() < 0.5)
        used = (active if share < 1 else ordinary) & is_open
        block, rate = max(round(spans.block * share), 2), SHARE_OF_ALARMS * spans.default_rate / share
        pattern, level, error = errors.pattern.take(used), errors.level[used], errors.error[used]
        # A level that has hardly moved would only stand in for the time.
        has_moved = np.ptp(np.quantile(level, [0.1, 0.9])) > LEAST_MOVE * robust_scale(error)
        drivers, resolution = pattern.drivers(level * has_moved), _resolution(errors.values[ordinary])
        spread = Spread.estimate(error / pattern.inflation, drivers, block)
        known = float(np.average(pattern.rate.of_sampling, weights=pattern.rate.say)) if pattern.rate else 0.0
        tails = partial(Tails.learn, rate=rate, growth=LIVE_GROWTH if gain else HINDSIGHT_GROWTH, known=known)

        def deviations() -> tuple[float, Floats]:
            relative = pattern.inflation * spread.at(drivers)
            deviation = robust_scale(error / relative)
            return deviation, _units(deviation * relative, pattern, level, resolution, scale)

        deviation, units = deviations()
        size = tails(standard := error / units, block, least=1.0)
        # The extremes of a heavy tail are shocks, which depend less on the local spread than noise does.
        if spread.varies and size.excess > NEARLY_NORMAL:
            spread = replace(spread, power=(NEARLY_NORMAL / size.excess) ** 3)
            deviation, units = deviations()
            size = tails(standard := error / units, block, least=1.0)

        # If the noise is only that of rounding, so are its jumps.
        (up, down), is_rounding = size.thresholds(rate), is_rate or robust_scale(standard) < 0.9
        jumps = standard - size.correlation * np.append(0.0, np.clip(standard, -down, up)[:-1])
        capped = np.clip(standard, -CAP_OF_RUNS, CAP_OF_RUNS)
        expected = pattern.expected(level)
        heights = (scale.transform.inverse(expected) - scale.low) * scale.step_at(expected, 1.0) / units
        runs = learn_runs(capped, gain, size.correlation, spans, median(heights)) if share == 1 else ()
        moves = np.diff(np.cumsum(gain * capped)[:: spans.lasting])
        accepted = np.append(standard[errors.accepted[used]], 0.0)
        learnt = cls(
            spans=spans,
            deviation=deviation,
            spread=spread,
            resolution=resolution,
            size=size,
            jump=tails(jumps, block, least=1.0 if is_rounding else 1e-3),
            runs=runs,
            gain=gain,
            drift=robust_scale(moves) ** 2 / spans.lasting if len(moves) else 0.0,
            usual_change=_usual_change(standard, pattern),
            least_share=_least_share(errors, scale, ordinary, spans, runs[-1].length if runs and gain else 1),
            repeat_share=float(np.mean(np.diff(errors.values[ordinary & is_open], prepend=np.nan) == 0)),
            usual_repeats=0.0,
            accepted=(float(accepted.max()), float(-accepted.min())),
            active_share=share,
        )
        return replace(learnt, usual_repeats=learnt._usual_repeats(errors, ordinary, scale))

    @cached_property
    def weights(self) -> Floats:
        """(runs, earlier rows): the weight of each recent error in each run that ends at the next row."""
        weights = np.zeros((len(self.runs), max((run.length for run in self.runs), default=1)))
        for row, run in zip(weights, self.runs, strict=True):
            row[1 - run.length :] = ramp_weights(run.length, self.gain)[:-1]
        return weights

    def sums_of_runs(self, errors: Floats) -> Floats:
        """(runs, places): the `weights` applied at each place in these errors."""
        width = self.weights.shape[1]
        pairs = zip(self.runs, self.weights, strict=True)
        sums = [np.correlate(errors[width - run.length :], row[-run.length :]) for run, row in pairs]
        return np.reshape(sums, (len(self.runs), len(errors) - width + 1))

    @property
    def persistence(self) -> float:
        """The number of neighbouring rows that say as much about the level as one independent row."""
        return min((1 + self.size.correlation) / (1 - self.size.correlation), MOST_PERSISTENCE)

    def units(self, pattern: Pattern, level: Floats | float, scale: Scale) -> Floats:
        """The standard deviation of each row's error."""
        deviations = self.deviation * pattern.inflation * self.spread.at(pattern.drivers(level))
        return _units(deviations, pattern, level, self.resolution, scale)

    def surprises(self, pattern: Pattern, level: Floats | float, units: Floats, scale: Scale) -> Floats:
        """Minus the log of the chance that each row repeats the value before. A closed hour is sure to."""
        chance = scale.step_at(pattern.expected(level), self.resolution) / (math.sqrt(2 * math.pi) * units)
        if pattern.rate is not None:
            chance = np.fmax(chance, pattern.rate.chance_of_repeat)
        least = max(self.repeat_share, 1 - self.active_share, math.exp(-MOST_SURPRISE))
        return np.where(pattern.loading == 0, 0.0, -np.log(np.minimum(np.fmax(chance, least), 1)))

    def collapse(self, pattern: Pattern, level: Floats | float, scale: Scale) -> tuple[Floats, Floats]:
        """The value below which a row has collapsed, as an intercept and a slope in its expected value.

        In logarithms, that is twice as far down as the series ordinarily goes.
        """
        share = min(self.least_share**2, COLLAPSED_SHARE) * (self.size.rows >= FEWEST_ROWS)
        height = scale.height(expected := pattern.expected(level))
        left = share * height * _may_collapse(pattern, height, self.resolution)
        limit = scale.forward(scale.bottom + left)
        slope = np.where(left > 0, share * scale.step_at(limit, 1.0) / scale.step_at(expected, 1.0), 0.0)
        return np.where(left > 0, limit - slope * expected, -np.inf), slope

    def limits(self, rate: float) -> Limits:
        """Return the limits for `rate` false alarms per row, shared by both sides and all tests."""
        if rate not in self._limits:
            self._limits[rate] = self._limits_at(rate)
        return self._limits[rate]

    def _limits_at(self, rate: float) -> Limits:
        def of(tails: Tails, margin: float = 1.0) -> tuple[float, float]:
            found = margin * np.array(tails.thresholds(SHARE_OF_ALARMS * rate / self.active_share))
            up, down = np.maximum(found, ACCEPTED_MARGIN * np.array(self.accepted)).tolist()
            return up, down

        size = jump = (math.inf, math.inf)
        if self.active_share < 1:
            size = of(self.size)
        elif self.size.rows >= FEWEST_ROWS:
            # Autocorrelated errors give few independent observations of their range, so they get a margin.
            size, jump = of(self.size, 1 + self.size.correlation**2), of(self.jump)
        # With hindsight, the search for shocks has already had most of the runs' share.
        of_runs = SMALLER_SHARE * rate * (1 if self.gain else SHARE_OF_ALARMS)
        runs = np.array([run.limits(of_runs) for run in self.runs]).reshape(-1, 2).T
        steps = runs.min(axis=0) / [run.response_to_step(self.gain) for run in self.runs]
        stuck = max(-math.log(SMALLER_SHARE * min(rate, 0.01)), 2 * self.usual_repeats)
        # With hindsight, the search for shocks has found the values that were stuck.
        stuck = stuck if self.gain else math.inf
        lengths = np.array([run.length for run in self.runs], dtype=np.int64)
        return Limits(size, jump, runs, lengths, stuck, float(np.min(steps, initial=min(size))))

    def _usual_repeats(self, errors: Errors, ordinary: Bools, scale: Scale) -> float:
        """The second most surprising stretch of one value. The first may have been an incident."""
        pattern, level = errors.pattern.take(ordinary), errors.level[ordinary]
        surprises = self.surprises(pattern, level, self.units(pattern, level, scale), scale)
        is_new = np.diff(errors.values[ordinary], prepend=np.nan) != 0
        return float(np.sort(np.bincount(np.cumsum(is_new), np.where(is_new, 0.0, surprises)))[-2])


def _units(
    deviations: Floats, pattern: Pattern, level: Floats | float, resolution: float, scale: Scale
) -> Floats:
    """Noise is at least that of rounding to the `resolution`, or for a rate that of its denominator."""
    if pattern.rate is not None:
        return np.fmax(deviations, pattern.rate.deviation)
    return np.fmax(deviations, scale.step_at(pattern.expected(level), resolution) / math.sqrt(12))


def _usual_change(standard: Floats, pattern: Pattern) -> float:
    """The errors of a rate's quiet rows are small beside their units, which must cover a long tail."""
    usual = median(np.abs(np.diff(standard, prepend=0.0)))
    return (usual or 1.0) if pattern.rate is None else max(usual, NORMAL_CHANGE)


def _may_collapse(pattern: Pattern, height: Floats, resolution: float) -> Bools:
    if pattern.rate is not None:
        return pattern.rate.events > LEAST_TO_COLLAPSE
    return height > LEAST_TO_COLLAPSE * resolution


def _least_share(errors: Errors, scale: Scale, ordinary: Bools, spans: Spans, rows: int) -> float:
    """Compute `Calibration.least_share`.

    Flagged falls and the lowest other stretch are left out, so that one outage makes neither itself nor the
    next look ordinary.
    """
    highest = maximum_filter1d(errors.level, rows, origin=(rows - 1) // 2, mode="nearest")
    heights, expected = errors.values - scale.bottom, scale.height(errors.pattern.expected(highest))
    shares = np.divide(heights, expected, (heights > 0) * 1.0, where=expected > np.maximum(heights, 0))
    if errors.pattern.rate is not None:
        shares[errors.pattern.rate.events <= LEAST_TO_COLLAPSE] = 1.0
    fallen = np.flatnonzero(~ordinary & (errors.error < 0))
    is_rare = len(np.unique(fallen // spans.block)) <= HABITUAL_SHARE * len(shares) / spans.block
    if is_rare and np.quantile(np.delete(shares, fallen), 0.005) > HABITUAL_SHARE:
        shares[fallen] = 1.0
    first, last = _lowest_stretch(shares, spans)
    others = np.delete(shares, slice(max(first - spans.lasting, 0), last + spans.lasting + 1))
    return max(float((others if len(others) >= spans.lasting else shares).min()), 0.0)


def _lowest_stretch(shares: Floats, spans: Spans) -> tuple[int, int]:
    """The first and last row of the outage around the lowest share, or else that row alone."""
    lowest = int(shares.argmin())
    fallen = np.flatnonzero(shares <= max(COLLAPSED_SHARE, shares[lowest]))
    outage = np.cumsum(np.diff(fallen, prepend=0) > spans.block // 2)
    first, last = fallen[outage == outage[fallen.searchsorted(lowest)]][[0, -1]].tolist()
    # A series that has yet to start has not fallen, and one that is mostly down has no other level.
    return (first, last) if first >= spans.block and last - first < len(shares) / 2 else (lowest, lowest)


def _resolution(values: Floats) -> float:
    """The step between discrete values such as counts, and otherwise the size of rounding errors."""
    # Quantiles keep one outlier from inflating it.
    ordered, (distinct, counts) = np.sort(values), np.unique(values, return_counts=True)
    low, high = ordered[len(values) // 10], ordered[-1 - len(values) // 10]
    least = float(max(1e-6 * (high - low or ordered[-1] - ordered[0]), 1e-11 * max(-low, high)) or 1e-12)
    if len(distinct) > len(values) / 2 or np.count_nonzero(counts >= 3) < 2:
        return least
    step = float(np.diff(distinct).min())
    return step if step == 1 or (len(distinct) > 2 and high > low) else least
