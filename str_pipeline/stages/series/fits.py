"""Searches, refits and loads a series' fit, and starts its monitor."""

import io
from collections.abc import Callable
from dataclasses import replace

import pandas as pd

import str_core
from str_core import AutoModel, Fit, InputError, Model, Monitor, __version__
from str_core.base.lockstep import own_time
from str_pipeline.fleet.engine import TransientError
from str_pipeline.stages.series.task import Settings, Task
from str_pipeline.storage.records import Cell, Record


def current_fit(settings: Settings, task: Task, old_fit: Fit | None) -> tuple[Fit, Record]:
    """Return the fit that the job's action calls for, and the record with that fit noted in it."""
    job = task.job
    record = replace(task.before, action=job.action, cause=job.cause)
    if job.action == "scored" and old_fit:
        return old_fit, record
    if task.searched:
        fit, content = _loaded(task.searched.fit), task.searched.fit
    else:
        refit = old_fit and _refit(old_fit.model, task)
        fit = refit or tune(settings, task)
        if not refit:
            record = replace(record, action="tuned", cause="the stored fit could not be used")
        content = saved(fit)
    if record.action == "tuned":
        record = replace(record, tuned_rows=job.rows, tuned_last=job.last)
    return fit, replace(
        record,
        fit=content,
        fit_model=job.model,
        fit_release=__version__,
        fit_rows=job.rows,
        fit_hash=job.history_hash,
        fit_last=job.last,
        degraded=False,
    )


def tune(settings: Settings, task: Task) -> Fit:
    return model_of(settings, task.job.unique_id).fit(
        task.history, time="ds", value="y", progress=_time_limit(settings)
    )


def new_monitor(settings: Settings, name: str, history: pd.DataFrame) -> Monitor:
    model, options = model_of(settings, name), settings.monitoring.for_monitor(name)
    return Monitor(history, time="ds", value="y", model=model, progress=_time_limit(settings), **options)


def stored_fit(before: Record) -> Fit | None:
    try:
        return _loaded(before.fit)
    except InputError:
        return None


def saved(fit: Fit) -> bytes:
    buffer = io.BytesIO()
    fit.save(buffer)
    return buffer.getvalue()


def _refit(model: Model, task: Task) -> Fit | None:
    try:
        return model.fit(task.history, time="ds", value="y")
    except InputError:  # Such as a term whose rows have left the source. A new search may do without it.
        return None


def model_of(settings: Settings, name: str) -> Model | AutoModel:
    masks = settings.monitoring.masks(name)
    return replace(settings.model, exclude=(*settings.model.exclude, *masks)) if masks else settings.model


def _time_limit(settings: Settings) -> Callable[..., None]:
    deadline = own_time() + settings.max_search_time.total_seconds()

    def watch_the_clock(*_: float) -> None:
        if own_time() > deadline:
            raise TransientError(
                f"Its search took longer than compute.max_search_time ({settings.max_search_time})."
            )

    return watch_the_clock


def _loaded(content: Cell) -> Fit:
    return str_core.load(io.BytesIO(content or b""))
