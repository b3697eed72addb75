"""Seeded series for the monitoring tests."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from str_core import AR, Model, Seasonal, Trend

NOISES = {
    "normal": lambda rng, mean: mean + rng.normal(size=len(mean)),
    "ar": lambda rng, mean: mean + lfilter([1], [1, -0.8], rng.normal(size=len(mean))),
    "poisson": lambda rng, mean: rng.poisson(mean / 10).astype(float),
    "student": lambda rng, mean: mean + rng.standard_t(4, len(mean)),
}
# A daily cycle alone searches several times faster than the automatic model.
DAILY_CYCLE = Model([Trend(spacing=24), Seasonal("day", knots=1)], remainder=AR())


def hourly(seed=0, noise="normal", days=60):
    t = np.arange(24 * days)
    mean = 50 + t / 300 + 30 * np.sin(2 * np.pi * t / 24)
    values = NOISES[noise](np.random.default_rng(seed), mean)
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(t), freq="h"), name="load")


def monthly(seed=0, months=120):
    t = np.arange(months)
    values = 100 + t / 2 + 10 * np.sin(2 * np.pi * t / 12) + np.random.default_rng(seed).normal(size=months)
    return pd.Series(values, pd.date_range("2010-01-01", periods=months, freq="MS"), name="sales")


def raised(series, start, stop, size):
    series = series.copy()
    series.iloc[start:stop] += size
    return series


def described(events, series):
    """(kind, direction, first row, last row), in order of time."""
    place = series.index.get_loc
    return [
        (e.kind, e.direction, place(e.start), place(e.end)) for e in events.sort_values("start").itertuples()
    ]


def flagged_rows(scores):
    return np.flatnonzero(scores["is_anomaly"]).tolist()


def assert_flags_match_bounds(scores):
    outside = (scores["y"] < scores["expected_lower"]) | (scores["y"] > scores["expected_upper"])
    assert scores["is_anomaly"].equals(outside)
    assert scores["is_anomaly"].equals(scores["score"] > 1)
    assert not (scores["score"] < 0).any()
    assert not (
        (scores["expected_lower"] > scores["expected"]) | (scores["expected_upper"] < scores["expected"])
    ).any()
