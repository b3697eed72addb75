import numpy as np
import pandas as pd
import pytest
from tbats import TBATS
from tbats.tbats import Components, Context, ModelParams

from str_pipeline.bench.peers import filled, parts_from_states, stl_parts
from str_pipeline.bench.study import methods
from str_pipeline.bench.study.decomposition import Scenario
from tests.core.monitoring.series import hourly, raised
from tests.pipeline.bench.studies import sales, scored
from tests.shared_data import shared_path

TIME = np.arange(120)
TREND, SHORT, LONG = 10 + 0.05 * TIME, 2 * np.sin(2 * np.pi * TIME / 5), np.cos(2 * np.pi * TIME / 24)
SERIES = TREND + SHORT + LONG + np.random.default_rng(0).normal(0, 0.1, len(TIME))


def tbats_model(*, trend, arma):
    """At set parameters, since the package's search for ARMA errors takes minutes."""
    components = Components(
        use_box_cox=False,
        use_trend=trend,
        use_damped_trend=trend,
        seasonal_periods=[5, 24],
        seasonal_harmonics=[2, 1],
        use_arma_errors=arma,
        p=2 * arma,
        q=1 * arma,
    )
    parameters = ModelParams(
        components,
        alpha=0.1,
        beta=0.02 if trend else None,
        phi=0.98 if trend else None,
        gamma_params=[0.003, -0.002, 0.001, 0.002],
        ar_coefs=[0.3, -0.2] if arma else None,
        ma_coefs=[0.2] if arma else None,
    )
    context = Context(show_warnings=False)
    start = context.create_params_optimizer()._calculate_seed_x0(SERIES, parameters)
    return context.create_model(parameters.with_x0(start)).fit(SERIES)


@pytest.mark.parametrize("arma", [False, True])
@pytest.mark.parametrize("trend", [False, True])
def test_tbats_components_add_up_to_its_fit(trend, arma):
    model = tbats_model(trend=trend, arma=arma)
    parts, errors = parts_from_states(model, [5, 24])
    np.testing.assert_allclose(parts.trend + parts.seasonals.sum(axis=1) + errors, model.y_hat, atol=1e-10)
    assert np.any(errors) == arma
    np.testing.assert_allclose(parts.seasonals, np.column_stack([SHORT, LONG]), atol=0.35)


def test_tbats_without_seasons_gives_zero_seasonals():
    options = {"use_box_cox": False, "use_trend": False, "use_arma_errors": False, "n_jobs": 1}
    model = TBATS(**options).fit(TREND[:30] + np.sin(TIME[:30] ** 2))
    parts, _ = parts_from_states(model, [5, 24])
    np.testing.assert_allclose(parts.trend, model.y_hat)
    assert parts.seasonals.shape == (30, 2)
    assert not parts.seasonals.any()


def test_robust_stl_ignores_an_outlier():
    y = np.where(TIME == 60, 100, SERIES - LONG)
    plain, robust = (stl_parts(y, [5], robust).seasonals[:, 0] for robust in (False, True))
    assert np.abs(robust - SHORT).max() < 0.25 < 5 < np.abs(plain - SHORT).max()


def test_filling_keeps_the_short_cycle():
    y = TREND + SHORT
    gappy = np.where(np.isin(TIME, [0, 30, 31, 32, 33, 34, 35, 36]), np.nan, y)
    np.testing.assert_allclose(filled(gappy, 5), np.r_[y[5], y[1:]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "scenario", "limit"),
    [
        ("str", "missing-values", 0.15),
        ("str", "monthly", 0.15),
        ("str-paper", "deterministic", 0.15),
        ("str-robust", "outliers", 0.15),
        ("stl", "missing-values", 0.35),
        ("stl", "hourly", 0.25),
    ],
)
def test_methods_find_components_of_unit_size(tmp_path, method, scenario, limit):
    section = {"scenarios": scenario, "gammas": 0.4, "replicates": 1, "methods": method}
    row = scored(tmp_path, decomposition=section).table.iloc[0]
    assert row.filter(like="mse_").max(skipna=False) < limit**2
    assert np.isnan(row["coverage_trend"]) == (method == "stl")


def test_detected_shifts_count_as_trend():
    truth = Scenario(use="deterministic").draw(0, 0.4, 0)
    truth.loc[500:, "trend"] += 3
    found = methods.str_components(truth.sum(axis=1), {"weekly": 7, "yearly": 365}, detect_shifts=True)
    assert ((found["trend"] - truth["trend"]) ** 2).mean() < 0.15**2
    assert "trend_lower" not in found


@pytest.mark.slow
def test_the_papers_methods_match_their_originals_in_r(tmp_path):
    """On the first draw, stR's search stops in a poor local minimum."""
    section = {"scenarios": "deterministic", "gammas": 0.4, "replicates": 3, "methods": ["stl", "str-paper"]}
    table = scored(tmp_path, decomposition=section | {"reference": shared_path("reference")}).table
    errors = table.query("replicate > 0").set_index("method").filter(like="mse_") ** 0.5
    np.testing.assert_allclose(errors.loc[["stl", "str-paper"]], errors.loc[["R mstl", "stR"]], rtol=0.08)


@pytest.mark.slow
def test_the_other_forecasters_beat_the_seasonal_naive_one_on_a_growing_series(tmp_path):
    sales(0).to_csv(tmp_path / "sales.csv")
    names = ["seasonal-naive", "sktime.forecasting.naive:NaiveForecaster", "str-robust", "stl"]
    section = {"data": {"path": tmp_path / "sales.csv", "horizon": 12}, "methods": names}
    table = scored(tmp_path, forecasting=section).table
    ours, sktimes, *better = table["error"]
    assert sktimes == pytest.approx(ours)
    assert max(better) < 0.6 * ours
    assert table["coverage"].min() > 0.7


def test_tbats_forecasts_with_ordered_bounds(monkeypatch):
    monkeypatch.setattr(methods, "tbats_model", lambda *_: tbats_model(trend=True, arma=False))
    found = pd.DataFrame(methods.tbats_forecast(pd.Series(SERIES), 3, 5))
    assert found["forecast"].between(found["forecast_lower"], found["forecast_upper"]).all()
    np.testing.assert_allclose(found["forecast"], 16 + SHORT[:3] + LONG[:3], atol=0.6)


def test_the_simple_rule_flags_a_spike_and_nothing_else():
    series = raised(hourly(days=11), 200, 201, 40)
    assert np.flatnonzero(methods.simple_rule(series[:168], series[168:])).tolist() == [32]
