"""The live monitor on a real collapse, and on small series of the kinds that users report."""

import pandas as pd
import pytest

from str_core import Monitor
from tests.shared_data import shared_path

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::str_core.STRWarning")]


def series_of(path):
    return pd.read_csv(shared_path(path), index_col=0, parse_dates=True).iloc[:, 0]


def replayed(name, history):
    series = series_of(f"cases/{name}.csv")
    monitor = Monitor(series[:history])
    monitor.update(series[history:])
    return monitor


@pytest.mark.parametrize("weeks", [10, 13, 20, 26, 39, 52, 65, 78, 104])
def test_the_emptying_of_melbourne_pages_and_stays_open(weeks):
    series = series_of("data/example_pedestrians_covid.csv")
    monitor = Monitor(series[:"2020-02-29"].iloc[-7 * weeks :])
    monitor.update(series["2020-03-01":"2020-03-25"])
    [name] = monitor.events().query("state == 'open' and direction == 'down'")["event_id"]
    scores = monitor.update(series["2020-03-26":"2020-05-15"])
    assert scores["is_anomaly"].all()
    assert monitor.events().set_index("event_id").loc[name, "state"] == "open"


def test_a_stuck_value():
    [event] = replayed("stuck-value", 672).events().itertuples()
    assert abs(event.start - pd.Timestamp("2025-02-08 01:00")) <= pd.Timedelta(hours=6)
    assert event.end == pd.Timestamp("2025-02-11")


def test_a_clock_change_in_utc():
    monitor = replayed("utc-clock-change", 840)
    assert len(monitor.events()) <= 4
    assert any("moved with the clocks" in note for note in monitor.warnings)
