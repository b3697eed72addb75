"""Ways in which real sources arrive, each of which once made a pipeline miss an outage or invent one."""

import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from tests.pipeline.harness import daily_fleet

pytestmark = pytest.mark.slow

DAYS = 84


def day(offset):
    """Day 0 is the last of the history."""
    return pd.Timestamp("2024-01-01") + pd.Timedelta(days=DAYS - 1 + offset)


def fleet(until, shares=None, names=("a", "b")):
    """`shares` has, by day, the part of series a that was loaded."""
    frame = daily_fleet(names, DAYS + until)
    for offset, share in (shares or {}).items():
        frame.loc[(frame["shop"] == "a") & (frame["ds"] == day(offset)), "y"] *= share
    return frame


def alone(until, shares=None):
    return fleet(until, shares, names="a")


@pytest.fixture
def load(pipeline, webhook):
    """Runs on these rows. The webhook then holds only this run's messages."""
    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})

    def run(frame, **settings):
        webhook.messages.clear()
        pipeline.feed(frame)
        pipeline.run(**settings)
        return webhook.events

    return run


@pytest.mark.parametrize("is_backfilled_first", [True, False])
def test_an_outage_after_a_backfilled_day(load, webhook, is_backfilled_first):
    load(alone(0))
    (partial,) = load(alone(1, {1: 0.7}))
    if is_backfilled_first:
        assert load(alone(1)) == []
        assert [event["state"] for event in webhook.listed("resolved")] == ["withdrawn"]
        assert "Withdrawn: a, on 2024-03-25" in webhook.text
    (outage,) = load(alone(2, {2: 0}))
    assert outage["observed"] == 0 and "a: 0, expected" in webhook.text
    assert "(−100%), since 2024-03-26" in webhook.text
    assert outage["event_id"] != partial["event_id"]


def test_a_fall_on_the_day_after_a_holiday_dip(load, webhook):
    load(alone(0))
    (dip,) = load(alone(1, {1: 0.75}))
    (fall,) = load(alone(2, {1: 0.75, 2: 0.3}))
    assert (fall["event_id"], fall["change"]) == (dip["event_id"], "worse")
    assert "Worse: a: " in webhook.text and fall["observed"] < 0.35 * fall["expected"]
    assert load(alone(3, {1: 0.75, 2: 0.3, 3: 0.3})) == []


def hours(newest, zeros=()):
    """Three weeks and `newest` hours, the last of which is 40% loaded."""
    hour = np.arange(-21 * 24, newest + 1)
    y = 1000 + 200 * np.sin(2 * np.pi * hour / 24) + np.random.default_rng(0).normal(0, 10, len(hour))
    y[-1] *= 0.4
    y[np.isin(hour, zeros)] = 0
    return pd.DataFrame({"shop": "a", "ds": pd.Timestamp("2024-03-01") + pd.to_timedelta(hour, "h"), "y": y})


def test_with_settle_a_partial_newest_hour_is_not_judged_but_an_outage_is(load, pipeline):
    pipeline.configure(source=pipeline.plain["source"] | {"settle": "15min"})
    pages = [load(hours(now, (4, 5, 6)), as_of=f"2024-03-01T{now:02}:25", live=True) for now in range(3, 8)]
    assert [[event["observed"] for event in events] for events in pages] == [[], [], [0], [], []]
    assert pipeline.table("components")["ds"].max() == pd.Timestamp("2024-03-01 06:00")


def test_without_settle_the_key_is_named_and_an_outage_is_still_heard(load, pipeline, webhook):
    pages, notices = [], 0
    for now in range(7):
        pages.append([event["observed"] for event in load(hours(now, (4, 5, 6)))])
        notices += "source.settle" in webhook.text
        if now == 3:
            assert "source.settle" in pipeline.table("status")["warnings"].item()
    assert pages[2:] == [[], [], [0], [], []] and notices == 1


def test_a_fall_before_empty_rows_for_future_dates(load, webhook):
    def with_calendar(frame, until):
        return frame.assign(y=frame["y"].where(frame["ds"] <= day(until)))

    assert load(with_calendar(fleet(30), 0)) == []
    assert load(with_calendar(fleet(31), 1)) == []
    (fall,) = load(with_calendar(fleet(32, {2: 0.4}), 2))
    assert (fall["unique_id"], fall["start"], fall["state"]) == ("a", day(2).isoformat(), "open")


def test_empty_rows_in_place_of_values_do_page(load):
    load(fleet(0))
    frame = fleet(3)
    events = load(frame.assign(y=frame["y"].where(frame["ds"] <= day(0))))
    assert [event["kind"] for event in events] == ["missing", "missing"]


@pytest.mark.parametrize("ahead", [5, 30])
def test_a_fall_before_a_mistyped_later_date(load, webhook, ahead):
    stray = pd.DataFrame({"shop": ["a"], "ds": [day(ahead)], "y": [fleet(ahead)["y"][DAYS + ahead - 1]]})
    load(fleet(0))
    load(pd.concat([fleet(1), stray]))
    assert ("Check its date" in webhook.text) == (ahead > 7) and "stale" not in webhook.text
    events = load(pd.concat([fleet(2, {2: 0.4}), stray]))
    assert [event["start"] for event in events if event["direction"] == "down"] == [day(2).isoformat()]
    assert "Check its date" not in webhook.text


def test_a_series_that_returns_with_a_fall(load, pipeline, webhook):
    load(fleet(0))
    for until in (1, 2):
        load(fleet(until).query("shop == 'b'"))
        assert ("left the source: a." in webhook.text) == (until == 1)
        assert list(pipeline.table("status")["shop"]) == ["b"]
    (fall,) = load(fleet(3, {3: 0.4}))
    assert (fall["unique_id"], fall["start"]) == ("a", day(3).isoformat())
    assert pipeline.actions()["a"] != "tuned"


def test_a_series_that_stays_away_is_forgotten_and_its_event_ends(load, pipeline, webhook):
    pipeline.configure(retention={"absent_series": "1d"})
    load(fleet(0), as_of=str(day(0).date()), live=True)
    load(fleet(1, {1: 0}), as_of=str(day(1).date()), live=True)
    for until in (2, 4):
        load(fleet(until).query("shop == 'b'"), as_of=str(day(until).date()), live=True)
        assert len(webhook.listed("resolved")) == (until == 4)
    assert "Withdrawn: a has left the source" in webhook.text
    load(fleet(5))
    assert pipeline.actions()["a"] == "tuned"


def test_the_sixth_stale_series_is_named(load, pipeline, webhook):
    def with_ends(until):
        frame = fleet(until, names="abcdefg")
        return frame[frame["ds"] <= frame["shop"].map(lambda name: day({"f": 5, "g": 99}.get(name, 0)))]

    for until, news in (
        (4, "a, b, c, d, e."),
        (9, "f. No value after 2024-03-29. 5 more"),
    ):
        load(with_ends(until))
        assert f"behind the others: {news}" in webhook.text if news else webhook.messages == []
    status = pipeline.table("status")
    assert list(status["stale"]) == list(status["warnings"].str.contains("stale")) == [True] * 6 + [False]


def test_closed_weekends_and_slower_series_are_not_stale(load, pipeline):
    frame = fleet(1, names="abc")  # It ends on a Monday.
    weekday = frame["ds"].dt.day_of_week
    load(frame[(frame["shop"] == "a") | ((frame["shop"] == "b") & weekday.between(1, 3)) | (weekday == 1)])
    assert not pipeline.table("status")["stale"].any()


@pytest.mark.parametrize("order", ["shop", "ds"])
def test_a_source_that_is_cut_in_mid_file_is_held_back(load, pipeline, webhook, order):
    frame = fleet(1, names="abc").sort_values(order, kind="stable")
    load(frame[frame["ds"] <= day(0)])
    latest, text = pipeline.store.latest(), frame.to_csv(index=False)
    line = text.index("\n", len(text) // 2)
    for end in (line, line + 2, line + 8, line + 15):
        (pipeline.folder / "shops.csv").write_text(text[:end])
        with pytest.raises(InputError, match=r"has lost .* held back .* checks.max_lost_share"):
            pipeline.run()
    assert pipeline.store.latest() == latest
    assert load(frame) == [] and webhook.messages == []
    pipeline.configure(checks={"max_lost_share": 1})
    load(frame.head(len(frame) // 2))
    assert pipeline.store.latest() != latest


def test_one_cut_series_among_many_is_held_back_alone(load, pipeline, webhook):
    frame = fleet(0, names="abc")
    load(frame)
    cut = frame.iloc[:-49].copy()
    cut.loc[cut.index[-1], "y"] = 1
    assert load(cut) == []
    assert "1 series failed: c. The first: It has lost 49 rows" in webhook.text
    assert load(fleet(1, names="abc")) == [] and pipeline.actions()["c"] != "tuned"
