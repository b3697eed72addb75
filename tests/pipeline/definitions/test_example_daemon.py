"""The example allows one run at a time, and an interrupted run must not hold that slot."""

import json
import logging
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import dagster as dg
import pytest
from dagster._daemon.monitoring import run_monitoring

from tests.pipeline.harness import REPOSITORY, ended_afterwards, wait_until

EXAMPLE = REPOSITORY / "examples/warehouse"
# The example's own definitions need pandas 2. This job stands in for them.
DEFINITIONS = """
import dagster as dg

@dg.op
def load():
    pass

@dg.job(executor_def=dg.in_process_executor)
def loading():
    load()

@dg.sensor(job=loading, default_status=dg.DefaultSensorStatus.RUNNING)
def once():
    return dg.RunRequest(run_key="once")

defs = dg.Definitions(jobs=[loading], sensors=[once])
"""


@pytest.fixture
def instance(tmp_path):
    shutil.copy(EXAMPLE / "dagster.yaml", tmp_path)
    with dg.DagsterInstance.from_config(str(tmp_path)) as instance:
        yield instance


@pytest.fixture
def dead_run(instance):
    """What is left of a run from the asset graph after its process was killed."""
    run = instance.add_run(dg.DagsterRun("__ASSET_JOB", tags={"dagster/max_retries": "0"}))
    instance.report_dagster_event(dg.DagsterEvent("PIPELINE_START", run.job_name), run.run_id)
    return run


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_run_that_died_with_the_container_frees_its_slot_at_the_next_start(instance, dead_run, tmp_path):
    (tmp_path / "jobs.py").write_text(DEFINITIONS)
    _, *arguments, _, _ = json.loads((EXAMPLE / "Dockerfile").read_text().partition("\nCMD ")[2])
    programs = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"DAGSTER_HOME": str(tmp_path), "PATH": programs}
    command = [sys.executable, *arguments, "-f", tmp_path / "jobs.py"]
    with ended_afterwards(subprocess.Popen(command, cwd=EXAMPLE, env=environment)):
        wait_until(lambda: instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.SUCCESS])), 150)
    assert instance.get_run_by_id(dead_run.run_id).is_failure


def test_a_run_with_no_limit_of_its_own_is_ended_in_time(instance, dead_run, monkeypatch):
    monkeypatch.setattr(run_monitoring, "get_current_timestamp", lambda: time.time() + 7 * 3_600)
    record = instance.get_run_record_by_id(dead_run.run_id)
    run_monitoring.monitor_started_run(instance, None, record, logging.getLogger(__name__))
    assert instance.get_run_by_id(dead_run.run_id).is_finished
