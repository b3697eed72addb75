"""A pipeline's assets: thin callers of the stages.

input → parameters → decomposition → anomalies → report → published → alerts, sql_tables
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import dagster as dg
import pandas as pd

from str_core import InputError, __version__
from str_pipeline.alerting.outbox import Outbox
from str_pipeline.connectors.sources import read_source
from str_pipeline.definitions import display
from str_pipeline.definitions.resources import ComputeResource
from str_pipeline.definitions.runs import record_process
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages import checks, fitting, publish, tables
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Run
from str_pipeline.stages.whole import run_stages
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


def compute_key(spec: PipelineSpec) -> str:
    return f"{spec.identifier}_compute"


def pipeline_assets(spec: PipelineSpec) -> list[dg.AssetsDefinition]:
    assets = [
        _reading_asset(spec, "input", _input, checks=["input_quality", "freshness"], config=RunSettings),
        _asset(spec, "parameters", _parameters, after="input"),
        _asset(spec, "decomposition", _decomposition, "parameters", ["failed_share", "components_add_up"]),
        _asset(spec, "anomalies", _anomalies, after="decomposition", checks=["open_anomalies"]),
        _asset(spec, "report", _report, after="anomalies"),
        _asset(spec, "published", _published, after="report"),
    ]
    if spec.alerts:
        assets.append(_asset(spec, "alerts", _alerts, after="published", checks=["delivered"]))
    if spec.output.sql:
        assets.append(_asset(spec, "sql_tables", _sql_tables, after="published"))
    return assets


def backfill_asset(spec: PipelineSpec) -> dg.AssetsDefinition:
    days = dg.DailyPartitionsDefinition(str(spec.schedule.backfill_from), timezone=spec.schedule.timezone)
    return _reading_asset(spec, "backfill", _backfill, partitions_def=days)


def _input(spec: PipelineSpec, context: Context, upstream: Any) -> dg.MaterializeResult:
    """The source's rows as this run sees them, and the work that each series needs."""
    table = read_source(spec, upstream)
    run = Run.begin(spec, context.run.run_id, **context.op_execution_context.op_config)
    found = ingest(run, table)
    display.tell(context, f"{spec.name}: read {found.series:,} series, {found.rows:,} rows")
    for note in found.notes:
        if note not in found.warnings:
            display.tell(context, note)
    return dg.MaterializeResult(
        data_version=dg.DataVersion(found.data_hash),
        metadata={
            "run": run.id,
            "series": found.series,
            "dagster/row_count": found.rows,
            "newest": found.newest,
        },
        check_results=display.check_results(
            context, checks.input_quality(run, found), checks.freshness(run, found)
        ),
    )


def _parameters(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """Smoothing parameters, searched for the series that are new, due for retuning or degraded."""
    run = _current_run(spec, context)
    work = fitting.jobs_to_search(run)
    with _compute(spec, context).open(len(work)) as compute:
        if work:
            display.tell(
                context, f"Searching parameters for {sum(map(len, work.values())):,} series ({compute.name})"
            )
        effort = fitting.search(run, compute, display.progress(context, "Searching"))
    causes = Counter(job.cause for jobs in work.values() for job in jobs)
    return dg.MaterializeResult(
        metadata={
            "series_searched": causes.total(),
            "causes": dict(causes),
            "compute": compute.name,
            "chunks_computed": effort.computed,
            "chunks_resumed": effort.resumed,
        }
    )


def _decomposition(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """Components, forecasts and a status for every series. Unchanged series are carried over."""
    run = _current_run(spec, context)
    with _compute(spec, context).open(len(fitting.jobs_to_decompose(run))) as compute:
        effort = fitting.decompose(run, compute, display.progress(context, "Decomposing"))
    rows = tables.write_decomposition(run)
    status = run.state.index.select(["unique_id", "status", "action", "cause", "reason"]).to_pandas()
    metadata: dict[str, Any] = {
        "dagster/row_count": rows,
        **{name: int((status["action"] == name).sum()) for name in ("tuned", "refitted", "scored", "reused")},
        "failed": int((status["status"] != "ok").sum()),
        "chunks_computed": effort.computed,
        "chunks_resumed": effort.resumed,
        "status": display.table(status.sort_values("status", kind="stable")),
    }
    return dg.MaterializeResult(
        metadata=metadata | display.plot_of_one_series(run),
        check_results=display.check_results(context, checks.failed_share(run), checks.components_add_up(run)),
    )


def _anomalies(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """A row for each unusual event, with an id that survives refits."""
    run = _current_run(spec, context)
    metadata: dict[str, Any] = {"dagster/row_count": tables.write_anomalies(run)}
    with run.store.folder.reader(run.output("anomalies.parquet")) as file:
        shown = ["unique_id", "start", "end", "kind", "direction", "score", "observed", "expected"]
        metadata["newest_events"] = display.table(
            pd.read_parquet(file, columns=shown).sort_values("end")[::-1]
        )
    return dg.MaterializeResult(
        metadata=metadata, check_results=display.check_results(context, checks.open_anomalies(run))
    )


def _report(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """An HTML report that opens offline."""
    run = _current_run(spec, context)
    publish.report(run)
    return dg.MaterializeResult(metadata={"path": _path(spec, f"runs/{run.id}/report/index.html")})


def _published(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """The run's complete folder, at which `latest` then points."""
    run = _current_run(spec, context)
    manifest, moved = publish.publish(run)
    return dg.MaterializeResult(
        metadata={
            "run": run.id,
            "path": _path(spec, f"runs/{run.id}"),
            "is_latest": moved,
            "manifest": manifest,
        }
    )


def _alerts(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """Messages to the webhook: one mention of each new event."""
    verdict = checks.Verdict("delivered", True, "A backfill sends nothing.")
    if not _is_backfill(spec, context):
        delivery = Outbox(Store.of(spec), spec).deliver()
        text = f"{delivery.problem} Alerts that wait for the next run: {delivery.waiting:,}."
        figures: dict[str, float | str] = {"sent": delivery.sent, "waiting": delivery.waiting}
        verdict = checks.Verdict("delivered", not delivery.waiting, text.strip(), figures)
    return dg.MaterializeResult(
        metadata=verdict.figures, check_results=display.check_results(context, verdict)
    )


def _sql_tables(spec: PipelineSpec, context: Context) -> dg.MaterializeResult:
    """The latest run's tables in a database."""
    counts = {} if _is_backfill(spec, context) else mirror_latest(spec, Store.of(spec))
    return dg.MaterializeResult(metadata={"rows": counts})


def _backfill(spec: PipelineSpec, context: Context, upstream: Any) -> dg.MaterializeResult:
    """For each day, a whole run that sees no later data. It neither moves `latest` nor alerts."""
    table = read_source(spec, upstream)
    run = Run.begin(spec, context.run.run_id, as_of=context.partition_key)
    with _compute(spec, context).open(len(table.frame) // spec.compute.chunk_rows + 1) as compute:
        manifest = run_stages(run, table, compute, display.progress(context, "Fitting"))
    return dg.MaterializeResult(metadata={"path": _path(spec, f"runs/{run.id}"), "manifest": manifest})


def _asset(
    spec: PipelineSpec, name: str, step: Step, after: str, checks: Sequence[str] = ()
) -> dg.AssetsDefinition:
    @dg.asset(deps=[dg.AssetKey([spec.identifier, after])], **_options(spec, name, step, checks))
    def asset(context: Context) -> dg.MaterializeResult:
        return _explained(spec, lambda: step(spec, context))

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
    ins = (
        {"upstream": dg.AssetIn(dg.AssetKey.from_user_string(spec.source.asset))} if spec.source.asset else {}
    )
    schema = config.to_config_schema().as_field() if config else None

    @dg.asset(ins=ins, config_schema=schema, **_options(spec, name, step, checks), **more)
    def asset(context: Context, **inputs: Any) -> dg.MaterializeResult:
        record_process(context.instance, context.run)
        return _explained(spec, lambda: step(spec, context, inputs.get("upstream")))

    return asset


def _options(spec: PipelineSpec, name: str, step: Step, checks: Sequence[str]) -> dict[str, Any]:
    key = dg.AssetKey([spec.identifier, name])
    return {
        "key": key,
        "description": step.__doc__,
        "group_name": spec.identifier,
        "code_version": __version__,
        "required_resource_keys": {compute_key(spec)},
        "check_specs": [
            dg.AssetCheckSpec(check, asset=key, blocking=name == "decomposition") for check in checks
        ],
    }


def _explained(spec: PipelineSpec, step: Callable[[], dg.MaterializeResult]) -> dg.MaterializeResult:
    """Keep secrets out of errors, and show a mistake or a fault of the machine as a plain message."""
    try:
        return spec.redactor().guard(step)
    except Exception as error:
        if not isinstance(error, InputError | OSError) and not type(error).__module__.startswith("botocore"):
            raise
        fault = "input" if isinstance(error, InputError) else "system"
        raise dg.Failure(str(error), metadata={"fault": fault}) from error


def _compute(spec: PipelineSpec, context: Context) -> ComputeResource:
    return getattr(context.resources, compute_key(spec))


def _path(spec: PipelineSpec, name: str) -> dg.MetadataValue:
    return dg.MetadataValue.path(spec.redactor()(Store.of(spec).folder.address(name)))


def _current_run_id(spec: PipelineSpec, context: Context) -> str | None:
    """The run that `input` began: in this Dagster run, in one that it re-executes, or else most recently."""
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


def _current_run(spec: PipelineSpec, context: Context) -> Run:
    store, run_id = Store.of(spec), _current_run_id(spec, context)
    if run_id is None or not store.folder.exists(f"work/{run_id}/plan.json"):
        raise InputError(
            f"No run is under way. Materialise {spec.identifier}/input and everything after it; "
            "series that have not changed are not computed again."
        )
    return Run(spec, store, run_id)


def _is_backfill(spec: PipelineSpec, context: Context) -> bool:
    return is_backfill(_current_run_id(spec, context) or "")
