"""A total pages for news: not for a part that people know of, and also after its parts have changed."""

import re

import pytest

from tests.pipeline.cli.shell import strd
from tests.pipeline.dimensions.shop import SOURCE, is_in, orders, scaled, until

COUNTRIES = ("DE", "ES", "FR")
WINDOW = {"series": "DE/web", "start": "2024-03-11", "end": "2024-03-12"}


@pytest.fixture(autouse=True)
def _only_the_grand_total(heard, pipeline):
    pipeline.configure(totals=[[]])


def shops(rows, **options):
    return orders(COUNTRIES, ["web"], rows, **options)


@pytest.mark.parametrize("way", ["planned", "incidents", "muted"])
def test_a_part_that_is_known_to_be_down_does_not_page_through_its_total(heard, pipeline, way):
    table = scaled(scaled(shops(72), 0.2, 70, country="DE"), 0.2, 71, country="FR")
    pipeline.configure(monitoring={} if way == "muted" else {way: [WINDOW]})
    heard(until(table, 70))
    if way == "muted":
        strd("events", pipeline.file, "--mute-series", "DE/*", "--for", "1d")
    assert heard(until(table, 71)) == ""
    assert "FR" in heard(table)


def test_a_sum_has_only_the_rules_that_name_it(heard, pipeline):
    pipeline.configure(monitoring={"rules": [{"above": 900}]})
    assert heard(shops(70)) == ""
    pipeline.configure(overrides=[{"match": {"country": "(all)"}, "monitoring": {"rules": [{"above": 600}]}}])
    assert "fixed limit" in heard(shops(71))


@pytest.mark.parametrize("has_begun", [True, False])
def test_a_fall_is_heard_soon_after_a_large_part_has_begun_or_ended(heard, pipeline, has_begun):
    table = scaled(scaled(shops(93), 6, 0, country="DE"), 0.5, 92)
    table = table[~is_in(table, *((0, 85) if has_begun else (70,)), country="DE")]
    assert not any("Event" in heard(until(table, count)) for count in (70, 86, 92))
    assert re.search(r"orders: \d\d% down", heard(table))
    parts = pipeline.table("components").pivot(index="ds", columns="unique_id", values=["y", "adjusted"])
    for name in ("y", "adjusted"):
        total, others = parts[name].iloc[:, 0], parts[name].iloc[:, 1:]
        assert total.tolist() == pytest.approx(others.sum(axis=1).tolist())


def test_a_dead_part_pages_when_its_total_settles(heard):
    table = scaled(shops(90), 0, 70, country="ES")
    heard(until(table, 70))
    assert "ES accounts for" in heard(until(table, 72))
    assert "New level" in (text := heard(table)) and "ES/web: 0, expected" in text


def test_a_worse_page_explains_the_rows_that_made_it_worse(heard):
    table = scaled(scaled(shops(80), 0, 70, country="DE"), 0, 79, country="FR")
    for count in (70, 71, 79):
        heard(until(table, count))
    assert re.search(r"Worse: orders: 6\d% down. .* accounts for [45]\d% of it", heard(table))


def test_a_part_without_any_traffic_is_a_change_of_mix(heard, pipeline):
    pipeline.configure(source=SOURCE | {"per": "visits"})
    table = scaled(shops(71), 4, 0, country="DE")
    table.loc[is_in(table, 70, country="DE"), ["orders", "visits"]] = 0
    heard(until(table, 70))
    assert "A change in the share of country = DE" in heard(table)


def test_a_late_part_is_forecast_for_the_same_times_as_the_others(heard, pipeline):
    pipeline.configure(forecast={"horizon": 3})
    table = scaled(shops(74), 0.2, 0, country="DE")
    for count in (70, 72, 74):
        heard(until(table, count)[lambda rows: ~is_in(rows, 70, country="DE")])
    ahead = pipeline.table("forecasts").pivot(index="ds", columns="unique_id", values="forecast")
    assert ahead.notna().all(axis=None) and len(ahead) == 3
    assert ahead.iloc[:, 0].tolist() == pytest.approx(ahead.iloc[:, 1:].sum(axis=1).tolist())


@pytest.mark.parametrize(
    "changed",
    [
        lambda table, run: table[(table["country"] != "FR") | is_in(table, 70 - 10 * run)],
        lambda table, run: scaled(table, 1 + run / 100, 0, 40),
    ],
    ids=["backfilled", "revised"],
)
def test_an_open_event_does_not_page_again_when_older_rows_change(heard, changed):
    table = scaled(shops(83), 0, 80, country="DE")
    texts = [heard(changed(until(table, count), run)) for run, count in enumerate((80, 81, 82, 83))]
    assert ["Event" in text for text in texts] == [False, True, False, False]


@pytest.mark.parametrize(
    ("factor", "is_back", "blame"),
    [
        (0.4, False, r"3\d% down. country = FR accounts for (all|9\d%) of it, and the rest is normal"),
        (1.8, False, r"3\d% up. country = FR accounts for (all|9\d%) of it, and the rest is normal"),
        (1, True, r"4\d% up. country = ES accounts for (all|9\d%) of it, and the rest is normal"),
    ],
    ids=["another falls", "another rises", "it is back"],
)
def test_a_loss_that_the_total_has_settled_on_does_not_explain_its_next_event(heard, factor, is_back, blame):
    table = scaled(shops(101), 0, 70, 100 if is_back else None, country="ES")
    heard(until(table, 70))
    assert "New level" in heard(until(table, 72)) + heard(until(table, 100))
    assert re.search(blame, heard(scaled(table, factor, 100, country="FR")))


@pytest.mark.parametrize(
    ("row", "factor", "keys", "blame"),
    [
        (86, 0, {"country": "ES"}, r"country = ES accounts for (all|9\d%) of it, and the rest is normal"),
        (84, 0.1, {"country": "DE"}, r"country = DE accounts for (all|9\d%) of it, and the rest is normal"),
        (84, 0.6, {}, "It is spread over its 3 series"),
    ],
    ids=["it dies", "another falls", "all fall"],
)
def test_a_young_part_is_blamed_for_its_own_faults_only(heard, row, factor, keys, blame):
    table = scaled(shops(row + 1), factor, row, **keys)
    table = table[~is_in(table, 0, 80, country="ES")]
    heard(until(table, row))
    assert re.search(blame, text := heard(table)) and text.count("•") == 1


@pytest.mark.parametrize(("factor", "name"), [(0.3, "(all)/(all)"), (0.6, "DE/web")])
def test_a_fault_that_is_marked_as_normal_pages_through_no_other_series(
    heard, pipeline, webhook, factor, name
):
    table = scaled(shops(76), factor, 70, country="DE")
    heard(until(table, 70))
    heard(until(table, 71))
    (event,) = webhook.events
    assert event["unique_id"] == name
    strd("events", pipeline.file, "--normal", event["event_id"])
    for count in (72, 76):
        heard(until(table, count))
        assert not webhook.events
    assert pipeline.table("anomalies")["unique_id"].nunique() == 2
    assert "FR" in heard(scaled(scaled(shops(77), factor, 70, country="DE"), 0.1, 76, country="FR"))
