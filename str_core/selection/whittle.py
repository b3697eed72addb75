"""Whittle's approximation to the restricted likelihood, which treats a series' waves as independent.

With σ² profiled out, and n waves that have energies e and variances v, minus twice its logarithm is

    n log Σ e / v + Σ log v

The trend's straight line is one more direction, which the Sherman-Morrison formula adds. An evaluation needs
no factorisation, and its cost hardly grows with the length of the series.
"""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.lockstep import batched
from str_core.selection.bands import Bins, remainder_variances
from str_core.selection.base import SMALLEST_MISFIT, Slope
from str_core.selection.periodogram import Energies, Periodogram
from str_core.selection.priors import Priors
from str_core.selection.search import Minimum, minimise_batch
from str_core.selection.space import Coordinates, SearchSpace
from str_core.selection.steps import Rules


class _Spectrum(NamedTuple):
    bins: Bins
    drift: Floats
    """1 for the penalty on the trend's straight line, and 0 for the others."""
    energies: Energies


class _Surface(NamedTuple):
    """The approximate posterior of one series, plus a linear function."""

    spectrum: _Spectrum
    coordinates: Coordinates
    priors: Priors
    tilt: Floats


class Whittle:
    """The approximate likelihood of some columns of values, such as one series on several scales."""

    def __init__(self, periodogram: Periodogram, values: Floats) -> None:
        self._spectrum = _Spectrum(periodogram.bins, periodogram.drift, periodogram.energies(values))

    def misfits(self, penalty_weights: Floats, theta: Floats) -> Floats:
        """The penalised misfit of each column."""
        return _profile(self._spectrum, penalty_weights, theta)[0]

    def deviances(self, penalty_weights: Floats, theta: Floats) -> Floats:
        """The criterion for each column."""
        return _profile(self._spectrum, penalty_weights, theta)[1]

    def at(self, space: SearchSpace, point: Floats) -> tuple[Floats, Slope]:
        """The criterion of the first column with the priors added, and its slope."""
        return _at(self._surface(space, 0, np.zeros(len(point))), point)

    def minimum(
        self, space: SearchSpace, start: Floats, rules: Rules, column: int = 0, gradient: Floats | None = None
    ) -> Minimum:
        """Search for one column. With a `gradient`, the criterion is tilted to have that at the `start`."""
        tilt = np.zeros(len(start)) if gradient is None else gradient - self.at(space, start)[1].gradient
        point, value, converged = _minimum(self._surface(space, column, tilt), start, rules)
        return Minimum(point, float(value), bool(converged))

    def _surface(self, space: SearchSpace, column: int, tilt: Floats) -> _Surface:
        bins, drift, (squares, along_line) = self._spectrum
        own = Energies(squares[column : column + 1], along_line[column : column + 1])
        return _Surface(_Spectrum(bins, drift, own), space.coordinates, space.priors, tilt)


@batched
def _profile(spectrum: _Spectrum, penalty_weights: Floats, theta: Floats) -> tuple[Floats, Floats]:
    point = _Point(spectrum, penalty_weights, theta.sum(axis=1, keepdims=True))
    return point.misfit, point.deviance


@batched
def _minimum(surface: _Surface, start: Floats, rules: Rules) -> tuple[Floats, Floats, Bools]:
    return minimise_batch(_evaluate, surface, start, rules)


def _evaluate(surface: _Surface, point: Floats) -> tuple[Floats, Slope]:
    spectrum, (origin, axes), priors, tilt = surface
    parameters = origin + (point[:, None] @ axes)[:, 0]
    found = _Point(spectrum, np.exp(parameters[:, :-1]), parameters[:, -1:])
    gradient, curvature = found.slope()
    slope = priors.added_to(Slope(np.vecdot(axes, gradient[:, None]), axes @ curvature @ axes.mT), point)
    value = found.deviance[:, 0] + priors.deviance(point) + np.vecdot(tilt, point)
    return value, Slope(slope.gradient + tilt, slope.curvature)


_at = batched(_evaluate)


class _Point:
    """A batch of series at their λs. Arrays are (series, bins), (series, columns) or (series, 1)."""

    def __init__(self, spectrum: _Spectrum, penalty_weights: Floats, theta: Floats) -> None:
        self._spectrum, self._weights, self._coefficient = spectrum, penalty_weights, np.tanh(theta)
        bins, drift, (squares, along_line) = spectrum
        precisions = (penalty_weights[:, None] @ bins.precisions)[:, 0]
        self._own = 1 / np.where(precisions > 0, precisions, np.inf)
        """The variance of the season's waves or the shrunk column that a bin holds, if any."""
        self._noise = remainder_variances(bins.correlations, self._coefficient)
        variances = self._own + self._noise + ((1 / penalty_weights)[:, None] @ bins.variances)[:, 0]
        self._inverse, self._waves = 1 / variances, bins.counts.sum(axis=1, keepdims=True)

        self._shrinking = (penalty_weights**drift).prod(axis=1, keepdims=True)
        self._information = np.vecdot(bins.line, self._inverse)[:, None] + self._shrinking
        self._drift = np.vecdot(along_line, self._inverse[:, None]) / self._information
        misfit = np.vecdot(squares, self._inverse[:, None]) - self._information * self._drift**2
        self.misfit = np.maximum(misfit, 0) + SMALLEST_MISFIT * self._waves
        of_line = np.log(self._information / self._shrinking)
        of_variances = np.vecdot(bins.counts, np.log(variances))[:, None] + of_line
        self.deviance = self._waves * np.log(self.misfit) + of_variances

    def slope(self) -> tuple[Floats, Floats]:
        """The gradient and curvature in the log λ² and θ, for a spectrum of one column."""
        (bins, is_drift, (squares, along_line)), weights = self._spectrum, self._weights[:, :, None]
        coefficient, noise, drift, inverse = self._coefficient, self._noise, self._drift, self._inverse
        # Row k is the derivative of each bin's log variance with respect to parameter k.
        changes = np.empty((len(weights), weights.shape[1] + 1, noise.shape[1]))
        changes[:, :-1] = bins.precisions * -weights * (self._own**2)[:, None] - bins.variances / weights
        changes[:, -1] = -2 * noise * (coefficient + (coefficient - bins.correlations) * noise)
        changes *= inverse[:, None]

        precision = self._waves / self.misfit
        left = squares[:, 0] + drift * (drift * bins.line - 2 * along_line[:, 0])
        seen = np.maximum(left, 0) * inverse * precision
        gradient = np.vecdot(changes, (bins.counts - bins.line * inverse / self._information - seen)[:, None])
        # The observed energies give the average information of REML. The expected ones steady it.
        average = (0.1 * bins.counts + 0.9 * seen)[:, None]
        with_scale = np.vecdot(changes, average)[:, :, None]
        curvature = (changes * average) @ changes.mT
        curvature -= with_scale * (with_scale.mT / average.sum(axis=2, keepdims=True))
        # The drift's penalty is in no bin, so its entries are still zero.
        shrunk, penalty = self._shrinking / self._information, precision * self._shrinking * drift**2
        gradient[:, :-1] += is_drift * (penalty + shrunk - 1)
        curvature[:, :-1, :-1] += (is_drift * (1 - shrunk) * penalty)[:, :, None] * is_drift[:, None]
        return gradient, curvature
