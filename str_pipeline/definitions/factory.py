"""The one factory behind `strd`, the Component and a team's own definitions."""

from collections.abc import Mapping
from os import PathLike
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
from str_pipeline.definitions.runs import job_tags
from str_pipeline.definitions.tables import tables_key, tables_manager
from str_pipeline.spec import PipelineSpec, load_spec, parse_spec


def build_definitions(
    pipeline: PipelineSpec | Mapping[str, Any] | str | PathLike[str],
    *,
    store: StoreResource | None = None,
    database: DatabaseResource | None = None,
) -> dg.Definitions:
    """The assets, checks, jobs, schedule and sensors of a pipeline file, or of a mapping with its content.

    Every name starts with the pipeline's, so the result merges with other pipelines and with your own
    definitions: `dg.Definitions.merge(yours, build_definitions("demand.yaml"))`. Nothing is read or connected
    to until a run or a sensor needs it.

    Args:
        pipeline: The path of a pipeline file, or its content.
        store: Another place for the outputs and state than the file names, as for a staging deployment.
        database: Other databases than the file names.
    """
    if isinstance(pipeline, PipelineSpec):
        spec = pipeline
    else:
        spec = parse_spec(pipeline) if isinstance(pipeline, Mapping) else load_spec(pipeline)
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
            tables_key(spec): tables_manager(spec),
        },
    )


def _job(spec: PipelineSpec, kind: str, assets: list[dg.AssetsDefinition]) -> Any:
    # Series fan out inside the assets; a process for each step would only add seconds.
    name = f"{spec.identifier}_{kind}"
    return dg.define_asset_job(name, assets, executor_def=dg.in_process_executor, tags=job_tags(spec, name))
