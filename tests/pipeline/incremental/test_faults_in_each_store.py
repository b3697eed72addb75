"""Kills, full disks and overlapping runs, for the layouts and stores that `test_faults` leaves out."""

import contextlib
import errno
import signal
import uuid

import pandas as pd
import pytest

from str_pipeline.fleet.compute import Serial
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Run
from str_pipeline.stages.sequence import STAGES, catch_up
from str_pipeline.storage.folder import Folder, LocalFolder
from str_pipeline.storage.store import RUN_ID
from tests.pipeline.harness import daily_fleet, ended_afterwards, plant
from tests.pipeline.incremental.feeds import ParquetPipeline
from tests.tiers import exhaustive

pytestmark = pytest.mark.slow

TABLES = ["components", "anomalies", "forecasts", "accuracy", "status"]
SETTINGS = {"model": {"robust": False}, "compute": {"backend": "serial"}, "forecast": {"horizon": 2}}


def fleet(days):
    return plant(daily_fleet(days=days), "b", "2024-10-27", 30)


def tables(pipeline, run_id=None):
    return {name: pipeline.table(name, run_id) for name in TABLES}


def assert_tables(pipeline, expected, run_id=None):
    for name, table in tables(pipeline, run_id).items():
        pd.testing.assert_frame_equal(table, expected[name], check_exact=True)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """For each layout, the tables of a first run and of a second with one more day."""
    found = {}
    for layout in ("whole", "incremental"):
        pipeline = ParquetPipeline(
            tmp_path_factory.mktemp(layout), fleet(300), incremental=layout != "whole", **SETTINGS
        )
        pipeline.run()
        first = tables(pipeline)
        pipeline.feed(fleet(301))
        pipeline.run()
        found[layout] = first, tables(pipeline)
    return found


@pytest.fixture(params=["incremental on disk", *exhaustive("incremental in s3", "whole in s3")])
def grown(request, tmp_path, webhook, undisturbed):
    """A published pipeline whose source has since grown, its tables, and those that it should come to."""
    layout = request.param.split()[0]
    output = {"path": "out", "layout": layout}
    if request.param.endswith("s3"):
        output |= {"path": "s3://lake/out", "storage_options": request.getfixturevalue("s3")[1]}
    sections = SETTINGS | {"output": output, "alerts": {"webhook": "${HOOK}"}, "retention": {"runs": 1}}
    pipeline = ParquetPipeline(tmp_path, fleet(300), incremental=layout != "whole", **sections)
    pipeline.run()
    pipeline.feed(fleet(301))
    return pipeline, *undisturbed[layout]


def assert_recovered(pipeline, expected, webhook):
    assert_tables(pipeline, expected)
    assert [event["unique_id"] for event in webhook.events] == ["b"]


def test_sigkill(grown, webhook):
    pipeline, before, expected = grown
    is_kept = pipeline.spec.source.incremental is not None
    for file in ["rows/*.index.*"] * is_kept + ["state/parts/*.page.*", "latest"]:
        process = pipeline.start(
            "run", pipeline.file, module="tests.pipeline.faulty", KILL_AT=file, KILL_COUNT="1"
        )
        with ended_afterwards(process):
            output = process.communicate(timeout=120)[0]
        assert process.returncode == -signal.SIGKILL, output
        assert_tables(pipeline, before)
    pipeline.run()
    assert_recovered(pipeline, expected, webhook)


def test_no_space_in_each_area(grown, webhook, monkeypatch):
    pipeline, before, expected = grown
    refused, latest = set(), pipeline.store.latest()

    def full_at_first_attempt(writer):
        @contextlib.contextmanager
        def write(folder, name):
            kind = RUN_ID.split(name)[0]
            with writer(folder, name) as file:
                yield file
                if kind not in refused and pipeline.store.latest() == latest:
                    refused.add(kind)
                    raise OSError(errno.ENOSPC, "No space left on device")

        return write

    for kind in (Folder, LocalFolder):
        monkeypatch.setattr(kind, "writer", full_at_first_attempt(kind.writer))
    while pipeline.store.latest() == latest:
        pd.testing.assert_frame_equal(pipeline.table("components"), before["components"])
        with contextlib.suppress(OSError):
            count = len(refused)
            pipeline.run()
        assert len(refused) > count or pipeline.store.latest() != latest
    assert {"work/", "state/", "state/parts/", "parts/", "alerts.json"} <= refused
    assert_recovered(pipeline, expected, webhook)


def test_two_runs_at_once_keep_what_the_other_needs(grown, webhook):
    pipeline, _, expected = grown
    ingest(slow := Run.begin(pipeline.spec, uuid.uuid4().hex))
    catch_up(slow, STAGES[:2], Serial(), print)
    pipeline.run()
    assert_recovered(pipeline, expected, webhook)
    pipeline.feed(fleet(302))
    newest = pipeline.run()["run_id"]  # Its tidying up must spare the parts of the slow run and of its base.
    pipeline.configure(retention={"runs": 3})
    catch_up(Run(pipeline.spec, slow.store, slow.id), STAGES, Serial(), print)
    assert pipeline.store.latest() == newest
    assert_tables(pipeline, expected, slow.id)
    assert pipeline.run()["actions"] == {"reused": 2} and len(webhook.events) == 1
