"""A series' events, each with an id and a state that last while its rows are scored again.

This is the one place where an event is recognised: it keeps its id as long as it overlaps its earlier extent
on the same side. A withdrawn id is never used again.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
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
    is_recalled: bool = False
    """Whether it belongs to the history, so that the monitor's own scores say nothing of it."""


@dataclass
class Register:
    listed_from: float
    """The monitor lists no event that was over before this position."""
    entries: dict[str, Entry] = field(default_factory=dict)
    series: str = ""
    """A pipeline's name for the series. It goes into the ids, and such a register forgets nothing."""

    def revise(self, sightings: Sequence[Sighting], first_row: float, final_until: float) -> None:
        """Update the entries from all the events since `first_row`. Rows up to `final_until` are final."""
        free = {name: entry for name, entry in self.listed() if entry.event.end >= first_row}
        found = [(with_positions(event), is_open) for event, is_open in sightings]
        for event, is_open in sorted(found, key=lambda pair: pair[0].start):
            is_news, state = is_open or event.end >= self.listed_from, "open" if is_open else "resolved"
            same = [name for name, known in free.items() if _overlap(known.event, event)]
            if name := next((name for name in same if is_news or not free[name].is_recalled), None):
                known = free.pop(name)
                if known.event.start < first_row:
                    event = _continued(known.event, event)
                self.entries[name] = Entry(event, state, known.mark)
            elif is_news:
                self.entries[self._new_id(event)] = Entry(event, state)
        for name, entry in free.items():
            if not entry.is_recalled:
                state = "withdrawn" if entry.event.end > final_until else "resolved"
                self.entries[name] = entry._replace(state=state)
        forgotten = [name for name, entry in self.entries.items() if entry.event.end < first_row]
        excess = 0 if self.series else max(len(self.entries) - MOST_EVENTS, 0)
        for name in forgotten[:excess]:
            del self.entries[name]

    def restart(self, listed_from: float) -> None:
        """Prepare for another monitor, whose history has the events so far."""
        self.listed_from = listed_from
        self.entries |= {name: entry._replace(is_recalled=True) for name, entry in self.listed()}

    def recall(self, events: Iterable[Event], is_gone: Callable[[Event], bool]) -> None:
        """List the history's events, as found with hindsight, unless the monitor has its own view of them.

        An earlier one that is not among them is withdrawn if it was open or `is_gone`, and otherwise stays.
        """
        free = {name: entry for name, entry in self.listed() if entry.is_recalled}
        own = [entry.event for _, entry in self.listed() if not entry.is_recalled]
        for event in sorted(map(with_positions, events), key=lambda event: event.start):
            if not any(_overlap(event, other) for other in own):
                name = next((name for name, known in free.items() if _overlap(known.event, event)), None)
                mark = free.pop(name).mark if name else ""
                self.entries[name or self._new_id(event)] = Entry(event, "resolved", mark, is_recalled=True)
        for name, entry in free.items():
            if entry.state == "open" or is_gone(entry.event):
                self.entries[name] = entry._replace(state="withdrawn")

    def copy(self) -> "Register":
        return replace(self, entries=dict(self.entries))

    def table(self, stamp_type: Any) -> pd.DataFrame:
        """Build the table of events, strongest first."""
        names = sorted(self.entries, key=lambda name: (*strongest_first(self.entries[name].event), name))
        entries = [self.entries[name] for name in names]
        stamps = stamps_at([place for entry in entries for place in entry.event[:3]], stamp_type)
        events = [Event._make([*stamps[3 * n : 3 * n + 3], *one.event[3:]]) for n, one in enumerate(entries)]
        ids, states = pd.Index(names, dtype="str"), pd.Index([one.state for one in entries], dtype="str")
        return events_table(events, stamps.dtype).assign(event_id=ids, state=states)

    def to_plain(self) -> dict[str, Any]:
        entries = {name: one._asdict() | {"event": one.event._asdict()} for name, one in self.entries.items()}
        return vars(self) | {"entries": entries}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Register":
        entries = {
            name: Entry(**one | {"event": Event(**one["event"])}) for name, one in plain["entries"].items()
        }
        return cls(plain["listed_from"], entries, plain.get("series", ""))

    def listed(self) -> list[tuple[str, Entry]]:
        return [(name, entry) for name, entry in self.entries.items() if entry.state != "withdrawn"]

    def _new_id(self, event: Event) -> str:
        """Derive an id from the event's start, so that monitors which saw the same rows agree on it."""
        texts = (f"{self.series}{event.direction} {event.start!r} {number}" for number in count())
        names = (hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16] for text in texts)
        return next(name for name in names if name not in self.entries)


def with_positions(event: Event) -> Event:
    return Event._make([*positions(pd.Index(list(event[:3]))).tolist(), *event[3:]])


def _continued(known: Event, latest: Event) -> Event:
    """An event whose first rows have been forgotten, brought up to date by its `latest` ones."""
    worst = max(known, latest, key=lambda event: abs(event.observed - event.expected))
    rows, score = max(known.rows, latest.rows), max(known.score, latest.score)
    kind = latest.kind if latest.kind == "level_shift" else known.kind
    return worst._replace(
        start=known.start, end=latest.end, kind=kind, rows=rows, score=score, test=known.test
    )


def _overlap(one: Event, other: Event) -> bool:
    return one.direction == other.direction and one.start <= other.end and other.start <= one.end
