"""The sections of a pipeline file. The keys' docstrings make the tables of docs/pipeline-file.md."""

import datetime
import os
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator

import str_core
from str_pipeline.base.backends import Backend
from str_pipeline.reading.options import Text
from str_pipeline.spec.values import Cron, Duration, Location, Section, Zone

Share = Annotated[float, Field(ge=0, le=1)]
LEAST_RUNTIME = timedelta(minutes=30)
# One setting in two units.
FALSE_ALARM_RATES = ("false_alarms_per_year", "false_alarms_per_1000_rows")


class SqlOutput(Section):
    url: Location = Field(repr=False)
    """Also keep the latest run in [SQL tables](pipeline-outputs.md#sql-tables)."""
    db_schema: str | None = Field(None, alias="schema")
    """It must exist. By default the database's own."""
    prefix: str | None = None
    """The prefix of the tables' names. By default `<name>_`."""


class Output(Section):
    path: Location
    """A folder or an fsspec URL. The pipeline writes under `<path>/<name>/`. S3 needs the `s3` extra."""
    storage_options: dict[str, Any] = Field({}, repr=False)
    """As for the source."""
    sql: SqlOutput | None = None
    layout: Literal["whole", "incremental"] = "whole"
    """`incremental` keeps the components [in parts](pipeline-outputs.md#the-incremental-layout), so that a
    run writes only what has changed.
    """


class Search(Section):
    """When a series is fitted again. Durations are measured on the series' own time axis."""

    refit_after: Duration = timedelta(days=1)
    """Refit once the last row is this far past the fit's. `0s` refits for every new row, as do series without
    dates. [Incremental runs](incremental.md#what-differs) wait longer unless this is set.
    """
    retune_after: Duration = timedelta(days=90)
    """Search again once the last row is this far past the last search's."""
    retune_on_growth: float = Field(1.5, gt=1)
    """Search again once the series is this many times longer, or shorter. Its cycles may have changed."""
    retune_on_error_ratio: float = Field(3.0, gt=1)
    """The fit has degraded when its median error on ten or more unseen rows is this many times that on fitted
    rows.
    """


class Forecast(Section):
    horizon: int = Field(ge=1, le=100_000, strict=True)
    """Steps after each series' last row."""
    level: float = Field(95, ge=1, lt=100)
    """The coverage of the prediction intervals, in per cent."""

    @model_validator(mode="before")
    @classmethod
    def _is_one_table(cls, given: Any) -> Any:
        if isinstance(given, dict) and (
            isinstance(given.get("level"), list) or given.keys() & {"mean", "total"}
        ):
            raise ValueError(
                "a pipeline forecasts medians with one interval, and measures their accuracy; for means, "
                "totals or more levels, call forecast() on the fit from str_pipeline.outputs.load_fit"
            )
        return given


class Incident(Section):
    series: Text | None = None
    start: Text
    end: Text


class Planned(Incident):
    direction: Literal["both", "up", "down"] = "both"


class Rule(Section):
    below: float | None = Field(None, allow_inf_nan=False)
    above: float | None = Field(None, allow_inf_nan=False)
    duration: Annotated[int, Field(ge=1)] | Duration = Field(1, alias="for")

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("give a limit as below or above")
        if self.below is not None and self.above is not None and self.below > self.above:
            raise ValueError("every value breaks this rule: swap below and above")
        return self


def _span(span: int | timedelta) -> int | str:
    return f"{span.total_seconds():.0f}s" if isinstance(span, timedelta) else span


class Monitoring(Section):
    false_alarms_per_year: float | None = Field(None, gt=0)
    """The rate for each series, by default [the library's](monitoring.md#settings). Divide the total that you
    can accept by the number of series.
    """
    false_alarms_per_1000_rows: float | None = Field(None, gt=0)
    """The same, for series without dates. Give only one of the two. An override's rate replaces the
    pipeline's, in either unit.
    """
    direction: Literal["both", "up", "down"] | None = None
    """The side to flag: `up`, `down` or, by default, `both`."""
    min_size: Annotated[float, Field(ge=0)] | Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?%$")] | None = None
    """The least distance from the expected value that is worth a flag: in the data's units, or a share of it
    like `"10%"`. By default 0.
    """
    min_duration: Annotated[int, Field(ge=1)] | Duration | None = None
    """How long flags or a gap must last to be an event: a number of steps, by default 1, or a duration like
    `30min`.
    """
    open_for: Duration = timedelta(days=2)
    """An event that ends this close to the series' last row counts as recent: it pages when it is found, and
    counts in `open_events` and the check `open_anomalies` even if it has been resolved. Make it longer than
    the delay of late rows.
    """
    incidents: tuple[Incident, ...] = ()
    """Confirmed incidents, which are left out of fits and do not page: the dates or times `start` and `end`,
    and optionally the `series` (its `unique_id`).
    """
    rules: tuple[Rule, ...] = ()
    """[Fixed limits](monitoring.md#rules-and-planned-departures) beside the learnt range: `below` or `above`,
    and optionally `for`, as in `[{below: 1, for: 2h}]`. A sum has only those of an override that matches on
    `(all)`.
    """
    planned: tuple[Planned, ...] = ()
    """[Departures that are expected](monitoring.md#rules-and-planned-departures): `start`, `end`, and
    optionally `direction` and `series`. They are left out of fits, and page only on the other side.
    """

    @model_validator(mode="after")
    def _has_one_rate(self) -> Self:
        if self.false_alarms_per_year and self.false_alarms_per_1000_rows:
            raise ValueError(f"give {' or '.join(FALSE_ALARM_RATES)}, not both")
        return self

    @property
    def sensitivity(self) -> dict[str, Any]:
        """The keywords for `fit.score` and `fit.anomalies`. Unset ones are left to the library's defaults."""
        settings = self.model_dump(exclude={"open_for", "incidents", "rules", "planned"}, exclude_none=True)
        return settings | ({"min_duration": _span(self.min_duration)} if self.min_duration else {})

    def for_monitor(self, unique_id: str) -> dict[str, Any]:
        """The keywords for that series' `Monitor`."""
        own = {
            "rules": [
                {"below": one.below, "above": one.above, "for": _span(one.duration)} for one in self.rules
            ],
            "planned": [
                one.model_dump(exclude={"series"}) for one in self.planned if one.series in (None, unique_id)
            ],
        }
        return self.sensitivity | {name: items for name, items in own.items() if items}

    def masks(self, unique_id: str) -> list[tuple[str, str]]:
        """The start and end of each incident or planned departure, which that series' fits leave out."""
        windows = (*self.incidents, *self.planned)
        return [(one.start, one.end) for one in windows if one.series in (None, unique_id)]


class Checks(Section):
    max_age: Duration | None = None
    """Warn about series whose newest value is older than this. Without it, the source is judged by [its own
    record](alerts.md#notices). Times without a zone are in `source.timezone`, or else UTC.
    """
    max_missing_share: Share = 0.2
    """Warn about series with a larger share of empty values."""
    max_failed_share: Share | None = None
    """Publish nothing if a larger share of the series fails. By default, only if all do."""
    max_lost_share: Share = 0.25
    """[Hold back](alerts.md#incomplete-data) a source that has lost a larger share of its rows since the last
    run. 1 accepts any loss.
    """


class Schedule(Section):
    cron: Cron | None = None
    """When to run."""
    timezone: Zone = "UTC"
    """The time zone of the cron line and of the backfill's days."""
    on_change: bool = False
    """Run when the files, the query's result or the source asset change."""
    poll_every: Duration = Field(timedelta(minutes=1), ge=timedelta(seconds=1))
    """How often `on_change` looks for a change."""
    backfill_from: datetime.date | None = None
    """Adds an asset with a partition for each day since this date."""
    max_runtime: Duration = Field(timedelta(hours=6), ge=timedelta(seconds=1))
    """The daemon fails a run that takes longer. The working files of a run are removed after twice this time.
    """
    running: bool | Annotated[str, Field(pattern=r"^\$\{\w+\}$")] | None = None
    """Whether the schedule and sensors start switched on. By default they do, except in a Dagster+ branch
    deployment. It may be `${NAME}`, which is false where that variable is unset.
    """

    def overdue_after(self, now: float) -> float | None:
        """When the next scheduled run should have ended. It gets as long as there is between two runs."""
        if not self.cron:
            return None
        from dagster._utils.schedules import cron_string_iterator

        ticks = cron_string_iterator(now + 1, self.cron, self.timezone)
        first, second = next(ticks), next(ticks)
        return first.timestamp() + min(max(second - first, LEAST_RUNTIME), self.max_runtime).total_seconds()

    @property
    def starts_running(self) -> bool:
        """Whether the schedule and sensors start switched on.

        An environment variable that is not set means no, so that only a deployment which asks for it can
        page.
        """
        if self.running is None:
            return os.environ.get("DAGSTER_CLOUD_IS_BRANCH_DEPLOYMENT") != "1"
        if isinstance(self.running, bool):
            return self.running
        try:
            return TypeAdapter(bool).validate_python(os.environ.get(self.running[2:-1]) or False)
        except ValidationError:
            raise str_core.InputError(f"schedule.running: set {self.running} to true or false.") from None


class ComputeSettings(Section):
    backend: Backend = "auto"
    """`serial`, `pool` or `dask`. `auto` is Dask if there is an `address`, serial for one chunk, and else a
    pool.
    """
    workers: int | None = Field(None, ge=1)
    """Processes in the pool, or in a local Dask cluster. By default one for each core."""
    address: str | None = None
    """A Dask scheduler. Without it, `dask` starts a cluster on this machine."""
    chunk_rows: int = Field(6_000, ge=1)
    """Series go to workers, and into checkpoints, in chunks of up to this many rows and 100 series."""
    batch_rows: int = Field(2_000_000, ge=1)
    """A source with more rows is [read in batches](pipelines.md#sizing) of this size."""
    max_series_rows: int = Field(1_000_000, ge=1)
    """A longer series is recorded as failed."""
    max_search_time: Duration = timedelta(minutes=10)
    """A series whose search takes longer is recorded as failed. The time is checked between the search's
    steps, and leaves out work that is shared with other series or done for them.
    """

    @model_validator(mode="after")
    def _address_is_for_dask(self) -> Self:
        if self.address and self.backend in ("serial", "pool"):
            raise ValueError("address names a Dask scheduler: set backend to dask, or leave it out")
        return self


class Retention(Section):
    runs: int = Field(30, ge=1)
    """Older run folders are deleted. Each holds the whole history, so nothing is lost but earlier views of
    it.
    """
    backfills: int | None = Field(None, ge=1)
    """The same for backfills. By default all are kept."""
    absent_series: Duration = timedelta(days=90)
    """How long the fit and the events of a series that left the source are kept for its return. Its [kept
    rows](incremental.md#the-kept-rows) never expire.
    """
    forecasts: Duration = timedelta(days=30)
    """How long forecasts stay in the table `forecast_history`. Unless it is set, they also stay for 30 of the
    source's steps, such as 30 months. `0s` keeps none.
    """
    dagster_runs: int | None = Field(None, ge=1)
    """How many finished runs of the pipeline's job stay in Dagster's history. By default 200 under `strd`,
    and all in your own deployment.
    """
