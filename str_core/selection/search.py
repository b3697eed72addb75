"""Following a criterion to its minimum, and the record of that search."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.solution import Solution
from str_core.selection.base import Evaluation, Function
from str_core.selection.steps import Rules, first_step, next_step

MOST_EVALUATIONS = 80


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
    best = at_start or function(start)
    descent = first_step(start, best.value, slope := best.slope(), rules)
    for _ in range(MOST_EVALUATIONS):
        if descent.is_over:
            break
        try:
            value = (trial := function(descent.point + descent.step)).value
        except NotPositiveDefinite:
            value = np.inf
        if value < best.value:
            best, slope = trial, trial.slope()
        descent = next_step(descent, value, slope, rules)
    return Minimum(descent.point, best.value, descent.converged, best.solution)
