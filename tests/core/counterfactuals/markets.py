"""Made-up daily sales that share a wandering demand with their controls, and get a known lift."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

HISTORY, DAYS, LIFT = 120, 14, 5.0
TIMES = pd.date_range("2023-02-01", periods=HISTORY + DAYS)
START = "2023-06-01"
DURING = TIMES >= START
KINDS = (
    "none",
    "good",
    "useless",
    "good among useless",
    "collinear",
    "own trend and season",
    "more than rows",
)


def market(seed=0, kind="good"):
    """The arguments of `impact`: the sales, the start, the end and the controls."""
    random, steps = np.random.default_rng(seed), np.arange(len(TIMES))
    demand = lfilter([1], [1, -0.9], random.normal(0, 3, len(steps)))
    sales = random.normal(100 + 5 * np.sin(2 * np.pi * steps / 7) + demand) + LIFT * DURING
    good = random.normal(50 + demand, 0.5)
    useless = list(50 + random.normal(size=(150, len(steps))).cumsum(axis=1))
    controls = {
        "none": [],
        "good": [good],
        "useless": useless[:30],
        "good among useless": [good, *useless[:30]],
        "collinear": [random.normal(50 + demand, 1.5) for _ in range(10)],
        "own trend and season": [good + 0.8 * steps + 40 * (steps % 7 == 3)],
        "more than rows": [good, *useless],
    }[kind]
    named = pd.DataFrame({f"shop {place}": one for place, one in enumerate(controls)}, TIMES)
    return pd.Series(sales, TIMES, name="sales"), START, None, named
