"""How noisy a rate is at each denominator, and how far chance can take a small count."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.plain import Plain, as_number

Domain: TypeAlias = Literal["share", "positive", "any"]

# A count's tail is matched to the normal one at this many standard deviations, near which rows are flagged.
FAR = 4.3
# A row that expects fewer events than this has a few likely values, and noise that is far from normal.
FEWEST_EVENTS = 5.0
# A fitted rate is taken to be at least this share of the usual one, since it may be zero by chance.
LEAST_SHARE = 0.1


class Chance(NamedTuple):
    """What a fit must know of its rows, so as not to take small counts for shocks."""

    sampling: Floats
    """The standard deviation of each row's sampling noise, at weight 1."""
    far_deviation: Floats
    """Each row's `RateNoise.far_deviation`, at weight 1."""
    is_coarse: Bools
    """Whether the row expects so few events that it may well repeat the value before."""

    def at(self, rows: Ints, scale: float) -> "Chance":
        """At these rows, for values that were divided by `scale`."""
        return Chance(self.sampling[rows] / scale, self.far_deviation[rows] / scale, self.is_coarse[rows])

    def of_means(self, shares: Floats) -> Floats:
        """The `far_deviation` of means with these (means, rows) weights. More rows have less skew."""
        shares = shares / shares.sum(axis=1, keepdims=True)
        skew = shares @ (self.far_deviation - self.sampling)
        return shares @ self.sampling + skew * np.linalg.norm(shares, axis=1)


@dataclass(frozen=True)
class RateNoise(Plain, kind="rate_noise"):
    """The noise of a rate: at the denominator n, its variance is sampling² × denominator / n + extra².

    A fit with `per` estimates it, and writes it into `Fit.model`. Its `kind` in plain data is "rate_noise".

    Parameters
    ----------
    rate : float
        The series' usual rate.
    denominator : float
        Its usual denominator. A row with this one has the weight 1.
    sampling : float
        The standard deviation that shrinks as the denominator grows, at the usual rate and denominator.
    extra : float
        The standard deviation that remains however large the denominator is.
    domain : {"share", "positive", "any"}
        Whether the rate lies from 0 to 1, is never negative, or has no limit. Its sampling noise is then
        skewed like that of a binomial count, like that of a Poisson count, or not at all.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> visits = random.integers(10, 1000, 200)
    >>> table = pd.DataFrame({"orders": random.binomial(visits, 0.2), "visits": visits})
    >>> noise = str_core.decompose(table, value="orders", per="visits").model.rate_noise
    >>> round(noise.rate, 2), noise.domain
    (0.2, 'share')
    """

    rate: float
    denominator: float
    sampling: float
    extra: float
    domain: Domain

    def __post_init__(self) -> None:
        if self.domain not in (ranges := {"share": 1.0, "positive": math.inf, "any": math.inf}):
            self._refuse("domain", f"one of {', '.join(ranges)}")
        if not (-math.inf if self.domain == "any" else 0) < as_number(self.rate) < ranges[self.domain]:
            self._refuse("rate", "a number inside its `domain`")
        self._set(rate=as_number(self.rate))
        for name in ("denominator", "sampling", "extra"):
            self._check_positive(name)

    def weights(self, per: Floats) -> Floats:
        """The inverse variances of rows with these denominators, relative to that of the usual one."""
        ratio = (self.extra / self.sampling) ** 2
        return (1 + ratio) * per / (self.denominator + ratio * per)

    def step(self, per: Floats) -> Floats:
        """By how much one event moves the rate. It is 1 / n for independent events that count 1 each."""
        if self.domain == "any":
            return np.zeros(len(per))
        return self.sampling**2 * self.denominator / self._variance_at(self.rate) / per

    def events(self, per: Floats, rates: Floats | float) -> Floats:
        """How many events the rows expect. For a share above a half, those are the failures."""
        if self.domain == "any":
            return np.full(len(per), np.inf)
        rates = self.plausible(per, rates)
        return (np.minimum(rates, 1 - rates) if self.domain == "share" else rates) / self.step(per)

    def plausible(self, per: Floats, rates: Floats | float) -> Floats:
        """Keep fitted rates off the ends of the domain. The quieter a row, the less its own is believed."""
        if self.domain == "any":
            return rates + np.zeros(len(per))
        doubt = FEWEST_EVENTS * self.step(per)
        share = np.maximum(doubt / (doubt + self._variance_at(self.rate)), LEAST_SHARE)
        highest = 1 - share * (1 - self.rate) if self.domain == "share" else np.inf
        return np.clip(rates, share * self.rate, highest)

    def sampling_variance(self, per: Floats, rates: Floats | float) -> Floats:
        """The part of the variance that shrinks as the denominator grows, in rows that expect these rates."""
        relative = self._variance_at(self.plausible(per, rates)) / self._variance_at(self.rate)
        return self.sampling**2 * self.denominator / per * relative

    def reach(self, per: Floats, rates: Floats | float) -> tuple[Floats, Floats]:
        """How far above and below these rates sampling takes a row, as rarely as normal noise goes `FAR`.

        It is Cornish and Fisher's expansion, with half an event added for continuity:
        z σ + step (½ ± (z² − 1) (1 − 2 p) / 6), where p is 0 unless the rate is a share.
        """
        step, lean = self.step(per), 1 - 2 * self.plausible(per, rates) * (self.domain == "share")
        normal = FAR * np.sqrt(self.sampling_variance(per, rates)) + step / 2
        skew = step * lean * (FAR**2 - 1) / 6
        # For the rarest events the expansion overshoots on the short side.
        return np.maximum(normal + skew, step / 2), np.maximum(normal - skew, step / 2)

    def far_deviation(self, per: Floats, rates: Floats | float) -> Floats:
        """The standard deviation of normal noise that reaches as far as sampling does on its longer side."""
        return np.maximum(*self.reach(per, rates)) / FAR

    def is_coarse(self, per: Floats) -> Bools:
        return self.events(per, self.rate) < FEWEST_EVENTS

    def chance(self, per: Floats, weights: Floats) -> Chance:
        per = np.where(weights > 0, per, self.denominator)
        sampling, far = self.sampling_variance(per, self.rate) ** 0.5, self.far_deviation(per, self.rate)
        return Chance(sampling * weights**0.5, far * weights**0.5, self.is_coarse(per))

    def _variance_at(self, rates: Floats | float) -> Floats | float:
        return 1.0 if self.domain == "any" else rates * (1 - rates * (self.domain == "share"))
