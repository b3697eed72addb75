"""Fixed limits, and planned departures."""

import pickle

import numpy as np
import pandas as pd
import pytest

from str_core import InputError, Monitor
from tests.core.monitoring.series import DAILY_CYCLE, described, flagged_rows, hourly, raised

KNOWN = 504


def replayed(series, known=KNOWN, **options):
    monitor = Monitor(series[:known], model=DAILY_CYCLE, **options)
    return monitor, [known + row for row in flagged_rows(monitor.update(series[known:]))]


@pytest.mark.parametrize(("duration", "rows"), [(1, 1), ("2h", 2), ("150min", 3), (5, 5)])
@pytest.mark.parametrize("limit", ["below", "above"])
def test_a_rule_flags_the_rows_that_complete_its_duration(limit, duration, rows):
    series, rule = hourly(days=24), {limit: 25 if limit == "below" else 78, "for": duration}
    is_beyond = series < 25 if limit == "below" else series > 78
    is_due = is_beyond.rolling(rows).sum() == rows
    monitor, flagged = replayed(series, rules=[rule], direction="up", min_size=1000, min_duration=50)
    assert flagged == [row for row in np.flatnonzero(is_due) if row >= KNOWN]
    events = monitor.events()
    assert set(events["test"]) <= {"rule"} and set(events["direction"]) <= {
        "down" if limit == "below" else "up"
    }
    assert len(events) == np.count_nonzero(np.diff(flagged, prepend=0) > 1)
    assert is_beyond[events["start"]].all() and not is_beyond.shift()[events["start"]].any()


def test_a_rule_works_from_the_first_rows_and_across_batches_and_saving():
    values = pd.Series(
        [9.0, 11, 10, 8, 4, 4.5, np.nan, 4, 3, 10], pd.date_range("2025", periods=10, freq="h")
    )
    monitor, flags = Monitor(values[:4], rules=[{"below": 5, "for": "3h"}], min_duration=2), []
    for row in range(4, 10):
        monitor = pickle.loads(pickle.dumps(monitor))
        flags += monitor.update(values[row : row + 1])["is_anomaly"].tolist()
    assert flags == [False, False, False, True, True, False]
    assert described(monitor.events(), values) == [("spike", "down", 4, 8)]


def test_a_series_beyond_a_limit_stays_in_one_open_event_although_it_has_settled():
    series = raised(hourly(days=40), 600, None, 100)
    monitor, flagged = replayed(series, rules=[{"above": 100}])
    assert flagged == list(range(600, 960))
    assert monitor.events()[["kind", "state"]].to_numpy().tolist() == [["sustained", "open"]]


WINDOW = {"start": "2024-01-25", "end": "2024-01-29"}


@pytest.mark.parametrize(
    ("direction", "size", "is_heard"),
    [("up", 15, False), ("up", -15, True), ("down", -15, False), ("down", 15, True), (None, 15, False)],
)
def test_only_the_planned_side_is_excused_and_nothing_is_learnt(direction, size, is_heard):
    series = raised(raised(hourly(days=45), 576, 696, size), 900, 901, size)
    monitor, flagged = replayed(series, planned=[WINDOW | {"direction": direction}])
    assert flagged == [*range(576, 696)] * is_heard + [900]
    assert (monitor.scores()["expected"] - hourly(days=45))[696:].abs().mean() < 1.2


def test_planned_maintenance_lifts_a_rule_until_its_end():
    series = hourly(days=32)
    series.iloc[576:700] = 0
    options = {"planned": [WINDOW | {"direction": "down"}], "rules": [{"below": 1, "for": "2h"}]}
    assert replayed(series, **options)[1] == [696, 697, 698, 699]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rules": {"below": 1}}, "Give a list"),
        ({"rules": [{"bellow": 1}]}, "below"),
        ({"rules": [{"for": "2h"}]}, "needs a number"),
        ({"rules": [{"below": "1"}]}, "needs a number"),
        ({"rules": [{"below": 9, "above": 1}]}, "Swap"),
        ({"rules": [{"below": 1, "for": "soon"}]}, '"30min"'),
        ({"planned": [{"start": "2024-01-25"}]}, "planned end"),
        ({"planned": [WINDOW | {"direction": "above"}]}, '"up" or "down"'),
        ({"planned": [{"start": "2024-01-05", "end": "2024-01-02"}]}, "ends before it starts"),
    ],
)
def test_bad_rules_and_plans_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Monitor(hourly(days=10), model=DAILY_CYCLE, **options)


def test_a_rule_fires_although_the_outage_has_taken_a_covariate_too():
    days, random = pd.date_range("2024-01-01", periods=124), np.random.default_rng(0)
    rows = pd.DataFrame({"price": random.normal(10, 1, 124)}, days)
    rows["y"] = 200 - 5 * rows["price"] + random.normal(size=124)
    rows.iloc[121:] = [[np.nan, 0.0], [np.nan, 0.0], [np.nan, 150.0]]
    monitor = Monitor(rows[:120], covariates=["price"], rules=[{"below": 1}])
    assert monitor.update(rows[120:])["is_anomaly"].tolist() == [False, True, True, False]
    [event] = monitor.events().to_dict("records")
    assert (event["start"], event["end"], event["test"]) == (days[121], days[122], "rule")
    assert (event["observed"], event["expected"]) == (0, 1)
