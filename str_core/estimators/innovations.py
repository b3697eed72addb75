"""The rows of a convex program: what is new in each remainder, given the earlier ones.

With the remainder's precision Q = R'R and R lower triangular in time, the innovations are R (y − Xβ). They
are uncorrelated and have one variance. For an independent remainder they are the weighted residuals.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import ndtr, ndtri

from str_core.base.arrays import Floats
from str_core.linalg.roots import lower_root
from str_core.regression.matrices import Matrices
from str_core.regression.problem import Problem
from str_core.remainders.base import Remainder

MOST_SOLVES = 8
LONGEST_STEP = 1.0
# A residual below this share of their spread is the solver's rounding error: the fit passes through the row.
TOUCHING = 1e-4
# A level beyond those asked for must leave this many innovations outside it. With fewer, the fit becomes a
# stiff envelope of the rows, and nothing shows how uncertain it is.
FEWEST_OUTSIDE = 10


class Innovations:
    """They are `y` − `matrix` @ unknowns. The unknowns are the coefficients, then any missing remainders."""

    def __init__(self, problem: Problem, remainder: Remainder, quantiles: Sequence[float]) -> None:
        """`quantiles` are those of the rows that will be asked for."""
        self.problem, self.remainder = problem, remainder
        precision = remainder.precision(problem.rows.ticks, problem.weights).simplified()
        matrices, order = Matrices(problem, precision), np.argsort(precision.ticks, kind="stable")
        whole = matrices.remainder_parts.combination(precision.coefficients(precision.theta)[0])
        root = lower_root(whole[order][:, order])
        self.matrix = sparse.csr_array(root @ matrices.matrix[order])
        self.y = root @ precision.on_grid(problem.y)[order]
        self._is_observed = precision.is_observed[order]
        self._gains = root @ (remainder.deviations(precision) / np.sqrt(precision.weights))[order]
        """How far each innovation moves if all the rows move by their standard deviation."""
        outside = FEWEST_OUTSIDE / np.count_nonzero(self._is_observed)
        self._least_tail = min([0.5, outside, *(min(level, 1 - level) for level in quantiles)])

    def at(self, coefficients: Floats) -> Floats:
        """Those of the observed rows, with any missing remainders at their likeliest."""
        size = self.problem.design.size
        values = self.y - self.matrix @ np.pad(coefficients[:size], (0, self.matrix.shape[1] - size))
        if not self._is_observed.all():
            missing = self.matrix[:, size:]
            values = values - missing @ spsolve(sparse.csc_array(missing.T @ missing), missing.T @ values)
        return values[self._is_observed]

    def levels(self, score: float) -> Floats:
        """The innovations' quantiles that put a fit `score` standard deviations above normal rows' mean.

        They are milder than that of the rows, because a lasting shift adds little that is new to each row.
        """
        return np.clip(ndtr(score * self._gains), self._least_tail, 1 - self._least_tail)


def holding_share(
    problem: Problem, solve: Callable[[float], Floats], share: float, errors: float
) -> tuple[Floats, float]:
    """Coefficients with this `share` of the rows below their fit, and the score at which `solve` gives them.

    The share may be off by this many standard `errors`, or by one row. The first score suits normal noise,
    and skewed or heavy tails take a few more solves.
    """
    used, score = problem.weights > 0, float(ndtri(share))
    count, sides = np.count_nonzero(used), dict[bool, tuple[float, float, Floats]]()
    tolerance = max(errors * np.sqrt(share * (1 - share) / count), 1 / count)
    for turn in range(1, MOST_SOLVES + 1):
        coefficients = solve(score)
        residuals = ((problem.y - problem.matrix @ coefficients) * np.sqrt(problem.weights))[used]
        on_fit = np.abs(residuals) <= TOUCHING * np.median(np.abs(residuals))
        below = np.mean(np.where(on_fit, share, residuals < 0))
        if abs(below - share) <= tolerance:
            return coefficients, score
        miss = float(ndtri(share) - ndtri(np.clip(below, 0.5 / count, 1 - 0.5 / count)))
        sides[miss > 0] = last = miss, score, coefficients
        if len(sides) == 2:
            part = sides[True][0] / (sides[True][0] - sides[False][0])
            score = (1 - part) * sides[True][1] + part * sides[False][1]
        else:
            # The steps grow until the score has been both too low and too high.
            score += float(np.clip(miss * turn, -LONGEST_STEP, LONGEST_STEP))
    if len(sides) < 2:
        return last[2], last[1]
    # The fit moves in jumps. At a jump, all that lies between its two ends is a solution too.
    return (1 - part) * sides[True][2] + part * sides[False][2], score
