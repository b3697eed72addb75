"""Measures the live monitor, for the figures in docs/monitoring.md.

Run `python -m tests.measure.monitor`, with the word clean or cost for only that part.
"""

import pickle
import sys
import time
import warnings

import numpy as np
import pandas as pd

from str_core import Monitor
from tests.core.monitoring.series import NOISES, hourly

SEEDS = 60


def replay(series, history):
    monitor = Monitor(series[:history])
    return monitor, monitor.update(series[history:])


def clean():
    for noise in NOISES:
        counts = [len(replay(hourly(seed, noise), 24 * 7)[0].events()) for seed in range(SEEDS)]
        print(f"hourly, {noise}: {np.mean(counts):.2f} events a series; {53 * 2 / 365:.2f} asked for")
    for step, rows, history, cycle in (("D", 465, 100, 7), ("MS", 180, 60, 12)):
        events = 0
        for seed in range(SEEDS):
            t, noise = np.arange(rows), np.random.default_rng(seed).standard_t(4, rows)
            values = 100 + t / 20 + 10 * np.sin(2 * np.pi * t / cycle) + noise
            events += len(
                replay(pd.Series(values, pd.date_range("2000", periods=rows, freq=step)), history)[0].events()
            )
        print(f"{step}, student: {events} events; {SEEDS * (rows - history) / 500:.1f} asked for")


def cost():
    series, year = hourly(days=3653), 24 * 365
    monitor = Monitor(series[: 24 * 56])
    for first, last in ((24 * 56, 2 * year), (2 * year + 200, 10 * year)):
        began = time.process_time()
        monitor.update(series[first:last])
        each = (time.process_time() - began) / (last - first)
        size, singles = len(pickle.dumps(monitor)), []
        for row in range(last, last + 200 * (last < 10 * year)):
            began = time.process_time()
            monitor.update(series[row : row + 1])
            singles.append(1000 * (time.process_time() - began))
        print(f"{last // year} years: {size:,} bytes; {each * 1e6:.0f} µs a row in bulk", flush=True)
        if singles:
            print(f"one row: median {np.median(singles):.1f} ms, mean {np.mean(singles):.1f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for measure in (clean, cost):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure()
