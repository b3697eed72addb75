"""The convex program behind quantile and mixed-norm fits. No other module imports cvxpy.

    minimise  loss(innovations of y − Xβ) + Σ ‖m[k] D[k] β‖ to the power q[k]

It is compiled once. The multipliers m and the rows' quantiles are parameters.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Sparse, placed
from str_core.base.errors import InputError
from str_core.estimators.innovations import Innovations

# Clarabel's simpler factorisation is the faster one for small programs, and stalls on large ones.
MOST_ENTRIES_FOR_QDLDL = 15_000
CLARABEL_TOLERANCES = {
    prefix + name: tolerance
    for prefix, tolerance in (("", 1e-7), ("reduced_", 1e-5))
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas")
}
CLARABEL_ITERATIONS = 200
OSQP_TOLERANCE = 1e-6
OSQP_ITERATIONS = 20_000


class Program:
    """`bounded` are rows of the design whose fitted values `at` can limit."""

    def __init__(
        self,
        innovations: Innovations,
        penalties: Sequence[Sparse],
        norms: Sequence[int],
        *,
        squared: bool,
        solver: str,
        max_iterations: int | None,
        bounded: Sparse | None = None,
    ) -> None:
        self.innovations, self._solver, self._max_iterations = innovations, solver, max_iterations
        matrix, y = innovations.matrix, innovations.y
        self._entries = matrix.nnz + sum(penalty.nnz for penalty in penalties)
        self.notes: list[str] = []
        # The solvers' own equilibration is too weak for a covariate in large or small units.
        largest = abs(matrix).max(axis=0).toarray().ravel()
        self._units = 1 / np.where((largest > 1) | ((largest > 0) & (largest < 1e-3)), largest, 1.0)
        self._unknowns = cp.Variable(matrix.shape[1])
        self._multipliers = [cp.Parameter(nonneg=True) for _ in penalties]
        self._pull, self._side = cp.Parameter(matrix.shape[1]), cp.Parameter()
        residuals = y - self._times(matrix)
        cost = cp.sum_squares(residuals) if squared else cp.norm1(residuals) - self._pull @ self._unknowns
        for multiplier, penalty, norm in zip(self._multipliers, penalties, norms, strict=True):
            cost += (cp.norm1 if norm == 1 else cp.sum_squares)(multiplier * self._times(penalty))
        constraints = []
        if bounded is not None:
            self._limit = cp.Parameter(bounded.shape[0])
            constraints = [self._side * self._times(bounded) >= self._limit]
        self._problem = cp.Problem(cp.Minimize(cost), constraints)

    def _times(self, matrix: Sparse) -> Any:
        return sparse.csc_array(placed(matrix, 0, len(self._units)) * self._units) @ self._unknowns

    def at(self, multipliers: Floats, score: float, beyond: tuple[int, Floats] | None = None) -> Floats:
        """The coefficients of the quantile with this normal `score`.

        `beyond` is (1, floor) or (−1, ceiling) for the bounded rows.
        """
        for parameter, value in zip(self._multipliers, multipliers, strict=True):
            parameter.value = value
        self._pull.value = (2 * self.innovations.levels(score) - 1) @ self.innovations.matrix * self._units
        if beyond is not None:
            self._side.value, self._limit.value = beyond[0], beyond[0] * beyond[1]
        self._solve()
        return (np.asarray(self._unknowns.value) * self._units)[: self.innovations.problem.design.size]

    def _solve(self) -> None:
        if self._solver == "osqp":
            limit = self._max_iterations or OSQP_ITERATIONS
            status = self._run(cp.OSQP, max_iter=limit, eps_abs=OSQP_TOLERANCE, eps_rel=OSQP_TOLERANCE)
            if status == cp.OPTIMAL:
                return
            self.notes.append(f"OSQP did not converge (status {status}), so Clarabel solved the problem.")
            self._solver, self._max_iterations = "clarabel", None
        # Refining each linear solve doubles the time, and is seldom needed to pass the same final test.
        for refined in (False, True):
            status = self._run(
                cp.CLARABEL,
                max_iter=self._max_iterations or CLARABEL_ITERATIONS,
                direct_solve_method="qdldl" if self._entries <= MOST_ENTRIES_FOR_QDLDL else "faer",
                max_threads=1,
                iterative_refinement_enable=refined,
                **CLARABEL_TOLERANCES,
            )
            if status == cp.OPTIMAL:
                break
        if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            raise InputError(
                f"Clarabel did not converge (status {status}). Replace a very large λ by inf, which is "
                "exact, use fewer knots, raise `max_iterations`, or use the squared loss."
            )
        if status == cp.OPTIMAL_INACCURATE:
            self.notes.append(
                "Clarabel stalled, with the objective within 1e-5 of its minimum instead of 1e-7."
            )

    def _run(self, solver: str, **settings: Any) -> str:
        with warnings.catch_warnings():
            # The status says the same, and the caller acts on it.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                self._problem.solve(solver=solver, warm_start=solver == cp.OSQP, **settings)
            except cp.SolverError:
                return cp.SOLVER_ERROR
        return str(self._problem.status)
