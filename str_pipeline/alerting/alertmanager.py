"""Alerts for Prometheus Alertmanager, which does the grouping, routing, silencing and paging itself.

Its peers do not pass alerts to each other, and forget them on a restart. So besides the changes, every run
tells each peer what is open, and ends whatever else that peer still fires of the ledger's events.
"""

import contextlib
import datetime
import email.utils
import functools
import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import requests

from str_core import InputError
from str_pipeline.alerting import wording
from str_pipeline.alerting.ledger import ENDING_CHANGES, Alert, Entry, Labels
from str_pipeline.alerting.messages import summary
from str_pipeline.alerting.transport import Answer, Endpoint
from str_pipeline.base.credentials import expand
from str_pipeline.spec.alerts import Alerts

API_PATH = "/api/v2/alerts"
ALERTS_PER_REQUEST = 200
# Alertmanager resolves an alert that is not renewed in time. This is long enough for a monthly schedule.
OPEN_FOR = datetime.timedelta(days=35)
# How long a notice, or an event that is already over, fires. It must exceed a route's group_wait.
BRIEFLY = datetime.timedelta(minutes=30)
ENDED = datetime.timedelta()
# An end counts only if it is in the server's past, and the clock that we read may be that of a proxy.
CLOCK_MARGIN = datetime.timedelta(seconds=5)


@dataclass(frozen=True)
class Posting:
    """An alert as Alertmanager knows it. Its labels are its identity."""

    alert: Alert
    labels: Labels
    lasts: datetime.timedelta


class Peer:
    """One server, for the length of one delivery."""

    def __init__(self, title: str, address: str, pipeline: str, settings: Alerts) -> None:
        assert settings.alertmanager is not None
        self._address, self._report_url = address, settings.report_url
        label = settings.alertmanager.labels.get("pipeline") or pipeline
        self._filter = f"pipeline={json.dumps(label, ensure_ascii=False)}"
        self._endpoint = Endpoint(title, settings.alertmanager.headers, settings.max_wait)
        self._outage: Answer | None = None

    def post(self, postings: Sequence[Posting]) -> Answer:
        if self._outage:  # It would hold up every request to the others by its timeout.
            return self._outage
        try:
            answer = self._endpoint.post(self._url, [self._describe(posting) for posting in postings])
        except InputError as error:  # It names a variable that is not set.
            answer = Answer(0, str(error))
        if answer.problem and not answer.is_refusal:
            self._outage = answer
        return answer

    def lasting(self) -> list[Labels] | None:
        """The pipeline's alerts that fire here and will not soon end, or None if the peer does not say."""
        if self._listing is None or self._listing.status_code != requests.codes.ok:
            return None
        soon = self._now() + CLOCK_MARGIN + BRIEFLY
        try:
            alerts = self._listing.json()
            return [one["labels"] for one in alerts if datetime.datetime.fromisoformat(one["endsAt"]) > soon]
        except (ValueError, KeyError, TypeError):  # As from the login page of a proxy.
            return None

    @property
    def _url(self) -> str:
        return expand(self._address).rstrip("/").removesuffix(API_PATH) + API_PATH

    @functools.cached_property
    def _listing(self) -> requests.Response | None:
        with contextlib.suppress(requests.RequestException, ValueError, InputError):  # Posting reports it.
            return self._endpoint.get(self._url, {"filter": self._filter})
        return None

    @functools.cached_property
    def _clock_offset(self) -> datetime.timedelta:
        """How far its clock is ahead of ours. Any answer has its time, even one that refuses to list."""
        date = None if self._listing is None else email.utils.parsedate_tz(self._listing.headers.get("Date"))
        ours = datetime.datetime.now(datetime.UTC).timestamp()
        return datetime.timedelta(seconds=email.utils.mktime_tz(date) - ours if date else 0)

    def _now(self) -> datetime.datetime:
        return self._clock_offset + datetime.datetime.now(datetime.UTC) - CLOCK_MARGIN

    def _describe(self, posting: Posting) -> dict[str, Any]:
        event, report, now = posting.alert.event, self._report_url, self._now()
        names = ("start", "observed", "expected")
        details = {name: str(event[name]) for name in names if event.get(name) is not None}
        described = {
            "labels": posting.labels,
            "annotations": {"summary": summary([posting.alert])} | details,
            "startsAt": now.isoformat(),
            "endsAt": (now + posting.lasts).isoformat(),
        }
        if event and report and report.startswith(("http://", "https://")):
            described["generatorURL"] = wording.link(report, posting.alert)
        return described


class Alertmanager:
    """All the peers. `entries` are the ledger's events that go to them."""

    kind = "alertmanager"

    def __init__(self, pipeline: str, settings: Alerts, entries: Sequence[Entry] = ()) -> None:
        assert settings.alertmanager is not None
        urls = settings.alertmanager.url
        self._peers = [
            Peer("Alertmanager" + f" {number} of {len(urls)}" * (len(urls) > 1), url, pipeline, settings)
            for number, url in enumerate(urls, 1)
        ]
        self._pipeline, self._settings = pipeline, settings
        self._entries = {(entry.unique_id, entry.id): entry for entry in entries}
        self._accepted: dict[Peer, dict[str, datetime.timedelta]] = defaultdict(dict)
        self._paged: set[str] = set()
        self._problems: list[str] = []

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        return _requests(alerts)

    def send(self, alerts: Sequence[Alert]) -> Answer:
        """Post to every peer. One that accepts is enough to page, and `reconcile` tells the rest later."""
        postings: dict[str, Posting] = {}
        for posting in (posting for alert in alerts for posting in self._postings(alert)):
            name = _name(posting.labels)
            if posting.lasts and posting.alert.pages:
                self._paged.add(name)
            elif not posting.lasts and name in self._paged:
                # The alert's start and end are in one delivery, and it must still fire before it ends.
                posting = replace(posting, lasts=BRIEFLY)
            postings[name] = posting
        answers = [self._post(peer, list(postings.values())) for peer in self._peers]
        return min(answers, key=lambda answer: (bool(answer.problem), answer.is_refusal))

    def reconcile(self) -> list[str]:
        """Bring each peer in line with the ledger, and return every problem that a peer had."""
        for peer in self._peers if self._entries else ():
            firing = defaultdict(list)
            for labels in (lasting := peer.lasting()) or ():
                firing[labels.get("unique_id"), labels.get("event_id")].append(labels)
            # A brief alert does not shorten a lasting one, so one that is listed still needs its end.
            accepted = self._accepted[peer]
            told = {name for name, lasts in accepted.items() if lasts != BRIEFLY or lasting is None}
            postings = [
                posting
                for name, entry in self._entries.items()
                for posting in self._corrections(entry, None if lasting is None else firing[name])
                if _name(posting.labels) not in told
            ]
            for part in _requests(postings):
                self._post(peer, part)
        return self._problems

    def _post(self, peer: Peer, postings: list[Posting]) -> Answer:
        answer = peer.post(postings)
        if answer.problem:
            self._problems.append(answer.problem)
        else:
            self._accepted[peer] |= {_name(posting.labels): posting.lasts for posting in postings}
        return answer

    def _postings(self, alert: Alert) -> Iterator[Posting]:
        if alert.change == "worse":
            yield Posting(alert, self._labels(alert, alert.page - 1), ENDED)
        entry = self._entries.get(alert.subject)
        is_past = entry is not None and (entry.state, entry.pages) != ("open", alert.page)
        lasts = OPEN_FOR if alert.event and not (alert.ends or is_past) else BRIEFLY
        lasts = ENDED if alert.change in ENDING_CHANGES else lasts
        yield Posting(alert, self._labels(alert, alert.page), lasts)

    def _corrections(self, entry: Entry, firing: list[Labels] | None) -> Iterator[Posting]:
        """Renew an open event's page, and end its others. `firing` is what a peer lists of this event."""
        is_open = entry.state == "open"
        change = "opened" if is_open else "ended"
        alert = Alert(entry.id, event=entry.event, change=change, keys=entry.keys)
        if entry.labels is None:  # Release 0.2 did not record them, so only the peer knows them for sure.
            own = firing or []
        else:  # Any others are those of another deployment of the pipeline.
            own = [labels for labels in entry.labels.values() if firing is None or labels in firing]
        current = [labels for labels in own if is_open and labels.get("page") == str(entry.pages)]
        if is_open and entry.pages:
            yield Posting(alert, current[0] if current else self._labels(alert, entry.pages), OPEN_FOR)
        yield from (Posting(alert, labels, ENDED) for labels in own if labels not in current)

    def _labels(self, alert: Alert, page: int) -> Labels:
        entry = self._entries.get(alert.subject)
        recorded = entry and entry.labels and entry.labels.get(str(page))
        return recorded or labels_for(self._pipeline, self._settings, alert, page)


def labels_for(pipeline: str, settings: Alerts, alert: Alert, page: int) -> Labels:
    """The labels that today's settings give to a page of an event, or to a notice."""
    assert settings.alertmanager is not None
    common = {"pipeline": pipeline} | _as_labels(settings.alertmanager.labels)
    if not alert.event:
        return common | {"alertname": "PipelineNotice", "notice": alert.id}
    own = {name: alert.event[name] for name in ("unique_id", "event_id", "direction")}
    # Alertmanager notifies only of new labels, so a page after the first needs one that differs.
    return _as_labels(alert.keys) | common | own | {"alertname": "SeriesAnomaly", "page": str(page)}


def _as_labels(values: dict[str, str]) -> Labels:
    names = (re.sub(r"^(?=\d)|\W", "_", name, flags=re.ASCII) for name in values)
    return {name: value for name, value in zip(names, values.values(), strict=True) if name and value}


def _name(labels: Labels) -> str:
    return json.dumps(labels, sort_keys=True)


def _requests(items: Sequence[Any]) -> list[list[Any]]:
    return [list(items[at : at + ALERTS_PER_REQUEST]) for at in range(0, len(items), ALERTS_PER_REQUEST)]
