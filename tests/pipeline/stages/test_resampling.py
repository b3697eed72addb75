import numpy as np
import pandas as pd
import pytest

from str_core import InputError

SOURCE = {"path": "shops.csv", "time": "ds", "id": "shop"}


def refunds(days=200, rates=(0.6, 30)):
    random, frames = np.random.default_rng(0), []
    for name, rate in zip("ab", rates, strict=True):
        hours = np.sort(random.integers(0, 24 * days, random.poisson(rate * days)))
        stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, unit="h")
        frames.append(pd.DataFrame({"shop": name, "ds": stamps, "y": random.integers(1, 3, len(hours))}))
    return pd.concat(frames, ignore_index=True)


def values(pipeline, name):
    return pipeline.table("components").query("unique_id == @name").set_index("ds")["y"]


def configure(pipeline, every="1d", how="sum", absent="zero", **more):
    value = {} if how == "count" else {"value": "y"}
    pipeline.configure(
        source=SOURCE | value | more | {"resample": {"every": every, "how": how, "absent": absent}}
    )


def test_days_without_events_count_as_zero_in_the_forecast(pipeline):
    events = refunds()
    pipeline.feed(events.drop(columns="y"))
    configure(pipeline, how="count")
    pipeline.configure(forecast={"horizon": 14})
    pipeline.run()
    counts = values(pipeline, "a")
    assert counts.sum() == (events["shop"] == "a").sum() and counts.index[-1] == pd.Timestamp("2024-07-18")
    assert pipeline.table("forecasts").query("unique_id == 'a'")["forecast"].mean() == pytest.approx(
        0.6, abs=0.15
    )


@pytest.mark.parametrize(
    ("every", "rule", "how", "zone"),
    [
        ("1d", "D", "sum", "Europe/Paris"),
        ("1h", "h", "sum", "Europe/Paris"),
        ("6h", "6h", "mean", None),
        ("week", "W-MON", "max", "Asia/Kolkata"),
        ("month", "MS", "sum", None),
    ],
)
def test_buckets_are_those_of_pandas(pipeline, every, rule, how, zone):
    events = refunds().query("shop == 'b'")
    events = events[events["ds"].between("2024-03-25", "2024-04-05")] if every == "1h" else events
    if zone:
        events = events.assign(ds=events["ds"].dt.tz_localize("UTC").dt.tz_convert(zone))
    pipeline.feed(events)
    configure(pipeline, every, how, "zero" if how == "sum" else "missing", timezone=zone)
    pipeline.configure(model={"periods": [], "robust": False})
    pipeline.run()
    expected = events.set_index("ds")["y"].resample(rule, label="left", closed="left").agg(how)
    found = values(pipeline, "b")
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected)


def test_a_source_that_stops_is_an_outage_once_its_buckets_have_settled(pipeline, webhook):
    pipeline.feed(refunds(100, (60, 80)))
    configure(pipeline, settle="1h")
    pipeline.configure(alerts={"webhook": "${HOOK}", "pause": "0s"})
    pipeline.run(as_of="2024-04-10T02:00", live=True)
    assert webhook.events == []
    pipeline.run(as_of="2024-04-11T02:00", live=True)
    assert [(event["observed"], event["start"][:10]) for event in webhook.events] == [(0, "2024-04-10")] * 2


def test_a_mistyped_date_fills_no_future(pipeline):
    events = refunds()
    events.loc[len(events) - 1, "ds"] = pd.Timestamp("2025-07-18")
    pipeline.feed(events)
    configure(pipeline)
    notes = pipeline.run()["notes"]
    assert values(pipeline, "a").index[-1] == values(pipeline, "b").index[-1] == pd.Timestamp("2024-07-18")
    assert any("2025-07-18" in note for note in notes)


def test_buckets_must_fit_the_calendar(pipeline):
    configure(pipeline, every="7h")
    with pytest.raises(InputError, match="divides a day"):
        pipeline.run()


def test_a_source_with_no_settled_row_names_the_setting(pipeline):
    pipeline.configure(source=pipeline.plain["source"] | {"settle": "30d"})
    with pytest.raises(InputError, match="No row of the source has settled yet"):
        pipeline.run(as_of="2024-01-20")
    with pytest.raises(InputError, match="no usable rows up to 2023-01-01"):
        pipeline.run(as_of="2023-01-01")
