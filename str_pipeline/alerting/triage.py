"""What the person on call does with events: list, acknowledge, mute and mark them."""

import datetime
import time
from fnmatch import fnmatchcase

from str_core import InputError
from str_pipeline.alerting.ledger import Entry, Ledger
from str_pipeline.alerting.wording import ID_LETTERS


def find(ledger: Ledger, start_of_id: str) -> Entry:
    found = [
        entry
        for entry in ledger.events or []
        if start_of_id and (entry.id.startswith(start_of_id) or entry.listed_as.startswith(start_of_id))
    ]
    if not found:
        raise InputError(f"No event has an id that starts with {start_of_id!r}. List them with --all.")
    if len(found) > 1:
        raise InputError(f"{len(found):,} events have ids that start with {start_of_id!r}. Give more of it.")
    return found[0]


def listed(ledger: Ledger, series: str, *, with_ended: bool) -> list[Entry]:
    """The events of the series that match the pattern: open ones first, and then the newest."""
    entries = [
        entry
        for entry in ledger.events or []
        if fnmatchcase(entry.unique_id, series) and (with_ended or entry.state == "open")
    ]
    return sorted(entries, key=lambda entry: (entry.state != "open", -entry.last, entry.unique_id))


def remarks(ledger: Ledger, entry: Entry) -> str:
    muted_until = ledger.muted_until(entry)
    parts = [
        "acknowledged" * entry.acknowledged,
        f"muted until {clock_label(muted_until)}" if muted_until > time.time() else "",
        f"marked as {entry.mark}" * bool(entry.mark),
        f"part of event {entry.under[:ID_LETTERS]}" * bool(entry.under),
        f"not paged: {entry.held}" * bool(entry.held and not entry.pages and not entry.under),
    ]
    return ", ".join(filter(None, parts))


def clock_label(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds, datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
