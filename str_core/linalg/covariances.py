"""Penalties read as priors, and the covariance that they give the rows of a regression.

With independent modes γ of variances s and columns Z, that covariance is Z diag(s) Z'. For a penalty with
modes of its own it is a fixed matrix divided by λ², which all series with these columns share.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.linalg.modes import Modes


class Covariances:
    """`blocks` are the coefficients of each part of the regression whose variance may be asked for."""

    def __init__(
        self, matrix: Sparse, modes: Sequence[Modes], penalties: int, blocks: Sequence[slice]
    ) -> None:
        self.matrix, self.transposed, self.blocks = matrix, matrix.T, len(blocks)
        self.log_volume = sum(one.log_volume for one in modes)
        dense, (rows, size) = matrix.toarray(), matrix.shape
        self._block_of = np.repeat(np.arange(len(blocks)), [block.stop - block.start for block in blocks])

        is_touched, free, charged = np.zeros(size, dtype=bool), [], []
        for one in modes:
            is_touched[one.own], is_free = True, ~one.stiffness.any(axis=0)
            if is_free.any():
                free.append(np.zeros((size, is_free.sum())))
                free[-1][one.own] = one.vectors[:, is_free]
                one = one._replace(vectors=one.vectors[:, ~is_free], stiffness=one.stiffness[:, ~is_free])
            charged.append(one)
        self.free: Floats = np.hstack([np.arange(size)[:, None] == np.flatnonzero(~is_touched), *free]) * 1.0
        """A basis N of the coefficients that no penalty restrains."""
        self.free_columns: Floats = matrix @ self.free
        self.block_of_free: Ints = self._block_of[np.abs(self.free).argmax(axis=0)]

        # The modes of one penalty come first, and then the mixed ones, which several penalties charge for.
        lone, mixed = ([one for one in charged if (len(one.penalties) > 1) == kind] for kind in (False, True))
        bounds = np.cumsum([0, *(one.vectors.shape[1] for one in lone + mixed)]).tolist()
        self._pieces = [
            (one.own, one.vectors, slice(*ends))
            for one, ends in zip(lone + mixed, pairwise(bounds), strict=True)
        ]
        self.stiffness: Floats = np.zeros((penalties, bounds[-1]))
        for one, (_, _, place) in zip(lone + mixed, self._pieces, strict=True):
            self.stiffness[one.penalties, place] = one.stiffness

        columns = [dense[:, one.own] @ one.vectors for one in lone + mixed]
        self.lone: Ints = np.array([one.penalties[0] for one in lone], dtype=int)
        """The penalties that have modes of their own."""
        self.fixed: Floats = np.array([own @ own.T for own in columns[: len(lone)]]).reshape(-1, rows * rows)
        """For each of them, the covariance at λ = 1."""
        self.mixed = slice(bounds[len(lone)], None)
        self.mixed_columns: Floats = np.hstack([np.zeros((rows, 0)), *columns[len(lone) :]])
        self._block_of_lone = self._block_of[[one.own[0] for one in lone]]
        owners = self._block_of[[one.own[0] for one in mixed]]
        self._block_of_mixed = np.repeat(owners, np.diff(bounds[len(lone) :]))
        self._largest = np.array([np.max(np.sum(own**2, axis=1)) for own in columns[: len(lone)]])
        self._squares = self.mixed_columns**2

    def largest(self, penalty_weights: Floats, variances: Floats) -> float:
        """A bound on the variance of any row. `variances` are those of the modes."""
        of_mixed = (self._squares @ variances[self.mixed]).max()
        return float(self._largest @ (1 / penalty_weights[self.lone]) + of_mixed)

    def of_rows(self, penalty_weights: Floats, variances: Floats, block: int | None = None) -> Floats:
        """The covariance of one block's part of the rows, or of all blocks together."""
        rows, factors = self.matrix.shape[0], 1 / penalty_weights[self.lone]
        columns = self.mixed_columns * np.sqrt(variances[self.mixed])
        if block is not None:
            factors, columns = (
                factors * (self._block_of_lone == block),
                columns[:, self._block_of_mixed == block],
            )
        covariance = (factors @ self.fixed).reshape(rows, rows)
        if columns.size:
            covariance += columns @ columns.T
        return covariance

    def times(self, variances: Floats, right: Floats) -> Floats:
        """The prior covariance of the coefficients, times a vector or the columns of a matrix."""
        product = np.zeros(right.shape)
        for own, vectors, place in self._pieces:
            product[own] = vectors @ ((vectors.T @ right[own]).T * variances[place]).T
        return product
