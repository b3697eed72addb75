"""Alerts in words, for someone who has just been woken: which series, what it is, and what it should be."""

import datetime
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlencode

import pandas as pd

from str_core.dimensions.hierarchy import ALL, describe
from str_pipeline.alerting.ledger import Alert, Breakdown, Event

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
    event, what = on_clock(alert.event, alert.zone), topic(alert)
    name = total_name(alert.breakdown) if alert.breakdown else alert.unique_id
    zone, worst, latest = f" ({alert.zone})" * bool(alert.zone), figures(event), _latest(alert)
    span, since = period(event) + zone, f"since {stamp(event['start'])}{zone}"
    if what == "abandoned":
        fate = (
            "is no longer among the totals" if ALL in alert.keys.values() else "has left the source for good"
        )
        return f"Withdrawn: {name} {fate}. It was {worst}, {span}"
    if what == "withdrawn":
        return f"Withdrawn: {name}, {span}, no longer looks unusual. It was {worst}"
    if what == "shifted":
        now = f" It is now at {latest.partition(', expected')[0]}, and" if latest else " It"
        return (
            f"New level: {name} has not come back {since}. At worst it was {worst}.{now} is judged against "
            "that level"
        )
    if what == "resolved":
        now = f", at {latest}" * bool(latest)
        return f"Resolved: {name} is back to normal{now}. At worst it was {worst}, {span}"
    cause = {"stuck": "stuck at ", "rule": "beyond a fixed limit at "}.get(event.get("test", ""), "")
    text = f"{HEADINGS.get(what, '')}{name}: {cause}{worst}, "
    # A breakdown is that of the last page, and may no longer hold at a reminder.
    if is_diagnosed := bool(alert.breakdown) and alert.pages and not cause:
        text = f"{HEADINGS.get(what, '')}{diagnosis(alert.breakdown)} At worst it was {worst}, "
    if not alert.ends:
        text += since
    elif event["kind"] == "level_shift":
        text += f"{since}, and settled at a new level"
    else:
        text += f"{span}, and back to normal since"
    if latest and event["observed"] not in (None, alert.latest):
        text += f". {'The' if is_diagnosed else 'That was the worst row, and the'} latest is {latest}"
    return text + (f". At the last alert it was {figures(alert.earlier)}" if alert.earlier else "")


def total_name(breakdown: Breakdown) -> str:
    return breakdown["metric"] + f" for {breakdown['scope']}" * bool(breakdown["scope"])


def slice_name(keys: Mapping[str, str]) -> str:
    return describe(list(keys), tuple(keys.values()))


def diagnosis(breakdown: Breakdown) -> str:
    """As in "orders: 18% down. platform = android accounts for 94% of it, and the rest is normal." """
    side, percent = "up" if breakdown["observed"] > breakdown["expected"] else "down", _percent(breakdown)
    size = figures(breakdown) if percent is None else f"{_shown(abs(percent))}% {side}"
    blamed = [
        f"{'a' if place else 'A'} change in the share of " * (cause["kind"] == "mix")
        + f"{slice_name(cause['slice'])} {'for' if place else 'accounts for'} "
        + ("all" if cause["share"] > 0.995 else f"{cause['share']:.0%}")
        + " of it" * (not place)
        for place, cause in enumerate(breakdown["causes"])
    ]
    if not blamed:
        spread = f" It is spread over its {breakdown['parts']:,} series." * (breakdown["parts"] > 1)
        return f"{total_name(breakdown)}: {size}.{spread}"
    rest = "the rest is normal" if breakdown["is_rest_normal"] else "the rest is spread over the others"
    return f"{total_name(breakdown)}: {size}. {'; '.join(blamed)}, and {rest}."


def local(cell: Any, zone: str | None) -> Any:
    """A stamp in this time zone, if it has one of its own. It is ISO text or a number."""
    if not (zone and isinstance(cell, str)) or (moment := pd.Timestamp(cell)).tz is None:
        return cell
    return moment.tz_convert(zone).isoformat()


def on_clock(event: Event, zone: str) -> Event:
    return event | {name: local(event[name], zone) for name in ("start", "end")}


def _latest(alert: Alert) -> str:
    if alert.latest is None or alert.latest_expected is None:
        return "" if alert.latest is None else _number(alert.latest, _decimals(alert.latest, 3))
    return figures({"observed": alert.latest, "expected": alert.latest_expected})


def headline(alerts: Sequence[Alert]) -> str:
    """Say how many series one fault hit, by how much, and what those series have in common."""
    events, topics = [alert.event for alert in alerts], set(map(topic, alerts))
    what = topics.pop() if len(topics) == 1 else "opened"  # Some are new, and some got worse.
    count = f"{len({alert.unique_id for alert in alerts}):,} series"
    first = min(alerts, key=lambda alert: alert.event["start"])
    start = stamp(local(first.event["start"], first.zone)) + f" ({first.zone})" * bool(first.zone)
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
        # The series may have different units, so only shares are put together.
        sizes = [abs(percent) for percent in map(_percent, events) if percent is not None]
        if len(sizes) == len(events):
            least, most = (f"{_shown(size)}%" for size in (min(sizes), max(sizes)))
            text += f", by {least}" + f" to {most}" * (least != most)
        over = sum(alert.ends and alert.event["kind"] != "level_shift" for alert in alerts)
        text += f". {'All' if over == len(alerts) else f'{over:,}'} back to normal since." if over else "."
    return " ".join([text, *_shared_keys(alerts)])


def deviation(event: Event) -> float:
    return 0.0 if event["observed"] is None else abs(event["observed"] - event["expected"])


def figures(event: Event) -> str:
    """Give the event's observed and expected values, as in "0, expected 335,127 (−100%)"."""
    observed, expected = event["observed"], event["expected"]
    if observed is None or expected is None:
        return f"without a value for {event['rows']:,} step{'s' * (event['rows'] != 1)}"
    # Three digits of the larger value, or as many as it takes to show two of the difference.
    decimals = max(_decimals(max(abs(observed), abs(expected)), 3), _decimals(observed - expected, 2))
    text = f"{_number(observed, decimals)}, expected {_number(expected, decimals)}"
    if (percent := _percent(event)) is None or round(expected, decimals) == 0:
        return text
    return f"{text} ({'+' * (percent > 0)}{_shown(percent)}%)"


def _percent(event: Event) -> float | None:
    """The change from the expected value, if a share of that means anything."""
    observed, expected = event["observed"], event["expected"]
    if None in (observed, expected) or expected <= 0 or observed < 0:
        return None
    return 100 * (observed / expected - 1)


def _shown(percent: float) -> str:
    return _number(percent, _decimals(percent, 1))


def stamp(cell: Any) -> str:
    """Format a time on the series' own clock, as the report does."""
    if not isinstance(cell, str):
        return f"{cell:.10g}"
    moment = datetime.datetime.fromisoformat(cell)
    return moment.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00").removesuffix(" 00:00")


def start_in_links(event: Event, zone: str | None) -> str:
    """Links name an event by its start. The offset from UTC tells the passes of a repeated hour apart."""
    start = local(event["start"], zone)
    if not (isinstance(start, str) and (moment := datetime.datetime.fromisoformat(start)).utcoffset()):
        return stamp(start)
    return moment.isoformat(" ", "seconds" if moment.second else "minutes")


def link(report_url: str, alert: Alert) -> str:
    """Return the address of the series' page in the report, zoomed to the event."""
    place = urlencode({"series": alert.event["unique_id"], "start": start_in_links(alert.event, alert.zone)})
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
    """The decimals that show so many digits. Whole numbers keep all theirs, since zeros would look exact."""
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def _number(value: float, decimals: int) -> str:
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return (text.rstrip("0").rstrip(".") if "." in text else text).replace("-", "−")
