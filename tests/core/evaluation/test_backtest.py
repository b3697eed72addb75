"""Backtests against forecasts made by hand, and scores worked out from their definitions."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from str_core import (
    InputError,
    LevelShift,
    Model,
    Seasonal,
    StaticCovariate,
    STRWarning,
    Trend,
    backtest,
    decompose,
)

FORECAST = ["forecast", "forecast_lower", "forecast_upper"]
LINE = Model([Trend(tt=np.inf)], remainder="independent")


def monthly(rows=96, seed=0):
    t = np.arange(rows)
    values = 100 + t / 2 + 10 * np.sin(np.pi * t / 6) + np.random.default_rng(seed).normal(size=rows)
    return pd.Series(values, pd.date_range("2010-01-01", periods=rows, freq="MS"))


def long_table(**series):
    frames = [pd.DataFrame({"unique_id": name, "ds": y.index, "y": y.array}) for name, y in series.items()]
    return pd.concat(frames, ignore_index=True)


def line_on(stamps, places):
    """Its straight-line forecast is right only if it is made for the right time."""
    noise = np.random.default_rng(0).normal(0, 1e-4, len(stamps))
    return pd.Series(5 + np.asarray(places, float) + noise, stamps)


def test_each_origin_has_the_forecast_of_a_fit_to_its_history():
    y = monthly()
    result = backtest(y, 6, 3, level=80, transform="log")
    assert result.status["origin"].tolist() == y.index[[-19, -13, -7]].tolist()
    for origin, rows in result.forecasts.groupby("origin"):
        expected = decompose(y[:origin], transform="log").forecast(6, level=80)
        np.testing.assert_allclose(rows[FORECAST], expected[FORECAST])
        assert rows["ds"].tolist() == expected.index.tolist()
        assert rows["y"].tolist() == y[expected.index].tolist()
        assert rows["horizon"].tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"transform": "boxcox"}, {"robust": True, "detect_shifts": True}])
def test_later_rows_change_nothing_but_the_observed_values(options):
    y = monthly()
    changed = y.copy()
    changed.iloc[-12:] *= np.linspace(3, 40, 12)
    first, second = (backtest(data, 6, 2, **options).forecasts.drop(columns="y") for data in (y, changed))
    pd.testing.assert_frame_equal(first[:6], second[:6], check_exact=True)
    assert (first["scale"][6:] != second["scale"][6:]).all()


def test_the_baseline_is_the_textbook_seasonal_naive_forecast():
    y = monthly()
    rows, history = backtest(y, 18, 1, model=LINE).forecasts, y[:-18]
    changes = history.diff(12).dropna()
    np.testing.assert_allclose(rows["baseline"], np.tile(history[-12:], 2)[:18])
    margin = 1.959964 * np.sqrt((changes**2).mean() * np.repeat([1, 2], [12, 6]))
    np.testing.assert_allclose(rows["baseline_upper"] - rows["baseline"], margin, rtol=1e-6)
    np.testing.assert_allclose(rows["scale"], changes.abs().mean())
    naive = backtest(y, 18, 1, model=LINE, season_length=1).forecasts
    assert (naive["baseline"] == history.iloc[-1]).all()


def test_the_baseline_reaches_back_over_a_gap():
    y = monthly()
    rows = backtest(y.drop(y.index[-14]), 2, 1, model=LINE).forecasts
    assert rows["baseline"].tolist() == y.iloc[[-26, -13]].tolist()
    older, newer = rows["baseline_upper"] - rows["baseline"]
    assert older == pytest.approx(np.sqrt(2) * newer)


def test_scores_follow_their_definitions():
    result = backtest(monthly(), 4, 6, model=LINE, level=50)
    assert result.accuracy.index.tolist() == [1, 2, 3, 4]
    rows = result.forecasts.query("horizon == 3")
    for method, prefix in (("forecast", ""), ("baseline", "baseline_")):
        y, point, low, high = rows[["y", method, f"{method}_lower", f"{method}_upper"]].to_numpy().T
        winkler = high - low + 4 * (low - y) * (y < low) + 4 * (y - high) * (y > high)
        expected = {
            "error": abs(y - point).mean(),
            "rms_error": np.sqrt(np.mean((y - point) ** 2)),
            "scaled_error": np.mean(abs(y - point) / rows["scale"]),
            "interval_score": winkler.mean(),
            "scaled_interval_score": np.mean(winkler / rows["scale"]),
            "coverage": np.mean((low <= y) & (y <= high)),
        }
        assert {name: result.accuracy.loc[3, prefix + name] for name in expected} == pytest.approx(expected)
    assert 0 < result.accuracy_by().loc["all", "coverage"] < 1


def _stamps():
    random = np.random.default_rng(1)
    days, hours = pd.date_range("2024-01-01", periods=120), pd.date_range("2024-03-20", periods=288, freq="h")
    kept = [*np.sort(random.choice(119, 90, replace=False)).tolist(), 119]
    uneven = np.cumsum(random.uniform(0.3, 1.7, 120))
    return {
        "gaps": (days[kept], kept),
        "numbered gaps": (pd.Index(kept), kept),
        "irregular": (days[0] + pd.to_timedelta(uneven, "D").round("s"), uneven),
        "irregular numbers": (pd.Index(uneven), uneven),
        "repeated": (days.repeat(2), np.arange(120).repeat(2)),
        "clock change": (hours.tz_localize("UTC").tz_convert("Europe/Paris"), np.arange(288)),
        "periods": (pd.period_range("2000Q1", periods=60, freq="Q"), np.arange(60)),
        "text": (days.strftime("%Y-%m-%d"), np.arange(120)),
    }


@pytest.mark.parametrize("kind", _stamps())
def test_shuffled_rows_are_forecast_at_their_own_times(kind):
    y = line_on(*_stamps()[kind]).sample(frac=1, random_state=0)
    result = backtest(y, 8, 4, model=LINE, damping=1)
    rows = result.forecasts
    assert rows["origin"].nunique() == 4
    assert (rows["ds"] > rows["origin"]).all()
    assert rows["horizon"].between(1, 8).all()
    assert rows.notna().all(axis=None)
    np.testing.assert_allclose(rows["forecast"], rows["y"], atol=1e-3)
    plt.close(result.plot())


@pytest.mark.parametrize("hours", [[0], [9, 10, 11, 14, 15, 16]])
def test_closed_days_and_hours_are_no_steps(hours):
    stamps = pd.bdate_range("2024-01-01", periods=60).repeat(len(hours)) + pd.to_timedelta(hours * 60, "h")
    y = pd.Series(np.random.default_rng(0).normal(size=len(stamps)), stamps)
    rows = backtest(y, 10, 1, model=LINE).forecasts
    assert rows["horizon"].tolist() == list(range(1, 11))
    season = 5 if hours == [0] else len(hours)
    assert rows["baseline"][:season].tolist() == y.iloc[-10 - season : -10].tolist()


def test_origins_avoid_missing_and_excluded_rows():
    y = monthly()
    y.iloc[-20:-8] = y.iloc[-1] = np.nan
    model = Model([Trend(tt=np.inf)], exclude=[(y.index[-3], y.index[-3])])
    rows = backtest(y, 3, 3, model=model).forecasts
    assert rows["origin"].unique().tolist() == y.index[[-22, -8, -5]].tolist()
    assert rows["ds"].tolist() == y.index[[-21, -7, -6, -5, -4, -2]].tolist()
    assert rows["horizon"].tolist() == [1, 1, 2, 3, 1, 3]


def test_origins_are_spaced_or_listed():
    y = monthly(60)
    assert backtest(y, 12, model=LINE).status["rows"].tolist() == [32, 36, 40, 44, 48]
    assert backtest(y, 12, 3, step=1, model=LINE).status["rows"].tolist() == [46, 47, 48]
    assert backtest(y, 12, ["2013", "2012-06-15"], model=LINE).status["rows"].tolist() == [30, 48]


def test_an_array_takes_its_season_from_the_model():
    y = monthly().to_numpy()
    rows = backtest(y, 3, 1, model=Model([Trend(), Seasonal(12)])).forecasts
    assert rows["baseline"].tolist() == y[-15:-12].tolist()


def test_covariates_are_known_ahead_and_their_gaps_are_reported():
    price = np.random.default_rng(0).normal(size=60)
    data = line_on(monthly(60).index, np.arange(60) + 9 * price).to_frame("sales").assign(price=price)
    data.loc[data.index[-2], "price"] = np.nan
    model = Model([Trend(tt=np.inf), StaticCovariate("price")])
    with pytest.warns(STRWarning, match="1 of the rows ahead could not be forecast"):
        result = backtest(data, 4, 2, model=model, damping=1)
    assert result.status["unscored"].tolist() == [0, 1]
    np.testing.assert_allclose(result.forecasts["forecast"], result.forecasts["y"], atol=1e-3)


@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_gap_in_a_lagged_covariate_costs_only_the_row_that_needs_it(family):
    whole = monthly(60).round().to_frame("y").assign(price=np.random.default_rng(1).normal(size=60))
    model = Model([Trend(tt=np.inf), StaticCovariate("price", lag=1)], family=family)
    gappy = whole.assign(price=whole["price"].drop(whole.index[-6]))
    with pytest.warns(STRWarning):
        expected, found = (backtest(data, 8, 1, model=model).forecasts for data in (whole, gappy))
    assert found["horizon"].tolist() == [1, 2, 3, 5, 6, 7, 8]
    np.testing.assert_allclose(found[FORECAST], expected[FORECAST].drop(3))


def test_the_series_own_lags_do_not_reveal_later_values():
    model = Model([Trend(tt=np.inf), StaticCovariate("y", lag=2)])
    with pytest.warns(STRWarning):
        result = backtest(monthly().to_frame("y"), 5, 1, model=model, value="y")
    assert result.forecasts["horizon"].tolist() == [1, 2]


def test_an_origin_that_cannot_be_fitted_is_reported():
    y = monthly()
    model = Model([Trend(tt=np.inf), LevelShift(y.index[-10])])
    with pytest.warns(STRWarning, match="1 of the origins could not be scored. The first, 2016-12-01"):
        result = backtest(y, 6, 2, model=model)
    assert result.status["error"].notna().tolist() == [True, False]
    assert len(result.forecasts) == 6


def test_the_scale_of_short_parts_does_not_depend_on_the_order_of_rows():
    table = long_table(north=monthly(10), south=monthly(10, seed=1))
    ordered, shuffled = (
        backtest(rows, 2, 1, totals=True, model=LINE).forecasts.sort_values(["unique_id", "ds"])
        for rows in (table, table.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(shuffled["scale"], ordered["scale"])


def test_a_history_without_change_has_no_scale():
    y = pd.Series(np.r_[np.zeros(30), 1.0, 2.0])
    with pytest.warns(STRWarning, match="no scale"):
        accuracy = backtest(y, 2, 1, model=LINE).accuracy
    assert accuracy["scaled_error"].isna().all()
    assert accuracy["baseline_error"].tolist() == [1, 2]


def test_many_series_are_tested_apart_and_a_bad_one_is_reported():
    north, south = monthly(), 1000 * monthly(70, seed=1)
    table = long_table(north=north, new=monthly(4), south=south, broken=north.replace(north.iloc[5], np.inf))
    with pytest.warns(STRWarning, match="2 of the series could not be scored. The first, new: .* room for 0"):
        result = backtest(table, 6, 2, model=LINE)
    assert result.status["unique_id"].tolist() == ["north", "north", "new", "south", "south", "broken"]
    assert result.status["origin"].dtype == table["ds"].dtype
    alone = backtest(south, 6, 2, model=LINE)
    np.testing.assert_allclose(result.accuracy_by("unique_id").loc["south"], alone.accuracy_by().loc["all"])
    assert result.accuracy["count"].tolist() == [4] * 6
    assert "2 series from 4 origins" in repr(result)
    for figure, panels in ((result.plot(), 3), (result.plot("south"), 4)):
        assert len(figure.axes) == panels
        plt.close(figure)
    with pytest.raises(InputError, match="Did you mean 'north'"):
        result.plot("nort")


def test_columns_may_have_other_names():
    table = long_table(a=monthly(), b=monthly(seed=1))
    renamed = table.set_axis(["shop", "month", "sales"], axis=1).astype({"shop": "category"})
    result = backtest(renamed, 3, 2, id="shop", model=LINE)
    pd.testing.assert_frame_equal(result.forecasts, backtest(table, 3, 2, model=LINE).forecasts)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "`horizon` must be a whole number"),
        ({"horizon": 95}, "room for 0 of the 5 origins"),
        ({"origins": 20, "step": 12}, "room for 8 of the 20 origins"),
        ({"origins": "2015"}, "a list of times"),
        ({"origins": ["2030"]}, "0 after it"),
        ({"origins": [50]}, "time has dates"),
        ({"origins": ["2015"], "step": 2}, "Leave it out"),
        ({"level": 0.95}, "percentage"),
        ({"robus": True}, "Did you mean 'robust'"),
        ({"model": LINE, "robust": True}, "Put robust into it"),
        ({"model": "auto"}, "must be a Model"),
        ({"id": "shop"}, "column of a DataFrame"),
        ({"data": -monthly(), "transform": "log"}, "No origin gave a forecast"),
        ({"data": long_table(a=monthly(4))}, "No series could be backtested"),
        ({"data": long_table(a=monthly()).assign(unique_id=None)}, "has no 'unique_id'"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        backtest(**{"data": monthly(), "horizon": 6} | arguments)


@pytest.mark.slow
def test_a_backtest_does_not_load_matplotlib():
    program = "import sys, str_core; str_core.backtest([1, 3, 2, 5, 4, 7], 1, 1).accuracy"
    subprocess.run([sys.executable, "-c", f"{program}; assert 'matplotlib' not in sys.modules"], check=True)


def test_a_wrong_damping_is_refused_before_any_origin_is_fitted():
    with pytest.raises(InputError, match=r"^`damping` is the share"):
        backtest(np.arange(30.0), 3, damping=3)
