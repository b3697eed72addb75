"""The shapes of shocks, and a trend that holds those which move the level."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from str_core.base.arrays import Floats, Sparse, from_dense
from str_core.data.rows import Rows
from str_core.terms.base import Block, ColumnBlock, Context, Continuation, ShortRun
from str_core.terms.composite import SumBlock
from str_core.terms.waves import Wandering

# After this many lifetimes a fade is cut off, which keeps its column sparse.
LIFETIMES = 12
# Times that differ by less than this many steps are the same.
SAME_TIME = 1e-3


class Shock(NamedTuple):
    """A shape of size 1. `start` and `length` are in the steps of `Rows.ticks`.

    A spike is 1 from `start` to `start + length`. A step is 1 from `start` on, and a slide takes `length`
    steps to get there. A fade starts at 1 and has the lifetime `length`. A halt is shaped like a spike.
    """

    kind: str
    start: float
    length: float = 0.0

    @property
    def end(self) -> float:
        return self.start + self.length

    @property
    def is_one_row(self) -> bool:
        return self.kind == "spike" and self.length < 1e-9

    def at(self, ticks: Floats) -> Floats:
        return columns_at([self], ticks)[:, 0]


def columns_of(shocks: Sequence[Shock], ticks: Floats) -> Floats:
    """(rows, shocks), at ticks that never decrease."""
    columns = np.zeros((len(shocks), len(ticks)))
    for column, (kind, start, length) in zip(columns, shocks, strict=True):
        slack = 0.0 if kind == "spike" else SAME_TIME
        first = ticks.searchsorted(start - slack)
        stop = ticks.searchsorted(start + slack + (LIFETIMES if kind == "fade" else 1) * length, "right")
        if kind == "fade":
            column[first:stop] = np.exp((start - ticks[first:stop]) / length)
        elif kind == "slide":
            column[first:stop] = np.minimum((ticks[first:stop] - start + 1) / length, 1)
        else:
            column[first:stop] = 1.0
        if kind in ("step", "slide"):
            column[stop:] = 1.0
    return columns.T


def columns_at(shocks: Sequence[Shock], ticks: Floats) -> Floats:
    """As `columns_of`, at ticks in any order."""
    order = np.argsort(ticks, kind="stable")
    return columns_of(shocks, ticks[order])[np.argsort(order)]


class ShockedTrend(SumBlock):
    """The trend's own coefficients, followed by a free size for each shock."""

    def __init__(self, trend: Block, shocks: Sequence[Shock], rows: Rows) -> None:
        self.shocks, self._trend = tuple(shocks), trend
        labels = [str(shock) for shock in shocks]
        sizes = ColumnBlock(trend.term, labels, self._shapes, Context(rows, (), {}))
        # A level that lasts is coupled to every later row, and to every forecast.
        sizes.keys[[shock.kind != "fade" for shock in shocks]] = math.inf
        super().__init__(trend.term, [trend, sizes])

    def _shapes(self, rows: Rows) -> Sparse:
        return from_dense(columns_at(self.shocks, rows.ticks))

    @property
    def without_shocks(self) -> Block:
        return self._trend

    def wandering(self, time_per_row: float) -> Wandering | None:
        return self._trend.wandering(time_per_row)

    def short_run(self, rows: Rows) -> ShortRun | None:
        return self._trend.short_run(rows)

    def damped(self, rows: Rows, lambdas: Mapping[str, float], damping: float | None) -> Continuation | None:
        if (own := self._trend.damped(rows, lambdas, damping)) is None:
            return None
        return own._replace(columns=sparse.hstack([own.columns, self._shapes(rows)], format="csr"))
