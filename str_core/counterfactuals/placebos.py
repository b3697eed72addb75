"""Placebos: the same analysis at earlier dates, when nothing was done. They test and widen intervals."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.base.errors import InputError, collected_warnings, warn
from str_core.counterfactuals.counterfactual import Counterfactual
from str_core.counterfactuals.experiment import FEWEST_ROWS_BEFORE, Experiment
from str_core.inference.tables import normal_quantile
from str_core.modelling.model import Options

USUAL_COUNT, FEWEST_TO_TRUST = 10, 5
# By default long histories get fewer placebos, so that their fits see about this many rows in all.
ROWS_IN_ALL = 50_000
PATHS = 1000
# Neighbouring placebos start at least this share of a window apart.
LEAST_STEP = 0.25
# The model's own spread counts as much as this many placebos, and one placebo for at most this score.
WEIGHT_OF_MODEL, LARGEST_SCORE = 2, 3.0
# A spread that rests on a dozen scores is itself uncertain. This is Student's quantile over the normal one.
MARGIN = 1.1


class Placebos(NamedTuple):
    table: pd.DataFrame
    """What `Impact.placebos` documents."""
    widening: float
    """The factor on the spread of the real window's paths."""

    @classmethod
    def run(cls, experiment: Experiment, options: Options, count: int | None, level: float) -> "Placebos":
        """Each is fitted afresh to the rows before it, and its interval is widened by the others alone."""
        if count is None:
            count = min(max(ROWS_IN_ALL // experiment.first, FEWEST_TO_TRUST), USUAL_COUNT)
        trials, reason = [], f"The history is short for a window of {experiment.steps:,} steps."
        for window in _windows(experiment, count):
            try:
                with collected_warnings():
                    trials.append(Counterfactual.of(experiment, options, np.arange(window[0]), window, PATHS))
            except InputError as refusal:
                reason = f"An earlier date was refused: {refusal}"
        if len(trials) < min(count, FEWEST_TO_TRUST):
            some = (
                f"only {len(trials)} placebo date{'s' * (len(trials) > 1)}" if trials else "no placebo date"
            )
            warn(f"The interval is checked on {some}, and may be too narrow. {reason}")
        scores, times = np.array([_score(trial) for trial in trials]), experiment.frame.index
        totals = [
            trial.widened(_widening(np.delete(scores, place))).total(level)
            for place, trial in enumerate(trials)
        ]
        table = pd.DataFrame(totals, columns=["effect", "lower", "upper", "p_value"], dtype=float)
        table.insert(0, "start", times[[trial.places[0] for trial in trials]])
        table.insert(1, "end", times[[trial.places[-1] for trial in trials]])
        return cls(table.assign(significant=(table["lower"] > 0) | (table["upper"] < 0)), _widening(scores))


def _windows(experiment: Experiment, count: int) -> list[Ints]:
    """Windows as long as the real one, spread over the last half of the history, or at most two thirds."""
    steps, length = experiment.rows.open_steps[: experiment.first], experiment.steps
    seen = np.unique(steps[experiment.usable[: experiment.first]])
    latest = seen[-1] - length + 1
    earliest = seen[min(max(len(seen) // 3, FEWEST_ROWS_BEFORE), len(seen) - 1)]
    step = max((latest - seen[len(seen) // 2]) // max(count - 1, 1), math.ceil(LEAST_STEP * length))
    starts = latest - step * np.arange(min(count, len(seen)))[::-1]
    windows = [
        np.flatnonzero((steps > start - 0.5) & (steps < start + length - 0.5))
        for start in starts[starts > earliest - 0.5]
    ]
    return [window for window in windows if experiment.usable[window].any()]


def _score(trial: Counterfactual) -> float:
    """The size of its effect in standard errors, as read from the side of the interval that faces zero."""
    effect, lower, upper, _ = trial.total(95)
    margin = effect - lower if effect > 0 else upper - effect
    if not margin:
        return LARGEST_SCORE if effect else 0.0
    return min(normal_quantile(95) * abs(effect) / margin, LARGEST_SCORE)


def _widening(scores: Floats) -> float:
    """Quiet placebos never narrow an interval, since a calm past does not promise a calm window."""
    return max(MARGIN * math.sqrt((scores @ scores + WEIGHT_OF_MODEL) / (len(scores) + WEIGHT_OF_MODEL)), 1.0)
