"""Invented hourly orders by country and platform, with a fault in one platform's last hours."""

from itertools import product

import numpy as np
import pandas as pd

START, END = "2024-04-02", "2024-04-29 19:00"
COUNTRIES = {"DE": 900, "ES": 250, "FR": 500}
PLATFORMS = {"android": 0.35, "ios": 0.25, "web": 0.4}
# The platform, the number of hours, and the factor on its orders.
FAULT = ("android", 3, 0.5)


def simulate_orders() -> pd.DataFrame:
    """`country`, `platform`, `time` and `orders`."""
    random, time = np.random.default_rng(2024), pd.date_range(START, END, freq="h")
    is_weekend = time.day_of_week >= 5
    shape = (1 + 0.7 * np.cos(2 * np.pi * (time.hour.to_numpy() - 17) / 24)) * (1 + 0.2 * is_weekend)
    faulty, hours, factor = FAULT
    frames = []
    for country, platform in product(COUNTRIES, PLATFORMS):
        means = COUNTRIES[country] * PLATFORMS[platform] * shape
        means[-hours:] *= factor if platform == faulty else 1
        columns = {"country": country, "platform": platform, "time": time, "orders": random.poisson(means)}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)
