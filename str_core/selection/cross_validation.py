"""The paper's criteria: leave-one-out and K-fold errors. The objective is the log of their mean square."""

import math
from dataclasses import dataclass

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.linalg.sweep import Factor
from str_core.regression.problem import Problem, quoted
from str_core.regression.solving import solve
from str_core.regression.swept import SweptSolution
from str_core.regression.system import System
from str_core.selection.base import SMALLEST_MISFIT, Criterion, Evaluation, Objective, Slope

FULL_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True)
class CrossValidation(Criterion):
    tolerance = 1e-4
    starts = (-3.0, 1.0, 5.0)

    def reported(self, value: float, scale: float) -> float:
        return math.exp(value) * scale * scale


@dataclass(frozen=True)
class LeaveOneOut(CrossValidation, kind="loo"):
    """Choose the λs by leave-one-out cross-validation, computed exactly from the leverages.

    It needs an independent remainder. A row that alone determines a coefficient cannot be predicted, and is
    not scored. Its `kind` in plain data is "loo".

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> str_core.Model([str_core.Trend()], criterion=str_core.LeaveOneOut()).fit(y).search.criterion
    'loo'
    """

    def objective(self, system: System) -> Objective:
        basis = system.problem.design.null_space[0]
        scored = np.ones(len(system.y), dtype=bool)
        if 0 < basis.shape[1] <= 500:
            orthonormal = np.linalg.qr((system.matrix @ basis).toarray())[0]
            scored = np.sum(orthonormal**2, axis=1) < FULL_LEVERAGE
        return lambda penalty_weights, theta: _leave_one_out(
            SweptSolution(system, penalty_weights, theta), scored
        )


def _leave_one_out(solution: SweptSolution, scored: Bools) -> Evaluation:
    system, weights = solution.system, solution.system.precision.weights
    kept = np.maximum(1 - weights * solution.factor.quadratic_forms(system.matrix), 1 - FULL_LEVERAGE)
    errors = scored * solution.residuals / kept
    total = weights @ errors**2 + SMALLEST_MISFIT * len(errors)

    def slope() -> Slope:
        assert isinstance(solution.factor, Factor)
        adjoint = solution.factor.solve(system.matrices.transposed @ (weights * errors / kept))
        direction = system.matrices.pencil.gram(system.matrix, (weights * errors) ** 2 / kept)
        moved = system.matrices.pencil.traces(solution.factor.selected_inverse_derivative(direction))
        of_leverages = solution.penalty_weights * moved[system.matrices.remainder_parts.count :]
        return Slope(2 * (of_leverages - solution.gradient_through(adjoint)) / total)

    return Evaluation(math.log(total / (weights @ scored)), slope, solution)


@dataclass(frozen=True)
class KFold(CrossValidation, kind="kfold"):
    """Choose the λs by K-fold cross-validation, with row i in fold (i // gap) % folds.

    On a regular grid, absent rows are counted in i too. Rows without which a term could not be determined,
    such as that of a spike, stay in every training set and are not scored. Its `kind` in plain data is
    "kfold".

    Parameters
    ----------
    folds : int
        The number of folds, at least 2.
    gap : int
        The number of consecutive rows that are held out together. A gap near the horizon tunes a fit for
        forecasting.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> str_core.Model([str_core.Trend()], criterion=str_core.KFold(5, gap=3)).fit(y).search.criterion
    'kfold'
    """

    folds: int = 5
    gap: int = 1

    def __post_init__(self) -> None:
        self._check_count("folds", 2)
        self._check_count("gap", 1)

    def held_out(self, problem: Problem) -> list[Bools]:
        """The rows that each fold predicts."""
        ticks = problem.rows.ticks - problem.rows.ticks.min()
        regular = np.all(np.abs(ticks - np.rint(ticks)) < 1e-3) and problem.rows.clock.open_hours is None
        number = np.rint(ticks) if regular else np.argsort(np.argsort(ticks, kind="stable"))
        fold = np.where(problem.weights > 0, number // self.gap % self.folds, -1)
        if len(np.unique(fold[fold >= 0])) < 2:
            raise InputError(f"With a gap of {self.gap}, all rows fall in one fold. Use a smaller gap.")
        tests, needy = [fold == index for index in np.unique(fold[fold >= 0])], []
        for test in tests:
            while test.any() and (found := problem.with_weights(problem.weights * ~test).dependence()):
                needy += found.terms
                test &= ~found.rows if (test & found.rows).any() else False
        if 2 * sum(test.sum() for test in tests) < np.count_nonzero(problem.weights):
            raise InputError(
                f"Without a fold's rows, the data cannot determine {quoted(list(dict.fromkeys(needy)))}. "
                "Use another gap, more folds or another criterion."
            )
        return [test for test in tests if test.any()]

    def objective(self, system: System) -> Objective:
        problem = system.problem
        folds = [_Fold(system, test) for test in self.held_out(problem)]
        count = sum(fold.weights.sum() for fold in folds)

        def evaluate(penalty_weights: Floats, theta: Floats) -> Evaluation:
            # The gradient is one more solve, so it is cheaper to take it now than to keep every factor.
            squares, gradients = zip(*(fold.evaluate(penalty_weights) for fold in folds), strict=True)
            total = sum(squares) + SMALLEST_MISFIT * count
            return Evaluation(math.log(total / count), lambda: Slope(np.sum(gradients, axis=0) / total))

        return evaluate


class _Fold:
    def __init__(self, whole: System, test: Bools) -> None:
        problem = whole.problem
        self.system = System(problem.with_weights(problem.weights * ~test), whole.remainder)
        self.matrix, self.y, self.weights = problem.matrix[test], problem.y[test], problem.weights[test]

    def evaluate(self, penalty_weights: Floats) -> tuple[float, Floats]:
        solution, size = solve(self.system, penalty_weights), self.matrix.shape[1]
        errors = self.y - self.matrix @ solution.coefficients[:size]
        pull = np.zeros(len(solution.coefficients))
        pull[:size] = self.matrix.T @ (self.weights * errors)
        return float(self.weights @ errors**2), -2 * solution.gradient_through(solution.factor.solve(pull))
