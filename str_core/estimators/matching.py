"""Converting between a convex fit and the least-squares fit that smooths as much.

One direction turns λs from REML into λs for the convex program. The other gives a convex fit the Gaussian
model for its intervals. Near its minimum, a quantile loss acts like the squared loss times the remainder's
density at that quantile. An absolute penalty allows a corner where the gradient of the loss (the *pull*)
exceeds its λ. So it matches a squared penalty in which few rows have a larger pull than that.
"""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Sparse, row_of_entry
from str_core.estimators.innovations import Innovations
from str_core.linalg.roots import lower_root_times
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately
from str_core.regression.system import System

PULL_QUANTILE = 0.9
LEAST_DEVIATION = 1e-6
MOST_STEPS, LONGEST_STEP, CLOSE_ENOUGH = 12, 4.0, 0.15
# The limits of log λ², relative to the value that balances the penalty against the data.
LOWEST, HIGHEST = -14.0, 16.0
LARGEST_CORRELATION = 0.95
# The variance of the median of Laplace noise, over that of its mean. A quantile that seems more precise than
# this has its density from a few residuals that happen to lie close together.
LEAST_INEFFICIENCY = 0.5


class RemainderShape(NamedTuple):
    deviation: float
    density: float
    """The density of all rows' innovations at the quantile."""


class Matching:
    """`norms` has each penalty's norm, and `kept` leaves out gross outliers.

    `quantile` is that of the innovations, or None for squared loss.
    """

    def __init__(
        self,
        innovations: Innovations,
        kept: Bools,
        penalties: Sequence[Sparse],
        norms: Sequence[int],
        quantile: float | None,
    ) -> None:
        self._innovations, self._quantile, problem = innovations, quantile, innovations.problem
        self._system = System(problem.with_weights(problem.weights * kept), innovations.remainder)
        self._absolute = np.array(norms, dtype=int) == 1
        squared = _row_lengths(self._system.penalty_rows)
        absolute = np.concatenate([np.zeros(0), *map(_row_lengths, penalties)])
        self._stretch = np.divide(squared, absolute, np.zeros(len(squared)), where=absolute > 0)
        self._balanced = problem.balanced_penalty_weights if len(penalties) else np.zeros(0)

    def multipliers(self, penalty_weights: Floats) -> Floats:
        """The convex program's multipliers that match these λ² of least squares."""
        return self._multipliers(self._solved(np.log(penalty_weights / self._balanced)))

    def gaussian(self, multipliers: Floats) -> Solution:
        """Inverts `multipliers`, by a secant search on all penalties at once."""
        point, slope = np.zeros(len(multipliers)), np.where(self._absolute, 0.4, 0.5)
        solution = self._solved(point)
        miss = np.log(multipliers / self._multipliers(solution))
        for _ in range(MOST_STEPS):
            wanted = np.clip(miss / slope, -LONGEST_STEP, LONGEST_STEP)
            step = np.clip(point + wanted, LOWEST, HIGHEST) - point
            if np.all(np.abs(step) < CLOSE_ENOUGH):
                break
            point, solution, previous = point + step, self._solved(point + step), miss
            miss = np.log(multipliers / self._multipliers(solution))
            seen = np.divide(previous - miss, step, slope.copy(), where=np.abs(step) > 1)
            slope = np.where(self._absolute, np.clip(seen, 0.25, 1.0), slope)
        return solution.refined()

    def variance_of_scores(self, solution: Solution) -> float:
        """The variance that replaces σ² in the coefficients' covariance.

        Leftover autocorrelation counts by its long-run variance, which is conservative for a short cycle.
        """
        variance, precision = solution.variance, self._system.precision
        if (quantile := self._quantile) is not None:
            asymptotic = quantile * (1 - quantile) / self._noise(solution).density ** 2
            variance = max(asymptotic, LEAST_INEFFICIENCY * variance)
        order = np.argsort(precision.ticks, kind="stable")
        errors = lower_root_times(solution.precision, solution.residuals)[order]
        correlation = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, LARGEST_CORRELATION)
        return float(variance * (1 + correlation) / (1 - correlation))

    def _solved(self, point: Floats) -> Solution:
        return solve_accurately(self._system, self._balanced * np.exp(np.clip(point, LOWEST, HIGHEST)))

    def _multipliers(self, solution: Solution) -> Floats:
        owner, noise = self._system.penalty_of_row, self._noise(solution)
        penalty_weights = solution.penalty_weights
        pulls = 2 * penalty_weights[owner] * np.abs(solution.roughness) * self._stretch
        limits = np.array([np.quantile(pulls[owner == k], PULL_QUANTILE) for k in range(len(self._absolute))])
        limits = np.maximum(limits, 1e-3 * noise.deviation * np.sqrt(penalty_weights))
        if self._quantile is not None:
            spread = np.sqrt(self._quantile * (1 - self._quantile))
            limits = limits * spread / noise.deviation
            penalty_weights = penalty_weights * spread**2 / (noise.density * noise.deviation**2)
        return np.where(self._absolute, limits, np.sqrt(penalty_weights))

    def _noise(self, solution: Solution) -> RemainderShape:
        """The density is a difference quotient of quantiles, with the bandwidth of Hall and Sheather."""
        deviation = max(float(np.sqrt(solution.variance)), LEAST_DEVIATION)
        residuals = self._innovations.at(solution.coefficients)
        quantile, normal = self._quantile or 0.5, NormalDist()
        score = normal.inv_cdf(quantile)
        width = (1.96**2 * 1.5 * normal.pdf(score) ** 2 / (2 * score**2 + 1) / len(residuals)) ** (1 / 3)
        ends = np.clip([quantile - width, quantile + width], 0, 1)
        shrinkage = np.sqrt(solution.misfit / len(solution.residuals)) / deviation
        sparsity = np.ptp(np.quantile(residuals, ends)) / np.ptp(ends) / max(shrinkage, 0.1)
        # Ties would make the density infinite.
        return RemainderShape(deviation, 1 / max(float(sparsity), 0.1 * deviation))


def _row_lengths(matrix: Sparse) -> Floats:
    return np.sqrt(np.bincount(row_of_entry(matrix), matrix.data**2, matrix.shape[0]))
