"""One fault is one incident and one message, which says where it came from."""

import json
import re

import pytest

from tests.pipeline.cli.shell import strd
from tests.pipeline.dimensions.shop import ALERTS, SOURCE, is_in, orders, scaled, until

COUNTRIES = ("DE", "ES", "FR", "IT")


def bullets(text):
    return re.findall(r"^• (.*)", text, re.MULTILINE)


def test_fifty_small_series_that_each_lose_a_little_page_once(heard, webhook):
    table = scaled(orders(list("ABCDEFGHIJ"), list("abcde"), 62, mean=60), 0.85, 60)
    assert heard(until(table, 60)) == ""
    (message,) = bullets(heard(table))
    assert re.match(r"orders: 1\d% down. It is spread over its 50 series.", message)
    assert [event["causes"] for event in webhook.events] == [[]]


def test_a_fault_in_one_platform_is_named_and_its_events_are_listed_under_one_link(heard, webhook):
    table = scaled(orders(COUNTRIES, rows=80), 0.4, 70, 74, platform="android")
    heard(until(table, 70))
    (message,) = bullets(text := heard(until(table, 71)))
    assert re.match(r"orders: \d+% down. platform = android accounts for .* the rest is normal.", message)
    assert text.count("#series=") == 1 and "country = DE, platform = android: " in text
    (event,) = webhook.events
    assert [cause["slice"] for cause in event["causes"]] == [{"platform": "android"}]
    assert {f"{country}/android" for country in COUNTRIES} <= {one["unique_id"] for one in event["related"]}
    assert heard(until(table, 73)) == ""
    (message,) = bullets(heard(table))
    assert message.startswith("Resolved: orders is back to normal")


def test_a_fall_in_one_platforms_conversion_is_named(heard, pipeline):
    pipeline.configure(source=SOURCE | {"per": "visits"})
    table = scaled(orders(COUNTRIES, rows=72, mean=100), 0.4, 70, platform="android")
    heard(until(table, 70))
    (message,) = bullets(heard(table))
    assert re.match(r"orders per visits: \d+% down. platform = android accounts for", message)


def test_a_change_of_mix_is_told_from_a_change_of_rate(heard, pipeline):
    pipeline.configure(source=SOURCE | {"per": "visits"})
    table = scaled(orders(COUNTRIES, rows=72), 0.2, 0, platform="android")
    table.loc[is_in(table, 70, platform="android"), ["orders", "visits"]] *= 4
    heard(until(table, 70))
    (message,) = bullets(heard(table))
    assert "A change in the share of platform = android accounts for" in message


def test_a_second_fault_elsewhere_pages_during_the_first(heard):
    table = scaled(orders(COUNTRIES, ("android", "ios", "web"), 74), 0.4, 70, platform="android")
    table = scaled(table, 0.3, 72, country="FR", platform="web")
    heard(until(table, 70))
    assert "platform = android" in heard(until(table, 72))
    (message,) = bullets(heard(table))
    assert "FR" in message and "web" in message


def test_a_total_that_follows_a_part_which_has_paged_does_not_page_again(heard, pipeline):
    table = scaled(orders(COUNTRIES, ("android", "ios", "web"), 78), 0.63, 70, country="FR", platform="web")
    heard(until(table, 70))
    pages = [bullets(heard(until(table, count))) for count in (71, 74, 78)]
    assert [[line[:7] for line in lines] for lines in pages] == [["FR/web:"], [], []]
    assert "FR/(all)" in set(pipeline.table("anomalies")["unique_id"])


@pytest.mark.slow
def test_a_replay_counts_an_incident_once(pipeline, monkeypatch):
    monkeypatch.setenv("HOOK", "http://127.0.0.1:1/")
    pipeline.configure(source=SOURCE, totals=True, alerts=ALERTS)
    pipeline.feed(scaled(orders(rows=80), 0.4, 70, 73, platform="android"))
    (event,) = json.loads(strd("replay", pipeline.file, "--json", "--warm-up", "60").stdout)["events"]
    assert event["unique_id"] == "(all)/(all)" and event["causes"][0]["slice"] == {"platform": "android"}


def test_a_part_that_leads_and_gets_worse_gives_its_present_loss(heard, pipeline):
    pipeline.configure(totals=[[]])
    table = scaled(scaled(orders(COUNTRIES[:3], ["web"], 77), 0.6, 70, country="DE"), 0, 76, country="DE")
    for count in (70, 71, 76):
        heard(until(table, count))
    assert re.search(r"Worse: orders for country = DE, platform = web: 100% down", heard(table))


def test_a_part_that_has_recovered_is_no_longer_blamed(heard, pipeline):
    pipeline.configure(totals=[[]], alerts=ALERTS | {"remind_every": "0s"})
    table = scaled(orders(COUNTRIES[:3], ["web"], 79), 0.3, 70, 74, country="DE")
    table = scaled(scaled(table, 0.4, 74, country="FR"), 0, 78, country="ES")
    heard(until(table, 70))
    assert "DE accounts for" in heard(until(table, 71))
    assert "Still open: orders" in (text := heard(until(table, 78))) and "DE" not in text
    assert "Worse: orders" in (text := heard(table)) and "DE" not in text


def test_a_total_that_pages_after_its_parts_gives_its_present_loss(heard, pipeline):
    pipeline.configure(totals=[[]])
    table = scaled(orders(COUNTRIES, ["web"], 79), 0.3, 70, 74, country="DE")
    table = scaled(scaled(table, 0.4, 74, country="ES"), 0, 78, country="FR")
    for count in (70, 71, 74, 75, 78):
        heard(until(table, count))
    assert re.search(r"orders: (39|4\d)% down", heard(table))
