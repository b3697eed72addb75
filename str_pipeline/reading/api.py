"""The reader's entry points, for one file, many files or a frame."""

import io
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import IO

import pandas as pd

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.assembly import assemble
from str_pipeline.reading.cells import from_frame, stack
from str_pipeline.reading.formats import read_cells, read_limited
from str_pipeline.reading.notes import Notes, blamed_on
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.pieces import read_pieces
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
    """Read the series in one file.

    The format is recognised from the content: delimited text, Excel, Parquet or JSON, also compressed.

    Parameters
    ----------
    source : str, path, binary file or bytes
        The file, or its content.
    options : ReadOptions
        What is known of the data. The reader infers the rest.
    name : str, optional
        What error messages call the file. The default is its path.
    extra_columns : sequence of str, optional
        Further columns to keep, such as covariates. Those that the data lacks are skipped.
    needs_value : bool, default True
        Set it to False for a table of future covariates. The result then has no column `y`.

    Returns
    -------
    SeriesTable
        The series in long form, with notes on what was inferred. A series with a faulty row is listed in
        `failures` and left out.

    Raises
    ------
    InputError
        If the file is unreadable or ambiguous, or none of its series can be used.

    Examples
    --------
    >>> from str_pipeline.reading import ReadOptions, read_table
    >>> table = read_table(b"Datum;Umsatz\\n30.01.2024;1.200,5\\n31.01.2024;980,25\\n", ReadOptions())
    >>> table.frame
      unique_id         ds        y
    0    Umsatz 2024-01-30  1200.50
    1    Umsatz 2024-01-31   980.25
    >>> table.notes[-1]
    "Read 'Umsatz' with a decimal comma."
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
    """Read several files as one table.

    The files may differ in format, and a row that is in two of them counts once. What one file shows, such
    as the order of day and month, also applies to the others.

    Parameters
    ----------
    files : iterable of (str, bytes)
        The name and content of each file. A folder like `shop=north` in a name gives that file's rows a
        column `shop`.
    options : ReadOptions
        What is known of the data. The reader infers the rest.
    extra_columns : sequence of str, optional
        Further columns to keep, such as covariates. Those that the data lacks are skipped.
    needs_value : bool, default True
        Set it to False for a table of future covariates. The result then has no column `y`.

    Returns
    -------
    SeriesTable
        The series of all the files.

    Raises
    ------
    InputError
        If a file is unreadable, the data is ambiguous, or no series can be used.

    Examples
    --------
    >>> from str_pipeline.reading import ReadOptions, read_many
    >>> files = [
    ...     ("shop=north/sales.csv", b"day,sales\\n2024-01-30,5\\n2024-01-31,6\\n"),
    ...     ("shop=south/sales.csv", b"day,sales\\n2024-01-30,8\\n2024-01-31,9\\n"),
    ... ]
    >>> table = read_many(files, ReadOptions(id="shop"))
    >>> {name: rows["y"].tolist() for name, rows in table.series()}
    {'north': [5.0, 6.0], 'south': [8.0, 9.0]}
    """
    notes = Notes()
    opened = ((name, io.BytesIO(content)) for name, content in files)
    tables = list(read_pieces(opened, options, extra_columns, notes))
    with blamed_on("", notes):
        return assemble(stack(tables), options, extra_columns, notes, needs_value=needs_value)


def table_from_frame(
    frame: pd.DataFrame, options: ReadOptions, *, extra_columns: Sequence[str] = (), needs_value: bool = True
) -> SeriesTable:
    """Read the series in a DataFrame by the same rules as those in a file.

    Parameters
    ----------
    frame : pandas.DataFrame
        The data. An index that is named or holds times counts as a column. Messages count its rows from 1.
    options : ReadOptions
        What is known of the data. The reader infers the rest.
    extra_columns : sequence of str, optional
        Further columns to keep, such as covariates. Those that the data lacks are skipped.
    needs_value : bool, default True
        Set it to False for a table of future covariates. The result then has no column `y`.

    Returns
    -------
    SeriesTable
        The series in long form.

    Raises
    ------
    InputError
        If the data is ambiguous, or none of its series can be used.

    Examples
    --------
    >>> import pandas as pd
    >>> from str_pipeline.reading import ReadOptions, table_from_frame
    >>> frame = pd.DataFrame({"quarter": ["2024 Q1", "2024 Q2"], "north": [5, 6], "south": [8, 9]})
    >>> table_from_frame(frame, ReadOptions(wide=True)).frame
      unique_id series         ds    y
    0     north  north 2024-01-01  5.0
    1     north  north 2024-04-01  6.0
    2     south  south 2024-01-01  8.0
    3     south  south 2024-04-01  9.0
    """
    return assemble(from_frame(frame), options, extra_columns, Notes(), needs_value=needs_value)


def read_bytes(source: Source) -> bytes:
    """Return the content of a file without interpreting it.

    Parameters
    ----------
    source : str, path, binary file or bytes
        The file. Bytes are returned as they are.

    Returns
    -------
    bytes
        The content, still compressed if the file is.

    Raises
    ------
    InputError
        If the path cannot be read, or the file is larger than 2 GiB.

    Examples
    --------
    >>> import io
    >>> from str_pipeline.reading import read_bytes
    >>> read_bytes(io.BytesIO(b"day,sales"))
    b'day,sales'
    """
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
