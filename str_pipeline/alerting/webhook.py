"""Messages for Slack's incoming webhooks, for services that accept the same format, and for Teams."""

import re
from collections.abc import Sequence
from typing import Any

from str_core import InputError
from str_pipeline.alerting.ledger import Alert
from str_pipeline.alerting.messages import MARKDOWN, SLACK, Layout
from str_pipeline.alerting.transport import Answer, Endpoint
from str_pipeline.base.credentials import expand
from str_pipeline.spec.alerts import Alerts

# The address of a Teams workflow. Its host varies with the cloud and the year.
WORKFLOW_PATH = re.compile(r"/workflows/[^/]+/triggers/[^/]+/paths/invoke", re.IGNORECASE)


class Webhook:
    kind = "webhook"

    def __init__(self, pipeline: str, settings: Alerts) -> None:
        self._pipeline, self._settings = pipeline, settings
        self._endpoint = Endpoint("The webhook", settings.headers, settings.max_wait, settings.pause)
        self._header = f"*{pipeline}*"
        self._layout = Layout(SLACK, settings.max_length - len(self._header), settings.report_url)

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        return self._layout.split(alerts)

    def send(self, alerts: Sequence[Alert]) -> Answer:
        try:
            url = expand(self._settings.webhook)
        except InputError as error:  # It names a variable that is not set.
            return Answer(0, str(error))
        card = self._card(alerts) if WORKFLOW_PATH.search(url) else {}
        return self._endpoint.post(url, self.body(alerts) | card)

    def body(self, alerts: Sequence[Alert]) -> dict[str, Any]:
        text = self._header + self._layout.text(alerts)
        if self._settings.body == "text":
            return {"text": text}
        return {
            "text": text,
            "pipeline": self._pipeline,
            "events": [
                alert.event | {"change": alert.change} | alert.incident for alert in alerts if alert.pages
            ],
            "resolved": [alert.event for alert in alerts if alert.ends],
            "reminders": [alert.event for alert in alerts if alert.change == "reminder"],
        }

    def _card(self, alerts: Sequence[Alert]) -> dict[str, Any]:
        """The message as an Adaptive Card. A Teams workflow accepts any body, but shows only that."""
        text = Layout(MARKDOWN, self._settings.max_length, self._settings.report_url).text(alerts)
        blocks = [
            {"type": "TextBlock", "text": MARKDOWN.escape(self._pipeline), "weight": "Bolder"},
            {"type": "TextBlock", "text": text.lstrip(), "wrap": True},
        ]
        card = {"type": "AdaptiveCard", "version": "1.4", "body": blocks, "msteams": {"width": "Full"}}
        attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
        return {"type": "message", "attachments": [attachment]}
