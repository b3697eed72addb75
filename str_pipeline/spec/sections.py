"""The sections of a pipeline file. docs/pipeline-file.md describes every key."""

import datetime
import json
import os
import re
from collections.abc import Iterator, Mapping
from datetime import timedelta
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, ValidationInfo, field_validator, model_validator

import str_core
from str_pipeline.base.backends import Backend
from str_pipeline.base.credentials import Redactor
from str_pipeline.reading.options import Text, Texts
from str_pipeline.spec.alerts import Alerts
from str_pipeline.spec.models import model_from_plain
from str_pipeline.spec.sources import Source
from str_pipeline.spec.values import Cron, Duration, Location, Section, Zone

Share = Annotated[float, Field(ge=0, le=1)]
LEAST_RUNTIME = timedelta(minutes=30)
# One setting in two units.
FALSE_ALARM_RATES = ("false_alarms_per_year", "false_alarms_per_1000_rows")


class SqlOutput(Section):
    url: Location = Field(repr=False)
    db_schema: str | None = Field(None, alias="schema")
    prefix: str | None = None


class Output(Section):
    path: Location
    storage_options: dict[str, Any] = Field({}, repr=False)
    sql: SqlOutput | None = None
    layout: Literal["whole", "incremental"] = "whole"


class Search(Section):
    """When a series is fitted again. Durations are measured on the series' own time axis."""

    refit_after: Duration = timedelta(days=1)
    retune_after: Duration = timedelta(days=90)
    retune_on_growth: float = Field(1.5, gt=1)
    retune_on_error_ratio: float = Field(3.0, gt=1)


class Forecast(Section):
    horizon: int = Field(ge=1, le=100_000, strict=True)
    level: float = Field(95, ge=1, lt=100)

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
    false_alarms_per_1000_rows: float | None = Field(None, gt=0)
    direction: Literal["both", "up", "down"] | None = None
    min_size: Annotated[float, Field(ge=0)] | Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?%$")] | None = None
    min_duration: Annotated[int, Field(ge=1)] | Duration | None = None
    open_for: Duration = timedelta(days=2)
    incidents: tuple[Incident, ...] = ()
    rules: tuple[Rule, ...] = ()
    planned: tuple[Planned, ...] = ()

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
    max_missing_share: Share = 0.2
    max_failed_share: Share | None = None
    max_lost_share: Share = 0.25


class Schedule(Section):
    cron: Cron | None = None
    timezone: Zone = "UTC"
    on_change: bool = False
    poll_every: Duration = Field(timedelta(minutes=1), ge=timedelta(seconds=1))
    backfill_from: datetime.date | None = None
    max_runtime: Duration = Field(timedelta(hours=6), ge=timedelta(seconds=1))
    running: bool | Annotated[str, Field(pattern=r"^\$\{\w+\}$")] | None = None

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
    workers: int | None = Field(None, ge=1)
    address: str | None = None
    chunk_rows: int = Field(6_000, ge=1)
    batch_rows: int = Field(2_000_000, ge=1)
    max_series_rows: int = Field(1_000_000, ge=1)
    max_search_time: Duration = timedelta(minutes=10)

    @model_validator(mode="after")
    def _address_is_for_dask(self) -> Self:
        if self.address and self.backend in ("serial", "pool"):
            raise ValueError("address names a Dask scheduler: set backend to dask, or leave it out")
        return self


class Retention(Section):
    runs: int = Field(30, ge=1)
    backfills: int | None = Field(None, ge=1)
    absent_series: Duration = timedelta(days=90)
    forecasts: Duration = timedelta(days=30)
    dagster_runs: int | None = Field(None, ge=1)


class Override(Section):
    """Other settings for the series that match. They replace the pipeline's key by key."""

    match: dict[str, Texts] = Field(min_length=1)
    model: dict[str, Any] = Field({})
    forecast: Forecast | None = None
    monitoring: Monitoring = Monitoring.model_validate({})
    checks: Checks = Checks()
    alerts: Alerts | None = None

    @field_validator("model", mode="before")
    @classmethod
    def _is_plain(cls, given: Any) -> Any:
        return _plain_model(given)

    @field_validator("checks")
    @classmethod
    def _concerns_series(cls, checks: Checks) -> Checks:
        if "max_lost_share" in checks.model_fields_set:
            raise ValueError("max_lost_share is about the whole source, so it cannot be overridden")
        return checks

    def matches(self, unique_id: str, keys: Mapping[str, str]) -> bool:
        cells = {**keys, "unique_id": unique_id}
        return all(
            column in cells and any(fnmatchcase(cells[column], pattern) for pattern in patterns)
            for column, patterns in self.match.items()
        )

    def applied_to(self, spec: "PipelineSpec") -> "PipelineSpec":
        changes: dict[str, Any] = {}
        for name in self.model_fields_set - {"match", "model"}:
            base, own = getattr(spec, name), getattr(self, name)
            given = {key: getattr(own, key) for key in own.model_fields_set} if own else {}
            for windows in given.keys() & {"incidents", "planned"}:
                given[windows] = (*getattr(base, windows), *given[windows])
            if any(map(given.get, FALSE_ALARM_RATES)):
                given = dict.fromkeys(FALSE_ALARM_RATES) | given
            changes[name] = base.model_copy(update=given) if base and own else own
        if "model" in self.model_fields_set:
            is_whole = "terms" in self.model or not self.model
            changes["model"] = self.model if is_whole else spec.model | self.model
        return spec.model_copy(update=changes)


class PipelineSpec(Section):
    name: str
    source: Source
    output: Output
    totals: bool | tuple[Texts, ...] = False
    model: dict[str, Any] = Field({})
    search: Search = Search.model_validate({})
    forecast: Forecast | None = None
    monitoring: Monitoring = Monitoring.model_validate({})
    checks: Checks = Checks()
    schedule: Schedule = Schedule.model_validate({})
    alerts: Alerts | None = None
    compute: ComputeSettings = ComputeSettings.model_validate({})
    retention: Retention = Retention.model_validate({})
    overrides: tuple[Override, ...] = ()
    owners: Texts = ()
    folder: Path = Field(default_factory=Path.cwd, description="Where relative paths start")

    @field_validator("name")
    @classmethod
    def _is_usable_everywhere(cls, name: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,47}", name):
            raise ValueError(
                "use at most 48 letters, digits, _ and -, since it names folders, jobs and tables"
            )
        return name

    @field_validator("totals", mode="before")
    @classmethod
    def _are_lists_of_keys(cls, given: Any) -> Any:
        if not isinstance(given, bool) and not (
            isinstance(given, list | tuple) and all(isinstance(keys, list | tuple) for keys in given)
        ):
            raise ValueError("give true, or a list of lists of keys such as [[], [country]]")
        return given

    @field_validator("owners")
    @classmethod
    def _are_owners(cls, owners: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"team:\w[\w-]*|[^@\s]+@[^@\s]+\.[^@\s]+", owner) for owner in owners):
            raise ValueError("an owner is an e-mail address, or a team like team:data")
        return owners

    @field_validator("source", "output", mode="before")
    @classmethod
    def _path_alone(cls, given: Any) -> Any:
        return {"path": str(given)} if isinstance(given, str | Path) else given

    @field_validator("schedule", mode="before")
    @classmethod
    def _cron_alone(cls, given: Any) -> Any:
        return {"cron": given} if isinstance(given, str) else given

    @field_validator("model", mode="before")
    @classmethod
    def _is_model(cls, given: Any, info: ValidationInfo) -> Any:
        plain = _plain_model(given)
        if isinstance(plain, dict):
            _build_model(plain, info.data.get("source"))
        return plain

    @field_validator("alerts")
    @classmethod
    def _has_destination(cls, alerts: Alerts | None) -> Alerts | None:
        return alerts and alerts.with_destination()

    @field_validator("overrides")
    @classmethod
    def _fit_the_pipeline(cls, overrides: tuple[Override, ...], info: ValidationInfo) -> tuple[Override, ...]:
        if {"model", "alerts", "forecast", "monitoring", "checks"} <= info.data.keys():
            for number, override in enumerate(overrides):
                spec = override.applied_to(cls.model_construct(**info.data))
                _build_model(spec.model, info.data.get("source"), f"overrides[{number}].model")
                if spec.alerts:
                    spec.alerts.with_destination()
        return overrides

    def overrides_of(self, unique_id: str, keys: Mapping[str, str]) -> tuple[int, ...]:
        """The numbers of the overrides that match a series, given its key columns."""
        return tuple(number for number, one in enumerate(self.overrides) if one.matches(unique_id, keys))

    def overridden_by(self, numbers: tuple[int, ...]) -> "PipelineSpec":
        spec = self
        for number in numbers:
            spec = self.overrides[number].applied_to(spec)
        if spec.alerts and not spec.alerts.has_destination:
            # One override turned the alerts off, and a later one only adjusted them.
            return spec.model_copy(update={"alerts": None})
        return spec

    def for_series(self, unique_id: str, keys: Mapping[str, str]) -> "PipelineSpec":
        return self.overridden_by(self.overrides_of(unique_id, keys))

    @property
    def has_forecasts(self) -> bool:
        return bool(self.forecast) or any(override.forecast for override in self.overrides)

    @property
    def has_alerts(self) -> bool:
        return bool(self._alert_sections)

    @property
    def _alert_sections(self) -> list[Alerts]:
        return list(filter(None, [self.alerts, *(override.alerts for override in self.overrides)]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that any series' model needs beside the value."""
        specs = [self, *(override.applied_to(self) for override in self.overrides)]
        return tuple(dict.fromkeys(column for spec in specs for column in spec.build_model().columns))

    def build_model(self) -> str_core.Model | str_core.AutoModel:
        return _build_model(self.model, self.source)

    @property
    def identifier(self) -> str:
        """The name as Dagster and SQL accept it."""
        return ("p" if self.name[0].isdigit() else "") + self.name.replace("-", "_")

    def redactor(self) -> Redactor:
        source, output = self.source, self.output
        settings = [source.path, output.path, self.compute.address]
        settings += [server.url for server in (source.sql, source.prometheus, output.sql) if server]
        private = [text for alerts in self._alert_sections for text in alerts.secrets]
        private += source.prometheus.headers.values() if source.prometheus else ()
        for key, value in _leaves([source.storage_options, output.storage_options]):
            is_secret = re.search("key|secret|token|passw|credential|auth|connection", key, re.IGNORECASE)
            (private if is_secret else settings).append(value)
        # A signed URL carries its token in the query.
        private += [path.partition("?")[2] for path in (source.path,) if path and path.startswith("http")]
        return Redactor(filter(None, settings), private)


def _plain_model(given: Any) -> Any:
    plain = {} if given == "auto" else given
    if isinstance(plain, str_core.Model | str_core.AutoModel):
        plain = plain.to_dict(defaults=True)
    # YAML parses 2024-01-01 as a date, which the round trip through JSON turns back into text.
    return json.loads(json.dumps(plain, default=str)) if isinstance(plain, dict) else plain


def _build_model(
    plain: dict[str, Any], source: Source | None, place: str = "model"
) -> str_core.Model | str_core.AutoModel:
    if source and plain.get("per") not in (None, source.per):
        raise ValueError("give per under source, since the rows are read with it")
    rate = {"per": source.per} if source and source.per else {}
    # The default is robust, because incidents would otherwise bend the baseline that they are scored against.
    return model_from_plain(plain | rate, robust=True, place=place)


def _leaves(mappings: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    for mapping in mappings:
        for key, value in mapping.items():
            if isinstance(value, dict):
                yield from _leaves([value])
            elif isinstance(value, str):
                yield str(key), value
