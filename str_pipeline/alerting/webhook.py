"""Messages for Slack's incoming webhooks, and for services that accept the same format."""

from collections.abc import Sequence
from typing import Any

from str_pipeline.alerting import wording
from str_pipeline.alerting.grouping import faults
from str_pipeline.alerting.ledger import ENDING_CHANGES, Alert, Entry
from str_pipeline.alerting.wording import escape
from str_pipeline.base.credentials import expand
from str_pipeline.spec.alerts import Alerts

PARAGRAPHS_PER_MESSAGE = 20
CONTRIBUTORS_SHOWN = 3


class Webhook:
    kind = "webhook"
    title = "The webhook"

    def __init__(self, pipeline: str, settings: Alerts) -> None:
        self.headers = settings.headers
        self.pause = settings.pause.total_seconds()
        self._pipeline, self._settings = pipeline, settings
        self._header = f"*{pipeline}*"
        footer = f"\n<{escape(settings.report_url)}|Open the report>" if settings.report_url else ""
        self._footer = footer if len(footer) <= settings.max_length // 2 else ""
        self._room = settings.max_length - len(self._header) - len(self._footer)

    def url(self) -> str:
        return expand(self._settings.webhook)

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

    def body(self, alerts: Sequence[Alert]) -> dict[str, Any]:
        text = self._header + "".join(map(self._paragraph, faults(alerts))) + self._footer
        if self._settings.body == "text":
            return {"text": text}
        return {
            "text": text,
            "pipeline": self._pipeline,
            "events": [alert.event | {"change": alert.change} for alert in alerts if alert.pages],
            "resolved": [alert.event for alert in alerts if alert.ends],
            "reminders": [alert.event for alert in alerts if alert.change == "reminder"],
        }

    def renewals(self, entries: Sequence[Entry]) -> list[Alert]:
        return []

    def _paragraph(self, group: list[Alert]) -> str:
        """The text for a group of alerts. It starts with a line break, and is cut to fit one message."""
        first = group[0]
        if not first.event:
            return self._cut(f"\n• {first.text}")
        if len(group) == 1:
            text = self._cut(f"\n• {escape(wording.sentence(first))}.")
            return self._extended(text, [self._reference(first)])
        text = self._cut(f"\n• {escape(wording.headline(group))}")
        if first.change in ENDING_CHANGES:
            return text
        largest = [
            f"\n    ◦ {escape(alert.unique_id)}: {wording.figures(alert.event)}.{self._reference(alert)}"
            for alert in group[:CONTRIBUTORS_SHOWN]
        ]
        return self._extended(text, [f" The largest:{largest[0]}", *largest[1:]])

    def _reference(self, alert: Alert) -> str:
        """The start of the event's id, which `strd events` accepts, linked to the report if there is one."""
        label, report = (
            escape(f"Event {alert.event['event_id'][: wording.ID_LETTERS]}"),
            self._settings.report_url,
        )
        return f" <{wording.link(escape(report), alert.event)}|{label}>" if report else f" {label}"

    def _extended(self, text: str, extras: list[str]) -> str:
        for extra in extras:
            if len(text) + len(extra) > self._room:
                break
            text += extra
        return text

    def _cut(self, text: str) -> str:
        return text if len(text) <= self._room else text[: self._room - 1] + "…"
