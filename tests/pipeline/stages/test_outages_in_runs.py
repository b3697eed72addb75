"""Forecasts and alerts go on through an outage, and start afresh in a new unit."""

import pytest

from tests.pipeline.harness import daily_fleet

SOURCE = {"path": "shops.csv", "time": "ds", "value": "y", "id": "shop"}


def with_outage(days, first, last="2030"):
    fleet = daily_fleet(days=days)
    return fleet.assign(y=fleet["y"].mask((fleet["shop"] == "a") & fleet["ds"].between(first, last), 0))


def test_a_dead_series_is_forecast_as_dead_between_refits(pipeline):
    pipeline.configure(source=SOURCE | {"incremental": {"lookback": "3d"}}, forecast={"horizon": 1})
    for days in (300, 303, 304):
        pipeline.feed(with_outage(days, "2024-10-28"))
        pipeline.run()
    assert pipeline.actions()["a"] == "scored" and pipeline.table("forecasts")["forecast"].iloc[0] < 5


def test_zeros_under_the_logarithm_page_and_resolve(pipeline, webhook):
    pipeline.configure(model={"transform": "log"}, alerts={"webhook": "${HOOK}", "pause": "0s"})
    for days, options in ((100, {}), (102, {}), (110, {"retune": True})):
        pipeline.feed(with_outage(days, "2024-04-10", "2024-04-11"))
        pipeline.run(**options)
        assert set(pipeline.table("status")["status"]) == {"ok"}
    assert len(webhook.events) == len(webhook.listed("resolved")) == 1


def test_forecasts_of_counts_are_not_scored_against_rates(pipeline):
    for days, per in ((100, {}), (101, {}), (102, {"per": "visits"}), (103, {"per": "visits"})):
        pipeline.configure(source=SOURCE | per, forecast={"horizon": 2})
        pipeline.feed(daily_fleet(days=days).assign(visits=1e4))
        pipeline.run()
    assert pipeline.table("accuracy")["error"].max() < 0.01
    assert pipeline.table("forecast_history")["forecast"].max() == pytest.approx(0, abs=0.1)
