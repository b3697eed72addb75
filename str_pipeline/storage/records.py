"""What is remembered of a series from one run to the next."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any

import pyarrow as pa

from str_pipeline.storage import formats

Cell = bytes | None
"""A large field. None means that it is as in the store: either it was not loaded, or it has not changed."""


@dataclass(frozen=True)
class Record:
    """The state of one series.

    A new field needs a default, so that state written by any release stays readable. A
    position is a time in seconds since 1970, or the number itself in a series without dates.
    """

    unique_id: str
    status: str = "ok"
    reason: str = ""
    action: str = "none"
    cause: str = ""
    warnings: str = ""
    inputs: str = ""  # Hash of the data, settings and release behind this outcome; empty to try again.
    settings: str = ""  # The same without the data.
    last: float = 0.0  # Position of the last row that was scored.
    open_events: int = 0
    top_score: float = 0.0
    sum_error: float = 0.0

    # The stored fit, which outlives a failed run of the series.
    fit_model: str = ""
    fit_release: str = ""
    fit_rows: int = 0
    fit_hash: str = ""
    fit_last: float = 0.0
    tuned_rows: int = 0
    tuned_last: float = 0.0
    degraded: bool = False
    borrows: bool = False  # Whether its results hold a seasonal pattern of one of its totals.

    # The live monitor scores the rows after `watched_since`. The fit scores the others, with hindsight.
    last_value: float | None = None  # Position of the last row that had a value.
    last_observed: float | None = None  # That row's value or rate, and what was expected of it.
    last_expected: float | None = None
    zone: str = ""  # The time zone in which the report shows the series.
    watch_settings: str = ""
    watched_since: float = 0.0
    hindsight_hash: str = ""
    unsaved_rows: int = 0  # How many of the last rows the stored monitor has yet to score.
    # The monitor can carry on from the recent rows alone while they have this `stable_hash`.
    stable_until: float = 0.0
    stable_hash: str = ""

    # With source.incremental: the rows that `components` covers. The other two fields of components follow.
    settled_count: int = 0
    settled_hash: str = ""
    settled_until: float = 0.0

    fit: Cell = None
    monitor: Cell = None
    hindsight: Cell = None  # Only in format 2.
    known_events: Cell = None
    outlook: Cell = None
    past_forecasts: Cell = None
    components: Cell = None
    recent_components: Cell = None
    newest_components: Cell = None
    scores: Cell = None
    latest_scores: Cell = None
    portrait: Cell = None
    events: Cell = None
    forecast: Cell = None
    page: Cell = None

    @property
    def is_worth_retrying(self) -> bool:
        """Whether the series failed for a reason other than its data and settings, such as a time limit."""
        return self.status != "ok" and not self.inputs

    def without(self, fields: Collection[str]) -> "Record":
        """The record after the loss of some large fields, which the next run then makes afresh."""
        return replace(
            self,
            inputs="",
            settings="",
            settled_count=0,
            stable_hash="",
            hindsight_hash="" if "known_events" in fields else self.hindsight_hash,
        )

    def with_changes(self, changes: dict[str, Any]) -> "Record":
        """Large fields that stay as they are become None, so that they are not written again."""
        own = vars(self)
        same: dict[str, Any] = {name: None for name in CELLS if changes.get(name, own[name]) == own[name]}
        return Record(**own | changes | same)


_TYPES: dict[Any, pa.DataType] = {
    str: pa.string(),
    float: pa.float64(),
    float | None: pa.float64(),
    int: pa.int64(),
    bool: pa.bool_(),
    Cell: pa.large_binary(),
}
SCHEMA = pa.schema({field.name: _TYPES[field.type] for field in fields(Record)})
CELLS = tuple(field.name for field in fields(Record) if field.type == Cell)
SUMMARY = tuple(name for name in SCHEMA.names if name not in CELLS)
COMPONENTS = ("components", "recent_components", "newest_components")
RESULTS = (*COMPONENTS, "outlook", "forecast", "latest_scores", "portrait", "page")
"""The large fields that a series loses when it fails or leaves the source."""


def pack(records: Iterable[Record]) -> bytes:
    return formats.dump_parquet(pa.Table.from_pylist([vars(record) for record in records], SCHEMA))


def unpack(table: pa.Table) -> dict[str, Record]:
    known = [name for name in table.column_names if name in SCHEMA.names]
    return {row["unique_id"]: Record(**row) for row in table.select(known).to_pylist()}
