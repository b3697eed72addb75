"""What the person on call hears of an incident, from its first row to its last."""

import pandas as pd
import pytest

from str_core import InputError
from tests.core.monitoring.series import hourly
from tests.pipeline.harness import daily_fleet, plant

ALERTS = {"webhook": "${HOOK}", "pause": "0s"}


@pytest.fixture
def heard(pipeline, webhook):
    """Feeds the rows, runs, and gives the text that was sent."""
    pipeline.configure(alerts=ALERTS)

    def run(fleet):
        webhook.messages.clear()
        pipeline.feed(fleet)
        pipeline.run()
        return webhook.text

    return run


def dead(days, first="2024-03-20", lasting=40):
    fleet = daily_fleet(["a"], days)
    return fleet.assign(y=fleet["y"].mask(plant(fleet, "a", first, 1, lasting)["y"] != fleet["y"], 0))


def test_a_dead_series_pages_once_and_is_resolved_only_when_it_is_back(heard, pipeline):
    assert heard(dead(79)) == ""
    assert "a: 0, expected" in heard(dead(81))
    [name] = pipeline.table("anomalies")["event_id"]
    assert heard(dead(100)) == ""
    # Each of these starts another monitor, which takes the event over.
    pipeline.configure(monitoring={"rules": [{"below": 1}]})
    assert heard(dead(110)) == ""
    pipeline.configure(model={"periods": ["week"]})
    assert heard(dead(119)) == ""
    assert "Resolved: a is back to normal" in heard(dead(124))
    assert pipeline.table("anomalies")[["event_id", "rows"]].to_numpy().tolist() == [[name, 40]]


def test_the_first_run_pages_for_an_outage_that_is_under_way(heard):
    assert "a: 0, expected" in (text := heard(dead(100))) and "since 2024-03-20" in text


def test_a_rule_pages_in_the_first_run_of_a_new_series(heard, pipeline):
    pipeline.configure(monitoring={"rules": [{"above": 50, "for": "2d"}]})
    assert "a: beyond a fixed limit at" in heard(daily_fleet(["a"], 5))


def test_a_promotion_pages_only_where_it_was_not_planned_or_goes_the_other_way(heard, pipeline, webhook):
    window = {"start": "2024-03-20", "end": "2024-03-25", "direction": "up"}
    pipeline.configure(monitoring={"planned": [window | {"series": "a"}, window | {"series": "b"}]})
    heard(daily_fleet("abc", 78))
    fleet = daily_fleet("abc", 83)
    for name, size in {"a": 40, "b": -40, "c": 40}.items():
        fleet = plant(fleet, name, "2024-03-20", size, 4)
    heard(fleet)
    assert sorted(event["unique_id"] for event in webhook.events) == ["b", "c"]


def test_a_message_gives_the_latest_value_beside_the_worst_on_the_clock_of_the_report(heard, pipeline):
    pipeline.configure(model={"timezone": "Australia/Melbourne", "periods": ["day"]})
    series = hourly(days=22).tz_localize("UTC")
    series["2024-01-22 01:00":"2024-01-22 03:00"] *= [0.1, 0.5, 0.6]
    fleet = pd.DataFrame({"shop": "a", "ds": series.index, "y": series.round().to_numpy()})
    heard(fleet[:-24])
    text = heard(fleet[:-20])
    assert f"a: {fleet['y'].iloc[-23]:.0f}, expected" in text
    assert "since 2024-01-22 12:00 (Australia/Melbourne)" in text
    assert f"the latest is {fleet['y'].iloc[-21]:.0f}, expected" in text


@pytest.mark.parametrize(
    ("monitoring", "message"),
    [
        ({"rules": [{"for": "2h"}]}, "below or above"),
        ({"rules": [{"below": 1, "for": "soon"}]}, "for"),
        ({"planned": [{"start": "2024-01-01", "end": "2024-01-02", "direction": "above"}]}, "direction"),
    ],
)
def test_a_mistake_in_a_rule_or_a_plan_is_named(pipeline, monitoring, message):
    pipeline.configure(monitoring=monitoring)
    with pytest.raises(InputError, match=message):
        pipeline.run()
