"""Tells a file's format from its content, never its name, and reads its cells."""

import codecs
import errno
import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet
import webencodings
from fsspec.compression import compr

from str_core import InputError
from str_pipeline.reading import limits, workbooks
from str_pipeline.reading.cells import Cells, from_frame, requested_columns
from str_pipeline.reading.delimited import split_text
from str_pipeline.reading.layout import EmptyTable, find_table
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.records import json_cells

_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ": "xz"}
_UNREADABLE = {
    rb"%PDF": "a PDF",
    rb"\x89PNG": "an image",
    rb"SQLite format": "a database",
    rb"ARROW1": "Feather",
    rb"(?i)\s*<(!doctype|html|\?xml|table)": "a web page or XML, perhaps from a failed download",
    rb'\s*"?(100\W+NEM1[23]|200,\w{10},.*\s+300,\d{8},)': "meter data in the NEM12 format",
}
_FORMATS = "Save the table as CSV, Excel, Parquet or JSON."
_ENCODINGS = (
    "Save it as UTF-8, or give --encoding cp1252 for Excel's CSV in Western Europe and the Americas. Other "
    "usual ones are cp1250 (Central European), cp1251 (Cyrillic), cp932 (Japanese), gb18030 (Chinese), "
    "cp949 (Korean) and utf-16-le."
)
_MOST_WRAPPINGS = 3


def read_limited(stream: IO[bytes]) -> bytes:
    """Read a whole stream, but refuse it as soon as it exceeds the size limit."""
    parts, size = [], 0
    while part := stream.read(1 << 24):
        size += len(part)
        limits.check_bytes(size)
        parts.append(part)
    return b"".join(parts)


def decompressed(file: IO[bytes]) -> tuple[str, IO[bytes]]:
    """The name of a seekable file's compression, or "text" if it has none, and a stream of its content."""
    start = file.read(10)
    file.seek(0)
    name = next((name for mark, name in _COMPRESSIONS.items() if re.match(mark, start)), None)
    return name or "text", compr[name](file, mode="rb") if name else file


def read_cells(content: bytes, options: ReadOptions, notes: Notes) -> Cells:
    limits.check_bytes(len(content))
    for _ in range(_MOST_WRAPPINGS):
        content = _unwrapped(content)
    if content.startswith(b"PAR1"):
        with damage_explained("Parquet"):
            file = pyarrow.parquet.ParquetFile(source := pa.BufferReader(content))
            limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
            limits.check_expansion(source, file.metadata, range(file.num_row_groups))
            return arrow_cells(without_views(file.read(use_threads=False)))
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with damage_explained("Excel"):
            read = workbooks.xlsx_sheets if content.startswith(b"PK") else workbooks.xls_sheets
            sheets = read(content, options.sheet)
        return workbooks.table_of_workbook(sheets, options, notes)
    for mark, what in _UNREADABLE.items():
        if re.match(mark, content.removeprefix(codecs.BOM_UTF8)):
            raise InputError(f"This is {what}, which cannot be read. {_FORMATS}")

    content = _as_utf8(content, options.encoding or "utf-8")
    if re.match(rb'\s*+(?:(?://|#|```).*+\s*+)*+(?:(?:\[\s*+)*+\{\s*+"|\[\s*+\[)', content):
        text = re.sub(r"(?m)^[ \t]*(//|#|```).*", "", content.decode())
        return json_cells(text, requested_columns(options))
    grid, separator = split_text(content, options.separator)
    return find_table(grid, options, notes, separator)


def _as_utf8(content: bytes, encoding: str) -> bytes:
    """The text in UTF-8, with plain line ends. A byte-order mark outranks the stated encoding."""
    try:
        "".encode(encoding)  # This refuses the codecs that are not for text, such as hex.
        if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):  # The web has no UTF-32.
            text = content.decode("utf-32")
        else:
            text, _ = webencodings.decode(
                content, webencodings.Encoding("", codecs.lookup(encoding)), "strict"
            )
        content = text.replace("\ufeff", "").encode()
    except LookupError:
        raise InputError(f"--encoding {quoted(encoding)} is not known. {_ENCODINGS}") from None
    except ValueError as error:
        row = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"Row {row} is not valid {encoding} text. {_ENCODINGS}") from None
    head = content[:4096].rstrip(b"\0")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50 or head.count(0) > len(head) / 3:
        raise InputError(f"This is not text, or not {encoding} text. {_ENCODINGS}")
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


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
    if not content.startswith(b"PK\x03\x04"):
        name, stream = decompressed(io.BytesIO(content))
        with damage_explained(name):
            return content if name == "text" else read_limited(stream)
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


def arrow_cells(table: pa.Table) -> Cells:
    if not table.num_rows:
        raise EmptyTable("There are no data rows.")
    table.validate(full=True)
    return from_frame(table.to_pandas(integer_object_nulls=True, use_threads=False))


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
