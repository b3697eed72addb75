"""Turns each series' scores into ratios between methods."""

import numpy as np
import pandas as pd

from str_pipeline.bench.real.corpus import KEYS
from str_pipeline.bench.real.scores import FORECAST_SCORES
from str_pipeline.bench.real.scoring import INSTALLED_X13, OURS

RATIOS = ["error", "interval_score"]
RECORDED_X13 = "x13"


def comparable(scores: pd.DataFrame) -> pd.DataFrame:
    """Leave out the series on which any method failed, so that all means are over the same series."""
    return scores[scores.groupby(KEYS)["failure"].transform("count") == 0]


def against_best_peer(scores: pd.DataFrame) -> pd.DataFrame:
    """By group and method: the count of `series` and their mean scores.

    The RATIOS are divided by the lowest mean of any peer in the group, whose name is in `best_<score>`.
    """
    grouped = comparable(scores).groupby(["group", "method"], sort=False)
    table = grouped[list(FORECAST_SCORES)].mean().assign(series=grouped.size()).reset_index()
    for score in RATIOS:
        best = table[table["method"] != OURS].sort_values(score).drop_duplicates("group").set_index("group")
        table[f"best_{score}"] = table["group"].map(best["method"])
        table[score] /= table["group"].map(best[score])
    return table


def against_x13(scores: pd.DataFrame) -> pd.DataFrame:
    """By method: geometric means of the ratios to X-13's scores, and the series that are still seasonal.

    `worst_rewrite` is the largest rewrite of any series, in deviations of X-13's irregular. The reference
    is the recorded X-13, or else the installed one. Without either, the ratios are missing.
    """
    table = comparable(scores)
    name = RECORDED_X13 if (table["method"] == RECORDED_X13).any() else INSTALLED_X13
    reference = table[KEYS].merge(table[table["method"] == name], how="left").set_axis(table.index)
    ratios = ["revision", "rewrite", "roughness", "remainder"]
    with np.errstate(divide="ignore"):
        logs = np.log(table[ratios] / reference[ratios])
    methods = table["method"]
    return np.exp(logs.groupby(methods, sort=False).mean()).assign(
        worst_rewrite=(table["rewrite"] / reference["remainder"]).groupby(methods).max(),
        still_seasonal=table["still_seasonal"].groupby(methods).sum(),
        series=methods.value_counts(),
    )
