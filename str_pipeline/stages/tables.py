"""Writes the published tables from the run's state, a chunk at a time."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from str_pipeline.fleet.tables import calendar_cycles_last, merged_order
from str_pipeline.stages import stamps
from str_pipeline.stages.run import Run
from str_pipeline.storage import formats

ROWS_PER_GROUP = 100_000
STATUS_COLUMNS = ["status", "reason", "action", "cause", "warnings", "open_events", "stale"]
EVENT_FLAGS = ["open", "state", "alert"]  # The last is in state of the first release.


def write_decomposition(run: Run) -> int:
    """Write status, components and forecasts. Returns the number of rows of components."""
    status = _with_staleness(run, run.state.index)
    with run.store.folder.writer(run.output("status.parquet")) as file:
        pq.write_table(_Keys(run).before(status["unique_id"], status.select(STATUS_COLUMNS)), file)
    if run.spec.has_forecasts:
        _write(run, "forecasts.parquet", "forecast")
    return _write(run, "components.parquet", "components")


def write_anomalies(run: Run) -> int:
    return _write(run, "anomalies.parquet", "events", leave_out=EVENT_FLAGS)


def _with_staleness(run: Run, status: pa.Table) -> pa.Table:
    """Also the warnings about how rows arrive. They are not in the records, which unchanged series keep."""
    stale, names = run.plan["stale"], status["unique_id"].to_pylist()
    warnings = []
    for name, of_fit in zip(names, status["warnings"].to_pylist(), strict=True):
        parts = [of_fit]
        if name in stale:
            parts.append(f"It is stale: it has no value after {stamps.label(stale[name])}.")
        if name in run.arrivals and run.arrivals[name].is_unsettled:
            parts.append("Its newest row keeps being revised: set or raise source.settle.")
        warnings.append(" ".join(filter(None, parts)))
    status = status.drop_columns("warnings").append_column("warnings", pa.array(warnings, pa.string()))
    return status.append_column("stale", pa.array([name in stale for name in names], pa.bool_()))


def _write(run: Run, name: str, field: str, leave_out: Sequence[str] = ()) -> int:
    # Series may have different cycles, so a first pass finds the columns that any of them has.
    schemas: list[pa.Schema] = []
    for cells in run.state.cells(field):
        for _, cell in cells:
            schema = pa.ipc.open_stream(cell).schema
            if schema not in schemas:
                schemas.append(schema)
    schema = pa.schema([column for column in _union(schemas) if column.name not in leave_out])
    keys, rows = _Keys(run), 0
    empty = keys.before(pa.array([], pa.string()), schema.empty_table())
    with (
        run.store.folder.writer(run.output(name)) as file,
        pq.ParquetWriter(file, empty.schema, compression="zstd", use_dictionary=keys.names(schema)) as writer,
    ):
        for names, table in _groups(run, field, schema):
            writer.write_table(keys.before(names, table))
            rows += table.num_rows
    return rows


def _groups(run: Run, field: str, schema: pa.Schema) -> Iterator[tuple[pa.Array, pa.Table]]:
    def gathered() -> tuple[pa.Array, pa.Table]:
        whole = pa.concat_tables([schema.empty_table(), *tables], promote_options="permissive")
        repeated = np.repeat(np.arange(len(names)), [table.num_rows for table in tables])
        return pa.array(names, pa.string()).take(repeated), whole.select(schema.names).cast(schema)

    names, tables, rows = [], [], 0
    for cells in run.state.cells(field):
        for unique_id, cell in cells:
            table = formats.from_stream(cell)
            if table.num_rows:
                names.append(unique_id)
                tables.append(table)
                rows += table.num_rows
        if rows >= ROWS_PER_GROUP:
            yield gathered()
            names, tables, rows = [], [], 0
    if rows:
        yield gathered()


def _union(schemas: list[pa.Schema]) -> list[pa.Field]:
    if not schemas:
        return []
    unified = pa.unify_schemas(schemas, promote_options="permissive")
    # Published tables have always had numbered cycles before the calendar's, and readers may count on it.
    order = merged_order(calendar_cycles_last(schema.names) for schema in schemas)
    return [unified.field(name) for name in order]


class _Keys:
    """Puts `unique_id` and the source's key columns in front of a table."""

    def __init__(self, run: Run) -> None:
        self._run = run

    @functools.cached_property
    def _table(self) -> pa.Table:
        return self._run.store.read_parquet(self._run.keys_file)

    def names(self, schema: pa.Schema) -> list[str]:
        """A key that is named like one of the table's own columns gets the prefix `key_`."""
        names: list[str] = []
        for name in self._table.column_names:
            while name in schema.names or name in names:
                name = f"key_{name}"
            names.append(name)
        return names

    def before(self, unique_ids: pa.Array, table: pa.Table) -> pa.Table:
        keys = self._table.take(pc.index_in(unique_ids, self._table["unique_id"].combine_chunks()))
        return pa.table([*keys.columns, *table.columns], [*self.names(table.schema), *table.column_names])
