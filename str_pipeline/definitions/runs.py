"""How a pipeline's runs are tagged, and finding those that wait or have died."""

import os
import socket

import dagster as dg

from str_pipeline.spec import PipelineSpec

LANE = "strd/lane"
PROCESS = "strd/process"


def job_tags(spec: PipelineSpec, lane: str) -> dict[str, str]:
    return {
        LANE: lane,
        "dagster/max_runtime": str(round(spec.schedule.max_runtime.total_seconds())),
        # From the start, so that a retry reads the source again. Checkpoints make that cheap.
        "dagster/retry_strategy": "ALL_STEPS",
    }


def record_process(instance: dg.DagsterInstance, run: dg.DagsterRun) -> None:
    # Only in our own jobs is this process the one that lasts for the whole run.
    if run.tags.get(LANE) == run.job_name:
        instance.add_run_tags(run.run_id, {PROCESS: f"{os.getpid()}@{_here(run)}"})


def tag_if_from_graph(spec: PipelineSpec, instance: dg.DagsterInstance, run: dg.DagsterRun) -> None:
    """A run from the asset graph has none of the job's tags. One with others' assets is not ours to limit."""
    if LANE not in run.tags and {key.path[0] for key in run.asset_selection or ()} == {spec.identifier}:
        kind = "backfill" if "dagster/partition" in run.tags else "job"
        instance.add_run_tags(run.run_id, job_tags(spec, f"{spec.identifier}_{kind}") | dict(run.tags))


def fail_dead_runs(instance: dg.DagsterInstance, lane: str) -> None:
    """After a power cut or SIGKILL, a run would hold its lane until its maximum runtime is over."""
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
    """With the run's id, because a retry starts out with the tags of the run that died."""
    return f"{socket.gethostname()}/{run.run_id[:8]}"


def _is_alive(pid: int) -> bool:
    if os.name != "posix":  # On Windows, signal 0 is not a harmless question.
        return True
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
