"""A design with values and weights: the regression that the estimators solve."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from str_core.base.arrays import Bools, Floats, Sparse, median
from str_core.base.errors import InputError
from str_core.base.memory import MOST_SHARED_ROWS, Memo
from str_core.data.rate_noise import Chance
from str_core.data.rows import Rows
from str_core.linalg.rank import dependence
from str_core.regression.design import Binding, Design
from str_core.terms.base import Term
from str_core.terms.shocks import Shock, ShockedTrend

MOST_SHARED, SHARED_ROWS_IN_ALL = 64, 6_000
FEW_COLUMNS = 4
SIZES = ("knots", "nodes", "harmonics")

T = TypeVar("T")


class Scaling(NamedTuple):
    """The problem's y is (value − offset) / scale."""

    offset: float
    scale: float

    @classmethod
    def of(cls, values: Floats, has_trend: bool) -> "Scaling":
        offset = median(values) if has_trend else 0.0
        # Dividing by the largest value first keeps squares from overflowing.
        largest = float(np.abs(centred := values - offset).max())
        scale = largest * math.sqrt(np.square(centred / largest).sum() / len(values)) if largest else 1.0
        return cls(offset, scale)


class Dependence(NamedTuple):
    terms: list[str]
    rows: Bools
    """The rows that would resolve the dependence if they had weight."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the loss of √weights (y − Xβ) plus the penalties. It has a row for every input row."""

    design: Design
    rows: Rows
    columns: Sequence[Sparse]
    """The columns of each block, before centring."""
    matrix: Sparse
    y: Floats
    """(value − offset) / scale, or 0 in rows of weight 0."""
    weights: Floats
    """0 for rows that are left out."""
    offset: float
    scale: float
    known_variance: float | None = None
    """The variance of y at weight 1, if a likelihood fixes it. Otherwise it is estimated."""
    of_columns: Memo = field(default_factory=Memo, repr=False)
    """What does not depend on the weights either, and so outlasts a change of them."""
    shocks: tuple[Shock, ...] = ()
    """The shocks whose sizes are the last coefficients of the trend."""
    halts: tuple[Shock, ...] = ()
    """The long stretches in which the series stood still. They have no coefficient."""
    chance: Chance | None = None
    """For a rate, what chance can do to each row."""
    _memo: Memo = field(default_factory=Memo, init=False, repr=False)

    @classmethod
    def build(cls, terms: Sequence[Term], rows: Rows, values: Floats, weights: Floats) -> "Problem":
        return _without_values(terms, rows, weights, None).with_values(values, rows)

    @classmethod
    def restore(
        cls,
        terms: Sequence[Term],
        rows: Rows,
        values: Floats,
        weights: Floats,
        binding: Binding,
        scaling: Scaling,
    ) -> "Problem":
        """As `build`, but with every choice made as it was when a fit was saved."""
        return _without_values(terms, rows, weights, binding).with_values(values, rows, scaling)

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Computes once for all problems that differ only in their values and λs."""
        return self._memo.get(key, compute)

    def shared_if_short(self, key: Hashable, compute: Callable[[], T]) -> T:
        """As `shared`, for a result that would take much memory for as long as a long series' fit lives."""
        return self.shared(key, compute) if len(self.y) <= MOST_SHARED_ROWS else compute()

    def with_values(
        self, values: Floats, rows: Rows | None = None, scaling: Scaling | None = None
    ) -> "Problem":
        used = self.weights > 0
        offset, scale = scaling or Scaling.of(values[used], self.design.has_trend)
        y = np.where(used, values - offset, 0.0) / scale
        return self._sharing(rows=rows or self.rows, y=y, offset=offset, scale=scale)

    def with_chance(self, chance: Chance | None) -> "Problem":
        return self._sharing(chance=chance)

    def with_open_lambdas(self) -> "Problem":
        """The problem with all its λs left to a search, for when they are meant for another objective."""
        return replace(self, design=self.design.with_lambdas([None] * len(self.design.penalties)))

    @property
    def has_open_lambdas(self) -> bool:
        """Whether any λ that the rows inform is left to a search."""
        pairs = zip(self.design.penalties, self.information, strict=True)
        return any(penalty.fixed is None and information > 0 for penalty, information in pairs)

    @property
    def values(self) -> Floats:
        """y before it was scaled."""
        return self.y * self.scale + self.offset

    def with_shocks(self, shocks: Sequence[Shock], halts: Sequence[Shock] = ()) -> "Problem":
        """This problem, which has no shocks yet, with these."""
        if not shocks:
            return self._sharing(halts=tuple(halts))
        trend = ShockedTrend(self.design.blocks[0], shocks, self.rows)
        design, sizes = self.design.with_trend(trend), trend.parts[1].columns(self.rows)
        columns = [sparse.hstack([self.columns[0], sizes], format="csr"), *self.columns[1:]]
        shocked = replace(self, design=design, columns=columns, matrix=design.matrix(columns))
        return shocked._sharing(shocks=tuple(shocks), halts=tuple(halts), of_columns=Memo())

    def _sharing(self, **changes: Any) -> "Problem":
        problem = object.__new__(Problem)
        vars(problem).update(vars(self), **changes)
        return problem

    def matrix_of(self, blocks: Sequence[int]) -> Sparse:
        """The matrix with only the columns of these blocks."""
        if len(blocks) == len(self.columns):
            return self.matrix
        if len(self.y) > MOST_SHARED_ROWS:
            return self._keeping(blocks)
        return self.of_columns.get(("matrix", *blocks), lambda: self._keeping(blocks))

    def _keeping(self, blocks: Sequence[int]) -> Sparse:
        is_kept = np.zeros(self.design.size, dtype=bool)
        for block in blocks:
            is_kept[self.design.slices[block]] = True
        entries = is_kept[self.matrix.indices]
        pointers = np.append(0, np.cumsum(entries))[self.matrix.indptr].astype(self.matrix.indptr.dtype)
        return Sparse((self.matrix.data[entries], self.matrix.indices[entries], pointers), self.matrix.shape)

    def with_weights(self, weights: Floats) -> "Problem":
        return self if np.array_equal(weights, self.weights) else replace(self, weights=weights)

    @property
    def balanced_penalty_weights(self) -> Floats:
        """For each penalty, the λ² at which its diagonal matches that of X'X. It removes all units."""
        return self.shared(
            "balance",
            lambda: np.where(self.information > 0, self.information, 1.0) / self._diagonal_sums(None),
        )

    @property
    def information(self) -> Floats:
        """For each penalty, the sum of X'X's diagonal over the coefficients that it touches."""
        return self.shared("information", lambda: self._diagonal_sums(self.matrix.power(2).T @ self.weights))

    def _diagonal_sums(self, of_coefficients: Floats | None) -> Floats:
        """Sum these values over the coefficients of each penalty, or with None its own diagonal."""
        parts = self.design.penalty_parts
        diagonal = parts.rows == parts.columns
        values = parts.values[diagonal] if of_coefficients is None else of_coefficients[parts.rows[diagonal]]
        return np.bincount(parts.part[diagonal], values, parts.count_of_parts).astype(float)

    def dependence(self) -> Dependence | None:
        """A combination of unpenalised coefficients that the weighted rows cannot see, if there is one."""
        basis, owner = self.design.null_space
        # Sparse products cost far more than dense ones with a few columns.
        basis = basis.toarray() if basis.shape[1] <= FEW_COLUMNS else basis
        seen, used = self.matrix @ basis, self.weights > 0
        lengths = np.sqrt(((abs(self.matrix) @ abs(basis)) ** 2).T @ used.astype(float))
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
            owners = list(dict.fromkeys(self.design.blocks[i].term.label for i in self.design.null_space[1]))
            raise InputError(
                f"The terms {quoted(owners)} have {free} unpenalised coefficients, so the fit needs at least "
                f"{free + 1} observed rows, and there are {count}. Add data, or remove a term."
                + self._stiffer(owners)
            )
        if (found := self.shared("dependence", self.dependence)) is None:
            return
        if len(found.terms) == 1:
            raise InputError(
                f"The data cannot determine the term {quoted(found.terms)}: some of it touches no observed "
                f"row, or its columns repeat each other. Remove it.{self._stiffer(found.terms)}"
            )
        raise InputError(
            f"The data cannot tell the terms {quoted(found.terms)} apart: one can stand in for the others at "
            f"no cost. Remove one of them.{self._stiffer(found.terms)}"
        )

    def _stiffer(self, labels: Sequence[str]) -> str:
        """A sentence that names the settings by which these terms could be made less free, if any."""
        terms = [block.term for block in self.design.blocks if block.term.label in labels]
        zeros = [
            f"{one.label}.{name}" for one in terms for name in one.penalty_names if getattr(one, name) == 0
        ]
        sizes = [f"{one.label}.{name}" for one in terms for name in SIZES if getattr(one, name, None)]
        ways = [f"put the λ {quoted(zeros)} above 0"] if zeros else []
        ways += [f"reduce {quoted(sizes)}"] if sizes else []
        return f" Or {', or '.join(ways)}." if ways else ""


def _built(terms: Sequence[Term], rows: Rows, weights: Floats, binding: Binding | None) -> Problem:
    design = Design(terms, rows.take(weights > 0), binding)
    columns = [block.columns(rows) for block in design.blocks]
    return Problem(design, rows, columns, design.matrix(columns), np.zeros(len(rows)), weights, 0.0, 1.0)


_recent: dict[Hashable, Problem] = {}
"""A cache of problems without values, with the most recently used last."""
_lock = threading.Lock()


def _without_values(terms: Sequence[Term], rows: Rows, weights: Floats, binding: Binding | None) -> Problem:
    """The series of a fleet mostly have the same timestamps, so they share all work that ignores y and λ."""
    if rows.columns or len(rows) > MOST_SHARED_ROWS:
        return _built(terms, rows, weights, binding)
    local = None if rows.local is None else rows.local.tobytes()
    stamps = (rows.clock, rows.stamps.dtype, rows.time.tobytes(), local, rows.calendars)
    opened = tuple(term.with_open_lambdas() for term in terms)
    key = (opened, stamps, weights.tobytes(), binding)
    with _lock:
        found = _recent.pop(key, None)
    problem = found or _built(opened, rows, weights, binding)
    with _lock:
        _recent[key] = problem
        while (
            sum(len(kept.y) for kept in _recent.values()) > SHARED_ROWS_IN_ALL or len(_recent) > MOST_SHARED
        ):
            del _recent[next(iter(_recent))]
    if opened == tuple(terms):
        return problem
    return problem._sharing(design=problem.design.with_lambdas_of(terms))


def quoted(names: Sequence[Hashable]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} and {last}" if others else last
