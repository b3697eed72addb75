"""What a live monitor hears, and what it lets pass."""

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import InputError, Monitor
from tests.core.monitoring.series import (
    DAILY_CYCLE,
    assert_flags_match_bounds,
    described,
    flagged_rows,
    hourly,
    monthly,
    raised,
)
from tests.shared_data import shared_path

START = 24 * 21


def replayed(series, start=START, **options):
    """The monitor, and its scores on the index of the whole series."""
    if not options.keys() - {"min_size", "min_duration", "direction"} and start == START:
        options["model"] = DAILY_CYCLE
    monitor = Monitor(series[:start], **options)
    scores = monitor.update(series[start:])
    assert_flags_match_bounds(scores)
    whole = scores.reindex(series.index)
    return monitor, whole.assign(is_anomaly=scores["is_anomaly"].reindex(series.index, fill_value=False))


def test_its_tables_are_those_of_a_fit():
    series = raised(hourly(days=25), 550, 551, 12)
    monitor, fit = Monitor(series[:START], model=DAILY_CYCLE), DAILY_CYCLE.fit(series[:START])
    assert monitor.update(series[START:]).dtypes.equals(fit.score().dtypes)
    assert monitor.events().dtypes.drop(["event_id", "state"]).equals(fit.anomalies().dtypes)
    event = monitor.events().iloc[0]
    assert (event["observed"], event["test"], event["state"]) == (series.iloc[550], "size", "resolved")
    assert event["expected"] == pytest.approx(hourly().iloc[550], abs=3)


@pytest.mark.parametrize("hours", [6, 60, 120])
@pytest.mark.parametrize("noise", ["normal", "ar"])
def test_the_end_of_an_outage_is_no_anomaly(hours, noise):
    series = hourly(noise=noise, days=40)
    series.iloc[600 : 600 + hours] = 0
    monitor, scores = replayed(series)
    assert flagged_rows(scores) == list(range(600, 600 + hours))
    assert len(monitor.events()) == 1


def test_an_incident_that_recurs_is_heard_each_time():
    series, rows = hourly(days=50), list(range(520, 1200, 29))
    series.iloc[rows] += 10
    assert flagged_rows(replayed(series)[1]) == rows


@pytest.mark.parametrize(("offset", "factor"), [(12, 1), (0, 0.5), (0, 2)])
def test_a_lasting_shift_is_reported_once(offset, factor):
    series = hourly(days=50)
    series.iloc[600:] = offset + factor * series.iloc[600:]
    series = raised(series, 1100, 1101, 25)
    monitor, scores = replayed(series)
    assert [event[0::2] for event in described(monitor.events(), series)] == [
        ("level_shift", 600),
        ("spike", 1100),
    ]
    assert (scores["y"] - scores["expected"])[700:].abs().median() < 1.5 * max(factor, 1)
    assert monitor.forecast(24)["forecast"].mean() == pytest.approx(series[-24:].mean(), abs=2)


def test_the_baseline_follows_a_slow_drift():
    series = hourly(days=45)
    series.iloc[600:] += np.arange(480) / 200
    assert flagged_rows(replayed(series)[1]) == []


def test_a_noisier_regime_is_not_an_endless_alarm():
    series = hourly(days=45)
    series.iloc[600:] += np.random.default_rng(1).normal(0, 6, 480)
    flagged = flagged_rows(replayed(series)[1])
    assert flagged and max(flagged) < 600 + 72


def test_a_change_of_pattern_is_learnt_in_the_end():
    series = hourly(days=60)
    series[(series.index.hour == 3) & (np.arange(len(series)) > 520)] += 15
    flagged = flagged_rows(replayed(series)[1])
    assert len(flagged) >= 14 and max(flagged) < 24 * 55


def test_zero_is_seen_however_noisy_the_series():
    series = hourly(days=30) * np.random.default_rng(0).lognormal(0, 0.4, 720)
    series.iloc[666] = 0
    scores = replayed(series, direction="down")[1]
    assert flagged_rows(scores) == [666]
    assert replayed(series)[1]["expected_lower"].min() >= 0


@pytest.mark.slow
def test_the_outage_at_night_is_found():
    series = pd.read_csv(shared_path("cases/night-outage.csv"), index_col=0, parse_dates=True).iloc[:, 0]
    for events in (replayed(series, 24 * 14)[0].events(), str_core.decompose(series).anomalies()):
        assert events[["direction", "start", "end"]].to_numpy().tolist() == [
            ["down", pd.Timestamp("2024-03-27 22:00"), pd.Timestamp("2024-03-28 02:00")]
        ]


@pytest.mark.slow
@pytest.mark.parametrize("days", [3, 7, 10])
def test_a_young_series_is_quiet_about_its_weekends(days):
    series = hourly(days=30)
    series[series.index.day_of_week >= 5] *= 0.5
    monitor = Monitor(series[: 24 * days])
    assert monitor.warming_up and "warming up" in repr(monitor) and "warming up" in monitor.warnings[-1]
    assert flagged_rows(monitor.update(series[24 * days :])) == []
    assert not monitor.warming_up


@pytest.mark.parametrize("value", [0, 1000])
def test_a_young_series_hears_a_gross_failure(value):
    series = hourly(days=6)
    series.iloc[130] = value
    assert flagged_rows(replayed(series, 72)[1]) == [130]


@pytest.mark.slow
def test_covariates_and_holidays_are_expected():
    days = pd.date_range("2023-01-01", periods=400)
    holidays, random = days[[250, 300, 350, 380]], np.random.default_rng(0)
    frame = pd.DataFrame({"price": random.normal(size=400)}, days)
    frame["y"] = 100 - 10 * frame["price"] - 30 * days.isin(holidays[:3]) + random.normal(size=400)
    monitor = Monitor(frame[:200], covariates=["price"], holidays=list(holidays))
    # The first holiday could not be known. On the last, the usual fall fails to come.
    assert flagged_rows(monitor.update(frame[200:])) == [180]


def test_closed_hours_are_not_missing_but_an_absent_day_is():
    series = hourly(days=42)
    series = series[(series.index.day_of_week < 5) & (series.index.hour >= 8) & (series.index.hour < 18)]
    monitor = Monitor(series[:200], periods=["day"])
    monitor.update(series.drop(series.index[250:260])[200:])
    assert described(monitor.events(), series) == [("missing", "none", 250, 259)]


def test_a_value_that_the_transform_cannot_take_is_flagged_and_stops_nothing():
    series = np.exp(monthly() / 50)
    series.iloc[80] = 0
    monitor, scores = replayed(series, 60, transform="log")
    assert flagged_rows(scores) == [80]
    assert not any("could not" in note for note in monitor.warnings)


def test_a_least_size_may_be_a_percentage_and_an_event_may_need_to_last():
    series = raised(raised(raised(hourly(days=30), 534, 535, 10), 546, 547, 10), 600, 604, 30)
    assert flagged_rows(replayed(series, min_size="25%")[1]) == [546, 600, 601, 602, 603]
    for duration in (3, "3h"):
        assert described(replayed(series, min_duration=duration)[0].events(), series) == [
            ("sustained", "up", 600, 603)
        ]


def test_what_is_marked_as_normal_is_not_flagged_again():
    series = raised(raised(raised(hourly(days=30), 530, 531, 10), 600, 601, 10), 650, 651, 40)
    monitor = replayed(series[:540])[0]
    monitor.mark(monitor.events()["event_id"][0], "normal")
    assert flagged_rows(monitor.update(series[540:])) == [650 - 540]


def test_what_is_marked_as_an_incident_never_becomes_the_level():
    series = raised(hourly(days=36), 530, 780, -15)
    monitor = replayed(series[:540])[0]
    monitor.mark(name := monitor.events()["event_id"][0], "incident")
    monitor.update(series[540:])
    assert described(monitor.events(), series) == [("sustained", "down", 530, 779)]
    assert monitor.events()["event_id"].tolist() == [name]


@pytest.mark.parametrize("rows", [3, 4, 6, 13])
def test_a_monitor_can_start_from_very_few_rows(rows):
    series = raised(monthly(months=60), 55, 56, 40)
    assert 55 in flagged_rows(replayed(series, rows)[1])


def test_an_array_follows_the_last_row():
    values = raised(monthly(), 100, 101, 20).to_numpy()
    monitor = Monitor(values[:60], periods=[12])
    monitor.update(values[60:90])
    assert monitor.update([]).empty
    assert monitor.update(values[90:]).query("is_anomaly").index.tolist() == [100]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minsize": 1}, "min_size"),
        ({"min_size": "ten"}, '"10%"'),
        ({"min_duration": "3"}, '"30min"'),
        ({"revision_window": 0}, "number of steps"),
        ({"model": DAILY_CYCLE, "robust": True}, "Put robust into it"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Monitor(monthly(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "ar", "poisson"])
def test_clean_hourly_series_seldom_raise_an_event(noise):
    assert sum(len(replayed(hourly(seed, noise), 24 * 7)[0].events()) for seed in range(4)) <= 2


@pytest.mark.slow
def test_counts_are_judged_under_their_likelihood():
    series = hourly(noise="poisson", days=24)
    series.iloc[[300, 500]] = 40
    series.iloc[529:540] = 0
    options = {"family": "poisson", "periods": ["day"]}
    for events in (
        replayed(series, 200, **options)[0].events(),
        str_core.decompose(series, **options).anomalies(),
    ):
        assert [event[1] for event in described(events, series)] == ["up", "up", "down"]


def test_unusual_rows_in_closed_hours_do_not_stop_a_refit():
    series = raised(hourly(days=42), 24 * 26 + 3, 24 * 26 + 9, 500)
    series = series[(series.index.day_of_week < 5) | (series.index.normalize() == "2024-01-27")]
    scores = replayed(series, 24 * 15, periods=[])[1]
    assert scores.loc["2024-01-27 03:00", "is_anomaly"]
    assert scores["score"].iloc[-24:].notna().all()


def test_a_noisy_series_hears_each_of_its_outages():
    values = np.random.default_rng(0).gamma(12, 300, 600)
    series, starts = pd.Series(values, pd.date_range("2022", periods=600)), np.arange(230, 600, 60)
    series.iloc[starts] = 0
    assert replayed(series, 200)[1]["is_anomaly"].iloc[starts].all()


def test_a_forecast_takes_several_levels_as_that_of_a_fit_does():
    monitor = Monitor(np.random.default_rng(0).normal(100, 1, 60))
    both = monitor.forecast(3, level=[80, 95])
    for level in (80, 95):
        alone = monitor.forecast(3, level=level)["forecast_upper"]
        assert both[f"forecast_upper_{level}"].tolist() == alone.tolist()
