"""What bends a fit is either followed or named."""

import warnings

import numpy as np
import pandas as pd
import pytest

from str_core import STRWarning, decompose

MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS")


def monthly(seed=0):
    noise = np.random.default_rng(seed).normal(0, 2, len(MONTHS))
    return pd.Series(100 + 10 * np.sin(np.pi * np.arange(72) / 6) + noise, MONTHS)


@pytest.mark.parametrize("rows", [[0], [30], [71], [60, 61], [20, 50]])
def test_an_outlier_that_bends_a_plain_fit_is_named(rows):
    series = monthly()
    series.iloc[rows] += [80, 50][: len(rows)]
    with pytest.warns(STRWarning, match=rf"row at {MONTHS[rows[0]]} is an outlier.*`robust`"):
        decompose(series)
    assert decompose(series, robust=True).warnings == ()


@pytest.mark.parametrize("length", [4, 30])
def test_a_step_or_shock_stays_out_of_the_season_or_is_named(length):
    series = monthly()
    series.iloc[42 : 42 + length] -= 40
    with warnings.catch_warnings(action="ignore"):
        fit = decompose(series)
    leak = (fit.seasonal["year"] - decompose(monthly()).seasonal["year"]).abs().max()
    assert leak < 2 or any("steps at" in text and "detect_shifts" in text for text in fit.warnings)


def test_a_step_in_daily_data_stays_out_of_the_year():
    days = pd.date_range("2020-01-01", periods=1200)
    noise = np.random.default_rng(0).normal(size=1200)
    fit = decompose(pd.Series(noise + 15 * (days >= "2021-06-16"), days))
    assert [jump[:7] for jump in fit.model.terms[0].jumps] in (["2021-06"], ["2021-06", "2021-07"])
    assert fit.seasonal["year"].std() < 0.4 and np.ptp(fit.trend[:"2021-04"]) < 1
    assert decompose(pd.Series(noise, days)).model.terms[0].jumps == ()


@pytest.mark.slow
def test_clean_series_get_no_warning():
    assert [fit.warnings for fit in map(decompose, map(monthly, range(40))) if fit.warnings] == []


@pytest.mark.parametrize("weeks", [6, 14])
def test_a_robust_fit_follows_a_weekly_shape_that_has_changed(weeks):
    days = pd.date_range("2022-01-03", periods=7 * 80)
    old, new = np.array([0, 0, 0, 0, 5, 40, 30]), np.array([20, 20, 15, 10, 10, 0, 0])
    pattern = np.concatenate([np.tile(old, 80 - weeks), np.tile(new, weeks)])
    series = pd.Series(100 + pattern + np.random.default_rng(0).normal(0, 2, len(days)), days)
    np.testing.assert_allclose(decompose(series, robust=True).forecast(7)["forecast"], 100 + new, atol=6)
