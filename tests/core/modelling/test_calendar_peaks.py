import io

import numpy as np
import pandas as pd
import pytest

import str_core as s
from str_core.modelling import calendars
from tests.shared_data import shared_path

DAYS = pd.date_range("2019-01-01", "2023-06-30")
MINUTES = pd.date_range("2024-05-06", periods=9 * 720, freq="2min")
HOURS = pd.date_range("2024-01-01", "2024-10-31", freq="2h")


def payday(days):
    return days.isin([pd.offsets.BDay().rollback(day) for day in days[days.day == 15]])


def on(stamps, where, size=40, seed=0):
    noise = np.random.default_rng(seed).normal(0, 2, len(stamps))
    return pd.Series(100 + 10 * (stamps.day_of_week < 5) + size * np.asarray(where) + noise, stamps)


CASES = {
    "day 10": (DAYS, DAYS.day == 10),
    "last day": (DAYS, DAYS.is_month_end),
    "first business day": (DAYS, DAYS.isin(pd.date_range(DAYS[0], DAYS[-1], freq="BMS"))),
    "last business day": (DAYS, DAYS.isin(pd.date_range(DAYS[0], DAYS[-1], freq="BME"))),
    "business day on or before day 15": (DAYS, payday(DAYS)),
    "day 1": (HOURS, HOURS.day == 1),
    "03:14": (MINUTES, (MINUTES.hour == 3) & (MINUTES.minute == 14)),
    "last Mon of May": (DAYS, (DAYS.month == 5) & (DAYS.day > 24) & (DAYS.day_of_week == 0)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "robust"), [*((name, False) for name in CASES), ("last day", True)])
def test_a_sharp_peak_is_found_and_forecast_where_it_falls(name, robust):
    stamps, where = CASES[name]
    series, ahead = on(stamps, where), 800
    if stamps is DAYS:
        ahead = 60
    fit = s.decompose(series[:-ahead], robust=robust)
    assert [peak for term in fit.model.terms[1:] for peak in term.peaks] == [name]
    errors = fit.forecast(ahead)["forecast"] - series[-ahead:]
    assert where[-ahead:].any() and errors.abs().max() < 15
    assert all(abs(fit.seasonal[term.label].mean()) < 0.3 for term in fit.model.terms[1:] if term.peaks)
    saved = io.BytesIO()
    fit.save(saved)
    pd.testing.assert_frame_equal(s.load(io.BytesIO(saved.getvalue())).forecast(9), fit.forecast(9))


@pytest.mark.slow
def test_noise_and_outliers_get_no_peak_and_no_month():
    for seed in range(8):
        series = on(DAYS, np.random.default_rng(seed).standard_t(2, len(DAYS)), size=2, seed=seed + 50)
        model = s.AutoModel().choose(series)
        assert [(term.label, term.peaks) for term in model.terms[1:]] == [("week", ()), ("year", ())]


@pytest.mark.parametrize("rounds", [3, 4])
def test_a_peak_that_a_fit_did_not_bear_out_does_not_return(monkeypatch, rounds):
    # The residuals of these years also propose "first Fri of Jul", which is near Independence Day.
    hours = pd.read_csv(shared_path("data/AEP_hourly.csv"), index_col=0, parse_dates=True)["AEP_MW"]
    load = hours.resample("D").mean()["2007-10-01":"2010-09-30"]
    monkeypatch.setattr(calendars, "MOST_ROUNDS", rounds)
    assert set(s.AutoModel().choose(load).terms[-1].peaks) == {"25 Dec", "fourth Thu of Nov"}


def test_a_smooth_month_is_added_unless_the_cycles_are_given():
    series = on(DAYS, np.sin(2 * np.pi * DAYS.day / DAYS.days_in_month), size=2)
    assert list(s.decompose(series).seasonal) == ["week", "month", "year"]
    assert list(s.decompose(series, periods=["week"]).seasonal) == ["week"]


def test_given_peaks_are_least_squares_on_their_rows():
    series = on(DAYS[:400], DAYS[:400].day == 10)
    month = s.Seasonal("month", ss=np.inf, knots=1, peaks=["day 10"], peak=0)
    fit = s.Model([s.Trend(tt=np.inf), month], remainder=s.Independent()).fit(series)
    design = np.column_stack([np.ones(400), np.arange(400), DAYS[:400].day == 10])
    np.testing.assert_allclose(fit.fitted, design @ np.linalg.lstsq(design, series)[0])


def test_an_unknown_place_is_refused():
    with pytest.raises(
        s.InputError, match=r"no place named 'last busines day'\. Did you mean 'last business day'"
    ):
        s.Model([s.Trend(), s.Seasonal("month", peaks=["last busines day"])]).fit(on(DAYS, 0))
