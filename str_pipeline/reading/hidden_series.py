"""Finds unused columns that tell apart rows with the same stamp, and so may be a key or a finer time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells, fold
from str_pipeline.reading.columns import Roles, column_kind, names_a_key
from str_pipeline.reading.notes import Notes, as_options, listed, quoted
from str_pipeline.reading.time_parts import counts_through, label_parts
from str_pipeline.reading.vocabulary import ROW_NUMBER_NAMES, Kind, part_of_time

_MOST_KEYS = 5
# A column forms a full panel if the average stamp has at least this share of its labels.
_FULL = 0.8
# A share of the repeated rows that is too small to count as evidence.
_FEW = 0.1


class _Split(NamedTuple):
    """Groups of rows, divided further by the labels in a column."""

    is_full: bool  # Nearly every group had nearly every label.
    gained: int  # How many more groups there are.
    groups: np.ndarray


def _split(groups: np.ndarray, labels: pd.Series | np.ndarray) -> _Split:
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    before, (finer, found) = groups.max() + 1, pd.factorize(groups * len(distinct) + codes)
    return _Split(len(found) >= _FULL * before * len(distinct), len(found) - before, finer)


def other_differences(long: pd.DataFrame, groups: np.ndarray, cells: Cells, roles: Roles) -> str:
    """A sentence on the unused columns in which the rows of a group differ, in case one is a key."""
    shared = np.bincount(groups)[groups] > 1
    rows, groups = long["row"].to_numpy()[shared], pd.factorize(groups[shared])[0]
    names = [name for name in _unused(cells, roles) if _split(groups, cells.frame[name].take(rows)).gained]
    return f" Those rows differ in {listed(names, 5)}, which the analysis does not use." if names else ""


def refuse_hidden_series(long: pd.DataFrame, groups: np.ndarray, cells: Cells, roles: Roles) -> None:
    """Raise an error if rows that share a series and a stamp seem to belong to several series.

    `groups` numbers the combinations of series and stamp from 0.
    """
    repeats = len(long) - groups.max(initial=-1) - 1
    if repeats < min(5, max(2, len(long) / 5)):
        return
    kinds = {name: column_kind(cells.frame[name]) for name in _unused(cells, roles)}
    labels = _labels(long["row"].to_numpy(), int(np.bincount(groups).max()), cells, kinds)
    if "y" in long and long["y"].nunique() > 1:
        conflicts = _split(groups, long["y"]).gained
        if not conflicts:
            return
        if conflicts < _FEW * repeats:  # These are copies with a few slips, or series that are mostly 0.
            labels = {name: codes for name, codes in labels.items() if _split(groups, codes).is_full}
    if chosen := _telling_columns(groups, labels, kinds):
        raise InputError(_advice(sorted(chosen, key=list(kinds).index), repeats, cells, roles, kinds))


def warn_of_blocks(time: np.ndarray, series: np.ndarray, cells: Cells, roles: Roles, notes: Notes) -> None:
    """Warn if the time starts again just where an unused column changes, as in series that share no stamp.

    `time` and `series` have a number for each row of the `cells`.
    """
    steps = np.sign(np.diff(time))
    goes_on = np.diff(series) == 0
    restarts = goes_on & (steps == (-1 if steps.sum() >= 0 else 1))
    if not 0 < restarts.sum() < len(time) / 5:
        return
    first, second = np.split(time, np.flatnonzero(restarts)[:2] + 1)[:2]
    if min(first.max(), second.max()) <= max(first.min(), second.min()):
        return
    for name in _unused(cells, roles):
        changes = np.diff(pd.factorize(cells.frame[name])[0]) != 0
        if np.array_equal(changes & goes_on, restarts):
            notes.warn(
                f"The time starts again wherever {quoted(name)} changes, but the rows were read as one "
                f"series. If they are several, give {as_options('id', [*roles.keys, name])}"
            )
            return


def _unused(cells: Cells, roles: Roles) -> list[str]:
    used = {*roles.time, *roles.values, *roles.keys, *roles.extras.values()}
    return [name for name in cells.frame if name not in used and fold(name) not in ROW_NUMBER_NAMES][:100]


def _labels(rows: np.ndarray, deepest: int, cells: Cells, kinds: dict[str, Kind]) -> dict[str, np.ndarray]:
    """The codes of the columns that could be keys, at the given rows.

    A measurement or a receipt number also tells rows apart, but it has many more distinct values than a key.
    `deepest` is the largest number of rows that share a stamp.
    """
    labels = {}
    for name, kind in kinds.items():
        codes, distinct = pd.factorize(cells.frame[name], use_na_sentinel=False)
        most = len(codes) / 2 if kind is Kind.TEXT else min(len(codes) / 2, 2 * deepest)
        if 1 < len(distinct) <= max(most, deepest):
            labels[name] = codes[rows]
    return labels


def _telling_columns(groups: np.ndarray, labels: dict[str, np.ndarray], kinds: dict[str, Kind]) -> list[str]:
    """Choose columns one by one, each for how well it divides the groups that the earlier ones left.

    A key need not account for every repeat, since stamps can also repeat within each series.
    """
    chosen: list[str] = []
    repeats = len(groups) - groups.max() - 1
    while (left := len(groups) - groups.max() - 1) > _FEW * repeats and len(chosen) < _MOST_KEYS:
        crowded = int((np.bincount(groups) > 1).sum())
        telling = {}
        for name, codes in labels.items():
            split = _split(groups, codes)
            is_label = kinds[name] is Kind.TEXT or names_a_key(name)
            needed = (1 - _FEW) * left if chosen else _FEW * crowded if is_label else left / 2
            if split.gained > 1 and (
                split.gained >= needed or (split.is_full and 2 * split.gained >= crowded)
            ):
                telling[name] = split
        if not telling:
            break
        best = max(telling, key=lambda n: (telling[n].is_full, telling[n].gained, kinds[n] is Kind.TEXT))
        chosen.append(best)
        groups = telling[best].groups
    return chosen


def _advice(chosen: Sequence[str], repeats: int, cells: Cells, roles: Roles, kinds: dict[str, Kind]) -> str:
    def continues_time(*names: str) -> bool:
        parts = label_parts([cells.frame[column] for column in (*roles.time, *names)])
        return parts is not None and counts_through(parts)

    clocks = [
        name for name in chosen if kinds[name] in (Kind.CLOCK, Kind.DATE) or part_of_time(name) == "hour"
    ]
    clocks = list(chosen) if len(chosen) > 1 and continues_time(*chosen) else clocks
    keys = [name for name in chosen if name not in clocks]
    finer = [name for name in clocks if kinds[name] is Kind.DATE] or [*roles.time, *clocks]
    remedy = " ".join(
        [as_options("time", finer)] * bool(clocks) + [as_options("id", [*roles.keys, *keys])] * bool(keys)
    )
    # Numbers from 1 to 12 may be shops or months, so both remedies are offered.
    if part := next(filter(continues_time, keys), None):
        others = as_options("id", [*roles.keys, *(key for key in keys if key != part)])
        timed = f"{as_options('time', [*roles.time, part])} {others}".strip()
        remedy = f"{timed} if {listed([part])} is a part of the time, or else {remedy}"
    return (
        f"The table seems to {'hold several series' if keys and not part else 'have a finer time'}: "
        f"{repeats:,} rows repeat a time, and differ in {listed(chosen)}. Give {remedy}; "
        "or combine them with --repeats sum or --repeats mean."
    )
