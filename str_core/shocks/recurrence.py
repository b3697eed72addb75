"""Telling a shock from a part of a season that the fit has missed."""

from collections.abc import Sequence

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.regression.problem import Problem
from str_core.seasons.cycles import period
from str_core.terms.shocks import Shock, columns_of

NEAREST_TURNS = np.array([[-2], [-1], [1], [2]])


def recurs(shocks: Sequence[Shock], problem: Problem, rows: Ints, ticks: Floats, pulls: Floats) -> Bools:
    """Whether each shock comes again, at half its size or more, in two of the nearest turns of a cycle.

    `rows` are the fitted ones in order of time, and `ticks` and `pulls` are theirs.
    """
    found, time, clock = np.zeros(len(shocks), dtype=bool), problem.rows.time[rows], problem.rows.clock
    columns, lasts = columns_of(shocks, ticks), np.array([one.kind in ("step", "slide") for one in shocks])
    starts, ends = np.array([(one.start, one.end) for one in shocks]).T
    for cycle in filter(None, (block.term.whole_cycle for block in problem.design.blocks)):
        steps, wanted = period(cycle, clock) / clock.unit, time + period(cycle, clock) * NEAREST_TURNS
        others = np.minimum(np.searchsorted(time, wanted - clock.unit / 2), len(time) - 1)
        shifted = pulls[others] * (np.abs(time[others] - wanted) <= clock.unit / 2)
        # A lasting shock is also there in the later turns, so only its edge is compared.
        reach = max(steps / 4, 1)
        is_near = (ticks[:, None] >= starts - reach) & (ticks[:, None] < ends + reach)
        own = np.where(lasts, is_near * (columns - 0.5), columns)
        scores = pulls @ own
        found |= (ends - starts < steps / 2) & (np.sum(shifted @ own * scores > scores**2 / 2, axis=0) >= 2)
    return found
