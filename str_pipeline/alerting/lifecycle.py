"""Brings the ledger up to date with a series' events, and decides which changes people are told of."""

from dataclasses import dataclass, field

from str_pipeline.alerting.ledger import Breakdown, Entry, Event, Ledger
from str_pipeline.spec.alerts import Alerts

WORSE_BY_FACTOR = 2.0
WORSE_BY_SHARE_LOST = 0.2
# A daily run that starts a minute early must not put off a daily reminder by a day.
REMINDER_LEEWAY = 0.95
# In a table without states, an event is open until two ordinary rows have followed it.
OPEN_STEPS = 1.5
UNFINISHED = "the newest row is unfinished"
NO_DESTINATION = "no destination"


@dataclass(frozen=True)
class Sighting:
    """An event as this run lists it.

    Attributes:
        first, last: The positions of its ends.
        is_recent: Whether it lies in new or recent rows, and not in the history.
        held: Why it must not page, if so.
        breakdown, under: As in the ledger's entries.
    """

    event: Event
    first: float
    last: float
    is_recent: bool = True
    held: str = ""
    breakdown: Breakdown = field(default_factory=dict)
    under: str = ""


def is_much_worse(now: Event, before: Event) -> bool:
    """Whether the deviation has doubled or a further fifth of the expected value is lost, beyond noise.

    Deviations count as shares of the expected value where they can, so that an outage that began at night
    does not page again as the day's traffic fails to come.
    """
    if now["direction"] != before["direction"] or None in (now["observed"], before["observed"]):
        return False
    is_relative = all(
        e["expected"] > 0 and min(e["observed"], e["expected_lower"] or 0) >= 0 for e in (now, before)
    )
    unit, earlier_unit = (event["expected"] if is_relative else 1.0 for event in (now, before))
    size = abs(now["observed"] - now["expected"]) / unit
    earlier = abs(before["observed"] - before["expected"]) / earlier_unit
    bound = now["expected_lower" if now["direction"] == "down" else "expected_upper"]
    is_noise = bound is not None and size - earlier <= abs(bound - now["expected"]) / unit
    if is_noise and now["observed"] != 0:
        return False
    is_fall = is_relative and now["direction"] == "down"
    return size >= WORSE_BY_FACTOR * earlier or (is_fall and size - earlier >= WORSE_BY_SHARE_LOST)


@dataclass
class SeriesLedger:
    """One series' part of the ledger during a run. Without `settings`, events are recorded but not sent."""

    ledger: Ledger
    entries: list[Entry]
    keys: dict[str, str]
    settings: Alerts | None
    run: str
    now: float
    zone: str = ""

    def advance(self, sightings: list[Sighting]) -> None:
        by_id, pairs = {entry.listed_as: entry for entry in self.entries}, []
        for sighting in sightings:
            if entry := by_id.pop(sighting.event["event_id"], None) or self._new_entry(sighting):
                pairs.append((entry, sighting))
        # Endings come first, since an unfinished row is compared with the one that was just withdrawn.
        for entry in by_id.values():
            if entry.state == "open":
                self.withdraw(entry)
        for entry, sighting in pairs:
            self._update(entry, sighting)

    def inherit(self, sighting: Sighting) -> None:
        """Record an event that was announced before it was in the ledger."""
        entry = self._add(sighting)
        entry.paged, entry.pages, entry.alerts, entry.told_at = entry.event, 1, 1, self.now

    def withdraw(self, entry: Entry, change: str = "ended") -> None:
        entry.event, entry.changed_at = entry.event | {"state": "withdrawn"}, self.now
        if entry.pages:
            self._tell(entry, change)

    def remind(self) -> None:
        if self.settings is None or self.settings.remind_every is None:
            return
        for entry in self.entries:
            silence = self.now - entry.told_at
            is_due = silence > 0 and silence >= REMINDER_LEEWAY * self.settings.remind_every.total_seconds()
            is_wanted = not (entry.acknowledged or entry.held or self._why_silent(entry))
            if entry.state == "open" and entry.pages and is_due and is_wanted:
                self._tell(entry, "reminder")

    def _new_entry(self, sighting: Sighting) -> Entry | None:
        """Return the entry for an id that is new to the ledger, or None if there is nothing to announce."""
        if not sighting.is_recent:
            return None
        if sighting.event["event_id"] in self.ledger.delivered:
            self.inherit(sighting)
            return None
        return self._add(sighting)

    def _add(self, sighting: Sighting) -> Entry:
        event = sighting.event
        entry = Entry(event, self.keys, sighting.first, sighting.last, event["event_id"], self.now, labels={})
        self.entries.append(entry)
        return entry

    def _update(self, entry: Entry, sighting: Sighting) -> None:
        was, state = entry.state, sighting.event["state"]
        # A lasting shift has been reported once, unless the monitor holds it open again.
        has_grown = sighting.last > entry.last and (state == "open" or entry.event["kind"] != "level_shift")
        is_back = was == "withdrawn" or (was == "resolved" and has_grown)
        if was == "resolved" and entry.pages and not is_back:
            state = "resolved"
        if state != was or has_grown:
            entry.changed_at = self.now
        entry.event = sighting.event | {"event_id": entry.id, "state": state}
        entry.first, entry.last, entry.zone = sighting.first, sighting.last, self.zone
        # What ended while it was muted or declared is not paged afterwards.
        if state == "open" or is_back or entry.held in ("", UNFINISHED):
            entry.held = self._why_silent(entry) or self._why_held(entry, sighting)
            entry.under = sighting.under

        may_page = not entry.held and (sighting.is_recent or state == "open")
        is_new = is_back or not entry.pages
        is_worse = may_page and not is_new and is_much_worse(entry.event, entry.paged)
        if is_new or is_worse:
            entry.breakdown = sighting.breakdown or entry.breakdown
        if may_page and is_new:
            self._tell(entry, "opened")
        elif is_worse:
            self._tell(entry, "worse")
        elif entry.pages and was == "open" and state != "open":
            self._tell(entry, "ended")
        elif is_back and entry.pages:
            # People last heard that it was over, so it counts as untold until it may page.
            entry.pages = 0

    def _why_held(self, entry: Entry, sighting: Sighting) -> str:
        if sighting.held != UNFINISHED:
            return sighting.held
        withdrawn = [other for other in self.entries if other.state == "withdrawn"]
        usual = max(withdrawn, key=lambda other: other.last).event if withdrawn else entry.paged
        # If no unfinished row has been flagged, they were at worst at the edge of the normal range.
        edge = entry.event["expected_lower" if entry.event["direction"] == "down" else "expected_upper"]
        return "" if is_much_worse(entry.event, usual or entry.event | {"observed": edge}) else UNFINISHED

    def _why_silent(self, entry: Entry) -> str:
        if self.settings is None:
            return NO_DESTINATION
        if entry.mark == "normal":
            return "marked as normal"
        return "muted" if self.now < self.ledger.muted_until(entry) else ""

    def _tell(self, entry: Entry, change: str) -> None:
        if self.settings:
            self.ledger.add_change(entry, change, self.run, self.now)
