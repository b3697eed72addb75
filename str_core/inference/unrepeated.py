"""The doubt about a seasonal pattern that the data has shown less than twice."""

import numpy as np

from str_core.estimators.base import Estimate
from str_core.regression.problem import Problem
from str_core.seasons.cycles import TWO_TURNS, turns_covered

# The share of a pattern's variance that is expected not to recur, where it has been seen only once.
ONE_OFF_SHARE = 0.3
# A few rows also leave the noise itself in doubt. With this many, the share is doubled.
FEW_ROWS = 20


def unrepeated_variance(problem: Problem, estimate: Estimate) -> float:
    """The variance to add to future rows, relative to the remainder's.

    Where a cycle has not repeated, the fit cannot tell its pattern from what happened in that turn alone.
    The remainder then says too little about how far the next turn will differ.
    """
    used, variance = problem.weights > 0, 0.0
    rows, design = problem.rows.take(used), problem.design
    for block, columns, own in zip(design.blocks, problem.columns, design.slices, strict=True):
        cycle = block.term.whole_cycle
        if cycle is not None and (turns := turns_covered(cycle, rows)) < TWO_TURNS:
            pattern = (columns @ estimate.coefficients[own] * np.sqrt(problem.weights))[used]
            variance += ONE_OFF_SHARE * min(2 - turns, 1) * float(pattern.var())
    variance *= 1 + FEW_ROWS / len(rows)
    return variance / estimate.variance if estimate.variance else 0.0
