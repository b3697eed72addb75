"""A solution from the sparse normal equations, which serves any system at a cost linear in its length."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.linalg.determinants import Determinant
from str_core.linalg.downdates import Downdated
from str_core.linalg.sweep import Factor
from str_core.regression.solution import Solution
from str_core.regression.system import System
from str_core.remainders.base import COMPLEX_STEP

# The ratio of successive corrections is about the relative error of the factor, and so of the intervals.
SLOWEST_CONVERGENCE = 0.05
# Both are relative to y. Refinement may stall below the first without harm, and stops below the second.
HARMLESS_CORRECTION, SETTLED_CORRECTION = 1e-4, 1e-7


class SweptSolution(Solution):
    factor: Factor | Downdated

    def __init__(
        self,
        system: System,
        penalty_weights: Floats,
        theta: Floats,
        factor: Factor | Downdated | None = None,
    ) -> None:
        """Without a `factor`, the system is factorised."""
        super().__init__(system, penalty_weights, theta)
        self.factor = factor or system.matrices.pencil.factor(np.append(self._of_parts[0], penalty_weights))
        self._take(self.coefficients_for(system.y) if system.y.any() else np.zeros(system.matrix.shape[1]))

    def _take(self, coefficients: Floats) -> None:
        self.coefficients = coefficients
        self.residuals = self.system.y - self.system.matrix @ coefficients
        self.weighted_residuals = self.precision @ self.residuals
        self.misfit = float(self.residuals @ self.weighted_residuals)
        self._penalty_values = self.penalty_weights * self.by_penalty(self.roughness**2)
        self.penalised_misfit = self.misfit + float(self._penalty_values.sum())

    def coefficients_for(self, y: Floats) -> Floats:
        return self.factor.solve(self.system.matrices.transposed @ (self.precision @ y))

    def residuals_of(self, values: Floats) -> Floats:
        return values - self.system.matrix @ self.coefficients_for(values)

    def misfit_factors(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        system, fitted = self.system, self.coefficients_for(columns)
        left, rough = columns - system.matrix @ fitted, system.penalty_rows @ fitted
        return [
            (left, self.precision @ left),
            (rough, rough * self.penalty_weights[system.penalty_of_row, None]),
        ]

    def for_values_of(self, system: System) -> "SweptSolution":
        return SweptSolution(system, self.penalty_weights, self.theta, self.factor).refined()

    def refined(self) -> "SweptSolution":
        """Apply iterative refinement, which recovers the accuracy that forming the normal equations lost."""
        system, previous, magnitudes = self.system, np.inf, abs(self.system.matrix)
        unit = max(1.0, np.abs(system.y).max())
        for _ in range(8):
            pull = system.penalty_columns @ (self.penalty_weights[system.penalty_of_row] * self.roughness)
            correction = self.factor.solve(system.matrices.transposed @ self.weighted_residuals - pull)
            # y has unit scale, and a change that cancels between terms counts too.
            size = float((magnitudes @ np.abs(correction)).max())
            if not size < max(SLOWEST_CONVERGENCE * previous, HARMLESS_CORRECTION * unit):
                raise system.too_stiff(self.penalty_weights)
            self._take(self.coefficients + correction)
            if size < SETTLED_CORRECTION:
                break
            previous = size
        return self

    @cached_property
    def _prior(self) -> Determinant:
        return self.system.problem.design.determinant(self.penalty_weights, self.coefficients)

    @cached_property
    def log_variance(self) -> float:  # type: ignore[override]
        return self.factor.log_determinant - self.log_precision - self._prior.logarithm

    @cached_property
    def _traces(self) -> Floats:
        """tr(A⁻¹ X'Q[k]X) for the remainder's parts, and then tr(A⁻¹ D[k]'D[k]) for the penalties."""
        assert isinstance(self.factor, Factor)
        return self.system.matrices.pencil.traces(self.factor.selected_inverse)

    @cached_property
    def penalty_traces(self) -> Floats:  # type: ignore[override]
        return self.penalty_weights * self._traces[len(self._of_parts[0]) :]

    @cached_property
    def edf(self) -> float:  # type: ignore[override]
        return float(self._of_parts[0] @ self._traces[: len(self._of_parts[0])]) - self.system.missing

    @cached_property
    def _of_theta(self) -> tuple[Floats, Floats]:
        """For each open θ, the derivative of `log_variance` and the column (∂Q/∂θ) r."""
        system, count = self.system, self.system.open_lags
        slopes, changes = np.empty(count), np.empty((len(system.y), count))
        for index, step in enumerate(1j * COMPLEX_STEP * np.eye(count)):
            coefficients, log_precision = system.precision.coefficients(self.theta + step)
            of_parts = coefficients.imag / COMPLEX_STEP
            changes[:, index] = system.matrices.remainder_parts.combination(of_parts) @ self.residuals
            slopes[index] = of_parts @ self._traces[: len(of_parts)] - log_precision.imag / COMPLEX_STEP
        return slopes, changes

    def working_vectors(self) -> Floats:
        working = self.system.matrix @ self._prior.shares
        if not self.system.open_lags:
            return working
        of_theta = self.system.matrices.remainder_parts.solve_banded(self.precision, self._of_theta[1])
        return np.hstack([working, of_theta])

    def variance_slopes(self) -> tuple[Floats, Floats]:
        slopes, changes = self._of_theta
        return (
            np.append(self._penalty_values, self.residuals @ changes),
            np.append(self.penalty_traces - self._prior.gradient, slopes),
        )

    def forms_of_blocks(self, sums: Sequence[Sequence[int]]) -> Floats:
        problem = self.system.problem
        return np.array([self._forms(problem.matrix_of(blocks)) for blocks in sums])

    def _forms(self, matrix: Sparse) -> Floats:
        return self._of_whole if matrix is self.system.problem.matrix else self.factor.quadratic_forms(matrix)

    @cached_property
    def _of_whole(self) -> Floats:
        return self.factor.quadratic_forms(self.system.problem.matrix)


class ReducedSolution(SweptSolution):
    """A solution that uses the factor of the `whole` one, without its `omitted` grid rows.

    Leaving a row out is the same as giving it a free coefficient of its own, under any remainder.
    """

    factor: Downdated

    def __init__(self, whole: SweptSolution, system: System, omitted: Ints) -> None:
        self.whole, rows = whole, whole.precision[omitted]
        factor = Downdated(whole.factor, (rows @ whole.system.matrix).toarray().T, rows[:, omitted].toarray())
        super().__init__(system, whole.penalty_weights, system.precision.theta, factor)

    @cached_property
    def penalty_traces(self) -> Floats:  # type: ignore[override]
        added = self.by_penalty(self.factor.added_forms(self.system.penalty_rows))
        return self.whole.penalty_traces + self.penalty_weights * added

    @cached_property
    def edf(self) -> float:  # type: ignore[override]
        return self.whole.edf - float(np.sum(self.penalty_traces - self.whole.penalty_traces))

    @cached_property
    def _of_whole(self) -> Floats:
        return self.whole._of_whole + self.factor.added_forms(self.system.problem.matrix)
