import io
import re
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import yaml

import str_core
from str_pipeline.cli.analyse import decompose
from str_pipeline.reading import ReadOptions
from tests.pipeline.cli.shell import daily, printed, saved, stores, strd


@pytest.fixture
def sales(tmp_path):
    return saved(daily().drop(columns="temp"), tmp_path / "sales.csv")


def assert_equals_library(result, expected):
    table = printed(result)
    assert list(table) == ["ds", *expected]
    assert pd.to_datetime(table["ds"]).tolist() == expected.index.tolist()
    np.testing.assert_allclose(table.drop(columns="ds").astype(float), expected.astype(float), rtol=1e-9)


def test_every_option_of_the_library_and_the_reader_has_a_flag():
    offered = {parameter.name for parameter in decompose.params}
    assert offered >= {field.name for field in fields(str_core.AutoModel)} | set(ReadOptions.model_fields)


def test_decompose_prints_the_librarys_table_and_says_what_it_chose(sales):
    result = strd("decompose", sales)
    assert_equals_library(result, str_core.decompose(daily(), time="date", value="sales").to_frame())
    assert "'sales' as the value" in result.stderr and "trend + week" in result.stderr
    assert "Took" not in strd("decompose", sales, "-q").stderr


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--multiplicative --bounds none 105", {"multiplicative": True, "bounds": (None, 105)}),
        ("--additive --bounds -5 1e9", {"multiplicative": False, "bounds": (-5, 1e9)}),
        ("--family poisson", {"family": "poisson"}),
    ],
)
def test_scale_and_bounds_reach_the_library(tmp_path, flags, options):
    frame = daily().drop(columns="temp").round({"sales": 0})
    result = strd("forecast", saved(frame, tmp_path / "sales.csv"), "--horizon", 7, *flags.split())
    assert_equals_library(result, str_core.decompose(frame, time="date", **options).forecast(7))


def test_model_options_reach_the_library(tmp_path):
    frame = daily().assign(w=[1.0, 2.0] * 35)
    options = """--covariate temp --period 7 --transform log --ar 0 --criterion kfold=4 --weights w --level 80
        --holidays 2024-01-26,2024-02-14 --exclude 2024-02-01 2024-02-03
        --timezone Europe/Paris --scale original"""
    fit = str_core.decompose(
        frame, time="date", value="sales", covariates=["temp"], periods=[7], transform="log", ar=0,
        criterion=str_core.KFold(4), weights="w", holidays=["2024-01-26", "2024-02-14"],
        exclude=[("2024-02-01", "2024-02-03")], timezone="Europe/Paris",
    )  # fmt: skip
    result = strd("decompose", saved(frame, tmp_path / "a.csv"), *options.split())
    assert_equals_library(result, fit.to_frame(80, "original"))


@pytest.mark.parametrize("effect", ["easter", "easter=3", "{kind: easter, before: 3, after: 1}"])
def test_effects(effect, tmp_path):
    path = saved(daily(days=120).drop(columns="temp"), tmp_path / "a.csv")
    assert "effect_easter" in printed(strd("decompose", path, "--effect", effect, "--period", "none"))


def test_a_saved_model_gives_the_same_fit(sales, tmp_path):
    first = printed(strd("decompose", sales, "--save-model", tmp_path / "m.yaml"))
    assert "terms" in yaml.safe_load((tmp_path / "m.yaml").read_text())
    pd.testing.assert_frame_equal(
        printed(strd("decompose", sales, "--model", tmp_path / "m.yaml")), first, atol=1e-4
    )
    assert (
        "lists its own terms"
        in strd("decompose", sales, "--model", tmp_path / "m.yaml", "--ar", 1, status=3).stderr
    )


def test_the_model_of_a_pipeline_file_can_be_overridden(sales, tmp_path):
    (tmp_path / "p.yaml").write_text("name: a\nsource: a.csv\nmodel: {transform: log, periods: [week]}")
    table = printed(strd("decompose", sales, "--model", tmp_path / "p.yaml", "--period", "none"))
    assert table["y"].max() < 6 and "seasonal_week" not in table


def test_a_model_file_that_is_not_yaml_is_not_quoted_since_it_may_hold_a_password(sales, tmp_path):
    (tmp_path / "p.yaml").write_text("source:\n  sql: {url: sql://u:hunter2@h, query: a: [}")
    said = strd("decompose", sales, "--model", tmp_path / "p.yaml", status=3).stderr
    assert "p.yaml:2: not valid YAML" in said and "hunter2" not in said


def test_a_window_that_is_not_a_time_is_named_by_its_option():
    options = ("--covariate", "temp", "--window", "soon", "later")
    assert (
        "--window's START is 'soon'"
        in strd("effects", *options, stdin=daily().to_csv(index=False), status=3).stderr
    )


def test_standard_input_and_several_files(sales, tmp_path):
    expected = strd("decompose", sales).stdout
    assert strd("decompose", "-", stdin=sales.read_bytes()).stdout == expected
    frame = daily().drop(columns="temp")
    assert (
        strd("decompose", saved(frame[30:], tmp_path / "b"), saved(frame[:30], tmp_path / "a")).stdout
        == expected
    )


def test_a_period_in_rows_needs_no_time_column():
    numbers = daily()["sales"].to_csv(index=False)
    table = printed(strd("decompose", "--period", 7, stdin=numbers))
    assert table["ds"].tolist() == list(range(1, 71)) and "seasonal_7" in table
    assert "--start and --freq" in strd("decompose", stdin=numbers, status=3).stderr


def test_forecast(sales):
    fit = str_core.decompose(daily(), time="date", value="sales")
    result = strd("forecast", sales, "--horizon", 5, "--level", 80, "--damping", 0.5)
    assert_equals_library(result, fit.forecast(5, level=80, damping=0.5))


def test_future_covariates_come_from_a_file_or_from_the_last_rows(tmp_path):
    frame = daily()
    expected = str_core.decompose(frame[:65], time="date", value="sales", covariates=["temp"]).forecast(
        5, frame[65:]
    )
    options = ["--covariate", "temp", "--horizon", 5]
    past, future = (
        saved(frame[:65], tmp_path / "past"),
        saved(frame[65:].drop(columns="sales"), tmp_path / "future"),
    )
    assert_equals_library(strd("forecast", past, *options, "--future", future), expected)
    frame.loc[65:, "sales"] = np.nan
    assert_equals_library(strd("forecast", saved(frame, tmp_path / "both"), *options), expected)
    assert "--future" in strd("forecast", past, *options, status=3).stderr


@pytest.mark.parametrize("keyed_future", [True, False])
def test_future_covariates_of_many_series(keyed_future, tmp_path):
    past = pd.concat(
        [daily(seed).assign(store=name, twice=lambda f: 2 * f.sales) for seed, name in enumerate("ab")]
    )
    future = pd.DataFrame({"date": "2024-03-11", "store": ["b", "a"], "temp": [5, -5]})
    future = future if keyed_future else future[:1].drop(columns="store")
    options = ["--id", "store", "--wide", "--covariate", "temp", "--horizon", 1]
    table = printed(
        strd("forecast", saved(past, tmp_path / "p"), *options, "--future", saved(future, tmp_path / "f"))
    )
    assert table["unique_id"].tolist() == ["a/sales", "a/twice", "b/sales", "b/twice"]
    np.testing.assert_allclose(
        table["effect_temp"], [-10, -20, 10, 20] if keyed_future else [10, 20] * 2, rtol=0.1
    )


def test_anomalies(tmp_path):
    frame = daily()
    frame.loc[40, "sales"] += 30
    command = ["anomalies", saved(frame, tmp_path / "a.csv"), "--covariate", "temp"]
    events = printed(strd(*command))
    assert events.loc[0, ["peak", "direction"]].tolist() == ["2024-02-10", "up"]
    assert printed(strd(*command, "--scores"))["is_anomaly"][40]
    none = printed(strd(*command, "--min-size", 100))
    assert none.empty and list(none) == list(events)


def test_series_fail_one_by_one(tmp_path):
    frame = stores(["good", "text", "short"]).astype({"sales": str})
    frame = frame[(frame["store"] != "short") | (frame.index < 2)].reset_index(drop=True)
    frame.loc[75, "sales"] = "oops"
    command = ["decompose", saved(frame, tmp_path / "a.csv"), "--id", "store"]
    result = strd(*command)
    assert list(printed(result))[:3] == ["unique_id", "ds", "y"] and set(printed(result)["unique_id"]) == {
        "good"
    }
    assert re.search("Failed: 'text'.*row 77", result.stderr) and "Failed: 'short'" in result.stderr
    assert strd(*command, "--strict", status=4).stdout == result.stdout
    assert not strd(*command, "--series", "short", "--series", "text", status=4).stdout


def test_a_component_that_a_series_lacks_is_empty(tmp_path):
    frame = stores(["a", "b"])
    frame = frame[(frame["store"] == "b") | (frame.index < 6)]
    table = printed(strd("decompose", saved(frame, tmp_path / "a.csv"), "--id", "store"))
    assert table.groupby("unique_id")["seasonal_week"].count().tolist() == [0, 70]
    assert list(table)[-1] == "remainder"


@pytest.mark.slow
def test_workers_give_the_same_table(tmp_path):
    command = ["decompose", saved(stores("abc"), tmp_path / "a.csv"), "--id", "store"]
    assert strd(*command, "--workers", 2, "--save-model", tmp_path / "m", status=2)
    assert strd(*command, "--workers", 2).stdout == strd(*command, "--compute", "serial").stdout


def test_names_stay_text_in_csv_and_unchanged_in_parquet(tmp_path):
    names = ["=1+1", "'=1+1", "+a", "-a", "@a", "-5", 'a,"b"', "a\r=b"]
    stores(names).query("date < '2024-01-09'").to_parquet(tmp_path / "a.parquet")
    command = ["decompose", tmp_path / "a.parquet", "--id", "store"]
    expected = {"'=1+1", "''=1+1", "'+a", "'-a", "'@a", "-5", 'a,"b"', "a\n=b"}
    assert set(printed(strd(*command))["unique_id"]) == expected
    table = pd.read_parquet(io.BytesIO(strd(*command, "--format", "parquet").stdout_bytes))
    assert set(table["unique_id"]) == set(names)


@pytest.mark.parametrize("name", ["out.csv", "OUT.CSV.GZ", "out.tsv", "out.parquet"])
def test_output_formats_keep_stamps_and_digits(name, tmp_path):
    stamps = pd.date_range("2024-10-26", periods=70, freq="h", tz="Europe/Berlin")
    source = saved(pd.DataFrame({"at": stamps, "y": daily()["sales"] / 7}), tmp_path / "a.csv")
    assert not strd("decompose", source, "--period", "none", "-o", tmp_path / name).stdout
    if name.endswith("parquet"):
        table = pd.read_parquet(tmp_path / name)
    else:
        table = pd.read_csv(tmp_path / name, sep="\t" if "tsv" in name else ",", dtype=str)
    assert table["ds"].astype(str).tolist() == stamps.astype(str).tolist()
    assert list(map(float, table["y"])) == (daily()["sales"] / 7).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("command", [["decompose"], ["forecast", "--horizon", 7], ["anomalies"]])
def test_plot_and_report(command, tmp_path):
    source = saved(stores(["$\\frac$ <b>", "second"]), tmp_path / "a.csv")
    result = strd(
        *command, source, "--id", "store", "--plot", tmp_path / "a.svg", "--report", tmp_path / "a.html"
    )
    assert "shows only 1 of the series" in result.stderr
    assert "frac$ &lt;b&gt;" in (tmp_path / "a.svg").read_text()
    assert "second" in (tmp_path / "a.html").read_text()


@pytest.mark.slow
def test_a_pdf_has_a_page_for_each_series(tmp_path):
    strd("anomalies", saved(stores("ab"), tmp_path / "a.csv"), "--id", "store", "--plot", tmp_path / "a.pdf")
    assert b"/Count 2" in (tmp_path / "a.pdf").read_bytes()


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("--value sale", 3, "Did you mean 'sales'"),
        ("--covariate sale", 3, "Did you mean 'sales'"),
        ("--series x", 3, "no series 'x'"),
        ("--period fortnite", 3, "fortnite"),
        ("--effect eater", 3, "Did you mean 'easter'"),
        ("--effect {kind:[", 3, "not valid YAML"),
        ("--criterion reml=3", 3, "takes no value"),
        ("--transform sqr", 3, "sqr"),
        ("--timezone Europe/Pari", 3, "Europe/Paris"),
        ("--model absent.yaml", 3, "Cannot read the model file"),
        ("absent.csv", 3, "absent.csv: Cannot read"),
        ("--start 2024", 2, "--start and --freq go together"),
        ("-o sales.csv", 2, "is an input"),
        ("-o a.csv --report a.csv", 2, "same place"),
        ("-o a.xlsx", 2, "not written as .xlsx"),
        ("--plot a.txt", 2, ".png"),
        ("-o absent/a.csv", 5, "folder does not exist"),
    ],
)
def test_mistakes_get_a_message_and_a_status(options, status, message, sales, monkeypatch):
    monkeypatch.chdir(sales.parent)
    result = strd("decompose", sales, *options.split(), status=status)
    assert message in result.stderr and not result.stdout
    assert list(sales.parent.iterdir()) == [sales]


def test_a_mistyped_command_names_the_nearest():
    assert "Did you mean 'decompose'" in strd("decompse", status=2).stderr


@pytest.mark.parametrize("reading", ["year", "number"])
def test_a_window_of_years_is_excluded_whether_they_are_dates_or_numbers(reading):
    frame = pd.DataFrame({"year": range(1900, 1940), "y": np.random.default_rng(0).normal(size=40)})
    frame.loc[10:12, "y"] += 1000
    result = strd("decompose", "--time-format", reading, "--exclude", 1910, 1912, stdin=frame.to_csv())
    assert printed(result)["trend"].abs().max() < 3


def test_a_window_that_ends_in_a_month_takes_in_all_of_it():
    frame = daily()
    frame.loc[frame["date"].dt.month == 2, "sales"] += 1000
    result = strd("decompose", "--covariate", "temp", "--exclude", "2024-02", "2024-02", stdin=frame.to_csv())
    assert printed(result)["trend"].max() < 105


def test_dates_that_nanoseconds_cannot_hold():
    rows = daily()[["sales"]].to_csv(index=False)
    options = ["--start", "1659-01", "--freq", "month", "--effect", "level_shift=1662-01-01", "--horizon", 1]
    assert list(printed(strd("forecast", *options, stdin=rows))["ds"]) == ["1664-11-01"]


def test_resample_takes_absent_rows_as_zero(tmp_path):
    days = pd.date_range("2024-01-01", periods=120)
    orders = pd.Series(np.random.default_rng(0).poisson(0.4, 120), days)
    events = pd.DataFrame({"date": days.repeat(orders), "units": 1})
    path = saved(events, tmp_path / "orders.csv")
    assert "--resample 1d" in strd("decompose", path, "--repeats", "sum").stderr
    observed = printed(strd("decompose", path, "--resample", "1d"))["y"]
    assert observed.tolist() == np.trim_zeros(orders.tolist())
    assert "divides a day" in strd("decompose", path, "--resample", "5h", status=2).stderr
