"""Stepwise regression on a Gram matrix: which of some columns pay for their cost."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats

# A column must keep this share of its information beside the chosen ones. Two that are nearly alike would get
# huge sizes, which cancel in the data but not in a forecast.
LEAST_NOVELTY = 5e-3


class Subset:
    """A least-squares fit on some of the columns. Each change is one step of Goodnight's sweep operator."""

    def __init__(self, gram: Floats, scores: Floats) -> None:
        self._gram, self._scores = gram, scores
        self._table = np.column_stack([gram, scores])
        self._least = LEAST_NOVELTY * gram.diagonal()
        self.chosen: Bools = np.zeros(len(scores), dtype=bool)

    @property
    def sizes(self) -> Floats:
        """The coefficients of the chosen columns."""
        return self._table[self.chosen, -1]

    @property
    def gains(self) -> Floats:
        """How far each column would lower the misfit, or for a chosen one how far it does."""
        pivots = np.abs(self._table.diagonal())
        return self._table[:, -1] ** 2 / np.where(self.chosen | (pivots > self._least), pivots, np.inf)

    def emptied(self) -> "Subset":
        return Subset(self._gram, self._scores)

    @property
    def gain(self) -> float:
        """How far the chosen columns together lower the misfit."""
        return float(self._scores[self.chosen] @ self.sizes)

    def loss(self, costs: Floats) -> float:
        return float(costs[self.chosen].sum()) - self.gain

    def is_new(self, column: int) -> bool:
        """Whether the column can be chosen at all."""
        return bool(self._table[column, column] > 1e-4 * self._least[column])

    def toggle(self, column: int) -> None:
        table, sign = self._table, -1 if self.chosen[column] else 1
        row = table[column] / (pivot := table[column, column])
        table -= np.outer(table[:, column], row)
        table[column], table[:, column], table[column, column] = sign * row, sign * row[:-1], -1 / pivot
        self.chosen[column] ^= True

    def prune(self, costs: Floats) -> None:
        """Drop the chosen columns that do not pay, the weakest first."""
        while (worth := np.where(self.chosen, self.gains / costs, np.inf)).min(initial=np.inf) < 1:
            self.toggle(int(worth.argmin()))

    def improve(
        self, costs: Floats, full: Floats, may_add: Bools, least_gain: float, most: float = np.inf
    ) -> None:
        """Add, drop and exchange columns while that lowers the misfit plus the costs.

        A column is added only if it gains `least_gain`, though it may take another's place with less.
        Some `costs` may be below the `full` ones, but not for a column that replaces one which paid in full.
        """
        for _ in range(4 * len(costs)):
            self.prune(costs)
            profits = self.gains - costs
            exchange = self._best_exchange(costs, full, profits)
            profits[self.chosen | ~may_add | (self.gains < least_gain)] = 0.0
            profits[:] = profits if self.chosen.sum() < most else 0.0
            if max(exchange.profit, profits.max()) <= 1e-3 * costs.min():
                return
            if exchange.profit > profits.max():
                self.toggle(exchange.old)
                self.toggle(exchange.new)
            else:
                self.toggle(int(profits.argmax()))

    def _best_exchange(self, costs: Floats, full: Floats, profits: Floats) -> "_Exchange":
        if not len(old := np.flatnonzero(self.chosen)):
            return _Exchange(0.0, 0, 0)
        rows, pivots = self._table[old], self._table.diagonal()
        loadings = rows[:, :-1] / -pivots[old, None]
        scores, information = self._table[:, -1] + loadings * rows[:, -1:], pivots + loadings * rows[:, :-1]
        gains = scores**2 / np.where(self.chosen | (information <= self._least), np.inf, information)
        of_new = np.where((costs < full)[old, None], costs, full)
        changes = np.where(self.chosen, -np.inf, gains - of_new - profits[old, None])
        place, new = np.unravel_index(changes.argmax(), changes.shape)
        return _Exchange(float(changes[place, new]), int(old[place]), int(new))


class _Exchange(NamedTuple):
    profit: float
    old: int
    new: int
