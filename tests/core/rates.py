"""Seeded hourly rates whose denominators run from a handful at night to thousands by day."""

import numpy as np
import pandas as pd


def shop(seed, days=42, rate=0.05, extra=0.0, quiet=4, busy=3000):
    """`extra` is the relative noise of the true rate. The column `truth` is the rate without it."""
    random = np.random.default_rng(seed)
    hours = pd.date_range("2024-01-01", periods=24 * days, freq="h")
    angle = 2 * np.pi * hours.hour.to_numpy() / 24
    visits = random.poisson(quiet * (busy / quiet) ** ((1 - np.cos(angle)) / 2))
    rarer = min(rate, 1 - rate) * (1 + 0.2 * np.sin(angle))
    drawn = np.minimum(rarer * random.lognormal(-(extra**2) / 2, extra, len(hours)), 1)
    truth, drawn = (rarer, drawn) if rate <= 0.5 else (1 - rarer, 1 - drawn)
    return pd.DataFrame({"orders": random.binomial(visits, drawn), "visits": visits, "truth": truth}, hours)
