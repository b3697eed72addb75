"""Keeps a series' live monitor in step with its source, from one run to the next.

A monitor is large, and one more row changes little of it. So it is stored only now and then, and a run first
scores the rows since once more. That gives the same results, as those do not depend on how rows are batched.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from str_core import Fit, InputError, Monitor
from str_core.monitoring import saving
from str_core.monitoring.baseline import read_new
from str_core.monitoring.epoch import Settings as MonitorSettings
from str_core.monitoring.events import Event
from str_core.monitoring.journal import Batch, Journal, positions
from str_core.monitoring.register import Register, with_positions
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.stream import Stream
from str_pipeline.stages.series.events import stored_register
from str_pipeline.stages.series.fits import model_of
from str_pipeline.stages.series.task import Settings, Task
from str_pipeline.storage import formats

# A monitor is stored again before it is this many rows behind, or this share of those in the source.
MOST_UNSAVED_ROWS, MOST_UNSAVED_SHARE = 48, 0.25


@dataclass(frozen=True)
class Watch:
    """A monitor that has seen the task's rows.

    Attributes:
        since: The position of the last row of its history. It has judged all the rows after that.
        scored: The rows that it holds, and those that it has only just let go.
        unsaved: How many of the task's rows the stored monitor lacks.
    """

    monitor: Monitor
    since: float
    scored: Journal
    unsaved: int


def carried_on(task: Task) -> Watch | None:
    """The stored monitor once it has seen the rows, or None if it cannot go on."""
    before = task.before
    if before.watch_settings != settings_hash(task) or _are_a_history(task):
        return None
    with suppress(InputError):
        stream, register = saving.decode(before.monitor or b""), stored_register(task)
        at = positions(task.stamps)
        is_unsaved = at > stream.journal.rows.at[-1]
        if np.count_nonzero(known := is_unsaved & (task.at <= before.last)) < before.unsaved_rows:
            return None
        # The register is ahead of these rows, so they must not revise it.
        register.listed_from = stream.register.listed_from
        stream.register = register.copy()
        batch = _batch(task, stream, at)
        if len((again := batch.take(np.isin(batch.at, at[known]))).at):
            stream.absorb(again)
        if _agrees(stream, at, task.y):
            stream.register = register
            return _after(task, stream, batch, before.watched_since, int(is_unsaved.sum()))
    return None


def started(task: Task, fit: Fit, found: Sequence[Event]) -> Watch:
    """A new monitor once it has seen the rows. It takes over the events so far.

    Its history is the rows that earlier runs have judged, or all if there were none. That ends before any
    event which is still under way, or which was `found` with hindsight in its last row, so that the monitor
    does not take it for normal.
    """
    register, at, has_value = stored_register(task), positions(task.stamps), ~np.isnan(task.y)
    observed = at[has_value & (_are_a_history(task) | (task.at <= _judged_until(task)))]
    observed = observed if len(observed) else at[has_value]
    under_way = [entry.event for entry in register.entries.values() if entry.state == "open"]
    under_way += [event for event in map(with_positions, found) if event.end >= observed[-1]]
    quiet = observed[
        observed < min((one.start for one in under_way if one.kind != "missing"), default=np.inf)
    ]
    count = int(at.searchsorted(quiet[-1] if 2 * len(quiet) > len(observed) + 2 else observed[-1], "right"))
    stream = from_fit(task.settings, task.job.unique_id, fit, count)
    register.restart(stream.register.listed_from)
    stream.register = register
    later = _batch(task, stream, np.where(np.arange(len(at)) >= count, at, -np.inf))
    return _after(task, stream, later, float(task.at[count - 1]), 0)


def from_fit(settings: Settings, name: str, fit: Fit, rows: int) -> Stream:
    """Start a monitor on the model that this fit has found, with its first so many `rows` as the history."""
    given = settings.monitoring.for_monitor(name)
    rules, planned = given.pop("rules", ()), given.pop("planned", ())
    own = MonitorSettings.of(model_of(settings, name), Sensitivity(**given), rules, planned)
    return Stream.start(own, fit.state.sample.take(np.arange(rows)), None, source=fit.fitted_model)


def settings_hash(task: Task) -> str:
    return formats.digest(task.settings.monitoring.for_monitor(task.job.unique_id), task.job.model)


def fields(task: Task, watch: Watch | None) -> dict[str, Any]:
    if watch is None:
        return {
            "monitor": b"",
            "watch_settings": "",
            "watched_since": 0.0,
            "unsaved_rows": 0,
            "stable_hash": "",
        }
    stream = watch.monitor.stream
    final = task.at[positions(task.stamps) <= stream.final_until].max(initial=watch.since)
    found = {
        "watch_settings": settings_hash(task),
        "watched_since": watch.since,
        "stable_until": float(final),
    }
    if stream.has_only_grown and watch.unsaved < min(MOST_UNSAVED_ROWS, MOST_UNSAVED_SHARE * task.job.rows):
        return found | {"unsaved_rows": watch.unsaved}
    # The events are stored by themselves, since they change far more often.
    content = saving.encode(replace(stream, register=Register(stream.register.listed_from)))
    return found | {"unsaved_rows": 0, "monitor": content}


def _batch(task: Task, stream: Stream, at: np.ndarray) -> Batch:
    """The rows that the monitor would still take. Of those at one time, the last counts."""
    is_wanted = (at > stream.final_until) & (np.diff(task.at, append=np.inf) > 0)
    if not (is_wanted.any() and (names := stream.settings.options.columns)):
        return Batch(at[is_wanted], task.y[is_wanted], {})
    return Batch.of(read_new(stream.epochs[-1].fitted.state, task.rows[is_wanted]), names)


def _after(task: Task, stream: Stream, batch: Batch, since: float, unsaved: int) -> Watch:
    monitor = Monitor.of(stream)
    for entry in task.told:
        if entry.mark and entry.listed_as in stream.register.entries:
            monitor.mark(entry.listed_as, "normal" if entry.mark == "normal" else "incident")
    earlier = stream.journal
    judged = stream.absorb(batch)[0] if len(batch.at) else earlier
    stream.note_events()
    return Watch(monitor, since, Journal.joined([earlier, judged]), unsaved)


def _judged_until(task: Task) -> float:
    return task.before.last if task.before.last_value is None else task.before.last_value


def _are_a_history(task: Task) -> bool:
    """More new rows than old ones are a history, not news."""
    is_new = ~np.isnan(task.y) & (task.at > _judged_until(task))
    return not task.before.fit_rows or int(is_new.sum()) > task.before.fit_rows


def _agrees(stream: Stream, at: np.ndarray, y: np.ndarray) -> bool:
    """False if the source has dropped one of the monitor's rows, or changed one that is too old to revise."""
    held, given = _last_values(*stream.journal.rows[:2]), _last_values(at, y)
    # A source may keep only its latest rows.
    first, final = max(held[0, 0], at[0]), stream.final_until
    is_whole = np.isin(held[held[:, 0] >= first, 0], at).all()
    held, given = (pairs[(pairs[:, 0] >= first) & (pairs[:, 0] <= final)] for pairs in (held, given))
    return bool(is_whole) and np.array_equal(held, given)


def _last_values(at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Pair each position that has a value with the last value at that position."""
    pairs = np.column_stack([at, values])[~np.isnan(values)]
    return pairs[np.diff(pairs[:, 0], append=np.inf) > 0]
