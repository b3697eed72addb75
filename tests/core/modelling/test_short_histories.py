"""Series that cover one turn of a cycle, but not two."""

import numpy as np
import pandas as pd
import pytest

from str_core import Monitor, decompose


def seasonal(step, turn, count, seed=0):
    random, steps = np.random.default_rng(seed), np.arange(count)
    angles = 2 * np.pi * steps / turn + random.uniform(0, 6)
    values = 100 + 10 * np.sin(angles) + 4 * np.sin(2 * angles) + random.normal(size=count)
    return pd.Series(values, pd.date_range("2022-01-01", periods=count, freq=step))


@pytest.mark.parametrize(
    ("step", "turn", "rows", "periods"),
    [
        ("MS", 12, 15, None),
        ("W", 52, 60, None),
        ("D", 365, 400, None),
        ("D", 7, 10, None),
        ("h", 24, 30, None),
        ("D", 20, 26, [20]),
    ],
)
def test_one_turn_gives_a_pattern(step, turn, rows, periods):
    y = seasonal(step, turn, rows + turn)
    fit = decompose(y[:rows], periods=periods)
    assert np.abs(fit.forecast(turn)["forecast"] - y[rows:]).mean() < 0.5 * np.abs(y - 100).mean()
    assert any("covers only 1." in text for text in fit.warnings)


def test_intervals_allow_for_a_pattern_that_does_not_quite_recur():
    inside = []
    for seed in range(30):
        rows = 12 + seed % 12
        y = seasonal("MS", 12, rows + 12, seed)
        y = 100 + (y - 100) * np.random.default_rng(seed).uniform(0.7, 1.3, 3)[y.index.year - 2022]
        ahead = decompose(y[:rows]).forecast(12)
        inside += y[rows:].between(ahead["forecast_lower"], ahead["forecast_upper"]).tolist()
    assert np.mean(inside) > 0.92


def test_a_step_in_the_only_year_is_no_season():
    days = pd.date_range("2022-01-01", periods=400)
    y = pd.Series(np.random.default_rng(0).normal(100 + 5 * (days >= "2022-08-10")), days)
    assert decompose(y).seasonal["year"].abs().max() < 1


@pytest.mark.parametrize(("step", "turn", "rows"), [("D", 7, 10), ("MS", 12, 18)])
def test_a_monitor_still_warms_up_for_two_turns(step, turn, rows):
    y = seasonal(step, turn, 2 * turn + 3)
    monitor = Monitor(y[:rows])
    assert monitor.warming_up
    monitor.update(y[rows:])
    assert not monitor.warming_up
