"""Prints the figures of docs/analysis.md: `python -m tests.measure.analysis [STUDY...]`."""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd

from str_core import SmoothCovariate, STRWarning, TemporaryChange, decompose
from tests.core.faults import FAULTY, RIGHT
from tests.core.planted import noise, planted
from tests.core.weather import comfort, demand
from tests.shared_data import shared_path

# The tests use seeds from 0.
FIRST_SEED = 7000


def report(name, trial, count):
    share = np.mean([trial(seed) for seed in range(FIRST_SEED, FIRST_SEED + count)])
    print(f"{name}: {share:.3f} of {count}", flush=True)


def diagnostics():
    for name, draw in RIGHT.items():
        report(f"flagged, {name}", lambda seed, draw=draw: draw(seed).diagnostics()["flagged"].any(), 100)
    for test, draw in FAULTY.items():
        report(f"found, {test}", lambda seed, t=test, d=draw: d(seed).diagnostics().loc[t, "flagged"], 30)


def _wandering(seed, shape, step, correlation):
    """A level that is a random walk, so that the future is as uncertain as the past shows."""
    rng, truth = np.random.default_rng([seed, 3]), planted(seed, shape)[1]
    level = 50 + step * rng.normal(size=len(truth)).cumsum()
    return level + truth["seasonal"] + noise(rng, len(truth), correlation)


def _counts(seed, mean):
    means = mean * np.exp((_wandering(seed, "daily", 0.1, 0) - 50) / 15)
    return pd.Series(np.random.default_rng(seed).poisson(means), means.index)


def totals():
    cases = {
        "12 months": (lambda seed: _wandering(seed, "monthly", 0.5, 0), 12, {}),
        "3 months, log": (
            lambda seed: np.exp(_wandering(seed, "monthly", 0.5, 0) / 10),
            3,
            {"transform": "log"},
        ),
        "28 days, autocorrelation 0.6": (lambda seed: _wandering(seed, "daily", 0.1, 0.6), 28, {}),
        "91 days, robust": (lambda seed: _wandering(seed, "years of days", 0.05, 0.3), 91, {"robust": True}),
        "28 days of counts": (lambda seed: _counts(seed, 8), 28, {"family": "poisson"}),
        "28 days of sparse counts": (lambda seed: _counts(seed, 1), 28, {}),
    }
    for name, (draw, horizon, options) in cases.items():

        def covers(seed, draw=draw, horizon=horizon, options=options):
            series = draw(seed)
            total = decompose(series[:-horizon], **options).forecast_total(horizon, paths=1000).iloc[0]
            return total["lower"] <= series[-horizon:].sum() <= total["upper"]

        report(f"total of {name}", covers, 200)


def effects():
    window = ("2015-06-01", "2015-06-14")
    for (name, inverse, options), trend in product(
        (
            ("additive", lambda y: y, {}),
            ("log", lambda y: np.exp(y / 10), {"transform": "log"}),
            ("growth", lambda y: np.exp(y / 10), {}),
        ),
        ("smooth", "wandering"),
    ):

        def covers(seed, inverse=inverse, options=options, trend=trend):
            without = (
                planted(seed, "daily", 0.5)[0] if trend == "smooth" else _wandering(seed, "daily", 0.1, 0.5)
            )
            series = inverse(without + 3 * without.index.isin(pd.date_range(*window)))
            fit = decompose(series, effects=[TemporaryChange(*window, name="promotion")], **options)
            total = fit.effect_total("promotion")
            return total["lower"] <= (series - inverse(without)).sum() <= total["upper"]

        report(f"promotion, {name}, {trend} trend", covers, 150)


def curves():
    for kept in (0.0, 0.6):

        def covers(seed, kept=kept):
            frame = demand(seed, kept)
            felt = frame["temperature"].ewm(alpha=1 - kept, adjust=False).mean()
            table = decompose(frame, covariates=[SmoothCovariate("temperature")]).curve("temperature", felt)
            truth = comfort(felt) - comfort(felt).mean()
            return np.mean((table["lower"] < truth) & (truth < table["upper"]))

        report(f"curve, keeping {kept} a day", covers, 100)


def countries():
    days = pd.date_range("2020-01-01", periods=1096)

    def names_one(seed):
        rng = np.random.default_rng(seed)
        series = pd.Series(noise(rng, 1096, 0.3 * (seed % 4)) + seed % 2 * rng.standard_t(3, 1096), days)
        return "holidays" in decompose(series, holidays="auto").effects

    report("a country for noise", names_one, 100)


def real_holidays():
    """On the daily series of the shared folder, with errors scaled by the mean weekly difference."""
    frame, found = pd.read_parquet(shared_path("real/forecast_series.parquet")).query("group == 'daily'"), []
    for name, rows in frame.groupby("unique_id", sort=False):
        series, horizon = rows.set_index("ds")["y"], int(rows["horizon"].iloc[0])
        past, actual = series[:-horizon], series[-horizon:].to_numpy()
        for holidays in ("none", "auto"):
            fit = decompose(past, holidays="auto" if holidays == "auto" else None)
            ahead, scale = fit.forecast(horizon), past.diff(7).abs().mean()
            lower, upper = ahead["forecast_lower"], ahead["forecast_upper"]
            outside = (lower - actual).clip(lower=0) + (actual - upper).clip(lower=0)
            scores = (ahead["forecast"] - actual).abs().mean(), (upper - lower + 40 * outside).mean()
            found.append((name.partition("@")[0], holidays, *np.divide(scores, scale)))
        print(name, [term.source for term in fit.terms if term.kind == "holidays"], flush=True)
    table = pd.DataFrame(found, columns=["series", "holidays", "error", "interval score"])
    print(table.pivot_table(index="series", columns="holidays").round(3).to_string())


def cycles():
    def finds_one(seed):
        values = np.random.default_rng(seed).normal(size=300)
        values = [values, noise(np.random.default_rng(seed), 300, 0.8), values.cumsum()][seed % 3]
        index = pd.date_range("2024", periods=300) if seed % 2 else None
        return decompose(pd.Series(values, index), periods="auto").seasonal.shape[1] > 0

    report("a cycle for noise", finds_one, 60)


def sktime():
    """All of sktime's checks. The tests run a part of them."""
    from sktime.utils.estimator_checks import check_estimator

    from str_core.sktime import STRForecaster, STRTransformer

    for estimator in (STRForecaster, STRTransformer):
        results = check_estimator(estimator, raise_exceptions=True, verbose=False)
        print(f"{estimator.__name__}: {len(results)} checks passed", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", STRWarning)
    studies = {
        study.__name__: study
        for study in (diagnostics, totals, effects, curves, countries, real_holidays, cycles, sktime)
    }
    for name in sys.argv[1:] or studies:
        studies[name]()
