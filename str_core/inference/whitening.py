"""The whitened remainder, which is independent with constant variance if the model is right.

Undoing the remainder's correlation is not enough. With the hat matrix H, the residuals have the covariance
σ²(I − H), so a flexible trend makes neighbours negatively correlated. The result is therefore also multiplied
by (I − H)^(−1/2).
"""

import numpy as np

from str_core.base.arrays import Floats, row_of_entry
from str_core.base.threads import single_threaded
from str_core.inference.state import FittedState
from str_core.linalg.roots import inverse_root_times, lower_root_times


def whitened_remainder(state: FittedState) -> Floats:
    """It has unit variance, and is NaN in rows that were left out or set aside as outliers."""
    solution = state.posterior.solution
    precision, residuals_of = solution.system.precision, solution.residuals_of
    with single_threaded():
        residuals = residuals_of(precision.on_grid(state.working_values))
        white = lower_root_times(
            solution.precision, inverse_root_times(residuals_of, residuals, solution.precision)
        )
    on_rows = np.zeros(len(state.estimate.weights))
    on_rows[precision.gather.indices] = white[row_of_entry(precision.gather)] / (
        np.sqrt(state.estimate.variance) or 1.0
    )
    return np.where(state.estimate.weights > 0, on_rows, np.nan)
