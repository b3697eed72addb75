"""Seeded long tables with planted causes."""

import numpy as np
import pandas as pd

SHAPES = [(4, 2), (50,), (5, 4, 3), (8, 6, 4), (6, 5, 4, 3), (12, 10, 8), (5, 5, 4, 3, 3)]


def crossed(shape):
    values = {
        key: [f"{key}{number}" for number in range(size)] for key, size in zip("abcde", shape, strict=False)
    }
    return pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)


def holds(keys, chosen):
    return (keys[list(chosen)] == pd.Series(chosen)).all(axis=1).to_numpy()


def long(keys, times, **columns):
    """Each column is given as (times, leaves)."""
    table = keys.iloc[np.tile(np.arange(len(keys)), len(times))].reset_index(drop=True)
    return table.assign(
        ds=times.repeat(len(keys)), **{name: np.ravel(cells) for name, cells in columns.items()}
    )


def drawn(seed, count, even=1.0):
    """A table of sums, its keys, the start of its window and the `count` slices that change there."""
    random = np.random.default_rng(seed)
    keys = crossed(SHAPES[seed % len(SHAPES)])
    sizes = random.choice([30, 300, 10_000]) * random.lognormal(0, random.choice([0.3, 1.0]), len(keys))
    for _, column in keys.items():
        sizes *= random.lognormal(0, 0.4, column.nunique())[pd.factorize(column)[0]]
    history, window = random.choice([1, 4, 10, 28, 60]), random.choice([1, 1, 3])
    times = pd.date_range("2024-01-01", periods=history + window)
    weekly = (
        1 + (history > 7) * random.uniform(0, 0.4, len(keys)) * (times.day_of_week.to_numpy() > 4)[:, None]
    )
    means = sizes * weekly * (1 + random.normal(0, 0.002, len(keys)) * np.arange(len(times))[:, None])
    means[history:] *= even

    planted, taken, is_rise = [], np.zeros(len(keys), dtype=bool), random.random() < 0.4
    while len(planted) < count:
        depth = random.integers(1, min(keys.shape[1], 3) + 1)
        chosen = keys.iloc[random.integers(len(keys))][random.permutation(keys.columns)[:depth]].to_dict()
        members = holds(keys, chosen)
        # Two slices may cross, but one may not lie in the other, and most leaves stay as they were.
        if (members & taken).sum() < max(min(members.sum(), taken.sum()), 1) and (
            members | taken
        ).mean() <= 0.75:
            means[history:, members] *= random.uniform(1.6, 3) if is_rise else random.uniform(0.1, 0.6)
            planted, taken = [*planted, chosen], taken | members
    values = random.poisson(means * random.lognormal(0, random.choice([0, 0.02, 0.05, 0.1]), means.shape))
    return long(keys, times, y=values * random.choice([1, 1, 0.37])), list(keys), times[history], planted
