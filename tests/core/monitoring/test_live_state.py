"""A live monitor's state: batches, revisions, events' ids, and saving.

`python -m tests.core.monitoring.test_live_state` writes the stored monitor if the current format has none.
Never regenerate one of a format that has been released.
"""

import io
import pickle
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import str_core
from str_core import InputError, Monitor, STRWarning
from str_core.monitoring.saving import FORMAT_VERSION
from tests.core.monitoring.series import DAILY_CYCLE, hourly, monthly, raised

STORED = Path(__file__).parent / "stored"


def reloaded(monitor):
    monitor.save(saved := io.BytesIO())
    return str_core.load(io.BytesIO(saved.getvalue()))


def eventful(kind):
    """Rows with a spike, a gap and a shift; how many are the history; and the monitor's options."""
    if kind == "young hourly":
        series = raised(raised(hourly(days=17), 200, 201, 20), 300, None, 15).tz_localize("UTC")
        series.iloc[250:256] = np.nan
        return series, 120, {"timezone": "Asia/Kolkata"}
    frame = monthly().to_frame().to_period().assign(price=np.random.default_rng(1).normal(size=120))
    frame["sales"] = raised(raised(frame["sales"], 80, 81, 30), 100, None, 30) + 3 * frame["price"].shift()
    frame.iloc[90, 0] = np.nan
    return frame[1:], 70, {"value": "sales", "covariates": [str_core.StaticCovariate("price", lag=1)]}


@cache
def in_one_batch(kind):
    data, start, options = eventful(kind)
    with pytest.warns(STRWarning) if "value" in options else np.errstate():
        monitor = Monitor(data[:start], **options)
    return pickle.dumps(monitor), monitor.update(data[start:]), monitor.events()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["young hourly", "monthly with a covariate"])
@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    cuts=st.lists(st.tuples(st.floats(0, 1), st.sampled_from(["", "save", "look"])), min_size=1, max_size=8)
)
def test_batching_and_saving_change_nothing(kind, cuts):
    (data, start, _), (first, scores, events) = eventful(kind), in_one_batch(kind)
    actions = {start + int(share * (len(data) - start)): action for share, action in cuts}
    monitor, tables = pickle.loads(first), []
    for begin, end in pairwise(sorted({start, *actions, len(data)})):
        tables.append(monitor.update(data[begin:end]))
        if actions.get(end) == "save":
            monitor = reloaded(monitor)
        elif actions.get(end) == "look":
            monitor.events()
    pd.testing.assert_frame_equal(pd.concat(tables), scores, rtol=1e-10, check_freq=False)
    pd.testing.assert_frame_equal(monitor.events(), events, rtol=1e-10)
    assert {"spike", "missing", "level_shift"} <= set(events["kind"])


@pytest.mark.slow
def test_one_row_at_a_time_is_the_same_as_all_at_once():
    (data, start, _), (first, scores, _) = eventful("young hourly"), in_one_batch("young hourly")
    monitor = pickle.loads(first)
    tables = [monitor.update(data[row : row + 1]) for row in range(start, len(data))]
    pd.testing.assert_frame_equal(pd.concat(tables), scores, rtol=1e-10, check_freq=False)


@pytest.fixture(scope="module")
def saved():
    return pickle.dumps(Monitor(hourly()[:400], model=DAILY_CYCLE))


@pytest.fixture
def monitor(saved):
    return pickle.loads(saved)


def states(monitor):
    return dict(monitor.events()[["event_id", "state"]].to_numpy())


def test_an_event_keeps_its_id_from_open_to_resolved(monitor):
    series = raised(hourly(), 450, 460, 12)
    monitor.update(series[400:451])
    [(name, state)] = states(monitor).items()
    assert state == "open"
    monitor.update(series[451:470])
    assert states(monitor) == {name: "resolved"}
    assert monitor.events()["kind"].tolist() == ["sustained"]


def test_an_incident_that_began_in_the_history_is_open_and_older_ones_are_not_listed():
    series = raised(raised(hourly(), 200, 201, 20), 397, 400, 20)
    events = Monitor(series[:400], model=DAILY_CYCLE).events()
    assert events[["start", "state"]].to_numpy().tolist() == [[series.index[397], "open"]]


def test_a_backfill_withdraws_its_event_and_the_next_outage_is_new(monitor):
    series = hourly()
    monitor.update(raised(series, 450, 451, -20)[400:451])
    [first] = states(monitor)
    monitor.update(raised(series, 451, 452, -20)[450:452])
    [second] = states(monitor).keys() - {first}
    assert states(monitor) == {first: "withdrawn", second: "open"}


def test_revised_and_late_rows_give_what_the_right_ones_would_have(monitor, saved):
    series, right = hourly(), pickle.loads(saved)
    right.update(series[400:600])
    # A refit falls between the faults and their correction.
    monitor.update(raised(series, 470, 475, 3)[400:520].drop(series.index[460]))
    monitor.update(series[455:600])
    pd.testing.assert_frame_equal(monitor.scores(), right.scores(), rtol=1e-10)
    assert set(states(monitor).values()) == {"withdrawn"}


def test_the_last_row_of_the_history_can_be_revised(monitor):
    assert monitor.update(hourly()[399:400] - 30)["is_anomaly"].all()
    assert list(states(monitor).values()) == ["open"]


def test_known_rows_change_nothing_and_a_row_that_is_too_old_is_named(monitor):
    series = hourly()
    scores = monitor.update(series[400:700])
    before = pickle.dumps(monitor)
    assert monitor.update(series[400:700]).equals(scores)
    with pytest.warns(STRWarning, match="2024-01-18 02:00.*revision_window"):
        late = monitor.update(series[410:411] + 50)
    assert late["score"].isna().all() and late["y"].iloc[0] == series.iloc[410] + 50
    assert pickle.dumps(monitor) == before


def test_empty_future_rows_and_a_stray_date_do_not_silence_it(monitor):
    series = raised(hourly(), 430, 431, -20)
    monitor.update(series[400:900] * np.nan)
    monitor.update(pd.Series(50.0, pd.DatetimeIndex(["2025-03-01"])))
    assert monitor.update(series[400:440])["is_anomaly"].sum() == 1


@pytest.mark.parametrize("rows", [slice(402, 403), slice(410, 600)], ids=["revision", "later rows"])
def test_an_update_that_is_refused_changes_nothing(rows):
    frame = raised(hourly(), 420, 421, 20).to_frame().assign(weight=1.0)
    monitor = Monitor(frame[:400], value="load", periods=["day"], weights="weight")
    monitor.update(frame[400:410])
    before, bad = pickle.dumps(monitor), frame[rows].copy()
    bad.iloc[-1, 1] = -1.0
    with pytest.raises(InputError, match="negative"):
        monitor.update(bad)
    assert pickle.dumps(monitor) == before


def test_bare_values_are_read_like_a_history_and_follow_the_last_row(monitor):
    stamps = hourly().index
    assert monitor.update(np.full((2, 1), 50.0)).index.equals(stamps[400:402])
    assert monitor.update(50.0).index.equals(stamps[402:403])
    for rows in ({stamps[410]: 50.0}, np.ones((3, 2))):
        with pytest.raises(InputError, match="one-dimensional"):
            monitor.update(rows)


def test_marking_needs_a_known_event(monitor):
    with pytest.raises(InputError, match="no event 'abc'"):
        monitor.mark("abc", "normal")


@pytest.mark.slow
def test_the_state_does_not_grow_with_the_history():
    series = pd.Series(
        np.random.default_rng(0).normal(size=900), pd.date_range("1950", periods=900, freq="YS").to_period()
    )
    monitor, sizes = Monitor(series[:160], robust=False), []
    for rows in (series[160:300], series[300:]):
        monitor.update(rows)
        sizes.append(len(pickle.dumps(monitor)))
    assert sizes[1] < 1.1 * sizes[0]


def stored_rows():
    return raised(raised(hourly(days=20), 250, None, 12), 398, 404, 15)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.monitor")), ids=lambda path: path.name)
def test_a_stored_monitor_carries_on(path):
    monitor, recorded = str_core.load(path), pd.read_parquet(path.with_suffix(".parquet"))
    before = states(monitor)
    assert sorted(before.values()) == ["open", "resolved"]
    scores = monitor.update(stored_rows()[400:410])
    if path.stem == f"format-{FORMAT_VERSION}":
        np.testing.assert_allclose(scores.to_numpy(float), recorded.to_numpy(float), rtol=1e-6)
    # Earlier formats had other tests, so their ranges differ.
    assert scores["is_anomaly"].tolist() == recorded["is_anomaly"].tolist()
    np.testing.assert_allclose(scores["expected"], recorded["expected"], atol=1.5)
    monitor.update(stored_rows()[410:])
    assert states(monitor) == dict.fromkeys(before, "resolved")


def test_the_current_format_has_a_stored_monitor():
    assert (STORED / f"format-{FORMAT_VERSION}.monitor").is_file()


if __name__ == "__main__" and not (target := STORED / f"format-{FORMAT_VERSION}.monitor").exists():
    STORED.mkdir(exist_ok=True)
    example = Monitor(stored_rows()[:200], periods=["day"])
    example.update(stored_rows()[200:400])
    example.save(target)
    example.update(stored_rows()[400:410]).to_parquet(target.with_suffix(".parquet"))


def test_times_keep_their_fractions_after_a_history_of_whole_numbers():
    monitor = Monitor(pd.Series(np.random.default_rng(0).normal(size=100)))
    monitor.update(pd.Series([0, 30.0, 0], [100, 100.5, 101]))
    assert monitor.events()["peak"].tolist() == [100.5]
