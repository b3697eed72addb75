"""Seasons and noise that grow with the level, reported in the data's units."""

import numpy as np
import pandas as pd
import pytest

from str_core import Growth, InputError, LevelShift, decompose

MONTHS = pd.date_range("2005-01-01", periods=204, freq="MS")
STEPS = np.arange(len(MONTHS))
LEVEL = 100 + 5.0 * STEPS
PATTERN = 0.4 * np.sin(np.pi * STEPS / 6)


def multiplicative(seed=0):
    return pd.Series(
        LEVEL * (1 + PATTERN) * (1 + np.random.default_rng(seed).normal(0, 0.03, len(STEPS))), MONTHS
    )


def test_components_are_the_planted_ones_in_the_datas_units():
    series = multiplicative()
    fit = decompose(series)
    assert fit.model.growth.exponent > 0.6
    np.testing.assert_allclose(fit.trend + fit.seasonal["year"] + fit.remainder, series)
    pd.testing.assert_frame_equal(fit.to_frame(scale="original"), fit.to_frame())
    # The geometric mean over the year would be 4% too low.
    assert abs(np.mean(fit.trend / LEVEL) - 1) < 0.005
    assert np.abs(fit.seasonal["year"] / LEVEL - PATTERN).mean() < 0.015
    ahead = fit.forecast(12)
    np.testing.assert_allclose(
        ahead["trend"] + ahead["seasonal_year"] + ahead["remainder"], ahead["forecast"]
    )
    width = ahead["forecast_upper"] - ahead["forecast_lower"]
    assert width.iloc[3] > 1.3 * width.iloc[9]


@pytest.mark.slow
def test_intervals_cover_a_multiplicative_series():
    ahead, past = [], []
    for seed in range(25):
        series = multiplicative(seed)
        fit = decompose(series[:-12])
        forecast, table = fit.forecast(12), fit.to_frame()
        ahead.append(series[-12:].between(forecast["forecast_lower"], forecast["forecast_upper"]).mean())
        past.append(((table["trend_lower"] < LEVEL[:-12]) & (LEVEL[:-12] < table["trend_upper"])).mean())
    assert 0.92 < np.mean(ahead) < 0.998 and np.mean(past) > 0.88


def test_additive_series_stay_additive():
    noises = np.random.default_rng(0).normal(0, 10, (10, len(STEPS)))
    growths = [decompose(pd.Series(LEVEL + 100 * PATTERN + noise, MONTHS)).model.growth for noise in noises]
    assert max(growth.exponent if growth else 0 for growth in growths) < 0.05


def test_the_option_overrules_the_data():
    assert decompose(multiplicative(), multiplicative=False).model.growth is None
    assert decompose(multiplicative()[:30], multiplicative=True).model.growth.exponent == 1
    with pytest.raises(InputError, match="reaches -"):
        decompose(multiplicative() - 200, multiplicative=True)
    with pytest.raises(InputError, match="Leave `multiplicative` out"):
        decompose(multiplicative(), multiplicative=True, transform="log")


def test_effects_and_coefficients_are_in_the_datas_units_even_for_a_covariate_far_from_zero():
    pressure = np.random.default_rng(1).normal(1013, 8, len(STEPS))
    y = multiplicative() * (1 + 0.01 * (pressure - 1013)) * np.where(STEPS >= 150, 1.3, 1)
    frame = pd.DataFrame({"y": y, "pressure": pressure})
    fit = decompose(frame, covariates=["pressure"], effects=[LevelShift("2017-07-01", name="step")])
    assert fit.model.growth is not None
    table = fit.coefficients()["estimate"]
    assert table["pressure"] == pytest.approx(0.01 * y.mean(), rel=0.15)
    assert table["step"] == pytest.approx(0.3 * LEVEL[150:].mean(), rel=0.15)
    assert fit.effects["step"][150:].mean() == pytest.approx(table["step"], rel=0.02)
    np.testing.assert_allclose(fit.trend + fit.seasonal["year"] + fit.effects.sum(axis=1), fit.fitted)
    assert np.corrcoef(fit.adjusted[150:].diff()[1:], np.diff(PATTERN[150:]))[0, 1] < 0.3


@pytest.mark.parametrize("exponent", [0, 0.4, 1])
def test_the_internal_scale_is_defined_for_any_value(exponent):
    scale, values = Growth(exponent, level=50, offset=5, ceiling=305).scale, np.linspace(-100, 400, 51)
    np.testing.assert_allclose(scale.inverse(scale.forward(values)), values, atol=1e-9)
    slopes = (scale.forward(values + 1e-6) - scale.forward(values)) / 1e-6
    np.testing.assert_allclose(slopes * scale.stretch(scale.forward(values)), 1, rtol=1e-5)


def test_bounds_do_not_compound_far_beyond_the_data():
    walk = np.exp(np.cumsum(np.random.default_rng(0).normal(0, 0.3, 300)))
    fit = decompose(walk, multiplicative=True)
    assert fit.forecast(500)["forecast_upper"].max() < 100 * walk.max()


def test_units_do_not_matter():
    tables = [decompose(multiplicative() * unit).forecast(6) / unit for unit in (1e-9, 1e9)]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_seasons_that_have_just_fallen_with_the_level_are_not_taken_for_shocks(seed):
    days = pd.date_range("2024-01-01", periods=294)
    truth = pd.Series(100 + 20 * np.sin(2 * np.pi * np.arange(294) / 7 + seed), days)
    truth.iloc[270:] *= 0.2
    fit = decompose((truth * np.random.default_rng(seed).normal(1, 0.03, 294))[:280])
    assert np.abs(fit.forecast(14)["forecast"].to_numpy() / truth[280:] - 1).mean() < 0.12
