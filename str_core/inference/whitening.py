"""The whitened remainder, which is independent with constant variance if the model is right.

Undoing the remainder's correlation is not enough. With the hat matrix H, the residuals have the covariance
σ²(I − H), so a flexible trend makes neighbours negatively correlated. The result is therefore also multiplied
by (I − H)^(−1/2).
"""

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.threads import single_threaded
from str_core.inference.state import FittedState
from str_core.linalg.roots import inverse_root_times, lower_root


def working_values(state: FittedState) -> Floats:
    """The y of the Gaussian model behind the intervals, in the problem's units."""
    problem = state.problem
    if state.dispersion is None:
        return problem.y
    linear = problem.matrix @ state.estimate.coefficients
    relative = state.sample.values / np.exp(linear * problem.scale + problem.offset) - 1
    return np.where(problem.weights > 0, linear + relative / problem.scale, 0.0)


def whitened_remainder(state: FittedState) -> Floats:
    """Whiten the remainder to unit variance.

    It is NaN in rows that were left out or set aside as outliers.
    """
    solution = state.posterior.solution
    system, gather = solution.system, solution.system.precision.gather
    root = lower_root(solution.precision)
    matrix = root @ system.matrix
    transposed = matrix.T

    def left_over(values: Floats) -> Floats:
        return values - matrix @ solution.factor.solve(transposed @ values)

    with single_threaded():
        white = inverse_root_times(left_over, left_over(root @ (gather @ working_values(state))))
    on_rows = (gather > 0).T @ white / (np.sqrt(state.estimate.variance) or 1.0)
    return np.where(state.estimate.weights > 0, on_rows, np.nan)
