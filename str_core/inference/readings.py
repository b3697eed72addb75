"""The components at some rows, with their standard errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.rows import Rows
from str_core.inference.posterior import Posterior
from str_core.inference.tables import Curve
from str_core.terms.base import Term


class Reading(ABC):
    """The components at some rows, which add up to `y` less the remainder."""

    terms: list[Term]
    y: Floats
    means: list[Floats]
    gains: list[Floats]
    """For each term and row, the derivative of the reported value with respect to the regression's scale."""

    def total(self, role: str | None = None) -> Floats:
        """The sum of the terms in this role, or of all."""
        return self.sum_of(lambda term: role in (None, term.role))

    def sum_of(self, is_wanted: Callable[[Term], bool]) -> Floats:
        pairs = zip(self.terms, self.means, strict=True)
        return sum((mean for term, mean in pairs if is_wanted(term)), np.zeros(len(self.y)))

    @property
    @abstractmethod
    def errors(self) -> list[Floats]:
        """The standard errors of each term, and then of their sum. They are computed when first asked for."""

    @abstractmethod
    def error_of_sum(self, places: Sequence[int]) -> Floats:
        """The standard error of the sum of two or more terms."""

    def curve_of(self, is_wanted: Callable[[Term], bool]) -> Curve:
        places = [place for place, term in enumerate(self.terms) if is_wanted(term)]
        if len(places) > 1:
            return Curve(self.sum_of(is_wanted), self.error_of_sum(places))
        return Curve(self.sum_of(is_wanted), self.errors[places[0]] if places else np.zeros(len(self.y)))

    @property
    def curves(self) -> list[Curve]:
        return [Curve(*pair) for pair in zip([*self.means, self.total()], self.errors, strict=True)]


class LinearReading(Reading):
    """The components on the scale of the regression."""

    def __init__(self, posterior: Posterior, rows: Rows, y: Floats, damping: float | None) -> None:
        self._posterior, self.rows, self.y = posterior, rows, y
        self.terms = [block.term for block in posterior.design.blocks]
        self.parts = posterior.components(rows, damping)
        self.means = [posterior.mean(part) for part in self.parts]
        self.gains = [np.ones(len(y))] * len(self.parts)
        self._of_sums: dict[tuple[int, ...], Floats] = {}

    @property
    def smoothed(self) -> "LinearReading":
        """This reading with the trend's short-run wandering left to the remainder."""
        return self._without_short_run or self

    @cached_property
    def _without_short_run(self) -> "LinearReading | None":
        if (short_run := self._posterior.design.blocks[0].short_run(self.rows)) is None:
            return None
        reading, trend = copy(self), self.parts[0]._replace(less=short_run)
        reading.parts = [trend, *self.parts[1:]]
        reading.means = [self._posterior.mean(trend), *self.means[1:]]
        reading._of_sums = {}
        vars(reading).pop("errors", None)
        return reading

    @cached_property
    def errors(self) -> list[Floats]:
        return self._posterior.standard_errors([*self.parts, self._posterior.total(self.parts)], self.rows)

    def error_of_sum(self, places: Sequence[int]) -> Floats:
        if (key := tuple(places)) not in self._of_sums:
            total = self._posterior.total([self.parts[place] for place in places])
            [self._of_sums[key]] = self._posterior.standard_errors([total], self.rows)
        return self._of_sums[key]


class HaltedReading(Reading):
    """Where a series has stood still for long, its value is the trend, and it has no seasons.

    `held` is that value in each row, and NaN where the series moved.
    """

    def __init__(self, moving: Reading, held: Floats) -> None:
        self._moving, self._moves = moving, np.isnan(held)
        self.terms, self.y, self.gains = moving.terms, moving.y, moving.gains
        trend, *others = moving.means
        self.means = [np.where(self._moves, trend, held), *(mean * self._moves for mean in others)]

    @cached_property
    def errors(self) -> list[Floats]:
        return [error * self._moves for error in self._moving.errors]

    def error_of_sum(self, places: Sequence[int]) -> Floats:
        return self._moving.error_of_sum(places) * self._moves
