"""What one more unpenalised column would do to a solved system, for many candidates at one solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from str_core.base.arrays import Floats
from str_core.regression.system import Solution

# A column that keeps less than this share of its squared length is already in the model.
LEAST_NOVELTY = 1e-10


class Trial(NamedTuple):
    """For each candidate, with the λs and the remainder's parameters held."""

    information: Floats
    """The inverse of its coefficient's variance, in remainder variances."""
    gains: Floats
    """How far it would lower the penalised misfit."""


def try_columns(solution: Solution, columns: Floats, replacing: Sequence[int] = ()) -> Trial:
    """`columns` has a row for each data row. The unpenalised coefficients `replacing` are held at zero."""
    system = solution.system
    candidates = system.precision.gather @ columns
    fitted = solution.coefficients_for(candidates)
    left, rough = candidates - system.matrix @ fitted, system.penalty_rows @ fitted
    information = np.sum(left * (solution.precision @ left), axis=0)
    information += solution.weights[system.penalty_of_row] @ rough**2
    scores = solution.weighted_residuals @ candidates
    if len(replacing):
        held = np.array(replacing)
        forced = linalg.solve(solution.factor.inverse_block(held), fitted[held], assume_a="sym")
        information += np.sum(fitted[held] * forced, axis=0)
        scores += solution.coefficients[held] @ forced
    is_new = information > LEAST_NOVELTY * (system.precision.weights @ candidates**2)
    return Trial(information * is_new, np.divide(scores**2, information, np.zeros(len(scores)), where=is_new))
