"""What a page shows is what the tables hold, on one scale and with its labels."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import Independent, Model, Seasonal, Trend
from str_pipeline.report import series_page
from tests.core.monitoring.series import monthly, raised
from tests.pipeline.cli.shell import printed, saved, strd
from tests.pipeline.report.browsing import (
    MAIN_CHART,
    PHONE,
    Tab,
    chart,
    checked_page,
    number_after,
    report_of_pages,
)

pytestmark = pytest.mark.slow

OVERFLOW = 4_294_967_295
HOURS_AROUND_THE_CHANGE = [("02:00", 11), ("02:30", 11), ("02:00", 10), ("02:30", 10), ("03:00", 10)]


def daily(level, noise, days=120):
    values = np.random.default_rng(0).normal(level, noise, days)
    return pd.Series(values, pd.date_range("2024-01-01", periods=days))


@pytest.fixture(scope="module")
def fits():
    overflowing = daily(2_500, 30).round()
    overflowing.iloc[60] = OVERFLOW
    stamps = pd.date_range("2021-01-01", periods=3 * 365 * 48, freq="30min", tz="UTC")
    hours = stamps.tz_convert("Australia/Melbourne").hour.to_numpy()
    demand = pd.Series(np.random.default_rng(0).normal(5_000 + 900 * np.sin(hours / 4), 50).round(2), stamps)
    hourly = pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Paris")
    terms = [Trend(tt=1e6, knots=4), Seasonal("day", knots=1, ss=1.0)]
    return {
        "overflow": str_core.decompose(overflowing, robust=True),
        "rate": str_core.decompose(raised(daily(1.085, 2e-5), 100, 101, 4e-4), robust=True),
        "demand": Model(terms, remainder=Independent(), timezone="Australia/Melbourne").fit(demand),
        "tokyo": str_core.decompose(
            raised(daily(100, 1), 60, 61, 30).tz_localize("UTC"), robust=True, timezone="Asia/Tokyo"
        ),
        "constant": str_core.decompose(pd.Series([5.0] * 3)),
        "tiny": str_core.decompose(monthly().to_period("M") * 1e-12),
        "huge": str_core.decompose(monthly().set_axis(hourly) + 1e12),
    }


@pytest.fixture(scope="module")
def shown(browser, fits, tmp_path_factory):
    """Opens a place in one report of all the fits."""
    pages = {name: checked_page(name, fit) for name, fit in fits.items() if name != "demand"}
    pages["demand"] = series_page("demand", fits["demand"], None, None)
    pages["one side"] = series_page("rate", fits["rate"], fits["rate"].score(direction="up"), None)
    events = fits["rate"].anomalies().assign(unique_id="rate")
    index = report_of_pages(tmp_path_factory.mktemp("numbers"), pages, events)
    with Tab(browser) as tab:
        yield lambda **place: tab.open(index, **place)


def test_one_huge_value_leaves_the_other_remainders_right_and_visible(shown, fits):
    tab, remainder = shown(series="overflow"), fits["overflow"].remainder
    ordinary = remainder.drop(remainder.idxmax())
    np.testing.assert_allclose(
        tab.drawn(chart("Remainder"), "observed line")[ordinary.index], ordinary, atol=0.01
    )
    assert tab.locator(f"{chart('Remainder')} .plot").evaluate("(plot) => plot.layout.yaxis.range[1]") < 200
    assert number_after("remainder", tab.read(chart("Remainder"), "End")) == pytest.approx(
        ordinary.iloc[-1], abs=0.1
    )
    assert "One value is off the chart, at the arrow: 4,294,967,295." in tab.text(MAIN_CHART)
    assert "4,294,967,295, expected 2,5" in tab.text("#series-events")


def test_values_near_one_rate_can_be_told_apart(shown, fits):
    tab, row = shown(series="rate", start="2024-04-10"), fits["rate"].score().loc["2024-04-10"]
    for text in (tab.text(f"{MAIN_CHART} .readout"), tab.text("#chosen-event .facts").lower()):
        found = [number_after(label, text) for label in ("observed", "expected", "normal range", "to")]
        np.testing.assert_allclose(
            found, row[["y", "expected", "expected_lower", "expected_upper"]].tolist(), atol=1e-6
        )
    labels = tab.locator(f"{MAIN_CHART} .ytick").all_text_contents()
    assert len(set(labels)) == len(labels) >= 3


def test_an_old_week_of_three_years_has_every_row_on_the_models_clock(shown, fits):
    tab = shown(series="demand", **{"from": "2021-06-07", "to": "2021-06-13 23:30"})
    local = fits["demand"].observed.tz_convert("Australia/Melbourne").tz_localize(None)
    week = local[(local.index >= "2021-06-07") & (local.index < "2021-06-14")]
    assert len(week) == 336
    assert tab.drawn(MAIN_CHART, "observed line")[week.index].tolist() == week.tolist()
    assert "(Australia/Melbourne)" in tab.text("#series > p")
    assert tab.read(MAIN_CHART, "ArrowLeft").startswith(f"Sun 2021-06-13 23:30 observed {week.iloc[-1]:,g}")


def test_the_hour_that_clocks_repeat_has_both_its_passes_in_order(shown):
    tab = shown(series="demand", **{"from": "2021-04-04 00:00", "to": "2021-04-04 03:00"})
    assert tab.drawn(MAIN_CHART, "observed line").index.is_monotonic_increasing
    times = [tab.read(MAIN_CHART, "ArrowLeft")[15:32] for _ in range(5)]
    assert times[::-1] == [f"{time} (UTC+{hours}:00)" for time, hours in HOURS_AROUND_THE_CHANGE]


def test_a_link_on_the_clock_of_the_stamps_finds_its_event_on_the_models_clock(shown):
    tab = shown(series="tokyo", start="2024-03-01")
    assert "Worst row 2024-03-01 09:00" in tab.text("#chosen-event") and tab.texts(".notice") == []
    assert "flagged" in tab.text(f"{MAIN_CHART} .readout b.alarm")


def test_on_a_narrow_screen_the_labels_of_hours_do_not_collide(shown):
    tab = shown(q="")
    tab.set_viewport_size(PHONE["viewport"])
    shown(series="demand", **{"from": "2021-06-07 03:00", "to": "2021-06-09 15:00"})
    boxes = [tick.bounding_box() for tick in tab.locator(f"{MAIN_CHART} .xtick").all()]
    tab.set_viewport_size({"width": 1280, "height": 720})
    assert len(boxes) >= 4 and all(a["x"] + a["width"] < b["x"] for a, b in pairwise(boxes))


def test_the_footnote_defines_the_score_that_the_tables_have(shown, fits):
    assert (
        "distance from the expected value, as a multiple of the distance from there to the limit of the "
        "normal range on that side" in shown(q="").text("#score-meaning")
    )
    y, expected, lower, upper, score = fits["rate"].score().to_numpy(float).T[:5]
    np.testing.assert_allclose(
        score, (y - expected) / (np.where(y > expected, upper, lower) - expected), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "last_row"),
    [
        ("constant", "2 observed 5"),
        ("tiny", "2019-12-01 observed 1.55665e−10"),
        ("huge", "Tue 2024-10-29 22:00 observed 1,000,000,000,155.7"),
        ("one side", "normal range up to 1.085"),
    ],
)
def test_odd_series_are_drawn_and_read(shown, name, last_row):
    tab = shown(series=name)
    assert last_row in tab.read(MAIN_CHART, "End")
    assert not any(word in tab.inner_html("#series") for word in ("NaN", "undefined", "Infinity"))


@pytest.fixture
def sales(tmp_path):
    return saved(monthly().rename_axis("month").reset_index(), tmp_path / "sales.csv")


def test_a_forecast_under_a_transform_is_on_one_scale_and_claims_no_check(tab, sales, tmp_path):
    flags = ["--transform", "log", "--horizon", 6, "--level", 50, "--level", 90, "--mean"]
    table = printed(strd("forecast", sales, *flags, "--report", tmp_path / "r.html"))
    tab.open(tmp_path / "r.html")
    np.testing.assert_allclose(tab.drawn(MAIN_CHART, "observed line"), monthly(), rtol=1e-12)
    np.testing.assert_allclose(tab.drawn(MAIN_CHART, "model line"), monthly(), rtol=0.05)
    np.testing.assert_allclose(tab.drawn(MAIN_CHART, "forecast line"), table["forecast"], rtol=1e-4)
    last = tab.read(MAIN_CHART, "End")
    for label, column in (("50% interval", "lower_50"), ("90% interval", "lower_90"), ("mean", "mean")):
        assert number_after(label, last) == pytest.approx(table[f"forecast_{column}"].iloc[-1], abs=0.05)
    assert "As factors on the trend" in tab.text("#components")
    assert tab.text("#series-events") == "Events Not checked for anomalies."
    tab.click(".back")
    assert tab.settled().text("h1") == "Not checked for anomalies"
    assert "No events" not in tab.text("body")


def test_the_level_and_the_scale_of_the_command_are_those_of_the_components(tab, sales, tmp_path):
    flags = ["--transform", "log", "--scale", "original", "--level", 50]
    table = printed(strd("decompose", sales, *flags, "--report", tmp_path / "r.html"))
    tab.open(tmp_path / "r.html")
    for title, column in (("Trend", "trend"), ("Seasonal: year", "seasonal_year")):
        np.testing.assert_allclose(tab.drawn(chart(title), "model line"), table[column], rtol=1e-4)
        lower = number_after("50% interval", tab.read(chart(title), "End"))
        assert lower == pytest.approx(table[f"{column}_lower"].iloc[-1], rel=5e-4)
    np.testing.assert_allclose(
        tab.drawn(chart("One year"), "model line"), table["seasonal_year"][-12:], rtol=1e-5
    )
    assert "As factors" in tab.text("#components") and "95%" not in tab.text("#series")
