"""The symbolic half of the sweep: where each entry of a symmetric matrix lives.

Unknowns are eliminated in order of their keys, in panels of equal width. An unknown is in the *front*
from the first panel that is coupled to it until its own, and keeps one slot of the front all that time.
So the Schur complement is updated in place, and an entry's address takes no search.

A matrix is one flat array: first a (width, width) block for each panel, then a (width, front) block.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse

# The memory limit for the factor and its selected inverse, which each take 8 bytes per entry of the layout.
MOST_FACTOR_BYTES = 4e9
WIDE_PANEL = 64
NARROW_PANEL = 48
# Below this front, Python's cost for each panel matters less than the work on the panel's own block.
NARROW_FRONT = 48


class Layout:
    """The entries at `rows` and `columns` couple unknowns. So does each row of a matrix in `cliques`."""

    def __init__(self, keys: Floats, rows: Ints, columns: Ints, cliques: Iterable[Sparse]) -> None:
        self.size = len(keys)
        self.order = np.argsort(keys, kind="stable")
        self.rank = np.empty(self.size, dtype=np.intp)
        self.rank[self.order] = np.arange(self.size)
        first = self._first_coupled(rows, columns, cliques)
        mean_front = np.mean(np.arange(self.size) - first)
        widest = NARROW_PANEL if mean_front < NARROW_FRONT else WIDE_PANEL
        self.panels = -(-self.size // widest)
        self.width = -(-self.size // self.panels)
        self._assign_slots(first // self.width)
        self._border_start = self.panels * self.width**2
        ranks = np.arange(self.size)
        start = ranks // self.width * self.width
        self._row_starts = np.array(
            [start + self.width, ranks * self.width - start, self._border_start + ranks * self.front]
        )
        """For each rank: its panel's end, and what a later rank or its slot is added to for an address."""
        self.length = self._border_start + self.panels * self.width * self.front

    def _first_coupled(self, rows: Ints, columns: Ints, cliques: Iterable[Sparse]) -> Ints:
        first, one, other = np.arange(self.size), self.rank.take(rows), self.rank.take(columns)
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
        self.slot = np.zeros(self.panels * self.width, dtype=np.intp)
        self.own_slots = self.slot.reshape(self.panels, self.width)
        bounds = np.searchsorted(waiting, np.arange(self.panels + 1) * self.width)
        entering = np.bincount(entry_panel[waiting], minlength=self.panels)
        self.front = 1 + int((np.cumsum(entering) - bounds[1:]).max())
        nobody, entry_panel = len(self.slot), np.pad(entry_panel, (0, len(self.slot) + 1 - self.size))
        self.occupants = np.full((self.panels, self.front), nobody)
        """For each panel, the rank of the unknown in each slot. An empty slot has the rank after the last."""
        # The lowest slots go to the unknowns that leave last, so that the front shrinks towards the end.
        for panel in reversed(range(self.panels - 1)):
            later, occupants = self.occupants[panel + 1], self.occupants[panel]
            occupants[:] = np.where(entry_panel[later] > panel, nobody, later)
            leaving = waiting[bounds[panel + 1] : bounds[panel + 2]]
            slots = 1 + np.flatnonzero(occupants[1:] == nobody)[: len(leaving)]
            self.slot[leaving], occupants[slots] = slots, leaving
        highest = np.where(self.occupants < nobody, np.arange(self.front), 0).max(axis=1)
        self.reaches: list[int] = (1 + np.maximum.accumulate(highest[::-1])[::-1]).tolist()
        """For each panel, how many of the first slots it or a later panel uses."""

    def address(self, rows: Ints, columns: Ints) -> Ints:
        """Places of these entries in the flat array. They must lie on the pattern."""
        one, other = self.rank.take(rows), self.rank.take(columns)
        early, late = np.minimum(one, other), np.maximum(one, other)
        end, in_block, in_border = (starts.take(early) for starts in self._row_starts)
        return np.where(late < end, in_block + late, in_border + self.slot.take(late))

    def addresses_within(self, ranks: Ints) -> Iterator[Ints]:
        """For each row of `ranks`, yield the addresses of its pairs with itself and the later rows.

        Each column of `ranks` is a sorted clique.
        """
        slots = self.slot.take(ranks)
        for first, (end, in_block, in_border) in enumerate(
            zip(*self._row_starts.take(ranks, 1), strict=True)
        ):
            yield np.where(ranks[first:] < end, in_block + ranks[first:], in_border + slots[first:])

    def blocks(self, flat: Floats) -> tuple[Floats, Floats]:
        """Views of each panel's own block (its upper triangle counts) and of its border with the front."""
        return (
            flat[: self._border_start].reshape(self.panels, self.width, self.width),
            flat[self._border_start :].reshape(self.panels, self.width, self.front),
        )
