"""A bounded trust-region search, and its record.

The criteria are flat at large λ, where a long step lands and stays. So no step moves a log λ² by more
than `LONGEST_STEP`, which SciPy's bounded minimisers cannot promise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.selection.base import Evaluation, Function, Slope

LONGEST_STEP = 2.5
SHORTEST_STEP = 0.01
MOST_EVALUATIONS = 80
# Only a step that expects to gain less than this many tolerances is near enough to the minimum to correct the
# curvature there.
LOCAL_GAIN = 400


@dataclass(frozen=True)
class Search:
    criterion: str
    value: float
    """The mean squared error for cross-validation. For REML, −2 log-likelihood up to a constant.

    That constant depends on the terms and the transform, so compare models by `Fit.aic` instead.
    """
    converged: bool
    parameters: tuple[str, ...]
    """What was searched: λs as "term.penalty", and partial autocorrelations as "ar.lag"."""
    path: tuple[tuple[float, ...], ...]
    """For each evaluation, the parameters and then the criterion."""

    @property
    def evaluations(self) -> int:
        return len(self.path)


class Minimum(NamedTuple):
    point: Floats
    evaluation: Evaluation
    converged: bool


def minimise(
    function: Function,
    start: Floats,
    at_start: Evaluation,
    lower: Floats,
    upper: Floats,
    tolerance: float,
    is_futile: Callable[[Floats], bool] = lambda _: False,
    slack: Floats | None = None,
) -> Minimum:
    """Newton steps on the criterion's own curvature where it has one, and BFGS steps otherwise.

    It gives up when its next point `is_futile`. It also stops where a step within `slack` would gain
    nearly all that is left, for a caller to whom such a step makes no difference.
    """
    point, current, radius = start, at_start, LONGEST_STEP
    gradient, curvature = current.slope()
    learning = curvature is None
    if curvature is None:
        curvature = np.diag(np.abs(gradient) + 0.1 * np.abs(gradient).max()) / LONGEST_STEP
    missed = np.zeros_like(curvature)
    for _ in range(MOST_EVALUATIONS):
        low, high = np.maximum(lower - point, -radius), np.minimum(upper - point, radius)
        step = bounded_step(gradient, curvature + missed, low, high)
        pushed = (curvature + missed) @ step
        expected = -float((gradient + pushed / 2) @ step)
        # A learnt curvature can be far too large in a direction that has since become flat.
        if expected < tolerance and (
            not learning
            or -gradient @ np.clip(-np.sign(gradient), lower - point, upper - point) < 10 * tolerance
        ):
            return Minimum(point, current, True)
        if slack is not None:
            short = bounded_step(
                gradient, curvature + missed, np.maximum(low, -slack), np.minimum(high, slack)
            )
            if expected + (gradient + (curvature + missed) @ short / 2) @ short < tolerance:
                return Minimum(point, current, True)
        if is_futile(point + step):
            break
        try:
            trial = function(point + step)
            gain = current.value - trial.value
        except NotPositiveDefinite:
            gain = -np.inf
        if not learning and expected < LOCAL_GAIN * tolerance:
            missed += _missed_curvature(step, pushed, expected - gain)
        if not gain > 0.25 * expected:
            radius = np.abs(step).max() / 2
        elif gain > 0.6 * expected:
            radius = min(2 * radius, LONGEST_STEP)
        if gain > 0:
            latest, own = trial.slope()
            curvature = _secant(curvature, step, latest - gradient) if own is None else own
            point, current, gradient = point + step, trial, latest
        if radius < SHORTEST_STEP:
            return Minimum(point, current, True)
    return Minimum(point, current, False)


def tilted(function: Function, start: Floats, gradient: Floats) -> Function:
    """`function` plus the linear one that gives it this `gradient` at `start`."""
    tilt = gradient - function(start).slope().gradient

    def evaluate(point: Floats) -> Evaluation:
        plain = function(point)

        def slope() -> Slope:
            own, curvature = plain.slope()
            return Slope(own + tilt, curvature)

        return Evaluation(plain.value + float(tilt @ (point - start)), slope)

    return evaluate


def _missed_curvature(step: Floats, pushed: Floats, shortfall: float) -> Floats | float:
    """The extra curvature that would explain why a step gained less than expected.

    `pushed` is curvature @ step.
    """
    assumed = step @ pushed
    if not 0 < 0.1 * assumed < shortfall < np.inf:
        return 0.0
    return 2 * shortfall / assumed**2 * np.outer(pushed, pushed)


def _secant(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping where the criterion is not convex."""
    pushed = curvature @ step
    assumed, seen = step @ pushed, step @ change
    if assumed <= 0:
        return curvature
    if seen < 0.2 * assumed:
        mix = 0.8 * assumed / (assumed - seen)
        change = mix * change + (1 - mix) * pushed
    return curvature - np.outer(pushed, pushed) / assumed + np.outer(change, change) / (step @ change)


def bounded_step(gradient: Floats, curvature: Floats, low: Floats, high: Floats) -> Floats:
    """Minimises g's + s'Hs/2 within a box around zero, by the active-set method."""
    floor = 1e-9 * (np.abs(curvature).max() + np.abs(gradient).max()) + 1e-300
    curvature = curvature + floor * np.eye(len(gradient))
    _, step, failed = dposv(curvature, -gradient)
    if not failed and (low <= step).all() and (step <= high).all():
        return step
    step, held = np.zeros(len(gradient)), np.zeros(len(gradient), dtype=bool)
    for _ in range(5 * len(gradient)):
        slope = gradient + curvature @ step
        move, free = np.zeros(len(gradient)), ~held
        if free.any():
            _, move[free], failed = dposv(curvature[free][:, free], -slope[free])
            if failed:
                return np.clip(-gradient / np.maximum(np.diag(curvature), floor), low, high)
        room = np.divide(np.where(move > 0, high, low) - step, move, out=np.ones(len(step)), where=move != 0)
        blocking = room.argmin()
        step = step + min(room[blocking], 1.0) * move
        if room[blocking] < 1:
            held[blocking] = True
            continue
        inward = held * (gradient + curvature @ step) * np.where(high - step < step - low, 1, -1)
        if inward.max() <= 0:
            break
        held[inward.argmax()] = False
    return np.clip(step, low, high)
