"""The distribution of future rows: its centre and its quantiles, within the series' bounds."""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, ndtr

from str_core.base.arrays import Floats
from str_core.data.rows import Rows
from str_core.inference.posterior import Prediction
from str_core.inference.state import FittedState

# In log μ. It keeps the variance of a count finite where the fit knows next to nothing.
LARGEST_LOG_ERROR = 3.0


class Interval(NamedTuple):
    """On the data's scale."""

    centre: Floats
    lower: Floats
    upper: Floats


def predicted_interval(
    state: FittedState, rows: Rows, fitted: Floats, prediction: Prediction, quantile: float
) -> Interval:
    """`fitted` is on the scale of the regression. Normal bounds would lie `quantile` deviations out."""
    forward, inverse = state.transform.forward, state.transform.inverse
    centre = fitted + prediction.remainder
    unbounded = inverse(centre)
    value = np.clip(unbounded, *state.bounds)
    if state.dispersion is not None:
        relative = np.expm1(np.minimum(prediction.model_error, LARGEST_LOG_ERROR) ** 2)
        variance = value + value**2 * (relative + state.dispersion * (1 + relative))
        ends = _count_quantiles(value, variance, quantile)
    elif state.noise is not None and state.noise.of_counts:
        means = _mean_if_positive(unbounded, prediction.model_error)
        ends = _count_quantiles(means, prediction.model_error**2 + prediction.noise**2, quantile)
    else:
        # A centre beyond a bound is moved onto it, so that the interval keeps its width on the open side.
        centre = np.where(np.isin(value, state.bounds), forward(value), centre)
        factors = (
            np.ones((2, 1)) if state.noise is None else state.noise.factors(state.problem, rows, quantile)
        )
        down, up = quantile * np.hypot(prediction.model_error, factors * prediction.noise)
        ends = np.array([inverse(centre - down), inverse(centre + up)])
    if state.noise is not None:
        idle = state.noise.is_idle(state.problem, rows)
        value, ends = np.where(idle, np.clip(0.0, *state.bounds), value), np.where(idle, 0.0, ends)
    lower, upper = np.clip(ends, *state.bounds)
    return Interval(value, np.minimum(lower, value), np.maximum(upper, value))


def _mean_if_positive(estimates: Floats, errors: Floats) -> Floats:
    """An expected count is known to be positive, which raises an estimate that is near zero or below it."""
    errors = np.maximum(errors, 1e-12)
    return estimates + errors * np.sqrt(2 / np.pi) / erfcx(-estimates / errors / np.sqrt(2))


def _count_quantiles(means: Floats, variances: Floats, quantile: float) -> Floats:
    """Of the negative binomial distribution with these moments, or the Poisson one if they are too narrow."""
    from scipy.stats import nbinom

    means = np.maximum(means, 1e-9)
    excess = np.maximum(variances - means, 1e-6 * means)
    return nbinom.ppf(ndtr([[-quantile], [quantile]]), means**2 / excess, means / (means + excess))
