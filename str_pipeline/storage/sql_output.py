"""Mirrors the latest run into SQL tables, in one transaction."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from str_core import InputError
from str_pipeline.connectors.database import DatabaseError, transaction
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage.sql_tables import has_table, prepared_table, retype_times
from str_pipeline.storage.store import Store

TABLES = ("components", "anomalies", "forecasts", "status")
ROWS_PER_INSERT = 10_000


def mirror_latest(spec: PipelineSpec, store: Store) -> dict[str, int]:
    """Replace the tables' rows, and return how many each has now.

    Tables are emptied rather than dropped, so that views, grants and indexes on them survive.
    """
    settings = spec.output.sql
    assert settings is not None
    prefix = f"{spec.identifier}_" if settings.prefix is None else settings.prefix
    counts = {}
    with store.folder.lock("sql"), transaction(settings.url, spec.folder, writing=True) as connection:
        marker = prepared_table(
            connection, f"{prefix}run", settings.db_schema, pa.schema({"run_id": pa.string()})
        )
        # Writers on other machines queue up behind this row. Two that both deleted first would both insert.
        connection.execute(marker.update().values(c0=None))
        is_first = not connection.execute(marker.select()).all()
        run_id = store.latest()
        if run_id is None:
            raise InputError("No run has been published yet, so there is nothing to copy to SQL.")
        for name in TABLES:
            if store.folder.exists(path := f"runs/{run_id}/{name}.parquet"):
                with store.folder.reader(path) as file:
                    counts[prefix + name] = _replace(connection, prefix + name, settings.db_schema, file)
            elif has_table(connection, prefix + name, settings.db_schema):
                connection.execute(
                    prepared_table(connection, prefix + name, settings.db_schema, pa.schema([])).delete()
                )
        connection.execute((marker.insert() if is_first else marker.update()).values(c0=run_id))
    return counts


def _replace(connection: Any, name: str, db_schema: str | None, file: Any) -> int:
    source = pq.ParquetFile(file)
    table = prepared_table(connection, name, db_schema, source.schema_arrow)
    connection.execute(table.delete())
    retype_times(connection, table)
    for batch in source.iter_batches(ROWS_PER_INSERT):
        # In UTC, because SQLite would drop the offset and leave two rows in the hour when clocks go back.
        fields = [
            field.with_type(pa.timestamp("us", field.type.tz and "UTC"))
            if pa.types.is_timestamp(field.type)
            else field
            for field in batch.schema
        ]
        rows = pa.Table.from_batches([batch]).cast(pa.schema(fields), safe=False)
        if connection.dialect.driver == "psycopg":
            _copy(connection, table, rows)
        else:
            keys = [f"c{number}" for number in range(rows.num_columns)]
            connection.execute(table.insert(), rows.rename_columns(keys).to_pylist())
    return source.metadata.num_rows


def _copy(connection: Any, table: Any, rows: pa.Table) -> None:
    """PostgreSQL's bulk path, many times faster than INSERT."""
    import psycopg
    from psycopg.sql import SQL, Identifier

    target = Identifier(*filter(None, (table.schema, table.name)))
    statement = SQL("COPY {} ({}) FROM STDIN").format(
        target, SQL(",").join(Identifier(column.name) for column in table.columns)
    )
    try:
        with connection.connection.cursor() as cursor, cursor.copy(statement) as copy:
            for row in zip(*rows.to_pydict().values(), strict=True):
                copy.write_row(row)
    except psycopg.Error as error:
        raise DatabaseError(f"The database answered: {str(error).strip()}") from None
