"""Array types, and the few sparse-matrix helpers that several layers share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = sparse.csr_array


def from_slots(columns: Ints, values: Floats, width: int) -> Sparse:
    """The matrix with `values[i]` at `columns[i]` in row i. Zeros are not stored."""
    stored = values != 0
    # SciPy keeps the type of the indices through sums and products, and 64-bit ones would take half of a
    # matrix's memory.
    index = np.int32 if max(values.size, width) < 2**31 else np.int64
    pointers = np.concatenate([[0], np.cumsum(stored.sum(axis=1))]).astype(index)
    return sparse.csr_array((values[stored], columns[stored].astype(index), pointers), (len(values), width))


def from_dense(values: Floats) -> Sparse:
    width = values.shape[1]
    return from_slots(np.broadcast_to(np.arange(width), values.shape), values, width)


def to_slots(matrix: Sparse) -> tuple[Ints, Floats]:
    """Columns and values of each row, padded to equal length with zeros in the row's last column."""
    counts = np.diff(matrix.indptr)
    if matrix.nnz == 0:
        return np.zeros((len(counts), 1), dtype=int), np.zeros((len(counts), 1))
    offsets = np.arange(counts.max())
    stored = offsets < counts[:, None]
    places = np.minimum(matrix.indptr[:-1, None] + offsets, matrix.indptr[1:, None] - 1)
    return matrix.indices[places], matrix.data[places] * stored


def row_of_entry(matrix: Sparse) -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def placed(matrix: Sparse, first_column: int, width: int) -> Sparse:
    """`matrix` as some adjacent columns of a wider one. It is a copy, since SciPy sorts entries in place."""
    return sparse.csr_array(
        (matrix.data.copy(), matrix.indices + first_column, matrix.indptr.copy()),
        shape=(matrix.shape[0], width),
    )


def kronecker(outer: Sparse, inner: Sparse) -> Sparse:
    """As `scipy.sparse.kron`, whose overhead is a large part of the fit of a short series."""
    (outer_columns, outer_values), (inner_columns, inner_values) = to_slots(outer), to_slots(inner)
    shape = (outer.shape[0] * inner.shape[0], outer_values.shape[1] * inner_values.shape[1])
    columns = outer_columns[:, None, :, None] * np.int64(inner.shape[1]) + inner_columns[None, :, None, :]
    values = outer_values[:, None, :, None] * inner_values[None, :, None, :]
    return from_slots(columns.reshape(shape), values.reshape(shape), outer.shape[1] * inner.shape[1])


def median(values: Floats) -> float:
    """The median of finite values, without the overhead that dominates `np.median` on short series."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] / 2 + ordered[(len(ordered) - 1) // 2] / 2)


def runs_of(marks: Bools) -> Ints:
    """(runs, 2): where each run of successive marks starts, and the place after its end."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def middle_ranks(values: Floats) -> Floats:
    """How many values lie below each, with equal ones and itself counting as half."""
    order, ranks = values.argsort(), np.empty(len(values))
    ordered = values[order]
    ranks[order] = (ordered.searchsorted(ordered, "left") + ordered.searchsorted(ordered, "right")) / 2
    return ranks


def normal_scores(values: Floats) -> Floats:
    """Replace values by the normal scores of their ranks, so that tests are not misled by heavy tails."""
    return special.ndtri(middle_ranks(values) / len(values))
