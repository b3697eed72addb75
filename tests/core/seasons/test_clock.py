"""Cadence, calendar positions and future stamps, seen through `decompose`."""

import numpy as np
import pandas as pd
import pytest

from str_core import (
    CustomCycle,
    InputError,
    Model,
    Seasonal,
    StaticCovariate,
    STRWarning,
    Trend,
    WorkingDays,
    decompose,
)

MELBOURNE = "Australia/Melbourne"


def noisy(index, signal=0.0, deviation=0.05):
    return pd.Series(np.asarray(signal) + np.random.default_rng(0).normal(0, deviation, len(index)), index)


def opening_hours(days):
    stamps = pd.date_range("2024-01-01", periods=24 * days, freq="h")
    return stamps[(stamps.day_of_week < 5) & (stamps.hour >= 9) & (stamps.hour <= 17)]


@pytest.mark.parametrize(
    ("index", "cycles"),
    [
        (pd.date_range("2024-01-01", periods=300, freq="s"), []),
        (pd.date_range("2024-01-01 00:30", periods=100, freq="h"), ["day"]),
        (pd.date_range("2024-03-28", periods=400, freq="h", tz=MELBOURNE)[:246], ["day", "week"]),
        (pd.date_range("2024-03-01", periods=150, freq="6h").tz_localize(MELBOURNE), ["day", "week"]),
        (pd.date_range("2024-01-01", periods=100, freq="D", tz=MELBOURNE), ["week"]),
        (pd.date_range("2020-01-01", periods=800, freq="D", unit="s"), ["week", "year"]),
        (pd.bdate_range("2024-01-01", periods=63), ["week"]),
        (opening_hours(31), ["day", "week"]),
        (pd.bdate_range("2024-01-01", periods=63, freq="C", weekmask="Mon Wed Fri"), ["week"]),
        (pd.date_range("2018-01-07", periods=200, freq="W"), ["year"]),
        (pd.date_range("2018-01-07", periods=80, freq="28D"), ["year"]),
        (pd.date_range("2018-01-31", periods=54, freq="ME"), ["year"]),
        (pd.date_range("2018-01-01", periods=54, freq="MS") + pd.Timedelta(days=14), ["year"]),
        (pd.date_range("2000-02-01", periods=40, freq="QS-FEB"), ["year"]),
        (pd.date_range("1600-12-31", periods=40, freq="YE", unit="s"), []),
        (pd.date_range("2018-01-01", periods=90, freq="SMS"), ["year"]),
        (pd.date_range("2018-01-01", periods=90, freq="SME"), ["year"]),
        (pd.date_range("2018-01-01", periods=60, freq="BME"), ["year"]),
        (pd.date_range("2018-01-01", periods=60, freq="BMS"), ["year"]),
        (pd.date_range("2018-01-01", periods=60, freq="WOM-1FRI"), ["year"]),
        (pd.date_range("2018-01-01", periods=60, freq="30D"), ["year"]),
        (pd.date_range("2018-01-01", periods=90, freq="14D"), ["year"]),
        (
            pd.date_range("2018-01-31", periods=54, freq="ME")
            .delete(20)
            .insert(20, pd.Timestamp("2019-09-12")),
            ["year"],
        ),
        (opening_hours(50)[opening_hours(50).hour != 12], ["day", "week"]),
        (opening_hours(50).insert(45, pd.Timestamp("2024-01-06 03:00")), ["day", "week"]),
        (pd.bdate_range("2024-01-01", periods=200).insert(5, pd.Timestamp("2024-01-06")), ["week"]),
        (pd.period_range("2018-01", periods=54, freq="M"), ["year"]),
        (pd.period_range("2000Q1", periods=40, freq="Q-JUN"), ["year"]),
        (pd.period_range("2018-01-01", periods=140, freq="W"), ["year"]),
        (pd.Index(range(1900, 2100, 5)), []),
    ],
    ids=lambda value: str(getattr(value, "freqstr", ""))[:12],
)
def test_cycles_are_inferred_and_forecasts_continue_the_stamps(index, cycles):
    past = noisy(index[:-12])
    fit = decompose(past.drop(past.index[[5, 11]]).sample(frac=1, random_state=0))
    assert list(fit.seasonal) == cycles
    assert list(fit.forecast(12).index) == list(index[-12:])


def test_jittered_and_random_stamps_get_their_daily_pattern():
    random = np.random.default_rng(1)
    for hours in (np.arange(250) + random.normal(0, 0.02, 250), random.uniform(0, 250, 500)):
        index = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, unit="h")
        fit = decompose(noisy(index, wave := np.sin(2 * np.pi * hours / 24)))
        assert np.abs(fit.seasonal["day"] - wave).max() < 0.08


@pytest.mark.parametrize("form", ["zoned", "utc", "naive"])
def test_daily_pattern_follows_the_local_clock_across_its_change(form):
    local = pd.date_range("2024-04-01", periods=12 * 24, freq="h", tz=MELBOURNE)
    index = {"zoned": local, "utc": local.tz_convert("UTC"), "naive": local.tz_localize(None)}[form]
    fit = decompose(noisy(index, 5.0 * (local.hour == 9)), timezone=None if form == "zoned" else MELBOURNE)
    assert fit.remainder.abs().max() < 0.25
    assert fit.trend.index.equals(index)
    assert not any("earlier row" in text for text in fit.warnings)


@pytest.mark.slow
def test_weekly_rows_do_not_drift_through_decades_of_week_53():
    index = pd.date_range("1960-01-04", "2020-01-01", freq="7D")
    wave = np.sin(2 * np.pi * index.day_of_year / 365.25)
    assert np.abs(decompose(noisy(index, wave)).seasonal["year"] - wave).max() < 0.05


def test_month_cycle_follows_month_lengths_and_the_year_holds_no_copy_of_it():
    index = pd.date_range("2019-01-01", "2021-12-31")
    payday = 3.0 * (index.day == 1)
    fit = decompose(noisy(index, payday), periods=["year", "month", "quarter"])
    assert list(fit.seasonal) == ["month", "quarter", "year"]
    assert np.abs(fit.seasonal["month"] - (payday - payday.mean())).mean() < 0.05
    assert fit.seasonal[["quarter", "year"]].abs().max().max() < 0.1


def test_week_holds_no_copy_of_the_day():
    index = pd.date_range("2024-01-01", periods=24 * 21, freq="h")
    signal = pd.Series(((index.hour > 8) & (index.hour < 18)) * (1.0 + (index.day_of_week < 5)), index)
    fit = decompose(noisy(index, signal))
    assert fit.seasonal["week"].groupby(index.hour).mean().abs().max() < 1e-9
    day = signal.groupby(index.hour).transform("mean") - signal.mean()
    assert np.abs(fit.seasonal["day"] - day).max() < 0.06


def test_periods_that_nest_without_a_chain_are_all_removed():
    pattern = np.random.default_rng(0).normal(size=12)
    seasonal = decompose(noisy(range(36), np.tile(pattern, 3)), periods=[12, 4, 6]).seasonal["12"].to_numpy()
    for period in (4, 6):
        np.testing.assert_allclose(seasonal.reshape(-1, period).sum(axis=0), 0, atol=1e-9)


def test_fractional_period_is_not_rounded():
    wave = np.sin(2 * np.pi * np.arange(1500) / 30.44)
    assert np.abs(decompose(noisy(range(1500), wave), periods=[30.44]).seasonal["30.44"] - wave).max() < 0.06


@pytest.mark.parametrize(
    ("index", "rows"), [(pd.bdate_range("2024-01-01", periods=100), 5), (opening_hours(28), 9)]
)
def test_numeric_periods_and_lags_count_rows_not_closed_time(index, rows):
    x = pd.Series(np.random.default_rng(1).normal(size=len(index)), index)
    frame = pd.DataFrame(
        {"x": x, "y": noisy(index, 3.0 * (np.arange(len(x)) % rows == 0) + x.shift(fill_value=0))}
    )
    with pytest.warns(STRWarning, match="The row at"):
        fit = decompose(frame[:-12], periods=[rows], covariates=[StaticCovariate("x", lag=1)])
    assert (fit.forecast(12, frame)["forecast"] - frame["y"][-12:]).abs().max() < 0.2


def test_rows_on_both_sides_of_midnight_belong_to_the_day_that_it_starts():
    days = pd.date_range("2024-01-01", periods=100)
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-120, 120, 100), unit="s")
    assert decompose(noisy(days + jitter, days.day_of_week == 0)).remainder.std() < 0.06
    months = pd.date_range("2015-01-01", periods=60, freq="MS", tz="Europe/London")
    fit = decompose(noisy(months.tz_convert("UTC"), months.month == 7))
    assert fit.remainder.std() < 0.06
    assert "every month" in fit.summary()


def test_closing_time_is_not_smoothed_into_opening_time():
    index = opening_hours(28)
    fit = decompose(noisy(index, ramp := index.hour - 13.0, deviation=0.5))
    assert np.abs(fit.seasonal["day"] - ramp).max() < 0.2
    assert fit.surface("day").index.levshape[1] == 9
    assert "Mon, Tue, Wed, Thu, Fri from 09:00 to 17:00" in fit.summary()


def test_empty_weekend_rows_give_the_fit_of_absent_ones():
    index = pd.bdate_range("2024-01-01", periods=60)
    series = noisy(index, index.day_of_week)
    padded = decompose(series.asfreq("D"))
    np.testing.assert_allclose(padded.to_frame().loc[index], decompose(series).to_frame(), atol=1e-8)
    assert any("no data" in text for text in padded.warnings)


@pytest.mark.parametrize("transitions", [False, True])
def test_working_days_and_days_off_get_their_own_patterns(transitions):
    index = pd.date_range("2024-03-11", periods=24 * 28, freq="h")
    off = (index.day_of_week >= 5) | np.isin(
        index.date, pd.to_datetime(["2024-03-11", "2024-03-29", "2024-04-01"]).date
    )
    frame = pd.DataFrame(
        {"y": noisy(index, np.sin(np.pi * index.hour / 24) ** 2 * np.where(off, 1, 3)), "working": ~off}
    )
    by_code, by_column = (
        Model([Trend(), Seasonal(WorkingDays(**source, transitions=transitions), tt=0)]).fit(frame, value="y")
        for source in ({"holidays": "AU-VIC"}, {"working": "working"})
    )
    assert by_code.remainder.std() < (0.3 if transitions else 0.06)
    np.testing.assert_allclose(by_code.fitted, by_column.fitted, atol=1e-9)
    assert by_code.surface("day").index.levshape[1] == (70 if transitions else 47)


@pytest.mark.parametrize(
    ("segments", "nodes", "message"),
    [
        ([[0, 4], [3, 6]], [[0], [4], [3], [6]], "overlap"),
        ([[0, 4]], [[0], [2]], "no node at 4"),
        ([[0, 4]], [[0, 4], [2], [2]], "twice"),
        ([[0, 4]], [[0, 4], [9]], "lies in no segment"),
        ([[0, 4]], [[0, 4], [2]], "position 5 lies in none"),
    ],
)
def test_broken_graphs_are_refused(segments, nodes, message):
    frame = pd.DataFrame({"y": np.arange(12.0), "p": np.arange(12) % 6})
    with pytest.raises(InputError, match=message):
        Model([Trend(), Seasonal(CustomCycle("p", segments, nodes))]).fit(frame)


@pytest.mark.parametrize(("stopped", "last"), [([12], "2024-04-07 11:00"), (range(6), "2024-04-07 23:00")])
@pytest.mark.parametrize("horizon", [1, 3])
def test_a_short_forecast_goes_on_right_after_hours_that_have_stopped(stopped, last, horizon):
    hours = pd.date_range("2024-01-01", "2024-04-10", freq="h")
    hours = hours[(hours < "2024-02-26") | ~hours.hour.isin(stopped)]
    fit = Model([Trend(tt=np.inf)]).fit(noisy(hours[hours <= last]))
    assert list(fit.forecast(horizon).index) == list(hours[hours > last][:horizon])


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(("step", "horizon"), [("h", 2), ("15min", 1), ("15min", 40)])
def test_forecasts_that_skip_closed_days_follow_a_change_of_the_clocks(day, step, horizon):
    last = pd.Timestamp(f"{day} 01:45", tz="Europe/Berlin")
    stamps = pd.date_range(end=last.normalize() + pd.Timedelta(days=2), periods=2000, freq=step)
    stamps = stamps[stamps.day_of_week != 5]
    fit = Model([Trend(tt=np.inf)]).fit(noisy(stamps[stamps <= last]))
    assert list(fit.forecast(horizon).index) == list(stamps[stamps > last][:horizon])


@pytest.mark.parametrize("logged_in", ["UTC", "Europe/Paris"])
def test_weekdays_keep_the_clock_that_they_were_logged_on(logged_in):
    days = pd.bdate_range("2024-01-01 12:00", "2024-11-01 12:00", normalize=False, tz=logged_in)
    y = pd.Series(np.random.default_rng(0).normal(size=len(days) - 5), days[:-5].tz_convert("UTC"))
    ahead = decompose(y, timezone="Europe/Paris", robust=False).forecast(5).index
    assert list(ahead) == list(days[-5:])


def test_times_of_a_small_integer_type_go_on_past_its_range():
    y = pd.Series(np.random.default_rng(0).normal(size=255), np.arange(255, dtype=np.uint8))
    assert list(decompose(y).forecast(3).index) == [255, 256, 257]
