"""The frequencies of a cosine transform that lie between the seasons' bands, pooled into bins.

That transform suits a wandering series, because it does not join the two ends.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from str_core.base.arrays import Floats
from str_core.terms.waves import Waves

# Beyond this many, neighbouring frequencies are pooled, in bins that are this many times narrower than high.
SINGLE_FREQUENCIES = 64
# A fitted season also takes energy from beside each band, about as much as this many frequencies hold.
LEAKAGE = 0.25


class Frequencies:
    """For `size` values that are `rows_apart`, the frequencies from number `first` on."""

    def __init__(self, size: int, rows_apart: float, first: int, seasons: Sequence[Waves]) -> None:
        numbers, self._first = np.arange(first, size), first
        self.angles: Floats = np.pi * numbers / size
        """Each frequency, in radians from one value to the next."""
        self.free: Floats = np.clip(1 - _covered(size, rows_apart, seasons)[first:], 0, 1)
        """The share of each that no season takes."""
        pools = np.minimum(numbers, SINGLE_FREQUENCIES * (1 + np.log(numbers / SINGLE_FREQUENCIES).clip(0)))
        self._starts = np.flatnonzero(np.diff(pools.astype(int), prepend=0))
        counts = np.add.reduceat(self.free, self._starts)
        self._kept = np.flatnonzero(counts > 1e-6)
        self._widths = counts[self._kept]
        left = np.clip(1 - _covered(size, rows_apart, seasons, LEAKAGE)[first:], 0, 1)
        self.counts: Floats = np.add.reduceat(left, self._starts)[self._kept]
        """The number of waves in each bin."""

    def amplitudes(self, values: Floats) -> Floats:
        """Transform each column of `values`."""
        return fft.dct(values, axis=0, norm="ortho")[self._first :]

    def sums(self, products: Floats) -> Floats:
        """Add up each column over the frequencies of each bin."""
        return np.add.reduceat(products * self.free[:, None], self._starts)[self._kept]

    def means(self, values: Floats) -> Floats:
        return self.sums(values[:, None])[:, 0] / self._widths


def _covered(size: int, rows_apart: float, seasons: Sequence[Waves], margin: float = 0.0) -> Floats:
    """How much of each frequency the seasons take. A harmonic's band is as wide as it has waves."""
    edges = np.zeros(size + 2)
    for waves in seasons:
        centres, reach = waves.frequencies * rows_apart * size / np.pi + 0.5, len(waves.correlations) + margin
        # A harmonic without a sine is at the highest frequency, so its band lies all below it.
        centres = centres - (waves.counts == 1) / 2
        for sign, ends in ((1, centres - reach), (-1, centres + reach * (waves.counts - 1))):
            whole, fractions = np.divmod(np.clip(ends, 0, size), 1)
            edges += sign * np.bincount(whole.astype(int), 1 - fractions, size + 2)
            edges += sign * np.bincount(whole.astype(int) + 1, fractions, size + 2)
    return np.cumsum(edges)[:size]
