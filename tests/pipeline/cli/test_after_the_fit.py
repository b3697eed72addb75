"""Diagnostics, totals, curves and the automatic calendars give the library's results on the command line."""

import numpy as np
import pandas as pd
import pytest
import yaml

import str_core
from tests.core.weather import demand
from tests.pipeline.cli.shell import daily, printed, saved, stores, strd

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")


@pytest.fixture
def sales(tmp_path):
    return saved(daily(), tmp_path / "sales.csv")


def fitted(**options):
    return str_core.decompose(daily(), value="sales", **options)


def test_diagnose_lists_each_series_tests_and_warns_in_its_own_terms(tmp_path):
    file = saved(stores(["a", "b"]), tmp_path / "stores.csv")
    result = strd("diagnose", file, "--id", "store", "--period", "none", "--plot", tmp_path / "checks.pdf")
    table = printed(result).set_index(["unique_id", "test"])
    np.testing.assert_allclose(table.loc["a", "p_value"], fitted(periods=[]).diagnostics()["p_value"])
    assert table.loc[("a", "seasonality_week"), "flagged"]
    assert "Add that cycle to --period" in result.stderr
    assert (tmp_path / "checks.pdf").stat().st_size > 0


def test_forecast_gives_several_levels_and_means_or_totals(sales, tmp_path):
    command = ["forecast", sales, "--value", "sales", "--transform", "log", "--horizon", 10]
    command += ["--level", 80, "--level", 95, "--report", tmp_path / "report.html"]
    fit = fitted(transform="log")
    for flags, expected in (
        (["--mean"], fit.forecast(10, level=[80, 95], mean=True)),
        (["--total", "week"], fit.forecast_total(10, level=[80, 95], by="week")),
    ):
        table, numbers = printed(strd(*command, *flags)), expected.select_dtypes("number")
        assert list(table) == ["ds", *expected]
        np.testing.assert_allclose(table[numbers.columns], numbers)


def test_effects_sums_over_a_window(sales):
    table = printed(strd("effects", sales, "--covariate", "temp", "--window", "2024-01-10", "2024-01"))
    expected = fitted(covariates=["temp"]).effect_total("temp", "2024-01-10", "2024-01")
    assert table.iloc[0].tolist() == pytest.approx(["temp", *expected])
    refused = strd("effects", sales, "--value", "sales", "--show", "curves", status=3)
    assert "Add --effect smooth_covariate=COL" in refused.stderr


def test_effects_lists_holidays(sales):
    table = printed(strd("effects", sales, "--value", "sales", "--holidays", "US", "--show", "holidays"))
    expected = fitted(holidays="US").holiday_effects()
    pd.testing.assert_frame_equal(table.set_index("holiday"), expected, check_dtype=False)


def test_a_curve_and_its_delay_survive_a_model_file(tmp_path):
    file = saved(demand(0, kept=0.6).reset_index(names="date"), tmp_path / "demand.csv")
    command, model = ["effects", file, "--show", "curves"], tmp_path / "model.yaml"
    first = strd(
        *command,
        "--effect",
        "smooth_covariate=temperature",
        "--save-model",
        model,
        "--plot",
        tmp_path / "c.png",
    )
    assert list(printed(first)) == ["term", "value", "estimate", "standard_error", "lower", "upper"]
    assert yaml.safe_load(model.read_text())["terms"][-1]["delay"] > 1
    pd.testing.assert_frame_equal(printed(strd(*command, "--model", model)), printed(first), rtol=1e-4)


@pytest.mark.slow
def test_cycles_and_holidays_can_be_left_to_the_data(sales):
    result = strd("decompose", sales, "--value", "sales", "--period", "auto", "--holidays", "auto")
    assert "These cycles were found: week." in result.stderr
    assert "No country's holidays" in result.stderr
    assert "seasonal_week" in printed(result)


def test_cycles_are_found_in_a_file_without_times(tmp_path):
    values = 3 * np.sin(2 * np.pi * np.arange(200) / 9) + np.random.default_rng(0).normal(size=200)
    pd.DataFrame({"y": values}).to_csv(tmp_path / "bare.csv", index=False)
    assert "seasonal_9" in printed(strd("decompose", tmp_path / "bare.csv", "--period", "auto"))
