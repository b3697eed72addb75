"""Which totals a table's keys give, and which series each of them sums."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from str_core.base.arrays import Sparse
from str_core.base.errors import InputError
from str_core.base.plain import suggestion

ALL = "(all)"
"""What a total has in the keys that it sums over."""
MOST_TOTALS = 10_000

Key: TypeAlias = tuple[Hashable, ...]
"""A series' value in each key column."""
Totals: TypeAlias = bool | Sequence[Sequence[Hashable]]
"""True for the grand total and that of each value of each key, or the lists of keys to keep apart."""


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """Keys may be nested or crossed. Only the combinations that some part has get a total.

    Attributes:
        parts: The series of the table.
        totals: The widest come first.
        sums: (totals, parts), with 1 where the total holds the part.
    """

    keys: tuple[Hashable, ...]
    parts: list[Key]
    totals: list[Key]
    sums: Sparse

    @classmethod
    def of(cls, keys: Sequence[Hashable], parts: Iterable[Key], totals: Totals) -> "Hierarchy":
        parts, numbers, rows = list(parts), dict[Key, int](), []
        if clash := next((part for part in parts if ALL in part), None):
            raise InputError(
                f"The key {keys[clash.index(ALL)]!r} has the value {ALL!r}, which marks a total. If those "
                "rows are totals already, leave them out. Otherwise rename the value."
            )
        for kept in levels(keys, totals):
            for part in parts:
                total = tuple(value if key in kept else ALL for key, value in zip(keys, part, strict=True))
                rows.append(numbers.setdefault(total, len(numbers)))
            if len(numbers) > MOST_TOTALS:
                raise InputError(
                    f"With those by {', '.join(map(repr, kept))} there are {len(numbers):,} totals, and the "
                    f"limit is {MOST_TOTALS:,}. List the keys to total by, as in [[], [{keys[0]!r}]]."
                )
        columns = np.arange(len(rows)) % max(len(parts), 1)
        sums = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(numbers), len(parts)))
        return cls(tuple(keys), parts, list(numbers), sums)

    @property
    def series(self) -> list[Key]:
        """The totals and then the parts, which is the order of all arrays that hold both."""
        return [*self.totals, *self.parts]

    def keys_of(self, total: int) -> list[Key]:
        """The keys of the parts in the total that has this number."""
        return [self.parts[part] for part in self.parts_of(total)]

    def parts_of(self, total: int) -> np.ndarray:
        """The numbers of the parts in the total that has this number."""
        return self.sums.indices[self.sums.indptr[total] : self.sums.indptr[total + 1]]


def levels(keys: Sequence[Hashable], totals: Totals) -> list[tuple[Hashable, ...]]:
    """For each kind of total, the keys that it keeps apart. Those with fewer come first."""
    if isinstance(totals, bool | np.bool_):
        totals = [[], *([key] for key in keys)] if totals else []
    if not isinstance(totals, list | tuple) or not all(isinstance(kept, list | tuple) for kept in totals):
        raise InputError(
            f"`totals` is true, false, or a list of lists of keys such as [[], {list(keys[:1])}], "
            f"not {totals!r}."
        )
    if unknown := [key for kept in totals for key in kept if key not in keys]:
        raise InputError(f"`totals` names {unknown[0]!r}, which is not a key. {suggestion(unknown[0], keys)}")
    found = dict.fromkeys(tuple(key for key in keys if key in kept) for kept in totals)
    # With every key kept apart, a total would be a part.
    return sorted((kept for kept in found if len(kept) < len(keys)), key=len)


def describe(keys: Sequence[Hashable], key: Key) -> str:
    """As in "country = DE, platform = android". It is empty for the grand total."""
    return ", ".join(f"{name} = {value}" for name, value in zip(keys, key, strict=True) if value != ALL)
