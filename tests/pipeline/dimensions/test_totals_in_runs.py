"""A pipeline's totals are the sums of its series, whatever becomes of the parts."""

import pandas as pd
import pytest

from str_core import InputError
from tests.pipeline.dimensions.shop import SOURCE, is_in, orders, scaled, until


def values(pipeline, name):
    return pipeline.table("components").query("unique_id == @name").set_index("ds")["y"]


def status(pipeline, name):
    return pipeline.table("status").set_index("unique_id").loc[name]


def test_totals_are_sums_with_their_key_columns(heard, pipeline):
    heard(table := orders())
    assert values(pipeline, "(all)/(all)").tolist() == table.groupby("ds")["orders"].sum().tolist()
    assert values(pipeline, "FR/(all)").sum() == table.query("country == 'FR'")["orders"].sum()
    assert status(pipeline, "(all)/web")[["country", "platform"]].tolist() == ["(all)", "web"]


def test_totals_of_rates_divide_sums_and_are_forecast_without_a_future_denominator(heard, pipeline):
    pipeline.configure(source=SOURCE | {"per": "visits"}, totals=[[]], forecast={"horizon": 3})
    heard(table := scaled(orders(), 0.2, 0, country="DE"))
    sums = table.groupby("ds")[["orders", "visits"]].sum()
    assert values(pipeline, "(all)/(all)").tolist() == pytest.approx(
        (sums["orders"] / sums["visits"]).tolist()
    )
    ahead = pipeline.table("forecasts").query("unique_id == '(all)/(all)'")["forecast"]
    assert ahead.tolist() == pytest.approx([0.03] * 3, rel=0.05)


def test_a_late_part_is_no_fall_and_its_rows_count_once_they_come(heard, pipeline):
    table = orders(rows=73)
    heard(until(table, 70))
    heard(table[~is_in(table, 70, country="DE", platform="web")])
    assert pipeline.table("anomalies").query("direction == 'down'").empty
    assert "counted at their usual one" in status(pipeline, "(all)/(all)")["warnings"]
    assert "down" not in heard(table)
    assert values(pipeline, "(all)/(all)").tolist() == table.groupby("ds")["orders"].sum().tolist()


def test_a_part_that_begins_is_explained_and_does_not_page(heard, pipeline):
    table = orders(("DE", "ES", "FR"), rows=74)
    table = table[~is_in(table, 0, 70, country="ES")]
    heard(until(table, 70))
    assert not any("Event" in heard(until(table, count)) for count in (71, 74))
    assert "It includes country = ES" in status(pipeline, "(all)/(all)")["warnings"]


def test_a_part_that_ends_is_explained_and_is_no_fall(heard, pipeline):
    table = orders(("DE", "ES", "FR", "IT"), rows=95)
    table = table[~is_in(table, 70, country="ES")]
    heard(until(table, 70))
    assert not any("down" in heard(until(table, count)) for count in (72, 84, 86, 95))
    assert "It lacks country = ES" in status(pipeline, "(all)/(all)")["warnings"]


def test_a_total_fails_with_a_part_that_cannot_be_read(heard, pipeline):
    table = orders(("DE", "ES", "FR")).astype({"orders": object})
    table.loc[is_in(table, 30, 31, country="DE", platform="web"), "orders"] = "12 or so"
    pipeline.configure(checks={"max_failed_share": 1})
    assert "12 or so" in heard(table)
    assert "DE/web" in status(pipeline, "(all)/(all)")["reason"]
    assert status(pipeline, "FR/(all)")["status"] == "ok"


def test_incremental_runs_give_the_totals_of_all_the_rows(heard, pipeline):
    pipeline.configure(source=SOURCE | {"incremental": {"lookback": "2d"}}, totals=[[]])
    table = scaled(orders(rows=130), 0.4, 128, platform="android")
    heard(until(table, 120))
    assert heard(table[is_in(table, 115, 125)]) == ""
    assert "platform = android accounts for" in heard(table[is_in(table, 120)])
    expected = table.groupby("ds")["orders"].sum()
    pd.testing.assert_series_equal(
        values(pipeline, "(all)/(all)"), expected, check_names=False, check_dtype=False, check_index=False
    )


def test_totals_can_be_turned_off_again_without_a_word(heard, pipeline):
    heard(orders())
    pipeline.configure(totals=False)
    assert heard(orders(rows=71)) == ""
    assert len(pipeline.table("status")) == 4


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"totals": ["country"]}, "list of lists"),
        ({"totals": [["land"]]}, "'land', which is not a key"),
        ({"model": {"per": "visits"}}, "per under source"),
    ],
)
def test_a_mistake_is_named(heard, pipeline, sections, message):
    pipeline.configure(**sections)
    with pytest.raises(InputError, match=message):
        heard(orders())


def test_a_renamed_key_counts_once_and_a_later_fall_is_heard(heard, pipeline):
    table = scaled(orders(rows=91), 0.4, 90)
    table.loc[is_in(table, 80, platform="android"), "platform"] = "Android"
    assert not any("Event" in heard(until(table, count)) for count in (80, 81, 88))
    assert "It is spread over its 4 series" in heard(table)
    assert values(pipeline, "(all)/(all)").tolist() == table.groupby("ds")["orders"].sum().tolist()


def test_an_incident_passes_to_its_part_when_totals_are_turned_off(heard, pipeline):
    pipeline.configure(totals=[[]])
    table = scaled(orders(platforms=["web"], rows=72), 0.3, 70, country="DE")
    for count in (70, 71):
        heard(until(table, count))
    pipeline.configure(totals=False)
    assert "Withdrawn: orders is no longer among the totals" in (text := heard(table)) and "DE/web: " in text
