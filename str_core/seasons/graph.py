"""The season axis of a surface: a graph whose edges are stretches of a position axis."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, Ints, Sparse, from_slots
from str_core.base.errors import InputError


class Edges(NamedTuple):
    """The edges of a season graph, in order of position."""

    tail: Ints
    head: Ints
    start: Floats
    length: Floats


@dataclass(frozen=True)
class SeasonGraph:
    """`segments` are intervals of positions. Each node lists the positions that count as one point.

    Neighbouring node positions within a segment make a directed edge, so every segment needs a node
    at both ends. A circle is one segment whose ends share a node.
    """

    segments: tuple[tuple[float, ...], ...]
    nodes: tuple[tuple[float, ...], ...]

    @classmethod
    def of(
        cls, segments: Sequence[Sequence[float]], nodes: Sequence[Sequence[float] | float]
    ) -> "SeasonGraph":
        try:
            graph = cls(
                tuple((float(start), float(end)) for start, end in segments),
                tuple(tuple(map(float, np.atleast_1d(node))) for node in nodes),
            )
        except (TypeError, ValueError) as error:
            raise InputError(
                "A season's segments must be (start, end) pairs of numbers, and its nodes lists of positions."
            ) from error
        graph._check()
        return graph

    @classmethod
    def circle(cls, period: float, nodes: int) -> "SeasonGraph":
        inner = np.linspace(0, period, nodes + 1)[1:-1].tolist()
        return cls(((0.0, period),), ((0.0, period), *((position,) for position in inner)))

    @classmethod
    def path(cls, length: float, nodes: int) -> "SeasonGraph":
        return cls(
            ((0.0, length),), tuple((position,) for position in np.linspace(0, length, nodes).tolist())
        )

    def _check(self) -> None:
        ends = np.ravel(sorted(self.segments))
        if len(ends) == 0 or not np.all(np.diff(ends) > 0):
            raise InputError("A season needs segments of positive length that neither overlap nor touch.")
        if len(self.nodes) < 2 or not all(self.nodes):
            raise InputError("A season needs at least two nodes, each with at least one position.")
        positions = np.concatenate(self.nodes)
        if len(np.unique(positions)) < len(positions):
            raise InputError("A season lists one position twice. Give each position to a single node.")
        if len(bare := np.setdiff1d(ends, positions)):
            raise InputError(f"The season has no node at {bare[0]:g}, the end of a segment. Add one there.")
        for position in positions:
            if not any(start <= position <= end for start, end in self.segments):
                raise InputError(f"The season's node at {position:g} lies in no segment. Move or remove it.")

    @cached_property
    def edges(self) -> Edges:
        positions = np.concatenate(self.nodes)
        order = np.argsort(positions)
        node = np.repeat(np.arange(len(self.nodes)), [len(node) for node in self.nodes])[order]
        positions = positions[order]
        inside = ~np.isin(positions[:-1], [end for _, end in self.segments])
        return Edges(node[:-1][inside], node[1:][inside], positions[:-1][inside], np.diff(positions)[inside])

    @property
    def is_circle(self) -> bool:
        return len(self.segments) == 1 and self.edges.tail[0] == self.edges.head[-1]

    @cached_property
    def is_even_circle(self) -> bool:
        """Whether it is a circle whose nodes are evenly spaced and in order."""
        edges = self.edges
        is_even = np.ptp(edges.length) < 1e-9 * edges.length[0] and edges.start[0] == 0
        return bool(self.is_circle and is_even and np.array_equal(edges.tail, np.arange(len(self.nodes))))

    @cached_property
    def node_weights(self) -> Floats:
        """Half the length of the edges that touch each node."""
        edges = self.edges
        return np.bincount(np.concatenate([edges.tail, edges.head]), np.tile(edges.length, 2)) / 2

    def interpolation(self, positions: Floats) -> Sparse:
        """Row i reads node values at `positions[i]`. It is empty where that is NaN."""
        edges = self.edges
        known = ~np.isnan(positions)
        positions = np.where(known, positions, edges.start[0])
        slack = 1e-9
        edge = np.maximum(np.searchsorted(edges.start - slack * edges.length, positions, side="right") - 1, 0)
        fraction = (positions - edges.start[edge]) / edges.length[edge]
        if (outside := np.abs(fraction - 0.5) > 0.5 + 2 * slack).any():
            raise InputError(
                f"The season position {positions[outside][0]:g} lies in none of the segments "
                f"{list(self.segments)}. Correct the position or add a segment for it."
            )
        # Rounding must not couple a row that sits on a node to the next node.
        fraction = np.where(np.abs(fraction - 0.5) > 0.5 - 2 * slack, np.round(fraction), fraction)
        weights = np.column_stack([1 - fraction, fraction]) * known[:, None]
        return from_slots(np.column_stack([edges.tail[edge], edges.head[edge]]), weights, len(self.nodes))

    def slopes(self, norm: int) -> Sparse:
        """The season half of the st penalty: a row for each edge."""
        edges = self.edges
        values = np.outer(edges.length ** (1 / norm - 1), [1.0, -1.0])
        return from_slots(np.column_stack([edges.tail, edges.head]), values, len(self.nodes))

    def curvatures(self, norm: int) -> Sparse:
        """The season half of the ss penalty: a row for each way into a node and out again."""
        edges, count = self.edges, len(self.nodes)
        into, out = np.nonzero(edges.head[:, None] == edges.tail)
        node = edges.head[into]
        before, after = edges.length[into], edges.length[out]
        ways_in, ways_out = np.bincount(edges.head, minlength=count), np.bincount(edges.tail, minlength=count)
        measure = (before / ways_out[node] + after / ways_in[node]) / 2
        values = curve_weights(before, after) * measure[:, None] ** (1 / norm)
        return from_slots(np.column_stack([edges.tail[into], node, edges.head[out]]), values, count)


def curve_weights(before: Floats, after: Floats) -> Floats:
    """Weights of three values, at these spacings, that estimate their second derivative."""
    both = before + after
    return 2 * np.column_stack([1 / (before * both), -1 / (before * after), 1 / (after * both)])
