"""Measures the live monitor, for the figures in docs/monitoring.md.

Run `python -m tests.core.measure_monitor`, with any of the words clean, planted and cost.
"""

import pickle
import sys
import time
import warnings

import numpy as np
import pandas as pd

from str_core import Monitor
from tests.core.monitoring.series import NOISES, hourly
from tests.shared_data import shared_path

SEEDS = 60
# file, time, value, the latest rows to take, of which the history, and the rows of an incident
REAL = [
    ("AEP_hourly", "Datetime", "AEP_MW", 24 * 112, 24 * 28, 6),
    ("vic_elec", "Time", "Demand", 48 * 84, 48 * 28, 12),
    ("bank_calls", "DateTime", "Calls", 169 * 50, 169 * 20, 24),
    ("bike_day", "dteday", "cnt", 731, 200, 3),
    ("example_retail_sales", "ds", "y", 293, 72, 2),
]
FACTORS = {"outage": 0.0, "drop of 30%": 0.7, "spike of 100%": 2.0}
INCIDENTS = 8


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


def planted():
    for name, when, value, rows, history, length in REAL:
        table = pd.read_csv(shared_path(f"data/{name}.csv"), parse_dates=[when])
        series = table.groupby(when)[value].mean()[-rows:].astype(float)
        if name == "vic_elec":
            series = series.tz_convert("Australia/Melbourne")
        spacing, cells = (rows - history) // INCIDENTS, []
        starts = spacing * np.arange(INCIDENTS) + np.random.default_rng(0).integers(
            spacing // 2, size=INCIDENTS
        )
        for kind, factor in FACTORS.items():
            span, changed = 1 if factor > 1 else length, series.copy()
            for start in history + starts:
                changed.iloc[start : start + span] *= factor
            flags = replay(changed, history)[1]["is_anomaly"].to_numpy()
            delays = [
                flags[start : start + span].argmax() for start in starts if flags[start : start + span].any()
            ]
            cells.append(f"{kind}: {len(delays)} of {INCIDENTS}, delay {np.mean(delays or [np.nan]):.1f}")
        others = replay(series, history)[0].events().query("kind != 'missing'")
        print(name, *cells, f"events with nothing planted: {len(others)}", sep="; ", flush=True)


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
    for measure in (clean, planted, cost):
        if measure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            measure()
