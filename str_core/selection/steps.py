"""The steps of a bounded trust-region search.

The criteria are flat at large λ, where a long step lands and stays. So no step moves a log λ² by more
than `LONGEST_STEP`, which SciPy's bounded minimisers cannot promise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from str_core.base.arrays import Floats

LONGEST_STEP = 2.5
SHORTEST_STEP = 0.01


class Rules(NamedTuple):
    lower: Floats
    upper: Floats
    tolerance: float
    """A search has converged when it expects to gain less than this."""
    futile_beyond: Floats
    """It gives up when its next point lies above these limits in every coordinate."""
    slack: Floats | None = None
    """It also stops where a step within this would gain nearly all that is left."""


class Proposal(NamedTuple):
    step: Floats
    expected: float
    """The gain that the step should bring."""
    converged: bool


def propose(
    point: Floats, gradient: Floats, curvature: Floats, radius: float, rules: Rules, *, is_learnt: bool
) -> Proposal:
    """The best step within the `radius` and the bounds. A curvature `is_learnt` if BFGS has built it."""
    below, above = rules.lower - point, rules.upper - point
    low, high = np.maximum(below, -radius), np.minimum(above, radius)
    step = bounded_step(gradient, curvature, low, high)
    expected = _gain(gradient, curvature, step)
    converged = expected < rules.tolerance
    if is_learnt and converged:
        # A learnt curvature can be far too large in a direction that has since become flat.
        converged = -gradient @ np.clip(-np.sign(gradient), below, above) < 10 * rules.tolerance
    if rules.slack is not None and not converged:
        short = bounded_step(
            gradient, curvature, np.maximum(low, -rules.slack), np.minimum(high, rules.slack)
        )
        converged = expected - _gain(gradient, curvature, short) < rules.tolerance
    return Proposal(step, expected, bool(converged or radius < SHORTEST_STEP))


def _gain(gradient: Floats, curvature: Floats, step: Floats) -> float:
    return -float((gradient + curvature @ step / 2) @ step)


def missed_curvature(curvature: Floats, step: Floats, shortfall: float) -> Floats | float:
    """The extra curvature that would explain why a step gained less than expected."""
    pushed = curvature @ step
    assumed = float(step @ pushed)
    if 0 < 0.1 * assumed < shortfall < np.inf:
        return np.outer(pushed, pushed) * (2 * shortfall / assumed**2)
    return 0.0


def bfgs_update(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The curvature after a `change` of gradient, with Powell's damping where the criterion is not convex."""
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
