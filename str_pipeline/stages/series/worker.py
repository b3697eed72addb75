"""Brings a series' record up to date: from its whole history, or where that will do from its recent rows."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import Fit, InputError, __version__
from str_pipeline.report import series_page
from str_pipeline.stages.planning import ASKED_FOR, Job, hash_each_row, hash_rows, rows_between_refits
from str_pipeline.stages.series import events, fits, forecasts, kept_rows, watching
from str_pipeline.stages.series.outlook import Outlook
from str_pipeline.stages.series.task import Settings, Task
from str_pipeline.stages.series.watching import Watch
from str_pipeline.stages.stamps import as_instants, is_calendar, label, positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

FEWEST_ROWS_TO_JUDGE_A_FIT = 10
RESTARTED = "the monitor had to start anew"
NEEDS_HISTORY = "needs history"
"""The status with which a worker asks for the task again, with the fields in `WITH_HISTORY`."""

RECENT = ("monitor", "hindsight", "known_events", "events", "past_forecasts", "outlook")
WITH_HISTORY = (*RECENT, "fit", "settled_rows")


class _NeedsHistory(Exception):
    """The recent rows are not enough. The message is the cause of the refit."""


@dataclass
class _Findings:
    """What was made of some rows, which are either the whole history or its end."""

    rows: pd.DataFrame
    components: pd.DataFrame
    scores: pd.DataFrame
    hindsight: pa.Table
    live_events: pa.Table | None
    watch: Watch | None
    notes: list[str]
    forecaster: forecasts.Forecaster
    unseen_by_forecaster: pd.DataFrame


def failed(job: Job, before: Record | None, reason: str, *, try_again: bool = False) -> Record:
    """The last good fit and the events' identities are kept, for when the series recovers."""
    return replace(
        without_results(before or Record(job.unique_id)),
        status="failed",
        reason=reason,
        action="none",
        cause=job.cause,
        warnings="",
        inputs="" if try_again else job.inputs,
        open_events=0,
        sum_error=0.0,
    )


def without_results(record: Record) -> Record:
    emptied = dict.fromkeys(("components", "recent_components", "outlook", "forecast", "page"), b"")
    return replace(record.with_cells(emptied), inputs="", settings="")


def search(settings: Settings, task: Task) -> Record:
    return Record(task.job.unique_id, fit=fits.saved(fits.tune(settings, task)))


def decompose(settings: Settings, task: Task) -> Record:
    job, before = task.job, task.before
    if task.searched and task.searched.status != "ok":
        record = failed(job, before, task.searched.reason, try_again=task.searched.is_worth_retrying)
        return kept_rows.with_rows(record, task)
    if job.needs_only_recent_rows:
        try:
            return _from_recent_rows(settings, task).without_cells_of(before)
        except _NeedsHistory as cause:
            if before.fit is None:
                return Record(job.unique_id, status=NEEDS_HISTORY)
            task = replace(task, job=replace(job, action="refitted", cause=str(cause)))
    return _from_history(settings, task).without_cells_of(before)


def _from_history(settings: Settings, task: Task) -> Record:
    job, before, rows = task.job, task.before, task.history
    old_fit = fits.stored_fit(before) if before.fit_model == job.model else None
    fit, record = fits.current_fit(settings, task, old_fit)
    sensitivity, notes = settings.monitoring.sensitivity, list(fit.warnings)
    components, scores = fit.to_frame(), fit.score(**sensitivity)

    unseen = _unseen_rows(task, record)
    if old_fit and len(unseen) and record.action != "tuned":
        usual = components["remainder"].abs().median()
        record = replace(record, degraded=_has_degraded(usual, old_fit.to_frame(new=unseen), settings))
    is_behind = fit is old_fit and len(unseen) > 0
    if is_behind:
        scores = pd.concat([scores, fit.score(unseen, **sensitivity)])
        components = pd.concat([components, fit.to_frame(new=unseen)])

    # Even after a refit, new rows are judged by the monitor: a fit that holds them may have bent to them.
    watch, start = None, partial(fits.new_monitor, settings, task)
    if (
        watching.is_primed(before)
        and _hindsight_hash(settings, job, rows, before.watched_since) != before.hindsight_hash
    ):
        before = replace(before, monitor=b"")
    try:
        watch = watching.watch(rows, before, _watch_settings(settings, job), start, task.marks)
    except InputError as error:
        notes.append(f"The newest rows were judged only by the fit: {error}")
    live_events = events.as_table(fit.anomalies(unseen, **sensitivity)) if is_behind and not watch else None

    # Once the monitor runs, the events of its history stand until those rows or the settings change.
    since = watch.since if watch else _last_value(rows)
    record = replace(record, hindsight_hash=_hindsight_hash(settings, job, rows, since))
    if watch and record.hindsight_hash == before.hindsight_hash and job.cause != ASKED_FOR:
        hindsight = formats.from_stream(before.hindsight)
    elif is_behind and since > record.fit_last and (watch or before.watch_settings):
        # The monitor's verdicts are gone, and the fit has not seen those rows.
        return _from_history(settings, replace(task, job=replace(job, action="refitted", cause=RESTARTED)))
    else:
        found = fit.anomalies(**sensitivity)
        until_since = events.as_table(found[positions(found["start"]) <= since])
        hindsight = until_since if watch else events.as_table(found)
        record = replace(record, hindsight=formats.to_stream(until_since))

    later = task.all_rows.iloc[record.fit_rows :]
    findings = _Findings(rows, components, scores, hindsight, live_events, watch, notes, fit.forecast, later)
    record = kept_rows.with_rows_settled(_concluded(settings, task, record, findings, fit), task)
    if not (count := record.settled_count):
        return replace(record, components=_as_stream(components), recent_components=b"", outlook=b"")
    if not watch:
        # Started now, so that the first new row need not ask for the history.
        with suppress(InputError):
            record = _watched(
                record, Watch(start(rows[positions(rows["ds"]) <= since]), since), settings, job
            )
    return replace(
        record,
        components=_as_stream(components.iloc[:count]),
        recent_components=_as_stream(components.iloc[count:]),
        outlook=_outlook(fit, rows.iloc[count:], job).saved(),
    )


def _from_recent_rows(settings: Settings, task: Task) -> Record:
    """Its cost does not grow with the history, as long as the outlook holds the rows."""
    job, before, rows = task.job, task.before, task.recent_history
    at, outlook, record = positions(rows["ds"]), Outlook.load(before.outlook), before
    if before.watched_since > before.settled_until:
        found = _hindsight_hash(settings, job, rows, before.watched_since, before.settled_hash)
        if found != before.hindsight_hash:
            raise _NeedsHistory("late or revised rows")
    if (components := outlook.components(rows)) is None:
        if (fit := fits.stored_fit(before)) is None:
            raise _NeedsHistory("the stored fit could not be used")
        components = fit.to_frame(new=rows)
        if len(outlook.table):
            record = replace(record, outlook=_outlook(fit, rows, job).saved())

    def refuse(_: pd.DataFrame) -> NoReturn:
        raise _NeedsHistory(RESTARTED)

    try:
        watch = watching.watch(rows, before, _watch_settings(settings, job), refuse, task.marks) or refuse(
            rows
        )
    except InputError:
        refuse(rows)
    degraded = _has_degraded(outlook.usual_error, components[at > before.fit_last], settings)
    record = replace(record, action=job.action, cause=job.cause, degraded=degraded)
    scores = watch.monitor.scores()
    findings = _Findings(
        rows,
        components,
        scores[positions(scores.index) >= at[0]],
        formats.from_stream(before.hindsight),
        live_events=None,
        watch=watch,
        notes=list(outlook.warnings),
        forecaster=watch.monitor.forecast,
        unseen_by_forecaster=task.rows[positions(task.rows["ds"]) > _last_value(rows)],
    )
    note = f"This page shows the rows since {label(rows['ds'].iloc[0])}. The tables have them all."
    record = _concluded(
        settings, task, record, findings, replace(outlook, warnings=(*outlook.warnings, note))
    )
    return replace(kept_rows.with_rows(record, task), recent_components=_as_stream(components))


def _concluded(
    settings: Settings, task: Task, record: Record, findings: _Findings, fit: Fit | Outlook
) -> Record:
    """The record with its events, forecast and page."""
    job, before, rows, watch, notes = task.job, task.before, findings.rows, findings.watch, findings.notes
    scores, live_events, ongoing = findings.scores, findings.live_events, None
    if watch:
        scores = scores if isinstance(fit, Outlook) else watch.with_its_scores(scores)
        live_events, ongoing = watch.events()
        notes += watch.monitor.warnings[-1:] if watch.monitor.warming_up else ()
    context = _event_context(settings, job, rows)
    found, known = events.track(
        context,
        fitted=findings.hindsight,
        unseen=live_events,
        listed=formats.from_stream(before.events) if before.events else None,
        history=before.known_events or b"",
        ongoing=ongoing,
    )
    forecast, past_forecasts = None, b""
    if wanted := settings.forecast:
        try:
            forecast = forecasts.forecast(
                findings.forecaster, wanted, findings.unseen_by_forecaster, job.last
            )
        except InputError as error:
            notes.append(f"No forecast: {error}")
        past_forecasts = forecasts.logged(before.past_forecasts, rows, forecast, wanted.level)

    shown = found.filter(events.ends_of(found)[1] >= context.positions[0])
    drawn = shown.drop_columns(["event_id", "open", "state"]).to_pandas() if shown.num_rows else None
    return replace(
        _watched(record, watch, settings, job),
        status="ok",
        reason="",
        warnings=" ".join(notes),
        inputs=job.inputs,
        settings=job.settings,
        last=job.last,
        last_value=_last_value(rows),
        open_events=sum(found["open"].to_pylist()),
        top_score=max(filter(None, found["score"].to_pylist()), default=0.0),
        sum_error=_sum_error(findings.components),
        known_events=known,
        events=formats.to_stream(found),
        forecast=b"" if forecast is None else _as_stream(forecast, origin=rows["ds"].iloc[-1:]),
        past_forecasts=past_forecasts,
        page=series_page(job.unique_id, fit, scores, drawn, forecast, components=findings.components),
    )


def _watched(record: Record, watch: Watch | None, settings: Settings, job: Job) -> Record:
    if watch is None:
        return replace(record, monitor=b"", watch_settings="", watched_since=0.0)
    return replace(
        record,
        monitor=watch.saved(),
        watch_settings=_watch_settings(settings, job),
        watched_since=watch.since,
    )


def _watch_settings(settings: Settings, job: Job) -> str:
    return formats.digest(settings.monitoring.sensitivity, job.model)


def _hindsight_hash(settings: Settings, job: Job, rows: pd.DataFrame, since: float, settled: str = "") -> str:
    judged = hash_each_row(rows)[positions(rows["ds"]) <= since]
    return formats.digest(hash_rows(judged, settled), _watch_settings(settings, job), __version__)


def _outlook(fit: Fit, recent: pd.DataFrame, job: Job) -> Outlook:
    return Outlook.of(fit, recent, max(2 * rows_between_refits(job.unique_id, job.rows), len(recent)))


def _last_value(rows: pd.DataFrame) -> float:
    return float(positions(rows["ds"])[rows["y"].notna().to_numpy()][-1])


def _unseen_rows(task: Task, record: Record) -> pd.DataFrame:
    """The rows after the old fit; none if it was replaced and they reach too far beyond it to be judged."""
    before = task.before
    if record.action == "scored":
        return task.history.iloc[before.fit_rows :]
    later = task.history[positions(task.history["ds"]) > before.fit_last] if before.fit else task.history
    return later if len(later) <= before.fit_rows else later.iloc[:0]


def _event_context(settings: Settings, job: Job, rows: pd.DataFrame) -> events.Context:
    open_for = settings.monitoring.open_for.total_seconds() if is_calendar(rows["ds"]) else 0
    return events.Context(
        job.unique_id,
        positions(rows["ds"]),
        rows["y"].to_numpy(float),
        settings=_watch_settings(settings, job),
        open_from=job.last - open_for,
        is_excerpt=len(rows) < job.rows,
    )


def _has_degraded(usual_error: float, unseen: pd.DataFrame, settings: Settings) -> bool:
    """Whether unseen rows have several times the usual error. Medians, so that one incident cannot decide."""
    errors = unseen["remainder"].abs().dropna()
    if len(errors) < FEWEST_ROWS_TO_JUDGE_A_FIT:
        return False
    return bool(errors.median() > settings.error_ratio * usual_error + 1e-9 * unseen["y"].abs().max())


def _sum_error(components: pd.DataFrame) -> float:
    """The largest gap between a value and the sum of its parts, relative to the largest of them."""
    columns = dict(zip(components.columns, components.to_numpy(float).T, strict=True))
    terms = [name for name in columns if f"{name}_lower" in columns and name != "fitted"]
    parts = np.array([columns[name] for name in (*terms, "remainder")])
    gaps = np.abs(parts.sum(axis=0) - columns["y"])
    known = np.isfinite(gaps)
    if not known.any():
        return np.inf
    return float(gaps[known].max() / (np.abs(parts[:, known]).max() or 1.0))


def _as_stream(frame: pd.DataFrame, origin: pd.Series | None = None) -> bytes:
    """A forecast also gets its `origin`, which is given as a series of one stamp."""
    cells = [pa.array(column, from_pandas=True) for column in frame.to_numpy(float).T]
    columns = {"ds": pa.array(as_instants(frame.index))} | dict(zip(frame.columns, cells, strict=True))
    if origin is not None:
        columns["origin"] = pa.array(as_instants(origin).repeat(len(frame)))
        columns["horizon"] = pa.array(np.arange(1, len(frame) + 1))
    return formats.to_stream(pa.table(columns))
