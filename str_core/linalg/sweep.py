"""Frontal Cholesky factorisation: solves, the log-determinant and the selected inverse.

The cost is unknowns × front², so it is linear in the length of a series.
BLAS wants Fortran order, so it is handed the transposes of the layout's blocks, which it edits in place.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.blas import dsyr2k, dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from str_core.base.arrays import Floats, Ints, Sparse, to_slots
from str_core.linalg.layout import Layout

# Few enough for the temporaries of quadratic forms to stay in cache.
ROWS_AT_ONCE = 2048
# The Schur complement is copied into a smaller array once it needs only this share of its slots.
SHRUNK = 0.9


class NotPositiveDefinite(ArithmeticError):
    def __init__(self, unknown: int) -> None:
        super().__init__(f"the pivot of unknown {unknown} is not positive")
        self.unknown = unknown


class Factor:
    """A = LL'. Takes over `matrix`, a flat array in `layout`, and overwrites it."""

    def __init__(self, layout: Layout, matrix: Floats) -> None:
        self.layout = layout
        self._diagonals, self._borders = layout.blocks(matrix)
        padding = np.arange(layout.size - (layout.panels - 1) * layout.width, layout.width)
        self._diagonals[-1, padding, padding] = 1.0
        schur = np.zeros((layout.front, layout.front))
        for panel, (own, reach) in enumerate(zip(layout.own_slots, layout.reaches, strict=True)):
            diagonal, border = self._diagonals[panel], self._borders[panel]
            if panel:
                _release(schur, own, diagonal, border[:, : len(schur)])
            _, failed = dpotrf(diagonal.T, lower=1, clean=1, overwrite_a=1)
            if failed:
                raise NotPositiveDefinite(int(layout.order[panel * layout.width + failed - 1]))
            if panel + 1 < layout.panels:
                dtrsm(1.0, diagonal.T, border.T, side=1, lower=1, trans_a=1, overwrite_b=1)
                if reach < SHRUNK * len(schur):
                    schur = schur[:reach, :reach].copy()
                dsyrk(1.0, border[:, : len(schur)].T, beta=1.0, c=schur.T, lower=1, overwrite_c=1)

    @cached_property
    def log_determinant(self) -> float:
        return 2 * float(np.log(np.diagonal(self._diagonals, axis1=1, axis2=2)).sum())

    def solve(self, right: Floats) -> Floats:
        """A⁻¹ right, for a vector or for the columns of a matrix."""
        layout = self.layout
        if right.ndim == 2 and right.shape[1] == 1:
            return self.solve(right[:, 0])[:, None]
        work = np.zeros((len(layout.slot) + 1, *right.shape[1:]))
        work[layout.rank] = right
        parts = list(work[:-1].reshape(layout.panels, layout.width, *right.shape[1:]))
        for part, (root, border, occupants) in zip(parts, self._panels, strict=True):
            part[:] = root @ part
            work[occupants] = work.take(occupants, 0) - border.T @ part
        for part, (root, border, occupants) in zip(parts[::-1], self._panels[::-1], strict=True):
            np.matmul(root.T, part - border @ work.take(occupants, 0), out=part)
        return work.take(layout.rank, 0)

    @cached_property
    def _panels(self) -> list[tuple[Floats, Floats, Ints]]:
        """Each panel's inverted triangle, and its border with the slots that are in use and their occupants.

        At this size BLAS multiplies by an inverse several times as fast as it divides by the triangle.
        """
        panels = zip(self._diagonals, self._borders, self.layout.occupants, self.layout.reaches, strict=True)
        return [
            (dtrtri(upper.T, lower=1)[0], border[:, :reach], occupants[:reach])
            for upper, border, occupants, reach in panels
        ]

    def inverse_block(self, unknowns: Ints) -> Floats:
        """The dense block of A⁻¹ for these unknowns. Cheap for those that are eliminated late."""
        panels, places = np.divmod(self.layout.rank[unknowns], self.layout.width)
        block = np.zeros((len(unknowns), len(unknowns)))
        carried = np.zeros((self.layout.front, len(unknowns)))
        for panel in range(panels.min(initial=self.layout.panels), self.layout.panels):
            own = self.layout.own_slots[panel]
            part = -carried[own]
            part[places[panels == panel], panels == panel] += 1.0
            carried[own] = 0.0
            dtrsm(1.0, self._diagonals[panel].T, part.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            carried += self._borders[panel].T @ part
            block += part.T @ part
        return block

    def _regression(self, panel: int, reach: int | None = None) -> tuple[Floats, Floats]:
        """A panel's covariance given the front, and minus its regression on the front's first slots."""
        root = self._panels[panel][0]
        return root.T @ root, root.T @ self._borders[panel, :, :reach]

    @cached_property
    def selected_inverse(self) -> Floats:
        """The entries of A⁻¹ on the factor's pattern, in the layout (the Takahashi recurrence)."""
        inverse = np.empty(self.layout.length)
        diagonals, borders = self.layout.blocks(inverse)
        front = np.zeros((self.layout.front, self.layout.front))
        for panel in reversed(range(self.layout.panels)):
            reach = self.layout.reaches[panel]
            conditional, gain = self._regression(panel, reach)
            border, borders[panel, :, reach:] = borders[panel, :, :reach], 0.0
            np.matmul(-gain, front[:reach, :reach], out=border)
            diagonals[panel] = conditional - _symmetric(gain @ border.T)
            if panel:
                _admit(front, self.layout.own_slots[panel], diagonals[panel], borders[panel])
        return inverse

    def selected_inverse_derivative(self, direction: Floats) -> Floats:
        """The entries of −A⁻¹ E A⁻¹ on the pattern, by differentiating both sweeps. Overwrites E."""
        diagonals, borders = self.layout.blocks(direction)
        moved = np.zeros((self.layout.front, self.layout.front))
        for panel, own in enumerate(self.layout.own_slots):
            _release(moved, own, diagonals[panel], borders[panel])
            pivot = np.triu(diagonals[panel]) + np.triu(diagonals[panel], 1).T
            conditional, gain = self._regression(panel)
            half = 0.5 * pivot @ gain
            dsyr2k(1.0, (borders[panel] - half).T, gain.T, beta=1.0, c=moved.T, lower=1, overwrite_c=1)
            borders[panel] = conditional @ (borders[panel] - 2 * half)
            diagonals[panel] = -conditional @ pivot @ conditional

        inverse_diagonals, inverse_borders = self.layout.blocks(self.selected_inverse)
        front, moved = np.zeros_like(moved), np.zeros_like(moved)
        for panel in reversed(range(self.layout.panels)):
            own, gain = self.layout.own_slots[panel], self._regression(panel)[1]
            border = -(gain @ moved + borders[panel] @ front)
            diagonals[panel] -= _symmetric(borders[panel] @ inverse_borders[panel].T + gain @ border.T)
            borders[panel] = border
            _admit(moved, own, diagonals[panel], border)
            _admit(front, own, inverse_diagonals[panel], inverse_borders[panel])
        return direction

    def quadratic_forms(self, rows: Sparse) -> Floats:
        """x' A⁻¹ x for each row x. The rows must have been cliques of the layout."""
        layout, inverse = self.layout, self.selected_inverse
        forms = np.zeros(rows.shape[0])
        for start in range(0, len(forms), ROWS_AT_ONCE):
            chunk = slice(start, start + ROWS_AT_ONCE)
            columns, values = to_slots(rows[chunk] if len(forms) > ROWS_AT_ONCE else rows)
            ranks = layout.rank[columns]
            order = (ranks.argsort(axis=1) + np.arange(len(ranks))[:, None] * ranks.shape[1]).T
            ranks, values = ranks.take(order), values.take(order)
            for first, addresses in enumerate(layout.addresses_within(ranks)):
                terms = inverse.take(addresses) * values[first:]
                forms[chunk] += values[first] * (2 * terms.sum(axis=0) - terms[0])
        return forms


def _symmetric(block: Floats) -> Floats:
    return 0.5 * (block + block.T)


def _release(schur: Floats, own: Ints, diagonal: Floats, border: Floats) -> None:
    """Subtract from a panel what earlier ones left for it in the upper triangle, and free its slots."""
    owed = schur.take(own, 0)
    schur[own] = 0.0
    owed += schur.take(own, 1).T
    schur[:, own] = 0.0
    within = owed.take(own, 1)
    diagonal -= within
    np.fill_diagonal(within, 0.0)
    diagonal -= within.T
    owed[:, own] = 0.0
    border -= owed


def _admit(front: Floats, own: Ints, diagonal: Floats, border: Floats) -> None:
    """Put a panel's covariances into its slots. Stale slots do no harm: their gains are zero."""
    rows = border.copy()
    rows[:, own] = diagonal
    front[own] = rows
    front[:, own] = rows.T
