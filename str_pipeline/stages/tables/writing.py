"""Makes the published tables from the run's state."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from str_core.data.column_order import merged_order
from str_pipeline.stages import stamps
from str_pipeline.stages.run import Run
from str_pipeline.stages.tables import past_forecasts
from str_pipeline.stages.tables.files import (
    fingerprint,
    note_listing,
    previous_parts,
    single_file,
    with_keys,
    write_rows,
)
from str_pipeline.stages.tables.reconciling import Reconciled, Results
from str_pipeline.storage.published import Listing, TableFile
from str_pipeline.storage.records import COMPONENTS
from str_pipeline.storage.store import TABLE_PARTS, is_backfill

STATUS_COLUMNS = ["status", "reason", "action", "cause", "warnings", "open_events", "stale"]
EVENT_FLAGS = ["open", "state", "alert"]  # The last is in state of the first release.


def write_decomposition(run: Run) -> int:
    """Write the status, the components and the forecast tables. Return the number of component rows."""
    results = Reconciled(run) if run.plan["totals"] else Results(run)
    tables = {"status": single_file(run, "status", run.id, lambda path: _write_status(run, path))}
    if run.spec.has_forecasts:
        tables["forecasts"] = _whole(run, results, "forecasts", ["forecast"], leave_out=["origin", "horizon"])
        tables["accuracy"] = past_forecasts.write_accuracy(run)
        if not is_backfill(run.id):
            tables["forecast_history"] = past_forecasts.extend_history(run, results)
    in_parts = run.spec.output.layout == "incremental" and not is_backfill(run.id)
    tables["components"] = (
        _components_in_parts(run, results) if in_parts else _whole(run, results, "components", COMPONENTS)
    )
    for name, listing in tables.items():
        note_listing(run, name, listing)
    if isinstance(results, Reconciled):
        results.write_pages()
    return tables["components"].rows


def write_anomalies(run: Run) -> int:
    listing = _whole(run, Results(run), "anomalies", ["events"], leave_out=EVENT_FLAGS)
    note_listing(run, "anomalies", listing)
    return listing.rows


def _write_status(run: Run, path: str) -> tuple[pa.Schema, int]:
    status = _with_staleness(run, run.state.table(["unique_id", *STATUS_COLUMNS[:-1]]))
    table = with_keys(run, status["unique_id"].to_pylist(), [1] * len(status), status.select(STATUS_COLUMNS))
    with run.store.folder.writer(path) as file:
        pq.write_table(table, file)
    return table.schema, len(table)


def _with_staleness(run: Run, status: pa.Table) -> pa.Table:
    """Add staleness and the warnings about arrivals, which the records of unchanged series could not have."""
    stale, names = run.plan["stale"], status["unique_id"].to_pylist()
    warnings = []
    for name, of_fit in zip(names, status["warnings"].to_pylist(), strict=True):
        parts = [of_fit, *run.plan["totals"].get(name, {}).get("notes", ())]
        if name in stale:
            parts.append(f"It is stale: it has no value after {stamps.label(stale[name])}.")
        if name in run.arrivals and run.arrivals[name].is_unsettled:
            parts.append("Its newest row keeps being revised: set or raise source.settle.")
        warnings.append(" ".join(filter(None, parts)))
    status = status.drop_columns("warnings").append_column("warnings", pa.array(warnings, pa.string()))
    return status.append_column("stale", pa.array([name in stale for name in names], pa.bool_()))


def _whole(
    run: Run, results: Results, table: str, fields: Sequence[str], leave_out: Sequence[str] = ()
) -> Listing:
    places = [run.state.places(field) for field in fields]
    names = list(places[0])
    return single_file(
        run,
        table,
        fingerprint(run, places, *results.mark()),
        lambda path: _write(run, results, path, names, fields, leave_out),
    )


def _components_in_parts(run: Run, results: Results) -> Listing:
    """Publish one part for each part of the state, so that both are replaced and merged together."""
    before = previous_parts(run, "components")
    kept = {file.fingerprint: file for file in before.files}
    files, schemas, kept_columns = [], [], {}
    for field in COMPONENTS:
        sharing = defaultdict(list)
        for name, place in run.state.places(field).items():
            sharing[place].append(name)
        for place, names in sharing.items():
            if (mark := fingerprint(run, place, names, *results.mark_of(names, field))) in kept:
                files.append(kept[mark])
                kept_columns = before.columns
                continue
            path = f"{TABLE_PARTS}/{run.id}.components.{len(files)}.parquet"
            schema, rows = _write(run, results, path, names, [field])
            files.append(TableFile(path, rows, mark))
            schemas.append(schema)
    columns = kept_columns | {column.name: str(column.type) for schema in schemas for column in schema}
    order = merged_order([list(kept_columns), *(schema.names for schema in schemas)])
    return Listing({name: columns[name] for name in order}, tuple(files))


def _write(
    run: Run,
    results: Results,
    path: str,
    names: Sequence[str],
    fields: Sequence[str],
    leave_out: Sequence[str] = (),
) -> tuple[pa.Schema, int]:
    def tables() -> Iterator[tuple[str, pa.Table]]:
        found = ((name, results.table(name, field)) for name in names for field in fields)
        return ((name, table) for name, table in found if table is not None)

    # Series may have different cycles, so a first pass finds the columns that any of them has.
    schemas = list(dict.fromkeys(table.schema for _, table in tables()))
    unified = pa.unify_schemas(schemas or [pa.schema([])], promote_options="permissive")
    order = merged_order(schema.names for schema in schemas)
    columns = [unified.field(name) for name in order if name not in leave_out]
    return write_rows(run, path, pa.schema(columns), tables())
