"""What each part and total needs to know of the times that are forecast: covariates and denominators."""

from typing import Any

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.data.tables import split_series
from str_core.dimensions.hierarchy import Key
from str_core.dimensions.panel import Panel, as_cells
from str_core.inference.forecasting import future_as_table


def futures_of(
    panel: Panel, times: pd.Index, future: Any
) -> tuple[dict[Key, pd.DataFrame], dict[Key, Floats]]:
    """Each series' `future` with a row for each of the times, and its denominators if it is a rate."""
    hierarchy, name = panel.hierarchy, panel.model.per
    frames = {} if future is None else _frames(panel, times, future_as_table(future))
    if name is None:
        return frames, {}
    per = panel.usual_denominators(times)
    for row, key in zip(per, hierarchy.parts, strict=True):
        if key in frames and name in frames[key]:
            row[:] = np.where((given := frames[key][name].to_numpy(dtype=float)) >= 0, given, row)
    per = np.nan_to_num(per) * ~panel.has_ended[:, None]
    found = dict(zip(hierarchy.series, np.vstack([hierarchy.sums @ per, per]), strict=True))
    empty = pd.DataFrame(index=times)
    return {key: frames.get(key, empty).assign(**{name: found[key]}) for key in found}, found


def _frames(panel: Panel, times: pd.Index, table: pd.DataFrame) -> dict[Key, pd.DataFrame]:
    """As in the past, a total has the mean of its parts' numbers, and the label of one of them."""
    hierarchy, keys = panel.hierarchy, list(panel.hierarchy.keys)
    if not any(key in table for key in keys):
        return dict.fromkeys(hierarchy.series, _at(panel, times, table))
    given: dict[Any, pd.DataFrame] = split_series(table, keys, panel.model.columns)
    frames = {key: _at(panel, times, given[key]) for key in hierarchy.parts if key in given}
    for total, key in enumerate(hierarchy.totals):
        if own := [frames[part] for part in hierarchy.keys_of(total) if part in frames]:
            rows = pd.concat(own)
            means = {name: "mean" if dtype.kind == "f" else "last" for name, dtype in rows.dtypes.items()}
            frames[key] = rows.groupby(level=0).agg(means) if means else own[0]
    return frames


def _at(panel: Panel, times: pd.Index, table: pd.DataFrame) -> pd.DataFrame:
    """Rows are matched by time if they have times, and otherwise taken in order."""
    grid, stamps = panel.grid, panel.grid.stamps_in(table)
    columns = {name: as_cells(table[name]) for name in panel.model.columns if name in table}
    cells = pd.DataFrame(columns, range(len(table)))
    is_numbered = stamps is table.index and stamps.dtype.kind in "iu"
    if is_numbered and (grid.rows.clock.has_calendar or not times.isin(stamps).all()):
        if len(table) != len(times):
            raise InputError(
                f"`future` has no times, so each series needs {len(times)} rows, not {len(table)}."
            )
        return cells.set_axis(times)
    given, wanted = (pd.Index(np.round(grid.later(one).rows.ticks, 3)) for one in (stamps, times))
    cells = cells.set_axis(given)[given.isin(wanted)]
    if cells.index.has_duplicates:
        raise InputError("`future` has several rows for one series and time. Keep one of each.")
    return cells.reindex(wanted).set_axis(times)
