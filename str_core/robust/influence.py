"""Noticing when one row, or a step that the model lacks, has bent a least-squares fit."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from str_core.base.arrays import Floats, Ints, row_of_entry
from str_core.regression.added_columns import Trial, try_columns
from str_core.regression.solution import Solution
from str_core.robust.outlyingness import quantile_scale
from str_core.selection.reml import residual_freedom

# The chance of a false finding in a series, under normal noise.
FALSE_FINDING = 1e-4
FEWEST_ROWS = 12
SHORTLIST = 6
# An outlier matters once it holds this share of the misfit, and so has steered the λs and the intervals.
MATERIAL_SHARE = 0.1
# It also matters once it moves the fit by this many deviations of the remainder.
MATERIAL_MOVE = 3.0
# A step matters once it changes the range of a seasonal component by this many standard deviations.
MATERIAL_LEAK = 1.0
# y has unit scale, so smaller residuals are rounding.
LEAST_DEVIATION = 1e-6


class _Finding(NamedTuple):
    row: int
    share: float
    """Its share of the penalised misfit."""
    pull: Floats
    """What it has added to the coefficients, in deviations of the remainder without it."""


class Distortion(NamedTuple):
    row: int
    """The data row of the outlier, or the first row after the step."""
    season: str | None = None
    """The seasonal component that a step has leaked into. An outlier has none."""


def distortion(solution: Solution, *, of_outliers: bool) -> Distortion | None:
    """The outlier or step, if there is one, that has materially bent the fit."""
    problem, design = solution.system.problem, solution.system.problem.design
    rows, pulls = _pulls(solution)
    if solution.system.observations < FEWEST_ROWS or residual_freedom(solution.system) < 3:
        return None
    # A trend can follow the first and last rows so closely that they leave no residual.
    suspects = np.array(sorted({*rows[np.abs(pulls).argsort()[-SHORTLIST:]].tolist(), rows[0], rows[-1]}))
    # A step's score is the sum of the pulls from its first row on. It needs two rows on each side.
    starts = rows[2:-1][np.argsort(np.abs(np.cumsum(pulls[::-1])[::-1])[2:-1])[-SHORTLIST:]]
    spikes = np.arange(len(problem.y))[:, None] == suspects
    columns = np.hstack([spikes, problem.rows.time[:, None] >= problem.rows.time[starts]]).astype(float)
    trial, usual = try_columns(solution, columns), _usual_pull(solution)
    places = trial.gains[: len(suspects)].argmax(), len(suspects) + trial.gains[len(suspects) :].argmax()
    outlier, step = (
        _finding(solution, int(np.append(suspects, starts)[place]), columns[:, place], trial, place, usual)
        for place in map(int, places)
    )
    if outlier is not None and (step is None or outlier.share >= step.share):
        moved = np.abs((problem.matrix @ outlier.pull)[rows]).max()
        is_material = outlier.share > MATERIAL_SHARE or moved > MATERIAL_MOVE
        return Distortion(outlier.row) if of_outliers and is_material else None
    if step is None:
        return None
    leaks = {
        block.term.label: np.ptp((columns @ step.pull[own])[rows])
        for block, columns, own in zip(design.blocks, problem.columns, design.slices, strict=True)
        if block.term.role == "seasonal"
    }
    worst = max(leaks, key=leaks.__getitem__, default=None)
    return Distortion(step.row, worst) if worst and leaks[worst] > MATERIAL_LEAK else None


def _pulls(solution: Solution) -> tuple[Ints, Floats]:
    """Return the fitted rows in order of time, and each one's pull on the fit, which is its entry of Qr."""
    problem = solution.system.problem
    used = np.flatnonzero(problem.weights > 0)
    rows = used[np.argsort(problem.rows.time[used], kind="stable")]
    gather, pulls = solution.system.precision.gather, np.zeros(len(problem.y))
    pulls[gather.indices] = gather.data * solution.weighted_residuals[row_of_entry(gather)]
    return rows, pulls[rows]


def _usual_pull(solution: Solution) -> float:
    """A robust standard deviation of the remainder. Other outliers inflate the plain one, and would mask."""
    pulls = solution.weighted_residuals / np.sqrt(solution.precision.diagonal())
    return quantile_scale(pulls) / math.sqrt(max(1 - solution.edf / solution.system.observations, 0.05))


def _finding(
    solution: Solution, row: int, column: Floats, trial: Trial, place: int, usual: float
) -> _Finding | None:
    """What the `column` at this `place` of the trial has done to the fit, if its gain is beyond doubt."""
    system, freedom = solution.system, residual_freedom(solution.system) - 1
    gain, total = float(trial.gains[place]), solution.penalised_misfit
    without = max(math.sqrt(max(total - gain, 0.0) / freedom), LEAST_DEVIATION)
    critical = -stdtrit(freedom / 2, FALSE_FINDING / 2 / system.observations)
    if math.sqrt(gain) <= critical * min(max(usual, without / 2), without):
        return None
    column = system.precision.on_grid(column)
    size = solution.weighted_residuals @ column / trial.information[place]
    pull = solution.coefficients_for(column)[: system.problem.design.size] * size / without
    return _Finding(row, gain / total, pull)
