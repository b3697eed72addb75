"""The symbolic half of the sweep: where each entry of a symmetric matrix lives.

Unknowns are eliminated in order of their keys, in panels of equal width. An unknown is in the *front*
from the first panel that is coupled to it until its own, and keeps one slot of the front all that time.
So the Schur complement is updated in place, and an entry's address takes no search.

A matrix is one flat array: first a (width, width) block for each panel, then a (width, front) block.
"""

from collections.abc import Iterable

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse

# For the factor and its selected inverse, which take 8 bytes each for a place in the layout.
MOST_FACTOR_BYTES = 4e9
WIDE_PANEL = 64
NARROW_PANEL = 48
# Below this front, Python's cost for each panel matters less than the work on the panel's own block.
NARROW_FRONT = 48


class Layout:
    """`couplings` are pairs of index arrays. All columns within a row of a `clique` are coupled too."""

    def __init__(
        self, keys: Floats, couplings: Iterable[tuple[Ints, Ints]], cliques: Iterable[Sparse] = ()
    ) -> None:
        self.size = len(keys)
        self.order = np.argsort(keys, kind="stable")
        self.rank = np.empty(self.size, dtype=np.intp)
        self.rank[self.order] = np.arange(self.size)
        first = self._first_coupled(couplings, cliques)
        mean_front = np.mean(np.arange(self.size) - first)
        widest = NARROW_PANEL if mean_front < NARROW_FRONT else WIDE_PANEL
        self.panels = -(-self.size // widest)
        self.width = -(-self.size // self.panels)
        self._assign_slots(first // self.width)
        self._border_start = self.panels * self.width**2
        self.length = self._border_start + self.panels * self.width * self.front

    def _first_coupled(self, couplings: Iterable[tuple[Ints, Ints]], cliques: Iterable[Sparse]) -> Ints:
        first = np.arange(self.size)
        for rows, columns in couplings:
            one, other = self.rank[rows], self.rank[columns]
            np.minimum.at(first, np.maximum(one, other), np.minimum(one, other))
        for clique in cliques:
            counts = np.diff(clique.indptr)
            ranks = self.rank[clique.indices]
            if len(ranks):
                earliest = np.minimum.reduceat(ranks, clique.indptr[:-1][counts > 0])
                np.minimum.at(first, ranks, np.repeat(earliest, counts[counts > 0]))
        return first

    def _assign_slots(self, entry_panel: Ints) -> None:
        """Slot 0 stays empty. It stands for unknowns that no earlier panel is coupled to."""
        waiting = np.flatnonzero(entry_panel < np.arange(self.size) // self.width)
        waiting = waiting[np.argsort(entry_panel[waiting], kind="stable")]
        bounds = np.searchsorted(entry_panel[waiting], np.arange(self.panels + 1))
        self.slot = np.zeros(self.panels * self.width, dtype=np.intp)
        self.own_slots = self.slot.reshape(self.panels, self.width)
        taken = np.zeros(1, dtype=bool)
        for panel, own in enumerate(self.own_slots):
            taken[own] = False
            taken[0] = True
            entering = waiting[bounds[panel] : bounds[panel + 1]]
            shortage = len(entering) - np.count_nonzero(~taken)
            if shortage > 0:
                taken = np.concatenate([taken, np.zeros(shortage, dtype=bool)])
            slots = np.flatnonzero(~taken)[: len(entering)]
            self.slot[entering] = slots
            taken[slots] = True
        self.front = len(taken)

    def address(self, rows: Ints, columns: Ints) -> Ints:
        """Places of these entries in the flat array. They must lie on the pattern."""
        one, other = self.rank[rows], self.rank[columns]
        late = np.maximum(one, other)
        return self.address_of_ranks(np.minimum(one, other), late, self.slot[late])

    def address_of_ranks(self, early: Ints, late: Ints, late_slot: Ints) -> Ints:
        panel_start = early // self.width * self.width
        return np.where(
            late < panel_start + self.width,
            late + (early * self.width - panel_start),
            late_slot + (self._border_start + early * self.front),
        )

    def blocks(self, flat: Floats) -> tuple[Floats, Floats]:
        """Views of each panel's own block (its upper triangle counts) and of its border with the front."""
        return (
            flat[: self._border_start].reshape(self.panels, self.width, self.width),
            flat[self._border_start :].reshape(self.panels, self.width, self.front),
        )

    def to_panels(self, vectors: Floats) -> Floats:
        ordered = np.zeros((self.panels * self.width, vectors.size // self.size))
        ordered[: self.size] = vectors.reshape(self.size, -1)[self.order]
        return ordered.reshape(self.panels, self.width, -1)

    def from_panels(self, panels: Floats) -> Floats:
        return panels.reshape(self.panels * self.width, -1)[self.rank]
