"""`strd explain`."""

import numpy as np
import pandas as pd
import pytest

from tests.core.causes.tables import crossed, long
from tests.pipeline.cli.shell import printed, saved, strd

KEYS = ("--id", "=shop", "--id", "b", "--value", "orders")


@pytest.fixture
def file(tmp_path):
    """The shop 007 converts half as well on the last two days."""
    keys, rates = crossed((4, 3)).replace("a1", "007").rename(columns={"a": "=shop"}), np.full((30, 12), 0.2)
    rates[-2:, keys["=shop"] == "007"] /= 2
    orders = np.random.default_rng(0).binomial(5000, rates)
    table = long(keys, pd.date_range("2024-01-01", periods=30), orders=orders, visits=np.full(360, 5000))
    return saved(table, tmp_path / "orders.csv")


def test_by_default_the_last_time_is_explained_and_text_stays_text(file):
    found = printed(strd("explain", file, *KEYS))
    assert found[["slice", "kind"]].to_numpy().tolist() == [["'=shop = 007", "level"]]
    assert found["expected"][0] == pytest.approx(3000, rel=0.05)


@pytest.mark.parametrize("names", [("--from", "--to"), ("--start", "--end")])
def test_a_rate_over_a_window(file, tmp_path, names):
    window, output = (names[0], "2024-01-29", names[1], "2024-01-30"), tmp_path / "causes.parquet"
    strd("explain", file, *KEYS, "--per", "visits", *window, "-o", output)
    (cause,) = pd.read_parquet(output).to_dict("records")
    assert (cause["slice"], cause["kind"]) == ("=shop = 007", "rate")
    assert (cause["observed"], cause["expected"]) == pytest.approx((0.1, 0.2), rel=0.05)


def test_columns_that_are_not_keys_are_summed_over(file):
    found = printed(strd("explain", file, "--id", "=shop", "--value", "orders"))
    assert found["expected"].tolist() == pytest.approx([3000], rel=0.05)


def test_a_calm_day_gives_no_rows_and_says_so(file):
    result = strd("explain", file, *KEYS, "--at", "2024-01-25")
    assert printed(result).empty and "No slice stands out" in result.stderr


def test_mistakes_are_explained(file):
    assert "No row before --from" in strd("explain", file, *KEYS, "--at", "2024-01-01", status=3).stderr
    assert "--to needs --from" in strd("explain", file, *KEYS, "--to", "2024-01-30", status=2).stderr
    assert "--id" in strd("explain", "-", stdin="ds,y\n2024-01-01,1\n2024-01-02,2\n", status=3).stderr
    both = ("--start", "2024-01-20", "--from", "2024-01-30")
    assert "--start and --freq go together" in strd("explain", file, *KEYS, *both, status=2).stderr


def test_an_empty_cell_among_the_rows_that_are_summed_is_no_fall(file, tmp_path):
    table = pd.read_csv(file, dtype={"=shop": str})
    table.loc[table["ds"].str.startswith("2024-01-25").idxmax(), "orders"] = np.nan
    flags = ("--id", "=shop", "--value", "orders", "--at", "2024-01-25")
    assert printed(strd("explain", saved(table, tmp_path / "gap.csv"), *flags)).empty
