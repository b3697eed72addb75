"""Restricted maximum likelihood, which reads the penalties as Gaussian priors.

With σ² profiled out, M unpenalised coefficients and S = r'Qr + β'Pβ, minus twice the log-likelihood is

    (n − M) log S + log |A| − log |P|₊ − log |Q|

For counts σ² is known, and S / σ² takes the place of the first term.
The curvature is the average information matrix (Gilmour, Thompson and Cullis, 1995), which costs one
solve and makes the search converge like Newton's method.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from str_core.base.arrays import Floats
from str_core.regression.solution import Solution
from str_core.regression.solving import solve
from str_core.regression.system import System
from str_core.selection.base import SMALLEST_MISFIT, Criterion, Evaluation, Objective, Slope
from str_core.selection.priors import Priors

ROWS_AT_LEAST_TOLERANCE = 100


@dataclass(frozen=True)
class REML(Criterion, kind="reml"):
    """Choose the λs by restricted maximum likelihood. This is the default criterion.

    It is the only one that estimates an autoregressive remainder together with the λs. Its `kind` in plain
    data is "reml".

    Parameters
    ----------
    averaged : bool
        Whether to treat the λs as uncertain. A broad prior then steadies them where the data does not, and
        intervals average over their posterior, by Laplace's approximation. A model with a `WanderingTrend`
        and no criterion does this.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> str_core.Model([str_core.Trend()], criterion=str_core.REML()).fit(y).search.parameters
    ('trend.tt', 'ar.1')
    """

    _: KW_ONLY
    averaged: bool = False

    tolerance = 0.02
    estimates_remainder = True

    def __post_init__(self) -> None:
        self._check_flag("averaged")

    @property
    def has_prior(self) -> bool:
        return self.averaged

    def with_prior(self) -> Criterion:
        return REML(averaged=True)

    def tolerance_for(self, rows: int) -> float:
        """Loosen the tolerance on a long series, where the last units of likelihood change little."""
        return self.tolerance * max(rows / ROWS_AT_LEAST_TOLERANCE, 1) ** (2 / 3)

    def lambda_covariance(self, solution: Solution | None) -> Floats | None:
        """Fixed λs are included, so that a refit at the λs which a search found has the same intervals."""
        if not self.averaged or solution is None or not (count := len(solution.penalty_weights)):
            return None
        if residual_freedom(solution.system) < 1:  # The fit passes through every row, whatever the λs.
            return None
        information = solution.information
        if information is None:
            information = _average_information(solution)
        system = solution.system
        priors = system.problem.of_columns.get("priors", lambda: Priors.of(system, np.arange(count), lags=0))
        return 2 * np.linalg.inv(information[:count, :count] + np.diag(priors.curvatures)).astype(float)

    def objective(self, system: System) -> Objective:
        return lambda penalty_weights, theta: _evaluate(solve(system, penalty_weights, theta))


def residual_freedom(system: System) -> int:
    return int(system.observations - system.problem.design.null_space[0].shape[1])


def _penalised_misfit(solution: Solution) -> float:
    return solution.penalised_misfit + SMALLEST_MISFIT * solution.system.observations


def _variance(solution: Solution) -> float:
    system = solution.system
    return system.problem.known_variance or _penalised_misfit(solution) / residual_freedom(system)


def profile(solution: Solution, values: Floats) -> Floats:
    """The criterion at this solution's parameters, for each column of other values on the data rows."""
    system = solution.system
    misfits = solution.penalised_misfit_of(values) + SMALLEST_MISFIT * system.observations
    return residual_freedom(system) * np.log(misfits) + solution.log_variance


def _evaluate(solution: Solution) -> Evaluation:
    total, known = _penalised_misfit(solution), solution.system.problem.known_variance
    of_misfit = total / known if known else residual_freedom(solution.system) * np.log(total)

    def slope() -> Slope:
        of_total, of_variance = solution.variance_slopes()
        solution.information = _average_information(solution)
        return Slope(of_total / _variance(solution) + of_variance, solution.information)

    return Evaluation(float(of_misfit + solution.log_variance), slope, solution)


def _average_information(solution: Solution) -> Floats:
    """U'CU for the working vectors U, with σ² then profiled out.

    The working vector of σ² is y. All products come from one sum of squares, so that the result stays
    positive definite where the residuals are only rounding error.
    """
    system, working = solution.system, np.column_stack([solution.working_vectors(), solution.system.y])
    products = np.add.reduce([left.T @ right for left, right in solution.misfit_factors(working)])
    products /= _variance(solution)
    information, with_scale = products[:-1, :-1], products[-1, :-1]
    if system.problem.known_variance:
        return information
    return information - with_scale[:, None] * with_scale / max(products[-1, -1], residual_freedom(system))
