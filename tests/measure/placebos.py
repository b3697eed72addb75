"""Prints the placebo figures of docs/interventions.md: `python -m tests.measure.placebos [MODEL ...]`.

Each fit has six windows, one at a random place in each sixth of the series. A placebo leaves the values
as they are. A planted effect takes a quarter off them.
"""

import argparse
import warnings
from dataclasses import replace
from itertools import cycle, islice

import numpy as np
import pandas as pd

from str_core import (
    AR,
    Absolute,
    AutoModel,
    Lasso,
    Model,
    Quantile,
    Seasonal,
    STRWarning,
    TemporaryChange,
    Trend,
)
from tests.shared_data import shared_path

WINDOWS, KEPT_SHARE = 6, 0.75
WINDOW_ROWS = {"daily": 7, "weekly": 4, "monthly": 3}
CONVEX = {"absolute": Absolute(), "quantile": Quantile(0.9), "lasso": Lasso()}
# The options of the automatic model, and what is then changed in the model that it chooses.
MODELS = {
    "squared": ({}, {}),
    "bisquare": ({"robust": True}, {}),
    "huber": ({}, {"loss": "huber"}),
    **{name: ({}, {"loss": loss}) for name, loss in CONVEX.items()},
    **{f"{name}-ar": ({}, {"loss": loss, "remainder": AR()}) for name, loss in CONVEX.items()},
    **{name: ({"family": name}, {}) for name in ("poisson", "negative_binomial")},
    **{f"{name}-robust": ({"family": name, "robust": True}, {}) for name in ("poisson", "negative_binomial")},
}


def real_series(others=False):
    """Series of counts for each cadence. The `others` played no part in the choice of methods."""
    long = pd.read_parquet(shared_path("real/forecast_series.parquet"))
    table = long.set_index(["unique_id", "ds"])["y"].sort_index().round()
    lengths = long.query("group == 'monthly'").groupby("unique_id").size()
    monthly = np.random.default_rng(0).permutation(lengths.index[lengths >= 100][int(others) :: 2])
    names = {
        "daily": (
            ["views-manning", "bikes-casual", "births-2000s"],
            ["bikes-registered", "walkers-2017", "load-AEP"],
        ),
        "weekly": (
            ["views-manning", "walkers-2017", "load-AEP"],
            ["births-2000s", "bikes-casual", "bikes-registered"],
        ),
    }
    return {
        "daily": [table[f"{name}@0"][-730:] for name in names["daily"][others]],
        "weekly": [table[f"{name}@0"].resample("W").sum()[1:-1] for name in names["weekly"][others]],
        "monthly": [table[name][-144:] for name in monthly],
    }


def misses(series, rows, name, random, planted=False, plain=False):
    """For each window of one fit, whether its 95% interval misses the true effect."""
    options, changes = MODELS[name]
    edges = np.linspace(2 * rows, len(series) - rows, WINDOWS + 1).astype(int)
    starts, values, truth = (
        random.integers(edges[:-1], edges[1:] - 2 * rows),
        series.copy(),
        np.zeros(WINDOWS),
    )
    for place, start in enumerate(starts if planted else ()):
        window = values.iloc[start : start + rows]
        if "family" in options:
            truth[place], lowered = np.log(KEPT_SHARE), random.binomial(window.astype(int), KEPT_SHARE)
        else:
            truth[place] = -(1 - KEPT_SHARE) * window.min()
            lowered = window + truth[place]
        values.iloc[start : start + rows] = lowered
    effects = [TemporaryChange(*series.index[[start, start + rows - 1]]) for start in starts]
    model = AutoModel(effects=effects, **options)
    if plain:
        season = Seasonal("week" if rows == WINDOW_ROWS["daily"] else "year", knots=1)
        loss = "bisquare" if "robust" in options else "squared"
        model = replace(Model([Trend(), season, *effects], family=model.family, loss=loss), **changes)
    elif changes:
        model = replace(model.choose(values), **changes)
    fit = model.fit(values)
    table = fit.coefficients().loc[[effect.label for effect in effects]]
    return ((table["lower"] > truth) | (table["upper"] < truth)).to_numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--fits", type=int, default=12, help="for each cadence, and twice that for months")
    parser.add_argument("--planted", action="store_true")
    parser.add_argument("--plain", action="store_true", help="fit only a Trend and a fixed season")
    parser.add_argument("--others", action="store_true", help="use the second set of series")
    given = parser.parse_args()
    warnings.simplefilter("ignore", STRWarning)
    groups = real_series(given.others)
    for name in given.models:
        random = np.random.default_rng([given.others, given.planted])
        for cadence, rows in WINDOW_ROWS.items():
            series = islice(cycle(groups[cadence]), given.fits * (2 if cadence == "monthly" else 1))
            found = np.array([misses(one, rows, name, random, given.planted, given.plain) for one in series])
            print(f"{name}, {cadence}: {found.sum()} of {found.size} miss, {found.mean():.1%}", flush=True)
