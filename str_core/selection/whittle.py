"""Whittle's approximation to the restricted likelihood, which treats a series' waves as independent.

With σ² profiled out, and n waves that have energies e and variances v, minus twice its logarithm is

    n log Σ e / v + Σ log v

The trend's straight line is one more direction, which the Sherman-Morrison formula adds. An evaluation needs
no factorisation, and its cost hardly grows with the length of the series.
"""

from functools import partial

import numpy as np

from str_core.base.arrays import Floats
from str_core.selection.bands import remainder_variances
from str_core.selection.base import SMALLEST_MISFIT, Evaluation, Function, Slope
from str_core.selection.periodogram import Energies, Periodogram
from str_core.selection.search import Minimum, minimise
from str_core.selection.space import SearchSpace
from str_core.selection.steps import Rules


class Whittle:
    """The approximate likelihood of some columns of values, such as one series on several scales."""

    def __init__(self, periodogram: Periodogram, values: Floats) -> None:
        self._periodogram, self._energies = periodogram, periodogram.energies(values)

    def misfits(self, penalty_weights: Floats, theta: Floats) -> Floats:
        """The penalised misfit of each column."""
        return _Point(self._periodogram, self._energies, penalty_weights, theta).misfit

    def deviances(self, penalty_weights: Floats, theta: Floats) -> Floats:
        """The criterion for each column."""
        return _Point(self._periodogram, self._energies, penalty_weights, theta).deviance

    def function(self, space: SearchSpace, column: int = 0) -> Function:
        """The criterion of one column, with the priors added."""
        own = Energies(*(values[column] for values in self._energies))

        def objective(penalty_weights: Floats, theta: Floats) -> Evaluation:
            point = _Point(self._periodogram, own, penalty_weights, theta)
            return Evaluation(float(point.deviance), point.slope)

        return space.function(objective, with_priors=True)

    def minimum(
        self, space: SearchSpace, start: Floats, rules: Rules, column: int = 0, gradient: Floats | None = None
    ) -> Minimum:
        """Search for one column. With a `gradient`, the criterion is tilted to have that at the `start`."""
        function = self.function(space, column)
        if gradient is not None:
            function = partial(_tilted, function, gradient - function(start).slope().gradient)
        return minimise(function, start, rules)


def _tilted(function: Function, tilt: Floats, point: Floats) -> Evaluation:
    value, slope, _ = function(point)
    gradient, curvature = slope()
    return Evaluation(value + float(tilt @ point), lambda: Slope(gradient + tilt, curvature))


class _Point:
    """The approximation at some λs, for the energies of one column or of several."""

    def __init__(
        self, periodogram: Periodogram, energies: Energies, penalty_weights: Floats, theta: Floats
    ) -> None:
        self._periodogram, self._energies, self._weights = periodogram, energies, penalty_weights
        bins, (squares, along_line) = periodogram.bins, energies
        self._coefficient, precisions = np.tanh(theta.sum()), penalty_weights @ bins.precisions
        self._own = 1 / np.where(precisions > 0, precisions, np.inf)
        """The variance of the season's waves or the shrunk column that a bin holds, if any."""
        self._noise = remainder_variances(bins.correlations, self._coefficient)
        variances = self._own + self._noise + (1 / penalty_weights) @ bins.variances
        self._inverse = 1 / variances

        self._shrinking = (penalty_weights**periodogram.drift).prod()
        self._information = bins.line @ self._inverse + self._shrinking
        self._drift = along_line @ self._inverse / self._information
        misfit = squares @ self._inverse - self._information * self._drift**2
        self.misfit = np.maximum(misfit, 0) + SMALLEST_MISFIT * periodogram.waves
        of_variances = bins.counts @ np.log(variances) + np.log(self._information / self._shrinking)
        self.deviance = periodogram.waves * np.log(self.misfit) + of_variances

    def slope(self) -> Slope:
        """The gradient and curvature in the log λ² and θ, for one column."""
        bins, (squares, along_line), weights = self._periodogram.bins, self._energies, self._weights[:, None]
        coefficient, noise, drift, inverse = self._coefficient, self._noise, self._drift, self._inverse
        # Row k is the derivative of each bin's log variance with respect to parameter k.
        changes = np.empty((len(weights) + 1, len(noise)))
        changes[:-1] = bins.precisions * -weights * self._own**2 - bins.variances / weights
        changes[-1] = -2 * noise * (coefficient + (coefficient - bins.correlations) * noise)
        changes *= inverse

        precision = self._periodogram.waves / self.misfit
        seen = np.maximum(squares + drift * (drift * bins.line - 2 * along_line), 0) * inverse * precision
        gradient = changes @ (bins.counts - bins.line * inverse / self._information - seen)
        # The observed energies give the average information of REML. The expected ones steady it.
        average = 0.1 * bins.counts + 0.9 * seen
        with_scale = changes @ average
        curvature = (changes * average) @ changes.T - with_scale[:, None] * (with_scale / average.sum())
        # The drift's penalty is in no bin, so its entries are still zero.
        shrunk, penalty = self._shrinking / self._information, precision * self._shrinking * drift**2
        for place in self._periodogram.drift.nonzero()[0].tolist():
            gradient[place] += penalty + shrunk - 1
            curvature[place, place] += (1 - shrunk) * penalty
        return Slope(gradient, curvature)
