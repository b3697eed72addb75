"""The `alerts` section of a pipeline file: where messages go, and in what form."""

from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from str_pipeline.reading.options import Text
from str_pipeline.spec.values import Duration, Section


def _web_address(url: str) -> str:
    if not url.startswith(("http://", "https://", "${")):
        raise ValueError("give an http(s) address, or an environment variable such as ${NAME}")
    return url


def _service_address(url: str) -> str:
    if "://" not in url and not url.startswith("${"):
        raise ValueError(
            "give an Apprise address like mailtos://..., or an environment variable such as ${TEAMS_URL}"
        )
    return url


def _several(given: Any) -> Any:
    return () if given is None else (given,) if isinstance(given, str) else given


def _distinct(urls: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(urls))


def _some(urls: tuple[str, ...]) -> tuple[str, ...]:
    if not urls:
        raise ValueError("give at least one address")
    return urls


WebAddress = Annotated[str, AfterValidator(_web_address)]
ServiceAddress = Annotated[str, AfterValidator(_service_address)]
Peers = Annotated[tuple[WebAddress, ...], BeforeValidator(_several), AfterValidator(_some)]
Services = Annotated[tuple[ServiceAddress, ...], BeforeValidator(_several), AfterValidator(_distinct)]


class Alertmanager(Section):
    url: Peers = Field(repr=False)
    headers: dict[str, Text] = Field({}, repr=False)
    labels: dict[str, Text] = Field({})


class Alerts(Section):
    webhook: WebAddress | None = Field(None, repr=False)
    """Receives [a JSON message](alerts.md#webhooks) that Slack, Teams workflows and compatible services
    accept.
    """
    notify: Services = Field((), repr=False)
    """A list of Apprise addresses, for [e-mail, Teams, PagerDuty and
    more](alerts.md#e-mail-teams-and-pagerduty). It needs the `notify` extra.
    """
    on_failure: bool = True
    """Also report a run that has failed after its retries, and series that fail, vanish or go stale."""
    report_url: str | None = None
    """Where you serve the report; messages link to each event in it."""
    alertmanager: Alertmanager | None = None
    """The address of a [Prometheus Alertmanager](alerts.md#alertmanager), a list of its peers, or a mapping
    of that `url`, `headers` and further `labels`.
    """
    remind_every: Duration | None = None
    """Repeat an event that is still open after this long, unless it is acknowledged."""
    headers: dict[str, Text] = Field({}, repr=False)
    """Sent to the webhook, such as `{Authorization: "Bearer ${TOKEN}"}`."""
    body: Literal["full", "text"] = "full"
    """`text` sends that key alone, for services such as Google Chat that refuse others."""
    max_length: int = Field(2_000, ge=200)
    """Characters of text in a webhook message."""
    pause: Duration = timedelta(seconds=1)
    """The pause between two webhook messages."""
    max_wait: Duration = timedelta(minutes=2)
    """How long a run waits, in all, for a destination that asks it to come back later."""

    @field_validator("alertmanager", mode="before")
    @classmethod
    def _url_alone(cls, given: Any) -> Any:
        return {"url": given} if isinstance(given, str | list | tuple) else given

    @property
    def secrets(self) -> list[str]:
        found = [self.webhook or "", *self.notify, *self.headers.values()]
        if self.alertmanager:
            found += [*self.alertmanager.url, *self.alertmanager.headers.values()]
        return list(filter(None, found))

    @property
    def has_destination(self) -> bool:
        return bool(self.webhook or self.alertmanager or self.notify)

    def with_destination(self) -> Self:
        if not self.has_destination:
            raise ValueError(
                "alerts.webhook is required, unless you give alerts.notify or alerts.alertmanager"
            )
        return self
