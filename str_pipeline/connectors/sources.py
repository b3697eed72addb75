"""Reads a pipeline's source, and tells cheaply whether it has changed."""

import hashlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.connectors.database import transaction
from str_pipeline.connectors.source_files import SourceFiles
from str_pipeline.reading import ReadOptions, SeriesTable, in_pipeline_terms, read_many, table_from_frame
from str_pipeline.reading.cells import EXACT_BELOW, from_frame, stack
from str_pipeline.spec import PipelineSpec

ROWS_PER_FETCH = 50_000


def read_source(spec: PipelineSpec, upstream: Any = None) -> SeriesTable:
    """All series of the source. `upstream` is the value of the source asset, where there is one."""
    model = spec.build_model()
    settings = spec.source.model_dump(include=set(ReadOptions.model_fields))
    options = ReadOptions.model_validate(settings | {"timezone": spec.source.timezone or model.timezone})
    resample = spec.source.resample
    if resample and options.repeats is None:
        # Two equal events at one instant both count.
        options = options.model_copy(update={"repeats": "keep"})
    needs_value = not (resample and resample.how == "count") or bool(options.value or options.wide)
    try:
        if spec.source.path:
            source, redacted = SourceFiles.of(spec), spec.redactor()
            files = ((redacted(path), source.read(path)) for path in source.details)
            return read_many(files, options, spec.columns, needs_value=needs_value)
        frame = _query(spec) if spec.source.sql else _as_frame(upstream, spec.source.asset)
        return table_from_frame(frame, options, extra_columns=spec.columns, needs_value=needs_value)
    except InputError as error:
        raise InputError(in_pipeline_terms(str(error))) from None


def source_version(spec: PipelineSpec) -> str:
    """A digest that changes when the files or the query's rows do."""
    if sql := spec.source.sql:
        total = 0
        with transaction(sql.url, spec.folder) as connection:
            for row in _execute(connection, sql.version_query or sql.query):
                # A sum, since a query need not return its rows in the same order twice.
                total += int.from_bytes(hashlib.sha256(repr(tuple(row)).encode()).digest())
        return f"{total % 2**256:064x}"
    return SourceFiles.of(spec).version()


def _query(spec: PipelineSpec) -> pd.DataFrame:
    assert spec.source.sql is not None
    with transaction(spec.source.sql.url, spec.folder) as connection:
        result = _execute(connection, spec.source.sql.query)
        columns = list(result.keys())
        parts = [_as_records(rows, columns) for rows in result.partitions(ROWS_PER_FETCH)]
    if not parts:
        raise InputError("source.sql.query returned no rows.")
    return pd.concat(parts, ignore_index=True).infer_objects()


def _as_records(rows: Sequence[Any], columns: list[str]) -> pd.DataFrame:
    """Numbers that a float would round become text, or keys that differ in their last digits would merge."""
    frame = pd.DataFrame.from_records(rows, columns=columns, coerce_float=True)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "iuf" and (frame.iloc[:, place].abs() >= EXACT_BELOW).any():
            cells = (row[place] for row in rows)
            frame.isetitem(place, np.array([*map(_with_every_digit, cells)], dtype=object))
    return frame


def _with_every_digit(number: Any) -> Any:
    is_whole = isinstance(number, int) or (isinstance(number, Decimal) and number == number.to_integral())
    return f"{Decimal(number):.0f}" if is_whole else None if number is None else float(number)


def _execute(connection: Any, query: str) -> Any:
    # Without parameters, the % and : in a query are just characters.
    return connection.execution_options(no_parameters=True, stream_results=True).exec_driver_sql(query)


def _as_frame(value: Any, asset: str | None) -> pd.DataFrame:
    if isinstance(value, dict) and value:  # How I/O managers for files give an asset's partitions.
        parts = [(str(key), from_frame(_as_frame(part, asset))) for key, part in value.items()]
        return stack([part for part in parts if len(part[1].frame)] or parts).frame
    if hasattr(value, "to_arrow"):
        value = value.to_arrow()
    if isinstance(value, pa.Table):
        value = value.to_pandas(integer_object_nulls=True)  # Or one null would make floats of long keys.
    elif hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if not isinstance(value, pd.DataFrame):
        raise InputError(
            f"source.asset: {asset} must give a pandas, Polars or Arrow table, not {type(value).__name__}."
        )
    return value if isinstance(value.index, pd.RangeIndex) else value.reset_index()
