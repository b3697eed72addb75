"""A run as of a date does not see the value of a period that was still under way."""

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize(
    ("frequency", "pattern", "last_day"),
    [
        ("Q", "%Y Q%q", "2024-03-31"),
        ("M", "%b %Y", "2024-01-31"),
        ("M", "%Y%m", "2024-01-31"),
        ("Y", "%Y", "2024-12-31"),
    ],
)
def test_a_period_is_known_from_its_last_day(pipeline, frequency, pattern, last_day):
    periods = pd.period_range(end="2024-01-01", periods=30, freq=frequency)
    pipeline.configure(source={"path": "shops.csv", "time": "ds", "value": "y"})
    pipeline.feed(
        pd.DataFrame({"ds": periods.strftime(pattern), "y": np.random.default_rng(0).normal(size=30)})
    )
    assert pipeline.run(as_of=last_day[:-1] + "0")["rows"] == 29
    assert pipeline.run(as_of=last_day)["rows"] == 30


@pytest.mark.parametrize(
    ("frequency", "last_day"),
    [("Q", "2024-03-31"), ("M", "2024-01-31"), ("Y", "2024-12-31"), ("Q-MAR", "2024-03-31")],
)
def test_so_is_one_that_pandas_has_saved(pipeline, frequency, last_day):
    periods = pd.period_range(end="2024-01-01", periods=30, freq=frequency)
    pipeline.configure(source={"path": "shops.parquet", "time": "ds", "value": "y"})
    table = pd.DataFrame({"ds": periods, "y": np.random.default_rng(0).normal(size=30)})
    table.to_parquet(pipeline.folder / "shops.parquet")
    assert pipeline.run(as_of=last_day[:-1] + "0")["rows"] == 29
    assert pipeline.run(as_of=last_day)["rows"] == 30
