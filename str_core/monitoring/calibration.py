"""The calibration of one series: how large its errors ordinarily are, and the thresholds that follow."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv

from str_core.base.arrays import Bools, Floats, median
from str_core.monitoring.spans import Spans
from str_core.monitoring.tails import HEAVIEST, Tails
from str_core.robust.spread import Driver, Spread

FEWEST_ROWS = 5
# Each side of each test gets this share of the false alarms. The tests overlap, so the shares exceed 1.
SHARE_OF_ALARMS = 0.25
# In live monitoring, a missed incident raises the threshold for the next, so the growth of a tail is limited
# more tightly.
LIVE_GROWTH = 2.0
# A collapse leaves at most this share of the expected value.
COLLAPSED_SHARE = 0.1
# Once this share of the blocks has a flagged fall, such falls count as ordinary for the collapse test.
HABITUAL_SHARE = 0.2
# The run test's moving average has a time constant of one block divided by this.
RUNS_PER_BLOCK = 3
NEARLY_NORMAL = 1.2
FEWEST_SEPARATE_DEMANDS = 8
ACCEPTED_MARGIN = 1.25


class Errors(NamedTuple):
    """Observed rows in order of time, on the scale on which they are scored."""

    y: Floats
    error: Floats
    inflation: Floats
    """The standard deviation that each error is known to have, relative to the others."""
    drivers: Sequence[Driver]
    ordinary: Bools
    """False for the rows of incidents."""
    accepted: Bools
    """The rows that a user has marked as normal."""


class Thresholds(NamedTuple):
    """Each test's limits above and below zero, in units of a row's spread."""

    size: tuple[float, float]
    jump: tuple[float, float]
    run: tuple[float, float]


@dataclass(frozen=True)
class Calibration:
    spans: Spans
    spread: Spread
    size: Tails
    jump: Tails
    run: Tails
    run_gain: float
    """The newest row's weight in the mean of a run."""
    usual_change: float
    """The median change of the error from one row to the next."""
    slack: float
    """Added to every limit: half the step of counted or rounded data, or else rounding error."""
    floor: float
    """The series' lower bound, or minus infinity."""
    least_share: float
    """The lowest that a value has ordinarily been, as a share of the expected value.

    Both count from `bottom`.
    """
    accepted: tuple[float, float]
    """The largest errors above and below zero among the rows that a user has marked as normal."""
    active_share: float
    """The share of rows used for calibration. For an intermittent series, only those off its usual value are.
    """

    @classmethod
    def learn(cls, errors: Errors, spans: Spans, floor: float, *, is_live: bool = True) -> "Calibration":
        active = _active_rows(errors.y)
        share = float(active.mean())
        # If most rows are flagged, they are not incidents, and all count as ordinary.
        ordinary = errors.ordinary | errors.accepted | (errors.ordinary.mean() < 0.5)
        used = active if share < 1 else ordinary
        block, rate = max(round(spans.block * share), 2), SHARE_OF_ALARMS * spans.default_rate / share
        drivers = [Driver(driver.values[used], driver.cyclic) for driver in errors.drivers]
        scaled = (errors.error / errors.inflation)[used]
        spread = Spread.estimate(scaled, drivers, block)
        tails = partial(Tails.learn, block=block, rate=rate, growth=LIVE_GROWTH if is_live else HEAVIEST)
        size = tails(standard := scaled / spread.at(drivers))
        # The extremes of a heavy tail are shocks, which depend less on the local spread than ordinary noise
        # does.
        if spread.varies and size.excess > NEARLY_NORMAL:
            spread = replace(spread, power=(NEARLY_NORMAL / size.excess) ** 3)
            size = tails(standard := scaled / spread.at(drivers))

        up, down = size.thresholds(rate)
        capped, gain = np.clip(standard, -down, up), min(RUNS_PER_BLOCK / spans.block, 1 / 3)
        jumps = standard - size.correlation * np.append(0.0, capped[:-1])
        accepted = np.append(standard[errors.accepted[used]], 0.0)
        return cls(
            spans=spans,
            spread=spread,
            size=size,
            jump=tails(jumps),
            run=tails(_moving_average(np.clip(standard, -down / 2, up / 2), gain)),
            run_gain=gain,
            usual_change=median(np.abs(np.diff(standard, prepend=0.0))),
            slack=_slack(errors.y, size.scale),
            floor=floor,
            least_share=_least_share(errors.y - bottom(floor), errors.error, ordinary, spans),
            accepted=(float(accepted.max()), float(-accepted.min())),
            active_share=share,
        )

    @property
    def level_memory(self) -> float:
        """The number of rows that the level averages: a block, or down to half if errors are correlated."""
        return max(self.spans.block * (1 - self.size.correlation), self.spans.block / 2, 3)

    def thresholds(self, rate: float) -> Thresholds:
        """Return the thresholds for `rate` false alarms per row, shared by both sides and all tests."""
        never = (np.inf, np.inf)
        if self.size.rows < FEWEST_ROWS and self.active_share == 1:
            return Thresholds(never, never, never)

        def limits(tails: Tails, margin: float) -> tuple[float, float]:
            found = margin * np.array(tails.thresholds(SHARE_OF_ALARMS * rate / self.active_share))
            up, down = np.maximum(found, ACCEPTED_MARGIN * np.array(self.accepted)).tolist()
            return up, down

        if self.active_share < 1:
            return Thresholds(limits(self.size, 1), never, never)
        # Autocorrelated errors give few independent observations of their range, so they get a margin.
        margin = 1 + self.size.correlation**2
        return Thresholds(limits(self.size, margin), limits(self.jump, 1), limits(self.run, margin))


def _moving_average(values: Floats, gain: float) -> Floats:
    """The exponential one, from zero. Its recursion is a triangular system with two bands."""
    bands = np.tile([1.0, gain - 1], (len(values), 1)).T
    return dtbsv(1, bands, gain * values, lower=1)


def rounding_error(y: Floats) -> float:
    """The size below which differences are rounding error. Quantiles keep one outlier from inflating it."""
    ordered = np.sort(y)
    low, high = ordered[len(y) // 10], ordered[-1 - len(y) // 10]
    return float(max(1e-6 * (high - low or ordered[-1] - ordered[0]), 1e-11 * max(-low, high)) or 1e-12)


def bottom(floor: float) -> float:
    """The value to which a series falls in an outage: its lower bound, or zero if it has none."""
    return floor if floor > -np.inf else 0.0


def _least_share(heights: Floats, errors: Floats, ordinary: Bools, spans: Spans) -> float:
    """Compute `Calibration.least_share`.

    Flagged falls and the lowest other stretch are left out, so that one outage makes neither itself nor the
    next look ordinary.
    """
    expected = heights - errors
    shares = np.divide(heights, expected, (heights > 0) * 1.0, where=expected > np.maximum(heights, 0))
    fallen = np.flatnonzero(~ordinary & (errors < 0))
    if len(np.unique(fallen // spans.block)) <= HABITUAL_SHARE * len(shares) / spans.block:
        shares[fallen] = 1.0
    first, last = _lowest_stretch(shares, spans)
    others = np.delete(shares, slice(max(first - spans.lasting, 0), last + spans.lasting + 1))
    return max(float(others.min()), 0.0) if len(others) >= spans.lasting else 0.0


def _lowest_stretch(shares: Floats, spans: Spans) -> tuple[int, int]:
    """The first and last row of the outage around the lowest share, or else that row alone."""
    lowest = int(shares.argmin())
    fallen = np.flatnonzero(shares <= max(COLLAPSED_SHARE, shares[lowest]))
    outage = np.cumsum(np.diff(fallen, prepend=0) > spans.block // 2)
    first, last = fallen[outage == outage[fallen.searchsorted(lowest)]][[0, -1]].tolist()
    # A series that has yet to start has not fallen, and one that is mostly down has no other level.
    return (first, last) if first >= spans.block and last - first < len(shares) / 2 else (lowest, lowest)


def _active_rows(y: Floats) -> Bools:
    """Select all rows, or for an intermittent series only those that differ from its usual value."""
    active = y != np.sort(y)[len(y) // 2]
    count = np.count_nonzero(active)
    if 2 * count < len(y):
        demands = np.count_nonzero(np.diff(active, prepend=False) & active)
        if demands >= FEWEST_SEPARATE_DEMANDS or (demands >= 3 and count >= max(len(y) / 20, FEWEST_ROWS)):
            return active
    return np.ones(len(y), dtype=bool)


def _slack(y: Floats, scale: float) -> float:
    """Return half the step between discrete values such as counts, and otherwise the rounding error."""
    least, (distinct, counts) = rounding_error(y), np.unique(y, return_counts=True)
    if len(distinct) > len(y) / 2 or np.count_nonzero(counts >= 3) < 2:
        return least
    step = float(np.diff(distinct).min())
    if step == 1 and distinct[counts.argmax()] == 0:
        # If most counts are zero, a count of one is never an anomaly.
        return 1 + least
    return max(step / 2, least) if scale > least else least
