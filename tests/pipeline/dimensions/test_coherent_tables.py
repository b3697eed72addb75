"""With totals, the published forecasts and adjusted series add up."""

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from str_core import decompose_many
from str_core.dimensions import coherent
from str_pipeline.fleet.compute import open_compute
from str_pipeline.storage.published import listing
from tests.pipeline.dimensions.shop import SOURCE, is_in, orders, scaled, until
from tests.tiers import exhaustive

TOTAL, PARTS = "(all)/(all)", ["DE/android", "DE/web", "FR/android", "FR/web"]
OUTPUT = {"path": "out", "layout": "incremental"}


@pytest.fixture
def run(pipeline):
    def run(table, **settings):
        pipeline.configure(**{"source": SOURCE, "totals": True, "forecast": {"horizon": 7}} | settings)
        pipeline.feed(table)
        pipeline.run()

    return run


def wide(table, column):
    return table.pivot(index="ds", columns="unique_id", values=column)


def assert_adds_up(table, column):
    cells = wide(table, column).dropna(subset=TOTAL)
    np.testing.assert_allclose(cells[TOTAL], cells.filter(PARTS).sum(axis=1), rtol=1e-11)
    np.testing.assert_allclose(cells["(all)/web"], cells.filter(PARTS[1::2]).sum(axis=1), rtol=1e-11)


def assert_coherent(pipeline):
    past, ahead = pipeline.table("components"), pipeline.table("forecasts")
    for table, column, whole in ((past, "adjusted", "y"), (ahead, "forecast", "forecast")):
        assert_adds_up(table, column)
        np.testing.assert_allclose(table[["trend", "seasonal_week", "remainder"]].sum(axis=1), table[whole])
    np.testing.assert_allclose(past["y"] - past["seasonal_week"], past["adjusted"])


def test_all_tables_add_up_and_follow_a_change_in_one_part(run, pipeline):
    run(orders())
    assert_coherent(pipeline)
    before = wide(pipeline.table("forecasts"), "forecast")
    run(scaled(orders(), 1.2, 50, country="DE", platform="web"))
    assert_coherent(pipeline)
    after, history = wide(pipeline.table("forecasts"), "forecast"), pipeline.table("forecast_history")
    assert not after["FR/android"].equals(before["FR/android"])
    pd.testing.assert_frame_equal(
        wide(history.drop_duplicates(["unique_id", "ds"], keep="last"), "forecast"), after
    )


def test_parts_of_the_table_are_kept_while_their_numbers_stay(run, pipeline):
    table, settings = (
        orders(rows=203),
        {"source": SOURCE | {"incremental": {"lookback": "2d"}}, "output": OUTPUT},
    )
    files = []
    for count in (200, 201, 202):
        run(until(table, count), **settings)
        assert_coherent(pipeline)
        files.append(
            {file.path for file in listing(pipeline.store, pipeline.store.latest(), "components").files}
        )
    # The second run is the first to store the settled rows apart.
    assert len(files[1] & files[2]) == 2
    assert len(files[2] - files[1]) == 1


def test_a_part_that_has_ended_has_no_forecast_and_adds_nothing(run, pipeline):
    table = orders()
    run(table[~is_in(table, 52, country="FR", platform="web")], forecast={"horizon": 28})
    assert_coherent(pipeline)
    ahead = wide(pipeline.table("forecasts"), "forecast")
    assert "FR/web" not in ahead
    assert ahead[TOTAL].mean() == pytest.approx(1200, rel=0.03)


@pytest.mark.parametrize("absent", [(68, None), (0, 68)], ids=["late", "too new to fit"])
def test_a_part_without_a_forecast_does_not_distort_the_others(run, pipeline, absent):
    table = orders()
    run(table[~is_in(table, *absent, country="FR", platform="web")], checks={"max_failed_share": 0.5})
    ahead = wide(pipeline.table("forecasts"), "forecast").dropna(subset=TOTAL)
    np.testing.assert_allclose(ahead[PARTS[:3]].mean(), 400, rtol=0.04)
    assert ahead[TOTAL].mean() > (1550 if absent[0] else 1170)


def test_given_bounds_are_those_of_the_parts_and_do_not_cap_a_total(run, pipeline):
    run(orders(), totals=[[]], model={"bounds": [0, 700]})
    ahead = wide(pipeline.table("forecasts"), "forecast")
    np.testing.assert_allclose(ahead[PARTS].mean(), 400, rtol=0.04)
    np.testing.assert_allclose(ahead[TOTAL], ahead[PARTS].sum(axis=1))


def test_under_a_transform_the_original_scale_adds_up(run, pipeline):
    run(orders(), model={"transform": "boxcox"})
    assert_adds_up(pipeline.table("forecasts"), "forecast")
    run(orders(), model={"transform": "log"})
    assert_adds_up(pipeline.table("components").eval("adjusted = exp(adjusted)"), "adjusted")


@pytest.mark.slow
@pytest.mark.parametrize("zone", ["Asia/Tokyo", *exhaustive(None)])
def test_rates_add_up_by_their_denominators(run, pipeline, zone):
    table = orders(rows=202)
    table["ds"] = table["ds"].dt.tz_localize(zone)
    table.loc[is_in(table, 0, country="DE"), "visits"] *= 3
    table.loc[is_in(table, 100, 101, platform="web", country="FR"), ["orders", "visits"]] = 0
    table = table[~is_in(table, 150, country="FR", platform="android")]
    source = SOURCE | {"per": "visits", "incremental": {"lookback": "2d"}}
    for count in (200, 201, 202):
        run(until(table, count), source=source, output=OUTPUT)
        past, ahead = pipeline.table("components"), pipeline.table("forecasts")
        assert_adds_up(past.eval("orders = adjusted * per"), "orders")
        assert_adds_up(ahead.eval("orders = forecast * per"), "orders")
    own = decompose_many(table, SOURCE["id"], value="orders", per="visits", totals=True).forecast(7)
    own["unique_id"] = own["country"] + "/" + own["platform"]
    for column in ("per", "forecast"):
        np.testing.assert_allclose(wide(ahead, column)[PARTS[0]], wide(own, column)[PARTS[0]], rtol=0.02)


@pytest.mark.slow
def test_dask_publishes_the_same_numbers(run, pipeline):
    run(orders())
    alone = {name: pipeline.table(name) for name in ("components", "forecasts")}
    pipeline.configure(output={"path": "other"})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        open_compute("dask", address=cluster.scheduler_address) as dask,
    ):
        pipeline.run(dask)
    for name, table in alone.items():
        pd.testing.assert_frame_equal(pipeline.table(name), table)


def test_accuracy_scores_the_forecasts_that_were_published(run, pipeline):
    table = orders(rows=71)
    run(until(table, 70))
    published = wide(pipeline.table("forecasts"), "forecast").iloc[0]
    run(table)
    observed = wide(pipeline.table("components"), "y").iloc[-1]
    scored = pipeline.table("accuracy").query("horizon == 1").set_index("unique_id")
    np.testing.assert_allclose(scored["bias"], (published - observed)[scored.index], rtol=1e-9)
    assert len(scored) == 9


def test_a_run_reconciles_once(run, monkeypatch):
    calls = []
    for name in ("reconciled_forecasts", "adjustments"):
        monkeypatch.setattr(coherent, name, noting(calls, getattr(coherent, name)))
    run(orders(), totals=[[]])
    assert calls == ["reconciled_forecasts", "adjustments"]


def noting(calls, function):
    return lambda *given, **more: calls.append(function.__name__) or function(*given, **more)
