"""The reader's result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

import numpy as np
import pandas as pd

from str_pipeline.reading.options import ReadOptions


@dataclass(frozen=True)
class SeriesTable:
    """The series that the reader found, as one long table.

    Attributes
    ----------
    frame : pandas.DataFrame
        The columns `unique_id`, the keys, `ds`, `y` and any extra columns, sorted by series and time. The
        series in `failures` have no rows in it.
    keys : tuple of str
        The names of the key columns in `frame`. A single key that is itself called `unique_id` is not listed.
    notes : tuple of str
        Sentences about what was inferred, left out or combined.
    failures : dict of str to str
        The `unique_id` of each series that cannot be used, with the reason.
    keyed : bool
        False if there is one series without a key. Its `unique_id` is then the name of the value column.
    warnings : tuple of str
        Those of the notes that report data that was left out or changed.
    options : ReadOptions
        The options that were given, together with the columns and the date order that were inferred.
    columns : tuple of str
        The names of all the columns in the source.
    periods : dict of str to pandas.DateOffset
        For each series whose times name weeks, months or longer, their length. `ds` holds their starts.

    Examples
    --------
    >>> from str_pipeline.reading import ReadOptions, read_table
    >>> content = b"shop,day,sales\\nnorth,2024-01-30,5\\nnorth,2024-01-31,6\\nsouth,2024-01-30,closed\\n"
    >>> table = read_table(content, ReadOptions(id="shop"))
    >>> [(name, len(rows)) for name, rows in table.series()], list(table.failures)
    ([('north', 2)], ['south'])
    """

    frame: pd.DataFrame
    keys: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    failures: dict[str, str] = field(default_factory=dict)
    keyed: bool = False
    warnings: tuple[str, ...] = ()
    options: ReadOptions = field(default_factory=ReadOptions)
    columns: tuple[str, ...] = ()
    periods: dict[str, pd.DateOffset] = field(default_factory=dict)

    @property
    def dated(self) -> bool:
        """Whether `ds` holds dates and times, as opposed to plain numbers."""
        return self.frame["ds"].dtype.kind == "M"

    def series(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Iterate over the usable series.

        Yields
        ------
        unique_id : str
            The name of a series.
        rows : pandas.DataFrame
            Its rows of `frame`, numbered from 0.
        """
        names = self.frame["unique_id"]
        starts = np.flatnonzero(~names.duplicated())
        for start, stop in zip(starts, [*starts[1:], len(names)], strict=False):
            yield names.iloc[start], self.frame.iloc[start:stop].reset_index(drop=True)


def join_keys(parts: Sequence[str]) -> str:
    """Make the `unique_id` of a series from its keys.

    Parameters
    ----------
    parts : sequence of str
        The series' value in each key column, in the order of those columns.

    Returns
    -------
    str
        A single key as it is. Several are joined by `/`, with any `%` or `/` in them percent-encoded.

    Examples
    --------
    >>> from str_pipeline.reading import join_keys
    >>> join_keys(["eu", "tea/coffee"])
    'eu/tea%2Fcoffee'
    """
    if len(parts) == 1:
        return parts[0]
    return "/".join(part.replace("%", "%25").replace("/", "%2F") for part in parts)


def split_keys(unique_id: str, columns: Sequence[str]) -> dict[str, str]:
    """Undo `join_keys`. The result is empty if the `unique_id` does not have one part for each column."""
    parts = [unquote(part) for part in unique_id.split("/")] if len(columns) > 1 else [unique_id]
    return dict(zip(columns, parts, strict=True)) if len(parts) == len(columns) else {}


def as_typed(unique_id: str, columns: Sequence[str]) -> str:
    """The name to show to people, without the escapes of `join_keys`."""
    return "/".join(split_keys(unique_id, columns).values()) or unique_id
