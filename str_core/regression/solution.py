"""A system's solution at given λs and θ, whichever way it was computed."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.regression.system import System
from str_core.remainders.base import Remainder


class Inverse(Protocol):
    """The inverse of A = X'QX + P."""

    def solve(self, right: Floats) -> Floats: ...

    def inverse_block(self, unknowns: Ints) -> Floats: ...

    def quadratic_forms(self, rows: Sparse) -> Floats: ...


class Solution(ABC):
    """Values and residuals are on the system's grid rows.

    C = Q − QX A⁻¹X'Q turns values into their penalised misfit y'Cy. The *parameters* are the log λ² of all
    penalties, followed by θ if that is open.
    """

    factor: Inverse
    coefficients: Floats
    residuals: Floats
    weighted_residuals: Floats
    """Qr, which is Cy."""
    misfit: float
    """r'Qr."""
    penalised_misfit: float
    """r'Qr + β'Pβ."""
    log_variance: float
    """log |A| − log |P|₊ − log |Q|, up to a constant that depends only on the system."""
    edf: float
    """The trace of the hat matrix."""
    penalty_traces: Floats
    """tr(A⁻¹ w[k] D[k]'D[k]), the degrees of freedom that each penalty takes away."""

    def __init__(self, system: System, penalty_weights: Floats, theta: Floats) -> None:
        self.system, self.penalty_weights, self.theta = system, penalty_weights, theta
        self.information: Floats | None = None
        """The average information of the parameters, if a search has computed it."""

    @abstractmethod
    def coefficients_for(self, y: Floats) -> Floats:
        """Solve for the coefficients of other values, or of several columns of them."""

    @abstractmethod
    def residuals_of(self, values: Floats) -> Floats:
        """The residuals that other values would leave."""

    def pulls_of(self, columns: Floats) -> Floats:
        """C columns."""
        return self.precision @ self.residuals_of(columns)

    @abstractmethod
    def misfit_factors(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        """Pairs (L, R) whose products L'R add up to columns' C columns, without cancelling each other."""

    @abstractmethod
    def working_vectors(self) -> Floats:
        """For each parameter a column u, with u'Cy the derivative of the penalised misfit."""

    @abstractmethod
    def variance_slopes(self) -> tuple[Floats, Floats]:
        """The gradients of the penalised misfit and of `log_variance` with respect to the parameters."""

    @abstractmethod
    def forms_of_blocks(self, sums: Sequence[Sequence[int]]) -> Floats:
        """x' A⁻¹ x for each data row x, keeping only the columns of each of these sums of blocks."""

    @abstractmethod
    def for_values_of(self, system: System) -> "Solution":
        """The solution of a system that differs from this one's only in y. It needs no factorisation."""

    @abstractmethod
    def refined(self) -> "Solution":
        """This solution, made as accurate as it can be. Raises InputError if that is not enough."""

    @property
    def remainder(self) -> Remainder:
        """The remainder's model, with its parameters fixed at this θ."""
        return self.system.remainder.at(self.system.precision, self.theta)

    @cached_property
    def precision(self) -> Sparse:
        """Q."""
        return self.system.matrices.remainder_parts.combination(self._of_parts[0])

    @cached_property
    def precision_diagonal(self) -> Floats:
        """That of Q, without the cost of building Q."""
        precision = self.system.precision
        row, column, part, value = precision.entries
        entries = self._of_parts[0][part] * value * (row == column)
        return precision.weights * np.bincount(row, entries, len(precision.weights))

    @property
    def log_precision(self) -> float:
        """log |Q|, up to a constant."""
        return self._of_parts[1]

    @cached_property
    def _of_parts(self) -> tuple[Floats, float]:
        return self.system.precision.coefficients(self.theta)

    @property
    def standard_pulls(self) -> Floats:
        """Cy on the data rows, scaled to about one variance. Each is what its neighbours fail to predict."""
        return self.system.precision.gather.T @ (self.weighted_residuals / np.sqrt(self.precision_diagonal))

    @property
    def roughness(self) -> Floats:
        """Dβ, for the rows of all the penalties."""
        return self.system.penalty_rows @ self.coefficients

    @property
    def variance(self) -> float:
        """σ²: the weighted misfit per residual degree of freedom."""
        known = self.system.problem.known_variance
        return known or max(self.misfit, 0.0) / max(self.system.observations - self.edf, 1e-8)

    @property
    def plain_misfit(self) -> float:
        """r'Wr over the observed rows: the misfit if their correlation is ignored."""
        precision = self.system.precision
        return float((precision.weights * precision.is_observed) @ self.residuals**2)

    def penalised_misfit_of(self, values: Floats) -> Floats:
        """The minimum of the objective for each column of other values on the data rows."""
        pairs = self.misfit_factors(self.system.precision.on_grid(values))
        return np.sum([np.sum(left * right, axis=0) for left, right in pairs], axis=0)

    def by_penalty(self, values: Floats) -> Floats:
        sums = np.bincount(self.system.penalty_of_row, values, len(self.penalty_weights))
        return sums.astype(float, copy=False)

    def sensitivities(self, coefficients: Floats) -> Floats:
        """∂β/∂ log w at these coefficients of the design, a column for each penalty."""
        system, owner = self.system, self.system.penalty_of_row
        pulls = np.zeros((len(owner), len(self.penalty_weights)))
        roughness = system.problem.design.stacked_penalties[0] @ coefficients
        pulls[np.arange(len(owner)), owner] = self.penalty_weights[owner] * roughness
        return -self.factor.solve(system.penalty_columns @ pulls)

    def gradient_through(self, adjoint: Floats) -> Floats:
        """∂(g'β)/∂ log w, for g = A @ adjoint."""
        return -self.penalty_weights * self.by_penalty(self.roughness * (self.system.penalty_rows @ adjoint))
