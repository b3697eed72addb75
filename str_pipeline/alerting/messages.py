"""Lays alerts out as messages of limited length, in the markup that a service reads."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from str_pipeline.alerting import wording
from str_pipeline.alerting.grouping import faults
from str_pipeline.alerting.ledger import ENDING_CHANGES, Alert

PARAGRAPHS_PER_MESSAGE = 20
CONTRIBUTORS_SHOWN, RELATED_SHOWN = 3, 5
URL_MARKS = ":/?#@&=+%"
# An underscore within a word is no markup, and a client that ignores escapes would show the backslash.
MARKDOWN_MARKS = re.compile(r"[\\*`~\[\]<>]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])|^[#+-]")


@dataclass(frozen=True)
class Markup:
    """How a service writes text.

    Attributes:
        escape: Makes any text one line that is shown as it is.
        link: Writes a link from an address and an escaped label.
        item, subitem, last_line: What starts a paragraph, a line within one, and the link to the report.
    """

    escape: Callable[[str], str]
    link: Callable[[str, str], str]
    item: str = "\n• "
    subitem: str = "\n    ◦ "
    last_line: str = "\n"


def _slack_link(url: str, label: str) -> str:
    page, mark, place = url.partition("#")
    return f"<{wording.escape(page)}{mark}{quote(place, safe=URL_MARKS)}|{label}>"


def _markdown_link(url: str, label: str) -> str:
    return f"[{label}]({quote(url, safe=URL_MARKS)})"


SLACK = Markup(wording.escape, _slack_link)
PLAIN = Markup(wording.one_line, lambda url, label: f"{label}: {url}", last_line="\n\n")
MARKDOWN = Markup(
    lambda text: MARKDOWN_MARKS.sub(r"\\\g<0>", wording.one_line(text)),
    _markdown_link,
    item="\n- ",
    subitem="\n    - ",
    last_line="\n\n",
)


class Layout:
    def __init__(self, markup: Markup, max_length: int, report_url: str | None) -> None:
        self._markup, self._report_url = markup, report_url
        footer = markup.last_line + markup.link(report_url, "Open the report") if report_url else ""
        self._footer = footer if len(footer) <= max_length // 2 else ""
        self._room = max_length - len(self._footer)

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        messages: list[list[Alert]] = []
        room = paragraphs = 0
        for group in faults(alerts):
            length = len(self._paragraph(group))
            if length > room or paragraphs == PARAGRAPHS_PER_MESSAGE:
                messages.append([])
                room, paragraphs = self._room, 0
            messages[-1] += group
            room, paragraphs = room - length, paragraphs + 1
        return messages

    def text(self, alerts: Sequence[Alert]) -> str:
        """The text of one message. It starts with a line break, so that it can follow a heading."""
        return "".join(map(self._paragraph, faults(alerts))) + self._footer

    def _paragraph(self, group: list[Alert]) -> str:
        """The text for a group of alerts, cut to fit one message."""
        first, markup = group[0], self._markup
        text = markup.item + markup.escape(summary(group))
        if len(text) > self._room:
            return text[: self._room - 1] + "…"
        if not first.event or (len(group) > 1 and first.change in ENDING_CHANGES):
            return text
        if len(group) == 1:
            return self._extended(text, [self._reference(first), *self._related(first)])
        largest = [
            f"{markup.subitem}{markup.escape(alert.unique_id)}: {wording.figures(alert.event)}."
            + self._reference(alert)
            for alert in group[:CONTRIBUTORS_SHOWN]
        ]
        return self._extended(text, [f" The largest:{largest[0]}", *largest[1:]])

    def _related(self, alert: Alert) -> list[str]:
        """The largest events that are part of an incident. The incident's link leads to them all."""
        related, lines = sorted(alert.related, key=wording.deviation, reverse=True), []
        start = self._markup.subitem
        for event in related[:RELATED_SHOWN]:
            name = self._markup.escape(wording.slice_name(event["keys"]) or event["unique_id"])
            lines.append(f"{start}{name}: {wording.figures(event)}.")
        return lines + [f"{start}And {len(related) - len(lines):,} more."] * (len(related) > len(lines))

    def _reference(self, alert: Alert) -> str:
        """The start of the event's id, which `strd events` accepts, linked to the report if there is one."""
        label = self._markup.escape(f"Event {alert.event['event_id'][: wording.ID_LETTERS]}")
        if not self._report_url:
            return f" {label}"
        return f" {self._markup.link(wording.link(self._report_url, alert), label)}"

    def _extended(self, text: str, extras: list[str]) -> str:
        for extra in extras:
            if len(text) + len(extra) > self._room:
                break
            text += extra
        return text


def summary(group: Sequence[Alert]) -> str:
    """What a notice, an alert or the alerts of one fault say, as plain text."""
    if not group[0].event:
        return html.unescape(group[0].text)  # The ledger holds it escaped for Slack.
    return f"{wording.sentence(group[0])}." if len(group) == 1 else wording.headline(group)
