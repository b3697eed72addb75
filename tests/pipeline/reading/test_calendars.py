"""Weeks that start on Sunday, months in many languages, and years of eras."""

import pandas as pd
import pytest

from tests.pipeline.reading.samples import advised, read, refusal, said, table_text

DAY = pd.Timedelta(days=1)


def stamps_of(**columns):
    length = len(next(iter(columns.values())))
    return read(table_text(";", **columns, y=[100 + i**2 % 71 for i in range(length)])).frame["ds"].tolist()


# A week belongs to the year of its Wednesday for the CDC, its Saturday in America, and its Sunday for %U.
@pytest.mark.parametrize("deciding_day", [3, 6, 0])
@pytest.mark.parametrize("start", ["2011-01-02", "2015-01-04", "2019-09-29"])
def test_weeks_from_sunday_are_told_by_their_week_53(start, deciding_day):
    sundays = pd.date_range(start, periods=400, freq="7D")
    deciding = sundays + deciding_day * DAY
    assert stamps_of(year=deciding.year, week=(deciding.day_of_year + 6) // 7) == list(sundays + DAY)


@pytest.mark.parametrize("written", ["{}-W{:02}", "{}{:02}"])
def test_weeks_from_sunday_in_one_column(written):
    wednesdays = pd.date_range("2014-06-04", periods=60, freq="7D")
    weeks = [written.format(day.year, (day.day_of_year + 6) // 7) for day in wednesdays]
    assert stamps_of(epiweek=weeks) == list(wednesdays - 2 * DAY)


def test_iso_weeks_stay_iso_weeks():
    mondays = pd.date_range("2014-01-06", periods=400, freq="7D").delete([30, 31])
    table = read(table_text(week=mondays.strftime("%G-W%V"), y=mondays.day))
    assert table.frame["ds"].tolist() == list(mondays) and not said(table.notes, "Sunday")


def test_weeks_that_the_new_year_cuts_in_two_are_read_as_advised():
    days = pd.Series(1, pd.date_range("2017-01-01", "2019-03-02"))
    weeks = days.groupby(days.index.strftime("%Y-W%U")).sum()
    text = table_text(week=weeks.index, y=weeks)
    frame = read(text, time_format=advised(refusal(text))["time_format"], repeats="sum").frame
    assert frame["ds"].tolist() == list(days.index[::7]) and set(frame["y"]) == {7}


MONTHS = {
    "Russian": "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
    "Polish": "sty lut mar kwi maj cze lip sie wrz paź lis gru",
    "Czech": "leden únor březen duben květen červen červenec srpen září říjen listopad prosinec",
    "Croatian": (
        "siječanj veljača ožujak travanj svibanj lipanj srpanj kolovoz rujan listopad studeni prosinac"
    ),
    "Turkish": "OCAK ŞUBAT MART NİSAN MAYIS HAZİRAN TEMMUZ AĞUSTOS EYLÜL EKİM KASIM ARALIK",
    "Indonesian": "Januari Februari Maret April Mei Juni Juli Agustus September Oktober November Desember",
    "Arabic": "يناير فبراير مارس أبريل مايو يونيو يوليو أغسطس سبتمبر أكتوبر نوفمبر ديسمبر",
}


@pytest.mark.parametrize("language", MONTHS)
def test_months_are_read_in_the_language_of_the_column(language):
    """Listopad is November in Czech, but October in Croatian."""
    names, firsts = MONTHS[language].split(), pd.date_range("2020-01", periods=24, freq="MS")
    months = [names[first.month - 1] for first in firsts]
    written = [f"{month} {year}" for month, year in zip(months, firsts.year, strict=True)]
    assert stamps_of(a=written) == list(firsts)
    assert stamps_of(a=[f"15 {month}" for month in written]) == list(firsts + 14 * DAY)
    assert stamps_of(a=firsts.year, b=months) == list(firsts)


def test_a_month_that_differs_between_languages_is_refused():
    text = table_text(month=[f"listopad {year}" for year in range(2010, 2020)], y=range(10))
    assert "depending on the language" in refusal(text, time="month")


def test_names_that_are_a_month_somewhere_are_not_dates():
    days = pd.date_range("2024-01-01", periods=10)
    text = table_text(date=days.date, host=[f"api-{i:02}" for i in range(10)], y=range(5, 15))
    assert read(text).frame["ds"].tolist() == list(days)


@pytest.mark.parametrize(
    "written",
    [
        ["H31.4.29", "H31.4.30", "R1.5.1"],
        ["平成31年4月29日", "平成31年4月30日", "令和元年5月1日"],
        ["民國108年4月29日", "民國108年4月30日", "民國108年5月1日"],
        ["29 เมษายน 2562", "30 เมษายน 2562", "1 พฤษภาคม 2562"],
    ],
    ids=["Japanese initials", "Japanese", "Taiwanese", "Thai"],
)
def test_years_of_eras_become_common_years(written):
    assert stamps_of(a=written) == list(pd.date_range("2019-04-29", periods=3))


def test_an_era_without_its_name_is_called_one():
    assert "era dates" in refusal(table_text(date=["113/01/30", "113/01/31", "113/02/01"], y=[5, 7, 6]))
