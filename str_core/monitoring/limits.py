"""Bounds around the expected values, and each row's score against them.

A row is judged on its own, and as the latest of a few moving means. A mean can only be too high if its last
row is, given the earlier ones, so each test is a bound on that row: the bounds narrow during a run of rows
on one side, and one pair of them describes all the tests.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from str_core.arrays import Bools, Floats
from str_core.monitoring.pace import Pace
from str_core.monitoring.spread import Driver, Spread
from str_core.monitoring.tails import Tails

SIDES = np.array([[1.0], [-1.0]])
"""Arrays of two rows hold the upper side and then the lower one."""
MIN_ROWS = 5
SINGLE_ROW_SHARE = 0.6
NARROWEST_IN_SDS = 2.0
MIN_SEPARATE_DEMANDS = 8


class Track(NamedTuple):
    """Observed rows in order of time, on the scale of the fit."""

    y: Floats
    expected: Floats
    inflation: Floats
    """How much the error of `expected` widens each row's spread."""
    drift: Floats
    """The variance, in residual variances, of an error that neighbouring rows share, as in a forecast."""
    phases: Floats
    """(cycles, rows): each row's place in each cycle, in [0, 1)."""

    @property
    def residuals(self) -> Floats:
        return self.y - self.expected

    @property
    def drivers(self) -> list[Driver]:
        return [Driver(self.expected, cyclic=False), *(Driver(phase, cyclic=True) for phase in self.phases)]

    def take(self, rows: np.ndarray | slice) -> "Track":
        return Track(*(values[..., rows] for values in self))

    def followed_by(self, later: "Track") -> "Track":
        return Track(*(np.concatenate(pair, axis=-1) for pair in zip(self, later, strict=True)))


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
    slack: float
    """Added to every width: half the step of counted or rounded data, or else rounding error."""
    cap: Floats
    """(2, 1): the most that one row adds to a mean, so that a spike is not also a sustained deviation."""
    active_share: float

    @classmethod
    def learn(cls, track: Track, pace: Pace) -> "Limits":
        active = _active_rows(track.y)
        ordinary = track.take(active)
        residuals = ordinary.residuals / ordinary.inflation
        spread = Spread.estimate(residuals, ordinary.drivers, pace.block)
        standard = residuals / spread.at(ordinary.drivers)
        share = float(active.mean())
        single = Tails(standard, max(round(pace.block * share), 2))
        cap = single.thresholds(SINGLE_ROW_SHARE * pace.default_rate / 2 / share)[:, None]
        capped = np.clip(standard, -cap[1], cap[0])
        means = {
            window: Tails(trailing_sums(capped, window)[window - 1 :] / window, pace.block)
            for window in pace.windows
            if share == 1 and len(capped) >= 6 * window
        }
        slack = rounding_error(track.y)
        if single.scale > slack:
            slack = max(slack, _resolution(track.y) / 2)
        return cls(spread, single, means, slack, cap, share)

    def unit(self, track: Track) -> Floats:
        """What each row's residual is divided by before it meets a threshold."""
        return self.spread.at(track.drivers) * track.inflation

    def judge(self, track: Track, rate: float) -> Verdict:
        """Apply the limits at `rate` false alarms a row, which the two sides and all the tests share."""
        unit = self.unit(track)
        deviation, slack = SIDES * track.residuals / unit, self.slack / unit
        drift = track.drift * (self.single.scale / track.inflation) ** 2

        def threshold(tails: Tails, share: float) -> Floats:
            each = rate * share / 2 / self.active_share
            return np.sqrt(tails.thresholds(each)[:, None] ** 2 + tails.normal_quantile(each) ** 2 * drift)

        widths = threshold(self.single, SINGLE_ROW_SHARE if self.means else 1.0) + slack
        score = deviation / widths
        narrowest = NARROWEST_IN_SDS * self.single.scale + slack
        earlier = np.clip(deviation, -self.cap[::-1], self.cap)
        in_run = np.zeros(len(unit), dtype=bool)
        for window, tails in self.means.items():
            limit = threshold(tails, (1 - SINGLE_ROW_SHARE) / len(self.means)) + slack / window
            needed, strength = narrowest, np.full_like(score, np.inf)
            # The latest rows must be as far out as the whole window, so that an alarm ends with its cause.
            for length in (window, max(window // 6, 2)):
                before = trailing_sums(earlier, length) - earlier
                needed = np.maximum(needed, length * limit - before)
                strength = np.minimum(strength, (before + deviation) / (length * limit))
            widths = np.minimum(widths, needed)
            score = np.maximum(score, np.minimum(strength, deviation / narrowest))
            in_run |= (strength > 1).any(axis=0)
        return Verdict(widths * unit, np.maximum(score.max(axis=0), 0.0), in_run)


def rounding_error(y: Floats) -> float:
    """Differences below this are arithmetic, not data."""
    return float(max(1e-11 * np.abs(y).max(), 1e-7 * np.ptp(y))) or 1e-12


def trailing_sums(values: Floats, length: int) -> Floats:
    sums = np.cumsum(values, axis=-1)
    sums[..., length:] -= sums[..., :-length].copy()
    return sums


def _active_rows(y: Floats) -> Bools:
    """All rows, unless the series mostly rests at one value: then only the others show how far it moves."""
    active = y != np.sort(y)[len(y) // 2]
    demands = np.count_nonzero(np.diff(active, prepend=False) & active)
    recurs = demands >= MIN_SEPARATE_DEMANDS or (
        demands >= 3 and active.mean() >= 0.05 and active.sum() >= MIN_ROWS
    )
    return active if active.mean() < 0.5 and recurs else np.ones(len(y), dtype=bool)


def _resolution(y: Floats) -> float:
    """The step between neighbouring values, where values repeat as counts do; else 0."""
    distinct = np.unique(y)
    return float(np.diff(distinct).min()) if 1 < len(distinct) <= len(y) / 2 else 0.0
