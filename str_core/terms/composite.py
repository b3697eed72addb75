"""A term that is the sum of several blocks, each with coefficients and penalties of its own."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Sparse, placed
from str_core.base.draws import Draws
from str_core.data.rows import Rows
from str_core.linalg.determinants import BlockDiagonalSum, PenaltySum
from str_core.terms.base import Block, Continuation, Prior, Term
from str_core.terms.waves import Waves


class SumBlock(Block):
    """The first part gives the grid and the season, and the span outside which parts are continued."""

    def __init__(self, term: Term, parts: Sequence[Block]) -> None:
        self.term, self.parts = term, parts
        self.span, self.extent = parts[0].span, parts[0].extent
        self.grid, self.season = parts[0].grid, parts[0].season
        self.keys = np.concatenate([np.zeros(0), *(part.keys for part in self.parts)])
        bounds = np.cumsum([0, *(part.size for part in self.parts)]).tolist()
        self.slices = [slice(start, end) for start, end in pairwise(bounds)]
        self._owners = {name: place for place, part in enumerate(self.parts) for name in part.penalty_names}
        self.penalty_names = tuple(self._owners)

    def columns(self, rows: Rows) -> Sparse:
        return sparse.hstack([part.columns(rows) for part in self.parts], format="csr")

    def penalty(self, name: str, norm: int = 2) -> Sparse:
        place = self._owners[name]
        return placed(self.parts[place].penalty(name, norm), self.slices[place].start, self.size)

    def null_space(self) -> Sparse:
        bases = [part.null_space() for part in self.parts]
        starts = np.cumsum([0, *(basis.shape[1] for basis in bases)])
        pieces = [placed(basis, start, starts[-1]) for basis, start in zip(bases, starts, strict=False)]
        return sparse.vstack(pieces, format="csr")

    def penalty_sum(self) -> PenaltySum:
        return penalty_sum_of(self.parts, self.slices)

    def describe_size(self) -> str:
        return " + ".join(part.describe_size() for part in self.parts)

    def columns_due_to_holidays(self, rows: Rows) -> Sparse | None:
        columns = self.parts[0].columns_due_to_holidays(rows)
        return None if columns is None else placed(columns, 0, self.size)

    def node_values(self) -> Sparse:
        return placed(self.parts[0].node_values(), 0, self.size)

    def search_start(self, name: str) -> float:
        return self.parts[self._owners[name]].search_start(name)

    def prior(self, name: str) -> Prior:
        return self.parts[self._owners[name]].prior(name)

    def waves(self, rows: Rows, time_per_row: float) -> Waves | None:
        return self.parts[0].waves(rows, time_per_row)

    def continuation(self, rows: Rows, lambdas: Mapping[str, float]) -> Continuation:
        columns, variances = zip(*(part.continuation(rows, lambdas) for part in self.parts), strict=True)
        return Continuation(sparse.hstack(columns, format="csr"), np.sum(variances, axis=0))

    def draw_changes(
        self, rows: Rows, lambdas: Mapping[str, float], damping: float | None, draws: Draws
    ) -> Floats:
        return np.sum([part.draw_changes(rows, lambdas, damping, draws) for part in self.parts], axis=0)


def penalty_sum_of(blocks: Sequence[Block], slices: Sequence[slice]) -> BlockDiagonalSum:
    """The penalties of blocks that stand side by side, each on its own slice of the coefficients."""
    pairs = zip(blocks, slices, strict=True)
    return BlockDiagonalSum(
        [(own, len(block.penalty_names), block.penalty_sum()) for block, own in pairs if block.penalty_names]
    )
