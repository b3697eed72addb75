"""The last stages: the report, the manifest, and the switch of `latest`."""

import contextlib
import datetime
import platform
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import pandas as pd

from str_core import __version__
from str_pipeline.alerting.triage import clock_label
from str_pipeline.reading.table import as_typed
from str_pipeline.report.documents import EDITION_FILE, with_failure, write_report
from str_pipeline.report.situation import Situation
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.ledger.announcing import announce, foresee, is_news
from str_pipeline.stages.run import Run
from str_pipeline.stages.source.arrivals import STALE_REASONS
from str_pipeline.stages.source.pace import Pace
from str_pipeline.stages.tables.files import noted_listings
from str_pipeline.stages.tables.reconciling import published_pages
from str_pipeline.storage import formats
from str_pipeline.storage.store import Store, is_backfill, started_at

LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "cvxpy", "holidays", "dagster")
# The sections that decide the numbers. They hold no locations, and so no credentials.
RECIPE = {"model", "search", "forecast", "monitoring"}
LOCATION = {"path", "sql", "prometheus", "asset", "after", "storage_options"}


def report(run: Run) -> None:
    with run.store.folder.reader(run.output("anomalies.parquet")) as file:
        anomalies = pd.read_parquet(file)
    as_of, folder, ledger = run.details["as_of"], run.store.folder, foresee(run)
    earlier = f"runs/{run.details['follows']}/report"
    at_hand = set(folder.names_in(f"{earlier}/series")) if run.details["follows"] else set()

    def write(path: str, content: bytes) -> None:
        # A file that has not changed is linked to the old one, unless that has been damaged.
        if path.removeprefix("series/") in at_hand and folder.read(f"{earlier}/{path}") == content:
            folder.copy(f"{earlier}/{path}", run.output(f"report/{path}"))
        else:
            folder.write(run.output(f"report/{path}"), content)

    news = [entry for entry in ledger.events or [] if is_news(run, entry)]
    status = pd.DataFrame(_statuses(run), columns=["unique_id", "status", "reason", "action", "stale"])
    status["name"] = [as_typed(name, run.key_columns) for name in status["unique_id"]]
    zones = {name: one.zone for name, one in run.state.all_summaries.items() if one.zone}
    # The published table has only the events of series that are in order.
    troubled = status.loc[status["status"] != "ok", "unique_id"]
    earlier_events = [_stored_events(run, name) for name in troubled if run.state.place(name, "events")]
    tables = [table for table in (anomalies, *earlier_events) if len(table)]
    write_report(
        write,
        title=f"{run.spec.name} as of {as_of}" if as_of else run.spec.name,
        status=status,
        anomalies=pd.concat(tables, ignore_index=True) if tables else anomalies,
        pages=published_pages(run),
        portraits=run.state.cells("portrait"),
        notes=[f"Run {run.id}.", *run.plan["notes"]],
        keys={name: run.dimensions_of(name) for name in status["unique_id"]} if run.plan["totals"] else None,
        situation=Situation(
            news, ledger, None if as_of else run.plan["time"], None if as_of else _due_at(run), zones
        ),
    )


def _stored_events(run: Run, name: str) -> pd.DataFrame:
    return formats.from_stream(run.state.cell(name, "events")).to_pandas().assign(unique_id=name)


def _due_at(run: Run) -> float | None:
    """When the next run is well overdue: by the schedule, or else by the pace at which rows have come."""
    now, pace = run.plan["time"], Pace.read(run.store, run.id)
    return run.spec.schedule.overdue_after(now) or (None if pace.is_overdue else pace.due_at)


def note_failure(spec: PipelineSpec, reason: str, time: float) -> None:
    """Have the latest report say that a run failed at this time, unless that report is of a later run."""
    # The store may be what failed, with any kind of error.
    with contextlib.suppress(Exception):
        store = Store.of(spec)
        if (latest := store.latest()) and started_at(latest).timestamp() < time:
            file = f"runs/{latest}/report/{EDITION_FILE}"
            store.folder.write(file, with_failure(store.folder.read(file), time, spec.redactor()(reason)))


def _statuses(run: Run) -> Iterator[tuple[str, str, str, str, bool]]:
    """Give the status of each series in the source, and of those that left it and are still remembered."""
    for name, record in run.state.summaries.items():
        if record.status == "ok" and name in run.plan["stale"]:
            yield name, "ok", f"It is {STALE_REASONS[run.arrivals[name].stale]}.", record.action, True
        else:
            yield name, record.status, record.reason, record.action, False
    left = dict.fromkeys(run.plan["vanished"], run.plan["time"])
    left |= {name: one.absent_since for name, one in run.arrivals.items() if one.absent_since is not None}
    for name, since in left.items():
        reason = f"It has not been in the source since the run of {clock_label(since)}."
        yield name, "vanished", reason, "", False


def publish(run: Run) -> tuple[dict[str, Any], bool]:
    """Publish the run. Return its manifest, and whether `latest` moved."""
    spec, store = run.spec, run.store
    manifest = _manifest(run)
    # Alerts are queued before the switch: were the run to die between the two, they would be lost.
    moved = store.publish(run.id, run.details["follows"], manifest, lambda: announce(run))
    store.discard(run.id)
    store.clear_checkpoints(run.checkpoint_scope)
    store.prune(spec.retention.runs, spec.retention.backfills)
    return manifest, moved


def _manifest(run: Run) -> dict[str, Any]:
    spec, records = run.spec, run.state.summaries.values()
    recipe = spec.model_dump(mode="json", include=RECIPE) | {
        "model": spec.build_model().to_dict(defaults=True),
        "source": spec.source.model_dump(mode="json", exclude=LOCATION, exclude_defaults=True),
    }
    if spec.overrides:
        parts = {"match", *RECIPE}
        recipe["overrides"] = [
            one.model_dump(mode="json", include=parts, exclude_unset=True) for one in spec.overrides
        ]
    return {
        "pipeline": spec.name,
        "run_id": run.id,
        "dagster_run_id": run.details["dagster_run_id"],
        "started": started_at(run.id).isoformat(),
        "finished": datetime.datetime.now(datetime.UTC).isoformat(),
        "as_of": run.details["as_of"],
        "backfill": is_backfill(run.id),
        "previous_run_id": run.details["base"],
        "data_hash": run.plan["data_hash"],
        "spec_hash": formats.digest(recipe),
        "spec": recipe,
        "versions": {"str-decomposition": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in LIBRARIES},
        "seeds": dict(_seeds(recipe["model"], "model")),
        "rows": run.plan["rows"],
        "series": len(records),
        "failed": sum(record.status == "failed" for record in records),
        "actions": dict(Counter(record.action for record in records)),
        "notes": run.plan["notes"],
        "tables": {name: listing.to_plain() for name, listing in noted_listings(run).items()},
    }


def _seeds(plain: Any, place: str) -> list[tuple[str, Any]]:
    """Find the seeds in a model. Nothing else in a run draws random numbers."""
    if isinstance(plain, list):
        plain = dict(enumerate(plain))
    if not isinstance(plain, dict):
        return [(place, plain)] if place.endswith(".seed") else []
    return [seed for key, value in plain.items() for seed in _seeds(value, f"{place}.{key}")]
