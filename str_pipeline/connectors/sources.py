"""Reads a pipeline's source, and tells cheaply whether it has changed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.connectors import prometheus
from str_pipeline.connectors.queries import Bound, check_bound, query_rows, query_version
from str_pipeline.connectors.source_files import SourceFiles
from str_pipeline.reading import ReadOptions, SeriesTable, in_pipeline_terms
from str_pipeline.reading.batches import read_batches
from str_pipeline.reading.cells import fold, from_frame, stack
from str_pipeline.reading.notes import Notes
from str_pipeline.reading.pieces import Piece, TimeKind, read_pieces, sortable_time
from str_pipeline.spec import PipelineSpec

INFERRED = {"time", "value", "id", "date_order"}


@dataclass(frozen=True)
class Layout:
    """What a read of the whole source found out, which its newest rows alone might not show.

    Attributes:
        keys: The key columns.
        options: The reading options that were inferred.
        time_column: For a query, the time column's name and kind, if rows can be selected by it.
    """

    keys: Sequence[str]
    options: dict[str, Any]
    time_column: tuple[str, TimeKind] | None = None


class Excerpt(NamedTuple):
    """A request for the rows from `since` on. The source may give older ones too."""

    layout: Layout
    since: pd.Timestamp

    @property
    def bound(self) -> Bound | None:
        return self.layout.time_column and Bound(*self.layout.time_column, self.since)


class SourceRows(NamedTuple):
    """The rows that were read. Each series is wholly in one batch. Only an excerpt can have no batches."""

    batches: Sequence[SeriesTable]
    layout: Layout


def read_source(
    spec: PipelineSpec, upstream: Any = None, excerpt: Excerpt | None = None, until: float = math.inf
) -> SourceRows:
    """All series of the source. `upstream` is the value of the source asset, where there is one.

    Rows after `until`, in seconds since 1970, are not needed.
    """
    settings = spec.source.model_dump(include=set(ReadOptions.model_fields))
    settings |= {"timezone": spec.source.timezone or spec.build_model().timezone}
    options = ReadOptions.model_validate(settings | (excerpt.layout.options if excerpt else {}))
    resample = spec.source.resample
    if resample and options.repeats is None:
        # Two equal events at one instant both count.
        options = options.model_copy(update={"repeats": "keep"})
    needs_value = not (resample and resample.how == "count") or bool(options.value or options.wide)
    notes, kinds = Notes(), dict[str, TimeKind]()
    try:
        if spec.source.path:
            source, redacted = SourceFiles.of(spec), spec.redactor()
            files = ((redacted(path), source.open(path)) for path in source.details)
            pieces = read_pieces(files, options, spec.columns, notes, excerpt and excerpt.since)
        elif spec.source.sql:
            pieces = _numbered(query_rows(spec, excerpt and excerpt.bound, kinds))
        elif spec.source.prometheus:
            options, pieces = _from_prometheus(spec, options, excerpt, until, notes)
        else:
            pieces = _numbered(iter([_as_frame(upstream, spec.source.asset)]))
        flags = {"needs_value": needs_value, "is_excerpt": excerpt is not None}
        batches = read_batches(
            pieces, options, spec.columns, notes, most_rows=spec.compute.batch_rows, **flags
        )
    except InputError as error:
        raise InputError(in_pipeline_terms(str(error))) from None
    if excerpt:
        return SourceRows(batches, excerpt.layout)
    if not batches:
        raise InputError("source.sql.query returned no rows. Check its conditions, and source.sql.url.")
    layout = _layout(batches[0], kinds)
    if spec.source.incremental and layout.time_column:
        check_bound(spec, *layout.time_column)
    return SourceRows(batches, layout)


def source_version(spec: PipelineSpec, excerpt: Excerpt | None = None, deadline: float = math.inf) -> str:
    """A digest that changes when the files or the query's rows do. Only a query observes the deadline."""
    if spec.source.sql:
        return query_version(spec, excerpt and excerpt.bound, deadline)
    if spec.source.prometheus:
        return str(prometheus.newest_step(spec.source.prometheus))
    return SourceFiles.of(spec).version()


def _from_prometheus(
    spec: PipelineSpec, options: ReadOptions, excerpt: Excerpt | None, until: float, notes: Notes
) -> tuple[ReadOptions, Iterator[Piece]]:
    """The rows, and the options that name their columns."""
    assert spec.source.prometheus
    since = excerpt and excerpt.since.timestamp()
    series = prometheus.fetch(spec.source.prometheus, options.per, since, until, notes)
    if not (series or excerpt):
        raise InputError("source.prometheus.query gives no series. Check its metric and labels, and the url.")
    keys = options.id if options.id or excerpt else tuple(prometheus.keys_among(list(series)))
    columns = {"time": (prometheus.TIME,), "value": (prometheus.VALUE,), "id": keys}
    return options.model_copy(update=columns), _numbered(prometheus.frames(series, keys))


def _layout(table: SeriesTable, kinds: dict[str, TimeKind]) -> Layout:
    options, time = table.options, sortable_time(table.options)
    columns = (column for column in kinds.items() if time and fold(column[0]) == fold(time))
    return Layout(table.keys, options.model_dump(include=INFERRED), next(columns, None))


def _numbered(frames: Iterator[pd.DataFrame]) -> Iterator[Piece]:
    passed = 0
    for cells in map(from_frame, frames):
        yield "", replace(cells, rows=cells.rows + passed)
        passed += len(cells.frame)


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
    # The reader makes a column of a named index, unless the frame has that column too.
    return value if any(value.index.names) or isinstance(value.index, pd.RangeIndex) else value.reset_index()
