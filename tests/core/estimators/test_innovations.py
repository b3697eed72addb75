"""Convex losses with a correlated remainder."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from scipy.signal import lfilter
from scipy.stats import norm

import str_core as s
from tests.core.dense import autoregressive_correlation
from tests.core.planted import noise

COUNT = 60
STEPS = np.arange(COUNT)
BENDS = np.diff(np.eye(COUNT), 2, axis=0)
SPREADS = np.linspace(1, 3, COUNT)
KNOWN = np.outer(SPREADS, SPREADS) * (0.5 * linalg.toeplitz(0.8**STEPS) + 0.5 * np.eye(COUNT))
REMAINDERS = {
    "ar": (s.AR(coefficients=[0.6]), autoregressive_correlation([0.6], STEPS)),
    "ar2": (s.AR(coefficients=[0.5, 0.2]), autoregressive_correlation([0.5, 0.2], STEPS)),
    "covariance": (s.KnownCovariance.from_covariance(KNOWN), KNOWN),
    "precision": (s.KnownCovariance.from_precision(np.linalg.inv(KNOWN)), KNOWN),
}


def rows(missing):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": STEPS, "x": random.normal(size=COUNT), "w": random.uniform(0.5, 2, COUNT)})
    frame["y"] = 500 + 3 * np.abs(STEPS - 25) + 7 * frame["x"] + 10 * noise(random, COUNT, 0.6)
    frame.loc[missing, "y"] = np.nan
    return frame


class DenseProgram:
    """A trend with a knot at each row and a covariate, whitened by the covariance of the observed rows."""

    def __init__(self, frame, covariance):
        seen = frame["y"].notna().to_numpy()
        roots = frame["w"].to_numpy()[seen] ** -0.5
        covariance = covariance[np.ix_(seen, seen)] * np.outer(roots, roots)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        self.trend, self.slope = cp.Variable(COUNT), cp.Variable()
        fitted = self.trend + self.slope * frame["x"].to_numpy()
        self.innovations = whiten @ (frame["y"].to_numpy()[seen] - fitted[seen])
        self.gains = whiten @ np.sqrt(np.diag(covariance))

    def excess(self, fit, cost):
        """By what share the fit's cost exceeds the least."""
        least = cp.Problem(cp.Minimize(cost)).solve(cp.SCIPY if cost.is_pwl() else cp.CLARABEL)
        self.trend.value, self.slope.value = fit.trend.to_numpy(), fit.coefficients().loc["x", "estimate"]
        return cost.value / least - 1


def fit_of(frame, loss, remainder, tt):
    terms = [s.Trend(tt=tt, knots=COUNT), s.StaticCovariate("x")]
    return s.Model(terms, loss=loss, remainder=remainder, weights="w").fit(frame, time="t", value="y")


@pytest.mark.parametrize("solver", ["clarabel", "osqp"])
@pytest.mark.parametrize("name", REMAINDERS)
def test_mixed_norms_reach_the_minimum_of_the_dense_program(name, solver):
    remainder, covariance = REMAINDERS[name]
    dense = DenseProgram(frame := rows([10, 11, 40]), covariance)
    lasso = fit_of(frame, s.Lasso(solver=solver), remainder, 200)
    cost = cp.sum_squares(dense.innovations) + 200 * cp.norm1(BENDS @ dense.trend)
    assert abs(dense.excess(lasso, cost)) < 1e-4

    # These two hold missing remainders as unknowns, which only a squared loss integrates out exactly.
    if name in ("ar2", "precision"):
        dense = DenseProgram(frame := rows([]), covariance)
    median = fit_of(frame, s.Absolute(solver=solver), remainder, 2)
    cost = cp.norm1(dense.innovations) + 4 * cp.sum_squares(BENDS @ dense.trend)
    assert abs(dense.excess(median, cost)) < 1e-4
    assert lasso.warnings == median.warnings == ()


@pytest.mark.parametrize("name", ["ar", "covariance"])
def test_a_quantile_minimises_the_dense_program_at_some_milder_levels(name):
    remainder, covariance = REMAINDERS[name]
    dense = DenseProgram(frame := rows([10, 11, 40]), covariance)
    fit = fit_of(frame, s.Quantile(0.8, l1_penalties="all"), remainder, 5)
    plain = cp.norm1(dense.innovations) + 5 * cp.norm1(BENDS @ dense.trend)
    excesses = [
        dense.excess(fit, plain + (2 * norm.cdf(score * dense.gains) - 1) @ dense.innovations)
        for score in np.arange(0.5, 1.5, 0.1)
    ]
    assert min(excesses) < 1e-3 < max(excesses)
    assert (fit.remainder.dropna() < 0).mean() == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("order", [1, 2])
def test_quantiles_are_those_of_the_rows_even_if_the_innovations_are_skewed(order):
    random = np.random.default_rng(0)
    y = lfilter([1], [1, -0.8], random.lognormal(size=400)) + STEPS.repeat(7)[:400] / 5
    y[random.random(400) < 0.1] = np.nan
    seen, options = ~np.isnan(y), {"remainder": s.AR(order), "criterion": s.Matched()}
    bands = s.Model([s.Trend()], loss=s.Quantile([0.1, 0.5, 0.9]), **options).fit(y).quantiles()
    np.testing.assert_allclose((bands.to_numpy()[seen] > y[seen, None]).mean(axis=0), list(bands), atol=0.02)
    median = s.Model([s.Trend()], loss=s.Absolute(), **options).fit(y)
    assert (median.remainder[seen] < 0).mean() == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize("seed", range(3))
def test_a_flexible_trend_does_not_make_an_outer_quantile_look_precise(seed):
    random = np.random.default_rng(seed)
    y = random.normal(size=120).cumsum() + random.normal(size=120)
    model = s.Model([s.WanderingTrend(), s.TemporaryChange(60, 62)], remainder=s.AR(coefficients=[-0.4]))
    quantile = replace(model, loss=s.Quantile(0.9), criterion=s.Matched())
    of_mean, of_quantile = (one.fit(y).coefficients()["standard_error"].item() for one in (model, quantile))
    assert 1 < of_quantile / of_mean < 4


def test_a_quantiles_forecast_is_that_of_the_next_rows_given_the_last(tmp_path):
    y = noise(np.random.default_rng(1), 1500, 0.8)
    y[-3:] = -1.5
    fit = s.Model([s.Trend(tt=np.inf)], loss=s.Quantile(0.9), remainder=s.AR()).fit(y)
    kept, ahead = 0.8 ** np.arange(1, 21), fit.forecast(20)
    np.testing.assert_allclose(ahead["forecast"], -1.5 * kept + 1.282 * np.sqrt(1 - kept**2), atol=0.25)
    assert np.all(np.diff(ahead["forecast_upper"] - ahead["forecast_lower"])[:5] > 0)
    fit.save(tmp_path / "fit")
    for other in (s.load(tmp_path / "fit"), fit.model.fit(y)):
        pd.testing.assert_frame_equal(other.forecast(20), ahead, atol=1e-5)
        pd.testing.assert_frame_equal(other.to_frame(), fit.to_frame(), atol=1e-5)


def test_the_order_of_rows_does_not_matter_under_a_known_covariance():
    frame, order = rows([10]), np.random.default_rng(0).permutation(COUNT)
    shuffled = s.KnownCovariance.from_covariance(KNOWN[np.ix_(order, order)])
    fit = fit_of(frame.iloc[order], s.Absolute(), shuffled, 2)
    expected = fit_of(frame, s.Absolute(), REMAINDERS["covariance"][0], 2)
    np.testing.assert_allclose(fit.fitted.sort_index(), expected.fitted, atol=0.01)
    assert np.isfinite(fit.forecast(2, {"x": [0, 1]})).all(axis=None)
    assert fit.cross_validate(s.KFold(3)) > 0
