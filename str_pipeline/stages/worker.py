"""What a worker does for one series. Rows and the last record go in, a new record comes out."""

import io
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa

import str_core
from str_core import AutoModel, Fit, InputError, Model, Monitor, __version__
from str_pipeline.fleet.engine import TransientError
from str_pipeline.report import series_page
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.sections import Forecast, Monitoring
from str_pipeline.stages import events, watching
from str_pipeline.stages.planning import Job
from str_pipeline.stages.stamps import as_instants, is_calendar, positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

FEWEST_ROWS_TO_JUDGE_A_FIT = 10


@dataclass(frozen=True)
class Settings:
    """The part of a spec that workers need. It holds no locations or credentials."""

    model: Model | AutoModel
    forecast: Forecast | None
    monitoring: Monitoring
    error_ratio: float
    max_search_time: timedelta

    @classmethod
    def of(cls, spec: PipelineSpec) -> "Settings":
        ratio, limit = spec.search.retune_on_error_ratio, spec.compute.max_search_time
        return cls(spec.build_model(), spec.forecast, spec.monitoring, ratio, limit)


@dataclass(frozen=True)
class Task:
    job: Job
    rows: pd.DataFrame
    before: Record | None = None
    searched: Record | None = None
    marks: tuple[watching.Mark, ...] = ()

    @cached_property
    def history(self) -> pd.DataFrame:
        """The rows without the future of the covariates."""
        return self.rows.iloc[: self.job.rows]


def failed(job: Job, before: Record | None, reason: str, *, try_again: bool = False) -> Record:
    """The last good fit and the events' identities are kept, for when the series recovers."""
    return replace(
        before or Record(job.unique_id),
        status="failed",
        reason=reason,
        action="none",
        cause=job.cause,
        warnings="",
        inputs="" if try_again else job.inputs,
        open_events=0,
        sum_error=0.0,
        components=b"",
        forecast=b"",
        page=b"",
    )


def search(settings: Settings, task: Task) -> Record:
    return Record(task.job.unique_id, fit=_saved(_tune(settings, task)))


def decompose(settings: Settings, task: Task) -> Record:
    job, before = task.job, task.before or Record(task.job.unique_id)
    if task.searched and task.searched.status != "ok":
        return failed(job, before, task.searched.reason, try_again=task.searched.is_worth_retrying)
    old_fit = _stored_fit(before) if before.fit_model == job.model else None
    fit, record = _current_fit(settings, task, before, old_fit)
    sensitivity, notes = settings.monitoring.sensitivity, list(fit.warnings)
    components, scores = fit.to_frame(), fit.score(**sensitivity)

    fitted_events, unseen = fit.anomalies(**sensitivity), _unseen_rows(task, before, record)
    if old_fit and len(unseen) and record.action != "tuned":
        record = replace(record, degraded=_has_degraded(components, old_fit, unseen, settings.error_ratio))
    is_behind = fit is old_fit and len(unseen) > 0
    if is_behind:
        scores = pd.concat([scores, fit.score(unseen, **sensitivity)])
        components = pd.concat([components, fit.to_frame(new=unseen)])

    # Even after a refit, new rows are judged by the monitor: a fit that holds them may have bent to them.
    watch, watch_settings = None, formats.digest(sensitivity, job.model)
    try:
        watch = watching.watch(
            task.history, before, watch_settings, partial(_monitor, settings, task), task.marks
        )
    except InputError as error:
        notes.append(f"The newest rows were judged only by the fit: {error}")
    live_events = None
    if watch:
        fitted_events = fitted_events[positions(fitted_events["start"]) <= watch.since]
        scores, live_events = watch.with_its_scores(scores), watch.events("open", "resolved")
        notes += watch.monitor.warnings[-1:] if watch.monitor.warming_up else ()
    elif is_behind:
        live_events = fit.anomalies(unseen, **sensitivity)

    found, known = events.track(
        _event_context(settings, task),
        fitted=events.as_table(fitted_events),
        unseen=None if live_events is None else events.as_table(live_events),
        listed=formats.from_stream(before.events) if before.events else None,
        history=before.known_events,
        ongoing=events.as_table(watch.events("open")) if watch else None,
    )
    forecast = None
    if settings.forecast:
        try:
            forecast = _forecast(fit, settings.forecast, task, record.fit_rows)
        except InputError as error:
            notes.append(f"No forecast: {error}")

    drawn = found.drop_columns(["event_id", "open", "state"]).to_pandas() if found.num_rows else None
    return replace(
        record,
        status="ok",
        reason="",
        warnings=" ".join(notes),
        inputs=job.inputs,
        last=job.last,
        last_value=float(positions(task.history["ds"][task.history["y"].notna()])[-1]),
        monitor=watch.saved() if watch else b"",
        watch_settings=watch_settings if watch else "",
        watched_since=watch.since if watch else 0.0,
        open_events=sum(found["open"].to_pylist()),
        top_score=max(filter(None, found["score"].to_pylist()), default=0.0),
        sum_error=_sum_error(components),
        known_events=known,
        components=_as_stream(components),
        events=formats.to_stream(found),
        forecast=b"" if forecast is None else _as_stream(forecast),
        page=series_page(job.unique_id, fit, scores, drawn, forecast, components=components),
    )


def _current_fit(settings: Settings, task: Task, before: Record, old_fit: Fit | None) -> tuple[Fit, Record]:
    """The fit that the job's action calls for, and the record with what is to be remembered of it."""
    job = task.job
    record = replace(before, action=job.action, cause=job.cause)
    if job.action == "scored" and old_fit:
        return old_fit, record
    if task.searched:
        fit, saved = _loaded(task.searched.fit), task.searched.fit
    else:
        refit = old_fit and _refit(old_fit.model, task)
        fit = refit or _tune(settings, task)
        if not refit:
            record = replace(record, action="tuned", cause="the stored fit could not be used")
        saved = _saved(fit)
    if record.action == "tuned":
        record = replace(record, tuned_rows=job.rows, tuned_last=job.last)
    return fit, replace(
        record,
        fit=saved,
        fit_model=job.model,
        fit_release=__version__,
        fit_rows=job.rows,
        fit_hash=job.history_hash,
        fit_last=job.last,
        degraded=False,
    )


def _unseen_rows(task: Task, before: Record, record: Record) -> pd.DataFrame:
    """The rows after the old fit; none if it was replaced and they reach too far beyond it to be judged."""
    if record.action == "scored":
        return task.history.iloc[before.fit_rows :]
    later = task.history[positions(task.history["ds"]) > before.fit_last] if before.fit else task.history
    return later if len(later) <= before.fit_rows else later.iloc[:0]


def _event_context(settings: Settings, task: Task) -> events.Context:
    job, stamps = task.job, task.history["ds"]
    open_for = settings.monitoring.open_for.total_seconds() if is_calendar(stamps) else 0
    return events.Context(
        job.unique_id,
        positions(stamps),
        task.history["y"].to_numpy(float),
        settings=formats.digest(settings.monitoring.sensitivity, job.model),
        open_from=job.last - open_for,
    )


def _stored_fit(before: Record) -> Fit | None:
    try:
        return _loaded(before.fit)
    except InputError:
        return None


def _refit(model: Model, task: Task) -> Fit | None:
    try:
        return model.fit(task.history, time="ds", value="y")
    except InputError:  # Such as a term whose rows have left the source. A new search may do without it.
        return None


def _tune(settings: Settings, task: Task) -> Fit:
    return _model(settings, task).fit(task.history, time="ds", value="y", progress=_time_limit(settings))


def _monitor(settings: Settings, task: Task, history: pd.DataFrame) -> Monitor:
    model, sensitivity = _model(settings, task), settings.monitoring.sensitivity
    return Monitor(history, time="ds", value="y", model=model, progress=_time_limit(settings), **sensitivity)


def _model(settings: Settings, task: Task) -> Model | AutoModel:
    masks = settings.monitoring.masks(task.job.unique_id)
    return replace(settings.model, exclude=(*settings.model.exclude, *masks)) if masks else settings.model


def _time_limit(settings: Settings) -> Callable[..., None]:
    deadline = time.monotonic() + settings.max_search_time.total_seconds()

    def watch_the_clock(*_: float) -> None:
        if time.monotonic() > deadline:
            raise TransientError(
                f"Its search took longer than compute.max_search_time ({settings.max_search_time})."
            )

    return watch_the_clock


def _forecast(fit: Fit, settings: Forecast, task: Task, fit_rows: int) -> pd.DataFrame:
    """The steps after the last row. A fit that has not seen the newest rows has to reach across them."""
    job = task.job
    future = task.rows.iloc[fit_rows:] if task.rows.shape[1] > 2 else None
    steps = settings.horizon + job.rows - fit_rows
    while True:
        forecast = fit.forecast(steps, future, settings.level)
        place = positions(forecast.index)
        ahead = int((place > job.last).sum())
        if ahead >= settings.horizon:
            return forecast.iloc[steps - ahead :].head(settings.horizon)
        # The new rows have gaps, so there are more steps to cross than rows.
        steps += settings.horizon - ahead + (0 if ahead else steps // 2)


def _has_degraded(fitted: pd.DataFrame, old_fit: Fit, unseen: pd.DataFrame, ratio: float) -> bool:
    """Whether unseen rows have `ratio` times the usual error. Medians, so that one incident cannot decide."""
    usual, now = (rows["remainder"].abs().dropna() for rows in (fitted, old_fit.to_frame(new=unseen)))
    rounding = 1e-9 * fitted["y"].abs().max()
    return len(now) >= FEWEST_ROWS_TO_JUDGE_A_FIT and bool(now.median() > ratio * usual.median() + rounding)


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


def _as_stream(frame: pd.DataFrame) -> bytes:
    cells = [pa.array(column, from_pandas=True) for column in frame.to_numpy(float).T]
    return formats.to_stream(pa.table([pa.array(as_instants(frame.index)), *cells], ["ds", *frame.columns]))


def _saved(fit: Fit) -> bytes:
    buffer = io.BytesIO()
    fit.save(buffer)
    return buffer.getvalue()


def _loaded(saved: bytes) -> Fit:
    return str_core.load(io.BytesIO(saved))
