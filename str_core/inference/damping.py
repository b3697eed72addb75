"""Damping of the trend beyond the data, and across long gaps in it.

The model continues the trend along its last slope, which overshoots whenever that slope was a passing
wiggle. Damping bends the continuation. It leaves the intervals as wide as the model makes them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.rows import Rows
from str_core.estimators.base import Estimate
from str_core.regression.problem import Problem


class DampingRule(NamedTuple):
    """A fit keeps these, so that its forecasts stay as they were when the defaults change."""

    bandwidths: float = 0.5
    """A slope's default lifetime, in bandwidths of the trend. Forecast errors vary little from 0.3 to 1."""
    long_gap: float = 12
    """The length of a long gap, in such lifetimes. Across a shorter gap the penalty interpolates well."""


def as_damping(given: float | None) -> float | None:
    if given is not None and not 0 <= as_number(given) <= 1:
        raise InputError(f"`damping` is the share of the slope kept each step, from 0 to 1, not {given!r}.")
    return None if given is None else as_number(given)


def trend_bend(
    problem: Problem, estimate: Estimate, rows: Rows, damping: float | None, rule: DampingRule
) -> Floats:
    """What to add to the straight continuation, in the units of y.

    A given `damping` is the share of the slope kept each step. By default it is the slope's departure
    from its average over the data that fades, as fast as the fitted trend itself changes course.
    """
    first, last = _extent(problem)
    distance = rows.time - np.clip(rows.time, first, last)
    if damping == 1 or first == last or not distance.any():
        return np.zeros(len(rows))
    at_first, average, at_last = _slopes(problem, estimate, first, last)
    fading = np.where(distance < 0, at_first, at_last)
    if damping is None:
        fading, lifetime = fading - average, rule.bandwidths * _bandwidth(problem, estimate, last - first)
    else:
        lifetime = -rows.clock.unit / math.log(damping) if damping else 0.0
    travelled = -lifetime * np.expm1(-np.abs(distance) / lifetime) if lifetime else 0.0
    return fading * (np.sign(distance) * travelled - distance)


def gap_bend(problem: Problem, estimate: Estimate, rows: Rows, rule: DampingRule) -> Floats:
    """What to add within long gaps, so that the slopes on either side fade into a straight line."""
    fitted, bend = np.sort(problem.rows.time[problem.weights > 0]), np.zeros(len(rows))
    first, last = _extent(problem)
    if first == last or (rows is problem.rows and len(fitted) == len(rows)):
        return bend
    lifetime = rule.bandwidths * _bandwidth(problem, estimate, last - first)
    for gap in np.flatnonzero(np.diff(fitted) > rule.long_gap * lifetime):
        start, end = fitted[gap : gap + 2]
        if (inside := (rows.time > start) & (rows.time < end)).any():
            bend[inside] = _bridge(problem, estimate, rows.time[inside], start, end, lifetime)
    return bend


def _extent(problem: Problem) -> tuple[float, float]:
    fitted = problem.rows.time[problem.weights > 0]
    return problem.design.blocks[0].extent or (fitted.min(), fitted.max())


def _levels(problem: Problem, estimate: Estimate, times: Floats) -> Floats:
    trend = problem.design.blocks[0].without_shocks
    columns = trend.columns(replace(problem.rows.take(np.zeros(len(times), dtype=int)), time=times))
    return columns @ estimate.coefficients[: trend.size] * problem.scale


def _slopes(problem: Problem, estimate: Estimate, start: float, end: float) -> Floats:
    """The trend's slope just after `start`, its average slope, and its slope just before `end`."""
    inset = 1e-7 * (end - start)
    probes = np.array([start + inset, start + 2 * inset, end - 2 * inset, end - inset])
    return np.diff(_levels(problem, estimate, probes)) / np.diff(probes)


def _bridge(
    problem: Problem, estimate: Estimate, times: Floats, start: float, end: float, lifetime: float
) -> Floats:
    at_start, across, at_end = _slopes(problem, estimate, start, end)
    since, until = times - start, end - times
    line = _levels(problem, estimate, np.array([start])) + across * since
    curved = (at_start - across) * since * np.exp(-since / lifetime)
    curved -= (at_end - across) * until * np.exp(-until / lifetime)
    return line + curved - _levels(problem, estimate, times)


def _bandwidth(problem: Problem, estimate: Estimate, span: float) -> float:
    """The bandwidth of the trend's equivalent kernel, or the distance between knots if that is longer."""
    trend = problem.design.blocks[0].without_shocks
    penalty = estimate.penalty_weights[0] if "tt" in trend.penalty_names else 0.0
    information = estimate.weights.sum() / span / estimate.remainder.long_run_variance()
    return max(float(penalty / information) ** 0.25, span / trend.size)
