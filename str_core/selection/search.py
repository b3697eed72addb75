"""Following a criterion to its minimum, and the record of that search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.solution import Solution
from str_core.selection.base import Evaluation, Function
from str_core.selection.steps import LONGEST_STEP, Rules, bfgs_update, missed_curvature, propose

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
    value: float
    converged: bool
    solution: Solution | None = None


def minimise(function: Function, start: Floats, rules: Rules, at_start: Evaluation | None = None) -> Minimum:
    """Take Newton steps on the criterion's own curvature, or BFGS steps if it has none."""
    point, radius, best = start, LONGEST_STEP, at_start or function(start)
    gradient, curvature = best.slope()
    is_learnt = curvature is None
    if curvature is None:
        curvature = np.diag(np.abs(gradient) + 0.1 * np.abs(gradient).max()) / LONGEST_STEP
    # The curvature that the criterion's own has been seen to lack.
    missed: Floats | float = 0.0
    step, expected, converged = propose(point, gradient, curvature, radius, rules, is_learnt=is_learnt)
    for _ in range(MOST_EVALUATIONS):
        if converged or (point + step > rules.futile_beyond).all():
            break
        try:
            gain = best.value - (trial := function(point + step)).value
        except NotPositiveDefinite:
            gain = -np.inf
        if not is_learnt and expected < LOCAL_GAIN * rules.tolerance:
            missed = missed + missed_curvature(curvature + missed, step, expected - gain)
        if not gain > 0.25 * expected:
            radius = float(np.abs(step).max()) / 2
        elif gain > 0.6 * expected:
            radius = min(2 * radius, LONGEST_STEP)
        if gain > 0:
            slope = trial.slope()
            own = slope.curvature
            curvature = bfgs_update(curvature, step, slope.gradient - gradient) if own is None else own
            point, best, gradient = point + step, trial, slope.gradient
        step, expected, converged = propose(
            point, gradient, curvature + missed, radius, rules, is_learnt=is_learnt
        )
    return Minimum(point, best.value, converged, best.solution)
