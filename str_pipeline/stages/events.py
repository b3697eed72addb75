"""Gives events identities that last from run to run.

Each fit draws an event's edges a little differently, so an event is recognised by where it lies: one that
overlaps or adjoins a known event of the same direction is that event.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline import formats
from str_pipeline.stages.stamps import as_instants, positions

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
    known = [Known(**event) for event in formats.load_json(history, "history")["events"]] if history else []
    reach = (
        ADJOINING_STEPS * float(np.median(np.diff(context.positions))) if len(context.positions) > 1 else 0.0
    )
    rows: dict[str, tuple[Known, float, float, dict]] = {}

    for table, is_unseen in ((fitted, False), (unseen, True)):
        for row, first, last in _spans(table):
            near = [
                event
                for event in known
                if event.direction == row["direction"]
                and first <= event.last + reach
                and last >= event.first - reach
            ]
            taken = [event for event in near if event.id in rows]
            if is_unseen and taken:  # Another view of a listed event, or its continuation.
                event, start, end, other = rows[taken[0].id]
                if first > end:
                    row = _joined(other, row)
                    rows[event.id] = event, start, last, row
            else:
                free = [event for event in near if event.id not in rows]
                event = free[0] if free else _new(context, row["direction"], first, last, bool(taken), known)
                rows[event.id] = event, first, last, row
            event.first, event.last = min(event.first, first), max(event.last, last)
            if is_unseen or event.evidence:
                event.evidence = context.evidence(*rows[event.id][1:3])

    by_id = {event.id: event for event in known}
    for row, first, last in _spans(listed):
        event = by_id[row["event_id"]]
        absorbed = any(
            e.direction == event.direction and a <= last and b >= first for e, a, b, _ in rows.values()
        )
        if event.id not in rows and not absorbed and event.evidence == context.evidence(first, last):
            rows[event.id] = event, first, last, row

    result = []
    for event, _, last, row in sorted(rows.values(), key=lambda entry: entry[1]):
        is_open = bool(last >= context.open_from)
        alert = (is_open or bool(last > context.judged_until)) and not event.split_off
        result.append(row | {"event_id": event.id, "open": is_open, "alert": alert})
    schema = pa.schema(
        [("event_id", pa.string()), *fitted.schema, ("open", pa.bool_()), ("alert", pa.bool_())]
    )
    history = formats.dump_json({"events": [vars(event) for event in known]}) if known else b""
    return pa.Table.from_pylist(result, schema), history


def _spans(table: pa.Table | None) -> list[tuple[dict, float, float]]:
    if table is None or not table.num_rows:
        return []
    firsts, lasts = (positions(table[name].to_pandas()).tolist() for name in ("start", "end"))
    return sorted(zip(table.to_pylist(), firsts, lasts, strict=True), key=lambda span: span[1])


def _joined(earlier: dict, later: dict) -> dict:
    """One event across the end of the fit, described by its stronger part."""
    stronger = max(earlier, later, key=lambda row: row["score"] or 0)
    kind = "sustained" if stronger["kind"] == "spike" else stronger["kind"]
    return stronger | {
        "start": earlier["start"],
        "end": later["end"],
        "rows": earlier["rows"] + later["rows"],
        "kind": kind,
    }


def _new(
    context: Context, direction: str, first: float, last: float, split_off: bool, known: list[Known]
) -> Known:
    """The id follows from where the event began, so overlapping runs and backfills agree on it."""
    taken = {event.id for event in known}
    candidates = (formats.digest(context.unique_id, direction, first, n)[:16] for n in range(len(taken) + 1))
    known.append(
        Known(next(name for name in candidates if name not in taken), direction, first, last, split_off)
    )
    return known[-1]
