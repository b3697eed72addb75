"""The `source` section of a pipeline file."""

from datetime import timedelta
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from str_pipeline.reading.options import ReadOptions, Text, Texts
from str_pipeline.spec.alerts import WebAddress
from str_pipeline.spec.values import Duration, Location, Section

MOST_STEPS = 1_000_000


class SqlSource(Section):
    url: Location = Field(repr=False)
    """A SQLAlchemy URL: `postgresql://user:password@host/db`, `sqlite:///file.db`. Needs the `sql` extra."""
    query: str
    """Returns the whole history to be fitted. It is sent as written, or with `incremental` as a subquery."""
    version_query: str | None = None
    """A cheap query whose result changes with the data. Without it, `schedule.on_change` runs `sql.query` at
    every poll (with `incremental`, only for the new rows). If that takes over 40 seconds, it warns and starts
    a run every 15 minutes.
    """


class Prometheus(Section):
    url: WebAddress = Field(repr=False)
    """The address before `/api/v1`. Redirects are not followed."""
    query: Location
    """PromQL. Each of its series is one of the pipeline's, and the labels are the keys, unless `source.id`
    names some.
    """
    step: Duration = timedelta(minutes=5)
    """The time between rows. Match it to the query's range. A row's time is the end of that range, in UTC."""
    history: Duration = timedelta(weeks=8)
    """How far back to read: at most a million steps. With `incremental`, later runs ask only for what is new,
    and the rows outlast the server's retention.
    """
    headers: dict[str, Text] = Field({}, repr=False)
    """Such as `{Authorization: "Bearer ${TOKEN}"}`. They are never logged or stored."""

    @model_validator(mode="after")
    def _has_steps(self) -> Self:
        if not self.step or self.step % timedelta(seconds=1):
            raise ValueError("step is a whole number of seconds, such as 30s or 5min")
        if not 1 <= self.history // self.step <= MOST_STEPS:
            raise ValueError(f"history must hold from 1 to {MOST_STEPS:,} steps")
        return self


class Resample(Section):
    every: Literal["week", "month"] | Duration
    """A duration that divides a day, `week` (from Monday) or `month`, on the data's own clock. A bucket has
    the timestamp of its start.
    """
    how: Literal["sum", "count", "mean", "median", "min", "max", "last"] = "sum"
    """`sum`, `count`, `mean`, `median`, `min`, `max` or `last`. `count` needs no value column. Covariates are
    averaged.
    """
    absent: Literal["zero", "missing"] | None = None
    """What a bucket without rows is: `zero`, the default for sums and counts, or `missing`."""

    @property
    def absent_is_zero(self) -> bool:
        return self.absent == "zero" if self.absent else self.how in ("sum", "count")

    @field_validator("every")
    @classmethod
    def _fits_the_calendar(cls, every: str | timedelta) -> str | timedelta:
        if every == timedelta(days=7):
            return "week"
        if isinstance(every, timedelta) and (not every or timedelta(days=1) % every):
            raise ValueError("give a duration that divides a day, such as 5min, 6h or 1d; or week or month")
        return every


class Incremental(Section):
    lookback: Duration
    """Makes runs [read only what is new](incremental.md). Rows may be revised or come late by this much, such
    as `2d`.
    """


class Source(ReadOptions):
    path: Location | None = None
    """A file, a pattern (`exports/**/*.parquet`) or an fsspec URL (`s3://bucket/load/*.csv`). Any format that
    the command line reads. Patterns skip hidden files and the pipeline's own output. A folder like
    `shop=north` gives its files' rows a column `shop`.
    """
    sql: SqlSource | None = None
    prometheus: Prometheus | None = None
    """A [range query](#prometheus)."""
    asset: Location | None = None
    """The key of one of your Dagster assets (`warehouse/sales`) whose value is a pandas, Polars or Arrow
    table. All its partitions are read.
    """
    storage_options: dict[str, Any] = Field({}, repr=False)
    """Passed to fsspec, such as `endpoint_url`, `key` and `secret` for S3. Without them, the store's usual
    credentials apply.
    """
    settle: Duration | None = None
    """A row is read only this long after its bucket has ended, such as `15min`. A row's timestamp is taken as
    the start of its bucket. Times without a zone are in `source.timezone`, or else UTC.
    """
    resample: Resample | None = None
    """Turns [raw events](#raw-events) into buckets."""
    incremental: Incremental | None = None
    after: Texts = ()
    """Keys of assets that the source depends on, but that are not loaded, such as dbt models.
    `schedule.on_change` then watches them instead of the files or the query. `strd run` and `strd serve`
    ignore it.
    """

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if sum(origin is not None for origin in (self.path, self.sql, self.prometheus, self.asset)) != 1:
            raise ValueError("give exactly one of path, sql, prometheus and asset")
        if self.prometheus and (self.time or self.value or self.wide or self.start):
            raise ValueError("a query of Prometheus has its own time and value, so leave those out")
        if self.asset in self.after:
            raise ValueError(f"{self.asset} is loaded as the source, so leave it out of after")
        if self.incremental and self.start is not None:
            raise ValueError("incremental needs a time column, in place of start and freq")
        return self
