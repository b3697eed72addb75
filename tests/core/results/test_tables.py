"""Tables of other libraries, and tables of several series."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import str_core as s
from tests.core.planted import planted


def one(seed=0, rows=60):
    frame = planted(seed, "monthly")[0][:rows].rename_axis("ds").reset_index(name="y")
    frame["x"] = np.random.default_rng([seed, 5]).normal(size=rows)
    return frame.assign(y=frame["y"] + 2 * frame["x"])


def many():
    parts = {"north": one(0), "tiny": one(1, 2), "south": one(2, 48)}
    parts["north"].loc[30, "y"] += 25
    return pd.concat([rows.assign(unique_id=name) for name, rows in parts.items()]).sort_values(
        "ds", kind="stable"
    )


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


CONVERSIONS = {
    "arrow": pa.Table.from_pandas,
    "arrow stream": lambda frame: pa.Table.from_pandas(frame).to_reader(),
    "polars": polars,
    "polars dates": lambda frame: polars(frame.assign(ds=frame["ds"].dt.date)),
    "lazy polars": lambda frame: polars(frame).lazy(),
}


@pytest.mark.parametrize("convert", CONVERSIONS.values(), ids=CONVERSIONS)
def test_other_tables_give_what_pandas_gives(convert):
    past, future = one()[:-4], one()[-4:]

    def results(given):
        fit, monitor = s.decompose(given(past), covariates=["x"]), s.Monitor(given(past), covariates=["x"])
        scores = [fit.score(given(future)), monitor.update(given(future))]
        backtest = s.backtest(given(past), 2, origins=1).forecasts["forecast"]
        return [
            fit.to_frame(),
            fit.forecast(4, given(future)),
            backtest,
            *(part["expected"] for part in scores),
        ]

    for found, expected in zip(results(convert), results(lambda frame: frame), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_bare_column_is_an_array_with_nulls_as_gaps():
    values = one()["y"].mask(lambda y: y.index == 7)
    fit = s.decompose(pa.array(values, from_pandas=True), periods=[12])
    np.testing.assert_allclose(fit.trend, s.decompose(values, periods=[12]).trend)


def test_several_series_passed_as_one_are_named():
    with pytest.warns(s.STRWarning) as caught:
        fit = s.decompose(many().assign(open=True, row=range(110)))
    assert "told apart by 'unique_id'" in str(caught[0].message)
    assert "use decompose_many() with an `id` column that tells all apart" in fit.warnings[0]


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_panel_that_needs_two_keys_is_not_merged_silently(workers):
    panel = pd.concat([one(seed).assign(route=seed // 2, cabin="AB"[seed % 2]) for seed in range(4)])
    with pytest.warns(s.STRWarning, match="2 of 2 series seem to hold several.* by 'cabin'"):
        s.decompose_many(panel, id="route", workers=workers)
    assert list(s.decompose_many(panel, id=["route", "cabin"])) == [(0, "A"), (0, "B"), (1, "A"), (1, "B")]


@pytest.mark.parametrize("layout", ["%Y%m%d", "%Y%m"])
def test_dates_that_are_given_as_numbers_are_warned_of(layout):
    frame = one()
    frame = frame.assign(ds=frame["ds"].dt.strftime(layout).astype(int), unique_id="a")
    with pytest.warns(s.STRWarning, match=f"look like dates.*format='{layout}'"):
        s.decompose(frame, time="ds", value="y")
    with pytest.warns(s.STRWarning, match="look like dates"):
        s.decompose_many(frame)


@pytest.mark.parametrize("first", [1950, 200_001, 200_090, 20_000_101])
def test_years_and_counters_are_not_taken_for_dates(first):
    fit = s.decompose(one().assign(ds=first + np.arange(60)), time="ds", value="y")
    assert "look like dates" not in " ".join(fit.warnings)


def test_repeated_measurements_and_modelled_labels_are_not_taken_for_several_series():
    twice = pd.concat([one(0).assign(side="left"), one(1).assign(side="right")])
    for fit in (s.decompose(twice.drop(columns="side")), s.decompose(twice, covariates=["side"])):
        assert not any("several series" in text for text in fit.warnings)


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_many_fits_equal_single_ones_and_a_failure_costs_only_its_series(workers):
    frame = many()
    with pytest.warns(s.STRWarning, match="1 of 3 series could not be fitted. The first, 'tiny'"):
        fits = s.decompose_many(frame, workers=workers, covariates=["x"], robust=True)
    assert fits.status[["unique_id", "status", "rows"]].to_numpy().tolist() == [
        ["north", "ok", 60],
        ["tiny", "failed", 0],
        ["south", "ok", 48],
    ]
    future = pd.DataFrame({"unique_id": ["south", "north"] * 2, "x": [1.0, 2, 3, 4]})
    tables = [table.set_index(["unique_id", "ds"]) for table in (fits.to_frame(), fits.forecast(2, future))]
    for name in fits:
        alone = s.decompose(frame[frame["unique_id"] == name], covariates=["x"], robust=True)
        np.testing.assert_allclose(tables[0].loc[name], alone.to_frame(), atol=1e-6)
        np.testing.assert_allclose(
            tables[1].loc[name], alone.forecast(2, future[future["unique_id"] == name]), atol=1e-6
        )
    assert fits.anomalies().iloc[0][["unique_id", "start"]].tolist() == ["north", one()["ds"][30]]
    with pytest.raises(KeyError, match="could not be fitted: A decomposition needs"):
        fits["tiny"]
    with pytest.raises(s.InputError, match="For the series 'north': The forecast needs future values"):
        fits.forecast(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"id": "unique"}, "Did you mean 'unique_id'"),
        ({"value": "sales"}, "3 of 3 series could not be fitted.*'sales' is not in the data"),
        ({"workers": 0}, "`workers` must be"),
        ({"robustly": True}, "no option 'robustly'"),
    ],
)
def test_bad_arguments_for_many_are_refused(arguments, message):
    with pytest.raises(s.InputError, match=message):
        s.decompose_many(many(), **arguments)


@pytest.mark.filterwarnings("ignore")
def test_a_series_of_tiny_values_does_not_cost_the_others_their_events():
    north = many().query("unique_id == 'north'")
    fits = s.decompose_many(
        pd.concat([north.assign(unique_id="dust", y=north["y"] * 1e-160), north]), robust=True
    )
    events = fits.anomalies().query("unique_id == 'north'")
    assert list(events["start"]) == list(fits["north"].anomalies()["start"]) != []


def test_a_series_whose_arithmetic_fails_is_left_out_by_name(monkeypatch):
    def overflowing(**settings):
        raise OverflowError("too large")

    fits = s.decompose_many(many().query("unique_id != 'tiny'"), robust=True)
    monkeypatch.setattr(fits["south"], "anomalies", overflowing)
    with pytest.warns(s.STRWarning, match="1 of 2 series are left out. The first, 'south': OverflowError"):
        assert set(fits.anomalies()["unique_id"]) == {"north"}
    monkeypatch.setattr(fits["north"], "anomalies", overflowing)
    with pytest.raises(s.InputError, match="2 of 2 series"):
        fits.anomalies()


def test_a_dict_of_future_columns_is_split_by_its_id_like_a_frame():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {"unique_id": ["a", "b"] * 30, "ds": np.arange(60) // 2, "x": random.normal(size=60)}
    )
    fits = s.decompose_many(table.assign(y=random.normal(5 * table["x"])), covariates=["x"])
    future = {"unique_id": ["a", "b"], "x": [1.0, -1.0]}
    pd.testing.assert_frame_equal(fits.forecast(1, future), fits.forecast(1, pd.DataFrame(future)))


def test_times_in_the_index_reach_the_long_tables():
    days = pd.date_range("2024", periods=30)
    table = pd.DataFrame({"unique_id": ["a"] * 30 + ["b"] * 30, "y": np.arange(60.0) % 9}, days.append(days))
    fits = s.decompose_many(table, time=None)
    assert list(fits.to_frame()["index"]) == list(table.index)
    assert list(fits.forecast(1)["index"]) == [pd.Timestamp("2024-01-31")] * 2


def test_editing_one_table_s_labels_leaves_the_next_table_alone():
    fit = s.Model([s.Trend(name="own label")]).fit(np.arange(30.0) % 9)
    with pd.option_context("future.infer_string", False):
        s.data.tables._labels.cache_clear()
        np.asarray(fit.to_frame().columns)[1] = "edited"
        assert list(fit.to_frame())[1] == "trend"
    s.data.tables._labels.cache_clear()
