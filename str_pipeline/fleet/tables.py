"""Joins the tables of series that may have different components."""

import re
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from str_pipeline.reading.cells import TEXT

CYCLE_DAYS = {"day": 1, "week": 7, "month": 30, "quarter": 91, "year": 365}

Rank = tuple[bool, int]


def combined(tables: Mapping[str, pd.DataFrame], *, keyed: bool) -> pd.DataFrame:
    """One long table, with `unique_id` first if it is `keyed`. A series' missing components are empty."""
    # Empty tables would turn the columns' types to `object`.
    filled = [table for table in tables.values() if len(table)] or list(tables.values())[:1]
    frame = pd.concat(filled, ignore_index=True)[merged_order(list(table.columns) for table in filled)]
    if keyed:
        names = pd.Series(list(tables), dtype=TEXT).repeat([len(table) for table in tables.values()])
        frame.insert(0, "unique_id", names.array)
    return frame


def merged_order(layouts: Iterable[Sequence[str]]) -> list[str]:
    """Merge the series' orders of columns into one. Cycles come shortest first, and effects after them."""
    order: list[str] = []
    ranks: dict[str, Rank] = {}
    for layout in dict.fromkeys(map(tuple, layouts)):
        place = len(order)
        for name in reversed(layout):
            if name not in order:
                order.insert(place, name)
            place = order.index(name)
        # Only a calendar cycle's name shows its length. Others rank no lower than the one before them.
        reached: Rank = (False, 0)
        for name in filter(_is_term, layout):
            reached = ranks[name] = max(reached, ranks.get(name, _rank(name)))
    return _with_terms(order, sorted(filter(_is_term, order), key=ranks.__getitem__))


def calendar_cycles_last(layout: Sequence[str]) -> list[str]:
    """The same columns, with cycles that are given as a number or a duration before the calendar's."""
    return _with_terms(layout, sorted(filter(_is_term, layout), key=_rank))


def _with_terms(layout: Sequence[str], terms: Iterable[str]) -> list[str]:
    remaining = iter(terms)
    return [next(remaining) if _is_term(name) else name for name in layout]


def _is_term(name: str) -> bool:
    return name.startswith(("seasonal_", "effect_"))


def _rank(name: str) -> Rank:
    kind, _, term = re.sub("_(lower|upper)$", "", name).partition("_")
    return kind == "effect", CYCLE_DAYS.get(term, 0) if kind == "seasonal" else 0
