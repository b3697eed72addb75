"""Mirrors the latest run into SQL tables, in one transaction."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from str_core import InputError
from str_pipeline.connectors.database import DatabaseError, transaction
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage import formats
from str_pipeline.storage.published import Listing, TableFile, damaged_parts, listings, schema_of
from str_pipeline.storage.sql_tables import (
    SHOWN_NUL,
    has_table,
    index_by_series,
    prepared_table,
    retype_times,
)
from str_pipeline.storage.store import Store

TABLES = ("components", "anomalies", "forecasts", "accuracy", "status")
ROWS_PER_INSERT = 10_000
MOST_ROWS_COMPARED = 5_000_000


def mirror_latest(spec: PipelineSpec, store: Store) -> dict[str, int]:
    """Bring the tables' rows up to date, and return how many each has now.

    Tables are emptied rather than dropped, so that views, grants and indexes on them survive.
    """
    settings = spec.output.sql
    assert settings is not None
    prefix = f"{spec.identifier}_" if settings.prefix is None else settings.prefix
    with store.folder.lock("sql"), transaction(settings.url, spec.folder, writing=True) as connection:
        marker = prepared_table(
            connection, f"{prefix}run", settings.db_schema, pa.schema({"run_id": pa.string()})
        )
        # This update locks the row, so that writers on other machines wait. Otherwise two could both delete
        # the old rows and then both insert new ones.
        connection.execute(marker.update().values(c0=marker.c.c0))
        mirrored = connection.execute(marker.select()).all()
        run_id = store.latest()
        if run_id is None:
            raise InputError("No run has been published yet, so there is nothing to copy to SQL.")
        tables, before = listings(store, run_id), {}
        if mirrored and spec.output.layout == "incremental":
            with contextlib.suppress(FileNotFoundError, formats.Damaged):  # That run may have expired.
                before = listings(store, mirrored[0][0])
            before = {} if damaged_parts(store, before.values()) else before
        for name in TABLES:
            if name in tables:
                _mirror(connection, prefix + name, settings.db_schema, store, tables[name], before.get(name))
            elif has_table(connection, prefix + name, settings.db_schema):
                connection.execute(
                    prepared_table(connection, prefix + name, settings.db_schema, pa.schema([])).delete()
                )
        connection.execute((marker.update() if mirrored else marker.insert()).values(c0=run_id))
    return {prefix + name: tables[name].rows for name in TABLES if name in tables}


def _mirror(
    connection: Any, name: str, db_schema: str | None, store: Store, now: Listing, before: Listing | None
) -> None:
    """Make one SQL table hold the rows of `now`. `before` is what it holds at present, if that is known."""
    is_in_parts = any(file.is_part for file in now.files)
    schema = schema_of(store, now)
    table = prepared_table(connection, name, db_schema, schema)
    if is_in_parts:
        index_by_series(connection, table, schema.get_field_index("ds"))
    if before and before.columns == now.columns and connection.execute(table.select().limit(1)).first():
        removed, added = _not_in(before, now), _not_in(now, before)
        if not (removed or added):
            return
        if is_in_parts and sum(file.rows for file in (*removed, *added)) <= MOST_ROWS_COMPARED:
            old, new = (
                pa.concat_tables([schema.empty_table(), *_rows(connection, store, files, schema)])
                for files in (removed, added)
            )
            _update(connection, table, old, new)
            return
    connection.execute(table.delete())
    retype_times(connection, table)
    for rows in _rows(connection, store, now.files, schema):
        _insert(connection, table, rows)


def _not_in(listing: Listing, other: Listing) -> list[TableFile]:
    known = {file.fingerprint for file in other.files}
    return [file for file in listing.files if not file.fingerprint or file.fingerprint not in known]


def _rows(connection: Any, store: Store, files: Iterable[TableFile], schema: pa.Schema) -> Iterator[pa.Table]:
    for file in files:
        with store.folder.reader(file.path) as stream:
            for batch in pq.ParquetFile(stream).iter_batches(ROWS_PER_INSERT):
                parts = [schema.empty_table(), pa.Table.from_batches([batch])]
                rows = pa.concat_tables(parts, promote_options="permissive").cast(schema)
                yield _without_nul(rows) if connection.dialect.name == "postgresql" else rows


def _without_nul(rows: pa.Table) -> pa.Table:
    texts = (pa.string(), pa.large_string())
    columns = [
        pc.replace_substring(one, "\0", SHOWN_NUL) if one.type in texts else one for one in rows.columns
    ]
    return pa.Table.from_arrays(columns, schema=rows.schema)


def _update(connection: Any, table: Any, old: pa.Table, new: pa.Table) -> None:
    """For each series, replaces the span of time in which the old and the new rows differ."""
    import sqlalchemy as sa

    rows = _in_utc(pa.concat_tables([old, new])).to_pandas()
    is_new = pd.Series(rows.index >= len(old))
    surplus = (2 * is_new - 1).groupby(pd.util.hash_pandas_object(rows, index=False)).transform("sum")
    spans = rows[surplus != 0].groupby("unique_id")["ds"].agg(first="min", last="max")
    if spans.empty:
        return
    series, times = (table.c[f"c{rows.columns.get_loc(name)}"] for name in ("unique_id", "ds"))
    in_span = sa.and_(
        series == sa.bindparam("unique_id"), times.between(sa.bindparam("first"), sa.bindparam("last"))
    )
    connection.execute(table.delete().where(in_span), pa.Table.from_pandas(spans.reset_index()).to_pylist())
    limits = rows[["unique_id"]].join(spans, on="unique_id")
    is_changed = rows["ds"].between(limits["first"], limits["last"])
    for batch in new.filter(is_changed[is_new].to_numpy()).to_batches(ROWS_PER_INSERT):
        _insert(connection, table, pa.Table.from_batches([batch]))


def _insert(connection: Any, table: Any, rows: pa.Table) -> None:
    if connection.dialect.driver == "psycopg":
        _copy(connection, table, _in_utc(rows))
    elif len(rows):
        keys = [f"c{number}" for number in range(rows.num_columns)]
        connection.execute(table.insert(), _in_utc(rows).rename_columns(keys).to_pylist())


def _in_utc(rows: pa.Table) -> pa.Table:
    """Convert zoned times to UTC. SQLite drops offsets, so the hour when clocks go back would repeat."""
    fields = [
        field.with_type(pa.timestamp("us", field.type.tz and "UTC"))
        if pa.types.is_timestamp(field.type)
        else field
        for field in rows.schema
    ]
    return rows.cast(pa.schema(fields), safe=False)


def _copy(connection: Any, table: Any, rows: pa.Table) -> None:
    """Insert with PostgreSQL's COPY, which is many times faster than INSERT."""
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
