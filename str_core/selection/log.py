"""What the searches of one fit share: a count of their evaluations, and where the last one ended.

A fit often searches the same terms several times: on another scale, without some outliers, or with a peak
added. The best λs hardly move between those, so each search sets out from the one before.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

from str_core.base.memory import Memo

Progress: TypeAlias = Callable[[int, float], None]
"""Called with the number of evaluations so far and the criterion's latest value."""


class SearchLog:
    def __init__(self, progress: Progress | None = None) -> None:
        self._progress, self._count = progress, 0
        self._optima: dict[Hashable, dict[str, float]] = {}
        self.memo = Memo()
        self.last_search: WeakValueDictionary[Hashable, Any] = WeakValueDictionary()
        """A search refers to its log. A strong reference back would keep its factors in memory."""
        self._occasions: set[Hashable] = set()
        self.has_fleeting_remainder = False
        """Whether a search has found that the remainder is far from persistent."""
        self.has_shocks = False
        """Whether the last search for shocks found any."""

    def count(self, value: float) -> None:
        """Report one more evaluation of a criterion."""
        self._count += 1
        if self._progress is not None:
            self._progress(self._count, value)

    def is_first(self, occasion: Hashable) -> bool:
        """True only the first time that it is asked about an occasion."""
        is_new = occasion not in self._occasions
        self._occasions.add(occasion)
        return is_new

    def optimum(self, subject: Hashable) -> Mapping[str, float]:
        """The parameters by name, as earlier searches of this subject left them. At first there are none."""
        return self._optima.get(subject, {})

    def keep(self, subject: Hashable, parameters: Mapping[str, float]) -> None:
        self._optima[subject] = {**self.optimum(subject), **parameters}

    def forget_optima(self) -> None:
        """Make the next searches set out as if they were the first."""
        self._optima, self._occasions = {}, set()

    def forget(self, subject: Hashable) -> None:
        self._optima.pop(subject, None)
