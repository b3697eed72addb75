"""A long table as a matrix with a row for each time and a column for each leaf."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.absent_zeros import NEAR_ZERO
from str_core.data.rows import Rows, When, as_when
from str_core.data.sample import Sample
from str_core.data.tables import as_pandas
from str_core.dimensions.hierarchy import ALL

# Gaps are habitual if more than this share of the times has one.
HABITUAL_GAPS = 0.1
MOST_CELLS = 30_000_000
# Counts that have been as low as this could well have been zero.
LOW_COUNT = 3


class Panel(NamedTuple):
    keys: pd.DataFrame
    times: Rows
    """In order. They stop at the end of the window."""
    first: int
    """The place of the window's first time."""
    values: Floats
    """(times, leaves), and NaN where unknown."""
    per: Floats | None


def read_panel(
    frame: Any, start: Any, end: Any, id: Any, time: Hashable, value: Hashable, per: str | None
) -> Panel:
    keys = list(dict.fromkeys(id if pd.api.types.is_list_like(id) else [] if id is None else [id]))
    measures = [time, value] if per is None else [time, value, per]
    frame = _checked(as_pandas(frame), keys, measures)
    sample = Sample.read(frame[measures], time, value, [] if per is None else [per], None)
    columns = [sample.values] if per is None else [sample.values, sample.rows.numbers(per)]
    if per is not None and (columns[1] < 0).any():
        raise InputError(f"The denominator {per!r} has negative values. Correct them, or make them NaN.")

    window = _window(sample.rows, start, end)
    is_kept = sample.rows.time <= sample.rows.time[window].max()
    places = pd.factorize(sample.rows.time[is_kept], sort=True)[0]
    row_of_time = np.zeros(places.max() + 1, dtype=int)
    row_of_time[places] = np.flatnonzero(is_kept)
    table = frame.loc[is_kept, keys].reset_index(drop=True)
    leaves = table.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    table = table[~pd.Index(leaves).duplicated()].set_axis(pd.unique(leaves)).sort_index()
    if totalled := [key for key in keys if table[key].astype(object).isin([ALL]).any()]:
        raise InputError(
            f"The key {totalled[0]!r} has the value {ALL!r}, which marks a total. Leave those rows out."
        )
    shape = len(row_of_time), len(table)
    if shape[0] * shape[1] > MOST_CELLS:
        raise InputError(
            f"{shape[1]:,} combinations of keys at {shape[0]:,} times make over {MOST_CELLS:,} cells. Give "
            "less history or fewer keys."
        )

    cells = places * shape[1] + leaves
    sums = [
        np.bincount(cells, column[is_kept], shape[0] * shape[1]).astype(float).reshape(shape)
        for column in columns
    ]
    is_absent = np.ones(shape, dtype=bool)
    is_absent[places, leaves] = False
    first = int(places[window[is_kept]].min())
    is_gap = is_absent & _has_gaps(sums[-1][:first], is_absent[:first])
    # Where nearly every time has all its rows, an earlier gap was an outage, and so is one in the window.
    # The times before a leaf began show no such habit.
    has_begun = np.logical_or.accumulate(~is_absent)
    is_gap[first:] &= (is_gap & has_begun)[:first].any(axis=1).mean() > HABITUAL_GAPS if first else True
    is_unknown = np.isnan(sum(sums)) | is_gap
    for matrix in sums:
        matrix[is_unknown] = np.nan
    for part, name in ((slice(first), "before `start`"), (slice(first, None), "in the window")):
        if (is_unknown[part] | is_absent[part] | (per is not None and sums[-1][part] == 0)).all():
            raise InputError(
                f"No row {name} has a {'value' if per is None else 'rate'}, so there is nothing to compare."
                + " Rows with the same time and keys count only if all of them have one."
                * (len(cells) > int(np.count_nonzero(~is_absent)))
            )
    return Panel(table, sample.rows.take(row_of_time), first, sums[0], None if per is None else sums[1])


def _checked(frame: Any, keys: Sequence[Hashable], measures: Sequence[Hashable]) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Expected a long table with a column for each key, not {type(frame).__name__}.")
    if not keys:
        raise InputError('Name the key columns to slice by, as in id=["country", "platform"].')
    names = [*keys, *measures]
    frame = frame.reset_index([name for name in frame.index.names if name in names and name not in frame])
    for name in names:
        if not isinstance(name, Hashable) or name not in frame:
            raise InputError(f"The column {name!r} is not in the data. {suggestion(name, frame.columns)}")
        if names.count(name) > 1 or isinstance(frame[name], pd.DataFrame):
            raise InputError(
                f"The column {name!r} is named twice. Each key, the time and the values need their own."
            )
    return frame


def _window(rows: Rows, start: Any, end: Any) -> Bools:
    ends: list[When] = [as_when(start, "`start`"), as_when(start if end is None else end, "`end`", end=True)]
    if rows.clock.has_calendar and not all(isinstance(one, str) for one in ends):
        raise InputError('The times are dates, so write `start` and `end` like "2024-03-31".')
    has_zone = any(isinstance(one, str) and pd.Timestamp(one).tz for one in ends)
    if has_zone and getattr(rows.stamps, "tz", None) is None:
        raise InputError("The times have no time zone, so give `start` and `end` none.")
    if not (window := rows.between(*ends)).any():
        span = f"at {start}" if end is None else f"from {start} to {end}"
        raise InputError(
            f"There is no row {span}. The times run from {rows.stamps.min()} to {rows.stamps.max()}."
        )
    return window


def _has_gaps(history: Floats, is_absent: Bools) -> Bools:
    """The leaves whose absent rows are unknown, not zero: they lack rows although they are never small."""
    is_known = ~is_absent & ~np.isnan(history)
    sizes = np.where(is_known, np.abs(history), 0.0)
    least = sizes.min(axis=0, where=is_known, initial=np.inf)
    usual = sizes.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    is_low = least <= np.maximum(NEAR_ZERO * usual, 0 if (sizes % 1).any() else LOW_COUNT)
    return is_absent.any(axis=0) & is_known.any(axis=0) & ~is_low
