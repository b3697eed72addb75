"""The forms in which controls may be given, and how their rows are matched to those of the series."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.data.sample import Sample, time_column
from str_core.data.tables import as_pandas


def named_and_apart(controls: Any, time: Hashable | None) -> tuple[list[Any], list[tuple[str, Any]]]:
    """The controls that are columns of the data, and those that come with their own values."""
    controls = () if controls is None else as_pandas(controls)
    if isinstance(controls, np.ndarray) and controls.dtype.kind in "biuf":
        controls = list(controls.reshape(len(controls), -1).T)
    if isinstance(controls, pd.DataFrame):
        time = time if isinstance(time, Hashable) and time in controls else time_column(controls)
        controls = controls if time is None else controls.set_index([time])
    if isinstance(controls, pd.DataFrame | Mapping):
        return [], [(str(name), column) for name, column in controls.items()]
    if isinstance(controls, str | pd.Series) or not isinstance(controls, Iterable):
        controls = [controls]
    controls = list(controls)
    apart = [
        (f"control_{place + 1}" if getattr(one, "name", None) is None else str(one.name), one)
        for place, one in enumerate(controls)
        if not isinstance(one, Hashable)
    ]
    return list(dict.fromkeys(one for one in controls if isinstance(one, Hashable))), apart


def aligned(name: str, column: Any, sample: Sample) -> np.ndarray:
    """A control's values at the series' rows: by time if it has times, and otherwise in order."""
    try:
        own = Sample.read(column, None, None, (), None)
    except InputError as error:
        raise InputError(f"The control {name!r} cannot be read. {error}") from error
    rows = sample.rows
    # Beside a column of numeric times, an index only numbers the rows, unless it is named as time.
    has_times = isinstance(column, pd.Series) and (
        own.rows.clock.has_calendar
        or (not rows.clock.has_calendar and (sample.time is None or own.index.name in (sample.time, "ds")))
    )
    if not has_times or own.rows.stamps.equals(rows.stamps):
        if len(own.values) != len(rows):
            raise InputError(
                f"The control {name!r} has no times, so it needs exactly {len(rows):,} rows, not "
                f"{len(own.values):,}. Or give it times like those of the series."
            )
        return own.values
    try:
        theirs = Rows.at(own.rows.stamps, rows.clock, {}, rows)
    except InputError as error:
        raise InputError(
            f"The times of the control {name!r}, such as {own.index[0]}, cannot be compared with those of "
            f"the series, such as {sample.index[0]}. Give both numbers or dates, with or without a time zone."
        ) from error
    by_time = pd.Series(own.values, np.round(theirs.ticks, 3))
    if by_time.index.has_duplicates:
        raise InputError(f"The control {name!r} has several rows for one time. Keep one of each.")
    if np.isnan(values := by_time.reindex(np.round(rows.ticks, 3)).to_numpy()).all():
        raise InputError(
            f"The control {name!r} has no value at any time of the series. Its times are like "
            f"{own.index[0]}, and those of the series like {sample.index[0]}."
        )
    return values
