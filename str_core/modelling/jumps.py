"""Finding the few intervals in which a wandering level moved far more than it usually does."""

from dataclasses import replace

import numpy as np

from str_core.data.rows import When
from str_core.modelling.model import Estimator, Model
from str_core.robust.outlyingness import quantile_scale
from str_core.robust.screening import CUTOFF

MOST_JUMPS = 8


def with_jumps(model: Model, estimate: Estimator) -> Model:
    """Add to the model's trend the jumps that its fit shows.

    If every row has a knot, a single outlier would look like two jumps, so none are added. Such a fit warns
    of a level shift instead.
    """
    pilot = estimate(model)
    problem, trend = pilot.problem, pilot.problem.design.blocks[0]
    steps = trend.level_steps(pilot.estimate.coefficients[: trend.size])
    used = np.flatnonzero(problem.weights > 0)
    if trend.grid is None or not 0 < 2 * len(steps) < len(used):
        return model
    least = max(CUTOFF * quantile_scale(steps), np.sqrt(pilot.estimate.variance))
    largest = np.argsort(np.abs(steps))[-MOST_JUMPS:]
    knots, times, jumps = trend.grid.knots, problem.rows.time[used], []
    for interval in np.sort(largest[np.abs(steps[largest]) > least]):
        inside = used[(times > knots[interval]) & (times < knots[interval + 1])]
        if len(inside):
            jumps.append(
                problem.rows.when(int(inside[np.argsort(problem.rows.time[inside])[len(inside) // 2]]))
            )

    def jumping_at(whens: list[When]) -> Model:
        return replace(model, terms=[replace(model.terms[0], jumps=tuple(whens)), *model.terms[1:]])  # type: ignore[call-arg]

    if len(jumps) > 1:
        # A season that took up part of a step echoes it in other turns. Those jumps vanish in a new fit.
        trial = estimate(jumping_at(jumps))
        sizes = trial.estimate.coefficients[: trial.problem.design.blocks[0].size][-len(jumps) :]
        jumps = [jump for jump, size in zip(jumps, sizes, strict=True) if abs(size) > least / 2]
    return jumping_at(jumps) if jumps else model
