"""The schedule and the sensors, which start runs and report their failure."""

import time
from collections.abc import Sequence
from typing import Any

import dagster as dg

from str_pipeline.alerting.outbox import report_failure
from str_pipeline.definitions.changes import Version, new_version, overdue_key
from str_pipeline.definitions.resources import Location, deployed
from str_pipeline.definitions.runs import LANE, fail_dead_runs, is_waiting
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.publish import note_failure

WAITING = "A run is already waiting its turn."


def cron_schedule(spec: PipelineSpec, job: Any) -> dg.ScheduleDefinition:
    @dg.schedule(
        str(spec.schedule.cron),
        name=f"{spec.identifier}_schedule",
        job=job,
        execution_timezone=spec.schedule.timezone,
        default_status=dg.DefaultScheduleStatus[_status(spec)],
    )
    def on_time(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        fail_dead_runs(context.instance, job.name)
        return dg.SkipReason(WAITING) if is_waiting(context.instance, job.name) else dg.RunRequest()

    return on_time


def change_sensor(spec: PipelineSpec, job: Any, locations: Sequence[Location]) -> dg.SensorDefinition:
    @dg.sensor(
        name=f"{spec.identifier}_source_changed",
        description="Starts a run when the source has changed, and one when it is overdue.",
        job=job,
        minimum_interval_seconds=round(spec.schedule.poll_every.total_seconds()),
        default_status=dg.DefaultSensorStatus[_status(spec)],
    )
    def on_change(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        fail_dead_runs(context.instance, job.name)
        known = Version.from_cursor(context.cursor)
        own = _deployed(spec, locations)
        now = new_version(own, context.instance, known, context.log.warning)
        if now is None:
            # Only a run can report that the source has stopped. The key makes it one run.
            if key := overdue_key(own):
                return dg.SensorResult(run_requests=[dg.RunRequest(run_key=key)])
            return dg.SensorResult(skip_reason="The source has not changed.")
        if is_waiting(context.instance, job.name):
            return dg.SensorResult(skip_reason=WAITING)
        # There is no run key, since Dagster would then skip data that has changed back to an earlier version.
        return dg.SensorResult(run_requests=[dg.RunRequest()], cursor=now.cursor)

    return on_change


def failure_sensor(
    spec: PipelineSpec, jobs: Sequence[Any], locations: Sequence[Location]
) -> dg.SensorDefinition:
    @dg.run_failure_sensor(
        name=f"{spec.identifier}_run_failed",
        description="Reports a run that has failed for good, in the report and to the destinations.",
        default_status=dg.DefaultSensorStatus[_status(spec)],
    )
    def on_failure(context: dg.RunFailureSensorContext) -> None:
        run, prefix = context.dagster_run, f"{spec.identifier}__"
        if run.tags.get("dagster/will_retry") == "true":
            return
        # Its steps may also fail in runs from the asset graph, and in a team's own jobs.
        failures = [
            step for step in context.get_step_failure_events() if str(step.step_key).startswith(prefix)
        ]
        is_ours = failures or {run.job_name, run.tags.get(LANE)} & {job.name for job in jobs}
        if not is_ours:
            return
        reason = failure_reason(failures) or str(context.failure_event.message)
        own = _deployed(spec, locations)
        context.log.error(f"Run {run.run_id} failed: {own.redactor()(reason)}")
        if "dagster/partition" not in run.tags:
            note_failure(own, reason, context.instance.get_run_stats(run.run_id).end_time or time.time())
        if problem := report_failure(own, run.run_id, reason):
            context.log.warning(problem)

    return on_failure


def failure_reason(step_failures: Sequence[dg.DagsterEvent]) -> str:
    for event in step_failures:
        data = event.step_failure_data
        if data.user_failure_data and data.user_failure_data.description:
            return data.user_failure_data.description
        if data.error:
            return (data.error.cause or data.error).message.strip()
    return ""


def _deployed(spec: PipelineSpec, locations: Sequence[Location]) -> PipelineSpec:
    """Apply the resources without the tick's context, so that a sensor can be tested with a bare context."""
    return deployed(spec, [resource.process_config_and_initialize() for resource in locations])


def _status(spec: PipelineSpec) -> str:
    return "RUNNING" if spec.schedule.starts_running else "STOPPED"
