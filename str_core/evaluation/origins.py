"""Where a backtest cuts a series: the rows that each origin may see, and those that it must forecast."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError
from str_core.data.rows import Rows, When

FEWEST_TIMES = 3


class Split(NamedTuple):
    """Row numbers, in order of time."""

    origin: int
    """The last usable row of the history."""
    history: Ints
    ahead: Ints
    steps: Ints
    """How many steps after the origin each row of `ahead` lies."""


def splits(
    rows: Rows, usable: Bools, horizon: int, origins: int | Sequence[When], step: int | None
) -> list[Split]:
    """The earliest origin comes first. Rows that are not `usable` are neither origins nor scored.

    Distances are in steps of the cadence: a gap counts, and closed days and hours do not.
    """
    order = np.argsort(rows.time, kind="stable")
    # The running maximum keeps positions in order when a stray row lies outside the open hours.
    places = np.empty(len(rows))
    places[order] = np.maximum.accumulate(rows.open_steps[order])
    observed = order[usable[order]]
    observed = observed[np.diff(rows.time[observed], append=np.inf) > 0]
    if isinstance(origins, int):
        chosen = observed[_rolling(places[observed], horizon, origins, step)]
    else:
        chosen = observed[sorted({_last_up_to(when, rows.take(observed)) for when in origins})]
    found = []
    for origin in chosen:
        is_past = rows.time[order] <= rows.time[origin]
        steps = np.maximum(_whole(places[order] - places[origin]), 1)
        is_ahead = ~is_past & (steps <= horizon)
        found.append(Split(int(origin), order[is_past], order[is_ahead], steps[is_ahead]))
    return found


def _whole(steps: Floats) -> Ints:
    return np.floor(steps + 0.5).astype(np.int64)


def _rolling(places: Floats, horizon: int, count: int, step: int | None) -> list[int]:
    """Place origins backwards from the end. One with only a gap ahead of it is replaced by an earlier one."""
    has_target = np.flatnonzero(_whole(np.diff(places)) <= horizon)
    candidates = has_target[has_target >= FEWEST_TIMES - 1]
    if step is None:
        # The origins move closer together where the first would otherwise see under half of the rows.
        room = places[-1] - places[(len(places) - 1) // 2] - horizon if len(places) else 0
        step = int(np.clip(room // max(count - 1, 1), 1, horizon))
    chosen: list[int] = []
    while len(candidates) and len(chosen) < count:
        latest = places[chosen[-1]] - step if chosen else places[-1] - horizon
        candidates = candidates[places[candidates] < latest + 0.5]
        chosen += candidates[-1:].tolist()
    if len(chosen) < count:
        remedy = "Lower `origins`, `step` or `horizon`." if chosen else "Lower `horizon`, or give more rows."
        raise InputError(
            f"The series has {len(places):,} observed times, which leaves room for {len(chosen)} of the "
            f"{count} origins at a horizon of {horizon:,} and a step of {step:,}. {remedy}"
        )
    return chosen[::-1]


def _last_up_to(when: When, observed: Rows) -> int:
    if observed.clock.has_calendar and not isinstance(when, str):
        raise InputError(f'The origin {when:g} is a number, but time has dates. Write it like "2024-03-31".')
    seen = int(observed.between(None, when).sum())
    if not FEWEST_TIMES <= seen < len(observed):
        raise InputError(
            f"The origin {when} has {seen:,} observed times up to it and {len(observed) - seen:,} after it. "
            f"Choose one with at least {FEWEST_TIMES} up to it and 1 after it."
        )
    return seen - 1
