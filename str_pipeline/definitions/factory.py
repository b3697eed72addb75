"""The one factory behind `strd`, the Component and a team's own definitions."""

from typing import Any

import dagster as dg

from str_pipeline.definitions import automation
from str_pipeline.definitions.assets import backfill_asset, pipeline_assets
from str_pipeline.definitions.resources import (
    ComputeResource,
    DatabaseResource,
    Location,
    StoreResource,
    compute_key,
    location_keys,
)
from str_pipeline.definitions.runs import history_key, job_tags, open_history
from str_pipeline.definitions.tables import tables_key, tables_manager
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.loading import Pipeline, as_spec


def build_definitions(
    pipeline: Pipeline,
    *,
    store: StoreResource | None = None,
    database: DatabaseResource | None = None,
) -> dg.Definitions:
    """Build the Dagster assets, checks, jobs, schedule and sensors of a pipeline.

    Every name starts with the pipeline's own, so the result can be merged with other pipelines and with
    your definitions by `dagster.Definitions.merge`. No data is read and no connection is opened until a
    run or a sensor needs it.

    Parameters
    ----------
    pipeline : str, path, mapping or PipelineSpec
        The path of the pipeline file, or its content. Relative paths in a mapping start from the
        working directory.
    store : StoreResource, optional
        Where to keep the outputs and state in place of the file's `output`, as in a staging deployment.
    database : DatabaseResource, optional
        The databases to use in place of those that the file names.

    Returns
    -------
    dagster.Definitions
        The definitions. The job `<name>_job` runs the whole pipeline.

    Raises
    ------
    InputError
        If the pipeline has mistakes. The message lists them all.

    Examples
    --------
    >>> from str_pipeline.definitions import build_definitions
    >>> defs = build_definitions(
    ...     {"name": "sales", "source": "sales.csv", "schedule": "0 6 * * *", "output": "out"}
    ... )
    >>> [job.name for job in defs.jobs], [schedule.name for schedule in defs.schedules]
    (['sales_job'], ['sales_schedule'])
    """
    spec = as_spec(pipeline)
    assets = pipeline_assets(spec)
    jobs = [_job(spec, "job", assets)]
    if spec.schedule.backfill_from:
        assets.append(backfill_asset(spec))
        jobs.append(_job(spec, "backfill", assets[-1:]))
    locations: list[Location] = [store or StoreResource(), database or DatabaseResource()]
    sensors = [automation.change_sensor(spec, jobs[0], locations)] if spec.schedule.on_change else []
    compute = ComputeResource(**spec.compute.model_dump(include={"backend", "workers", "address"}))
    return dg.Definitions(
        assets=assets,
        jobs=jobs,
        schedules=[automation.cron_schedule(spec, jobs[0])] if spec.schedule.cron else [],
        sensors=[*sensors, automation.failure_sensor(spec, jobs, locations)],
        resources={
            compute_key(spec): compute,
            **dict(zip(location_keys(spec), locations, strict=True)),
            history_key(spec): open_history,
            tables_key(spec): tables_manager(spec),
        },
    )


def _job(spec: PipelineSpec, kind: str, assets: list[dg.AssetsDefinition]) -> Any:
    # Series fan out inside the assets; a process for each step would only add seconds.
    name = f"{spec.identifier}_{kind}"
    return dg.define_asset_job(name, assets, executor_def=dg.in_process_executor, tags=job_tags(spec, name))
