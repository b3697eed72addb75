"""Pseudo-determinants of weighted sums of penalties, P = Σ w[k] D[k]' D[k], as REML needs them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from str_core.base.arrays import Floats, Sparse
from str_core.linalg.modes import Modes, Piece, piece_of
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

    def pieces(self) -> list[Piece] | None:
        """The sum as priors, if those are cheap to find. Their stiffnesses multiply to the determinant."""


class SeparateSum:
    """Penalties on separate coefficients, or just one penalty."""

    def __init__(self, penalties: Sequence[Sparse], ranks: Sequence[int]) -> None:
        self._penalties, self._ranks = penalties, np.array(ranks, dtype=float)
        self._touched = np.zeros((penalties[0].shape[1], len(penalties)))
        for index, penalty in enumerate(penalties):
            self._touched[penalty.indices, index] = 1.0

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        shares = self._touched * coefficients[:, None]
        return Determinant(float(self._ranks @ np.log(penalty_weights)), self._ranks, shares)

    def pieces(self) -> list[Piece] | None:
        found = []
        for number, (penalty, rank) in enumerate(zip(self._penalties, self._ranks, strict=True)):
            if (piece := piece_of(penalty, int(rank), number)) is None:
                return None
            found.append(piece)
        return found


class Eigenbasis(NamedTuple):
    """The solutions of K v = value × N v, for a positive definite N. The first `nullity` values are zero."""

    values: Floats
    vectors: Floats
    inverse: Floats
    nullity: int

    @classmethod
    def of(cls, matrix: Floats, metric: Floats, nullity: int) -> "Eigenbasis":
        values, vectors = linalg.eigh(matrix, metric, check_finite=False)
        values[:nullity] = 0.0
        return cls(values, vectors, vectors.T @ metric, nullity)


class KroneckerSum:
    """P = w[0] (M ⊗ K) + w[1] (L ⊗ N), from the `outer` basis of (L, M) and the `inner` one of (K, N)."""

    def __init__(self, outer: Eigenbasis, inner: Eigenbasis) -> None:
        self._outer, self._inner = outer, inner

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        outer, inner = self._outer, self._inner
        first = penalty_weights[0] * inner.values
        eigenvalues = first + penalty_weights[1] * outer.values[:, None]
        eigenvalues[: outer.nullity, : inner.nullity] = 1.0
        fraction = first / eigenvalues
        rank, of_first = eigenvalues.size - outer.nullity * inner.nullity, fraction.sum()
        modes = outer.inverse @ coefficients.reshape(eigenvalues.shape) @ inner.inverse.T
        share = (outer.vectors @ (modes * fraction) @ inner.vectors.T).ravel()
        return Determinant(
            float(np.log(eigenvalues).sum()),
            np.array([of_first, rank - of_first]),
            np.array([share, coefficients - share]).T,
        )

    def pieces(self) -> list[Piece]:
        outer, inner = self._outer, self._inner
        sizes = len(outer.values), len(inner.values)
        stiffness = np.array([np.tile(inner.values, sizes[0]), np.repeat(outer.values, sizes[1])])
        volume = (
            sizes[1] * np.linalg.slogdet(outer.vectors)[1] + sizes[0] * np.linalg.slogdet(inner.vectors)[1]
        )
        vectors = np.kron(outer.vectors, inner.vectors).astype(float, copy=False)
        return [Modes(np.arange(len(vectors)), np.arange(2), vectors, stiffness, float(volume))]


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

    def pieces(self) -> None:
        return None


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

    def pieces(self) -> list[Piece] | None:
        found, first = [], 0
        for columns, count, penalty_sum in self._sums:
            if (own := penalty_sum.pieces()) is None:
                return None
            found += [
                one._replace(own=one.own + columns.start, penalties=one.penalties + first) for one in own
            ]
            first += count
        return found
