"""Alerts in words, for someone who has just been woken: which series, what it is, and what it should be."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from str_pipeline.alerting.ledger import Alert, Event

ID_LETTERS = 8
SHARED_BY = 0.8
HEADINGS = {
    "worse": "Worse: ",
    "reminder": "Still open: ",
    "resolved": "Resolved: ",
    "withdrawn": "Withdrawn: ",
}


def topic(alert: Alert) -> str:
    """Return the alert's change, or for an event that ended, "resolved", "shifted" or "withdrawn"."""
    if alert.change != "ended":
        return alert.change
    is_shift = alert.event["state"] == "resolved" and alert.event["kind"] == "level_shift"
    return "shifted" if is_shift else alert.event["state"]


def sentence(alert: Alert) -> str:
    event, name, what = alert.event, alert.unique_id, topic(alert)
    if what == "abandoned":
        return f"Withdrawn: {name} has left the source for good. It was {figures(event)}, {period(event)}"
    if what == "withdrawn":
        return f"Withdrawn: {name}, {period(event)}, no longer looks unusual. It was {figures(event)}"
    if what == "shifted":
        return (
            f"New level: {name} has not come back since {stamp(event['start'])} ({figures(event)}). "
            "It is now judged against that level"
        )
    if what == "resolved":
        now = (
            ""
            if alert.latest is None
            else f", at {_number(alert.latest, max(_decimals(alert.latest, 3), 0))}"
        )
        return f"Resolved: {name} is back to normal{now}. It was {figures(event)}, {period(event)}"
    when = f"since {stamp(event['start'])}"
    if alert.ends and event["kind"] != "level_shift":
        when = f"{period(event)}, and back to normal since"
    earlier = f". At the last alert it was {figures(alert.earlier)}" if alert.earlier else ""
    return f"{HEADINGS.get(what, '')}{name}: {figures(event)}, {when}{earlier}"


def headline(alerts: Sequence[Alert]) -> str:
    """Say how many series one fault hit, by how much, and what those series have in common."""
    events, topics = [alert.event for alert in alerts], set(map(topic, alerts))
    what = topics.pop() if len(topics) == 1 else "opened"  # Some are new, and some got worse.
    count = f"{len({alert.unique_id for alert in alerts}):,} series"
    start = stamp(min(event["start"] for event in events))
    side = {"none": "without values"}.get(events[0]["direction"], events[0]["direction"])
    if what == "abandoned":
        text = f"Withdrawn: {count} that were {side} from {start} have left the source for good."
    elif what == "withdrawn":
        text = f"Withdrawn: {count} that were {side} from {start} no longer look unusual."
    elif what == "shifted":
        text = f"New level: {count} have stayed {side} since {start}, and are now judged against that level."
    elif what == "resolved":
        text = f"Resolved: {count} that were {side} from {start} are back to normal."
    else:
        text = f"{HEADINGS.get(what, '')}{count} {side} since {start}"
        if all(event["observed"] is not None for event in events):
            total = {name: sum(event[name] for event in events) for name in ("observed", "expected")}
            text += f": together {figures(total)}"
        over = sum(alert.ends and alert.event["kind"] != "level_shift" for alert in alerts)
        text += f". {'All' if over == len(alerts) else f'{over:,}'} back to normal since." if over else "."
    return " ".join([text, *_shared_keys(alerts)])


def deviation(alert: Alert) -> float:
    event = alert.event
    return 0.0 if event["observed"] is None else abs(event["observed"] - event["expected"])


def figures(event: Event) -> str:
    """Give the event's observed and expected values, as in "0, expected 335,000 (−100%)"."""
    observed, expected = event["observed"], event["expected"]
    if observed is None or expected is None:
        return f"without a value for {event['rows']:,} step{'s' * (event['rows'] != 1)}"
    # Three digits of the larger value, or as many as it takes to show two of the difference.
    decimals = max(_decimals(max(abs(observed), abs(expected)), 3), _decimals(observed - expected, 2))
    if abs(expected) >= 1:  # Beside a huge value it must not be rounded to 0.
        decimals = max(decimals, min(_decimals(expected, 2), 0))
    text = f"{_number(observed, max(decimals, 0))}, expected {_number(expected, decimals)}"
    if expected <= 0 or observed < 0 or round(expected, decimals) == 0:
        return text
    percent = 100 * (observed / expected - 1)
    return f"{text} ({'+' * (percent > 0)}{_number(percent, max(_decimals(percent, 1), 0))}%)"


def stamp(cell: Any) -> str:
    """Format a time on the series' own clock, as the report does. Its links name an event by its start."""
    if not isinstance(cell, str):
        return f"{cell:.10g}"
    moment = datetime.datetime.fromisoformat(cell)
    return moment.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00").removesuffix(" 00:00")


def link(report_url: str, event: Event) -> str:
    """Return the address of the series' page in the report, zoomed to the event."""
    place = urlencode({"series": event["unique_id"], "start": stamp(event["start"])})
    return f"{report_url.partition('#')[0]}#{place}"


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, so that a name cannot start a line or a header."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", text).split())


def escape(text: str) -> str:
    """Escape text for Slack, which reads <...> as a link or a mention."""
    return one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def period(event: Event) -> str:
    start, end = stamp(event["start"]), stamp(event["end"])
    if start == end:
        return f"{'on' if isinstance(event['start'], str) and ' ' not in start else 'at'} {start}"
    return f"from {start} to {end.removeprefix(start.partition(' ')[0] + ' ') if ' ' in start else end}"


def _shared_keys(alerts: Sequence[Alert]) -> list[str]:
    found = []
    for column in alerts[0].keys:
        value, count = Counter(alert.keys.get(column) for alert in alerts).most_common(1)[0]
        if count >= SHARED_BY * len(alerts):
            found.append(f"{'All' if count == len(alerts) else f'{count:,}'} have {column} = {value}.")
    return found


def _decimals(value: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(value))) if value else 0


def _number(value: float, decimals: int) -> str:
    text = f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}"
    return (text.rstrip("0").rstrip(".") if "." in text else text).replace("-", "−")
