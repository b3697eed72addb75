import bz2
import datetime
import gzip
import io
import lzma
import zipfile
from decimal import Decimal
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.reading import (
    ReadOptions,
    in_pipeline_terms,
    limits,
    read_many,
    read_table,
    table_from_frame,
)
from tests.pipeline.reading.samples import (
    BODY,
    DAILY,
    DAYS,
    FRAME,
    LINES,
    SALES,
    assert_daily,
    read,
    refusal,
    said,
)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


ROWS = [["date", "sales"], *([day.date(), value] for day, value in zip(DAYS, SALES, strict=True))]
SAVED = {
    "gzip": lambda: gzip.compress(DAILY.encode()),
    "bzip2": lambda: bz2.compress(DAILY.encode()),
    "bzip2 at its fastest": lambda: bz2.compress(DAILY.encode(), 1),
    "xz": lambda: lzma.compress(DAILY.encode()),
    "zip": lambda: zipped({"a.csv": DAILY, "__MACOSX/._a.csv": "x"}),
    "parquet": FRAME.to_parquet,
    "parquet with the time as index": FRAME.set_index("date").to_parquet,
    "parquet with an unnamed index": FRAME.set_index("date").rename_axis(None).to_parquet,
    "parquet of dates and decimals": FRAME.assign(
        date=DAYS.date, sales=[Decimal(str(v)) for v in SALES]
    ).to_parquet,
    "json lines": lambda: FRAME.to_json(orient="records", lines=True, date_format="iso"),
    "json lines in a code fence": lambda: (
        "```json\n// Sales\n" + FRAME.to_json(orient="records", lines=True, date_format="iso") + "```"
    ),
    "json array": lambda: FRAME.to_json(orient="records", date_format="iso", indent=2),
    "nested json": lambda: "".join('{"date":"%s","m":{"sales":%s}}\n' % tuple(x.split(",")) for x in LINES),  # noqa: UP031
    "xlsx": lambda: workbook(Data=ROWS),
    "xlsx with a cover, a margin and a total": lambda: workbook(
        About=[["Sales report"]],
        Data=[[None, "Sales"], [], *([None, *row] for row in ROWS), [None, "Total", 5]],
    ),
    "xls": (Path(__file__).parent / "daily.xls").read_bytes,
}


@pytest.mark.parametrize("kind", SAVED)
def test_format_is_told_from_content(kind):
    assert_daily(read(SAVED[kind]()))


@pytest.mark.parametrize("stated", [None, "cp1252"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_settles_the_encoding(encoding, stated):
    text = "\ufeffKöln €,date,sales\n" + "".join(f"São Paulo,{line}\n" for line in LINES)
    table = read(text.encode(encoding), id="Köln €", encoding=stated)
    assert_daily(table)
    assert set(table.frame["unique_id"]) == {"São Paulo"} and not table.warnings


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Sète"),
        ("cp1251", "Магазин на Невском проспекте"),
        ("cp932", "東京のおみせ本店"),
        ("utf-16-le", "Sète"),
        ("utf-16-be", "Paris"),
    ],
)
def test_other_encodings_are_asked_for_and_never_guessed(encoding, name):
    content = ("shop,date,sales\n" + "".join(f"{name},{line}\n" for line in LINES)).encode(encoding)
    assert "--encoding cp1252 for Excel's CSV" in refusal(content, id="shop")
    table = read(content, id="shop", encoding=encoding)
    assert_daily(table)
    assert set(table.frame["shop"]) == {name}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {}, "empty"),
        (b"date,sales\n", {}, "no data rows"),
        (gzip.compress(DAILY.encode())[:-20], {}, "gzip file is damaged"),
        (b"PAR1" + bytes(50), {}, "Parquet file is damaged"),
        (b"%PDF-1.7", {}, "a PDF"),
        (bytes(range(128)), {}, "not text"),
        (b'{"ds": "2024-01-01", "y": 1,}', {}, "Line 1 is not valid JSON"),
        (b"100,NEM12,202401010000,A,B\n200,N000000001,E1\n300,20240101,0.5,0.6\n", {}, "NEM12"),
        (b"<!DOCTYPE html><title>Sign in</title>", {}, "web page"),
        (b'{"ds": "2024-01-01", "y": 1}\n{"ds": ', {}, "Line 2 is not valid JSON"),
        (zipped({"a.csv": DAILY, "b.csv": DAILY}), {}, "'a.csv', 'b.csv'"),
        (DAILY, {"encoding": "klingon"}, "not known"),
        (b"caf\xe9,b\n", {"encoding": "utf-8"}, "not valid utf-8"),
        (DAILY, {"separator": "::"}, "one ASCII character"),
        (DAILY, {"timezone": "Mars/Olympus"}, "not known"),
    ],
    ids=range(15),
)
def test_unreadable_content_names_its_cause(content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_several_sheets_need_a_choice():
    content = workbook(North=ROWS[:10], South=ROWS)
    with pytest.raises(InputError, match=r"'North', 'South'.*--sheet"):
        read(content)
    assert_daily(read(content, sheet="south"))


def test_a_workbooks_number_is_never_taken_for_thousands():
    rows = [
        ["date", "y"],
        *([day.date(), value] for day, value in zip(DAYS, [1.234] * 6 + [987], strict=False)),
    ]
    assert read(workbook(Data=rows)).frame["y"].tolist() == [1.234] * 6 + [987]


def test_a_workbooks_date_and_clock_columns():
    rows = [
        ["Date", "Time", "kWh"],
        *([datetime.date(2024, 1, 1), datetime.time(h, 30), h] for h in range(9)),
    ]
    assert read(workbook(Data=rows)).frame["ds"].iloc[-1] == pd.Timestamp("2024-01-01 08:30")


def test_path_and_binary_file(tmp_path):
    path = tmp_path / "sales (copy 2).xlsx"
    with pytest.raises(InputError, match=r"copy 2.*Cannot read"):
        read_table(path, ReadOptions())
    path.write_text(DAILY)
    assert_daily(read_table(path, ReadOptions()))
    assert_daily(read_table(io.BytesIO(DAILY.encode()), ReadOptions()))


def test_many_files_may_overlap_and_differ_in_format():
    files = [
        ("a.csv", ("Date;Sales\n" + "\n".join(LINES[:12]).replace(",", ";")).encode()),
        ("b.parquet", FRAME[10:].to_parquet()),
        ("c.csv", b"date,sales\n"),
    ]
    table = read_many(files, ReadOptions())
    assert_daily(table)
    assert said(table.warnings, "c.csv: There are no data rows")
    assert said(table.warnings, "row 1 of b.parquet")


def test_one_file_settles_the_date_order_of_another():
    files = [("a", b"d,y\n01/02/2024,1\n02/02/2024,2\n"), ("b", b"d,y\n13/02/2024,3\n")]
    assert read_many(files, ReadOptions()).frame["ds"].dt.month.tolist() == [2, 2, 2]


def test_a_file_that_lacks_a_needed_column_is_named():
    files = [("a.csv", DAILY.encode()), ("b.csv", ("date,cost\n" + BODY).encode())]
    with pytest.raises(InputError, match=r"b\.csv has no column 'sales'"):
        read_many(files, ReadOptions(value="sales"))


def test_a_frame_keeps_its_zone_and_is_not_changed():
    stamps = pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"at": stamps, "n": pd.array([1, None, *range(6)], dtype="Int64"), "k": 7})
    before = frame.copy()
    table = table_from_frame(frame, ReadOptions(id="k"))
    assert table.frame["ds"].tolist() == stamps.tolist()
    assert str(table.frame["ds"].dt.tz) == "Europe/Berlin"
    assert table.frame["y"].isna().tolist() == [False, True, *[False] * 6]
    assert set(table.frame["k"]) == {"7"}
    pd.testing.assert_frame_equal(frame, before)


def test_a_frame_of_periods():
    frame = pd.DataFrame({"y": [1.0, 2.0]}, index=pd.period_range("2020Q3", periods=2, freq="Q"))
    assert table_from_frame(frame, ReadOptions()).frame["ds"].dt.month.tolist() == [7, 10]


@pytest.mark.parametrize("kind", ["gzip", "zip", "xlsx"])
def test_compressed_content_is_refused_at_the_size_limit(kind, monkeypatch):
    content = SAVED[kind]()
    monkeypatch.setattr(limits, "MAX_BYTES", len(content) + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read(content)


@pytest.mark.parametrize("kind", ["gzip", "parquet", "json lines", "xlsx"])
def test_row_limit(kind, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="rows; the limit is 10"):
        read(SAVED[kind]())


def test_series_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SERIES", 10)
    with pytest.raises(InputError, match="20 series; the limit is 10"):
        read("k,date,y\n" + "".join(f"k{i},{line}\n" for i, line in enumerate(LINES)), id="k")


def test_one_very_long_row_is_refused_before_the_grid_is_made():
    with pytest.raises(InputError, match="cells; the limit"):
        read(DAILY + BODY * 500 + "," * 40_000 + "1\n")


def test_messages_in_the_terms_of_a_pipeline_file():
    assert in_pipeline_terms("Give --time-format or --id k") == "Give source.time_format or source.id k"
