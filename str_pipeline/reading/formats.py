"""Tells a file's format from its content, never its name, and reads its cells."""

import bz2
import errno
import gzip
import io
import json
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from str_core import InputError
from str_pipeline.reading import limits, workbooks
from str_pipeline.reading.cells import TEXT, Cells, as_text, cell_text, column_names, from_frame
from str_pipeline.reading.delimited import split_text
from str_pipeline.reading.encoding import to_utf8
from str_pipeline.reading.layout import EmptyTable, find_table
from str_pipeline.reading.notes import Notes, listed
from str_pipeline.reading.options import ReadOptions

_COMPRESSIONS: dict[bytes, tuple[str, Any]] = {
    b"\x1f\x8b": ("gzip", gzip),
    **{b"BZh%d1AY&SY" % level: ("bzip2", bz2) for level in range(1, 10)},
    b"\xfd7zXZ": ("xz", lzma),
}
_UNREADABLE = {b"%PDF": "a PDF", b"\x89PNG": "an image", b"SQLite format": "a database", b"ARROW1": "Feather"}
_FORMATS = "Save the table as CSV, Excel, Parquet or JSON Lines."
_SPARE_COMMA = re.compile(r'("(?:[^"\\]|\\.)*+(?:"|$))|,(?=\s*+(?:[]}]|$))')
_MOST_WRAPPINGS = 3


def read_limited(stream: IO[bytes]) -> bytes:
    """Read a whole stream, but refuse it as soon as it exceeds the size limit."""
    parts, size = [], 0
    while part := stream.read(1 << 24):
        size += len(part)
        limits.check_bytes(size)
        parts.append(part)
    return b"".join(parts)


def read_cells(content: bytes, options: ReadOptions, notes: Notes) -> Cells:
    limits.check_bytes(len(content))
    for _ in range(_MOST_WRAPPINGS):
        content = _unwrapped(content)
    if content.startswith(b"PAR1"):
        return _parquet_cells(content)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with damage_explained("Excel"):
            read = workbooks.xlsx_sheets if content.startswith(b"PK") else workbooks.xls_sheets
            sheets = read(content, options.sheet)
        return workbooks.table_of_workbook(sheets, options, notes)
    for mark, what in _UNREADABLE.items():
        if content.startswith(mark):
            raise InputError(f"This is {what}, which cannot be read. {_FORMATS}")

    content = to_utf8(content, options.encoding, notes)
    if re.match(rb'\s*+(?:(?://|#|```).*+\s*+)*+(\[\s*+)?\{\s*+"', content):
        return _json_cells(re.sub(r"(?m)^[ \t]*(//|#|```).*", "", content.decode()))
    if re.match(rb"(?i)\s*<(!doctype|html|\?xml|table)", content):
        raise InputError(f"This is a web page or XML, perhaps from a failed download. {_FORMATS}")
    grid, separator = split_text(content, options.separator)
    return find_table(grid, options, notes, separator)


@contextmanager
def damage_explained(format_name: str) -> Iterator[None]:
    """Report any error in the block as a damaged file, since libraries raise nearly every kind for one."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if _is_out_of_memory(error):
            raise MemoryError(f"There is not enough memory to read this {format_name} file.") from error
        raise InputError(
            f"This {format_name} file is damaged, cut short or protected by a password "
            f"({str(error)[:200] or type(error).__name__}). Export it again."
        ) from error


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Whether memory ran out. Libraries wrap that in their own errors, or say so only in the message."""
    return error is not None and (
        isinstance(error, MemoryError)
        or getattr(error, "errno", None) == errno.ENOMEM
        or bool(re.search(r"(?i)out of memory|bad_alloc|allocation (error|failed)|Error -4 ", str(error)))
        or _is_out_of_memory(error.__context__)
    )


def _unwrapped(content: bytes) -> bytes:
    """The content without one layer of compression, if it has any."""
    for mark, (name, library) in _COMPRESSIONS.items():
        if content.startswith(mark):
            with damage_explained(name), library.open(io.BytesIO(content)) as stream:
                return read_limited(stream)
    if not content.startswith(b"PK\x03\x04"):
        return content
    with damage_explained("zip or Excel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(r"/$|__MACOSX|\.DS_Store", name)]
        if "xl/workbook.xml" in names:
            return content
        if "mimetype" in names or "[Content_Types].xml" in names:
            raise InputError(f"This document is not an .xlsx or .xls workbook. {_FORMATS}")
        if len(names) != 1:
            raise InputError(f"This archive holds {listed(names)}. Unpack it, and read one file.")
        return archive.read(names[0])


def _parquet_cells(content: bytes) -> Cells:
    with damage_explained("Parquet"):
        file = pyarrow.parquet.ParquetFile(source := pa.BufferReader(content))
        limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
        limits.check_expansion(source, file.metadata, range(file.num_row_groups))
        table = file.read(use_threads=False)
        table.validate(full=True)
        cells = from_frame(without_views(table).to_pandas(integer_object_nulls=True, use_threads=False))
    if cells.frame.empty:
        raise EmptyTable("There are no data rows.")
    return cells


def without_views(rows: Any) -> Any:
    """Give views of text or bytes the ordinary types. Arrow cannot filter them, nor convert lists of them."""
    return rows.cast(pa.schema(map(_plain_field, rows.schema), rows.schema.metadata))


def _plain_field(field: pa.Field) -> pa.Field:
    kind = field.type
    inner = [_plain_field(kind.field(number)) for number in range(kind.num_fields)]
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(inner))
    if pa.types.is_map(kind):
        return field.with_type(pa.map_(*inner[0].type))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return field.with_type(pa.large_list(inner[0]))
    if pa.types.is_string_view(kind):
        return field.with_type(pa.large_string())
    return field.with_type(pa.large_binary()) if pa.types.is_binary_view(kind) else field


def _json_cells(text: str) -> Cells:
    """Read JSON Lines, or one JSON array of records."""
    limits.check_shape(text.count("\n"), 1)
    if text.lstrip().startswith("["):
        numbered = list(enumerate(_parse_json(text, 1), 1))
    else:
        numbered = [(n, _parse_json(line, n)) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    records = []
    for number, record in numbered:
        if not isinstance(record, dict):
            raise InputError(f'Row {number} is not a JSON record such as {{"ds": "2024-01-31", "y": 5}}.')
        records.append(_flattened(record) if dict in map(type, record.values()) else record)
    fields = list(dict.fromkeys(field for record in records for field in record))
    limits.check_shape(len(records), len(fields))
    columns = {
        name: as_text(pd.Series([cell_text(record.get(field)) for record in records], dtype=TEXT))
        for name, field in zip(column_names([cell_text(field) for field in fields]), fields, strict=True)
    }
    return Cells(pd.DataFrame(columns), np.array([number for number, _ in numbered]), typed=True)


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for field, value in record.items():
        flat |= {f"{field}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {field: value}
    return flat


def _parse_json(text: str, first_line: int) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError:
            return json.loads(_SPARE_COMMA.sub(r"\1", text))
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise InputError(
            f"Line {line} is not valid JSON ({getattr(error, 'msg', 'too large or too deep')}). "
            "Write one record on each line, or one array of records."
        ) from None
