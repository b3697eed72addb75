import numpy as np
import pandas as pd
import pytest

from str_pipeline.stages.checks import forecast_accuracy
from tests.pipeline.harness import daily_fleet, plant


@pytest.mark.slow
def test_past_forecasts_are_kept_and_compared_with_what_happened(pipeline):
    fleet = plant(daily_fleet(days=66), "a", "2024-03-04", 20)
    pipeline.configure(
        forecast={"horizon": 3, "level": 80}, model={"robust": False}, retention={"forecasts": "4d"}
    )
    published = {}
    for day in pd.date_range("2024-03-01", "2024-03-06"):
        # The value of 4 March is corrected two days later.
        pipeline.feed(fleet if day.day < 6 else (fleet := daily_fleet(days=66)))
        pipeline.run(as_of=str(day.date()), live=True)
        published[day] = pipeline.table("forecasts").assign(origin=day, horizon=[1, 2, 3] * 2)

    history = pipeline.table("forecast_history")
    assert sorted(set(history["origin"])) == list(published)[2:]
    believed = history[history["issued"] == "2024-03-05T00:00Z"].drop(columns="issued").reset_index(drop=True)
    pd.testing.assert_frame_equal(
        believed, published[pd.Timestamp("2024-03-04")][list(believed)], check_dtype=False
    )

    met = pd.concat(published.values()).merge(fleet, on=["shop", "ds"])
    met = met.assign(
        miss=met["forecast"] - met["y"], held=met["y"].between(met["forecast_lower"], met["forecast_upper"])
    )
    groups, accuracy = met.groupby(["shop", "horizon"]), pipeline.table("accuracy")
    assert list(accuracy["count"]) == [5, 4, 3] * 2
    np.testing.assert_allclose(accuracy["error"], groups["miss"].agg(lambda miss: miss.abs().mean()))
    np.testing.assert_allclose(accuracy[["bias", "coverage"]], groups[["miss", "held"]].mean())


def test_the_check_names_series_whose_intervals_keep_missing():
    columns = {"unique_id": ["good", "poor", "young"], "count": [50, 50, 5], "coverage": [0.88, 0.5, 0.0]}
    verdict = forecast_accuracy(pd.DataFrame(columns).assign(horizon=1, level=95.0))
    assert not verdict.passed and verdict.description.endswith("in 1: poor.")


def test_the_history_starts_empty_and_outlasts_a_change_of_zone(pipeline):
    pipeline.configure(forecast={"horizon": 2}, model={"robust": False}, retention={"forecasts": "0s"})
    pipeline.run()
    assert pipeline.table("forecast_history").empty
    pipeline.configure(retention={})
    for offset in ("+02:00", "+00:00"):
        pipeline.feed(daily_fleet().assign(ds=lambda rows, offset=offset: rows["ds"].dt.tz_localize(offset)))
        pipeline.run()
    assert sorted(pipeline.table("forecast_history")["origin"].dt.hour) == [0] * 4 + [22] * 4


def test_by_default_a_monthly_forecast_is_kept_until_it_can_be_compared(pipeline):
    months = pd.date_range("2022-01-01", "2024-03-01", freq="MS")
    pipeline.feed(daily_fleet(["a"], len(months)).assign(ds=months))
    pipeline.configure(forecast={"horizon": 1}, model={"robust": False})
    for day in ("2024-01-15", "2024-03-15"):
        pipeline.run(as_of=day, live=True)
    assert pipeline.table("forecast_history")["ds"].dt.month.tolist() == [2, 4]


def test_a_further_value_column_leaves_the_past_of_the_others(pipeline):
    table = daily_fleet("abc", 30).pivot(index="ds", columns="shop", values="y").reset_index()
    for days, columns in ((29, ["a", "b"]), (30, ["a", "b", "c"])):
        pipeline.feed(table[:days])
        pipeline.configure(source={"path": "shops.csv", "value": columns}, forecast={"horizon": 1})
        pipeline.run()
    assert sorted(pipeline.table("forecast_history")["unique_id"]) == list("aabbc")
    assert pipeline.table("accuracy")["unique_id"].tolist() == ["a", "b"]
