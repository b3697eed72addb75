"""Computes accuracy, coverage and run times from the table of fits. Standard errors are over draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from str_pipeline.bench.study.reference import PAPER_TABLE_1
from str_pipeline.bench.study.scenarios import COMPONENTS, SIGNALS

CELL = ["scenario", "gamma"]
FALSE_DISCOVERY_RATE = 0.05
FEWEST_PAIRS = 3


def accuracy(fits: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """A row for each cell, method and component.

    `rmse` is the root of the mean squared error over the draws that did not fail, `standard_error` its Monte
    Carlo error by the delta method, and `worst` the largest RMSE of one draw. `ratio` (to the baseline's
    RMSE) and `p_value` (a paired t-test of the draws' mean squared errors) use the `pairs` of draws that
    both methods have. `q_value` adjusts for all the table's tests, after Benjamini and Hochberg.
    """
    table = pd.DataFrame(_accuracy_rows(fits, baseline))
    tested = table["p_value"].notna()
    table["q_value"] = np.nan
    if tested.any():
        table.loc[tested, "q_value"] = stats.false_discovery_control(table.loc[tested, "p_value"])
    return table.assign(significant=table["q_value"] < FALSE_DISCOVERY_RATE)


def _accuracy_rows(fits: pd.DataFrame, baseline: str) -> Iterator[dict[str, Any]]:
    for (scenario, gamma), cell in fits.set_index("replicate").groupby(CELL, sort=False):
        base = cell[cell["method"] == baseline]
        for method, draws in cell.groupby("method", sort=False):
            printed = PAPER_TABLE_1.get((scenario, gamma, method), [np.nan] * len(COMPONENTS))
            for component, paper in zip(COMPONENTS, printed, strict=True):
                mse = draws[f"mse_{component}"].dropna()
                rmse = np.sqrt(mse.mean())
                yield {
                    "scenario": scenario,
                    "gamma": gamma,
                    "method": method,
                    "component": component,
                    "replicates": len(draws),
                    "failures": len(draws) - len(mse),
                    "rmse": rmse,
                    "standard_error": mse.sem() / (2 * rmse) if rmse else 0.0,
                    "worst": np.sqrt(mse.max()),
                    "paper": paper,
                } | _compare(mse, base[f"mse_{component}"].dropna())


def _compare(own: pd.Series, base: pd.Series) -> dict[str, float]:
    own, base = own.align(base, join="inner")
    differences = own - base
    can_test = len(own) >= FEWEST_PAIRS and differences.std() > 0
    return {
        "pairs": len(own),
        "ratio": np.sqrt(own.mean() / base.mean()) if base.mean() > 0 else np.nan,
        "p_value": stats.ttest_1samp(differences, 0).pvalue if can_test else np.nan,
    }


def coverage(fits: pd.DataFrame) -> pd.DataFrame:
    """The share of rows whose 95% interval holds the true component, for the methods that give one."""
    rows = [
        (*key, name, len(shares), shares.mean(), shares.sem(), draws[f"width_{name}"].mean())
        for key, draws in fits.groupby([*CELL, "method"], sort=False)
        for name in SIGNALS
        if len(shares := draws[f"coverage_{name}"].dropna())
    ]
    figures = ["replicates", "coverage", "standard_error", "width"]
    return pd.DataFrame(rows, columns=[*CELL, "method", "component", *figures])


def run_times(fits: pd.DataFrame) -> pd.DataFrame:
    """Seconds for one series on one thread. CPU time is the steadier figure when workers share cores."""
    return (
        fits.groupby("method", sort=False)
        .agg(
            fits=("replicate", "size"),
            failures=("error", "count"),
            median_seconds=("seconds", "median"),
            median_cpu_seconds=("cpu_seconds", "median"),
            longest_cpu_seconds=("cpu_seconds", "max"),
        )
        .reset_index()
    )
