import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse
from scipy.signal import lfilter

from str_core import AR, Independent, InputError, KnownCovariance, Model, StaticCovariate, Trend
from tests.core.dense import DenseFit, autoregressive_correlation
from tests.core.drawn_models import assert_agrees, draw


def check(remainder, correlation, *, regular=True, seed=0):
    frame, terms, surfaces = draw(seed, regular=regular, lambdas=["finite"])
    frame["w"] = np.random.default_rng(seed).uniform(0.5, 2, len(frame))
    times, deviations = frame["t"].to_numpy(), frame["w"].to_numpy() ** -0.5
    covariance = correlation(times) * np.outer(deviations, deviations)
    model = Model(
        terms, remainder=remainder(correlation(times)) if callable(remainder) else remainder, weights="w"
    )
    fit = model.fit(frame, time="t", value="y")
    return fit, DenseFit(times, frame["y"].to_numpy(), surfaces, covariance)


@pytest.mark.parametrize("coefficients", [[0.0], [0.8], [-0.6], [0.9, -0.4], [0.3, 0.2, -0.3, 0.25]], ids=str)
def test_autoregression_across_gaps_with_weights(coefficients):
    assert_agrees(
        *check(AR(coefficients=coefficients), lambda t: autoregressive_correlation(coefficients, t))
    )


def test_first_order_on_irregular_times():
    step = check(Independent(), lambda t: np.eye(len(t)), regular=False)[0].state.sample.rows.clock.step
    fit, dense = check(AR(coefficients=[0.7]), lambda t: 0.7 ** (abs(t - t[:, None]) / step), regular=False)
    assert_agrees(fit, dense, tolerance=1e-5)


@pytest.mark.parametrize(
    "remainder",
    [KnownCovariance.from_covariance, lambda matrix: KnownCovariance.from_precision(np.linalg.inv(matrix))],
    ids=["covariance", "precision"],
)
def test_matrix_from_the_user(remainder):
    assert_agrees(*check(remainder, lambda t: 1 / (1 + (t - t[:, None]) ** 2) + np.eye(len(t))))


def regression(coefficients, count=400):
    random = np.random.default_rng(5)
    frame = pd.DataFrame({"x": random.normal(size=count)})
    noise = lfilter([1], [1, *-np.array(coefficients)], random.normal(size=count))
    frame["y"] = 3 + 0.01 * frame.index + 2 * frame["x"] + noise
    return frame, np.column_stack([np.ones(count), frame.index, frame["x"]])


LINE = [Trend(tt=math.inf), StaticCovariate("x")]


def test_given_coefficients_match_statsmodels_gls():
    frame, x = regression([0.6, 0.2])
    theirs = sm.GLS(frame["y"], x, autoregressive_correlation([0.6, 0.2], np.arange(len(x)))).fit()
    fit = Model(LINE, remainder=AR(coefficients=[0.6, 0.2])).fit(frame, value="y")
    np.testing.assert_allclose(fit.fitted, theirs.fittedvalues, atol=1e-8)
    ours = fit.coefficients().loc["x", ["estimate", "standard_error"]].astype(float)
    np.testing.assert_allclose(ours, [theirs.params.iloc[2], theirs.bse.iloc[2]])


@pytest.mark.parametrize("coefficients", [[0.7], [0.9, -0.4]], ids=str)
def test_estimates_and_forecasts_match_a_state_space_model_through_gaps(coefficients):
    frame, x = regression(coefficients)
    frame.loc[[*range(50, 70), 200, 202, 388, *range(390, 400)], "y"] = np.nan
    fit = Model(LINE, remainder=AR(len(coefficients))).fit(frame[:390], value="y")
    # Diffuse regression states make the Kalman filter's likelihood the restricted one.
    kalman = sm.tsa.SARIMAX(
        frame["y"], x, order=(len(coefficients), 0, 0), mle_regression=False, use_exact_diffuse=True
    )
    np.testing.assert_allclose(
        fit.model.remainder.coefficients, kalman.fit(disp=False).params[:-1], atol=0.012
    )

    ours = fit.model.remainder.coefficients
    variance = fit.sigma**2 * (
        1 - np.dot(ours, autoregressive_correlation(ours, np.arange(9))[0, 1 : len(ours) + 1])
    )
    expected = kalman.filter([*ours, variance]).get_prediction(390, 399)
    forecast = fit.forecast(10, frame[390:])
    np.testing.assert_allclose(forecast["forecast"], expected.predicted_mean, atol=1e-6)
    np.testing.assert_allclose(forecast[["forecast_lower", "forecast_upper"]], expected.conf_int(), atol=1e-5)


def test_rows_at_one_time_count_as_their_mean_and_keep_their_own_remainders():
    y = pd.Series(np.random.default_rng(0).normal(size=60))
    doubled = pd.concat([y.drop(20), pd.Series([y[20] - 1, y[20] + 1], [20, 20])])
    model = Model([Trend(tt=30)], remainder=AR(coefficients=[0.5]))
    fit = model.fit(doubled)
    np.testing.assert_allclose(fit.trend.groupby(level=0).first(), model.fit(y).trend)
    assert np.ptp(fit.remainder[20]) == pytest.approx(2)
    assert "as their mean" in fit.warnings[0]


@pytest.mark.parametrize(
    ("remainder", "message"),
    [
        (lambda: AR(coefficients=[1.0]), "stationary"),
        (lambda: AR(coefficients=[0.7, 0.5]), "stationary"),
        (lambda: AR(3, [0.1, 0.1]), "3 numbers"),
        (lambda: AR(2), "regular grid"),
        (lambda: AR(coefficients=[-0.5]), "regular grid"),
        (lambda: KnownCovariance.from_covariance(np.eye(7)), "7 rows, but the data has 30"),
        (lambda: KnownCovariance.from_covariance(np.tri(30)), "symmetric"),
        (lambda: KnownCovariance.from_covariance(1.0), "square"),
        (lambda: KnownCovariance.from_covariance([[1.0, 0.5], [1.0]]), "square"),
        (lambda: KnownCovariance.from_covariance(np.zeros((0, 0))), "square"),
        (lambda: KnownCovariance.from_covariance(2 - np.eye(30)), "not positive definite"),
        (lambda: KnownCovariance.from_precision(sparse.csr_array(2 - np.eye(30))), "not positive definite"),
    ],
)
def test_unusable_remainders_are_refused(remainder, message):
    random = np.random.default_rng(0)
    with pytest.raises(InputError, match=message):
        Model([Trend()], remainder=remainder()).fit(
            pd.Series(random.normal(size=30), random.uniform(0, 30, 30))
        )
