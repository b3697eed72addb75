"""Reconciliation of plain arrays, against the dense formula and a bounded least squares solver."""

import numpy as np
from scipy.optimize import lsq_linear

from str_core.dimensions.hierarchy import Hierarchy
from str_core.dimensions.reconciliation import reconcile

CROSSED = Hierarchy.of(["a", "b"], [(a, b) for a in range(4) for b in range(3)], True)


def summing(hierarchy):
    return np.vstack([hierarchy.sums.toarray(), np.eye(len(hierarchy.parts))])


def drawn(hierarchy, level=10.0, times=6):
    random = np.random.default_rng(0)
    sizes = np.append(hierarchy.sums.sum(axis=1), np.ones(len(hierarchy.parts)))[:, None]
    variances = sizes * random.lognormal(0, 1, (len(sizes), times))
    return random.normal(level * sizes, np.sqrt(variances)), variances


def solved(hierarchy, estimates, variances, low=-np.inf, high=np.inf):
    return reconcile(hierarchy, estimates, variances, low + 0 * variances, high + 0 * variances)


def test_it_is_weighted_least_squares_at_each_time():
    (estimates, variances), matrix = drawn(CROSSED), summing(CROSSED)
    for found, given, variance in zip(
        solved(CROSSED, estimates, variances).T, estimates.T, variances.T, strict=True
    ):
        weighed = matrix.T / variance
        np.testing.assert_allclose(found, matrix @ np.linalg.solve(weighed @ matrix, weighed @ given), 1e-10)


def test_within_bounds_it_is_the_constrained_optimum():
    (estimates, variances), matrix = drawn(CROSSED, level=0.3, times=30), summing(CROSSED)
    found = solved(CROSSED, estimates, variances, low=0.0)
    assert found.min() == 0
    for own, given, error in zip(found.T, estimates.T, variances.T**0.5, strict=True):
        best = lsq_linear(matrix / error[:, None], given / error, (0, np.inf), "bvls").x
        np.testing.assert_allclose(own, matrix @ best, atol=1e-8)


def test_a_total_keeps_its_own_bound_when_its_parts_have_none():
    estimates, variances = drawn(CROSSED, level=-0.2)
    low = np.where(np.arange(len(estimates)) == 0, 0.0, -np.inf)[:, None]
    assert solved(CROSSED, estimates, variances)[0].min() < -1
    assert solved(CROSSED, estimates, variances, low)[0].min() > -1e-10


def test_a_total_that_repeats_another_does_not_count_twice():
    parts = [("x", "one", purpose) for purpose in "ab"]
    keys = ["state", "region", "purpose"]
    once, twice = (Hierarchy.of(keys, parts, totals) for totals in ([["state"]], [["state"], ["region"]]))
    estimates = np.array([[12.0], [12.0], [3.0], [6.0]])
    np.testing.assert_allclose(solved(twice, estimates, np.ones((4, 1)))[:, 0], [11, 11, 4, 7])
    np.testing.assert_allclose(solved(once, estimates[1:], np.ones((3, 1)))[:, 0], [11, 4, 7])


def test_an_unknown_part_does_not_drag_its_totals_down_or_the_others_up():
    truth = summing(CROSSED) @ np.full((12, 1), 100.0)
    estimates = truth.copy()
    estimates[[1, -1]] = np.nan
    np.testing.assert_allclose(solved(CROSSED, estimates, np.ones(truth.shape), low=0.0), truth, atol=0.01)


def test_a_time_has_the_same_bits_whatever_is_solved_with_it():
    estimates, variances = drawn(CROSSED, level=0.3, times=20)
    together = solved(CROSSED, estimates, variances, low=0.0)
    for time in np.arange(20)[:, None]:
        alone = solved(CROSSED, estimates[:, time], variances[:, time], low=0.0)
        np.testing.assert_array_equal(alone, together[:, time])


def test_a_hundred_thousand_parts_under_crossed_keys_reach_the_optimum():
    pairs = np.random.default_rng(0).integers(4999, size=(100_000, 2))
    hierarchy = Hierarchy.of(["a", "b"], dict.fromkeys(map(tuple, pairs.tolist())), True)
    estimates, variances = drawn(hierarchy, times=2)
    pulls, count = (solved(hierarchy, estimates, variances) - estimates) / variances, len(hierarchy.totals)
    assert count == 9999
    np.testing.assert_allclose(hierarchy.sums.T @ pulls[:count] + pulls[count:], 0, atol=1e-7)
