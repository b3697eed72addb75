"""Small files in the shapes of real exports, against the results that are published with them."""

import pandas as pd
import pytest

from tests.pipeline.reading.samples import advised, read, refusal, said
from tests.shared_data import shared_path

ORDERS = {"time": "Placed", "value": "Quantity", "repeats": "sum"}
# The options; each series' rows and sum; the first stamp; and words from the notes.
READ = {
    "year-month.txt": ({"time": ["column 1", "column 2"]}, 96, [5250.0], "2012-01", "as the month"),
    "mixed-periods.csv": ({}, 96, [68048.7], "2015-01", "mix periods"),
    "value-flags.tsv": ({}, 72, [355455, 700491, 1064927], "2017-01", "flags"),
    "week-99.tsv": ({}, 156, [125031, 248961], "2017-01-02", "W99"),
    "less-than-one.csv": ({}, 96, [2066 + 15 * 0.5], "2015-01", "'<1' as 0.5"),
    "comment-header.txt": ({"value": "column 4"}, 100, [38118.65], "2010-03", "-99.99"),
    "station-table.txt": ({"value": "tmax"}, 96, [1322.5], "2012-01", "Provisional"),
    "several-tables.csv": ({"table": 1}, 56, [8800], None, "plain numbers"),
    "hash-orders.csv": (ORDERS, 70, [1032], "2024-03-04", "Summed"),
    "dash-is-zero.csv": ({"zero": "-"}, 120, [18.6], "2012-01", "as zero: 14 cells"),
    "metadata-under-header.csv": ({"wide": True}, 56, [55866.1, 112154.3, 167602.2], "2010-03", "'Freight"),
    "kw-heading.csv": ({}, 504, [212171], "2024-06-03", "'kw' as the value"),
    "term-headings.csv": ({"wide": True}, 120, [197.053, 120.802, 153.115], "2023-01-02", "'10年'"),
    "sunday-week-53.csv": ({}, 260, [233339], "2012-01-02", "start on Sunday"),
    "russian-months.csv": ({}, 60, [298984], "2019-01", "'Месяц' as the time"),
    "wrapped-records.json": ({}, 360, [14406.86], "2025-03-03 00:00Z", "'Average' as the value"),
    "value-pairs.json": ({"id": "shard"}, 360, [14406.86, 28813.72], "2025-03-03 00:00Z", "since 1970"),
    "era-dates.csv": ({"encoding": "cp932"}, 160, [8843.2], "2019-01-07", "as the time"),
}
REFUSED = {
    "half-converted-dates.csv": "two styles, such as '1/13/21' and '2002-01-21'",
    "comment-header.txt": "Choose with --value",
    "station-table.txt": "numbers: 'tmax', 'tmin', 'af', 'rain', 'sun'.",
    "several-tables.csv": "holds 3 tables. Choose one: --table 1",
    "dash-is-zero.csv": "--zero=-",
    "era-dates.csv": "--encoding",
    "meter-day-records.csv": "NEM12",
}


def content_of(name):
    return shared_path(f"cases/{name}").read_bytes()


@pytest.mark.parametrize("name", READ)
def test_the_export_is_read(name):
    options, rows, sums, first, words = READ[name]
    table = read(content_of(name), **options)
    series = table.frame.groupby("unique_id")["y"]
    assert set(series.size()) == {rows} and series.sum().tolist() == pytest.approx(sums)
    assert table.frame["ds"].min() == (pd.Timestamp(first) if first else 0)
    assert said(table.notes, words) and not table.failures


@pytest.mark.parametrize("name", REFUSED)
def test_the_refusal_names_the_cause(name):
    assert REFUSED[name] in refusal(content_of(name))


def test_the_advised_key_separates_the_series():
    content = content_of("key-and-repeats.csv")
    table = read(content, **advised(refusal(content).split(";")[0]))
    assert table.frame.groupby("Series")["y"].mean().round().tolist() == [20, 40, 60]
