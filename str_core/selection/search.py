"""Following a criterion to its minimum, and the record of that search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.lockstep import batched, some
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.solution import Solution
from str_core.selection.base import Evaluation, Function, Slope
from str_core.selection.steps import Rules, first_step, next_step

MOST_EVALUATIONS = 80

Surface = TypeVar("Surface")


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


_first_step, _next_step = batched(first_step), batched(next_step)


def minimise(function: Function, start: Floats, rules: Rules, at_start: Evaluation | None = None) -> Minimum:
    """Minimise a function of one series."""
    best = at_start or function(start)
    descent = _first_step(start, np.array(best.value), slope := best.slope(), rules)
    for _ in range(MOST_EVALUATIONS):
        if descent.is_over:
            break
        try:
            value = (trial := function(descent.point + descent.step)).value
        except NotPositiveDefinite:
            value = np.inf
        if value < best.value:
            best, slope = trial, trial.slope()
        descent = _next_step(descent, np.array(value), slope, rules)
    return Minimum(descent.point, best.value, bool(descent.converged), best.solution)


def minimise_batch(
    function: Callable[[Surface, Floats], tuple[Floats, Slope]],
    surfaces: Surface,
    starts: Floats,
    rules: Rules,
) -> tuple[Floats, Floats, Bools]:
    """As `minimise`, for a function of a batch. Return the points, values and whether they converged."""
    points, values, converged = starts.copy(), np.empty(len(starts)), np.empty(len(starts), dtype=bool)
    descent, going = first_step(starts, *function(surfaces, starts), rules), np.arange(len(starts))
    for _ in range(MOST_EVALUATIONS):
        if descent.is_over.any():
            points[going], values[going], converged[going] = descent.point, descent.value, descent.converged
            if descent.is_over.all():
                return points, values, converged
            descent, surfaces, rules, going = some((descent, surfaces, rules, going), ~descent.is_over)
        descent = next_step(descent, *function(surfaces, descent.point + descent.step), rules)
    points[going], values[going], converged[going] = descent.point, descent.value, descent.converged
    return points, values, converged
