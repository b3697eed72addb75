"""What is ordinary for one series, as a frozen value learnt from its errors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.monitoring.spans import Spans
from str_core.monitoring.tails import HEAVIEST, Tails
from str_core.robust.spread import Driver, Spread, median

FEWEST_ROWS = 5
# Each side of each test gets this share of the false alarms. The tests overlap, so the shares exceed 1.
SHARE_OF_ALARMS = 0.25
# Live, an incident that slips through raises the bar for the next, so a tail may grow less far.
LIVE_GROWTH = 2.0
# Flagged falls are the series' habit once this share of its blocks has one.
HABITUAL_SHARE = 0.2
# The mean of a run has this many memories in a block.
RUNS_PER_BLOCK = 3
NEARLY_NORMAL = 1.2
FEWEST_SEPARATE_DEMANDS = 8
ACCEPTED_MARGIN = 1.25


class Errors(NamedTuple):
    """Observed rows in order of time, on the scale on which they are judged."""

    y: Floats
    error: Floats
    inflation: Floats
    """The deviation that each error is known to have, relative to the others."""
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
    """What the series cannot go below, or minus infinity."""
    least_share: float
    """The least height above the bottom that a value has ordinarily had, as a share of the expected one."""
    accepted: tuple[float, float]
    """The furthest above and below that rows marked as normal have been."""
    active_share: float
    """Below 1 for a series that mostly rests at one value. Only its other rows show how far it moves."""

    @classmethod
    def learn(cls, errors: Errors, spans: Spans, floor: float, *, is_live: bool = True) -> "Calibration":
        active = _active_rows(errors.y)
        share = float(active.mean())
        # What happens in most rows is no incident.
        ordinary = errors.ordinary | errors.accepted | (errors.ordinary.mean() < 0.5)
        used = active if share < 1 else ordinary
        block, rate = max(round(spans.block * share), 2), SHARE_OF_ALARMS * spans.default_rate / share
        drivers = [driver._replace(values=driver.values[used]) for driver in errors.drivers]
        scaled = (errors.error / errors.inflation)[used]
        spread = Spread.estimate(scaled, drivers, block)
        tails = partial(Tails.learn, block=block, rate=rate, growth=LIVE_GROWTH if is_live else HEAVIEST)
        size = tails(standard := scaled / spread.at(drivers))
        # Far out in a heavy tail are shocks, which owe less to the spread of the ordinary noise.
        if spread.varies and size.excess > NEARLY_NORMAL:
            spread = replace(spread, power=(NEARLY_NORMAL / size.excess) ** 3)
            size = tails(standard := scaled / spread.at(drivers))

        up, down = size.thresholds(rate)
        capped, gain = np.clip(standard, -down, up), min(RUNS_PER_BLOCK / spans.block, 1 / 3)
        jumps = standard - size.correlation * np.append(0.0, capped[:-1])
        runs = pd.Series(np.append(0.0, np.clip(standard, -down / 2, up / 2))).ewm(alpha=gain, adjust=False)
        accepted = np.append(standard[errors.accepted[used]], 0.0)
        return cls(
            spans=spans,
            spread=spread,
            size=size,
            jump=tails(jumps),
            run=tails(runs.mean().to_numpy()[1:]),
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
        """The rows over which the level is averaged: a block, or down to half of one as errors wander."""
        return max(self.spans.block * (1 - self.size.correlation), self.spans.block / 2, 3)

    def thresholds(self, rate: float) -> Thresholds:
        """At `rate` false alarms a row, which the two sides and all the tests share."""
        never = (np.inf, np.inf)
        if self.size.rows < FEWEST_ROWS and self.active_share == 1:
            return Thresholds(never, never, never)

        def limits(tails: Tails, margin: float) -> tuple[float, float]:
            found = margin * np.array(tails.thresholds(SHARE_OF_ALARMS * rate / self.active_share))
            up, down = np.maximum(found, ACCEPTED_MARGIN * np.array(self.accepted)).tolist()
            return up, down

        if self.active_share < 1:
            return Thresholds(limits(self.size, 1), never, never)
        # Errors that wander have been seen too seldom to show how far they go.
        margin = 1 + self.size.correlation**2
        return Thresholds(limits(self.size, margin), limits(self.jump, 1), limits(self.run, margin))


def rounding_error(y: Floats) -> float:
    """Differences below this are arithmetic, not data. One wild value must not make it large."""
    ordered = np.sort(y)
    low, high = ordered[len(y) // 10], ordered[-1 - len(y) // 10]
    return float(max(1e-6 * (high - low or ordered[-1] - ordered[0]), 1e-11 * max(-low, high)) or 1e-12)


def bottom(floor: float) -> float:
    """What a series collapses to. Even without a bound, one that has stayed above zero may fall to it."""
    return floor if floor > -np.inf else 0.0


def _least_share(heights: Floats, errors: Floats, ordinary: Bools, spans: Spans) -> float:
    """Flagged falls, the lowest other row and those near it are left out, so no outage excuses the next."""
    expected = heights - errors
    shares = np.divide(heights, expected, (heights > 0) * 1.0, where=expected > np.maximum(heights, 0))
    fallen = np.flatnonzero(~ordinary & (errors < 0))
    if len(np.unique(fallen // spans.block)) <= HABITUAL_SHARE * len(shares) / spans.block:
        shares[fallen] = 1.0
    others = shares[np.abs(np.arange(len(shares)) - shares.argmin()) > spans.lasting]
    return max(float(others.min()), 0.0) if len(others) >= spans.lasting else 0.0


def _active_rows(y: Floats) -> Bools:
    """All rows, unless the series rests at one value and leaves it again and again."""
    active = y != np.sort(y)[len(y) // 2]
    count = np.count_nonzero(active)
    if 2 * count < len(y):
        demands = np.count_nonzero(np.diff(active, prepend=False) & active)
        if demands >= FEWEST_SEPARATE_DEMANDS or (demands >= 3 and count >= max(len(y) / 20, FEWEST_ROWS)):
            return active
    return np.ones(len(y), dtype=bool)


def _slack(y: Floats, scale: float) -> float:
    """Where values repeat as counts do, half the step between them. A flat line has only rounding error."""
    least, (distinct, counts) = rounding_error(y), np.unique(y, return_counts=True)
    if len(distinct) > len(y) / 2 or np.count_nonzero(counts >= 3) < 2:
        return least
    step = float(np.diff(distinct).min())
    if step == 1 and distinct[counts.argmax()] == 0:
        # Among rare counts a single one is never news.
        return 1 + least
    return max(step / 2, least) if scale > least else least
