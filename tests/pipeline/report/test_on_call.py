"""A pipeline's report, served while the pipeline runs again."""

import json
import re
import shutil
from types import SimpleNamespace

import pandas as pd
import pytest

from str_pipeline.alerting.ledger import Ledger
from tests.pipeline.harness import Pipeline, Webhook, daily_fleet, plant
from tests.pipeline.report.browsing import MAIN_CHART, Tab, number_after, served

pytestmark = pytest.mark.slow

EUROPE = [f"eu/{number}" for number in (1, 2, 3, 10, 11)]
DAYS, LAST_DAY = 72, "2024-03-12"


def fleet(days):
    rows = daily_fleet([*EUROPE, "us/spiking", "us/gone", "us/late", "us/new", "us/broken"], days)
    rows = plant(plant(rows, "us/spiking", "2024-02-01", 90), "us/spiking", LAST_DAY, 25)
    for name in EUROPE:
        rows = plant(rows, name, "2024-03-11", -60, days=2)
    name, day = rows["shop"], rows["ds"]
    left_out = (
        ((name == "us/gone") & (days == DAYS))
        | ((name == "us/late") & (day > "2024-03-01"))
        | ((name == "us/new") & (day < "2024-03-02"))
        | ((name == "us/broken") & (day < "2024-03-10"))
    )
    rows.loc[name == "us/broken", "y"] = None
    return rows.assign(region=name.str[:2], shop=name.str[3:])[~left_out]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two days pass between two runs. Several faults begin, and a series leaves the source."""
    webhook = Webhook()
    pipeline = Pipeline(
        tmp_path_factory.mktemp("on-call"),
        fleet(DAYS - 2),
        source={"path": "shops.csv", "time": "ds", "value": "y", "id": ["region", "shop"]},
        forecast={"horizon": 2},
        checks={"max_failed_share": 0.5},
        alerts={"webhook": webhook.url, "report_url": "https://reports.example.com/"},
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        first = pipeline.run()["run_id"]
        pipeline.feed(fleet(DAYS))
        second = pipeline.run()["run_id"]
    webhook.shutdown()
    webhook.server_close()
    before, after = (pipeline.out / "runs" / run_id / "report" for run_id in (first, second))
    return SimpleNamespace(
        pipeline=pipeline, before=before, after=after, message=webhook.messages[-1]["text"]
    )


@pytest.fixture
def site(runs, tab, tmp_path):
    """Serves a link to the first run's report. `publish` moves it to the second, as `latest` moves."""
    (link := tmp_path / "latest").symlink_to(runs.before)

    def publish():
        link.unlink()
        link.symlink_to(runs.after)

    tab.forgives_missing_files = True
    with served(link) as address:
        yield SimpleNamespace(address=address, publish=publish)


@pytest.fixture(scope="module")
def shown(browser, runs):
    with Tab(browser) as tab:
        yield lambda **place: tab.open(runs.after / "index.html", **place)


def test_a_reload_after_a_run_shows_the_new_incident(tab, site):
    assert tab.open(site.address, series="eu/1").text("#series-events") == "Events No events."
    site.publish()
    tab.reload()
    tab.wait_for_selector("#chosen-event")
    assert "Open since 2024-03-11" in tab.text("#chosen-event")


def test_a_link_that_finds_an_old_copy_in_the_cache_leads_to_the_new_report(tab, site):
    assert tab.open(site.address).text("h1") == "No open events"
    site.publish()
    tab.goto("about:blank")
    tab.goto(f"{site.address}#series=eu%2F1&start=2024-03-11")
    tab.wait_for_selector("#chosen-event")
    assert "edition=" in tab.url


def test_an_overview_left_open_across_a_run_never_shows_another_series(tab, site):
    tab.open(site.address)
    site.publish()
    tab.click("#ranking a:text-is('us/gone')")
    assert tab.settled().text("#series h1") == "us/gone" and not tab.locator(".chart").count()
    assert "A newer run may have replaced it" in tab.text("#series .notice")
    tab.click("#newer button")
    tab.wait_for_selector("text=It has not been in the source since")
    assert (tab.text("#series h1"), tab.text("#newer")) == ("us/gone", "")


def test_open_events_come_first_and_are_grouped_as_in_the_alert(shown, runs):
    tab = shown(q="")
    assert (tab.text("h1"), tab.title()) == ("6 open events", "6 open events · shops")
    assert f"In 6 of 10 series. The data ends {LAST_DAY}." in tab.text("h1 + p")
    assert tab.texts("#overview h2")[0] == "Open now"
    headline = tab.text("#open .group > h3")
    assert headline.startswith("5 series down since 2024-03-11") and f"• {headline}" in runs.message
    tab.click("#open summary")
    tab.wait_for_selector("#open details .card")
    cards = tab.texts("#open .card:not(.group)")
    assert sorted(card.split()[0] for card in cards) == sorted([*EUROPE, "us/spiking"])
    assert tab.locator("#open .card:not(.group) > svg[role=img]").count() == 6
    ids = {entry.id[:8] for entry in Ledger.read(runs.pipeline.store).events if entry.state == "open"}
    assert {re.search(r"Event (\w+)", card)[1] for card in cards} == ids
    assert [row[2].endswith("open") for row in tab.rows("#events")][:7] == [True] * 6 + [False]


def test_series_that_are_not_watched_as_they_should_be_are_listed_with_the_reason(shown):
    tab = shown(q="")
    rows = tab.rows("#conditions")
    assert [row[:2] for row in rows] == [
        ["us/broken", "failed"],
        ["us/gone", "vanished"],
        ["us/late", "stale"],
        ["us/new", "warming up"],
    ]
    assert rows[2][2] == "No value after 2024-03-01. It is behind the others."
    assert tab.texts(".counts button")[:4] == ["1 failed", "1 vanished", "1 stale", "1 warming up"]
    assert shown(series="us/late").text(".notice").startswith("Stale. No value after 2024-03-01")


def test_a_young_series_is_warming_up_from_its_first_run(tab, runs):
    assert ["us/new", "warming up"] in [
        row[:2] for row in tab.open(runs.before / "index.html").rows("#conditions")
    ]


def test_the_link_in_an_alert_highlights_its_event_with_its_numbers(shown, runs):
    place = re.search(r"#(series=us%2Fspiking[^|]*)\|", runs.message)[1]
    tab = shown(q="")
    tab.evaluate(f"location.hash = {json.dumps(place)}")
    event = runs.pipeline.table("anomalies").query("shop == 'spiking'").iloc[-1]
    card = tab.settled().text("#chosen-event")
    assert number_after("Observed", card) == event["observed"]
    assert number_after("Expected", card) == pytest.approx(event["expected"], abs=0.05)
    assert tab.text("tr[aria-current=true] a") == LAST_DAY
    assert tab.text(f"{MAIN_CHART} .when") == f"Tue {LAST_DAY}"
    layout = tab.locator(f"{MAIN_CHART} .plot").evaluate("(plot) => plot.layout")
    (shade,) = [shape for shape in layout["shapes"] if shape["name"] == "chosen"]
    assert "2024-02-15" < layout["xaxis"]["range"][0] < shade["x0"] < LAST_DAY < shade["x1"]
    assert tab.title() == f"us/spiking, event at {LAST_DAY} · shops"


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ({"series": "nowhere"}, "no series of that name"),
        ({"series": "eu/1", "start": "2024-01-20"}, "started at 2024-01-20, and that event is gone"),
        ({"series": "eu/1", "start": "nonsense"}, "that event is gone"),
        ({"series": "eu/1", "start": LAST_DAY}, "Its start has moved"),
        ({"series": "eu/2", "from": "1999-01-01", "to": "1999-02-01"}, "a time that the charts do not have"),
        ({"series": "us/gone", "start": "2024-01-20"}, "cannot be shown"),
    ],
)
def test_a_link_to_something_that_is_gone_says_so(shown, place, words):
    assert words in " ".join(shown(**place).texts("#series .notice"))


def test_a_drag_zooms_and_the_address_brings_that_zoom_back(shown, runs):
    tab = shown(series="eu/3")
    box = tab.locator(f"{MAIN_CHART} .frame").bounding_box()
    tab.mouse.move(box["x"] + 300, box["y"] + 80)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 700, box["y"] + 80, steps=3)
    tab.mouse.up()
    tab.wait_for_function("location.hash.includes('from=')")
    place, rows = tab.place, tab.settled().drawn(MAIN_CHART, "observed line")
    assert 5 < len(rows) < 15 and rows.index[0] < pd.Timestamp(place["from"]) < rows.index[2]
    shown(q="")
    assert shown(**place).drawn(MAIN_CHART, "observed line").equals(rows)


def test_what_was_acknowledged_goes_last_and_what_has_ended_is_set_apart(tab, runs, tmp_path):
    shutil.copytree(runs.pipeline.folder, tmp_path / "copy", symlinks=True)
    rows = fleet(DAYS + 3)
    rows = rows[(rows["ds"] <= LAST_DAY) | ((rows["region"] == "eu") & (rows["shop"] == "1"))]
    is_spike = (rows["shop"] == "spiking") & (rows["ds"] == LAST_DAY)
    rows = rows.assign(y=rows["y"] - 25 * is_spike)
    sections = {name: section for name, section in runs.pipeline.plain.items() if name != "alerts"}
    pipeline = Pipeline(tmp_path / "copy", rows[rows["shop"] != "gone"], **sections)
    with Ledger.edit(pipeline.store) as ledger:
        max(
            ledger.events, key=lambda entry: entry.event["score"] * (entry.unique_id == "eu/2")
        ).acknowledged = True
    pipeline.run()
    tab.without_charts().open(index := pipeline.out / "latest/report/index.html")
    assert tab.text("h1") == "4 open events"
    last = tab.texts("#open .card")[-1]
    assert last.startswith("eu/2") and "acknowledged" in last and "no destination" not in tab.text("#open")
    assert tab.text("#ended .card").startswith("eu/1") and "Ended: 2024-03-11 to 2024-03-12" in tab.text(
        "#ended"
    )
    assert ["us/gone", "vanished"] in [row[:2] for row in tab.rows("#conditions")]
    tab.open(index, series="us/spiking", start=LAST_DAY)
    assert f"Withdrawn: {LAST_DAY} no longer looks unusual" in tab.text("#chosen-event")


def test_a_backfill_shows_what_was_open_then_and_leaves_the_ledger_alone(tab, pipeline):
    pipeline.feed(plant(plant(daily_fleet(days=72), "a", "2024-03-01", 40), "b", LAST_DAY, 40))
    pipeline.run()
    ledger = (pipeline.out / "alerts.json").read_bytes()
    tab.open(pipeline.out / "runs" / pipeline.run(as_of="2024-03-01")["run_id"] / "report/index.html")
    assert (tab.texts("#open h3"), tab.title()) == (["a"], "1 open event · shops as of 2024-03-01")
    assert (pipeline.out / "alerts.json").read_bytes() == ledger
