"""Parquet files that expand, and the rows that are left out before a watermark."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from str_core import InputError
from str_pipeline.reading import ReadOptions, read_table
from str_pipeline.reading.notes import Notes
from str_pipeline.reading.pieces import read_pieces
from tests.memory import at_most_two_more_gigabytes

DAYS = pd.date_range("2024-01-01", periods=100)
NAMED = ReadOptions(time="ds", value="y")


def parquet(ds=DAYS, unused=None, **options):
    table = pa.table({"ds": ds, "y": np.arange(len(ds))} | ({} if unused is None else {"note": unused}))
    pq.write_table(table, file := io.BytesIO(), compression="zstd", **options)
    return file.getvalue()


def values_from(since, content, options=NAMED):
    pieces = read_pieces([("file", io.BytesIO(content))], options, (), Notes(), pd.Timestamp(since))
    return [int(value) for _, cells in pieces for value in cells.frame["y"]]


def test_a_tiny_file_that_expands_to_ten_gigabytes_is_refused():
    repeated = pa.DictionaryArray.from_arrays([0] * 1000, ["x" * 10**7])
    content = parquet(DAYS.repeat(10), repeated, store_schema=False)
    assert len(content) < 10_000
    for read in (lambda: read_table(content, NAMED), lambda: values_from("2024-02-01", content)):
        with at_most_two_more_gigabytes(), pytest.raises(InputError, match=r"expands.* column 'note'"):
            read()


@pytest.mark.parametrize(
    ("cell", "kind", "options"),
    [
        ("x" * 2000, pa.string(), {}),
        ("x" * 2000, pa.string(), {"row_group_size": 10}),
        ("x" * 2000, pa.large_string(), {"use_dictionary": False}),
        ("x" * 2000, pa.string(), {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}),
        (b"x" * 2000, pa.binary(2000), {}),
        ([0] * 250, pa.list_(pa.int64()), {}),
        ([{"n": 1, "text": "x" * 2000}], None, {}),
        ([("key", "x" * 2000)], pa.map_(pa.string(), pa.string()), {}),
    ],
    ids=["dictionary", "groups", "plain", "prefixes", "fixed", "list", "records", "map"],
)
def test_every_way_to_expand_is_measured(monkeypatch, cell, kind, options):
    content = parquet(unused=pa.array([cell] * 100, kind), **options)
    monkeypatch.setattr("str_pipeline.reading.limits.MAX_BYTES", 220_000)
    assert len(read_table(content, NAMED).frame) == 100
    monkeypatch.setattr("str_pipeline.reading.limits.MAX_BYTES", 190_000)
    with pytest.raises(InputError, match=r"expands.* column 'note"):
        read_table(content, NAMED)


@pytest.mark.parametrize("rows_in_a_group", [7, 100])
@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%Y-%d-%m"])
def test_a_time_format_loses_no_new_rows(pattern, rows_in_a_group):
    days = pd.date_range("2024-01-01", "2024-06-03")
    content = parquet(days.strftime(pattern), row_group_size=rows_in_a_group)
    found = values_from("2024-06-01", content, NAMED.model_copy(update={"time_format": pattern}))
    assert found[-3:] == [152, 153, 154]


@pytest.mark.parametrize("rows_in_a_group", [7, 100])
def test_text_that_is_not_an_iso_date_is_never_taken_for_old(rows_in_a_group):
    stamps = [*DAYS[:98].strftime("%Y-%m-%d"), "08 Apr 2024", "09 Apr 2024"]
    assert values_from("2024-04-08", parquet(stamps, row_group_size=rows_in_a_group)) == [97, 98, 99]


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="older Arrow cannot write views")
@pytest.mark.parametrize(
    ("cell", "kind"),
    [
        ("a", pa.string_view()),
        (b"a", pa.binary_view()),
        (["a"], pa.list_(pa.string_view())),
        ({"text": "a"}, pa.struct({"text": pa.string_view()})),
        ([("key", "a")], pa.map_(pa.string_view(), pa.string_view())),
    ],
)
def test_views_are_filtered_like_other_text(cell, kind):
    stamps = pa.array(list(DAYS.strftime("%Y-%m-%d")), pa.string_view())
    content = parquet(stamps, pa.array([cell] * 100, kind))
    assert len(read_table(content, NAMED).frame) == 100
    assert values_from("2024-04-08", content) == [97, 98, 99]
