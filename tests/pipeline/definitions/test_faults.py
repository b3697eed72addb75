"""After any fault the last good output is whole, and the next run finishes from the chunks already done."""

import contextlib
import errno
import itertools
import os
import shutil
import signal
from pathlib import Path

import dagster as dg
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster

from str_pipeline.definitions.home import open_instance
from str_pipeline.fleet.compute import Dask, Serial
from str_pipeline.launch import run_pipeline
from str_pipeline.storage.folder import LocalFolder
from str_pipeline.storage.store import RUN_ID
from tests.pipeline.harness import Pipeline, contents, daily_fleet, ended_afterwards, plant, wait_until

pytestmark = pytest.mark.slow

NAMES = ["a", "b", "c", "d"]
TABLES = ["components", "anomalies", "forecasts", "status"]
SETTINGS = {"compute": {"chunk_rows": 100, "backend": "serial"}, "forecast": {"horizon": 3}}
GROWN = plant(daily_fleet(NAMES, days=100), "c", "2024-04-09", 30)


class Counting(Serial):
    chunks = 0

    def map(self, *arguments, **options):
        for result in super().map(*arguments, **options):
            self.chunks += 1
            yield result


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A published pipeline whose source has since grown, and the tables of an undisturbed next run."""
    start = Pipeline(tmp_path_factory.mktemp("start"), daily_fleet(NAMES, days=60), **SETTINGS)
    start.run()
    undisturbed = copy_of(start, tmp_path_factory.mktemp("undisturbed"))
    undisturbed.run(counting := Counting())
    assert counting.chunks == 4
    return start, {name: undisturbed.table(name) for name in TABLES}


def copy_of(start, folder, **sections):
    shutil.copytree(start.folder, folder, symlinks=True, dirs_exist_ok=True)
    return Pipeline(folder, GROWN, **SETTINGS | sections)


def assert_tables(pipeline, expected):
    for name, table in expected.items():
        pd.testing.assert_frame_equal(pipeline.table(name), table, check_exact=True)


@pytest.mark.parametrize(
    ("file", "count", "chunks_left"),
    [
        pytest.param("work/*/input/*", 1, 4, marks=pytest.mark.exhaustive),
        ("checkpoints/*/*", 3, 2),
        ("state/*/index.parquet", 1, 0),
        pytest.param("work/*/output/report/index.html", 1, 0, marks=pytest.mark.exhaustive),
        ("latest", 1, 0),
    ],
)
def test_sigkill(prepared, tmp_path, webhook, file, count, chunks_left):
    start, expected = prepared
    pipeline = copy_of(start, tmp_path, alerts={"webhook": "${HOOK}"})
    process = pipeline.start(
        "run", pipeline.file, module="tests.pipeline.faulty", KILL_AT=file, KILL_COUNT=str(count)
    )
    with ended_afterwards(process):
        output = process.communicate(timeout=120)[0]
    assert process.returncode == -signal.SIGKILL, output
    assert contents(pipeline.out / "latest") == contents(start.out / "latest")

    pipeline.run(counting := Counting())
    assert counting.chunks == chunks_left
    assert_tables(pipeline, expected)
    news = expected["anomalies"].query("end > '2024-02-29'")  # After the last row of the run before.
    assert sorted(event["event_id"] for event in webhook.events) == sorted(news["event_id"])
    assert "c" in set(news["shop"])


def test_a_killed_run_leaves_no_workers_and_is_marked_as_failed(prepared, tmp_path):
    pipeline = copy_of(prepared[0], tmp_path)
    command = ["run", pipeline.file, "--compute", "pool", "--workers", "2"]
    with ended_afterwards(pipeline.start(*command)) as process:
        wait_until(lambda: len(psutil.Process(process.pid).children()) >= 2)
        children = psutil.Process(process.pid).children()
        process.kill()

    def is_gone(child):
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(lambda: all(map(is_gone, children)))
    run_pipeline(pipeline.file, home=tmp_path / "home")
    assert_tables(pipeline, prepared[1])
    with open_instance(tmp_path / "home") as instance:
        assert [run.status.value for run in instance.get_runs()] == ["SUCCESS", "FAILURE"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_at_every_write(prepared, tmp_path, monkeypatch):
    start, expected = prepared
    pipeline, replacing = copy_of(start, tmp_path), LocalFolder._replacing
    refused, counting = set(), Counting()

    @contextlib.contextmanager
    def full_at_first_attempt(folder, name):
        kind = RUN_ID.sub("", name).split("/", 2)[::2]
        with replacing(folder, name) as draft:
            if tuple(kind) not in refused and name != "latest":
                refused.add(tuple(kind))
                draft.symlink_to("/dev/full")
            yield draft

    monkeypatch.setattr(LocalFolder, "_replacing", full_at_first_attempt)
    with pytest.raises(OSError, match="No space left on device"):
        run_pipeline(pipeline.file, home=tmp_path / "home")
    for attempt in itertools.count():
        try:
            pipeline.run(counting)
            break
        except OSError as error:
            assert error.errno == errno.ENOSPC and attempt < 100
            assert contents(pipeline.out / "latest") == contents(start.out / "latest")
    assert {("work", "output/components.parquet"), ("work", "output/manifest.json")} < refused
    assert counting.chunks == 8  # Each once more, for the one time that its checkpoint could not be saved.
    assert_tables(pipeline, expected)


@pytest.mark.exhaustive
def test_two_runs_at_once_on_a_fresh_home(tmp_path):
    pipeline = Pipeline(tmp_path, GROWN, **SETTINGS)
    pipeline.configure(name="other")
    other = pipeline.file.rename(tmp_path / "other.yaml")
    pipeline.configure(name="shops")
    with contextlib.ExitStack() as stack:
        files = (pipeline.file, pipeline.file, other)
        for process in [stack.enter_context(ended_afterwards(pipeline.start("run", file))) for file in files]:
            output = process.communicate(timeout=180)[0]
            assert process.returncode == 0, output
    first, second = pipeline.store.run_ids()
    assert pipeline.store.latest() == second
    assert pipeline.store.manifest(second)["actions"] == {"reused": 4}
    pd.testing.assert_frame_equal(pipeline.table("components", first), pipeline.table("components"))
    with open_instance(tmp_path / "home") as instance:
        assert [run.status for run in instance.get_runs()] == [dg.DagsterRunStatus.SUCCESS] * 3


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as started:
        yield started


def test_serial_pool_and_dask_agree(prepared, tmp_path, cluster):
    for backend, address in (("pool", None), ("dask", cluster.scheduler_address)):
        compute = {"chunk_rows": 100, "backend": backend, "workers": 2, "address": address}
        pipeline = copy_of(prepared[0], tmp_path / backend, compute=compute)
        run_pipeline(pipeline.file, home=tmp_path / "home")
        assert_tables(pipeline, prepared[1])


def test_a_dask_worker_killed_in_mid_run(prepared, tmp_path, cluster):
    pipeline = copy_of(prepared[0], tmp_path)
    with Client(cluster, set_as_default=False) as client:
        victim = min(client.run(os.getpid).values())

    class Sabotaged(Dask):
        def map(self, *arguments, **options):
            for number, result in enumerate(super().map(*arguments, **options)):
                if number == 0 and not killed:
                    killed.append(os.kill(victim, signal.SIGKILL))
                    assert contents(pipeline.out / "latest") == contents(prepared[0].out / "latest")
                yield result

    killed = []
    with Sabotaged(cluster.scheduler_address) as compute:
        pipeline.run(compute)
    assert killed
    assert_tables(pipeline, prepared[1])
