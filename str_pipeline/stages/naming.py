"""Lists of series in messages."""

from collections.abc import Sequence

NAMES_SHOWN = 5


def some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
