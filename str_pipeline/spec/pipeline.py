"""A whole pipeline file, and the settings that its overrides give each series."""

import json
import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationInfo, field_validator

import str_core
from str_pipeline.base.credentials import Redactor
from str_pipeline.reading.options import Texts
from str_pipeline.spec.alerts import Alerts
from str_pipeline.spec.models import model_from_plain
from str_pipeline.spec.sections import (
    FALSE_ALARM_RATES,
    Checks,
    ComputeSettings,
    Forecast,
    Monitoring,
    Output,
    Retention,
    Schedule,
    Search,
)
from str_pipeline.spec.sources import Source
from str_pipeline.spec.values import Section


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
    """Up to 48 letters, digits, `_` and `-`. It names the output folder, the assets, the jobs and the SQL
    tables. In the last three, `-` becomes `_`, and a leading digit gets a `p` before it.
    """
    source: Source
    output: Output
    totals: bool | tuple[Texts, ...] = False
    """`true` adds the grand total and the total of each value of each key. A list such as `[[], [country]]`
    names the keys to keep apart. Totals are fitted and watched like any series, and make [one incident of one
    fault](alerts.md#incidents). They are summed afresh in each run, so an incremental pipeline then loads all
    its kept rows.
    """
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
    """The owners of the assets in Dagster: e-mail addresses, or teams like `team:data`."""
    folder: Path = Field(default_factory=Path.cwd)
    """The folder that relative paths start from, including those in SQLite URLs. By default the file's own
    folder.
    """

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
