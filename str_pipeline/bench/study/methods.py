"""The variants of STR that are compared.

A method takes the series, an array with NaN for missing values, and returns a frame with `trend`, `weekly`
and `yearly` for every row. Columns such as `trend_lower` and `trend_upper` are taken as 95% intervals.
"""

import pandas as pd

from str_core import Fit, KFold, Model, Seasonal, Trend, decompose
from str_core.base.arrays import Floats
from str_pipeline.bench.study.scenarios import PERIODS

LENGTHS = list(PERIODS.values())


def automatic_str(y: Floats) -> pd.DataFrame:
    """`decompose(y, periods=[7, 365])`, with nothing else set."""
    return _from_fit(decompose(y, periods=LENGTHS))


def paper_str(y: Floats) -> pd.DataFrame:
    """The authors' model: 366 trend knots, fixed seasonal patterns, and 5-fold validation with gap 20."""
    seasonals = [Seasonal(length, knots=1, nodes=length, tt=0, st=0) for length in LENGTHS]
    return _from_fit(Model([Trend(knots=366), *seasonals], criterion=KFold(folds=5, gap=20)).fit(y))


def robust_str(y: Floats) -> pd.DataFrame:
    """The automatic model with `robust=True`."""
    return _from_fit(decompose(y, periods=LENGTHS, robust=True))


def shift_detecting_str(y: Floats) -> pd.DataFrame:
    """The automatic model with `detect_shifts=True`. The shifts that it finds count as trend."""
    fit = decompose(y, periods=LENGTHS, detect_shifts=True)
    # The sum of the trend and the shifts has no interval of its own.
    table = _from_fit(fit).drop(columns=["trend_lower", "trend_upper"])
    return table.assign(trend=fit.trend + fit.effects.sum(axis=1))


def _from_fit(fit: Fit) -> pd.DataFrame:
    names = {
        f"seasonal_{length}{bound}": name + bound
        for name, length in PERIODS.items()
        for bound in ("", "_lower", "_upper")
    }
    return fit.to_frame(level=95).rename(columns=names)
