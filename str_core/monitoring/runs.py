"""The tests for a departure that has built up over many rows, each measured against the series' own past.

Each is the likelihood ratio for a ramp that began so many rows ago, which is a weighted sum of the errors
since. A step shows in the same sums, at the shorter lengths.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from str_core.base.arrays import Floats
from str_core.monitoring.spans import Spans
from str_core.robust.spread import robust_scale

# A run is measured against at least this many earlier ones of its length.
FEWEST_RUNS = 4
# A ramp's weights fall off, so in the time of one run there are this many separate chances of an alarm, and
# this many independent values of its sum.
LOOKS, DRAWS = 3.0, 1.5
# The spread is enlarged to match the run of this rank, which leaves out two past incidents.
RANK = 3.0
# Any level is presumed to wander by this many standard deviations in the time of `Spans.lasting`, but by no
# more than this share of itself. Otherwise a small count could halve unheard.
WANDERING_IN_SDS, WANDERING_SHARE = 0.9, 0.1
LEAST_FREEDOM, HIGHEST_CHANCE, WIDEST_TAIL = 3.0, 0.01, 0.3


class Run(NamedTuple):
    length: int
    deviations: tuple[float, float]
    """The sum's standard deviation above and below zero."""
    freedom: float
    """Their degrees of freedom. A block counts at most once, since the pattern errs by whole days."""
    least: float
    """The sum's standard deviation under independent errors and the least wandering of the level."""

    @classmethod
    def learn(
        cls, length: int, errors: Floats, gain: float, correlation: float, spans: Spans, height: float
    ) -> "Run":
        weights = ramp_weights(length, gain)
        sums, independent = np.correlate(errors, weights), math.sqrt(weights @ weights)
        draws = DRAWS * len(errors) / (length + (1 + correlation) / (1 - correlation))
        tail = min(RANK / draws, WIDEST_TAIL)
        reached = np.array([-1, 1]) * np.quantile(sums, [1 - tail, tail]) / ndtri(tail)
        up, down = np.maximum(reached, max(robust_scale(sums), independent)).tolist()
        freedom = max(min(draws, len(errors) / spans.block), LEAST_FREEDOM)
        presumed = min(WANDERING_IN_SDS, WANDERING_SHARE * height)
        wandering = presumed**2 / spans.lasting * _response_to_wandering(weights, gain)
        return cls(length, (up, down), freedom, math.sqrt(independent**2 + wandering))

    def limits(self, rate: float) -> Floats:
        """The sums above and below zero that are newly reached in a share `rate` of the rows."""
        chance = min(rate * max(self.length / LOOKS, 1), HIGHEST_CHANCE)
        measured = -stdtrit(self.freedom, chance) * np.array(self.deviations)
        return np.maximum(measured, -ndtri(chance) * self.least)

    def response_to_step(self, gain: float) -> float:
        """The sum that a step of one standard deviation brings, if it came at the run's first row."""
        return float(ramp_weights(self.length, gain) @ (1 - gain) ** np.arange(self.length))


def learn_runs(
    errors: Floats, gain: float, correlation: float, spans: Spans, height: float
) -> tuple[Run, ...]:
    """The runs of 2, 4, 8 and more rows, from standardised errors and the level's `height` in their units.

    With hindsight there is only one, of up to a block. The search for shocks has looked at every length.
    """
    longest = min(len(errors) // FEWEST_RUNS, spans.longest_run if gain else spans.block)
    lengths = [2**power for power in range(1, longest.bit_length())][0 if gain else -1 :]
    return tuple(Run.learn(length, errors, gain, correlation, spans, height) for length in lengths)


def ramp_weights(length: int, gain: float) -> Floats:
    """The errors that a ramp causes while a level with this `gain` follows it, relative to the last."""
    errors = np.cumsum((1 - gain) ** np.arange(length))
    return errors / errors[-1]


def _response_to_wandering(weights: Floats, gain: float) -> float:
    """The variance of the sum if the level is a random walk with unit steps. Hindsight has no such lag."""
    if not gain:
        return 0.0
    within = np.convolve(weights[::-1], (1 - gain) ** np.arange(len(weights)))[: len(weights)]
    # Each earlier step has faded by one more factor of 1 − gain before the run begins.
    return float(within @ within + within[-1] ** 2 * (1 - gain) ** 2 / (1 - (1 - gain) ** 2))
