"""Gives events identities that last from run to run.

Each fit draws an event's edges a little differently, so an event is recognised by where it lies: one that
overlaps or adjoins a known event of the same direction is that event.
"""

import hashlib
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.monitoring.events import SUSTAINED_ROWS
from str_pipeline.stages.stamps import as_instants, positions
from str_pipeline.storage import formats

ADJOINING_STEPS = 1.5


@dataclass
class Known:
    """An event that some run has listed."""

    id: str
    direction: str
    first: float
    last: float
    split_off: bool = False  # Once part of another event, so not news.
    evidence: str = ""  # For an event found in unseen rows, a hash of what it rested on.


@dataclass(frozen=True)
class Context:
    unique_id: str
    positions: np.ndarray
    values: np.ndarray
    settings: str
    open_from: float
    judged_until: float  # The last row of the run before.

    def evidence(self, first: float, last: float) -> str:
        inside = (self.positions >= first) & (self.positions <= last)
        return hashlib.sha256(self.settings.encode() + self.values[inside].tobytes()).hexdigest()[:16]


def as_table(events: pd.DataFrame) -> pa.Table:
    columns = {}
    for name, cells in events.items():
        if name in ("start", "end", "peak"):
            columns[name] = pa.array(as_instants(cells))
        elif cells.dtype.kind in "fiub":
            columns[name] = pa.array(cells.to_numpy(), from_pandas=True)
        else:
            columns[name] = pa.array(cells.tolist(), pa.string(), from_pandas=True)
    return pa.table(columns)


def track(
    context: Context, fitted: pa.Table, unseen: pa.Table | None, listed: pa.Table | None, history: bytes
) -> tuple[pa.Table, bytes]:
    """The series' events with `event_id`, `open` and `alert`, and its new history.

    `fitted` are the events among the rows of the fit, `unseen` those that a fit found in rows it had not
    seen, and `listed` the result of the run before. A refit can bend towards an incident, so an event found
    in unseen rows stays listed until its rows or the monitoring settings change.
    """
    listing = _Listing(context, history)
    for sighting in _sightings(fitted):
        listing.add(sighting)
    for sighting in _sightings(listed):
        listing.retain(sighting)
    for sighting in _sightings(unseen):
        listing.add_unseen(sighting)
    flags = [("open", pa.bool_()), ("alert", pa.bool_())]
    table = pa.Table.from_pylist(
        listing.rows(), pa.schema([("event_id", pa.string()), *fitted.schema, *flags])
    )
    return table, listing.history()


class _Sighting(NamedTuple):
    """A row of an events table, and the positions of its ends."""

    first: float
    last: float
    row: dict[str, Any]


def _sightings(table: pa.Table | None) -> list[_Sighting]:
    if table is None or not table.num_rows:
        return []
    firsts, lasts = (positions(table[name].to_pandas()).tolist() for name in ("start", "end"))
    return sorted(map(_Sighting, firsts, lasts, table.to_pylist()), key=lambda sighting: sighting.first)


class _Listing:
    """This run's events by id. It updates the known events as it goes."""

    def __init__(self, context: Context, history: bytes) -> None:
        self._context = context
        known = formats.load_json(history, "The history of events")["events"] if history else []
        self._known = {event["id"]: Known(**event) for event in known}
        self._listed: dict[str, _Sighting] = {}
        steps = np.diff(context.positions)
        self._reach = ADJOINING_STEPS * float(np.median(steps)) if len(steps) else 0.0

    def history(self) -> bytes:
        return formats.dump_json({"events": list(map(vars, self._known.values()))}) if self._known else b""

    def add(self, sighting: _Sighting, *, is_unseen: bool = False) -> None:
        near = self._near(sighting)
        free = [event for event in near if event.id not in self._listed]
        self._list(free[0] if free else self._new(sighting, split_off=bool(near)), sighting, is_unseen)

    def retain(self, sighting: _Sighting) -> None:
        event = self._known[sighting.row["event_id"]]
        if event.id in self._listed or event.evidence != self._context.evidence(
            sighting.first, sighting.last
        ):
            return
        if not any(other.id in self._listed for other in self._near(sighting)):
            self._listed[event.id] = sighting

    def add_unseen(self, sighting: _Sighting) -> None:
        """It may be another view of a listed event, or its continuation."""
        listed = [event for event in self._near(sighting) if event.id in self._listed]
        if not listed:
            self.add(sighting, is_unseen=True)
            return
        event = max(listed, key=lambda one: self._listed[one.id].last)
        other = self._listed[event.id]
        if sighting.last <= other.last:
            sighting = other
        elif sighting.first > other.first:
            sighting = self._joined(other, sighting)
        self._list(event, sighting, is_unseen=True)

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for name, (_, last, row) in sorted(self._listed.items(), key=lambda item: item[1].first):
            is_open = bool(last >= self._context.open_from)
            is_news = (is_open or bool(last > self._context.judged_until)) and not self._known[name].split_off
            rows.append(row | {"event_id": name, "open": is_open, "alert": is_news})
        return rows

    def _near(self, sighting: _Sighting) -> list[Known]:
        first, last, direction = (
            sighting.first - self._reach,
            sighting.last + self._reach,
            sighting.row["direction"],
        )
        return [
            e
            for e in self._known.values()
            if first <= e.last and last >= e.first and e.direction == direction
        ]

    def _list(self, event: Known, sighting: _Sighting, is_unseen: bool) -> None:
        self._listed[event.id] = sighting
        event.first, event.last = min(event.first, sighting.first), max(event.last, sighting.last)
        if is_unseen or event.evidence:
            event.evidence = self._context.evidence(sighting.first, sighting.last)

    def _new(self, sighting: _Sighting, split_off: bool) -> Known:
        """The id follows from where the event began, so overlapping runs and backfills agree on it."""
        direction = sighting.row["direction"]
        names = (formats.digest(self._context.unique_id, direction, sighting.first, n)[:16] for n in count())
        name = next(name for name in names if name not in self._known)
        self._known[name] = Known(name, direction, sighting.first, sighting.last, split_off)
        return self._known[name]

    def _joined(self, earlier: _Sighting, later: _Sighting) -> _Sighting:
        """One event, described by its stronger part."""
        row = dict(max(earlier.row, later.row, key=lambda part: part["score"]))
        place = self._context.positions
        shared = int(((place >= later.first) & (place <= earlier.last)).sum())
        row["rows"] = earlier.row["rows"] + max(later.row["rows"] - shared, 1)
        row["start"], row["end"] = earlier.row["start"], later.row["end"]
        if row["kind"] == "spike" and row["rows"] >= SUSTAINED_ROWS:
            row["kind"] = "sustained"
        return _Sighting(earlier.first, later.last, row)
