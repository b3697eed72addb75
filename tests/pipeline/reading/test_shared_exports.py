"""Small files in the shapes of real exports, against the results that are published with them."""

import pandas as pd
import pytest

from tests.pipeline.reading.samples import advised, read, refusal, said
from tests.shared_data import shared_path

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
}
REFUSED = {
    "half-converted-dates.csv": "two styles, such as '1/13/21' and '2002-01-21'",
    "comment-header.txt": "Choose with --value",
    "station-table.txt": "numbers: 'tmax', 'tmin', 'af', 'rain', 'sun'.",
    "several-tables.csv": "holds 3 tables. Choose one: --table 1",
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
