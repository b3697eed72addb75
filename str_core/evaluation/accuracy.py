"""Scores of forecasts and their intervals against what was then observed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

# The column of each method's forecasts, and the prefix of its scores.
METHODS = {"forecast": "", "baseline": "baseline_"}


def row_scores(forecasts: pd.DataFrame, method: str, level: float) -> pd.DataFrame:
    """The scores of each row, for the columns `method`, `method`_lower and `method`_upper.

    The interval score is Gneiting and Raftery's: the width, plus 2/α times the distance by which the
    value lies outside, where α is the share that the interval may miss. Nothing is scaled by a scale of 0.
    """
    y, lower, upper = forecasts["y"], forecasts[f"{method}_lower"], forecasts[f"{method}_upper"]
    error, outside = (y - forecasts[method]).abs(), (y - y.clip(lower, upper)).abs()
    interval_score = upper - lower + 2 / (1 - level / 100) * outside
    scale = forecasts["scale"].where(forecasts["scale"] > 0)
    return pd.DataFrame(
        {
            "error": error,
            "squared_error": error**2,
            "scaled_error": error / scale,
            "interval_score": interval_score,
            "scaled_interval_score": interval_score / scale,
            "coverage": y.between(lower, upper).astype(float),
        }
    )


def accuracy(forecasts: pd.DataFrame, by: Sequence[str], level: float) -> pd.DataFrame:
    """The mean scores of the model and the baseline in each group. Without groups, one row named "all"."""
    keys = [forecasts[name] for name in by] or [pd.Series("all", forecasts.index)]
    tables = [forecasts.groupby(keys).size().rename("count")]
    for method, prefix in METHODS.items():
        means = row_scores(forecasts, method, level).groupby(keys).mean()
        means["squared_error"] = np.sqrt(means["squared_error"])
        tables.append(means.rename(columns={"squared_error": "rms_error"}).add_prefix(prefix))
    return pd.concat(tables, axis=1)
