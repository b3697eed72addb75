"""Tables as publishers export them: among prose and other tables, with marks, and with mixed periods."""

import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from tests.pipeline.reading.samples import (
    BODY,
    DAILY,
    DAYS,
    LINES,
    SALES,
    advised,
    assert_daily,
    read,
    refusal,
    said,
)

MONTHS = pd.date_range("2015-01-01", periods=36, freq="MS", unit="us")
VALUES = np.round(np.random.default_rng(3).normal(50, 9, len(MONTHS)), 1)


def monthly(template):
    """A line for each month, which is `t` in the template. `v` is its value."""
    return "".join(template.format(t=t, v=v) + "\n" for t, v in zip(MONTHS, VALUES, strict=True))


def with_line(text, position, change):
    lines = text.splitlines()
    lines[position] = change(lines[position])
    return "\n".join(lines) + "\n"


def assert_monthly(table):
    assert table.frame["ds"].tolist() == MONTHS.tolist()
    assert table.frame["y"].tolist() == VALUES.tolist()
    assert not table.failures


ALIGNED = monthly("  {t.year}  {t.month:2}  {v:6}")
STATION = (
    "Lakeside Weir\nHeight 12 metres, opened in 1931\nA star means that the value is a guess.\n"
    "  yyyy  mm   level   frost     sun\n                cm    days   hours\n"
    + with_line(
        monthly("  {t.year}  {t.month:2}  {v:6}       3     ---"), 35, lambda line: line + "  Not yet checked"
    )
    + "Gauge removed\n"
)
SURROUNDED = {
    "comments": "# Levels, in cm\n#\n#        month   level\n" + ALIGNED,
    "a comment with a word for each column": "# Mean river level\n" + ALIGNED,
    "a commented header": "# Levels of 2 rivers\n# year month level\n" + ALIGNED,
    "percent signs": "% Levels of 2 rivers\n% Year, Month, Level\n" + ALIGNED,
    "hundreds of comments": "# one of 400 lines, all alike\n" * 400
    + "month,level\n"
    + monthly("{t:%Y-%m},{v}"),
    "a quotation over two comments": '# Cite as, "River\n# levels"\nmonth,level\n' + monthly("{t:%Y-%m},{v}"),
    "more prose than data": "This is one of 50 lines, by the office.\n" * 50 + monthly("{t:%Y-%m};{v}"),
    "a title": "Lakeside Weir\n" + monthly("{t.year} {t.month} {v}"),
    "units with digits": "month,flow\nUTC+01,1000 m3/s\n" + monthly("{t:%Y-%m},{v}"),
    "field formats": "site\tdate\tflow\n5s\t20d\t14n\n" + monthly("A\t{t:%Y-%m-%d}\t{v}"),
    "details under the header": "Title,Level\nBase,2015\nIssued,17-01-2023\nNotes,\n"
    + monthly("{t:%Y %b},{v}"),
    "remarks after rows": "month,level\n"
    + with_line(monthly("{t:%Y-%m},{v}"), 35, lambda x: x + ",unchecked"),
    "a remark among the rows": with_line(ALIGNED, 9, lambda x: x + "\nThe gauge was moved in 2015"),
    "footnotes": monthly("{t:%Y-%m},{v}")
    + "\n1. Provisional, 2017\nFetched on May 3, 2023\n2017 is a guess of ours\n",
    "pages": "month,level\n"
    + with_line(monthly("{t:%Y-%m},{v}"), 17, lambda x: x + "\n\nPage 2\nmonth,level"),
    "names with spaces": "river       month     mean level\n" + monthly("Blue Nile   {t:%b %Y}  {v:10}"),
    "flags between spaces": with_line(monthly("{t.year} {t.month} {v} ok"), 0, lambda x: x[:-2] + "p ok"),
    "a sentence after a row": with_line(ALIGNED, 7, lambda x: x + "  Taken from the next gauge up the river"),
    "a long name": "river  month  level\n" + monthly("Mouth of the Great Blue Nile  {t:%Y-%m}  {v}"),
    "empty lines between aligned rows": ALIGNED.replace("\n", "\n\n"),
    "decimal commas": ALIGNED.replace(".", ","),
}


@pytest.mark.parametrize("kind", SURROUNDED)
def test_the_table_is_found(kind):
    assert_monthly(read(SURROUNDED[kind]))


def test_a_station_table_offers_its_columns():
    assert "numbers: 'level', 'frost'. Choose with --value" in refusal(STATION)
    table = read(STATION, value="level")
    assert_monthly(table)
    assert said(table.notes, "'Not yet checked' in row 41") and said(table.warnings, "'Gauge removed'")


def test_blank_cells_in_aligned_columns_keep_their_place():
    lines = [f"{t:%Y-%m}  {'' if t.month % 3 else 7:>4}  {v:6}" for t, v in zip(MONTHS, VALUES, strict=True)]
    text = "\n".join(["month    rain   level", *lines])
    assert_monthly(read(text, value="level"))
    assert read(text, value="rain").frame["y"].count() == 12


def test_a_column_can_be_named_by_its_position():
    assert_monthly(read("a,b,c\n" + monthly("{t:%Y-%m},1,{v}"), value="column 3"))


def test_a_gap_code_is_a_gap_only_if_the_preamble_names_it():
    body = with_line(ALIGNED, 4, lambda line: line[:12] + "-99.99")
    assert read("# No reading: -99.99\n" + body).frame["y"].isna().tolist() == [i == 4 for i in range(36)]
    (warning,) = read(body).warnings
    assert read(body, **advised(warning)).frame["y"].count() == 35


def test_keys_may_look_like_comments_or_flagged_numbers():
    for keys in (["# of users", "#2"], ["1a", "2b"]):
        text = "k,date,y\n" + "".join(f"{key},{line}\n" for key in keys for line in LINES)
        assert read(text, id="k").frame["k"].value_counts().to_dict() == dict.fromkeys(keys, 20)


def test_a_gap_under_a_key_like_a_comment_keeps_its_place():
    table = read("k,y\n#1,\n#1,5\n#1,\n#1,7\n", id="k", start=1, freq=1)
    assert table.frame["y"].isna().tolist() == [True, False, True, False]


def test_many_rows_with_values_are_not_skipped_as_details():
    assert "'soon' in 'date', row 2" in refusal("date,sales\n" + "soon,5\n" * 8 + "later,on\n" + BODY)


def test_words_after_a_row_that_ends_in_words_may_be_a_split_cell():
    assert "Row 3 has 4 fields" in refusal("date,y,city\n2024-01-01,1,Rome\n2024-01-02,2,Paris, TX\n")


OTHER = "".join(f"{day:%Y-%m-%d},{i}\n" for i, day in enumerate(DAYS))
SEVERAL = {
    "empty lines": f"date,visits\n{OTHER}\n\n{DAILY}\nPage,Views\nHome,41\nBasket,9\n",
    "comments": f"# Start: 20240101\ndate,visits\n{OTHER}\n# Start: 20240101\n{DAILY}",
    "nothing between": f"date,visits\n{OTHER}{DAILY}",
    "one header under two titles": f"North\ndate,sales\n{OTHER}\nSouth\n{DAILY}",
    "titles alone": f"date,sales\nNorth\n{OTHER}South\n{BODY}",
    "spaces and other widths": "year month level\n" + ALIGNED + "\n" + DAILY.replace(",", " "),
}


@pytest.mark.parametrize("kind", SEVERAL)
def test_one_of_several_tables_must_be_chosen(kind):
    message = refusal(SEVERAL[kind])
    assert f"holds {3 if kind == 'empty lines' else 2} tables" in message and "--table 2 for" in message
    assert_daily(read(SEVERAL[kind], table=2))
    assert read(SEVERAL[kind], table=1).frame["y"].max() < 100


def test_a_column_or_a_header_row_also_chooses_the_table():
    assert_daily(read(SEVERAL["empty lines"], value="sales"))
    assert_daily(read(SEVERAL["empty lines"], header_row=24))
    assert "no --table 4: found 3 tables" in refusal(SEVERAL["empty lines"], table=4)


def test_cross_tables_one_under_another():
    text = "".join(
        f"{title}\nland,2019,2020,2021*\nPeru,{n},2,3\nChad,4,{n},6\n\n" for n, title in enumerate("AB")
    )
    assert "holds 2 tables" in refusal(text)
    assert read(text, table=2).frame["y"].tolist() == [4, 1, 6, 1, 2, 3]


def test_the_only_series_is_read_beside_a_small_table():
    table = read(DAILY + "\nPage,Views\nHome,41\nBasket,9\n")
    assert_daily(table)
    assert said(table.warnings, "holds 2 tables")


def test_days_may_be_counted():
    text = "Nth day,Users\n" + "".join(f"{i:04},{value}\n" for i, value in enumerate(SALES))
    assert read(text).frame["ds"].tolist() == list(range(20))


@pytest.mark.parametrize(
    "mark", ["*", "**", "#", " †", " p", " bep", "r", " E", "(P)", " [note 2]", " est.", "ᵖ"]
)
def test_a_flag_is_reported_and_its_number_read(mark):
    table = read(
        "month;level\n" + with_line(monthly("{t:%Y-%m};{v}").replace(".", ","), 7, lambda x: x + mark)
    )
    assert_monthly(table)
    assert said(table.notes, f"without their flags ({mark.strip()!r}): 1 cell, first in row 9")


def test_a_column_in_which_every_number_has_a_flag():
    assert_monthly(read("month,level\n" + monthly("{t:%Y-%m},{v} p")))


@pytest.mark.parametrize("cell", [": c", ":z", ": m", "[x]", "(D)", "***"])
def test_a_flag_without_a_number_is_a_gap(cell):
    table = read(f"{DAILY}2024-01-21,{cell}\n")
    assert table.frame["y"].isna().tolist() == [False] * 20 + [True]
    assert said(table.warnings, "no number as missing: 1 cell, first in row 22")


@pytest.mark.parametrize("cell", ["5k", "5 M", "5B", "5b", "5 bn", "5 m", "5 CR", "5 ms", "5 us"])
def test_letters_that_change_a_number_are_not_flags(cell):
    message = refusal(f"{DAILY}2024-01-21,{cell}\n")
    assert "is not a number" in message and "--missing" not in message


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["<1", "<1", "<1", "4"], [0.5, 0.5, 0.5, 4]),
        (["< 0,2", "1,5", ">100", "≤ 4 e"], [0.1, 1.5, 100, 2]),
        (["<2", "-3", "<-5"], [2, -3, -5]),
    ],
)
def test_a_bound_is_read_as_a_stated_value(cells, expected):
    table = read("date;y\n" + "".join(f"{day};{cell}\n" for day, cell in zip(DAYS, cells, strict=False)))
    assert table.frame["y"].tolist() == expected
    assert said(table.warnings, f"{cells[0]!r} as {expected[0]}")


def test_the_advice_for_an_unknown_gap_works():
    text = f"{DAILY}2024-01-21,shop shut\n"
    assert read(text, **advised(refusal(text))).frame["y"].isna().sum() == 1


def test_marks_on_times():
    table = read("month,level\n" + with_line(monthly("{t:%Y %b},{v}"), 35, lambda x: x.replace(",", " [p],")))
    assert_monthly(table)
    assert said(table.notes, "'2017 Dec [p]'")


YEARS = "".join(f"{year},1\n" for year in range(1950, 2018))
QUARTERS = "".join(f"{year} Q{quarter},2\n" for year in (2015, 2016) for quarter in (1, 2, 3, 4))
MIXED = {
    "blocks": "period,v\n" + YEARS + QUARTERS + monthly("{t:%Y %b},{v}"),
    "no header": YEARS + monthly("{t:%Y-%m},{v}"),
    "months first": "period,v\n"
    + monthly("{t:%Y}M{t:%m},{v}")
    + QUARTERS.replace(" Q", "-T")
    + "2015-S1,3\n",
    "months saved as days": "period,v\n" + YEARS + monthly("{t:%Y-%m-%d},{v}"),
    "no month": "year,month,v\n" + monthly("{t.year},{t.month},{v}") + "2015,,1\n",
    "a thirteenth month": "year,period,v\n" + monthly("{t.year},M{t:%m},{v}") + "2015,M13,1\n",
}


@pytest.mark.parametrize("kind", MIXED)
def test_of_mixed_periods_the_finest_is_kept(kind):
    table = read(MIXED[kind])
    assert_monthly(table)
    assert said(table.warnings, "mix periods") and said(table.warnings, "(months)")


def test_each_series_keeps_the_finest_period_that_it_has():
    text = "k,2019,2020,2019-Q1,2019-Q2,2019-Q3\nyearly,1,2,:,:,:\nquarterly,9,9,3,:,5\n"
    series = dict(read(text).series())
    assert series["yearly"]["y"].tolist() == [1, 2]
    assert series["quarterly"]["ds"].dt.month.tolist() == [1, 4, 7]


def test_one_finer_time_does_not_displace_a_series():
    with pytest.raises(InputError, match="'2017-03' in 'period', row 10"):
        read("period,v\n" + QUARTERS + "2017-03,5\n")


@pytest.mark.parametrize(
    "text",
    [
        "k,2020W99,2020W03,2020W02,2020W01\na,9,3,2,1\n",
        "week,v\n2020-W01,1\n2020-W02,2\n2020-W99,9\n2020-W03,3\n",
        "year,week,v\n2020,1,1\n2020,2,2\n2020,3,3\n2020,99,9\n",
    ],
)
def test_a_placeholder_week_is_left_out(text):
    table = read(text)
    assert table.frame["y"].tolist() == [1, 2, 3]
    assert table.frame["ds"].iloc[0] == pd.Timestamp("2019-12-30")
    assert said(table.warnings, "placeholder") and said(table.warnings, "99")
