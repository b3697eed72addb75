"""What Dagster's UI shows of each stage's result. A function's docstring is the description of its asset."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import dagster as dg
import pandas as pd

from str_pipeline.definitions import display
from str_pipeline.definitions.tables import describe_table, find_table
from str_pipeline.stages.fitting import Effort
from str_pipeline.stages.run import Run

Metadata = dict[str, Any]


def _parameters(run: Run, effort: Effort) -> Metadata:
    """Each changed series' model: searched if that is due, or else refitted, or only given the new rows."""
    causes = Counter(job.cause for jobs in run.chunks for job in jobs if job.action == "tuned")
    chunks = {"chunks_computed": effort.computed, "chunks_resumed": effort.resumed}
    return {"series_searched": causes.total(), "causes": dict(causes), **chunks}


def _decomposition(run: Run, rows: int) -> Metadata:
    """Components, forecasts and a status for every series. Unchanged series are carried over."""
    status = run.state.table(["unique_id", "status", "action", "cause", "reason"]).to_pandas()
    return {
        "dagster/row_count": rows,
        **{name: int((status["action"] == name).sum()) for name in ("tuned", "refitted", "scored", "reused")},
        "failed": int((status["status"] == "failed").sum()),
        "status": display.table(status.sort_values("status", kind="stable")),
        **display.plot_of_one_series(run),
    }


def _anomalies(run: Run, _: int) -> Metadata:
    """A row for each unusual event, with an id that survives refits."""
    shown = ["unique_id", "start", "end", "kind", "direction", "score", "observed", "expected"]
    with run.store.folder.reader(run.output("anomalies.parquet")) as file:
        newest_first = pd.read_parquet(file, columns=shown).sort_values("end")[::-1]
    return describe_table(*find_table(run.spec, run.id, "anomalies")) | {
        "newest_events": display.table(newest_first)
    }


def _report(run: Run, _: None) -> Metadata:
    """An HTML report that opens offline."""
    return {"path": published_path(run, "/report/index.html")}


def _published(run: Run, result: tuple[dict[str, Any], bool]) -> Metadata:
    """The run's complete folder, at which `latest` then points."""
    manifest, moved = result
    # The entry for the tables is left out, because it can list thousands of parts.
    shown = {key: value for key, value in manifest.items() if key != "tables"}
    return {"run": run.id, "path": published_path(run), "is_latest": moved, "manifest": shown}


METADATA: dict[str, Callable[[Run, Any], Metadata]] = {
    "parameters": _parameters,
    "decomposition": _decomposition,
    "anomalies": _anomalies,
    "report": _report,
    "published": _published,
}


def published_path(run: Run, suffix: str = "") -> dg.MetadataValue:
    return dg.MetadataValue.path(run.spec.redactor()(run.store.folder.address(f"runs/{run.id}{suffix}")))
