"""Seeded hourly rates whose denominators run from a handful at night to thousands by day."""

import numpy as np
import pandas as pd

RATE = {"value": "orders", "per": "visits"}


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


def with_fall(table, first, rows, factor):
    """From the row `first` on, so many rows keep each of their orders with the chance `factor`."""
    orders = table["orders"].to_numpy().copy()
    orders[first : first + rows] = np.random.default_rng(first).binomial(orders[first : first + rows], factor)
    return table.assign(orders=orders)


def coverage(forecast, later):
    """The shares of the rows around midnight and around noon that lie in their intervals."""
    rates = (later["orders"] / later["visits"]).dropna()
    forecast, from_noon = forecast.loc[rates.index], abs(rates.index.hour - 12)
    is_inside = rates.between(forecast["forecast_lower"], forecast["forecast_upper"])
    return is_inside[from_noon >= 10].mean(), is_inside[from_noon <= 2].mean()
