import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from statsmodels.stats.diagnostic import acorr_ljungbox, het_breuschpagan
from statsmodels.stats.stattools import jarque_bera
from statsmodels.tsa.stattools import acf

import str_core as s
from tests.core.faults import FAULTY, RIGHT
from tests.core.planted import contaminated, noise, planted

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")


def test_statistics_are_those_of_statsmodels():
    fit = s.decompose(planted(0, "monthly", 0.4)[0])
    table, white = fit.diagnostics()[["statistic", "p_value"]], fit.whitened_remainder.to_numpy()
    expected = {
        "autocorrelation": acorr_ljungbox(white, lags=[24], model_df=1).iloc[0],
        "spread_by_level": het_breuschpagan(white, np.vander(fit.state.at_fitted_rows.total(), 2))[:2],
        "spread_over_time": het_breuschpagan(white, np.vander(np.arange(144.0), 2))[:2],
        "tails": jarque_bera(white)[:2],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table.loc[name], values, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_does_not_mirror_the_season(seed):
    month = np.arange(36)
    y = np.random.default_rng(seed).normal(500 + 100 * np.sin(month * np.pi / 6) + 400 * (month >= 18), 10)
    fit = s.decompose(pd.Series(y, pd.date_range("2019", periods=36, freq="MS")))
    assert len(fit.shocks) and not fit.diagnostics().loc["mirror_year", "flagged"]


def test_qs_is_that_of_the_adjusted_series_changes():
    fit = s.Model([s.Trend(), s.Fourier("year", 1)]).fit(planted(0, "monthly")[0])
    first, second = acf(np.diff(fit.adjusted), nlags=24)[[12, 24]]
    expected = 143 * 145 * (first**2 / (143 - 12) + second**2 / (143 - 24))
    assert min(first, second) > 0
    assert fit.diagnostics().loc["seasonality_year", "statistic"] == pytest.approx(expected)


def test_whitening_is_the_dense_root_of_what_the_fit_leaves():
    count, correlation, roughness = 80, 0.6, 3.0
    y = np.sin(np.arange(count) / 9) + noise(np.random.default_rng(0), count, correlation)
    model = s.Model([s.Trend(tt=roughness, spacing=1)], remainder=s.AR(coefficients=[correlation]))
    fit = model.fit(y)
    root = np.linalg.inv(np.linalg.cholesky(linalg.toeplitz(correlation ** np.arange(count))))
    bends = roughness * np.diff(np.eye(count), 2, axis=0)
    values, vectors = np.linalg.eigh(
        np.eye(count) - root @ np.linalg.solve(root.T @ root + bends.T @ bends, root.T)
    )
    expected = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T @ root @ y / fit.sigma
    assert np.abs(fit.whitened_remainder - expected).max() < 0.03


def test_beside_a_flexible_trend_only_the_whitened_remainder_is_uncorrelated():
    fit = RIGHT["monthly random walk"](0)
    assert (fit.observed - fit.state.at_fitted_rows.total()).autocorr() < -0.25
    assert abs(fit.whitened_remainder.autocorr()) < 0.15


@pytest.mark.parametrize("test", FAULTY)
def test_a_planted_fault_is_flagged_with_a_remedy(test):
    row = FAULTY[test](0).diagnostics().loc[test]
    assert row["flagged"]
    assert "`" in row["remedy"]


@pytest.mark.slow
def test_right_models_are_seldom_flagged_and_never_warned_of():
    fits = [draw(seed) for name, draw in RIGHT.items() for seed in range(12 if "monthly" in name else 1)]
    assert np.mean([fit.diagnostics()["flagged"].any() for fit in fits]) <= 0.05
    assert [text for fit in fits for text in fit.warnings if "cycle '" not in text] == []


def test_a_clear_failure_is_a_warning_also_after_saving(tmp_path):
    fit = s.decompose(planted(0)[0], periods=[])
    with pytest.warns(s.STRWarning, match="still repeats with the cycle 'week'.*`periods`"):
        table = fit.diagnostics()
    assert any("still repeats" in text and text in fit.summary() for text in fit.warnings)
    fit.save(tmp_path / "fit")
    loaded = s.load(tmp_path / "fit")
    assert loaded.warnings == fit.warnings
    pd.testing.assert_frame_equal(loaded.diagnostics(), table, rtol=1e-4)


def test_a_robust_fit_is_tested_on_the_rows_that_it_kept():
    spoilt, places = contaminated(planted(0)[0], 0)
    fit = s.decompose(spoilt, robust=True)
    assert s.decompose(spoilt, robust=False).diagnostics().loc["tails", "flagged"]
    assert not fit.diagnostics()["flagged"].any()
    assert fit.whitened_remainder.iloc[places].isna().all()


def test_neither_the_order_of_rows_nor_the_units_matter():
    series = planted(0, "monthly", 0.3)[0]
    ordered, shuffled = s.decompose(series), s.decompose(1e200 * series.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.diagnostics(), ordered.diagnostics(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("values", [np.arange(60.0), np.ones(60), [3.0, 1, 4, 1, 5, 9, 2, 6]])
def test_without_noise_or_rows_there_is_nothing_to_test(values):
    fit = s.decompose(values)
    with warnings.catch_warnings(action="error"):
        assert fit.diagnostics().empty
    with pytest.raises(s.InputError, match="nothing to test"):
        fit.plot_diagnostics()


def test_a_notebook_shows_the_summary_with_names_escaped():
    frame = planted(0, "monthly")[0].to_frame("y").assign(**{"<b>": noise(np.random.default_rng(1), 144)})
    fit = s.decompose(frame, covariates=["<b>"])
    page = fit._repr_html_()
    assert all(text in page for text in ("<table>", "&lt;b&gt;", f"{fit.aic:.1f}", "seasonality_year"))
    assert "<b>" not in page


def test_a_placeholder_that_is_set_aside_does_not_silence_the_tests():
    values = np.random.default_rng(0).normal(2500, 20, 300)
    values[100] = 4294967295
    table = s.decompose(values, robust=np.True_).diagnostics()
    assert "tails" in table.index
    assert not table["flagged"].any()
