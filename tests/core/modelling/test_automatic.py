import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import inv_boxcox

from str_core import AutoModel, InputError, STRWarning, decompose


def monthly(count=120, seed=0):
    t = np.arange(count)
    values = 20 + 0.1 * t + 3 * np.sin(np.pi * t / 6) + np.random.default_rng(seed).normal(0, 0.5, count)
    return pd.Series(values, pd.date_range("2010-01-01", periods=count, freq="MS"))


def test_result_has_the_documented_shape_and_adds_up():
    frame = pd.DataFrame({"ds": pd.date_range("2020-01-01", periods=800)})
    frame["y"], frame["x"] = np.random.default_rng(0).normal(size=(2, 800))
    fit = decompose(frame, time="ds", value="y", covariates=["x"], periods=["year", "week"])
    table = fit.to_frame()
    estimates = ["trend", "seasonal_week", "seasonal_year", "effect_x", "fitted"]
    with_bounds = [name + suffix for name in estimates for suffix in ("", "_lower", "_upper")]
    assert list(table) == ["y", *with_bounds, "adjusted", "remainder"]
    assert table.index.equals(pd.Index(frame["ds"]))
    np.testing.assert_allclose(
        fit.trend + fit.seasonal.sum(axis=1) + fit.effects["x"] + fit.resid, frame["y"]
    )
    np.testing.assert_allclose(fit.adjusted, fit.observed - fit.seasonal.sum(axis=1))
    for text in ("every day", "AR(1)", "reml", "week", "degrees of freedom", "95% interval"):
        assert text in fit.summary()


@pytest.mark.parametrize("count", range(1, 31))
def test_every_short_length_fits_or_says_how_many_rows_it_needs(count):
    if count < 3:
        with pytest.raises(InputError, match="at least 3"):
            decompose(monthly(count))
        return
    fit = decompose(monthly(count))
    assert np.isfinite(fit.to_frame()).all().all()
    assert np.isfinite(fit.forecast(3)).all().all()
    assert np.isfinite(fit.features()).all()
    assert list(fit.seasonal) == (["year"] if count >= 12 else [])
    assert count >= 12 or "needs 1 turn, about 12 rows" in fit.warnings[0]


def test_gaps_do_not_count_as_turns_of_a_cycle():
    januaries = pd.DatetimeIndex(
        [day for year in (2020, 2021, 2022) for day in pd.date_range(str(year), periods=31)]
    )
    assert list(decompose(monthly(93).set_axis(januaries)).seasonal) == ["week"]


@pytest.mark.parametrize("window", [("2024-03", "2024-04"), (pd.Period("2024-03"), pd.Period("2024-04"))])
def test_excluded_months_are_excluded_whole(window):
    fit = decompose(monthly(150).set_axis(pd.date_range("2024-01-01", periods=150)), exclude=[window])
    assert fit.nobs == 150 - 61


def test_factors_stay_finite_when_a_power_fit_declines_to_zero():
    fit = decompose(np.maximum(monthly() - 0.3 * np.arange(120), 0), transform=0.5)
    assert np.isfinite(fit.forecast(24)).all().all()
    assert np.isfinite(fit.to_frame(scale="original")).all().all()


def test_requested_cycle_that_cannot_be_fitted_is_warned_about():
    with pytest.warns(STRWarning, match="'week' is left out"):
        assert list(decompose(monthly(), periods=["week", "year"]).seasonal) == ["year"]


@pytest.mark.parametrize("level", [0.0, 7.0, 1e12])
def test_constant_series_has_a_flat_trend_and_no_season(level):
    fit = decompose(monthly() * 0 + level)
    assert (fit.trend == level).all()
    assert (fit.seasonal == 0).all().all()
    assert (fit.forecast(5)[["forecast", "forecast_upper"]] == level).all().all()
    assert fit.features()["seasonal_strength_year"] == 0


def test_series_without_noise_is_reproduced():
    t = np.arange(96)
    pattern = np.tile(np.arange(12.0) - 5.5, 8)
    fit = decompose(3 + 0.5 * t + pattern, periods=[12])
    np.testing.assert_allclose(fit.seasonal["12"], pattern, atol=1e-3)
    np.testing.assert_allclose(fit.trend, 3 + 0.5 * t, atol=1e-3)


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize(("count", "cadence"), [(400, "D"), (300, "h")])
def test_a_long_straight_line_has_intervals_and_is_continued(count, cadence, noise):
    values = np.random.default_rng(0).normal(3 + 2 * np.arange(count), noise)
    fit = decompose(pd.Series(values, pd.date_range("2000-01-01", periods=count, freq=cadence)))
    assert np.isfinite(fit.to_frame()).all(axis=None)
    assert fit.forecast(1).iloc[0][["forecast_lower", "forecast_upper"]].tolist() == pytest.approx(
        [3 + 2 * count] * 2, abs=0.1
    )


def test_absent_rows_and_empty_values_give_the_same_fit():
    series = monthly()
    series.iloc[[0, 1, 30, 31, 32, 77, 118, 119]] = np.nan
    table = decompose(series).to_frame()
    np.testing.assert_allclose(table.dropna(), decompose(series.dropna()).to_frame(), atol=1e-8)
    assert table.drop(columns=["y", "adjusted", "remainder"]).notna().all().all()
    assert np.abs(table["fitted"] - monthly()).max() < 2


def test_fits_that_share_their_stamps_do_not_affect_each_other():
    first = decompose(monthly(seed=1))
    other = decompose(monthly(seed=2) * 50)
    alone = decompose(monthly(seed=1).to_frame("y").assign(w=1.0), weights="w")
    np.testing.assert_allclose(first.to_frame(), alone.to_frame(), atol=1e-9)
    np.testing.assert_allclose(first.forecast(3), alone.forecast(3), atol=1e-9)
    assert other.sigma == pytest.approx(25, rel=0.25)


@pytest.mark.parametrize("seed", range(12))
def test_changing_units_changes_nothing_else(seed):
    random = np.random.default_rng(seed)
    t = np.arange(150.0) if seed % 2 else np.cumsum(random.uniform(0.3, 1.7, 150))
    x = random.normal(size=150)
    y = np.sin(t / 20) + np.cos(2 * np.pi * t / 9) + x + lfilter([0.3], [1, -0.5], random.normal(size=150))

    def results(of_y=1.0, of_time=1.0, of_x=1.0, shift=0.0):
        frame = pd.DataFrame({"t": t * of_time, "y": y * of_y + shift, "x": x * of_x})
        fit = decompose(frame, time="t", value="y", periods=[9 * of_time], covariates=["x"])
        table, forecast = fit.to_frame(), fit.forecast(5, {"x": np.ones(5) * of_x})
        for part in (table, forecast):
            part[part.filter(regex="^(y|trend|fitted|adjusted|forecast|level|calendar)").columns] -= shift
        return np.concatenate([table.to_numpy().ravel(), forecast.to_numpy().ravel()]) / of_y

    expected = results()
    for name in ("of_y", "of_time", "of_x"):
        np.testing.assert_allclose(results(**{name: 10 ** random.uniform(-9, 9)}), expected, atol=1e-5)
    np.testing.assert_allclose(results(shift=1e9), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.7])
def test_intervals_cover_the_true_components(correlation):
    t, covered = np.arange(1096), []
    for seed in range(150):
        random = np.random.default_rng(seed)
        truth = {"trend": np.cumsum(np.cumsum(random.normal(0, 1e-4, len(t))))}
        for period, harmonics in ((7, 3), (365, 4)):
            k = np.arange(1, harmonics + 1)
            waves = np.cos(2 * np.pi * (np.outer(t, k) / period + random.random(harmonics)))
            truth[f"seasonal_{period}"] = waves @ (random.normal(size=harmonics) / k)
        noise = lfilter([0.4 * np.sqrt(1 - correlation**2)], [1, -correlation], random.normal(size=len(t)))
        table = decompose(sum(truth.values()) + noise, periods=[7, 365]).to_frame()
        covered.append(
            [((table[f"{n}_lower"] < v) & (v < table[f"{n}_upper"])).mean() for n, v in truth.items()]
        )
    print("coverage of trend, week and year:", np.mean(covered, axis=0).round(3))
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.94) <= 0.04)


def test_log_fit_is_the_fit_of_logs_with_factors_on_the_original_scale():
    series = monthly()
    fit, of_logs = decompose(series, transform="log"), decompose(np.log(series))
    np.testing.assert_allclose(fit.to_frame(), of_logs.to_frame(), atol=1e-9)
    np.testing.assert_allclose(fit.to_frame(scale="original"), np.exp(of_logs.to_frame()))
    np.testing.assert_allclose(fit.forecast(6), np.exp(of_logs.forecast(6)))


@pytest.mark.parametrize(("transform", "shift"), [(0.5, 0), (-0.5, 0), ("log1p", 1)])
def test_factors_lead_from_the_trend_to_the_value(transform, shift):
    table = decompose(monthly(), transform=transform).to_frame(scale="original")
    np.testing.assert_allclose(
        (table["trend"] + shift) * table["seasonal_year"] * table["remainder"], monthly() + shift
    )


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_box_cox_power_is_recovered(power):
    series = inv_boxcox((monthly(240) - 15) / (6 - 5.5 * (power > 0)), power)
    assert decompose(series, transform="boxcox").model.transform == pytest.approx(power, abs=0.1)


def test_features_describe_the_planted_series():
    found = decompose(monthly()).features()
    assert found["trend_strength"] > 0.95 and found["seasonal_strength_year"] > 0.9
    assert (found["seasonal_peak_year"], found["seasonal_trough_year"]) == (3, 9)
    assert found["seasonal_amplitude_year"] == pytest.approx(6, abs=0.5)
    assert abs(found["remainder_acf1"]) < 0.25


def test_chosen_model_can_be_printed_edited_and_fitted():
    model = AutoModel().choose(monthly())
    assert "Seasonal(cycle='year', tt=0.0)" in repr(model)
    pd.testing.assert_frame_equal(model.fit(monthly()).to_frame(), decompose(monthly()).to_frame())


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        {"transform": "log"},
        {"loss": "absolute"},
        {"loss": "lasso"},
        {"loss": "huber"},
        {"criterion": "loo"},
        {"criterion": "kfold", "remainder": "independent"},
    ],
    ids=str,
)
def test_a_chosen_model_takes_another_transform_loss_or_criterion(edit):
    series = np.exp(monthly() / 10)
    chosen = AutoModel().choose(series)
    assert chosen.growth is not None
    fit = replace(chosen, **edit).fit(series)
    assert (fit.to_frame(scale="original")["fitted"] / series - 1).abs().mean() < 0.05
    assert np.isfinite(fit.forecast(6)).all().all()


def with_value(value):
    series = monthly().astype(object)
    series.iloc[5] = value
    return series


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (with_value(np.inf), {}, "infinite at 2010-06-01"),
        (with_value("n/a"), {}, "'n/a' at 2010-06-01"),
        (with_value(0), {"transform": "log"}, '0 at 2010-06-01.*"log1p"'),
        (with_value(-2), {"transform": "log1p"}, "no transform"),
        (monthly() * np.nan, {}, "no observed value"),
        ([], {}, "no observed value"),
        (np.ones((9, 2)), {}, "one-dimensional"),
        (pd.Series([1.0, 2, 3], ["03/04/2024", "04/04/2024", "05/04/2024"]), {}, "giving their format"),
        (pd.Series([1.0, 2, 3], pd.to_datetime(["2024-01-01", None, "2024-01-03"])), {}, "Row 1 .* no time"),
        (pd.DataFrame({"a": [1.0] * 9, "b": 2.0}), {}, "`value=`"),
        (monthly().to_frame("sales"), {"value": "sale"}, "Did you mean 'sales'"),
        (monthly(), {"covariates": ["price"]}, "'price' is not in the data"),
        (monthly(), {"period": 12}, "Did you mean 'periods'"),
        (monthly(), {"periods": ["yearly"]}, "not a cycle"),
        (monthly(), {"periods": [-3]}, "not a cycle"),
        (monthly(), {"timezone": "Europe/Pariss"}, "Did you mean 'Europe/Paris'"),
        (monthly(), {"exclude": [("2015-01-01", "2012-01-01")]}, "ends before it starts"),
        (
            monthly().rename({pd.Timestamp("2012-03-01"): pd.Timestamp("2102-03-01")}),
            {},
            "2102-03-01.*mistyped",
        ),
        (monthly(), {"exclude": [(2012, 2012)]}, "needs dates"),
        (monthly() * 1e9, {"transform": -2}, "lose their digits"),
        (monthly().to_frame("y"), {"value": ["y"]}, "by its name"),
        (monthly().to_numpy(), {"periods": ["week"]}, "needs dates"),
        (monthly().to_frame("y").assign(w=-1.0), {"weights": "w"}, "negative"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        decompose(data, **options)


def test_fit_is_quiet_and_leaves_its_input_alone(capsys):
    series = monthly()
    with warnings.catch_warnings(action="error"):
        fit = decompose(series)
    for part in (fit.observed, fit.to_frame()):
        part.iloc[0] = -1
    pd.testing.assert_series_equal(series, monthly())
    assert fit.observed.iloc[0] == series.iloc[0]
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_fit_limits_threads_restores_them_and_loads_no_heavy_package():
    script = """
import sys, str_core, threadpoolctl
def threads(): return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}
threadpoolctl.threadpool_limits(2)
during = set()
str_core.decompose([1, 3, 2, 5, 4, 7, 5], progress=lambda *_: during.update(threads()))
heavy = {"dagster", "cvxpy", "matplotlib", "scipy.optimize", "scipy.stats", "sktime", "str_pipeline"}
print(during, threads(), heavy & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "{1} {2} set()"


def test_a_yearly_pattern_that_changes_is_not_left_to_the_trend():
    day, errors = np.arange(1096), []
    for seed in range(4):
        turn = np.linspace(0, 1, len(day))
        yearly = np.sin(2 * np.pi * day / 365 + turn) + (1 - turn) * np.sin(4 * np.pi * day / 365)
        values = day / 500 + yearly + np.random.default_rng(seed).normal(0, 0.4, len(day))
        errors.append(np.std(decompose(values, periods=[365]).trend - day / 500))
    assert max(errors) < 0.08


def test_weights_that_move_with_a_covariate_do_not_hide_its_delay():
    random = np.random.default_rng(0)
    x = random.normal(size=300)
    frame = pd.DataFrame({"y": random.normal(50 + 3 * np.roll(x, 3), 0.5), "x": x, "w": 10 + 0.01 * x})
    fit = decompose(frame, periods=[], covariates=["x"], weights="w")
    assert fit.model.terms[-1].delay == pytest.approx(3, abs=0.3)
