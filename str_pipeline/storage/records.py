"""What is remembered of a series from one run to the next: a row in a Parquet file per chunk."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from typing import Any

import pyarrow as pa

from str_pipeline.storage import formats
from str_pipeline.storage.store import Store


@dataclass(frozen=True)
class Record:
    """Fields are only ever added, with a default, so that state written by any release stays readable."""

    unique_id: str
    status: str = "ok"
    reason: str = ""
    action: str = "none"
    cause: str = ""
    warnings: str = ""
    inputs: str = ""  # Hash of the data, settings and release behind this outcome; empty to try again.
    last: float = 0.0  # Position of the last row that was judged.
    open_events: int = 0
    top_score: float = 0.0
    sum_error: float = 0.0

    # The stored fit, which outlives a failed run of the series.
    fit_model: str = ""
    fit_release: str = ""
    fit_rows: int = 0
    fit_hash: str = ""
    fit_last: float = 0.0
    tuned_rows: int = 0
    tuned_last: float = 0.0
    degraded: bool = False

    # The live monitor, which starts with the first new rows.
    last_value: float | None = None  # Position of the last row that had a value.
    watch_settings: str = ""
    watched_since: float = 0.0

    fit: bytes = b""
    monitor: bytes = b""
    known_events: bytes = b""
    components: bytes = b""
    events: bytes = b""
    forecast: bytes = b""
    page: bytes = b""

    @property
    def is_worth_retrying(self) -> bool:
        """It failed for a reason other than its data and settings, such as a time limit."""
        return self.status != "ok" and not self.inputs


_TYPES: dict[Any, pa.DataType] = {
    str: pa.string(),
    float: pa.float64(),
    int: pa.int64(),
    bool: pa.bool_(),
    bytes: pa.large_binary(),
}
_TYPES[float | None] = pa.float64()
_SCHEMA = pa.schema({field.name: _TYPES[field.type] for field in fields(Record)})
_INDEXED = [field.name for field in fields(Record) if field.type is not bytes]
_NO_RECORDS = _SCHEMA.append(pa.field("chunk", pa.int64())).empty_table()


def pack(records: Iterable[Record]) -> bytes:
    return formats.dump_parquet(pa.Table.from_pylist([vars(record) for record in records], _SCHEMA))


def unpack(table: pa.Table) -> dict[str, Record]:
    known = [name for name in table.column_names if name in _SCHEMA.names]
    return {row["unique_id"]: Record(**row) for row in table.select(known).to_pylist()}


class State:
    """One run's records: `<chunk>.parquet` in the order of the series, and an index of the small fields."""

    def __init__(self, store: Store, run_id: str | None, *, is_inherited: bool = False) -> None:
        """State that `is_inherited` can be computed again, so its damaged files count as empty."""
        self._store = store
        self._is_inherited = is_inherited
        self._damaged: set[str] = set()
        self._run_id = run_id
        self._written: list[dict[str, Any]] = []
        # Series come in order, so those of one chunk are found in a few neighbouring files.
        self._chunk = functools.lru_cache(maxsize=2)(self._read_chunk)

    @functools.cached_property
    def index(self) -> pa.Table:
        if self._run_id is None:
            return _NO_RECORDS
        return self._read(f"state/{self._run_id}/index.parquet")

    @functools.cached_property
    def summaries(self) -> dict[str, Record]:
        """Every record, without its bytes."""
        return unpack(self.index)

    @functools.cached_property
    def _chunk_of(self) -> dict[str, int]:
        return dict(zip(self.index["unique_id"].to_pylist(), self.index["chunk"].to_pylist(), strict=True))

    def get(self, unique_id: str) -> Record | None:
        chunk = self._chunk_of.get(unique_id)
        return None if chunk is None else self._chunk(chunk).get(unique_id)

    def find_damage(self) -> tuple[list[str], set[str]]:
        """Reads everything. Gives the damaged files, and the series that the index lists in them."""
        for chunk in set(self._chunk_of.values()):
            self._read(self._name(chunk))
        lost = {name for name, chunk in self._chunk_of.items() if self._name(chunk) in self._damaged}
        return sorted(self._damaged), lost

    def cells(self, column: str) -> Iterator[list[tuple[str, bytes]]]:
        """Chunk by chunk, one field of every series that did not fail."""
        for chunk in sorted(set(self._chunk_of.values())):
            table = self._read(self._name(chunk), ["unique_id", "status", column])
            rows = zip(*table.to_pydict().values(), strict=True)
            yield [(unique_id, cell) for unique_id, status, cell in rows if status == "ok" and cell]

    def write_chunk(self, chunk: int, records: list[Record]) -> None:
        self._store.folder.write(self._name(chunk), pack(records))
        self._written += [{"chunk": chunk} | {name: vars(r)[name] for name in _INDEXED} for r in records]

    def write_index(self) -> None:
        schema = pa.schema([*map(_SCHEMA.field, _INDEXED), ("chunk", pa.int64())])
        table = pa.Table.from_pylist(sorted(self._written, key=lambda row: row["chunk"]), schema)
        self._store.folder.write(f"state/{self._run_id}/index.parquet", formats.dump_parquet(table))

    def _read_chunk(self, chunk: int) -> dict[str, Record]:
        return unpack(self._read(self._name(chunk)))

    def _read(self, name: str, columns: list[str] | None = None) -> pa.Table:
        try:
            return self._store.read_parquet(name, columns)
        except (FileNotFoundError, formats.Damaged):
            if not self._is_inherited:
                raise
            self._damaged.add(name)
            return _NO_RECORDS.select(columns or _NO_RECORDS.column_names)

    def _name(self, chunk: int) -> str:
        return f"state/{self._run_id}/{chunk:05}.parquet"
