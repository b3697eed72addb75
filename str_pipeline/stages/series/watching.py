"""Keeps a series' live monitor in step with its source, from one run to the next."""

import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

import str_core
from str_core import InputError, Monitor
from str_pipeline.stages.series.events import as_table
from str_pipeline.stages.stamps import positions
from str_pipeline.storage.records import Record


class Mark(NamedTuple):
    """What a user has said of the event between two positions."""

    first: float
    last: float
    direction: str
    verdict: str


class Watch(NamedTuple):
    monitor: Monitor
    since: float
    """The position of the last row of its history. It has judged all the rows after that."""

    def events(self) -> tuple[pa.Table, pa.Table]:
        """Return the events that were not withdrawn, and the open ones.

        The pipeline gives them its own ids.
        """
        found = as_table(self.monitor.events())
        table, states = found.drop_columns(["event_id", "state"]), found["state"]
        return table.filter(pc.not_equal(states, "withdrawn")), table.filter(pc.equal(states, "open"))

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


def watch(
    rows: pd.DataFrame,
    before: Record,
    settings: str,
    start: Callable[[pd.DataFrame], Monitor],
    marks: Sequence[Mark],
) -> Watch | None:
    """The monitor once it has seen `rows`, or None while no row is new. `settings` is a hash of its own.

    Where the stored one cannot carry on, another starts from the rows that earlier runs have judged. That is
    also how state without a monitor carries on. More new rows than old ones are a history, not news.
    """
    at, since = positions(rows["ds"]), before.watched_since
    judged_until = before.last if before.last_value is None else before.last_value
    has_news = (
        0 < np.count_nonzero(~np.isnan(rows["y"].to_numpy(float)) & (at > judged_until)) <= before.fit_rows
    )
    monitor = None
    if before.watch_settings == settings and (has_news or not is_primed(before)):
        monitor = _stored(before, rows)
    if monitor is None:
        if not has_news:
            return None
        monitor, since = start(rows[at <= judged_until]), judged_until
    if marks:
        _apply(monitor, marks)
    monitor.update(rows[(at > _final_until(monitor)) & (np.diff(at, append=np.inf) > 0)])
    return Watch(monitor, since)


def is_primed(record: Record) -> bool:
    """Whether the record's monitor was started ahead of time, and has not yet scored a row."""
    return bool(record.watch_settings) and record.last_value == record.watched_since


def _final_until(monitor: Monitor) -> float:
    return -np.inf if monitor.final_until is None else positions(pd.Index([monitor.final_until]))[0]


def _stored(before: Record, rows: pd.DataFrame) -> Monitor | None:
    """Load the monitor, unless the source dropped one of its rows or changed one too old to revise."""
    with suppress(InputError):
        monitor = str_core.load(io.BytesIO(before.monitor or b""))
        own, at = monitor.scores()["y"], positions(rows["ds"])
        held, given = _last_values(positions(own.index), own), _last_values(at, rows["y"])
        # A source may keep only its latest rows.
        first, final = max(held[0, 0], at[0]), _final_until(monitor)
        is_whole = np.isin(held[held[:, 0] >= first, 0], at).all()
        held, given = (pairs[(pairs[:, 0] >= first) & (pairs[:, 0] <= final)] for pairs in (held, given))
        return monitor if is_whole and np.array_equal(held, given) else None
    return None


def _last_values(at: np.ndarray, values: pd.Series) -> np.ndarray:
    """Pair each position that has a value with the last value at that position."""
    pairs = np.column_stack([at, values.to_numpy(float)])[values.notna().to_numpy()]
    return pairs[np.diff(pairs[:, 0], append=np.inf) > 0]


def _apply(monitor: Monitor, marks: Sequence[Mark]) -> None:
    events = monitor.events()
    firsts, lasts = positions(events["start"]), positions(events["end"])
    for mark in marks:
        same = (firsts <= mark.last) & (lasts >= mark.first) & (events["direction"] == mark.direction)
        for event_id in events["event_id"][same & (events["state"] != "withdrawn")]:
            monitor.mark(event_id, "normal" if mark.verdict == "normal" else "incident")
