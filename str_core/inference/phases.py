"""A model's cycles, and the step of each that a row falls on."""

import numpy as np

from str_core.base.arrays import Ints
from str_core.data.rows import Rows
from str_core.regression.problem import Problem
from str_core.seasons.cycles import Cycle, phase, steps_per_turn


def whole_cycles(problem: Problem) -> list[Cycle]:
    return [block.term.whole_cycle for block in problem.design.blocks if block.term.whole_cycle is not None]


def step_in_cycle(cycle: Cycle, rows: Rows, most: int | None = None) -> Ints:
    """A cycle of more than `most` steps is cut into that many bins."""
    steps = max(round(steps_per_turn(cycle, rows.clock)), 1)
    count = min(steps, most or steps)
    return np.rint(phase(cycle, rows) * count).astype(int) % count
