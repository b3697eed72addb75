"""Turns what was made of a series' rows into its events, forecast and page."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import Fit, InputError
from str_core.monitoring.refitting import cycle_yet_to_repeat
from str_core.monitoring.register import Register
from str_pipeline.report.axis import Axis
from str_pipeline.report.contents import MOST_ROWS, Columns, Contents
from str_pipeline.report.events import plain_event
from str_pipeline.report.portrait import USUAL_LEVEL, portrait_of
from str_pipeline.stages.planning import Job
from str_pipeline.stages.series import events, forecasts
from str_pipeline.stages.series.outlook import Outlook
from str_pipeline.stages.series.task import Settings, Task
from str_pipeline.stages.series.watching import Watch
from str_pipeline.stages.stamps import as_instants, is_calendar, positions, stamps_at
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

NO_FORECAST = "No forecast:"


@dataclass
class Findings:
    """The components, scores and events of some rows: either the whole history or its end."""

    rows: pd.DataFrame
    components: pd.DataFrame
    scores: pd.DataFrame
    register: Register
    watch: Watch | None
    notes: list[str]
    forecaster: forecasts.Forecaster
    unseen_by_forecaster: pd.DataFrame


def concluded(
    settings: Settings, task: Task, record: Record, findings: Findings, fit: Fit | Outlook
) -> Record:
    """Return the record with its events, forecast and page filled in."""
    job, before, rows, watch, notes = task.job, task.before, findings.rows, findings.watch, findings.notes
    if watch:
        notes += watch.monitor.notes
    open_for = settings.monitoring.open_for.total_seconds() if is_calendar(rows["ds"]) else 0
    found = events.listed(findings.register, rows["ds"].dtype, job.last - open_for)
    expected = findings.scores["expected"].to_numpy()[findings.scores["y"].notna().to_numpy()]
    forecast, past_forecasts = None, b""
    if wanted := settings.forecast:
        try:
            forecast = forecasts.forecast(
                findings.forecaster, wanted, findings.unseen_by_forecaster, job.last
            )
        except InputError as error:
            notes.append(f"{NO_FORECAST} {error}")
        past_forecasts = forecasts.logged(before.past_forecasts, rows, forecast, wanted.level)

    return replace(
        with_watch(record, watch, settings, job),
        status="ok",
        reason="",
        warnings=" ".join(notes),
        inputs=job.inputs,
        settings=job.settings,
        last=job.last,
        last_value=last_value(rows),
        open_events=sum(found["open"].to_pylist()),
        top_score=max(filter(None, found["score"].to_pylist()), default=0.0),
        sum_error=_sum_error(findings.components),
        last_expected=float(expected[-1]) if len(expected) and np.isfinite(expected[-1]) else None,
        zone=Axis(settings.model.timezone).zone_of(pd.Index(rows["ds"].iloc[:0])),
        hindsight=b"",
        known_events=events.saved(findings.register),
        events=formats.to_stream(found),
        forecast=b"" if forecast is None else as_stream(forecast, origin=rows["ds"].iloc[-1:]),
        past_forecasts=past_forecasts,
        page=_page(settings, job, fit, findings, found, forecast, past_forecasts),
    )


def _page(
    settings: Settings,
    job: Job,
    fit: Fit | Outlook,
    findings: Findings,
    found: pa.Table,
    forecast: pd.DataFrame | None,
    past_forecasts: bytes,
) -> bytes:
    """Build the series' page of the report. Its charts reach as far back as the scores do."""
    scores, components, notes = findings.scores, findings.components, findings.notes
    if is_excerpt := bool(job.settled_count and findings.watch):
        components = components[positions(components.index) >= positions(scores.index)[0]]
    conditions, wanted = {}, settings.forecast
    if findings.watch and findings.watch.monitor.warming_up:
        conditions["warming up"] = findings.watch.monitor.warnings[-1]
    elif (
        not findings.watch
        and isinstance(fit, Fit)
        and (cycle := cycle_yet_to_repeat(settings.model, fit.state))
    ):
        conditions["warming up"] = (
            f"It has less than two {cycle}s of rows, so its next ones get wider bounds."
        )
    if wanted and forecast is None:
        conditions["no forecast"] = next(note for note in notes if note.startswith(NO_FORECAST))
    has_outline = is_excerpt or job.rows > MOST_ROWS
    return Contents(
        fit.portrait if isinstance(fit, Outlook) else portrait_of(fit, with_outline=has_outline),
        Columns.of(scores),
        Columns.of(components),
        None if forecast is None else Columns.of(forecast),
        list(map(plain_event, found.to_pylist())) if found.num_rows else [],
        _come_due(past_forecasts, scores.index) if past_forecasts else None,
        levels={"components": USUAL_LEVEL} | ({"forecast": wanted.level} if wanted else {}),
        warnings=[note for note in notes if note not in conditions.values()],
        conditions=conditions,
        rows=job.rows,
    ).page()


def _come_due(log: bytes, like: pd.Index) -> Columns:
    """The logged forecasts whose value is known, on stamps that are `like` the series' own."""
    table = formats.from_stream(log)
    due = ~np.isnan(table["y"].to_numpy())
    if not due.any():
        return Columns(like[:0], {})
    columns = {name: table[name].to_numpy()[due] for name in table.column_names}
    return Columns(stamps_at(columns.pop("position"), like), columns)


def with_watch(record: Record, watch: Watch | None, settings: Settings, job: Job) -> Record:
    if watch is None:
        return replace(record, monitor=b"", watch_settings="", watched_since=0.0)
    return replace(
        record,
        monitor=watch.saved(),
        watch_settings=watch_settings(settings, job),
        watched_since=watch.since,
    )


def watch_settings(settings: Settings, job: Job) -> str:
    return formats.digest(settings.monitoring.for_monitor(job.unique_id), job.model)


def last_value(rows: pd.DataFrame) -> float:
    return float(positions(rows["ds"])[~np.isnan(rows["y"].to_numpy(float))][-1])


def as_stream(frame: pd.DataFrame, origin: pd.Series | None = None) -> bytes:
    """Encode a table for the record. A forecast also gets its `origin`, given as a series of one time."""
    cells = [pa.array(column, from_pandas=True) for column in frame.to_numpy(float).T]
    columns = {"ds": pa.array(as_instants(frame.index))} | dict(zip(frame.columns, cells, strict=True))
    if origin is not None:
        columns["origin"] = pa.array(as_instants(origin).repeat(len(frame)))
        columns["horizon"] = pa.array(np.arange(1, len(frame) + 1))
    return formats.to_stream(pa.table(columns))


def _sum_error(components: pd.DataFrame) -> float:
    """The largest gap between a value and the sum of its parts, relative to the largest of them."""
    columns = dict(zip(components.columns, components.to_numpy(float).T, strict=True))
    estimates = [name for name in columns if f"{name}_lower" in columns]
    terms = [name for name in estimates if name == "trend" or name.startswith(("seasonal_", "effect_"))]
    parts = np.array([columns[name] for name in (*terms, "remainder")])
    gaps = np.abs(parts.sum(axis=0) - columns["y"])
    known = np.isfinite(gaps)
    if not known.any():
        return np.inf
    return float(gaps[known].max() / (np.abs(parts[:, known]).max() or 1.0))
