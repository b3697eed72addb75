"""Brings a series' record up to date: from its whole history, or where that will do from its recent rows."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from str_core import Fit, InputError, __version__
from str_pipeline.report.events import plain_event
from str_pipeline.stages.planning import ASKED_FOR, Job, hash_each_row, hash_rows, rows_between_refits
from str_pipeline.stages.series import events, fits, watching
from str_pipeline.stages.series.findings import (
    Findings,
    as_stream,
    concluded,
    last_value,
    watch_settings,
)
from str_pipeline.stages.series.outlook import Outlook, usual_error_of
from str_pipeline.stages.series.task import Settings, Task
from str_pipeline.stages.stamps import lies_within, positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

FEWEST_ROWS_TO_JUDGE_A_FIT = 10
RESTARTED = "the monitor had to start anew"
NEEDS_HISTORY = "needs history"
"""The status with which a worker asks for the task again, with its settled rows and `WITH_HISTORY`."""

RECENT = ("monitor", "known_events", "events", "past_forecasts", "outlook")
WITH_HISTORY = (*RECENT, "fit")


class _NeedsHistory(Exception):
    """The recent rows are not enough. The message is the cause of the refit."""


def failed(job: Job, before: Record | None, reason: str, *, try_again: bool = False) -> Record:
    """Return a failed record.

    It keeps the last good fit and the events' ids, for when the series recovers.
    """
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
        return failed(job, before, task.searched.reason, try_again=task.searched.is_worth_retrying)
    if job.needs_only_recent_rows:
        try:
            return _from_recent_rows(settings, task).without_cells_of(before)
        except _NeedsHistory as cause:
            if task.settled is None:
                return Record(job.unique_id, status=NEEDS_HISTORY)
            task = replace(task, job=replace(job, action="refitted", cause=str(cause)))
    return _from_history(settings, task).without_cells_of(before)


def _from_history(settings: Settings, task: Task) -> Record:
    job, before, rows = task.job, task.before, task.history
    old_fit = fits.stored_fit(before) if before.fit_model == job.model else None
    fit, record = fits.current_fit(settings, task, old_fit)
    sensitivity, notes = settings.monitoring.sensitivity, list(fit.warnings)
    components = fit.to_frame()

    unseen = _unseen_rows(task, record)
    if old_fit and len(unseen) and record.action != "tuned":
        usual = usual_error_of(fit)
        record = replace(record, degraded=_has_degraded(usual, old_fit.to_frame(new=unseen), settings))
    is_behind = fit is old_fit and len(unseen) > 0
    if is_behind:
        components = pd.concat([components, fit.to_frame(new=unseen)])

    # Even after a refit, new rows are judged by the monitor: a fit that holds them may have bent to them.
    own, hindsight = watch_settings(settings, job), cache(partial(_with_hindsight, settings, job, fit))
    watch = watching.carried_on(rows, before, own, task.told)
    if has_restarted := watch is None:
        if is_behind and (before.last_value or before.last) > record.fit_last:
            # The monitor's verdicts are gone, and the fit has not seen those rows.
            return _from_history(
                settings, replace(task, job=replace(job, action="refitted", cause=RESTARTED))
            )
        try:
            start = partial(fits.new_monitor, settings, job.unique_id)
            watch = watching.started(rows, before, start, hindsight(), task.told)
        except InputError as error:
            notes.append(f"The newest rows were judged only by the fit: {error}")
    if watch:
        # The events of the monitor's history stand until those rows or the settings change.
        register = watch.monitor.register
        record = replace(record, hindsight_hash=_hindsight_hash(settings, job, rows, watch.since))
        if has_restarted or record.hindsight_hash != before.hindsight_hash or job.cause == ASKED_FOR:
            found = hindsight()[positions(hindsight()["start"]) <= watch.since]
            is_gone = events.was_revised(rows) if before.watch_settings in ("", own) else lambda event: True
            register.recall(events.each_event(found), is_gone)
    else:
        later = [fit.anomalies(unseen, **sensitivity)] if is_behind else []
        register = events.without_monitor(
            events.stored_register(before, rows, task.told), [hindsight(), *later], rows
        )

    if watch and job.settled_count:  # Hindsight on the whole history would cost as much as the refit.
        scores = watch.scores_from(positions(task.rows["ds"])[0])
    else:
        scores = fit.score(**sensitivity)
        scores = pd.concat([scores, fit.score(unseen, **sensitivity)]) if is_behind else scores
        scores = watch.with_its_scores(scores) if watch else scores
    unfitted = task.all_rows.iloc[record.fit_rows :]
    findings = Findings(rows, components, scores, register, watch, notes, fit.forecast, unfitted)
    record = replace(
        concluded(settings, task, record, findings, fit),
        settled_count=job.settled_count,
        settled_hash=job.settled_hash,
        settled_until=job.settled_until,
    )
    if not (count := record.settled_count):
        return replace(record, components=as_stream(components), recent_components=b"", outlook=b"")
    return replace(
        record,
        components=as_stream(components.iloc[:count]),
        recent_components=as_stream(components.iloc[count:]),
        outlook=_outlook(fit, rows.iloc[count:], job).saved(),
    )


def _from_recent_rows(settings: Settings, task: Task) -> Record:
    """Update the record from its recent rows. While the outlook covers them, the history costs nothing."""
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

    if (watch := watching.carried_on(rows, before, watch_settings(settings, job), task.told)) is None:
        raise _NeedsHistory(RESTARTED)
    degraded = _has_degraded(outlook.usual_error, components[at > before.fit_last], settings)
    record = replace(record, action=job.action, cause=job.cause, degraded=degraded)
    findings = Findings(
        rows,
        components,
        watch.scores_from(at[0]),
        watch.monitor.register,
        watch=watch,
        notes=list(outlook.warnings),
        forecaster=watch.monitor.forecast,
        unseen_by_forecaster=task.rows[positions(task.rows["ds"]) > last_value(rows)],
    )
    record = concluded(settings, task, record, findings, outlook)
    return replace(record, recent_components=as_stream(components))


def _with_hindsight(settings: Settings, job: Job, fit: Fit) -> pd.DataFrame:
    """The fit's events, apart from planned ones."""
    found = fit.anomalies(**settings.monitoring.sensitivity)
    for window in settings.monitoring.for_monitor(job.unique_id).get("planned", ()):
        is_planned = [
            window["direction"] in ("both", event["direction"])
            and lies_within(event["start"], event["end"], window["start"], window["end"])
            for event in map(plain_event, found.to_dict("records"))
        ]
        found = found[~np.array(is_planned, dtype=bool)]
    return found


def _hindsight_hash(settings: Settings, job: Job, rows: pd.DataFrame, since: float, settled: str = "") -> str:
    judged = hash_each_row(rows)[positions(rows["ds"]) <= since]
    return formats.digest(hash_rows(judged, settled), watch_settings(settings, job), __version__)


def _outlook(fit: Fit, recent: pd.DataFrame, job: Job) -> Outlook:
    return Outlook.of(fit, recent, max(2 * rows_between_refits(job.unique_id, job.rows), len(recent)))


def _unseen_rows(task: Task, record: Record) -> pd.DataFrame:
    """Return the rows after the old fit. If it was replaced and they outnumber its own, return none."""
    before = task.before
    if record.action == "scored":
        return task.history.iloc[before.fit_rows :]
    later = task.history[positions(task.history["ds"]) > before.fit_last] if before.fit else task.history
    return later if len(later) <= before.fit_rows else later.iloc[:0]


def _has_degraded(usual_error: float, unseen: pd.DataFrame, settings: Settings) -> bool:
    """Whether unseen rows have several times the usual error. Medians keep one incident from deciding."""
    errors = unseen["remainder"].abs().dropna()
    if len(errors) < FEWEST_ROWS_TO_JUDGE_A_FIT:
        return False
    return bool(errors.median() > settings.error_ratio * usual_error + 1e-9 * unseen["y"].abs().max())
