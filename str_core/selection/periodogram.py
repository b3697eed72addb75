"""A series' energy at each frequency, and the variance that a model expects there.

On evenly spaced rows the automatic model's terms are nearly independent waves. A seasonal pattern is a band
of waves around each harmonic, and the trend and the remainder fill the frequencies between the bands. A plain
periodogram would let the strong seasonal peaks leak into their surroundings, so the waves are read from a fit
at reference λs instead. Those λs ignore the values, so series with equal timestamps share the factorisation.
"""

import math
from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints
from str_core.regression.solution import Solution
from str_core.regression.solving import solve
from str_core.regression.system import System
from str_core.selection.bands import Band, Bins, Reference, RemainderBand, RidgeBand, SeasonBand, TrendBand
from str_core.terms.waves import Wandering, Waves

FEWEST_ROWS = 20
# The share of the steps that must have a row.
LEAST_FILLED = 0.8
# The steps for which the reference fit's remainder remembers, if it is fleeting or persistent. The nearer
# that is to the truth, the less leaks between frequencies.
FLEETING_MEMORY, MEMORY_IN_TURNS, LONGEST_MEMORY = 0.6, 1.5, 60
# The share of the trend's frequencies that must lie between the seasons' bands. It takes some five turns.
LEAST_FREE = 0.3


class Energies(NamedTuple):
    """Arrays of (columns, bins)."""

    squares: Floats
    along_line: Floats
    """The products of the series with the trend's straight line."""


class Periodogram:
    """Reads the energies of any values on a system's rows."""

    def __init__(
        self,
        solution: Solution,
        trend: Wandering,
        seasons: Mapping[int, Waves],
        ridges: Ints,
        is_persistent: bool,
    ) -> None:
        """`solution` is the reference fit, and `seasons` holds the waves of each block that has them.

        `ridges` are the rows of all other penalties, each of which shrinks one coefficient.
        """
        self.solution, self._is_persistent, system = solution, is_persistent, solution.system
        precision, waves = system.precision, list(seasons.values())
        steps = round(np.ptp(precision.ticks)) + 1
        slow = TrendBand(system, trend, waves, len(precision.ticks) / steps)
        bands: list[Band] = [slow, *(SeasonBand(system, *season, trend) for season in seasons.items())]
        if len(ridges):
            bands.append(RidgeBand(system, ridges))
        if trend.knots < steps:
            bands.append(RemainderBand(system, trend.knots, waves))
        by_field = zip(*(band.bins for band in bands), strict=True)
        self.bins = Bins(*(np.concatenate(arrays, axis=-1) for arrays in by_field))
        self.waves = float(self.bins.counts.sum())
        self.is_crowded = bool(slow.frequencies.free.mean() < LEAST_FREE)
        """Whether the seasons leave too few frequencies to tell their changes from the trend's."""
        self.drift: Floats = np.array([name == (0, "drift") for name in slow.penalties], dtype=float)
        """1 for the penalty on the trend's straight line, and 0 for the others."""
        self._bands = bands

    @property
    def theta(self) -> Floats:
        """The remainder's parameter in the reference fit."""
        return self.solution.theta

    def read_from(self, solution: Solution) -> "Periodogram":
        """The same, with another fit on these rows as its reference."""
        periodogram = copy(self)
        periodogram.solution = solution
        return periodogram

    def is_too_persistent_for(self, theta: Floats) -> bool:
        """Whether a fleeting reference would lie nearer to this θ."""
        return self._is_persistent and bool(theta[0] < 0.4 * self.theta[0])

    @classmethod
    def of(cls, system: System, penalty_weights: Floats, *, may_persist: bool) -> "Periodogram | None":
        """None if the rows are too uneven, or the model has no season or a term that is no sum of waves.

        The reference fit has these λ²s, and may raise NotPositiveDefinite. With `may_persist`, its remainder
        is persistent where the trend leaves room for that.
        """
        problem, design = system.problem, system.problem.design
        if not system.remainder.is_first_order or problem.known_variance or not _is_even(system):
            return None
        rows = problem.rows.take(problem.weights > 0)
        time_per_row = float(np.ptp(rows.time) / np.ptp(system.precision.ticks))
        if (trend := design.blocks[0].wandering(time_per_row)) is None:
            return None
        found = {place: block.waves(rows, time_per_row) for place, block in enumerate(design.blocks)}
        seasons = {place: waves for place, waves in found.items() if waves is not None}
        # Without a season exact steps are cheap, and the trend has valleys that the waves rank badly.
        if not seasons:
            return None
        known = {(0, name) for name in ("tt", "level", "drift")}
        known |= {(place, name) for place, waves in seasons.items() for name in waves.precisions}
        is_known = np.array([(penalty.block, penalty.name) in known for penalty in design.penalties])
        ridges = np.flatnonzero(~is_known[system.penalty_of_row])
        if np.any(np.diff(system.penalty_rows.indptr)[ridges] != 1):
            return None
        is_open = system.open_lags > 0
        shortest = min(2 * np.pi / one.frequencies[0] for one in seasons.values())
        # A trend with a knot in every row leaves the remainder little memory.
        is_persistent = may_persist and trend.rows_per_knot > 1.5 and is_open
        memory = min(MEMORY_IN_TURNS * shortest, LONGEST_MEMORY) if is_persistent else FLEETING_MEMORY
        theta = np.arctanh([math.exp(-1 / memory)]) if is_open else system.precision.theta
        return cls(solve(system, penalty_weights, theta), trend, seasons, ridges, is_persistent)

    def energies(self, values: Floats) -> Energies:
        """`values` has a row for each of the system's grid rows, and any number of columns."""
        solution, system = self.solution, self.solution.system
        coefficients, weights = solution.coefficients_for(values), solution.penalty_weights
        # At the fit's optimum the data's pull balances that of the penalties, which is cheaper to compute.
        roughness = weights[system.penalty_of_row, None] * (system.penalty_rows @ coefficients)
        residuals, pulls = values - system.matrix @ coefficients, system.penalty_columns @ roughness
        fit = Reference(coefficients, pulls, residuals, float(np.tanh(self.theta).sum()), weights)
        squares, products = zip(*(band.energies(fit) for band in self._bands), strict=True)
        pairs = zip(squares, products, strict=True)
        along_line = [np.zeros(own.shape) if product is None else product for own, product in pairs]
        return Energies(np.concatenate(squares).T, np.concatenate(along_line).T)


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
