"""A series' energy at each frequency, and the variance that a model expects there.

On evenly spaced rows the automatic model's terms are nearly independent waves. A seasonal pattern is a band
of waves around each harmonic, and the trend and the remainder fill the frequencies between the bands. A plain
periodogram would let the strong seasonal peaks leak into their surroundings, so the waves are read from a fit
at reference λs instead. Those λs ignore the values, so series with equal timestamps share the factorisation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft

from str_core.base.arrays import Floats, Ints
from str_core.regression.system import System
from str_core.terms.waves import Wandering, Waves

FEWEST_ROWS = 20
# The share of the steps that must have a row. The others are interpolated.
LEAST_FILLED = 0.8
# Beyond this many, neighbouring frequencies are pooled, in bins that are this many times narrower than high.
SINGLE_FREQUENCIES = 64
# The steps for which the reference fit's remainder remembers. The nearer that is to the truth, the less leaks
# between frequencies. A trend with a knot in every row leaves the remainder little memory.
MEMORY_IN_TURNS, LEAST_MEMORY, LONGEST_MEMORY = 1.5, 0.6, 60
# The share of the trend's frequencies that must lie between the seasons' bands. It takes some five turns.
LEAST_FREE = 0.3


class Bins(NamedTuple):
    """Groups of waves that have the same variance under any λs. They are the last axis of each array."""

    counts: Floats
    correlations: Floats
    """The correlation of the waves between neighbouring rows, which sets the remainder's variance in them."""
    precisions: Floats
    """For each penalty, what it adds at λ = 1 to the inverse variance of the term that owns the bin."""
    variances: Floats
    """For each penalty, what it adds at λ = 1 to the trend's variance."""
    line: Floats
    """The energy of the trend's straight line, at the slope that its penalty charges 1 for."""


class Energies(NamedTuple):
    """Arrays of (series, bins)."""

    squares: Floats
    along_line: Floats
    """The products of the series with the trend's straight line."""


def remainder_variances(correlations: Floats, coefficient: float) -> Floats:
    """The spectrum of a first-order autoregression with variance 1."""
    return (1 - coefficient**2) / (1 + coefficient**2 - 2 * coefficient * correlations)


class _Season(NamedTuple):
    block: int
    waves: Waves


class Periodogram:
    """Reads the energies of any values on a system's rows."""

    def __init__(
        self, system: System, reference: Floats, trend: Wandering, seasons: list[_Season], ridges: Ints
    ) -> None:
        """`reference` holds the λ²s of the fit. `ridges` are the penalty rows that shrink one coefficient."""
        self._system, self._trend, self._seasons = system, trend, seasons
        design, precision, rows = system.problem.design, system.precision, system.penalty_rows
        self._places = {
            (penalty.block, penalty.name): place for place, penalty in enumerate(design.penalties)
        }
        self._weight = precision.weights[0]
        self._axis = _CosineAxis(precision.ticks, [season.waves for season in seasons])
        self._is_slow = (self._axis.frequencies * trend.rows_per_knot < np.pi)[:, None]
        self.is_crowded = self._axis.free[self._is_slow].mean() < LEAST_FREE
        """Whether the seasons leave too few frequencies to tell their changes from the trend's."""
        self._shrunk = rows.indices[rows.indptr[ridges]]

        shortest = min((2 * np.pi / season.waves.frequencies[0] for season in seasons), default=np.inf)
        memory = (
            min(MEMORY_IN_TURNS * shortest, LONGEST_MEMORY) if trend.rows_per_knot > 1.5 else LEAST_MEMORY
        )
        self.theta = precision.theta if precision.bounds is None else np.arctanh([math.exp(-1 / memory)])
        """The remainder's parameter in the reference fit."""
        self._solution = system.solve(reference, self.theta)

        self.drift, self._line = None, np.zeros((len(self._is_slow), 1))
        """The number of the penalty on the trend's straight line."""
        if trend.drift is not None:
            self.drift = self._places[0, "drift"]
            slope = np.zeros((system.matrix.shape[1], 1))
            slope[trend.drift] = 1.0
            line = system.matrix @ slope * math.sqrt(self._weight) / np.abs(rows @ slope).max()
            self._line = self._axis.amplitudes(line) * self._is_slow

        parts = [*map(self._bins_of_season, seasons), self._bins_of_ridges(ridges), self._bins_between()]
        self.bins = Bins(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
        coefficient = float(np.tanh(self.theta).sum())
        self._noises = [
            (remainder_variances(part.correlations, coefficient) + (1 / reference) @ part.variances)
            / self._weight
            for part in parts[:-1]
        ]

    @classmethod
    def of(cls, system: System, reference: Floats) -> "Periodogram | None":
        """None if the rows are too uneven, or the model has a term that is no sum of waves."""
        problem, precision, design = system.problem, system.precision, system.problem.design
        if not system.remainder.is_first_order or problem.known_variance or not _is_even(system):
            return None
        rows = problem.rows.take(problem.weights > 0) if not problem.weights.all() else problem.rows
        time_per_row = float(np.ptp(rows.time) / np.ptp(precision.ticks))
        if (trend := design.blocks[0].wandering(time_per_row)) is None:
            return None
        found = ((place, block.waves(rows, time_per_row)) for place, block in enumerate(design.blocks))
        seasons = [_Season(place, waves) for place, waves in found if waves is not None]
        known = {(0, name) for name in ("tt", "level", "drift")}
        known |= {(season.block, name) for season in seasons for name in season.waves.precisions}
        is_known = np.array(
            [(penalty.block, penalty.name) in known for penalty in design.penalties], dtype=bool
        )
        ridges = np.flatnonzero(~is_known[system.penalty_of_row])
        if np.any(np.diff(system.penalty_rows.indptr)[ridges] != 1):
            return None
        return cls(system, reference, trend, seasons, ridges)

    def _bins(self, counts: Floats, correlations: Floats, frequencies: Floats | None) -> Bins:
        """Bins that no term owns yet, with the trend's variances at these frequencies."""
        precisions, variances = np.zeros((2, len(self._places), len(counts)))
        if frequencies is not None:
            for name, values in self._trend.variances(frequencies).items():
                variances[self._places[0, name]] = values * self._weight
        return Bins(counts, correlations, precisions, variances, np.zeros(len(counts)))

    def _bins_of_season(self, season: _Season) -> Bins:
        waves, changes = season.waves, len(season.waves.correlations)
        bins = self._bins(
            np.tile(waves.counts, changes), waves.correlations.ravel(), np.tile(waves.frequencies, changes)
        )
        for name, values in waves.precisions.items():
            if (season.block, name) in self._places:
                bins.precisions[self._places[season.block, name]] = values.ravel() / self._weight
        return bins

    def _bins_of_ridges(self, ridges: Ints) -> Bins:
        """A shrunk column, such as a holiday's, counts as one wave."""
        system, count = self._system, len(ridges)
        self._lengths = np.ones(count)
        bins = self._bins(np.ones(count), np.zeros(count), None)
        if count:
            columns = system.matrix[:, self._shrunk]
            squares = columns.power(2).sum(axis=0) + 1e-12
            self._lengths = np.sqrt(squares)
            bins.correlations[:] = columns[1:].multiply(columns[:-1]).sum(axis=0) / squares
            values = system.penalty_rows.data[system.penalty_rows.indptr[ridges]]
            bins.precisions[system.penalty_of_row[ridges], np.arange(count)] = (
                values**2 / squares / self._weight
            )
        return bins

    def _bins_between(self) -> Bins:
        axis = self._axis
        frequencies = axis.pooled(axis.frequencies[:, None])[0] / axis.widths
        bins = self._bins(axis.widths * axis.filled, np.cos(frequencies), frequencies)
        return bins._replace(line=axis.pooled(self._line**2)[0])

    def energies(self, values: Floats) -> Energies:
        """`values` has a row for each of the system's grid rows, and a column for each series."""
        system, solution, root = self._system, self._solution, math.sqrt(self._weight)
        coefficients = solution.coefficients_for(values)
        residuals = values - system.matrix @ coefficients
        pulls = system.transposed @ (solution.precision @ residuals)
        owned = (
            np.concatenate([np.abs(part) ** 2 for part in self._owned(coefficients, pulls)]).T * self._weight
        )

        # The trend holds the part of the slow waves that the residuals lack.
        coefficients[self._trend.columns.stop :] = 0.0
        amplitudes = self._axis.amplitudes(residuals + system.matrix @ coefficients) * root
        if not self._is_slow.all():
            amplitudes = np.where(self._is_slow, amplitudes, self._axis.amplitudes(residuals) * root)
        return Energies(
            np.hstack([owned, self._axis.pooled(amplitudes**2)]),
            np.hstack([np.zeros_like(owned), self._axis.pooled(amplitudes * self._line)]),
        )

    def _owned(self, coefficients: Floats, pulls: Floats) -> Iterator[np.ndarray]:
        """The amplitudes of each season's waves, and then of the shrunk columns."""
        for (block, waves), noise in zip(self._seasons, self._noises, strict=False):
            first = self._system.problem.design.slices[block].start
            own = slice(first, first + waves.size)
            amplitudes = waves.amplitudes(
                coefficients[own], pulls[own], noise.reshape(waves.correlations.shape)
            )
            yield amplitudes.reshape(len(noise), -1)
        lengths = self._lengths[:, None]
        yield coefficients[self._shrunk] * lengths + self._noises[-1][:, None] * pulls[self._shrunk] / lengths


def _is_even(system: System) -> bool:
    """Whether the rows have equal weights, and fill most of a grid with at most one in each step."""
    ticks, weights = np.sort(system.precision.ticks), system.precision.weights
    steps = ticks - ticks[0]
    return bool(
        len(ticks) >= max(FEWEST_ROWS, LEAST_FILLED * steps[-1])
        and np.abs(steps - np.rint(steps)).max() < 1e-3
        and np.diff(steps).min() > 0.5
        and np.ptp(weights) <= 1e-9 * weights[0]
    )


class _CosineAxis:
    """The frequencies of the cosine transform above zero, as far as they lie between the seasons' bands.

    That transform suits a wandering series, because it does not join the two ends.
    """

    def __init__(self, ticks: Floats, seasons: list[Waves]) -> None:
        order = np.argsort(ticks, kind="stable")
        steps = np.rint(ticks[order] - ticks.min())
        size = int(steps[-1]) + 1
        self.filled = len(ticks) / size
        place = np.interp(np.arange(size), steps, np.arange(len(steps)))
        self._before, self._after = order[place.astype(int)], order[np.ceil(place).astype(int)]
        self._fractions = (place % 1)[:, None]

        numbers = np.arange(1, size)
        self.frequencies = np.pi * numbers / size
        self.free = np.clip(1 - _covered(size, seasons)[1:], 0, 1)[:, None]
        pools = np.minimum(numbers, SINGLE_FREQUENCIES * (1 + np.log(numbers / SINGLE_FREQUENCIES).clip(0)))
        self._starts = np.flatnonzero(np.diff(pools.astype(int), prepend=0))
        widths = np.add.reduceat(self.free[:, 0], self._starts)
        self._kept = np.flatnonzero(widths > 1e-6)
        self.widths = widths[self._kept]

    def amplitudes(self, values: Floats) -> Floats:
        filled = values[self._before]
        if self.filled < 1:
            filled += self._fractions * (values[self._after] - filled)
        return fft.dct(filled, axis=0, norm="ortho", overwrite_x=True)[1:]

    def pooled(self, products: Floats) -> Floats:
        """Sum each column over the frequencies of each bin, as (columns, bins)."""
        return np.add.reduceat(products * self.free, self._starts)[self._kept].T


def _covered(size: int, seasons: list[Waves]) -> Floats:
    """How much of each frequency the seasons take. A harmonic's band is as wide as it has waves."""
    edges = np.zeros(size + 2)
    for waves in seasons:
        centres, reach = np.minimum(waves.frequencies * size / np.pi + 0.5, size), len(waves.correlations)
        for sign, ends in ((1, centres - reach), (-1, centres + reach * (waves.counts - 1))):
            whole, fractions = np.divmod(np.clip(ends, 0, size), 1)
            edges += sign * np.bincount(whole.astype(int), 1 - fractions, size + 2)
            edges += sign * np.bincount(whole.astype(int) + 1, fractions, size + 2)
    return np.cumsum(edges)[:size]
