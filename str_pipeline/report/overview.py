"""The data of the report's first page."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from str_pipeline.alerting.ledger import Entry, Event
from str_pipeline.alerting.lifecycle import OPEN_STEPS
from str_pipeline.report import events
from str_pipeline.report.axis import Axis
from str_pipeline.report.encoding import Plain, number
from str_pipeline.report.situation import Situation

EVENTS_LISTED = 5_000
SHOWN_OF_HEADLINE = ("page", "portrait", "rows", "spark", "ends", "checked", "latest")
# Most series share these, so the overview lists each combination once.
CLOCK = ("calendar", "timeOfDay", "zone", "offset")

Headlines = Mapping[str, Plain]
Keys = Mapping[str, Mapping[str, str]]


def require_tables(status: pd.DataFrame, anomalies: pd.DataFrame) -> None:
    events.require_columns(status, ("unique_id", "status"), "status")
    events.require_columns(anomalies, ("unique_id", "start", "end", "score"), "anomalies")


def overview_of(
    status: pd.DataFrame,
    anomalies: pd.DataFrame,
    headlines: Headlines,
    situation: Situation | None,
    keys: Keys | None = None,
) -> Plain:
    situation = situation or Situation(list(_open_entries(anomalies, headlines)))
    names = dict(zip(status["unique_id"], status["name"], strict=True)) if "name" in status else {}
    clocks: dict[tuple, int] = {}
    totals = _totals(anomalies)
    series = []
    described = status.reindex(columns=["unique_id", "status", "reason", "action", "stale"])
    cells = described.to_numpy(object, na_value=None)
    for unique_id, state, reason, action, is_stale in cells.tolist():
        name = str(unique_id)
        headline = headlines.get(name, {})
        conditions = dict(headline.get("conditions", {}))
        if state != "ok":
            condition = {"vanished": "vanished", "waiting": "warming up"}.get(state, "failed")
            conditions[condition] = str(reason or "")
        elif is_stale:
            conditions["stale"] = str(reason or "")
        row = {"id": name} | {key: headline[key] for key in SHOWN_OF_HEADLINE if key in headline}
        if headline:
            row["clock"] = clocks.setdefault(tuple(headline[key] for key in CLOCK), len(clocks))
        extras = {"conditions": conditions, "action": action and str(action)} | totals.get(name, {})
        extras["key"] = keys and list(keys[name].values())
        extras["name"] = names.get(name, name) != name and names[name]
        extras["zone"] = not headline and situation.zones.get(name)
        series.append(row | {key: value for key, value in extras.items() if value})
    return {
        "keys": list(next(iter(keys.values()))) if keys else [],
        "series": series,
        "clocks": [dict(zip(CLOCK, clock, strict=True)) for clock in clocks],
        "time": situation.time,
        "dueAt": situation.due_at,
        "open": situation.groups(headlines, are_open=True),
        "ended": situation.groups(headlines, are_open=False),
        "events": _listed_events(anomalies, headlines, situation),
        "eventCount": len(anomalies),
    }


def _totals(anomalies: pd.DataFrame) -> dict[str, Plain]:
    if anomalies.empty:
        return {}
    totals = anomalies.groupby("unique_id", observed=True)["score"].agg(["size", "max"])
    return {
        str(name): {"events": int(count), "score": number(float(f"{top:.6g}"))}
        for name, count, top in totals.itertuples()
    }


def _listed_events(anomalies: pd.DataFrame, headlines: Headlines, situation: Situation) -> list[Plain]:
    if anomalies.empty:
        return []
    ends, scores = anomalies["end"].rank().to_numpy(), anomalies["score"].to_numpy(float)
    chosen = anomalies.iloc[events.newest_and_strongest(ends, scores, EVENTS_LISTED)]
    return [
        events.outline(event, axis) | {"series": event["unique_id"]}
        for event, axis in _plain(chosen, headlines, situation)
    ]


def _open_entries(anomalies: pd.DataFrame, headlines: Headlines) -> Iterator[Entry]:
    """Without a ledger, an event is open if its table says so, or else if it reaches the end of the data."""
    if anomalies.empty:
        return
    if "state" in anomalies:
        candidates = anomalies[anomalies["state"] == "open"]
    else:
        by_end = anomalies.iloc[np.argsort(anomalies["end"].rank().to_numpy(), kind="stable")]
        candidates = by_end.groupby("unique_id", observed=True).tail(3)
    for event, axis in _plain(candidates, headlines, Situation([])):
        headline = headlines.get(event["unique_id"])
        first, last = axis.place(event["start"]), axis.place(event["end"])
        reaches_end = headline and last >= (headline["ends"] or last) - OPEN_STEPS * headline["step"]
        if event["state"] or reaches_end:
            yield Entry(event | {"state": "open"}, {}, first, last, event["event_id"], changed_at=0.0)


def _plain(
    anomalies: pd.DataFrame, headlines: Headlines, situation: Situation
) -> Iterator[tuple[Event, Axis]]:
    for row in anomalies.to_dict("records"):
        name = str(row["unique_id"])
        yield events.plain_event(row) | {"unique_id": name}, situation.axis(name, headlines)
