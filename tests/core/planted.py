"""Series with known components, for the tests of robust fits and interventions."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

SHAPES = {
    "monthly": ("MS", 144, {"year": 12}),
    "daily": ("D", 364, {"week": 7}),
    "years of days": ("D", 1096, {"week": 7, "year": 365.25}),
    "hourly": ("h", 1008, {"day": 24}),
}


def noise(rng, count, correlation=0.0):
    """Of unit variance."""
    shocks = rng.standard_normal(count + 200) * np.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], shocks)[200:]


def planted(seed, shape="daily", correlation=0.0):
    """The series, and a frame of its trend and its total seasonal component."""
    rng, (frequency, count, periods) = np.random.default_rng(seed), SHAPES[shape]
    steps = np.arange(count)
    trend = 50 + 6 * steps / count + 3 * np.sin(5 * steps / count + rng.uniform(0, 6))
    seasonal = sum(
        4 / harmonic * np.sin(2 * np.pi * harmonic * steps / period + rng.uniform(0, 6))
        for period in periods.values()
        for harmonic in (1, 2)
    )
    index = pd.date_range("2015-01-01", periods=count, freq=frequency)
    truth = pd.DataFrame({"trend": trend, "seasonal": seasonal}, index)
    return truth.sum(axis=1) + noise(rng, count, correlation), truth


def contaminated(series, seed, share=0.05):
    """With outliers of 10 to 50 noise deviations, and their places."""
    rng = np.random.default_rng([seed, 1])
    places = rng.choice(len(series), round(share * len(series)), replace=False)
    spoilt = series.copy()
    spoilt.iloc[places] += rng.uniform(10, 50, len(places)) * rng.choice([-1, 1], len(places))
    return spoilt, places


def squared_error(trend, seasonal, truth):
    """The mean over both components."""
    total = np.asarray(seasonal).reshape(len(truth), -1).sum(axis=1)
    return np.mean((np.column_stack([trend, total]) - truth.to_numpy()) ** 2)


def error_of(fit, truth):
    return squared_error(fit.trend, fit.seasonal, truth)
