import numpy as np
import pytest

from str_core import InputError
from str_pipeline.reading import NoTimeColumn, ReadOptions, join_keys, read_table
from tests.pipeline.reading.samples import (
    BODY,
    DAILY,
    DAYS,
    FRAME,
    LINES,
    SALES,
    assert_daily,
    read,
    said,
    table_text,
)


def each_line(template, text=DAILY):
    return "".join(template.format(*line.split(",")) + "\n" for line in text.splitlines())


LAYOUTS = {
    "windows line ends": DAILY.replace("\n", "\r\n"),
    "old mac line ends": DAILY.replace("\n", "\r"),
    "doubled carriage returns": DAILY.replace("\n", "\r\r\n"),
    "dos end of file": DAILY + "\x1a",
    "semicolons": DAILY.replace(",", ";"),
    "tabs": DAILY.replace(",", "\t"),
    "pipes": DAILY.replace(",", "|"),
    "spaces": DAILY.replace(",", " "),
    "aligned columns": each_line("{:>12} {:>12}"),
    "decimal commas under a title with a comma": "Sales, net\n" + DAILY.replace(",", ";").replace(".", ","),
    "all quoted": each_line('"{}","{}"'),
    "quoted after a space": each_line('"{}", "{}"'),
    "space before the separator": each_line('"{}" ,"{}"'),
    "each line one quoted cell": each_line('"{},{}"'),
    "separator line": "sep=;\n" + DAILY.replace(",", ";"),
    "trailing separators": each_line("{},{},"),
    "trailing separators in the data only": "date,sales\n" + each_line("{},{},", BODY),
    "rows of bare separators": DAILY + ",\n,\n",
    "empty rows": "\n\n" + DAILY.replace("\n", "\n  \n"),
    "title": "Sales 2024\n\n" + DAILY,
    "padded title": "Sales 2024,\n,\n" + DAILY,
    "export details": "Exported,2024-02-01\nRows,20\nUser,Kim\n" + DAILY,
    "a small table above": "latitude,longitude,height\n52.5,13.4,38\n\n" + DAILY,
    "comments": "# Source: shop, north, 2024\n" + DAILY.replace(LINES[5], "# checked\n" + LINES[5]),
    "commented header": "# " + DAILY,
    "units row": "date,sales\nYYYY-MM-DD,EUR\n" + BODY,
    "half-empty units row": "date,sales\n,(k€)\n" + BODY,
    "group row": "Details,Values\n" + DAILY,
    "total": DAILY + "Total,24000.5\n",
    "subtotal": DAILY.replace(LINES[7], "Subtotal,8000\n" + LINES[7]),
    "notes below": DAILY + "\nSource: the shop\n(20 rows)\nAll rights reserved\n",
    "code fence": f"```csv\n{DAILY}```\n",
    "markdown": each_line("| {} | {} |").replace("\n", "\n|---|---|\n", 1),
    "files joined end to end": DAILY.replace(LINES[9], "date,sales\n" + LINES[9]),
    "no header": BODY,
    "no header under a title": "Sales\n" + BODY,
    "unnamed time": ",sales\n" + BODY,
    "pandas index": FRAME.to_csv(),
    "rownames": FRAME.set_axis(range(5, 25)).to_csv(index_label="rownames"),
    "r write.table": "date,sales\n" + "".join(f"{i},{line}\n" for i, line in enumerate(LINES, 1)),
    "remarks": each_line('{},{},"one; two,\nthree"'),
    "reversed columns and rows": each_line("{1},{0}", "\n".join(["date,sales", *LINES[::-1]])),
    "bookkeeping columns": table_text(
        id=range(20), date=DAYS, sales=SALES, updated_at=DAYS[::-1], year=[2024] * 20
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_table(layout):
    table = read(LAYOUTS[layout])
    assert_daily(table)
    assert table.options.value == ("column 2" if layout.startswith("no header") else "sales",)


def test_choices_and_omissions_are_reported():
    table = read(LAYOUTS["total"])
    assert said(table.notes, "'date' as the time") and said(table.notes, "'sales' as the value")
    assert said(table.warnings, "row 22: 'Total 24000.5'")


def test_names_match_in_any_case_and_spacing():
    assert_daily(read("\ufeff Order Date ,NET  SALES \n" + BODY, time="order_date", value="net sales"))


def test_header_row_can_be_stated():
    assert read(LAYOUTS["group row"], header_row=1).options.value == ("Values",)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (DAILY + "2024-01-21,1,234.5\n", {}, "Row 22 has 3 fields"),
        (DAILY.replace(".", ","), {}, "Row 2 has 3 fields"),
        (DAILY.replace(LINES[3], LINES[3].replace(",", ',"')), {}, "quoting is broken from row 5"),
        (DAILY + '2024-01-21,"12', {}, "quoting is broken from row 22"),
        (DAILY + "2024-01-2x,5\n", {}, "'2024-01-2x' in 'date', row 22"),
        (DAILY + "tomorrow,5\n", {}, "'tomorrow' in 'date', row 22"),
        (DAILY + ",5\n", {}, "time is empty in 'date', row 22"),
        ("date,sales\nyesterday,5\n" + BODY, {}, "'yesterday' in 'date', row 2"),
        ("Title\n\ndate,sales\n2023-12-31,about 5\n" + BODY, {}, "'about 5' in 'sales', row 4"),
        (DAILY, {"value": "sale"}, "Did you mean 'sales'"),
        (DAILY, {"value": "date", "time": "date"}, "only one of"),
        (each_line("{0},{1},{1}"), {"value": "sales"}, r"'sales \(column 2\)', 'sales \(column 3\)'"),
        (table_text(date=DAYS, a=SALES, b=SALES), {}, "'a', 'b'. Choose with --value, or give --wide"),
        (table_text(ordered=DAYS, shipped=DAYS[::-1], y=SALES), {}, "'ordered', 'shipped'.*--time"),
        (table_text(date=DAYS, y=["5 kg"] * 20), {}, "no column of numbers.*'5 kg'"),
    ],
    ids=range(15),
)
def test_doubtful_tables_are_refused_with_their_cause(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_short_row_is_reported():
    assert said(read(DAILY + "2024-01-21").warnings, "fewer fields than the header, first row 22")


def test_values_that_could_be_years_are_not_time():
    with pytest.raises(NoTimeColumn, match="--start and --freq"):
        read(table_text(drivers=[1687, 1508, 1507, 1685, 1632, 1511], front=range(6)))


def test_an_empty_line_in_a_lone_column_keeps_its_place():
    table = read("y\n1,5\n\n3,5\nNA\n", start="2024-01-01", freq="day")
    np.testing.assert_array_equal(table.frame["y"], [1.5, np.nan, 3.5, np.nan])


def test_wide_table():
    table = read(table_text(date=DAYS, **{"101": SALES, "102": SALES + 1, "new": [""] * 20}), wide=True)
    assert table.keyed and table.keys == ("series",)
    assert {name: rows["y"].iloc[0] for name, rows in table.series()} == {
        "101": SALES[0],
        "102": SALES[0] + 1,
    }
    assert list(table.failures) == ["new"]


def test_wide_table_with_keys():
    table = read("k,date,a,b\nx,2024-01-01,1,2\nz,2024-01-01,3,4\n", id="k", value=["a", "b"])
    assert table.frame.set_index("unique_id")["y"].to_dict() == {"x/a": 1, "x/b": 2, "z/a": 3, "z/b": 4}


@pytest.mark.parametrize("times", ["2021,2022,2023", "Jan 2021,Jan 2022,Jan 2023"])
def test_dates_across_the_top(times):
    table = read(f"Source,A bank\n\ncountry,code,{times}\nPeru,PE,1,2,3\nChad,TD,4,,6\nFiji,FJ,7,8,9\n")
    series = dict(table.series())
    assert list(series) == ["Chad", "Fiji", "Peru"]
    assert series["Peru"]["ds"].dt.year.tolist() == [2021, 2022, 2023]
    np.testing.assert_array_equal(series["Chad"]["y"], [4, np.nan, 6])


def test_keys_stay_text():
    keys = ["007", "7", "NA", "1.10", "1.1", "Total", "#5", "=1+1"]
    table = read(table_text(k=keys, date=["2024-01-01"] * 8, y=range(8)), id="k")
    assert table.frame["unique_id"].tolist() == sorted(keys)


def test_invisible_differences_do_not_split_a_series():
    keys = ["Zürich", " Zürich\xa0", "Zu\u0308rich", "Zürich\0", "\x1b[31mZürich\x1b[0m"]
    assert set(read(table_text(k=keys, date=DAYS[:5], y=range(5)), id="k").frame["k"]) == {"Zürich"}


def test_a_no_break_space_does_not_split_a_series():
    keys = ["New\xa0York", "New York", "San\xa0José"]
    assert set(read(table_text(k=keys, date=DAYS[:3], y=range(3)), id="k").frame["k"]) == set(keys[1:])


def test_joined_keys_never_collide():
    assert len({join_keys(parts) for parts in [("a/b", "c"), ("a", "b/c"), ("a%2Fb", "c")]}) == 3


def test_conventional_columns_need_no_options():
    table = read(table_text(unique_id=["a", "b"] * 10, ds=DAYS, y=SALES, price=SALES))
    assert list(table.frame) == ["unique_id", "ds", "y"]
    assert table.keyed and table.keys == ()


def test_a_key_cannot_shadow_the_tables_own_columns():
    table = read("y,date,sales\na,2024-01-01,5\n", id="y")
    assert table.frame[["y_key", "y"]].to_numpy().tolist() == [["a", 5]]


def test_a_bad_row_fails_only_its_series():
    table = read(
        "k,date,y\na,2024-01-01,1\nb,2024-01-01,oops\nc,2024-02-30,1\n,2024-01-02,1\nd,2024-01-01,2\n", id="k"
    )
    assert table.frame["unique_id"].tolist() == ["a", "d"]
    assert "row 3" in table.failures["b"] and "row 4" in table.failures["c"]
    assert "merged cells" in table.failures["(no key)"]


def test_extra_columns_are_typed_and_named_as_asked():
    text = "date;y;Temp;open;row\n2024-01-01;1;2,5;TRUE;New Year\n2024-01-02;2;;FALSE;\n"
    frame = read(text, extra_columns=["temp", "open", "row", "AU-VIC"]).frame
    assert list(frame) == ["unique_id", "ds", "y", "temp", "open", "row"]
    assert frame.iloc[0, 3:].tolist() == [2.5, True, "New Year"]
    assert frame.iloc[1, 3:].isna().tolist() == [True, False, True]


def test_a_table_of_future_covariates_has_no_value():
    table = read_table(DAILY.encode(), ReadOptions(value="y"), extra_columns=["sales"], needs_value=False)
    assert list(table.frame) == ["unique_id", "ds", "sales"]


def test_the_first_row_of_a_lone_column_is_never_skipped():
    counted = {"start": 1, "freq": 1}
    assert read("Title\n\ny\n\n2\n3\n", **counted).frame["y"].isna().tolist() == [True, False, False]
    with pytest.raises(InputError, match="'closed' in 'y', row 2"):
        read("y\nclosed\n2\n3\n", **counted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,y,\n2024-01-01,1,234\n2024-01-02,999,\n", "one number that its comma has split"),
        (table_text(date=DAYS, sold=["5 kg"] * 20, staff=SALES), "'staff', 'sold'"),
        (table_text(response_time=np.round(SALES * 30), y=SALES), "no time column"),
        (table_text(date=DAYS, y=[""] * 20), "'y' is empty in every row"),
    ],
    ids=range(4),
)
def test_the_wrong_numbers_are_not_taken(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_very_wide_table_keeps_faults_apart():
    columns = {f"s{i}": [f"{i},5"] * 20 for i in range(40)}
    columns["s7"][3] = "oops"
    table = read(table_text(";", date=DAYS, **columns), wide=True)
    assert table.failures.keys() == {"s7"} and "'s7', row 5" in table.failures["s7"]
    assert (table.frame["y"] == table.frame["series"].str[1:].astype(int) + 0.5).all()
