"""Restricted maximum likelihood, which reads the penalties as Gaussian priors.

With σ² profiled out, M unpenalised coefficients and S = r'Qr + β'Pβ, minus twice the log-likelihood is

    (n − M) log S + log |A| − log |P|₊ − log |Q|

The curvature is the average information matrix (Gilmour, Thompson and Cullis, 1995), which costs one
solve and makes the search converge like Newton's method.
"""

from dataclasses import dataclass

import numpy as np

from str_core.base.arrays import Floats
from str_core.regression.system import Solution, System
from str_core.selection.base import SMALLEST_MISFIT, Criterion, Evaluation, Objective, Slope

COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class REML(Criterion, kind="reml"):
    """The default. It is the only criterion that can estimate an autoregressive remainder."""

    tolerance = 0.05
    estimates_remainder = True

    def objective(self, system: System) -> Objective:
        return lambda weights, theta: _evaluate(system.solve(weights, theta))


def residual_freedom(system: System) -> int:
    return int(system.observations - system.problem.design.null_space[0].shape[1])


def _evaluate(solution: Solution) -> Evaluation:
    system = solution.system
    freedom = residual_freedom(system)
    total = solution.misfit + solution.penalty_values.sum() + SMALLEST_MISFIT * system.observations
    value = freedom * np.log(total) + solution.factor.log_determinant - solution.log_precision
    of_prior = np.zeros(len(solution.weights))
    shares = np.zeros((len(solution.coefficients), len(solution.weights)))
    for columns, penalties, penalty_sum in system.problem.design.penalty_sums:
        prior = penalty_sum.determinant(solution.weights[penalties], solution.coefficients[columns])
        value -= prior.logarithm
        of_prior[penalties], shares[columns, penalties] = prior.gradient, prior.shares

    def slope() -> Slope:
        variance = total / freedom
        gradient = solution.penalty_values / variance + solution.traces[1] - of_prior
        working = system.matrix @ shares
        if system.precision.bounds is not None:
            of_theta, changes = _remainder_slopes(solution, variance)
            gradient, working = np.concatenate([gradient, of_theta]), np.hstack([working, changes])
        return Slope(gradient, _average_information(solution, working, variance, freedom))

    return Evaluation(float(value), slope, solution)


def _remainder_slopes(solution: Solution, variance: float) -> tuple[Floats, Floats]:
    """The gradient in θ, and the working vectors Q⁻¹ (∂Q/∂θ) r."""
    system, count = solution.system, len(solution.theta)
    gradient, changes = np.empty(count), np.empty((len(system.y), count))
    for index, step in enumerate(1j * COMPLEX_STEP * np.eye(count)):
        coefficients, log_precision = system.precision.coefficients(solution.theta + step)
        of_parts = coefficients.imag / COMPLEX_STEP
        changes[:, index] = system.combination(of_parts) @ solution.residuals
        gradient[index] = solution.residuals @ changes[:, index] / variance + of_parts @ solution.traces[0]
        gradient[index] -= log_precision.imag / COMPLEX_STEP
    return gradient, system.solve_banded(solution.data_weights, changes)


def _average_information(solution: Solution, working: Floats, variance: float, freedom: int) -> Floats:
    """U'(Q − QX A⁻¹X'Q)U as a sum of squares, which does not cancel, with σ² then profiled out."""
    system = solution.system
    fitted = solution.coefficients_for(working)
    left, rough = working - system.matrix @ fitted, system.penalty_rows @ fitted
    penalised = rough * solution.weights[system.penalty_of_row, None]
    information = (left.T @ (solution.precision @ left) + rough.T @ penalised) / variance
    with_scale = (solution.weighted_residuals @ left + solution.roughness @ penalised) / variance
    return information - np.outer(with_scale, with_scale) / freedom
