"""Values that are not flagged however unexpected they are, because the model could not have known of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.data.months import DAY, weekdays
from str_core.data.rows import Rows
from str_core.monitoring.baseline import Scale
from str_core.monitoring.departures import COLLAPSED_SHARE, short_of_collapse
from str_core.monitoring.journal import Batch, Journal, positions, stamps_at
from str_core.monitoring.sequential import Inputs

# Where the pattern is not known yet, only a value this many times too large or too small is flagged.
GROSS_FACTOR = 5
# An effect that has not been seen, such as a first holiday, may leave as little as this share.
LEAST_LEFT_BY_AN_EFFECT = 0.5
# An earlier value shows a pattern that the model lacks if it is this many standard deviations from expected.
TELLING_IN_SDS = 2.0
LONGEST_HOLIDAY = 2


class WarmUp(NamedTuple):
    """The time in which a series has not yet shown its week, or its year, twice.

    `born` is the position of its first row, and `turn` the length of that cycle in positions.
    """

    born: float
    turn: float


class Allowances:
    """Widens the `lowest` and `highest` of some rows, whose `expected` values need only be rough."""

    def __init__(self, inputs: Inputs, expected: Floats, scale: Scale, limits: tuple[float, float]) -> None:
        self.inputs, self._expected, self._scale, self._limits = inputs, expected, scale, limits

    def allow(
        self,
        rows: Bools,
        lowest: Floats | float = np.inf,
        highest: Floats | float = -np.inf,
        *,
        is_departure: bool = True,
    ) -> None:
        """Rows in which a departure is allowed for do not count towards a run."""
        self.inputs = self.inputs._replace(
            lowest=np.minimum(self.inputs.lowest, np.where(rows, lowest, np.inf)),
            highest=np.maximum(self.inputs.highest, np.where(rows, highest, -np.inf)),
            is_allowed_for=self.inputs.is_allowed_for | (rows & is_departure),
        )

    def allow_all_but_gross(self, rows: Bools, usual: Floats, least_left: float = 1 / GROSS_FACTOR) -> None:
        """`usual` has the low and the high end of the values so far."""
        expected, forward = self._scale.transform.inverse(self._expected), self._scale.forward
        # Ratios mean nothing without a natural zero, so the range of the data is used instead.
        if self._scale.low == 0:
            lowest, highest = least_left * expected, GROSS_FACTOR * np.maximum(expected, usual[1])
        else:
            lowest, highest = (expected + side * GROSS_FACTOR * np.ptp(usual) for side in (-1, 1))
        self.allow(rows, forward(lowest), forward(highest))

    def allow_like(self, rows: Bools, then: Floats, known: Batch) -> None:
        """Allow the normal range around the values that the series had at the positions `then`."""
        # Months differ in length, so the nearest row is taken.
        nearest = np.rint(np.interp(then, known.at, np.arange(len(known.at)))).astype(int)
        earlier, unit = self._scale.forward(known.values[nearest]), self.inputs.unit
        is_known = rows & (then >= known.at[0]) & ~np.isnan(earlier)
        distance = np.where(is_known, (earlier - self._expected) / unit, 0.0)
        # The level may yet move away from a value that now looks ordinary.
        self.allow(is_known, earlier - unit, earlier + unit, is_departure=False)
        self.allow(distance > TELLING_IN_SDS, highest=earlier + self._limits[0] * unit)
        reach = np.minimum(self._limits[1] * unit, short_of_collapse(earlier, self._scale.floor))
        self.allow(distance < -TELLING_IN_SDS, lowest=earlier - reach)

    def has_been_alive(self, then: Floats, at: Floats, known: Batch, usual: Floats) -> Bools:
        """For each row, whether any value since `then` has kept a fair share of even the `usual` low end."""
        if (low := self._scale.low) == -np.inf:
            return np.ones(len(at), dtype=bool)
        counts = np.append(0, np.cumsum(known.values - low > COLLAPSED_SHARE * (usual[0] - low)))
        return counts[known.at.searchsorted(at)] > counts[known.at.searchsorted(then)]

    def allow_anniversaries(self, at: Floats, past: Journal, level: float) -> None:
        """Allow daily rows the brief departure of a year before, by date or by weekday. It may be a holiday.

        An outage is never allowed.
        """
        residuals, unit = past.residuals, self.inputs.unit
        sides = np.nan_to_num(residuals.error / residuals.unit) * ~residuals.barred
        sides = (sides > self._limits[0] / 2) * 1 - (sides < -self._limits[1] / 2)
        stretch = np.cumsum(np.diff(sides, prepend=0) != 0)
        sides *= np.bincount(stretch)[stretch] <= LONGEST_HOLIDAY
        least = self._scale.forward(self._scale.bottom + self._scale.height(self._expected) / GROSS_FACTOR)
        least = np.where(self._scale.low > -np.inf, least, -np.inf)
        dates = positions(stamps_at(at, np.dtype("M8[us]")) - pd.DateOffset(years=1))
        for then in (dates, at - 52 * 7 * DAY, at - 53 * 7 * DAY):
            rows = past.rows.find(then)
            growth = self.inputs.loading * (level - residuals.level[rows])
            earlier = self._scale.forward(past.rows.values[rows]) + growth
            side = np.where(rows >= 0, sides[rows], 0)
            self.allow(side > 0, highest=earlier + self._limits[0] / 2 * unit)
            self.allow(side < 0, lowest=np.maximum(earlier - self._limits[1] / 2 * unit, least))


def last_sundays(at: Floats, rows: Rows) -> Floats:
    """The positions of the same time of day on the Sunday before. A holiday is often like it."""
    return at - DAY * (weekdays(rows.wall("A holiday") // DAY) + 1)
