import re

import numpy as np
import pandas as pd
import pytest

import str_core
from tests.pipeline.cli.shell import daily, printed, saved, stores, strd

SHORT = ("--horizon", 7, "--origins", 2)


def test_it_writes_the_scores_and_forecasts_of_the_library(tmp_path):
    data, written = saved(daily(), tmp_path / "sales.csv"), tmp_path / "all.parquet"
    options = ("--step", 3, "--level", 80, "--damping", 0.5, "--season-length", 1, "--covariate", "temp")
    result = strd("backtest", data, *SHORT, *options, "--value", "sales", "--forecasts", written)
    expected = str_core.backtest(
        daily(), 7, 2, step=3, level=80, damping=0.5, season_length=1, covariates=["temp"]
    )
    pd.testing.assert_frame_equal(printed(result), expected.accuracy.reset_index(), check_dtype=False)
    pd.testing.assert_frame_equal(pd.read_parquet(written), expected.forecasts, check_dtype=False)
    assert "Over 14 forecasts" in result.stderr


def test_origins_may_be_times_or_row_numbers(tmp_path):
    data = saved(daily().drop(columns="temp"), tmp_path / "sales.csv")
    result = strd("backtest", data, "--horizon", 3, "--origin", "2024-02", "--by", "origin")
    assert printed(result)["origin"].tolist() == ["2024-02-29"]
    data = saved(daily()[["sales"]], tmp_path / "plain.csv")
    result = strd("backtest", data, "--horizon", 3, "--origin", 50, "--period", 7, "--by", "origin")
    assert printed(result)["origin"].tolist() == [50]


@pytest.mark.slow
def test_many_series_are_pooled_and_a_short_one_fails_alone(tmp_path):
    frame = pd.concat([stores(["north", "south"]), stores(["new"])[:8]])
    data, plot = saved(frame, tmp_path / "stores.csv"), tmp_path / "scores.pdf"
    result = strd(
        "backtest", data, *SHORT, "--id", "store", "--by", "series", "--plot", plot, "--strict", status=4
    )
    assert re.search("Failed: 'new': .* Lower --horizon", result.stderr)
    by_series = printed(result)
    assert by_series["unique_id"].tolist() == ["north", "south"]
    assert b"/Count 3" in plot.read_bytes()
    total = printed(
        strd("backtest", data, *SHORT, "--id", "store", "--by", "all", "--compute", "pool", "--workers", 2)
    )
    assert total["count"].tolist() == [28]
    np.testing.assert_allclose(total["scaled_error"], by_series["scaled_error"].mean())


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (("--origins", 9, "--step", 30), 3, "Lower --origins, --step or --horizon"),
        (("--origin", "2024-02-01", "--origins", 5), 2, "leave out --origins"),
        (("--origin", "soon"), 3, "not a time"),
        (("--plot", "scores.txt"), 2, "--plot needs"),
        (("--forecasts", "sales.csv"), 2, "sales.csv"),
        (("--forecasts", "out.csv", "-o", "out.csv"), 2, "same place"),
    ],
)
def test_bad_options_are_refused(tmp_path, monkeypatch, options, status, message):
    monkeypatch.chdir(tmp_path)
    data = saved(daily().drop(columns="temp"), "sales.csv")
    assert message in strd("backtest", data, "--horizon", 7, *options, status=status).stderr
