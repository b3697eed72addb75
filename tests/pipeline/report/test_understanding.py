"""Shapes, curves, diagnostics and past forecasts, also in runs that have no fit at hand."""

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import Independent, Model, Seasonal, Trend, WorkingDays
from str_pipeline.outputs import load_fit
from str_pipeline.report.portrait import portrait_of
from tests.pipeline.harness import daily_fleet, plant
from tests.pipeline.incremental.feeds import ParquetPipeline
from tests.pipeline.report.browsing import MAIN_CHART, Tab, chart, number_after

DAYS = 260


def shapes_of(fit):
    return {shape["kind"] or shape["unit"]: shape["lines"] for shape in portrait_of(fit)["shapes"]}


def test_the_shape_of_a_year_shows_how_it_has_grown():
    month = np.arange(144)
    wave = np.sin(2 * np.pi * month / 12) * (10 + month / 12)
    values = 100 + wave + np.random.default_rng(0).normal(0, 0.1, 144)
    # It starts in April, so the first whole year is the second.
    series = pd.Series(values, pd.date_range("2010-01-01", periods=144, freq="MS"))[3:]
    first, _, last = shapes_of(str_core.decompose(series, multiplicative=False))["year"]
    assert [pd.Timestamp(line["from"], unit="ms").year for line in (first, last)] == [2011, 2021]
    np.testing.assert_allclose([first["y"], last["y"]], [wave[12:24], wave[-12:]], atol=0.6)
    assert np.divide(last["x"][:3], 24 * 60).tolist() == [0, 31, 60]


def test_days_and_weeks_are_on_the_local_clock_and_a_week_includes_its_days():
    stamps = pd.date_range("2024-01-03", periods=24 * 35, freq="h", tz="UTC")
    local = stamps.tz_convert("Asia/Tokyo")
    wave = 10 * np.cos(2 * np.pi * (local.hour - 9) / 24).to_numpy()
    truth = np.where(local.day_of_week > 4, wave / 2, wave)
    series = pd.Series(100 + truth + np.random.default_rng(0).normal(0, 0.1, len(stamps)), stamps)
    terms = [Trend(tt=1e4), Seasonal(WorkingDays(), knots=1, ss=0.1), Seasonal("week", knots=1, ss=1.0)]
    shapes = shapes_of(Model(terms, remainder=Independent(), timezone="Asia/Tokyo").fit(series))
    working, off, week = (np.array(shapes[name][-1]["y"]) for name in ("working day", "day off", "week"))
    assert (working.argmax(), off.argmax()) == (9, 9) and np.ptp(working) > 1.5 * np.ptp(off)
    np.testing.assert_allclose(np.ptp(week.reshape(7, 24), axis=1), [20] * 5 + [10] * 2, atol=1.5)


def test_a_cycle_off_the_calendar_is_folded_by_its_steps():
    wave = 3 * np.sin(2 * np.pi * np.arange(200) / 10)
    fit = str_core.decompose(wave + np.random.default_rng(0).normal(0, 0.05, 200), periods=[10])
    latest = shapes_of(fit)["steps"][-1]
    np.testing.assert_allclose([latest["x"], latest["y"]], [np.arange(10), wave[:10]], atol=0.1)


def shop(days):
    rows = plant(daily_fleet(["a"], DAYS + 3), "a", "2024-01-20", 30)
    heat = np.random.default_rng(1).uniform(-3, 3, len(rows))
    return rows.assign(heat=heat, y=rows["y"] + 2 * heat**2)[:days]


@pytest.fixture(scope="module")
def pipeline(tmp_path_factory):
    """After its first run, it reads only new rows. The series "b" lacks the future of its covariate."""
    model = {"effects": [{"kind": "smooth_covariate", "column": "heat", "delay": 0}]}
    pipeline = ParquetPipeline(
        tmp_path_factory.mktemp("shop"), shop(1), model=model, forecast={"horizon": 1, "level": 80}
    )
    for days in (DAYS, DAYS + 1, DAYS + 2):
        ahead = shop(days + 1).assign(y=shop(days)["y"])
        pipeline.feed(pd.concat([ahead, shop(days)[-40:].assign(shop="b")] if days > DAYS + 1 else [ahead]))
        pipeline.run()
    assert pipeline.actions()["a"] == "scored"
    return pipeline


@pytest.fixture(scope="module")
def shown(browser, pipeline):
    with Tab(browser) as tab:
        yield lambda **place: tab.open(pipeline.out / "latest/report/index.html", **place)


@pytest.mark.slow
def test_what_a_page_says_of_the_fit_survives_incremental_runs(shown, pipeline):
    tab, fit = shown(series="a"), load_fit(pipeline.file, "a")
    assert "The charts have 202 rows, from 2024-03-01." in tab.text("#history")
    np.testing.assert_allclose(
        tab.drawn(chart("One week"), "model line"), 8 * np.sin(2 * np.pi * np.arange(7) / 7), atol=0.6
    )
    assert "2024-01-01 to 2024-01-21" in tab.text(f"{chart('One week')} .readout")
    assert tab.read(chart("One week"), "Home").startswith("Monday")
    np.testing.assert_allclose(tab.drawn("#curves", "model line"), fit.curve("heat")["estimate"], rtol=1e-5)
    assert "95% interval" in tab.text("#curves .readout")
    assert sorted(row[3] for row in tab.rows("#diagnostics") if row[3]) == sorted(
        f"{p:.3f}" for p in fit.diagnostics()["p_value"].dropna()
    )
    assert tab.text_content("pre").strip() == fit.summary().strip()
    assert tab.drawn("#outline", "faint line").index[0] < pd.Timestamp("2024-01-03")


@pytest.mark.slow
def test_an_event_before_the_drawn_rows_keeps_its_numbers(shown):
    tab = shown(series="a", start="2024-01-20")
    assert number_after("Observed", tab.text("#chosen-event")) == pytest.approx(
        shop(20)["y"].iloc[-1], abs=1e-3
    )
    assert tab.text("#spotlight .notice") == "This event is older than the rows that the charts have."


@pytest.mark.slow
def test_past_forecasts_stand_beside_what_happened(shown, pipeline):
    tab, past = shown(series="a"), pipeline.table("forecast_history").set_index("ds")["forecast"][:2]
    drawn = tab.drawn("#past-forecasts", "forecast line")
    assert list(drawn.index) == list(past.index) and np.allclose(drawn, past, atol=0.01)
    assert (
        tab.drawn("#past-forecasts", "observed line")[past.index].tolist()
        == shop(DAYS + 2)["y"][-2:].tolist()
    )
    ((horizon, count, error, _, held),) = tab.rows("#past-forecasts")
    accuracy = pipeline.table("accuracy").iloc[0]
    assert (horizon, count, held) == ("1 step ahead", "2", f"{accuracy['coverage']:.0%} (aim: 80%)")
    assert float(error) == pytest.approx(accuracy["error"], rel=0.01)
    assert "80% interval" in tab.text("#past-forecasts .readout") and "80% interval" in tab.text(MAIN_CHART)


@pytest.mark.slow
def test_why_a_series_has_no_forecast_is_on_the_overview_and_on_its_page(shown):
    ((name, condition, why),) = shown(q="").rows("#conditions")
    assert (name, condition) == ("b", "no forecast") and "heat" in why
    assert shown(series="b").text(".notice") == f"No forecast. {why}"
