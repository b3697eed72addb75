"""Gives each row its verdict: by the live monitor, or with hindsight for the rows of the monitor's history.

A verdict stands until its row or the settings change. So the scores always agree with the events.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import Fit, InputError, __version__
from str_core.data.tables import Table
from str_core.monitoring.events import Event
from str_core.monitoring.hindsight import ScoredSample
from str_core.monitoring.journal import positions
from str_core.monitoring.refitting import cycle_yet_to_repeat
from str_core.monitoring.register import Register
from str_core.monitoring.scores import SCORE_COLUMNS, Scores
from str_core.monitoring.settings import Sensitivity
from str_pipeline.report.events import plain_event
from str_pipeline.stages.planning import ASKED_FOR, hash_rows
from str_pipeline.stages.series import events, watching
from str_pipeline.stages.series.fits import Current
from str_pipeline.stages.series.task import Task
from str_pipeline.stages.series.watching import Watch
from str_pipeline.stages.stamps import lies_within
from str_pipeline.storage import formats

Layer = tuple[np.ndarray, np.ndarray]
"""Some rows' positions as the monitor counts them, and a matrix of their `SCORE_COLUMNS`."""


@dataclass(frozen=True)
class Judged:
    """`scores` are those of the task's recent rows, and `fields` those of the record that have changed."""

    watch: Watch | None
    register: Register
    scores: Table
    conditions: dict[str, str]
    fields: dict[str, Any]


def judge(current: Current, watch: Watch | None, notes: list[str]) -> Judged:
    """Start a monitor if there is no `watch`. What users should know is added to the `notes`."""
    task, fit, before = current.task, current.fit, current.task.before
    is_due = watch is None or task.job.cause == ASKED_FOR or is_history_revised(task, watch)
    if not is_due and (before.scores or task.job.is_between_refits):
        assert watch is not None
        return _with_monitor(task, watch, _stored(before.scores), notes)
    assert fit is not None
    hindsight = _with_hindsight(task, fit)
    found = _unplanned(task, hindsight.listed())
    try:
        watch = watch or watching.started(task, fit, found)
    except InputError as error:
        notes.append(f"The newest rows were judged only by the fit: {error}")
        return _without_monitor(current, fit, hindsight, found)
    if is_due:
        is_alike = before.watch_settings in ("", watching.settings_hash(task))
        last = task.stamps[task.at.searchsorted(watch.since)]
        watch.monitor.stream.register.recall(
            [event for event in found if event.start <= last],
            events.was_revised(task) if is_alike else lambda event: True,
        )
    judged = _with_monitor(task, watch, _layer_of(hindsight), notes, is_new=True)
    judged.fields["hindsight_hash"] = _history_hash(task, watch)
    return judged


def is_history_revised(task: Task, watch: Watch) -> bool:
    """Whether the rows that were judged with hindsight have changed, or the settings have."""
    job = task.job
    if job.is_between_refits and (not job.needs_history or watch.since <= job.settled_until):
        return False
    return _history_hash(task, watch) != task.before.hindsight_hash


def _history_hash(task: Task, watch: Watch) -> str:
    settled = task.job.settled_hash if task.job.is_between_refits else ""
    rows = hash_rows(task.row_hashes[task.at <= watch.since], settled)
    return formats.digest(rows, watching.settings_hash(task), __version__)


def _with_monitor(
    task: Task, watch: Watch, earlier: Layer, notes: list[str], *, is_new: bool = False
) -> Judged:
    monitor, at = watch.monitor, positions(task.stamps)
    own = _layer(watch.scored.rows.at, watch.scored.scores)
    is_live = own[0] > at[task.at <= watch.since].max(initial=-np.inf)
    scores = _overlaid(task, [own, earlier, (own[0][is_live], own[1][:, is_live])])
    fields = watching.fields(task, watch)
    # Until the monitor is stored again, it holds every score that has changed.
    if is_new or "monitor" in fields or task.job.settled_count != task.before.settled_count:
        fields["scores"] = formats.to_stream(pa.table({"position": at[task.recent]} | scores.columns))
    notes += monitor.notes
    conditions = {"warming up": monitor.notes[-1]} if monitor.warming_up else {}
    return Judged(watch, monitor.stream.register, scores, conditions, fields)


def _without_monitor(current: Current, fit: Fit, hindsight: ScoredSample, found: list[Event]) -> Judged:
    task, layers, conditions = current.task, [_layer_of(hindsight)], {}
    if len(task.at[current.unseen]):
        later = _with_hindsight(task, fit, task.rows.iloc[current.unseen])
        found, layers = found + later.listed(), [*layers, _layer_of(later)]
    if cycle := cycle_yet_to_repeat(task.settings.model, fit.state):
        conditions["warming up"] = (
            f"It has less than two {cycle}s of rows, so its next ones get wider bounds."
        )
    fields = watching.fields(task, None) | {"scores": b""}
    return Judged(None, events.without_monitor(task, found), _overlaid(task, layers), conditions, fields)


def _with_hindsight(task: Task, fit: Fit, new: pd.DataFrame | None = None) -> ScoredSample:
    return fit.hindsight.score(new, Sensitivity(**task.settings.monitoring.sensitivity))


def _unplanned(task: Task, found: list[Event]) -> list[Event]:
    windows = task.settings.monitoring.for_monitor(task.job.unique_id).get("planned", ())

    def is_planned(event: Event) -> bool:
        plain = plain_event(event._asdict())
        return any(
            window["direction"] in ("both", event.direction)
            and lies_within(plain["start"], plain["end"], window["start"], window["end"])
            for window in windows
        )

    return [event for event in found if not (windows and is_planned(event))]


def _layer(at: np.ndarray, scores: Scores) -> Layer:
    return at, np.array(scores[: len(SCORE_COLUMNS)], dtype=float)


def _layer_of(scored: ScoredSample) -> Layer:
    return _layer(positions(scored.sample.rows.stamps)[scored.order], scored.scores)


def _stored(content: bytes | None) -> Layer:
    if not content:
        return np.zeros(0), np.zeros((len(SCORE_COLUMNS), 0))
    at, *columns = (column.to_numpy() for column in formats.from_stream(content).columns)
    return at, np.array(columns)


def _overlaid(task: Task, layers: list[Layer]) -> Table:
    """The scores of the recent rows, each from the last layer that has it."""
    stamps = task.stamps[task.recent]
    at, cells = positions(stamps), np.full((len(SCORE_COLUMNS), len(stamps)), np.nan)
    known, columns = np.concatenate([one[0] for one in layers]), np.hstack([one[1] for one in layers])
    order = np.argsort(known, kind="stable")
    places = order[known[order].searchsorted(at, side="right") - 1]
    cells[:, known[places] == at] = columns[:, places[known[places] == at]]
    return Table(stamps, dict(zip(SCORE_COLUMNS, cells, strict=True)) | {"y": task.y[task.recent]})
