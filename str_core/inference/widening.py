"""How much less certain the future is than the ordinary rows of the past suggest."""

import numpy as np

from str_core.base.arrays import Floats
from str_core.estimators.base import Estimate
from str_core.regression.problem import Problem
from str_core.robust.spread import robust_scale
from str_core.seasons.cycles import TWO_TURNS, turns_covered

# A shock to come counts as this many variances of one row: about the size from which a past one is found.
# So an interval does not narrow when a movement grows from ordinary into a shock.
VARIANCES_OF_A_SHOCK = 15.0
MOST_FOR_SHOCKS = 2.0
FEWEST_RECENT_ROWS = 6
# The prior odds that the noise has grown at all.
ODDS_OF_GROWTH = 0.01
# In the test for growth, errors count up to this many standard deviations, so that one spike proves nothing.
LARGEST_ERROR = 3.0
# Neighbouring errors are correlated, so they count as this share of a row each.
INDEPENDENT_SHARE = 0.6
# The share of a pattern's variance that is expected not to recur, where it has been seen only once.
ONE_OFF_SHARE = 0.3
# A few rows also leave the noise itself in doubt. With this many, the share is doubled.
FEW_ROWS = 20


def for_future_shocks(shocks: int, rows: int) -> float:
    """The factor on a forecast's standard error, if shocks move the level as often as they have so far."""
    return float(min(1 + VARIANCES_OF_A_SHOCK * shocks / rows, MOST_FOR_SHOCKS) ** 0.5)


def for_recent_noise(errors: Floats, usual: float) -> float:
    """The latest standard deviation of the `errors` over the `usual` one, if it has grown.

    It is the posterior mean over the rows at which the growth may have begun, and over there being none.
    """
    count, scale = len(errors), robust_scale(errors)
    if count < 3 * FEWEST_RECENT_ROWS or not (scale and usual):
        return 1.0
    recent = np.unique(np.geomspace(FEWEST_RECENT_ROWS, count / 2, 16).astype(int))
    sums = np.cumsum(np.minimum((errors[::-1] / scale) ** 2, LARGEST_ERROR**2) + 1e-9)
    later, earlier = sums[recent - 1] / recent, (sums[-1] - sums[recent - 1]) / (count - recent)
    gains = count * np.log(sums[-1] / count) - recent * np.log(later) - (count - recent) * np.log(earlier)
    logs = np.where(
        later > earlier, INDEPENDENT_SHARE * gains / 2 + np.log(ODDS_OF_GROWTH / len(recent)), -np.inf
    )
    chances = np.exp(np.append(logs, 0.0) - max(logs.max(), 0.0))
    # A spread that rests on few rows is itself uncertain, which adds to the variance as in Student's t.
    ratios = [
        max(robust_scale(errors[-rows:]) / usual * (1 + 2 / (INDEPENDENT_SHARE * rows)) ** 0.5, 1.0)
        if chance > 1e-4
        else 1.0
        for rows, chance in zip(recent, chances, strict=False)
    ]
    return float(np.sqrt(chances @ np.square([*ratios, 1.0]) / chances.sum()))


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
