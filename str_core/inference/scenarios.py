"""Two scenarios for a series' latest shock: a spike may start a new level, and a step may end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.data.rows import Rows
from str_core.data.transforms import Transform
from str_core.inference.episodes import effect_of, episodes
from str_core.inference.state import FittedState
from str_core.shocks.changes import likeliest_change
from str_core.shocks.durations import Durations
from str_core.terms.shocks import SAME_TIME

# No interval is wide enough to notice a scenario that is less likely than this.
LEAST_CHANCE = 1e-3
# A level that the last rows have left again counts as if it had lasted this share of its time.
SHARE_OF_AGE_IF_LEFT = 1 / 3
# A spike of fewer rows cannot show whether it is in proportion to the pattern.
ROWS_FOR_A_SHAPE = 3

Alternative = tuple[Floats, Floats]
"""A forecast, and the chance that its scenario holds in each row."""


class Scenarios(NamedTuple):
    """For each future row, on the regression's scale."""

    likelier: Floats
    other: Floats
    chance: Floats
    """That of the `other` scenario, which is at most a half."""
    is_reversed: Bools
    """The rows in which the fit's own scenario is the less likely one."""

    @classmethod
    def of(cls, state: FittedState, rows: Rows, centre: Floats) -> "Scenarios | None":
        """`centre` is the forecast under the fit's own scenario. Of two others, one that is likelier than
        that counts, or else the weightier.
        """
        others = _alternatives(state, rows, centre) if state.has_searched_shocks else ()
        likely = [(other, chance) for other, chance in others if chance.max() >= LEAST_CHANCE]
        if not likely:
            return None
        likely = [one for one in likely if one[1].max() > 0.5] or likely
        # `fmax` skips the rows that lack an input.
        other, chance = max(likely, key=lambda one: one[1].max() * np.fmax.reduce(np.abs(one[0] - centre)))
        wins = chance > 0.5
        return cls(
            np.where(wins, other, centre), np.where(wins, centre, other), np.minimum(chance, 1 - chance), wins
        )


def _alternatives(state: FittedState, rows: Rows, centre: Floats) -> Iterator[Alternative]:
    history, problem = _History(state, rows), state.problem
    if history.spike_rows and problem.halts and problem.halts[-1].end >= history.last - SAME_TIME:
        yield history.if_halt_goes_on()
        return
    if history.spike_rows:
        yield history.if_spike_goes_on(centre)
    if problem.shocks:
        yield history.if_last_move_is_undone(centre)


class _History:
    """The fitted rows in order of time, as they bear on the future `rows`."""

    def __init__(self, state: FittedState, rows: Rows) -> None:
        problem, self._state, self._rows = state.problem, state, rows
        used = np.flatnonzero(problem.weights > 0)
        used = used[np.argsort(problem.rows.ticks[used], kind="stable")]
        self._ticks, self._values = problem.rows.ticks[used], problem.values[used]
        self._errors = self._values - state.at_fitted_rows.total()[used]
        self._is_set_aside = ~(state.estimate.weights[used] > 0)
        self.last = self._ticks[-1]
        # A count's link takes an observed 0 for a half, but an expected value can be 0 itself.
        self._scale = state.transform if state.dispersion is None else Transform(0.0)
        # Rows on the other side belong to another shock, as an outage does beside its backlog.
        self.spike_rows = _trailing(self._is_set_aside & (self._errors * self._errors[-1] >= 0))

    def if_halt_goes_on(self) -> Alternative:
        age = len(np.unique(self._ticks[-_trailing(self._is_set_aside) :]))
        return self._scale.forward(self._state.held_values(self._rows)), self._chance_to_go_on(age)

    def if_spike_goes_on(self, centre: Floats) -> Alternative:
        spike, scale, low = slice(-self.spike_rows, None), self._scale, self._state.bounds[0]
        y, errors = self._values[spike], self._errors[spike]
        chance = self._chance_to_go_on(len(np.unique(self._ticks[spike])))
        if len(y) < ROWS_FOR_A_SHAPE:
            return centre + np.median(errors), chance
        later = slice(len(y) // 2, None)  # The run may have been given an early start.
        quietest = float(scale.inverse(self._values[~self._is_set_aside].min()))
        offset, gain = likeliest_change(scale, low, quietest, y - errors, y, self._state.sigma, later)
        return scale.forward(np.maximum(offset + gain * scale.inverse(centre), low)), chance

    def if_last_move_is_undone(self, centre: Floats) -> Alternative:
        state, errors = self._state, self._errors
        latest = [episode for episode in episodes(state) if episode.shapes.stop][-1]
        first = state.problem.rows.ticks[latest.rows[0]]
        opening, final = effect_of(state, latest, np.array([first, self.last]))
        # Rows that were set aside just before it, at about its level, are a part of it.
        before = int(self._ticks.searchsorted(first))
        is_alike = self._is_set_aside & (np.abs(errors - opening) < abs(opening) / 2)
        age = self.last - self._ticks[before - _trailing(is_alike[:before])] + 1
        if self.spike_rows and -errors[-1] * np.sign(final) > abs(final) / 2:
            age *= SHARE_OF_AGE_IF_LEFT
        return centre - effect_of(state, latest, self._rows.ticks), 1 - self._chance_to_go_on(age)

    def _chance_to_go_on(self, age: float) -> Floats:
        ahead = np.maximum(self._rows.ticks - self.last, 1)
        return Durations.of(self._rows.clock).chance_to_go_on(age, ahead)


def _trailing(marks: Bools) -> int:
    """The number of marked entries at the end."""
    return int(np.logical_and.accumulate(marks[::-1]).sum())
