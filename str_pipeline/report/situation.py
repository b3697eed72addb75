"""What is wrong now: the open events and those that have just ended, grouped and worded as the alerts are."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from str_pipeline.alerting import triage, wording
from str_pipeline.alerting.grouping import faults
from str_pipeline.alerting.ledger import Alert, Entry, Ledger
from str_pipeline.alerting.lifecycle import NO_DESTINATION
from str_pipeline.report import events
from str_pipeline.report.axis import Axis
from str_pipeline.report.encoding import Plain


@dataclass(frozen=True)
class Situation:
    """How things stand after a pipeline's run.

    Attributes
    ----------
    entries
        The events to put first: the open ones, and those that have just ended.
    ledger
        The ledger that they are from, which knows the mutes.
    time
        That of the run, in seconds since 1970. None if the report is not of the present.
    due_at
        When the next report is well overdue, if that is known.
    zones
        The time zone of each series that has one. A series without a page cannot tell its own.
    """

    entries: list[Entry]
    ledger: Ledger = field(default_factory=Ledger)
    time: float | None = None
    due_at: float | None = None
    zones: Mapping[str, str] = field(default_factory=dict)

    def axis(self, name: str, headlines: Mapping[str, Plain]) -> Axis:
        return Axis(headlines.get(name, {}).get("timezone") or self.zones.get(name))

    def groups(self, headlines: Mapping[str, Plain], *, are_open: bool) -> list[Plain]:
        """The most urgent come first. A group of many series has a `headline`, and so has an incident."""
        leads = {entry.id: entry for entry in self.entries if entry.breakdown and not entry.under}
        under = defaultdict[str, list[Entry]](list)
        entries = []
        for entry in self.entries:
            lead = leads.get(entry.under)
            # An event that outlasts its incident stands by itself.
            if lead and (lead.state == "open" or entry.state != "open"):
                under[lead.id].append(entry)
            elif (entry.state == "open") == are_open:
                entries.append(entry)
        entries.sort(
            key=lambda entry: (-(entry.event["score"] or 0) if are_open else -entry.last, entry.unique_id)
        )
        change = "opened" if are_open else "ended"
        alerts = [
            Alert(str(n), event=one.event, change=change, keys=one.keys, breakdown=one.breakdown, zone=zone)
            for n, one in enumerate(entries)
            for zone in [self.axis(one.unique_id, headlines).timezone or ""]
        ]
        groups = []
        for fault in faults(alerts):
            members = [entries[int(alert.id)] for alert in fault]
            group: Plain = {"headline": ""}
            if breakdown := members[0].breakdown:
                members += sorted(under[members[0].id], key=lambda entry: -wording.deviation(entry.event))
                group = {"headline": wording.diagnosis(breakdown), "breakdown": _shown(members[0])}
            if len(fault) > 1:
                group["headline"] = wording.headline(fault)
            cards = [self._card(entry, headlines) for entry in members]
            groups.append(group | {"events": cards})
        if are_open:  # What somebody has seen to, or does not want to hear of, can wait.
            groups.sort(key=lambda g: (all("remarks" in card for card in g["events"]), -len(g["events"])))
        return groups

    def _card(self, entry: Entry, headlines: Mapping[str, Plain]) -> Plain:
        axis = self.axis(entry.unique_id, headlines)
        card = events.outline(entry.event, axis) | {"series": entry.unique_id, "state": entry.state}
        remarks = triage.remarks(
            self.ledger, replace(entry, held="") if entry.held == NO_DESTINATION else entry
        )
        paged_as = wording.start_in_links(entry.paged, axis.timezone) if entry.paged else card["start"]
        extras = {
            "remarks": remarks,
            "pagedAs": paged_as != card["start"] and paged_as,
            "glimpse": headlines.get(entry.unique_id, {}).get("glimpses", {}).get(card["start"]),
        }
        return card | {name: value for name, value in extras.items() if value}


def _shown(lead: Entry) -> Plain:
    causes = [
        {
            "name": wording.slice_name(cause["slice"]),
            "figures": wording.figures(cause | {"rows": lead.breakdown["rows"]}),
        }
        | {name: cause[name] for name in ("slice", "kind", "share")}
        for cause in lead.breakdown["causes"]
    ]
    return {
        "causes": causes,
        "rows": lead.breakdown["rows"],
        "total": lead.unique_id,
        "hasPaged": lead.pages > 0,
    }
