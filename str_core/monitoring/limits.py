"""Bounds around the expected values, and each row's score against them.

A row is judged on its own, as the latest of a few moving means, and by its jump from the row before. Given
the earlier rows, each of these tests is a bound on the latest one. So the bounds narrow during a run on one
side, and one pair of them describes all the tests.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.monitoring.pace import Pace
from str_core.monitoring.tails import Tails
from str_core.robust.spread import Driver, Spread

SIDES = np.array([[1.0], [-1.0]])
"""Arrays of two rows hold the upper side and then the lower one."""
MIN_ROWS = 5
# Shares of the false alarms. Single rows get the rest.
MEANS_SHARE, JUMPS_SHARE = 0.25, 0.2
LEAST_CORRELATION_FOR_JUMPS = 0.6
NARROWEST_IN_SDS = 2.0
FEWEST_ROWS_TO_CARRY_A_MEAN = 3
NEARLY_NORMAL = 0.85
MIN_SEPARATE_DEMANDS = 8


class Track(NamedTuple):
    """Observed rows in order of time, on the scale of the fit."""

    y: Floats
    expected: Floats
    level: Floats
    """The expected value without seasons and effects."""
    steps: Floats
    """Time, in steps of the cadence."""
    inflation: Floats
    """The residual's deviation, relative to the remainder's, given the row's weight and pull on the fit."""
    drift: Floats
    """The variance, in residual variances, of an error that neighbouring rows share, as in a forecast."""
    phases: Floats
    """(cycles, rows): each row's place in each cycle, in [0, 1)."""

    @property
    def residuals(self) -> Floats:
        return self.y - self.expected

    @property
    def drivers(self) -> list[Driver]:
        return [*(Driver(phase, cyclic=True) for phase in self.phases), Driver(self.level, cyclic=False)]

    def take(self, rows: np.ndarray | slice) -> "Track":
        return Track(*(values[..., rows] for values in self))

    def followed_by(self, later: "Track") -> "Track":
        return Track(*(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True)))

    def raised(self, offsets: Floats) -> "Track":
        return self._replace(expected=self.expected + offsets, level=self.level + offsets)


class Verdict(NamedTuple):
    widths: Floats
    """(2, rows): the distances from the expected value up and down to the bounds."""
    score: Floats
    """Above 1 exactly where the row is outside the bounds."""
    in_run: Bools
    """Whether a moving mean was beyond its threshold, though the row itself may not be."""


@dataclass(frozen=True)
class Limits:
    """What is ordinary for one series, at any sensitivity."""

    spread: Spread
    single: Tails
    means: dict[int, Tails]
    """By the length of the window."""
    jumps: Tails | None
    slack: float
    """Added to every width: half the step of counted or rounded data, or else rounding error."""
    cap: Floats
    """(2, 1): the most that one row adds to a mean, so that a spike is not also a sustained deviation."""
    active_share: float

    @classmethod
    def learn(cls, track: Track, pace: Pace) -> "Limits":
        active = _active_rows(track.y)
        share = np.count_nonzero(active) / len(active)
        ordinary, block, rate = (
            track.take(active),
            max(round(pace.block * share), 2),
            pace.default_rate / share,
        )
        residuals = ordinary.residuals / ordinary.inflation
        spread = Spread.estimate(residuals, ordinary.drivers, block)
        single = Tails(standard := residuals / spread.at(ordinary.drivers), block)
        # Far out in a heavy tail are shocks, which owe less to the spread of the ordinary noise.
        normality = single.scale * single.normal_quantile(rate / 2) / (single.thresholds(rate / 2).max() or 1)
        if spread.varies and normality < NEARLY_NORMAL:
            spread = replace(spread, power=normality)
            single = Tails(standard := residuals / spread.at(ordinary.drivers), block)

        cap = single.thresholds(rate / 4)[:, None]
        capped = np.clip(standard, -cap[1], cap[0])
        means = {
            window: Tails(trailing_sums(capped, window)[window - 1 :] / window, block)
            for window in pace.windows
            if share == 1 and len(capped) >= 6 * window
        }
        jumps = None
        if share == 1 and single.correlation > LEAST_CORRELATION_FOR_JUMPS:
            jumps = Tails(standard[1:] - single.correlation * standard[:-1], block)
        slack = rounding_error(track.y)
        if single.scale > slack:
            slack = max(slack, _resolution(track.y) / 2)
        return cls(spread, single, means, jumps, slack, cap, share)

    def unit(self, track: Track) -> Floats:
        """What each row's residual is divided by before it meets a threshold."""
        return self.spread.at(track.drivers) * track.inflation

    def lone_widths(self, track: Track, rate: float) -> Floats:
        """The widths that rows have when nothing is known of their neighbours."""
        share = 1 - MEANS_SHARE * bool(self.means) - JUMPS_SHARE * bool(self.jumps)
        return self._threshold(self.single, rate * share, track) * self.unit(track) + self.slack

    def judge(self, track: Track, rate: float) -> Verdict:
        """Apply the limits at `rate` false alarms a row, which the two sides and all the tests share."""
        unit = self.unit(track)
        deviation, slack = SIDES * track.residuals / unit, self.slack / unit
        widths = self.lone_widths(track, rate) / unit
        score, in_run = deviation / widths, np.zeros(len(unit), dtype=bool)
        narrowest = NARROWEST_IN_SDS * self.single.scale + slack
        for window, tails in self.means.items():
            limit = self._threshold(tails, rate * MEANS_SHARE / len(self.means), track) + slack / window
            needed, strengths = self._test_of_mean(deviation, window, limit)
            widths = np.minimum(widths, np.maximum(needed, narrowest))
            score = np.maximum(score, np.minimum(strengths.min(axis=0), deviation / narrowest))
            in_run |= (strengths[0] > 1).any(axis=0)
        if self.jumps is not None:
            limit = self.jumps.thresholds(rate * JUMPS_SHARE / 2)[:, None] + slack
            carried = self.single.correlation * _previous(deviation)
            carried[:, np.diff(track.steps, prepend=-np.inf) > 1.5] = np.inf
            least = np.minimum(limit, narrowest)
            strength = np.minimum((deviation - carried) / limit, deviation / least)
            # Coming back from a flag on the other side is no new anomaly.
            tested = _previous(np.maximum(score, strength))[::-1] <= 1
            widths = np.where(tested, np.minimum(widths, np.maximum(carried + limit, least)), widths)
            score = np.where(tested, np.maximum(score, strength), score)
        return Verdict(widths * unit, np.maximum(score.max(axis=0), 0.0), in_run)

    def _threshold(self, tails: Tails, rate: float, track: Track) -> Floats:
        each_side = rate / 2 / self.active_share
        drift = np.sqrt(track.drift) * self.single.scale / track.inflation
        return np.hypot(tails.thresholds(each_side)[:, None], tails.normal_quantile(each_side) * drift)

    def _test_of_mean(self, deviation: Floats, window: int, limit: Floats) -> tuple[Floats, Floats]:
        """The deviation that would take each row's moving mean to the limit, and two means over the limit.

        The second is of the latest rows. It must be as far out, so that an alarm ends with its cause.
        """
        cap = np.minimum(self.cap, window * limit / FEWEST_ROWS_TO_CARRY_A_MEAN)
        capped = np.clip(deviation, -cap[::-1], cap)
        lengths = np.array([window, max(window // 6, 2)])[:, None, None]
        before = np.array([trailing_sums(capped, length) for length in lengths.flat]) - capped
        return (lengths * limit - before).max(axis=0), (before + deviation) / (lengths * limit)


def rounding_error(y: Floats) -> float:
    """Differences below this are arithmetic, not data. One wild value must not make it large."""
    ordered = np.sort(y)
    low, high = ordered[len(y) // 10], ordered[-1 - len(y) // 10]
    return float(max(1e-6 * (high - low or ordered[-1] - ordered[0]), 1e-11 * max(-low, high)) or 1e-12)


def trailing_sums(values: Floats, length: int) -> Floats:
    sums = np.cumsum(values, axis=-1)
    sums[..., length:] -= sums[..., :-length].copy()
    return sums


def _previous(values: Floats) -> Floats:
    return np.concatenate([np.zeros((len(values), 1)), values[:, :-1]], axis=1)


def _active_rows(y: Floats) -> Bools:
    """All rows, unless the series mostly rests at one value: then only the others show how far it moves."""
    active = y != np.sort(y)[len(y) // 2]
    count = np.count_nonzero(active)
    if 2 * count < len(y):
        demands = np.count_nonzero(np.diff(active, prepend=False) & active)
        if demands >= MIN_SEPARATE_DEMANDS or (demands >= 3 and count >= max(len(y) / 20, MIN_ROWS)):
            return active
    return np.ones(len(y), dtype=bool)


def _resolution(y: Floats) -> float:
    """The step between neighbouring values, where values repeat as counts do; else 0."""
    distinct, counts = np.unique(y, return_counts=True)
    repeats = len(distinct) <= len(y) / 2 and np.count_nonzero(counts >= 3) > 1
    return float(np.diff(distinct).min()) if repeats else 0.0
