"""How far out each row lies, in robust standard deviations.

A row is rated by its remainder, which exposes sustained incidents. Under autocorrelation it is also rated
by how far it stands out from both of its neighbours, which exposes spikes that the remainder's slow swings
would hide. Asking for both sides spares the rows next to a spike or a step.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.groups import Groups
from str_core.data.rate_noise import Chance
from str_core.regression.problem import Problem
from str_core.seasons.cycles import period

# Two thirds of normal values lie within 0.967 standard deviations. Unlike the median, this quantile copes
# with the ties of counts.
SHARE, SHARE_IN_DEVIATIONS = 2 / 3, 0.9674
# Divided by the square root of a group's size, this is twice the standard error of the logarithm of its
# scale.
GROUP_MARGIN = 2.0
FEWEST_GROUP_ROWS = 8
MOST_PHASES = 24
FEWEST_TURNS = 5
ERAS = 4
COMMON_VALUE_SHARE = 0.25
FEWEST_UNCOMMON_ROWS, LEAST_UNCOMMON_SHARE = 4, 0.01
LEAST_SCALE = 1e-6
LEAST_VARIANCE = 0.02
LEAST_CORRELATION = 0.3
FEWEST_LASTING_ROWS = 6
FEWEST_LASTING_TURNS = 3
AWAY, AWAY_SHARE = 2.0, 0.8


def quantile_scale(values: Floats) -> float:
    place = min(int(SHARE * len(values)), len(values) - 1)
    return float(np.partition(np.abs(values), place)[place]) / SHARE_IN_DEVIATIONS


class Observed:
    """The observed rows in order of time, and the groups of them that may have a spread of their own."""

    def __init__(self, problem: Problem) -> None:
        used, clock = np.flatnonzero(problem.weights > 0), problem.rows.clock
        self.rows = used[np.argsort(problem.rows.ticks[used], kind="stable")]
        self.ticks, self.given = problem.rows.ticks[self.rows], problem.weights[self.rows]
        self.lasting = max(FEWEST_LASTING_ROWS, round(1 / clock.step_days) if clock.is_sub_daily else 0)
        """A departure of this many rows at either end of the series is a new level, not an incident."""
        self.phases, self.places, self.eras = self._groups(problem)

    def _groups(self, problem: Problem) -> tuple[list[Groups], list[Groups], Groups | None]:
        """The rows grouped by their phase in each cycle, by their exact place in it, and by their era."""
        count, phases, places = len(self.rows), [], []
        parts = min(MOST_PHASES, count // FEWEST_GROUP_ROWS)
        for positions in self._positions(problem) if parts > 1 else ():
            phases.append(Groups.of(np.searchsorted(np.sort(positions), positions) * parts // count))
            steps = np.rint(np.nan_to_num(positions, nan=-1) / problem.rows.clock.unit)
            places.append(Groups.of(np.unique(steps, return_inverse=True)[1]))
        is_long = count >= 2 * ERAS * FEWEST_GROUP_ROWS
        return phases, places, Groups.of(np.arange(count) * ERAS // count) if is_long else None

    def _positions(self, problem: Problem) -> Iterator[Floats]:
        rows = problem.rows
        for block in problem.design.blocks:
            cycle = block.term.whole_cycle
            if cycle is None or block.season is None:
                continue
            if np.ptp(rows.time[self.rows]) >= FEWEST_TURNS * period(cycle, rows.clock):
                yield np.round(block.season.positions(rows)[self.rows], 6)


class Scales(NamedTuple):
    """The spread to expect in each observed row.

    Busy hours, a late era of a growing series, and the sales of a mostly idle product all vary more than the
    typical row does. Each such group keeps its own scale where that is clearly the larger.
    """

    observed: Observed
    least: float
    """The scale of rounding errors."""
    is_common: Bools
    """The rows that have the series' usual value, if it has one."""
    chance: Chance | None = None
    """For a rate, what chance can do to each row."""

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        observed = problem.shared_if_short("observed", lambda: Observed(problem))
        y = problem.y[observed.rows]
        values, counts = np.unique(y, return_counts=True)
        enough = len(y) - counts.max() >= max(FEWEST_UNCOMMON_ROWS, LEAST_UNCOMMON_SHARE * len(y))
        is_common = (y == values[counts.argmax()]) & enough & (counts.max() >= COMMON_VALUE_SHARE * len(y))
        chance = problem.chance and problem.chance.at(observed.rows, problem.scale)
        return cls(observed, LEAST_SCALE * (quantile_scale(y) or 1.0), is_common, chance)

    def _overall(self, errors: Floats) -> float:
        of_uncommon = quantile_scale(errors[~self.is_common]) if self.is_common.any() else 0.0
        return max(quantile_scale(errors), of_uncommon, self.least)

    def beyond_chance(self, scales: Floats) -> Floats:
        """Raise these scales to what chance alone gives a rate's rows."""
        return scales if self.chance is None else np.maximum(scales, self.chance.far_deviation)

    def by_row(self, errors: Floats) -> Floats:
        scales, eras = np.full(len(errors), self._overall(errors)), self.observed.eras
        if eras is not None:
            # Changes from row to row show that an era is noisy, and are blind to an incident within it.
            changes = errors - np.concatenate([errors[1:2], errors[:-1]])
            grown = scales * (_least_scales(eras, changes) / self._overall(changes))
            scales = np.maximum(scales, np.minimum(grown, _least_scales(eras, errors)))
        for groups in self.observed.phases:
            scales = np.maximum(scales, _least_scales(groups, errors))
        return scales


def _least_scales(groups: Groups, errors: Floats) -> Floats:
    """A lower confidence limit for the scale of each row's group, from its median."""
    scales = groups.in_order(np.abs(errors), (groups.counts - 1) // 2) / 0.6745
    return (scales * np.exp(-GROUP_MARGIN / np.sqrt(groups.counts))).take(groups.labels)


class Outlyingness:
    """Measures how far out each row lies, with scales that are estimated once and held during reweighting.

    `variance` is that of each residual, relative to the remainder's at weight 1. Rows beyond `cutoff` do not
    count as neighbours.
    """

    def __init__(
        self, scales: Scales, residuals: Floats, variance: Floats, cutoff: float, *, correlated: bool
    ) -> None:
        observed = scales.observed
        self._root = np.sqrt(np.maximum(variance, LEAST_VARIANCE / observed.given))
        self.leverages = np.maximum(1 - self._root**2 * observed.given, 0)
        """The leverage of each row that is in the fit, and 0 for the others."""
        errors = residuals / self._root
        self._unit = scales.beyond_chance(scales.by_row(errors))
        self._level = _new_level(errors, self._unit, observed.lasting)
        self._level += _new_level(errors[::-1], self._unit[::-1], observed.lasting)[::-1] * (self._level == 0)
        for places in observed.places:
            self._level += _new_pattern(errors - self._level, self._unit, places)
        self._neighbours: _Neighbours | None = None
        ordinary = np.abs(errors - self._level) < cutoff * self._unit
        if correlated and (correlation := _correlation(errors[ordinary])) > LEAST_CORRELATION:
            self._root_given = np.sqrt(observed.given)
            weighted = residuals * self._root_given
            for _ in range(2):
                self._neighbours = _Neighbours.among(ordinary, observed.ticks, correlation)
                self._step_unit = scales.beyond_chance(scales.by_row(self._neighbours.steps(weighted)[0]))
                # The first and last rows have one side only, so a spike beside them must go first.
                ordinary[1:-1] &= (self._neighbours.spikes(weighted) < cutoff * self._step_unit)[1:-1]

    def sizes(self, residuals: Floats) -> Floats:
        """How far out each row lies, in robust standard deviations."""
        sizes = np.abs((residuals / self._root - self._level) / self._unit)
        if self._neighbours is None:
            return sizes
        return np.maximum(sizes, self._neighbours.spikes(residuals * self._root_given) / self._step_unit)


class _Neighbours(NamedTuple):
    """Arrays of shape (2, rows), for the earlier and the later side."""

    rows: Ints
    correlation: Floats
    present: Bools

    @classmethod
    def among(cls, ordinary: Bools, ticks: Floats, correlation: float) -> "_Neighbours":
        candidates, every = np.flatnonzero(ordinary), np.arange(len(ticks))
        places = np.array([np.searchsorted(candidates, every) - 1, np.searchsorted(candidates, every + 1)])
        present = (places >= 0) & (places < len(candidates))
        rows = candidates[np.clip(places, 0, len(candidates) - 1)]
        return cls(rows, present * correlation ** np.maximum(np.abs(ticks[rows] - ticks), 1), present)

    def steps(self, errors: Floats) -> Floats:
        """What each side fails to predict, scaled to the remainder's variance."""
        return (errors - self.correlation * errors[self.rows]) / np.sqrt(1 - self.correlation**2)

    def spikes(self, errors: Floats) -> Floats:
        steps = self.steps(errors)
        before, after = np.where(self.present, steps, steps[::-1])
        return np.minimum(np.abs(before), np.abs(after)) * (before * after > 0)


def _correlation(errors: Floats) -> float:
    """A robust lag-1 autocorrelation, from sums and differences (Gnanadesikan and Kettenring, 1972)."""
    if len(errors) < 2 * FEWEST_GROUP_ROWS:
        return 0.0
    sums, differences = (quantile_scale(errors[1:] + sign * errors[:-1]) ** 2 for sign in (1, -1))
    return min((sums - differences) / (sums + differences), 0.999) if differences else 0.0


def _new_level(errors: Floats, unit: Floats, lasting: int) -> Floats:
    """Return the running median of the last rows if they have left the fit for good, and 0 elsewhere.

    Rejecting those rows would leave the trend, and every forecast, at a level that the series has left.
    """
    level = np.zeros(len(errors))
    if len(errors) < 3 * lasting:
        return level
    sizes = (errors / unit)[::-1]
    away = np.sign(np.sort(sizes[:lasting])[lasting // 2]) * sizes > AWAY
    length = int(np.argmax(np.cumsum(away - 0.5))) + 1
    if length >= lasting and away[:length].mean() >= AWAY_SHARE:
        level[-length:] = median_filter(errors[-length:], (lasting - 1) | 1, mode="mirror")
    return level


def _new_pattern(errors: Floats, unit: Floats, places: Groups) -> Floats:
    """Apply `_new_level` at each point of a cycle, so that a new seasonal pattern is not rejected."""
    level, turns = np.zeros(len(errors)), np.arange(FEWEST_LASTING_TURNS)
    long_enough = np.flatnonzero(places.counts >= 3 * FEWEST_LASTING_TURNS)
    for direction, ends in ((1, places.counts[long_enough, None] - 1 - turns), (-1, turns)):
        sizes = (errors / unit)[places.slots[long_enough[:, None], ends]]
        for place in long_enough[np.all(sizes * np.sign(sizes[:, :1]) > AWAY, axis=1)]:
            rows = places.slots[place, : places.counts[place]][::direction]
            level[rows] += _new_level(errors[rows], unit[rows], FEWEST_LASTING_TURNS) * (level[rows] == 0)
    return level
