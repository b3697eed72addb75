import pandas as pd
import pytest

from str_pipeline.alerting.outbox import Outbox, report_failure
from tests.pipeline.harness import contents, daily_fleet, free_port, plant

ALERTS = {"webhook": "${HOOK}", "pause": "0s"}


@pytest.mark.slow
@pytest.mark.parametrize("refit_after", ["1d", "7d"])
@pytest.mark.exhaustive
def test_a_thirty_day_replay_alerts_once_for_each_incident_on_its_day(pipeline, webhook, refit_after):
    incidents = [("a", "2024-07-03", 15, 1), ("b", "2024-07-09", -15, 3), ("a", "2024-07-16", 20, 99)]
    fleet = plant(daily_fleet(days=212), "b", "2024-03-01", 20)  # Long past, so not worth an alert.
    for incident in incidents:
        fleet = plant(fleet, *incident)
    pipeline.feed(fleet)
    pipeline.configure(alerts=ALERTS, search={"refit_after": refit_after})
    alerted = []
    for day in pd.date_range("2024-06-30", "2024-07-30").strftime("%Y-%m-%d"):
        pipeline.run(as_of=day, live=True)
        alerted += [(event["unique_id"], day) for event in webhook.events[len(alerted) :]]
    assert alerted == [incident[:2] for incident in incidents]
    assert {event["event_id"] for event in webhook.events} <= set(pipeline.table("anomalies")["event_id"])


def test_a_refused_alert_is_sent_by_the_next_run_and_only_once(pipeline, webhook):
    name = "<!channel> & co"
    pipeline.feed(plant(daily_fleet([name]), name, "2024-05-19", 30))
    pipeline.configure(alerts=ALERTS)
    pipeline.run(as_of="2024-05-19")
    assert not (pipeline.out / "alerts.json").exists()
    webhook.status = 500
    pipeline.run()
    webhook.status = 200
    pipeline.feed(plant(daily_fleet([name], days=150), name, "2024-05-19", 30))
    pipeline.run()
    pipeline.run(retune=True)
    (message,) = webhook.messages
    assert "• &lt;!channel&gt; &amp; co: 13" in message["text"] and "since 2024-05-19." in message["text"]
    assert [event["unique_id"] for event in message["events"] + message["resolved"]] == [name, name]
    assert not any(b"T0PSECRET" in content for content in contents(pipeline.out).values())


def test_series_that_are_no_longer_watched_are_announced_once(pipeline, webhook):
    fleet = daily_fleet(["fine", "gone", "late", "text"], days=70)
    pipeline.feed(fleet)
    pipeline.configure(alerts=ALERTS, checks={"max_age": "3d", "max_lost_share": 1})
    pipeline.run(as_of="2024-03-01", live=True)
    assert webhook.messages == []
    fleet = fleet.query("shop != 'gone' and (shop != 'late' or ds <= '2024-03-01')")
    is_broken = (fleet["shop"] == "text") & (fleet["ds"] == "2024-03-03")
    pipeline.feed(fleet.assign(y=fleet["y"].astype(object).mask(is_broken, "broken")))
    for day in ("2024-03-06", "2024-03-07"):
        pipeline.run(as_of=day, live=True)
    (message,) = webhook.messages
    for expected in (
        "1 series failed: text.",
        "1 series left the source: gone.",
        "older than checks.max_age: late.",
    ):
        assert expected in message["text"]


def test_many_alerts_go_in_several_messages_and_wait_for_an_absent_server(pipeline, webhook, monkeypatch):
    pipeline.configure(alerts=ALERTS)
    outbox = Outbox(pipeline.store, pipeline.spec)
    outbox.add_notices({str(number): f"notice {number}" for number in range(45)})
    monkeypatch.setenv("HOOK", f"http://127.0.0.1:{free_port()}/T0PSECRET")
    delivery = outbox.deliver()
    assert (delivery.sent, delivery.waiting) == (0, 45) and "T0PSECRET" not in delivery.problem
    monkeypatch.setenv("HOOK", webhook.url)
    assert outbox.deliver().sent == 45
    assert [message["text"].count("•") for message in webhook.messages] == [20, 20, 5]


def test_a_failure_is_reported_even_when_the_output_cannot_be_written(pipeline, webhook):
    pipeline.configure(alerts=ALERTS, output="shops.csv/out")
    assert report_failure(pipeline.spec, "0123456789", f"no luck with {webhook.url}") == ""
    assert webhook.messages[0]["text"].endswith("Run 01234567 failed: no luck with ${HOOK}")
