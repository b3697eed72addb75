"""Telling a shock from a part of a season that the fit has missed."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.regression.problem import Problem
from str_core.robust.outlyingness import quantile_scale
from str_core.seasons.cycles import period
from str_core.terms.shocks import Shock, columns_of

NEAREST_TURNS = np.array([[-2], [-1], [1], [2]])
# In standard deviations of the noise.
CLEAR = 2.5


class _Turns(NamedTuple):
    """A cycle's length in steps, and for each row the same place in the nearest turns, as (turns, rows)."""

    steps: float
    others: Ints
    is_seen: Bools

    def shifted(self, pulls: Floats) -> Floats:
        return pulls[self.others] * self.is_seen

    def is_echoed(self, starts: Ints, scores: Floats, echoes: Floats) -> Bools:
        """Whether half of a score comes again in two of those turns, or in the only one that there is."""
        needed = np.clip(self.is_seen[:, starts].sum(axis=0), 1, 2)
        return np.sum(echoes * scores > scores**2 / 2, axis=0) >= needed


class Recurrence:
    """`rows` are the fitted ones in order of time, and `ticks` and all pulls are theirs."""

    def __init__(self, problem: Problem, rows: Ints, ticks: Floats) -> None:
        self._ticks, self._cycles = ticks, list(_turns(problem, rows))

    def of_shocks(self, shocks: Sequence[Shock], pulls: Floats, unexplained: Floats) -> Bools:
        """Whether each shock, as the `pulls` show it, recurs in some cycle of the `unexplained` pulls."""
        ticks, found = self._ticks[:, None], np.zeros(len(shocks), dtype=bool)
        starts, ends = np.array([(one.start, one.end) for one in shocks]).T
        is_slide, is_step = (np.array([one.kind == kind for one in shocks]) for kind in ("slide", "step"))
        columns = columns_of(shocks, self._ticks)
        firsts = np.asarray(np.searchsorted(self._ticks[:-1], starts))
        for turns in self._cycles:
            # A shock that lasts is also there in the later turns, so only its onset is compared.
            reach, is_long = max(turns.steps / 4, 1), ends - starts >= turns.steps / 2
            is_near = (ticks >= starts - reach) & (ticks < starts + is_slide * (ends - starts) + reach)
            own = np.where(lasts := is_step | is_slide | is_long, is_near * (columns - 0.5), columns)
            # A gentle onset says nothing either way.
            scores, noise = pulls @ own, quantile_scale(pulls) * np.linalg.norm(own, axis=0)
            is_telling = (~lasts | (np.abs(scores) > CLEAR * noise)) & ~(is_slide & is_long)
            found |= is_telling & turns.is_echoed(firsts, scores, turns.shifted(unexplained) @ own)
        return found

    def of_rows(self, places: Ints, pulls: Floats) -> Bools:
        """As `of_shocks`, for spikes at these places."""
        found = np.zeros(len(places), dtype=bool)
        for turns in self._cycles:
            found |= turns.is_echoed(places, pulls[places], turns.shifted(pulls)[:, places])
        return found


def _turns(problem: Problem, rows: Ints) -> Iterator[_Turns]:
    time, clock = problem.rows.time[rows], problem.rows.clock
    for cycle in filter(None, (block.term.whole_cycle for block in problem.design.blocks)):
        wanted = time + period(cycle, clock) * NEAREST_TURNS
        others = np.minimum(np.searchsorted(time, wanted - clock.unit / 2), len(time) - 1)
        yield _Turns(
            period(cycle, clock) / clock.unit, others, np.abs(time[others] - wanted) <= clock.unit / 2
        )
