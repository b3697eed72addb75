"""Keeps a series' live monitor in step with its source, from one run to the next."""

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

import str_core
from str_core import InputError, Monitor
from str_pipeline.alerting.ledger import Entry
from str_pipeline.stages.series.events import each_event, stored_register
from str_pipeline.stages.stamps import positions
from str_pipeline.storage.records import Record


class Watch(NamedTuple):
    monitor: Monitor
    since: float
    """The position of the last row of its history. It has judged all the rows after that."""

    def scores_from(self, position: float) -> pd.DataFrame:
        scores = self.monitor.scores()
        return scores[positions(scores.index) >= position]

    def with_its_scores(self, scores: pd.DataFrame) -> pd.DataFrame:
        """Replace `scores` by the monitor's own, in the rows that it has scored and still holds."""
        own = self.monitor.scores()
        own = own[positions(own.index) > self.since]
        places = pd.Index(positions(own.index)).get_indexer(positions(scores.index))
        judged = np.flatnonzero(places >= 0)
        scores = scores.copy()
        for column, name in enumerate(scores.columns):
            scores.iloc[judged, column] = own[name].to_numpy()[places[judged]]
        return scores

    def saved(self) -> bytes:
        self.monitor.save(buffer := io.BytesIO())
        return buffer.getvalue()


def carried_on(rows: pd.DataFrame, before: Record, settings: str, told: Sequence[Entry]) -> Watch | None:
    """The stored monitor once it has seen `rows`, or None if it cannot go on.

    `settings` is a hash of its own, and `told` the series' entries in the ledger, which hold users' marks.
    """
    if before.watch_settings != settings or _are_a_history(rows, before):
        return None
    with suppress(InputError):
        monitor = str_core.load(io.BytesIO(before.monitor or b""))
        if _agrees(monitor, rows):
            # A monitor of release 0.2 had ids of its own beside the pipeline's.
            own = monitor.register
            register = own if own.series else stored_register(before, rows, told)
            register.listed_from = own.listed_from
            monitor.register = register
            return _after(rows, Watch(monitor, before.watched_since), told)
    return None


def started(
    rows: pd.DataFrame,
    before: Record,
    start: Callable[[pd.DataFrame], Monitor],
    found: pd.DataFrame,
    told: Sequence[Entry],
) -> Watch:
    """A new monitor once it has seen `rows`. It takes over the events so far.

    Its history is the rows that earlier runs have judged, or all if there were none. That ends before any
    event which is still under way, or which was `found` with hindsight in its last row, so that the monitor
    does not take it for normal.
    """
    register = stored_register(before, rows, told)
    at, has_value = positions(rows["ds"]), rows["y"].notna().to_numpy()
    observed = at[has_value & (_are_a_history(rows, before) | (at <= _judged_until(before)))]
    observed = observed if len(observed) else at[has_value]
    earlier = register.table(rows["ds"].dtype)
    onsets = [
        positions(pd.Index([event.start]))[0]
        for event in each_event(earlier[earlier["state"] == "open"])
        + each_event(found[positions(found["end"]) >= observed[-1]])
        if event.kind != "missing"
    ]
    quiet = observed[observed < min(onsets, default=np.inf)]
    since = float(quiet[-1] if 2 * len(quiet) > len(observed) + 2 else observed[-1])
    monitor = start(rows[at <= since])
    register.restart(monitor.register.listed_from)
    monitor.register = register
    return _after(rows, Watch(monitor, since), told)


def _after(rows: pd.DataFrame, watch: Watch, told: Sequence[Entry]) -> Watch:
    monitor, at = watch.monitor, positions(rows["ds"])
    for entry in told:
        if entry.mark and entry.listed_as in monitor.register.entries:
            monitor.mark(entry.listed_as, "normal" if entry.mark == "normal" else "incident")
    monitor.update(rows[(at > _final_until(monitor)) & (np.diff(at, append=np.inf) > 0)])
    return watch


def _judged_until(before: Record) -> float:
    return before.last if before.last_value is None else before.last_value


def _are_a_history(rows: pd.DataFrame, before: Record) -> bool:
    """More new rows than old ones are a history, not news."""
    is_new = rows["y"].notna().to_numpy() & (positions(rows["ds"]) > _judged_until(before))
    return not before.fit_rows or int(is_new.sum()) > before.fit_rows


def _final_until(monitor: Monitor) -> float:
    return -np.inf if monitor.final_until is None else positions(pd.Index([monitor.final_until]))[0]


def _agrees(monitor: Monitor, rows: pd.DataFrame) -> bool:
    """False if the source has dropped one of the monitor's rows, or changed one that is too old to revise."""
    own, at = monitor.scores()["y"], positions(rows["ds"])
    held, given = _last_values(positions(own.index), own), _last_values(at, rows["y"])
    # A source may keep only its latest rows.
    first, final = max(held[0, 0], at[0]), _final_until(monitor)
    is_whole = np.isin(held[held[:, 0] >= first, 0], at).all()
    held, given = (pairs[(pairs[:, 0] >= first) & (pairs[:, 0] <= final)] for pairs in (held, given))
    return bool(is_whole) and np.array_equal(held, given)


def _last_values(at: np.ndarray, values: pd.Series) -> np.ndarray:
    """Pair each position that has a value with the last value at that position."""
    pairs = np.column_stack([at, values.to_numpy(float)])[values.notna().to_numpy()]
    return pairs[np.diff(pairs[:, 0], append=np.inf) > 0]
