import io

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import str_core as s
from tests.core.dense import autoregressive_correlation
from tests.core.planted import noise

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


def restless(seed, level=200.0):
    """Counts whose rate swings by 30% with an autocorrelation of 0.6. Sundays have a third of it."""
    random = np.random.default_rng(seed)
    rates = level * np.exp(0.3 * noise(random, len(DAYS), 0.6) - 1.0 * (DAYS.day_of_week == 6))
    return pd.Series(random.poisson(rates), DAYS)


@pytest.mark.parametrize(
    ("family", "coefficients"), [(s.Poisson(), [0.5]), (s.NegativeBinomial(0.1), [0.5, 0.2])], ids=repr
)
def test_correlated_counts_solve_the_dense_estimating_equations(family, coefficients):
    frame = restless(0)[:120].to_frame("y").assign(x=1.0 * (DAYS[:120].day_of_week == 6))
    frame.iloc[[7, 8, 50], 0] = np.nan
    terms, remainder = [s.Trend(tt=np.inf), s.StaticCovariate("x")], s.AR(coefficients=coefficients)
    fit = s.Model(terms, family=family, remainder=remainder).fit(frame)
    seen = frame["y"].notna().to_numpy()
    steps, means = np.flatnonzero(seen), fit.fitted.to_numpy()[seen]
    slopes = np.column_stack([frame["x"][seen], np.ones(len(steps)), steps / 100]) * means[:, None]
    roots, residuals = np.sqrt(means + fit.model.dispersion * means**2), frame["y"][seen] - means
    precision = np.linalg.inv(autoregressive_correlation(coefficients, steps) * np.outer(roots, roots))
    covariance = np.linalg.inv(slopes.T @ precision @ slopes)
    np.testing.assert_allclose(covariance @ slopes.T @ precision @ residuals, 0, atol=1e-4)
    factor = 1.0 if fit.model.dispersion else residuals @ precision @ residuals / (len(steps) - 3)
    assert fit.coefficients().loc["x", "standard_error"] ** 2 == pytest.approx(
        factor * covariance[0, 0], rel=1e-3
    )


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_restless_counts_get_their_correlation_and_spread_by_default(family, tmp_path):
    series = restless(1)
    series.iloc[-2:] = [330, 120]
    fit = s.decompose(series, family=family)
    assert fit.model.remainder.coefficients[0] == pytest.approx(0.55, abs=0.12)
    ahead, paths = fit.forecast(15), fit.simulate(15, 2000)
    # The last rows lie about 60% above their mean, so the next Monday is raised, and a later one is not.
    assert 1.15 < ahead["forecast"].iloc[0] / ahead["forecast"].iloc[14] < 1.6
    assert paths.iloc[14].std() == pytest.approx(0.31 * 210, rel=0.2)
    assert paths.iloc[8].corr(paths.iloc[9]) > 0.4
    assert not fit.diagnostics().loc[["autocorrelation", "dispersion"], "flagged"].any()
    assert fit.aic < s.decompose(series, family=family, ar=0).aic - 10
    fit.save(tmp_path / "fit")
    for other in (s.load(tmp_path / "fit"), fit.model.fit(series)):
        pd.testing.assert_frame_equal(other.forecast(15), ahead, rtol=0.01, atol=0.01)
        assert other.aic == pytest.approx(fit.aic, abs=0.1)


def test_closed_days_stay_closed_and_do_not_dilute_the_overdispersion():
    is_open = DAYS.day_of_week < 5
    series = restless(2) * is_open
    fit = s.decompose(series[:-2], family="poisson")
    ahead = fit.forecast(3)
    assert (ahead["forecast"].iloc[:2] < 1).all() and ahead["forecast"].iloc[2] > 100
    assert fit.model.family.overdispersion == pytest.approx(series[is_open].var() / 210, rel=0.3)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_decays_rate_is_estimated(family):
    steps = np.arange(len(DAYS)) - 200
    series = (restless(3) * np.exp(2 * 0.9 ** np.abs(steps) * (steps >= 0))).round()
    fit = s.decompose(series, family=family, effects=[s.ShiftAndDecay(DAYS[200])])
    table = fit.coefficients()
    assert ((table["estimate"] - [2, 0.9]).abs() < 3 * table["standard_error"]).all()
    assert (table["standard_error"] < [0.4, 0.05]).all()
    np.testing.assert_allclose(fit.model.fit(series).fitted, fit.fitted, rtol=0.02)


def test_a_remainder_that_hardly_fades_does_not_pull_the_fit_off_the_counts():
    steps = np.arange(400)
    drift = 15 * np.random.default_rng(0).normal(size=400).cumsum()
    series = np.round(3000 + 1500 * np.sin(2 * np.pi * steps / 24) + drift)
    fit = s.Model([s.Trend(knots=3), s.Seasonal(24, knots=1)], family="poisson").fit(series)
    assert fit.model.remainder.coefficients[0] == pytest.approx(0.9, abs=0.01)
    assert fit.fitted.mean() == pytest.approx(series.mean(), rel=0.01)


def test_a_model_at_given_lambdas_keeps_the_plain_likelihood():
    terms = [s.Trend(tt=1e4), s.Seasonal("week", knots=1, ss=1)]
    fit = s.Model(terms, family="poisson").fit(restless(0))
    assert (fit.model.family, fit.model.remainder) == (s.Poisson(1), s.Independent())
    with pytest.raises(s.InputError, match="1 or more"):
        s.Poisson(0.5)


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
        (0, {"transform": "log1p"}, "log link of its own"),
        (0, {"family": "gamma"}, "one of poisson, negative_binomial"),
    ],
)
def test_what_is_not_defined_is_refused(shift, options, message):
    with pytest.raises(s.InputError, match=message):
        s.decompose(counts() + shift, **{"family": "poisson"} | options)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_a_robust_fit_of_persistent_counts_with_many_bursts_stays_among_them(seed):
    random = np.random.default_rng(seed)
    logs = 10 + lfilter([1], [1, -0.8], random.normal(0, 0.25, 200))
    y = np.exp(logs + random.exponential(1, 200) * (random.random(200) < 0.3)).round()
    remainder = s.AR(coefficients=[0.85])
    fit = s.Model([s.Trend()], family="negative_binomial", loss="bisquare", remainder=remainder).fit(y)
    assert np.median(fit.trend / y) == pytest.approx(1, abs=0.3)
