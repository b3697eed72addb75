"""What earlier releases stored must keep working.

When the format version goes up, add its folders with `python -m tests.pipeline.storage.test_stored_state`.
Never regenerate an example of a format that has been released. Those of format 1 were written by release 0.1,
and those of format 2 by release 0.2.
"""

import contextlib
import io
import json
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import str_core
from str_pipeline.alerting.ledger import Ledger
from str_pipeline.alerting.outbox import Outbox
from str_pipeline.definitions.changes import Version
from str_pipeline.outputs import load_fit, read_kept_rows, read_output
from str_pipeline.storage.formats import FORMAT_VERSION, digest, from_stream
from str_pipeline.storage.published import listings
from str_pipeline.storage.records import CELLS
from str_pipeline.storage.sql_output import TABLES, mirror_latest
from str_pipeline.storage.state import State
from tests.pipeline.cli.shell import strd
from tests.pipeline.harness import Pipeline, Webhook, daily_fleet, plant

STORED = Path(__file__).parents[1] / "stored"
SETTINGS = {"alerts": {"webhook": "${HOOK}"}, "forecast": {"horizon": 2}, "search": {"refit_after": "7d"}}
INCREMENTAL = {
    "source": {"path": "shops.csv", "id": "shop", "incremental": {"lookback": "2d"}},
    "output": {"path": "out", "layout": "incremental"},
}
SQL = {"url": "sqlite:///shops.db"}
# For each dump of SQL tables, the stored pipeline that it mirrors and that pipeline's settings.
MIRRORED = {
    "format-1-tables.sql": ("format-1", {"output": {"path": "out", "sql": SQL}}),
    "format-2-tables.sql": (
        "format-2-incremental",
        INCREMENTAL | {"output": INCREMENTAL["output"] | {"sql": SQL}},
    ),
}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_pipeline_carries_on_from_stored_state(tmp_path, webhook, version):
    shutil.copytree(STORED / f"format-{version}", tmp_path, dirs_exist_ok=True)
    fleet = pd.read_csv(tmp_path / "shops.csv", parse_dates=["ds"])
    pipeline = Pipeline(tmp_path, fleet, **SETTINGS)
    trend, events = pipeline.table("components").query("shop == 'a'")["trend"], pipeline.table("anomalies")
    np.testing.assert_allclose(load_fit(pipeline.file, "a").trend, trend, rtol=1e-9)

    one_more = fleet[fleet["shop"] == "b"].iloc[[-7]].assign(ds=fleet["ds"].max() + pd.Timedelta(days=1))
    pipeline.feed(pd.concat([fleet, one_more]))
    pipeline.run()
    assert set(pipeline.actions().values()) <= {"reused", "scored", "refitted"}
    assert set() < set(events["event_id"]) <= set(pipeline.table("anomalies")["event_id"])
    assert webhook.messages == []  # The open event was announced by the run that is stored.


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_an_alert_that_was_left_waiting_is_delivered_once_and_its_event_goes_on(tmp_path, webhook, version):
    shutil.copytree(STORED / f"format-{version}-waiting", tmp_path, dirs_exist_ok=True)
    pipeline = Pipeline(tmp_path, lasting_incident(days=70), **SETTINGS)
    (stored,) = pipeline.table("anomalies").to_dict("records")
    assert list(pipeline.table("status")["open_events"]) == [1, 0]

    for days in (70, 71, 72):
        pipeline.feed(lasting_incident(days))
        assert pipeline.run()["previous_run_id"]
        assert "tuned" not in pipeline.actions().values()
        assert [event["event_id"] for event in webhook.events] == [stored["event_id"]]
    (event,) = pipeline.table("anomalies").query("shop == 'a'").to_dict("records")
    assert (event["event_id"], event["start"]) == (stored["event_id"], stored["start"])
    assert event["end"] == pd.Timestamp("2024-03-12")


def test_a_stored_incident_is_delivered_with_its_breakdown_and_then_resolved(tmp_path, webhook):
    pipeline = restored("format-3-totals", tmp_path, totals=True)
    for days in (71, 76):
        pipeline.feed(one_shop_down(days))
        pipeline.run()
    (event,) = webhook.events
    assert event["causes"][0]["slice"] == {"shop": "a"} and event["related"][0]["unique_id"] == "a"
    assert [one["event_id"] for one in webhook.listed("resolved")] == [event["event_id"]]


def test_a_stale_notice_of_the_first_release_is_not_repeated(tmp_path, webhook):
    shutil.copytree(STORED / "format-1", tmp_path, dirs_exist_ok=True)
    pipeline = Pipeline(tmp_path, pd.read_csv(tmp_path / "shops.csv"), **SETTINGS, checks={"max_age": "1d"})
    ledger = pipeline.store.read_json("alerts.json")
    ledger["delivered"][digest("stale", dict.fromkeys("ab", "2024-03-10 00:00:00"))] = "2024-03-12T06:00:00"
    pipeline.store.write_json("alerts.json", ledger)
    pipeline.run()
    assert pipeline.table("status")["stale"].all() and webhook.messages == []


def test_state_of_the_first_release_is_migrated_to_the_incremental_settings(tmp_path, webhook):
    shutil.copytree(STORED / "format-1-waiting", tmp_path, dirs_exist_ok=True)
    pipeline = Pipeline(tmp_path, lasting_incident(days=71), **SETTINGS)
    pipeline.configure(**INCREMENTAL)
    old_run, old_rows = pipeline.store.latest(), read_output(pipeline.file, "components")
    (stored,) = read_output(pipeline.file, "anomalies")["event_id"]
    for days in (71, 72):
        pipeline.feed(lasting_incident(days))
        assert pipeline.run()["actions"].keys() <= {"refitted", "scored"}
    assert list(read_output(pipeline.file, "components")["y"]) == list(lasting_incident(72)["y"])
    assert [event["event_id"] for event in webhook.events] == [stored]
    assert not (pipeline.out / "state" / old_run).exists()
    pd.testing.assert_frame_equal(pipeline.table("components", old_run), old_rows)


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_an_incremental_pipeline_carries_on_from_its_stored_rows(tmp_path, webhook, version):
    shutil.copytree(STORED / f"format-{version}-incremental", tmp_path, dirs_exist_ok=True)
    pipeline = Pipeline(tmp_path, daily_fleet(["a"], 262).tail(5), **SETTINGS | INCREMENTAL)
    assert pipeline.run()["actions"].keys() <= {"scored", "refitted"}
    assert list(pipeline.table("components")["y"]) == list(daily_fleet(["a"], 262)["y"])
    assert pipeline.table("accuracy")["count"].tolist() == [2, 1]


@pytest.mark.parametrize("layout", ["whole", "incremental"])
def test_kept_rows_events_mutes_and_a_waiting_alert_of_the_second_release_carry_on(tmp_path, webhook, layout):
    """Its source has dropped all but five days. Series a is muted, b's alert waits, and c is away."""
    output = {"path": "out", "layout": layout}
    pipeline = restored(f"format-2-kept-rows-{layout}", tmp_path, **INCREMENTAL | {"output": output})
    stored = pipeline.table("anomalies").set_index("unique_id")["event_id"].to_dict()
    for days, names in ((243, "ab"), (244, "abc")):
        fleet = plant(plant(daily_fleet(names, days), "a", "2024-08-28", -40, 9), "b", "2024-08-29", 40, 9)
        fleet = plant(fleet, "a", "2024-08-31", -60)  # Much worse, so it would page but for the mute.
        pipeline.feed(fleet[fleet["ds"] >= "2024-08-25"])
        pipeline.run()
        assert list(pipeline.table("components")["y"]) == pytest.approx(list(fleet["y"]))
        assert [event["event_id"] for event in webhook.events] == [stored["b"]]
    assert set(stored.values()) <= set(pipeline.table("anomalies")["event_id"])
    assert {entry.id for entry in Ledger.read(pipeline.store).events if entry.state == "open"} == {
        *stored.values()
    }


@pytest.mark.parametrize("mishap", ["latest", "state/*/index.parquet", "no longer incremental"])
def test_rows_leave_the_state_of_the_second_release_whole_after_a_mishap(tmp_path, webhook, mishap):
    pipeline = restored("format-2-kept-rows-incremental", tmp_path, **INCREMENTAL, retention={"runs": 1})
    published = pipeline.table("components")
    for file in pipeline.out.glob(mishap):
        file.unlink()
    pipeline.store.prune(1, None)  # As a backfill would.
    if mishap == "no longer incremental":
        pipeline.configure(source=INCREMENTAL["source"] | {"incremental": None})
        pipeline.feed(published[["shop", "ds", "y"]])
    pipeline.run()
    expected = [*published["y"], *daily_fleet("abc", 240).query("shop == 'c'")["y"]]
    assert list(read_kept_rows(pipeline.file)["y"]) == pytest.approx(expected)
    assert not list(pipeline.out.glob("state/parts/*_rows.*"))
    assert [event["unique_id"] for event in webhook.events] == ["b"]


def test_every_stored_table_and_field_opens_and_each_kind_has_an_example(tmp_path):
    # A page is opaque here, since only the report knows its format.
    readers = dict.fromkeys(CELLS, from_stream) | {
        "known_events": json.loads,
        "page": bytes,
        "portrait": bytes,
    }
    readers |= dict.fromkeys(["fit", "monitor"], lambda cell: str_core.load(io.BytesIO(cell)))
    tables, fields = set(), set()
    for name in sorted(folder.name for folder in STORED.glob("format-*") if folder.is_dir()):
        pipeline = restored(name, tmp_path / name)
        for run_id in pipeline.store.run_ids():
            for table, listing in listings(pipeline.store, run_id).items():
                assert len(pipeline.table(table, run_id)) == listing.rows
                tables |= {table} if listing.rows else set()
        state = State(pipeline.store, pipeline.store.latest())
        for field, read in readers.items():
            fields |= {field for _, cell in state.cells(field) if read(cell) is not None}
    assert tables == {*TABLES, "forecast_history"} and fields == set(CELLS)


def test_stored_mutes_marks_and_refused_alerts_outlast_further_runs(tmp_path, webhook):
    pipeline = restored("format-2-waiting", tmp_path)
    shutil.copy(STORED / "format-2-triaged.json", pipeline.out / "alerts.json")
    pipeline.feed(plant(plant(lasting_incident(72), "a", "2024-03-12", 300), "b", "2024-03-12", 30))
    pipeline.run()
    assert webhook.messages == []  # Without the mutes, a would page as much worse and b as new.
    remarks = {
        event["unique_id"]: event["remarks"]
        for event in json.loads(strd("events", pipeline.file, "--json").stdout)
    }
    assert remarks["a"].startswith("acknowledged, muted until") and remarks["a"].endswith(
        "marked as incident"
    )
    assert remarks["b"].startswith("muted until")
    assert [alert.text for alert in Ledger.read(pipeline.store).refused] == ["unwelcome"]


@pytest.mark.parametrize("dump", MIRRORED)
def test_stored_sql_tables_are_brought_up_to_date(tmp_path, webhook, dump):
    name, sections = MIRRORED[dump]
    pipeline = restored(name, tmp_path, **sections)
    fleet = pd.read_csv(tmp_path / "shops.csv", parse_dates=["ds"])
    with contextlib.closing(sqlite3.connect(tmp_path / "shops.db")) as database:
        database.executescript((STORED / dump).read_text())
        pipeline.feed(
            pd.concat([fleet, fleet.iloc[[-7]].assign(ds=fleet["ds"].max() + pd.Timedelta(days=1))])
        )
        run_id = pipeline.run()["run_id"]
        mirror_latest(pipeline.spec, pipeline.store)
        assert database.execute("SELECT run_id FROM shops_run").fetchall() == [(run_id,)]
        for table in TABLES:
            published = pipeline.table(table)
            mirrored = pd.read_sql(f"SELECT * FROM shops_{table}", database)
            assert len(mirrored) == len(published) and set(published) <= set(mirrored)
        rows = pd.read_sql("SELECT y, trend FROM shops_components ORDER BY unique_id, ds", database)
    pd.testing.assert_frame_equal(rows, pipeline.table("components")[["y", "trend"]])


@pytest.mark.parametrize(
    ("cursor", "version"), [("9f2c", Version("9f2c")), ("9f2c@1709942400.0", Version("9f2c", 1709942400.0))]
)
def test_a_sensor_cursor_that_dagster_has_stored_keeps_its_meaning(cursor, version):
    assert Version.from_cursor(cursor) == version and version.cursor == cursor


def restored(name, folder, **sections):
    shutil.copytree(STORED / name, folder, dirs_exist_ok=True)
    return Pipeline(folder, pd.read_csv(STORED / name / "shops.csv"), **SETTINGS | sections)


def lasting_incident(days):
    return plant(daily_fleet(days=days), "a", "2024-03-09", 30, days=9)


def one_shop_down(days):
    return plant(daily_fleet("abc", days), "a", "2024-03-09", -40, days=3)


def store_examples():
    webhook = Webhook()
    os.environ |= {"HOOK": webhook.url, "no_proxy": "127.0.0.1"}
    store_example(f"format-{FORMAT_VERSION}", plant(daily_fleet(days=70), "a", "2024-03-09", 30))
    days = daily_fleet(["a"], 260), daily_fleet(["a"], 261)
    store_example(f"format-{FORMAT_VERSION}-incremental", *days, **INCREMENTAL)
    webhook.status = 500
    store_example(f"format-{FORMAT_VERSION}-totals", *(one_shop_down(days) for days in (68, 70)), totals=True)
    store_example(f"format-{FORMAT_VERSION}-waiting", lasting_incident(days=68), lasting_incident(days=70))
    store_triaged_ledger(webhook)
    for dump in MIRRORED:
        store_sql_tables(dump)


def store_triaged_ledger(webhook):
    """The ledger of the waiting example, after someone on call has used it and a notice was given up."""
    if (target := STORED / f"format-{FORMAT_VERSION}-triaged.json").exists():
        return
    webhook.answer = lambda message: (400 if "unwelcome" in message["text"] else 200, {})
    with tempfile.TemporaryDirectory() as scratch:
        pipeline = restored(f"format-{FORMAT_VERSION}-waiting", scratch)
        outbox = Outbox(pipeline.store, pipeline.spec)
        for text in ("first", "second"):
            outbox.add_notices({"unwelcome": "unwelcome", text: text})
            outbox.deliver()
        event = pipeline.table("anomalies")["event_id"].item()
        changes = [f"--{change}={event}" for change in ("acknowledge", "mute", "incident")]
        strd("events", pipeline.file, *changes, "--mute-series=b*", "--for=9999w")
        shutil.copy(pipeline.out / "alerts.json", target)


def store_sql_tables(dump):
    if (STORED / dump).exists():
        return
    name, sections = MIRRORED[dump]
    with tempfile.TemporaryDirectory() as scratch:
        pipeline = restored(name, scratch, **sections)
        mirror_latest(pipeline.spec, pipeline.store)
        with contextlib.closing(sqlite3.connect(pipeline.folder / "shops.db")) as database:
            (STORED / dump).write_text("\n".join(database.iterdump()) + "\n")


def store_example(name, *feeds, **sections):
    """Keep what runs on these data leave behind, unless an example of that name exists."""
    if (STORED / name).exists():
        return
    with tempfile.TemporaryDirectory() as scratch:
        for fleet in feeds:
            pipeline = Pipeline(scratch, fleet, **SETTINGS | sections)
            run_id = pipeline.run()["run_id"]
        (pipeline.out / "latest").unlink()  # The pointer file survives any checkout; a link may not.
        (pipeline.out / "latest").write_text(f"runs/{run_id}\n")
        unneeded = shutil.ignore_patterns(".*", "report", "work", "checkpoints", "pipeline.yaml")
        shutil.copytree(scratch, STORED / name, ignore=unneeded)


if __name__ == "__main__":
    store_examples()
