"""Small series of the kinds that users of similar tools report, with their right results."""

import numpy as np
import pandas as pd
import pytest

from str_core import decompose
from tests.shared_data import shared_path

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::str_core.STRWarning")]


def fit_of(name, **options):
    table = pd.read_csv(shared_path(f"cases/{name}.csv"), index_col=0, parse_dates=True)
    return decompose(table.iloc[:, 0], **options)


def test_changed_week():
    ahead = fit_of("week-changed", robust=True).forecast(7)["forecast"]
    np.testing.assert_allclose(ahead, [125, 125, 120, 115, 110, 95, 90], atol=5)


def test_day_of_the_month():
    ahead = fit_of("day-25").forecast(182)["forecast"]
    np.testing.assert_allclose(
        ahead, 1000 + 100 * (ahead.index.day_of_week < 5) + 600 * (ahead.index.day == 25), atol=60
    )
    for day in (25, 1):
        assert day not in fit_of(f"day-{day}", robust=True).anomalies()["start"].dt.day.tolist()


def test_last_business_day():
    ahead = fit_of("last-business-day", periods=["week", "month"]).forecast(130)["forecast"]
    np.testing.assert_allclose(
        ahead, 100 + 60 * (ahead.index + pd.offsets.BMonthEnd(0) == ahead.index), atol=10
    )


@pytest.mark.parametrize("robust", [False, True])
def test_nightly_job(robust):
    fit = fit_of("nightly-job", robust=robust)
    ahead = fit.forecast(288)["forecast"]
    np.testing.assert_allclose(ahead, np.where(ahead.index.strftime("%H:%M") == "02:30", 80, 20), atol=5)
    assert fit.anomalies().empty


@pytest.mark.parametrize("transform", [None, "log1p"])
def test_falling_counts(transform):
    assert fit_of("falling-counts", transform=transform).forecast(90)["forecast_lower"].min() >= 0


def test_closed_sundays():
    ahead = fit_of("closed-sundays").forecast(182)["forecast"]
    assert ahead[ahead.index.day_of_week == 6].between(0, 2).all()


def test_a_late_spike():
    assert fit_of("late-spike").forecast(12)["forecast"].mean() == pytest.approx(100, abs=5)


def test_a_one_off_shock():
    ahead = fit_of("one-off-shock").forecast(12)["forecast"]
    np.testing.assert_allclose(ahead[["2021-03-01", "2021-04-01"]], [220, 217], atol=10)


def test_a_recent_step():
    ahead = fit_of("recent-step").forecast(60)["forecast"]
    np.testing.assert_allclose(ahead[["2024-03-05", "2024-04-03", "2024-05-03"]], [359, 363, 358], atol=16)


def test_a_stuck_value():
    [event] = fit_of("stuck-value").anomalies().itertuples()
    assert abs(event.start - pd.Timestamp("2025-02-08 01:00")) <= pd.Timedelta(hours=6)
    assert event.end == pd.Timestamp("2025-02-11")


def test_hourly_job():
    ahead = fit_of("hourly-job").forecast(120)["forecast"]
    np.testing.assert_allclose(ahead[ahead.index.minute < 3], 67.5, atol=5)


def test_weekends_dropped():
    ahead = fit_of("weekends-dropped").forecast(10)["forecast"]
    assert ahead.index.day_of_week.tolist() == [0, 1, 2, 3, 4] * 2
    np.testing.assert_allclose(ahead, [140, 146, 149, 143, 158] * 2, atol=5)


def test_weekend_holiday():
    ahead = fit_of("weekend-holiday", holidays="DE").forecast(365)["forecast"]
    np.testing.assert_allclose(ahead[["2022-05-01", "2022-12-25"]], 90, atol=50)


def test_zero_days_absent():
    fit = fit_of("zero-days-absent")
    assert any("no value is zero" in text for text in fit.warnings)
    filled = decompose(fit.observed.resample("D").sum())
    assert filled.forecast(28)["forecast"].mean() == pytest.approx(0.35, abs=0.07)
