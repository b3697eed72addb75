"""A monitor that release 0.2 saved in the middle of an incident. Never regenerate it."""

from pathlib import Path

import pandas as pd

import str_core

STORED = Path(__file__).parents[1] / "stored/release-0.2-open-event.monitor"


def test_an_event_that_was_open_when_saved_goes_on_and_ends_under_its_id():
    monitor = str_core.load(STORED)
    (event,) = monitor.events().to_dict("records")
    assert (event["event_id"], event["state"], event["direction"]) == ("6ee5a9c29e58ee5e", "open", "down")
    assert (event["start"], event["end"]) == (pd.Timestamp("2024-08-28"), pd.Timestamp("2024-08-29"))

    usual_week = monitor.scores()["y"]["2024-08-16":"2024-08-22"].shift(14, freq="D")
    monitor.update(usual_week[:1] - 40)
    assert monitor.events()[["event_id", "state"]].to_numpy().tolist() == [[event["event_id"], "open"]]
    monitor.update(usual_week[1:])
    assert monitor.events()[["event_id", "state"]].to_numpy().tolist() == [[event["event_id"], "resolved"]]
