"""What stays in memory from one fit to the next."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

# Longer series gain little from sharing their set-up, and it would stay in memory.
MOST_SHARED_ROWS = 3000
# Just under the largest block that glibc's thresholds adapt to.
BLOCK_BYTES = 30_000_000

T = TypeVar("T")


class Memo:
    """Results that several copies of an object have in common."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._results:
            # If two threads compute it, both get the first. Callers know shared work by its identity.
            self._results.setdefault(key, compute())
        return self._results[key]

    def latest(self, topic: Hashable, key: object, compute: Callable[[], T]) -> T:
        """Compute once while the `key` stays the same. A topic keeps only one result."""
        if (kept := self._results.get(topic)) is None or kept[0] != key:
            # The old result may be large, so it goes first.
            self._results[topic] = kept = None
            self._results[topic] = kept = key, compute()
        return kept[1]


@functools.cache
def keep_freed_memory() -> None:
    """Allocate and free one large block, without touching it.

    glibc returns free memory once it exceeds twice the largest block freed so far. Each step of a search
    would then have its pages mapped anew, which takes up to a quarter of the time in a fresh process.
    """
    np.empty(BLOCK_BYTES, dtype=np.uint8)
