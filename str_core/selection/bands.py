"""Each part of a model as bins of waves: their variances under the model, and their energies in a series.

A wave's amplitude is read from a fit at reference λs. It is the fitted amplitude, plus what the penalty held
back, which is the data's pull on the wave times the variance of all else at its frequency.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints
from str_core.regression.system import System
from str_core.selection.frequencies import Frequencies
from str_core.terms.waves import Wandering, Waves, between_nodes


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


class Reference(NamedTuple):
    """The fit at the reference λs, for some columns of values."""

    coefficients: Floats
    pulls: Floats
    """X'Qr."""
    residuals: Floats
    coefficient: float
    """The autoregressive coefficient of its remainder."""
    penalty_weights: Floats


def remainder_variances(correlations: Floats, coefficient: float) -> Floats:
    """The spectrum of a first-order autoregression with variance 1."""
    return (1 - coefficient**2) / (1 + coefficient**2 - 2 * coefficient * correlations)


class Band(ABC):
    """All rows have the same weight. Bins and energies are those of the series times the root of it."""

    def __init__(self, system: System, counts: Floats, correlations: Floats) -> None:
        self.penalties = [(penalty.block, penalty.name) for penalty in system.problem.design.penalties]
        self._weight = float(system.precision.weights[0])
        precisions, variances = np.zeros((2, len(self.penalties), len(counts)))
        self.bins = Bins(counts, correlations, precisions, variances, np.zeros(len(counts)))

    def _add_trend(self, variances: Mapping[str, Floats], gains: Floats) -> None:
        for name, values in variances.items():
            self.bins.variances[self.penalties.index((0, name))] = values * gains * self._weight

    def _noise(self, fit: Reference) -> Floats:
        """The variance in each bin, at the reference λs, of all but the term that owns it."""
        of_trend = (1 / fit.penalty_weights) @ self.bins.variances
        return (remainder_variances(self.bins.correlations, fit.coefficient) + of_trend) / self._weight

    @abstractmethod
    def energies(self, fit: Reference) -> tuple[Floats, Floats | None]:
        """Arrays of (bins, columns): sums of squares, and any products with the trend's line."""


class SeasonBand(Band):
    def __init__(self, system: System, block: int, waves: Waves, trend: Wandering) -> None:
        changes = len(waves.correlations)
        super().__init__(system, np.tile(waves.counts, changes), waves.correlations.ravel())
        first = system.problem.design.slices[block].start
        self._waves, self._own = waves, slice(first, first + waves.size)
        for name, values in waves.precisions.items():
            if (block, name) in self.penalties:
                self.bins.precisions[self.penalties.index((block, name))] = values.ravel() / self._weight
        # Straight lines between the knots damp the trend's faster waves, and the fastest are absent.
        frequencies, rows = np.tile(waves.frequencies, changes), trend.rows_per_knot
        angles = np.minimum(frequencies * rows, np.pi)
        gains = rows * (np.sin(angles / 2) / (rows * np.sin(frequencies / 2))) ** 4
        self._add_trend(trend.variances(angles), gains * (frequencies * rows < np.pi + 1e-6))

    def energies(self, fit: Reference) -> tuple[Floats, None]:
        noise = self._noise(fit).reshape(self._waves.correlations.shape)
        amplitudes = self._waves.amplitudes(fit.coefficients[self._own], fit.pulls[self._own], noise)
        squares = (amplitudes.real**2 + amplitudes.imag**2) * self._weight
        return squares.reshape(len(self.bins.counts), -1), None


class RidgeBand(Band):
    """Each column that a penalty row shrinks by itself, such as a holiday's, counts as one wave."""

    def __init__(self, system: System, ridges: Ints) -> None:
        entries = system.penalty_rows.indptr[ridges]
        self._shrunk = system.penalty_rows.indices[entries]
        columns = system.matrix[:, self._shrunk]
        squares = columns.power(2).sum(axis=0) + 1e-12
        super().__init__(
            system, np.ones(len(ridges)), columns[1:].multiply(columns[:-1]).sum(axis=0) / squares
        )
        self._lengths = np.sqrt(squares)[:, None]
        precisions = system.penalty_rows.data[entries] ** 2 / squares / self._weight
        self.bins.precisions[system.penalty_of_row[ridges], np.arange(len(ridges))] = precisions

    def energies(self, fit: Reference) -> tuple[Floats, None]:
        held_back = self._noise(fit)[:, None] * fit.pulls[self._shrunk] / self._lengths
        return (fit.coefficients[self._shrunk] * self._lengths + held_back) ** 2 * self._weight, None


class TrendBand(Band):
    """The waves that the trend's knots can show."""

    def __init__(self, system: System, trend: Wandering, seasons: Sequence[Waves], filled: float) -> None:
        rows = trend.rows_per_knot
        self._trend, self.frequencies = trend, Frequencies(trend.knots, rows, 1, seasons)
        angles, means = self.frequencies.angles, self.frequencies.means
        squares, self._correlations = between_nodes(angles, rows, max(1 - rows**-2, 0) / 6)
        self._lengths = np.sqrt(rows * squares)[:, None]
        super().__init__(system, self.frequencies.counts * min(filled * rows, 1), means(self._correlations))
        self._add_trend(trend.variances(means(angles)), rows * means(squares))
        self._line = None
        if trend.drift is not None:
            charge = np.abs(system.penalty_rows.data[system.penalty_rows.indices == trend.drift]).sum()
            self._line = (
                self.frequencies.amplitudes(trend.line) * self._lengths * math.sqrt(self._weight) / charge
            )
            self.bins.line[:] = self.frequencies.sums(self._line**2)[:, 0]

    def energies(self, fit: Reference) -> tuple[Floats, Floats | None]:
        frequencies, count = self.frequencies, fit.pulls.shape[1]
        both = frequencies.amplitudes(
            np.concatenate(self._trend.at_knots(fit.coefficients, fit.pulls), axis=1)
        )
        noise = remainder_variances(self._correlations, fit.coefficient)[:, None] / self._weight
        amplitudes = (
            both[:, :count] * self._lengths + noise * both[:, count:] / self._lengths
        ) * self._weight**0.5
        along_line = None if self._line is None else frequencies.sums(amplitudes * self._line)
        return frequencies.sums(amplitudes**2), along_line


class RemainderBand(Band):
    """The waves that are too fast for the trend's knots. Absent rows are interpolated."""

    def __init__(self, system: System, first: int, seasons: Sequence[Waves]) -> None:
        ticks = system.precision.ticks
        order = np.argsort(ticks, kind="stable")
        steps = np.rint(ticks[order] - ticks.min())
        place = np.interp(np.arange(steps[-1] + 1), steps, np.arange(len(steps)))
        self._before, self._gaps = order[place.astype(int)], np.flatnonzero(place % 1)
        self._after, self._fractions = order[place[self._gaps].astype(int) + 1], place[self._gaps, None] % 1
        self._frequencies = frequencies = Frequencies(len(place), 1, first, seasons)
        counts = frequencies.counts * len(steps) / len(place)
        super().__init__(system, counts, frequencies.means(np.cos(frequencies.angles)))

    def energies(self, fit: Reference) -> tuple[Floats, None]:
        filled = fit.residuals[self._before]
        filled[self._gaps] += self._fractions * (fit.residuals[self._after] - filled[self._gaps])
        return self._frequencies.sums(self._frequencies.amplitudes(filled) ** 2) * self._weight, None
