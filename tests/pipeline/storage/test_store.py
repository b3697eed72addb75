import contextlib
import errno
import itertools
import json
import os
import shutil
import uuid
from datetime import timedelta

import pyarrow.parquet as pq
import pytest

from str_core import InputError
from str_pipeline.base.credentials import Redactor
from str_pipeline.fleet.compute import Serial
from str_pipeline.outputs import load_fit
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Run
from str_pipeline.stages.sequence import STAGES, catch_up
from str_pipeline.storage.formats import load_json
from tests.pipeline.harness import contents, daily_fleet, plant


def test_retention_keeps_the_newest_runs_and_only_their_state(pipeline):
    pipeline.configure(retention={"runs": 2, "backfills": 1})
    (pipeline.out / "runs/my-notes").mkdir(parents=True)
    backfills = [pipeline.run(as_of=day)["run_id"] for day in ("2024-01-20", "2024-01-21")]
    runs = [pipeline.run()["run_id"] for _ in range(3)]
    assert pipeline.store.folder.names_in("runs") == [backfills[1], *runs[1:], "my-notes"]
    assert pipeline.store.folder.names_in("state") == [runs[-1], "parts"]
    assert not contents(pipeline.out / "work") and not contents(pipeline.out / "checkpoints")
    assert str((pipeline.out / "latest").readlink()) == f"runs/{runs[-1]}"


def test_an_overtaken_run_finishes_but_does_not_move_latest_back(pipeline):
    pipeline.run()
    ingest(slow := Run.begin(pipeline.spec, uuid.uuid4().hex))
    pipeline.feed(daily_fleet(days=141))
    pipeline.run()
    newest = pipeline.run()["run_id"]
    assert catch_up(slow, STAGES, Serial(), print)[0]["actions"] == {"reused": 2}
    assert pipeline.store.latest() == newest
    assert len(pipeline.table("components", slow.id)) == 280


def test_the_remains_of_a_dead_run_are_removed_in_time(pipeline):
    dead = Run.begin(pipeline.spec, uuid.uuid4().hex)
    pipeline.store.discard_abandoned(timedelta(hours=1))
    assert pipeline.store.run_ids("work") == [dead.id]
    pipeline.store.discard_abandoned(timedelta(0))
    assert pipeline.store.run_ids("work") == []


def test_a_newer_format_is_refused_and_left_alone(pipeline):
    run_id = pipeline.run()["run_id"]
    manifest = pipeline.out / "latest/manifest.json"
    original = manifest.read_text()
    manifest.write_text(json.dumps(json.loads(original) | {"format": 4}))
    before = contents(pipeline.out)
    with pytest.raises(InputError, match=r"newer release, in format 4.*Upgrade"):
        pipeline.run()
    assert contents(pipeline.out) == before

    manifest.write_text(original)
    index = pipeline.out / "state" / run_id / "index.parquet"
    pq.write_table(pq.read_table(index).replace_schema_metadata({"strd.format": "4"}), index)
    with pytest.raises(InputError, match=r"index\.parquet was written by a newer release"):
        pipeline.run()


@pytest.mark.parametrize(
    ("file", "actions"),
    [
        ("parts.json", {"a": "tuned", "b": "tuned"}),
        ("index.parquet", {"a": "tuned", "b": "tuned"}),
        ("arrivals.parquet", {"a": "reused", "b": "reused"}),
    ],
)
def test_series_with_damaged_state_are_fitted_afresh_and_page_once(pipeline, webhook, file, actions):
    pipeline.configure(compute={"chunk_rows": 100}, alerts={"webhook": "${HOOK}", "pause": "0s"})
    pipeline.feed(plant(daily_fleet(), "a", "2024-05-19", -40))
    damaged = pipeline.out / "state" / pipeline.run()["run_id"] / file
    damaged.write_bytes(damaged.read_bytes()[:-20])
    notes = pipeline.run()["notes"]
    assert pipeline.actions() == actions
    assert any(file in note for note in notes) == ("tuned" in actions.values())
    assert pipeline.run()["actions"] == {"reused": 2}
    assert len(webhook.events) == 1


@pytest.mark.parametrize("content", [b"", b'{"format": 1}'])
def test_a_damaged_ledger_is_kept_aside_and_open_events_page_again(pipeline, webhook, content):
    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})
    pipeline.feed(plant(daily_fleet(), "a", "2024-05-19", -40))
    pipeline.run()
    (pipeline.out / "alerts.json").write_bytes(content)
    manifest = pipeline.run()
    assert pipeline.store.latest() == manifest["run_id"]
    assert (pipeline.out / "alerts.damaged.json").read_bytes() == content
    assert "alerts.json was damaged" in webhook.text and "alerts.json was damaged" in str(manifest["notes"])
    assert [event["unique_id"] for event in webhook.events] == ["a", "a"]


def test_a_failed_stat_is_never_taken_for_an_absent_file(pipeline, monkeypatch):
    """One look at the output fails in each run: first the first, then the second, and so on."""
    pipeline.run()
    looks = {"left": 0}

    def failing(original):
        def look(path, *arguments, **options):
            if str(path).endswith(("manifest.json", "latest", "index.parquet")):
                looks["left"] -= 1
                if looks["left"] == 0:
                    raise OSError(errno.EIO, "Input/output error")
            return original(path, *arguments, **options)

        return look

    monkeypatch.setattr(os, "stat", failing(os.stat))
    monkeypatch.setattr(os, "lstat", failing(os.lstat))
    for count in itertools.count(1):
        looks["left"] = count
        with contextlib.suppress(OSError):
            pipeline.run()
        has_failed, looks["left"] = looks["left"] <= 0, 0
        assert len(pipeline.table("components")) == 280
        assert (pipeline.out / "state" / pipeline.store.latest() / "index.parquet").exists()
        if not has_failed:
            break
    assert count > 5 and pipeline.run()["actions"] == {"reused": 2}


def test_state_can_be_removed(pipeline):
    shutil.rmtree(pipeline.out / "state" / pipeline.run()["run_id"])
    assert pipeline.run()["actions"] == {"tuned": 2}


def test_the_message_for_a_damaged_file_survives_the_removal_of_secrets():
    with pytest.raises(InputError) as raised:
        Redactor([], ["hunter22"]).guard(lambda: load_json(b"", "hunter22/alerts.json"))
    assert str(raised.value).startswith("***/alerts.json") and str(raised.value).count("is damaged") == 1


def test_a_moved_folder_carries_on(pipeline, tmp_path_factory):
    pipeline.run()
    moved = tmp_path_factory.mktemp("moved [1]")
    shutil.copytree(pipeline.folder, moved, symlinks=True, dirs_exist_ok=True)
    assert type(pipeline)(moved).run()["actions"] == {"reused": 2}


def test_a_damaged_part_costs_only_the_series_in_it(pipeline, monkeypatch):
    monkeypatch.setattr("str_pipeline.storage.parts.PART_BYTES", 1)
    pipeline.run()
    first, second = sorted(
        (pipeline.out / "state/parts").glob("*.fit.*"), key=lambda file: int(file.suffixes[-2][1:])
    )
    first.write_bytes(first.read_bytes()[:-20])
    assert first.name in str(pipeline.run()["notes"]) and pipeline.actions() == {"a": "tuned", "b": "reused"}

    content = bytearray(second.read_bytes())
    content[len(content) // 2] ^= 1  # Its size does not show this, so it takes one failed run to find out.
    second.write_bytes(content)
    pipeline.feed(daily_fleet(days=141))
    with pytest.raises(InputError, match="is damaged"):
        pipeline.run()
    pipeline.run()
    assert pipeline.actions() == {"a": "refitted", "b": "tuned"}
    assert (pipeline.out / "state/damaged" / second.name).read_bytes() == content


def test_a_reader_that_may_not_write_is_told_of_damage(pipeline, monkeypatch):
    pipeline.run()
    [part] = (pipeline.out / "state/parts").glob("*.fit.*")
    part.write_bytes(part.read_bytes()[:-20])

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("str_pipeline.storage.folder.LocalFolder.copy", refuse)
    with pytest.raises(InputError, match="is damaged"):
        load_fit(pipeline.spec, "a")
    assert part.exists()
