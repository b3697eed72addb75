"""Fits that are made only when they are asked for.

An open fit holds its factorisation and its matrices, some 3 to 5 kB for each row. Saved, it takes a thirtieth
of that. So the fits of a large table are kept as they would be saved.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from str_core.formats import saved_fits
from str_core.results.fit import Fit

Opened = TypeVar("Opened")

# The fits of a table with up to this many rows stay open, in about half a gigabyte.
MOST_OPEN_ROWS = 150_000


@dataclass(frozen=True)
class KeptFit:
    content: Fit | bytes
    keys: tuple[Hashable, ...]
    """The columns by which its rows seem to hold several series."""

    @classmethod
    def of(cls, fit: Fit, *, packed: bool) -> "KeptFit":
        return cls(saved_fits.encode(fit.fitted_model) if packed else fit, fit.state.sample.keys)

    def opened(self) -> Fit:
        return self.content if isinstance(self.content, Fit) else Fit.from_bytes(self.content, self.keys)

    def with_warnings(self, first: list[str]) -> "KeptFit":
        own = self.opened().fitted_model
        fit = Fit(own._replace(warnings=(*first, *own.warnings)))
        return KeptFit.of(fit, packed=isinstance(self.content, bytes))


Outcomes = Mapping[Any, KeptFit | str]
"""Each series' fit, or the reason why it has none."""


class OnDemand(Mapping[Any, Opened]):
    """What `read` takes from the fit of each series that has one. Only the last one asked for stays open."""

    def __init__(self, outcomes: Outcomes, read: Callable[[Fit], Opened]) -> None:
        self._kept = {name: kept for name, kept in outcomes.items() if isinstance(kept, KeptFit)}
        self._read, self._last = read, dict[Any, Opened]()

    def __getitem__(self, name: Any) -> Opened:
        if name not in (last := self._last):
            self._last = last = {name: self._read(self._kept[name].opened())}
        return last[name]

    def __contains__(self, name: object) -> bool:
        return name in self._kept

    def __iter__(self) -> Iterator[Any]:
        return iter(self._kept)

    def __len__(self) -> int:
        return len(self._kept)

    def __reduce__(self) -> tuple[Any, ...]:
        """A fitted state can only be copied as part of its `Fit`."""
        return OnDemand, (self._kept, self._read)
