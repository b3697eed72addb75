"""Prints the figures of docs/robust.md and docs/interventions.md: `python -m tests.core.measure_robust`."""

import sys
import warnings

import numpy as np
from scipy.signal import lfilter

from str_core import (
    Absolute,
    AutoModel,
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
from tests.core.planted import SHAPES, contaminated, error_of, noise, planted, squared_error

# The tests use seeds from 0.
FIRST_SEED = 5000


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def accuracy():
    from statsmodels.tsa.seasonal import MSTL

    print("RMSE over the default fit's on clean data: robust on clean; robust, default and MSTL on outliers")
    for shape, (_, _, periods) in SHAPES.items():
        for correlation in (0.0, 0.8):
            errors = []
            for seed in seeds(10):
                series, truth = planted(seed, shape, correlation)
                spoilt = contaminated(series, seed)[0]
                lengths = [round(period) for period in periods.values()]
                peer = MSTL(spoilt.to_numpy(), periods=lengths, stl_kwargs={"robust": True}).fit()
                runs = (series, False), (series, True), (spoilt, True), (spoilt, False)
                errors.append([error_of(decompose(data, robust=robust), truth) for data, robust in runs])
                errors[-1].append(squared_error(peer.trend, peer.seasonal, truth))
            default, *others = np.sqrt(np.mean(errors, axis=0))
            print(shape, correlation, np.round(others / default, 2), flush=True)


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
            table = decompose(series, effects=effects).coefficients()
            inside.append((table["lower"] <= truth) & (truth <= table["upper"]))
        print(correlation, np.mean(inside, axis=0).round(2), flush=True)


def detection():
    print("Share of series in which a shift is reported")
    step = np.arange(100) >= 40
    cases = {
        "independent": lambda seed, rng: noise(rng, 100),
        "AR 0.6": lambda seed, rng: noise(rng, 100, 0.6),
        "AR 0.9": lambda seed, rng: noise(rng, 100, 0.9),
        "random walk": lambda seed, rng: rng.normal(size=100).cumsum(),
        "monthly, AR 0.5, outliers": lambda seed, rng: contaminated(planted(seed, "monthly", 0.5)[0], seed)[
            0
        ],
        "AR 0.8, t(3) shocks": lambda seed, rng: lfilter([1], [1, -0.8], rng.standard_t(3, 200)),
        "shift of 2, independent": lambda seed, rng: noise(rng, 100) + 2 * step,
        "shift of 3, independent": lambda seed, rng: noise(rng, 100) + 3 * step,
        "shift of 4, AR 0.6": lambda seed, rng: noise(rng, 100, 0.6) + 4 * step,
    }
    for name, draw in cases.items():
        models = [
            AutoModel(detect_shifts=True).choose(draw(seed, np.random.default_rng(seed)))
            for seed in seeds(50 if name.startswith("shift") else 150)
        ]
        found = [any(isinstance(term, LevelShift) for term in model.terms) for model in models]
        print(name, np.mean(found).round(3), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", STRWarning)
    studies = {study.__name__: study for study in (accuracy, coverage, recovery, detection)}
    for name in sys.argv[1:] or studies:
        studies[name]()
