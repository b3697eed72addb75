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
from str_core.linalg.determinants import Determinant
from str_core.regression.system import Solution, System
from str_core.selection.base import SMALLEST_MISFIT, Criterion, Evaluation, Objective, Slope
from str_core.selection.priors import Priors

COMPLEX_STEP = 1e-30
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
        information = solution.information
        if information is None:
            information = _average_information(solution, solution.system.matrix @ _log_prior(solution)[2])
        priors = Priors.of(solution.system, np.arange(count), lags=0)
        return 2 * np.linalg.inv(information[:count, :count] + priors.curvature).astype(float)

    def objective(self, system: System) -> Objective:
        return lambda penalty_weights, theta: _evaluate(system.solve(penalty_weights, theta))


def residual_freedom(system: System) -> int:
    return int(system.observations - system.problem.design.null_space[0].shape[1])


def _penalised_misfit(solution: Solution) -> float:
    return float(
        solution.misfit + solution.penalty_values.sum() + SMALLEST_MISFIT * solution.system.observations
    )


def _variance(solution: Solution) -> float:
    return solution.system.problem.known_variance or _penalised_misfit(solution) / residual_freedom(
        solution.system
    )


def _log_prior(solution: Solution) -> Determinant:
    return solution.system.problem.design.determinant(solution.penalty_weights, solution.coefficients)


def profile(solution: Solution, values: Floats) -> Floats:
    """The criterion at this solution's parameters, for each column of other values on the data rows."""
    system = solution.system
    misfits = solution.penalised_misfit_of(values) + SMALLEST_MISFIT * system.observations
    of_parameters = solution.factor.log_determinant - solution.log_precision - _log_prior(solution).logarithm
    return residual_freedom(system) * np.log(misfits) + of_parameters


def _evaluate(solution: Solution) -> Evaluation:
    system, total, prior = solution.system, _penalised_misfit(solution), _log_prior(solution)
    known = system.problem.known_variance
    of_misfit = total / known if known else residual_freedom(system) * np.log(total)
    value = of_misfit + solution.factor.log_determinant - solution.log_precision - prior.logarithm

    def slope() -> Slope:
        variance = _variance(solution)
        gradient = solution.penalty_values / variance + solution.traces[1] - prior.gradient
        working = system.matrix @ prior.shares
        if system.precision.bounds is not None:
            of_theta, changes = _remainder_slopes(solution, variance)
            gradient, working = np.concatenate([gradient, of_theta]), np.hstack([working, changes])
        solution.information = _average_information(solution, working)
        return Slope(gradient, solution.information)

    return Evaluation(float(value), slope, solution)


def _remainder_slopes(solution: Solution, variance: float) -> tuple[Floats, Floats]:
    """The gradient in θ, and the working vectors Q⁻¹ (∂Q/∂θ) r."""
    system, count = solution.system, len(solution.theta)
    gradient, changes = np.empty(count), np.empty((len(system.y), count))
    for index, step in enumerate(1j * COMPLEX_STEP * np.eye(count)):
        coefficients, log_precision = system.precision.coefficients(solution.theta + step)
        of_parts = coefficients.imag / COMPLEX_STEP
        changes[:, index] = system.remainder_parts.combination(of_parts) @ solution.residuals
        gradient[index] = solution.residuals @ changes[:, index] / variance + of_parts @ solution.traces[0]
        gradient[index] -= log_precision.imag / COMPLEX_STEP
    return gradient, system.remainder_parts.solve_banded(solution.precision, changes)


def _average_information(solution: Solution, working: Floats) -> Floats:
    """U'(Q − QX A⁻¹X'Q)U as a sum of squares, which does not cancel, with σ² then profiled out."""
    system, variance = solution.system, _variance(solution)
    fitted = solution.coefficients_for(working)
    left, rough = working - system.matrix @ fitted, system.penalty_rows @ fitted
    penalised = rough * solution.penalty_weights[system.penalty_of_row, None]
    information = (left.T @ (solution.precision @ left) + rough.T @ penalised) / variance
    if system.problem.known_variance:
        return information
    with_scale = (solution.weighted_residuals @ left + solution.roughness @ penalised) / variance
    return information - np.outer(with_scale, with_scale) / residual_freedom(system)
