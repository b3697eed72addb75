import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import str_core
from str_core import (
    AutoModel,
    Independent,
    InputError,
    LevelShift,
    Model,
    Ramp,
    Seasonal,
    ShiftAndDecay,
    Spike,
    StaticCovariate,
    TemporaryChange,
    Trend,
    decompose,
)
from tests.core.planted import contaminated, noise, planted

STEPS = np.arange(364)


def decay(start, rate, count=364):
    steps = np.arange(count) - start
    return np.where(steps >= 0, rate ** np.maximum(steps, 0), 0.0)


def test_sizes_and_errors_are_those_of_ordinary_least_squares():
    sm = pytest.importorskip("statsmodels.api")
    terms = {
        LevelShift("2015-03-01"): STEPS >= 59,
        Spike("2015-01-11"): STEPS == 10,
        TemporaryChange("2015-04-11", "2015-04-20"): (STEPS >= 100) & (STEPS < 110),
        Ramp("2015-05-31", "2015-06-20"): np.clip((STEPS - 150) / 20, 0, 1),
        Ramp("2015-10-28"): np.maximum(STEPS - 300, 0),
        ShiftAndDecay("2015-07-20", 0.7): decay(200, 0.7),
    }
    series = planted(0)[0]
    fit = Model([Trend(tt=np.inf), *terms], remainder=Independent()).fit(series)
    peer = sm.OLS(series.to_numpy(), np.column_stack([*terms.values(), STEPS, np.ones(364)])).fit()
    np.testing.assert_allclose(fit.coefficients()["estimate"], peer.params[:6], rtol=1e-6)
    np.testing.assert_allclose(fit.coefficients()["standard_error"], peer.bse[:6], rtol=1e-6)
    np.testing.assert_allclose(fit.effects, np.column_stack([*terms.values()]) * peer.params[:6], atol=1e-6)


@pytest.mark.parametrize("lasting", [False, True])
def test_rate_and_its_error_are_those_of_scipys_non_linear_least_squares(lasting):
    def curve(steps, size, rate, level, slope, new_level=0.0):
        return size * decay(100, rate) + level + slope * steps + new_level * (steps >= 100)

    truth = [8, 0.93, 5, 0.01, 2][: 4 + lasting]
    values = curve(STEPS, *truth) + noise(np.random.default_rng(0), 364)
    terms = [Trend(tt=np.inf), ShiftAndDecay(100, lasting=lasting, name="d")]
    table = Model(terms, remainder=Independent()).fit(values).coefficients()
    estimates, covariance = optimize.curve_fit(curve, STEPS, values, truth)
    rows, places = ["d", "d[rate]", "d[lasting]"][: 2 + lasting], [0, 1, 4][: 2 + lasting]
    np.testing.assert_allclose(table.loc[rows, "estimate"], estimates[places], rtol=1e-4)
    np.testing.assert_allclose(
        table.loc[rows, "standard_error"], np.diag(covariance)[places] ** 0.5, rtol=5e-3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_planted_sizes_and_rates_are_inside_their_intervals():
    truth, inside = np.array([10, 0.8, 4]), []
    for seed in range(60):
        series = planted(seed, "monthly", 0.5 * (seed % 2))[0]
        series += 10 * decay(40, 0.8, 144) + 4 * (STEPS[:144] >= 100)
        effects = [ShiftAndDecay(series.index[40]), LevelShift(series.index[100])]
        table = decompose(series, effects=effects).coefficients().iloc[:3]
        inside.append((table["lower"] <= truth) & (truth <= table["upper"]))
    # Sixty draws at 95% fall below 85% about once in a thousand runs.
    assert np.mean(inside, axis=0).min() >= 0.85
    assert 0.9 <= np.mean(inside) < 0.995


def test_two_decays_in_a_robust_fit_with_a_transform_and_gaps():
    series = planted(1)[0] + 20 * decay(60, 0.9) - 15 * decay(220, 0.95)
    series = np.exp(contaminated(series, 1)[0] / 20).mask(STEPS % 17 == 3)
    effects = [ShiftAndDecay("2015-03-02", name="a"), ShiftAndDecay("2015-08-09", name="b")]
    table = decompose(series, effects=effects, robust=True, transform="log").coefficients()
    misses = (table["estimate"] - [1, 0.9, -0.75, 0.95]) / table["standard_error"]
    assert misses.abs().max() < 3
    assert table.loc[["a[rate]", "b[rate]"], "standard_error"].max() < 0.02


def test_a_decay_goes_on_in_forecasts_refits_and_saved_fits():
    series = planted(2)[0] + 30 * decay(340, 0.95)
    plain = {"effects": [{"kind": "shift_and_decay", "start": "2015-12-07", "name": "d"}]}
    fit, buffer = AutoModel.from_dict(plain).fit(series), io.BytesIO()
    size, rate = fit.coefficients()["estimate"]
    np.testing.assert_allclose(fit.forecast(5)["effect_d"], size * rate ** np.arange(24, 29), rtol=1e-3)
    fit.save(buffer)
    refit = fit.model.fit(series)
    assert fit.search is not None and refit.search is None
    for other in (refit, str_core.load(io.BytesIO(buffer.getvalue()))):
        pd.testing.assert_frame_equal(other.coefficients(), fit.coefficients())


def test_a_rate_that_the_data_cannot_bound_is_reported():
    values = noise(np.random.default_rng(0), 200) + 40.0 * (STEPS[:200] == 100) - 3.0 * (STEPS[:200] == 101)
    fit = decompose(values, periods=(), effects=[ShiftAndDecay(100)])
    assert "does not bound the rate" in fit.warnings[-1]
    assert fit.coefficients().index.tolist() == ["shift_and_decay_100"]


def test_dates_follow_the_local_clock_and_take_in_whole_days():
    hours = pd.date_range("2024-03-28", periods=200, freq="h", tz="UTC")
    terms = [Trend(tt=np.inf), Spike("2024-03-31"), LevelShift("2024-04-02T09:00")]
    fit = Model(terms, timezone="Europe/Paris").fit(pd.Series(noise(np.random.default_rng(0), 200), hours))
    spike, shift = (hours[fit.effects[name] != 0] for name in fit.effects)
    assert (spike[0], len(spike)) == (pd.Timestamp("2024-03-30 23:00Z"), 23)
    assert shift[0] == pd.Timestamp("2024-04-02 07:00Z")


@pytest.mark.parametrize(
    ("start", "end", "first", "count"),
    [
        ("2024-03-30T12", "2024-03-30 3pm", "2024-03-30 12:00", 4),
        ("20240330T120000Z", "20240331T000000Z", "2024-03-30 12:00", 13),
        (np.datetime64("2024-03-30"), np.datetime64("2024-03-30"), "2024-03-30", 24),
        (np.datetime64("2024-03-30T12"), np.datetime64("2024-03"), "2024-03-30 12:00", 36),
    ],
)
def test_times_are_as_precise_as_they_are_written(start, end, first, count):
    hours = pd.date_range("2024-03-28", periods=200, freq="h", tz="UTC")
    terms = [Trend(tt=np.inf), TemporaryChange(start, end, name="window")]
    fit = Model(terms).fit(pd.Series(noise(np.random.default_rng(0), 200), hours))
    inside = hours[fit.effects["window"] != 0]
    assert (inside[0], len(inside)) == (pd.Timestamp(first, tz="UTC"), count)


def test_an_excluded_window_is_the_same_as_missing_values():
    series = planted(3)[0]
    window = (series.index >= "2015-05-01") & (series.index <= "2015-05-31")
    fit = decompose(series + 100 * window, exclude=[("2015-05-01", "2015-05-31")])
    np.testing.assert_allclose(fit.fitted, decompose(series.mask(window)).fitted, atol=1e-8)
    assert (fit.weights == 0).tolist() == window.tolist()
    assert fit.remainder[window].mean() == pytest.approx(100, abs=1)


@pytest.mark.slow
def test_working_from_home_adds_a_pattern_and_a_heating_effect_from_a_date():
    hours, rng = pd.date_range("2020-02-03", periods=24 * 56, freq="h"), np.random.default_rng(0)
    cold, home = rng.gamma(2, 2, len(hours)), hours >= "2020-03-02"
    usual, change = 5 * np.sin(2 * np.pi * hours.hour / 24), 3 * np.cos(4 * np.pi * hours.hour / 24) * home
    gas = 100 + usual + change + 6 * home + (2 + home) * cold + rng.normal(size=len(hours))
    effects = [
        LevelShift("2020-03-02"),
        Seasonal("day", start="2020-03-02", tt=0, name="day_at_home"),
        StaticCovariate("cold", start="2020-03-02"),
    ]
    frame = pd.DataFrame({"y": gas, "cold": cold}, hours)
    fit = decompose(frame, periods=["day"], covariates=["cold"], effects=effects)
    np.testing.assert_allclose(fit.coefficients()["estimate"], [2, 6, 1], rtol=0.1)
    np.testing.assert_allclose(fit.seasonal, np.column_stack([usual, change]), atol=0.7)
    ahead = fit.forecast(24, {"cold": np.zeros(24)})
    np.testing.assert_allclose(ahead["seasonal_day_at_home"], change[-24:], atol=0.7)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (LevelShift("2014-01-01"), "affects every observed row"),
        (LevelShift("2030-01-01"), "affects no observed row.* to 2015-12-30"),
        (Spike("2015-03-01T12:30"), "nearest is at 2015-03-02"),
        (TemporaryChange("2015-03-10", "2015-03-01"), "before it starts"),
        (Ramp("2015-03-10", "2015-03-10"), "must end after it starts"),
        (ShiftAndDecay("2015-12-28"), "needs 4 observed times"),
    ],
    ids=repr,
)
def test_an_intervention_that_cannot_be_estimated_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        decompose(planted(0)[0], effects=[term])


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        ShiftAndDecay("2015-01-01", rate=1)
    with pytest.raises(InputError, match="Put the year first"):
        LevelShift("01/02/2015")
