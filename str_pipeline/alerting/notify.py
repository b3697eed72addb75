"""Messages for e-mail, Teams, PagerDuty and the other services that Apprise reaches."""

import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from str_core import InputError
from str_pipeline.alerting.grouping import faults
from str_pipeline.alerting.ledger import ENDING_CHANGES, Alert
from str_pipeline.alerting.messages import MARKDOWN, PLAIN, Layout, Markup, summary
from str_pipeline.alerting.transport import UNEXPLAINED, Answer
from str_pipeline.alerting.wording import one_line
from str_pipeline.base.credentials import expand
from str_pipeline.base.extras import how_to_install
from str_pipeline.spec.alerts import Alerts

LONGEST_SUBJECT = 120
# Services without titles put the pipeline's name into the text.
ROOM_FOR_TITLE = 60
MENTION = re.compile(r"(?<!\w)@")


class Notify:
    """One address of `alerts.notify`.

    Apprise's log is switched off while it works, since it quotes parts of the address.
    """

    def __init__(self, pipeline: str, settings: Alerts, number: int) -> None:
        self._pipeline, self._report_url = pipeline, settings.report_url
        self._address, self._title = settings.notify[number], f"alerts.notify[{number}]"
        self.kind = f"notify-{_fingerprint(self._address, pipeline)}"

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        if not alerts:
            return []
        try:
            return [[alert] for alert in alerts] if self._is("pagerduty") else self._layout.split(alerts)
        except InputError:  # `send` reports it.
            return [list(alerts)]

    def send(self, alerts: Sequence[Alert]) -> Answer:
        try:
            service = self._service
        except InputError as error:
            return Answer(0, str(error))
        from apprise import Apprise
        from apprise.logger import quiet_logs

        if self._is("pagerduty"):
            # Each event is one incident, which its end resolves. By default the end would open another.
            (alert,) = alerts
            service.dedup = f"{self._pipeline}/{alert.subject[1]}"
            service.action = "resolve" if alert.change in ENDING_CHANGES else "trigger"
        with quiet_logs():
            was_accepted = Apprise(service).notify(
                self._layout.text(alerts).lstrip(),
                self._subject(alerts) if self._is("mailto") else self._pipeline,
                # An end is no "success": some paging services would then close all the pipeline's incidents.
                "failure" if any(alert.pages for alert in alerts) else "warning",
                self._format,
            )
        if was_accepted:
            return Answer(200)
        return Answer(
            UNEXPLAINED,
            f"{self._title} ({service.service_name}) could not be reached, or refused the message. "
            "`apprise -vv -b test ADDRESS` shows why.",
        )

    @functools.cached_property
    def _service(self) -> Any:
        try:
            from apprise import Apprise, AppriseAsset
            from apprise.logger import quiet_logs
        except ImportError:
            raise InputError(f"alerts.notify needs Apprise. {how_to_install('notify')}") from None
        # Without these settings, messages would carry Apprise's name, and its icons from a third host.
        asset = AppriseAsset(app_id="strd", app_desc=self._pipeline, image_url_mask="", image_url_logo="")
        with quiet_logs():
            service = Apprise.instantiate(expand(self._address), asset)
        if service is None:
            raise InputError(f"{self._title} is not an address that Apprise can use.")
        return service

    @functools.cached_property
    def _format(self) -> str:
        return "markdown" if self._service.resolve_format("text") == "markdown" else "text"

    @functools.cached_property
    def _layout(self) -> Layout:
        markup, limit = MARKDOWN if self._format == "markdown" else PLAIN, self._service.body_maxlen
        if not self._is("mailto"):
            markup = _without_mentions(markup)
        return Layout(markup, max(limit - ROOM_FOR_TITLE, limit // 2), self._report_url)

    def _is(self, scheme: str) -> bool:
        return scheme in self._service.schemas()

    def _subject(self, alerts: Sequence[Alert]) -> str:
        first, *others = faults(alerts)
        text = one_line(summary(first)).removesuffix(".")
        if len(text) > LONGEST_SUBJECT:
            text = text[: LONGEST_SUBJECT - 1] + "…"
        # The dash is not ASCII, so the whole header is encoded, and no name in it is read as an encoding.
        return f"{self._pipeline} – {text}" + f" (and {len(others):,} more)" * bool(others)


def _without_mentions(markup: Markup) -> Markup:
    """Put a space of no width after @, so that a series called "@everyone" wakes nobody in a chat."""
    return replace(markup, escape=lambda text: MENTION.sub("@\u200b", markup.escape(text)))


@functools.cache
def _fingerprint(address: str, pipeline: str) -> str:
    """Name an address in the ledger. It may hold a password, so the hash is one that is slow to guess."""
    return hashlib.pbkdf2_hmac("sha256", address.encode(), pipeline.encode(), 100_000, dklen=6).hex()
