"""Files and frames as users have them, read into one long table of series."""

import io
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import IO

import pandas as pd

from str_core import InputError
from str_pipeline.reading.options import ReadOptions, in_pipeline_terms
from str_pipeline.reading.table import SeriesTable, join_keys

__all__ = [
    "ReadOptions",
    "SeriesTable",
    "in_pipeline_terms",
    "join_keys",
    "read_many",
    "read_table",
    "table_from_frame",
]


def read_table(
    source: str | PathLike[str] | IO[bytes] | bytes,
    options: ReadOptions,
    *,
    name: str = "",
    extra_columns: Sequence[str] = (),
) -> SeriesTable:
    """Read one CSV or Parquet file."""
    if isinstance(source, str | PathLike):
        source = Path(source).read_bytes()
    content = source if isinstance(source, bytes) else source.read()
    return read_many([(name, content)], options, extra_columns)


def read_many(
    files: Iterable[tuple[str, bytes]], options: ReadOptions, extra_columns: Sequence[str] = ()
) -> SeriesTable:
    """Read several files as one table."""
    frames = [
        (pd.read_parquet if content.startswith(b"PAR1") else pd.read_csv)(io.BytesIO(content))
        for _, content in files
    ]
    return table_from_frame(pd.concat(frames, ignore_index=True), options, extra_columns=extra_columns)


def table_from_frame(
    frame: pd.DataFrame, options: ReadOptions, *, extra_columns: Sequence[str] = ()
) -> SeriesTable:
    """Read a frame that is already in memory."""
    time, value = (*options.time, "ds")[0], (*options.value, "y")[0]
    for column in (time, value, *options.id):
        if column not in frame:
            raise InputError(f"There is no column {column!r}. The columns are {list(frame)}.")
    keys = frame[list(options.id)].astype(str)
    names = [join_keys(row) for row in keys.to_numpy()] if options.id else value
    kept = tuple(key for key in options.id if key != "unique_id")
    extras = {column: frame[column] for column in extra_columns if column in frame}
    long = pd.DataFrame(
        {
            "unique_id": names,
            **{key: keys[key] for key in kept},
            "ds": pd.to_datetime(frame[time]),
            "y": frame[value].astype(float),
            **extras,
        }
    )
    return SeriesTable(
        long.sort_values(["unique_id", "ds"], ignore_index=True),
        kept,
        keyed=bool(options.id),
        options=options,
    )
