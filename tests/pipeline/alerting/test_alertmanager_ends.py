"""Every alert that was opened in Alertmanager ends there, whatever has changed in between."""

import contextlib
import datetime
import http.server
import shutil
import threading
import types

import pytest
import requests

from str_core import InputError
from str_pipeline.alerting import alertmanager as sending
from str_pipeline.alerting.ledger import Ledger
from str_pipeline.alerting.lifecycle import SeriesLedger, Sighting
from str_pipeline.alerting.outbox import Outbox
from tests.pipeline.alerting.samples import event
from tests.pipeline.alerting.servers import alertmanager, needs_alertmanager
from tests.pipeline.harness import REPOSITORY, free_port, wait_until

pytestmark = [pytest.mark.slow, needs_alertmanager]


def address(port):
    return f"http://127.0.0.1:{port}"


def see(pipeline, *events):
    """Enter these events as a run would, and deliver."""
    spec = pipeline.spec
    with Ledger.edit(pipeline.store) as ledger:
        ledger.events = ledger.events or []
        part = SeriesLedger(ledger, ledger.events, {}, spec.for_series("orders", {}).alerts, "run", 0.0)
        part.advance([Sighting(one, 0.0, 0.0) for one in events])
    return Outbox(pipeline.store, spec).deliver()


@pytest.fixture
def firing(pipeline, webhook, tmp_path):
    port = free_port()
    pipeline.configure(alerts={"alertmanager": {"url": address(port), "labels": {"team": "data"}}})
    with alertmanager(tmp_path, port, webhook) as firing:
        yield firing


def edit(pipeline, **changes):
    pipeline.configure(alerts={"alertmanager": pipeline.plain["alerts"]["alertmanager"] | changes})


@contextlib.contextmanager
def write_only_proxy(target, reaches=lambda: True):
    """It refuses to list alerts. Unless it `reaches` the target, it accepts posts and drops them."""

    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            if reaches():
                requests.post(target + self.path, body, headers={"Content-Type": "application/json"})
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield address(server.server_port)
        server.shutdown()


@pytest.mark.parametrize("seconds_ahead", [0.02, 7_200, -7_200])
def test_alerts_fire_and_end_whatever_our_clock_says(pipeline, firing, monkeypatch, seconds_ahead):
    class Skewed(datetime.datetime):
        @classmethod
        def now(cls, zone):
            return datetime.datetime.now(zone) + datetime.timedelta(seconds=seconds_ahead)

    monkeypatch.setattr(sending, "datetime", types.SimpleNamespace(**vars(datetime) | {"datetime": Skewed}))
    Outbox(pipeline.store, pipeline.spec).add_notices({"hello": "Hello"})
    see(pipeline, event())
    assert len(firing()) == 2
    see(pipeline, event(state="resolved"))
    assert [one["labels"]["alertname"] for one in firing()] == ["PipelineNotice"]


def test_edited_labels_start_with_the_next_page_and_leave_nothing_behind(pipeline, firing):
    def pages():
        return [(one["labels"]["page"], one["labels"]["team"]) for one in firing()]

    see(pipeline, event(observed=70))
    edit(pipeline, labels={"team": "shop"})
    see(pipeline, event(observed=70))
    assert pages() == [("1", "data")]
    see(pipeline, event(observed=0))
    assert pages() == [("2", "shop")]
    edit(pipeline, labels={})
    see(pipeline, event(state="resolved"))
    assert pages() == []


def test_an_alert_ends_when_an_override_turns_its_series_off(pipeline, firing):
    see(pipeline, event())
    assert len(firing()) == 1
    pipeline.configure(overrides=[{"match": {"unique_id": "orders"}, "alerts": None}])
    see(pipeline, event())
    assert firing() == []


def test_the_same_event_of_another_deployment_is_left_alone(pipeline, firing):
    see(pipeline, event())
    pipeline.configure(output="staging")
    edit(pipeline, labels={"team": "staging"})
    for state in ("open", "resolved", "resolved"):
        see(pipeline, event(state=state))
    assert [one["labels"]["team"] for one in firing()] == ["data"]


def test_an_end_that_went_astray_is_sent_again_where_alerts_cannot_be_listed(pipeline, firing):
    reaches = True
    with write_only_proxy(pipeline.plain["alerts"]["alertmanager"]["url"], lambda: reaches) as url:
        edit(pipeline, url=url)
        see(pipeline, event())
        reaches = False
        assert see(pipeline, event(state="resolved")).waiting == 0 and len(firing()) == 1
        reaches = True
        see(pipeline, event(state="resolved"))
    assert firing() == []


def test_an_event_that_came_and_went_while_the_server_was_down_fires_briefly(pipeline, webhook, tmp_path):
    pipeline.configure(alerts={"alertmanager": address(port := free_port())})
    see(pipeline, event())
    assert see(pipeline, event(state="resolved")).waiting == 2
    with alertmanager(tmp_path, port, webhook) as firing:
        for _ in range(2):
            see(pipeline, event(state="resolved"))
            (only,) = firing()
            start, end = (datetime.datetime.fromisoformat(only[key]) for key in ("startsAt", "endsAt"))
            assert end - start == sending.BRIEFLY


def test_each_peer_gets_the_alert_and_its_end_even_after_being_out_of_reach(
    pipeline, webhook, tmp_path, monkeypatch
):
    ports, gossip = (free_port(), free_port()), (free_port(), free_port())
    pipeline.configure(alerts={"alertmanager": {"url": ["${PEER_1}", "${PEER_2}"]}})
    monkeypatch.setenv("PEER_1", address(ports[0]))
    monkeypatch.setenv("PEER_2", address(ports[1]))
    with (
        alertmanager(tmp_path / "1", ports[0], webhook, gossip) as first,
        alertmanager(tmp_path / "2", ports[1], webhook, gossip[::-1]) as second,
    ):
        status = f"{address(ports[0])}/api/v2/status"
        wait_until(lambda: len(requests.get(status).json()["cluster"]["peers"]) == 2)
        assert see(pipeline, event()).problem == ""
        assert len(first()) == len(second()) == 1
        wait_until(lambda: webhook.messages)

        monkeypatch.setenv("PEER_1", address(free_port()))
        delivery = see(pipeline, event(state="resolved"))
        assert delivery.waiting == 0 and delivery.problem.startswith("Alertmanager 1 of 2 could not be")
        assert (len(first()), len(second())) == (1, 0)
        monkeypatch.setenv("PEER_1", address(ports[0]))
        assert see(pipeline, event(state="resolved")).problem == ""
        assert first() == second() == []


@pytest.mark.parametrize("team", ["data", "edited"])
def test_an_alert_that_the_second_release_opened_ends(pipeline, firing, team):
    stored = REPOSITORY / "tests/pipeline/stored/format-2-waiting/out/shops/alerts.json"
    pipeline.out.mkdir(parents=True)
    shutil.copy(stored, pipeline.out)
    plain = pipeline.store.read_json("alerts.json")
    pipeline.store.write_json("alerts.json", plain | {"waiting": []})
    opened = plain["events"][0]["event"]
    labels = {name: opened[name] for name in ("unique_id", "event_id", "direction")}
    labels |= {"alertname": "SeriesAnomaly", "pipeline": "shops", "shop": "a", "team": "data", "page": "1"}
    now = datetime.datetime.now(datetime.UTC)
    times = {"startsAt": now.isoformat(), "endsAt": (now + datetime.timedelta(days=35)).isoformat()}
    url = pipeline.plain["alerts"]["alertmanager"]["url"]
    requests.post(url + sending.API_PATH, json=[{"labels": labels} | times]).raise_for_status()

    edit(pipeline, labels={"team": team})
    see(pipeline, opened)
    assert [one["labels"] for one in firing()] == [labels]
    see(pipeline, opened | {"state": "resolved"})
    assert firing() == []


def test_an_empty_list_of_peers_is_refused(pipeline):
    pipeline.configure(alerts={"alertmanager": {"url": []}})
    with pytest.raises(InputError, match=r"alertmanager\.url: give at least one address"):
        pipeline.run()
