import io

import numpy as np
import pandas as pd
import pytest

import str_core as s

DAYS = pd.date_range("2023-01-02", periods=420)
RATE = np.exp(1 + 0.8 * np.sin(np.arange(420) / 70) - 1.0 * (DAYS.day_of_week == 6))


def counts(seed=0, dispersion=0.0):
    random = np.random.default_rng(seed)
    rates = RATE * random.gamma(1 / dispersion, dispersion, len(RATE)) if dispersion else RATE
    return pd.Series(random.poisson(rates), DAYS)


@pytest.mark.parametrize("dispersion", [0.0, 0.4])
def test_unpenalised_fit_is_the_generalised_linear_model_of_statsmodels(dispersion):
    sm = pytest.importorskip("statsmodels.api")
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.arange(200.0), "x": random.normal(size=200)})
    frame["y"] = random.poisson(np.exp(0.005 * frame["t"] + 0.5 * frame["x"]))
    ours = s.NegativeBinomial(dispersion) if dispersion else "poisson"
    theirs = sm.families.NegativeBinomial(alpha=dispersion) if dispersion else sm.families.Poisson()
    fit = s.Model([s.Trend(tt=np.inf), s.StaticCovariate("x")], family=ours).fit(frame, time="t")
    expected = sm.GLM(frame["y"], sm.add_constant(frame[["t", "x"]]), theirs).fit()
    np.testing.assert_allclose(fit.fitted, expected.fittedvalues, rtol=1e-5)
    found = fit.coefficients().loc["x", ["estimate", "standard_error"]].astype(float)
    np.testing.assert_allclose(found, [expected.params["x"], expected.bse["x"]], rtol=1e-4)


@pytest.mark.parametrize(("family", "dispersion"), [("poisson", 0.0), ("negative_binomial", 0.5)])
def test_planted_rate_and_dispersion_are_recovered(family, dispersion):
    series = counts(dispersion=dispersion)
    fit = s.decompose(series, family=family)
    assert np.abs(fit.fitted / RATE - 1).mean() < 0.13 * np.sqrt(1 + dispersion * RATE.mean())
    # Over seeds, the estimate's standard deviation is about a quarter of the dispersion.
    assert fit.model.dispersion == pytest.approx(dispersion, rel=0.5)
    np.testing.assert_allclose(fit.trend + fit.seasonal.sum(axis=1) + fit.remainder, series, atol=1e-9)
    saved = io.BytesIO()
    fit.save(saved)
    for other in (s.load(io.BytesIO(saved.getvalue())), fit.model.fit(series)):
        pd.testing.assert_frame_equal(other.forecast(14), fit.forecast(14), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, "negative_binomial"])
def test_bounds_are_whole_counts_that_cover(family):
    covered = []
    for seed in range(10):
        series = counts(seed, dispersion=0.3)
        ahead = s.decompose(series[:-28], family=family).forecast(28, level=90)
        assert (ahead["forecast_lower"] >= 0).all() and (ahead["forecast"] >= 0).all()
        assert (ahead["forecast_upper"] % 1 == 0).all()
        covered.append(series[-28:].between(ahead["forecast_lower"], ahead["forecast_upper"]).mean())
    assert np.mean(covered) >= 0.9


def test_a_robust_fit_of_counts_ignores_a_wild_one():
    series = counts()
    spoilt = series.mask(series.index == DAYS[400], 5000)
    fit = s.decompose(spoilt, family="poisson", robust=True)
    assert fit.weights[DAYS[400]] < 0.01
    assert np.abs(fit.fitted / s.decompose(series, family="poisson").fitted - 1).mean() < 0.06


def test_sparse_counts_need_no_option():
    months = pd.date_range("2020-01-01", periods=48, freq="MS")
    draws = np.random.default_rng(0).poisson(0.4, (8, 48))
    ahead = pd.concat(s.decompose(pd.Series(draw, months)).forecast(12) for draw in draws)
    assert ahead["forecast"].mean() == pytest.approx(0.4, abs=0.1)
    assert (ahead["forecast_lower"] == 0).all() and ahead["forecast_upper"].between(1, 5).all()


def test_counts_that_are_all_zero_are_forecast_as_zero():
    assert s.decompose(counts()[:60] * 0, family="poisson").forecast(3)["forecast"].max() < 0.01


@pytest.mark.parametrize(
    ("shift", "options", "message"),
    [
        (0.5, {}, "needs counts, but the value at 2023-01-02"),
        (-9, {}, "needs counts"),
        (0, {"ar": 1}, "independent"),
        (0, {"transform": "log1p"}, "log link of its own"),
        (0, {"family": "gamma"}, "one of poisson, negative_binomial"),
    ],
)
def test_what_is_not_defined_is_refused(shift, options, message):
    with pytest.raises(s.InputError, match=message):
        s.decompose(counts() + shift, **{"family": "poisson"} | options)
