"""A published run's tables: one file in its folder, or the parts that its manifest lists."""

import io
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from str_core import InputError
from str_pipeline.storage.store import TABLE_PARTS, Store

ORDER = ("unique_id", "issued", "ds")


@dataclass(frozen=True)
class TableFile:
    """One of the files that make up a table.

    Attributes:
        path: Its path, relative to the pipeline's output folder.
        rows: Its number of rows.
        fingerprint: A hash of what it was made from, by which a later run knows that it can keep it.
        issued: In a file of past forecasts, when the newest was issued, in seconds since 1970.
        version: For a part, a hash of its size and its time of change when the run was published.
    """

    path: str
    rows: int
    fingerprint: str = ""
    issued: float | None = None
    version: str | None = None

    @property
    def is_part(self) -> bool:
        return self.path.startswith(f"{TABLE_PARTS}/")


@dataclass(frozen=True)
class Listing:
    """A table as the manifest describes it. `columns` maps each column's name to its type."""

    columns: dict[str, str]
    files: tuple[TableFile, ...]

    @classmethod
    def of(cls, schema: pa.Schema, *files: TableFile) -> "Listing":
        return cls({field.name: str(field.type) for field in schema}, files)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Listing":
        return cls(plain["columns"], tuple(TableFile(**file) for file in plain["files"]))

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.files)

    def to_plain(self) -> dict[str, Any]:
        files = [{key: cell for key, cell in asdict(file).items() if cell is not None} for file in self.files]
        return {"rows": self.rows, "columns": self.columns, "files": files}


def listings(store: Store, run_id: str) -> dict[str, Listing]:
    """The tables of a published run."""
    manifest = store.manifest(run_id)
    if "tables" in manifest:
        return {name: Listing.from_plain(plain) for name, plain in manifest["tables"].items()}
    found = {}  # A manifest of format 1 lists no tables, so they are found in the run's folder.
    for name in store.folder.names_in(f"runs/{run_id}"):
        if name.endswith(".parquet"):
            with store.folder.reader(path := f"runs/{run_id}/{name}") as stream:
                file = pq.ParquetFile(stream)
                listed = Listing.of(file.schema_arrow, TableFile(path, file.metadata.num_rows))
                found[name.removesuffix(".parquet")] = listed
    return found


def listing(store: Store, run_id: str, table: str) -> Listing:
    tables = listings(store, run_id)
    if table not in tables:
        raise NoSuchTable(f"The run {run_id} has no table {table!r}. It has {', '.join(tables)}.")
    return tables[table]


class NoSuchTable(InputError, FileNotFoundError):
    """A run lacks the table. This is also a FileNotFoundError, as opening the table's file would raise."""


def damaged_parts(store: Store, tables: Iterable[Listing], turn: int = 0) -> list[str]:
    """The parts of these tables that are missing or cannot be read.

    Reading every part would cost as much as the whole history. So a part is read only if it has been written
    to since it was listed, or if it is its `turn`, which in time finds the damage that leaves no trace.
    """
    parts = [file for table in tables for file in table.files if file.is_part]
    versions = store.folder.versions_in(TABLE_PARTS)
    return [
        file.path
        for number, file in enumerate(parts)
        if number == turn % len(parts) or file.version != versions.get(file.path, "")
        if not is_whole(store, file)
    ]


def is_whole(store: Store, file: TableFile) -> bool:
    try:
        with store.folder.reader(file.path) as stream:
            batches = pq.ParquetFile(stream, page_checksum_verification=True).iter_batches()
            return sum(map(len, batches)) == file.rows
    except (FileNotFoundError, ValueError, NotImplementedError):
        return False
    except OSError as error:
        if type(error) is OSError and error.errno is None:  # How Arrow reports content that it cannot decode.
            return False
        raise


def read_table(
    store: Store, table: Listing, *, columns: list[str] | None = None, filters: Any = None, **options: Any
) -> pd.DataFrame:
    """The whole table, in order of series and time. Options are those of `pandas.read_parquet`."""
    if not table.files:
        return pd.DataFrame(columns=columns or list(table.columns))
    if len(table.files) == 1 and not table.files[0].is_part:
        with store.folder.reader(table.files[0].path) as file:
            return pd.read_parquet(file, columns=columns, filters=filters, **options)
    order = [name for name in ORDER if name in table.columns]
    schema = schema_of(store, table)
    needed = columns and list(dict.fromkeys([*columns, *order]))
    parts = [schema.empty_table().select(needed or schema.names)]
    for part in table.files:
        with store.folder.reader(part.path) as file:
            parts.append(pq.read_table(file, schema=schema, columns=needed, filters=filters))
    whole = pa.concat_tables(parts).sort_by([(name, "ascending") for name in order])
    whole = whole.select(columns or whole.column_names)
    if not options:
        return whole.to_pandas()
    pq.write_table(whole, buffer := io.BytesIO(), compression="none")
    return pd.read_parquet(buffer, **options)


def schema_of(store: Store, table: Listing) -> pa.Schema:
    """Merge the schemas of a table's files, each of which has only the columns of its own series.

    Where their units of time differ, the last file's is used.
    """
    fields: dict[str, pa.Field] = {}
    for part in table.files:
        with store.folder.reader(part.path) as file:
            fields |= {field.name: field for field in pq.read_schema(file)}
    return pa.schema([fields[name] for name in table.columns if name in fields])
