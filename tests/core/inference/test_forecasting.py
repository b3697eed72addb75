import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from str_core import (
    AR,
    Categorical,
    FlexibleCovariate,
    Independent,
    InputError,
    Model,
    Seasonal,
    Trend,
    decompose,
)


def example(count=120, seed=0):
    random, t = np.random.default_rng(seed), np.arange(count)
    z = random.normal(size=count)
    y = np.sin(t / 25) + (1 + t / 100) * np.cos(np.pi * t / 3) + z + random.normal(0, 0.3, count)
    return pd.DataFrame({"ds": pd.date_range("2024-01-01", periods=count), "y": y, "z": z})


@pytest.mark.parametrize("remainder", [Independent(), AR(coefficients=[0.6])], ids=str)
@pytest.mark.parametrize("smoothing", [{"tt": 0, "st": 8}, {"tt": 50, "st": 0}], ids=str)
@pytest.mark.parametrize("direction", [1, -1])
def test_continuation_is_the_papers_fit_with_missing_rows(remainder, smoothing, direction):
    frame = example(121)[::direction].reset_index(drop=True)
    frame.loc[101:, "y"] = np.nan

    def model(rows):
        knots = sorted(rows["ds"][::10])
        terms = [Trend(tt=30, knots=knots), FlexibleCovariate("z", tt=90, knots=knots)]
        return Model([*terms, Seasonal(6, ss=0, knots=knots, **smoothing)], remainder=remainder).fit(rows)

    extended = model(frame[:101]).to_frame(new=frame, damping=1)
    np.testing.assert_allclose(extended, model(frame).to_frame(), atol=1e-7)


def test_forecast_does_not_depend_on_the_horizon_and_adds_up():
    fit = decompose(example(), periods=[6])
    long = fit.forecast(60)
    pd.testing.assert_frame_equal(fit.forecast(7), long[:7])
    np.testing.assert_allclose(long["forecast"], long["trend"] + long["seasonal_6"] + long["remainder"])
    width = long["forecast_upper"] - long["forecast_lower"]
    assert (width > long["fitted_upper"] - long["fitted_lower"]).all()
    assert width.iloc[-1] > width.iloc[0]


def test_damping_shrinks_the_slope_each_step_and_the_default_returns_it_to_its_average():
    t = np.arange(200)
    y = 0.05 * t + 0.3 * np.maximum(t - 180, 0) + np.random.default_rng(0).normal(0, 0.1, 200)
    fit = Model([Trend()]).fit(y)
    straight, damped, flat, default = (
        np.diff(fit.forecast(80, damping=d)["trend"]) for d in (1, 0.9, 0, None)
    )
    np.testing.assert_allclose(straight, fit.trend.diff().iloc[-1])
    np.testing.assert_allclose(damped[1:] / damped[:-1], 0.9, rtol=1e-4)
    np.testing.assert_allclose(flat, 0, atol=1e-7)
    assert default[-1] == pytest.approx((fit.trend.iloc[-1] - fit.trend.iloc[0]) / 199, rel=1e-3)


@pytest.mark.slow
def test_prediction_intervals_cover_at_their_level():
    covered = []
    for seed in range(150):
        random, t = np.random.default_rng(seed), np.arange(132)
        y = 0.1 * t + 2 * np.sin(np.pi * t / 6) + lfilter([1], [1, -0.5], random.normal(size=132))
        forecast = decompose(y[:120], periods=[12]).forecast(12, level=80)
        covered.append((forecast["forecast_lower"] < y[120:]) & (y[120:] < forecast["forecast_upper"]))
    assert 0.76 < np.mean(covered) < 0.86


def test_future_rows_are_matched_by_time_or_taken_in_order():
    frame = example()
    fit, future = decompose(frame[:110], covariates=["z"]), frame[110:]
    expected = fit.forecast(10, future)
    as_text = future[::-1].set_index(future["ds"][::-1].dt.strftime("%Y-%m-%d")).drop(columns="ds")
    for form in (
        frame[::-1],
        as_text,
        future[::-1].rename(columns={"ds": "day"}),
        future.set_index("ds"),
        future[["z"]],
        {"z": future["z"].tolist()},
    ):
        pd.testing.assert_frame_equal(fit.forecast(10, form), expected)
    np.testing.assert_allclose(expected["effect_z"], future["z"] * fit.coefficients()["estimate"].item())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "future values of 'z', first missing at 2024-04-20"),
        ({"future": example()[110:115]}, "'z', first missing at 2024-04-25"),
        ({"future": {"z": [1, 2]}}, "exactly 10 rows"),
        ({"future": pd.concat([example(), example()])}, "several rows for one time"),
        ({"horizon": 0}, "counts steps"),
        ({"future": example(), "level": 0.95}, "percentage"),
        ({"future": example(), "damping": 2}, "from 0 to 1"),
    ],
)
def test_bad_requests_name_their_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        decompose(example()[:110], covariates=["z"]).forecast(**{"horizon": 10} | arguments)


def test_future_with_its_own_days_is_forecast_on_them():
    frame = example()
    fit, future = decompose(frame[:110], covariates=["z"]), frame[110:]
    pd.testing.assert_frame_equal(
        fit.forecast(5, future[1::2]), fit.forecast(10, future)[1::2], check_freq=False
    )


def test_intervals_for_repeated_stamps_include_the_scatter_among_them():
    stamps = pd.date_range("2024-01-01", periods=150).repeat(4)
    forecast = decompose(pd.Series(np.random.default_rng(0).normal(size=600), stamps)).forecast(1)
    assert (forecast["forecast_upper"] - forecast["forecast"]).item() == pytest.approx(1.96, rel=0.1)


def test_automatic_trend_does_not_run_away_in_a_long_gap():
    y = 5 * np.sin(np.arange(700) / 6) + np.random.default_rng(0).normal(size=700)
    y[100:600] = np.nan
    fit = decompose(pd.Series(y, pd.date_range("2022-01-01", periods=700)))
    assert fit.trend.abs().max() < 8
    steps = fit.trend.diff().abs().to_numpy()
    assert steps[100:601].max() <= np.nanmax(np.delete(steps, slice(100, 601)))
    assert np.ptp(fit.to_frame().iloc[350][["trend_lower", "trend_upper"]]) > 20


def test_fit_fills_gaps_that_it_was_not_given_rows_for():
    frame = example()
    gap = frame.index.isin(range(40, 75))
    without = decompose(frame[~gap], periods=[6], covariates=["z"])
    empty = decompose(frame.assign(y=frame["y"].mask(gap)), periods=[6], covariates=["z"])
    columns = ["trend", "seasonal_6_lower", "fitted", "fitted_upper"]
    np.testing.assert_allclose(without.to_frame(new=frame)[columns], empty.to_frame()[columns], atol=1e-7)


@pytest.mark.parametrize("labels", [["a", "b"], [True, False]])
def test_the_first_time_that_lacks_a_label_is_named(labels):
    data = pd.DataFrame({"shift": labels * 17}, pd.date_range("2024-01-01", periods=34))
    data["y"] = np.random.default_rng(0).normal(size=34)
    fit = Model([Trend(tt=np.inf), Categorical("shift")]).fit(data[:31])
    with pytest.raises(InputError, match="'shift', first missing at 2024-02-04"):
        fit.forecast(5, data[["shift"]])
