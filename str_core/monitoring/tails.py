"""The level that a statistic exceeds at a given rate, learnt from its own block maxima.

If g is the quantile that the maximum of a block of normal values has at some rank, the observed maximum at
that rank is modelled as a g exp(c g). Normal tails have c = 0, and heavier ones more. The law is fitted to
ordinary blocks and then extended, so the anomalies themselves do not raise the threshold.

Extending a very heavy law would excuse anything. So it is followed only as far as the tails of Student's t
with four degrees of freedom would go, or to a little below the series' few largest maxima if that is further.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from str_core.base.arrays import Floats
from str_core.robust.spread import median, robust_scale

MIN_BLOCKS = 10
LOWEST_QUANTILE = 0.7
RANKS_FITTED = (0.15, 0.95)
OUTLYING_BLOCK_SHARE = 1 / 1000
OUTLYING_MARGIN = 1.3
SCALE_EFFICIENCY = 0.75
# An uncertain threshold adds more alarms when it is too low than it saves when it is too high.
MARGIN_IN_ERRORS = 1.25
HEAVIEST_TAIL_INDEX = 4
# The largest maxima are this many times the share that false alarms may take: 3% of days by default.
LARGEST_PER_FALSE_ALARM = 20
BELOW_THE_LARGEST = 0.7


class _Law(NamedTuple):
    """log(maximum / g) = height + slope g."""

    height: float
    slope: float

    def at(self, g: float) -> float:
        return float(g * np.exp(min(self.height + self.slope * g, 700)))


class _Tail(NamedTuple):
    law: _Law
    maxima: Floats
    """Of all the blocks, sorted."""

    def threshold(self, normal_quantile: float, block_share: float) -> float:
        count = len(self.maxima)
        heaviest = self.maxima[count // 2] * (np.log(2) / block_share) ** (1 / HEAVIEST_TAIL_INDEX)
        rank = (count - 1) * (1 - LARGEST_PER_FALSE_ALARM * block_share)
        largest = np.interp(rank, np.arange(count), self.maxima)
        return min(self.law.at(normal_quantile), max(heaviest, BELOW_THE_LARGEST * largest))


class Tails:
    """Both tails of a statistic that is centred on zero. Neither is ever taken to be lighter than normal."""

    def __init__(self, statistic: Floats, block: int) -> None:
        self.scale, self._block = robust_scale(statistic), block
        self.correlation = 0.0
        if self.scale:
            capped = np.clip(statistic / self.scale, -3, 3)
            self.correlation = max(float(capped[1:] @ capped[:-1] / (capped @ capped)), 0.0)
        unexplained = 1 - self.correlation**2
        # The share of rows that are fresh chances of an excursion; after Rice's formula when they are few.
        self._fresh = min(1.5 * unexplained**0.5, 1.0)
        self._freedom = max(SCALE_EFFICIENCY * (len(statistic) - 1) * unexplained / (2 - unexplained), 3.0)
        blocks = statistic[len(statistic) % block :].reshape(-1, block)
        self._tails = (_fit_tail(blocks), _fit_tail(-blocks))

    def normal_quantile(self, rate: float) -> float:
        return float(-ndtri(min(rate / self._fresh, 0.25)))

    def thresholds(self, rate: float) -> Floats:
        """How far above zero, and how far below, a new excursion starts in a share `rate` of the rows."""
        normal = -self.scale * stdtrit(self._freedom, min(rate / self._fresh, 0.25))
        g, share = self.normal_quantile(rate), rate * self._block
        return np.array([max(normal, tail.threshold(g, share) if tail else 0) for tail in self._tails])


def _fit_tail(blocks: Floats) -> _Tail | None:
    """None where there are too few blocks to learn from."""
    if len(blocks) < MIN_BLOCKS:
        return None
    ordinary = maxima = np.sort(blocks.max(axis=1))
    draws = _independent_draws(blocks, maxima[len(maxima) // 2])
    g, excess = _quantile_plot(maxima, draws)
    for _ in range(2):
        if len(g) < MIN_BLOCKS:
            break
        outlying = OUTLYING_MARGIN * _rough_law(g, excess).at(-ndtri(OUTLYING_BLOCK_SHARE / draws))
        if ordinary[-1] <= outlying:
            break
        ordinary = ordinary[ordinary <= outlying]
        g, excess = _quantile_plot(ordinary, draws)
    if len(g) < MIN_BLOCKS:
        return None
    centre = float(g.sum()) / len(g)
    slope = max(float((g - centre) @ excess / ((g - centre) @ (g - centre))), 0.0)
    # Few blocks can look heavy-tailed by chance, so the slope is shrunk towards that of normal values.
    error = (1 / centre + slope) / len(g) ** 0.5
    slope = (slope + MARGIN_IN_ERRORS * error) * slope**2 / (slope**2 + error**2)
    return _Tail(_Law(float(excess.sum()) / len(g) - slope * centre, slope), maxima)


def _rough_law(g: Floats, excess: Floats) -> _Law:
    """A line from medians, which a third of the blocks may leave without moving it far."""
    lag = len(g) // 4
    slope = max(median((excess[lag:] - excess[:-lag]) / (g[lag:] - g[:-lag])), 0.0)
    return _Law(median(excess - slope * g), slope)


def _independent_draws(blocks: Floats, median_maximum: float) -> float:
    """How many independent values a block is worth, judged by how many rows pass the median maximum."""
    passing = (blocks > median_maximum).sum(axis=1)
    runs, rows = np.sort(passing[passing > 0]), blocks.shape[1]
    if not len(runs):
        return rows
    mean_run = np.minimum(runs, runs[int(0.9 * (len(runs) - 1))]).sum() / len(runs)
    return float(min(np.log(0.5) / np.log1p(-0.5 * mean_run / rows), rows))


def _quantile_plot(maxima: Floats, draws: float) -> tuple[Floats, Floats]:
    """The normal quantiles g of the sorted maxima that are clear of zero, and log(maximum / g)."""
    ranks = (np.arange(len(maxima)) + 0.5) / max(len(maxima), 1)
    g = ndtri(ranks ** (1 / draws))
    usable = (g > LOWEST_QUANTILE) & (maxima > 0) & (ranks > RANKS_FITTED[0]) & (ranks < RANKS_FITTED[1])
    return g[usable], np.log(maxima[usable] / g[usable])
