"""Pseudo-determinants of weighted sums of penalties, P = Σ w[k] D[k]' D[k], as REML needs them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from str_core.base.arrays import Floats, Sparse
from str_core.linalg.pencil import Parts, Pencil


class Determinant(NamedTuple):
    logarithm: float
    """log |P|₊, up to a constant."""
    gradient: Floats
    """The gradient of that logarithm with respect to log w."""
    shares: Floats
    """Column k is P⁺ w[k] D[k]' D[k] β, up to P's null space: the part of β that penalty k accounts for."""


class PenaltySum(Protocol):
    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant: ...


class SeparateSum:
    """Penalties on separate coefficients, or just one penalty."""

    def __init__(self, penalties: Sequence[Sparse], ranks: Sequence[int]) -> None:
        self._ranks = np.array(ranks, dtype=float)
        self._touched = np.zeros((penalties[0].shape[1], len(penalties)))
        for index, penalty in enumerate(penalties):
            self._touched[penalty.indices, index] = 1.0

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        shares = self._touched * coefficients[:, None]
        return Determinant(float(self._ranks @ np.log(penalty_weights)), self._ranks, shares)


class KroneckerSum:
    """P = w[0] (M ⊗ K) + w[1] (L ⊗ N) with M and N positive definite, diagonalised once.

    `outer` is (L, M), `inner` is (K, N), and `nullities` are those of L and K.
    """

    def __init__(
        self, outer: tuple[Floats, Floats], inner: tuple[Floats, Floats], nullities: tuple[int, int]
    ) -> None:
        self._outer_values, self._outer = linalg.eigh(*outer, check_finite=False)
        self._inner_values, self._inner = linalg.eigh(*inner, check_finite=False)
        self._outer_values[: nullities[0]] = 0.0
        self._inner_values[: nullities[1]] = 0.0
        self._from_outer, self._from_inner = self._outer.T @ outer[1], inner[1] @ self._inner
        self._nullities = nullities

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        first = penalty_weights[0] * self._inner_values
        eigenvalues = first + penalty_weights[1] * self._outer_values[:, None]
        eigenvalues[: self._nullities[0], : self._nullities[1]] = 1.0
        fraction = first / eigenvalues
        rank = eigenvalues.size - self._nullities[0] * self._nullities[1]
        modes = self._from_outer @ coefficients.reshape(eigenvalues.shape) @ self._from_inner
        share = (self._outer @ (modes * fraction) @ self._inner.T).ravel()
        return Determinant(
            float(np.log(eigenvalues).sum()),
            np.array([fraction.sum(), rank - fraction.sum()]),
            np.column_stack([share, coefficients - share]),
        )


class GeneralSum:
    """A sum of any penalties. Fixing one coefficient per null direction leaves a positive definite matrix."""

    def __init__(self, penalties: Sequence[Sparse], null_space: Sparse, keys: Floats) -> None:
        size, nullity = null_space.shape
        pinned = linalg.qr(null_space.T.toarray(), mode="r", pivoting=True)[1][:nullity] if nullity else []
        self._free = np.setdiff1d(np.arange(size), pinned)
        self._penalties = penalties
        stacked = sparse.vstack(penalties, format="csr")[:, self._free]
        part = np.repeat(np.arange(len(penalties)), [penalty.shape[0] for penalty in penalties])
        self._pencil = Pencil(Parts.of_products(stacked, stacked, part, len(penalties)), keys[self._free])

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        factor = self._pencil.factor(penalty_weights)
        pulls = np.column_stack([penalty.T @ (penalty @ coefficients) for penalty in self._penalties])
        shares = np.zeros_like(pulls)
        shares[self._free] = factor.solve(pulls[self._free] * penalty_weights)
        gradient = penalty_weights * self._pencil.traces(factor.selected_inverse)
        return Determinant(factor.log_determinant, gradient, shares)


class BlockDiagonalSum:
    """Sums on separate coefficients. Each comes with its coefficients and its number of penalties."""

    def __init__(self, sums: Sequence[tuple[slice, int, PenaltySum]]) -> None:
        self._sums = sums

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        logarithm, gradient, first = 0.0, np.zeros(len(penalty_weights)), 0
        shares = np.zeros((len(coefficients), len(penalty_weights)))
        for columns, count, penalty_sum in self._sums:
            own = slice(first, first + count)
            part = penalty_sum.determinant(penalty_weights[own], coefficients[columns])
            logarithm, first = logarithm + part.logarithm, first + count
            gradient[own], shares[columns, own] = part.gradient, part.shares
        return Determinant(logarithm, gradient, shares)
