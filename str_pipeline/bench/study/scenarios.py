"""Data-generating processes.

A scenario takes a random generator and γ, the noise's standard deviation, and returns a frame of the true
`trend`, any other components, and `remainder`. The series is their sum, so a NaN remainder is a gap.
"""

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

from str_core.base.arrays import Floats

DAYS = 1096
PERIODS = {"weekly": 7, "yearly": 365}
FOURIER_PAIRS = 5


def stochastic(random: Generator, gamma: float) -> pd.DataFrame:
    """The paper's process with twice-summed noise as trend and as periodic seasonal patterns."""
    return _twice_summed(random, gamma, pd.RangeIndex(DAYS), **PERIODS)


def deterministic(random: Generator, gamma: float) -> pd.DataFrame:
    """The paper's process with a quadratic trend and five Fourier pairs in each seasonal pattern."""
    # The vertex is drawn as in the authors' code. The paper's text puts it around the middle instead.
    trend = random.normal() * (np.arange(1, DAYS + 1) + random.normal(-1, DAYS / 2)) ** 2
    seasonals = {name: _fourier_pattern(random, period) for name, period in PERIODS.items()}
    return _with_noise(random, gamma, {"trend": trend} | seasonals)


def outliers(random: Generator, gamma: float) -> pd.DataFrame:
    """Stochastic, with 5% of the remainders replaced by outliers of 10 to 50 γ, of either sign."""
    truth = stochastic(random, gamma)
    rows = random.choice(DAYS, round(0.05 * DAYS), replace=False)
    truth.loc[rows, "remainder"] = gamma * _signed(random, 10, 50, len(rows))
    return truth


def level_shifts(random: Generator, gamma: float) -> pd.DataFrame:
    """Stochastic, with two steps of 3 to 6 γ in the trend, one in each half of the series."""
    truth = stochastic(random, gamma)
    days = DAYS * random.uniform([0.1, 0.55], [0.45, 0.9])
    truth["trend"] += (np.arange(DAYS)[:, None] >= days) @ (gamma * _signed(random, 3, 6, 2))
    return truth


def ar_noise(random: Generator, gamma: float) -> pd.DataFrame:
    """Stochastic, with a stationary AR(1) remainder of coefficient 0.7."""
    truth, coefficient = stochastic(random, gamma), 0.7
    shocks = truth["remainder"].to_numpy(copy=True)
    shocks[1:] *= np.sqrt(1 - coefficient**2)
    return truth.assign(remainder=lfilter([1], [1, -coefficient], shocks))


def missing_values(random: Generator, gamma: float) -> pd.DataFrame:
    """Stochastic, without 10% of the days and three stretches of 30 days."""
    truth = stochastic(random, gamma)
    absent = random.random(DAYS) < 0.1
    for start in random.integers(DAYS - 30, size=3):
        absent[start : start + 30] = True
    truth.loc[absent, "remainder"] = np.nan
    return truth


def changing_seasonality(random: Generator, gamma: float) -> pd.DataFrame:
    """Stochastic, with each seasonal pattern turning steadily part of the way into another."""
    truth, angle = stochastic(random, gamma), np.linspace(0, np.pi / 4, DAYS)
    for name, period in PERIODS.items():
        other = _normalised(_summed_pattern(random, period))
        truth[name] = np.cos(angle) * truth[name] + np.sin(angle) * other
    return truth


def shocks(random: Generator, gamma: float) -> pd.DataFrame:
    """Level shifts, with five spikes of 6 to 12 γ in the remainder, and a slump of 5 γ for three weeks."""
    truth, start = level_shifts(random, gamma), random.integers(DAYS - 21)
    truth.loc[start : start + 20, "trend"] -= 5 * gamma
    truth.loc[random.choice(DAYS, 5, replace=False), "remainder"] += gamma * _signed(random, 6, 12, 5)
    return truth


def monthly(random: Generator, gamma: float) -> pd.DataFrame:
    """Twenty years of months, drawn as the stochastic process is, with a yearly pattern."""
    return _twice_summed(random, gamma, pd.date_range("2001", periods=240, freq="MS"), yearly=12)


def hourly(random: Generator, gamma: float) -> pd.DataFrame:
    """Eight weeks of hours, drawn likewise, with a daily and a weekly pattern."""
    return _twice_summed(random, gamma, pd.date_range("2001", periods=1344, freq="h"), daily=24, weekly=168)


def _twice_summed(random: Generator, gamma: float, index: pd.Index, **periods: int) -> pd.DataFrame:
    trend = random.normal(size=2 * len(index)).cumsum().cumsum()[len(index) :]
    seasonals = {name: _summed_pattern(random, period, len(index)) for name, period in periods.items()}
    return _with_noise(random, gamma, {"trend": trend} | seasonals).set_axis(index)


def _summed_pattern(random: Generator, period: int, rows: int = DAYS) -> Floats:
    """Centring before each sum is what makes the pattern end where it began."""
    pattern = random.normal(size=period)
    for _ in range(2):
        pattern = _normalised(pattern).cumsum()
    return np.resize(pattern, rows)


def _fourier_pattern(random: Generator, period: int) -> Floats:
    angles = 2 * np.pi / period * np.outer(np.arange(DAYS), np.arange(1, FOURIER_PAIRS + 1))
    return np.hstack([np.sin(angles), np.cos(angles)]) @ random.normal(size=2 * FOURIER_PAIRS)


def _with_noise(random: Generator, gamma: float, signals: dict[str, Floats]) -> pd.DataFrame:
    scaled = {name: _normalised(values) for name, values in signals.items()}
    return pd.DataFrame(scaled | {"remainder": gamma * random.normal(size=len(scaled["trend"]))})


def _normalised(values: Floats) -> Floats:
    return (values - values.mean()) / values.std(ddof=1)


def _signed(random: Generator, least: float, most: float, count: int) -> Floats:
    return random.choice([-1, 1], count) * random.uniform(least, most, count)


# Those of `strd bench`, which runs all of them by default.
USUAL = {
    "stochastic": ("Stochastic", stochastic),
    "deterministic": ("Deterministic", deterministic),
    "outliers": ("Outliers", outliers),
    "level-shifts": ("Level shifts", level_shifts),
    "ar-noise": ("AR noise", ar_noise),
    "missing-values": ("Missing values", missing_values),
    "changing-seasonality": ("Changing seasonality", changing_seasonality),
}
SCENARIOS = USUAL | {each.__name__: (each.__name__.title(), each) for each in (shocks, monthly, hourly)}
