"""Whittle's approximation to the restricted likelihood, which treats a series' waves as independent.

With σ² profiled out, and n waves that have energies e and variances v, minus twice its logarithm is

    n log Σ e / v + Σ log v

The trend's straight line is one more direction, which the Sherman-Morrison formula adds. An evaluation needs
no factorisation, and its cost hardly grows with the length of the series.
"""

import math
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.selection.bands import Bins, remainder_variances
from str_core.selection.base import SMALLEST_MISFIT, Evaluation, Objective, Slope
from str_core.selection.periodogram import Energies, Periodogram


class _Spectrum(NamedTuple):
    bins: Bins
    is_owned: Floats
    """1 for a bin that holds a season's waves or a shrunk column, and 0 for the others."""
    waves: float
    drift: int | None
    """The number of the penalty on the trend's straight line."""


class Whittle:
    """The approximate likelihood of several series on the same rows."""

    def __init__(self, periodogram: Periodogram, values: Floats) -> None:
        """`values` has a column for each series."""
        bins, self._energies = periodogram.bins, periodogram.energies(values)
        is_owned = bins.precisions.any(axis=0).astype(float)
        self._spectrum = _Spectrum(bins, is_owned, float(bins.counts.sum()), periodogram.drift)

    def misfits(self, penalty_weights: Floats, theta: Floats) -> Floats:
        """The penalised misfit of each series."""
        return _Point(self._spectrum, self._energies, penalty_weights, theta).misfit

    def deviances(self, penalty_weights: Floats, theta: Floats) -> Floats:
        """The criterion for each series."""
        return _Point(self._spectrum, self._energies, penalty_weights, theta).deviance

    def objective(self, series: int) -> Objective:
        energies = Energies(*(part[series].copy() for part in self._energies))

        def evaluate(penalty_weights: Floats, theta: Floats) -> Evaluation:
            point = _Point(self._spectrum, energies, penalty_weights, theta)
            return Evaluation(float(point.deviance), point.slope)

        return evaluate


class _Point:
    def __init__(
        self, spectrum: _Spectrum, energies: Energies, penalty_weights: Floats, theta: Floats
    ) -> None:
        self._spectrum, self._energies, self._weights = spectrum, energies, penalty_weights
        bins, is_owned = spectrum.bins, spectrum.is_owned
        self._coefficient = math.tanh(theta[0]) if len(theta) else 0.0
        self._own = is_owned / (penalty_weights @ bins.precisions + (1 - is_owned))
        self._noise = remainder_variances(bins.correlations, self._coefficient)
        variances = self._own + self._noise + (1 / penalty_weights) @ bins.variances
        self._inverse = 1 / variances

        self._shrinking = 1.0 if spectrum.drift is None else penalty_weights[spectrum.drift]
        self._information = bins.line @ self._inverse + self._shrinking
        self._drift = energies.along_line @ self._inverse / self._information
        misfit = energies.squares @ self._inverse - self._information * self._drift**2
        self.misfit = np.maximum(misfit, 0) + SMALLEST_MISFIT * spectrum.waves
        of_variances = bins.counts @ np.log(variances) + math.log(self._information / self._shrinking)
        self.deviance = spectrum.waves * np.log(self.misfit) + of_variances

    def slope(self) -> Slope:
        """For one series only."""
        spectrum, weights, drift = self._spectrum, self._weights[:, None], self._drift
        bins, coefficient = spectrum.bins, self._coefficient
        # Row k is the derivative of each bin's log variance with respect to parameter k.
        changes = np.empty((len(weights) + 1, len(bins.counts)))
        changes[:-1] = bins.precisions * -weights * self._own**2 - bins.variances / weights
        changes[-1] = -2 * self._noise * (coefficient + (coefficient - bins.correlations) * self._noise)
        changes *= self._inverse

        precision = spectrum.waves / self.misfit
        left = self._energies.squares + drift * (drift * bins.line - 2 * self._energies.along_line)
        seen = np.maximum(left, 0) * self._inverse * precision
        gradient = changes @ (bins.counts - bins.line * self._inverse / self._information - seen)
        # The observed energies give the average information of REML. The expected ones steady it.
        average = 0.1 * bins.counts + 0.9 * seen
        with_scale = changes @ average
        curvature = (changes * average) @ changes.T - with_scale[:, None] * (with_scale / average.sum())
        if (place := spectrum.drift) is not None:
            shrunk, penalty = self._shrinking / self._information, precision * self._shrinking * drift**2
            gradient[place], curvature[place, place] = penalty + shrunk - 1, (1 - shrunk) * penalty
        return Slope(gradient, curvature)
