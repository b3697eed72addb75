"""Weighted sums Σ c[k] M[k] of fixed symmetric matrices, held in a sweep's layout."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.linalg.layout import Layout
from str_core.linalg.sweep import Factor

# Below this, a narrower front would save less than it costs to look for one.
WIDE_FRONT = 80


class Parts(NamedTuple):
    """The lower triangles of several symmetric matrices, with entries ordered by matrix."""

    rows: Ints
    columns: Ints
    values: Floats
    part: Ints
    count_of_parts: int

    @classmethod
    def of_products(cls, left: Sparse, right: Sparse, part_of_row: Ints, count: int) -> "Parts":
        """left[k]' right[k], where [k] takes the rows of part k. It must be symmetric, if only in a sum."""
        width = left.shape[1]
        tagged = np.repeat(part_of_row.astype(np.int64) * width, np.diff(left.indptr)) + left.indices
        if count * width > 4 * len(tagged):
            tags, tagged = np.unique(tagged, return_inverse=True)
        else:
            tags = np.arange(count * width)
        # SciPy would widen the indices of both factors to match these.
        tagged = tagged.astype(left.indices.dtype)
        spread = sparse.csc_array((left.data, tagged, left.indptr), shape=(len(tags), left.shape[0]))
        product = spread.tocsr() @ right
        part, rows = (one.astype(product.indices.dtype) for one in np.divmod(tags, width))
        rows = np.repeat(rows, np.diff(product.indptr))
        lower = np.flatnonzero(rows >= product.indices)
        part = np.repeat(part, np.diff(np.searchsorted(lower, product.indptr)))
        return cls(rows.take(lower), product.indices.take(lower), product.data.take(lower), part, count)

    @classmethod
    def summed(cls, pieces: Sequence["Parts"]) -> "Parts":
        """Add pieces of the same matrices. An entry that is then listed several times counts as the sum."""
        if len(pieces) == 1:
            return pieces[0]
        rows, columns, values, part = map(np.concatenate, zip(*(piece[:4] for piece in pieces), strict=True))
        order = np.argsort(part, kind="stable")
        return cls(rows[order], columns[order], values[order], part[order], pieces[0].count_of_parts)

    @classmethod
    def joined(cls, pieces: Sequence["Parts"]) -> "Parts":
        offsets = np.cumsum([0, *(piece.count_of_parts for piece in pieces)])
        return cls(
            np.concatenate([piece.rows for piece in pieces]),
            np.concatenate([piece.columns for piece in pieces]),
            np.concatenate([piece.values for piece in pieces]),
            np.concatenate([piece.part + offset for piece, offset in zip(pieces, offsets, strict=False)]),
            int(offsets[-1]),
        )


class Pencil:
    """The symbolic work is done once, so that new weights cost one scatter and one factorisation.

    If the order of the `keys` gives a wide front, that of `other_keys` is tried too.
    """

    def __init__(
        self,
        parts: Parts,
        keys: Floats,
        cliques: Sequence[Sparse] = (),
        other_keys: Callable[[], Floats | None] = lambda: None,
    ) -> None:
        couplings = parts.rows, parts.columns, cliques
        self.layout = Layout(keys, *couplings)
        if self.layout.front > WIDE_FRONT and (others := other_keys()) is not None:
            self.layout = min(self.layout, Layout(others, *couplings), key=lambda one: one.front)
        addresses = self.layout.address(parts.rows, parts.columns)
        pointers = np.searchsorted(parts.part, np.arange(parts.count_of_parts + 1))
        shape = (self.layout.length, parts.count_of_parts)
        self._scatter = sparse.csc_array((parts.values, addresses, pointers), shape=shape)
        both_triangles = np.where(parts.rows == parts.columns, parts.values, 2 * parts.values)
        self._gather = sparse.csr_array((both_triangles, self._scatter.indices, pointers), shape=shape[::-1])

    def factor(self, weights: Floats) -> Factor:
        return Factor(self.layout, self._scatter @ weights)

    def traces(self, selected: Floats) -> Floats:
        """tr(Z M[k]) for every k, given the entries of a symmetric Z on the pattern."""
        return self._gather @ selected

    def gram(self, rows: Sparse, weights: Floats) -> Floats:
        """X' diag(weights) X in the layout, for rows X that were among the cliques."""
        weighted = sparse.csr_array(rows * weights[:, None])
        parts = Parts.of_products(rows, weighted, np.zeros(len(weights), dtype=int), 1)
        addresses = self.layout.address(parts.rows, parts.columns)
        return np.bincount(addresses, parts.values, self.layout.length).astype(float, copy=False)
