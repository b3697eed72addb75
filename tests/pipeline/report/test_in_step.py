"""The report agrees with the published tables, the alerts and the clock."""

import contextlib
import re
from types import SimpleNamespace
from urllib.parse import parse_qsl

import numpy as np
import pandas as pd
import pytest

from str_pipeline.launch import run_pipeline
from tests.core.monitoring.series import hourly
from tests.pipeline.cli.shell import strd
from tests.pipeline.harness import Pipeline, Webhook, daily_fleet, plant
from tests.pipeline.report.browsing import MAIN_CHART, PHONE, Tab, chart, number_after, served

pytestmark = pytest.mark.slow

ZONE = "Australia/Melbourne"
FALL, NAMES = pd.Timestamp("2024-01-22 01:00", tz="UTC"), ["a", "b", "c", "d", "50% off", "f"]


def falling(hours):
    """Six series fall at noon in Melbourne, and then partly recover."""
    series = hourly(days=22).tz_localize("UTC")
    series[FALL : FALL + pd.Timedelta("3h")] *= [0.3, 0.1, 0.5, 0.6]
    rows = series[: FALL + pd.Timedelta(hours=hours - 1)].round().rename_axis("ds").reset_index(name="y")
    return pd.concat(rows.assign(region="au", shop=name) for name in NAMES)


@pytest.fixture(scope="module")
def melbourne(tmp_path_factory):
    """After the fall, one series fails and one leaves the source."""
    webhook = Webhook()
    pipeline = Pipeline(
        tmp_path_factory.mktemp("melbourne"),
        falling(0),
        source={"path": "shops.csv", "time": "ds", "value": "y", "id": ["region", "shop"]},
        model={"timezone": ZONE, "periods": ["day"]},
        schedule="0 * * * *",
        checks={"max_failed_share": 0.5, "max_lost_share": 0.5},
        alerts={"webhook": webhook.url, "report_url": "https://reports.example.com/"},
    )
    last = falling(4).query("shop != 'a'").astype({"y": object})
    last.loc[(last["shop"] == "b") & (last["ds"] == FALL), "y"] = "about 3"
    runs = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        for rows in (falling(0), falling(2), last):
            pipeline.feed(rows)
            runs.append(pipeline.out / "runs" / pipeline.run()["run_id"] / "report")
    webhook.shutdown()
    webhook.server_close()
    place = dict(parse_qsl(re.search(r"#(series=[^|]*)\|", webhook.messages[0]["text"])[1]))
    return SimpleNamespace(
        pipeline=pipeline, runs=runs, index=runs[-1] / "index.html", place=place, text=webhook.text
    )


@pytest.fixture
def quick(tab):
    return tab.without_charts()


def test_a_group_keeps_its_clock_when_some_of_its_series_fail_or_vanish(quick, melbourne):
    quick.open(melbourne.index)
    assert quick.text("#open .group > h3").startswith(f"6 series down since 2024-01-22 12:00 ({ZONE})")
    quick.click("#open summary")
    quick.wait_for_selector("#open details .card")
    assert all(f"Open since 2024-01-22 12:00 ({ZONE})" in card for card in quick.texts("#open .card .card"))
    listed = {row[0]: row[1] for row in quick.rows("#events")}
    assert listed.keys() == {f"au/{name}" for name in NAMES}
    assert all(when.startswith("2024-01-22 12:00") for when in listed.values())


def test_an_alert_and_the_page_that_it_links_to_give_one_start(quick, melbourne):
    start = f"since 2024-01-22 12:00 ({ZONE})"
    quick.open(melbourne.index, **melbourne.place | {"series": "au/c"})
    assert start in melbourne.text and start in quick.text("#chosen-event")
    assert "12:00+11:00" in quick.title() and "01:00" not in quick.title() + quick.text("#spotlight")
    assert not quick.locator("#spotlight .notice").count()
    # The alerts of release 0.2 gave the start on the clock of the data.
    quick.open(melbourne.index, series="au/d", start="2024-01-22 01:00")
    assert start in quick.text("#chosen-event") and not quick.locator("#spotlight .notice").count()


def test_an_event_that_has_partly_recovered_gives_its_worst_row_and_its_latest(quick, melbourne):
    event = melbourne.pipeline.table("anomalies").query("shop == 'c'").iloc[-1]
    latest = melbourne.pipeline.table("components").query("shop == 'c'")["y"].iloc[-1]
    quick.open(melbourne.index, q="au/c")
    cards = [
        quick.text("#open .card .card"),
        quick.open(melbourne.index, series="au/c").text("#chosen-event"),
    ]
    for card in cards:
        assert f"Worst, {event['peak'].tz_convert(ZONE):%Y-%m-%d %H:%M}: {event['observed']:,.0f}, " in card
        assert f"Latest, 2024-01-22 15:00: {latest:,.0f}, " in card


def test_a_card_has_the_parts_of_the_components_and_each_number_one_way(quick, melbourne):
    event = melbourne.pipeline.table("anomalies").query("shop == 'c'").iloc[-1]
    row = melbourne.pipeline.table("components").query("shop == 'c'").set_index("ds").loc[event["peak"]]
    card = quick.open(melbourne.index, series="au/c").text("#chosen-event")
    for name in ("trend", "seasonal_day", "remainder"):
        assert number_after(name.replace("_", " "), card) == pytest.approx(row[name], abs=0.51)
    assert number_after("expected", card) == number_after("Expected", card)
    assert number_after("Expected", card) == pytest.approx(event["expected"], abs=0.51)
    assert "much further from what was expected" in card


def test_search_finds_an_id_and_a_typed_name_and_the_order_outlasts_a_reload(quick, melbourne):
    event = melbourne.pipeline.table("anomalies").query("shop == 'd'").iloc[-1]
    quick.open(melbourne.index, q=event["event_id"][:8])
    assert [row[0] for row in quick.rows("#events")] == ["au/d"] == quick.texts("#open .card .card h3")
    assert [row[0] for row in quick.open(melbourne.index, q="50% off").rows("#ranking")] == ["au/50% off"]
    quick.open(melbourne.index, q="au")
    for _ in range(2):
        quick.click("#ranking th button:text-is('Series')")
    quick.reload()
    assert [row[0] for row in quick.settled().rows("#ranking")][:2] == ["au/f", "au/d"]


@pytest.mark.parametrize(("later", "is_overdue"), [("1h", False), ("5D", True)])
def test_every_page_says_when_the_report_is_overdue(quick, melbourne, later, is_overdue):
    quick.clock.set_fixed_time(pd.Timestamp.now("UTC") + pd.Timedelta(later) * 0.9)
    for place in ({}, {"series": "au/c"}):
        quick.open(melbourne.index, **place).wait_for_selector("#trouble[data-state]", state="attached")
        assert ("This report is overdue" in quick.text("#trouble")) == is_overdue


def test_every_page_says_that_a_run_failed_until_one_succeeds(quick, pipeline):
    pipeline.run()
    (source := pipeline.folder / "shops.csv").rename(away := pipeline.folder / "away")
    with contextlib.suppress(Exception):
        run_pipeline(pipeline.file, home=pipeline.folder / "home")
    for place in ({}, {"series": "a"}):
        quick.open(index := pipeline.out / "latest/report/index.html", **place).wait_for_selector(
            "#trouble p"
        )
        assert re.match("The last run failed at .* no file matches", quick.text("#trouble"))
    away.rename(source)
    pipeline.run()
    quick.reload()
    quick.open(index).wait_for_selector("#trouble[data-state]", state="attached")
    assert quick.text("#trouble") == ""


def test_an_old_tab_that_is_given_a_new_link_offers_to_reload(tab, melbourne, tmp_path):
    (link := tmp_path / "latest").symlink_to(melbourne.runs[0])
    tab.forgives_missing_files = True
    with served(link) as address:
        tab.open(address, series=melbourne.place["series"])
        link.unlink()
        link.symlink_to(melbourne.runs[1])
        assert "newer report" in (text := tab.open(address, **melbourne.place).text("#spotlight"))
        assert "gone" not in text
        tab.click("#spotlight button")
        tab.wait_for_selector("#chosen-event")


def test_a_dead_series_stays_on_top_and_a_new_level_is_marked(quick, pipeline):
    fleet = plant(daily_fleet(days=100), "b", "2024-03-19", 25, 40)
    fleet.loc[(fleet["shop"] == "a") & (fleet["ds"] > "2024-04-03"), "y"] = 0
    for end in ("2024-03-18", "2024-04-03", "2024-04-09"):
        pipeline.feed(fleet[fleet["ds"] <= end])
        pipeline.run()
    events = pipeline.table("anomalies").set_index("shop")
    quick.open(index := pipeline.out / "latest/report/index.html")
    assert (events.loc["a", "rows"], quick.text("h1"), quick.texts("#open h3")) == (6, "1 open event", ["a"])
    assert [row[:2] for row in quick.rows("#conditions")] == [["b", "new level"]]
    (shock,) = quick.open(index, series="b").rows("#shocks")
    assert shock[:2] == ["2024-03-19", "Step in the trend"] and float(shock[2]) == pytest.approx(25, abs=2)


def report_of(folder, series, *command):
    series.rename_axis("ds").rename("y").to_csv(folder / "in.csv")
    result = strd(
        command[0], folder / "in.csv", *command[1:], "-o", folder / "out.csv", "--report", folder / "r.html"
    )
    assert result.exit_code == 0, result.output
    return folder / "r.html", pd.read_csv(folder / "out.csv")


def test_the_latest_year_is_the_last_twelve_months(quick, tmp_path):
    days = pd.date_range("2021-01-01", "2024-10-31")
    wave = 20 * np.sin(2 * np.pi * days.day_of_year.to_numpy() / 365.25) * np.where(days.year == 2024, 2, 1)
    series = pd.Series(200 + wave + np.random.default_rng(0).normal(0, 5, len(days)), days)
    report, table = report_of(tmp_path, series, "decompose")
    year = table.set_index("ds")["seasonal_year"]
    growth = np.ptp(year["2023-11-01":]) / np.ptp(year["2021-11-01":"2022-10-31"]) - 1
    text = quick.open(report).text(chart("One year"))
    assert "Nov 2023 to Oct 2024" in text and growth > 0.6
    assert float(re.search(r"(\d+)% more than in Nov 2021 to Oct 2022", text)[1]) == pytest.approx(
        100 * growth, abs=1
    )


def test_the_years_of_weekly_data_are_read_together(quick, tmp_path):
    weeks = pd.date_range("2020-01-05", periods=220, freq="W")
    series = pd.Series(np.random.default_rng(0).normal(50 + 9 * np.sin(weeks.day_of_year / 58.1), 0.5), weeks)
    quick.open(report_of(tmp_path, series, "decompose")[0]).focus(f"{chart('One year')} .frame")
    for _ in range(3):
        quick.keyboard.press("ArrowLeft")
        assert quick.locator(f"{chart('One year')} .readout span b").count() == 2


def test_a_forecasts_components_go_on_over_the_horizon_on_the_scale_of_its_table(browser, tmp_path):
    months = pd.date_range("2015-01-01", periods=72, freq="MS")
    logs = np.random.default_rng(0).normal(5 + 0.01 * np.arange(72) + 0.2 * np.sin(months.month / 1.91), 0.02)
    report, table = report_of(
        tmp_path, pd.Series(np.exp(logs), months), "forecast", "--horizon", "12", "--transform", "log"
    )
    with Tab(browser, **PHONE) as tab:
        tab.open(report)
        for title, name in {"Trend": "trend", "Seasonal: year": "seasonal_year"}.items():
            np.testing.assert_allclose(tab.drawn(chart(title), "forecast line"), table[name], rtol=1e-4)
        assert tab.drawn(chart("Trend"), "model line").iloc[-1] == pytest.approx(table["trend"][0], rel=0.03)
        tab.read(chart("Trend"), "End")
        box = tab.locator(f"{chart('Trend')} .readout").bounding_box()
        assert 0 < box["y"] < box["y"] + box["height"] <= PHONE["viewport"]["height"] + 1


def test_a_detected_shift_is_one_of_the_parts_that_add_up(tab, tmp_path):
    years = np.arange(1871, 1971)
    series = pd.Series(np.random.default_rng(0).normal(np.where(years < 1899, 1100, 700), 60), years)
    report, table = report_of(tmp_path, series, "decompose", "--detect-shifts")
    titles = tab.open(report).texts("#components h3")
    lines = [
        tab.drawn(chart(title), f"{'observed' if title == 'Remainder' else 'model'} line") for title in titles
    ]
    assert len(titles) == 3
    np.testing.assert_allclose(sum(lines), table["y"], atol=0.01)


def test_the_two_passes_of_a_repeated_hour_have_a_link_each(tab, tmp_path):
    stamps = pd.date_range("2024-03-20", "2024-04-10", freq="15min", tz="UTC")
    series = pd.Series(np.random.default_rng(0).normal(100, 1, len(stamps)), stamps)
    series[pd.to_datetime(["2024-04-06 15:15Z", "2024-04-06 16:15Z"])] = [50, 180]
    report, events = report_of(tmp_path, series, "anomalies", "--timezone", ZONE)
    shown = []
    for number in range(2):
        tab.open(report).locator("#series-events td a").nth(number).click()
        tab.wait_for_function(
            f"document.querySelectorAll('#series-events tbody tr')[{number}].ariaCurrent === 'true'"
        )
        shown.append(number_after("Observed", tab.settled().text("#chosen-event")))
    assert sorted(shown) == sorted(events["observed"]) == [50, 180]
    assert {row[0][-9:] for row in tab.rows("#series-events")} == {"UTC+11:00", "UTC+10:00"}
    assert tab.text_content(f"{MAIN_CHART} .annotation") == "2024"


def test_a_commands_diagnostics_explain_themselves_and_name_its_options(quick, tmp_path):
    series = daily_fleet(["a"]).set_index("ds")["y"]
    series.iloc[[20, 70]] += 60
    text = quick.open(report_of(tmp_path, series, "decompose", "--no-robust")[0]).text("#series")
    assert "--robust" in text and "`" not in text and "the excess kurtosis" in text
