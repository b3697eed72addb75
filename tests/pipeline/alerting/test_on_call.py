"""Reminders, `strd events`, declared incidents and overrides."""

import json

import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.alerting.ledger import Ledger
from str_pipeline.outputs import load_fit
from tests.pipeline.cli.shell import strd
from tests.pipeline.harness import Webhook, daily_fleet, plant

pytestmark = pytest.mark.slow
ALERTS = {"webhook": "${HOOK}", "pause": "0s"}


@pytest.fixture
def on(pipeline, webhook):
    """Runs as of a day in March, and gives the sizes of the three lists. Series a falls from the 20th."""
    pipeline.feed(plant(daily_fleet(["a"], days=90), "a", "2024-03-20", -40, days=3))
    pipeline.configure(alerts=ALERTS | {"remind_every": "1d"})

    def run(day):
        webhook.messages.clear()
        pipeline.run(as_of=f"2024-03-{day}", live=True)
        return tuple(len(webhook.listed(key)) for key in ("events", "reminders", "resolved"))

    run(19)
    return run


def listed(pipeline, *flags):
    return json.loads(strd("events", pipeline.file, "--json", *flags).stdout)


def test_an_open_event_is_reminded_of_until_it_is_acknowledged(on, pipeline, webhook):
    assert [on(20), on(20), on(21)] == [(1, 0, 0), (0, 0, 0), (0, 1, 0)]
    (event,) = listed(pipeline)
    assert "Still open: a: " in webhook.text and event["event_id"][:8] in webhook.text
    strd("events", pipeline.file, "--acknowledge", event["event_id"][:8])
    assert "acknowledged" in strd("events", pipeline.file).stdout
    assert [on(22), on(27)] == [(0, 0, 0), (0, 0, 1)]
    newest = pipeline.table("components").query("unique_id == 'a'")["y"].iloc[-1]
    assert f"Resolved: a is back to normal, at {newest:.4g}, expected 11" in webhook.text
    assert listed(pipeline) == [] and [event["state"] for event in listed(pipeline, "--all")] == ["resolved"]


def test_a_muted_event_pages_when_the_mute_ends(on, pipeline):
    said = strd("events", pipeline.file, "--mute-series", "[ab]", "--mute-series", "z*", "--for", "2h").stderr
    assert said.count("No series") == 1 and "matches 'z*'" in said
    assert on(20) == (0, 0, 0)
    (event,) = listed(pipeline)
    assert "not paged: muted" in event["remarks"]
    strd("events", pipeline.file, "--unmute", "[ab]")
    assert on(21) == (1, 0, 0)
    strd("events", pipeline.file, "--mute", event["event_id"])
    assert on(22) == (0, 0, 0)


def test_an_event_that_ended_while_it_was_muted_never_pages(on, pipeline):
    pipeline.configure(monitoring={"open_for": "30d"})
    strd("events", pipeline.file, "--mute-series", "a")
    assert on(27) == (0, 0, 0)
    strd("events", pipeline.file, "--unmute", "a")
    assert on(27) == (0, 0, 0)


@pytest.mark.parametrize("mark", [None, "--incident", "--normal"])
def test_a_lasting_fall_becomes_the_new_level_unless_it_is_an_incident(on, pipeline, webhook, mark):
    pipeline.feed(plant(daily_fleet(["a"], days=140), "a", "2024-03-20", -40, days=99))
    on(20)
    if mark:
        strd("events", pipeline.file, mark, webhook.events[0]["event_id"])
    webhook.messages.clear()
    pipeline.run()
    assert webhook.events == []
    assert ("Still open: a" in webhook.text) == (mark == "--incident")
    assert ("New level: a" in webhook.text) == (mark != "--incident"), webhook.text


def test_mistakes_change_nothing(on, pipeline):
    before = (pipeline.out / "alerts.json").read_bytes()
    assert (
        "No event has" in strd("events", pipeline.file, "--mute-series", "*", "--mute", "zz", status=3).stderr
    )
    assert (
        "not a duration" in strd("events", pipeline.file, "--mute-series", "*", "--for", "2", status=2).stderr
    )
    assert (pipeline.out / "alerts.json").read_bytes() == before


@pytest.mark.parametrize(("end", "pages"), [("2024-03-22", 0), ("2024-03-21", 1)])
def test_a_declared_incident_pages_only_if_it_outlasts_its_window(on, pipeline, end, pages):
    pipeline.configure(monitoring={"incidents": [{"series": "a", "start": "2024-03-20", "end": end}]})
    assert [on(20), on(21), on(22)] == [(0, 0, 0), (0, 0, 0), (pages, 0, 0)]


def test_groups_of_series_have_their_own_settings_and_destination(pipeline, webhook):
    fleet = daily_fleet(["x", "y", "z"], days=70)
    fleet = pd.concat([fleet.assign(region="eu"), fleet.assign(region="us")], ignore_index=True)
    fleet = fleet.assign(y=fleet["y"] - 40 * (fleet["ds"] == "2024-03-10"), price=fleet.index % 5 * 1.0)
    pipeline.feed(fleet)
    with Webhook() as other:
        pipeline.configure(
            source=pipeline.plain["source"] | {"id": ["region", "shop"]},
            alerts=ALERTS,
            overrides=[
                {
                    "match": {"unique_id": "eu/*"},
                    "alerts": {"webhook": other.url},
                    "forecast": {"horizon": 2},
                },
                {"match": {"shop": ["y", "z"]}, "monitoring": {"direction": "up"}},
                {"match": {"region": "eu", "shop": "z"}, "monitoring": {"direction": "both"}, "alerts": None},
                {
                    "match": {"unique_id": "us/y"},
                    "model": {"covariates": ["price"]},
                    "checks": {"max_age": "1d"},
                },
                {"match": {"shops": "x"}},
            ],
        )
        manifest = pipeline.run()
        other.shutdown()
    assert [[event["unique_id"] for event in hook.events] for hook in (other, webhook)] == [
        ["eu/x"],
        ["us/x"],
    ]
    assert set(pipeline.table("anomalies").query("direction == 'down'")["unique_id"]) == {
        "eu/x",
        "eu/z",
        "us/x",
    }
    assert set(pipeline.table("forecasts")["region"]) == {"eu"}
    assert "checks.max_age: us/y." in webhook.text and "max_age" not in other.text
    assert "effect_price" in load_fit(pipeline.file, "us/y").to_frame()
    assert any("overrides[4] matches no series" in note for note in manifest["notes"])
    assert "T0PSECRET" not in json.dumps(manifest)
    pipeline.configure(overrides=[*pipeline.plain["overrides"][:3]], alerts=None)
    pipeline.plain["overrides"][0].pop("alerts")
    pipeline.configure()
    assert pipeline.run()["actions"] == {"reused": 5, "tuned": 1}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ({"monitoring": {"min_sise": 1}}, r"overrides\[0\].monitoring.min_sise: unknown key.*'min_size'"),
        ({"model": {"transfrom": "log"}}, r"yaml:\d+: overrides\[0\].model.*'transform'"),
        ({"alerts": {"body": "text"}}, "alerts.webhook is required"),
        ({"checks": {"max_lost_share": 1}}, "whole source"),
    ],
)
def test_a_mistake_in_an_override_is_explained(pipeline, override, message):
    pipeline.configure(overrides=[{"match": {"shop": "a"}} | override])
    with pytest.raises(InputError, match=message):
        pipeline.run()


def test_alerts_that_an_override_turned_off_stay_off_until_one_names_a_destination(pipeline, webhook):
    pipeline.feed(plant(daily_fleet(["a"], days=70), "a", "2024-03-10", 30))
    overrides = [
        {"match": {"shop": "a"}, "alerts": None},
        {"match": {"shop": "*"}, "alerts": {"remind_every": "1d"}},
    ]
    pipeline.configure(alerts={"webhook": "${HOOK}"}, overrides=overrides)
    pipeline.run()
    ledger = Ledger.read(pipeline.store)
    assert (len(ledger.events), ledger.waiting, webhook.messages) == (1, [], [])
    pipeline.configure(overrides=[*overrides, {"match": {"shop": "a"}, "alerts": {"webhook": "${HOOK}"}}])
    assert pipeline.spec.for_series("a", {"shop": "a"}).alerts.remind_every.days == 1
