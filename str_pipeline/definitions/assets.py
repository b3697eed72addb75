"""A pipeline's assets: `input`, one for each of the stages, and then those that send the results on."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dagster as dg

from str_core import InputError, __version__
from str_pipeline.alerting.outbox import Outbox
from str_pipeline.base.output_names import LEDGER_FILE
from str_pipeline.definitions import display
from str_pipeline.definitions.metadata import METADATA, published_path
from str_pipeline.definitions.resources import ComputeResource, compute_key, deployed, location_keys
from str_pipeline.definitions.runs import (
    forget_old_runs,
    history_key,
    record_process,
    tag_if_from_graph,
    wait_for_lane,
)
from str_pipeline.definitions.tables import (
    ABOUT_FORECASTS,
    DESCRIPTIONS,
    describe_table,
    find_table,
    tables_key,
)
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages import checks
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Run
from str_pipeline.stages.sequence import STAGES, Stage, catch_up, judge
from str_pipeline.storage.published import Listing, read_table
from str_pipeline.storage.sql_output import mirror_latest
from str_pipeline.storage.store import Store, is_backfill

Context = dg.AssetExecutionContext
Step = Callable[..., dg.MaterializeResult]


class RunSettings(dg.Config):
    as_of: str | None = None
    """See no data after this date or time. Such a run is a backfill, unless it is `live`."""
    live: bool = False
    """With `as_of`: continue from the latest run, move `latest` and alert, as if that were the present."""
    retune: bool = False
    """Search the smoothing parameters of every series again."""
    reread: bool = False
    """With `source.incremental`: read the whole source, as after older rows were corrected."""


def pipeline_assets(spec: PipelineSpec) -> list[dg.AssetsDefinition]:
    assets = [
        _reading_asset(spec, "input", _input, checks=["input_quality", "freshness"], config=RunSettings)
    ]
    last = "input"
    for stage in STAGES:
        assets.append(_stage_asset(spec, stage, after=last))
        last = stage.name
    tables = [table for table in DESCRIPTIONS if spec.has_forecasts or table not in ABOUT_FORECASTS]
    assets += [_table_asset(spec, table, after=last) for table in tables]
    if spec.has_alerts:
        assets.append(_asset(spec, "alerts", _alerts, after=last, checks=["delivered"]))
    if spec.output.sql:
        assets.append(_asset(spec, "sql_tables", _sql_tables, after=last))
    return assets


def backfill_asset(spec: PipelineSpec) -> dg.AssetsDefinition:
    days = dg.DailyPartitionsDefinition(str(spec.schedule.backfill_from), timezone=spec.schedule.timezone)
    return _reading_asset(spec, "backfill", _backfill, partitions_def=days)


def _input(spec: PipelineSpec, context: Context, upstream: Any) -> dg.MaterializeResult:
    """The source's rows as this run sees them, and the work that each series needs."""
    run = Run.begin(spec, context.run.run_id, **context.op_execution_context.op_config)
    try:
        found = ingest(run, upstream)
    except InputError:
        run.store.discard(run.id)
        raise
    display.tell(context, f"{spec.name}: read {found.series:,} series, {run.plan['rows']:,} rows")
    for note in run.plan["notes"]:
        if note not in found.warnings:
            display.tell(context, note)
    return dg.MaterializeResult(
        data_version=dg.DataVersion(run.plan["data_hash"]),
        metadata={
            "run": run.id,
            "series": found.series,
            "dagster/row_count": run.plan["rows"],
            "newest": found.newest,
        },
        check_results=display.check_results(
            context, checks.input_quality(run, found), checks.freshness(run, found)
        ),
    )


def _stage_asset(spec: PipelineSpec, stage: Stage, after: str) -> dg.AssetsDefinition:
    describe = METADATA[stage.name]

    def step(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
        run = _current_run(spec, context)
        if run is None:
            return _as_it_stands(spec, context, stage)
        with _compute(spec, context).open(len(run.chunks)) as compute:
            # The UI lets people select any of the assets, and so skip some.
            catch_up(run, STAGES[: STAGES.index(stage)], compute, display.progress(context, "Catching up"))
            if stage.activity and (series := sum(map(len, run.chunks))):
                display.tell(context, f"{stage.activity} {series:,} series ({compute.name})")
            result = stage.work(run, compute, display.progress(context, stage.activity))
        return dg.MaterializeResult(
            metadata=describe(run, result) | ({"compute": compute.name} if stage.activity else {}),
            check_results=display.check_results(context, *judge(run, stage)),
        )

    step.__doc__ = describe.__doc__
    names = [check.__name__ for check in stage.checks]
    return _asset(spec, stage.name, step, after, names, blocking=stage.can_block)


def _as_it_stands(spec: PipelineSpec, context: Context, stage: Stage) -> dg.MaterializeResult:
    """Report the latest run's result, since without new input the stage would only repeat it."""
    store = Store.of(spec)
    run_id = store.latest()
    if run_id is None or not store.folder.exists(f"state/{run_id}/source.json"):
        raise InputError(f"There is no run to build on. Materialise {spec.identifier}/input too.")
    published = Run(spec, store, run_id)
    note = f"Up to date with the run {run_id}. Materialise {spec.identifier}/input too, to read new data."
    display.tell(context, note)
    return dg.MaterializeResult(
        metadata={"run": run_id, "note": note},
        check_results=display.check_results(context, *(check(published) for check in stage.checks)),
    )


def _table_asset(spec: PipelineSpec, table: str, after: str) -> dg.AssetsDefinition:
    def step(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
        began = _current_run_id(spec, context)
        if began and is_backfill(began) and table == "forecast_history":
            return dg.MaterializeResult(metadata={"note": "A backfill adds nothing to it."})
        store = Store.of(spec)

        def find(wanted: str) -> tuple[str, Listing, list[checks.Verdict]]:
            run_id, listing = find_table(spec, wanted if store.is_published(wanted) else None, table)
            is_checked = table == "accuracy"
            return (
                run_id,
                listing,
                [checks.forecast_accuracy(read_table(store, listing))] if is_checked else [],
            )

        run_id, listing, verdicts = store.reading(began or store.latest() or "", find)
        return dg.MaterializeResult(
            metadata=describe_table(run_id, listing), check_results=display.check_results(context, *verdicts)
        )

    step.__doc__ = DESCRIPTIONS[table]
    return _asset(spec, table, step, after, ["forecast_accuracy"] * (table == "accuracy"))


def _alerts(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """Messages about the events that opened, got much worse or ended."""
    verdict = checks.Verdict("delivered", True, "A backfill sends nothing.")
    if not _is_backfill(spec, context):
        delivery = Outbox(Store.of(spec), spec).deliver()
        text = f"{delivery.problem} Alerts that wait for the next run: {delivery.waiting:,}."
        if delivery.refused:
            text += f" Refused for good, and kept under `refused` in {LEDGER_FILE}: {delivery.refused:,}."
        figures = {"sent": delivery.sent, "waiting": delivery.waiting, "refused": delivery.refused}
        is_done = not (delivery.waiting or delivery.problem)
        verdict = checks.Verdict("delivered", is_done, text.strip(), {**figures})
    return dg.MaterializeResult(
        metadata=verdict.figures, check_results=display.check_results(context, verdict)
    )


def _sql_tables(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """The latest run's tables in a database."""
    store, counts = Store.of(spec), {}
    if not _is_backfill(spec, context):
        counts = store.reading(store.latest() or "", lambda _: mirror_latest(spec, store))
    return dg.MaterializeResult(metadata={"rows": counts})


def _backfill(spec: PipelineSpec, context: Context, upstream: Any) -> dg.MaterializeResult:
    """For each day, a whole run that sees no later data. It neither moves `latest` nor alerts."""
    run = Run.begin(spec, context.run.run_id, as_of=context.partition_key)
    ingest(run, upstream)
    with _compute(spec, context).open(len(run.chunks)) as compute:
        manifest, _ = catch_up(run, STAGES, compute, display.progress(context, "Fitting"))
    return dg.MaterializeResult(metadata={"path": published_path(run), "manifest": manifest})


def _asset(
    spec: PipelineSpec,
    name: str,
    step: Step,
    after: str,
    checks: Sequence[str] = (),
    *,
    blocking: bool = False,
) -> dg.AssetsDefinition:
    @dg.asset(deps=[dg.AssetKey([spec.identifier, after])], **_options(spec, name, step, checks, blocking))
    def asset(context: Context) -> dg.MaterializeResult:
        return _explained(spec, context, lambda own: step(own, context))

    return asset


def _reading_asset(
    spec: PipelineSpec,
    name: str,
    step: Step,
    checks: Sequence[str] = (),
    config: type[dg.Config] | None = None,
    **more: Any,
) -> dg.AssetsDefinition:
    """An asset that starts a run, and takes the source asset's value if there is one."""
    # Every run reads the whole history, whatever the upstream asset's partitions are.
    whole, source = dg.AllPartitionMapping(), spec.source
    ins = (
        {"upstream": dg.AssetIn(dg.AssetKey.from_user_string(source.asset), partition_mapping=whole)}
        if source.asset
        else {}
    )
    deps = [dg.AssetDep(dg.AssetKey.from_user_string(key), partition_mapping=whole) for key in source.after]
    schema = config.to_config_schema().as_field() if config else None

    @dg.asset(ins=ins, deps=deps, config_schema=schema, **_options(spec, name, step, checks), **more)
    def asset(context: Context, **inputs: Any) -> dg.MaterializeResult:
        record_process(context.instance, context.run)
        tag_if_from_graph(spec, context.instance, context.run)
        wait_for_lane(context.instance, context.run, partial(display.tell, context))
        forget_old_runs(spec, context.instance, context.run)
        upstream = inputs.get("upstream")
        return _explained(spec, context, lambda own: step(own, context, upstream))

    return asset


def _options(
    spec: PipelineSpec, name: str, step: Step, checks: Sequence[str], blocking: bool = False
) -> dict[str, Any]:
    key, is_table = dg.AssetKey([spec.identifier, name]), name in (*DESCRIPTIONS, "anomalies")
    return {
        **({"io_manager_key": tables_key(spec), "kinds": {"parquet"}} if is_table else {}),
        "owners": list(spec.owners),
        "key": key,
        "description": step.__doc__,
        "group_name": spec.identifier,
        "code_version": __version__,
        "required_resource_keys": {compute_key(spec), history_key(spec), *location_keys(spec)},
        "check_specs": [dg.AssetCheckSpec(check, asset=key, blocking=blocking) for check in checks],
    }


def _explained(
    spec: PipelineSpec, context: Context, step: Callable[[PipelineSpec], dg.MaterializeResult]
) -> dg.MaterializeResult:
    """Run a step. Secrets are kept out of its errors, and those of input or system become plain messages."""
    spec = deployed(spec, [getattr(context.resources, key) for key in location_keys(spec)])
    try:
        return spec.redactor().guard(lambda: step(spec))
    except Exception as error:
        if not isinstance(error, InputError | OSError) and not type(error).__module__.startswith("botocore"):
            raise
        fault = "input" if isinstance(error, InputError) else "system"
        raise dg.Failure(str(error), metadata={"fault": fault}) from error


def _compute(spec: PipelineSpec, context: Context) -> ComputeResource:
    return getattr(context.resources, compute_key(spec))


def _current_run_id(spec: PipelineSpec, context: Context) -> str | None:
    """The id of the run that the `input` asset began.

    It is sought in this Dagster run, then in those that it re-executes, and else in the latest
    materialisation.
    """
    key, instance = dg.AssetKey([spec.identifier, "input"]), context.instance
    events = []
    dagster_run: dg.DagsterRun | None = context.run
    while dagster_run:
        found = instance.get_records_for_run(
            dagster_run.run_id, of_type=dg.DagsterEventType.ASSET_MATERIALIZATION
        )
        events += [record.event_log_entry for record in found.records if record.asset_key == key]
        dagster_run = instance.get_run_by_id(dagster_run.parent_run_id) if dagster_run.parent_run_id else None
    event = events[0] if events else instance.get_latest_materialization_event(key)
    began = event and event.asset_materialization and event.asset_materialization.metadata.get("run")
    return str(began.value) if began else None


def _current_run(spec: PipelineSpec, context: Context) -> Run | None:
    store, run_id = Store.of(spec), _current_run_id(spec, context)
    return Run(spec, store, run_id) if run_id and store.folder.exists(f"work/{run_id}/plan.json") else None


def _is_backfill(spec: PipelineSpec, context: Context) -> bool:
    return is_backfill(_current_run_id(spec, context) or "")
