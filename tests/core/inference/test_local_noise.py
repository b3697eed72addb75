"""An intervention's interval follows the noise around it."""

import numpy as np
import pandas as pd
import pytest

import str_core as s

MONTHS = pd.date_range("2005-01-01", periods=180, freq="MS")
WINDOW = s.TemporaryChange("2017-06", "2017-08", name="window")
NOISY = {"season": MONTHS.month.isin([6, 7, 8]), "era": MONTHS.year >= 2016, "nowhere": MONTHS.year < 0}


def fit_with_noise(where, seed, **options):
    noise = np.random.default_rng(seed).normal(0, np.where(NOISY[where], 2, 1))
    return s.decompose(pd.Series(100 + 5 * (MONTHS.month == 12) + noise, MONTHS), effects=[WINDOW], **options)


def mean_error(where, **options):
    fits = [fit_with_noise(where, seed, **options) for seed in range(6)]
    return np.mean([fit.coefficients().loc["window", "standard_error"] for fit in fits])


@pytest.mark.parametrize(("where", "deviation"), [("season", 2), ("era", 2), ("nowhere", 1)])
def test_the_standard_error_is_that_of_the_windows_own_rows(where, deviation):
    assert mean_error(where) == pytest.approx(deviation / np.sqrt(3), rel=0.25)


def test_plain_least_squares_keeps_the_average_noise():
    assert mean_error("season", robust=False) < 0.8 * mean_error("season")


def test_the_component_has_the_coefficients_interval():
    fit = fit_with_noise("season", 0)
    bounds = fit.to_frame().loc["2017-07-01", ["effect_window_lower", "effect_window_upper"]]
    np.testing.assert_allclose(bounds, fit.coefficients().loc["window", ["lower", "upper"]].to_list())
