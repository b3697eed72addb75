"""The reader's result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np
import pandas as pd

from str_pipeline.reading.options import ReadOptions


@dataclass(frozen=True)
class SeriesTable:
    """Series in long form.

    Attributes:
        frame: `unique_id`, the key columns, `ds`, `y` and the extra columns, sorted by series and time.
            It has no rows of the series in `failures`.
        keys: The key columns of `frame`, as text. A lone key that is itself called `unique_id` is not listed.
        notes: Sentences about what was inferred, left out or combined.
        failures: For each series that cannot be used, the reason.
        keyed: False for one series without a key, whose `unique_id` is the value column's name.
        warnings: Those of the notes that tell of data left out or changed.
        options: The options given, plus the columns and the date order that were inferred.
        columns: All the columns of the source.
    """

    frame: pd.DataFrame
    keys: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    failures: dict[str, str] = field(default_factory=dict)
    keyed: bool = False
    warnings: tuple[str, ...] = ()
    options: ReadOptions = field(default_factory=lambda: ReadOptions.model_validate({}))
    columns: tuple[str, ...] = ()

    @property
    def dated(self) -> bool:
        """False where time is plain numbers."""
        return self.frame["ds"].dtype.kind == "M"

    def series(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Each usable series: its `unique_id` and its rows of `frame`."""
        names = self.frame["unique_id"]
        starts = np.flatnonzero(~names.duplicated())
        for start, stop in zip(starts, [*starts[1:], len(names)], strict=False):
            yield names.iloc[start], self.frame.iloc[start:stop].reset_index(drop=True)


def join_keys(parts: Sequence[str]) -> str:
    """The `unique_id` of a series. Several keys are joined by `/`, with `%` and `/` percent-encoded."""
    if len(parts) == 1:
        return parts[0]
    return "/".join(part.replace("%", "%25").replace("/", "%2F") for part in parts)


def split_keys(unique_id: str, columns: Sequence[str]) -> dict[str, str]:
    """The key columns that `join_keys` made this `unique_id` of; none if it has another number of parts."""
    parts = [unquote(part) for part in unique_id.split("/")] if len(columns) > 1 else [unique_id]
    return dict(zip(columns, parts, strict=True)) if len(parts) == len(columns) else {}
