"""Posts messages to a destination, at the pace that it asks for."""

import email.utils
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import requests

from str_core import InputError
from str_pipeline.alerting.ledger import Alert, Entry
from str_pipeline.base.credentials import expand

TIMEOUT_SECONDS = 15
ATTEMPTS = 5
TOO_MANY_REQUESTS = 429
REQUEST_TIMEOUT = 408


class Destination(Protocol):
    """A service that receives alerts.

    `headers` may still hold `${NAME}` references. `pause` is the number of seconds between two messages.
    """

    kind: str
    title: str
    headers: dict[str, str]
    pause: float

    def url(self) -> str:
        """The address to post to, with the environment variables in it filled in."""

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        """Divide the alerts into messages."""

    def body(self, alerts: Sequence[Alert]) -> Any:
        """One message, as plain data."""

    def renewals(self, entries: Sequence[Entry]) -> list[Alert]:
        """The alerts that must be sent again in every run for these events."""


@dataclass(frozen=True)
class Answer:
    """A destination's answer. `status` is 0 if it was not reached, and `problem` is empty if it accepted."""

    status: int
    problem: str = ""

    @property
    def is_refusal(self) -> bool:
        """Whether the same request would be refused again."""
        return 400 <= self.status < 500 and self.status not in (REQUEST_TIMEOUT, TOO_MANY_REQUESTS)


class Sender:
    def __init__(self, destination: Destination, max_wait: float) -> None:
        """`max_wait` limits the total seconds of waiting for a destination that asks to retry later."""
        self._destination = destination
        self._patience = max_wait
        self._next_at = time.monotonic()

    def send(self, alerts: Sequence[Alert]) -> Answer:
        """Post one message. Errors from `requests` are not quoted, since they contain the address."""
        title, body = self._destination.title, self._destination.body(alerts)
        for attempt in range(ATTEMPTS):
            try:
                response = self._post(body)
            except InputError as error:  # It names a variable that is not set.
                return Answer(0, str(error))
            except (requests.RequestException, ValueError) as error:
                return Answer(0, f"{title} could not be reached ({type(error).__name__}).")
            if 200 <= response.status_code < 300:
                return Answer(response.status_code)
            delay = _asked_delay(response, attempt)
            if delay is None or delay > self._patience:
                break
            self._patience -= delay
            self._next_at = max(self._next_at, time.monotonic() + delay)
        return Answer(response.status_code, f"{title} answered {response.status_code}.")

    def _post(self, body: Any) -> requests.Response:
        url, headers = self._destination.url(), expand(self._destination.headers)
        if (delay := self._next_at - time.monotonic()) > 0:
            time.sleep(delay)
        response = requests.post(
            url, json=body, headers=headers, timeout=TIMEOUT_SECONDS, allow_redirects=False
        )
        self._next_at = time.monotonic() + self._destination.pause
        return response


def _asked_delay(response: requests.Response, attempt: int) -> float | None:
    """The seconds after which to try again, or None to leave the message to the next run."""
    header = response.headers.get("Retry-After", "")
    try:
        return max(0.0, float(header))
    except ValueError:
        if date := email.utils.parsedate_tz(header):
            return max(0.0, email.utils.mktime_tz(date) - time.time())
    return 2.0**attempt if response.status_code == TOO_MANY_REQUESTS else None
