"""Alerts for Prometheus Alertmanager, which does the grouping, routing, silencing and paging itself."""

import datetime
import html
import re
from collections.abc import Sequence
from typing import Any

from str_pipeline.alerting import wording
from str_pipeline.alerting.ledger import ENDING_CHANGES, Alert, Entry
from str_pipeline.base.credentials import expand
from str_pipeline.spec.alerts import Alerts

API_PATH = "/api/v2/alerts"
ALERTS_PER_REQUEST = 200
# Alertmanager resolves an alert that is not renewed in time. This is long enough for a monthly schedule.
OPEN_FOR = datetime.timedelta(days=35)
# How long a notice, or an event that is already over, fires. It must exceed a route's group_wait.
BRIEFLY = datetime.timedelta(minutes=30)


class Alertmanager:
    kind = "alertmanager"
    title = "Alertmanager"
    pause = 0.0

    def __init__(self, pipeline: str, settings: Alerts) -> None:
        assert settings.alertmanager is not None
        self._address = settings.alertmanager.url
        self.headers = settings.alertmanager.headers
        self._labels = {"pipeline": pipeline} | _as_labels(settings.alertmanager.labels)
        self._report_url = settings.report_url

    def url(self) -> str:
        return expand(self._address).rstrip("/").removesuffix(API_PATH) + API_PATH

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        return [
            list(alerts[at : at + ALERTS_PER_REQUEST]) for at in range(0, len(alerts), ALERTS_PER_REQUEST)
        ]

    def body(self, alerts: Sequence[Alert]) -> list[dict[str, Any]]:
        now = datetime.datetime.now(datetime.UTC)
        posted: dict[tuple[str, int], dict[str, Any]] = {}

        def post(alert: Alert, page: int, lasts: datetime.timedelta) -> None:
            name = (f"{alert.unique_id}/{alert.event.get('event_id', alert.id)}", page)
            # The alert's start and end are in one request, and it must still fire before it ends.
            if name in posted and not lasts:
                lasts = BRIEFLY
            times = {"startsAt": now.isoformat(), "endsAt": (now + lasts).isoformat()}
            posted[name] = self._describe(alert, page) | times

        for alert in alerts:
            if alert.change == "worse":
                post(alert, alert.page - 1, datetime.timedelta())
            if alert.change in ENDING_CHANGES:
                post(alert, alert.page, datetime.timedelta())
            else:
                post(alert, alert.page, OPEN_FOR if alert.event and not alert.ends else BRIEFLY)
        return list(posted.values())

    def renewals(self, entries: Sequence[Entry]) -> list[Alert]:
        """The open events. Every run posts them again, since Alertmanager forgets them on a restart."""
        return [
            Alert(entry.id, event=entry.event, keys=entry.keys, page=entry.pages)
            for entry in entries
            if entry.state == "open" and entry.pages
        ]

    def _describe(self, alert: Alert, page: int) -> dict[str, Any]:
        event, report = alert.event, self._report_url
        if not event:
            labels = self._labels | {"alertname": "PipelineNotice", "notice": alert.id}
            return {"labels": labels, "annotations": {"summary": html.unescape(alert.text)}}
        own = {name: event[name] for name in ("unique_id", "event_id", "direction")}
        # Alertmanager notifies only of new labels, so a page after the first needs one that differs.
        labels = (
            _as_labels(alert.keys) | self._labels | own | {"alertname": "SeriesAnomaly", "page": str(page)}
        )
        details = {
            name: str(event[name]) for name in ("start", "observed", "expected") if event[name] is not None
        }
        described = {"labels": labels, "annotations": {"summary": f"{wording.sentence(alert)}."} | details}
        is_address = report and report.startswith(("http://", "https://"))
        return described | ({"generatorURL": wording.link(str(report), event)} if is_address else {})


def _as_labels(values: dict[str, str]) -> dict[str, str]:
    names = (re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII) for name in values)
    return {name: value for name, value in zip(names, values.values(), strict=True) if name and value}
