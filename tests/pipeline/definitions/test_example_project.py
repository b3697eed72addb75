"""Dagster's DuckDB I/O manager needs pandas 2, so `.ci/check-install lowest` is where this runs."""

import dagster as dg
import pytest

from tests.pipeline.harness import REPOSITORY


def test_the_warehouse_example_runs_from_raw_orders_to_staffing(tmp_path, monkeypatch):
    pytest.importorskip("dagster_duckdb_pandas")
    import duckdb

    monkeypatch.setenv("WAREHOUSE_DATA", str(tmp_path))
    monkeypatch.syspath_prepend(REPOSITORY / "examples/warehouse")
    from warehouse.definitions import defs

    definitions = defs()
    sensor = definitions.resolve_sensor_def("demand_source_changed")
    assert sensor.default_status == dg.DefaultSensorStatus.STOPPED
    with dg.DagsterInstance.ephemeral() as instance:
        for days in (42, 43):
            config = {"ops": {"raw__orders": {"config": {"days": days}}}}
            result = definitions.resolve_job_def("__ASSET_JOB").execute_in_process(config, instance=instance)
    shown = {
        event.asset_key.path[-1]: event.materialization.metadata
        for event in result.get_asset_materialization_events()
    }
    assert shown["components"]["dagster/row_count"].value == 3 * 43 * 24
    newest = shown["anomalies"]["newest_events"].records[0].data
    assert (newest["unique_id"], newest["start"], newest["direction"]) == (
        "station",
        "2024-02-12 20:00:00",
        "down",
    )
    with duckdb.connect(tmp_path / "warehouse.duckdb") as connection:
        count, first, fewest = connection.sql(
            "SELECT count(*), min(ds), min(people) FROM planning.staffing"
        ).fetchall()[0]
    assert (count, str(first)) == (3 * 24, "2024-02-13 00:00:00") and fewest >= 1
