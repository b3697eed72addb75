"""Orders by country and platform, and a pipeline that totals them."""

from itertools import product

import numpy as np
import pandas as pd

SOURCE = {"path": "shops.csv", "time": "ds", "value": "orders", "id": ["country", "platform"]}
ALERTS = {"webhook": "${HOOK}", "pause": "0s", "report_url": "http://127.0.0.1/report/"}


def orders(countries=("DE", "FR"), platforms=("android", "web"), rows=70, freq="D", mean=400, seed=0):
    """`visits`, of which a twentieth become `orders`. A longer table extends a shorter one."""
    ds = pd.date_range("2024-01-01", periods=rows, freq=freq)
    shape = 1 + 0.4 * np.sin(2 * np.pi * np.arange(rows) / (7 if freq == "D" else 24))
    frames = []
    for number, (country, platform) in enumerate(product(countries, platforms)):
        visits = np.random.default_rng([seed, number, 0]).poisson(20 * mean * shape)
        sold = np.random.default_rng([seed, number, 1]).binomial(visits, 0.05)
        frames.append(
            pd.DataFrame(
                {"country": country, "platform": platform, "ds": ds, "orders": sold, "visits": visits}
            )
        )
    return pd.concat(frames, ignore_index=True)


def is_in(table, first, stop=None, **keys):
    """The rows of these keys, from the time with this number on."""
    times = table["ds"].drop_duplicates().sort_values()[first:stop]
    return table["ds"].isin(times) & table[list(keys)].eq(list(keys.values())).all(axis=1)


def scaled(table, factor, first, stop=None, **keys):
    return table.assign(
        orders=table["orders"].mask(
            is_in(table, first, stop, **keys), (table["orders"] * factor).round().astype(int)
        )
    )


def until(table, count):
    return table[is_in(table, 0, count)]
