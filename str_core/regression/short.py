"""A solution from the covariance of the rows, which is several times faster for a short series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints
from str_core.base.memory import cached_property
from str_core.linalg.covariances import Covariances
from str_core.linalg.dense import DenseFactor
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.remainders.base import COMPLEX_STEP, Precision

if TYPE_CHECKING:
    from str_core.regression.system import System

# The cost grows as the cube of the rows, and passes that of the sweep at about 400.
MOST_ROWS, MOST_COEFFICIENTS = 366, 1200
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
    pieces = design.pieces()
    return Covariances(problem.matrix, pieces, len(design.penalties), design.slices) if pieces else None


class ShortSolution(Solution):
    """Raises TooInaccurate at λs that it cannot serve. A search needs little of it, so the rest is lazy."""

    factor: DenseFactor

    def __init__(self, system: "System", rows: ShortRows, penalty_weights: Floats, theta: Floats) -> None:
        super().__init__(system, penalty_weights, theta)
        self._rows = rows
        stepped = system.precision.to_correlation(theta + 1j * COMPLEX_STEP).sum()
        self._powers = np.float64(stepped.real) ** np.arange(rows.lags[0, -1] + 1)
        self._correlation_slope = stepped.imag / COMPLEX_STEP
        self.factor = DenseFactor(rows.covariances, penalty_weights, rows.used, self._noise)
        contrasts = self.factor.contrasts(system.y)
        self.weighted_residuals, self.penalised_misfit = (
            self.factor.pulls(contrasts),
            float(contrasts @ contrasts),
        )
        self.log_variance = self.factor.log_variance + rows.log_weights

    @cached_property
    def coefficients(self) -> Floats:  # type: ignore[override]
        return self.factor.coefficients(self.system.y)

    @cached_property
    def residuals(self) -> Floats:  # type: ignore[override]
        return self._noise @ self.weighted_residuals

    @cached_property
    def misfit(self) -> float:  # type: ignore[override]
        return float(self.residuals @ self.weighted_residuals)

    def coefficients_for(self, y: Floats) -> Floats:
        return self.factor.coefficients(y)

    def residuals_of(self, values: Floats) -> Floats:
        return (self._noise @ self.factor.pulls(self.factor.contrasts(values[..., None])))[..., 0]

    @property
    def _noise(self) -> Floats:
        return self._rows.by_lag(self._powers)

    def misfit_factors(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        contrasts = self.factor.contrasts(columns)
        return [(contrasts, contrasts)]

    def refined(self) -> "ShortSolution":
        return self

    def _noise_slopes(self) -> list[Floats]:
        """∂Q⁻¹/∂θ, if θ is open."""
        return [self._rows.by_lag(self._slopes_by_lag)] if self.system.open_lags else []

    @cached_property
    def _slopes_by_lag(self) -> Floats:
        slopes = np.zeros(len(self._powers))
        slopes[1:] = self._correlation_slope * np.arange(1, len(slopes)) * self._powers[:-1]
        return slopes

    @cached_property
    def _traces(self) -> tuple[Floats, Floats]:
        return self.factor.traces(self._noise_slopes())

    @cached_property
    def penalty_traces(self) -> Floats:  # type: ignore[override]
        return self.factor.ranks - self._traces[0]

    @cached_property
    def edf(self) -> float:  # type: ignore[override]
        return float(self._traces[0].sum()) + self._rows.covariances.free.shape[1]

    @cached_property
    def _working(self) -> Floats:
        pulls = self.weighted_residuals
        of_theta = [-(slope @ pulls) for slope in self._noise_slopes()]
        return np.column_stack([self.factor.working_vectors(pulls), *of_theta])

    def working_vectors(self) -> Floats:
        return self._working

    def variance_slopes(self) -> tuple[Floats, Floats]:
        freedoms, of_theta = self._traces
        return self.weighted_residuals @ self._working, np.concatenate([-freedoms, of_theta])

    def forms_of_blocks(self, sums: Sequence[Sequence[int]]) -> Floats:
        return self.factor.forms_of_blocks(sums)
