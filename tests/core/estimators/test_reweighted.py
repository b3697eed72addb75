import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import str_core
from str_core import (
    AR,
    AutoModel,
    Bisquare,
    Huber,
    Independent,
    InputError,
    KFold,
    KnownCovariance,
    Model,
    Seasonal,
    StaticCovariate,
    Trend,
    decompose,
)
from tests.core.planted import SHAPES, contaminated, error_of, noise, planted, squared_error

DAYS = pd.date_range("2020-01-01", periods=364)
KNOTS = list(pd.date_range("2015-01-01", periods=20, freq="20D"))
TERMS = [Trend(tt=300, knots=KNOTS), Seasonal("week", tt=0, ss=0.1, knots=1)]


def rms(values):
    return np.sqrt(np.mean(values, axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.8])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.exhaustive
def test_outliers_cost_little_and_clean_data_less(shape, correlation):
    errors = []
    for seed in range(2 if shape == "hourly" else 6):
        series, truth = planted(seed, shape, correlation)
        spoilt, places = contaminated(series, seed)
        fits = decompose(series), decompose(series, robust=True), decompose(spoilt, robust=True)
        assert np.all(fits[2].weights.iloc[places] == 0)
        errors.append([error_of(fit, truth) for fit in fits])
    default, on_clean, on_spoilt = rms(errors)
    assert on_clean <= 1.15 * default
    assert on_spoilt <= 1.5 * default


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["monthly", "daily", "years of days"])
@pytest.mark.exhaustive
def test_beats_robust_mstl(shape):
    mstl = pytest.importorskip("statsmodels.tsa.seasonal").MSTL
    periods, errors = [round(period) for period in SHAPES[shape][2].values()], []
    for seed in range(2):
        series, truth = planted(seed, shape)
        spoilt = contaminated(series, seed)[0]
        peer = mstl(spoilt.to_numpy(), periods=periods, stl_kwargs={"robust": True}).fit()
        errors.append(
            [error_of(decompose(spoilt, robust=True), truth), squared_error(peer.trend, peer.seasonal, truth)]
        )
    ours, theirs = rms(errors)
    assert ours < theirs


@pytest.mark.slow
@pytest.mark.parametrize("loss", [Bisquare(), Huber()], ids=repr)
def test_intervals_cover_despite_outliers(loss):
    covered = []
    for seed in range(25):
        series, truth = planted(seed, "daily", 0.5)
        model = Model([Trend(), Seasonal("week", tt=0)], loss=loss)
        table = model.fit(contaminated(series, seed)[0]).to_frame()
        covered.append(
            [
                truth[name].between(table[f"{column}_lower"], table[f"{column}_upper"]).mean()
                for name, column in [("trend", "trend"), ("seasonal", "seasonal_week")]
            ]
        )
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.05)


@pytest.mark.parametrize(
    ("loss", "norm"), [(Huber(scale=1.3), "HuberT"), (Bisquare(scale=1.3), "TukeyBiweight")]
)
def test_static_terms_give_statsmodels_m_estimate(loss, norm):
    sm = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "one": 1.0})
    frame["y"] = contaminated(2 * frame["x"] + 1 + rng.normal(size=300), 0)[0]
    fit = Model([StaticCovariate("x"), StaticCovariate("one")], loss=loss, remainder=Independent()).fit(frame)
    peer = sm.RLM(frame["y"], frame[["x", "one"]], getattr(sm.robust.norms, norm)()).fit(
        scale_est=lambda *_: 1.3, conv="coefs"
    )
    np.testing.assert_allclose(fit.coefficients()["estimate"], peer.params, atol=1e-3)
    np.testing.assert_allclose(fit.weights, peer.weights, atol=2e-3)


@pytest.mark.parametrize("loss", [Huber(), Bisquare()], ids=repr)
def test_reported_weights_reproduce_the_fit_by_least_squares(loss):
    spoilt = contaminated(planted(0)[0], 0)[0]
    frame = pd.DataFrame({"y": spoilt, "given": np.random.default_rng(0).uniform(0.5, 2, len(spoilt))})
    fit = Model(TERMS, loss=loss, remainder=Independent(), weights="given").fit(frame)
    weighted = Model(TERMS, remainder=Independent(), weights="given").fit(frame.assign(given=fit.weights))
    np.testing.assert_allclose(fit.fitted, weighted.fitted, atol=5e-3)


@pytest.mark.parametrize("coefficients", [(0.9,), (1.1, -0.3)])
def test_under_autocorrelation_a_weight_is_extra_variance_on_its_own_row(coefficients):
    spoilt = contaminated(planted(0, correlation=0.9)[0], 0)[0]
    remainder = AR(coefficients=coefficients)
    fit = Model(TERMS, loss=Huber(), remainder=remainder).fit(spoilt)
    correlations = list(remainder.autocorrelations())
    while len(correlations) < len(spoilt):
        correlations.append(np.dot(coefficients, correlations[: -len(coefficients) - 1 : -1]))
    covariance, weights = linalg.toeplitz(correlations), fit.weights.to_numpy()
    extra = (1 / weights - 1) / np.diag(np.linalg.inv(covariance))
    known = KnownCovariance.from_covariance(covariance + np.diag(extra))
    np.testing.assert_allclose(fit.fitted, Model(TERMS, remainder=known).fit(spoilt).fitted, atol=0.01)


def test_a_spike_within_the_slow_swings_goes_and_its_neighbours_stay():
    series = planted(3, correlation=0.97)[0]
    series.iloc[200] += 3
    weights = decompose(series, robust=True).weights.to_numpy()
    assert np.flatnonzero(weights == 0).tolist() == [200]
    assert weights[[199, 201]].min() > 0.5


@pytest.mark.parametrize("loss", [Huber(), Bisquare()], ids=repr)
@pytest.mark.parametrize("count", [1, 3])
def test_outliers_in_the_last_rows_do_not_steer_the_forecast(loss, count):
    series = planted(2, correlation=0.9)[0]
    model = Model([Trend(), Seasonal("week", tt=0)], loss=loss)
    expected = model.fit(series.mask(series.index >= series.index[-count])).forecast(7)["forecast"]
    series.iloc[-count:] += 25
    # Huber's rows keep a bounded pull. Least squares moves this forecast by more than 20.
    bound = 0.3 if loss.rejects else 1.5
    np.testing.assert_allclose(model.fit(series).forecast(7)["forecast"], expected, atol=bound)


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_a_sustained_incident_stays_in_the_remainder_of_a_model_without_shocks(correlation):
    series, truth = planted(1, correlation=correlation)
    series.iloc[150:180] += 10
    fit = replace(AutoModel(robust=True).choose(series), shocks=False).fit(series)
    assert np.all(fit.weights.iloc[150:180] == 0)
    assert (fit.trend - truth["trend"]).abs().max() < 1.5


@pytest.mark.parametrize("start", [180, 330, 350])
def test_a_lasting_shift_is_followed(start):
    series, truth = planted(1)
    series.iloc[start:] += 15
    fit = decompose(series, robust=True)
    assert np.mean(fit.weights == 0) < 0.05
    assert fit.trend.iloc[-3:].mean() == pytest.approx(truth["trend"].iloc[-1] + 15, abs=3)


def test_one_spike_on_a_flat_line_leaves_it_flat():
    series = pd.Series(5.0, DAYS)
    assert np.all(decompose(series, robust=True).weights == 1)
    series.iloc[100] = 50
    fit = decompose(series, robust=True)
    np.testing.assert_allclose(fit.fitted, 5, atol=1e-6)
    assert np.flatnonzero(fit.weights < 0.99).tolist() == [100]


def test_intermittent_sales_are_not_outliers():
    rng = np.random.default_rng(0)
    series = pd.Series(rng.poisson(6, 364) * (rng.random(364) < 0.12), DAYS)
    fit = decompose(series, robust=True)
    assert fit.weights.min() > 0
    assert fit.fitted.mean() == pytest.approx(series.mean(), rel=0.2)


def test_busy_hours_are_judged_by_their_own_spread():
    hours, rng = pd.date_range("2020-01-01", periods=600, freq="h"), np.random.default_rng(0)
    busy = (hours.hour > 9) & (hours.hour < 16)
    series = pd.Series(100 * busy + rng.normal(size=600) * np.where(busy, 10, 0.2), hours)
    assert np.mean(decompose(series, periods=["day"], robust=True).weights[busy] == 0) < 0.05


def test_a_sharp_peak_that_recurs_is_seasonal():
    series = planted(1, "monthly")[0]
    december = series.index.month == 12
    series[december] += np.linspace(50, 150, 12)
    assert decompose(series, robust=True, multiplicative=False).remainder[december].abs().max() < 4
    # The growing peak passes for growth, on whose scale the first December stands out a little.
    fit = decompose(series, robust=True)
    assert fit.weights[december].min() > 0
    assert fit.remainder[december].iloc[1:].abs().max() < 4


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_weights_settle_where_a_flexible_pattern_follows_single_rows(seed):
    series = planted(seed, "monthly")[0]
    series[series.index.month == 12] += np.linspace(50, 150, 12)
    assert not [text for text in decompose(series, robust=True).warnings if "settled" in text]


@pytest.mark.parametrize("loss", [Huber(), Bisquare()], ids=repr)
def test_a_placeholder_value_costs_no_digits(loss):
    series, model = planted(1)[0], Model([Trend(), Seasonal("week", tt=0)], loss=loss)
    fits = [model.fit(series.mask(series.index == series.index[50], value)) for value in (1e3, 1e30)]
    np.testing.assert_allclose(fits[0].fitted, fits[1].fitted, atol=0.02)


@pytest.mark.parametrize("count", [3, 4, 7, 11, 12, 19, 20])
def test_short_series_fit(count):
    series = pd.Series(noise(np.random.default_rng(count), count), DAYS[:count])
    fit = decompose(series, robust=True)
    assert isinstance(fit.model.loss, Huber if count < 12 else Bisquare)
    assert np.isfinite(fit.forecast(2)).all(axis=None)


def test_rows_that_a_term_needs_are_never_all_set_aside():
    frame = pd.DataFrame({"y": planted(0)[0], "event": 0.0})
    frame.iloc[[100, 200]] += np.array([[60, 1], [-60, 1]])
    fit = decompose(frame, covariates=["event"], robust=True)
    assert np.isfinite(fit.coefficients().loc["event", "standard_error"])


def test_order_gaps_and_repeats_do_not_matter():
    spoilt = contaminated(planted(4, correlation=0.6)[0], 4)[0]
    spoilt.iloc[40:60] = np.nan
    fit = decompose(spoilt, robust=True)
    wild = pd.Series([500.0], spoilt.index[[300]])
    other = decompose(pd.concat([spoilt.dropna().sample(frac=1, random_state=0), wild]), robust=True)
    assert other.weights.iloc[-1] == 0
    np.testing.assert_allclose(other.fitted, fit.fitted[other.fitted.index], atol=0.05)


def test_refit_and_saved_fit_repeat_the_result():
    spoilt = contaminated(planted(5, correlation=0.6)[0], 5)[0]
    spoilt.index.freq = None
    fit, buffer = decompose(spoilt, robust=True), io.BytesIO()
    refit = Model.from_dict(fit.model.to_dict()).fit(spoilt)
    assert refit.search is None
    fit.save(buffer)
    loaded = str_core.load(io.BytesIO(buffer.getvalue()))
    for other in (refit, loaded):
        pd.testing.assert_frame_equal(other.to_frame(), fit.to_frame(), atol=1e-6)
        pd.testing.assert_frame_equal(other.forecast(5), fit.forecast(5), atol=1e-6)
        pd.testing.assert_series_equal(other.weights, fit.weights, atol=1e-6)
        assert "Bisquare(), by reweighting on the sweep; 18 of 364 rows" in other.summary()


def test_outliers_steer_neither_cross_validation_nor_the_power():
    series = planted(6)[0]
    spoilt, places = contaminated(series, 6)
    without = series.mask(np.isin(np.arange(len(series)), places))
    robust, plain = (
        AutoModel(robust=flag, criterion=KFold(5, 7)).fit(data)
        for flag, data in [(True, spoilt), (False, without)]
    )
    assert robust.search.value == pytest.approx(plain.search.value, rel=1e-3)
    growing = np.exp(series / 8)
    growing.iloc[places] *= 1e-3
    assert decompose(growing, robust=True, transform="boxcox").model.transform == pytest.approx(0, abs=0.15)


def test_refusals():
    with pytest.raises(InputError, match="`threshold` of Huber must be a positive number"):
        Huber(0)
    with pytest.raises(InputError, match=r"KnownCovariance.* cannot be combined with Bisquare"):
        Model([Trend()], loss="bisquare", remainder=KnownCovariance.from_covariance(np.eye(3)))
