"""The slices of a table: the sets of leaves that agree in some of their keys."""

from collections.abc import Hashable
from itertools import combinations
from math import comb, log
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Ints
from str_core.base.errors import InputError

MOST_KEYS = 12
MOST_LEAVES = 500_000
# This is every combination of up to eight keys, and those of up to three among twelve.
MOST_GROUPINGS = 300


class Grouping(NamedTuple):
    """The slices that one combination of keys gives."""

    keys: tuple[Hashable, ...]
    labels: Ints
    """Each leaf's slice, numbered from 0."""
    size: int
    price: float
    """The deviance that the best of so many slices gains by chance."""


class Slice(NamedTuple):
    grouping: Grouping
    members: Bools


def groupings(keys: pd.DataFrame) -> list[Grouping]:
    """Those of fewer keys come first. A key that adds nothing, such as a constant one, is left out."""
    if keys.shape[1] > MOST_KEYS or len(keys) > MOST_LEAVES:
        raise InputError(
            f"There are {len(keys):,} combinations of {keys.shape[1]} keys, and the limits are "
            f"{MOST_LEAVES:,} and {MOST_KEYS}. Leave out the keys that matter least."
        )
    codes = {name: pd.factorize(column, use_na_sentinel=False)[0] for name, column in keys.items()}
    found = {(): Grouping((), np.zeros(len(keys), dtype=np.int32), 1, 0.0)}
    for depth in range(1, len(codes) + 1):
        if sum(comb(len(codes), count + 1) for count in range(depth)) > MOST_GROUPINGS:
            break
        for names in combinations(codes, depth):
            wider = [found.get(fewer) for fewer in combinations(names, depth - 1)]
            if None in wider:
                continue
            labels, values = pd.factorize(found[names[:-1]].labels * np.int64(len(keys)) + codes[names[-1]])
            if all(one and one.size < len(values) for one in wider):
                price = 2 * log(len(values) * comb(len(codes), depth))
                found[names] = Grouping(names, labels.astype(np.int32), len(values), price)
    return list(found.values())[1:]
