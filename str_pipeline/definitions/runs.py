"""Tags a pipeline's Dagster runs, and finds those that are waiting, dead or old.

The runs of one job share a lane, which is a tag by which Dagster's queue starts only one of them at a time.
"""

import itertools
import os
import socket
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import dagster as dg

from str_pipeline.spec import PipelineSpec

LANE = "strd/lane"
PROCESS = "strd/process"
SECONDS_BETWEEN_LOOKS, SECONDS_FOR_A_LOCK = 2, 30
# Deleting a long history at once would hold up the run.
MOST_FORGOTTEN_AT_ONCE = 20


def job_tags(spec: PipelineSpec, lane: str) -> dict[str, str]:
    return {
        LANE: lane,
        "dagster/max_runtime": str(round(spec.schedule.max_runtime.total_seconds())),
        # A retry starts from the first step, so that it reads the source again. Checkpoints make that cheap.
        "dagster/retry_strategy": "ALL_STEPS",
    }


def record_process(instance: dg.DagsterInstance, run: dg.DagsterRun) -> None:
    """Tag the run with this process's id, so that a later run can tell whether it has died."""
    # Other jobs may run each step in a process of its own, whose end would look like a dead run.
    if run.tags.get(LANE) == run.job_name:
        instance.add_run_tags(run.run_id, {PROCESS: f"{os.getpid()}@{_here(run)}"})


def tag_if_from_graph(spec: PipelineSpec, instance: dg.DagsterInstance, run: dg.DagsterRun) -> None:
    """Give the job's tags to a run from the asset graph, unless it also has assets of other definitions."""
    if LANE not in run.tags and {key.path[0] for key in run.asset_selection or ()} == {spec.identifier}:
        kind = "backfill" if "dagster/partition" in run.tags else "job"
        instance.add_run_tags(run.run_id, job_tags(spec, f"{spec.identifier}_{kind}") | dict(run.tags))


def wait_for_lane(instance: dg.DagsterInstance, run: dg.DagsterRun, tell: Callable[[str], None]) -> None:
    """Make a run from the asset graph wait for its turn, since it passed the queue before it had its tag."""
    current = instance.get_run_by_id(run.run_id)
    if not current or (lane := current.tags.get(LANE)) in (None, run.job_name):
        return
    for waited in itertools.count():
        fail_dead_runs(instance, lane)
        started = dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED], tags={LANE: lane})
        oldest = [one.run_id for one in instance.get_runs(started, limit=1, ascending=True)]
        if oldest in ([], [run.run_id]):
            return
        if not waited:
            tell(f"Waiting for the run {oldest[0]} to finish")
        time.sleep(SECONDS_BETWEEN_LOOKS)


def forget_old_runs(spec: PipelineSpec, instance: dg.DagsterInstance, run: dg.DagsterRun) -> None:
    """Removes the finished runs of this job from Dagster's history, except for the newest."""
    if (kept := spec.retention.dagster_runs) is None or run.tags.get(LANE) != run.job_name:
        return
    statuses = [dg.DagsterRunStatus.SUCCESS, dg.DagsterRunStatus.FAILURE, dg.DagsterRunStatus.CANCELED]
    finished = dg.RunsFilter(job_name=run.job_name, statuses=statuses)
    if (surplus := instance.get_runs_count(finished) - kept) <= 0:
        return
    for old in instance.get_runs(finished, limit=min(surplus, MOST_FORGOTTEN_AT_ONCE), ascending=True):
        instance.delete_run(old.run_id)
        # With SQLite each run has a file, which Dagster empties but leaves at its full size.
        if shard_of := getattr(instance.event_log_storage, "path_for_shard", None):
            for suffix in ("", "-wal", "-shm"):
                Path(shard_of(old.run_id) + suffix).unlink(missing_ok=True)


@dg.resource
def open_history(context: dg.InitResourceContext) -> Iterator[None]:
    """Keeps Dagster's SQLite files of events open during a run.

    Dagster connects anew for each event, and SQLite rewrites pages whenever a file's last connection ends.
    """
    with ExitStack() as connections:
        if context.instance and (
            shard_of := getattr(context.instance.event_log_storage, "path_for_shard", None)
        ):
            for path in filter(os.path.exists, map(shard_of, ("index", context.run and context.run.run_id))):
                connection = sqlite3.connect(path, SECONDS_FOR_A_LOCK, check_same_thread=False)
                connections.enter_context(closing(connection)).execute("PRAGMA schema_version").fetchall()
        yield


def history_key(spec: PipelineSpec) -> str:
    return f"{spec.identifier}_history"


def fail_dead_runs(instance: dg.DagsterInstance, lane: str) -> None:
    """Mark runs whose process has died as failed, or they would block their lane until their time limit."""
    for run in instance.get_runs(dg.RunsFilter(statuses=[dg.DagsterRunStatus.STARTED], tags={LANE: lane})):
        pid, _, place = run.tags.get(PROCESS, "").partition("@")
        if place == _here(run) and not _is_alive(int(pid)):
            current = instance.get_run_by_id(run.run_id)  # It may have ended well just now.
            if current and not current.is_finished:
                instance.report_run_failed(current, "The run's process has died.")


def is_waiting(instance: dg.DagsterInstance, lane: str) -> bool:
    """Whether a run is queued. It will read the source when it starts, so a second would add nothing."""
    return bool(
        instance.get_runs_count(dg.RunsFilter(statuses=[dg.DagsterRunStatus.QUEUED], tags={LANE: lane}))
    )


def _here(run: dg.DagsterRun) -> str:
    """Identify this host and run. The run's id is needed because a retry inherits the dead run's tags."""
    return f"{socket.gethostname()}/{run.run_id[:8]}"


def _is_alive(pid: int) -> bool:
    if os.name != "posix":  # On Windows, signal 0 is not a harmless question.
        return True
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
