"""Prediction intervals that follow the data: its bounds, its spread by season and its tails."""

import numpy as np
import pandas as pd
import pytest

from str_core import InputError, STRWarning, decompose

BOUNDED = ["forecast", "forecast_lower", "forecast_upper"]


def daily(values):
    return pd.Series(values, pd.date_range("2021-01-04", periods=len(values)))


def falling():
    return daily(np.linspace(300, 20, 200) + np.random.default_rng(0).normal(0, 4, 200))


@pytest.mark.parametrize("transform", [None, "log1p", 0.5])
def test_data_that_was_never_negative_is_not_forecast_below_zero(transform):
    ahead = decompose(falling(), transform=transform).forecast(150)
    assert (ahead[BOUNDED] >= 0).all().all() and (ahead["forecast_upper"] > 0).all()


def test_bounds_can_be_set_or_lifted_and_the_components_still_add_up():
    assert decompose(falling(), bounds=None).forecast(90)["forecast"].min() < -50
    assert decompose(falling() - 100).forecast(90)["forecast"].min() < -150
    ahead = decompose(400 - falling(), bounds=(None, 400)).forecast(90)
    assert ahead[BOUNDED].max().max() == 400
    np.testing.assert_allclose(ahead["fitted"] + ahead["remainder"], ahead["forecast"])
    with pytest.warns(STRWarning, match="outside `bounds`"):
        decompose(falling(), bounds=(0, 100))
    with pytest.raises(InputError, match="low below high"):
        decompose(falling(), bounds=(1, 0))


@pytest.mark.parametrize("slope", [-0.3, 0.5])
def test_a_day_that_has_always_been_zero_stays_zero(slope):
    series = daily(200 + slope * np.arange(300) + np.random.default_rng(0).normal(0, 8, 300))
    ahead = decompose(series.where(series.index.day_of_week != 2, 0)).forecast(90)
    shut = ahead.index.day_of_week == 2
    assert (ahead.loc[shut, BOUNDED] == 0).all().all() and (ahead.loc[~shut, "forecast"] > 50).all()


def test_intervals_follow_a_spread_that_changes_with_the_season():
    deviation = 3 + 2 * np.cos(2 * np.pi * np.arange(365 * 5) / 365)
    series = daily(deviation * np.random.default_rng(0).normal(size=len(deviation)))
    ahead = decompose(series[:-365]).forecast(365)
    found = (ahead["forecast_upper"] - ahead["forecast_lower"]) / 3.92
    assert np.abs(np.log(found / deviation[-365:])).mean() < 0.15


def test_a_robust_fit_allows_for_outliers_to_come_on_the_side_where_they_fall():
    random = np.random.default_rng(0)
    series = daily(50 + random.normal(size=700) + random.uniform(8, 20, 700) * (random.random(700) < 0.08))
    ahead = decompose(series[:600], robust=True).forecast(100)
    assert ahead["forecast"].mean() == pytest.approx(50, abs=0.3)
    assert ahead["forecast_lower"].min() > 47
    # The true 97.5% point is 66.25, and a normal one would be 52.
    assert ahead["forecast_upper"].between(62, 68).all()
