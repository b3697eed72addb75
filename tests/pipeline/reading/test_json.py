"""JSON in the shapes in which services send it."""

import json

import pytest

from tests.pipeline.reading.samples import DAYS, SALES, assert_daily, read, refusal

DATES, VALUES = list(DAYS.strftime("%Y-%m-%d")), SALES.tolist()
SECONDS = DAYS.as_unit("s").astype("int64").tolist()
PAIRS = [list(pair) for pair in zip(DATES, VALUES, strict=True)]
POINTS = [[at, str(value)] for at, value in zip(SECONDS, VALUES, strict=True)]
RECORDS = [{"date": date, "sales": value} for date, value in PAIRS]

SENT = {
    "records under a key": {"count": 20, "made": "2024-02-01", "data": RECORDS},
    "records deep down, beside another list": {"response": {"rows": RECORDS}, "warnings": [{"text": "old"}]},
    "records after a page's details": [{"page": 1, "pages": 1}, RECORDS],
    "pages": [{"items": RECORDS[:10]}, {"items": RECORDS[10:]}],
    "pairs": PAIRS,
    "pairs under labels": {"data": {"result": [{"metric": {"job": "web"}, "values": POINTS}]}},
    "pairs with the value first": [{"target": "web", "datapoints": [point[::-1] for point in POINTS]}],
    "rows beside their names": {"series": [{"columns": ["time", "mean"], "values": PAIRS}]},
    "rows under a header": {"values": [["day", "sales"], *PAIRS]},
    "named columns": {"latitude": 52.5, "daily": {"time": DATES, "heat": VALUES}},
    "named columns with the value first": {"values": VALUES, "timestamps": SECONDS},
    "columns without names": {"data": {"values": [SECONDS, VALUES]}},
    "columns as pandas saves them": {"date": dict(enumerate(DATES)), "sales": dict(enumerate(VALUES))},
    "times as keys": {"name": "web", "points": dict(PAIRS)},
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("shape", SENT)
def test_the_rows_are_found(shape, indent):
    table = read(json.dumps(SENT[shape], indent=indent))
    assert table.frame["ds"].dt.tz_localize(None).tolist() == DAYS.tolist()
    assert table.frame["y"].tolist() == VALUES and not table.warnings


@pytest.mark.parametrize("key", ["job", "metric.job"])
def test_labels_are_keys(key):
    doubled = [[at, 2 * float(value)] for at, value in POINTS]
    text = json.dumps(
        [{"metric": {"job": "a"}, "values": POINTS}, {"metric": {"job": "b"}, "values": doubled}]
    )
    assert "--id job" in refusal(text)
    found = {name: rows["y"].tolist() for name, rows in read(text, id=key).series()}
    assert found == {"a": VALUES, "b": (2 * SALES).tolist()}


def test_the_keys_of_several_lists_tell_their_series_apart():
    text = json.dumps({"north": RECORDS, "south": [record | {"sales": 1} for record in RECORDS]})
    assert "--id series" in refusal(text)
    assert [name for name, _ in read(text, id="series").series()] == ["north", "south"]


def test_records_that_list_a_few_items_are_the_rows_themselves():
    orders = (record | {"items": [{"date": "2023-12-01", "price": 1}] * 2} for record in RECORDS)
    assert_daily(read("\n".join(map(json.dumps, orders))))


def test_fields_may_be_nested_at_any_depth():
    text = json.dumps([{"date": date, "shop": {"sales": {"net": value}}} for date, value in PAIRS])
    assert_daily(read(text))
    assert_daily(read(text, value="shop.sales.net"))


def test_records_keep_fields_that_are_numbered():
    assert_daily(read("\n".join(json.dumps(dict(enumerate(pair))) for pair in PAIRS), time="0", value="1"))
