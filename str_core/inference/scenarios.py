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
# A level that the last rows have left again counts as if it had lasted this share of its time.
SHARE_OF_AGE_IF_LEFT = 1 / 3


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


def _alternatives(state: FittedState, rows: Rows, centre: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The forecast and its chance if the last rows' spike goes on, and if the level's last move is undone."""
    problem, estimate = state.problem, state.estimate
    ticks, used = problem.rows.ticks, problem.weights > 0
    last, durations = ticks[used].max(), Durations.of(rows.clock)
    ahead = np.maximum(rows.ticks - last, 1)
    rows_used = np.flatnonzero(used)[np.argsort(ticks[used], kind="stable")]
    is_kept, errors = (
        estimate.weights[rows_used] > 0,
        (problem.values - state.at_fitted_rows.total())[rows_used],
    )
    # Rows on the other side belong to another shock, as an outage does beside its backlog.
    if count := _trailing(~is_kept & (errors * errors[-1] >= 0)):
        chance = durations.chance_to_go_on(len(np.unique(ticks[rows_used[-count:]])), ahead)
        if problem.halts and problem.halts[-1].end >= last - SAME_TIME:
            chance = durations.chance_to_go_on(
                len(np.unique(ticks[rows_used[-_trailing(~is_kept) :]])), ahead
            )
            yield np.full(len(rows), problem.values[rows_used[-1]]), chance
            return
        yield centre + np.median(errors[-count:]), chance
    if problem.shocks:
        latest = [episode for episode in episodes(state) if episode.shapes.stop][-1]
        first, (opening, final) = (
            ticks[latest.rows[0]],
            effect_of(state, latest, ticks[[latest.rows[0], rows_used[-1]]]),
        )
        # Rows that were set aside just before it, at about its level, are a part of it.
        before = int(np.searchsorted(ticks[rows_used], first))
        is_alike = ~is_kept & (np.abs(errors - opening) < abs(opening) / 2)
        age = last - ticks[rows_used[before - _trailing(is_alike[:before])]] + 1
        if count and -errors[-1] * np.sign(final) > abs(final) / 2:
            age *= SHARE_OF_AGE_IF_LEFT
        yield centre - effect_of(state, latest, rows.ticks), 1 - durations.chance_to_go_on(age, ahead)


def _trailing(marks: Bools) -> int:
    """The number of marked entries at the end."""
    return int(np.logical_and.accumulate(marks[::-1]).sum())
