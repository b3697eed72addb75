"""`strd replay`, and a pipeline file as the model of `strd anomalies --live`."""

import json

import pytest

from tests.pipeline.cli.shell import printed, strd
from tests.pipeline.harness import Pipeline, contents, daily_fleet, plant


@pytest.fixture
def shops(tmp_path):
    """Both shops fall for two days in March, and shop a has a spike in April."""
    fleet = plant(plant(daily_fleet(days=112), "a", "2024-03-05", -40, 2), "b", "2024-03-12", -40, 2)
    return Pipeline(tmp_path, plant(fleet, "a", "2024-04-02", 30), model={"periods": ["week"]})


def replayed(shops, *flags):
    return json.loads(strd("replay", shops.file, "--json", *flags).stdout)


def starts(events):
    return [(event["shop"], event["start"][:10]) for event in events]


def test_it_lists_what_would_have_paged_and_sends_and_stores_nothing(shops, webhook):
    shops.configure(alerts={"webhook": "${HOOK}"})
    before, found = contents(shops.folder), replayed(shops)
    assert starts(found["events"]) == [("a", "2024-03-05"), ("b", "2024-03-12"), ("a", "2024-04-02")]
    pages = [row["pages"] for row in found["sensitivities"]]
    assert pages == sorted(pages) and found["sensitivities"][1]["pages_a_week"] == pytest.approx(3 / 12)
    assert contents(shops.folder) == before and webhook.messages == []

    shops.run(as_of="2024-03-01", live=True)
    shops.run()
    assert [event["event_id"] for event in found["events"]][:2] == [
        shops.table("anomalies").query("shop == @name")["event_id"].iloc[0] for name in "ab"
    ]
    assert set(shops.table("anomalies")) <= set(found["events"][0])


def test_it_follows_the_monitoring_settings_with_their_overrides(shops):
    incident = {"series": "a", "start": "2024-03-05", "end": "2024-03-06"}
    override = {"match": {"shop": "b"}, "monitoring": {"direction": "up"}}
    shops.configure(monitoring={"incidents": [incident]}, overrides=[override])
    assert starts(replayed(shops)["events"]) == [("a", "2024-04-02")]


def test_it_replays_the_kept_rows_that_the_source_has_dropped(shops):
    shops.configure(source=shops.plain["source"] | {"incremental": {"lookback": "2d"}})
    shops.run()
    shops.feed(daily_fleet(days=113).query("ds >= '2024-04-18'"))
    assert len(replayed(shops)["events"]) == 3


def test_it_tells_the_pages_in_words_and_writes_a_report(shops):
    text = strd("replay", shops.file, "--series", "b", "--report", report := shops.folder / "r.html").stdout
    assert text.startswith("b: ") and "from 2024-03-12 to 2024-03-13" in text
    assert "false_alarms_per_year: 0.73 (as now): 1 page, 0.08 a week" in text
    assert "Replay of shops" in report.read_text()
    assert "No series matches 'z'" in strd("replay", shops.file, "--series", "z", status=3).stderr


def test_without_dates_the_rates_are_multiples_of_the_monitors_own(tmp_path):
    """That is one false alarm in three times the rows of its last fit."""
    pipeline = Pipeline(tmp_path, daily_fleet(["a"], days=510).assign(ds=range(510)), model={"periods": [7]})
    pipeline.configure(source=pipeline.plain["source"] | {"time_format": "number"})
    settings = [row["setting"] for row in replayed(pipeline, "--warm-up", 500)["sensitivities"]]
    assert settings == [f"false_alarms_per_1000_rows: {rate}" for rate in (0.17, 0.67, 2.7, 11)]


def test_a_live_run_of_anomalies_takes_the_monitoring_of_a_pipeline_file(shops):
    shops.configure(monitoring={"direction": "up"})
    command = ("anomalies", shops.folder / "shops.csv", "--id", "shop", "--live", "--model", shops.file)
    assert printed(strd(*command))["direction"].tolist() == ["up"]
    assert printed(strd(*command, "--direction", "down"))["direction"].tolist() == ["down"] * 2


@pytest.mark.slow
def test_it_works_on_the_files_dask_cluster(shops):
    distributed = pytest.importorskip("distributed")
    shape = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with distributed.LocalCluster(**shape, threads_per_worker=1, dashboard_address=None) as cluster:
        shops.configure(compute={"backend": "dask", "address": cluster.scheduler_address})
        assert len(replayed(shops)["events"]) == 3
        assert cluster.scheduler.n_tasks
