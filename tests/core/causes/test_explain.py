"""`explain`, on long tables with planted causes."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from str_core import InputError, explain
from str_core.causes import panel
from tests.core.causes.tables import crossed, long
from tests.measure.causes import f1, on_drawn, on_incidents
from tests.shared_data import shared_path

KEYS = crossed((4, 3))
DAYS = pd.date_range("2024-01-01", periods=30)
A1, B2 = (KEYS["a"] == "a1").to_numpy(), (KEYS["b"] == "b2").to_numpy()


def counts(times=DAYS, pattern=1.0, factor=0.5, rows=1, seed=0):
    """The slice a = a1 changes by `factor` in the last `rows`."""
    means = np.full((len(times), len(KEYS)), 1000.0) * pattern
    means[-rows:, A1] *= factor
    return long(KEYS, times, y=np.random.default_rng(seed).poisson(means) * 1.0)


def named(table, start=DAYS[-1], end=None, **options):
    return explain(table, start, end, **{"id": ["a", "b"]} | options)["slice"].tolist()


@pytest.mark.parametrize("count", [1, 2])
def test_planted_slices_are_found(count):
    assert f1(on_drawn(range(70), count)) >= 0.9


@pytest.mark.parametrize("even", [1.0, 0.8])
def test_nothing_is_blamed_for_no_departure_or_an_even_one(even):
    assert sum(bool(found) for found, _ in on_drawn(range(42), 0, even)) <= 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_real_incidents():
    assert f1(on_incidents(shared_path("causes/cases.parquet"))) >= 0.65


@pytest.mark.parametrize(("length", "rows"), [(2, 1), (3, 1), (30, 1), (30, 10), (30, 25)])
def test_the_result_has_the_sums_of_the_window_with_any_history(length, rows):
    table = counts(DAYS[-length:], rows=rows)
    (cause,) = explain(table, DAYS[-rows], DAYS[-1], id=["a", "b"]).to_dict("records")
    assert cause == {
        "slice": {"a": "a1"},
        "observed": table.query("a == 'a1' and ds >= @DAYS[-@rows]")["y"].sum(),
        "expected": pytest.approx(3000 * rows, rel=0.1),
        "share": pytest.approx(1, abs=0.25),
        "kind": "level",
    }


SEASONS = {
    "evenings": (pd.date_range(end="2024-03-05 20:00", periods=80, freq="h"), lambda t: t.hour == 20),
    "a clock change": (
        pd.date_range(end="2024-04-01 20:00", periods=600, freq="h", tz="Europe/Berlin"),
        lambda t: t.hour == 20,
    ),
    "one earlier Saturday": (pd.date_range(end="2024-03-09", periods=10), lambda t: t.day_of_week == 5),
    "Fridays, with no weekends": (pd.bdate_range(end="2024-03-08", periods=40), lambda t: t.day_of_week == 4),
    "Decembers": (pd.date_range(end="2023-12-01", periods=40, freq="MS"), lambda t: t.month == 12),
    "one earlier December": (pd.period_range(end="2023-12", periods=14, freq="M"), lambda t: t.month == 12),
    "Christmas Eve": (pd.date_range(end="2023-12-24", periods=800), lambda t: t.strftime("%m%d") == "1224"),
    "Black Friday": (
        pd.date_range(end="2023-11-24", periods=500),
        lambda t: t.isin(pd.to_datetime(["2022-11-25", "2023-11-24"])),
    ),
}


@pytest.mark.parametrize("name", SEASONS)
def test_a_seasonal_peak_of_one_slice_is_not_blamed(name):
    times, is_peak = SEASONS[name]
    pattern = 1 + 2.0 * np.outer(is_peak(times), B2)
    assert named(counts(times, pattern, factor=1), times[-1]) == []
    assert named(counts(times, pattern), times[-1]) == [{"a": "a1"}]


@pytest.mark.parametrize("times", [DAYS, pd.RangeIndex(10)])
def test_a_growing_slice_is_not_blamed(times):
    pattern = 1 + 0.1 * np.outer(np.arange(len(times)), B2)
    assert named(counts(times, pattern, factor=1), times[-1]) == []
    assert named(counts(times, pattern), times[-1]) == [{"a": "a1"}]


def test_an_earlier_incident_is_not_expected_again():
    assert named(counts(pattern=1 + 5.0 * np.outer(DAYS[-8] == DAYS, B2))) == [{"a": "a1"}]


@pytest.mark.parametrize(
    ("rate", "traffic", "kind"), [(0.4, 1, "rate"), (1, 4, "mix"), (1, 0, "mix"), (1, 1, None)]
)
def test_a_change_of_rate_is_told_from_a_change_of_mix(rate, traffic, kind):
    random = np.random.default_rng(0)
    visits, rates = np.full((30, 12), 5000.0), np.tile(np.where(B2, 0.2, 0.05), (30, 1))
    visits[-1, B2] *= traffic
    rates[-1, B2] *= rate
    visits = random.poisson(visits)
    table = long(KEYS, DAYS, y=random.binomial(visits, rates), visits=visits)
    found = explain(table, DAYS[-1], id=["a", "b"], per="visits")
    assert list(zip(found["slice"], found["kind"], strict=True)) == ([({"b": "b2"}, kind)] if kind else [])
    assert found["share"].between(0.85, 1.15).all()
    if traffic:
        assert np.allclose(found[["observed", "expected"]], [0.2 * rate, 0.2], rtol=0.05)


def test_more_traffic_at_the_usual_rate_is_no_cause():
    table = counts(factor=3).rename(columns={"y": "visits"})
    table["y"] = np.random.default_rng(0).binomial(table["visits"].astype(int), 0.1)
    assert named(table, per="visits") == []


def test_leaves_that_come_and_go():
    table = counts(factor=1)
    is_a1, is_last = table["a"] == "a1", table["ds"] == DAYS[-1]
    assert named(table[~(is_a1 & is_last)]) == named(table[~is_a1 | is_last]) == [{"a": "a1"}]
    assert named(table[~is_a1 | (table["ds"] > DAYS[-4])]) == []
    assert named(table[~is_a1 | (table["ds"] < DAYS[10])]) == []
    assert named(table.assign(y=table["y"].mask(is_a1 & is_last))) == []


def test_absent_rows_of_small_counts_are_zeros():
    keys = crossed((10, 10, 5))
    means = np.full((30, len(keys)), 0.5)
    means[-1, keys["a"] == "a1"] = 3
    table = long(keys, DAYS, y=np.random.default_rng(0).poisson(means)).query("y > 0")
    assert named(table, id=["a", "b", "c"]) == [{"a": "a1"}]
    assert named(table, DAYS[-2], id=["a", "b", "c"]) == []


@pytest.mark.parametrize(
    "change",
    [
        lambda y: y - 1000,
        lambda y: -y,
        lambda y: y * 1e-9,
        lambda y: y * 1e-12,
        lambda y: y * 1e12,
        lambda y: y.round(-2) // 400,
    ],
)
def test_values_of_any_sign_and_size(change):
    table = counts()
    table["y"] = change(table["y"])
    assert named(table) == [{"a": "a1"}]
    assert named(table, DAYS[-2]) == []


def test_rows_of_one_leaf_are_summed_and_a_key_may_be_given_as_text():
    table = counts()
    assert explain(table, DAYS[-1], id="a")["observed"].tolist() == [table["y"][-12:][A1].sum()]


def test_slices_hold_the_tables_own_values():
    table = counts()
    assert named(table.assign(a=table["a"].str[1].astype(int))) == [{"a": 1}]
    assert named(table.astype({"a": "category"})) == [{"a": "a1"}]
    (found,) = named(table.assign(a=table["a"].mask(table["a"] == "a1")))
    assert list(found) == ["a"] and pd.isna(found["a"])


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda table: pytest.importorskip("polars").from_pandas(table),
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.set_index(["ds", "a"]),
        lambda table: table.astype({"ds": str}),
        lambda table: table.assign(ds=table["ds"].dt.date),
        lambda table: table.assign(ds=table["ds"].dt.to_period("D")),
        lambda table: table.assign(ds=table["ds"].dt.tz_localize("Asia/Tokyo")),
        lambda table: table.convert_dtypes(),
        lambda table: table.set_index("a", drop=False),
        lambda table: table.assign(b=table["b"].str[1].astype(int).astype("int64[pyarrow]")),
    ],
)
def test_every_form_of_table_gives_the_same(convert):
    found, plain = (explain(table, "2024-01-30", id=["a", "b"]) for table in (convert(counts()), counts()))
    pd.testing.assert_frame_equal(found, plain)


def test_a_date_covers_its_day_and_later_rows_are_ignored():
    table = counts(pd.date_range("2024-01-01", periods=120, freq="h"), rows=48)
    (observed,) = explain(table, "2024-01-04 00:00", "2024-01-04", id=["a", "b"])["observed"]
    assert observed == table["y"][(table["a"] == "a1") & (table["ds"].dt.day == 4)].sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": []}, "Name the key columns"),
        ({"id": ["a", "bb"]}, "'bb' is not in the data"),
        ({"per": "y"}, "named twice"),
        ({"per": "debt"}, "negative"),
        ({"per": "nothing"}, "No row before `start` has a rate"),
        ({"id": "total"}, "marks a total"),
        ({"id": "a", "value": "b"}, "not a number"),
        ({"start": DAYS[0]}, "No row before `start`"),
        ({"start": "2025-01-01"}, "There is no row at 2025-01-01"),
        ({"end": DAYS[3]}, "There is no row from"),
        ({"start": 29}, "The times are dates"),
        ({"start": "2024-01-30T00:00Z"}, "no time zone"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        named(counts().assign(debt=-1, nothing=0, total="(all)"), **options)


def test_the_size_is_limited(monkeypatch):
    monkeypatch.setattr(panel, "MOST_CELLS", 100)
    with pytest.raises(InputError, match="less history or fewer keys"):
        named(counts())


def test_a_slice_whose_rows_vanish_is_blamed_the_second_time_too():
    table = counts(factor=1.0)
    assert named(table[~((table["a"] == "a1") & table["ds"].isin(DAYS[[12, -1]]))]) == [{"a": "a1"}]


def test_a_slice_that_began_late_is_blamed_when_its_rows_vanish():
    table = counts(factor=1.0)
    assert named(table[(table["a"] != "a1") | table["ds"].between(DAYS[10], DAYS[-2])]) == [{"a": "a1"}]


def test_it_says_why_sums_with_a_missing_row_leave_nothing_to_compare():
    table = counts()
    with pytest.raises(InputError, match="only if all of them have one"):
        named(table.assign(y=table["y"].mask(table["b"] == "b2")), id="a")
