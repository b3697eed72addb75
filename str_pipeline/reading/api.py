"""The ways into the reader: one file, many files, or a frame."""

import io
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO

import pandas as pd

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.assembly import assemble
from str_pipeline.reading.batches import Piece
from str_pipeline.reading.cells import from_frame, stack
from str_pipeline.reading.formats import read_cells, read_limited
from str_pipeline.reading.layout import EmptyTable
from str_pipeline.reading.notes import Notes, blamed_on
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.partitions import with_partitions
from str_pipeline.reading.pieces import pieces_of
from str_pipeline.reading.table import SeriesTable

Source = str | PathLike[str] | IO[bytes] | bytes


def read_table(
    source: Source,
    options: ReadOptions,
    *,
    name: str = "",
    extra_columns: Sequence[str] = (),
    needs_value: bool = True,
) -> SeriesTable:
    """Read the series in one file, whatever its format.

    Args:
        source: A path, a binary file or the content.
        name: What messages call the file; by default its path.
        extra_columns: Columns to carry along, such as covariates. Those that the file lacks are skipped.
        needs_value: False for a table of future covariates, whose result has no `y`.

    Raises:
        InputError: The file is unreadable or ambiguous, or none of its series can be used.
    """
    notes = Notes()
    with blamed_on(name or (str(source) if isinstance(source, str | PathLike) else ""), notes):
        cells = read_cells(read_bytes(source), options, notes)
        return assemble(cells, options, extra_columns, notes, needs_value=needs_value)


def read_many(
    files: Iterable[tuple[str, bytes]],
    options: ReadOptions,
    extra_columns: Sequence[str] = (),
    *,
    needs_value: bool = True,
) -> SeriesTable:
    """Read (name, content) pairs as one table. Files may overlap, and may differ in format.

    A folder like `shop=north` in a name gives that file's rows a column `shop`.
    """
    notes = Notes()
    opened = ((name, io.BytesIO(content)) for name, content in files)
    tables = list(read_pieces(opened, options, extra_columns, notes))
    with blamed_on("", notes):
        return assemble(stack(tables), options, extra_columns, notes, needs_value=needs_value)


def read_pieces(
    files: Iterable[tuple[str, IO[bytes]]],
    options: ReadOptions,
    extra_columns: Sequence[str],
    notes: Notes,
    since: pd.Timestamp | None = None,
) -> Iterator[Piece]:
    """The cells of (name, open file) pairs. Rows before `since` are left out where that saves work."""
    time, is_empty = options.time[0] if len(options.time) == 1 else None, True
    for name, file in files:
        own = Notes()
        with blamed_on(name, own), file:
            try:
                for cells in pieces_of(file, partial(read_cells, options=options, notes=own), time, since):
                    is_empty = False
                    yield name, with_partitions(cells, name, options, extra_columns)
            except EmptyTable as empty:
                own.warn(str(empty))
        notes.include(own, f"{name}: ")
    if is_empty and since is None:
        raise InputError(notes.warnings[-1] if notes.warnings else "There are no files to read.")


def table_from_frame(
    frame: pd.DataFrame, options: ReadOptions, *, extra_columns: Sequence[str] = (), needs_value: bool = True
) -> SeriesTable:
    """Read a frame, such as a query's result, by the same rules as a file. Rows count from 1."""
    return assemble(from_frame(frame), options, extra_columns, Notes(), needs_value=needs_value)


def read_bytes(source: Source) -> bytes:
    """A source's content, within the size limit."""
    if isinstance(source, bytes):
        return source
    if not isinstance(source, str | PathLike):
        return read_limited(source)
    try:
        limits.check_bytes(Path(source).stat().st_size)
        with Path(source).open("rb") as stream:
            return read_limited(stream)
    except OSError as error:
        raise InputError(f"Cannot read the file: {error.strerror}. Check the path.") from error
