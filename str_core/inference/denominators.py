"""The denominators to expect of rows that have none, such as those of a forecast."""

from collections.abc import Sequence

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.inference.phases import step_in_cycle
from str_core.seasons.cycles import Cycle, period, steps_per_turn

RECENT_TURNS, FEWEST_RECENT_ROWS = 8, 24


def usual_denominators(sample: Sample, cycles: Sequence[Cycle], rows: Rows) -> Floats:
    """The recent denominators at each row's place in the longest cycle that has shown that place twice.

    Their mean is harmonic, since the variance goes with one over the denominator.
    """
    clock, known = sample.rows.clock, np.flatnonzero(sample.denominators > 0)
    known = known[np.argsort(sample.rows.time[known], kind="stable")]
    past, inverses = sample.rows.take(known), 1 / sample.denominators[known]
    if clock.has_calendar:
        # Traffic has these cycles even if the rate has not.
        cycles = ["day", "week"] if clock.step_days <= 1 else ["year"]
    usual = np.full(len(rows), inverses[-FEWEST_RECENT_ROWS:].mean())
    for cycle in sorted(cycles, key=lambda cycle: period(cycle, clock)):
        if (length := round(steps_per_turn(cycle, clock))) < 2:
            continue
        is_recent = past.time > past.time[-1] - RECENT_TURNS * period(cycle, clock)
        places, wanted = step_in_cycle(cycle, past)[is_recent], step_in_cycle(cycle, rows)
        counts, sums = (np.bincount(places, one, length)[wanted] for one in (None, inverses[is_recent]))
        usual = np.divide(sums, counts, usual, where=counts >= 2)
    return 1 / usual
