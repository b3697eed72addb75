import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from tests.pipeline.reading.samples import DAILY, DAYS, LINES, assert_daily, read, said, table_text

REPEATED = "date,y,temp\n2024-01-02,2,10\n2024-01-01,1,0\n2024-01-02,2,10\n2024-01-02,8,20\n"


def test_exact_copies_count_once():
    table = read(DAILY + "\n".join(LINES))
    assert_daily(table)
    assert said(table.warnings, "20 rows that exactly repeated another, first row 22")


def test_other_repeats_are_averaged_with_a_warning():
    table = read(REPEATED, extra_columns=["temp"])
    assert table.frame[["y", "temp"]].to_numpy().tolist() == [[1, 0], [5, 15]]
    assert said(table.warnings, "row 2 and row 5")


@pytest.mark.parametrize(
    ("rule", "expected"), [("mean", [5]), ("sum", [12]), ("first", [2]), ("last", [8]), ("keep", [2, 2, 8])]
)
def test_rules(rule, expected):
    assert read(REPEATED, value="y", repeats=rule).frame["y"].tolist() == [1, *expected]


def test_last_means_the_last_row_even_if_it_is_a_copy():
    assert read("d,y\n2024-01-01,1\n2024-01-01,2\n2024-01-01,1\n", repeats="last").frame["y"].item() == 1


def test_repeats_can_be_an_error():
    with pytest.raises(InputError, match="row 2 and row 5"):
        read(REPEATED, extra_columns=["temp"], repeats="error")


def test_a_sum_of_missing_values_is_missing():
    table = read("d,y\n2024-01-01,\n2024-01-01,\n2024-01-02,1\n", repeats="sum")
    np.testing.assert_array_equal(table.frame["y"], [np.nan, 1])


@pytest.mark.parametrize("repeats", [None, "sum"])
@pytest.mark.parametrize("freq", ["h", "15min"])
@pytest.mark.parametrize(
    ("zone", "day", "stated"),
    [
        ("Europe/Berlin", "2024-10-26", False),
        ("Australia/Sydney", "2024-04-06", False),
        ("Africa/Cairo", "2024-10-31", True),
    ],
)
def test_the_doubled_hour_is_kept(zone, day, stated, freq, repeats):
    clock = pd.date_range(day, periods=200, freq=freq, tz=zone).tz_localize(None)
    assert clock.has_duplicates
    table = read(
        table_text(t=clock, y=np.arange(200) % 2), timezone=zone if stated else None, repeats=repeats
    )
    assert table.frame["ds"].tolist() == sorted(clock)
    assert not table.warnings


@pytest.mark.parametrize(
    ("stamp", "zone"), [("2024-10-27 14:00", None), ("2024-10-28 02:00", None), ("2024-10-27 02:00", "UTC")]
)
def test_other_doubled_hours_are_averaged(stamp, zone):
    clock = [*pd.date_range("2024-10-26", periods=72, freq="h"), stamp]
    assert len(read(table_text(t=clock, y=range(73)), timezone=zone).frame) == 72


def panel(**keys):
    rows = pd.MultiIndex.from_product([*map(list, keys.values()), DAYS], names=[*keys, "date"]).to_frame(
        index=False
    )
    return rows.assign(sales=np.random.default_rng(1).integers(0, 500, len(rows)))


@pytest.mark.parametrize(
    ("frame", "options", "remedy"),
    [
        (panel(store="abc"), {}, "--id store;"),
        (panel(store="abc").assign(sales=1), {}, "--id store;"),
        (panel(store="ab")[:26], {}, "--id store;"),
        (panel(store_id=[1, 2, 3]), {}, "--id store_id;"),
        (panel(store=[1, 2]).assign(price=np.arange(40) / 7), {"value": "sales"}, "--id store;"),
        (
            panel(store="abc", item="xy").assign(day=lambda f: f.date.dt.day_name()),
            {},
            "--id store --id item;",
        ),
        (panel(store="abc", item="xy"), {"id": "item"}, "--id item --id store;"),
        (panel(hour=range(24)), {"time": "date", "value": "sales"}, "--time date --time hour;"),
    ],
)
def test_hidden_series_name_their_key(frame, options, remedy):
    with pytest.raises(InputError, match=remedy):
        read(frame.to_csv(index=False), **options)


def test_series_can_be_summed_on_request():
    frame = panel(store="abc")
    table = read(frame.to_csv(index=False), repeats="sum")
    assert table.frame["y"].tolist() == frame.groupby("date")["sales"].sum().tolist()
