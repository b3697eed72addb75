"""Makes one incident of the events that one fault causes in a pipeline's series and their totals.

The widest total that is flagged leads, and its breakdown names the slices to blame. Any event in those
slices, at that time and on that side, is listed under it and does not page. Whatever has paged first keeps
the lead, so a total that is flagged later for the same fault does not page again.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core.dimensions.hierarchy import ALL
from str_core.monitoring.departures import COLLAPSED_SHARE
from str_pipeline.alerting.ledger import Alert, Breakdown, Entry, Event
from str_pipeline.alerting.lifecycle import NO_DESTINATION, SeriesLedger, Sighting, is_much_worse
from str_pipeline.stages.ledger.breakdowns import NEARBY_STEPS, Breakdowns, Departure
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.latest import Latest
from str_pipeline.stages.stamps import lies_within


def enter(
    run: Run,
    seen: Mapping[str, list[Sighting]],
    part_of: Callable[[str], SeriesLedger],
    latest_of: Callable[[str], Latest],
    earlier: Iterable[Entry] = (),
) -> None:
    """Enter each series' sightings into its part of a ledger, which has the `earlier` entries so far."""
    if not (seen and run.plan["totals"]):
        for name, sightings in seen.items():
            part_of(name).advance(sightings)
        return
    incidents = _Incidents(run, Breakdowns(run, latest_of, seen), part_of)
    incidents.note(earlier)
    for name in sorted(seen, key=lambda name: incidents.order(name, seen[name])):
        part = part_of(name)
        known = {entry.listed_as: entry for entry in part.entries}
        part.advance([incidents.placed(name, one, known.get(one.event["event_id"])) for one in seen[name]])
        incidents.note(part.entries)


class _Incidents:
    def __init__(self, run: Run, breakdowns: Breakdowns, part_of: Callable[[str], SeriesLedger]) -> None:
        self._run, self._breakdowns, self._part_of = run, breakdowns, part_of
        self._leads: dict[str, Entry] = {}

    def order(self, name: str, sightings: list[Sighting]) -> tuple[int, float]:
        """The widest totals come first, and of those the one that is most clearly flagged."""
        scores = (one.event["score"] or 0 for one in sightings if one.is_recent)
        return -self._breakdowns.width(name), -max(scores, default=0)

    def note(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            if entry.breakdown and _may_lead(entry):
                self._leads[entry.id] = entry

    def placed(self, name: str, sighting: Sighting, entry: Entry | None) -> Sighting:
        """The sighting with the incident that it belongs to, and with a breakdown if it may lead one."""
        if not sighting.is_recent or sighting.event["kind"] == "missing":
            return sighting
        departure = self._breakdowns.departure(name, sighting.first, sighting.last)
        is_total = self._breakdowns.width(name) > 0
        if departure.rows and (is_total or (entry and entry.breakdown)):
            latest = departure
            if entry and (entry.pages or entry.under) and sighting.last > entry.last:
                # A further page for a fault is due to the newest rows, so it is those that it explains.
                since = np.nextafter(entry.last, np.inf)
                latest = self._breakdowns.departure(name, sighting.first, sighting.last, since)
            sighting = replace(
                sighting, breakdown=self._breakdowns.of(name, latest if latest.rows else departure)
            )
        if departure.rows and is_total:
            if part := self._newcomer_or_leaver(name, sighting, departure):
                return replace(sighting, held=f"the series {part} began or ended")
            if part := self._known_cause(sighting, departure):
                why = "planned, declared, muted or marked as normal"
                return replace(sighting, held=f"it is due to the series {part}, which is {why}")
        if sighting.held or (entry and entry.id in self._leads):
            return sighting
        self._note_largest_part(name, departure)
        for lead in self._leads.values():
            slices = (
                _slices_with(lead, departure)
                if self._is_at_the_time_of(lead, name, sighting, departure)
                else []
            )
            if slices and not self._is_news(sighting.event, entry, lead, slices):
                return replace(sighting, under=lead.id, held="part of an incident")
        return sighting

    def _note_largest_part(self, name: str, departure: Departure) -> None:
        """A series of the source leads once a total follows it, and only then needs a breakdown."""
        part = departure.keys.index[np.argmax(departure.sizes * np.sign(departure.size))]
        for entry in self._part_of(part).entries if part != name else ():
            if entry.state == "open" and _may_lead(entry) and entry.id not in self._leads:
                own = self._breakdowns.departure(part, entry.first, entry.last)
                if own.rows:
                    entry.breakdown, self._leads[entry.id] = self._breakdowns.of(part, own), entry

    def _newcomer_or_leaver(self, name: str, sighting: Sighting, departure: Departure) -> str | None:
        """A part that has just begun or ended, if the other parts do not explain the total's departure."""
        since = sighting.first - NEARBY_STEPS * self._run.arrivals[name].step
        changes = self._run.plan["totals"][name]["changes"]
        changed = [part for part, position in changes.items() if since <= position <= sighting.last]
        of_others = departure.sizes[~departure.keys.index.isin(changed)].sum()
        return changed[0] if changed and abs(of_others) < abs(departure.size) / 2 else None

    def _known_cause(self, sighting: Sighting, departure: Departure) -> str | None:
        """A part that people already know of, if the other parts of the total are normal."""
        is_known = np.array([self._is_known(part, sighting) for part in departure.keys.index])
        if not is_known.any() or not departure.is_normal_in(~is_known):
            return None
        sizes = departure.sizes * is_known * np.sign(departure.size)
        return departure.keys.index[sizes.argmax()] if sizes.sum() > abs(departure.size) / 2 else None

    def _is_known(self, part: str, sighting: Sighting) -> bool:
        monitoring, own, event = self._run.spec_of(part).monitoring, self._part_of(part), sighting.event
        since = sighting.first - NEARBY_STEPS * self._run.arrivals[part].step
        planned = [one for one in monitoring.planned if one.direction in ("both", event["direction"])]
        windows = (one for one in (*monitoring.incidents, *planned) if one.series in (None, part))
        is_muted = any(one.state == "open" and own.now < own.ledger.muted_until(one) for one in own.entries)
        return (
            is_muted
            or any(one.mark == "normal" and one.last >= since for one in own.entries)
            or own.now < own.ledger.series_muted_until(part)
            or any(lies_within(event["start"], event["end"], one.start, one.end) for one in windows)
        )

    def _is_at_the_time_of(self, lead: Entry, name: str, sighting: Sighting, departure: Departure) -> bool:
        """Also whether it is on the same side, and would be told to the same people."""
        run, nearby = self._run, NEARBY_STEPS * self._run.arrivals[name].step
        is_covered = lead.state == "open" or sighting.last <= lead.last + nearby
        if lead.state != "open" and lead.event["kind"] == "level_shift":
            # The parts of a new level settle in their own time. One that has collapsed never will.
            has_collapsed = departure.own.observed < COLLAPSED_SHARE * departure.own.expected > 0
            is_covered = (is_covered or sighting.first <= lead.last) and not has_collapsed
        return (
            lead.unique_id != name
            and lead.state != "withdrawn"
            and lead.event["direction"] == sighting.event["direction"]
            and lead.first - nearby <= sighting.last
            and is_covered
            and run.spec_of(name).alerts == run.spec_of(lead.unique_id).alerts
        )

    def _is_news(self, event: Event, entry: Entry | None, lead: Entry, slices: list[Breakdown]) -> bool:
        """Whether it is far worse than what people were told of it, or else of the slices that it lies in."""
        if not lead.pages or (lead.told_at == self._run.plan["time"] and lead.event == lead.paged):
            return False
        if entry and entry.paged:
            return is_much_worse(event, entry.paged)
        shares = [one["observed"] / one["expected"] for one in slices if one["expected"]]
        told = [event | {"observed": event["expected"] * share} for share in shares]
        return bool(told) and all(is_much_worse(event, one) for one in told)


def list_related(alerts: Iterable[Alert], entries: list[Entry]) -> None:
    """Give each page of an incident the events under it. People are thereby told of those too."""
    for alert in alerts:
        if alert.pages and alert.breakdown:
            under = (entry for entry in entries if entry.under == alert.event["event_id"])
            # One that is over would read as a present fault, so it is not listed again.
            related = [
                one for one in under if one.state == "open" or (one.state == "resolved" and not one.paged)
            ]
            alert.related = [entry.event | {"keys": entry.keys} for entry in related]
            for entry in related:
                entry.paged = entry.event


def _may_lead(entry: Entry) -> bool:
    return not entry.under and bool(entry.pages or entry.held == NO_DESTINATION)


def _slices_with(lead: Entry, departure: Departure) -> list[Breakdown]:
    """Those of the lead's slices that share parts with a series, if most of its departure lies in them."""
    scope = {
        key: value for key, value in (lead.keys or {"unique_id": lead.unique_id}).items() if value != ALL
    }
    slices = lead.breakdown["causes"] or [lead.breakdown | {"slice": {}}]
    insides = [_inside(departure.keys, scope | one["slice"]) for one in slices]
    is_inside, sizes = np.any(insides, axis=0), departure.sizes * np.sign(departure.size)
    # A change of mix moves a total although each of its parts is as expected.
    is_mixed = is_inside.any() and any(one.get("kind") == "mix" for one in slices) and len(sizes) > 1
    if not (is_inside.all() or is_mixed or sizes[is_inside].sum() > max(sizes[~is_inside].sum(), 0)):
        return []
    return [one for one, inside in zip(slices, insides, strict=True) if inside.any()]


def _inside(keys: pd.DataFrame, wanted: dict[str, str]) -> np.ndarray:
    return np.all([np.ones(len(keys), dtype=bool), *(keys[key] == wanted[key] for key in wanted)], axis=0)
