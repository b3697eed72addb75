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
    query: str
    version_query: str | None = None


class Prometheus(Section):
    url: WebAddress = Field(repr=False)
    query: Location
    step: Duration = timedelta(minutes=5)
    history: Duration = timedelta(weeks=8)
    headers: dict[str, Text] = Field({}, repr=False)

    @model_validator(mode="after")
    def _has_steps(self) -> Self:
        if not self.step or self.step % timedelta(seconds=1):
            raise ValueError("step is a whole number of seconds, such as 30s or 5min")
        if not 1 <= self.history // self.step <= MOST_STEPS:
            raise ValueError(f"history must hold from 1 to {MOST_STEPS:,} steps")
        return self


class Resample(Section):
    every: Literal["week", "month"] | Duration
    how: Literal["sum", "count", "mean", "median", "min", "max", "last"] = "sum"
    absent: Literal["zero", "missing"] | None = None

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


class Source(ReadOptions):
    path: Location | None = None
    sql: SqlSource | None = None
    prometheus: Prometheus | None = None
    asset: Location | None = None
    storage_options: dict[str, Any] = Field({}, repr=False)
    settle: Duration | None = None
    resample: Resample | None = None
    incremental: Incremental | None = None
    after: Texts = ()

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
