"""Moves estimates of parts and totals as little as their variances allow, until they add up.

With S the matrix of sums, the parts x minimise Σ (x − p)² / v + Σ (Sx − t)² / w within their bounds. That
is weighted least squares reconciliation (Hyndman, Lee and Wang, 2016). Its solution is x = p + v Sᵀλ, where
(w + S v Sᵀ) λ = t − Sp. Each time has its own variances, and crossed keys would fill in a factor, so λ is
found by conjugate gradients, for many times at once. Totals are then summed from the parts, and so add up
however far the iteration has come.
"""

import numpy as np

from str_core.base.arrays import Bools, Floats, Sparse
from str_core.dimensions.hierarchy import Hierarchy

CELLS_AT_ONCE = 1_000_000
TOLERANCE, MOST_ITERATIONS, MOST_ROUNDS = 1e-13, 500, 20
# A total's variance is at least this share of the sum of its parts', which bounds the condition number.
LEAST_VARIANCE = 1e-4
# An unknown part's variance is this many times that of the most certain of its totals with their other parts.
UNKNOWN_VARIANCE = 1e6


def reconcile(
    hierarchy: Hierarchy, estimates: Floats, variances: Floats, low: Floats, high: Floats
) -> Floats:
    """All arrays are (series, times), with the totals before the parts. Times do not affect each other.

    A total whose estimate is NaN says nothing. Such a part is unknown, and takes up what its totals hold
    beyond their other parts. A part that is in no total at some time has 0 as its estimate and variance.
    """
    sums, count = hierarchy.sums, len(hierarchy.totals)
    copies, found = _copies(sums)[:, None], np.empty(estimates.shape)
    at_once = max(CELLS_AT_ONCE // len(estimates), 1)
    for first in range(0, estimates.shape[1], at_once):
        times = np.s_[:, first : first + at_once]
        parts = _parts(sums, estimates[times], copies * variances[times], low[times], high[times])
        found[times][:count], found[times][count:] = sums @ parts, parts
    return found


def _copies(sums: Sparse) -> Floats:
    """How many series hold the same parts as each. A state with one region must not count twice."""
    marks = np.random.default_rng(0).integers(2**62, size=sums.shape[1], dtype=np.uint64)
    all_marks = np.append(sums.astype(np.uint64) @ marks, marks)
    _, kinds, counts = np.unique(all_marks, return_inverse=True, return_counts=True)
    return counts[kinds].astype(float)


def _parts(sums: Sparse, estimates: Floats, variances: Floats, low: Floats, high: Floats) -> Floats:
    """Series that pass a bound are held on it and the rest is solved again, until no more do."""
    of_totals, of_parts = slice(sums.shape[0]), slice(sums.shape[0], None)
    is_known = np.isfinite(estimates + variances)
    estimates, variances = np.where(is_known, estimates, 0.0), np.where(is_known, variances, 0.0)
    totals, given, speaks = estimates[of_totals], estimates[of_parts], is_known[of_totals]
    noise = np.maximum(variances[of_totals], LEAST_VARIANCE * (sums @ variances[of_parts]))
    doubt = noise + sums @ variances[of_parts] + TOLERANCE * np.abs(totals)
    precision = sums.T @ _ratio(speaks / UNKNOWN_VARIANCE, doubt)
    freedom = np.where(is_known[of_parts], variances[of_parts], _ratio(np.ones(given.shape), precision))
    parts = np.clip(given, low[of_parts], high[of_parts])
    is_held, is_pinned = parts != given, np.zeros(totals.shape, dtype=bool)
    for _ in range(MOST_ROUNDS):
        gaps = totals - sums @ np.where(is_held, parts, given)
        pulls = _solve(sums, noise * ~is_pinned, freedom * ~is_held, gaps, speaks | is_pinned)
        wanted = given + freedom * (sums.T @ pulls)
        before, parts = parts, np.clip(wanted, low[of_parts], high[of_parts])
        is_settled = np.where(is_held, parts == before, parts == wanted).all(axis=0)
        is_held, summed = parts != wanted, sums @ parts
        # Parts that may be negative can take a total past a bound of its own.
        within = np.clip(summed, low[of_totals], high[of_totals])
        passes = ~np.isclose(within, summed, rtol=1e-12, atol=0) & ~is_pinned & is_settled
        if is_settled.all() and not passes.any():
            break
        totals, is_pinned = np.where(passes, within, totals), is_pinned | passes
    return parts


def _solve(sums: Sparse, noise: Floats, freedom: Floats, gaps: Floats, counts: Bools) -> Floats:
    """Solve (noise + S freedom Sᵀ) λ = gaps among the totals that count, with Jacobi's preconditioner."""
    scales = _ratio(counts.astype(float), noise + sums @ freedom)
    found, rest = np.zeros(gaps.shape), gaps
    direction = scales * rest
    size = _dot(rest, direction)
    enough = TOLERANCE**2 * size
    for _ in range(MOST_ITERATIONS):
        if not (is_open := size > enough).any():
            break
        image = noise * direction + sums @ (freedom * (sums.T @ direction))
        step = _ratio(size * is_open, _dot(direction, image))
        found, rest = found + step * direction, rest - step * image
        before, size = size, _dot(rest, scales * rest) * (step > 0)
        direction = scales * rest + _ratio(size, before) * direction
    return found


def _dot(left: Floats, right: Floats) -> Floats:
    """Unlike `sum`, this rounds a time's numbers alike however many times are solved together."""
    return np.cumsum(left * right, axis=0)[-1]


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, np.zeros(above.shape), where=below > 0)
