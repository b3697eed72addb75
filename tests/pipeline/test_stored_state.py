"""What earlier releases stored must keep working.

When the format version goes up, add its folders with `python -m tests.pipeline.test_stored_state`.
Never regenerate the folder of a format that has been released.
"""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from str_pipeline.outputs import load_fit, read_output
from str_pipeline.storage.formats import FORMAT_VERSION, digest
from tests.pipeline.harness import Pipeline, Webhook, daily_fleet, plant

STORED = Path(__file__).parent / "stored"
SETTINGS = {"alerts": {"webhook": "${HOOK}"}, "forecast": {"horizon": 2}, "search": {"refit_after": "7d"}}
INCREMENTAL = {
    "source": {"path": "shops.csv", "id": "shop", "incremental": {"lookback": "2d"}},
    "output": {"path": "out", "layout": "incremental"},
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


def test_an_incremental_pipeline_carries_on_from_its_stored_rows(tmp_path, webhook):
    shutil.copytree(STORED / "format-2-incremental", tmp_path, dirs_exist_ok=True)
    pipeline = Pipeline(tmp_path, daily_fleet(["a"], 262).tail(5), **SETTINGS | INCREMENTAL)
    assert pipeline.run()["actions"].keys() <= {"scored", "refitted"}
    assert list(pipeline.table("components")["y"]) == list(daily_fleet(["a"], 262)["y"])
    assert pipeline.table("accuracy")["count"].tolist() == [2, 1]


def lasting_incident(days):
    return plant(daily_fleet(days=days), "a", "2024-03-09", 30, days=9)


def store_examples():
    webhook = Webhook()
    os.environ |= {"HOOK": webhook.url, "no_proxy": "127.0.0.1"}
    store_example(f"format-{FORMAT_VERSION}", plant(daily_fleet(days=70), "a", "2024-03-09", 30))
    days = daily_fleet(["a"], 260), daily_fleet(["a"], 261)
    store_example(f"format-{FORMAT_VERSION}-incremental", *days, **INCREMENTAL)
    webhook.status = 500
    store_example(f"format-{FORMAT_VERSION}-waiting", lasting_incident(days=68), lasting_incident(days=70))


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
