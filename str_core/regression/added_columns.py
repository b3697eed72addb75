"""What one more unpenalised column would do to a solved system, for many candidates at one solve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from str_core.base.arrays import Floats
from str_core.regression.solution import Solution

# A column that keeps less than this share of its squared length is already in the model.
LEAST_NOVELTY = 1e-10


class Trial(NamedTuple):
    """The result of adding each candidate column, with the λs and the remainder's parameters held fixed."""

    information: Floats
    """The inverse of its coefficient's variance, in remainder variances."""
    gains: Floats
    """How far it would lower the penalised misfit."""


def try_columns(solution: Solution, columns: Floats, replacing: Sequence[int] = ()) -> Trial:
    """`columns` has a row for each data row. The coefficients `replacing` are held at zero."""
    information, scores, lengths = (
        part.ravel() for part in _evidence(solution, columns[:, :, None], replacing)
    )
    is_new = information > LEAST_NOVELTY * lengths
    return Trial(information * is_new, np.divide(scores**2, information, np.zeros(len(scores)), where=is_new))


def gains_of_groups(solution: Solution, columns: Floats, replacing: Sequence[int]) -> Floats:
    """As `try_columns`, for candidates of several columns each: (rows, candidates, columns)."""
    information, scores, lengths = _evidence(solution, columns, replacing)
    units = np.sqrt(np.where(lengths > 0, lengths, 1.0))
    values, vectors = np.linalg.eigh(information / units[:, :, None] / units[:, None, :])
    along = np.einsum("gi,gij->gj", scores / units, vectors)
    return np.sum(along**2 / np.where(values > LEAST_NOVELTY, values, np.inf), axis=1)


def _evidence(solution: Solution, columns: Floats, replacing: Sequence[int]) -> tuple[Floats, Floats, Floats]:
    """For each candidate: its information matrix, and its columns' scores and squared lengths."""
    system, shape = solution.system, columns.shape[1:]

    def products(one: Floats, other: Floats) -> Floats:
        return np.einsum("rgi,rgj->gij", one.reshape(len(one), *shape), other.reshape(len(one), *shape))

    candidates = system.precision.on_grid(columns.reshape(len(columns), -1))
    information = np.sum([products(*pair) for pair in solution.misfit_factors(candidates)], axis=0)
    scores = solution.weighted_residuals @ candidates
    if len(replacing):
        held, fitted = np.array(replacing), solution.coefficients_for(candidates)
        forced = linalg.solve(solution.factor.inverse_block(held), fitted[held], assume_a="sym")
        information += products(fitted[held], forced)
        scores += solution.coefficients[held] @ forced
    return information, scores.reshape(shape), (system.precision.weights @ candidates**2).reshape(shape)
