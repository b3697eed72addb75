"""The components of a series that has stood still for long: its value is the trend, and it has no seasons."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats
from str_core.inference.posterior import Reading


class HaltedReading(Reading):
    """`held` is the value at which the series stood in each row, and NaN where it moved."""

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
