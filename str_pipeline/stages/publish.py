"""The last stages: the report, the manifest, and the switch of `latest`."""

import datetime
import platform
from collections import Counter
from importlib import metadata
from typing import Any

import pandas as pd

from str_core import __version__
from str_pipeline.report import write_report
from str_pipeline.stages.announcing import announce
from str_pipeline.stages.run import Run
from str_pipeline.stages.table_files import noted_listings
from str_pipeline.storage import formats
from str_pipeline.storage.store import is_backfill, started_at

LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "cvxpy", "holidays", "dagster")
# The sections that decide the numbers. They hold no locations, and so no credentials.
RECIPE = {"model", "search", "forecast", "monitoring"}
LOCATION = {"path", "sql", "asset", "after", "storage_options"}


def report(run: Run) -> None:
    with run.store.folder.reader(run.output("anomalies.parquet")) as file:
        anomalies = pd.read_parquet(file)
    as_of, folder = run.details["as_of"], run.store.folder
    has_same_pages = run.details["base"] and run.state.places("page") == run.previous.places("page")

    def write(name: str, content: bytes) -> None:
        earlier = f"runs/{run.details['base']}/report/{name}"
        if has_same_pages and name != "index.html" and folder.exists(earlier):
            folder.copy(earlier, run.output(f"report/{name}"))
        else:
            folder.write(run.output(f"report/{name}"), content)

    write_report(
        write,
        title=f"{run.spec.name} as of {as_of}" if as_of else run.spec.name,
        status=run.state.table(["unique_id", "status", "reason", "action"]).to_pandas(),
        anomalies=anomalies,
        pages=run.state.cells("page"),
        notes=[f"Run {run.id}.", *run.plan["notes"]],
    )


def publish(run: Run) -> tuple[dict[str, Any], bool]:
    """Returns the manifest, and whether `latest` moved."""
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
        "failed": sum(record.status != "ok" for record in records),
        "actions": dict(Counter(record.action for record in records)),
        "notes": run.plan["notes"],
        "tables": {name: listing.to_plain() for name, listing in noted_listings(run).items()},
    }


def _seeds(plain: Any, place: str) -> list[tuple[str, Any]]:
    """Nothing in a run draws random numbers, except the parts of a model that take a seed."""
    if isinstance(plain, list):
        plain = dict(enumerate(plain))
    if not isinstance(plain, dict):
        return [(place, plain)] if place.endswith(".seed") else []
    return [seed for key, value in plain.items() for seed in _seeds(value, f"{place}.{key}")]
