"""A series' events as tables, and the register that gives them their ids from run to run."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from str_core.monitoring import journal
from str_core.monitoring.events import Event, Sighting
from str_core.monitoring.register import Entry, Register, with_positions
from str_pipeline.stages.series.task import Task
from str_pipeline.stages.stamps import is_calendar, positions
from str_pipeline.storage import formats

_TYPES = {str: pa.string(), float: pa.float64(), int: pa.int64()}


def listed(register: Register, stamp_type: Any, recent_from: float) -> pa.Table:
    """The events that were not withdrawn, in order of time. `open` marks those that are open or recent."""
    entries = sorted(register.listed(), key=lambda pair: (pair[1].event.start, -pair[1].event.score, pair[0]))
    return _table(entries, stamp_type, recent_from) if entries else _empty_table(stamp_type)


def _table(entries: list[tuple[str, Entry]], stamp_type: Any, recent_from: float) -> pa.Table:
    found, states = [entry.event for _, entry in entries], [entry.state for _, entry in entries]
    stamps = journal.stamps_at(np.array([event[:3] for event in found]).T.ravel(), stamp_type)
    times, count = pa.array(stamps), len(found)
    columns = {"event_id": pa.array([name for name, _ in entries], pa.string())}
    for place, (name, kind) in enumerate(Event.__annotations__.items()):
        cells = [event[place] for event in found]
        columns[name] = (
            times.slice(place * count, count)
            if kind is Any
            else pa.array(cells, _TYPES[kind], from_pandas=True)
        )
    is_news = (positions(stamps)[count : 2 * count] >= recent_from) | np.isin(states, "open")
    return pa.table(columns | {"open": is_news, "state": pa.array(states, pa.string())})


@cache
def _empty_table(stamp_type: Any) -> pa.Table:
    """Most series have no event, and converting each column would be much of their cost."""
    return _table([], stamp_type, 0.0)


def recent_from(task: Task) -> float:
    return task.job.last - is_calendar(task.stamps) * task.settings.monitoring.open_for.total_seconds()


def fields(register: Register, found: pa.Table) -> dict[str, Any]:
    return {
        "open_events": sum(found["open"].to_pylist()),
        "top_score": max(filter(None, found["score"].to_pylist()), default=0.0),
        "events": formats.to_stream(found),
        "known_events": formats.dump_json({"register": register.to_plain()}) if register.entries else b"",
        "hindsight": b"",
    }


def ends_of(events: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the events' starts, and of their ends."""
    return positions(events["start"].to_numpy()), positions(events["end"].to_numpy())


def was_revised(task: Task) -> Callable[[Event], bool]:
    """A test of whether the worst row of a register's event has changed, or a gap has been filled."""
    values = dict(zip(journal.positions(task.stamps).tolist(), task.y.tolist(), strict=True))
    first = min(values)

    def test(event: Event) -> bool:
        value = values.get(event.peak, np.nan)
        return bool(
            event.peak < first or not np.isnan(value) if event.kind == "missing" else value != event.observed
        )

    return test


def without_monitor(task: Task, found: list[Event]) -> Register:
    """The register with a fit's events. One is open if it reaches the last value."""
    register, last = stored_register(task), task.stamps[~np.isnan(task.y)][-1]
    register.listed_from = -np.inf
    register.revise([Sighting(event, event.end >= last) for event in found], -np.inf, -np.inf)
    return register


def stored_register(task: Task) -> Register:
    """The register of the run before. If it is lost, the events that people were told of stand in."""
    record = task.before
    if not record.known_events:
        entries, unit = {}, 1e6 if is_calendar(task.stamps) else 1
        for entry in task.told:
            first, last = (np.array([entry.first, entry.last]) * unit).round(6).tolist()
            event = _event(entry.event)._replace(start=first, end=last, peak=first)
            entries[entry.listed_as] = Entry(event, entry.state, entry.mark, is_recalled=True)
        return Register(0.0, entries, record.unique_id)
    known = formats.load_json(record.known_events, "The history of events")
    if "register" in known:
        return Register.from_plain(known["register"])
    return Register(0.0, dict(_earlier_entries(task, known["events"])), record.unique_id)


def _earlier_entries(task: Task, known: list[dict[str, Any]]) -> Iterable[tuple[str, Entry]]:
    """Formats 1 and 2 kept the ids that had been used, and left the rest to the table of events."""
    for one in known:
        yield one["id"], Entry(Event(0.0, 0.0, 0.0, one["direction"], 0.0, "spike", 0), "withdrawn")
    if (record := task.before).events:
        table, at = formats.from_stream(record.events), task.at
        for row, last in zip(table.to_pylist(), ends_of(table)[1], strict=True):
            # Without a monitor, an event was open until two rows had followed it.
            state = row.get("state") or (
                "open" if np.count_nonzero((at > last) & (at <= record.last)) < 2 else "resolved"
            )
            yield row["event_id"], Entry(with_positions(_event(row)), state, is_recalled=True)


def _event(row: Any) -> Event:
    return Event(**{name: row[name] for name in Event._fields if row.get(name) is not None})
