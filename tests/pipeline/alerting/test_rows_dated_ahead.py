"""Rows with a later date than they should have hide no outage, and make no other series stale."""

import numpy as np
import pandas as pd
import pytest

from str_pipeline.reading import SeriesTable
from str_pipeline.stages.source import arrivals, screening
from str_pipeline.storage.rows import KeptRows
from tests.pipeline.harness import daily_fleet

DAYS, DAY = 70, 86_400


def day(offset):
    """Day 0 is the last of the history."""
    return pd.Timestamp("2024-01-01") + pd.Timedelta(days=DAYS - 1 + offset)


def fleet(until, ahead=(), zero_on=None):
    frame = daily_fleet(days=DAYS + 500)
    is_a = frame["shop"] == "a"
    frame.loc[is_a & (frame["ds"] == (zero_on and day(zero_on))), "y"] = 0
    return frame[(frame["ds"] <= day(until)) | (is_a & frame["ds"].isin(map(day, ahead)))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ahead", "since", "is_incremental"),
    [
        ((30, 31), 0, False),
        ((30, 31), 1, True),
        ((5, 6), 1, False),
        (range(30, 50), 0, False),
        (range(30, 90), 1, False),
        ((20, 50, 110, 200, 230, 400), 1, False),
    ],
    ids=str,
)
def test_a_day_at_zero_pages_and_no_series_is_stale(pipeline, webhook, ahead, since, is_incremental):
    """All the dates are long past, so the clock is of no help."""
    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})
    if is_incremental:
        pipeline.configure(source=pipeline.plain["source"] | {"incremental": {"lookback": "2d"}})
    for until in range(3):
        pipeline.feed(fleet(until, ahead if until >= since else (), zero_on=2))
        pipeline.run()
        assert not pipeline.table("status")["stale"].any()
    zeros = [(event["unique_id"], event["peak"]) for event in webhook.events if event["observed"] == 0]
    assert zeros == [("a", day(2).isoformat())], webhook.text
    assert webhook.text.count("Check its date") <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ahead", "since"), [((5, 6), 1), (range(30, 50), 0), (range(30, 90), 0), (range(300, 510), 0)], ids=str
)
def test_incremental_runs_read_the_true_rows_behind_an_accepted_block(pipeline, ahead, since):
    pipeline.configure(source=pipeline.plain["source"] | {"incremental": {"lookback": "1d"}})
    for until in (0, 0, 1, 2, 3) if since == 0 else range(4):
        rows = fleet(until, ahead if until >= since else ()).query("shop == 'a'")
        pipeline.feed(rows)
        pipeline.run()
        assert list(pipeline.table("components")["ds"]) == list(rows["ds"])


def test_the_watermark_passes_a_gap_once_the_rows_after_it_go_on(pipeline):
    pipeline.configure(source=pipeline.plain["source"] | {"incremental": {"lookback": "1d"}})
    for last, watermark in [(89, 0), (90, 90), (90, 90)]:
        pipeline.feed(fleet(0, range(30, last + 1)).query("shop == 'a'"))
        pipeline.run()
        assert KeptRows.newest(pipeline.store).series["a"].watermark == day(watermark).timestamp()


def test_a_day_at_zero_pages_although_the_first_run_took_a_long_stretch_for_history(pipeline, webhook):
    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})
    for until in (0, 1):
        pipeline.feed(fleet(until, range(30, 90), zero_on=1))
        pipeline.run()
    assert [event["peak"] for event in webhook.events if event["observed"] == 0] == [day(1).isoformat()]
    assert not pipeline.table("status")["stale"].any()


class Runs:
    """Admits and measures rows as successive runs do. Times are in days."""

    def __init__(self):
        self.arrivals = {}

    def see(self, now=None, **days):
        frames = [
            pd.DataFrame({"unique_id": name, "ds": np.array(at) * float(DAY)}) for name, at in days.items()
        ]
        table = SeriesTable(pd.concat(frames, ignore_index=True).assign(y=1.0))
        now = now and now * DAY
        table, strays = screening.without_strays(table, now, -np.inf, self.arrivals)
        before, self.arrivals = self.arrivals, arrivals.measure(table.frame, self.arrivals, {}, strays)
        assert screening.cut_series(before, self.arrivals, set(days), 0.25) == {}
        self.stale = arrivals.behind_the_others(self.arrivals, now)
        return self.arrivals["a"].last / DAY, self.arrivals["a"].steady_until / DAY


@pytest.mark.parametrize("count", [1, 2, 8, 90, 1_000])
@pytest.mark.parametrize("distance", [3, 8, 30, 36_500])
def test_values_in_the_future_are_left_out_however_many_and_however_far(count, distance):
    runs, ahead = Runs(), range(102 + distance, 102 + distance + count)
    for today in (100, 101, 102):
        past = range(today + 1)
        assert runs.see(today, a=[*past, *ahead], b=past) == (today, today) and not runs.stale


def test_a_series_wholly_in_the_future_is_kept_and_makes_no_other_stale():
    runs = Runs()
    assert runs.see(100, a=range(200, 300), b=range(101)) == (299, 299) and not runs.stale


def test_a_device_with_a_wrong_clock_is_not_believed_for_going_on():
    runs = Runs()
    for today in range(100, 112):
        assert runs.see(a=[*range(today + 1), *range(200, today + 101)]) == (today, today)


def test_rows_arriving_before_a_gap_show_that_a_long_stretch_after_it_is_not_the_newest():
    runs, ahead = Runs(), range(130, 200)
    runs.see(a=[*range(-200, 101), *ahead])
    assert runs.see(a=[*range(-200, 102), *ahead], b=range(102)) == (199, 101) and not runs.stale
    assert runs.see(a=range(-200, 103), b=range(103)) == (102, 102)  # Deleting them cuts nothing short.


def test_a_series_that_resumes_is_believed_by_the_clock_by_the_others_or_once_it_goes_on():
    def resumed(*days, **evidence):
        runs = Runs()
        runs.see(a=range(101))
        return [runs.see(a=[*range(101), *range(130, last + 1)], **evidence)[0] for last in days]

    assert resumed(131, now=132) == resumed(131, b=range(132)) == [131]
    assert resumed(131, 131, 132, 132) == [100, 100, 132, 132]


def test_a_history_with_a_long_gap_near_its_end_is_whole():
    assert Runs().see(a=[*range(500), *range(600, 620)])[0] == 619


def test_future_rows_that_a_release_had_accepted_are_no_loss_when_they_are_left_out():
    runs, ahead = Runs(), range(130, 230)
    runs.arrivals = {"a": arrivals.Arrival("a", 201, 229 * DAY, 1, 229 * DAY, DAY, 229 * DAY, 3 * DAY)}
    assert runs.see(101, a=[*range(102), *ahead]) == (101, 101)


def test_buckets_are_not_filled_with_zeros_up_to_mistyped_events(pipeline):
    pipeline.configure(source=pipeline.plain["source"] | {"resample": {"every": "1d"}})
    pipeline.feed(fleet(0, (30, 31)))
    pipeline.run()
    assert pipeline.table("components")["ds"].max() == day(0)
