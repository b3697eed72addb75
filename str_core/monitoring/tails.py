"""The threshold that a statistic exceeds at a given rate, estimated from its block maxima.

Let r be a high value that the statistic ordinarily reaches, and g the normal quantile that is exceeded as
often. The threshold for a rarer normal quantile G is r (G / g)^k, which is a tail of Weibull type. The
*excess* is the ratio of r to what normal noise of the same scale would reach. The exponent k is 1 for normal
tails, and grows with the excess.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from str_core.base.arrays import Floats
from str_core.robust.spread import robust_scale

# The reference value is reached about once in this many rows.
REFERENCE_ROWS = 400
# The exponent is the excess to this power. Laplace's law would need 1, and Student's t more than 2.
STEEPNESS = 1.25
# The highest exponent. With a heavier tail nothing would ever be flagged.
HEAVIEST = 3.0
# Until the data shows otherwise a tail is presumed to be about that of Student's t with 4 degrees of
# freedom. The presumption has the weight of this many blocks or rows.
PRIOR_EXPONENT, PRIOR_BLOCKS, MOST_PRIOR_ROWS = 2.0, 25, 600
# Thresholds are raised by this factor, because an estimate that is too low adds more alarms than one that is
# too high saves.
MARGIN = 1.1
# The maximum of a few rows is not yet in the tail, so the reference quantile is at least this.
LOWEST_QUANTILE = 1.6


class Tail(NamedTuple):
    reference: float
    quantile: float
    exponent: float

    def at(self, quantile: float) -> float:
        return float(MARGIN * self.reference * (quantile / self.quantile) ** self.exponent)


class Tails(NamedTuple):
    """Both tails of a statistic that is centred on zero. Neither is taken to be lighter than normal."""

    scale: float
    correlation: float
    """The autocorrelation at lag 1, or 0 if that is negative."""
    rows: int
    upper: Tail
    lower: Tail

    @classmethod
    def learn(
        cls,
        statistic: Floats,
        block: int,
        rate: float,
        growth: float = 3.0,
        least: float = 1e-9,
        known: float = 0.0,
    ) -> "Tails":
        """Estimate both tails. Maxima beyond the threshold for `rate` are taken as incidents, and ignored.

        From the median maximum to the reference, the excess grows at most like the normal quantile to the
        power `growth`. The scale is at least `least`. The share `known` of the noise is known to have normal
        tails, so that less need be presumed.
        """
        scale, unknown = max(robust_scale(statistic), least), Tail(0.0, 1.0, 1.0)
        capped = np.clip(statistic / scale, -3, 3)
        correlation = max(float(capped[1:] @ capped[:-1] / (capped @ capped or 1.0)), 0.0)
        bulk, block = cls(scale, correlation, len(statistic), unknown, unknown), min(block, len(statistic))
        blocks = statistic[len(statistic) % block :].reshape(-1, block)
        presumed = PRIOR_EXPONENT - known * (PRIOR_EXPONENT - 1)
        upper, lower = (bulk._tail(side * blocks, rate, growth, presumed) for side in (1, -1))
        return bulk._replace(upper=upper, lower=lower)

    @property
    def excess(self) -> float:
        """How many times further out the heavier tail is than that of normal noise."""
        reach = max(tail.reference / tail.quantile for tail in (self.upper, self.lower))
        return reach / self.scale if self.scale else 1.0

    def thresholds(self, rate: float) -> tuple[float, float]:
        """Return the thresholds above and below zero that are newly crossed in a share `rate` of the rows."""
        unexplained = 1 - self.correlation**2
        freedom = max((self.rows - 1) * unexplained / (2 - unexplained), 3.0)
        least = -self.scale * float(stdtrit(freedom, self._chance(rate)))
        up, down = (max(tail.at(-ndtri(self._chance(rate))), least) for tail in (self.upper, self.lower))
        # A heavy tail on one side is some evidence of one on the other.
        between = (up * down) ** 0.5
        return max(up, between), max(down, between)

    @property
    def _fresh(self) -> float:
        """The effective share of independent rows. Under strong correlation it follows Rice's formula."""
        return min(1.5 * (1 - self.correlation**2) ** 0.5, 1.0)

    def _chance(self, rate: float) -> float:
        return min(rate / self._fresh, 0.25)

    def _tail(self, blocks: Floats, rate: float, growth: float, presumed: float) -> Tail:
        """Estimate one tail, working outwards from the median maximum, which incidents cannot move."""
        maxima, block = np.sort(blocks.max(axis=1)) / self.scale, blocks.shape[1]
        prior = min(PRIOR_BLOCKS * block, MOST_PRIOR_ROWS)
        draws, doubt = max(block * self._fresh, 2), prior / (prior + self.rows * self._fresh)

        def excess_at(rank: float, count: int) -> tuple[float, float]:
            """Return the excess and normal quantile of the `rank`-th largest of the `count` lowest maxima."""
            rank = min(rank, (count + 1) / 2)
            quantile = max(float(ndtri((1 - (rank - 0.3) / (count + 0.4)) ** (1 / draws))), LOWEST_QUANTILE)
            reached = float(np.interp(count - rank, np.arange(count), maxima[:count]))
            return max(reached / quantile, 1), quantile

        def tail_from(excess: float, quantile: float) -> Tail:
            excess = min(excess, usual * (quantile / usual_quantile) ** growth)
            exponent = doubt * presumed + (1 - doubt) * min(excess**STEEPNESS, HEAVIEST)
            return Tail(excess * self.scale * quantile, quantile, exponent)

        usual, usual_quantile = excess_at(np.inf, len(maxima))
        tail = tail_from(usual, usual_quantile)
        rare, count = -float(ndtri(self._chance(rate))), 0
        for _ in range(3):
            within = int(maxima.searchsorted(tail.at(rare) / self.scale))
            before, count = count, max(within, len(maxima) // 2 + 1)
            if count == before:
                break
            tail = tail_from(*excess_at(max(count * block / REFERENCE_ROWS, 1.5), count))
        return tail
