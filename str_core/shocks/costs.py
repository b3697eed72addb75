"""The gain that a shock must bring: a threshold, times the variance of the noise where it starts."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from str_core.base.arrays import Floats, median
from str_core.data.bounds import active_rows, are_sparse_counts
from str_core.robust.outlyingness import Scales, quantile_scale
from str_core.terms.shocks import Shock

# Multiples of the threshold. Steps at neighbouring rows are nearly the same test, and a length is one more
# parameter. The further shapes of a shock's course have a start that is no longer searched for.
OF_A_STEP, WITH_A_LENGTH, OF_A_COURSE = 0.85, 1.2, 0.5
# The noise is also measured in this many rows around each one, and that counts less a margin for chance.
NEARBY_ROWS, NEARBY_MARGIN = 25, 0.67
# A tail is measured where this many rows, or this share of them, lie beyond it.
TAIL_ROWS, TAIL_SHARE = 20, 0.01
LONG_ROWS = 2000
# In standard deviations of the remainder.
USUAL_RANGE = 3.0
# A robust estimate of the noise takes the place of the plain one only where it is this many times smaller.
UNMASKING = 1.3
# y has unit scale, so smaller pulls are rounding error.
LEAST_DEVIATION = 1e-6
LEAST_SHARE_OF_CHANGES = 0.01


def shape_factors(shocks: Sequence[Shock], leniency: float, of_shapes: float) -> Floats:
    """Each shock's multiple of the threshold. All but a lone spike have the further factor `of_shapes`."""
    of_kind = {"spike": WITH_A_LENGTH, "step": OF_A_STEP * leniency}
    gradual = WITH_A_LENGTH * leniency**0.5
    return np.array([1.0 if one.is_one_row else of_shapes * of_kind.get(one.kind, gradual) for one in shocks])


def of_shapes(errors: Floats) -> float:
    """The factor for shocks of several rows. Where large changes are common, one more is no new level."""
    return _tail_weight(errors) ** 2 * of_length(len(errors))


def of_persistence(correlation: float) -> float:
    """The gain of a jump that takes a remainder with this autocorrelation out of its usual range.

    A persistent remainder makes smaller jumps by itself, and works them off again.
    """
    return USUAL_RANGE**2 / (1 - max(correlation, 0.0) ** 2)


def of_length(rows: int) -> float:
    """The longer the series, the larger a shock must be to bend the fit, and the more each test costs."""
    return max(rows / LONG_ROWS, 1) ** 0.5


def least_deviation(values: Floats, residuals: Floats, scale: float) -> float:
    """The least noise that these values can have, on the scale of their problem.

    Sparse counts can seem to have none, but they vary at least as Poisson's do, in whole units. An
    intermittent series has the noise of its active rows. And what a model misses of a curve without noise is
    no shock, as long as it is small beside the curve's own changes.
    """
    counts, least = np.round(values, 6), LEAST_SHARE_OF_CHANGES * median(np.abs(np.diff(values)))
    if are_sparse_counts(counts):
        least = float(np.sqrt(counts.mean() + 1))
    if not (active := active_rows(values)).all():
        least = max(least, median(np.abs(residuals[active])) * scale)
    return max(least / scale, LEAST_DEVIATION)


def relative_spread(errors: Floats, scales: Scales, *, unmasked: bool) -> Floats:
    """The standard deviation around each row, as a multiple of the `errors`' own.

    It may be larger in a cycle's phase, in an era, or nearby. If `unmasked`, it is what it would be without
    shocks: quantiles are blind to spikes, and changes from row to row are blind to steps.
    """
    plain = max(float(np.sqrt(errors @ errors / len(errors))), LEAST_DEVIATION)
    robust = quantile_scale(errors)
    changes = np.abs(np.diff(errors, prepend=errors[1]))
    usual = quantile_scale(changes)
    nearby = median_filter(changes, min(NEARBY_ROWS, len(errors)), mode="mirror") * NEARBY_MARGIN
    spread = np.maximum(scales.by_row(errors), nearby * robust / (median(changes) or np.inf))
    if not unmasked or not robust:
        return np.maximum(spread / plain, 1.0)
    spread = np.maximum(spread, min(UNMASKING * robust, plain)) / plain
    return spread * min(UNMASKING * usual / np.sqrt(2) / robust, 1.0)


def _tail_weight(errors: Floats) -> float:
    """How much heavier than normal the tails of the changes from row to row are."""
    changes = np.diff(errors)
    if (beyond := max(TAIL_ROWS / len(changes), TAIL_SHARE)) > 1 / 3:
        return 1.0
    place = int((1 - beyond) * len(changes))
    tail = np.partition(np.abs(changes), place)[place] / -ndtri(beyond / 2)
    return max(float(tail) / (quantile_scale(changes) or np.inf), 1.0)
