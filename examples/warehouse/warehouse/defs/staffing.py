"""An asset downstream of the pipeline."""

import dagster as dg
import numpy as np
import pandas as pd

ORDERS_PER_PERSON = 20


@dg.asset(
    key_prefix="planning",
    group_name="warehouse",
    kinds={"pandas", "duckdb"},
    ins={
        "forecasts": dg.AssetIn(
            ["demand", "forecasts"], metadata={"columns": ["shop", "ds", "forecast_upper"]}
        )
    },
    automation_condition=dg.AutomationCondition.eager(),
)
def staffing(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Enough people in each shop and hour for the top of the forecast's range."""
    people = np.ceil(forecasts["forecast_upper"] / ORDERS_PER_PERSON).astype(int)
    return forecasts[["shop", "ds"]].assign(people=people)
