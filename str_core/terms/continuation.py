"""A surface beyond its knots.

Knots are appended one at a time, at the spacing of the outermost two. Given those before it, each takes
the values that minimise the penalties it adds, and the variance that those penalties imply. So the
trend continues linearly, a seasonal pattern stays nearly as it was, uncertainty grows with distance, and
a forecast does not depend on how far it is asked to reach.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from str_core.base.arrays import Floats, Sparse
from str_core.base.draws import Draws
from str_core.base.errors import InputError
from str_core.terms.axes import SeasonAxis, TimeAxis

MOST_NEW_KNOTS = 200_000


def require_near(knots_away: float) -> None:
    if knots_away > MOST_NEW_KNOTS:
        raise InputError(
            f"A row lies {knots_away:,.0f} knots away from the data, and the limit is {MOST_NEW_KNOTS:,}. "
            "Check its time for a mistyped year, or forecast fewer steps."
        )


def continue_surface(
    time: TimeAxis,
    nodes: SeasonAxis,
    lambdas: Mapping[str, float],
    times: Floats,
    patterns: Sparse,
) -> tuple[Sparse, Floats]:
    """Return the design rows beyond the knots, and the variance added there.

    `patterns` is empty within them.
    """
    size, knots = nodes.size, time.knots
    columns = sparse.csr_array((len(times), len(knots) * size))
    variance = np.zeros(len(times))
    for edge, inner in ((len(knots) - 1, len(knots) - 2), (0, 1)):
        spacing = knots[edge] - knots[inner]
        distance = (times - knots[edge]) / spacing
        rows = np.flatnonzero((distance > 0) & (np.diff(patterns.indptr) > 0))
        if len(rows):
            gains, variance[rows] = _beyond_edge(nodes, lambdas, abs(spacing), distance[rows], patterns[rows])
            places = np.concatenate([knot * size + np.arange(size) for knot in (edge, inner)])
            entries = (np.repeat(rows, 2 * size), np.tile(places, len(rows)))
            columns = columns + sparse.csr_array((gains.ravel(), entries), shape=columns.shape)
    return columns, variance


def draw_changes(
    time: TimeAxis,
    nodes: SeasonAxis,
    lambdas: Mapping[str, float],
    times: Floats,
    patterns: Sparse,
    draws: Draws,
) -> Floats:
    """(rows, paths): how far the surface departs from its expected course after the last knot."""
    spacing = time.knots[-1] - time.knots[-2]
    distance = (times - time.knots[-1]) / spacing
    keep, follow, noise = _next_knot(nodes, lambdas, spacing)
    last = previous = np.zeros((nodes.size, draws.paths))
    changes = np.zeros((len(times), draws.paths))
    for step in range(math.ceil(distance.max())):
        last, previous = keep @ last + follow @ (last - previous) + draws.correlated(noise), last
        rows = np.flatnonzero(np.ceil(distance) == step + 1)
        fraction = (distance[rows] - step)[:, None]
        changes[rows] = fraction * (patterns[rows] @ last) + (1 - fraction) * (patterns[rows] @ previous)
    return changes


def _beyond_edge(
    nodes: SeasonAxis,
    lambdas: Mapping[str, float],
    spacing: float,
    distance: Floats,
    patterns: Sparse,
) -> tuple[Floats, Floats]:
    """Continue beyond one edge.

    The state is the last two knots, and its mean is `gain` times that at the edge.
    """
    size = nodes.size
    interval = np.ceil(distance).astype(np.int64) - 1
    require_near(interval.max())
    keep, follow, noise = _next_knot(nodes, lambdas, spacing)
    gain, covariance = np.eye(2 * size), np.zeros((2 * size, 2 * size))
    gains, variance = np.empty((len(distance), 2 * size)), np.empty(len(distance))
    order = np.argsort(interval, kind="stable")
    bounds = np.searchsorted(interval[order], np.arange(interval.max() + 2))
    dense = patterns.toarray()
    transition = np.block([[keep + follow, -follow], [np.eye(size, 2 * size)]])
    if skipped := int(interval.min()):
        gain, covariance = _after(skipped, transition, linalg.block_diag(noise, np.zeros((size, size))))
    for step in range(skipped, len(bounds) - 1):
        gain, covariance = transition @ gain, transition @ covariance @ transition.T
        covariance[:size, :size] += noise
        if len(rows := order[bounds[step] : bounds[step + 1]]):
            fraction = (distance[rows] - step)[:, None]
            reading = np.hstack([dense[rows] * fraction, dense[rows] * (1 - fraction)])
            gains[rows] = reading @ gain
            variance[rows] = np.sum(reading @ covariance * reading, axis=1)
    return gains, variance


def _after(steps: int, transition: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The gain and covariance after that many knots, by doubling."""
    if steps == 1:
        return transition, noise
    gain, covariance = _after(steps // 2, transition, noise)
    gain, covariance = gain @ gain, gain @ covariance @ gain.T + covariance
    return (
        (transition @ gain, transition @ covariance @ transition.T + noise)
        if steps % 2
        else (gain, covariance)
    )


def _next_knot(
    nodes: SeasonAxis, lambdas: Mapping[str, float], spacing: float
) -> tuple[Floats, Floats, Floats]:
    """next = keep @ last + follow @ (last − previous) + noise; the third is the noise's covariance."""
    tt, ss, st = (lambdas.get(name, 0.0) ** 2 for name in ("tt", "ss", "st"))
    same, nothing = np.eye(nodes.size), np.zeros((nodes.size, nodes.size))
    if st == math.inf:
        return same, nothing, nothing
    if tt == math.inf:
        return same, same, nothing
    if tt == st == 0:
        return same, same if nodes.graph is None else nothing, nothing
    allowed = nodes.kernel(2) if ss == math.inf else same
    bending = tt / spacing**3 * nodes.gram(0)
    shrinking = nothing if ss == math.inf else ss * spacing / 2 * nodes.gram(2)
    precision = bending + shrinking + st / spacing * nodes.gram(1)
    noise = allowed @ linalg.pinvh(allowed.T @ precision @ allowed) @ allowed.T
    return same - noise @ shrinking, noise @ bending, noise
