"""Incremental runs publish the same rows and events as runs that read everything."""

import numpy as np
import pandas as pd
import pytest

from str_pipeline.alerting.ledger import Ledger
from str_pipeline.outputs import load_fit
from tests.pipeline.harness import daily_fleet, plant
from tests.pipeline.incremental.feeds import Twins, at, during, hourly_fleet

pytestmark = pytest.mark.slow


def until(fleet, hour):
    return fleet[fleet["ds"] <= at(hour)]


def test_events_are_the_same_with_late_revised_and_removed_rows(tmp_path):
    fleet = hourly_fleet(hours=1300)
    for name, first, last, size in [("a", 300, 300, 30), ("a", 961, 964, -30), ("b", 1010, 1300, 25)]:
        fleet.loc[during(fleet, name, first, last), "y"] += size
    fleet.loc[during(fleet, "a", 1100, 1160), "y"] = np.nan  # Longer than the lookback.
    wrong = fleet.assign(y=fleet["y"] + 40 * during(fleet, "b", 955))
    twins = Twins(tmp_path, until(fleet, 899), forecast={"horizon": 6})
    twins.run()
    assert twins.run(until(fleet, 900)) == {"a": "scored", "b": "scored"}
    twins.run(until(fleet, 950))
    feeds = [
        until(wrong, 956),
        until(wrong[~during(fleet, "a", 958, 962)], 963),  # They come late, with an incident among them.
        until(fleet, 964),  # The spike is taken back.
        until(fleet, 966),
    ]
    seen = []
    for feed in feeds:
        assert set(twins.run(feed).values()) <= {"scored", "refitted"}
        seen.append({(one.unique_id, one.start) for one in twins.incremental.table("anomalies").itertuples()})
    assert ("b", at(955)) in seen[0] - seen[2] and ("a", at(961)) in seen[2] - seen[1]
    twins.run(until(fleet[~during(fleet, "a", 965)], 967))
    for hour in (1012, 1013, 1090, 1130, 1159, 1165, 1166, 1290, 1291):
        twins.run(until(fleet[~during(fleet, "a", 965)], hour))
    assert set(twins.incremental.table("anomalies")["kind"]) >= {"spike", "missing", "level_shift"}
    whole, incremental = (Ledger.read(one.store).events for one in (twins.whole, twins.incremental))
    assert [entry.event for entry in incremental] == [entry.event for entry in whole]


def test_a_revision_of_the_first_history_is_judged_with_hindsight(tmp_path):
    fleet = hourly_fleet(["a"], 903)
    twins = Twins(tmp_path, until(fleet, 899))
    twins.run()
    fleet.loc[during(fleet, "a", 890), "y"] += 30
    assert twins.run(until(fleet, 900)) == {"a": "refitted"}
    assert at(890) in set(twins.incremental.table("anomalies")["start"])
    assert twins.run(fleet) == {"a": "scored"}


@pytest.mark.exhaustive
def test_series_that_join_lag_fail_and_leave(tmp_path):
    fleet = hourly_fleet("abcd", 1500)

    def feed(**ends):
        return fleet[fleet["ds"] <= at(fleet["shop"].map(ends).fillna(-1))]

    twins = Twins(tmp_path, feed(a=700, b=700, c=700), checks={"max_lost_share": 1})
    twins.run()
    assert twins.run(feed(a=790, b=701, c=790, d=790))["d"] == "tuned"
    assert twins.run(feed(a=1300, b=701, c=1300, d=1300))["b"] == "reused"  # Too far behind to be read.
    assert twins.run(feed(a=1301, b=701, d=1301)).keys() == {"a", "b", "d"}
    broken = feed(a=1302, b=1302, c=1302, d=1302)
    assert twins.run(broken.assign(y=broken["y"].mask(during(broken, "d", 1302), np.inf)))["d"] == "none"
    assert twins.run(feed(a=1400, b=1400, c=1400, d=1400))["d"] == "refitted"


@pytest.mark.parametrize("model", [{"transform": "log"}, {"covariates": ["price"]}, {"multiplicative": True}])
def test_recent_components_are_those_of_the_stored_fit(tmp_path, model):
    fleet = plant(daily_fleet(["a"], 806), "a", "2026-03-11", 30)
    fleet = fleet.assign(
        price=np.random.default_rng(0).normal(size=806), ds=fleet["ds"].dt.tz_localize("Europe/Oslo")
    )
    twins = Twins(tmp_path, fleet.head(799), model=model)
    twins.run()
    assert twins.run(fleet.head(802).drop(index=800)) == twins.run(fleet.head(803)) == {"a": "scored"}
    published = twins.incremental.table("components").set_index("ds").drop(columns=["unique_id", "shop"])
    expected = load_fit(twins.incremental.file, "a").to_frame(new=fleet.head(803))
    assert list(published) == list(expected)
    np.testing.assert_allclose(published, expected, rtol=1e-9, atol=1e-9)


def test_raw_events_fill_the_same_buckets(tmp_path):
    random = np.random.default_rng(0)
    minutes = {"a": random.integers(0, 60 * 500, 5_000), "b": random.integers(0, 60 * 380, 300)}
    events = pd.concat(
        pd.DataFrame({"shop": name, "ds": at(one / 60).round("s"), "y": 1}) for name, one in minutes.items()
    )
    source = {"resample": {"every": "1h", "how": "sum"}, "incremental": {"lookback": "6h"}}
    twins = Twins(tmp_path, until(events, 400), source=source)
    twins.whole.configure(source=twins.whole.plain["source"] | {"incremental": None})
    for hour in (400, 400.5, 403, 450):
        twins.run(until(events, hour))
    assert len(twins.incremental.table("components").query("shop == 'b' and y == 0")) > 200
