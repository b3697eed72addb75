"""Two scenarios for a series' latest shock: a spike may start a new level, and a step may end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.data.rows import Rows
from str_core.inference.episodes import effect_of, episodes
from str_core.inference.state import FittedState
from str_core.shocks.durations import Durations
from str_core.terms.shocks import SAME_TIME

# No interval is wide enough to notice a scenario that is less likely than this.
LEAST_CHANCE = 1e-3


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
        """`centre` is the forecast under the fit's own scenario. Of two others, the weightier counts."""
        others = _alternatives(state, rows, centre) if state.has_searched_shocks else ()
        likely = [(other, chance) for other, chance in others if chance.max() >= LEAST_CHANCE]
        if not likely:
            return None
        # `fmax` skips the rows that lack an input.
        other, chance = max(likely, key=lambda one: one[1].max() * np.fmax.reduce(np.abs(one[0] - centre)))
        wins = chance > 0.5
        return cls(
            np.where(wins, other, centre), np.where(wins, centre, other), np.minimum(chance, 1 - chance), wins
        )


def _alternatives(state: FittedState, rows: Rows, centre: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The forecast and its chance if the last rows' spike goes on, and if the level's last move is undone."""
    problem, estimate = state.problem, state.estimate
    ticks, used = problem.rows.ticks, problem.weights > 0
    last, durations = ticks[used].max(), Durations.of(rows.clock)
    ahead = np.maximum(rows.ticks - last, 1)
    if (aside := used & (ticks > ticks[estimate.weights > 0].max())).any():
        chance = durations.chance_to_go_on(len(np.unique(ticks[aside])), ahead)
        values = problem.values[aside]
        if problem.halts and problem.halts[-1].end >= last - SAME_TIME:
            yield np.full(len(rows), values[ticks[aside].argmax()]), chance
            return
        yield centre + np.median(values - state.at_fitted_rows.total()[aside]), chance
    if problem.shocks:
        latest = [episode for episode in episodes(state) if episode.shapes.stop][-1]
        effect = effect_of(state, latest, rows.ticks)
        yield centre - effect, 1 - durations.chance_to_go_on(last - ticks[latest.rows[0]] + 1, ahead)
