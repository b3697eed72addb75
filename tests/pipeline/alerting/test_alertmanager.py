"""Against the real server, which passes what it is given on to a webhook."""

import pytest

from str_pipeline.alerting.ledger import Ledger
from str_pipeline.alerting.outbox import Outbox, report_failure
from tests.pipeline.alerting.samples import alert
from tests.pipeline.alerting.servers import alertmanager, needs_alertmanager
from tests.pipeline.harness import daily_fleet, free_port, plant, wait_until

pytestmark = [pytest.mark.slow, needs_alertmanager]


def notified(webhook):
    return {(alert["labels"].get("page"), alert["status"]) for alert in webhook.listed("alerts")}


def test_an_event_fires_gets_worse_survives_a_restart_and_ends(pipeline, webhook, tmp_path):
    port = free_port()
    settings = {"url": f"http://127.0.0.1:{port}", "labels": {"on call": "data"}}
    pipeline.configure(alerts={"alertmanager": settings, "report_url": "https://reports.example.com/"})
    fleet = plant(plant(daily_fleet(["a"], days=90), "a", "2024-03-20", -30), "a", "2024-03-21", -90)
    pipeline.feed(fleet)
    with alertmanager(tmp_path, port, webhook) as firing:
        pipeline.run(as_of="2024-03-19", live=True)
        pipeline.run(as_of="2024-03-20", live=True)
        (first,) = firing()
        assert first["labels"] == {
            "alertname": "SeriesAnomaly",
            "pipeline": "shops",
            "unique_id": "a",
            "shop": "a",
            "event_id": pipeline.table("anomalies")["event_id"].item(),
            "direction": "down",
            "page": "1",
            "on_call": "data",
        }
        assert "expected" in first["annotations"]["summary"] and "#series=a" in first["generatorURL"]
        wait_until(lambda: ("1", "firing") in notified(webhook))
        pipeline.run(as_of="2024-03-21", live=True)
        assert [alert["labels"]["page"] for alert in firing()] == ["2"]
        wait_until(lambda: ("2", "firing") in notified(webhook))
    webhook.messages.clear()
    with alertmanager(tmp_path, port, webhook) as firing:
        pipeline.run(as_of="2024-03-21", live=True)
        wait_until(lambda: ("2", "firing") in notified(webhook))
        pipeline.run(as_of="2024-03-27", live=True)
        assert firing() == []
        wait_until(lambda: ("2", "resolved") in notified(webhook))


def test_what_waited_for_an_absent_server_still_pages(pipeline, webhook, tmp_path):
    port = free_port()
    pipeline.configure(alerts={"alertmanager": f"http://127.0.0.1:{port}", "webhook": "${HOOK}"})
    with Ledger.edit(pipeline.store) as ledger:
        ledger.waiting += [alert(), alert(change="ended", state="resolved")]
    assert "Alertmanager could not be reached" in report_failure(pipeline.spec, "0123456789", "a < b")
    assert len(webhook.events) == 1
    with alertmanager(tmp_path, port, webhook) as firing:
        assert Outbox(pipeline.store, pipeline.spec).deliver().waiting == 0
        summaries = sorted(alert["annotations"]["summary"] for alert in firing())
    assert summaries[0].startswith("Resolved: orders") and summaries[1] == "Run 01234567 failed: a < b"
    assert sum("text" in message for message in webhook.messages) == 1
