"""The fixed matrices Q[k] of a remainder's precision, to be weighted, solved or put between X' and X."""

from copy import copy

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbsv

from str_core.base.arrays import Floats, Sparse
from str_core.linalg.pencil import Parts
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.remainders.base import Precision

ENTRIES_AT_ONCE = 200_000


class PrecisionParts:
    def __init__(self, precision: Precision) -> None:
        row, column, part, value = precision.entries
        self._size = size = len(precision.weights)
        places = row * np.int64(size) + column
        order = np.argsort(places, kind="stable")
        self._row, self._column, self._part = (one[order].astype(np.int32) for one in (row, column, part))
        self._value = (value * np.sqrt(precision.weights[row] * precision.weights[column]))[order]
        self.count = int(part.max()) + 1
        self._firsts = np.flatnonzero(np.diff(places[order], prepend=-1))
        pointers = np.searchsorted(self._row[self._firsts], np.arange(size + 1)).astype(np.int32)
        self._pattern = sparse.csr_array(
            (np.zeros(len(self._firsts)), self._column[self._firsts], pointers), shape=(size, size)
        )

    def combination(self, coefficients: Floats) -> Sparse:
        """Σ c[k] Q[k]. All share their indices, which are sorted and distinct so that SciPy leaves them."""
        matrix = copy(self._pattern)
        matrix.data = np.add.reduceat(coefficients[self._part] * self._value, self._firsts)
        return matrix

    def solve_banded(self, combination: Sparse, right: Floats) -> Floats:
        """`combination`⁻¹ right, for a remainder whose precision is banded."""
        distance = self._row[self._firsts] - combination.indices
        lower = distance >= 0
        bands = np.zeros((distance.max() + 1, self._size), order="F")
        bands[distance[lower], combination.indices[lower]] = combination.data[lower]
        _, solved, failed = dpbsv(bands, right, lower=1, overwrite_ab=1)
        if failed:
            raise NotPositiveDefinite(failed - 1)
        return solved

    def between(self, matrix: Sparse) -> Parts:
        """X'Q[k]X, from a stretch of the entries at a time, as each makes a copy of two rows of X."""
        size, pieces = self._size, []
        for start in range(0, len(self._row), ENTRIES_AT_ONCE):
            some = slice(start, start + ENTRIES_AT_ONCE)
            tags = self._part[some] * np.int64(size) + self._row[some]
            order = np.argsort(tags, kind="stable")
            firsts = np.flatnonzero(np.diff(tags[order], prepend=-1, append=-1))
            part, rows = np.divmod(tags[order[firsts[:-1]]], size)
            stacked = sparse.csr_array(
                (self._value[some][order], self._column[some][order], firsts.astype(np.int32)),
                shape=(len(rows), size),
            )
            pieces.append(Parts.of_products(matrix[rows], stacked @ matrix, part, self.count))
        return Parts.summed(pieces)
