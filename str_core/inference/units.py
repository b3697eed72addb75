"""Components in the data's units, for a fit whose terms add up on an internal scale.

The terms are added one after another, and each is credited with the change that it makes to the value: first
the trend and its shifts, then other effects with covariates last, then the seasons from the longest. Seasons
that are still to come are averaged over. So the trend is the mean over the cycles, and each season still sums
to about zero.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.transforms import Transform
from str_core.inference.posterior import Posterior
from str_core.inference.readings import LinearReading, Reading


class Units:
    """What the conversion learns from the `fitted` rows, so that any other rows are converted alike."""

    def __init__(self, transform: Transform, posterior: Posterior, fitted: LinearReading) -> None:
        terms, used = fitted.terms, posterior.estimate.weights > 0
        seasons = [place for place in reversed(range(len(terms))) if terms[place].role == "seasonal"]
        self.transform = transform
        others = [place for place in range(len(terms)) if place not in seasons]
        self.order = (
            sorted(others, key=lambda place: (not terms[place].is_level, terms[place].is_covariate)) + seasons
        )
        # A covariate far from zero leaves the trend far from the data, where the scale means nothing.
        self.centres = np.array(
            [mean[used].mean() * term.is_covariate for term, mean in zip(terms, fitted.means, strict=True)]
        )
        self._variances = {}
        for place in seasons:
            knots, relative = _power_at_knots(posterior, place)
            usual = np.interp(fitted.rows.time[used], knots, relative).mean() or 1.0
            self._variances[place] = knots, relative / usual * fitted.means[place][used].var()

    def reach(self, places: list[int], times: Floats) -> Floats:
        """The standard deviation, around their cycles, of the sum of the seasons among these terms."""
        variances = (
            np.interp(times, *self._variances[place]) for place in places if place in self._variances
        )
        return np.sqrt(sum(variances, np.zeros(len(times))))


def _power_at_knots(posterior: Posterior, place: int) -> tuple[Floats, Floats]:
    """A seasonal block's knots, and the mean square of its pattern at each, up to a factor."""
    block = posterior.design.blocks[place]
    if block.grid is None:
        return np.zeros(1), np.ones(1)
    nodes = block.node_values() @ posterior.estimate.coefficients[posterior.design.slices[place]]
    return np.array(block.grid.knots), np.mean(nodes.reshape(len(block.grid.knots), -1) ** 2, axis=1)


class ReadingInUnits(Reading):
    def __init__(self, linear: LinearReading, units: Units, y: Floats) -> None:
        self._linear, self.terms, self.y = linear, linear.terms, y
        self.means, self.gains = list(linear.means), list(linear.means)
        self._gains_so_far: dict[int, Floats] = {}
        partial, previous = np.full(len(y), units.centres.sum()), np.full(len(y), units.centres.sum())
        for count, place in enumerate(units.order, start=1):
            step = linear.means[place] - units.centres[place]
            is_unknown = np.isnan(step)
            partial = partial + np.where(is_unknown, 0.0, step)
            reach = units.reach(units.order[count:], linear.rows.time)
            value, gain = _averaged(units.transform, partial, reach)
            self.means[place] = np.where(is_unknown, np.nan, value - previous + units.centres[place])
            self.gains[place] = self._gains_so_far[place] = self._gain_of_total = gain
            if count > 1 and self.terms[place].role != "seasonal":
                self.gains[place] = _averaged(units.transform, partial - step / 2, reach)[1]
            previous = value

    @cached_property
    def errors(self) -> list[Floats]:
        pairs = zip([*self.gains, self._gain_of_total], self._linear.errors, strict=True)
        return [gain * error for gain, error in pairs]

    def error_of_sum(self, places: Sequence[int]) -> Floats:
        last = [place for place in self._gains_so_far if place in places][-1]
        return self._gains_so_far[last] * self._linear.error_of_sum(places)


def _averaged(transform: Transform, values: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """The inverse and its derivative, each as the mean of its values at `reach` to either side."""
    if not reach.any():
        return transform.inverse_with_stretch(values)
    inverse, stretch = transform.inverse_with_stretch(np.array([values + reach, values - reach]))
    return (inverse[0] + inverse[1]) / 2, (stretch[0] + stretch[1]) / 2
