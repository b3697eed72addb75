import numpy as np
import pandas as pd
import pytest
from tbats import TBATS
from tbats.tbats import Components, Context, ModelParams

from str_pipeline.bench.peers import filled, parts_from_states, stl_parts
from str_pipeline.bench.study.catalogue import METHODS
from str_pipeline.bench.study.plan import Cell, Plan
from str_pipeline.bench.study.scenarios import COMPONENTS
from str_pipeline.bench.study.trials import Trial, run_trial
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
        ("str-paper", "deterministic", 0.15),
        ("str-robust", "outliers", 0.15),
        ("stl", "missing-values", 0.35),
    ],
)
def test_methods_find_components_of_unit_size(method, scenario, limit):
    outcome = run_trial(Trial(method, Plan().draw(Cell(scenario, 0.4), 0).truth, keeps_estimate=False))
    assert "error" not in outcome
    assert max(outcome[f"mse_{name}"] for name in COMPONENTS) < limit**2
    assert ("coverage_yearly" in outcome) == (METHODS[method].package is None)


def test_detected_shifts_count_as_trend():
    truth = Plan().draw(Cell("deterministic", 0.4), 0).truth
    truth.loc[500:, "trend"] += 3
    outcome = run_trial(Trial("str-shifts", truth, keeps_estimate=False))
    assert outcome["mse_trend"] < 0.15**2
    assert "coverage_trend" not in outcome


@pytest.mark.slow
@pytest.mark.parametrize(("ours", "theirs"), [("stl", "R mstl"), ("str-paper", "stR")])
def test_the_papers_methods_match_their_originals_in_r(ours, theirs):
    """These are draws on which stR's search does not stop in a poor local minimum."""
    plan = Plan(reference_folder=shared_path("reference"))
    recorded = plan.reference.errors.set_index(["method", "scenario", "gamma", "replicate"])
    for replicate in (1, 2):
        outcome = run_trial(Trial(ours, plan.draw(Cell("deterministic", 0.4), replicate).truth, False))
        expected = recorded.loc[theirs, "deterministic", 0.4, replicate]
        np.testing.assert_allclose(np.sqrt(pd.Series(outcome)[expected.index]), np.sqrt(expected), rtol=0.08)
