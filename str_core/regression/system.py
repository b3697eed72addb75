"""Penalised generalised least squares on the sweep: A = X'QX + Σ w[k] D[k]'D[k], with w = λ²."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Sparse, from_slots, placed, row_of_entry
from str_core.base.errors import InputError
from str_core.base.memory import MOST_SHARED_ROWS
from str_core.linalg.layout import MOST_FACTOR_BYTES
from str_core.linalg.pencil import Parts, Pencil
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.precision_parts import PrecisionParts
from str_core.regression.problem import Problem
from str_core.remainders.base import Remainder
from str_core.seasons.cycles import period

MOST_TURNS_SIDE_BY_SIDE = 6
# A penalty this many times larger than its data swamps the data with rounding error, which refinement cannot
# detect.
LARGEST_IMBALANCE = 1e14
# The ratio of successive corrections is about the relative error of the factor, and so of the intervals.
SLOWEST_CONVERGENCE = 0.05
# Both are relative to y. Refinement may stall below the first without harm, and stops below the second.
HARMLESS_CORRECTION, SETTLED_CORRECTION = 1e-4, 1e-7


class System:
    """All that does not depend on the λs or on the remainder's parameters θ.

    The unknowns are the design's coefficients, followed by any missing remainders.
    """

    def __init__(self, problem: Problem, remainder: Remainder) -> None:
        self.problem, self.remainder = problem, remainder
        design = problem.design
        self.precision = precision = remainder.precision(problem.rows.ticks, problem.weights).simplified()
        missing = np.diff(precision.gather.indptr) == 0
        self.missing = int(missing.sum())
        self.observations = len(missing) - self.missing
        self.matrix: Sparse = precision.gather @ problem.matrix
        keys = design.keys
        if self.missing:
            extra = from_slots((np.cumsum(missing) - 1)[:, None], missing[:, None] * 1.0, self.missing)
            self.matrix = sparse.hstack([self.matrix, extra], format="csr")
            order = np.argsort(problem.rows.ticks)
            times = np.interp(precision.ticks[missing], problem.rows.ticks[order], problem.rows.time[order])
            keys = np.concatenate([keys, times])
        # SciPy would sort it in place later, and sums in a shared system would then round differently.
        self.matrix.sort_indices()
        self.transposed = self.matrix.T
        self.y: Floats = precision.gather @ problem.y
        stacked, self.penalty_of_row = design.stacked_penalties
        self.penalty_rows = placed(stacked, 0, len(keys))
        self.penalty_columns = self.penalty_rows.T

        self.remainder_parts = PrecisionParts(precision)
        self.data_parts = self.remainder_parts.count
        parts = Parts.joined([self.remainder_parts.between(self.matrix), design.penalty_parts])
        self.pencil = Pencil(parts, keys, [problem.matrix], lambda: _keys_by_phase(problem, keys))
        if (needed := 16 * self.pencil.layout.length) > MOST_FACTOR_BYTES:
            raise InputError(
                f"The model has {len(keys):,} unknowns and would need {needed / 1e9:.0f} GB; the limit is "
                f"{MOST_FACTOR_BYTES / 1e9:.0f} GB. Give its seasonal terms fewer knots or nodes."
            )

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
        system = copy(self)
        system.problem, system.y = problem, self.precision.gather @ problem.y
        return system

    def solve(self, penalty_weights: Floats, theta: Floats | None = None) -> "Solution":
        """May raise NotPositiveDefinite, which a search treats as a step too far."""
        return Solution(self, penalty_weights, self.precision.theta if theta is None else theta)

    def solve_accurately(self, penalty_weights: Floats, theta: Floats | None = None) -> "Solution":
        self.require_moderate(penalty_weights)
        try:
            return self.solve(penalty_weights, theta).refined()
        except NotPositiveDefinite as error:
            raise self.too_stiff(penalty_weights) from error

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


def _keys_by_phase(problem: Problem, keys: Floats) -> Floats | None:
    """Order the unknowns by their phase in the longest cycle, so that all its turns are swept together.

    In order of time, the front holds two whole patterns of that cycle. With few turns it is cheaper to hold a
    small part of each pattern, and the other terms once for each turn.
    """
    rows, cycles = problem.rows, [block.term.whole_cycle for block in problem.design.blocks]
    lengths = [period(cycle, rows.clock) for cycle in cycles if cycle is not None]
    if not lengths or np.ptp(rows.time) > MOST_TURNS_SIDE_BY_SIDE * max(lengths):
        return None
    first, matrix = rows.time.min(), problem.matrix
    phases = np.full(len(keys), -1.0)
    np.maximum.at(phases, matrix.indices, ((rows.time - first) % max(lengths))[row_of_entry(matrix)])
    return np.where(phases < 0, keys - first, phases)


class Solution:
    def __init__(self, system: System, penalty_weights: Floats, theta: Floats) -> None:
        self.system, self.penalty_weights, self.theta = system, penalty_weights, theta
        self.precision_coefficients, self.log_precision = system.precision.coefficients(theta)
        self.precision = system.remainder_parts.combination(self.precision_coefficients)
        self.factor = system.pencil.factor(np.concatenate([self.precision_coefficients, penalty_weights]))
        self._take(self.coefficients_for(system.y) if system.y.any() else np.zeros(system.matrix.shape[1]))
        self.information: Floats | None = None
        """The average information of the λs and θ, if a search has computed it."""

    @property
    def remainder(self) -> Remainder:
        """The remainder's model, with its parameters fixed at this θ."""
        return self.system.remainder.at(self.system.precision, self.theta)

    def coefficients_for(self, y: Floats) -> Floats:
        """Solve for the coefficients of other values on the grid rows, or of several columns of them."""
        return self.factor.solve(self.system.transposed @ (self.precision @ y))

    def penalised_misfit_of(self, values: Floats) -> Floats:
        """The minimum of the objective for each column of other values on the data rows."""
        system = self.system
        y = system.precision.gather @ values
        coefficients = self.coefficients_for(y)
        residuals, roughness = y - system.matrix @ coefficients, system.penalty_rows @ coefficients
        misfit = np.sum(residuals * (self.precision @ residuals), axis=0)
        return misfit + self.penalty_weights[system.penalty_of_row] @ roughness**2

    def _take(self, coefficients: Floats) -> None:
        system = self.system
        self.coefficients = coefficients
        self.residuals: Floats = system.y - system.matrix @ coefficients
        self.weighted_residuals: Floats = self.precision @ self.residuals
        self.roughness: Floats = system.penalty_rows @ coefficients
        self.misfit = float(self.residuals @ self.weighted_residuals)
        self.penalty_values = self.penalty_weights * self.by_penalty(self.roughness**2)

    def by_penalty(self, values: Floats) -> Floats:
        return np.bincount(self.system.penalty_of_row, values, len(self.penalty_weights)).astype(
            float, copy=False
        )

    def refined(self) -> "Solution":
        """Apply iterative refinement, which recovers the accuracy that forming the normal equations lost."""
        system, previous, magnitudes = self.system, np.inf, abs(self.system.matrix)
        unit = max(1.0, np.abs(system.y).max())
        for _ in range(8):
            pull = system.penalty_columns @ (self.penalty_weights[system.penalty_of_row] * self.roughness)
            correction = self.factor.solve(system.transposed @ self.weighted_residuals - pull)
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
    def traces(self) -> tuple[Floats, Floats]:
        """tr(A⁻¹ X'Q[k]X) for the remainder's parts, and tr(A⁻¹ w[k] D[k]'D[k]) for the penalties."""
        traces = self.system.pencil.traces(self.factor.selected_inverse)
        return traces[: self.system.data_parts], self.penalty_weights * traces[self.system.data_parts :]

    @property
    def edf(self) -> float:
        """The trace of the hat matrix."""
        return float(self.precision_coefficients @ self.traces[0]) - self.system.missing

    @property
    def variance(self) -> float:
        """σ²: the weighted misfit per residual degree of freedom."""
        known = self.system.problem.known_variance
        return known or max(self.misfit, 0.0) / max(self.system.observations - self.edf, 1e-8)

    def sensitivities(self, coefficients: Floats) -> Floats:
        """∂β/∂ log w at these coefficients, a column for each penalty."""
        system, owner = self.system, self.system.penalty_of_row
        pulls = np.zeros((len(owner), len(self.penalty_weights)))
        roughness = system.penalty_rows[:, : len(coefficients)] @ coefficients
        pulls[np.arange(len(owner)), owner] = self.penalty_weights[owner] * roughness
        return -self.factor.solve(system.penalty_columns @ pulls)

    def gradient_through(self, adjoint: Floats) -> Floats:
        """∂(g'β)/∂ log w, for g = A @ adjoint."""
        return -self.penalty_weights * self.by_penalty(self.roughness * (self.system.penalty_rows @ adjoint))
