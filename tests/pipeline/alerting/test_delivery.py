import email.utils
import time

import pytest

from str_pipeline.alerting import transport
from str_pipeline.alerting.ledger import Alert, Ledger
from str_pipeline.alerting.outbox import Outbox, report_failure
from tests.pipeline.harness import contents


@pytest.fixture
def naps(monkeypatch):
    """The seconds that delivery sleeps, on a clock that passes only then."""
    slept = []

    class Clock:
        sleep, time = slept.append, time.time
        monotonic = staticmethod(lambda: sum(slept))

    monkeypatch.setattr(transport, "time", Clock)
    return slept


def outbox_with(pipeline, *texts, **settings):
    pipeline.configure(alerts={"webhook": "${HOOK}"} | settings)
    outbox = Outbox(pipeline.store, pipeline.spec)
    outbox.add_notices({text: text for text in texts})
    return outbox


def test_messages_are_paced(pipeline, webhook, naps):
    assert outbox_with(pipeline, *map(str, range(45))).deliver().sent == 45
    assert naps == [1, 1]


@pytest.mark.parametrize(
    ("status", "header", "slept"),
    [
        (429, "7", [7]),
        (503, "7", [7]),
        (429, None, [1]),
        (429, "soon", [1]),
        (429, "600", []),
        (503, None, []),
    ],
)
def test_a_request_to_come_back_is_honoured_within_the_run(pipeline, webhook, naps, status, header, slept):
    answers = iter([(status, {"Retry-After": header} if header else {})])
    webhook.answer = lambda message: next(answers, (200, {}))
    delivery = outbox_with(pipeline, "one").deliver()
    assert naps == slept
    assert (delivery.sent, delivery.waiting) == ((1, 0) if slept else (0, 1))


def test_retry_after_may_be_a_date_and_waiting_has_an_end(pipeline, webhook, naps):
    webhook.answer = lambda message: (429, {"Retry-After": email.utils.formatdate(time.time() + 50)})
    delivery = outbox_with(pipeline, "one").deliver()
    assert naps == pytest.approx([50, 50], abs=5)
    assert (delivery.waiting, delivery.problem) == (1, "The webhook answered 429.")


def test_an_alert_that_is_refused_for_good_blocks_no_other(pipeline, webhook, naps):
    webhook.answer = lambda message: (400 if "poison" in message["text"] else 200, {})
    first = outbox_with(pipeline, "poison", *map(str, range(30))).deliver()
    assert (first.sent, first.waiting, first.refused) == (30, 1, 0)
    second = outbox_with(pipeline, "later").deliver()
    assert (second.sent, second.waiting, second.refused) == (1, 0, 1)
    assert webhook.text.count("•") == 31
    assert [alert.text for alert in Ledger.read(pipeline.store).refused] == ["poison"]


@pytest.mark.parametrize("status", [400, 403, 404])
def test_nothing_is_given_up_while_the_destination_refuses_everything(pipeline, webhook, naps, status):
    webhook.status = status
    for run in range(4):
        assert outbox_with(pipeline, f"run {run}").deliver().waiting == run + 1
    webhook.status = 200
    assert outbox_with(pipeline).deliver().sent == 4


def test_headers_are_sent_and_kept_secret(pipeline, webhook, monkeypatch):
    outbox = outbox_with(pipeline, "one", headers={"Authorization": "Bearer ${TOKEN}"})
    assert "TOKEN, which is not set" in outbox.deliver().problem
    monkeypatch.setenv("TOKEN", "swordfish")
    assert report_failure(pipeline.spec, "0123456789", "swordfish was refused") == ""
    assert webhook.headers["Authorization"] == "Bearer swordfish"
    assert "swordfish" not in webhook.text
    assert not any(b"swordfish" in content for content in contents(pipeline.out).values())


@pytest.mark.parametrize("ending", ["", "/", "/api/v2/alerts"])
def test_an_alertmanager_address_from_the_environment_gets_its_path_once(
    pipeline, webhook, monkeypatch, ending
):
    monkeypatch.setenv("ALERTMANAGER", f"http://127.0.0.1:{webhook.server_port}/am{ending}")
    outbox = outbox_with(pipeline, "notice", webhook=None, alertmanager="${ALERTMANAGER}")
    assert outbox.deliver().sent == 1
    assert webhook.path == "/am/api/v2/alerts"


def test_only_the_latest_deliveries_are_remembered(monkeypatch):
    monkeypatch.setattr("str_pipeline.alerting.ledger.MOST_DELIVERIES_KEPT", 2)
    ledger = Ledger(delivered={"later": "2024-03-02T00:00:00+00:00", "first": "2024-03-01T00:00:00+00:00"})
    ledger.note_delivery(Alert("new"))
    assert set(ledger.delivered) == {"later", "new"}
