"""Penalised generalised least squares: A = X'QX + Σ w[k] D[k]'D[k], with w = λ²."""

from dataclasses import replace

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.base.errors import InputError
from str_core.base.memory import MOST_SHARED_ROWS
from str_core.regression.matrices import Matrices
from str_core.regression.problem import Problem
from str_core.regression.short_rows import ShortRows
from str_core.remainders.base import Remainder

# A penalty this many times larger than its data swamps the data with rounding error, which refinement cannot
# detect.
LARGEST_IMBALANCE = 1e14
# Each row that is taken out of a factor costs one solve, and this many cost about half a new factorisation.
MOST_OMITTED = 64


class System:
    """All that does not depend on the λs or on the remainder's parameters θ."""

    def __init__(self, problem: Problem, remainder: Remainder) -> None:
        self.problem, self.remainder = problem, remainder
        self.precision = precision = remainder.precision(problem.rows.ticks, problem.weights).simplified()
        self.matrices = Matrices(problem, precision)
        self.short = ShortRows.of(problem, precision) if remainder.is_first_order else None
        """Set if it is solved through the covariance of its rows, where the λs allow."""
        self.missing = self.matrices.missing
        self.observations = len(precision.weights) - self.missing
        self.y: Floats = precision.on_grid(problem.y)

    @property
    def matrix(self) -> Sparse:
        return self.matrices.matrix

    @property
    def penalty_rows(self) -> Sparse:
        return self.matrices.penalty_rows

    @property
    def penalty_columns(self) -> Sparse:
        return self.matrices.penalty_columns

    @property
    def penalty_of_row(self) -> Ints:
        return self.problem.design.stacked_penalties[1]

    @property
    def open_lags(self) -> int:
        """How many parameters of the remainder are left to be estimated."""
        return 0 if self.precision.bounds is None else len(self.precision.theta)

    def rows_beyond(self, other: "System") -> Ints | None:
        """The grid rows that `other` leaves out, or None if they are many or not its only difference."""
        own, others, problem = self.precision.selected, other.precision.selected, other.problem
        if own is None or others is None or len(own) - len(others) > MOST_OMITTED:
            return None
        is_kept = problem.weights > 0
        has_other_weights = np.any(self.problem.weights * is_kept != problem.weights)
        if has_other_weights or problem.matrix is not self.problem.matrix:
            return None
        return np.flatnonzero(~is_kept[own])

    @property
    def is_open(self) -> bool:
        """Whether no λ or θ is given. Those would differ from one series to the next."""
        is_free = all(penalty.fixed is None for penalty in self.problem.design.penalties)
        return is_free and self.remainder.opened() is self.remainder

    @classmethod
    def of(cls, problem: Problem, remainder: Remainder) -> "System":
        """As the constructor, but reusing the work done for a problem that differs only in its values."""
        # Series that differ in θ share the system for an open θ. That takes longer to build, which does not
        # pay for a long series, or for one with rows of its own left out.
        may_recur = len(problem.y) <= MOST_SHARED_ROWS and problem.weights.all()
        if (opened := remainder.opened()) is not remainder and not may_recur:
            return cls(problem, remainder)
        # The kept system gets a problem of its own, so that no cycle of references holds its memory.
        system = problem.shared(opened, lambda: cls(replace(problem), opened)).for_values_of(problem)
        if opened is not remainder:
            system.remainder, system.precision = remainder, remainder.fixing(system.precision)
        return system

    def for_values_of(self, problem: Problem) -> "System":
        """This system for a problem that differs from its own only in y."""
        system = object.__new__(System)
        vars(system).update(vars(self), problem=problem, y=self.precision.on_grid(problem.y))
        return system

    def require_moderate(self, penalty_weights: Floats) -> None:
        if np.any(penalty_weights > LARGEST_IMBALANCE * self.problem.balanced_penalty_weights):
            raise self.too_stiff(penalty_weights)

    def too_stiff(self, penalty_weights: Floats) -> InputError:
        penalties = self.problem.design.penalties
        if not penalties:
            return InputError(
                "The terms are too nearly alike to be told apart accurately. Remove one of them."
            )
        imbalance = np.log10(penalty_weights / self.problem.balanced_penalty_weights)
        worst = int(np.abs(imbalance).argmax())
        penalty, value, large = penalties[worst], np.sqrt(penalty_weights[worst]), imbalance[worst] > 0
        return InputError(
            f"The fit cannot be computed accurately: with {penalty.name} = {value:.3g}, "
            f"the penalty on {penalty.term!r} is about 1e{imbalance[worst]:.0f} times its data. "
            + ("Use inf, which is exact, a smaller λ" if large else "Use a larger λ")
            + ", or fewer knots."
        )
