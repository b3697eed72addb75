"""The ledger: a pipeline's events, what people have been told of them, and the alerts still to be sent.

Events and waiting alerts are in one file, so that an event's change and its alert are stored in one step.
"""

import contextlib
import datetime
import uuid
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from str_pipeline.base.output_names import DAMAGED_LEDGER_FILE, LEDGER_FILE
from str_pipeline.storage import formats
from str_pipeline.storage.store import Store

DAMAGE_NOTICE = (
    f"{LEDGER_FILE} was damaged, and is kept as {DAMAGED_LEDGER_FILE}. Open events are announced again. "
    "Mutes, marks and alerts that were waiting are lost."
)
# The file is written several times in each run, so it must not grow for ever.
MOST_DELIVERIES_KEPT = 20_000
PAGING_CHANGES = ("opened", "worse")
ENDING_CHANGES = ("ended", "abandoned")

Event = dict[str, Any]
"""A row of the anomaly table as plain data, with its `state`."""
Breakdown = dict[str, Any]
"""Where a total's departure came from: `metric`, `scope`, `observed`, `expected`, `is_rest_normal`, the
numbers of `parts` and `rows`, and `causes`. Each has `slice`, `kind`, `share`, `observed` and `expected`."""
Labels = dict[str, str]


@dataclass
class Alert:
    """A message to be sent. It reports a change of an event, or else it is a notice and has only `text`.

    Attributes:
        change: "opened", "worse", "reminder", "ended", or "abandoned" if its series was forgotten.
        keys: The key columns of its series. With `unique_id`, they decide where it goes.
        run: The run that found it. Only the alerts of one run are grouped.
        page: How often the event has paged, this time included.
        earlier: The event as it was at the page before.
        latest, latest_expected: The series' newest value, and what was expected of it.
        zone: The time zone in which its times are told.
        breakdown, related: For an event of a total: where it came from, and the events that are part of it.
        sent_to: The destinations that have accepted it, or for which it was given up.
        refusals: For each destination, the number of runs in which it refused this alert.
    """

    id: str
    text: str = ""
    event: Event = field(default_factory=dict)
    change: str = "opened"
    unique_id: str = ""
    keys: dict[str, str] = field(default_factory=dict)
    run: str = ""
    page: int = 1
    earlier: Event = field(default_factory=dict)
    latest: float | None = None
    latest_expected: float | None = None
    zone: str = ""
    breakdown: Breakdown = field(default_factory=dict)
    related: list[Event] = field(default_factory=list)
    sent_to: list[str] = field(default_factory=list)
    refusals: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.unique_id = self.event.get("unique_id", self.unique_id)

    @property
    def incident(self) -> dict[str, Any]:
        """What programs get beside the event of a total."""
        return {"causes": self.breakdown["causes"], "related": self.related} if self.breakdown else {}

    @property
    def subject(self) -> tuple[str, str]:
        """Its series, and the id of its event or else its own."""
        return self.unique_id, self.event.get("event_id", self.id)

    @property
    def pages(self) -> bool:
        return bool(self.event) and self.change in PAGING_CHANGES

    @property
    def ends(self) -> bool:
        """Whether the event is over. One that was over when it was found pages and ends in one alert."""
        return self.event.get("state", "open") != "open"


@dataclass
class Entry:
    """An event in the ledger. Times are seconds since 1970, on the clock of the runs.

    Attributes:
        first, last: The positions of its first and last rows on the series' time axis.
        listed_as: Its id in the anomaly table. That differs from its own only in state of release 0.2.
        paged: The event as it was when it last paged; empty if it never did.
        held: Why it has not paged.
        mark: "incident" or "normal", if a user has said so.
        labels: Those under which each page was posted to Alertmanager. None for an event of release 0.2.
        breakdown: For a total's event: as it was at the last page, or as it is now if there was none.
        under: The id of the event that this one is part of, if any.
    """

    event: Event
    keys: dict[str, str]
    first: float
    last: float
    listed_as: str
    changed_at: float
    paged: Event = field(default_factory=dict)
    pages: int = 0
    alerts: int = 0
    told_at: float = 0.0
    held: str = ""
    acknowledged: bool = False
    muted_until: float = 0.0
    mark: str = ""
    labels: dict[str, Labels] | None = None
    zone: str = ""
    breakdown: Breakdown = field(default_factory=dict)
    under: str = ""

    @property
    def id(self) -> str:
        return self.event["event_id"]

    @property
    def unique_id(self) -> str:
        return self.event["unique_id"]

    @property
    def state(self) -> str:
        return self.event["state"]


@dataclass
class Ledger:
    """The content of the ledger's file.

    `delivered` has the time at which each of the latest first pages and notices was sent. `events` is None
    in a file of the first release. `mutes` maps each pattern of series to the time at which its mute ends.
    """

    waiting: list[Alert] = field(default_factory=list)
    delivered: dict[str, str] = field(default_factory=dict)
    refused: list[Alert] = field(default_factory=list)
    events: list[Entry] | None = None
    mutes: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.delivered = dict(sorted(self.delivered.items(), key=lambda pair: pair[1]))

    @classmethod
    def read(cls, store: Store, name: str = LEDGER_FILE) -> "Ledger":
        try:
            plain = store.read_json(name)
        except FileNotFoundError:
            return cls()
        try:
            events = plain.get("events")
            return cls(
                waiting=[Alert(**alert) for alert in plain["waiting"]],
                delivered=plain["delivered"],
                refused=[Alert(**alert) for alert in plain.get("refused", [])],
                events=None if events is None else [Entry(**entry) for entry in events],
                mutes=plain.get("mutes", {}),
            )
        except (AttributeError, KeyError, TypeError):
            raise formats.Damaged.at(store.folder.address(name)) from None

    @classmethod
    @contextlib.contextmanager
    def edit(cls, store: Store) -> Iterator["Ledger"]:
        """Lock and yield the ledger, and then store it unless the block raises.

        A damaged ledger is set aside and replaced, since it would otherwise stop all alerts.
        """
        with store.folder.lock("alerts"):
            try:
                ledger = cls.read(store)
            except formats.Damaged:
                store.folder.write(DAMAGED_LEDGER_FILE, store.folder.read(LEDGER_FILE))
                ledger = cls(waiting=[Alert(f"damaged-{uuid.uuid4().hex}", DAMAGE_NOTICE)])
            yield ledger
            store.write_json(LEDGER_FILE, ledger.to_plain())

    def entries_by_series(self) -> dict[str, list[Entry]]:
        entries = defaultdict(list)
        for entry in self.events or []:
            entries[entry.unique_id].append(entry)
        return entries

    def share_marks(self) -> None:
        """Give an incident's mark to the events under it that have neither paged nor been marked."""
        marks = {entry.id: entry.mark for entry in self.events or []}
        for entry in self.events or []:
            if not (entry.mark or entry.pages):
                entry.mark = marks.get(entry.under, "")

    def add_notices(self, notices: list[Alert]) -> None:
        """Queue the notices, except for those whose id is already waiting, delivered or refused."""
        known = self.delivered.keys() | {alert.id for alert in (*self.waiting, *self.refused)}
        self.waiting += [notice for notice in notices if notice.id not in known]

    def add_change(self, entry: Entry, change: str, run: str, now: float) -> None:
        earlier = entry.paged if change == "worse" else {}
        if change in PAGING_CHANGES:
            entry.paged, entry.pages, entry.held, entry.acknowledged = entry.event, entry.pages + 1, "", False
        name = formats.digest(entry.unique_id, entry.id, entry.alerts) if entry.alerts else entry.id
        entry.alerts, entry.told_at = entry.alerts + 1, now
        alert = Alert(
            id=name,
            event=entry.event,
            change=change,
            keys=entry.keys,
            run=run,
            page=entry.pages,
            earlier=earlier,
            zone=entry.zone,
            breakdown=entry.breakdown,
        )
        self.waiting.append(alert)

    def muted_until(self, entry: Entry) -> float:
        return max(entry.muted_until, self.series_muted_until(entry.unique_id))

    def series_muted_until(self, name: str) -> float:
        return max((end for pattern, end in self.mutes.items() if fnmatchcase(name, pattern)), default=0.0)

    def note_delivery(self, alert: Alert) -> None:
        if alert.change == "opened":
            self.delivered.pop(alert.id, None)  # The oldest stays first.
            self.delivered[alert.id] = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        if len(self.delivered) > MOST_DELIVERIES_KEPT:
            del self.delivered[next(iter(self.delivered))]

    def to_plain(self) -> dict[str, Any]:
        return vars(self) | {
            "waiting": list(map(vars, self.waiting)),
            "refused": list(map(vars, self.refused)),
            "events": None if self.events is None else list(map(vars, self.events)),
        }
