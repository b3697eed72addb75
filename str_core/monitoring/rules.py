"""What operators know beside the learnt range: fixed limits, and departures that are planned."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.clock import Clock
from str_core.data.rows import When, as_when
from str_core.monitoring.settings import DIRECTIONS, is_number, require_span


class Rule(NamedTuple):
    """The series must not stay beyond `limit` for `duration`. `side` is 1 for above, and -1 for below."""

    side: int
    limit: float
    duration: float | str


class Planned(NamedTuple):
    start: When
    end: When
    direction: str


class RuleBound(NamedTuple):
    """One rule at some rows."""

    side: int
    bound: Floats
    """The limit where a row beyond it would complete the duration, and otherwise an infinite one."""
    since: Floats
    """The step at which that duration began."""


def as_rules(given: Iterable[Mapping[str, Any]]) -> tuple[Rule, ...]:
    rules = []
    for rule in _mappings(given, "rules", ("below", "above", "for"), '{"below": 1, "for": "2h"}'):
        limits = {name: rule[name] for name in ("below", "above") if rule.get(name) is not None}
        if not limits or not all(map(is_number, limits.values())):
            raise InputError(f"The rule {dict(rule)!r} needs a number as `below` or `above`.")
        if limits.get("below", -np.inf) > limits.get("above", np.inf):
            raise InputError(f"Every value breaks the rule {dict(rule)!r}. Swap `below` and `above`.")
        require_span(duration := 1 if rule.get("for") is None else rule["for"], "A rule's `for`")
        duration = duration if isinstance(duration, str) else float(duration)
        rules += [Rule(1 if name == "above" else -1, float(at), duration) for name, at in limits.items()]
    return tuple(rules)


def as_planned(given: Iterable[Mapping[str, Any]]) -> tuple[Planned, ...]:
    windows, example = [], '{"start": "2026-11-27", "end": "2026-11-30", "direction": "up"}'
    for window in _mappings(given, "planned", Planned._fields, example):
        if (direction := window.get("direction") or "both") not in DIRECTIONS:
            raise InputError(f'A planned direction is {direction!r}. Choose "both", "up" or "down".')
        start, end = (as_when(window.get(n), f"A planned {n}", end=n == "end") for n in ("start", "end"))
        windows.append(Planned(start, end, direction))
    return tuple(windows)


def _mappings(given: Any, option: str, keys: Sequence[str], example: str) -> list[Mapping[str, Any]]:
    items: list[Any] = list(given) if isinstance(given, list | tuple) else [None]
    if not all(isinstance(item, Mapping) for item in items):
        raise InputError(f"`{option}` is {given!r}. Give a list like [{example}].")
    for name in (name for item in items for name in item if name not in keys):
        raise InputError(f"`{option}` has no key {name!r}. {suggestion(str(name), keys)}")
    return items


def bound_of(rule: Rule, values: Floats, steps: Floats, count: int, clock: Clock) -> RuleBound:
    """The rule at the last `count` of these rows. Rows without a value neither break it nor end a breach."""
    earlier = max(np.ceil(clock.duration(rule.duration, "A rule's `for`") - 1e-6) - 1, 0)
    is_known, latest = ~np.isnan(values), steps[-count:]
    known, is_broken = steps[is_known], rule.side * (values[is_known] - rule.limit) > 0
    # For each number of known rows, where the breach began that is under way after them.
    began = np.append(-1, np.maximum.accumulate(np.where(is_broken, -1, np.arange(len(known))))) + 1
    before = np.searchsorted(known, latest - 0.25)
    since = np.where(began[before] < before, np.append(known, np.inf)[began[before]], latest)
    is_due = latest - since + 0.25 >= earlier
    return RuleBound(rule.side, np.where(is_due, rule.limit, rule.side * np.inf), since)
