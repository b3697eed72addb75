"""Gives events identities that last from run to run.

Each fit draws an event's edges a little differently, so an event is recognised by where it lies: one that
overlaps or adjoins a known event of the same direction is that event. One that a revision of its
rows took away is withdrawn, and passes its id on to no other.
"""

import hashlib
from dataclasses import dataclass, fields
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.monitoring.events import SUSTAINED_ROWS
from str_pipeline.stages.stamps import as_instants, positions
from str_pipeline.storage import formats

ADJOINING_STEPS = 1.5

_EMPTY_TABLES: dict[tuple[Any, ...], pa.Table] = {}


@dataclass
class Known:
    """An event that some run has listed."""

    id: str
    direction: str
    first: float
    last: float
    evidence: str = ""  # For an event found in unseen rows, a hash of what it rested on.
    values: str = ""  # A hash of its rows' values when it was last listed.
    withdrawn: bool = False


@dataclass(frozen=True)
class Context:
    unique_id: str
    positions: np.ndarray
    values: np.ndarray
    settings: str
    open_from: float
    is_excerpt: bool = False
    """Whether the series has earlier rows too. They have not changed."""

    def reaches(self, position: float) -> bool:
        return not self.is_excerpt or position >= self.positions[0]

    def evidence(self, first: float, last: float) -> str:
        return self.hash_values(first, last, self.settings)

    def hash_values(self, first: float, last: float, prefix: str = "") -> str:
        inside = (self.positions >= first) & (self.positions <= last)
        return hashlib.sha256(prefix.encode() + self.values[inside].tobytes()).hexdigest()[:16]


def as_table(events: pd.DataFrame) -> pa.Table:
    if len(events):
        return _converted(events)
    # Most series have no event, and converting each column would be most of their cost.
    if (kind := (*events.columns, events["start"].dtype)) not in _EMPTY_TABLES:
        _EMPTY_TABLES[kind] = _converted(events)
    return _EMPTY_TABLES[kind]


def _converted(events: pd.DataFrame) -> pa.Table:
    columns = {}
    for name, cells in events.items():
        if name in ("start", "end", "peak"):
            columns[name] = pa.array(as_instants(cells))
        elif cells.dtype.kind in "fiub":
            columns[name] = pa.array(cells.to_numpy(), from_pandas=True)
        else:
            columns[name] = pa.array(cells.tolist(), pa.string(), from_pandas=True)
    return pa.table(columns)


def ends_of(events: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the events' starts, and of their ends."""
    return positions(events["start"].to_numpy()), positions(events["end"].to_numpy())


def track(
    context: Context,
    fitted: pa.Table,
    unseen: pa.Table | None,
    listed: pa.Table | None,
    history: bytes,
    ongoing: pa.Table | None = None,
) -> tuple[pa.Table, bytes]:
    """The series' events with `event_id`, `open` and `state`, and its new history.

    `fitted` are the events among the rows of the fit, `unseen` those that a fit found in rows it had not
    seen, and `listed` the result of the run before. A refit can bend towards an incident, so an event found
    in unseen rows stays listed until its rows or the monitoring settings change. `ongoing` are the
    events that the live monitor holds open. Without a monitor, `state` is empty.
    """
    listing = _Listing(context, history)
    of_fit, of_unseen, before = _sightings(fitted), _sightings(unseen), _sightings(listed)
    for sighting in before:
        if not any(map(sighting.overlaps, [*of_fit, *of_unseen])):
            listing.withdraw_if_revised(sighting)
    for sighting in of_fit:
        listing.add(sighting)
    for sighting in before:
        listing.retain(sighting)
    for sighting in of_unseen:
        listing.add_unseen(sighting)
    flags = [("open", pa.bool_()), ("state", pa.string())]
    rows = listing.rows(None if ongoing is None else _sightings(ongoing))
    table = pa.Table.from_pylist(rows, pa.schema([("event_id", pa.string()), *fitted.schema, *flags]))
    return table, listing.history()


class _Sighting(NamedTuple):
    """A row of an events table, and the positions of its ends."""

    first: float
    last: float
    row: dict[str, Any]

    def overlaps(self, other: "_Sighting") -> bool:
        is_same_side = self.row["direction"] == other.row["direction"]
        return is_same_side and self.first <= other.last and other.first <= self.last


def _sightings(table: pa.Table | None) -> list[_Sighting]:
    if table is None or not table.num_rows:
        return []
    firsts, lasts = (ends.tolist() for ends in ends_of(table))
    return sorted(map(_Sighting, firsts, lasts, table.to_pylist()), key=lambda sighting: sighting.first)


class _Listing:
    """This run's events by id. It updates the known events as it goes."""

    def __init__(self, context: Context, history: bytes) -> None:
        self._context = context
        known = formats.load_json(history, "The history of events")["events"] if history else []
        names = {field.name for field in fields(Known)}
        self._known = {
            event["id"]: Known(**{key: event[key] for key in event.keys() & names}) for event in known
        }
        self._listed: dict[str, _Sighting] = {}
        steps = np.diff(context.positions)
        self._step = float(np.median(steps)) if len(steps) else 0.0

    def history(self) -> bytes:
        return formats.dump_json({"events": list(map(vars, self._known.values()))}) if self._known else b""

    def add(self, sighting: _Sighting, *, is_unseen: bool = False) -> None:
        near = self._near(sighting)
        free = [event for event in near if event.id not in self._listed]
        self._list(free[0] if free else self._new(sighting), sighting, is_unseen)

    def withdraw_if_revised(self, sighting: _Sighting) -> None:
        event, span = self._known[sighting.row["event_id"]], (sighting.first, sighting.last)
        if not self._context.reaches(sighting.first):
            return
        if event.values:
            event.withdrawn = event.values != self._context.hash_values(*span)
        elif event.evidence:  # All that the first release kept.
            event.withdrawn = event.evidence != self._context.evidence(*span)

    def retain(self, sighting: _Sighting) -> None:
        event = self._known[sighting.row["event_id"]]
        is_upheld = bool(event.evidence)
        if self._context.reaches(sighting.first):
            is_upheld = event.evidence == self._context.evidence(sighting.first, sighting.last)
        if event.id in self._listed or not is_upheld:
            return
        if not any(other.id in self._listed for other in self._near(sighting)):
            self._listed[event.id] = sighting

    def add_unseen(self, sighting: _Sighting) -> None:
        """Add an event from rows after the fit. It may repeat a listed event, or continue one."""
        listed = [event for event in self._near(sighting) if event.id in self._listed]
        if not listed:
            self.add(sighting, is_unseen=True)
            return
        event = max(listed, key=lambda one: self._listed[one.id].last)
        other, kind = self._listed[event.id], sighting.row["kind"]
        if sighting.last <= other.last:
            sighting = other
        elif sighting.first > other.first:
            sighting = self._joined(other, sighting)
        if kind == "level_shift":  # Or its end would be taken for a return to normal.
            sighting = sighting._replace(row=sighting.row | {"kind": kind})
        self._list(event, sighting, is_unseen=True)

    def rows(self, ongoing: list[_Sighting] | None) -> list[dict[str, Any]]:
        rows = []
        for name, sighting in sorted(self._listed.items(), key=lambda item: item[1].first):
            _, last, row = sighting
            state = "" if ongoing is None else "open" if any(map(sighting.overlaps, ongoing)) else "resolved"
            is_open = bool(last >= self._context.open_from)
            rows.append(row | {"event_id": name, "open": is_open, "state": state})
        return rows

    def _near(self, sighting: _Sighting) -> list[Known]:
        reach = ADJOINING_STEPS * self._step
        first, last, direction = sighting.first - reach, sighting.last + reach, sighting.row["direction"]
        return [
            e
            for e in self._known.values()
            if first <= e.last and last >= e.first and e.direction == direction and not e.withdrawn
        ]

    def _list(self, event: Known, sighting: _Sighting, is_unseen: bool) -> None:
        self._listed[event.id] = sighting
        event.first, event.last = min(event.first, sighting.first), max(event.last, sighting.last)
        if not self._context.reaches(sighting.first):
            return
        event.values = self._context.hash_values(sighting.first, sighting.last)
        if is_unseen or event.evidence:
            event.evidence = self._context.evidence(sighting.first, sighting.last)

    def _new(self, sighting: _Sighting) -> Known:
        """Record a new event.

        Its id follows from its start, so overlapping runs and backfills agree on it.
        """
        direction = sighting.row["direction"]
        names = (formats.digest(self._context.unique_id, direction, sighting.first, n)[:16] for n in count())
        name = next(name for name in names if name not in self._known)
        self._known[name] = Known(name, direction, sighting.first, sighting.last)
        return self._known[name]

    def _joined(self, earlier: _Sighting, later: _Sighting) -> _Sighting:
        """Join two parts of one event. The stronger part supplies its description."""
        row = dict(max(earlier.row, later.row, key=lambda part: part["score"]))
        place = self._context.positions
        shared = int(((place >= later.first) & (place <= earlier.last)).sum())
        if not self._context.reaches(later.first):
            shared = max(round((earlier.last - later.first) / self._step) + 1, 0)
        row["rows"] = earlier.row["rows"] + max(later.row["rows"] - shared, 1)
        row["start"], row["end"] = earlier.row["start"], later.row["end"]
        if row["kind"] == "spike" and row["rows"] >= SUSTAINED_ROWS:
            row["kind"] = "sustained"
        return _Sighting(earlier.first, later.last, row)
