"""Whether a system is short enough to be solved through the covariance of its rows, and what that needs."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints
from str_core.linalg.covariances import Covariances
from str_core.regression.problem import Problem
from str_core.remainders.base import Precision

# The cost grows as the cube of the rows. For a whole fit it passes that of the sweep at about this many.
MOST_ROWS, MOST_COEFFICIENTS = 220, 1200
MOST_STEPS = 4 * MOST_ROWS


class ShortRows(NamedTuple):
    """What the solutions of a short system share. Its remainder is independent, or of order 1 on a grid."""

    covariances: Covariances
    used: Ints | None
    """The data row of each grid row, or None if they are the same."""
    lags: Ints
    """The steps between each two grid rows."""
    scales: Floats | None
    """The products of their weights' inverse roots, or None if all weights are 1."""
    log_weights: float

    @classmethod
    def of(cls, problem: Problem, precision: Precision) -> "ShortRows | None":
        """None if the rows are too many, are merged or are off the grid, or if the penalties are coupled."""
        if len(problem.y) > MOST_ROWS or problem.design.size > MOST_COEFFICIENTS:
            return None
        used, weights = precision.selected, precision.weights
        steps = precision.ticks - precision.ticks[0] if len(precision.theta) else np.arange(len(weights))
        if used is None or steps[-1] > MOST_STEPS or np.any(np.abs(steps - np.rint(steps)) > 1e-9):
            return None
        if (covariances := problem.of_columns.get("covariances", lambda: _covariances(problem))) is None:
            return None
        steps = np.rint(steps).astype(np.intp)
        return cls(
            covariances,
            None if np.array_equal(used, np.arange(len(problem.y))) else used,
            np.abs(steps[:, None] - steps),
            None if np.all(weights == 1) else np.outer(weights**-0.5, weights**-0.5),
            float(np.log(weights).sum()),
        )

    def by_lag(self, values: Floats) -> Floats:
        """The covariance matrix that has these `values` at lags 0, 1 and so on."""
        matrix = values.take(self.lags)
        return matrix if self.scales is None else matrix * self.scales


def _covariances(problem: Problem) -> Covariances | None:
    design = problem.design
    pieces = design.penalty_sum.pieces()
    return Covariances(problem.matrix, pieces, len(design.penalties), design.slices) if pieces else None
