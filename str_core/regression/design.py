"""Terms bound to data and put side by side: the columns and penalties of one regression."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, wraps
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Ints, Sparse, from_slots, placed
from str_core.base.errors import InputError
from str_core.base.memory import Memo
from str_core.data.rows import Rows
from str_core.linalg.determinants import BlockDiagonalSum, Determinant
from str_core.linalg.pencil import Parts
from str_core.seasons.cycles import period
from str_core.terms.base import Block, Context, Grid, Term
from str_core.terms.composite import penalty_sum_of

# A static covariate is centred once its mean is this many of its deviations. Dummies stay sparse.
CENTRING_RATIO = 10

T = TypeVar("T")


class Penalty(NamedTuple):
    block: int
    term: str
    name: str
    fixed: float | None
    """λ, or None if it is to be searched."""


class Binding(NamedTuple):
    """The grids and centres that were chosen for the terms, by label. A saved fit keeps them."""

    grids: tuple[tuple[str, Grid], ...]
    centres: tuple[tuple[str, float], ...]


def _kept(compute: Callable[["Design"], T]) -> "cached_property[T]":
    """A cached property that a design shares with its copies at other λs."""

    @wraps(compute)
    def shared(design: "Design") -> T:
        return design._memo.get(compute.__name__, lambda: compute(design))

    return cached_property(shared)


class Design:
    """Blocks run from the trend through the seasons, shortest first, to the effects.

    With a `saved` binding, the design is the one that a saved fit had, whatever today's rules would choose.
    """

    def __init__(self, terms: Sequence[Term], rows: Rows, saved: Binding | None = None) -> None:
        def place(term: Term) -> tuple[int, float]:
            length = 0.0 if term.whole_cycle is None else period(term.whole_cycle, rows.clock)
            return ("trend", "seasonal", "effect").index(term.role), length

        cycles = tuple(term.whole_cycle for term in terms if term.whole_cycle is not None)
        context = Context(rows, cycles, dict(saved.grids if saved else ()))
        self._arrange([term.bind(context) for term in sorted(terms, key=place)])
        grids = tuple((block.term.label, block.grid) for block in self.blocks if block.grid)
        self.binding = saved or Binding(grids, tuple(self._distant_means(rows)))
        self._centre()

    def _arrange(self, blocks: list[Block]) -> None:
        self._memo, self.blocks = Memo(), blocks
        bounds = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        self.slices = [slice(start, end) for start, end in pairwise(bounds)]
        self.size: int = bounds[-1]
        if self.size == 0:
            raise InputError("Infinite λs leave the model no coefficient. Make one finite, or add a Trend.")
        self.keys = np.concatenate([block.keys for block in blocks])
        self.has_trend = blocks[0].term.role == "trend"
        self.penalties = [
            Penalty(index, block.term.label, name, getattr(block.term, name))
            for index, block in enumerate(blocks)
            for name in block.penalty_names
        ]

    def _centre(self) -> None:
        self.centres = np.zeros(self.size)
        """What is subtracted from each column for the sake of conditioning. The trend takes it back."""
        for label, centre in self.binding.centres:
            self.centres[self.slice_of(label)] = centre

    def with_trend(self, trend: Block) -> "Design":
        """The design with another block for its trend, which has the same penalties."""
        design = object.__new__(Design)
        design._arrange([trend, *self.blocks[1:]])
        design.binding, design.penalties = self.binding, self.penalties
        design._centre()
        return design

    def _distant_means(self, rows: Rows) -> Iterator[tuple[str, float]]:
        for block in self.blocks:
            if self.has_trend and block.term.may_be_centred:
                values = block.columns(rows).toarray()
                # A constant column stays as it is, so that its clash with the trend is reported as such.
                if np.ptp(values) > 0 and abs(values.mean()) > CENTRING_RATIO * values.std():
                    yield block.term.label, float(values.mean())

    def with_lambdas(self, lambdas: Sequence[float | None]) -> "Design":
        """The same columns and penalties, with each λ held at this value, or left to the search if None."""
        design = copy(self)
        pairs = zip(self.penalties, lambdas, strict=True)
        design.penalties = [penalty._replace(fixed=value) for penalty, value in pairs]
        return design

    def with_lambdas_of(self, terms: Sequence[Term]) -> "Design":
        """The design of these terms, which differ from its own only in their positive, finite λs."""
        given = {term.label: term for term in terms}
        design = self.with_lambdas([getattr(given[penalty.term], penalty.name) for penalty in self.penalties])
        design.blocks = list(map(copy, self.blocks))
        for block in design.blocks:
            term = given[block.term.label]
            block.term = replace(block.term, **{name: getattr(term, name) for name in term.penalty_names})
        return design

    def slice_of(self, label: str) -> slice:
        """The coefficients of the term with this label."""
        return self.slices[[block.term.label for block in self.blocks].index(label)]

    def centring(self, count: int) -> Sparse:
        columns = np.flatnonzero(self.centres)
        return from_slots(np.tile(columns, (count, 1)), np.tile(self.centres[columns], (count, 1)), self.size)

    def matrix(self, columns: Sequence[Sparse]) -> Sparse:
        """X, from the columns of each block."""
        matrix = sparse.hstack(columns, format="csr")
        if self.centres.any():
            matrix = matrix - self.centring(matrix.shape[0])
        # SciPy would sort it in place later, and sums in a shared problem would then round differently.
        matrix.sort_indices()
        return matrix

    def penalty_rows(self, penalty: Penalty, norm: int = 2) -> Sparse:
        rows = self.blocks[penalty.block].penalty(penalty.name, norm)
        return placed(rows, self.slices[penalty.block].start, self.size)

    @_kept
    def stacked_penalties(self) -> tuple[Sparse, Ints]:
        """The rows of all squared penalties, and the penalty that each row belongs to."""
        pieces = [self.penalty_rows(penalty) for penalty in self.penalties]
        stacked = sparse.vstack(pieces, format="csr") if pieces else sparse.csr_array((0, self.size))
        return stacked, np.repeat(np.arange(len(pieces)), [piece.shape[0] for piece in pieces])

    @_kept
    def penalty_parts(self) -> Parts:
        stacked, owner = self.stacked_penalties
        return Parts.of_products(stacked, stacked, owner, len(self.penalties))

    @_kept
    def penalty_sum(self) -> BlockDiagonalSum:
        return penalty_sum_of(self.blocks, self.slices)

    def determinant(self, penalty_weights: Floats, coefficients: Floats) -> Determinant:
        """The pseudo-determinant of the penalties of all blocks together."""
        return self.penalty_sum.determinant(penalty_weights, coefficients)

    @_kept
    def null_space(self) -> tuple[Sparse, Ints]:
        """A basis of the coefficients that only data can determine, and the block of each column."""
        bases = [block.null_space() for block in self.blocks]
        widths = [basis.shape[1] for basis in bases]
        starts = np.cumsum([0, *widths])
        pieces = [placed(basis, start, starts[-1]) for basis, start in zip(bases, starts, strict=False)]
        return sparse.vstack(pieces, format="csr"), np.repeat(np.arange(len(bases)), widths)
