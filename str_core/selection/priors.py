"""What the λs are expected to be, and how uncertain the data leaves them.

A short series cannot tell a flexible trend from a persistent remainder, and its likelihood has two peaks of
nearly equal height. One more row then flips the fit from one to the other. A broad prior leaves one peak,
which moves smoothly with the data. The curvature at that peak says how far the λs might be from it.
"""

import math
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.regression.system import System
from str_core.selection.base import Slope
from str_core.terms.base import Prior

# A remainder whose correlation lasts longer than this many intervals between the trend's knots acts as a
# second trend.
LONGEST_MEMORY = 2
# For rows shorter than a month, correlation may last this many steps. Weather and the like carry over between
# days and weeks, but hardly between months.
MEMORY_BELOW_MONTHS = 15
# A λ is unusually flexible at this many standard deviations below its prior mean.
UNUSUALLY_FLEXIBLE = 0.5
VAGUE_CORRELATION = Prior(0.0, 10.0)


class Priors(NamedTuple):
    """Independent normal distributions for the coordinates of a search."""

    means: Floats
    deviations: Floats
    second_starts: Floats

    @classmethod
    def of(cls, system: System, penalties: Ints, lags: int) -> "Priors":
        """The priors of these penalties, followed by those of the remainder's `lags` parameters."""
        design = system.problem.design
        priors = [design.blocks[penalty.block].prior(penalty.name) for penalty in design.penalties]
        of_remainder = [_first_correlation(system), *[VAGUE_CORRELATION] * (lags - 1)] if lags else []
        return cls(*np.array([priors[index] for index in penalties] + of_remainder).reshape(-1, 3).T)

    @property
    def curvatures(self) -> Floats:
        """The second derivatives of minus twice the log density."""
        return 2 / self.deviations**2

    def are_flexible(self, point: Floats) -> Bools:
        return point < self.means - UNUSUALLY_FLEXIBLE * self.deviations

    def too_stiff(self, start: Floats, found: Floats) -> Bools:
        """Mark the λs that stayed stiff, if another term is flexible enough to absorb their changes."""
        return (np.minimum(start, found) > self.second_starts) & self.are_flexible(found).any()

    def deviance(self, point: Floats) -> float:
        """Minus twice the log density."""
        scores = (point - self.means) / self.deviations
        return float(scores @ scores)

    def added_to(self, slope: Slope, point: Floats) -> Slope:
        """Add the priors to the `slope` of minus twice a log-likelihood."""
        gradient, curvature = slope
        assert curvature is not None
        own = self.curvatures * (point - self.means)
        # Towards large λs the likelihood flattens like exp(−x), so its curvature equals its slope. The
        # average information misses that, and without this term the steps would swing around the optimum.
        diagonal = np.maximum(np.minimum(own, -gradient), 0) + self.curvatures
        return Slope(gradient + own, curvature + np.diag(diagonal))


def _first_correlation(system: System) -> Prior:
    problem, on_axis = system.problem, system.precision.from_correlation
    grid = problem.design.blocks[0].grid
    if not problem.design.has_trend or grid is None or len(grid.knots) < 2:
        return VAGUE_CORRELATION
    clock = problem.rows.clock
    steps = LONGEST_MEMORY * grid.span / (len(grid.knots) - 1) / clock.unit
    steps = max(steps, LONGEST_MEMORY if clock.counts == "month" else MEMORY_BELOW_MONTHS)
    none, longest = on_axis(1e-3), on_axis(math.exp(-1 / steps))
    return Prior(none, (longest - none) / 2)
