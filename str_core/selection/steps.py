"""The steps of a bounded trust-region search.

The criteria are flat at large λ, where a long step lands and stays. So no step moves a log λ² by more
than `LONGEST_STEP`, which SciPy's bounded minimisers cannot promise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from str_core.base.arrays import Floats
from str_core.selection.base import Slope

LONGEST_STEP = 2.5
SHORTEST_STEP = 0.01
# Only a step that expects to gain less than this many tolerances is near enough to the minimum to correct the
# curvature there.
LOCAL_GAIN = 400


class Rules(NamedTuple):
    lower: Floats
    upper: Floats
    tolerance: float
    """A search has converged when it expects to gain less than this."""
    futile_beyond: Floats
    """It gives up when its next point lies above these limits in every coordinate."""
    slack: Floats | None = None
    """It also stops where a step within this would gain nearly all that is left."""


class Descent(NamedTuple):
    """Where a search stands, and the step that it would like to try."""

    point: Floats
    value: float
    gradient: Floats
    curvature: Floats
    missed: Floats | float
    """The curvature that the criterion's own has been seen to lack."""
    radius: float
    step: Floats
    expected: float
    converged: bool
    is_over: bool


def first_step(point: Floats, value: float, slope: Slope, rules: Rules) -> Descent:
    """Newton steps use the criterion's own curvature. If it has none, they are BFGS steps."""
    gradient, curvature = slope
    if curvature is None:
        curvature = np.diag(np.abs(gradient) + 0.1 * np.abs(gradient).max()) / LONGEST_STEP
    return _proposal(point, value, gradient, curvature, 0.0, LONGEST_STEP, rules, slope.curvature is None)


def next_step(last: Descent, value: float, slope: Slope, rules: Rules) -> Descent:
    """Go on from the `value` that the last step found. The `slope` there counts only if that is lower."""
    gain, step, expected, missed = last.value - value, last.step, last.expected, last.missed
    gradient, curvature = slope
    if is_learning := curvature is None:
        curvature = _secant(last.curvature, step, gradient - last.gradient)
    elif expected < LOCAL_GAIN * rules.tolerance:
        missed = missed + _missed_curvature(last, expected - gain)
    if gain > 0.25 * expected:
        radius = min(2 * last.radius, LONGEST_STEP) if gain > 0.6 * expected else last.radius
    else:
        radius = float(np.abs(step).max()) / 2
    if gain > 0:
        return _proposal(last.point + step, value, gradient, curvature, missed, radius, rules, is_learning)
    return _proposal(*last[:4], missed, radius, rules, is_learning)


def _proposal(
    point: Floats,
    value: float,
    gradient: Floats,
    curvature: Floats,
    missed: Floats | float,
    radius: float,
    rules: Rules,
    is_learning: bool,
) -> Descent:
    below, above, whole = rules.lower - point, rules.upper - point, curvature + missed
    low, high = np.maximum(below, -radius), np.minimum(above, radius)
    step = bounded_step(gradient, whole, low, high)
    expected = _gain(gradient, whole, step)
    converged = expected < rules.tolerance
    if is_learning and converged:
        # A learnt curvature can be far too large in a direction that has since become flat.
        converged = -gradient @ np.clip(-np.sign(gradient), below, above) < 10 * rules.tolerance
    if rules.slack is not None and not converged:
        short = bounded_step(gradient, whole, np.maximum(low, -rules.slack), np.minimum(high, rules.slack))
        converged = expected - _gain(gradient, whole, short) < rules.tolerance
    converged = bool(converged or radius < SHORTEST_STEP)
    is_over = converged or bool((point + step > rules.futile_beyond).all())
    return Descent(point, value, gradient, curvature, missed, radius, step, expected, converged, is_over)


def _gain(gradient: Floats, curvature: Floats, step: Floats) -> float:
    return -float((gradient + curvature @ step / 2) @ step)


def _missed_curvature(last: Descent, shortfall: float) -> Floats | float:
    """The extra curvature that would explain why a step gained less than expected."""
    pushed = (last.curvature + last.missed) @ last.step
    assumed = float(last.step @ pushed)
    return (
        np.outer(pushed, pushed) * (2 * shortfall / assumed**2)
        if 0 < 0.1 * assumed < shortfall < np.inf
        else 0.0
    )


def _secant(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping where the criterion is not convex."""
    pushed = curvature @ step
    assumed, seen = step @ pushed, step @ change
    if not assumed > 0:
        return curvature
    mix = 0.8 * assumed / (assumed - seen) if seen < 0.2 * assumed else 1.0
    change = mix * change + (1 - mix) * pushed
    return curvature - np.outer(pushed, pushed) / assumed + np.outer(change, change) / (step @ change)


def bounded_step(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Minimises g's + s'Hs/2 within a box around zero, by the active-set method."""
    floor = 1e-9 * (np.abs(curvature).max() + np.abs(gradient).max()) + 1e-300
    curvature = curvature + floor * np.eye(len(gradient))
    free_step = _solved(curvature, -gradient)
    step = np.minimum(np.maximum(free_step, low), high)
    # Holding the coordinates that the free step takes out of the box is mostly the answer.
    held = step != free_step
    for _ in range(5 * len(step) * bool(held.any())):
        move, free = np.zeros(len(step)), ~held
        if free.any():
            move[free] = _solved(curvature[free][:, free], -(gradient + curvature @ step)[free])
        room = np.divide(np.where(move > 0, high, low) - step, move, np.ones(len(step)), where=move != 0)
        step = step + min(least := room.min(), 1.0) * move
        if least < 1:
            held |= room == least
            continue
        inward = held * (gradient + curvature @ step) * np.where(high - step < step - low, 1, -1)
        if not inward.max() > 0:
            break
        held[inward.argmax()] = False
    if not gradient @ step <= 0:
        # Rounding has left the curvature indefinite.
        step = -gradient / np.maximum(curvature.diagonal(), floor)
    return np.minimum(np.maximum(step, low), high)


def _solved(matrix: Floats, vector: Floats) -> Floats:
    """NumPy's checks would cost several times as much as these few unknowns do."""
    return dgesv(matrix, vector)[2]
