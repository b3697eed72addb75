"""Estimating the rates of shift-and-decay interventions by non-linear least squares.

Given a rate, the model is linear, so the other coefficients are projected out (Golub and Pereyra, 1973). Only
the logarithm of the decay's lifetime remains, and a grid search finds its global optimum.
"""

import math
from dataclasses import replace

import numpy as np

from str_core.base.errors import InputError
from str_core.regression.added_columns import gains_of
from str_core.regression.solution import Solution
from str_core.terms.interventions import ShiftAndDecay

SHORTEST_LIFETIME = 0.3
FEWEST_ROWS = 4
GRID_POINTS, ZOOMS = 17, 4


def with_best_rate(term: ShiftAndDecay, solution: Solution) -> ShiftAndDecay:
    """`solution` holds the term at some other rate. A rate that ends at a limit is given no interval."""
    problem = solution.system.problem
    design, rows = problem.design, problem.rows
    active, age = rows.between(term.start, None) & (problem.weights > 0), term.steps_since(rows)
    if (count := len(np.unique(age[active]))) < FEWEST_ROWS:
        raise InputError(
            f"The rate of {term.label!r} needs {FEWEST_ROWS} observed times from its start on, and there are "
            f"{count}. Give it a `rate`."
        )
    own = design.slice_of(term.label)
    replacing = [own.start, *range(own.start + 1 + term.lasting, own.stop)]
    limits = np.log([max(SHORTEST_LIFETIME, age[active].min() / 5), 2 * age[active].max()])
    low, high = limits
    for _ in range(ZOOMS):
        grid = np.linspace(low, high, GRID_POINTS)
        decays = np.where(active[:, None], np.exp(-age[:, None] / np.exp(grid)), 0.0)
        best = int(gains_of(solution, decays[:, :, None], replacing).argmax())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, GRID_POINTS - 1)]
    inside = bool(limits[0] < grid[best] < limits[1])
    return replace(term, rate=math.exp(-math.exp(-grid[best])), rate_is_estimate=inside)
