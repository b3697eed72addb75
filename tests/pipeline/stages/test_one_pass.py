"""A series has one model, goes to a worker once in a run, and stores only what has changed."""

import pandas as pd
import pytest

from str_core.selection.tuning import Tuning
from str_pipeline.stages.ledger import announcing
from str_pipeline.stages.series import fits, watching, worker
from str_pipeline.storage.state import State
from tests.pipeline.cli.shell import strd
from tests.pipeline.harness import Pipeline, daily_fleet, plant
from tests.pipeline.incremental.feeds import ParquetPipeline, at, during, hourly_fleet

pytestmark = pytest.mark.slow


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **more: calls.append(given) or original(*given, **more))
    return calls


def fields_written(pipeline):
    return {
        file.name.split(".")[-3]
        for file in (pipeline.out / "state/parts").glob(f"{pipeline.store.latest()}.*")
    }


@pytest.mark.parametrize("fleet", [daily_fleet(["a"]), hourly_fleet(["a"], 2_000)], ids=["daily", "hourly"])
def test_the_monitor_starts_without_a_search_of_its_own(tmp_path, monkeypatch, fleet):
    tunings, search, before_the_monitor = calls_of(monkeypatch, Tuning, "__init__"), fits.search, []

    def counted(*arguments):
        fit = search(*arguments)
        before_the_monitor.append(len(tunings))
        return fit

    monkeypatch.setattr(fits, "search", counted)
    (pipeline := Pipeline(tmp_path, fleet)).run()
    (count,) = before_the_monitor
    assert "monitor" in fields_written(pipeline)
    assert not any(tuning.finished[1] for tuning, *_ in tunings[count:])


def test_a_series_that_needs_its_history_after_all_goes_to_a_worker_once(tmp_path, monkeypatch):
    fleet = hourly_fleet(hours=902)
    pipeline = ParquetPipeline(tmp_path, fleet[fleet["ds"] < at(900)])
    pipeline.run()
    pipeline.feed(fleet.assign(y=fleet["y"] + during(fleet, "b", 899)))
    tasks = calls_of(monkeypatch, worker, "update")
    pipeline.run()
    assert pipeline.actions() == {"a": "scored", "b": "refitted"}
    assert [(task.job.unique_id, task.settled is not None) for (task,) in tasks] == [
        ("a", False),
        ("b", True),
    ]


def test_one_more_hour_stores_neither_the_monitor_nor_what_is_known_of_the_fit(tmp_path):
    fleet = hourly_fleet(["a"], 902)
    pipeline = ParquetPipeline(tmp_path, fleet[:900])
    pipeline.run()
    for rows in (fleet[:901], fleet.assign(y=fleet["y"] + during(fleet, "a", 900))):
        pipeline.feed(rows)
        pipeline.run()
        assert fields_written(pipeline) == {"newest_components", "page"}


def test_a_monitor_that_is_stored_seldom_gives_what_one_stored_in_every_run_does(tmp_path, monkeypatch):
    fleet = hourly_fleet(["a"], 912)
    fleet["y"] -= 40 * fleet["ds"].between(at(903), at(906))
    results = []
    for most in (0, 48):
        monkeypatch.setattr(watching, "MOST_UNSAVED_ROWS", most)
        for hours in (900, 902, 904, 905, 908, 912):
            pipeline = ParquetPipeline(tmp_path / str(most), fleet[:hours], forecast={"horizon": 2})
            pipeline.run()
        record = State(pipeline.store, pipeline.store.latest()).get("a", ["page"])
        assert record.unsaved_rows == 12 * bool(most)
        results.append((record.page, *map(pipeline.table, ("anomalies", "forecasts", "components"))))
    assert at(903) in set(results[0][1]["start"]) and results[0][0] == results[1][0]
    for one, other in zip(results[0][1:], results[1][1:], strict=True):
        pd.testing.assert_frame_equal(one, other)


def test_the_ledger_advances_once_unless_someone_changes_it_meanwhile(pipeline, monkeypatch):
    pipeline.feed(plant(daily_fleet(), "a", "2024-05-19", 40))
    advances = calls_of(monkeypatch, announcing, "_advance")
    pipeline.run()
    assert len(advances) == 1

    announce = announcing.announce

    def after_a_mute(run):
        assert strd("events", pipeline.file, "--mute-series=b", "--for=1w").exit_code == 0
        announce(run)

    monkeypatch.setattr("str_pipeline.stages.publish.announce", after_a_mute)
    pipeline.feed(plant(plant(daily_fleet(days=141), "a", "2024-05-19", 40), "b", "2024-05-20", 40))
    pipeline.run()
    ledger = announcing.Ledger.read(pipeline.store)
    assert list(ledger.mutes) == ["b"] and {entry.unique_id for entry in ledger.events} == {"a", "b"}
