"""Akaike's criterion, from the density of the data on its own scale.

Penalised coefficients are integrated out, and unpenalised ones count as parameters. With S the penalised
misfit of n rows, N the M unpenalised directions and Q the remainder's precision, −2 log-likelihood is

    n log(2π S / n) + n − log |Q| + D n / (n − M),    D = log |A| − log |P|₊ − log |N'X'QXN|

D is what the penalised terms add to the log-variance of the n − M contrasts that N leaves. The other M
directions are charged the same on average. Otherwise they would come almost free to a model whose trend
leaves next to no remainder. Without penalties D is 0, which gives generalised least squares' likelihood.
"""

import numpy as np
from scipy import linalg, sparse, special

from str_core.base.arrays import Bools, Floats, Sparse, placed
from str_core.base.errors import InputError
from str_core.base.threads import single_threaded
from str_core.inference.state import FittedState
from str_core.linalg.roots import log_determinant
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.problem import FEW_COLUMNS, Problem
from str_core.regression.solution import Solution
from str_core.selection.base import SMALLEST_MISFIT


def aic(state: FittedState, scale_parameters: int) -> float:
    """`scale_parameters` counts those of the transform or the family."""
    problem, estimate = state.problem, state.estimate
    solution, included = state.posterior.solution, problem.weights > 0
    if solution.system.observations < np.count_nonzero(estimate.weights):
        raise InputError(
            "An autoregressive remainder sees only the mean of rows that share a time, so this fit has no "
            "likelihood for them. Set `ar` to 0 (in a Model, its `remainder`), or keep one row for each "
            "time."
        )
    try:
        with single_threaded():
            deviance = (_of_normal if state.dispersion is None else _of_counts)(state, solution)
    except NotPositiveDefinite as error:
        raise solution.system.too_stiff(estimate.penalty_weights) from error
    # Rows that only this model leaves out, as for a lag, are charged at the average.
    deviance *= np.count_nonzero(~np.isnan(state.sample.values)) / np.count_nonzero(included)
    of_noise = estimate.remainder.lags + (state.dispersion is None)
    unpenalised = problem.design.null_space[0].shape[1]
    return float(deviance + 2 * (unpenalised + len(estimate.lambdas) + of_noise + scale_parameters))


def _of_normal(state: FittedState, solution: Solution) -> float:
    system, kept = solution.system, state.estimate.weights > 0
    count, unpenalised = system.observations, state.problem.design.null_space[0].shape[1]
    variance = solution.penalised_misfit / count + SMALLEST_MISFIT
    return (
        count * (np.log(2 * np.pi * variance) + 1 + 2 * np.log(state.problem.scale))
        - _of_precision(solution)
        + _of_penalised_terms(solution) * count / (count - unpenalised)
        + 2 * np.log(_stretches(state, state.sample.values[kept])).sum()
        + _of_outliers(state.sample.values, kept, state.problem.weights > 0)
    )


def _of_precision(solution: Solution) -> float:
    """log |Q| of the observed rows alone."""
    missing = np.flatnonzero(~solution.system.precision.is_observed)
    of_missing = log_determinant(solution.precision[missing][:, missing]) if len(missing) else 0.0
    return log_determinant(solution.precision) - of_missing


def _stretches(state: FittedState, values: Floats) -> Floats:
    """The Jacobian of the transform.

    A power has none at zero, so half the smallest other value is used there.
    """
    stretch, forward = state.transform.stretch, state.transform.forward
    stretches = stretch(forward(values))
    if (is_flat := ~(np.isfinite(stretches) & (stretches > 0))).any() and not is_flat.all():
        stretches[is_flat] = stretch(forward(values[~is_flat].min(keepdims=True) / 2))
    return stretches


def _of_outliers(values: Floats, kept: Bools, included: Bools) -> float:
    """The deviance of the outliers that a robust fit set aside, taken as uniform over the data's range."""
    count, aside = np.count_nonzero(included), np.count_nonzero(included & ~kept)
    if aside == 0:
        return 0.0
    share = aside / count
    return -2 * (aside * np.log(share / np.ptp(values[included])) + (count - aside) * np.log1p(-share))


def _of_counts(state: FittedState, solution: Solution) -> float:
    """Laplace's approximation. Correlation adds what it would to normal rows with the same variances."""
    problem, estimate, used = state.problem, state.estimate, state.problem.weights > 0
    counts, logs = state.sample.values[used], state.at_fitted_rows.total()[used]
    chances = counts * logs - special.gammaln(counts + 1)
    # Overdispersed Poisson counts are taken as negative binomial ones of the same variance, as in forecasts.
    if state.dispersion or state.sigma > 1 + 1e-6:
        size = 1 / state.dispersion if state.dispersion else np.exp(logs) / (state.sigma**2 - 1)
        chances += special.gammaln(counts + size) - special.gammaln(size) - counts * np.log(size)
        chances -= (counts + size) * np.log1p(np.exp(logs) / size)
    else:
        chances -= np.exp(logs)
    stacked, owner = problem.design.stacked_penalties
    roughness = estimate.penalty_weights[owner] @ (stacked @ estimate.coefficients) ** 2 / estimate.variance
    precision = solution.system.precision
    of_correlation = (solution.misfit - solution.plain_misfit) / estimate.variance - _of_precision(solution)
    of_correlation += np.log(precision.weights[precision.is_observed]).sum()
    return -2 * problem.weights[used] @ chances + roughness + of_correlation + _of_penalised_terms(solution)


def _of_penalised_terms(solution: Solution) -> float:
    """Compute D of the module's formula."""
    system, problem = solution.system, solution.system.problem
    omitted = problem.of_columns.get("constant of the determinant", lambda: _omitted_constant(problem))
    basis = _with_missing(problem.design.null_space[0], system.missing)
    if basis.shape[1] <= FEW_COLUMNS and not system.missing:
        seen = system.precision.on_grid(problem.matrix @ basis.toarray())
        of_unpenalised = np.linalg.slogdet(seen.T @ (solution.precision @ seen))[1]
    else:
        seen = system.matrix @ basis
        of_unpenalised = log_determinant(seen.T @ (solution.precision @ seen))
    return solution.log_variance + solution.log_precision - omitted - of_unpenalised


def _omitted_constant(problem: Problem) -> float:
    """What the design's log |P|₊ lacks. Fixing one coefficient per direction of N makes P non-singular."""
    design, weights = problem.design, problem.balanced_penalty_weights
    basis, (stacked, owner) = design.null_space[0], design.stacked_penalties
    count, pinned, of_basis = basis.shape[1], np.zeros(0, dtype=int), 0.0
    if count:
        triangle, pivots = linalg.qr(basis.T.toarray(), mode="r", pivoting=True)
        pinned, of_basis = pivots[:count], 2 * np.log(np.abs(np.diag(triangle))).sum()
    rows = stacked[:, np.setdiff1d(np.arange(design.size), pinned)]
    whole = log_determinant(rows.T @ sparse.diags_array(weights[owner]) @ rows) - of_basis
    return whole - design.determinant(weights, np.zeros(design.size)).logarithm


def _with_missing(basis: Sparse, missing: int) -> Sparse:
    """Missing remainders are unpenalised unknowns too."""
    if not missing:
        return basis
    width = basis.shape[1] + missing
    extra = placed(sparse.eye_array(missing, format="csr"), basis.shape[1], width)
    return sparse.vstack([placed(basis, 0, width), extra], format="csr")
