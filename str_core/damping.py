"""Damping of the trend beyond the data.

The model continues the trend along its last slope, which overshoots whenever that slope was a passing
wiggle. Damping bends the continuation. It leaves the intervals as wide as the model makes them.
"""

import math
from dataclasses import replace

import numpy as np

from str_core.arrays import Floats
from str_core.design import Problem
from str_core.errors import InputError
from str_core.estimators.base import Estimate
from str_core.plain import as_number
from str_core.seasons.rows import Rows

# By default a slope lasts this many of the trend's bandwidths. Errors vary little from 0.3 to 1.
BANDWIDTHS = 0.5


def trend_bend(problem: Problem, estimate: Estimate, rows: Rows, damping: float | None) -> float | Floats:
    """What to add to the straight continuation, in the units of y.

    A given `damping` is the share of the slope kept each step. By default it is the slope's departure
    from its average over the data that fades, as fast as the fitted trend itself changes course.
    """
    if damping is not None and not 0 <= as_number(damping) <= 1:
        raise InputError(f"`damping` is the share of the slope kept each step, from 0 to 1, not {damping!r}.")
    trend, fitted = problem.design.blocks[0], problem.rows.time[problem.weights > 0]
    first, last = trend.span if math.isfinite(trend.span[0]) else (fitted.min(), fitted.max())
    distance = rows.time - np.clip(rows.time, first, last)
    if damping == 1 or first == last or not distance.any():
        return 0.0
    inset = 1e-7 * (last - first)
    probes = np.array([first + inset, first + 2 * inset, last - 2 * inset, last - inset])
    columns = trend.columns(replace(problem.rows.take(np.zeros(4, dtype=int)), time=probes))
    levels = columns @ estimate.coefficients[: trend.size] * problem.scale
    slopes = np.diff(levels) / np.diff(probes)
    fading = np.where(distance < 0, slopes[0], slopes[2])
    if damping is None:
        fading, lifetime = fading - slopes[1], BANDWIDTHS * _bandwidth(problem, estimate, last - first)
    else:
        lifetime = -rows.clock.unit / math.log(max(as_number(damping), 1e-300)) * (as_number(damping) > 0)
    travelled = -lifetime * np.expm1(-np.abs(distance) / lifetime) if lifetime else 0.0
    return fading * (np.sign(distance) * travelled - distance)


def _bandwidth(problem: Problem, estimate: Estimate, span: float) -> float:
    """That of a smoothing spline's equivalent kernel, or the distance between knots if that is longer."""
    trend = problem.design.blocks[0]
    penalty = estimate.penalty_weights[0] if trend.penalty_names else 0.0
    information = estimate.weights.sum() / span / estimate.remainder.long_run_variance()
    return max(float(penalty / information) ** 0.25, span / trend.size)
