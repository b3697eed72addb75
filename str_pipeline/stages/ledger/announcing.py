"""Enters a run's events and notices into the ledger."""

import contextlib
import datetime
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from str_pipeline.alerting.ledger import Alert, Entry, Ledger
from str_pipeline.alerting.lifecycle import OPEN_STEPS, UNFINISHED, SeriesLedger, Sighting
from str_pipeline.spec.sections import Monitoring
from str_pipeline.stages import stamps
from str_pipeline.stages.ledger.breakdowns import stored_latest
from str_pipeline.stages.ledger.incidents import enter, list_related
from str_pipeline.stages.ledger.notices import notices
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.events import ends_of
from str_pipeline.stages.source.arrivals import Arrival
from str_pipeline.stages.tables.writing import EVENT_FLAGS
from str_pipeline.storage import formats
from str_pipeline.storage.state import State
from str_pipeline.storage.store import is_backfill

ENDED_EVENTS_KEPT = datetime.timedelta(days=30)


def foresee(run: Run) -> Ledger:
    """Return the ledger as `announce` will leave it. Until then it stays among the run's own files."""
    ledger = Ledger()
    if not is_backfill(run.id):
        with contextlib.suppress(formats.Damaged):  # `announce` will replace it, and say so.
            ledger = Ledger.read(run.store)
    began_as = formats.digest(ledger.to_plain())
    _advance(run, ledger)
    run.store.write_json(run.work(f"ledger-{began_as}.json"), ledger.to_plain())
    return ledger


def announce(run: Run) -> None:
    with Ledger.edit(run.store) as ledger:
        if run.store.folder.exists(foreseen := run.work(f"ledger-{formats.digest(ledger.to_plain())}.json")):
            vars(ledger).update(vars(Ledger.read(run.store, foreseen)))
        else:  # Someone has marked or muted an event meanwhile, or an alert was delivered.
            _advance(run, ledger)


def _advance(run: Run, ledger: Ledger) -> None:
    queued = len(ledger.waiting)
    _enter_events(run, ledger)
    for alert in ledger.waiting[queued:]:
        if arrival := run.arrivals.get(alert.unique_id):
            record = run.state.summaries.get(alert.unique_id)
            alert.latest, alert.latest_expected = arrival.value, record.last_expected if record else None
            if record and record.last_observed is not None:
                alert.latest = record.last_observed
    list_related(ledger.waiting[queued:], ledger.events or [])
    ledger.add_notices(list(notices(run)))
    ledger.waiting[queued:] = sorted(ledger.waiting[queued:], key=_urgency)


def is_news(run: Run, entry: Entry) -> bool:
    """Whether the event is open, lies in the series' recent rows, or has ended in this run."""
    # While the newest row is read unfinished, every run leaves one of these.
    if (entry.state, entry.held, entry.pages) == ("withdrawn", UNFINISHED, 0):
        return False
    arrival = run.arrivals.get(entry.unique_id)
    if entry.state == "open" or entry.changed_at == run.plan["time"]:
        return True
    return arrival is not None and not arrival.stale and _is_recent(run, arrival, entry.first, entry.last)


def _urgency(alert: Alert) -> tuple[bool, bool, float]:
    return not alert.pages, bool(alert.event), -(alert.event.get("score") or 0)


def _enter_events(run: Run, ledger: Ledger) -> None:
    now, entries = run.plan["time"], ledger.entries_by_series()

    def part_of(name: str) -> SeriesLedger:
        zone = record.zone if (record := run.state.summaries.get(name)) else ""
        return SeriesLedger(
            ledger, entries[name], run.keys_of(name), run.spec_of(name).alerts, run.id, now, zone
        )

    if ledger.events is None:
        announced = ledger.delivered.keys() | {alert.id for alert in ledger.waiting}
        for name, table in _event_tables(run.previous):
            for event, first, last in plain_events(
                name, table, run.previous_arrivals.get(name), open_steps=0
            ):
                if event["event_id"] in announced:
                    part_of(name).inherit(Sighting(event, first, last))
    front = max((arrival.last for arrival in run.arrivals.values()), default=math.inf)
    tables = (
        (name, table) for name, table in _event_tables(run.state) if table.num_rows or entries.get(name)
    )
    seen = {name: _sightings(run, name, table, front) for name, table in tables}
    enter(run, seen, part_of, partial(stored_latest, run), ledger.events or [])
    for name in list(entries):
        part = part_of(name)
        if name not in run.arrivals and name not in run.state.summaries:
            for entry in [entry for entry in part.entries if entry.state == "open"]:
                part.withdraw(entry, "abandoned")
        part.remind()

    def is_kept(entry: Entry) -> bool:
        arrival = run.arrivals.get(entry.unique_id)
        is_recent = arrival is not None and _is_recent(run, arrival, entry.first, entry.last)
        is_fresh = now - entry.changed_at <= ENDED_EVENTS_KEPT.total_seconds()
        return entry.state == "open" or is_fresh or is_recent or bool(entry.mark)

    ledger.events = [entry for series in entries.values() for entry in series if is_kept(entry)]
    ledger.mutes = {pattern: end for pattern, end in ledger.mutes.items() if end > now}


def _event_tables(state: State) -> Iterator[tuple[str, pa.Table]]:
    return ((name, formats.from_stream(cell)) for name, cell in state.cells("events"))


def plain_events(
    name: str, table: pa.Table, arrival: Arrival | None = None, open_steps: float = OPEN_STEPS
) -> Iterator[tuple[dict[str, Any], float, float]]:
    """Give each event as plain data, with the positions of its start and its end."""
    if not table.num_rows:
        return
    firsts, lasts = (ends.tolist() for ends in ends_of(table))
    for row, first, last in zip(table.to_pylist(), firsts, lasts, strict=True):
        event = {column: _plain(cell) for column, cell in row.items() if column not in EVENT_FLAGS}
        # Earlier formats stored no state for a series without a monitor, and kept its event open this long.
        is_open = arrival is not None and last >= arrival.last - open_steps * arrival.step
        state = row.get("state") or ("open" if is_open else "resolved")
        yield {"unique_id": name} | event | {"state": state}, first, last


def _sightings(run: Run, name: str, table: pa.Table, front: float) -> list[Sighting]:
    """List a series' events for the ledger. `front` is the position of the source's newest value."""
    arrival, before = run.arrivals[name], run.previous_arrivals.get(name)
    spec = run.spec_of(name)
    judged_until = (before or arrival).last
    # Empty rows after every value in the source are placeholders, unless they came in place of new values.
    present = run.plan["present"]
    has_stalled = before is not None and arrival.last == before.last and arrival.end > before.end
    sightings = []
    for event, first, last in plain_events(name, table, arrival):
        held = ""
        if is_declared(spec.monitoring, event):
            held = "in a declared incident"
        elif first > front and not (has_stalled and (present is None or last < present)):
            held = "empty rows for the future"
        elif arrival.is_unsettled and first >= arrival.last and event["kind"] != "missing":
            held = UNFINISHED
        is_recent = event["state"] == "open" or last > judged_until or _is_recent(run, arrival, first, last)
        sightings.append(Sighting(event, first, last, is_recent, held))
    return sightings


def _is_recent(run: Run, arrival: Arrival, first: float, last: float) -> bool:
    """Whether an event lies at the series' last value, or where rows are still being added before a gap."""
    open_for = run.spec_of(arrival.unique_id).monitoring.open_for.total_seconds()
    span = 0 if run.plan["present"] is None else open_for
    return last + span >= arrival.last or first <= arrival.steady_until <= last + span


def is_declared(monitoring: Monitoring, event: dict[str, Any]) -> bool:
    """Whether the event lies within a window of `monitoring.incidents`. One that outlasts it pages."""
    windows = (one for one in monitoring.incidents if one.series in (None, event["unique_id"]))
    return any(stamps.lies_within(event["start"], event["end"], one.start, one.end) for one in windows)


def _plain(cell: Any) -> Any:
    if pd.isna(cell) or cell in (math.inf, -math.inf):
        return None
    return cell.isoformat() if isinstance(cell, datetime.datetime) else cell
