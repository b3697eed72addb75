import json
import shutil
import uuid
from datetime import timedelta

import pyarrow.parquet as pq
import pytest

from str_core import InputError
from str_pipeline.connectors.sources import read_source
from str_pipeline.fleet.compute import Serial
from str_pipeline.stages.run import Run
from str_pipeline.stages.sequence import run_stages
from tests.pipeline.harness import contents, daily_fleet


def test_retention_keeps_the_newest_runs_and_only_their_state(pipeline):
    pipeline.configure(retention={"runs": 2, "backfills": 1})
    (pipeline.out / "runs/my-notes").mkdir(parents=True)
    backfills = [pipeline.run(as_of=day)["run_id"] for day in ("2024-01-20", "2024-01-21")]
    runs = [pipeline.run()["run_id"] for _ in range(3)]
    assert pipeline.store.folder.names_in("runs") == [backfills[1], *runs[1:], "my-notes"]
    assert pipeline.store.folder.names_in("state") == runs[-1:]
    assert not contents(pipeline.out / "work") and not contents(pipeline.out / "checkpoints")
    assert str((pipeline.out / "latest").readlink()) == f"runs/{runs[-1]}"


def test_an_overtaken_run_finishes_but_does_not_move_latest_back(pipeline):
    pipeline.run()
    slow, old_data = Run.begin(pipeline.spec, uuid.uuid4().hex), read_source(pipeline.spec)
    pipeline.feed(daily_fleet(days=141))
    pipeline.run()
    newest = pipeline.run()["run_id"]
    assert run_stages(slow, old_data, Serial(), print)["actions"] == {"reused": 2}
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
    manifest.write_text(json.dumps(json.loads(original) | {"format": 2}))
    before = contents(pipeline.out)
    with pytest.raises(InputError, match=r"newer release, in format 2.*Upgrade"):
        pipeline.run()
    assert contents(pipeline.out) == before

    manifest.write_text(original)
    index = pipeline.out / "state" / run_id / "index.parquet"
    pq.write_table(pq.read_table(index).replace_schema_metadata({"strd.format": "2"}), index)
    with pytest.raises(InputError, match=r"index\.parquet was written by a newer release"):
        pipeline.run()


def test_damaged_state_is_named_and_can_be_removed(pipeline):
    state = pipeline.out / "state" / pipeline.run()["run_id"]
    (state / "00000.parquet").write_bytes(b"torn")
    with pytest.raises(InputError, match=r"00000\.parquet is damaged"):
        pipeline.run()
    shutil.rmtree(state)
    assert pipeline.run()["actions"] == {"tuned": 2}


def test_a_moved_folder_carries_on(pipeline, tmp_path_factory):
    pipeline.run()
    moved = tmp_path_factory.mktemp("moved [1]")
    shutil.copytree(pipeline.folder, moved, symlinks=True, dirs_exist_ok=True)
    assert type(pipeline)(moved).run()["actions"] == {"reused": 2}
