"""The scores of one series. They are defined as the recorded ones of the other tools were."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import stats

from str_core import backtest, decompose
from str_core.base.arrays import Floats

FORECAST_SCORES = ("error", "interval_score", "coverage", "below_zero")
ADJUSTMENT_SCORES = ("revision", "rewrite", "roughness", "remainder", "still_seasonal")
# The group of sparse counts. Absolute error would reward a forecast of zero, and they have no seasons.
COUNTS = "counts"
# After this many months an adjustment counts as final, and a trend as old.
SETTLED_MONTHS = 36
VINTAGES, MONTHS_BETWEEN_VINTAGES = 12, 3
RECENT_MONTHS = 96
SEASONALITY_TEST_SIZE = 0.01

Adjuster = Callable[[pd.Series], tuple[pd.Series, pd.Series]]
"""From a monthly series to its trend and its adjusted series, in its units."""


def forecast_scores(y: pd.Series, horizon: int, group: str) -> dict[str, float]:
    """Of the default forecast of the last `horizon` rows, with its 95% interval."""
    if not 0 < horizon < len(y):
        raise ValueError(f"A horizon of {horizon} does not suit a series of {len(y)} rows.")
    history = y.iloc[:-horizon]
    # The held-out rows are further from the origin if the history ends in missing values.
    result = backtest(y, len(y), [history.index[-1]], season_length=1 if group == COUNTS else None)
    rows, means = result.forecasts, result.accuracy_by().iloc[0]
    error = means["rms_error"] / rows["scale"].iloc[0] if group == COUNTS else means["scaled_error"]
    below_zero = (rows["forecast_lower"] < 0).mean() if history.min() >= 0 else 0
    return _finite(FORECAST_SCORES, error, means["scaled_interval_score"], means["coverage"], below_zero)


def str_adjustment(y: pd.Series) -> tuple[pd.Series, pd.Series]:
    fit = decompose(y)
    return fit.trend, fit.adjusted


def adjustment_scores(y: pd.Series, adjust: Adjuster) -> dict[str, float]:
    """Adjusts the whole series, and the series as it stood in earlier quarters. Figures are in per cent."""
    ends = len(y) - SETTLED_MONTHS - MONTHS_BETWEEN_VINTAGES * np.arange(VINTAGES)[::-1]
    months = pd.DatetimeIndex(y.index).to_period("M")
    if ends[0] <= SETTLED_MONTHS or np.any(np.diff(months.asi8) != 1) or not (y > 0).all():
        fewest = len(y) - ends[0] + SETTLED_MONTHS + 1
        raise ValueError(f"It needs a positive value for each of at least {fewest} successive months.")
    trend, adjusted = 100 * np.log(adjust(y))
    vintages = [100 * np.log(adjust(y.iloc[:end])) for end in ends]
    revisions = [np.diff(early - adjusted[: len(early)])[-1] for _, early in vintages]
    old_trends = [(before[:-SETTLED_MONTHS], after) for (before, _), (after, _) in pairwise(vintages)]
    rewrite = np.max([np.abs(after[: len(before)] - before).max() for before, after in old_trends])
    growth = np.diff(adjusted)
    is_seasonal = max(map(qs_statistic, (growth, growth[-RECENT_MONTHS:]))) > stats.chi2.isf(
        SEASONALITY_TEST_SIZE, 2
    )
    revision, remainder = np.abs(revisions).mean(), np.std(adjusted - trend)
    return _finite(ADJUSTMENT_SCORES, revision, rewrite, growth.std(), remainder, is_seasonal)


def qs_statistic(growth: Floats) -> float:
    """Maravall's QS: the Ljung-Box sum over lags 12 and 24, up to the first that is not positive."""
    centred, count, total = growth - growth.mean(), len(growth), 0.0
    for lag in (12, 24):
        if (covariance := np.dot(centred[:-lag], centred[lag:])) <= 0:
            break
        total += (covariance / np.dot(centred, centred)) ** 2 / (count - lag)
    return count * (count + 2) * total


def _finite(names: tuple[str, ...], *values: float) -> dict[str, float]:
    scores = dict(zip(names, map(float, values), strict=True))
    if bad := [name for name, value in scores.items() if not np.isfinite(value)]:
        raise ValueError(f"These scores are not finite: {', '.join(bad)}.")
    return scores
