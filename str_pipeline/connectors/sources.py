"""Reads a pipeline's source, and tells cheaply whether it has changed."""

import glob
import hashlib
import json
from pathlib import Path
from typing import Any

import fsspec
import pandas as pd

from str_core import InputError
from str_pipeline.base.credentials import expand
from str_pipeline.connectors.database import transaction
from str_pipeline.connectors.file_systems import file_system, is_url
from str_pipeline.reading import ReadOptions, SeriesTable, in_pipeline_terms, read_many, table_from_frame
from str_pipeline.spec import PipelineSpec

ROWS_PER_FETCH = 50_000
# The names under which local disks, S3, GCS, Azure and HTTP report that a file is another one now.
VERSION_FIELDS = (
    "size",
    "mtime",
    "ETag",
    "etag",
    "LastModified",
    "last_modified",
    "updated",
    "Last-Modified",
)


def read_source(spec: PipelineSpec, upstream: Any = None) -> SeriesTable:
    """All series of the source. `upstream` is the value of the source asset, where there is one."""
    model = spec.build_model()
    settings = spec.source.model_dump(include=set(ReadOptions.model_fields))
    options = ReadOptions.model_validate(settings | {"timezone": spec.source.timezone or model.timezone})
    try:
        if spec.source.path:
            system, paths = _files(spec)
            files = ((spec.redactor()(path), system.cat_file(path)) for path in paths)
            return read_many(files, options, spec.columns)
        frame = _query(spec) if spec.source.sql else _as_frame(upstream, spec.source.asset)
        return table_from_frame(frame, options, extra_columns=spec.columns)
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
    system, paths = _files(spec)
    described = [(path, *map(system.info(path).get, VERSION_FIELDS)) for path in paths]
    return hashlib.sha256(json.dumps(described, default=str).encode()).hexdigest()


def _files(spec: PipelineSpec) -> tuple[fsspec.AbstractFileSystem, list[str]]:
    pattern = expand(spec.source.path)
    if is_url(pattern):
        system, path = file_system(pattern, spec.source.storage_options)
        is_pattern = glob.has_magic(path) and not pattern.startswith("http")
        paths = sorted(system.glob(path)) if is_pattern else [path] * system.isfile(path)
    else:
        system, paths = fsspec.filesystem("file"), _local_files(spec, pattern)
    if not paths:
        start = "" if is_url(pattern) or Path(pattern).is_absolute() else f" in {spec.folder}"
        raise InputError(
            f"source.path: no file matches {spec.source.path!r}{start}. "
            "Name a file, or several with a pattern such as data/*.csv."
        )
    return system, paths


def _local_files(spec: PipelineSpec, pattern: str) -> list[str]:
    exact = spec.folder / Path(pattern).expanduser()
    if exact.is_file():
        return [str(exact)]
    own_output = spec.folder / expand(spec.output.path) / spec.name
    names = glob.glob(str(Path(pattern).expanduser()), root_dir=spec.folder, recursive=True)  # noqa: PTH207
    own = [own_output / part for part in ("latest", "runs", "state", "work")]
    found = (spec.folder / name for name in sorted(names))
    return [str(file) for file in found if file.is_file() and not any(map(file.is_relative_to, own))]


def _query(spec: PipelineSpec) -> pd.DataFrame:
    assert spec.source.sql is not None
    with transaction(spec.source.sql.url, spec.folder) as connection:
        result = _execute(connection, spec.source.sql.query)
        columns = list(result.keys())
        parts = [
            pd.DataFrame.from_records(rows, columns=columns, coerce_float=True)
            for rows in result.partitions(ROWS_PER_FETCH)
        ]
    if not parts:
        raise InputError("source.sql.query returned no rows.")
    return pd.concat(parts, ignore_index=True).infer_objects()


def _execute(connection: Any, query: str) -> Any:
    # Without parameters, the % and : in a query are just characters.
    return connection.execution_options(no_parameters=True, stream_results=True).exec_driver_sql(query)


def _as_frame(value: Any, asset: str | None) -> pd.DataFrame:
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if not isinstance(value, pd.DataFrame):
        raise InputError(
            f"source.asset: {asset} must give a pandas, Polars or Arrow table, not {type(value).__name__}."
        )
    return value if isinstance(value.index, pd.RangeIndex) else value.reset_index()
