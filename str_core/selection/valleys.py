"""A second search, for a seasonal pattern whose changes the trend has taken up.

A flexible trend with a fixed pattern and a calm trend with a changing pattern are two valleys of the
criterion. A search from the usual start finds the first.
"""

from collections.abc import Callable

import numpy as np

from str_core.base.arrays import Floats
from str_core.selection.search import Minimum
from str_core.selection.space import SearchSpace
from str_core.selection.steps import LONGEST_STEP, Rules

# In log λ². A term that has become this much stiffer has given up some of its movement.
CALMER_BY = 2.0


def better_valley(
    search: Callable[[Floats, Rules], Minimum], space: SearchSpace, found: Minimum, tolerance: float
) -> Minimum:
    """Search again from `found`, with its stiff patterns made flexible, and keep the better minimum."""
    priors, start = space.priors, space.point(found.point[len(found.point) - space.lags :])
    if not (stiff := priors.too_stiff(start, found.point)).any():
        return found
    flexible = priors.are_flexible(found.point)
    again = np.where(flexible, np.maximum(start, found.point), found.point)
    again = space.within(np.where(stiff, priors.second_starts, again))
    on_its_way_back = np.where(stiff, again + 0.8 * LONGEST_STEP, -np.inf)
    other = search(again, space.rules(tolerance)._replace(futile_beyond=on_its_way_back))
    is_better = other.converged and other.value < found.value
    # Unless another term has become less flexible, the flexible pattern has only absorbed part of some shock.
    calmer = flexible & (~priors.are_flexible(other.point) | (other.point > found.point + CALMER_BY))
    return other if is_better and calmer.any() else found
