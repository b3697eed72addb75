"""Prints the figures of docs/robust.md and docs/interventions.md: `python -m tests.measure.robust`."""

import sys
import warnings

import numpy as np

from str_core import (
    Absolute,
    Bisquare,
    Huber,
    Lasso,
    LevelShift,
    Matched,
    Model,
    Seasonal,
    ShiftAndDecay,
    STRWarning,
    Trend,
    decompose,
)
from tests.core.planted import contaminated, planted

# The tests use seeds from 0.
FIRST_SEED = 5000


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def coverage():
    print("Share of the trend and of the season inside 95% intervals, monthly")
    for loss in (Bisquare(), Huber(), Absolute(), Absolute(l1_penalties="all"), Lasso()):
        criterion = None if isinstance(loss, Bisquare | Huber) else Matched()
        model = Model([Trend(), Seasonal("year", tt=0)], loss=loss, criterion=criterion)
        for correlation in (0.0, 0.6):
            inside = []
            for seed in seeds(40):
                series, truth = planted(seed, "monthly", correlation)
                table = model.fit(contaminated(series, seed)[0] if loss.is_robust else series).to_frame()
                inside.append(
                    [
                        truth[name].between(table[f"{column}_lower"], table[f"{column}_upper"]).mean()
                        for name, column in [("trend", "trend"), ("seasonal", "seasonal_year")]
                    ]
                )
            print(loss, correlation, np.mean(inside, axis=0).round(2), flush=True)


def recovery():
    print("Share of 95% intervals that hold the decay's size, its rate and the shift's size, monthly")
    truth, steps = np.array([10, 0.8, 4]), np.arange(144)
    effect = 10 * 0.8 ** np.abs(steps - 40) * (steps >= 40) + 4 * (steps >= 100)
    for correlation in (0.0, 0.6):
        inside = []
        for seed in seeds(150):
            series = planted(seed, "monthly", correlation)[0] + effect
            effects = [ShiftAndDecay(series.index[40]), LevelShift(series.index[100])]
            table = decompose(series, periods=["year"], effects=effects).coefficients()
            inside.append((table["lower"] <= truth) & (truth <= table["upper"]))
        print(correlation, np.mean(inside, axis=0).round(2), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", STRWarning)
    studies = {study.__name__: study for study in (coverage, recovery)}
    for name in sys.argv[1:] or studies:
        studies[name]()
