"""Seeded random models, described both to the library and to the dense oracle."""

import math

import numpy as np
import pandas as pd

from str_core import CustomCycle, FlexibleCovariate, Seasonal, SeasonalCovariate, StaticCovariate, Trend
from tests.core.dense import Surface

GRAPHS = {
    "circle": ([[0, 6]], [[0, 6], [1], [2], [3], [4], [5]]),
    "fractional circle": ([[0, 5.37]], [[1.1], [2.5], [4.2], [0, 5.37]]),
    "two nodes": ([[0, 2]], [[0, 2], [1]]),
    "open path": ([[0, 7]], [[0], [1], [3], [4.5], [7]]),
    "circles that meet": ([[0, 4], [10, 14]], [[0, 4, 10, 14], [1], [2], [3], [11], [12.5]]),
    "separate circles": ([[0, 3], [10, 13]], [[0, 3], [1], [2], [10, 13], [11], [12]]),
    "transitions": (
        [[0, 4], [10, 14], [22, 24], [32, 34]],
        [[0, 4, 34], [2, 22], [10, 14, 24], [12, 32], [1], [3], [11], [13], [23], [33]],
    ),
}


def draw(seed, *, regular=False, lambdas=(0, math.inf, "finite", "finite"), graph=None):
    """A frame with `t` and `y`, the library's terms, and the oracle's surfaces in the same order."""
    random = np.random.default_rng(seed)
    count = int(random.integers(90, 140))
    times = np.arange(count, dtype=float) if regular else np.cumsum(random.uniform(0.2, 1.8, count))
    y = 10 + np.sin(times / 15) + random.normal(size=count)
    y[1:-1][random.random(count - 2) < 0.12] = np.nan
    frame = pd.DataFrame({"t": times, "y": y} | {name: random.normal(1, 1, count) for name in "abc"})

    def knots(least, most):
        gaps = np.cumsum([0, *random.uniform(0.5, 1.5, random.integers(least, most) - 1)])
        return (
            [times[0]] if len(gaps) == 1 else [*(times[0] + gaps[:-1] / gaps[-1] * np.ptp(times)), times[-1]]
        )

    def smoothing(*names):
        kinds = [lambdas[random.integers(len(lambdas))] for _ in names]
        values = [math.exp(random.uniform(-1, 3)) if kind == "finite" else kind for kind in kinds]
        return dict(zip(names, values, strict=True))

    def seasonal(column, covariate):
        segments, nodes = GRAPHS[graph or list(GRAPHS)[random.integers(len(GRAPHS))]]
        frame[column] = [random.uniform(*segments[random.integers(len(segments))]) for _ in times]
        surface = Surface(
            knots(1, 6), covariate, segments, nodes, frame[column].to_numpy(), smoothing("tt", "ss", "st")
        )
        return CustomCycle(column, segments, nodes), surface

    ones = np.ones(count)
    trend = Surface(knots(3, 30), ones, lambdas=smoothing("tt"))
    cycle, season = seasonal("p", ones)
    flexible = Surface(knots(2, 7), frame["b"].to_numpy(), lambdas=smoothing("tt"))
    other_cycle, varying = seasonal("q", frame["c"].to_numpy())
    terms = [
        Trend(knots=trend.knots, **trend.lambdas),
        Seasonal(cycle, knots=season.knots, **season.lambdas),
        StaticCovariate("a"),
        FlexibleCovariate("b", knots=flexible.knots, **flexible.lambdas),
        SeasonalCovariate("c", other_cycle, knots=varying.knots, **varying.lambdas),
    ]
    return frame, terms, [trend, season, Surface([0], frame["a"].to_numpy()), flexible, varying]


COLUMNS = ["trend", "seasonal_p", "effect_a", "effect_b", "effect_c_by_q"]


def assert_agrees(fit, dense, tolerance=1e-6):
    table = fit.to_frame(level=95)
    for name, which in [*((name, [index]) for index, name in enumerate(COLUMNS)), ("fitted", range(5))]:
        estimate, error = dense.curve(*which)
        np.testing.assert_allclose(table[name], estimate, atol=tolerance, rtol=tolerance, err_msg=name)
        margin = table[f"{name}_upper"] - table[name]
        np.testing.assert_allclose(
            margin, 1.959963985 * error, atol=tolerance, rtol=10 * tolerance, err_msg=name
        )
    np.testing.assert_allclose([fit.edf, fit.sigma**2], [dense.edf, dense.variance], rtol=10 * tolerance)
