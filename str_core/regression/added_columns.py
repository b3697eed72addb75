"""What further unpenalised columns would do to a solved system, for many candidates at one solve."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from str_core.base.arrays import Floats
from str_core.regression.solution import Solution

# A column that keeps less than this share of its squared length is already in the model.
LEAST_NOVELTY = 1e-10


def gains_of(solution: Solution, columns: Floats, replacing: Sequence[int] = ()) -> Floats:
    """How far each candidate would lower the penalised misfit, with the λs and θ held fixed.

    `columns` has the shape (data rows, candidates, columns of each). The coefficients `replacing` are held at
    zero.
    """
    precision, shape = solution.system.precision, columns.shape[1:]

    def products(one: Floats, other: Floats) -> Floats:
        return np.einsum("rgi,rgj->gij", one.reshape(len(one), *shape), other.reshape(len(one), *shape))

    candidates = precision.on_grid(columns.reshape(len(columns), -1))
    information = np.sum([products(*pair) for pair in solution.misfit_factors(candidates)], axis=0)
    scores = solution.weighted_residuals @ candidates
    if len(replacing):
        held, fitted = np.array(replacing), solution.coefficients_for(candidates)
        forced = linalg.solve(solution.factor.inverse_block(held), fitted[held], assume_a="sym")
        information += products(fitted[held], forced)
        scores += solution.coefficients[held] @ forced

    squares = (precision.weights @ candidates**2).reshape(shape)
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))
    values, vectors = np.linalg.eigh(information / lengths[:, :, None] / lengths[:, None, :])
    along = np.einsum("gi,gij->gj", scores.reshape(shape) / lengths, vectors)
    return np.sum(along**2 / np.where(values > LEAST_NOVELTY, values, np.inf), axis=1)
