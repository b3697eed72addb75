"""The λ of an absolute penalty on the trend, where the trend may have corners.

REML's trend is smooth, so it explains a sharp fall as one large shock to a very persistent remainder, and
leaves the trend stiff. Only the convex fit can tell a corner from such a remainder. So its own fits are
compared, by an information criterion in which each corner counts as one parameter.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from str_core.base.arrays import Floats

STEP = 2.0
MOST_STEPS = 8
# The count of corners is noisy, so a smaller gain in the criterion is no reason to leave the matched value.
LEAST_GAIN = 3.0
# Stiffer fits lie closer to the matched one, and often beat it by chance. A missed corner gains far more.
LEAST_GAIN_UPWARDS = 20.0
# A bend counts as a corner if its penalty exceeds this share of a row's mean loss. Smaller ones are the
# solver's rounding error.
LEAST_CORNER_COST = 1e-3
TINY = 1e-300


def best_lambda(criterion: Callable[[float], float], matched: float, flexible: float) -> float:
    """`matched`, unless the criterion has a better minimum near `flexible`.

    The criterion can rise between the two, so a descent from `matched` would stop early.
    """
    value = cache(criterion)
    # Larger λs come second. They matter for a quantile loss, which at `flexible` may pass through every row.
    for factor, least_gain in ((1 / STEP, LEAST_GAIN), (STEP, LEAST_GAIN_UPWARDS)):
        best = min(flexible, matched / STEP)
        for _ in range(MOST_STEPS):
            if best * factor >= matched or value(best * factor) > value(best):
                break
            best *= factor
        if value(best) < value(matched) - least_gain:
            return best
    return matched


def information_criterion(residuals: Floats, bend_costs: Floats, power: int) -> float:
    """Hannan and Quinn's criterion for AR(1) noise, with a correction for small samples like AICc's.

    `residuals` are in order of time, and `bend_costs` are the terms of the penalty. The loss is the
    residuals' size to the `power`.
    """
    count, errors = len(residuals), residuals - residuals.mean()
    corners = np.count_nonzero(bend_costs > LEAST_CORNER_COST * np.mean(np.abs(errors) ** power))
    if corners >= count:
        return np.inf
    correlation = max(errors[1:] @ errors[:-1] / (errors @ errors + TINY), 0.0)
    variance = np.mean((errors[1:] - correlation * errors[:-1]) ** 2)
    charge = 2 * max(np.log(np.log(count)), 1.0) * count / (count - corners)
    return float(count * np.log(variance + TINY) + charge * corners)
