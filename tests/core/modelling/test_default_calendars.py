"""What the automatic model finds in the calendar without being told."""

import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

import str_core
from str_core import AutoModel, Easter, Holidays, InputError, Model, STRWarning, TradingDays, Trend, decompose


def noise(index, seed=0):
    return pd.Series(np.random.default_rng(seed).normal(size=len(index)), index)


def kinds(model):
    return [term.kind for term in model.terms[2:]]


def reloaded(fit, tmp_path):
    fit.save(tmp_path / "fit")
    return str_core.load(tmp_path / "fit")


def shop(rule):
    """Twenty years of takings, summed from days. Saturdays and the week before Easter are busy."""
    days = pd.date_range("2000-01-01", "2019-12-31")
    busy = [pd.Timestamp(easter(year)) - pd.Timedelta(days=k) for year in range(2000, 2020) for k in range(8)]
    takings = 100 + 60 * (days.day_of_week == 5) + 20 * days.isin(busy) + 10 * (days.month == 12)
    return (takings + 2 * noise(days)).resample(rule).sum()


@pytest.mark.parametrize(("rule", "horizon"), [("MS", 48), ("ME", 48), ("QS", 16)])
def test_trading_days_and_easter_are_found_and_forecast(rule, horizon, tmp_path):
    y = shop(rule)
    fit = decompose(y[:-horizon])
    assert kinds(fit.model) == ["trading_days", "easter"]
    ahead = reloaded(fit, tmp_path).forecast(horizon)["forecast"]
    plain = decompose(y[:-horizon], periods=["year"])
    assert not kinds(plain.model)
    errors = [np.abs(one - y[-horizon:]).mean() for one in (ahead, plain.forecast(horizon)["forecast"])]
    assert errors[0] < 0.6 * errors[1]


def test_a_declared_calendar_term_is_not_doubled():
    y = shop("MS")
    assert AutoModel(effects=[TradingDays(name="days"), Easter(3)]).choose(y).terms[2:] == (
        TradingDays(name="days"),
        Easter(3),
    )
    assert "easter" not in kinds(AutoModel(holidays="DE").choose(y))


def test_series_without_calendar_effects_seldom_get_them():
    months = pd.date_range("2010-01-01", periods=96, freq="MS")
    series = (
        100 + months.month + noise(months, seed) + noise(months, seed + 100).cumsum() for seed in range(60)
    )
    assert sum(bool(kinds(AutoModel().choose(y))) for y in series) <= 3


@pytest.mark.parametrize(
    ("step", "hours", "robust"), [("1min", 10, False), ("5min", 96, True), ("10s", 8, False)]
)
def test_an_hourly_job_is_forecast(step, hours, robust, tmp_path):
    times = pd.date_range(
        "2025-02-03 00:20", periods=pd.Timedelta(hours=hours) // pd.Timedelta(step), freq=step
    )
    fit = decompose(30 + 35 * ((times.minute == 15) & (times.second == 0)) + noise(times), robust=robust)
    ahead = reloaded(fit, tmp_path).forecast(400)["forecast"]
    np.testing.assert_allclose(
        ahead, 30 + 35 * ((ahead.index.minute == 15) & (ahead.index.second == 0)), atol=3
    )
    assert "hour" in fit.seasonal


def test_the_hour_needs_a_pattern_of_its_own():
    times = pd.date_range("2025-02-03", periods=288 * 5, freq="5min")
    day = 10 * np.sin(np.arange(len(times)) * 2 * np.pi / 288) + 60 * (times.strftime("%H:%M") == "02:30")
    assert "hour" not in decompose(30 + day + noise(times).cumsum() / 3 + noise(times, 1)).seasonal


@pytest.mark.parametrize(
    ("step", "is_dropped"),
    [
        ("D", lambda at: at.day_of_week >= 5),
        ("D", lambda at: at.day_of_week == 0),
        ("h", lambda at: at.hour >= 20),
    ],
)
def test_forecasts_skip_times_that_have_lately_had_no_rows(step, is_dropped, tmp_path):
    times = pd.date_range("2024-01-03", "2024-03-21", freq=step)
    fit = decompose(100 + noise(times[(times < "2024-02-12") | ~is_dropped(times)]))
    later = pd.date_range(times[-1], periods=100, freq=step)[1:]
    assert list(reloaded(fit, tmp_path).forecast(50).index) == list(later[~is_dropped(later)][:50])
    assert "lately" in fit.summary()


def test_outages_holidays_and_dropouts_close_no_weekday():
    days = pd.date_range("2024-01-01", periods=210)
    dropouts = [np.random.default_rng(seed).random(210) > 0.3 for seed in range(50)]
    outage = (days < "2024-05-01") | (days > "2024-07-25")
    holidays = (days < "2024-07-08") | (days.day_of_week != 0)
    for kept in (*dropouts, outage, holidays):
        assert not AutoModel().read(noise(days[kept])).rows.clock.ceased


def test_a_holiday_cancels_the_weekly_pattern(tmp_path):
    """No holiday of the history falls on a Sunday."""
    days = pd.date_range("2023-01-02", periods=300)
    shut = [*days[days.day_of_week < 6][5::13], pd.Timestamp("2023-11-05")]
    usual = np.array([800, 820, 790, 810, 700, 130, 320])[days.day_of_week]
    fit = decompose(
        np.where(days.isin(shut), 90, usual) + 10 * noise(days), holidays=shut, multiplicative=False
    )
    assert reloaded(fit, tmp_path).forecast(14).loc["2023-11-05", "forecast"] == pytest.approx(90, abs=30)
    on_working_days = days.isin(shut) & (days.day_of_week < 5)
    reported = fit.holiday_effects().loc["holidays", "estimate"]
    assert reported == pytest.approx(90 - usual[on_working_days].mean(), abs=10)


def test_a_week_of_holidays_has_seven_levels():
    with pytest.raises(InputError, match="seven numbers"):
        Holidays("US", week=[1, 2, 3])


@pytest.mark.parametrize(
    ("code", "day"), [("SE", "2023-12-24"), ("DK", "2023-12-24"), ("CA", "2023-10-09"), ("HK", "2023-04-07")]
)
def test_days_on_which_a_country_stops_are_holidays(code, day, tmp_path):
    days = pd.date_range("2023-03-01", "2024-01-31")
    y = 100 - 50 * (days == day) + noise(days)
    assert reloaded(decompose(y, holidays=code), tmp_path).effects.loc[day, "holidays"] < -40
    assert decompose(y, holidays=f"{code}:public").effects.loc[day, "holidays"] == 0
    assert Model([Trend(), Holidays(code)]).fit(y).effects.loc[day, "holidays"] == 0


def test_holiday_categories_are_chosen_by_name():
    y = noise(pd.date_range("2023-11-01", periods=90))
    assert "Saint Leopold's Day" in decompose(y, holidays="AT-9:bank").holiday_effects().index
    with pytest.raises(InputError, match=r"no holiday category 'banks'\. It has: .*bank"):
        decompose(y, holidays="AT:public+banks")


@pytest.mark.parametrize(
    ("step", "mean", "amount", "rule"),
    [("D", 0.35, 1, "D"), ("D", 0.08, 1, "D"), ("h", 1.5, 1, "1h"), ("D", 0.3, 9.9, "D")],
)
def test_absent_zeros_are_named_with_a_remedy_that_works(step, mean, amount, rule):
    random = np.random.default_rng(0)
    y = pd.Series(random.poisson(mean, 330), pd.date_range("2024-01-01", periods=330, freq=step))
    y = y if amount == 1 else y * random.exponential(amount, 330)
    with pytest.warns(STRWarning, match=rf"no value is zero.*resample\('{rule}'\)"):
        decompose(y[y > 0])
    filled = y[y > 0].resample(rule).sum()
    assert decompose(filled).forecast(28)["forecast"].mean() == pytest.approx(y.mean(), rel=0.5)


def test_gaps_far_from_zero_and_empty_values_are_not_taken_for_zeros():
    days = pd.date_range("2024-01-01", periods=200)
    counts = pd.Series(np.random.default_rng(0).poisson(0.4, 200), days)
    for y in ((20 + noise(days))[counts > 0], counts.where(counts > 0)):
        assert not any("absent" in text for text in decompose(y).warnings)


def test_holidays_cancel_the_weekly_pattern_in_whatever_order_the_cycles_are_given():
    days = pd.date_range("2021-01-01", periods=800)
    closed = list(days[5::23])
    sales = 100 + np.array([0, 5, 10, 20, 40, 80, 10])[days.day_of_week] + noise(days)
    sales[closed] = 20 + noise(closed, 1)
    one, other = (
        AutoModel(periods=periods, holidays=closed, multiplicative=False, robust=False)
        .choose(sales)
        .terms[-1]
        for periods in (["week", "year"], ["year", "week"])
    )
    assert np.argmax(one.week) == 5
    assert other.week == one.week
