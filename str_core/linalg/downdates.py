"""The inverse of A − U M⁻¹U' for a few columns U, from a factor of A (the Woodbury identity)."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.linalg.dense import TooInaccurate
from str_core.linalg.sweep import Factor

# M − U'A⁻¹U is a difference, and must keep this share of M.
LEAST_LEFT = 1e-3
ROWS_AT_ONCE = 10_000


class Downdated:
    """The inverse is A⁻¹ + RR', for a matrix R as wide as U."""

    def __init__(self, whole: "Factor | Downdated", columns: Floats, middle: Floats) -> None:
        self._whole, self._root, self._change = whole, columns, 0.0
        if len(middle):
            solved = whole.solve(columns)
            lower, failed = dpotrf(middle - columns.T @ solved, lower=1)
            if failed or np.any(lower.diagonal() ** 2 < LEAST_LEFT * middle.diagonal()):
                raise TooInaccurate
            self._root = np.ascontiguousarray(solve_triangular(lower, solved.T, lower=True).T)
            self._change = 2 * np.log(lower.diagonal()).sum() - np.linalg.slogdet(middle)[1]

    @property
    def log_determinant(self) -> float:
        return self._whole.log_determinant + float(self._change)

    def solve(self, right: Floats) -> Floats:
        return self._whole.solve(right) + self._root @ (self._root.T @ right)

    def inverse_block(self, unknowns: Ints) -> Floats:
        return self._whole.inverse_block(unknowns) + self._root[unknowns] @ self._root[unknowns].T

    def quadratic_forms(self, rows: Sparse) -> Floats:
        return self._whole.quadratic_forms(rows) + self.added_forms(rows)

    def added_forms(self, rows: Sparse) -> Floats:
        """x'RR'x for each row x."""
        forms = np.zeros(rows.shape[0])
        for first in range(0, len(forms), ROWS_AT_ONCE):
            moves = (rows[first : first + ROWS_AT_ONCE] if len(forms) > ROWS_AT_ONCE else rows) @ self._root
            forms[first : first + ROWS_AT_ONCE] = np.vecdot(moves, moves)
        return forms
