"""The wandering trend against its covariance matrix, written out from the processes that define it."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from str_core import REML, Independent, InputError, Model, WanderingTrend, decompose
from str_core.regression.system import System

LIFETIME = 9.0


def prior_covariance(times, spacing, tt, level, drift, span):
    knots = np.arange(0, times.max() + spacing, spacing)
    count, kept = len(knots) - 1, np.exp(-spacing / LIFETIME)
    slopes = linalg.toeplitz(kept ** np.arange(count)) * spacing / tt**2 / (1 - kept**2)
    sums = np.tril(np.ones((count + 1, count)), -1)
    at_knots = sums @ (slopes * spacing**2 + np.eye(count) * spacing / level**2) @ sums.T
    reading = np.array([np.interp(times, knots, unit) for unit in np.eye(count + 1)]).T
    return reading @ at_knots @ reading.T + np.outer(times - span / 2, times - span / 2) / drift**2


def walk(count, seed=0):
    random = np.random.default_rng(seed)
    return np.cumsum(random.normal(0.2, 1, count)) + random.normal(size=count)


def fitted(y, spacing, **lambdas):
    trend = WanderingTrend(spacing=spacing, anchored=True, slope_lifetime=LIFETIME, **lambdas)
    return Model([trend], remainder=Independent(), criterion=REML()).fit(y)


@pytest.mark.parametrize("spacing", [1, 4])
def test_fit_and_forecast_equal_those_of_the_gaussian_process(spacing):
    y, times, lambdas = walk(42), np.arange(70.0), {"tt": 6.0, "level": 1.5, "drift": 3.0}
    y[[5, 20, 21]] = np.nan
    fit, seen = fitted(y, spacing, **lambdas), np.flatnonzero(~np.isnan(y))
    prior = prior_covariance(times, spacing, span=41, **lambdas)
    inverse = np.linalg.inv(prior[np.ix_(seen, seen)] + np.eye(len(seen)))
    # Ordinary kriging, since the constant is free.
    gain = prior[:, seen] @ inverse
    left = 1 - gain.sum(axis=1)
    errors = fit.sigma * np.sqrt(np.diag(prior - gain @ prior[seen]) + left**2 / inverse.sum())
    gain += np.outer(left, inverse.sum(axis=0)) / inverse.sum()
    table = fit.to_frame(new=pd.Index(times))
    np.testing.assert_allclose(table["trend"], gain @ y[seen], atol=1e-8)
    np.testing.assert_allclose((table["trend_upper"] - table["trend"]) / 1.959964, errors, rtol=1e-6)


def test_restricted_likelihood_equals_that_of_the_gaussian_process():
    y, times, found, expected = walk(40), np.arange(40.0), [], []
    contrasts = linalg.null_space(np.ones((1, 40)))
    for tt, level, drift in [(6, 1.5, 3), (50, 0.5, 1), (1, 9, 20)]:
        fit = fitted(y, 1, tt=tt, level=level, drift=drift)
        objective = REML().objective(System(fit.problem, Independent()))
        found.append(objective(fit.estimate.penalty_weights, np.zeros(0)).value)
        covariance = contrasts.T @ (prior_covariance(times, 1, tt, level, drift, 39) + np.eye(40)) @ contrasts
        misfit = y @ contrasts @ np.linalg.solve(covariance, contrasts.T @ y)
        expected.append(39 * np.log(misfit) + np.linalg.slogdet(covariance)[1])
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


def test_damping_shrinks_the_slope_each_step_and_the_default_returns_it_to_the_drift():
    t = np.arange(200)
    y = 0.05 * t + 0.3 * np.maximum(t - 180, 0) + np.random.default_rng(0).normal(0, 0.1, 200)
    fit = decompose(y, multiplicative=False)
    straight, damped, flat, default = (
        np.diff(fit.forecast(600, damping=d)["trend"]) for d in (1, 0.9, 0, None)
    )
    np.testing.assert_allclose(straight, 0.35, rtol=0.1)
    np.testing.assert_allclose(straight, straight[0])
    np.testing.assert_allclose(damped[1:60] / damped[:59], 0.9, rtol=1e-4)
    np.testing.assert_allclose(flat, 0, atol=1e-7)
    assert 0 < default[-1] < 0.15 < default[0]


def test_damping_narrows_the_interval_along_with_the_slope():
    fit = fitted(walk(60), 1, tt=4, level=5, drift=3)
    widths = [np.ptp(fit.forecast(200, damping=d).iloc[-1, 1:3]) for d in (0, 0.8, 0.95, 1)]
    assert widths == sorted(widths) and widths[-1] > 10 * widths[1]


@pytest.mark.parametrize("seed", range(4))
def test_a_random_walk_goes_into_the_trend_and_one_more_row_does_not_rewrite_it(seed):
    y = walk(150, seed)
    fits = [decompose(y[:length]) for length in range(120, 150, 3)]
    for old, new in pairwise(fits):
        assert np.abs(old.trend[:-24] - new.trend[: old.nobs - 24]).max() < 1
    table = fits[-1].to_frame()
    assert fits[-1].model.remainder.coefficients[0] < 0.6
    assert (table["trend_upper"] - table["trend"]).median() < 3


def test_uncertain_lambdas_widen_intervals_as_refits_at_other_lambdas_would():
    fit = decompose(walk(60), ar=0)
    known = Model(fit.model.terms, remainder=Independent(), criterion=REML()).fit(walk(60))
    variances = [((table := one.to_frame())["trend_upper"] - table["trend"]) ** 2 for one in (fit, known)]
    trend, slopes = fit.model.terms[0], []
    for name in ("tt", "level", "drift"):
        moved = type(trend)(**vars(trend) | {name: getattr(trend, name) * np.exp(0.5e-4)})
        slopes.append((Model([moved], remainder=Independent()).fit(walk(60)).trend - known.trend) / 1e-4)
    added = np.einsum("ki,kl,li->i", slopes, fit.estimate.lambda_covariance, slopes) * 1.959964**2
    assert added.mean() > 0.01 * variances[1].mean()
    np.testing.assert_allclose(variances[0] - variances[1], added, rtol=0.01, atol=1e-4)


def test_a_refit_has_the_same_intervals():
    fit = decompose(walk(80), periods=[6])
    pd.testing.assert_frame_equal(fit.model.fit(walk(80)).forecast(9), fit.forecast(9), rtol=1e-6)


def test_uneven_knots_are_refused():
    with pytest.raises(InputError, match="evenly spaced"):
        Model([WanderingTrend(knots=[0, 5, 40])]).fit(walk(40))
