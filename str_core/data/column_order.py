"""The order of the columns in a table of several series, which may have different components."""

import re
from collections.abc import Iterable

KINDS = ("seasonal", "effect", "level")
CYCLE_DAYS = {"day": 1, "week": 7, "month": 30, "quarter": 91, "year": 365}


def merged_order(layouts: Iterable[Iterable[str]]) -> list[str]:
    """Merge the series' orders of columns into one, which does not depend on the order of the series.

    Each series' own order is kept. Where those leave a choice or disagree, `_rank` decides.
    """
    order: list[str] = []
    waiting = set(map(tuple, layouts)) - {()}
    while len(waiting) > 1:
        firsts = {layout[0] for layout in waiting}
        free = firsts.difference(*(layout[1:] for layout in waiting))
        order.append(chosen := min(free or firsts, key=_rank))
        waiting = {tuple(name for name in layout if name != chosen) for layout in waiting} - {()}
    return [*order, *next(iter(waiting), ())]


def _rank(name: str) -> tuple[int, int, str, str]:
    """Cycles come first, shortest first as far as their names tell. Bounds stay with their component."""
    component = re.sub(r"_(lower|upper)(_[\d.]+)?$", "", name)
    kind, _, term = component.partition("_")
    days = CYCLE_DAYS.get(term, 0) if kind == "seasonal" else 0
    return KINDS.index(kind) if kind in KINDS else len(KINDS), days, component, name
