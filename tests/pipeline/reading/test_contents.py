"""What a row or a column holds counts for more than how it starts or what it is called."""

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.reading.samples import DAYS, SALES, advised, assert_daily, read, refusal, said, table_text

DATES = DAYS.date
COUNTS = np.random.default_rng(1).integers(1, 10, len(DAYS))
MONTHS = pd.date_range("2021-01", periods=len(DAYS), freq="MS")


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("key", ["#{}", "#A{}", "//host/{}"])
def test_a_key_that_starts_like_a_comment_keeps_its_row(key, separator):
    text = table_text(separator, order=[key.format(i) for i in range(len(DAYS))], date=DATES, sales=SALES)
    assert_daily(read("# Exported today\n" + text + "# The end\n", value="sales"))


def test_the_later_items_of_an_order_are_data_though_most_of_their_cells_are_empty():
    def first_only(cells):
        return [cell if i % 4 == 0 else "" for i, cell in enumerate(cells)]

    totals = {name: first_only(SALES) for name in ("net", "tax", "gross")}
    orders = [f"#{i // 4}" for i in range(len(DAYS))]
    text = table_text(order=orders, paid=first_only(DATES), **totals, placed=DATES, items=COUNTS)
    table = read(text, time="placed", value="items")
    assert table.frame["y"].tolist() == COUNTS.tolist() and not table.warnings


def test_a_row_that_is_commented_out_is_left_out():
    text = table_text(date=DATES, sales=SALES).replace("2024-01-05", "#2024-01-05")
    assert read(text).frame["y"].tolist() == np.delete(SALES, 4).tolist()


@pytest.mark.parametrize("values", [SALES, COUNTS], ids=["large", "small"])
@pytest.mark.parametrize("heading", ["kw", "Mon", "day", "year", "min", "10年", "3 month"])
def test_measurements_under_a_word_for_time_are_the_value(heading, values):
    assert read(table_text(date=DATES, **{heading: values})).frame["y"].tolist() == values.tolist()


def test_small_loads_beside_a_year_and_a_month_are_not_weeks():
    frame = read(table_text(year=MONTHS.year, month=MONTHS.month, kw=COUNTS)).frame
    assert frame["ds"].tolist() == MONTHS.tolist() and frame["y"].tolist() == COUNTS.tolist()


@pytest.mark.parametrize("order", [np.arange(20), np.random.default_rng(2).permutation(20)])
def test_real_parts_of_the_date_are_not_values(order):
    days = DAYS[order]
    assert_daily(read(table_text(date=days.date, KW=days.isocalendar().week, day=days.day, y=SALES[order])))


def test_a_day_written_in_full_outranks_the_year_and_month_beside_it():
    assert_daily(read(table_text(year=DAYS.year, month=DAYS.month, day=DAYS.strftime("%Y%m%d"), y=SALES)))


def test_flagged_numbers_of_the_size_of_years_are_not_dates():
    text = table_text(year=DAYS.year, month=DAYS.month, day=DAYS.day, y=[f"{y:.1f} p" for y in SALES + 1000])
    frame = read(text).frame
    assert frame["ds"].tolist() == DAYS.tolist()
    assert frame["y"].tolist() == pytest.approx(SALES + 1000, abs=0.051)


# The rows above the data. In each, the columns are North and South.
METADATA = {
    "attributes under a header without a corner": (
        ",North,South\nUnit,000,Percent\nType,Trend,Original\nFrequency,Day,Day\n"
        "Start,2024-01-01,2024-01-01\nNo. Obs,20,20\nSeries ID,A1L,A2K\n"
    ),
    "in German": ",North,South\nEinheit,Tonnen,Tonnen\nHäufigkeit,Tag,Tag\nKennung,X1,X2\n",
    "a row of titles": "Title,North,South\nDescription,Sales on date,Sales\nUnits,t,t\nSeries ID,AB,CD\n",
    "places": "Station,North,South\nLatitude,59.9,60.4\nLongitude,10.7,5.3\n",
    "units": "date,North,South\nUTC,degC,mm\n",
    "types": "date,North,South\ndate,float,int\n",
    "a logger's rows": "TOA5,hill,CR1000\nTIMESTAMP,North,South\nTS,Deg C,mm\n,Avg,Tot\n",
}


@pytest.mark.parametrize("case", METADATA)
def test_rows_that_describe_the_columns_are_neither_header_nor_data(case):
    body = table_text(d=DATES, a=SALES, b=COUNTS).partition("\n")[2]
    table = read(METADATA[case] + body, wide=True)
    found = {name: rows["y"].tolist() for name, rows in table.series()}
    assert found == {"North": SALES.tolist(), "South": COUNTS.tolist()}


def with_marks(*marks):
    return [*marks, *SALES[len(marks) :]]


@pytest.mark.parametrize(("dash", "unknown"), [("-", "."), ("–", "..."), ("—", ":"), ("-", "x")])
def test_a_dash_beside_marks_for_the_unknown_is_asked_about(dash, unknown):
    text = table_text(date=DATES, y=with_marks(dash, unknown))
    assert advised(refusal(text)) == {"zero": [dash], "missing": [dash]}
    values = read(text, zero="-", missing=unknown).frame["y"]
    np.testing.assert_array_equal(values, with_marks(0, np.nan))
    np.testing.assert_array_equal(read(text, missing=[dash, unknown]).frame["y"], with_marks(np.nan, np.nan))


def test_the_other_marks_may_be_in_another_column_of_numbers():
    table = read(table_text(date=DATES, a=with_marks("-"), b=with_marks(".")), wide=True)
    assert list(table.failures) == ["a"] and "--zero=-" in table.failures["a"]


def test_a_dash_alone_is_a_gap_and_the_note_names_the_option():
    table = read(table_text(date=DATES, y=with_marks("-"), remark=[".", *["all well"] * 19]))
    np.testing.assert_array_equal(table.frame["y"], with_marks(np.nan))
    assert said(table.notes, "--zero=-")


@pytest.mark.parametrize("mark", ["Tr", "nil", "-1", ""])
def test_any_mark_can_mean_zero_even_in_most_cells(mark):
    table = read(table_text(date=DATES, rain=with_marks(*[mark] * 15), sun=SALES), wide=True, zero=mark)
    assert dict(table.series())["rain"]["y"].tolist() == with_marks(*[0] * 15)


def test_a_mark_cannot_be_both_zero_and_missing():
    with pytest.raises(ValueError, match="both"):
        read("", zero="-", missing="-")
