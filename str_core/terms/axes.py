"""The two axes of a surface. Each penalty is the Kronecker product of one operator from either."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy import linalg

from str_core.base.arrays import Floats, Ints, Sparse, from_dense, from_slots
from str_core.linalg.determinants import Eigenbasis
from str_core.seasons.graph import SeasonGraph, curve_weights

Order: TypeAlias = Literal[0, 1, 2]

DERIVATIVES: dict[str, tuple[Order, Order]] = {"tt": (2, 0), "ss": (0, 2), "st": (1, 1)}
"""The order of each penalty's derivative along time and along the season."""


@dataclass(frozen=True, eq=False)
class TimeAxis:
    knots: Floats
    """A single knot makes a pattern that does not change."""
    span: float
    data_end: float | None = None
    """The time of the last row, where anchored knots may reach beyond it."""

    @cached_property
    def weights(self) -> Floats:
        """Half the length of the intervals that touch each knot."""
        if len(self.knots) == 1:
            return np.array([self.span])
        return np.convolve(np.diff(self.knots), [0.5, 0.5])

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """As columns: the knot that starts each time's interval, and the fraction of that interval passed."""
        left = np.clip(np.searchsorted(self.knots, times, side="right") - 1, 0, len(self.knots) - 2)
        return left[:, None], ((times - self.knots[left]) / np.diff(self.knots)[left])[:, None]

    def operator(self, order: Order, norm: int) -> Sparse:
        count, gaps = len(self.knots), np.diff(self.knots)
        if order == 0:
            values = self.weights[:, None] ** (1 / norm)
        elif order == 1:
            values = np.outer(gaps ** (1 / norm - 1), [1.0, -1.0])
        else:
            values = curve_weights(gaps[:-1], gaps[1:]) * self.weights[1:-1, None] ** (1 / norm)
        return from_slots(np.arange(len(values))[:, None] + np.arange(order + 1), values, count)

    def stiffness(self) -> Floats:
        """The matrix of the integral of a curve's squared slope."""
        slopes = self.operator(1, 2).toarray()
        return slopes.T @ slopes

    def mass(self, times: Floats) -> Floats:
        """The matrix of the sum of a curve's squares at these times."""
        count = len(self.knots)
        if count == 1:
            return np.array([[float(len(times))]])
        place = np.interp(times, self.knots, np.arange(count))
        left = np.minimum(place.astype(int), count - 2)
        after = place - left
        diagonal = np.bincount(left, (1 - after) ** 2, count) + np.bincount(left + 1, after**2, count)
        beside = np.diag(np.bincount(left, (1 - after) * after, count - 1), 1)
        return (np.diag(diagonal) + beside + beside.T).astype(float)

    def constant(self) -> Sparse:
        return from_dense(np.ones((len(self.knots), 1)))

    def changes(self, *, linear: bool) -> Sparse:
        """The columns that, added to `constant`, span the straight lines or else all functions of time."""
        count = len(self.knots)
        if linear and count > 1:
            return from_dense((2 * (self.knots - self.knots[0]) / self.span - 1)[:, None])
        return from_slots(
            np.arange(-1, count - 1)[:, None], (np.arange(count) > 0)[:, None].astype(float), count - 1
        )


class SeasonAxis:
    """Node values are `basis @ coefficients`, which builds the sum-to-zero constraint in.

    Without a graph there is one node and no constraint, which makes a surface a curve in time.
    """

    def __init__(self, graph: SeasonGraph | None, copies: tuple[int, ...]) -> None:
        self.graph = graph
        self.basis = from_dense(np.ones((1, 1)) if graph is None else _zero_sum_basis(graph, copies))
        self.size = self.basis.shape[1]
        self._operators: dict[tuple[Order, int], Sparse] = {}
        self._grams: dict[Order, Floats] = {}
        self._kernels: dict[Order, Floats] = {}

    def operator(self, order: Order, norm: int) -> Sparse:
        if (order, norm) not in self._operators:
            self._operators[order, norm] = self._on_nodes(order, norm) @ self.basis
        return self._operators[order, norm]

    def _on_nodes(self, order: Order, norm: int) -> Sparse:
        if self.graph is None:
            return from_dense(np.ones((int(order == 0), 1)))
        if order == 0:
            return from_dense(np.diag(self.graph.node_weights ** (1 / norm)))
        return self.graph.slopes(norm) if order == 1 else self.graph.curvatures(norm)

    def gram(self, order: Order) -> Floats:
        if order not in self._grams:
            rows = self.operator(order, 2).toarray()
            self._grams[order] = rows.T @ rows
        return self._grams[order]

    @cached_property
    def eigenbasis(self) -> Eigenbasis:
        """That of the patterns' curvature relative to their slope."""
        return Eigenbasis.of(self.gram(2), self.gram(1), self.kernel(2).shape[1])

    @cached_property
    def harmonics(self) -> tuple[Ints, np.ndarray, np.ndarray]:
        """On an even circle: the harmonics that patterns may hold, and two matrices with a row for each.

        The first takes coefficients to complex amplitudes. The second holds each harmonic's coefficients.
        """
        basis = self.basis.toarray()
        sums = np.fft.rfft(basis, axis=0)
        numbers = np.flatnonzero(np.abs(sums).max(axis=1) > 1e-9)
        return numbers, sums[numbers] / len(basis), np.linalg.solve(basis.T @ basis, sums[numbers].T).T

    def kernel(self, order: Order) -> Floats:
        """The null space of an operator: patterns with no slope (order 1), or with no curvature (order 2)."""
        if order not in self._kernels:
            if self.graph is not None and self.graph.is_circle:
                self._kernels[order] = np.zeros((self.size, 0))
            elif len(rows := self.operator(order, 2).toarray()):
                scale = abs(self._on_nodes(order, 2)).max() * abs(self.basis).max()
                _, values, directions = linalg.svd(rows)
                self._kernels[order] = directions[np.count_nonzero(values > 1e-11 * scale) :].T
            else:
                self._kernels[order] = np.eye(self.size)
        return self._kernels[order]


@lru_cache(maxsize=16)
def season_axis(graph: SeasonGraph | None, copies: tuple[int, ...] = ()) -> SeasonAxis:
    """`copies` says how often each shorter cycle repeats in this one. Their patterns are excluded from it."""
    return SeasonAxis(graph, copies)


def _zero_sum_basis(graph: SeasonGraph, copies: tuple[int, ...]) -> Floats:
    """A sparse basis of zero-sum patterns: differences of neighbouring nodes, or of successive turns."""
    weights = graph.node_weights
    count = len(weights)
    if any(turns % copies[0] for turns in copies):
        return linalg.null_space(np.vstack([np.tile(np.eye(count // turns), turns) for turns in copies]))
    stride = count // copies[0] if copies else 1
    differences = np.eye(count, count - stride) - np.eye(count, count - stride, -stride)
    return differences * (weights.mean() / weights)[:, None]
