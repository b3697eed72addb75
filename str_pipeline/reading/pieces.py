"""Reads files a piece at a time, and leaves out Parquet's rows before a given time."""

import datetime
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from typing import IO, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import Cells, fold
from str_pipeline.reading.formats import (
    arrow_cells,
    damage_explained,
    decompressed,
    read_cells,
    read_limited,
    without_views,
)
from str_pipeline.reading.layout import EmptyTable
from str_pipeline.reading.notes import Notes, blamed_on
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.partitions import with_partitions

PIECE_BYTES = 32 * 2**20
PIECE_ROWS = 500_000
# What cannot be cut at a line's end: workbooks, Parquet, a second compression, UTF-16, and JSON other than
# one record on each line.
_INDIVISIBLE = rb"PK|\xd0\xcf|PAR1|\x1f\x8b|BZh|\xfd7z|\xff\xfe|\xfe\xff|[^!-~]*(?:\[|\{(?!.*\}\s*\n))"
_ISO_DATE = r"^\d{4}-(0\d|1[0-2])-\d\d"
_LARGEST_CLOCK_CHANGE = pd.Timedelta(hours=2)

TimeKind = Literal["zoned", "naive", "date", "text"]
Piece = tuple[str, Cells]
"""Some rows of a source, with the name of their file if they come from one."""


def read_pieces(
    files: Iterable[tuple[str, IO[bytes]]],
    options: ReadOptions,
    extra_columns: Sequence[str],
    notes: Notes,
    since: pd.Timestamp | None = None,
) -> Iterator[Piece]:
    """Yield the cells of each named, seekable file a piece at a time, numbered as in the whole file.

    Rows before `since` are left out where that saves work, but may still be given.
    """
    is_empty = True
    for name, file in files:
        own = Notes()
        with blamed_on(name, own), file:
            is_parquet = file.read(4) == b"PAR1"
            file.seek(0)
            pieces = _parquet_pieces(file, options, since) if is_parquet else _text_pieces(file, options, own)
            try:
                for cells in pieces:
                    is_empty = False
                    yield name, with_partitions(cells, name, options, extra_columns)
            except EmptyTable as empty:
                own.warn(str(empty))
        notes.include(own, f"{name}: ")
    if is_empty and since is None:
        raise InputError(notes.warnings[-1] if notes.warnings else "There are no files to read.")


def sortable_time(options: ReadOptions) -> str | None:
    """The time column, if there is one whose stored values may tell which rows are old."""
    # With a `time_format`, text may look like an ISO date and yet not sort by time.
    return options.time[0] if len(options.time) == 1 and not options.time_format else None


def time_kind(example: object) -> TimeKind | None:
    """How a column with this value stores its times, or None if sorting it would not sort by time."""
    if isinstance(example, datetime.datetime):
        return "zoned" if example.tzinfo else "naive"
    if isinstance(example, datetime.date):
        return "date"
    return "text" if isinstance(example, str) and re.match(_ISO_DATE, example) else None


def earliest_stored(since: pd.Timestamp, kind: TimeKind) -> datetime.date | str:
    """A lower bound for the stored times of all rows from `since` on, in a column of this kind."""
    if kind == "zoned":
        return pd.Timestamp(since.floor("s").timestamp(), unit="s", tz="UTC").to_pydatetime()
    wall = since.tz_localize(None).floor("s")
    if kind == "naive":
        return (wall - _LARGEST_CLOCK_CHANGE).to_pydatetime()
    day_before = (wall - pd.Timedelta(days=1)).date()  # Text may carry any offset.
    return day_before if kind == "date" else day_before.isoformat()


def _parquet_pieces(stream: IO[bytes], options: ReadOptions, since: pd.Timestamp | None) -> Iterator[Cells]:
    time = sortable_time(options)
    with damage_explained("Parquet"):
        file = pq.ParquetFile(stream)
        column = next((name for name in file.schema_arrow.names if time and fold(name) == fold(time)), None)
        if file.metadata.num_rows <= PIECE_ROWS and (column is None or since is None):
            stream.seek(0)
            yield read_cells(read_limited(stream), options, Notes())
            return
        least = _least_wanted(file, column, since) if column and since is not None else None
        kept, numbers, passed = [], [], 0
        for group in range(file.num_row_groups):
            described = file.metadata.row_group(group)
            if least and _is_all_before(_statistics(described, str(column)), least):
                passed += described.num_rows
                continue
            limits.check_expansion(stream, file.metadata, [group], described.num_rows // PIECE_ROWS + 1)
            for batch in file.iter_batches(PIECE_ROWS, [group], use_threads=False):
                batch = without_views(batch)
                is_wanted = _is_wanted(batch[column], least) if least else pa.repeat(True, len(batch))
                kept.append(batch.filter(is_wanted))
                numbers.append(passed + 1 + np.flatnonzero(is_wanted))
                passed += len(batch)
                if sum(map(len, kept)) >= PIECE_ROWS or sum(one.nbytes for one in kept) >= PIECE_BYTES:
                    yield _as_cells(kept, numbers)
                    kept, numbers = [], []
        if sum(map(len, kept)):
            yield _as_cells(kept, numbers)


def _least_wanted(file: pq.ParquetFile, column: str, since: pd.Timestamp) -> datetime.date | str | None:
    found = _statistics(file.metadata.row_group(0), column) if file.num_row_groups else None
    if found is None:
        first = next(file.iter_batches(1, columns=[column]), None)
        kind = time_kind(first and first[column][0].as_py())
    else:
        kind = time_kind(found.min) or time_kind(found.max)
    return kind and earliest_stored(since, kind)


def _is_all_before(found: pq.Statistics | None, least: datetime.date | str) -> bool:
    if not found or found.null_count or not (time_kind(found.min) and time_kind(found.max)):
        return False
    return found.max < least


def _is_wanted(times: pa.Array, least: datetime.date | str) -> pa.Array:
    """A row is kept if it has no time, to be reported, or if its text does not sort by time."""
    is_wanted = pc.greater_equal(times, least)
    if isinstance(least, str):
        is_iso = pc.match_substring_regex(times.cast(pa.large_string()), _ISO_DATE)
        is_wanted = pc.or_(is_wanted, pc.invert(is_iso))
    return is_wanted.fill_null(True)


def _statistics(group: pq.RowGroupMetaData, column: str) -> pq.Statistics | None:
    for chunk in map(group.column, range(group.num_columns)):
        if chunk.path_in_schema == column and chunk.is_stats_set and chunk.statistics.has_min_max:
            return chunk.statistics
    return None


def _as_cells(batches: list[pa.RecordBatch], numbers: list[np.ndarray]) -> Cells:
    return replace(arrow_cells(pa.Table.from_batches(batches)), rows=np.concatenate(numbers))


def _text_pieces(file: IO[bytes], options: ReadOptions, notes: Notes) -> Iterator[Cells]:
    """Cut text at the ends of rows. Each later piece is parsed under a copy of the file's header lines."""
    compression, stream = decompressed(file)
    with nullcontext() if stream is file else damage_explained(compression):
        block = stream.read(PIECE_BYTES)
        # Tables can be counted only in the whole file.
        if len(block) < PIECE_BYTES or options.table or re.match(_INDIVISIBLE, block) or b"\0" in block[:64]:
            yield read_cells(block + read_limited(stream), options, notes)
            return
        block = _to_end_of_row(block, stream)
        first = read_cells(block, options, notes)
        above = int(first.rows[0]) - 1
        heading = list(islice(io.BytesIO(block), above))
        if any(line.count(b'"') % 2 for line in heading):  # A cell has line breaks, so rows are not lines.
            yield read_cells(block + read_limited(stream), options, notes)
            return
        yield first
        passed = block.count(b"\n") - above
        while (block := _to_end_of_row(stream.read(PIECE_BYTES), stream)).strip():
            cells = read_cells(b"".join([*heading, block]), options, notes)
            yield replace(cells, rows=cells.rows + passed)
            passed += block.count(b"\n")


def _to_end_of_row(block: bytes, file: IO[bytes]) -> bytes:
    """Extend the block to the end of a row. A line break between quotation marks does not end one."""
    lines, marks = [block], block.count(b'"')
    while line := file.readline():
        lines.append(line)
        marks += line.count(b'"')
        if marks % 2 == 0:
            break
    return b"".join(lines)
