"""Solving a system at given λs, in the cheapest way that is accurate."""

from contextlib import suppress

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.linalg.dense import TooInaccurate
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.short import ShortSolution
from str_core.regression.solution import Solution
from str_core.regression.swept import ReducedSolution, SweptSolution
from str_core.regression.system import System


def solve(system: System, penalty_weights: Floats, theta: Floats | None = None) -> Solution:
    """May raise NotPositiveDefinite, which a search treats as a step too far."""
    theta = system.precision.theta if theta is None else theta
    if system.short is not None:
        with suppress(TooInaccurate):
            return ShortSolution(system, system.short, penalty_weights, theta)
    return SweptSolution(system, penalty_weights, theta)


def solve_accurately(system: System, penalty_weights: Floats, theta: Floats | None = None) -> Solution:
    """Raises InputError if the λs are too extreme for that."""
    system.require_moderate(penalty_weights)
    try:
        return solve(system, penalty_weights, theta).refined()
    except NotPositiveDefinite as error:
        raise system.too_stiff(penalty_weights) from error


def solve_like(solution: Solution, system: System) -> Solution:
    """Solve a system that has the remainder of `solution`, and other values or fewer rows, at the same λs.

    A few rows are cheaper to take out of the sweep's factor than a new factorisation is.
    """
    whole = solution.whole if isinstance(solution, ReducedSolution) else solution
    if (
        isinstance(whole, SweptSolution)
        and system.short is None
        and (omitted := whole.system.rows_beyond(system)) is not None
    ):
        with suppress(TooInaccurate, InputError):
            return ReducedSolution(whole, system, omitted).refined()
    return solve_accurately(system, whole.penalty_weights)
