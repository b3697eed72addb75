"""The container of all that the library saves: a zip file of JSON and Parquet, with no pickle in it."""

import io
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.parquet as pq

from str_core.base.errors import InputError
from str_core.data.sample import MOST_ROWS
from str_core.formats.parquet_sizes import expanded_bytes

# What a file may expand to, apart from its plain numbers.
MOST_EXPANDED_BYTES = 2 * 2**30
# A damaged header makes `zipfile` raise much more than its own error.
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError)


def write(target: str | os.PathLike[str] | BinaryIO, content: bytes) -> None:
    """Write to a path or file. A path is replaced atomically, so it never holds half of the content."""
    if not isinstance(target, str | os.PathLike):
        target.write(content)
        return
    path = Path(target)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to save {path.name} in. Create it first.")
    unfinished = path.with_name(f".unfinished-{uuid.uuid4().hex}")
    try:
        unfinished.write_bytes(content)
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def pack(members: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so that equal fits give equal bytes.
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


@contextmanager
def unpacked(content: bytes) -> Iterator[zipfile.ZipFile]:
    """Within the block, a member or key that is missing or malformed is reported as damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            # Members are saved without compression, so only a file that was packed again can exceed this.
            _require(
                sum(one.file_size for one in archive.infolist()), len(content) + MOST_EXPANDED_BYTES, "bytes"
            )
            yield archive
    except (InputError, MemoryError):  # Arrow's MemoryError says nothing of the file.
        raise
    except (*ZIP_ERRORS, KeyError, TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"This is not a saved fit, or it is damaged ({error}). Fit and save it again."
        ) from error


def to_parquet(columns: dict[str, Any]) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(columns), sink, compression="zstd", use_dictionary=False, write_statistics=False)
    return sink.getvalue().to_pybytes()


def from_parquet(content: bytes, most_rows: int = MOST_ROWS) -> pa.Table:
    """Read a table, unless it claims to be larger than any that the library saves."""
    file = pq.ParquetFile(source := pa.BufferReader(content))
    groups = range(file.num_row_groups)
    _require(sum(file.metadata.row_group(group).num_rows for group in groups), most_rows, "rows")
    sizes = expanded_bytes(source, file.metadata, groups, MOST_EXPANDED_BYTES)
    _require(sizes.total(), MOST_EXPANDED_BYTES, "bytes")
    return file.read(use_threads=False)


def _require(claimed: int, limit: int, what: str) -> None:
    if claimed > limit:
        raise InputError(
            f"This is not a saved fit, or it is damaged: it claims {claimed:,} {what}, and the limit is "
            f"{limit:,}. Fit and save it again."
        )


def as_tuples(plain: Any) -> Any:
    """JSON gives lists where frozen values hold tuples."""
    if isinstance(plain, dict):
        return {key: as_tuples(value) for key, value in plain.items()}
    if not isinstance(plain, list):
        return plain
    return tuple(plain if is_flat(plain) else map(as_tuples, plain))


def is_flat(items: Sequence[Any]) -> bool:
    """Whether a list holds only numbers, and so can be converted without a call for each item."""
    return {*map(type, items)} <= {float, int}
