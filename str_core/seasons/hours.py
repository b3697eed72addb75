"""Whether rows a few minutes or seconds apart have a pattern within the hour, such as an hourly job."""

import numpy as np
from scipy import special

from str_core.base.arrays import Floats, normal_scores
from str_core.data.months import HOUR, SECOND
from str_core.data.rows import Rows

# At longer steps the daily pattern has a node for every row, and so holds the hour already.
LONGEST_STEP = 6 * 60 * SECOND
FEWEST_HOURS = 6
# The accepted probability of finding a pattern in noise.
FALSE_PATTERN = 1e-6
# The mean normal score that some place in the hour must reach. A job that runs once a day falls short of it.
LEAST_HEIGHT = 0.3


def differs_within_hour(rows: Rows, values: Floats) -> bool:
    """Test by an analysis of variance over the places in the hour. It needs no fit.

    It uses what is left of each row after the mean of the hour around it and the row before it, so that
    slower cycles and autocorrelation cannot mislead it.
    """
    clock = rows.clock
    if rows.local is None or not clock.is_sub_daily or not SECOND <= clock.step <= LONGEST_STEP:
        return False
    steps, rest = divmod(HOUR, int(clock.step))
    if rest or len(rows) < FEWEST_HOURS * steps:
        return False
    from scipy.ndimage import uniform_filter1d

    order = np.argsort(rows.time, kind="stable")
    values = values[order] / (np.abs(values).max() or 1.0)
    # Rounding error must not be ranked.
    scores = normal_scores(np.round(values - uniform_filter1d(values, steps), 9))
    scores -= scores.mean()
    if not scores.any():
        return False
    fresh = scores[1:] - scores[1:] @ scores[:-1] / (scores @ scores) * scores[:-1]
    place = np.rint((rows.local[order][1:] - clock.phase) / clock.step).astype(np.int64) % steps
    counts = np.maximum(np.bincount(place), 1)
    squares = np.bincount(place, fresh) ** 2 / counts / fresh.var()
    # The sum shows a broad pattern best, and the largest square a single peak.
    chance = min(special.chdtrc(steps, squares.sum()), steps * special.chdtrc(1, squares.max()))
    height = np.abs(np.bincount(place, scores[1:]) / counts).max()
    return bool(chance < FALSE_PATTERN and height > LEAST_HEIGHT)
