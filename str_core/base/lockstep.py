"""Fitting several series in lockstep, so that their small calculations share a batch axis.

A short series spends its time in the overhead of many NumPy calls, which costs the same for a hundred series
as for one. So the busiest functions are written for a batch, and marked `batched`. All other code deals with
one series, and calls them with that series' arrays. Under `in_lockstep` each series runs in a greenlet, which
waits at such a call until the others have come as far. The waiting calls are then stacked and run together.

A batched function must treat each series exactly as it would if that were alone, down to the rounding. It may
use elementwise operations, reductions along other axes than the first, and stacked `@` or `np.linalg` calls.
Code that calls one must not hold a lock or change global state meanwhile, as `warnings.catch_warnings` does.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import copy_context
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
from greenlet import getcurrent, greenlet

from str_core.base.arrays import Bools, Ints
from str_core.base.threads import single_threaded

# All the series of a batch are in memory at once, and a larger one would gain little.
MOST_SERIES, MOST_ROWS = 100, 12_000

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


class _Task(greenlet):
    waited = 0.0
    """The seconds for which it has stood still."""


def in_lockstep(
    function: Callable[[Item], Result], items: Sequence[Item], rows: Sequence[int]
) -> list[Result]:
    """Return `function(item)` for each series, which has this many `rows`. An exception ends them all."""
    results: list[Result] = []
    with single_threaded():
        for batch in _batches(items, rows):
            results += _run_together(function, batch) if len(batch) > 1 else [function(batch[0])]
    return results


def own_time() -> float:
    """As `time.monotonic`, but it stands still while this series waits for others."""
    return time.monotonic() - getattr(getcurrent(), "waited", 0.0)


def batched(function: Function) -> Function:
    """Let a function of a batch of series be called with one series.

    The function gets each array with one more axis in front, also inside named tuples, and returns its arrays
    alike. Calls are run together only if their arrays have the same shapes and all other arguments are equal.
    """

    @wraps(function)
    def for_one(*arguments: Any) -> Any:
        task = getcurrent()
        if not isinstance(task, _Task):
            return _answers(function, [arguments])[0]
        since = time.monotonic()
        answer = cast(greenlet, task.parent).switch(((function, _kind(arguments)), arguments))
        task.waited += time.monotonic() - since
        if isinstance(answer, Exception):
            raise answer
        return answer[0]

    return cast(Function, for_one)


def some(batch: Item, which: Bools | Ints) -> Item:
    """These series of an array, or of a named tuple of arrays."""
    if isinstance(batch, np.ndarray):
        return cast(Item, batch[which])
    return _rebuilt(batch, [some(part, which) for part in batch]) if isinstance(batch, tuple) else batch


def _batches(items: Sequence[Item], rows: Sequence[int]) -> Iterator[Sequence[Item]]:
    first = total = 0
    for place, count in enumerate(rows):
        if place > first and (total + count > MOST_ROWS or place - first == MOST_SERIES):
            yield items[first:place]
            first, total = place, 0
        total += count
    if len(items):
        yield items[first:]


def _run_together(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    tasks = [_Task(function) for _ in items]
    results: dict[_Task, Result] = {}
    waiting: dict[Hashable, dict[_Task, tuple[Any, ...]]] = defaultdict(dict)

    def resume(task: _Task, value: Any) -> None:
        outcome = task.switch(value)
        if task.dead:
            results[task] = outcome
        else:
            waiting[outcome[0]][task] = outcome[1]

    try:
        for task, item in zip(tasks, items, strict=True):
            task.gr_context = copy_context()
            resume(task, item)
        while waiting:
            # The smallest group goes first, so that series which have fallen behind can rejoin the others.
            kind = min(waiting, key=lambda kind: len(waiting[kind]))
            calls = waiting.pop(kind)
            for task, answer in zip(
                calls, _outcomes(cast(tuple, kind)[0], list(calls.values())), strict=True
            ):
                resume(task, answer)
    finally:
        for task in tasks:
            if task:
                task.throw()
    return [results[task] for task in tasks]


def _outcomes(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    """For each call, its exception or a list of its one result."""
    try:
        return [[answer] for answer in _answers(function, calls)]
    except Exception as error:
        # Only the series at fault may fail.
        return [error] if len(calls) == 1 else [_outcomes(function, [call])[0] for call in calls]


def _answers(function: Callable[..., Any], calls: list[tuple[Any, ...]]) -> Sequence[Any]:
    return _unstacked(function(*_stacked(calls)), len(calls))


def _kind(value: tuple[Any, ...]) -> Hashable:
    return tuple(
        [
            part.shape if type(part) is np.ndarray else _kind(part) if isinstance(part, tuple) else part
            for part in value
        ]
    )


def _stacked(values: Sequence[Any]) -> Any:
    first = values[0]
    if type(first) is np.ndarray:
        # The order in memory decides how sums are rounded, so it must not depend on the batch.
        return np.asarray(first[None] if len(values) == 1 else values, order="C")
    if isinstance(first, tuple):
        return _rebuilt(first, [_stacked(parts) for parts in zip(*values, strict=True)])
    return first


def _unstacked(batch: Any, count: int) -> Sequence[Any]:
    if isinstance(batch, np.ndarray):
        return [batch[place, ...] for place in range(count)] if batch.ndim == 1 else list(batch)
    if isinstance(batch, tuple) and batch:
        return [
            _rebuilt(batch, parts) for parts in zip(*(_unstacked(part, count) for part in batch), strict=True)
        ]
    return [batch] * count


def _rebuilt(like: Any, parts: Sequence[Any]) -> Any:
    return tuple.__new__(type(like), parts)
