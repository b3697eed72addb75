"""How state is written: JSON and Parquet that carry a format version. Nothing stored is ever pickled."""

import hashlib
import io
import json
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from str_core import InputError

FORMAT_VERSION = 3
VERSION_KEY = b"strd.format"


class Damaged(InputError):
    """A stored file cannot be read."""

    @classmethod
    def at(cls, name: str) -> "Damaged":
        return cls(f"{name} is damaged. Restore it, or run the pipeline again to have it made afresh.")


def digest(*parts: Any) -> str:
    """A stable hash of plain data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def dump_json(document: dict[str, Any]) -> bytes:
    return json.dumps({"format": FORMAT_VERSION, **document}, indent=1, default=str).encode()


def load_json(content: bytes, name: str) -> dict[str, Any]:
    try:
        document = json.loads(content)
        version = int(document.pop("format"))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise Damaged.at(name) from None
    _check_version(version, name)
    return document


def dump_parquet(table: pa.Table) -> bytes:
    metadata = (table.schema.metadata or {}) | {VERSION_KEY: str(FORMAT_VERSION).encode()}
    buffer = io.BytesIO()
    options = {"compression": "zstd", "write_statistics": False, "write_page_checksum": True}
    pq.write_table(table.replace_schema_metadata(metadata), buffer, **options)
    return buffer.getvalue()


def load_parquet(content: bytes, name: str, columns: Sequence[str] | None = None) -> pa.Table:
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        _check_version(int((file.schema_arrow.metadata or {})[VERSION_KEY]), name)
        return file.read(columns, use_threads=False)
    except MemoryError:  # Arrow's is also an ArrowException, but says nothing of the file.
        raise
    except (pa.ArrowException, OSError, KeyError):
        raise Damaged.at(name) from None


def to_stream(table: pa.Table) -> bytes:
    """A small table as an Arrow stream, to be kept in one cell of a Parquet file."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def from_stream(content: bytes | None) -> pa.Table:
    assert content, "The field was not loaded, or is empty."
    return pa.ipc.open_stream(content).read_all()


def _check_version(version: int, name: str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} was written by a newer release, in format {version}; this one reads up to format "
            f"{FORMAT_VERSION}. Upgrade str-decomposition, or give this pipeline another output."
        )
