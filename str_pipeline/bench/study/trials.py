"""One method on one draw: the unit of work, of failure and of resumption."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_pipeline.bench.checkpoints import Outcome
from str_pipeline.bench.study.catalogue import find_method
from str_pipeline.bench.study.scenarios import SIGNALS


class Trial(NamedTuple):
    method: str
    truth: pd.DataFrame
    keeps_estimate: bool


def run_trial(trial: Trial) -> Outcome:
    """Scores named like `mse_trend`, with times and perhaps the `estimate`."""
    function = find_method(trial.method).function
    y = trial.truth.sum(axis=1, skipna=False).to_numpy(copy=True)
    started, used = time.perf_counter(), time.process_time()
    estimate = function(y)
    times = {"seconds": time.perf_counter() - started, "cpu_seconds": time.process_time() - used}
    outcome: Outcome = times | score(estimate, trial.truth)
    if trial.keeps_estimate:
        outcome["estimate"] = {name: estimate[name].astype(float).round(5).tolist() for name in SIGNALS}
    return outcome


def score(estimate: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """Signals are scored on every row, and the remainder where the series was observed."""
    if not isinstance(estimate, pd.DataFrame) or len(estimate) != len(truth) or {*SIGNALS} - {*estimate}:
        raise ValueError(f"A method must return a DataFrame of {', '.join(SIGNALS)}, with {len(truth)} rows.")
    errors = estimate[list(SIGNALS)].to_numpy(float) - truth[list(SIGNALS)].to_numpy()
    if not np.isfinite(errors).all():
        raise ValueError("Its components have missing or infinite values.")
    # The remainder is what the signals leave, so its error is minus the sum of theirs.
    scores = {"mse_remainder": np.mean(errors.sum(axis=1)[truth["remainder"].notna()] ** 2)}
    for name, error in zip(SIGNALS, errors.T, strict=True):
        scores[f"mse_{name}"] = np.mean(error**2)
        if f"{name}_lower" in estimate and f"{name}_upper" in estimate:
            lower, upper = estimate[[f"{name}_lower", f"{name}_upper"]].to_numpy(float).T
            scores[f"coverage_{name}"] = truth[name].between(lower, upper).mean()
            scores[f"width_{name}"] = np.mean(upper - lower)
    return {name: float(value) for name, value in scores.items()}
