"""Seeded series with what makes real ones slow to fit: drifting patterns and correlated noise."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from str_core.base.arrays import Floats

HARMONICS = 4


class Shape(NamedTuple):
    """`periods` are in rows. `correlation` is that of neighbouring remainders."""

    rows: int
    frequency: str
    periods: tuple[float, ...]
    correlation: float


def synthetic_series(shape: Shape, seed: int) -> pd.Series:
    random = np.random.default_rng([shape.rows, seed])
    values = 100 + 5 * _wander(random, shape.rows)
    for period in shape.periods:
        angle = 2 * np.pi * np.arange(shape.rows) / period
        for harmonic in range(1, min(HARMONICS, int(period // 2)) + 1):
            amplitude = random.uniform(2, 6) / harmonic * (1 + 0.15 * _wander(random, shape.rows))
            values += amplitude * np.sin(harmonic * angle + random.uniform(0, 2 * np.pi))
    noise = lfilter([1], [1, -shape.correlation], random.normal(size=shape.rows))
    values += random.uniform(1, 3) * noise / noise.std()
    return pd.Series(values, pd.date_range("2010-01-01", periods=shape.rows, freq=shape.frequency))


def _wander(random: np.random.Generator, rows: int) -> Floats:
    path = random.normal(size=rows).cumsum().cumsum()
    return (path - path.mean()) / path.std()
