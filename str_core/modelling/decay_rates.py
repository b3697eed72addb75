"""The rates of shift-and-decay interventions, by non-linear least squares.

All else is linear given a rate, so it is projected out (Golub and Pereyra, 1973). That leaves a search along
one axis, the logarithm of the lifetime, which a grid makes global.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core.base.errors import InputError
from str_core.inference.tables import normal_quantile
from str_core.regression.added_columns import try_columns
from str_core.regression.system import Solution
from str_core.terms.base import Term
from str_core.terms.interventions import ShiftAndDecay

SHORTEST_LIFETIME = 0.3
FEWEST_ROWS = 4
GRID_POINTS, ZOOMS = 17, 4


def needs_rate(term: Term) -> bool:
    return isinstance(term, ShiftAndDecay) and term.rate is None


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
    own = design.slices[[block.term.label for block in design.blocks].index(term.label)]
    replacing = [own.start, *range(own.start + 1 + term.lasting, own.stop)]
    limits = np.log([max(SHORTEST_LIFETIME, age[active].min() / 5), 2 * age[active].max()])
    low, high = limits
    for _ in range(ZOOMS):
        grid = np.linspace(low, high, GRID_POINTS)
        decays = np.where(active[:, None], np.exp(-age[:, None] / np.exp(grid)), 0.0)
        best = int(try_columns(solution, decays, replacing).gains.argmax())
        low, high = grid[max(best - 1, 0)], grid[min(best + 1, GRID_POINTS - 1)]
    inside = bool(limits[0] < grid[best] < limits[1])
    return replace(term, rate=math.exp(-math.exp(-grid[best])), rate_is_estimate=inside)


def with_rates(table: pd.DataFrame, terms: Sequence[Term], level: float) -> pd.DataFrame:
    """Turns the coefficients of derivative columns into rates. Each is size × the change in log lifetime."""
    for term in terms:
        if isinstance(term, ShiftAndDecay) and term.has_rate_column:
            row, size = term.coefficient_names[-1], table.loc[term.label, "estimate"] or math.nan
            centre = math.log(term.lifetime) + table.loc[row, "estimate"] / size
            error = table.loc[row, "standard_error"] / abs(size)
            logs = np.clip(centre + np.array([0, -1, 1]) * normal_quantile(level) * error, -30, 30)
            rates = np.exp(-np.exp(-logs))
            table.loc[row, ["estimate", "lower", "upper"]] = rates
            table.loc[row, "standard_error"] = error * rates[0] * np.exp(-logs[0])
    return table
