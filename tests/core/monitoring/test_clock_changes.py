"""Clock changes in series that name no time zone."""

import pickle

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import Monitor


def office(first, step="h"):
    """Eight weeks in UTC, whose pattern follows Berlin's clocks."""
    stamps = pd.date_range(first, pd.Timestamp(first) + pd.Timedelta(weeks=8), freq=step, tz="UTC")
    hour = stamps.tz_convert("Europe/Berlin").hour
    values = np.where((hour >= 8) & (hour < 18), 300, 60) + np.random.default_rng(0).normal(0, 5, len(stamps))
    return pd.Series(values, stamps.tz_localize(None))


@pytest.mark.parametrize(
    ("first", "step", "change", "way"),
    [("2025-02-20", "h", "2025-03-30", "earlier"), ("2025-09-18", "30min", "2025-10-26", "later")],
)
def test_a_pattern_that_moves_with_the_clocks_is_followed(first, step, change, way):
    series = office(first, step)
    known = len(series) // 2
    monitor = Monitor(series[:known])
    twin, scores = pickle.loads(pickle.dumps(monitor)), monitor.update(series[known:])
    assert set(monitor.events()["start"].dt.strftime("%Y-%m-%d")) == {change}
    assert set(monitor.events()["state"]) == {"resolved"} and len(monitor.events()) <= 2
    assert (scores["y"] - scores["expected"])[-300:].abs().max() < 25
    assert f"came an hour {way}" in monitor.warnings[-1]

    in_pieces = pd.concat(twin.update(series[row : row + 5]) for row in range(known, len(series), 5))
    pd.testing.assert_frame_equal(in_pieces, scores, rtol=1e-9, check_freq=False)


def test_a_revision_from_before_a_move_does_not_make_it_count_twice():
    series = office("2025-02-20")
    monitor = Monitor(series[:"2025-03-20"])
    twin, revised = pickle.loads(pickle.dumps(monitor)), series["2025-03-29 12:00":][:1]
    monitor.update(series.add(revised * 0.01, fill_value=0)["2025-03-21":"2025-04-02"])
    monitor.update(revised)
    monitor.update(series["2025-04-03":])
    twin.update(series["2025-03-21":])
    pd.testing.assert_frame_equal(monitor.scores(), twin.scores(), rtol=1e-9)
    assert monitor.warnings == twin.warnings


def test_a_late_opening_is_no_clock_change():
    series = office("2025-05-01")
    series["2025-06-10 06:00":"2025-06-10 07:00"] = 60
    monitor = Monitor(series[:672])
    monitor.update(series[672:])
    assert len(monitor.events()) == 1 and not any("clocks" in note for note in monitor.warnings)


@pytest.mark.parametrize(
    ("absent", "gaps"),
    [("2025-03-30 02:00", 0), ("2025-03-09 02:00", 0), ("2025-03-30 14:00", 1), ("2025-03-18 02:00", 1)],
)
def test_the_hour_that_clocks_skip_is_no_gap(absent, gaps):
    hours = pd.date_range("2025-02-10", "2025-04-02", freq="h").drop(absent)
    series = pd.Series(np.random.default_rng(0).normal(100, 1, len(hours)), hours)
    monitor = Monitor(series[:400], periods=[])
    monitor.update(series[400:])
    for events in (monitor.events(), str_core.decompose(series, periods=[]).anomalies()):
        assert events["kind"].tolist() == ["missing"] * gaps
