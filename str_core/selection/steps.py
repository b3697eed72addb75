"""The steps of a bounded trust-region search. Every array has a first axis for a batch of searches.

The criteria are flat at large λ, where a long step lands and stays. So no step moves a log λ² by more
than `LONGEST_STEP`, which SciPy's bounded minimisers cannot promise.
"""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.selection.base import Slope

LONGEST_STEP = 2.5
SHORTEST_STEP = 0.01
# Only a step that expects to gain less than this many tolerances is near enough to the minimum to correct the
# curvature there.
LOCAL_GAIN = 400


class Rules(NamedTuple):
    lower: Floats
    upper: Floats
    tolerance: Floats
    """A search has converged when it expects to gain less than this."""
    futile_beyond: Floats
    """It gives up when its next point lies above these limits in every coordinate."""
    slack: Floats | None = None
    """It also stops where a step within this would gain nearly all that is left."""


class Descent(NamedTuple):
    """Where a search stands, and the step that it would like to try."""

    point: Floats
    value: Floats
    gradient: Floats
    curvature: Floats
    missed: Floats
    """The curvature that the criterion's own has been seen to lack."""
    radius: Floats
    step: Floats
    expected: Floats
    converged: Bools
    is_over: Bools


def first_step(point: Floats, value: Floats, slope: Slope, rules: Rules) -> Descent:
    """Newton steps use the criterion's own curvature. If it has none, they are BFGS steps."""
    gradient, curvature = slope
    if curvature is None:
        sizes = np.abs(gradient) + 0.1 * np.abs(gradient).max(axis=1, keepdims=True)
        curvature = sizes[:, None] * np.eye(gradient.shape[1]) / LONGEST_STEP
    missed, radius = np.zeros(curvature.shape), np.full(len(value), LONGEST_STEP)
    return _proposal(point, value, gradient, curvature, missed, radius, rules, slope.curvature is None)


def next_step(last: Descent, value: Floats, slope: Slope, rules: Rules) -> Descent:
    """Go on from the `value` that the last step found. The `slope` there counts only if that is lower."""
    gain, step, expected, missed = last.value - value, last.step, last.expected, last.missed
    gradient, curvature = slope
    if is_learning := curvature is None:
        curvature = _secant(last.curvature, step, gradient - last.gradient)
    else:
        missed = missed + _missed_curvature(last, expected - gain, expected < LOCAL_GAIN * rules.tolerance)
    radius = np.where(gain > 0.6 * expected, np.minimum(2 * last.radius, LONGEST_STEP), last.radius)
    radius = np.where(gain > 0.25 * expected, radius, np.abs(step).max(axis=1) / 2)
    point = last.point + step
    if not (is_better := gain > 0).all():
        point, value = np.where(is_better[:, None], point, last.point), np.where(is_better, value, last.value)
        gradient = np.where(is_better[:, None], gradient, last.gradient)
        curvature = np.where(is_better[:, None, None], curvature, last.curvature)
    return _proposal(point, value, gradient, curvature, missed, radius, rules, is_learning)


def _proposal(
    point: Floats,
    value: Floats,
    gradient: Floats,
    curvature: Floats,
    missed: Floats,
    radius: Floats,
    rules: Rules,
    is_learning: bool,
) -> Descent:
    below, above, whole = rules.lower - point, rules.upper - point, curvature + missed
    low, high = np.maximum(below, -radius[:, None]), np.minimum(above, radius[:, None])
    step = bounded_steps(gradient, whole, low, high)
    expected = _gains(gradient, whole, step)
    converged = expected < rules.tolerance
    if is_learning:
        # A learnt curvature can be far too large in a direction that has since become flat.
        converged &= -np.vecdot(gradient, np.clip(-np.sign(gradient), below, above)) < 10 * rules.tolerance
    if rules.slack is not None:
        short = bounded_steps(gradient, whole, np.maximum(low, -rules.slack), np.minimum(high, rules.slack))
        converged |= expected - _gains(gradient, whole, short) < rules.tolerance
    converged |= radius < SHORTEST_STEP
    is_over = converged | (point + step > rules.futile_beyond).all(axis=1)
    return Descent(point, value, gradient, curvature, missed, radius, step, expected, converged, is_over)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.vecdot(matrices, vectors[:, None])


def _outer(vectors: Floats, factors: Floats) -> Floats:
    return (factors[:, None] * vectors)[:, :, None] * vectors[:, None]


def _gains(gradient: Floats, curvature: Floats, step: Floats) -> Floats:
    return -np.vecdot(gradient + _times(curvature, step) / 2, step)


def _missed_curvature(last: Descent, shortfall: Floats, is_local: Bools) -> Floats:
    """The extra curvature that would explain why a step gained less than expected."""
    pushed = _times(last.curvature + last.missed, last.step)
    assumed = np.vecdot(last.step, pushed)
    counts = is_local & (assumed > 0) & (0.1 * assumed < shortfall) & (shortfall < np.inf)
    return _outer(pushed, np.divide(2 * shortfall, assumed**2, np.zeros(len(counts)), where=counts))


def _secant(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping where the criterion is not convex."""
    pushed = _times(curvature, step)
    assumed, seen = np.vecdot(step, pushed), np.vecdot(step, change)
    is_curved, nothing = assumed > 0, np.zeros(len(step))
    mix = np.divide(0.8 * assumed, assumed - seen, nothing + 1, where=is_curved & (seen < 0.2 * assumed))
    change = mix[:, None] * change + (1 - mix[:, None]) * pushed
    gained = _outer(change, np.divide(1, np.vecdot(step, change), nothing.copy(), where=is_curved))
    return curvature - _outer(pushed, np.divide(1, assumed, nothing, where=is_curved)) + gained


def bounded_steps(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Minimises g's + s'Hs/2 within a box around zero, by the active-set method."""
    identity = np.eye(gradient.shape[1])
    floor = 1e-9 * (np.abs(curvature).max(axis=(1, 2)) + np.abs(gradient).max(axis=1)) + 1e-300
    curvature = curvature + floor[:, None, None] * identity
    steps = np.linalg.solve(curvature, -gradient[:, :, None])[:, :, 0]
    if not (is_inside := ((low <= steps) & (steps <= high)).all(axis=1)).all():
        cut = ~is_inside if is_inside.any() else slice(None)
        steps[cut] = _along_bounds(gradient[cut], curvature[cut], low[cut], high[cut], steps[cut])
    if not (descends := np.vecdot(gradient, steps) <= 0).all():
        # Rounding has left the curvature indefinite.
        downhill = -gradient / np.maximum(curvature.diagonal(axis1=1, axis2=2), floor[:, None])
        steps = np.where(descends[:, None], steps, np.clip(downhill, low, high))
    return steps


def _along_bounds(
    gradient: Floats, curvature: Floats, low: Floats, high: Floats, free_step: Floats
) -> Floats:
    """Start with the coordinates held that the free step takes out of the box, which is mostly the answer."""
    step = np.minimum(np.maximum(free_step, low), high)
    held, is_open, identity = step != free_step, np.ones(len(step), dtype=bool), np.eye(step.shape[1])
    for _ in range(5 * step.shape[1]):
        free = ~held & is_open[:, None]
        pull = -(gradient + _times(curvature, step)) * free
        among_free = np.where(free[:, None] & free[:, :, None], curvature, identity)
        move = np.linalg.solve(among_free, pull[:, :, None])[:, :, 0]
        room = np.divide(np.where(move > 0, high, low) - step, move, np.ones(step.shape), where=move != 0)
        least = np.minimum(room.min(axis=1, keepdims=True), 1.0)
        step, is_blocked = step + least * move, least < 1
        inward = held * (gradient + _times(curvature, step)) * np.where(high - step < step - low, 1, -1)
        most = inward.max(axis=1, keepdims=True)
        if not (is_open := is_open & (is_blocked | (most > 0))[:, 0]).any():
            break
        held = held ^ np.where(is_blocked, (room == least) & free, (inward == most) & held)
    return np.minimum(np.maximum(step, low), high)
