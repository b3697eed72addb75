"""`--per`, from the reader to the commands."""

import numpy as np
import pytest
import yaml

import str_core
from str_core import InputError
from str_pipeline.reading import ReadOptions, read_table
from tests.core.rates import RATE, shop, with_fall
from tests.pipeline.cli.shell import printed, strd

REPEATED = b"day,Visits,orders\n2024-01-01,10,1\n2024-01-01,30,2\n2024-01-01,50,\n2024-01-02,20,4\n"


@pytest.fixture(scope="module")
def table():
    return with_fall(shop(0, 21), 24 * 19 + 12, 2, 0.2).drop(columns="truth").rename_axis("ds")


@pytest.fixture
def file(table, tmp_path):
    table.to_csv(path := tmp_path / "shop.csv")
    return path


@pytest.mark.parametrize(("rule", "first"), [("sum", [3, 40]), ("mean", [1.5, 20]), ("first", [1, 10])])
def test_the_reader_treats_the_denominator_as_the_value(rule, first):
    frame = read_table(REPEATED, ReadOptions(per="visits", repeats=rule)).frame
    assert frame[["y", "visits"]].to_numpy().tolist() == [first, [4, 20]]


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        (b"-20", {"per": "visits"}, "'Visits' is negative in row 5"),
        (b"many", {"per": "visits"}, "'many'"),
        (b"20", {"per": "visit"}, "no column 'visit' for --per"),
        (b"20", {"per": "visits", "value": "visits"}, "cannot be --per and also"),
    ],
)
def test_the_reader_refuses_a_bad_denominator(cell, options, message):
    with pytest.raises(InputError, match=message):
        read_table(REPEATED.replace(b",20,", b"," + cell + b","), ReadOptions(**options))


def test_resampling_sums_denominators_and_an_absent_bucket_is_no_gap(table, tmp_path):
    table = table[table.index.day != 10]
    table.to_csv(path := tmp_path / "shop.csv")
    options = (path, "--per", "visits", "--resample", "1d")
    sums = table.resample("D").sum()
    np.testing.assert_allclose(printed(strd("decompose", *options))["y"], sums["orders"] / sums["visits"])
    assert "missing" not in strd("anomalies", *options).stdout


def test_a_forecast_equals_the_library_and_takes_denominators_from_trailing_rows(table, tmp_path):
    history, later = table[:-3], table[-3:][["visits"]]
    fit = str_core.decompose(history, **RATE)
    for rows, future in ((history, None), (table.assign(orders=history["orders"]), later)):
        rows.to_csv(path := tmp_path / "shop.csv")
        found = printed(strd("forecast", path, "--per", "visits", "--horizon", 5))
        np.testing.assert_allclose(found["forecast_upper"], fit.forecast(5, future)["forecast_upper"])


@pytest.mark.parametrize("live", [(), ("--live",)])
def test_anomalies_finds_the_fall(file, live):
    assert printed(strd("anomalies", file, "--per", "visits", *live))["start"].tolist() == [
        "2024-01-20 12:00:00"
    ]


def test_init_writes_source_per_and_the_file_serves_as_a_model(file, table, tmp_path):
    pipeline = tmp_path / "shop.yaml"
    assert strd("init", file, "--per", "visits", "-o", pipeline).exit_code == 0
    written = yaml.safe_load(pipeline.read_text())
    assert (written["source"]["per"], written["source"]["value"], written["model"]) == (
        "visits",
        "orders",
        None,
    )
    found = printed(strd("decompose", file, "--model", pipeline))
    np.testing.assert_allclose(found["y"], table["orders"] / table["visits"])
