"""The life of an incident, as the person on call would expect it."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import Monitor
from tests.core.monitoring.series import assert_flags_match_bounds, flagged_rows, hourly

HOURS = pd.date_range("2025-04-14", periods=24 * 7 * 8, freq="h")
KNOWN, START = 24 * 7 * 5, 24 * 7 * 5 + 34
SHAPES = {
    "smooth": 1 - 0.7 * np.cos(np.pi * (HOURS.hour.to_numpy() - 3) / 12),
    "closed at night": np.where((HOURS.hour >= 7) & (HOURS.hour < 21), 1.7, 0.0),
}
SINCE = np.arange(len(HOURS)) - START


def sales(level, factor=1.0, shape="smooth"):
    """Counts whose rate wanders by a few per cent. Rows with a factor of 1 are the same in every call."""
    wandering = pd.Series(np.random.default_rng(1).normal(0, 0.12, len(HOURS))).ewm(span=20).mean()
    rate = level * SHAPES[shape] * np.exp(wandering.to_numpy())
    usual, changed = (np.random.default_rng(2).poisson(rate * one) for one in (1, factor))
    return pd.Series(np.where(factor == 1, usual, changed), HOURS, dtype=float)


@cache
def _started(level, shape):
    return pickle.dumps(Monitor(sales(level, shape=shape)[:KNOWN]))


def watched(series, hours, level=800, shape="smooth"):
    monitor = pickle.loads(_started(level, shape))
    assert_flags_match_bounds(monitor.update(series[KNOWN : START + hours]))
    return monitor


def during(hours, factor):
    return np.where((SINCE >= 0) & (hours > SINCE), factor, 1.0)


def story(monitor):
    return monitor.events().sort_values("start")[["direction", "kind", "state"]].to_numpy().tolist()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("level", "hours", "left"), [(3, 70, 0), (800, 300, 0), (800, 50, 0.65), (800, 200, 0.2)]
)
def test_a_fall_is_one_event_that_is_open_until_the_series_is_back(level, hours, left, shape):
    series = sales(level, during(hours, left), shape)
    monitor = watched(series, 24, level, shape)
    for end in range(START + 25, START + hours, 7):
        monitor.update(series[end - 7 : end])
        assert story(monitor) == [["down", "sustained", "open"]]
    monitor.update(series[START + hours - 8 : START + hours + 36])
    assert story(monitor) == [["down", "sustained", "resolved"]]


def test_what_is_expected_during_an_incident_is_what_was_expected_before_it():
    usual, rows = sales(800), slice(START, START + 300)
    expected = watched(sales(800, during(300, 0.1)), 300).scores()["expected"][HOURS[rows]]
    assert expected.sum() == pytest.approx(usual[rows].sum(), rel=0.05)


def test_a_partial_recovery_is_no_all_clear():
    assert story(watched(sales(800, during(10, 0.01) * during(40, 0.7)), 40)) == [
        ["down", "sustained", "open"]
    ]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("hours", "lost"), [(72, 0.5), (336, 0.8)])
def test_a_slow_bleed_is_one_open_event_that_starts_near_its_beginning(hours, lost, shape):
    monitor = watched(sales(800, 1 - lost * np.clip(SINCE / hours, 0, 1), shape), hours, shape=shape)
    assert story(monitor) == [["down", "sustained", "open"]]
    assert HOURS[START - 12] <= monitor.events()["start"][0] <= HOURS[START + hours // 3]


def test_gentle_growth_is_no_event():
    assert story(watched(sales(800, 1 + 0.03 * np.clip(SINCE / 168, 0, None)), 400)) == []


def test_a_series_that_has_settled_is_accepted_and_its_prompt_return_is_no_event():
    series = sales(800, during(120, 0.6))
    monitor = watched(series, 110)
    assert story(monitor) == [["down", "level_shift", "resolved"]]
    assert flagged_rows(monitor.update(series[START + 110 :])) == []


def test_a_collapse_ends_when_a_user_calls_it_normal():
    series = sales(800, during(999, 0.1))
    monitor = watched(series, 150)
    monitor.mark(monitor.events()["event_id"][0], "normal")
    scores = monitor.update(series[START + 150 :])
    assert story(monitor) == [["down", "level_shift", "resolved"]]
    assert scores["expected"].mean() == pytest.approx(80, rel=0.1)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_stuck_value_is_one_event_from_its_first_row_to_its_last(shape):
    series = sales(800, shape=shape)
    series.iloc[START : START + 72] = series.iloc[START]
    [event] = watched(series, 100, shape=shape).events().itertuples()
    assert (event.test, event.state, event.end) == ("stuck", "resolved", HOURS[START + 71])
    assert abs(event.start - HOURS[START]) <= pd.Timedelta(hours=1)


def test_a_long_wait_for_a_rare_count_is_not_stuck():
    series = hourly(days=50) * 0 + np.random.default_rng(0).poisson(0.03, 1200)
    series.iloc[1000:] = 0
    assert flagged_rows(Monitor(series[:700]).update(series[700:])) == []


def test_incidents_that_nobody_marked_do_not_deafen_it():
    series = sales(800, during(8, 0.7))
    series.iloc[500:512], series.iloc[650:700] = 0, 3 * series.iloc[650:700]
    monitor = Monitor(series[:KNOWN])
    assert monitor.update(series[KNOWN : START + 8])["is_anomaly"][-8:].all()


def test_the_second_weekend_may_be_as_quiet_as_the_first_but_not_dead():
    series = hourly(days=14) * np.random.default_rng(0).lognormal(0, 0.1, 336)
    series[series.index.day_of_week >= 5] *= 0.5
    series.iloc[292:296] = 0
    assert flagged_rows(Monitor(series[:168]).update(series[168:])) == [124, 125, 126, 127]


def test_a_monitor_that_starts_during_an_outage_has_it_open():
    assert story(Monitor(sales(800, during(300, 0))[: START + 200])) == [["down", "sustained", "open"]]


@pytest.mark.slow
@pytest.mark.parametrize("count", [200, 300])
def test_frequent_huge_spikes_are_all_found_with_hindsight(count):
    series, rows = hourly(days=365), 29 * np.arange(1, count + 1)
    series.iloc[rows] += 50
    flagged = flagged_rows(str_core.decompose(series, robust=True).score())
    assert set(rows) <= set(flagged) and len(flagged) <= count + 4


@pytest.mark.parametrize(("left", "hours", "is_heard"), [(0.4, 6, True), (0.75, 24, False)])
def test_a_first_holiday_excuses_a_quiet_day_but_not_an_outage(left, hours, is_heard):
    series = sales(800)
    first = HOURS.get_loc("2025-05-26 00:00") + (24 - hours) // 2
    series.iloc[first : first + hours] *= left
    monitor = Monitor(series[:KNOWN], holidays="US")
    monitor.update(series[KNOWN:])
    assert [event[0] for event in story(monitor)] == ["down"] * is_heard


def test_a_dip_on_the_same_day_as_last_year_is_no_event_unless_it_is_an_outage():
    days = pd.date_range("2023-01-01", "2024-12-31")
    series = pd.Series(np.random.default_rng(0).normal(100, 2, len(days)), days)
    series[["2023-07-04", "2024-07-04", "2023-09-04", "2024-09-02", "2024-10-15"]] = 60
    series[["2023-12-25", "2024-12-25"]] = 0
    scores = Monitor(series[:"2024-02"]).update(series["2024-03":])
    assert scores.query("is_anomaly").index.strftime("%m-%d").tolist() == ["10-15", "12-25"]
