"""Alerts to a Slack-compatible webhook, through an outbox.

An alert is first recorded as waiting, and is marked as delivered only once the webhook has accepted it.
Its id stays on record, so no event is announced twice, and what fails is tried again by the next run.
"""

import datetime
from dataclasses import dataclass
from typing import Any

import pandas as pd
import requests

from str_pipeline.base.credentials import expand
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage.store import Store

LEDGER = "alerts.json"
ALERTS_PER_MESSAGE = 20
TIMEOUT_SECONDS = 15
LONGEST_NOTICE = 600

Alert = dict[str, Any]


@dataclass(frozen=True)
class Delivery:
    sent: int
    waiting: int
    problem: str = ""


class Outbox:
    def __init__(self, store: Store, spec: PipelineSpec) -> None:
        self._store = store
        self._spec = spec

    def add_events(self, events: pd.DataFrame) -> None:
        rows = [{name: _plain(cell) for name, cell in row.items()} for row in events.to_dict("records")]
        self._add([{"id": row["event_id"], "text": _describe(row), "event": row} for row in rows])

    def add_notices(self, texts: dict[str, str]) -> None:
        self._add([_notice(name, text) for name, text in texts.items()])

    def deliver(self) -> Delivery:
        with self._store.folder.lock("alerts"):
            ledger, sent, problem = self._read(), 0, ""
            while ledger["waiting"] and not (
                problem := _post(self._spec, ledger["waiting"][:ALERTS_PER_MESSAGE])
            ):
                now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
                accepted = ledger["waiting"][:ALERTS_PER_MESSAGE]
                del ledger["waiting"][:ALERTS_PER_MESSAGE]
                ledger["delivered"] |= {alert["id"]: now for alert in accepted}
                self._store.write_json(LEDGER, ledger)
                sent += len(accepted)
        return Delivery(sent, len(ledger["waiting"]), problem)

    def _add(self, alerts: list[Alert]) -> None:
        with self._store.folder.lock("alerts"):
            ledger = self._read()
            known = ledger["delivered"].keys() | {alert["id"] for alert in ledger["waiting"]}
            if new := [alert for alert in alerts if alert["id"] not in known]:
                ledger["waiting"] += new
                self._store.write_json(LEDGER, ledger)

    def _read(self) -> dict[str, Any]:
        try:
            return self._store.read_json(LEDGER)
        except FileNotFoundError:
            return {"waiting": [], "delivered": {}}


def report_failure(spec: PipelineSpec, run_id: str, reason: str) -> str:
    """Announce a failed run, once, if the pipeline asks for that. Returns what went wrong, or nothing."""
    if not (spec.alerts and spec.alerts.on_failure):
        return ""
    name, text = f"run-{run_id}", f"Run {run_id[:8]} failed: {spec.redactor()(reason)}"
    try:
        outbox = Outbox(Store.of(spec), spec)
        outbox.add_notices({name: text})
        return outbox.deliver().problem
    except Exception:  # The store may be the very thing that failed, in any of its library's ways.
        return _post(spec, [_notice(name, text)])


def _post(spec: PipelineSpec, alerts: list[Alert]) -> str:
    """What went wrong, or nothing. The words of `requests` are not passed on: they quote the address."""
    assert spec.alerts is not None
    lines = [f"*{spec.name}*", *(f"• {alert['text']}" for alert in alerts)]
    if spec.alerts.report_url:
        lines.append(f"<{_escape(spec.alerts.report_url)}|Open the report>")
    events = [alert["event"] for alert in alerts if "event" in alert]
    message = {"text": "\n".join(lines), "pipeline": spec.name, "events": events}
    try:
        url = expand(spec.alerts.webhook)
        answer = requests.post(url, json=message, timeout=TIMEOUT_SECONDS, allow_redirects=False)
    except requests.RequestException as error:
        return f"The webhook could not be reached ({type(error).__name__})."
    except ValueError as error:
        return spec.redactor()(str(error))
    return "" if 200 <= answer.status_code < 300 else f"The webhook answered {answer.status_code}."


def _notice(name: str, text: str) -> Alert:
    return {"id": name, "text": _escape(text[:LONGEST_NOTICE])}


def _plain(cell: Any) -> Any:
    if pd.isna(cell) or cell in (float("inf"), float("-inf")):
        return None
    return cell.isoformat() if isinstance(cell, datetime.datetime) else cell


def _describe(event: dict[str, Any]) -> str:
    start, end = (str(event[name]).replace("T00:00:00", "").replace("T", " ") for name in ("start", "end"))
    what = f"{event['kind'].replace('_', ' ')} {event['direction']}".removesuffix(" none")
    when = f"at {start}" if start == end else f"from {start} to {end}"
    return _escape(f"{event['unique_id']}: {what} {when}. {event.get('explanation') or ''}".strip())


def _escape(text: str) -> str:
    """Slack reads <...> as a link or a mention."""
    return " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
