"""Runs a source's SQL query, to fetch its rows in pieces or to compute a digest of them."""

import hashlib
import time
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.base.extras import how_to_install
from str_pipeline.connectors.database import DatabaseError, transaction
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
        result = _execute(connection, spec, bound)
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
        rows = (
            _as_written(connection, sql.version_query)
            if sql.version_query
            else _execute(connection, spec, bound)
        )
        for row in rows:
            # The hashes are summed, since a query need not return its rows in the same order twice.
            total += int.from_bytes(hashlib.sha256(repr(tuple(row)).encode()).digest())
            if time.monotonic() > deadline:
                raise TimeoutError
    return f"{total % 2**256:064x}"


def check_bound(spec: PipelineSpec, column: str, kind: TimeKind) -> None:
    """Run the query as later runs will, so that a refusal comes at once instead of failing all of those."""
    assert spec.source.sql is not None
    try:
        with transaction(spec.source.sql.url, spec.folder) as connection:
            _execute(connection, spec, Bound(column, kind, pd.Timestamp.now("UTC"))).close()
    except DatabaseError as error:
        raise InputError(
            f"source.incremental runs source.sql.query as a subquery, with a condition on {column!r}. "
            f"That failed: end the query with a plain SELECT, or leave out source.incremental. {error}"
        ) from None


def _execute(connection: Any, spec: PipelineSpec, bound: Bound | None) -> Any:
    """Run the source's query. With `incremental`, its earlier statements are run first, one by one."""
    import sqlalchemy as sa

    assert spec.source.sql is not None
    query = spec.source.sql.query
    if spec.source.incremental:
        *preparations, query = _statements(query) or [query]
        for statement in preparations:
            _as_written(connection, statement, streamed=False).close()
    if bound is None:
        return _as_written(connection, query)
    # SQLAlchemy would take a colon for a parameter. The line break ends a comment.
    rows = sa.text(query.replace(":", r"\:") + "\n").columns().subquery("strd_source")
    is_new = sa.column(bound.column) >= earliest_stored(bound.since, bound.kind)
    bounded = sa.select(sa.text("*")).select_from(rows).where(is_new)
    return connection.execute(bounded, execution_options={"stream_results": True})


def _as_written(connection: Any, statement: str, *, streamed: bool = True) -> Any:
    # Without parameters, the % and : in a statement are just characters.
    options = {"no_parameters": True, "stream_results": streamed}
    return connection.exec_driver_sql(statement, execution_options=options)


def _statements(script: str) -> list[str]:
    """Split at the semicolons outside quotes and comments, and leave out the parts that hold no SQL."""
    try:
        from sqlparse import lexer, tokens
    except ImportError:
        raise InputError(f"An incremental query needs sqlparse. {how_to_install('sql')}") from None
    parts = (
        list(part)
        for is_end, part in groupby(lexer.tokenize(script), lambda token: token[1] == ";")
        if not is_end
    )
    return [
        "".join(text for _, text in part)
        for part in parts
        if any(kind not in tokens.Comment and kind not in tokens.Whitespace for kind, _ in part)
    ]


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
