"""Scoring, refitting and retuning: what each run redoes, and that the numbers are the library's."""

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import InputError
from str_pipeline.outputs import load_fit
from tests.pipeline.harness import contents, daily_fleet, plant


def series(fleet, name):
    return fleet[fleet["shop"] == name].set_index("ds")["y"]


def rows_of(pipeline, table, name):
    frame = pipeline.table(table)
    return frame[frame["unique_id"] == name].drop(columns=["unique_id", "shop"]).set_index("ds")


def assert_same_numbers(actual, expected):
    assert list(actual) == list(expected)
    assert list(actual.index) == list(expected.index)
    np.testing.assert_allclose(actual, expected, rtol=1e-7, atol=1e-7)


def test_tables_hold_what_the_library_gives(pipeline):
    fleet = plant(daily_fleet(), "b", "2024-03-01", 25)
    pipeline.feed(fleet)
    pipeline.configure(forecast={"horizon": 5, "level": 80})
    pipeline.run()
    fit = str_core.decompose(series(fleet, "b"), robust=True)
    assert_same_numbers(rows_of(pipeline, "components", "b"), fit.to_frame())
    assert_same_numbers(rows_of(pipeline, "forecasts", "b"), fit.forecast(5, level=80))
    anomalies = pipeline.table("anomalies")
    assert list(anomalies) == ["unique_id", "shop", "event_id", *fit.anomalies()]
    assert (
        list(anomalies.query("shop == 'b'")["peak"])
        == list(fit.anomalies()["peak"])
        == [pd.Timestamp("2024-03-01")]
    )
    assert list(pipeline.table("status"))[:5] == ["unique_id", "shop", "status", "reason", "action"]
    assert (pipeline.out / "latest/report/index.html").is_file()


def test_unchanged_series_are_reused(pipeline):
    first = pipeline.run()
    published = contents(pipeline.out / "runs" / first["run_id"])
    pipeline.feed(daily_fleet().sample(frac=1, random_state=0))
    second = pipeline.run()
    assert second["actions"] == {"reused": 2}
    assert (second["data_hash"], second["spec_hash"]) == (first["data_hash"], first["spec_hash"])
    assert (pipeline.out / "latest/components.parquet").read_bytes() == published["components.parquet"]

    newcomer = daily_fleet(["0"], seed=1)
    pipeline.feed(pd.concat([newcomer, plant(daily_fleet(), "b", "2024-02-01", 1)]))
    assert pipeline.run()["data_hash"] != first["data_hash"]
    assert pipeline.actions() == {"0": "tuned", "a": "reused", "b": "refitted"}
    assert contents(pipeline.out / "runs" / first["run_id"]) == published


def test_score_then_refit_then_retune(pipeline):
    pipeline.configure(search={"refit_after": "7d", "retune_after": "14d"}, forecast={"horizon": 3})
    pipeline.run()
    tuned = load_fit(pipeline.file, "a")

    fleet = daily_fleet(days=144)
    pipeline.feed(fleet[fleet["ds"] != "2024-05-21"])
    pipeline.run()
    assert pipeline.actions() == {"a": "scored", "b": "scored"}
    newest = rows_of(pipeline, "components", "a").tail(3)
    np.testing.assert_allclose(
        newest["fitted"], tuned.forecast(4).iloc[[0, 2, 3]].eval("trend + seasonal_week")
    )
    np.testing.assert_allclose(newest["fitted"] + newest["remainder"], newest["y"])
    with_newest_rows = tuned.model.fit(series(fleet[fleet["ds"] != "2024-05-21"], "a"))
    assert_same_numbers(rows_of(pipeline, "forecasts", "a"), with_newest_rows.forecast(3))

    pipeline.feed(fleet := daily_fleet(days=147))
    pipeline.run()
    assert pipeline.actions() == {"a": "refitted", "b": "refitted"}
    assert_same_numbers(rows_of(pipeline, "components", "a"), tuned.model.fit(series(fleet, "a")).to_frame())

    pipeline.feed(daily_fleet(days=154))
    assert pipeline.run()["actions"] == {"tuned": 2}
    assert pipeline.run(retune=True)["actions"] == {"tuned": 2}


def test_a_late_row_is_fitted(pipeline):
    fleet = daily_fleet()
    pipeline.feed(fleet.drop(index=100))
    pipeline.run()
    pipeline.feed(fleet)
    pipeline.run()
    assert pipeline.actions() == {"a": "refitted", "b": "reused"}
    assert list(rows_of(pipeline, "components", "a")["y"]) == list(series(fleet, "a"))


def test_a_degraded_fit_is_retuned(pipeline):
    pipeline.configure(search={"refit_after": "60d"})
    pipeline.run()
    for days, expected in ((160, "scored"), (161, "tuned")):
        pipeline.feed(plant(daily_fleet(days=days), "a", "2024-05-20", 30, days=99))
        pipeline.run()
        assert pipeline.actions() == {"a": expected, "b": "scored"}
    assert pipeline.table("status")["cause"][0] == "the fit has degraded"


def test_a_long_halt_does_not_make_ordinary_errors_look_like_a_degraded_fit(pipeline):
    fleet = daily_fleet(["a"], days=221)
    fleet.loc[fleet.index[50:140], "y"] = 0.0
    pipeline.configure(search={"refit_after": "60d"})
    for days, expected in ((200, "tuned"), (220, "scored"), (221, "scored")):
        pipeline.feed(fleet.head(days))
        pipeline.run()
        assert pipeline.actions() == {"a": expected}
    assert list(load_fit(pipeline.file, "a").shocks["kind"]) == ["halt"]


def test_settings_redo_only_what_depends_on_them(pipeline):
    pipeline.run()
    pipeline.configure(retention={"runs": 9}, compute={"chunk_rows": 10})
    assert pipeline.run()["actions"] == {"reused": 2}
    pipeline.configure(monitoring={"direction": "up"})
    assert pipeline.run()["actions"] == {"scored": 2}
    pipeline.configure(model={"transform": "log"})
    assert pipeline.run()["actions"] == {"tuned": 2}


def test_a_confirmed_incident_is_left_out_of_its_series_fit(pipeline):
    pipeline.feed(plant(daily_fleet(), "a", "2024-03-01", 40, days=10))
    pipeline.configure(model={"robust": False})
    pipeline.run()
    pipeline.configure(
        monitoring={"incidents": [{"series": "a", "start": "2024-03-01", "end": "2024-03-10"}]}
    )
    pipeline.run()
    assert pipeline.actions() == {"a": "tuned", "b": "reused"}
    assert rows_of(pipeline, "components", "a").loc["2024-03-01":"2024-03-10", "remainder"].min() > 35


def test_rows_after_the_last_value_are_the_future_of_covariates(pipeline):
    fleet = daily_fleet(["a"], days=143).assign(price=np.random.default_rng(1).normal(size=143).round(2))
    fleet["y"] = (fleet["y"] + 5 * fleet["price"]).where(fleet.index < 140)
    pipeline.feed(fleet)
    pipeline.configure(model={"covariates": ["price"]}, forecast={"horizon": 3})
    pipeline.run()
    assert len(pipeline.table("components")) == 140
    assert np.corrcoef(pipeline.table("forecasts")["effect_price"], fleet["price"].tail(3))[0, 1] > 0.999

    pipeline.configure(forecast={"horizon": 4})
    pipeline.run()
    (status,) = pipeline.table("status").itertuples()
    assert status.status == "ok" and "No forecast" in status.warnings and "price" in status.warnings
    assert pipeline.table("forecasts").empty


def test_a_backfill_sees_nothing_later_and_leaves_latest(pipeline, tmp_path):
    latest = pipeline.run()["run_id"]
    backfill = pipeline.run(as_of="2024-04-10")
    assert pipeline.store.latest() == latest and backfill["previous_run_id"] is None

    fleet = daily_fleet()
    then = type(pipeline)(tmp_path / "then", fleet[fleet["ds"] <= "2024-04-10"])
    assert then.run()["data_hash"] == backfill["data_hash"]
    pd.testing.assert_frame_equal(pipeline.table("components", backfill["run_id"]), then.table("components"))
    assert pipeline.run()["actions"] == {"reused": 2}
    with pytest.raises(InputError, match="cannot go back"):
        pipeline.run(as_of="2024-04-10", live=True)
    with pytest.raises(InputError, match="no usable rows up to 2020-01-01"):
        pipeline.run(as_of="2020-01-01")


def test_bad_and_overlong_series_fail_alone_and_recover(pipeline):
    good, zero = daily_fleet(["good", "text"]), daily_fleet(["zero"])
    pipeline.configure(model={"transform": "log"}, compute={"max_series_rows": 200})
    pipeline.feed(good)
    pipeline.run()
    broken = good.astype({"y": object})
    broken.loc[200, "y"], zero.loc[5, "y"] = "broken", 0
    pipeline.feed(pd.concat([broken, daily_fleet(["long"], 201), zero]))
    for _ in range(2):
        pipeline.run()
        status = pipeline.table("status").set_index("shop")
        assert status["status"].to_dict() == {
            "good": "ok",
            "long": "failed",
            "text": "failed",
            "zero": "failed",
        }
        assert list(status["action"]) == ["reused", "none", "none", "none"]
        assert "max_series_rows" in status["reason"]["long"]
        assert "broken" in status["reason"]["text"] and "log1p" in status["reason"]["zero"]
        assert set(pipeline.table("components")["shop"]) == {"good"}
    pipeline.feed(good)
    pipeline.run()
    assert pipeline.actions() == {"good": "reused", "text": "scored"}


def test_a_search_that_takes_too_long_is_given_up(pipeline):
    pipeline.configure(compute={"max_search_time": "0s"})
    with pytest.raises(InputError, match=r"(?s)2 of 2 series failed.*max_search_time"):
        pipeline.run()
    assert pipeline.store.latest() is None
    pipeline.configure(compute={})
    assert pipeline.run()["failed"] == 0


def test_series_with_different_cycles_and_awkward_keys_share_the_tables(pipeline):
    fleet = pd.concat([daily_fleet(["a/b"], 5), daily_fleet(["c"], 800)]).assign(status="x", kind="y")
    pipeline.feed(fleet)
    pipeline.configure(source=pipeline.plain["source"] | {"id": ["shop", "status", "kind"]})
    pipeline.run()
    components = pipeline.table("components")
    assert list(components)[:5] == ["unique_id", "shop", "status", "kind", "ds"]
    assert list(components)[5:] == list(load_fit(pipeline.file, "c/x/y").to_frame())
    assert components.groupby("unique_id")["seasonal_week"].count().to_dict() == {
        "a%2Fb/x/y": 0,
        "c/x/y": 800,
    }
    assert list(pipeline.table("status"))[:5] == ["unique_id", "shop", "key_status", "kind", "status"]
    assert "key_kind" in pipeline.table("anomalies")


@pytest.mark.parametrize(
    "stamps",
    [
        pd.date_range("2024-03-25", periods=200, freq="h", tz="Europe/Berlin"),
        pd.period_range("1970Q1", periods=200, freq="Q").strftime("%Y Q%q"),
        np.arange(200) * 0.5,
    ],
    ids=["zoned", "quarters", "numbers"],
)
def test_every_kind_of_time_runs_incrementally(pipeline, stamps):
    fleet = plant(daily_fleet(["a"], 200), "a", "2024-07-18", 90).assign(ds=stamps)
    pipeline.configure(source=pipeline.plain["source"] | {"path": "shops.parquet"}, forecast={"horizon": 2})
    pipeline.configure(search={"retune_after": "999d"})
    for rows in (198, 200):
        fleet.head(rows).to_parquet(pipeline.folder / "shops.parquet")
        pipeline.run()
    components = pipeline.table("components")
    assert pipeline.actions()["a"] in ("scored", "refitted")
    assert pipeline.table("anomalies")["peak"].iloc[-1] == components["ds"].iloc[-1]
    assert pipeline.table("forecasts")["ds"].min() > components["ds"].max()
    assert getattr(components["ds"].dtype, "tz", None) == getattr(stamps, "tz", None)


def test_polars_opens_tables_whose_times_have_a_half_hour_offset(pipeline):
    polars = pytest.importorskip("polars")
    fleet = daily_fleet().assign(ds=lambda rows: rows["ds"].dt.tz_localize("+05:30"))
    pipeline.feed(fleet)
    pipeline.configure(forecast={"horizon": 2})
    pipeline.run()
    tables = {file.stem: polars.read_parquet(file) for file in pipeline.out.glob("latest/*.parquet")}
    assert tables["components"]["ds"][0].isoformat() == "2024-01-01T00:00:00+05:30" and len(tables) == 5
