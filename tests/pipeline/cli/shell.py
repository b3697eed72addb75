"""Runs `strd` inside the test's process, on small made-up files."""

import io

import numpy as np
import pandas as pd
from click.testing import CliRunner

from str_pipeline.cli import main


def strd(*arguments, stdin=None, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def printed(result):
    return pd.read_csv(io.BytesIO(result.stdout_bytes))


def daily(seed=0, days=70):
    """A level of 100, a weekly pattern, twice the temperature, and noise."""
    rng = np.random.default_rng(seed)
    temp = rng.normal(0, 3, days).round(1)
    sales = 100 + 10 * np.sin(2 * np.pi * np.arange(days) / 7) + 2 * temp + rng.normal(0, 0.5, days)
    return pd.DataFrame(
        {"date": pd.date_range("2024-01-01", periods=days), "sales": sales.round(2), "temp": temp}
    )


def stores(names):
    return pd.concat([daily(seed).drop(columns="temp").assign(store=name) for seed, name in enumerate(names)])


def saved(frame, path):
    frame.to_csv(path, index=False)
    return path
