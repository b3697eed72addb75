"""A series' events as tables, and the register that gives them their ids from run to run."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.monitoring import journal
from str_core.monitoring.events import Event, Sighting
from str_core.monitoring.register import Entry, Register, with_positions
from str_pipeline.alerting import ledger
from str_pipeline.stages.stamps import as_instants, is_calendar, positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

_EMPTY_TABLES: dict[tuple[Any, ...], pa.Table] = {}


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


def each_event(events: pd.DataFrame) -> list[Event]:
    return [_event(row) for row in events.to_dict("records")] if len(events) else []


def listed(register: Register, stamp_type: Any, recent_from: float) -> pa.Table:
    """The events that were not withdrawn, in order of time. `open` marks those that are open or recent."""
    events = register.table(stamp_type)
    if len(events):
        events = events[events["state"] != "withdrawn"].sort_values("start", kind="stable")
    table = as_table(events).select(["event_id", *Event._fields, "state"])
    is_news = (ends_of(table)[1] >= recent_from) | (events["state"] == "open").to_numpy()
    return table.add_column(table.num_columns - 1, "open", pa.array(is_news, pa.bool_()))


def was_revised(rows: pd.DataFrame) -> Callable[[Event], bool]:
    """A test of whether the worst row of a register's event has changed, or a gap has been filled."""
    values = dict(
        zip(journal.positions(pd.Index(rows["ds"])).tolist(), rows["y"].to_numpy(float).tolist(), strict=True)
    )
    first = min(values)

    def test(event: Event) -> bool:
        value = values.get(event.peak, np.nan)
        return bool(
            event.peak < first or not np.isnan(value) if event.kind == "missing" else value != event.observed
        )

    return test


def without_monitor(register: Register, found: list[pd.DataFrame], rows: pd.DataFrame) -> Register:
    """The register with a fit's events. One is open if it reaches the last value."""
    last, register.listed_from = rows["ds"][rows["y"].notna()].iloc[-1], -np.inf
    sightings = [Sighting(event, event.end >= last) for events in found for event in each_event(events)]
    register.revise(sightings, -np.inf, -np.inf)
    return register


def saved(register: Register) -> bytes:
    return formats.dump_json({"register": register.to_plain()}) if register.entries else b""


def stored_register(record: Record, rows: pd.DataFrame, told: Sequence[ledger.Entry]) -> Register:
    """The register of the run before. If it is lost, the events that people were `told` of stand in."""
    if not record.known_events:
        entries = {}
        for entry in told:
            first, last = (
                (np.array([entry.first, entry.last]) * (1e6 if is_calendar(rows["ds"]) else 1))
                .round(6)
                .tolist()
            )
            event = _event(entry.event)._replace(start=first, end=last, peak=first)
            entries[entry.listed_as] = Entry(event, entry.state, entry.mark, is_recalled=True)
        return Register(0.0, entries, record.unique_id)
    known = formats.load_json(record.known_events, "The history of events")
    if "register" in known:
        return Register.from_plain(known["register"])
    return Register(0.0, dict(_earlier_entries(record, known["events"], rows)), record.unique_id)


def _earlier_entries(
    record: Record, known: list[dict[str, Any]], rows: pd.DataFrame
) -> Iterable[tuple[str, Entry]]:
    """Formats 1 and 2 kept the ids that had been used, and left the rest to the table of events."""
    for one in known:
        yield one["id"], Entry(Event(0.0, 0.0, 0.0, one["direction"], 0.0, "spike", 0), "withdrawn")
    if record.events:
        table, at = formats.from_stream(record.events), positions(rows["ds"])
        for row, last in zip(table.to_pylist(), ends_of(table)[1], strict=True):
            # Without a monitor, an event was open until two rows had followed it.
            state = row.get("state") or (
                "open" if np.count_nonzero((at > last) & (at <= record.last)) < 2 else "resolved"
            )
            yield row["event_id"], Entry(with_positions(_event(row)), state, is_recalled=True)


def _event(row: Any) -> Event:
    return Event(**{name: row[name] for name in Event._fields if row.get(name) is not None})
