"""Covariates, calendar effects and functional terms recover what was planted."""

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from scipy.interpolate import CubicSpline

from str_core import (
    Easter,
    FlexibleCovariate,
    Fourier,
    Holidays,
    Independent,
    InputError,
    Model,
    Seasonal,
    SeasonalCovariate,
    SplineTrend,
    StaticCovariate,
    STRWarning,
    TradingDays,
    Trend,
    decompose,
)


def noise(count, deviation=0.1, seed=0):
    return np.random.default_rng(seed).normal(0, deviation, count)


def assert_within_errors(table, expected):
    assert np.all(np.abs(table["estimate"] - expected) < 4 * table["standard_error"]), table


def test_squared_lagged_and_differenced_covariates_reach_into_the_past_for_forecasts():
    x = pd.Series(noise(210, 1, seed=1), pd.bdate_range("2023-01-02", periods=210))
    frame = pd.DataFrame({"x": x, "y": x**2 + 2 * x.shift(2).fillna(0) - 3 * x.diff().fillna(0) + noise(210)})
    terms = [StaticCovariate("x", power=2), StaticCovariate("x", lag=2), StaticCovariate("x", difference=1)]
    with pytest.warns(STRWarning, match="2 rows.*left out.*x_lag2"):
        fit = decompose(frame[:200], value="y", covariates=terms)
    assert list(fit.effects) == ["x_squared", "x_lag2", "x_diff1"]
    assert_within_errors(fit.coefficients(), [1, 2, -3])
    assert (fit.forecast(10, frame[["x"]])["forecast"] - frame["y"][200:]).abs().max() < 0.35
    with pytest.warns(STRWarning):
        only_lagged = decompose(frame[:200], value="y", covariates=terms[1])
    assert only_lagged.forecast(2)["forecast"].notna().all()


def test_changing_and_seasonal_coefficients_can_be_read():
    t, z = np.arange(600), noise(600, 1, seed=1)
    slow, weekly = 1 + np.sin(t / 100), np.cos(2 * np.pi * t / 7)
    frame = pd.DataFrame({"y": (slow + weekly) * z + noise(600), "z": z})
    fit = Model([Trend(), FlexibleCovariate("z"), SeasonalCovariate("z", 7)]).fit(frame, value="y")
    for name, truth in (("z", slow), ("z_by_7", weekly)):
        path = fit.coefficient_path(name)
        assert np.abs(path["estimate"] - truth).max() < 0.1
        assert ((path["lower"] < truth) & (truth < path["upper"])).mean() > 0.8
        np.testing.assert_allclose(path["estimate"] * z, fit.effects[name], atol=1e-10)
    grid = fit.surface("z_by_7")["estimate"].unstack()
    np.testing.assert_allclose(grid, np.tile(weekly[:7], (len(grid), 1)), atol=0.1)
    np.testing.assert_allclose(grid.sum(axis=1), 0, atol=1e-10)


def test_covariate_with_a_huge_mean_loses_no_digits():
    z = noise(100, 1, seed=1)
    small, large = (
        decompose(pd.DataFrame({"y": 2 * z + noise(100), "z": z + mean}), covariates="z") for mean in (0, 1e8)
    )
    np.testing.assert_allclose(large.fitted, small.fitted, atol=1e-5)
    np.testing.assert_allclose(large.trend + large.effects["z"], large.fitted)
    pd.testing.assert_frame_equal(large.coefficients(), small.coefficients(), rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([StaticCovariate("one")], "'trend' and 'one' apart"),
        ([StaticCovariate("zero")], "the term 'zero'"),
        ([StaticCovariate("z"), FlexibleCovariate("z", name="path")], "'z' and 'path' apart"),
        ([Seasonal(4, ss=0), Seasonal(8, ss=0, distinct=False)], "'4' and '8' apart"),
        ([Seasonal(4, tt=0, ss=0, st=0, spacing=1)], "needs at least"),
    ],
)
def test_unidentified_models_name_their_terms(terms, message):
    frame = pd.DataFrame({"y": noise(64), "one": 1.0, "zero": 0.0, "z": noise(64, seed=1)})
    with pytest.raises(InputError, match=message):
        Model([Trend(), *terms]).fit(frame)


def days_of(name, years=range(2005, 2026)):
    return pd.to_datetime(holidays.US(years=years).get_named(name, lookup="exact"))


def test_holidays_get_their_own_effects_and_windows_also_in_forecasts():
    index = pd.date_range("2020-01-01", "2024-12-10")
    thanksgiving = days_of("Thanksgiving Day")
    effect = 5.0 * index.isin(thanksgiving + pd.Timedelta(days=1)) - 3.0 * index.isin(days_of("Labor Day"))
    series = pd.Series(effect + noise(len(index)), index)
    fit = decompose(series[:-40], effects=Holidays("US", before=1, after=1))
    assert np.abs(fit.effects["holidays"] - effect[:-40]).max() < 0.25
    assert np.abs(fit.forecast(40)["forecast"] - effect[-40:]).max() < 0.3


def test_holidays_from_dates_flags_and_names_agree():
    index = pd.date_range("2023-01-01", periods=200)
    dates = index[[10, 47, 90, 151]]
    frame = pd.DataFrame({"y": 2.0 * index.isin(dates) + noise(200), "flag": index.isin(dates)}, index)
    frame["named"] = np.where(frame["flag"], "Fair", None)
    frame["word"] = np.where(frame["flag"], "Y", "N")
    fits = [decompose(frame, value="y", holidays=source) for source in (list(dates), "flag", "named", "word")]
    assert_within_errors(fits[0].coefficients(), 2)
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.effects, fits[0].effects)
    with pytest.raises(InputError, match="future values of 'flag'"):
        fits[1].forecast(3)
    with pytest.raises(InputError, match="future values of 'named'"):
        fits[2].forecast(3, frame)
    with pytest.raises(InputError, match="every day a holiday"):
        decompose(frame.assign(named=frame["named"].fillna("ordinary")), value="y", holidays="named")
    with pytest.raises(InputError, match="calendar is empty"):
        decompose(frame["y"], holidays=holidays.US())


def test_refit_learns_a_holiday_that_the_first_fit_never_saw():
    index = pd.date_range("2024-01-01", periods=200)
    series = pd.Series(noise(200) - 20.0 * (index == "2024-06-01"), index)
    assert_within_errors(
        decompose(series[:100], holidays=["2024-06-01"]).model.fit(series).coefficients(), -20
    )


def test_sub_daily_holidays_become_the_working_day_topology():
    index = pd.date_range("2024-03-18", periods=24 * 21, freq="h")
    easter_days = (index >= "2024-03-29") & (index < "2024-04-02")
    fit = decompose(pd.Series(noise(len(index)) - 20.0 * easter_days, index), holidays="AU-VIC")
    assert fit.seasonal.abs().max().max() < 0.2
    assert fit.model.terms[1].cycle.holidays == "AU-VIC"
    assert (list(fit.seasonal), list(fit.effects)) == (["day", "week"], ["holidays"])
    with pytest.raises(InputError, match=r"no subdivision 'XYZ'.*VIC"):
        decompose(fit.observed, holidays="AU-XYZ")


def summed(daily, rule, **options):
    totals = daily.resample(rule, **options).sum()[1:-1]
    return totals + noise(len(totals))


DAYS = pd.date_range("2005-01-01", "2024-12-31")
EASTER_WEEK = DAYS.isin(
    [pd.Timestamp(easter(y)) - pd.Timedelta(days=d) for y in range(2005, 2025) for d in range(8)]
)


@pytest.mark.parametrize(
    ("rule", "options"),
    [("MS", {}), ("ME", {}), ("QE", {}), ("W-SAT", {}), ("W-MON", {"closed": "left", "label": "left"})],
)
def test_easter_is_mapped_onto_longer_rows(rule, options):
    fit = decompose(summed(pd.Series(EASTER_WEEK * 1.0, DAYS), rule, **options), effects=[Easter()])
    assert fit.coefficients()["estimate"].sum() == pytest.approx(8, abs=0.2)
    assert fit.remainder.std() < 0.13


@pytest.mark.parametrize("rule", ["MS", "QS"])
def test_trading_days_recover_weekday_rates(rule):
    rates = np.array([1.0, 2, 0, 3, 5, 9, -6])
    fit = decompose(summed(pd.Series(rates[DAYS.day_of_week], DAYS), rule), effects=[TradingDays()])
    assert_within_errors(fit.coefficients(), [*(rates[:6] - rates.mean()), rates.mean()])


def test_weekly_trading_days_count_the_weekdays_lost():
    worked = (DAYS.day_of_week < 5) & ~DAYS.isin(pd.to_datetime(list(holidays.US(years=range(2005, 2025)))))
    series = summed(pd.Series(worked * 2.0, DAYS), "W-SUN")[-300:]
    assert_within_errors(decompose(series, effects=[TradingDays("US")]).coefficients(), [0, -2])
    with pytest.raises(InputError, match="weekly rows and `holidays`"):
        decompose(series, effects=[TradingDays()])


def test_spline_trend_is_the_least_squares_natural_spline_and_continues_straight():
    t = np.arange(120.0)
    y = np.sin(t / 20) + noise(120)
    basis = CubicSpline(np.linspace(0, 119, 7), np.eye(7), bc_type="natural")
    weights = np.linalg.lstsq(basis(t), y)[0]
    fit = Model([SplineTrend(7)], remainder=Independent()).fit(y)
    np.testing.assert_allclose(fit.trend, basis(t) @ weights, atol=1e-10)
    line = basis(119) @ weights + np.arange(1, 11) * (basis(119, 1) @ weights)
    np.testing.assert_allclose(fit.forecast(10, damping=1)["forecast"], line, atol=1e-10)


def test_all_harmonics_equal_seasonal_dummies():
    y = np.tile([1.0, 4, 2, -3, 0, 1], 10) + noise(60)
    waves, dummies = (
        Model([SplineTrend(2), term], remainder=Independent()).fit(y)
        for term in (Fourier(6, 3), Seasonal(6, knots=1, ss=0))
    )
    np.testing.assert_allclose(waves.to_frame(), dummies.to_frame(), atol=1e-10)


def test_fourier_follows_a_period_that_varies_into_the_future():
    t = np.arange(440)
    wave = np.sin(2 * np.pi * 50 * np.log(1 + t / 1000))
    frame = pd.DataFrame({"y": wave + noise(440), "length": 20 + t / 50})
    fit = Model([Trend(), Fourier(24, 2, period="length")]).fit(frame[:400], value="y")
    assert np.abs(fit.seasonal["24"] - wave[:400]).max() < 0.04
    assert np.abs(fit.forecast(40, frame[400:])["seasonal_24"] - wave[400:]).max() < 0.04
