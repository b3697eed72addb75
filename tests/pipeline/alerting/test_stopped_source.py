"""A source that stops altogether is noticed with no setting, by its own record."""

import dagster as dg
import pandas as pd
import pytest

from str_pipeline.definitions import build_definitions
from str_pipeline.stages.source.arrivals import Arrival
from str_pipeline.stages.source.pace import Pace
from tests.pipeline.harness import daily_fleet

HOUR = 3_600


def run_until(pipeline, *days):
    for day in days:
        pipeline.run(as_of=str(pd.Timestamp("2024-03-01").date() + pd.Timedelta(days=day - 1)), live=True)


@pytest.mark.slow
@pytest.mark.parametrize("source", [{}, {"incremental": {"lookback": "2d"}}], ids=["whole", "incremental"])
def test_each_stop_gets_one_notice(pipeline, webhook, source):
    pipeline.configure(alerts={"webhook": "${HOOK}"}, source=pipeline.plain["source"] | source)
    pipeline.feed(daily_fleet(days=70))  # It ends on 10 March.
    run_until(pipeline, 8, 9, 10, 13)
    assert webhook.messages == []
    run_until(pipeline, 14, 15, 20)
    (message,) = webhook.messages
    assert "The source has stopped: it has no value after 2024-03-10," in message["text"]
    assert pipeline.table("status")["stale"].all()
    pipeline.feed(daily_fleet(days=81))
    run_until(pipeline, 21)
    assert not pipeline.table("status")["stale"].any()
    run_until(pipeline, 26)
    assert webhook.text.count("The source has stopped") == 2


def test_max_age_takes_the_place_of_the_record(pipeline, webhook):
    pipeline.configure(alerts={"webhook": "${HOOK}"}, checks={"max_age": "30d"})
    pipeline.feed(daily_fleet(["a"], days=70))
    run_until(pipeline, 9, 10, 30)
    assert webhook.messages == []


@pytest.mark.parametrize("checks", [{}, {"max_age": "2d"}])
def test_the_change_sensor_starts_the_run_that_gives_the_notice(pipeline, webhook, checks):
    pipeline.configure(alerts={"webhook": "${HOOK}"}, schedule={"on_change": True}, checks=checks)
    pipeline.feed(daily_fleet(["a"], days=70))
    sensor = build_definitions(pipeline.file).resolve_sensor_def("shops_source_changed")
    with dg.DagsterInstance.ephemeral() as instance:
        cursor = sensor(dg.build_sensor_context(instance)).cursor

        def keys():
            result = sensor(dg.build_sensor_context(instance, cursor=cursor))
            return [request.run_key for request in result.run_requests or []]

        assert keys() == []
        run_until(pipeline, 9, 10)
        (key,) = keys()
        assert key and keys() == [key]  # Dagster starts one run for a key.
        pipeline.run()
        assert keys() == [] and "stale" in webhook.text


def overdue_hours(newest_at, hours, *, step=1.0, has_dates=True):
    """Run at each of the hours on a source whose newest row is then `newest_at(hour)`."""
    pace, before, found = Pace(), {}, []
    for hour in hours:
        last = newest_at(hour) * HOUR
        arrived = {"a": Arrival("a", 100, last, 1.0, last, step * HOUR, last, 3 * step * HOUR)}
        pace, before = pace.updated(before, arrived, hour * HOUR, hour * HOUR if has_dates else None), arrived
        found += [hour] * pace.is_overdue
    assert len(pace.waits) <= 11
    return found


@pytest.mark.parametrize(
    ("newest_at", "first_overdue"),
    [
        (lambda hour: min(hour, 200), 204),
        (lambda hour: min(hour, 200) - 1_000, 204),
        (lambda hour: min(hour, 200) // 24 * 24, 192 + 73),
        (lambda hour: 23, 23 + 73),
        (lambda hour: -1_000, None),
    ],
    ids=["hourly", "always weeks late", "hours loaded daily", "stops after the first run", "an old export"],
)
def test_when_a_source_is_well_overdue(newest_at, first_overdue):
    assert next(iter(overdue_hours(newest_at, range(23, 400))), None) == first_overdue


def test_weekends_without_loads_become_a_habit():
    def newest_at(hour):
        return min(hour, hour // 168 * 168 + 120)

    assert {hour // 168 for hour in overdue_hours(newest_at, range(20 * 168))} == {0, 1}


def test_monthly_rows_are_not_overdue_between_their_loads():
    assert overdue_hours(lambda hour: hour // 730 * 730 - 900, range(0, 9_000, 24), step=730) == []


def test_rows_without_dates_are_judged_by_their_loads_alone():
    assert overdue_hours(lambda hour: min(hour, 10), range(15), has_dates=False) == [14]
