"""A series that has died stays an open event, however young it is or however it began."""

import numpy as np
import pandas as pd
import pytest

from str_core import Monitor


def hours(seed, days):
    index = pd.date_range("2024-04-01", periods=24 * days, freq="h")
    rate = 200 * (1 + 0.6 * np.sin((index.hour - 8) * np.pi / 12))
    return pd.Series(np.random.default_rng(seed).poisson(rate), index, dtype=float)


def days(seed, count):
    index = pd.date_range("2023-01-02", periods=count)
    return pd.Series(np.random.default_rng(seed).normal(100 + 20 * (index.day_of_week == 5), 3), index)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("age", [2, 6, 12])
def test_a_young_series_that_dies_is_one_open_event(age, seed):
    y = hours(seed, age + 9)
    y.iloc[24 * age :] = 0
    monitor = Monitor(y[: 24 * (age - 1)])
    scores = monitor.update(y[24 * (age - 1) :])
    assert monitor.events()["state"].tolist() == ["open"] and scores["is_anomaly"].iloc[-24:].mean() > 0.8


def test_last_weeks_outage_is_no_pattern():
    y = days(0, 60)
    y.iloc[10:] = 0
    assert Monitor(y[:7]).update(y[7:])["is_anomaly"].iloc[3:].all()


def test_a_fall_below_zero_is_open_until_it_is_marked_and_then_is_the_level():
    y = days(0, 260)
    y.iloc[160:] -= 140
    monitor = Monitor(y[:150])
    monitor.update(y[150:200])
    assert monitor.events()["state"].tolist() == ["open"]
    monitor.mark(monitor.events()["event_id"].iloc[0], "normal")
    scores = monitor.update(y[200:])
    assert not scores["is_anomaly"].any() and scores["expected"].iloc[-1] == pytest.approx(y.iloc[-1], abs=10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0.5, 0])
def test_a_fall_that_is_marked_as_normal_within_hours_takes_the_pattern_with_it(share, seed):
    y = hours(seed, 25)
    y.iloc[24 * 21 + 10 :] = np.rint(share * y.iloc[24 * 21 + 10 :])
    monitor = Monitor(y[: 24 * 21])
    monitor.update(y[24 * 21 : 24 * 21 + 16])
    monitor.mark(monitor.events()["event_id"].iloc[0], "normal")
    scores = monitor.update(y[24 * 21 + 16 :])
    assert not scores["is_anomaly"].any()
    assert scores["expected"].min() == pytest.approx(share * 80, abs=12)


@pytest.mark.parametrize("seed", range(10, 14))
def test_a_small_count_that_halves_is_heard_within_two_days(seed):
    index = pd.date_range("2024-04-01", periods=24 * 30, freq="h")
    rate = 15 * (1 + 0.5 * np.sin(index.hour * np.pi / 12)) * np.where(index < "2024-04-29", 1, 0.5)
    y = pd.Series(np.random.default_rng(seed).poisson(rate), index)
    monitor = Monitor(y[: 24 * 21])
    assert not monitor.update(y[24 * 21 : 24 * 28])["is_anomaly"].any()
    monitor.update(y[24 * 28 :])
    assert set(monitor.events()["direction"]) == {"down"}


def test_a_new_level_that_was_marked_as_normal_leaves_the_range_narrow():
    y = days(0, 260)
    y.iloc[160:] -= 40
    y.iloc[240] -= 35
    monitor = Monitor(y[:150])
    monitor.update(y[150:168])
    monitor.mark(monitor.events()["event_id"].iloc[0], "normal")
    assert np.flatnonzero(monitor.update(y[168:])["is_anomaly"]).tolist() == [240 - 168]


@pytest.mark.parametrize("seed", range(3))
def test_zeros_before_a_launch_change_nothing(seed):
    y = days(seed, 330)
    y.iloc[:160] = 0
    pd.testing.assert_frame_equal(*(Monitor(one).update(y[200:]) for one in (y[:200], y[160:200])))
