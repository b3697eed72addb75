"""Delivers the alerts that wait in the ledger.

An alert leaves the queue only once its destinations have accepted it, so what fails is tried again by the
next run. Only a kill between a delivery and its record makes a message go out twice.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from str_pipeline.alerting.alertmanager import Alertmanager, labels_for
from str_pipeline.alerting.ledger import Alert, Entry, Ledger
from str_pipeline.alerting.notify import Notify
from str_pipeline.alerting.transport import UNEXPLAINED, Destination
from str_pipeline.alerting.webhook import Webhook
from str_pipeline.alerting.wording import escape
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.alerts import Alerts
from str_pipeline.storage.store import Store

LONGEST_NOTICE = 600
# These statuses object to the content, so a part of the message may still be accepted.
CONTENT_REFUSALS = (400, 413, 422)
REFUSALS_PER_RUN = 24
RUNS_BEFORE_GIVING_UP = 2
# After this many unexplained failures and no success, the destination is taken to be down.
FAILURES_OF_AN_OUTAGE = 2


@dataclass
class Delivery:
    """How many alerts were sent, are still waiting, or were refused for good in this run."""

    sent: int = 0
    waiting: int = 0
    refused: int = 0
    problems: list[str] = field(default_factory=list)

    @property
    def problem(self) -> str:
        return " ".join(dict.fromkeys(self.problems))


class Outbox:
    def __init__(self, store: Store, spec: PipelineSpec) -> None:
        self._store = store
        self._spec = spec

    def add_notices(self, texts: dict[str, str]) -> None:
        with Ledger.edit(self._store) as ledger:
            ledger.add_notices([notice(name, text) for name, text in texts.items()])

    def deliver(self) -> Delivery:
        delivery = Delivery()
        # The ledger itself is locked only to record answers, so a slow destination blocks no run or command.
        with self._store.folder.lock("delivery"):
            for settings, alerts, entries in self._routes(self._prepared_ledger()):
                for destination in _destinations(self._spec.name, settings, entries):
                    unsent = [alert for alert in alerts if destination.kind not in alert.sent_to]
                    self._send(destination, unsent, delivery)
                    if isinstance(destination, Alertmanager):
                        delivery.problems += destination.reconcile()
            delivery.waiting = len(Ledger.read(self._store).waiting)
        return delivery

    def _prepared_ledger(self) -> Ledger:
        """Bring the ledger in line with the settings, which may have been edited since the last delivery."""
        with Ledger.edit(self._store) as ledger:
            # An alert may have waited only for a destination that has since been removed.
            ledger.waiting = [alert for alert in ledger.waiting if not self._is_done(alert)]
            # Alertmanager ends an alert only under the labels that opened it, so they are stored first.
            for entry in ledger.events or []:
                if entry.state != "open" or not entry.pages or entry.labels is None:
                    continue
                if (settings := self._settings(entry)) and settings.alertmanager:
                    alert = Alert(entry.id, event=entry.event, keys=entry.keys)
                    labels = labels_for(self._spec.name, settings, alert, entry.pages)
                    entry.labels.setdefault(str(entry.pages), labels)
        return ledger

    def _is_done(self, alert: Alert) -> bool:
        if not (alert.sent_to and (settings := self._settings(alert))):
            return False
        return set(alert.sent_to) >= {one.kind for one in _destinations(self._spec.name, settings)}

    def _routes(self, ledger: Ledger) -> Iterator[tuple[Alerts, list[Alert], list[Entry]]]:
        """Group the waiting alerts and the events by the `alerts` settings that apply to their series."""
        alerts = [(self._settings(alert), alert) for alert in ledger.waiting]
        entries = [self._route_of(entry) for entry in ledger.events or [] if entry.alerts]
        distinct: list[Alerts] = []  # The settings hold dictionaries, so they cannot be put into a set.
        for settings, _ in (*alerts, *entries):
            if settings and settings not in distinct:
                distinct.append(settings)
        for settings in distinct:
            waiting = [alert for own, alert in alerts if own == settings]
            yield settings, waiting, [entry for own, entry in entries if own == settings]

    def _route_of(self, entry: Entry) -> tuple[Alerts | None, Entry]:
        """An event whose alerts an override has turned off must still end in the pipeline's Alertmanager."""
        settings = self._settings(entry)
        if settings and settings.alertmanager:
            return settings, entry
        return self._spec.alerts, replace(entry, pages=0)

    def _settings(self, item: Alert | Entry) -> Alerts | None:
        return (self._spec.for_series(item.unique_id, item.keys) if item.unique_id else self._spec).alerts

    def _send(self, destination: Destination, alerts: list[Alert], delivery: Delivery) -> None:
        """Send the alerts, those of each event in their order.

        Events with an alert that was refused before go last, so that they block no others. A message whose
        content is refused is split in half and tried again, to isolate the alert that caused it.
        """
        kind = destination.kind
        suspects = {alert.subject for alert in alerts if kind in alert.refusals}
        messages = [
            *destination.split([alert for alert in alerts if alert.subject not in suspects]),
            *destination.split([alert for alert in alerts if alert.subject in suspects]),
        ]
        refused: list[Alert] = []
        refusals, accepted, is_unexplained = 0, 0, False
        while messages and refusals < REFUSALS_PER_RUN:
            held = {alert.subject for alert in refused}
            if not (message := [alert for alert in messages.pop(0) if alert.subject not in held]):
                continue
            answer = destination.send(message)
            if not answer.problem:
                self._record(kind, message, was_accepted=True)
                accepted += len(message)
                continue
            refusals, is_unexplained = refusals + 1, answer.status == UNEXPLAINED
            if len(message) > 1 and (answer.status in CONTENT_REFUSALS or (is_unexplained and accepted)):
                half = len(message) // 2
                messages[:0] = [*destination.split(message[:half]), *destination.split(message[half:])]
                continue
            delivery.problems.append(answer.problem)
            if not (answer.is_refusal or is_unexplained):
                break
            refused += message
            if is_unexplained and not accepted and refusals >= FAILURES_OF_AN_OUTAGE:
                break
        delivery.sent += accepted
        if refused:
            # If a destination accepts nothing, the fault is its own, so the alerts wait until it is mended.
            may_give_up = accepted > 0 and not is_unexplained
            delivery.refused += self._record(kind, refused, was_accepted=False, may_give_up=may_give_up)

    def _record(
        self, kind: str, alerts: Sequence[Alert], *, was_accepted: bool, may_give_up: bool = False
    ) -> int:
        """Store a destination's answer to these alerts, and return how many of them were given up."""
        given_up = 0
        with Ledger.edit(self._store) as ledger:
            waiting = {(alert.unique_id, alert.id): alert for alert in ledger.waiting}
            for name in [(alert.unique_id, alert.id) for alert in alerts]:
                if (alert := waiting.get(name)) is None:
                    continue
                if was_accepted:
                    ledger.note_delivery(alert)
                else:
                    alert.refusals[kind] = alert.refusals.get(kind, 0) + 1
                    if not may_give_up or alert.refusals[kind] < RUNS_BEFORE_GIVING_UP:
                        continue
                    ledger.refused.append(alert)
                    given_up += 1
                alert.sent_to.append(kind)
                if self._is_done(alert):
                    del waiting[name]
            ledger.waiting = list(waiting.values())
        return given_up


def notice(name: str, text: str, unique_id: str = "", keys: dict[str, str] | None = None) -> Alert:
    """Make a notice. It goes to the destination of the given series, or else to that of the pipeline."""
    return Alert(name, escape(text[:LONGEST_NOTICE]), unique_id=unique_id, keys=keys or {})


def report_failure(spec: PipelineSpec, run_id: str, reason: str) -> str:
    """Announce a failed run, once, if the pipeline asks for that. Returns what went wrong, or nothing."""
    if not (spec.alerts and spec.alerts.on_failure):
        return ""
    name, text = f"run-{run_id}", f"Run {run_id[:8]} failed: {spec.redactor()(reason)}"
    try:
        outbox = Outbox(Store.of(spec), spec)
        outbox.add_notices({name: text})
        return outbox.deliver().problem
    except Exception:
        # The store may be what failed, with any kind of error, so the notice is sent without the ledger.
        destinations = _destinations(spec.name, spec.alerts)
        return " ".join(one.send([notice(name, text)]).problem for one in destinations).strip()


def _destinations(pipeline: str, settings: Alerts, entries: Sequence[Entry] = ()) -> list[Destination]:
    found: list[Destination] = [Webhook(pipeline, settings)] if settings.webhook else []
    if settings.alertmanager:
        found.append(Alertmanager(pipeline, settings, entries))
    return found + [Notify(pipeline, settings, number) for number in range(len(settings.notify))]
