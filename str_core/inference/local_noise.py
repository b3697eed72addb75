"""The noise in the rows that determine an intervention's size.

Most coefficients rest on all the rows, and so on the average noise. An intervention rests on the few around
it, and real noise is louder in some seasons and eras than in others. This is a sandwich estimate (White,
1980), with each row's variance smoothed over its neighbours in time and in each cycle.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from str_core.base.arrays import Floats, Ints
from str_core.inference.phases import step_in_cycle, whole_cycles
from str_core.inference.posterior import Posterior
from str_core.terms.interventions import Intervention

# An era is about this share of the rows.
ERA_SHARE = 1 / 8
MOST_PHASES = 24
# Each local variance is shrunk as if it had this many further rows of average noise.
AVERAGE_ROWS = 3


def variance_ratios(posterior: Posterior) -> tuple[tuple[int, float], ...]:
    """The interventions' coefficients that lie in louder noise than the average, each with that ratio."""
    design = posterior.design
    places = [
        place
        for block, own in zip(design.blocks, design.slices, strict=True)
        if isinstance(block.term, Intervention)
        for place in range(own.start, own.stop)
    ]
    if not places:
        return ()
    solution, used = posterior.solution, np.flatnonzero(posterior.estimate.weights > 0)
    used = used[np.argsort(posterior.problem.rows.time[used], kind="stable")]
    if not (squares := solution.standard_pulls[used] ** 2).any():
        return ()
    variances, ratios = _row_variances(posterior, used, squares / squares.mean()), []
    for place in places:
        influence = solution.precision @ (solution.system.matrix @ posterior.covariances_with(place))
        shares = (solution.system.precision.gather.T @ (influence**2 / solution.precision_diagonal))[used]
        ratios.append((place, float(shares @ variances / shares.sum())))
    return tuple((place, ratio) for place, ratio in ratios if ratio > 1)


def _row_variances(posterior: Posterior, used: Ints, squares: Floats) -> Floats:
    """The product of the mean square in a row's era, and of those at its phase of each cycle."""
    rows, era = posterior.problem.rows.take(used), int(ERA_SHARE * len(used)) | 1
    # Two passes make a triangular kernel, so that the nearest rows count most.
    nearby = uniform_filter1d(uniform_filter1d(squares, era), era)
    variances = (era * nearby + AVERAGE_ROWS) / (era + AVERAGE_ROWS)
    for cycle in whole_cycles(posterior.problem):
        bins = step_in_cycle(cycle, rows, MOST_PHASES)
        means = (np.bincount(bins, squares) + AVERAGE_ROWS) / (np.bincount(bins) + AVERAGE_ROWS)
        variances *= means[bins]
    return variances
