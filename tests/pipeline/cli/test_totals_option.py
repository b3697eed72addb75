"""`--totals` and `--totals-by`."""

import numpy as np
import pandas as pd
import pytest

from str_core import backtest, decompose_many
from tests.pipeline.cli.shell import printed, saved, strd
from tests.pipeline.dimensions.shop import is_in, orders, scaled

KEYS = ("--id", "country", "--id", "platform", "--value", "orders")


def wide(table, column):
    return table.pivot(index="ds", columns="unique_id", values=column)


def test_adjusted_series_are_those_of_the_library(tmp_path):
    table = orders(("DE", "F/R"))
    found = printed(strd("decompose", saved(table, tmp_path / "a.csv"), *KEYS, "--totals"))
    own = decompose_many(table, ["country", "platform"], value="orders", totals=True).to_frame()
    assert found["unique_id"].unique()[:3].tolist() == ["(all)/(all)", "DE/(all)", "F%2FR/(all)"]
    np.testing.assert_allclose(found["adjusted"], own["adjusted"])


def test_forecasts_add_up_without_a_part_that_has_ended(tmp_path):
    table = orders()
    file = saved(table[~is_in(table, 40, country="FR", platform="web")], tmp_path / "a.csv")
    report = ("--report", tmp_path / "a.html")
    result = strd("forecast", file, *KEYS, "--horizon", "7", "--totals-by", "platform", *report)
    ahead = wide(printed(result), "forecast")
    assert list(ahead) == ["(all)/(all)", "(all)/android", "(all)/web", "DE/android", "DE/web", "FR/android"]
    np.testing.assert_allclose(ahead["(all)/(all)"], ahead.iloc[:, 3:].sum(axis=1))
    assert "'FR/web': It has ended" in result.stderr


def test_a_backtest_scores_the_reconciled_forecasts_of_the_library(tmp_path):
    table, options = orders(), ("--horizon", "3", "--origins", "2", "--totals", "--by", "series")
    files = ("--forecasts", tmp_path / "b.csv", "--plot", tmp_path / "b.png")
    scores = printed(strd("backtest", saved(table, tmp_path / "a.csv"), *KEYS, *options, *files))
    own = backtest(table, 3, 2, id=["country", "platform"], value="orders", totals=True)
    assert len(scores) == 9 and "(all)/web" in set(scores["unique_id"])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "b.csv")["forecast"], own.forecasts["forecast"])


def test_a_small_loss_everywhere_is_found_in_the_total(tmp_path):
    table = scaled(orders([f"c{number}" for number in range(5)], mean=100), 0.8, 60, 61)
    found = printed(strd("anomalies", saved(table, tmp_path / "a.csv"), *KEYS, "--totals-by", "platform"))
    assert found["unique_id"][0] == "(all)/(all)"


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (("--totals-by", "contry"), 3, "--totals-by names 'contry', which is not a key"),
        (("--totals", "--plot", "a.png"), 2, "--plot cannot go with totals"),
        (("--totals", "--compute", "serial"), 2, "--compute cannot go with totals"),
    ],
)
def test_a_mistake_is_named(tmp_path, options, status, message):
    result = strd("decompose", saved(orders(), tmp_path / "a.csv"), *KEYS, *options, status=status)
    assert message in result.stderr
