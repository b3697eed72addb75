"""The live monitor of a rate."""

import pickle

import numpy as np
import pandas as pd
import pytest

from str_core import Monitor
from tests.core.rates import RATE, shop, with_fall

HISTORY, NOON = 24 * 28, 24 * 35 + 12


def replay(table):
    monitor = Monitor(table[:HISTORY], **RATE)
    return monitor, monitor.update(table[HISTORY:])


@pytest.mark.parametrize("options", [{}, {"extra": 0.15}, {"rate": 0.995}, {"quiet": 1, "busy": 10}])
@pytest.mark.exhaustive
def test_clean_rates_raise_no_more_events_than_were_asked_for(options):
    # A quarter of a year is watched, in which half an event is allowed for.
    assert len(replay(shop(0, 119, **options))[0].events()) <= 1


def test_small_counts_and_rows_without_visits_are_no_events():
    table = shop(2)
    table.iloc[NOON : NOON + 30, :2] = [0, 3]
    table.iloc[NOON + 40, :2] = [1, 1]
    table.iloc[NOON + 50 : NOON + 70, :2] = table.iloc[-5:, :2] = 0
    monitor, scores = replay(table)
    assert monitor.events().empty and not scores["is_anomaly"].any()
    assert (scores["expected"] / table["truth"]).dropna().between(0.8, 1.2).all()


def test_absent_rows_are_a_gap_although_nights_have_no_visits():
    table = shop(3)
    table.loc[table.index.hour < 6, ["orders", "visits"]] = 0
    [event] = replay(table.drop(table.index[NOON : NOON + 3]))[0].events().itertuples()
    assert (event.kind, event.rows) == ("missing", 3)


@pytest.mark.parametrize(("rows", "factor"), [(3, 0.4), (28, 0.0)])
def test_a_fall_at_a_busy_hour_is_one_event_from_its_first_row(rows, factor):
    table = with_fall(shop(4), NOON, rows, factor)
    monitor, scores = replay(table)
    [event] = monitor.events().itertuples()
    assert (event.start, event.end) == (table.index[NOON], table.index[NOON + rows - 1])
    assert scores["is_anomaly"].idxmax() == event.start
    assert not scores["is_anomaly"][table["visits"] < 10].any()


def test_a_lasting_fall_becomes_the_new_level():
    table = with_fall(shop(5, 56), NOON, 10_000, 0.5)
    monitor, scores = replay(table)
    assert monitor.events()["kind"].tolist() == ["level_shift"]
    assert (scores["expected"] / table["truth"])[-72:].mean() == pytest.approx(0.5, abs=0.05)


def test_results_do_not_depend_on_batches_or_saving():
    table = with_fall(shop(6, 45, quiet=1), NOON, 20, 0.3)
    whole, scores = replay(table)
    monitor, parts = Monitor(table[:HISTORY], **RATE), []
    for rows in np.split(np.arange(HISTORY, len(table)), [1, 2, 50, 181, 182, 190, 340]):
        parts.append(monitor.update(table.iloc[rows]))
        monitor = pickle.loads(pickle.dumps(monitor))
    pd.testing.assert_frame_equal(pd.concat(parts), scores, check_freq=False)
    pd.testing.assert_frame_equal(monitor.events(), whole.events())
    pd.testing.assert_frame_equal(monitor.forecast(24), whole.forecast(24))
