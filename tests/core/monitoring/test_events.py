import numpy as np
import pandas as pd
import pytest

import str_core
from tests.core.monitoring.series import (
    DAILY_CYCLE,
    assert_flags_match_bounds,
    described,
    hourly,
    monthly,
    raised,
)


@pytest.mark.parametrize("robust", [False, True])
def test_each_kind_of_event_is_reported_once(robust):
    series = raised(raised(raised(hourly(), 200, 201, 30), 500, 530, -8), 1000, None, 10)
    series.iloc[800:810] = np.nan
    fit = str_core.decompose(series, robust=robust)
    events = fit.anomalies()
    assert described(events, series) == [
        ("spike", "up", 200, 200),
        ("sustained", "down", 500, 529),
        ("missing", "none", 800, 809),
        ("level_shift", "up", 1000, 1023),
    ]
    assert events["score"].is_monotonic_decreasing
    scores = fit.score()
    assert (scores["y"] - scores["expected"]).iloc[1024:1124].mean() == pytest.approx(0, abs=0.5)
    assert_flags_match_bounds(scores)


@pytest.mark.parametrize(
    ("start", "stop", "expected"),
    [
        (700, 760, [("sustained", "up", 700, 759)]),
        (700, 850, [("level_shift", "up", 700, 723), ("level_shift", "down", 850, 873)]),
        (1400, None, [("sustained", "up", 1400, 1439)]),
    ],
    ids=["returns soon", "returns late", "still going"],
)
def test_how_long_a_departure_lasts_decides_its_kind(start, stop, expected):
    series = raised(hourly(), start, stop, 10)
    assert described(DAILY_CYCLE.fit(series).anomalies(), series) == expected


def noisy(seed=0):
    """Its noise is so wide that only the collapse test can find an outage."""
    hours = pd.date_range("2024-01-01", periods=24 * 60, freq="h")
    return pd.Series(np.random.default_rng(seed).gamma(12, 8, len(hours)), hours)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("hours", [12, 100, 240])
@pytest.mark.parametrize("make", [noisy, hourly])
def test_an_outage_that_ended_is_one_event_however_long(make, hours, robust):
    series = make()
    series.iloc[700 : 700 + hours] = 0
    events = str_core.decompose(series, robust=robust).anomalies()
    assert described(events, series) == [("sustained", "down", 700, 699 + hours)]


@pytest.mark.parametrize("start", [900, 1250])
@pytest.mark.parametrize("make", [noisy, hourly])
def test_a_series_that_stops_for_good_has_one_event(make, start):
    series = make()
    series.iloc[start:] = 0
    events = str_core.decompose(series, robust=True).anomalies()
    assert described(events, series) == [("level_shift", "down", start, start + 23)]


def test_the_zeros_before_a_series_starts_are_no_outage():
    series = noisy()
    series.iloc[:250] = 0
    assert described(str_core.decompose(series).anomalies(), series) == [("level_shift", "up", 250, 273)]


def test_a_long_outage_in_the_history_does_not_hide_the_next():
    series = noisy()
    series.iloc[900:1100] = series.iloc[1420:] = 0
    scores = str_core.Monitor(series[:1400]).update(series[1400:])
    assert scores["is_anomaly"].tolist() == [False] * 20 + [True] * 20


def test_a_shift_is_measured_rightly_where_noise_grows_with_the_level():
    series = noisy()
    series.iloc[800:] *= 3
    fit = str_core.decompose(series, multiplicative=True)
    expected = fit.score()["expected"]
    assert [expected[700:800].mean(), expected[830:930].mean()] == pytest.approx([96, 288], rel=0.12)


def test_a_run_of_rows_that_are_each_ordinary_is_an_event():
    series = raised(hourly(), 700, 730, 2.5)
    fit = DAILY_CYCLE.fit(series)
    [(kind, direction, first, last)] = described(fit.anomalies(), series)
    assert (kind, direction) == ("sustained", "up")
    assert 700 <= first <= 712 < last <= 740


def test_a_small_step_is_found_from_long_means():
    series = raised(hourly(), 900, None, 3)
    [(kind, _, first, _)] = described(DAILY_CYCLE.fit(series).anomalies(), series)
    assert kind == "level_shift"
    assert first == pytest.approx(900, abs=2)


def test_fast_smooth_growth_is_no_shift():
    series = np.exp(np.arange(120) / 30) * (1 + (monthly() - 100 - np.arange(120) / 2) / 200)
    assert "level_shift" not in str_core.decompose(series).anomalies()["kind"].tolist()


def test_a_shift_in_new_rows_is_adopted_after_three_days():
    series = raised(raised(hourly(days=74), 1500, None, -10), 1700, 1701, 12)
    events = DAILY_CYCLE.fit(series[:1440]).anomalies(series[1440:])
    assert described(events, series) == [("level_shift", "down", 1500, 1571), ("spike", "up", 1700, 1700)]


@pytest.mark.parametrize("transform", [None, "log"])
def test_an_event_says_what_made_up_the_expectation(transform):
    frame = monthly().to_frame().assign(promotion=np.arange(120) % 7 == 2)
    frame["sales"] += 20 * frame["promotion"] + 30 * (np.arange(120) == 51)
    fit = str_core.decompose(frame, value="sales", covariates=["promotion"], transform=transform)
    event = fit.anomalies().iloc[0]
    parts = {name: float(amount) for name, amount in map(str.split, event["explanation"].split(", "))}
    assert event["observed"] == frame["sales"].iloc[51]
    assert event["expected"] == fit.score()["expected"].iloc[51]
    assert sum(parts.values()) == pytest.approx(event["expected"], abs=0.2)
    assert parts == pytest.approx({"trend": 125.5, "year": 10, "promotion": 20}, abs=2.5)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2010-01", periods=120, freq="M"),
        pd.date_range("2024-03-29", periods=120, freq="h", tz="Europe/Paris"),
        pd.RangeIndex(1900, 2020),
    ],
    ids=["periods", "zoned", "years"],
)
def test_events_keep_the_type_of_the_stamps(index):
    series = pd.Series(np.random.default_rng(0).normal(size=120), index)
    quiet = str_core.decompose(series, periods=[]).anomalies(min_size=100)
    events = str_core.decompose(raised(series, 70, 71, 20).drop(index[48:52]), periods=[]).anomalies()
    assert described(events, series) == [("missing", "none", 48, 51), ("spike", "up", 70, 70)]
    assert quiet.empty
    assert quiet.dtypes.equals(events.dtypes)
    assert events["start"].dtype == index.dtype


def test_closed_hours_are_not_missing_but_an_absent_day_is():
    series = hourly()
    series = series[(series.index.day_of_week < 5) & (series.index.hour >= 8) & (series.index.hour < 18)]
    events = str_core.decompose(series.drop(series["2024-02-05":"2024-02-05"].index)).anomalies()
    missing = events[events["kind"] == "missing"]
    assert missing[["start", "end", "rows"]].to_numpy().tolist() == [
        [pd.Timestamp("2024-02-05 08:00"), pd.Timestamp("2024-02-05 17:00"), 10]
    ]


def test_habitual_dropouts_are_not_events_but_an_outage_is():
    series = hourly()
    kept = np.random.default_rng(1).random(len(series)) > 0.2
    kept[599], kept[600:640], kept[640] = True, False, True
    assert described(DAILY_CYCLE.fit(series[kept]).anomalies(), series) == [("missing", "none", 600, 639)]


def test_empty_new_rows_are_missing_data():
    series = monthly()
    fit, new = str_core.decompose(series[:110]), series[110:].copy()
    assert described(fit.anomalies(new * np.nan), series) == [("missing", "none", 110, 119)]
    new.iloc[[0, 8, 9]] = np.nan
    assert described(fit.anomalies(new), series) == [
        ("missing", "none", 110, 110),
        ("missing", "none", 118, 119),
    ]


def test_a_jump_that_fades_does_not_leave_a_stiff_baseline_wrong():
    series = hourly()
    series.iloc[700:] += 12 * np.exp(-np.arange(740) / 100)
    stiff = str_core.Model([str_core.Trend(tt=np.inf), str_core.Seasonal("day", knots=1)])
    scores = stiff.fit(series).score()
    assert (scores["y"] - scores["expected"]).abs().median() < 1.5
