import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from tests.pipeline.reading.samples import read, said, table_text

DAYS = pd.date_range("2024-01-25", periods=40)
HOURS = pd.date_range("2024-01-30", periods=72, freq="h")
TENS = pd.date_range("2024-01-30 23:50", periods=150, freq="10s")
CLOCK = {"hour": TENS.hour, "minute": TENS.minute, "second": TENS.second}
MONTHS = pd.date_range("1998-01-01", periods=40, freq="MS")
QUARTERS = pd.date_range("1956-01-01", periods=12, freq="QS")
WEEKS = pd.date_range("1987-11-30", periods=12, freq="7D")
YEARS = pd.date_range("1871", periods=12, freq="YS")


def read_times(cells, name="time", **options):
    return read(
        table_text(**{name: [f'"{cell}"' for cell in cells]}, y=np.arange(len(cells)) + 0.5), **options
    )


def assert_stamps(table, expected):
    """The values count the rows, so this also shows that each kept its own stamp."""
    assert table.frame["ds"].tolist() == list(expected)
    assert table.frame["y"].is_monotonic_increasing


WRITTEN = [
    *(
        (DAYS, f)
        for f in ["%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%y-%m-%d"]
    ),
    *((DAYS, f) for f in ["%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%A, %d %B %Y", "%Y%m%d", "%Y年%m月%d日"]),
    *((DAYS, f) for f in ["%G-W%V-%u", "%d%b%Y", "%d. %m. %Y", "%Y-%m-%d 00:00:00.000", "'%Y-%m-%d"]),
    *(
        (HOURS, f)
        for f in ["%Y-%m-%dT%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y%m%d%H", "%Y%m%d%H%M"]
    ),
    *((HOURS, f) for f in ["%Y%m%dT%H%M%S", "%d.%m.%Y, %H:%M", "%a %b %d %H:%M:%S %Y", "%b %d, %Y %I %p"]),
    *((HOURS, f) for f in ["%Y-%m-%d %H:%M:%S,000", "%Y-%m-%d %H", "%Y%m%d %H:%M", "%d.%m.%Y %H.%M"]),
    *((MONTHS, f) for f in ["%Y-%m", "%Y%m", "%Y %b", "%B %Y", "%b-%y", "%m/%Y", "%YM%m", "%Y.%m"]),
    (MONTHS, "%d/%m/%Y"),
    (MONTHS, "%m/%d/%Y"),
    (WEEKS, "%G W%V"),
    (WEEKS, "%G-W%V"),
    (YEARS, "%Y"),
    (YEARS, "%Y.0"),
]


@pytest.mark.parametrize(("stamps", "pattern"), WRITTEN, ids=[pattern for _, pattern in WRITTEN])
def test_written_time(stamps, pattern):
    assert_stamps(read_times([stamp.strftime(pattern) for stamp in stamps]), stamps)


@pytest.mark.parametrize("template", ["{y} Q{q}", "{y}Q{q}", "{y}-q{q}", "Q{q} {y}", "{q}Q{y}"])
def test_quarters(template):
    assert_stamps(read_times([template.format(y=q.year, q=q.quarter) for q in QUARTERS]), QUARTERS)


def test_month_names_in_other_languages():
    table = read_times(["1. März 2024", "2 août 2024", "3 de diciembre de 2024"])
    assert_stamps(table, pd.to_datetime(["2024-03-01", "2024-08-02", "2024-12-03"]))


def test_two_digit_years_stay_together():
    years = pd.date_range("1955-01-31", periods=70, freq="12ME")
    assert_stamps(read_times(years.strftime("%d-%b-%y")), years)


@pytest.mark.parametrize(
    ("numbers", "expected"),
    [
        (1998 + np.arange(40) / 12, MONTHS),
        (np.round(1998 + np.arange(40) / 12, 2), MONTHS),
        (np.round(1998 + (np.arange(40) + 0.5) / 12, 4), MONTHS),
        (1956 + np.arange(12) / 4, QUARTERS),
        (1991.1 + np.arange(300) * 7 / 365.25, pd.date_range("1991-02-06", periods=300, freq="7D")),
        (np.round(2024 + (DAYS.day_of_year - 0.5) / 366, 5), DAYS),
        (45316 + np.arange(40), DAYS),
        (np.round(45321 + np.arange(72) / 24, 5), HOURS),
        (1706572800 + 3600 * np.arange(72), HOURS.tz_localize("UTC")),
        (1706572800_000 + 3600_000 * np.arange(72), HOURS.tz_localize("UTC")),
        (1706572800 * 10**9 + 3600 * 10**9 * np.arange(72), HOURS.tz_localize("UTC")),
        (np.arange(3000), range(3000)),
        (np.arange(20) / 4, np.arange(20) / 4),
    ],
)
def test_numeric_time(numbers, expected):
    table = read_times(numbers)
    assert_stamps(table, expected)
    assert said(table.notes, "--time-format")


def test_under_a_counters_name_only_steps_of_the_clock_are_serials():
    assert_stamps(read_times(np.round(45321 + np.arange(72) / 24, 5), "t"), HOURS)
    assert_stamps(read_times(45321 + np.arange(72) / 2, "t"), 45321 + np.arange(72) / 2)


def test_time_format_overrides_the_guess():
    assert_stamps(read_times([2000, 2001], time_format="number"), [2000, 2001])
    assert_stamps(read_times(DAYS.strftime("%d%m%Y"), time_format="%d%m%Y"), DAYS)
    assert_stamps(read_times(WEEKS.strftime("%G%V"), time_format="%G%V"), WEEKS)


def test_ambiguous_dates_need_the_order():
    cells = [f"{day:02}/04/2024" for day in range(1, 11)]
    with pytest.raises(
        InputError, match="--date-order dmy for 2024-04-01 or --date-order mdy for 2024-01-04"
    ):
        read_times(cells)
    assert_stamps(read_times(cells, date_order="dmy"), pd.date_range("2024-04-01", periods=10))
    assert set(read_times(cells, date_order="mdy").frame["ds"].dt.day) == {4}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "mixes day-first"),
        (["2024-11-01", "2024-12-01", "13/01/2024", "14/01/2024"], "swapped day and month"),
        (list(DAYS.strftime("%b-%d")), "day without its year"),
        (list(DAYS.strftime("%d-%b")), "not a valid time"),
        (list(DAYS.strftime("%d%m%Y")), "no known way"),
        ([f"2024{week:02}" for week in range(1, 53)], "no known way"),
        (["2023-02-27", "2023-02-28", "2023-02-29"], "'2023-02-29' in 'time', row 4"),
        (["1988 W51", "1988 W52", "1988 W53"], "row 4"),
        (["2010-11", "2010-12", "2010-13"], "row 4"),
        (["2024-01-01", "2024-01-02", "2024"], "row 4"),
        (["2024-01-01 01:00Z", "2024-01-01 02:00Z", "2024-01-01 03:00"], "row 4"),
        (["2024-01-01 01:00", "2024-01-01 02:00", "2024-01-01 25:00"], "row 4"),
        ([*YEARS.year, 18830], "'18830' in 'time', row 14"),
        ([*DAYS.strftime("%Y%m%d"), 20240230], "row 42"),
    ],
)
def test_doubtful_time_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read_times(cells)


@pytest.mark.parametrize(
    "zone", ["UTC", "Asia/Kolkata", "Europe/Berlin", "America/New_York", "Pacific/Chatham"]
)
def test_offsets_keep_the_instant_and_the_local_clock(zone):
    stamps = pd.date_range("2024-03-01", "2024-04-20", freq="7h", tz=zone)
    table = read_times([stamp.isoformat() for stamp in stamps])
    assert_stamps(table, stamps)
    assert table.frame["ds"].dt.hour.tolist() == stamps.hour.tolist()


def test_offsets_of_no_one_zone_fall_back_to_utc_aloud():
    cells = ["2024-01-01T10:00+09:00", "2024-01-01T10:00+01:00", "2024-01-01 10:00 EST"]
    table = read_times(cells)
    assert table.frame["ds"].dt.hour.tolist() == [1, 9, 15]
    assert said(table.warnings, "--timezone")
    assert read_times(cells, timezone="Europe/Berlin").frame["ds"].dt.hour.tolist() == [2, 10, 16]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"date": HOURS.date, "hour": HOURS.hour}, HOURS),
        ({"date": HOURS.date, "Hour Ending": HOURS.hour + 1}, HOURS + pd.Timedelta(hours=1)),
        ({"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%I:%M %p")}, HOURS),
        ({"date": HOURS.strftime("%Y%m%d"), "time": HOURS.hour * 100 + 30}, HOURS + pd.Timedelta(minutes=30)),
        ({"year": HOURS.year, "month": HOURS.month, "day": HOURS.day, "hour": HOURS.hour}, HOURS),
        ({"year": TENS.year, "month": TENS.month, "day": TENS.day, **CLOCK}, TENS),
        ({"date": TENS.date, **CLOCK}, TENS),
        ({"Year": MONTHS.year, "Month": MONTHS.month_name()}, MONTHS),
        ({"year": QUARTERS.year, "quarter": QUARTERS.quarter}, QUARTERS),
        ({"year": WEEKS.isocalendar().year, "week": WEEKS.isocalendar().week}, WEEKS),
        ({"stamp": HOURS, "date": HOURS.date}, HOURS),
    ],
)
def test_time_in_several_columns(columns, expected):
    assert_stamps(read(table_text(**columns, load=np.arange(len(expected)) + 0.5)), expected)


@pytest.mark.parametrize(
    ("start", "freq", "third"),
    [
        ("1969-01", "month", "1969-03-01"),
        ("1969-01", "M", "1969-03-01"),
        ("2023-01-30", "MS", "2023-03-30"),
        ("2023-02-28", "monthly", "2023-04-30"),
        ("1956 Q2", "quarter", "1956-10-01"),
        (1871, "year", "1873-01-01"),
        ("2024-01-03", "W", "2024-01-17"),
        ("2024-01-04", "weekday", "2024-01-08"),
        ("2024-01-01 08:00", "15 minutes", "2024-01-01 08:30"),
    ],
)
def test_start_and_freq(start, freq, third):
    table = read("k,y\na,1\nb,1\na,2\nb,2\na,3\nb,3\n", id="k", start=start, freq=freq)
    assert table.frame["ds"][table.frame["y"] == 3].tolist() == [pd.Timestamp(third)] * 2


@pytest.mark.parametrize(
    ("start", "freq"), [("soon", "day"), ("2024", "often"), ("2024", "5m"), ("2024", "0D"), ("2024", "9000Y")]
)
def test_unusable_start_or_freq(start, freq):
    with pytest.raises(InputError, match=r"--start|--freq"):
        read("y\n1\n2\n3\n", start=start, freq=freq)


@pytest.mark.parametrize("year", ["2204", "1024", "0202", "2042"])
def test_a_mistyped_year_is_named(year):
    cells = list(HOURS.astype(str))
    cells[10] = year + cells[10][4:]
    with pytest.raises(InputError, match="row 12 is far from the rest"):
        read_times(cells)


def test_a_lone_late_row_is_kept_with_a_warning():
    table = read_times([*DAYS.date, "2025-01-30"])
    assert len(table.frame) == 41
    assert said(table.warnings, "row 42")


def test_a_long_gap_between_two_stretches_is_no_mistake():
    assert not read_times([*HOURS, *(HOURS + pd.Timedelta(days=3000))]).warnings


def test_a_block_of_mistyped_years_is_named():
    cells = [*HOURS[:48].astype(str), *HOURS[48:].astype(str).str.replace("2024", "2204")]
    with pytest.raises(InputError, match=r"row 49 to .* row 50, over a million steps"):
        read_times(cells)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("week", range(202401, 202411), pd.date_range("2024-01-01", periods=10, freq="7D")),
        ("year_week", WEEKS.strftime("%G-%V"), WEEKS),
        ("quarter", [f"{q.year}{q.quarter}" for q in QUARTERS], QUARTERS),
        ("period", [f"{q.year}.{q.quarter}" for q in QUARTERS], QUARTERS),
        ("period", [f"{m.year}.{m.month}" for m in MONTHS], MONTHS),
        ("year", ["2001/02", "2002/03", "2003/04"], pd.date_range("2001", periods=3, freq="YS")),
    ],
)
def test_a_year_and_a_number_need_not_be_a_month(name, cells, expected):
    assert_stamps(read_times(cells, name), expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (DAYS[7:30].strftime("%m%d%y"), "no known way"),
        (DAYS.strftime("%d.%m"), "no known way"),
        (["1.70657E+12", "1.70658E+12"], "has rounded"),
        ([float(f"{m.year}.{m.month}") for m in MONTHS], "October"),
    ],
)
def test_dates_that_became_numbers_are_refused(cells, message):
    with pytest.raises(InputError, match=message):
        read_times(cells, "date")


def test_a_pattern_restores_a_lost_leading_zero():
    assert_stamps(read_times(DAYS.strftime("%d%m%Y").astype(int), time_format="%d%m%Y"), DAYS)


def test_intervals_are_read_by_their_start():
    ends = HOURS + pd.Timedelta(hours=1)
    assert_stamps(read_times(HOURS.strftime("%d.%m.%Y %H:%M - ") + ends.strftime("%d.%m.%Y %H:%M")), HOURS)
    hours = HOURS.strftime("%H:%M-") + ends.strftime("%H:%M")
    assert_stamps(read(table_text(date=HOURS.date, hour=hours, y=range(72))), HOURS)


def test_a_column_for_each_month_or_hour():
    months = ",".join(MONTHS[:12].strftime("%b"))
    rows = "".join(f"{1998 + i},{','.join(map(str, range(12 * i, 12 * i + 12)))},0\n" for i in range(2))
    assert_stamps(read(f"Year,{months},Total\n{rows}"), MONTHS[:24])
    by_hour = read("date,00:00,08:00,16:00\n2024-01-30,1,2,3\n2024-01-31,4,5,6\n")
    assert_stamps(by_hour, HOURS[:48:8])


def test_a_pause_of_weeks_in_fast_data_is_no_mistake():
    seconds = pd.date_range("2024-01-01", periods=50, freq="s")
    assert not read_times([*seconds, seconds[0] + pd.Timedelta(days=30)]).warnings


@pytest.mark.parametrize(
    ("name", "pattern", "expected"),
    [
        ("tid", "%YK%q", QUARTERS),
        ("Perioden", "%YKW0%q", QUARTERS),
        ("Quartal", "%Y-0%q", QUARTERS),
        ("Quarter", "%q/%Y", QUARTERS),
        ("tid", "%GU%V", WEEKS),
        ("Week", "%V/%G", WEEKS),
    ],
)
def test_codes_of_statistical_offices(name, pattern, expected):
    cells = [day.strftime(pattern.replace("%q", str(day.quarter))) for day in expected]
    assert_stamps(read_times(cells, name), expected)


@pytest.mark.parametrize("across", [False, True])
def test_fiscal_years_are_refused(across):
    months = pd.date_range("2020-04-01", periods=36, freq="MS")
    table = pd.DataFrame({"Year": 2020 + np.arange(36) // 12, "Month": months.strftime("%b"), "y": range(36)})
    wide = table.pivot_table("y", "Year", "Month", sort=False).reset_index()
    with pytest.raises(InputError, match="fiscal years"):
        read((wide if across else table).to_csv(index=False))


def test_a_series_that_starts_earlier_than_the_first_is_no_fiscal_year():
    months = MONTHS[:24].strftime("%Y-%m")
    table = read(table_text(k=["a"] * 21 + ["b"] * 24, month=[*months[3:], *months], y=range(45)), id="k")
    assert table.frame["ds"].tolist() == [*MONTHS[3:24], *MONTHS[:24]]


@pytest.mark.parametrize(
    "clock", [lambda t: f"{t:%H.%M}", lambda t: t.hour + t.minute / 60], ids=["8.15", "8.25"]
)
def test_a_quarter_past_with_a_point(clock):
    times = pd.date_range("2024-01-13", periods=200, freq="15min")
    assert_stamps(read(table_text(date=times.date, hour=map(clock, times), y=np.arange(200) + 0.5)), times)


@pytest.mark.parametrize("backwards", [False, True])
def test_midnight_ends_the_day_only_if_it_follows_its_evening(backwards):
    times = HOURS[::-1] if backwards else HOURS + pd.Timedelta(hours=1)
    days = (HOURS[::-1] if backwards else HOURS).date
    table = read(table_text(date=days, time=times.strftime("%H:%M"), y=(times - HOURS[0]).total_seconds()))
    assert_stamps(table, times.sort_values())
    assert bool(table.warnings) != backwards


def test_measurements_that_are_named_like_parts_of_the_time_stay_out_of_it():
    random, parts = np.random.default_rng(0), lambda t: {"year": t.year, "month": t.month, "day": t.day}
    rain = table_text(**parts(HOURS), hour=HOURS.hour, mm=random.integers(0, 9, 72), y=np.arange(72) + 0.5)
    assert_stamps(read(rain, value="y"), HOURS)
    peaks = table_text(**parts(DAYS), hour=random.integers(0, 24, 40), y=np.arange(40) + 0.5)
    assert_stamps(read(peaks, value="y"), DAYS)
