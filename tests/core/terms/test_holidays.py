import holidays
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import str_core as s
from str_core.monitoring.models import window_rows
from tests.core.planted import noise
from tests.shared_data import shared_path

DAYS = pd.date_range("2016-01-01", "2022-12-31")


def listed(code, days):
    return days.isin(pd.DatetimeIndex(list(holidays.country_holidays(code, years=set(days.year)))))


def office(is_off, days=DAYS, seed=0):
    """100 on working days, and 60 on any day off."""
    return pd.Series(100 - 40 * is_off + noise(np.random.default_rng(seed), len(days)), days)


def found(fit):
    return [term.source for term in fit.terms if isinstance(term, s.Holidays)]


@pytest.fixture(scope="module")
def american():
    return s.decompose(office(listed("US", DAYS) | (DAYS.day_of_week > 4)), holidays="US")


def test_a_holiday_on_a_weekend_has_an_effect_of_its_own(american):
    on_weekends = listed("US", DAYS) & (DAYS.day_of_week > 4)
    assert abs(american.remainder[on_weekends].mean()) < 1
    assert american.effects["holidays"][["2020-12-25", "2021-12-25"]].tolist() == pytest.approx(
        [-40, 0], abs=2
    )
    assert american.seasonal["year"].abs().max() < 1
    assert american.forecast(2)["forecast"].tolist() == pytest.approx([60, 60], abs=2)


def test_the_summary_gives_whole_effects(american):
    table = american.holiday_effects()
    for name, day in {"Labor Day": "2021-09-06", "Christmas Day, on a weekend": "2021-12-25"}.items():
        assert table.loc[name, "estimate"] == pytest.approx(american.effects.loc[day, "holidays"], abs=0.1)
        assert f"{table.loc[name, 'estimate']:.4g}" in american.summary()
    assert "Labor Day, on a weekend" not in table.index
    assert "holidays[" not in american.summary()


def test_whole_effects_have_the_intervals_of_least_squares():
    dates = DAYS[10::50]
    series, term = office(DAYS.isin(dates)), s.Holidays(dates, weekend=(5, 6), common=0)
    table = s.Model([s.Trend(tt=np.inf), term], remainder=s.Independent()).fit(series).holiday_effects()
    kinds = [DAYS.isin(dates) & (DAYS.day_of_week < 5), DAYS.isin(dates) & (DAYS.day_of_week > 4)]
    peer = sm.OLS(series.to_numpy(), np.column_stack([*kinds, np.vander(np.arange(len(DAYS)), 2)])).fit()
    assert list(table.index) == ["holidays", "holidays, on a weekend"]
    np.testing.assert_allclose(table[["estimate", "standard_error"]].T, [peer.params[:2], peer.bse[:2]])


@pytest.mark.parametrize("multiplicative", [False, True])
def test_the_whole_effect_on_hours_includes_the_pattern_of_a_day_off(multiplicative):
    hours = pd.date_range("2024-01-01", periods=24 * 56, freq="h")
    is_off = listed("US", hours.normalize()) | (hours.day_of_week > 4)
    # Half of a working day's hours are 40 higher.
    series = office(is_off | (hours.hour < 6) | (hours.hour >= 18), hours)
    table = s.decompose(series, holidays="US", multiplicative=multiplicative).holiday_effects()
    assert table["estimate"].tolist() == pytest.approx([-20] * 3, abs=1.5)


def test_false_is_refused_as_a_calendar_with_a_word_on_norway():
    with pytest.raises(s.InputError, match="'NO' in quotes"):
        s.AutoModel(holidays=False)


def test_the_weekend_is_the_calendars_own_in_each_year():
    """Saudi Arabia moved it from Thursday and Friday to Friday and Saturday in 2013."""
    for year, weekend in ((2011, [3, 4]), (2016, [4, 5])):
        hours = pd.date_range(f"{year}-01-03", periods=24 * 28, freq="h")
        busy = ~hours.day_of_week.isin(weekend) & (hours.hour > 7) & (hours.hour < 17)
        fit = s.decompose(office(~busy, hours), holidays="SA", periods=["day"], multiplicative=False)
        at_noon = fit.seasonal["day"][hours.hour == 12]
        assert sorted(set(at_noon.index.day_of_week[at_noon < at_noon.mean()])) == weekend


def test_worked_weekends_count_as_working_days_also_after_saving(tmp_path):
    days = pd.date_range("2019-01-01", "2021-10-31")
    calendar = holidays.country_holidays("CN", years=range(2018, 2023))
    series = office(np.array([not calendar.is_working_day(day) for day in days]), days)
    s.decompose(series[:"2021-09-30"], holidays="CN").save(tmp_path / "fit")
    fit = s.load(tmp_path / "fit")
    assert fit.holiday_effects().loc["worked weekend", "estimate"] == pytest.approx(40, abs=2)
    assert fit.forecast(31)["forecast"][["2021-10-09", "2021-10-16"]].tolist() == pytest.approx(
        [100, 60], abs=3
    )


def test_years_that_a_calendar_lacks_are_warned_of():
    days = pd.date_range("1988-06-01", "1991-06-30")
    with pytest.warns(s.STRWarning, match="'DE' lists no holidays in . years, from 1988 to 19"):
        s.decompose(office(days.day_of_week > 4, days), holidays="DE")


def test_a_weekend_that_is_no_list_of_weekdays_is_refused():
    with pytest.raises(s.InputError, match="List weekdays from 0"):
        s.Holidays("US", weekend="Friday")


@pytest.mark.slow
@pytest.mark.parametrize("code", ["US", "JP", "BR"])
def test_the_country_is_found_and_named(code):
    days = DAYS[-1096:]
    fit = s.decompose(office(0.15 * listed(code, days), days), holidays="auto", robust=code == "JP")
    assert [source.partition(":")[0] for source in found(fit)] == [code]
    assert any(f"holidays of {code!r}" in text for text in fit.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_noise_and_paydays_name_no_country(seed):
    days = DAYS[-1096:]
    series = office(0.2 * (days.day == 1), days, seed) + np.random.default_rng(seed).standard_t(3, 1096)
    fit = s.decompose(series, holidays="auto")
    assert found(fit) == []
    assert any("No country's holidays" in text for text in fit.warnings)


def test_monthly_rows_are_told_that_holidays_cannot_be_found():
    months = pd.date_range("2015-01-01", periods=60, freq="MS")
    fit = s.decompose(office(months.month == 1, months), holidays="auto")
    assert found(fit) == []
    assert any("rows of a day or less" in text for text in fit.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "code"), [("births-2000s", "US"), ("rail-Austin", "US"), ("walkers-2017", "AU")]
)
@pytest.mark.exhaustive
def test_the_country_of_real_series(name, code):
    rows = pd.read_parquet(shared_path("real/forecast_series.parquet")).query(f"unique_id == '{name}@1'")
    assert (
        s.Holidays(code, weekend="calendar") in s.AutoModel(holidays="auto").choose(rows[["ds", "y"]]).terms
    )


@pytest.mark.parametrize(("cycle", "days"), [("day", 56), (s.WorkingDays(), 56), (s.WorkingDays("US"), 400)])
def test_a_monitor_fits_a_year_of_hours_only_for_a_season_with_holidays(cycle, days):
    model = s.Model([s.Trend(), s.Seasonal(cycle)])
    hours = pd.Series(0.0, pd.date_range("2024-01-01", periods=100, freq="h"))
    assert window_rows(model, s.AutoModel().read(hours).rows) == 24 * days
