"""What the tests must know of a rate's rows, whose noise and coarseness depend on their denominators."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.rate_noise import FAR
from str_core.data.rows import Rows
from str_core.data.transforms import GrowthScale, Transform
from str_core.inference.state import FittedState

# A row says as much about the level as it can once its denominator reaches this quantile of the fitted ones.
BUSY_QUANTILE = 0.75
# With less say than this, a row is left out of the estimates of the level that cannot weigh their rows.
LEAST_SAY = 0.25
# The powers that make Poisson noise and proportional noise symmetric, each with the share of the usual rate
# that is added first. The scale is straight above a multiple of that rate, and for all higher shares.
OF_SAMPLING, OF_EXTRA = (2 / 3, 0.01), (1 / 6, 0.1)
CEILING, HIGHEST_SHARE = 3.0, 0.25


class RateRows(NamedTuple):
    deviation: Floats
    """The least standard deviation of each row's error, on the scale of the errors. It covers the skew."""
    events: Floats
    """As in `RateNoise.events`."""
    say: Floats
    """How much the row says about the level, as a share of what a busy row says."""
    of_sampling: Floats
    """The share of its variance that comes from sampling, whose tails are known."""

    @classmethod
    def at(cls, state: FittedState, scale: Transform, rows: Rows, expected: Floats) -> "RateRows":
        """`expected` is in the data's units, and need only be rough."""
        noise, per = state.rate_noise, state.denominators_at(rows)
        assert noise is not None
        rates = noise.plausible(per, np.where(np.isnan(expected), noise.rate, expected))
        (up, down), centre = noise.reach(per, rates), scale.forward(rates)
        if scale.power is not None:
            # A curved scale may end at zero.
            lowest = np.maximum(rates - down, rates / 100)
            up, down = scale.forward(rates + up) - centre, centre - scale.forward(lowest)
        growth = state.transform.stretch(state.transform.forward(rates)) if state.has_growth else 1.0
        extra = noise.extra * growth / (1.0 if scale.power is None else scale.stretch(centre))
        given = state.given_weights_at(rows) / state.mean_given_weight
        own = np.hypot(np.maximum(up, down) / FAR, extra)

        def variance(per: Floats) -> Floats:
            return noise.far_deviation(per, noise.rate) ** 2 + noise.extra**2

        say = np.minimum(variance(_busy_denominator(state)) / variance(per), 1.0)
        return cls(own / np.sqrt(given), noise.events(per, rates), say, 1 - (extra / own) ** 2)

    def take(self, rows: Ints | Bools | slice) -> "RateRows":
        return RateRows._make(values[rows] for values in self)

    @property
    def chance_of_repeat(self) -> Floats:
        """That of no event, or roughly that of the likeliest count if it is larger."""
        return np.maximum(np.exp(-self.events), 1 / np.sqrt(2 * np.pi * (self.events + 1)))


def scale_of_rate(state: FittedState) -> Transform:
    """The scale on which a low rate falls as easily as it rises. Rare events would bias the level on it."""
    noise = state.rate_noise
    assert noise is not None
    is_low = noise.domain == "positive" or (noise.domain == "share" and noise.rate <= HIGHEST_SHARE)
    if not is_low or noise.is_coarse(busy := _busy_denominator(state)).item():
        return Transform()
    share = noise.extra**2 / (noise.extra**2 + noise.sampling_variance(busy, noise.rate).item())
    power, offset = np.average([OF_SAMPLING, OF_EXTRA], axis=0, weights=[1 - share, share]).tolist()
    return GrowthScale(power, offset * noise.rate, noise.rate, CEILING * noise.rate)


def _busy_denominator(state: FittedState) -> Floats:
    return np.quantile(state.sample.denominators[state.problem.weights > 0], [BUSY_QUANTILE])
