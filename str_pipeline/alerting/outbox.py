"""Delivers the alerts that wait in the ledger.

An alert leaves the queue only once its destinations have accepted it, so what fails is tried again by the
next run. Only a kill between a delivery and its record makes a message go out twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from str_pipeline.alerting.alertmanager import Alertmanager
from str_pipeline.alerting.ledger import Alert, Entry, Ledger
from str_pipeline.alerting.transport import Destination, Sender
from str_pipeline.alerting.webhook import Webhook
from str_pipeline.alerting.wording import escape
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.alerts import Alerts
from str_pipeline.storage.store import Store

# The kinds of destination, by their keys in the `alerts` section.
DESTINATIONS: dict[str, Callable[[str, Alerts], Destination]] = {
    "webhook": Webhook,
    "alertmanager": Alertmanager,
}
LONGEST_NOTICE = 600
# These statuses object to the content, so a part of the message may still be accepted.
CONTENT_REFUSALS = (400, 413, 422)
REFUSALS_PER_RUN = 24
RUNS_BEFORE_GIVING_UP = 2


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
            ledger = Ledger.read(self._store)
            for settings, alerts, entries in self._routes(ledger):
                for destination in _destinations(self._spec.name, settings):
                    sender = Sender(destination, settings.max_wait.total_seconds())
                    unsent = [alert for alert in alerts if destination.kind not in alert.sent_to]
                    if self._send(destination, sender, unsent, delivery):
                        answers = map(sender.send, destination.split(destination.renewals(entries)))
                        delivery.problems += [answer.problem for answer in answers if answer.problem]
            delivery.waiting = len(Ledger.read(self._store).waiting)
        return delivery

    def _routes(self, ledger: Ledger) -> list[tuple[Alerts, list[Alert], list[Entry]]]:
        """Group the waiting alerts and the events by the `alerts` settings that apply to their series."""
        alerts = [(self._settings(alert), alert) for alert in ledger.waiting]
        entries = [(self._settings(entry), entry) for entry in ledger.events or []]
        distinct: list[Alerts] = []  # The settings hold dictionaries, so they cannot be put into a set.
        for settings, _ in (*alerts, *entries):
            if settings and settings not in distinct:
                distinct.append(settings)
        return [
            (
                settings,
                [alert for own, alert in alerts if own == settings],
                [entry for own, entry in entries if own == settings],
            )
            for settings in distinct
        ]

    def _settings(self, item: Alert | Entry) -> Alerts | None:
        return (self._spec.for_series(item.unique_id, item.keys) if item.unique_id else self._spec).alerts

    def _send(
        self, destination: Destination, sender: Sender, alerts: list[Alert], delivery: Delivery
    ) -> bool:
        """Send the alerts, and return whether all were accepted.

        Alerts that were refused before go last, so that they block no others. A message whose content is
        refused is split in half and tried again, to isolate the alert that caused it.
        """
        kind = destination.kind
        messages = [
            *destination.split([alert for alert in alerts if kind not in alert.refusals]),
            *destination.split([alert for alert in alerts if kind in alert.refusals]),
        ]
        refused: list[Alert] = []
        refusals, accepted = 0, 0
        while messages and refusals < REFUSALS_PER_RUN:
            message = messages.pop(0)
            answer = sender.send(message)
            if not answer.problem:
                self._record(kind, message, was_accepted=True)
                accepted += len(message)
                continue
            refusals += 1
            if answer.status in CONTENT_REFUSALS and len(message) > 1:
                half = len(message) // 2
                messages[:0] = [*destination.split(message[:half]), *destination.split(message[half:])]
                continue
            delivery.problems.append(answer.problem)
            if not answer.is_refusal:
                break
            refused += message
        delivery.sent += accepted
        if refused:
            # If a destination accepts nothing, the fault is its own, so the alerts wait until it is mended.
            delivery.refused += self._record(kind, refused, was_accepted=False, may_give_up=accepted > 0)
        return accepted == len(alerts)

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
                if set(_kinds(self._settings(alert))) <= set(alert.sent_to):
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
        max_wait = spec.alerts.max_wait.total_seconds()
        senders = (Sender(destination, max_wait) for destination in _destinations(spec.name, spec.alerts))
        return " ".join(sender.send([notice(name, text)]).problem for sender in senders).strip()


def _kinds(settings: Alerts | None) -> list[str]:
    return [kind for kind in DESTINATIONS if getattr(settings, kind, None)]


def _destinations(pipeline: str, settings: Alerts) -> list[Destination]:
    return [DESTINATIONS[kind](pipeline, settings) for kind in _kinds(settings)]
