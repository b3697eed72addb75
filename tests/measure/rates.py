"""Measures fits and monitors of rates, for the figures in docs/rates.md.

Run `python -m tests.measure.rates`.
"""

import numpy as np
import pandas as pd

from str_core import Monitor, decompose
from tests.core.rates import RATE, coverage, shop, with_fall

SEEDS = range(1000, 1020)
SHOPS = {
    "5% of 4 to 3,000": {},
    "the same, with 15% extra noise": {"extra": 0.15},
    "2% of 4 to 3,000": {"rate": 0.02},
    "99.5% of 4 to 3,000": {"rate": 0.995},
    "5% of 2 to 20": {"quiet": 2, "busy": 20},
    "5% of 2,000 to 1,000,000, with 5% extra noise": {"quiet": 2000, "busy": 1e6, "extra": 0.05},
}
HISTORY, FITTED, NOON = 24 * 28, 24 * 42, 24 * 35 + 12


def measured(seed, options):
    table = shop(seed, 112, **options)
    fit, monitor = decompose(table[:FITTED], **RATE), Monitor(table[:HISTORY], **RATE)
    monitor.update(table[HISTORY:])
    later = table[FITTED : FITTED + 24 * 14]
    quiet, busy = coverage(fit.forecast(len(later)), later)
    fallen = with_fall(table[: NOON + 1], NOON, 1, 0.4)
    is_flagged = Monitor(fallen[:HISTORY], **RATE).update(fallen[HISTORY:])["is_anomaly"].iloc[-1]
    return len(monitor.events()), len(fit.anomalies()), quiet, busy, is_flagged


if __name__ == "__main__":
    means = {name: np.mean([measured(seed, one) for seed in SEEDS], axis=0) for name, one in SHOPS.items()}
    table = pd.DataFrame(means, ["live a year", "hindsight a year", "quiet", "busy", "fall flagged"]).T
    print((table * [365 / 84, 365 / 42, 1, 1, 1]).round(3).to_string())
