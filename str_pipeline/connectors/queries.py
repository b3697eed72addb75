"""Runs a source's SQL query, to fetch its rows in pieces or to compute a digest of them."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_pipeline.connectors.database import transaction
from str_pipeline.reading.cells import EXACT_BELOW
from str_pipeline.reading.pieces import PIECE_ROWS, TimeKind, earliest_stored, time_kind
from str_pipeline.spec import PipelineSpec

ROWS_PER_FETCH = 50_000


class Bound(NamedTuple):
    """Limits a query to the rows from `since` on. `column` is the time column, as the query spells it."""

    column: str
    kind: TimeKind
    since: pd.Timestamp


def query_rows(spec: PipelineSpec, bound: Bound | None, kinds: dict[str, TimeKind]) -> Iterator[pd.DataFrame]:
    """Yield the query's rows in pieces, and add to `kinds` the columns that could bound a later query."""
    assert spec.source.sql is not None
    with transaction(spec.source.sql.url, spec.folder) as connection:
        result = _execute(connection, spec.source.sql.query, bound)
        columns, parts = list(result.keys()), []
        for rows in result.partitions(ROWS_PER_FETCH):
            kinds |= {
                name: kind for name, cell in zip(columns, rows[0], strict=True) if (kind := time_kind(cell))
            }
            parts.append(_as_records(rows, columns))
            if len(parts) * ROWS_PER_FETCH >= PIECE_ROWS:
                yield pd.concat(parts, ignore_index=True).infer_objects()
                parts = []
        if parts:
            yield pd.concat(parts, ignore_index=True).infer_objects()


def query_version(spec: PipelineSpec, bound: Bound | None, deadline: float) -> str:
    """A digest of the query's rows. Raises TimeoutError once `time.monotonic()` has passed the deadline."""
    sql, total = spec.source.sql, 0
    assert sql is not None
    with transaction(sql.url, spec.folder) as connection:
        for row in _execute(connection, sql.version_query or sql.query, None if sql.version_query else bound):
            # The hashes are summed, since a query need not return its rows in the same order twice.
            total += int.from_bytes(hashlib.sha256(repr(tuple(row)).encode()).digest())
            if time.monotonic() > deadline:
                raise TimeoutError
    return f"{total % 2**256:064x}"


def _execute(connection: Any, query: str, bound: Bound | None) -> Any:
    if bound:
        column = connection.dialect.identifier_preparer.quote(bound.column)
        # The query may end in a comment, or in a semicolon.
        query = (
            f"SELECT * FROM (\n{query.strip().rstrip(';')}\n) strd_source "
            f"WHERE {column} >= '{earliest_stored(bound.since, bound.kind)}'"
        )
    # Without parameters, the % and : in a query are just characters.
    return connection.execution_options(no_parameters=True, stream_results=True).exec_driver_sql(query)


def _as_records(rows: Sequence[Any], columns: list[str]) -> pd.DataFrame:
    """Build a frame. Numbers that a float would round become text, so that long keys stay distinct."""
    frame = pd.DataFrame.from_records(rows, columns=columns, coerce_float=True)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "iuf" and (frame.iloc[:, place].abs() >= EXACT_BELOW).any():
            cells = (row[place] for row in rows)
            frame.isetitem(place, np.array([*map(_with_every_digit, cells)], dtype=object))
    return frame


def _with_every_digit(number: Any) -> Any:
    is_whole = isinstance(number, int) or (isinstance(number, Decimal) and number == number.to_integral())
    return f"{Decimal(number):.0f}" if is_whole else None if number is None else float(number)
