"""Prints the figures of docs/causes.md: `python -m tests.measure.causes [planted] [real] [speed]`."""

import json
import sys
import time

import numpy as np
import pandas as pd

from str_core import explain
from tests.core.causes.tables import crossed, drawn, holds, long
from tests.shared_data import FOLDER

# The tests use seeds from 0, and the method's constants were chosen on seeds from 1000.
SEEDS = range(13_000, 13_350)


def f1(pairs):
    """Of pairs of the slices that were named and the true ones. Only an exact match counts."""
    pairs = list(pairs)
    right = sum(one in truth for found, truth in pairs for one in found)
    return 2 * right / sum(len(found) + len(truth) for found, truth in pairs)


def on_drawn(seeds, count, even=1.0):
    for seed in seeds:
        table, keys, start, truth = drawn(seed, count, even)
        yield explain(table, start, table["ds"].max(), id=keys)["slice"].tolist(), truth


def on_incidents(path):
    for _, rows in pd.read_parquet(path).groupby("case"):
        keys = rows.columns[rows.notna().any()].drop(["case", "cause", "ds", "stalled", "viewers"])
        found = explain(rows, rows["ds"].max(), id=keys, value="stalled", per="viewers")
        yield found["slice"].tolist(), json.loads(rows["cause"].iloc[0])


def planted():
    for count in (1, 2):
        print(f"F1 with {count} planted: {f1(on_drawn(SEEDS, count)):.3f}")
    for even in (1.0, 0.85, 0.5):
        named = np.mean([bool(found) for found, _ in on_drawn(SEEDS, 0, even)])
        print(f"Tables with a slice named, when all leaves change by the factor {even}: {named:.1%}")


def real():
    pairs = list(on_incidents(FOLDER / "causes/cases.parquet"))
    print(f"F1 on real incidents: {f1(pairs):.3f}; by halves {f1(pairs[::2]):.3f} and {f1(pairs[1::2]):.3f}")


def speed():
    random, keys, times = np.random.default_rng(0), crossed([10] * 5), pd.date_range("2024-01-01", periods=15)
    visits = random.poisson(random.lognormal(6, 1, len(keys)), (len(times), len(keys)))
    rates = np.full(visits.shape, 0.1)
    rates[-1, holds(keys, {"a": "a3", "c": "c7"}) | holds(keys, {"b": "b1", "e": "e5"})] /= 2
    table = long(keys, times, y=random.binomial(visits, rates), visits=visits)
    for per in (None, "visits"):
        began, used = time.perf_counter(), time.process_time()
        found = explain(table, times[-1], id=list(keys), per=per)["slice"].tolist()
        spent = f"{time.perf_counter() - began:.1f} s ({time.process_time() - used:.1f} s of processor)"
        print(f"{len(keys):,} leaves, {len(table):,} rows, per={per}: {spent}, {found}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["planted", "real", "speed"]:
        {"planted": planted, "real": real, "speed": speed}[name]()
