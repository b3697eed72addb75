"""The series' results as one table, in CSV, TSV or Parquet."""

import gzip
import sys
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import click
import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.cli.files import STANDARD_OUTPUT, Writer
from str_pipeline.reading.cells import TEXT
from str_pipeline.reading.zones import with_portable_zone

_FORMAT_OF = {".parquet": "parquet", ".pq": "parquet", ".tsv": "tsv"}
_MISLEADING = (".xlsx", ".xls", ".json", ".jsonl", ".html", ".png", ".zip", ".bz2", ".xz", ".feather")
_ROWS_AT_ONCE = 50_000


def format_for(path: Path, stated: str | None) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if stated is None and suffix in _MISLEADING:
        raise click.UsageError(f"Tables are not written as {suffix}. Use .csv, .csv.gz, .tsv or .parquet.")
    if stated == "parquet" and path == STANDARD_OUTPUT and sys.stdout.isatty():
        raise click.UsageError("Parquet is not for a terminal. Give -o FILE, or redirect the output.")
    return stated or _FORMAT_OF.get(suffix, "csv")


def table_writer(frame: pd.DataFrame, path: Path, table_format: str) -> Writer:
    def write(stream: BinaryIO | gzip.GzipFile) -> None:
        if table_format == "parquet":
            stream.write(_with_stamps(frame, with_portable_zone).to_parquet(index=False))
        else:
            _write_text(frame, stream, "\t" if table_format == "tsv" else ",")

    def write_compressed(stream: BinaryIO) -> None:
        with gzip.GzipFile("", "wb", 6, stream, mtime=0) as compressed:
            write(compressed)

    return write_compressed if path.suffix.lower() == ".gz" else write


def _with_stamps(frame: pd.DataFrame, convert: Callable[[pd.Series], pd.Series]) -> pd.DataFrame:
    return frame.assign(
        **{name: convert(column) for name, column in frame.items() if column.dtype.kind == "M"}
    )


def _write_text(frame: pd.DataFrame, stream: BinaryIO | gzip.GzipFile, separator: str) -> None:
    # Stamps are spelled for the whole column, or a batch of midnights would lose its clock times.
    frame = _with_stamps(frame, _stamps_as_text)
    for start in range(0, max(len(frame), 1), _ROWS_AT_ONCE):
        batch = frame[start : start + _ROWS_AT_ONCE]
        spelled = pd.DataFrame({name: _as_cells(column) for name, column in batch.items()})
        stream.write(
            spelled.to_csv(sep=separator, index=False, header=not start, lineterminator="\n").encode()
        )


def _stamps_as_text(stamps: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(stamps, use_na_sentinel=False)
    return pd.Series(distinct.astype(str).take(codes), index=stamps.index)


def _as_cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":  # Arrow finds the shortest exact spelling several times faster.
        return pa.array(column).cast(pa.string()).to_numpy(zero_copy_only=False)
    if column.dtype.kind in "biu":
        return column.to_numpy()
    return as_inert_text(column.astype(TEXT)).to_numpy()


def as_inert_text(text: pd.Series) -> pd.Series:
    """Put an apostrophe before any text that a spreadsheet would run as a formula.

    Names that already have such an apostrophe get another, so that no two become alike.
    """
    text = text.str.replace("\r", "\n")  # The csv module may leave a lone carriage return unquoted.
    runs = text.str.match(r"'*[\s]*[-=+@]") & ~text.str.fullmatch(r"-\d+(\.\d+)?")
    return text.mask(runs, "'" + text)
