"""Writes the files of published tables, and keeps those of the run before that would come out the same."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from str_pipeline.reading.zones import with_portable_zone
from str_pipeline.stages.run import Run
from str_pipeline.storage import formats
from str_pipeline.storage.published import Listing, TableFile, is_whole
from str_pipeline.storage.store import TABLE_PARTS

ROWS_PER_GROUP = 100_000

SeriesTables = Iterable[tuple[str, pa.Table]]


def fingerprint(run: Run, *sources: object) -> str:
    return formats.digest(run.key_columns, *sources)


def previous_parts(run: Run, table: str) -> Listing:
    """The table of the run before, with only those of its files that are parts and undamaged."""
    before = run.previous_tables.get(table) or Listing({}, ())
    files = (file for file in before.files if file.is_part and file.path not in run.plan["damaged_tables"])
    return Listing(before.columns, tuple(files))


def single_file(run: Run, table: str, mark: str, write: Callable[[str], tuple[pa.Schema, int]]) -> Listing:
    """Put a table in the run's own folder. `write` makes it, unless one with this `mark` can be copied."""
    name, before = f"{table}.parquet", run.previous_tables.get(table)
    path = f"runs/{run.id}/{name}"
    if (
        before
        and [file.fingerprint for file in before.files] == [mark]
        and is_whole(run.store, before.files[0])
    ):
        run.store.folder.copy(before.files[0].path, run.output(name))
        return Listing(before.columns, (TableFile(path, before.rows, mark),))
    schema, rows = write(run.output(name))
    return Listing.of(schema, TableFile(path, rows, mark))


def write_rows(run: Run, path: str, schema: pa.Schema, tables: SeriesTables) -> tuple[pa.Schema, int]:
    """Write each series' rows with its keys, a group at a time. Return the schema and the number of rows."""
    given, schema = schema, pa.schema(map(_portable, schema))
    whole, rows = with_keys(run, [], [], schema.empty_table()).schema, 0
    keys = whole.names[: len(whole) - len(schema)]
    with (
        run.store.folder.writer(path) as file,
        pq.ParquetWriter(
            file, whole, compression="zstd", use_dictionary=keys, write_page_checksum=True
        ) as writer,
    ):
        for names, parts in groups(tables):
            table = pa.concat_tables([given.empty_table(), *parts], promote_options="permissive")
            writer.write_table(
                with_keys(run, names, list(map(len, parts)), table.select(schema.names).cast(schema))
            )
            rows += len(table)
    return whole, rows


def _portable(field: pa.Field) -> pa.Field:
    """Replace a UTC offset, which some readers refuse, by a zone that has that offset all year."""
    if not (pa.types.is_timestamp(field.type) and re.fullmatch(r"[-+]\d\d:(?!00)\d\d", field.type.tz or "")):
        return field
    seasons = pd.Series(pd.to_datetime(["2025-01-15", "2025-07-15"]).tz_localize(field.type.tz))
    return field.with_type(pa.timestamp(field.type.unit, str(with_portable_zone(seasons).dt.tz)))


def groups(tables: SeriesTables) -> Iterator[tuple[list[str], list[pa.Table]]]:
    names, parts, rows = [], [], 0
    for name, table in tables:
        if len(table):
            names.append(name)
            parts.append(table)
            rows += len(table)
        if rows >= ROWS_PER_GROUP:
            yield names, parts
            names, parts, rows = [], [], 0
    if rows:
        yield names, parts


def with_keys(run: Run, names: Sequence[str], counts: Sequence[int], table: pa.Table) -> pa.Table:
    """Put `unique_id` and the key columns in front. A key named like a column gets the prefix `key_`."""
    keys = list(map(run.keys_of, names))
    cells = [list(names), *([own.get(column) for own in keys] for column in run.key_columns)]
    headings: list[str] = []
    for heading in ("unique_id", *run.key_columns):
        while heading in table.column_names or heading in headings:
            heading = f"key_{heading}"
        headings.append(heading)
    places = np.repeat(np.arange(len(names)), np.array(counts, dtype=int))
    columns = [pa.array(column, pa.string()).take(places) for column in cells]
    return pa.table([*columns, *table.columns], [*headings, *table.column_names])


def note_listing(run: Run, table: str, listing: Listing) -> None:
    """Record the table's files, so that the manifest can list them."""
    versions = (
        run.store.folder.versions_in(TABLE_PARTS) if any(file.is_part for file in listing.files) else {}
    )
    files = tuple(replace(file, version=versions.get(file.path)) for file in listing.files)
    run.store.write_json(run.work(f"tables/{table}.json"), replace(listing, files=files).to_plain())


def noted_listings(run: Run) -> dict[str, Listing]:
    names = run.store.folder.names_in(run.work("tables"))
    plain = {name.removesuffix(".json"): run.store.read_json(run.work(f"tables/{name}")) for name in names}
    return {table: Listing.from_plain(one) for table, one in plain.items()}
