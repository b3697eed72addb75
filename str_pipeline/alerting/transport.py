"""What a destination is, and how messages are posted to one at the pace that it asks for."""

import datetime
import email.utils
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import requests

from str_core import InputError
from str_pipeline.alerting.ledger import Alert
from str_pipeline.base.credentials import expand

TIMEOUT_SECONDS = 15
ATTEMPTS = 5
TOO_MANY_REQUESTS = 429
REQUEST_TIMEOUT = 408
UNEXPLAINED = -1


@dataclass(frozen=True)
class Answer:
    """A destination's answer. `problem` is empty if it accepted.

    `status` is that of HTTP. It is 0 if the destination was not reached, and UNEXPLAINED if either the
    destination or the message may be at fault.
    """

    status: int
    problem: str = ""

    @property
    def is_refusal(self) -> bool:
        """Whether the same request would be refused again."""
        return 400 <= self.status < 500 and self.status not in (REQUEST_TIMEOUT, TOO_MANY_REQUESTS)


class Destination(Protocol):
    """A service that receives alerts. `kind` is its name in the ledger."""

    kind: str

    def split(self, alerts: Sequence[Alert]) -> list[list[Alert]]:
        """Divide the alerts into messages."""

    def send(self, alerts: Sequence[Alert]) -> Answer:
        """Send one message."""


class Endpoint:
    def __init__(
        self,
        title: str,
        headers: dict[str, str],
        max_wait: datetime.timedelta,
        pause: datetime.timedelta = datetime.timedelta(),
    ) -> None:
        """`max_wait` limits the total wait for a server that asks to retry later. `pause` separates posts."""
        self._title, self._headers = title, headers
        self._patience, self._pause = max_wait.total_seconds(), pause.total_seconds()
        self._next_at = time.monotonic()

    def get(self, url: str, query: dict[str, str]) -> requests.Response:
        return self._request("GET", url, params=query)

    def post(self, url: str, body: Any) -> Answer:
        """Post one message. Errors from `requests` are not quoted, since they contain the address."""
        for attempt in range(ATTEMPTS):
            try:
                response = self._request("POST", url, json=body)
            except InputError as error:  # It names a variable that is not set.
                return Answer(0, str(error))
            except (requests.RequestException, ValueError) as error:
                return Answer(0, f"{self._title} could not be reached ({type(error).__name__}).")
            if 200 <= response.status_code < 300:
                return Answer(response.status_code)
            delay = _asked_delay(response, attempt)
            if delay is None or delay > self._patience:
                break
            self._patience -= delay
            self._next_at = max(self._next_at, time.monotonic() + delay)
        return Answer(response.status_code, f"{self._title} answered {response.status_code}.")

    def _request(self, method: str, url: str, **content: Any) -> requests.Response:
        headers = expand(self._headers)
        if (delay := self._next_at - time.monotonic()) > 0:
            time.sleep(delay)
        response = requests.request(
            method, url, headers=headers, timeout=TIMEOUT_SECONDS, allow_redirects=False, **content
        )
        self._next_at = time.monotonic() + self._pause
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
