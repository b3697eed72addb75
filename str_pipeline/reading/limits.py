"""Limits on the size of the input. Each is checked before the memory for it is allocated."""

from collections.abc import Iterable
from typing import Any

from str_core import InputError
from str_core.formats.parquet_sizes import expanded_bytes
from str_pipeline.reading.notes import quoted

MAX_BYTES = 2 * 2**30
MAX_ROWS = 50_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 300_000_000
MAX_SERIES = 1_000_000

_REMEDY = "Split the data, or keep only the rows and columns that are needed."


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"The content is larger than the limit of {MAX_BYTES:,} bytes. {_REMEDY}")


def check_expansion(source: Any, metadata: Any, groups: Iterable[int], pieces: int = 1) -> None:
    """Check the text and lists in these row groups of a Parquet file, allowing the limit for each piece."""
    sizes = expanded_bytes(source, metadata, groups, pieces * MAX_BYTES)
    if sizes.total() > pieces * MAX_BYTES:
        raise InputError(
            f"The content expands to more than the limit of {MAX_BYTES:,} bytes, most of it in the column "
            f"{quoted(sizes.most_common(1)[0][0])}. {_REMEDY}"
        )


def check_shape(rows: int, columns: int) -> None:
    _check(rows, MAX_ROWS, "rows")
    _check(columns, MAX_COLUMNS, "columns")
    _check(rows * columns, MAX_CELLS, "cells")


def check_series(count: int) -> None:
    _check(count, MAX_SERIES, "series")


def _check(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"The table has {count:,} {what}; the limit is {limit:,}. {_REMEDY}")
