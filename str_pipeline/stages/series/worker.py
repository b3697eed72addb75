"""Brings one series' record up to date. `update` is all that a run does to a series."""

from dataclasses import replace

import numpy as np

from str_core import InputError
from str_pipeline.stages.planning import TOO_YOUNG, Job, stable_hash
from str_pipeline.stages.series import components, events, fits, forecasts, judging, pages, watching
from str_pipeline.stages.series.latest import Latest
from str_pipeline.stages.series.task import Task
from str_pipeline.storage.records import RESULTS, Record

RESTARTED = "the monitor had to start anew"


def update(task: Task) -> Record:
    # Even after a refit, new rows are judged by the monitor: a fit that holds them may have bent to them.
    watch = watching.carried_on(task)
    task = _refitting_if_needed(task, watch)
    current = fits.current(task)
    task, notes = current.task, list(current.outlook.warnings)
    notes += [current.loan.note] if current.loan else []
    judged = judging.judge(current, watch, notes)
    parts = components.of(current)

    forecast, conditions = None, judged.conditions
    if task.settings.forecast:
        try:
            forecast = forecasts.made(current, judged.watch)
        except InputError as error:
            notes.append(conditions.setdefault("no forecast", f"No forecast: {error}"))
    log = forecasts.logged(task, forecast)
    found = events.listed(judged.register, task.stamps.dtype, events.recent_from(task))

    job, fields = task.job, current.fields | judged.fields
    fields |= components.fields(current, parts, fields["unsaved_rows"])
    fields |= forecasts.fields(task, forecast, log)
    fields |= events.fields(judged.register, found)
    fields |= pages.fields(current, judged.scores, parts, found, forecast, log, notes, conditions)
    if job.settled_count and judged.watch:
        hashes, at = task.row_hashes[task.recent], task.at[task.recent]
        fields["stable_hash"] = stable_hash(hashes, at, fields["stable_until"], job.last)
    if task.settings.has_totals:
        block = judged.watch.monitor.stream.epochs[-1].calibration.spans.block if judged.watch else 1
        fields["latest_scores"] = Latest.after(task, judged.scores, block).saved()
    y = judged.scores.columns["y"]
    observed, expected = (cells[~np.isnan(y)][-1:] for cells in (y, judged.scores.columns["expected"]))
    fields |= {
        "status": "ok",
        "reason": "",
        "warnings": " ".join(notes),
        "last_value": task.last_value,
        "last_observed": float(observed[0]) if len(observed) else None,
        "last_expected": float(expected[0]) if np.isfinite(expected).any() else None,
        **{name: vars(job)[name] for name in _OF_THE_JOB},
    }
    return task.before.with_changes(fields)


_OF_THE_JOB = (
    "action",
    "cause",
    "inputs",
    "settings",
    "last",
    "settled_count",
    "settled_hash",
    "settled_until",
)


def _refitting_if_needed(task: Task, watch: watching.Watch | None) -> Task:
    """Rows without a verdict are judged with hindsight, which needs a fit that has seen them."""
    job, before = task.job, task.before
    if job.action != "scored":
        return task
    if watch is None and (job.is_between_refits or (before.last_value or before.last) > before.fit_last):
        return task.instead("refitted", RESTARTED)
    if watch and job.is_between_refits and judging.is_history_revised(task, watch):
        return task.instead("refitted", "late or revised rows")
    return task


def failed(job: Job, before: Record | None, reason: str, *, try_again: bool = False) -> Record:
    """Return the record of a series that has failed, or that waits for more values.

    It keeps the last good fit and the events' ids, for when the series recovers.
    """
    return replace(
        without_results(before or Record(job.unique_id)),
        status="waiting" if job.cause == TOO_YOUNG else "failed",
        reason=reason,
        action="none",
        cause=job.cause,
        warnings="",
        inputs="" if try_again else job.inputs,
        open_events=0,
        sum_error=0.0,
    )


def without_results(record: Record) -> Record:
    return record.with_changes(dict.fromkeys(RESULTS, b"") | {"inputs": "", "settings": ""})
