"""Terms bound to data and put side by side: the regression that the estimators solve."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from str_core.base.arrays import Bools, Floats, Ints, Sparse, from_slots, placed
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.linalg.determinants import PenaltySum
from str_core.linalg.pencil import Parts
from str_core.linalg.rank import dependence
from str_core.seasons.cycles import period
from str_core.terms.base import Block, Context, Term
from str_core.terms.covariates import StaticCovariate

# A static covariate is centred once its mean is this many of its deviations. Dummies stay sparse.
CENTRING_RATIO = 10
# Longer series gain little from sharing their set-up, and it would stay in memory.
MOST_SHARED_ROWS = 3000

T = TypeVar("T")


class Penalty(NamedTuple):
    block: int
    term: str
    name: str
    fixed: float | None
    """λ, or None if it is to be searched."""


class Design:
    """Blocks run from the trend through the seasons, shortest first, to the effects."""

    def __init__(self, terms: Sequence[Term], rows: Rows) -> None:
        def place(term: Term) -> tuple[int, float]:
            length = 0.0 if term.whole_cycle is None else period(term.whole_cycle, rows.clock)
            return ("trend", "seasonal", "effect").index(term.role), length

        context = Context(rows, tuple(term.whole_cycle for term in terms if term.whole_cycle is not None))
        self.blocks: list[Block] = [term.bind(context) for term in sorted(terms, key=place)]
        bounds = np.cumsum([0, *(block.size for block in self.blocks)]).tolist()
        self.slices = [slice(start, end) for start, end in pairwise(bounds)]
        self.size: int = bounds[-1]
        if self.size == 0:
            raise InputError("Infinite λs leave the model no coefficient. Make one finite, or add a Trend.")
        self.keys = np.concatenate([block.keys for block in self.blocks])
        self.has_trend = self.blocks[0].term.role == "trend"
        self.penalties = [
            Penalty(index, block.term.label, name, getattr(block.term, name))
            for index, block in enumerate(self.blocks)
            for name in block.penalty_names
        ]
        self.centres = np.zeros(self.size)
        """What is subtracted from each column for the sake of conditioning. The trend takes it back."""
        for block, columns in zip(self.blocks, self.slices, strict=True):
            if self.has_trend and isinstance(block.term, StaticCovariate):
                values = block.columns(rows).toarray()
                # A constant column stays as it is, so that its clash with the trend is reported as such.
                distant = np.ptp(values) > 0 and abs(values.mean()) > CENTRING_RATIO * values.std()
                self.centres[columns] = values.mean() * distant

    def centring(self, count: int) -> Sparse:
        columns = np.flatnonzero(self.centres)
        return from_slots(np.tile(columns, (count, 1)), np.tile(self.centres[columns], (count, 1)), self.size)

    def matrix(self, columns: Sequence[Sparse]) -> Sparse:
        """X, from the columns of each block."""
        matrix = sparse.hstack(columns, format="csr")
        return matrix - self.centring(matrix.shape[0]) if self.centres.any() else matrix

    def penalty_rows(self, penalty: Penalty, norm: int = 2) -> Sparse:
        rows = self.blocks[penalty.block].penalty(penalty.name, norm)
        return placed(rows, self.slices[penalty.block].start, self.size)

    @cached_property
    def stacked_penalties(self) -> tuple[Sparse, Ints]:
        """The rows of all squared penalties, and the penalty that each row belongs to."""
        pieces = [self.penalty_rows(penalty) for penalty in self.penalties]
        stacked = sparse.vstack(pieces, format="csr") if pieces else sparse.csr_array((0, self.size))
        return stacked, np.repeat(np.arange(len(pieces)), [piece.shape[0] for piece in pieces])

    @cached_property
    def penalty_parts(self) -> Parts:
        stacked, owner = self.stacked_penalties
        return Parts.of_products(stacked, stacked, owner, len(self.penalties))

    @cached_property
    def penalty_sums(self) -> list[tuple[slice, Ints, PenaltySum]]:
        """For each penalised block: its coefficients, its penalties' numbers, and their sum."""
        owners = np.array([penalty.block for penalty in self.penalties])
        return [
            (self.slices[index], np.flatnonzero(owners == index), block.penalty_sum())
            for index, block in enumerate(self.blocks)
            if block.penalty_names
        ]

    @cached_property
    def null_space(self) -> tuple[Sparse, Ints]:
        """A basis of the coefficients that only data can determine, and the block of each column."""
        bases = [block.null_space() for block in self.blocks]
        widths = [basis.shape[1] for basis in bases]
        starts = np.cumsum([0, *widths])
        pieces = [placed(basis, start, starts[-1]) for basis, start in zip(bases, starts, strict=False)]
        return sparse.vstack(pieces, format="csr"), np.repeat(np.arange(len(bases)), widths)


class Dependence(NamedTuple):
    terms: list[str]
    rows: Bools
    """The rows, in the fit or not, that would resolve it."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the loss of √weights (y − Xβ) plus the penalties. It has a row for every input row."""

    design: Design
    rows: Rows
    columns: Sequence[Sparse]
    """Of each block, uncentred."""
    matrix: Sparse
    y: Floats
    """(value − offset) / scale, and 0 where the weight is."""
    weights: Floats
    """0 for rows that are left out."""
    offset: float
    scale: float
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def build(cls, terms: Sequence[Term], rows: Rows, values: Floats, weights: Floats) -> "Problem":
        """The series of a fleet mostly have the same stamps, so they share all work that ignores y."""
        if rows.columns or len(rows) > MOST_SHARED_ROWS:
            return _without_values(terms, rows, weights).with_values(values)
        local = None if rows.local is None else rows.local.tobytes()
        key = (
            tuple(terms),
            rows.clock,
            str(rows.stamps.dtype),
            rows.time.tobytes(),
            local,
            weights.tobytes(),
        )
        return _recent(_Keyed(key, terms, rows, weights)).with_values(values, rows)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Computes once for all problems that differ only in their values."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def with_values(self, values: Floats, rows: Rows | None = None) -> "Problem":
        used = self.weights > 0
        offset = float(np.median(values[used])) if self.design.has_trend else 0.0
        centred = np.where(used, values - offset, 0.0)
        # Dividing by the largest value first keeps squares from overflowing.
        largest = float(np.abs(centred).max())
        scale = largest * float(np.sqrt(np.mean((centred[used] / largest) ** 2))) if largest else 1.0
        problem = replace(self, rows=rows or self.rows, y=centred / scale, offset=offset, scale=scale)
        object.__setattr__(problem, "_memo", self._memo)
        return problem

    def with_weights(self, weights: Floats) -> "Problem":
        return replace(self, weights=weights)

    @property
    def balanced_weights(self) -> Floats:
        """For each penalty, the λ² at which its diagonal matches that of X'X. It removes all units."""
        return np.where(self.information > 0, self.information, 1.0) / self._diagonal_sums(None)

    @property
    def information(self) -> Floats:
        """For each penalty, the sum of X'X's diagonal over the coefficients that it touches."""
        return self.shared("information", lambda: self._diagonal_sums(self.matrix.power(2).T @ self.weights))

    def _diagonal_sums(self, of_coefficients: Floats | None) -> Floats:
        """Of these values, or else of each penalty's own diagonal."""
        parts = self.design.penalty_parts
        diagonal = parts.rows == parts.columns
        values = parts.values[diagonal] if of_coefficients is None else of_coefficients[parts.rows[diagonal]]
        return np.bincount(parts.part[diagonal], values, parts.count_of_parts).astype(float)

    def dependence(self) -> Dependence | None:
        """A combination of unpenalised coefficients that the weighted rows cannot see, if there is one."""
        basis, owner = self.design.null_space
        seen = self.matrix @ basis
        used = self.weights > 0
        reach = abs(self.matrix) @ abs(basis)
        lengths = np.sqrt(reach.power(2).T @ used.astype(float))
        lengths[lengths == 0] = 1.0
        direction = dependence(seen if used.all() else seen[used], lengths)
        if direction is None:
            return None
        involved = np.unique(owner[np.abs(direction) > 1e-3 * np.abs(direction).max()])
        effect = np.abs(seen @ (direction / lengths))
        return Dependence([self.design.blocks[i].term.label for i in involved], effect > 1e-4 * effect.max())

    def require_identified(self) -> None:
        free, count = self.design.null_space[0].shape[1], np.count_nonzero(self.weights)
        if count <= free:
            owners = dict.fromkeys(self.design.blocks[i].term.label for i in self.design.null_space[1])
            raise InputError(
                f"The terms {quoted(list(owners))} have {free} unpenalised coefficients, so the fit needs at "
                f"least {free + 1} observed rows, and there are {count}. Add data, remove a term, or "
                "penalise it with a λ above 0."
            )
        if (found := self.shared("dependence", self.dependence)) is None:
            return
        if len(found.terms) == 1:
            raise InputError(
                f"The data cannot determine the term {quoted(found.terms)}: some of it touches no observed "
                "row, or its columns repeat each other. Remove it, give it fewer knots or nodes, or penalise "
                "it with a λ above 0."
            )
        raise InputError(
            f"The data cannot tell the terms {quoted(found.terms)} apart: one can stand in for the others at "
            "no cost. Remove one of them, or penalise it with a λ above 0."
        )


def _without_values(terms: Sequence[Term], rows: Rows, weights: Floats) -> Problem:
    design = Design(terms, rows.take(weights > 0))
    columns = [block.columns(rows) for block in design.blocks]
    return Problem(design, rows, columns, design.matrix(columns), np.zeros(len(rows)), weights, 0.0, 1.0)


@dataclass(frozen=True)
class _Keyed:
    key: Hashable
    terms: Sequence[Term] = field(compare=False)
    rows: Rows = field(compare=False)
    weights: Floats = field(compare=False)


@lru_cache(maxsize=4)
def _recent(request: _Keyed) -> Problem:
    return _without_values(request.terms, request.rows, request.weights)


def quoted(names: Sequence[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last
