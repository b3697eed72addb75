"""Prints the figures of docs/totals.md: `python -m tests.measure.totals [STUDY...]`.

MinT is left out unless hierarchicalforecast is installed. Borrowing was chosen on `short_early`, and checked
on `short_late`.
"""

import sys
import time
import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd

from str_core import decompose_many
from str_core.dimensions.hierarchy import ALL, Hierarchy
from str_core.dimensions.reconciliation import reconcile
from tests.shared_data import shared_path

TOURISM_KEYS = ["State", "Region", "Purpose"]
TOURISM_TOTALS = [[], ["State"], ["Purpose"], ["State", "Region"], ["State", "Purpose"]]


def tourism():
    table = pd.read_csv(shared_path("data/tourism.csv"))
    quarters = pd.PeriodIndex(table["Quarter"].str.replace(" ", ""), freq="Q")
    return table[TOURISM_KEYS].assign(ds=quarters.to_timestamp(), y=table["Trips"])


def vehicles():
    table = pd.read_csv(shared_path("data/aus_vehicle_sales.csv"))
    return table[["Type"]].assign(ds=pd.to_datetime(table["Month"], format="%Y %b"), y=table["Count"])


def _mint(matrix, base, fits, method):
    from hierarchicalforecast.methods import MinTrace

    y = np.array([fit.observed for fit in fits.values()])
    fitted = y - np.array([fit.remainder for fit in fits.values()])
    return MinTrace(method).fit_predict(S=matrix, y_hat=base, y_insample=y, y_hat_insample=fitted)["mean"]


def _at_origin(table, keys, totals, seen, horizon):
    wide = table.pivot(index="ds", columns=keys, values="y")
    fits = decompose_many(table[table["ds"] < wide.index[seen]], keys, totals=totals)
    hierarchy = Hierarchy.of(keys, [key for key in fits if ALL not in key], totals)
    matrix = np.vstack([hierarchy.sums.toarray(), np.eye(len(hierarchy.parts))])
    parts = np.array([wide[key if len(key) > 1 else key[0]] for key in hierarchy.parts])
    y, ahead = (matrix @ parts[:, seen : seen + horizon]).ravel(), fits.forecast(horizon)
    alone = pd.concat([fit.forecast(horizon) for fit in fits.values()], ignore_index=True)
    found = {"alone": alone["forecast"], "reconciled": ahead["forecast"]}
    for method in ("mint_shrink", "wls_var") if find_spec("hierarchicalforecast") else ():
        found[method] = _mint(matrix, alone["forecast"].to_numpy().reshape(-1, horizon), fits, method).ravel()
    scores = (pd.DataFrame(found) - y[:, None]).abs()
    for name, own in (("cover alone", alone), ("cover", ahead)):
        scores[name] = 100 * ((own["forecast_lower"] <= y) & (y <= own["forecast_upper"]))
    gap = 0.0
    for column in (ahead["forecast"], fits.to_frame()["adjusted"]):
        cells = column.to_numpy().reshape(len(matrix), -1)
        gap = max(
            gap, np.abs(matrix @ cells[len(hierarchy.totals) :] - cells).max() / cells.max(), -cells.min()
        )
    levels = [" x ".join(np.array(keys)[row]) or "total" for row in (ahead[keys] != ALL).to_numpy()]
    return scores.assign(level=levels), gap


def _accuracy(name, table, keys, totals, origins, horizon):
    pooled = []
    for when, counts in origins.items():
        scores, gaps = zip(*(_at_origin(table, keys, totals, seen, horizon) for seen in counts), strict=True)
        print(f"{name}, {when}: mean absolute errors and coverage. Largest relative gap {max(gaps):.1g}")
        print(pd.concat(scores).groupby("level", sort=False).mean().round(2).to_string(), flush=True)
        pooled += scores
    print(
        f"{name}, all", pd.concat(pooled).groupby("level", sort=False).mean().round(2).to_string(), sep="\n"
    )


def accuracy():
    _accuracy(
        "vehicles", vehicles(), ["Type"], True, {"early": range(84, 205, 12), "late": range(216, 277, 3)}, 12
    )
    origins = {"early": [32, 40, 48, 56], "late": [60, 64, 68, 72]}
    _accuracy("tourism", tourism(), TOURISM_KEYS, TOURISM_TOTALS, origins, 8)


def _cut_short(table, keys, turn, seed, months):
    """Ten years, with a quarter of the parts cut to their last months. Errors are % of the mean."""
    random, times = np.random.default_rng(seed), np.sort(table["ds"].unique())
    end = random.integers(10 * turn, len(times) - turn)
    table = table[table["ds"].between(times[end - 10 * turn], times[end + turn - 1])]
    number = table.groupby(keys).ngroup()
    is_short = number.isin(random.permutation(number.max() + 1)[: max((number.max() + 1) // 4, 1)])
    is_past = table["ds"] < times[end]
    fits = decompose_many(
        table[is_past & (~is_short | (table["ds"] >= times[end - months * turn // 12]))], keys, totals=True
    )
    ahead = table[is_short & ~is_past].merge(fits.forecast(turn), on=[*keys, "ds"])
    usual = table.groupby(keys)["y"].mean()
    for key, rows in ahead.groupby(keys):
        y, alone = rows["y"].to_numpy(), fits[key].forecast(turn)
        yield {"months": months} | {
            name: 100 * score
            for which, own in (("alone", alone), ("with parents", rows))
            for name, score in (
                (which, np.abs(own["forecast"] - y).mean() / usual[key if len(key) > 1 else key[0]]),
                (f"cover {which}", ((own["forecast_lower"] <= y) & (y <= own["forecast_upper"])).mean()),
            )
        }


def _short(name, table, keys, turn, seeds):
    scores = pd.DataFrame(
        row
        for months in (6, 9, 12, 15, 18)
        for seed in seeds
        if months * turn >= 36
        for row in _cut_short(table, keys, turn, [seed, months], months)
    )
    print(
        f"{name}: {len(scores)} short parts", scores.groupby("months").mean().round(1).to_string(), sep="\n"
    )


def _short_parts(states, seeds):
    table = tourism()
    _short("tourism", table[table["State"].isin(states)], TOURISM_KEYS, 4, seeds[:3])
    _short("vehicles", vehicles(), ["Type"], 12, seeds)


def short_early():
    _short_parts(["New South Wales", "Queensland"], range(20))


def short_late():
    _short_parts(["Victoria", "South Australia", "Western Australia", "Tasmania"], range(20, 40))


def speed():
    random = np.random.default_rng(0)
    hierarchy = Hierarchy.of(
        "ab", dict.fromkeys(map(tuple, random.integers(4999, size=(100_200, 2)).tolist())), True
    )
    sizes = np.append(hierarchy.sums.sum(axis=1), np.ones(len(hierarchy.parts)))[:, None]
    variances = sizes * random.lognormal(0, 1, (len(sizes), 12))
    estimates, start = random.normal(2 * sizes, variances**0.5), time.perf_counter()
    reconcile(hierarchy, estimates, variances, 0 * variances, np.inf * variances)
    seconds = time.perf_counter() - start
    print(f"{len(hierarchy.parts):,} parts, {len(hierarchy.totals):,} totals, 12 times: {seconds:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ["accuracy", "short_early", "short_late", "speed"]:
        globals()[study]()
