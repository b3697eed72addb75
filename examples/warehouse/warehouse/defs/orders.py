"""The assets upstream of the pipeline: raw orders, and a model that sums them up."""

import dagster as dg
import numpy as np
import pandas as pd
from dagster_duckdb import DuckDBResource

SHOPS = {"harbour": 40, "station": 70, "airport": 25}


class Period(dg.Config):
    days: int = 42
    """How many days from the first have passed."""


@dg.asset(key_prefix="raw", group_name="warehouse", kinds={"pandas", "duckdb"})
def orders(config: Period) -> pd.DataFrame:
    """Made-up orders. The station's till is down for four hours on the 43rd day."""
    frames = []
    for day in range(config.days):
        random, hours = np.random.default_rng(day), np.arange(24)
        for shop, usual in SHOPS.items():
            rates = usual * (1 + 0.5 * np.sin((hours - 8) * np.pi / 12)) * (1.3 if day % 7 > 4 else 1.0)
            is_down = (shop == "station") & (day == 42) & (hours >= 20)
            placed = np.repeat(hours, random.poisson(np.where(is_down, 2, rates)))
            times = pd.to_timedelta(24 * day + placed + random.random(len(placed)), unit="h")
            frames.append(pd.DataFrame({"shop": shop, "placed_at": pd.Timestamp("2024-01-01") + times}))
    return pd.concat(frames, ignore_index=True)


@dg.asset(key_prefix="marts", group_name="warehouse", kinds={"sql", "duckdb"}, deps=[orders])
def hourly_orders(duckdb: DuckDBResource) -> None:
    """Like a dbt model, it makes a table and gives Dagster no value."""
    with duckdb.get_connection() as connection:
        connection.execute("CREATE SCHEMA IF NOT EXISTS marts")
        connection.execute(
            "CREATE OR REPLACE TABLE marts.hourly_orders AS "
            "SELECT shop, date_trunc('hour', placed_at) AS hour, count(*) AS orders "
            "FROM raw.orders GROUP BY ALL"
        )
