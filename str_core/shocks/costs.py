"""The gain that a shock must bring: a threshold, times the variance of the noise where it starts."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from str_core.base.arrays import Floats, median
from str_core.robust.outlyingness import Scales, quantile_scale
from str_core.terms.shocks import Shock

# Multiples of the threshold. Steps at neighbouring rows are nearly the same test, and a length is one more
# parameter. The further shapes of a shock's course have a start that is no longer searched for.
OF_A_STEP, WITH_A_LENGTH, OF_A_COURSE = 0.85, 1.2, 0.5
# The noise is also measured in this many rows around each one, and that counts less a margin for chance.
NEARBY_ROWS, NEARBY_MARGIN = 25, 0.67
# A tail is measured where this many rows, or this share of them, lie beyond it.
TAIL_ROWS, TAIL_SHARE = 20, 0.01


def shape_factors(shocks: Sequence[Shock], leniency: float, tail_weight: float) -> Floats:
    """Each shock's multiple of the threshold. Only a lone spike is judged as if the noise were normal."""
    of_kind = {"spike": WITH_A_LENGTH, "step": OF_A_STEP * leniency}
    gradual = WITH_A_LENGTH * leniency**0.5
    return np.array(
        [1.0 if one.is_one_row else tail_weight**2 * of_kind.get(one.kind, gradual) for one in shocks]
    )


def relative_spread(errors: Floats, scales: Scales, least: float) -> Floats:
    """The standard deviation around each row, which is at least `least`.

    It may be larger in a phase of a cycle, in an era, or nearby. Changes from row to row show that a stretch
    is noisy, and are blind to an incident within it.
    """
    changes = np.abs(np.diff(errors, prepend=errors[1]))
    nearby = median_filter(changes, min(NEARBY_ROWS, len(errors)), mode="mirror")
    nearby *= NEARBY_MARGIN * quantile_scale(errors) / (median(changes) or np.inf)
    return np.maximum(np.maximum(scales.by_row(errors), nearby), least)


def tail_weight(errors: Floats) -> float:
    """How much heavier than normal the tails of the changes from row to row are.

    Where large changes are common, one more is no sign of a new level.
    """
    changes = np.diff(errors)
    if (beyond := max(TAIL_ROWS / len(changes), TAIL_SHARE)) > 1 / 3:
        return 1.0
    place = int((1 - beyond) * len(changes))
    tail = np.partition(np.abs(changes), place)[place] / -ndtri(beyond / 2)
    return max(float(tail) / (quantile_scale(changes) or np.inf), 1.0)
