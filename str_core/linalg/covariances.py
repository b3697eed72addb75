"""The covariance that priors on the coefficients give the rows of a regression.

A walk adds a fixed matrix divided by its λ². Modes of variances s and columns Z add Z diag(s) Z'. Neither the
fixed matrices nor Z depend on the values or the weights, so all series with these columns share them.
"""

from collections.abc import Sequence

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.linalg.modes import Modes, Piece, Walk


class Covariances:
    """`blocks` are the coefficients of each part of the regression whose variance may be asked for."""

    def __init__(
        self, matrix: Sparse, pieces: Sequence[Piece], penalties: int, blocks: Sequence[slice]
    ) -> None:
        self.matrix, self.transposed, self.blocks = matrix, matrix.T, len(blocks)
        self.log_volume = sum(piece.log_volume for piece in pieces)
        rows, size = matrix.shape
        block_of = np.repeat(np.arange(len(blocks)), [block.stop - block.start for block in blocks])

        self._walks = [piece for piece in pieces if isinstance(piece, Walk)]
        self.of_walks: Ints = np.array([walk.penalties[0] for walk in self._walks], dtype=int)
        """The penalty of each walk."""
        self.steps: Ints = np.array([len(walk.own) for walk in self._walks], dtype=int)
        self.fixed: Floats = np.empty((len(self._walks), rows * rows))
        """For each walk, the covariance of the rows at λ = 1."""
        for fixed, walk in zip(self.fixed, self._walks, strict=True):
            own = matrix[:, walk.own]
            fixed[:] = (own @ (own @ walk.covariance).T).ravel()
        self._largest = self.fixed[:, :: rows + 1].max(axis=1)
        self._block_of_walk = block_of[[walk.own[0] for walk in self._walks]]

        # A coefficient outside all pieces is a free mode by itself.
        self._own = np.setdiff1d(
            np.arange(size), [place for walk in self._walks for place in walk.own.tolist()]
        )
        vectors, stiffness = np.eye(len(self._own)), np.zeros((penalties, len(self._own)))
        for modes in (piece for piece in pieces if isinstance(piece, Modes)):
            places = self._own.searchsorted(modes.own)
            vectors[np.ix_(places, places)] = modes.vectors
            stiffness[np.ix_(modes.penalties, places)] = modes.stiffness
        is_free = ~stiffness.any(axis=0)
        self.free: Floats = np.zeros((size, is_free.sum()))
        """A basis N of the coefficients that no penalty restrains."""
        self.free[self._own] = vectors[:, is_free]
        self.free_columns: Floats = matrix @ self.free
        self.block_of_free: Ints = block_of[self._own[is_free]]
        self._vectors, self.stiffness = np.ascontiguousarray(vectors[:, ~is_free]), stiffness[:, ~is_free]
        self.columns: Floats = matrix[:, self._own] @ self._vectors
        """Z, for the modes that are not free."""
        self._block_of_mode, self._squares = block_of[self._own[~is_free]], self.columns**2

    def largest(self, penalty_weights: Floats, variances: Floats) -> float:
        """A bound on the variance of any row. `variances` are those of the modes."""
        return float(self._largest @ (1 / penalty_weights[self.of_walks]) + (self._squares @ variances).max())

    def of_rows(self, penalty_weights: Floats, variances: Floats, block: int | None = None) -> Floats:
        """The covariance of one block's part of the rows, or of all blocks together."""
        factors, columns = 1 / penalty_weights[self.of_walks], self.columns * np.sqrt(variances)
        if block is not None:
            factors *= self._block_of_walk == block
            columns = columns[:, self._block_of_mode == block]
        covariance = columns @ columns.T
        if factors.any():
            covariance += (factors @ self.fixed).reshape(covariance.shape)
        return covariance

    def times(self, penalty_weights: Floats, variances: Floats, right: Floats) -> Floats:
        """The prior covariance of the coefficients, times a vector or the columns of a matrix."""
        product = np.empty(right.shape)
        for own, penalties, covariance, _ in self._walks:
            product[own] = covariance @ right.take(own, 0) / penalty_weights[penalties[0]]
        modes = self._vectors.T @ right.take(self._own, 0)
        product[self._own] = self._vectors @ (modes.T * variances).T
        return product
