"""The sparse matrices of a system. Each is built when first needed, since a short series needs few."""

from functools import cached_property

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Sparse, from_slots, placed, row_of_entry
from str_core.base.errors import InputError
from str_core.linalg.layout import MOST_FACTOR_BYTES
from str_core.linalg.pencil import Parts, Pencil
from str_core.regression.precision_parts import PrecisionParts
from str_core.regression.problem import Problem
from str_core.remainders.base import Precision
from str_core.seasons.cycles import period

MOST_TURNS_SIDE_BY_SIDE = 6


class Matrices:
    """The unknowns are the design's coefficients, followed by any missing remainders."""

    def __init__(self, problem: Problem, precision: Precision) -> None:
        self._problem, self._precision = problem, precision
        self._is_missing = ~precision.is_observed
        self.missing = int(self._is_missing.sum())

    @cached_property
    def matrix(self) -> Sparse:
        """X, on the grid rows."""
        selected = self._precision.selected
        if selected is not None and np.array_equal(selected, np.arange(len(self._problem.y))):
            return self._problem.matrix  # A copy would be a quarter of a long series' memory.
        matrix, missing = self._precision.gather @ self._problem.matrix, self._is_missing
        if self.missing:
            extra = from_slots(
                (np.cumsum(missing) - 1)[:, None], missing[:, None].astype(float), self.missing
            )
            matrix = sparse.hstack([matrix, extra], format="csr")
        # SciPy would sort it in place later, and sums in a shared system would then round differently.
        matrix.sort_indices()
        return matrix

    @cached_property
    def transposed(self) -> Sparse:
        return self.matrix.T

    @cached_property
    def penalty_rows(self) -> Sparse:
        design = self._problem.design
        return placed(design.stacked_penalties[0], 0, design.size + self.missing)

    @cached_property
    def penalty_columns(self) -> Sparse:
        return self.penalty_rows.T

    @cached_property
    def remainder_parts(self) -> PrecisionParts:
        return PrecisionParts(self._precision)

    @cached_property
    def pencil(self) -> Pencil:
        """X'Q[k]X for the remainder's parts, and then D[k]'D[k] for the penalties."""
        problem, keys = self._problem, self._problem.design.keys
        if self.missing:
            rows, order = problem.rows, np.argsort(problem.rows.ticks)
            times = np.interp(self._precision.ticks[self._is_missing], rows.ticks[order], rows.time[order])
            keys = np.concatenate([keys, times])
        parts = Parts.joined([self.remainder_parts.between(self.matrix), problem.design.penalty_parts])
        pencil = Pencil(parts, keys, [problem.matrix], lambda: _keys_by_phase(problem, keys))
        if (needed := 16 * pencil.layout.length) > MOST_FACTOR_BYTES:
            raise InputError(
                f"The model has {len(keys):,} unknowns and would need {needed / 1e9:.0f} GB; the limit is "
                f"{MOST_FACTOR_BYTES / 1e9:.0f} GB. Give its seasonal terms fewer knots or nodes."
            )
        return pencil


def _keys_by_phase(problem: Problem, keys: Floats) -> Floats | None:
    """Order the unknowns by their phase in the longest cycle, so that all its turns are swept together.

    In order of time, the front holds two whole patterns of that cycle. With few turns it is cheaper to hold a
    small part of each pattern, and the other terms once for each turn.
    """
    rows, cycles = problem.rows, [block.term.whole_cycle for block in problem.design.blocks]
    lengths = [period(cycle, rows.clock) for cycle in cycles if cycle is not None]
    if not lengths or np.ptp(rows.time) > MOST_TURNS_SIDE_BY_SIDE * max(lengths):
        return None
    first, matrix = rows.time.min(), problem.matrix
    phases = np.full(len(keys), -1.0)
    np.maximum.at(phases, matrix.indices, ((rows.time - first) % max(lengths))[row_of_entry(matrix)])
    return np.where(phases < 0, keys - first, phases)
