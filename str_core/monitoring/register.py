"""A live monitor's events, each with an id and a state that last while its rows are scored again."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple

import pandas as pd

from str_core.monitoring.events import Event, Sighting, events_table, strongest_first
from str_core.monitoring.journal import positions, stamps_at

MOST_EVENTS = 1000


class Entry(NamedTuple):
    event: Event
    """The event, with positions in place of its timestamps."""
    state: str
    """ "open", "resolved" or "withdrawn"."""
    mark: str = ""
    """What a user has called it: "incident" or "normal"."""


@dataclass
class Register:
    listed_from: float
    """Events that were over before this position belong to the history, and are not listed."""
    entries: dict[str, Entry] = field(default_factory=dict)

    def revise(self, sightings: Sequence[Sighting], first_row: float, final_until: float) -> None:
        """Update the entries from all the events found from `first_row` on.

        Rows up to `final_until` are final.

        An event keeps its id as long as it overlaps its earlier extent. A withdrawn id is never used again.
        """
        free = {
            name: entry
            for name, entry in self.entries.items()
            if entry.state != "withdrawn" and entry.event.end >= first_row
        }
        found = [(_with_positions(event), is_open) for event, is_open in sightings]
        for event, is_open in sorted(found, key=lambda pair: pair[0].start):
            name = next((name for name, entry in free.items() if _overlap(entry.event, event)), None)
            state = "open" if is_open else "resolved"
            if name is not None:
                known = free.pop(name)
                if known.event.start < first_row:
                    # Its first rows have been forgotten, so only its end can be brought up to date.
                    event = known.event._replace(end=event.end)
                self.entries[name] = known._replace(event=event, state=state)
            elif is_open or event.end >= self.listed_from:
                self.entries[self._new_id(event)] = Entry(event, state)
        for name, entry in free.items():
            self.entries[name] = entry._replace(
                state="withdrawn" if entry.event.end > final_until else "resolved"
            )
        forgotten = [name for name, entry in self.entries.items() if entry.event.end < first_row]
        for name in forgotten[: max(len(self.entries) - MOST_EVENTS, 0)]:
            del self.entries[name]

    def table(self, stamp_type: Any) -> pd.DataFrame:
        """Build the table of events, strongest first."""
        names = sorted(self.entries, key=lambda name: (*strongest_first(self.entries[name].event), name))
        entries = [self.entries[name] for name in names]
        stamps = list(stamps_at([place for entry in entries for place in entry.event[:3]], stamp_type))
        events = [Event._make([*stamps[3 * n : 3 * n + 3], *one.event[3:]]) for n, one in enumerate(entries)]
        added = {"event_id": names, "state": [entry.state for entry in entries]}
        return events_table(events, stamp_type).assign(
            **{name: pd.Index(texts, dtype="str") for name, texts in added.items()}
        )

    def _new_id(self, event: Event) -> str:
        """Derive an id from the event's start, so that monitors which saw the same rows agree on it."""
        texts = (f"{event.direction} {event.start!r} {number}" for number in count())
        names = (hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts)
        return next(name for name in names if name not in self.entries)


def _with_positions(event: Event) -> Event:
    return Event._make([*positions(pd.Index(list(event[:3]))).tolist(), *event[3:]])


def _overlap(one: Event, other: Event) -> bool:
    return one.direction == other.direction and one.start <= other.end and other.start <= one.end
